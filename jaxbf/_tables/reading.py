"""The outcome of reading a table."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxbf._errors import InputError

# The forms of table that only one test takes, with the layout that reads each and that test.
OWN_FORMS = {
    "counts": ("counts", "Proportions"),
    "outcomes": ("counts", "Proportions"),
    "effects": ("effects", "MetaAnalysis"),
    "estimates": ("estimates", "Fitted"),
    "factorial": ("factorial", "FactorialAnova"),
}


class MatchedColumns(dict[str, np.ndarray]):
    """Columns whose rows belong together. ``factors`` name the parts of labels such as "left:early"."""

    factors: tuple[str, ...] = ()


class Doubt(NamedTuple):
    """A sign of a misreading, and the tests for which it stops the analysis."""

    concerns: Literal["lifetimes", "counts", "all"]
    text: str


@dataclass(frozen=True, eq=False)
class Reading(Mapping[str, Any]):
    """The data in a table: a mapping from groups to values, which every function takes as its data.

    A group is an array, or a `Censored` if the table marks events, or a `Counts` if it gives exposures.

    Attributes:
        form: "long", "wide" or "summary"; or "table", in which a formula's columns take the place of the groups; or
            "matched", "counts", "outcomes", "effects", "estimates" or "factorial" for the layouts of particular tests.
        groups: The groups' names.
        arrays: Each group's values, with NaN for those to omit. For a summary, each statistic's value by group.
        rows: The row of each value.
        notes: How the table was read, and what was left out.
        events: If the table marks them, whether each value is an event.
        exposures: If the table gives them, the exposure of each value.
    """

    form: str
    groups: list[str]
    arrays: dict[str, np.ndarray]
    rows: dict[str, np.ndarray] = field(repr=False)
    notes: list[str]
    events: dict[str, np.ndarray] | None = None
    exposures: dict[str, np.ndarray] | None = None
    _doubts: tuple[Doubt, ...] = field(default=(), repr=False)
    _levels: dict[str, list[str]] = field(default_factory=dict, repr=False)
    # For counts by outcome: the outcomes, and a question to the user if nothing says which of two is the success.
    _outcomes: tuple[str, ...] = field(default=(), repr=False)
    _open_success: str | None = field(default=None, repr=False)
    _omitted: int = field(default=0, repr=False)
    _is_paired: bool = field(default=False, repr=False)
    # For a formula, the role and the name of a column that accompanies the response.
    _extra: dict[str, str] = field(default_factory=dict, repr=False)
    # The columns that were joined into the groups' labels.
    _factors: tuple[str, ...] = field(default=(), repr=False)

    def __getitem__(self, group: str) -> Any:
        values = self._observations()[group]
        if not self.events and not self.exposures:
            return values
        # The containers import JAX, which reading a file does not need.
        from jaxbf._observations import Censored, Counts

        return Counts(values, self.exposures[group]) if self.exposures else Censored(values, (self.events or {})[group])

    def __iter__(self) -> Iterator[str]:
        return iter(self._observations())

    def __len__(self) -> int:
        return len(self.groups)

    def _observations(self) -> dict[str, np.ndarray]:
        if self.form == "summary":
            raise InputError("The table holds summary statistics. Pass it to analyze(), or pass its data_for(model).")
        return self.arrays

    @property
    def warnings(self) -> list[str]:
        """Why a test of lifetimes, or one of counts, would refuse the table. They do not concern other tests."""
        return [doubt.text for doubt in self._doubts]

    def _without_missing(self) -> "Reading":
        if self.form not in ("long", "wide"):
            return self
        kept = {name: values == values for name, values in self.arrays.items()}
        omitted = sum(int((~present).sum()) for present in kept.values())
        parts: dict[str, Any] = {
            part: own and {name: own[name][present] for name, present in kept.items()}
            for part, own in ((part, getattr(self, part)) for part in ("arrays", "rows", "events", "exposures"))
        }
        notes = self.notes + [f"Omitted {omitted:,} missing value(s)."] * (omitted > 0)
        return replace(self, _omitted=omitted, notes=notes, **parts)

    def _matched(self) -> MatchedColumns:
        """Return the columns side by side, with NaN where one lacks a row that another has."""
        if self.form == "long" or self.events or self.exposures:
            raise InputError("In long form the rows must be matched; read the table with subject= naming that column.")
        found = MatchedColumns(self.arrays)
        found.factors = self._factors
        every = np.unique(np.concatenate(list(self.rows.values())))
        for name, rows in self.rows.items() if self.form == "wide" else ():
            found[name] = np.full(len(every), np.nan, self.arrays[name].dtype)
            found[name][np.searchsorted(every, rows)] = self.arrays[name]
        if self._omitted and self.form == "wide":
            is_whole = ~np.isnan(list(found.values())).any(axis=0)
            found.update({name: values[is_whole] for name, values in found.items()})
        return found

    def data_for(self, model: Any) -> Any:
        """Return the groups, or the kind of summary statistics that this model takes."""
        return model.data_kind.from_table(model, self)
