"""The observations of a design by the levels of its factors, for post hoc comparisons and plots."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxbf._protocol.reporting import Estimate


class CellData(NamedTuple):
    """Each subject's mean in each cell.

    Attributes:
        levels: Each factor's levels. The one factor of plain groups or conditions has the name "".
        groups, cells: For each factor, its code in each group of subjects, or in each cell within a subject.
        values: For each group, a row for each subject and a column for each cell, with NaN where one is missing.
    """

    levels: Mapping[str, Sequence[str]]
    groups: Mapping[str, np.ndarray]
    cells: Mapping[str, np.ndarray]
    values: Sequence[np.ndarray]

    def renamed(self, name: str) -> "CellData":
        """Return the data of one factor under this name."""
        levels, groups, cells = ({name: part[""]} if part else {} for part in (self.levels, self.groups, self.cells))
        return CellData(levels, groups, cells, self.values)  # type: ignore[arg-type]

    def subject_means(self, at: Mapping[str, int]) -> np.ndarray:
        """Return the mean over the cells at these levels, for each subject in the groups at those levels."""
        shape = len(self.values), self.values[0].shape[1]
        groups, cells = (
            np.all([np.ones(size, bool), *(codes == at[name] for name, codes in own.items() if name in at)], axis=0)
            for own, size in zip((self.groups, self.cells), shape, strict=True)
        )
        return np.concatenate(
            [[], *(self.values[group][:, cells].mean(axis=1) for group in np.flatnonzero(groups).tolist())]
        )

    def places(self) -> list[dict[str, int]]:
        """Return the codes of all the factors in each cell of each group."""
        return [
            {
                name: int(self.groups[name][group] if name in self.groups else self.cells[name][cell])
                for name in self.levels
            }
            for group, cell in np.ndindex(len(self.values), self.values[0].shape[1])
        ]

    def means(self) -> list[Estimate]:
        """Return the mean at each of the `places`, with the t interval from that cell's variance within the groups."""
        from scipy import special

        with np.errstate(all="ignore"):
            n = np.array([(own == own).sum(axis=0) for own in self.values])
            means = np.array([np.nansum(own, axis=0) for own in self.values]) / n
            squares = sum(np.nansum((own - mean) ** 2, axis=0) for own, mean in zip(self.values, means, strict=True))
            freedom = np.maximum(n - 1.0, 0).sum(axis=0)
            halves = special.stdtrit(freedom, 0.975) * np.sqrt(squares / freedom / n)
        names = (":".join(self.levels[name][code] for name, code in place.items()) for place in self.places())
        own = zip(names, means.ravel().tolist(), halves.ravel().tolist(), strict=True)
        return [
            Estimate(f"mean of {name}" if name else "mean", mean, mean - half, mean + half) for name, mean, half in own
        ]
