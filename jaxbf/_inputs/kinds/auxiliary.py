"""The kinds of data with a second column: censored lifetimes, counts, successes and the effects of studies."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._arguments import as_floats
from jaxbf._engine.settings import is_traced, namespace
from jaxbf._errors import InputError, Status
from jaxbf._inputs.kinds.base import PlainData, flag, group_extremes
from jaxbf._observations import Censored, Counts, Effects, Trials
from jaxbf._protocol.mathematics import defines
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample, find_gaps, pack
from jaxbf._tables.signs import names_variances

# What the kinds share that have an auxiliary column beside their values.


class AuxiliaryData(PlainData):
    """Raw data with one more entry for each value, such as an event indicator, an exposure or a row of predictors.

    Attributes:
        container: The public class in which a user passes one group.
        field: The field of `Sample` that holds the padded column.
        shapes_model: Whether the column decides the model's parameters, and so is read before the model is set up.
        columns: Each group's auxiliary column.
    """

    container: ClassVar[type]
    field: ClassVar[str]
    shapes_model: ClassVar[bool] = False

    def __init__(self, columns: list[Any]) -> None:
        self.columns = columns

    @classmethod
    def recognizes(cls, group: object) -> bool:
        """Return whether a user's group comes in a container of this kind."""
        return isinstance(group, cls.container)

    @classmethod
    def as_container(cls, group: object) -> object:
        """Return a recognized group in jaxbf's own container."""
        return group

    @classmethod
    def is_implied_by(cls, model: Model) -> bool:
        """Return whether the model gives this column even to plain values."""
        return model.data_kind.needs_column and model.data_kind.column == cls.field

    @classmethod
    def require_container(cls, model: Model) -> None:
        """Raise an error if the model cannot take this kind's container, whatever it holds."""

    @staticmethod
    @abstractmethod
    def values_in(container: Any) -> Any:
        """Return the values in a container, as the user gave them."""

    @staticmethod
    @abstractmethod
    def read_column(container: object, size: int, name: str) -> Any:
        """Return one group's auxiliary column in float64, checked. ``container`` is None for plain values."""

    @classmethod
    def read(cls, containers: Sequence[object], sizes: Sequence[int], names: Sequence[str]) -> Self:
        """Return the kind with each group's column. ``containers`` is empty if all the groups are plain values."""
        return cls(list(map(cls.read_column, containers or [None] * len(sizes), sizes, names)))

    def with_missing(self, groups: list[Any], names: tuple[str, ...], nan_policy: str) -> list[Any]:
        """Return the groups with NaN for each value whose auxiliary entry is missing."""
        return [
            namespace(values, column).where(column != column, np.nan, values)
            for values, column in zip(groups, self.columns, strict=True)
        ]

    def require_model(self, model: Model) -> None:
        """Raise an error if the model cannot take this kind of data. It is called on the `simplified` kind."""

    def simplified(self) -> PlainData:
        """Return the simplest kind that describes these data."""
        return self

    def take_rows(self, chosen: Sequence[Any]) -> PlainData:
        return type(self)([column[rows] for column, rows in zip(self.columns, chosen, strict=True)]).simplified()

    def has_traced_column(self) -> bool:
        return is_traced(self.columns)

    def user_groups(self, data: list[Any]) -> list[Any]:
        return list(map(self.container, data, self.columns))

    def pack(self, data: Sequence[Any], epsilon: np.ndarray | None, width: int | None = None) -> Sample:
        return self.attach(pack(data, width, epsilon))

    def attach(self, sample: Sample) -> Sample:
        """Return the sample with the auxiliary column in its field."""
        return replace(sample, **{self.field: self.padded(sample.values.shape[1])})

    def padded(self, width: int) -> Any:
        """Return the groups' columns as one array, each padded to this width."""
        return pack(self.columns, width).values

    @classmethod
    def from_sample(cls, sample: Sample, sizes: Sequence[int]) -> Self:
        return cls([column[:size] for column, size in zip(getattr(sample, cls.field), sizes, strict=True)])


def one_for_each(column: Any, size: int, name: str, what: str) -> Any:
    """Return the column, after checking that it has an entry for each of the group's values."""
    if len(column) != size:
        raise InputError(f"Group {name} has {size} values but {len(column)} {what}; give one for each value.")
    return column


def as_rows(values: Any) -> Any:
    """Return a single number as a list of one, and anything else as it is."""
    return values if isinstance(values, list | tuple) or np.ndim(values) else [values]


