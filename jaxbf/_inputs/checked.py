"""A model and its data, once they have been checked."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxbf._inputs.kinds.auxiliary import AuxiliaryData
from jaxbf._inputs.kinds.base import InputKind, PlainData, group_extremes
from jaxbf._protocol.capabilities import OwnSizes
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Gaps, find_gaps
from jaxbf._protocol.summaries import Summary


@dataclass(frozen=True)
class Checked:
    """A model with float64 parameters, and its validated data.

    Attributes:
        data: A list of float64 groups, or a summary of vectors.
        names: The names of the groups.
        n: The size of each group, as floats.
        kind: The kind of the data, which holds any auxiliary column.
        omitted: The number of missing values that were left out.
        notes: What a report says about how the data were read.
        warnings: Those of the notes that say what may be wrong with the data.
        epsilon: For each group of raw data, the relative precision of the type in which it came.
        table_rows: For data from a table, the row of each value in each group.
    """

    model: Model
    data: Any
    names: tuple[str, ...]
    n: Any
    kind: InputKind
    omitted: int = 0
    notes: tuple[str, ...] = ()
    epsilon: Any = None
    warnings: tuple[str, ...] = ()
    table_rows: list[np.ndarray] | None = None

    @property
    def events(self) -> list[Any] | None:
        """Each group's event indicators if a value is or may be censored. Otherwise, and for a regression, None."""
        return self._column("event")

    @property
    def exposures(self) -> list[Any] | None:
        """Each group's exposures if the data are counts, and otherwise None."""
        return self._column("exposure")

    def _column(self, field: str) -> list[Any] | None:
        return self.kind.columns if isinstance(self.kind, AuxiliaryData) and self.kind.field == field else None

    @functools.cached_property
    def informative(self) -> Any:
        """The effective size of each group in fractions: its number of values, of events, or its total count."""
        n = self.kind.effective_sizes(self.data, self.n)
        return self.model.effective_sizes(self.packed(), n) if isinstance(self.model, OwnSizes) else n

    @property
    def is_summary(self) -> bool:
        return isinstance(self.data, Summary)

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(int(size) for size in self.n)

    def groups(self) -> Any:
        """Return the data as a user could have passed them: a list of groups, or a summary."""
        return self.kind.user_groups(self.data)

    def packed(self, width: int | None = None) -> Any:
        """Return the data as the compiled code takes them: a `Sample` padded to this width, or a summary."""
        return self.kind.pack(self.data, self.epsilon, width)

    def rows(self, chosen: list[Any]) -> "Checked":
        """Return these rows of each group of raw data, without checking them again."""
        assert isinstance(self.kind, PlainData)
        data = [group[rows] for group, rows in zip(self.data, chosen, strict=True)]
        return replace(self, data=data, n=np.array(list(map(len, data)), float), kind=self.kind.take_rows(chosen))

    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each group's least value, and its greatest."""
        return group_extremes(self.data)

    def may_be_noise(self) -> np.ndarray:
        """Return, for each group, whether its spread is no more than rounding could leave."""
        return self.kind.may_be_noise(self.data, self.epsilon)

    def gaps(self) -> Gaps:
        """Return the differences below which two values of a group count as tied."""
        return find_gaps(*self.extremes(), self.n, self.epsilon, self.model.positive)
