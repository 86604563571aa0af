"""Plain data: groups of observed values, with nothing beside them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxbf._errors import InputError
from jaxbf._inputs.kinds.base import DataKind, check_spread, flag, group_status
from jaxbf._protocol.data_kinds import Fault
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample, pack
from jaxbf._protocol.ties import may_be_noise, within_rounding
from jaxbf._status import Status


class PlainData(DataKind):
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