def as_column(given: Any, size: int, name: str, what: str) -> Any:
    """Return a float64 entry for each of the group's values. A single number stands for all of them."""
    found = as_floats(as_rows(given), f"Group {name}'s column of {what}")
    if not isinstance(given, list | tuple) and not np.ndim(given):
        found = found * namespace(found).ones(size)
    return one_for_each(found, size, name, what)


def totals(columns: list[Any]) -> Any:
    """Return the sum of each column, as floats."""
    return namespace(columns).array([column.sum() for column in columns], dtype=float)


# Right-censored lifetimes: times, each with an indicator of whether the failure was seen.


class CensoredLifetimes(AuxiliaryData):
    """Lifetimes of which some are censored or, if the indicators are traced, may be. Only events count in fractions."""

    container, field, is_complete = Censored, "event", False

    @classmethod
    def recognizes(cls, group: object) -> bool:
        return isinstance(group, Censored) or _is_from_scipy(group)

    @classmethod
    def as_container(cls, group: object) -> object:
        return _from_scipy(group) if _is_from_scipy(group) else group

    @staticmethod
    def values_in(container: Censored) -> Any:
        return container.time

    @staticmethod
    def read_column(container: object, size: int, name: str) -> Any:
        """Return 1 for an event, 0 for a censored value, and NaN where the indicator is missing."""
        if not isinstance(container, Censored):
            return np.ones(size)
        given = container.event
        if not is_traced(given):
            cells = np.asarray(given)
            if cells.dtype.kind in "US":
                raise InputError(
                    f"Group {name} has text as its event flags; compare it first, as in event = status == 'F'."
                )
            if cells.dtype.kind in "bO" and not np.ma.is_masked(given) and cells.ndim == 1:
                given = (
                    1 * cells
                    if cells.dtype == bool
                    else [int(x) if isinstance(x, bool | np.bool_) else x for x in cells]
                )
        flags = one_for_each(as_floats(given, f"Group {name}'s event"), size, name, "event flags")
        if not is_traced(flags) and len(others := np.setdiff1d(flags[~np.isnan(flags)], [0, 1])):
            raise InputError(
                f"Group {name} has the event flag {others[0]:g}. Give True or 1 where the failure was seen, and False "
                "or 0 where the unit was still running. For R's coding 1 and 2, pass status == 2."
            )
        return flags

    def simplified(self) -> PlainData:
        """Return plain data if nothing is censored. Otherwise concrete indicators become booleans."""
        if self.has_traced_column():
            return self
        events = [flags == 1 for flags in self.columns]
        return PlainData() if all(seen.all() for seen in events) else CensoredLifetimes(events)

    def require_model(self, model: Model) -> None:
        if not defines(model, "censored_marginals"):
            raise InputError(
                f"{type(model).__name__} cannot take censored values. For lifetimes use ExponentialMeans, "
                "WeibullScales or GammaMeans to compare groups, WeibullShape, GenExpShape or LifetimeFamily for "
                'one group, and Regression with family="cox" for predictors.'
            )

    def check(self, model: Model, names: tuple[str, ...], data: list[np.ndarray], epsilon: np.ndarray) -> None:
        low, high = group_extremes(data)
        for name, events, needed in zip(names, totals(self.columns), model.training_sizes(len(high)), strict=True):
            if events < needed:
                raise InputError(
                    f"Group {name} has {'no events' if not events else 'only one event'} (observed failures), and "
                    f"{type(model).__name__} needs at least {needed} in each group: only events make its integrals "
                    "converge. Test more units, or test longer"
                    f"{'; ExponentialMeans needs one event in each group' * bool(events and len(high) > 1)}."
                )
        first = np.array([x[flags].min() for x, flags in zip(data, self.columns, strict=True)])
        gaps = find_gaps(low, high, np.array(list(map(len, data)), float), epsilon, model.positive)
        if model.diverges_if_constant != "never" and gaps.are_tied(first, high).all():
            raise InputError(
                f"In group {', '.join(names)} all events are tied and no censored time lies above them (zero "
                "variance), so an integral diverges. Record the times more finely, or add data."
            )

    def effective_sizes(self, data: list[Any], n: Any) -> Any:
        return totals(self.columns)

    def event_counts(self) -> tuple[int, ...]:
        return tuple(map(int, totals(self.columns)))

    @classmethod
    def group_status(cls, model: Model, sample: Sample, constant: Array) -> Array:
        seen = sample.mask & (sample.event == 1)
        enough = (seen.sum(axis=1) >= np.array(model.training_sizes(len(seen)))).all()
        status = flag(Status.BAD_OBSERVATION, ~((sample.event == 0) | (sample.event == 1)).all())
        first = jnp.where(seen, lax.stop_gradient(sample.values), jnp.inf).min(axis=1)
        diverges = (
            model.diverges_if_constant != "never" and sample.gaps(True).are_tied(first, sample.extremes()[1]).all()
        )
        return status | flag(Status.TOO_FEW_EVENTS, ~enough) | flag(Status.ZERO_VARIANCE, enough & diverges)

    @classmethod
    def with_placeholder(cls, sample: Sample, is_usable: Array) -> Sample:
        return replace(sample, event=(sample.event == 1) | ~is_usable)


