"""The outcome of reading a table."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxbf._errors import InputError


@dataclass(frozen=True, eq=False)
class Reading(Mapping[str, np.ndarray]):
    """The data in a table: a mapping from groups to values, which every function takes as its data.

    Attributes:
        form: "long", "wide" or "summary".
        groups: The groups' names.
        arrays: Each group's values, with NaN for those to omit. For a summary, each statistic's value by group.
        rows: The row of each value.
        notes: How the table was read, and what was left out.
        warnings: What may be wrong with it.
    """

    form: str
    groups: list[str]
    arrays: dict[str, np.ndarray]
    rows: dict[str, np.ndarray] = field(repr=False)
    notes: list[str]
    warnings: list[str]

    def __getitem__(self, group: str) -> np.ndarray:
        return self._observations()[group]

    def __iter__(self) -> Iterator[str]:
        return iter(self._observations())

    def __len__(self) -> int:
        return len(self.groups)

    def _observations(self) -> dict[str, np.ndarray]:
        if self.form == "summary":
            raise InputError("The table holds summary statistics. Pass it to analyze(), or pass its data_for(model).")
        return self.arrays

    def data_for(self, model: Any) -> Any:
        """The groups, or the kind of summary statistics that this model takes."""
        if self.form != "summary":
            return self.arrays
        if model.summary_type is None:
            raise InputError(f"{type(model).__name__} needs the observations, but the table holds summary statistics.")
        needed = model.summary_type.columns
        if missing := [name for name in needed if name not in self.arrays]:
            spread = " (or an SD in place of the variance)" * any("variance" in name for name in needed)
            raise InputError(
                f"The summary lacks {', '.join(missing)}: "
                f"{type(model).__name__} needs the columns {', '.join(needed)}{spread}."
            )
        return model.summary_type(*(self.arrays[name] for name in needed), tuple(self.groups))
