"""What every kind of data can do, and the two kinds without a second column: plain values and their summaries."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.settings import namespace
from jaxbf._errors import InputError, Status, has_value
from jaxbf._protocol.data_kinds import Fault
from jaxbf._protocol.model import Model, fewest_values
from jaxbf._protocol.sample import Sample, may_be_noise, pack, within_rounding
from jaxbf._protocol.summaries import Summary

# What every kind of data can do, and the checks on groups that all kinds share.

MAX_CELLS = 50_000_000


class InputKind(ABC):
    """A kind of data. Its methods take ``data``, which is a list of float64 groups or a summary of vectors.

    Attributes:
        is_complete: Whether every value was observed exactly. A report questions the fit of such data only.
    """

    is_complete: ClassVar[bool] = True

    @abstractmethod
    def check(self, model: Model, names: tuple[str, ...], data: Any, epsilon: Any) -> None:
        """Raise an error if the model's integrals do not exist for these concrete data."""

    @abstractmethod
    def pack(self, data: Any, epsilon: Any, width: int | None = None) -> Any:
        """Return the data as the compiled code takes them: a padded `Sample`, or a summary."""

    @abstractmethod
    def may_be_noise(self, data: Any, epsilon: Any) -> np.ndarray:
        """Return, for each group, whether its spread is no more than rounding could leave."""

    def effective_sizes(self, data: Any, n: Any) -> Any:
        """Return what counts as each group's size in a fraction. By default that is its number of values, ``n``."""
        return n

    def user_groups(self, data: Any) -> Any:
        """Return the groups as a user would pass them."""
        return data

    def event_counts(self) -> tuple[int, ...] | None:
        """Return each group's number of observed failures for a report, or None if nothing is censored."""
        return None

    def notes(self, names: tuple[str, ...], data: Any) -> tuple[str, ...]:
        """Return the sentences that a report adds about data of this kind."""
        return ()


def flag(status: Status, condition: Any) -> Array:
    """Return the status where the condition holds, and 0 elsewhere."""
    return namespace(condition).where(condition, np.int32(status), np.int32(0))


def check_spread(model: Model, names: tuple[str, ...], constant: np.ndarray) -> None:
    """Raise an error if the groups that are constant make an integral diverge."""
    if model.diverges_if_constant != "never" and getattr(constant, model.diverges_if_constant)():
        which = [name for name, flat in zip(names, constant, strict=True) if flat]
        subject = f"Group {which[0]} has" if len(which) == 1 else f"Groups {', '.join(which)} have"
        raise InputError(
            f"{subject} zero variance (constant: all values are equal, up to rounding), so an integral diverges. "
            "Record more digits, or add data."
        )


def group_status(model: Model, n: Array, constant: Array) -> Array:
    """Return the status for groups that are too small, or that are constant where the model needs a spread."""
    status = flag(Status.TOO_FEW_VALUES, (n < fewest_values(model, len(n))).any())
    if model.diverges_if_constant != "never":
        status |= flag(Status.ZERO_VARIANCE, getattr(constant, model.diverges_if_constant)())
    return status


# Plain data: groups of observed values, with nothing beside them.