def _is_from_scipy(group: object) -> bool:
    """Return whether this is SciPy's ``CensoredData``. It goes by name, since importing scipy.stats takes a second."""
    return any(kind.__name__ == "CensoredData" for kind in type(group).__mro__)


def _from_scipy(data: Any) -> Censored:
    # SciPy has no public way to read the values back from its container.
    if len(data._left) or len(data._interval):
        raise InputError(
            "The data hold left- or interval-censored values, and jaxbf takes right censoring alone. For narrow "
            "intervals use their midpoints; otherwise use a tool for interval-censored data."
        )
    time = np.concatenate([data._uncensored, data._right])
    return Censored(time, np.arange(len(time)) < len(data._uncensored))


# Counts of events, each with the exposure (time, area or number at risk) in which they occurred.


class CountData(AuxiliaryData):
    """Counts with exposures. A group's total count takes the place of its size in fractions."""

    container, field = Counts, "exposure"

    @staticmethod
    def values_in(container: Counts) -> Any:
        return as_rows(container.count)

    @staticmethod
    def read_column(container: object, size: int, name: str) -> Any:
        """Return the exposure of each count. Plain counts have an exposure of 1."""
        found = as_column(container.exposure if isinstance(container, Counts) else 1.0, size, name, "exposures")
        if not is_traced(found) and (faulty := (found <= 0) | np.isinf(found)).any():
            raise InputError(
                f"Group {name} has the exposure {found[faulty][0]:g}, first at index {faulty.argmax()}. Exposures must "
                "be positive and finite; drop rows that had none."
            )
        return found

    @classmethod
    def require_container(cls, model: Model) -> None:
        if not model.data_kind.sizes_are_counts:
            raise InputError(f"{type(model).__name__} cannot take counts with exposures; use PoissonRates.")

    def may_be_noise(self, data: list[np.ndarray], epsilon: np.ndarray) -> np.ndarray:
        return np.zeros(len(data), bool)

    def effective_sizes(self, data: list[Any], n: Any) -> Any:
        return totals(data)

    def notes(self, names: tuple[str, ...], data: list[np.ndarray]) -> tuple[str, ...]:
        groups = zip(names, totals(data), self.columns, strict=True)
        listed = "; ".join(f"{name}: {total:,.0f} in an exposure of {own.sum():g}" for name, total, own in groups)
        return (f"Total counts: {listed}.",)

    @classmethod
    def value_status(cls, sample: Sample, extremes: tuple[Array, Array, Array], is_sound: Array) -> Array:
        counts, exposure = sample.values, sample.exposure
        valid = (counts >= 0) & (counts == jnp.round(counts)) & (exposure > 0) & (exposure < jnp.inf)
        return flag(Status.BAD_OBSERVATION, is_sound & ~valid.all())

    @classmethod
    def with_placeholder(cls, sample: Sample, is_usable: Array) -> Sample:
        return replace(sample, exposure=jnp.where(is_usable, sample.exposure, 1.0))


# Successes, each out of a number of trials.


