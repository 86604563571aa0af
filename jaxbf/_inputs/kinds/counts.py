"""Counts of events, each with the exposure (time, area or number at risk) in which they occurred."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.precision import is_traced
from jaxbf._errors import InputError
from jaxbf._inputs.kinds.auxiliary import AuxiliaryData, as_column, as_rows, totals
from jaxbf._inputs.kinds.base import flag
from jaxbf._observations import Counts
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample
from jaxbf._status import Status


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
