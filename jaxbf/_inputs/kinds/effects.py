"""The effects of several studies, each with its standard error."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.precision import is_traced
from jaxbf._errors import InputError
from jaxbf._inputs.kinds.auxiliary import AuxiliaryData, as_column, as_rows
from jaxbf._inputs.kinds.base import flag
from jaxbf._inputs.kinds.plain import PlainData
from jaxbf._observations import Effects
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample
from jaxbf._status import Status
from jaxbf._tables.signs import names_variances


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