class PlainData(InputKind):
    """Groups of plain values. The other kinds of raw data extend this one.

    The class methods work on a `Sample`, whose values may be traced.
    """

    @property
    def covariate_count(self) -> int | None:
        """The number of predictors, or None if the data are not those of a regression."""
        return None

    def take_rows(self, chosen: Sequence[Any]) -> "PlainData":
        """Return the kind of the data that these rows of each group make."""
        return self

    def has_traced_column(self) -> bool:
        """Return whether the data have an auxiliary column that is traced."""
        return False

    def check_values(self, model: Model, name: str, group: np.ndarray) -> None:
        """Raise an error for the first fault among the concrete values of one group."""
        faults = [
            Fault(np.isnan(group), "NaN (missing)", 'Remove them, or pass nan_policy="omit".'),
            Fault(np.isinf(group), "infinite", "Remove or correct them."),
            *model.data_kind.faults(model, group, self.most_successes()),
            Fault((group != 0) & (abs(group) < 1e-307), "too small for float64 arithmetic", "Change the unit."),
        ]
        for found, what, remedy in faults:
            if found.any():
                count, first = int(found.sum()), int(found.argmax())
                raise InputError(
                    f"Group {name} has {count} value{'s that are' if count > 1 else ' that is'} {what}, "
                    f"first at index {first} ({group[first]:g}). {remedy}"
                )

    def most_successes(self) -> float:
        """Return the largest value that a model for successes can take from data of this kind."""
        return 1

    def check(self, model: Model, names: tuple[str, ...], data: list[np.ndarray], epsilon: np.ndarray) -> None:
        check_spread(model, names, within_rounding(*group_extremes(data), epsilon))

    def pack(self, data: Sequence[Any], epsilon: np.ndarray | None, width: int | None = None) -> Sample:
        return pack(data, width, epsilon)

    def may_be_noise(self, data: list[np.ndarray], epsilon: np.ndarray) -> np.ndarray:
        return may_be_noise(*group_extremes(data), epsilon)

    @classmethod
    def from_sample(cls, sample: Sample, sizes: Sequence[int]) -> "PlainData":
        """Return the kind of a sample whose groups have these sizes."""
        return cls()

    @classmethod
    def group_status(cls, model: Model, sample: Sample, constant: Array) -> Array:
        """Return the status for the faults that `check` raises. ``constant`` marks the groups without a spread."""
        return group_status(model, sample.n, constant)

    @classmethod
    def value_status(cls, sample: Sample, extremes: tuple[Array, Array, Array], is_sound: Array) -> Array:
        """Return the status of the values themselves. It is set only if ``is_sound`` says that no other is."""
        return flag(Status.ROUNDING_NOISE, is_sound & may_be_noise(*extremes, sample.logged).any())

    @classmethod
    def with_placeholder(cls, sample: Sample, is_usable: Array) -> Sample:
        """Return the sample with a placeholder for its auxiliary column, so that bad data give no NaN."""
        return sample


def count_status(model: Model, sample: Sample) -> Array:
    """Return the status for values that a model for counts or successes cannot take."""
    kind, trials = model.data_kind, 1 if sample.trials is None else sample.trials
    faults = [] if kind.is_continuous else kind.faults(model, sample.values, trials)
    return flag(Status.BAD_OBSERVATION, sum((sample.mask & fault.found).any() for fault in faults) > 0)


def group_extremes(groups: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's least value, and its greatest."""
    return np.array([group.min() for group in groups]), np.array([group.max() for group in groups])


# Summary statistics, which stand in for the raw data in the fractional Bayes factors.


class SummaryData(InputKind):
    """Data that come as a `Summary`."""

    @staticmethod
    def read(model: Model, summary: Summary) -> tuple[Summary, tuple[str, ...]]:
        """Return the summary with float64 arrays as its columns, and the names of its groups."""
        if model.summary_type is None or not isinstance(summary, model.summary_type):
            name = model.summary_type.__name__ if model.summary_type else ""
            wanted = f"raw data or a {name}" if name and not model.data_kind.has_predictors else "the raw data"
            raise InputError(f"{type(model).__name__} cannot use a {type(summary).__name__}; pass {wanted}.")
        return summary._as_arrays()

    def check(self, model: Model, names: tuple[str, ...], data: Summary, epsilon: None) -> None:
        with np.errstate(all="ignore"):
            data._require_possible(names)
            spread = data._spread()
        check_spread(model, names, spread == 0)

    def pack(self, data: Summary, epsilon: None, width: int | None = None) -> Summary:
        return data

    def may_be_noise(self, data: Summary, epsilon: None) -> np.ndarray:
        return data._may_be_noise()

    @staticmethod
    def guard(model: Model, summary: Summary) -> tuple[Summary, Array]:
        """Return the summary, or a harmless one if it is unusable, and its status."""
        columns, spread = jax.tree.leaves(summary), summary._spread()
        finite = jnp.array([jnp.isfinite(column).all() for column in columns]).all()
        status = flag(Status.NOT_FINITE, ~finite) | group_status(model, summary.n, spread == 0)
        status |= flag(Status.BAD_SUMMARY, finite & ~((spread >= 0) & summary._is_whole()).all())
        status |= flag(Status.ROUNDING_NOISE, (status == 0) & summary._may_be_noise().any())
        pairs = zip(columns, summary._harmless(), strict=True)
        return summary._with([jnp.where(has_value(status), *pair) for pair in pairs]), status
