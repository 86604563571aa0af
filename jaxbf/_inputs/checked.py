"""A model and its data, once they have been checked."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxbf._protocol.capabilities import OwnSizes
from jaxbf._protocol.columns import Columns, in_containers, packed, simplified, take_rows, totals
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Gaps, find_gaps, group_extremes, may_be_noise
from jaxbf._protocol.summaries import Summary


@dataclass(frozen=True)
class Checked:
    """A model with float64 parameters, and its validated data.

    Attributes:
        data: A list of float64 groups, or a summary of vectors.
        names: The names of the groups.
        n: The size of each group, as floats.
        columns: The columns that accompany raw data.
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
    columns: Columns
    omitted: int = 0
    notes: tuple[str, ...] = ()
    epsilon: Any = None
    warnings: tuple[str, ...] = ()
    table_rows: list[np.ndarray] | None = None

    @property
    def events(self) -> list[Any] | None:
        """Each group's event indicators if a value is or may be censored. Otherwise, and for a regression, None."""
        return None if "covariates" in self.columns else self.columns.get("event")

    @property
    def exposures(self) -> list[Any] | None:
        """Each group's exposures if the data are counts, and otherwise None."""
        return None if "covariates" in self.columns else self.columns.get("exposure")

    @functools.cached_property
    def informative(self) -> Any:
        """The effective size of each group in fractions: its values, events or trials, or its total count."""
        terms = self.data if self.exposures else self.columns.get("trials") or self.columns.get("event")
        n = totals(terms) if terms else self.n
        return self.model.effective_sizes(self.packed(), n) if isinstance(self.model, OwnSizes) else n

    @property
    def is_summary(self) -> bool:
        return isinstance(self.data, Summary)

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(int(size) for size in self.n)

    def groups(self) -> Any:
        """Return the data as a user could have passed them: a list of groups, or a summary."""
        return in_containers(self.data, self.columns)

    def packed(self, width: int | None = None) -> Any:
        """Return the data as the compiled code takes them: a `Sample` padded to this width, or a summary."""
        return self.data if self.is_summary else packed(self.data, self.columns, width, self.epsilon)

    def rows(self, chosen: list[Any]) -> "Checked":
        """Return these rows of each group of raw data, without checking them again."""
        data = [group[rows] for group, rows in zip(self.data, chosen, strict=True)]
        columns = simplified(take_rows(self.columns, chosen))
        return replace(self, data=data, n=np.array(list(map(len, data)), float), columns=columns)

    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each group's least value, and its greatest."""
        return group_extremes(self.data)

    def may_be_noise(self) -> np.ndarray:
        """Return, for each group, whether its spread is no more than rounding could leave."""
        if self.is_summary:
            return self.data._may_be_noise()
        # Counts are exact, and the spread of effects or of responses says nothing about their errors.
        return may_be_noise(*self.extremes(), self.epsilon) & (self.columns.keys() <= {"event"})

    def gaps(self) -> Gaps:
        """Return the differences below which two values of a group count as tied."""
        return find_gaps(*self.extremes(), self.n, self.epsilon, self.model.positive)
