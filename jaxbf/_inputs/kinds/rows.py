"""The rows of a regression: responses, each with its predictors."""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._arguments import as_floats
from jaxbf._engine.precision import is_traced, namespace
from jaxbf._errors import InputError
from jaxbf._inputs.kinds.auxiliary import AuxiliaryData, one_for_each
from jaxbf._inputs.kinds.base import MAX_CELLS, flag
from jaxbf._protocol.model import Model
from jaxbf._protocol.observations import Rows
from jaxbf._protocol.sample import Sample
from jaxbf._status import Status


class RegressionData(AuxiliaryData):
    """Responses with a matrix of predictors for each group. `Model.for_groups` refuses them for other tests."""

    container, field, shapes_model = Rows, "covariates", True

    @property
    def covariate_count(self) -> int:
        return self.columns[0].shape[1]

    @staticmethod
    def values_in(container: Rows) -> Any:
        return container.y

    @staticmethod
    def read_column(container: object, size: int, name: str) -> Any:
        """Return the predictors as a matrix. A vector is taken as one column."""
        if not isinstance(container, Rows):
            raise InputError(f"Group {name} has no predictors, and others have; pass each group as jaxbf.Rows(X, y).")
        given: Any = jnp.asarray(container.X) if is_traced(container.X) else np.asanyarray(container.X)
        if given.ndim not in (1, 2):
            raise InputError(
                f"X has shape {given.shape}; give a row for each observation. For many data sets use jax.vmap."
            )
        found = (
            given
            if given.dtype == np.float64 and not np.ma.isMA(given)
            else as_floats(given.ravel(), "X").reshape(given.shape)
        )
        return one_for_each(found[:, None] if found.ndim == 1 else found, size, name, "rows of X")

    def with_missing(self, groups: list[Any], names: tuple[str, ...], nan_policy: str) -> list[Any]:
        """Return the responses, with NaN where a predictor is missing. Other faults of the predictors are errors."""
        groups, predictors = list(groups), self.columns
        if len({x.shape[1] for x in predictors}) > 1:
            raise InputError("The groups have different numbers of predictors; give each X the same columns.")
        if len(groups) * max(x.size for x in predictors) > 4 * MAX_CELLS:
            raise InputError(
                f"The number of groups times the largest X is above the limit of {4 * MAX_CELLS:,} cells; "
                "use fewer rows or terms."
            )
        for at, (name, x) in enumerate(zip(names, predictors, strict=True)):
            if not is_traced(x) and not np.isfinite(x).all():
                row, column = np.argwhere(np.isinf(x) if np.isinf(x).any() else np.isnan(x))[0]
                if nan_policy != "omit" or np.isinf(x).any():
                    raise InputError(
                        f"X{f' of group {name}' * (len(names) > 1)} holds {x[row, column]} in row {row}, "
                        f'column {column}. Correct or remove the row; for NaN (missing) you can pass nan_policy="omit".'
                    )
                groups[at] = np.where(np.isnan(x).any(axis=1), np.nan, groups[at])
        return groups

    def check(self, model: Model, names: tuple[str, ...], data: list[np.ndarray], epsilon: np.ndarray) -> None:
        model.require_fit(data, self.columns)
        super().check(model, names, data, epsilon)

    def may_be_noise(self, data: list[np.ndarray], epsilon: np.ndarray) -> np.ndarray:
        return np.zeros(len(data), bool)

    def user_groups(self, data: list[Any]) -> list[Rows]:
        return list(map(Rows, self.columns, data))

    def padded(self, width: int) -> Any:
        parts = self.columns
        if namespace(parts) is jnp:
            return jnp.stack([jnp.pad(part, ((0, width - len(part)), (0, 0))) for part in parts])
        # XLA takes an array without a copy only if it starts at a multiple of 64 bytes.
        shape = len(parts), width, parts[0].shape[1]
        buffer = np.zeros(math.prod(shape) + 8)
        padded = buffer[-buffer.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)
        for rows, part in zip(padded, parts, strict=True):
            rows[: len(part)] = part
        return padded

    @classmethod
    def group_status(cls, model: Model, sample: Sample, constant: Array) -> Array:
        not_finite = flag(Status.NOT_FINITE, ~jnp.isfinite(sample.covariates).all())
        return not_finite | super().group_status(model, sample, constant)

    @classmethod
    def value_status(cls, sample: Sample, extremes: tuple[Array, Array, Array], is_sound: Array) -> Array:
        """Return 0, since the spread of the responses alone says nothing about that of the residuals."""
        return jnp.int32(0)

    @classmethod
    def harmless(cls, sample: Sample, is_usable: Array) -> Sample:
        return replace(sample, covariates=jnp.where(is_usable, sample.covariates, 0.0))
