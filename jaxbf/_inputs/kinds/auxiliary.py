"""What the kinds share that have an auxiliary column beside their values."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from jaxbf._arguments import as_floats
from jaxbf._engine.precision import is_traced, namespace
from jaxbf._errors import InputError
from jaxbf._inputs.kinds.plain import PlainData
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample, pack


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
