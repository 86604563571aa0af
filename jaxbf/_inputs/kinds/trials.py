"""Successes, each out of a number of trials."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.precision import is_traced
from jaxbf._errors import InputError
from jaxbf._inputs.kinds.auxiliary import AuxiliaryData, as_column, as_rows, totals
from jaxbf._inputs.kinds.base import flag
from jaxbf._observations import Trials
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample
from jaxbf._status import Status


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