class TrialData(AuxiliaryData):
    """Successes with their trials. The trials count in fractions, so a result is that of the single outcomes."""

    container, field = Trials, "trials"

    @staticmethod
    def values_in(container: Trials) -> Any:
        return as_rows(container.successes)

    @staticmethod
    def read_column(container: object, size: int, name: str) -> Any:
        """Return the trials behind each value. A plain value is one trial."""
        found = as_column(container.trials if isinstance(container, Trials) else 1.0, size, name, "numbers of trials")
        if not is_traced(found) and (faulty := (found < 1) | (found > np.floor(found)) | np.isinf(found)).any():
            raise InputError(
                f"Group {name} has {found[faulty][0]:g} trials, first at index {faulty.argmax()}. Trials must be whole "
                "numbers from 1; drop rows that had none."
            )
        return found

    @classmethod
    def require_container(cls, model: Model) -> None:
        if model.data_kind.column != cls.field:
            raise InputError(
                f"{type(model).__name__} cannot take successes of trials; use Proportions, or Regression with "
                'family="binomial".'
            )

    def most_successes(self) -> float:
        return np.inf

    def check(self, model: Model, names: tuple[str, ...], data: list[np.ndarray], epsilon: np.ndarray) -> None:
        for name, successes, trials in zip(names, data, self.columns, strict=True):
            if (faulty := successes > trials).any():
                raise InputError(
                    f"Group {name} has {successes[faulty][0]:g} successes in {trials[faulty][0]:g} trials, at index "
                    f"{faulty.argmax()}. The trials are the successes and the failures together; correct them."
                )

    def effective_sizes(self, data: list[Any], n: Any) -> Any:
        return totals(self.columns)

    @classmethod
    def value_status(cls, sample: Sample, extremes: tuple[Array, Array, Array], is_sound: Array) -> Array:
        valid = (sample.trials >= 1) & (sample.trials == jnp.round(sample.trials)) & (sample.trials < jnp.inf)
        return flag(Status.BAD_OBSERVATION, is_sound & ~valid.all())

    @classmethod
    def with_placeholder(cls, sample: Sample, is_usable: Array) -> Sample:
        return replace(sample, trials=jnp.where(is_usable, sample.trials, 2 * sample.values))


# The effects of several studies, each with its standard error.


class EffectData(AuxiliaryData):
    """Effects with standard errors.

    Attributes:
        labels: The names of the first group's studies, or None.
    """

    container, field = Effects, "se"

    def __init__(self, columns: list[Any], labels: Any = None) -> None:
        self.columns, self.labels = columns, labels

    @staticmethod
    def values_in(container: Effects) -> Any:
        return as_rows(container.estimate)

    @staticmethod
    def read_column(container: object, size: int, name: str) -> Any:
        if not isinstance(container, Effects):
            raise InputError("A meta-analysis needs each effect's standard error; pass jaxbf.Effects(estimate, se).")
        if isinstance(label := getattr(container.se, "name", None), str) and names_variances(label):
            raise InputError(
                f"The column {label!r} is named as variances, but se takes standard errors. Pass its square root as "
                "an array, or rename it if it does hold standard errors."
            )
        if container.names is not None and len(container.names) != size:
            raise InputError(f"There are {size} effects but {len(container.names)} names; give one for each study.")
        found = as_column(container.se, size, name, "standard errors")
        if not is_traced(found) and (faulty := (found <= 0) | np.isinf(found)).any():
            raise InputError(
                f"The standard error at index {faulty.argmax()} is {found[faulty][0]:g}. It must be positive and "
                "finite; correct it, or drop that study."
            )
        return found

    @classmethod
    def read(cls, containers: Sequence[Any], sizes: Sequence[int], names: Sequence[str]) -> Self:
        columns, labels = super().read(containers, sizes, names).columns, containers[0].names
        return cls(columns, None if labels is None else np.array(labels, object))

    @classmethod
    def require_container(cls, model: Model) -> None:
        if model.data_kind.column != cls.field:
            raise InputError(f"{type(model).__name__} cannot take effects with standard errors; use MetaAnalysis.")

    def take_rows(self, chosen: Sequence[Any]) -> PlainData:
        columns = [column[rows] for column, rows in zip(self.columns, chosen, strict=True)]
        return type(self)(columns, None if self.labels is None else self.labels[chosen[0]])

    def user_groups(self, data: list[Any]) -> list[Effects]:
        return [Effects(values, se, self.labels) for values, se in zip(data, self.columns, strict=True)]

    def may_be_noise(self, data: list[np.ndarray], epsilon: np.ndarray) -> np.ndarray:
        return np.zeros(len(data), bool)

    @classmethod
    def value_status(cls, sample: Sample, extremes: tuple[Array, Array, Array], is_sound: Array) -> Array:
        return flag(Status.BAD_OBSERVATION, is_sound & ~((sample.se > 0) & (sample.se < np.inf)).all())

    @classmethod
    def with_placeholder(cls, sample: Sample, is_usable: Array) -> Sample:
        return replace(sample, se=jnp.where(is_usable, sample.se, 1.0))
