"""The rows of a regression: responses, each with its predictors."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._arguments import as_floats
from jaxbf._engine.settings import is_traced, namespace
from jaxbf._errors import InputError, Status
from jaxbf._inputs.kinds.auxiliary import AuxiliaryData, CensoredLifetimes, CountData, TrialData, one_for_each
from jaxbf._inputs.kinds.base import MAX_CELLS, PlainData, flag
from jaxbf._observations import Rows
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample

_RESPONSES: tuple[type[AuxiliaryData], ...] = CensoredLifetimes, CountData, TrialData
_FAMILIES = {"event": ("censoring", "cox"), "exposure": ("exposures", "poisson"), "trials": ("trials", "binomial")}


class RegressionData(AuxiliaryData):
    """Responses with a matrix of predictors for each group. `Model.for_groups` refuses them for other tests.

    Attributes:
        response: The kind of the responses, which may have events, exposures or trials of their own.
    """

    container, field, shapes_model = Rows, "covariates", True

    def __init__(self, columns: list[Any], response: PlainData | None = None) -> None:
        self.columns, self.response = columns, response or PlainData()

    @property
    def covariate_count(self) -> int:
        return self.columns[0].shape[1]

    @staticmethod
    def values_in(container: Rows) -> Any:
        kind = _kind_of(container.y)
        return kind.values_in(kind.as_container(container.y)) if kind else container.y

    @classmethod
    def read(cls, containers: Sequence[Any], sizes: Sequence[int], names: Sequence[str]) -> Self:
        found, kinds = super().read(containers, sizes, names), {_kind_of(rows.y) for rows in containers}
        if len(kinds) > 1:
            raise InputError("The groups' responses come in different containers; give them all alike.")
        if kind := kinds.pop():
            found.response = kind.read([kind.as_container(rows.y) for rows in containers], sizes, names)
        return found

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
        response = self.response
        return response.with_missing(groups, names, nan_policy) if isinstance(response, AuxiliaryData) else groups

    def require_model(self, model: Model) -> None:
        if isinstance(self.response, AuxiliaryData):
            require_family(model, self.response.field)

    def simplified(self) -> PlainData:
        response = self.response
        return type(self)(self.columns, response.simplified() if isinstance(response, AuxiliaryData) else response)

    def take_rows(self, chosen: Sequence[Any]) -> PlainData:
        columns = [x[rows] for x, rows in zip(self.columns, chosen, strict=True)]
        return type(self)(columns, self.response.take_rows(chosen))

    def has_traced_column(self) -> bool:
        return super().has_traced_column() or self.response.has_traced_column()

    def most_successes(self) -> float:
        return self.response.most_successes()

    def effective_sizes(self, data: list[Any], n: Any) -> Any:
        return n if isinstance(self.response, CountData) else self.response.effective_sizes(data, n)

    def event_counts(self) -> tuple[int, ...] | None:
        return self.response.event_counts()

    def check(self, model: Model, names: tuple[str, ...], data: list[np.ndarray], epsilon: np.ndarray) -> None:
        if isinstance(self.response, TrialData):
            self.response.check(model, names, data, epsilon)
        if not self.effective_sizes(data, np.ones(1)).any():
            raise InputError("Every lifetime is censored. Check how the events are coded, or observe for longer.")
        model.require_fit(data, self.columns)
        super().check(model, names, data, epsilon)

    def may_be_noise(self, data: list[np.ndarray], epsilon: np.ndarray) -> np.ndarray:
        return np.zeros(len(data), bool)

    def user_groups(self, data: list[Any]) -> list[Rows]:
        return list(map(Rows, self.columns, self.response.user_groups(data)))

    def attach(self, sample: Sample) -> Sample:
        return super().attach(self.response.attach(sample) if isinstance(self.response, AuxiliaryData) else sample)

    @classmethod
    def from_sample(cls, sample: Sample, sizes: Sequence[int]) -> Self:
        return cls(super().from_sample(sample, sizes).columns, _kind_in(sample).from_sample(sample, sizes))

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
        status = flag(Status.NOT_FINITE, ~jnp.isfinite(sample.covariates).all())
        if sample.event is not None:
            status |= flag(Status.BAD_OBSERVATION, ((sample.event != 0) & (sample.event != 1)).any())
            status |= flag(Status.TOO_FEW_EVENTS, sample.informative.sum() == 0)
        return status | super().group_status(model, sample, constant)

    @classmethod
    def value_status(cls, sample: Sample, extremes: tuple[Array, Array, Array], is_sound: Array) -> Array:
        """Return the status of any exposures or trials. The responses' spread says nothing about the residuals'."""
        kind = _kind_in(sample)
        return kind.value_status(sample, extremes, is_sound) if kind in (CountData, TrialData) else jnp.int32(0)

    @classmethod
    def with_placeholder(cls, sample: Sample, is_usable: Array) -> Sample:
        sample = _kind_in(sample).with_placeholder(sample, is_usable)
        return replace(sample, covariates=jnp.where(is_usable, sample.covariates, 0.0))


def require_family(model: Model, field: str) -> None:
    """Raise an error unless the regression takes this field of `Sample` beside its responses."""
    if model.data_kind.column != field:
        what, family = _FAMILIES[field]
        raise InputError(f'{model.title.partition(",")[0]} cannot allow for {what}; that needs family="{family}".')


def _kind_of(response: object) -> type[AuxiliaryData] | None:
    return next((kind for kind in _RESPONSES if kind.recognizes(response)), None)


def _kind_in(sample: Sample) -> type[PlainData]:
    return next((kind for kind in _RESPONSES if getattr(sample, kind.field) is not None), PlainData)
