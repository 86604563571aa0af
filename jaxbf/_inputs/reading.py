"""The outcome of reading a table."""

from collections.abc import Callable, Iterator, Mapping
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
}


class MatchedColumns(dict[str, np.ndarray]):
    """Columns whose rows belong together. ``factors`` name the parts of labels such as "left:early"."""

    factors: tuple[str, ...] = ()


class DeferredWarning(NamedTuple):
    """An error or a warning that holds only for models of one kind of data."""

    kind: Literal["lifetimes", "counts"]
    text: str
    stops: bool


@dataclass(frozen=True, eq=False)
class Reading(Mapping[str, Any]):
    """The data in a table: a mapping from groups to values, which every function takes as its data.

    A group is an array, or a `Censored` if the table marks events, or a `Counts` if it gives exposures.

    Attributes:
        form: "long", "wide" or "summary"; or "table", in which a formula's columns take the place of the groups; or
            "matched", "counts", "outcomes", "effects" or "estimates" for the layouts of particular tests.
        groups: The groups' names.
        arrays: Each group's values, with NaN for those to omit. For a summary, each statistic's value by group.
        rows: The row of each value.
        notes: How the table was read, and what was left out.
        warnings: What may be wrong with it.
        events: If the table marks them, whether each value is an event.
        exposures: If the table gives them, the exposure of each value.
    """

    form: str
    groups: list[str]
    arrays: dict[str, np.ndarray]
    rows: dict[str, np.ndarray] = field(repr=False)
    notes: list[str]
    warnings: list[str]
    events: dict[str, np.ndarray] | None = None
    exposures: dict[str, np.ndarray] | None = None
    _deferred: tuple[DeferredWarning, ...] = field(default=(), repr=False)
    _levels: dict[str, list[str]] = field(default_factory=dict, repr=False)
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
        from jaxbf._protocol.observations import Censored, Counts

        return Counts(values, self.exposures[group]) if self.exposures else Censored(values, (self.events or {})[group])

    def __iter__(self) -> Iterator[str]:
        return iter(self._observations())

    def __len__(self) -> int:
        return len(self.groups)

    def _observations(self) -> dict[str, np.ndarray]:
        if self.form == "summary":
            raise InputError("The table holds summary statistics. Pass it to analyze(), or pass its data_for(model).")
        return self.arrays

    def _judged_for(self, model: Any) -> "Reading":
        """Return the reading with the deferred warnings that concern this model, or raise one that is an error."""
        concerns = {"counts": model.counted, "lifetimes": bool(model.fitted_families)}
        deferred_warnings = [warning for warning in self._deferred if concerns[warning.kind]]
        if fault := next((warning for warning in deferred_warnings if warning.stops), None):
            raise InputError(fault.text)
        return replace(self, warnings=self.warnings + [warning.text for warning in deferred_warnings], _deferred=())

    def _reworded(self, worded: Callable[[str], str]) -> "Reading":
        deferred_warnings = tuple(warning._replace(text=worded(warning.text)) for warning in self._deferred)
        return replace(self, warnings=list(map(worded, self.warnings)), _deferred=deferred_warnings)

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
        if self.form == "table" and model.table_formula() is None:
            raise InputError(
                f"The table was read for a formula, and this {type(model).__name__} has none; omit one or add the "
                f"other."
            )
        layout, test = OWN_FORMS.get(self.form, (None, None))
        if layout is not None and layout != model.table_layout:
            raise InputError(f"The table was read for {test}, which {type(model).__name__} cannot take; use that test.")
        if layout != model.table_layout:
            raise InputError(f'{type(model).__name__} needs its table read with layout="{model.table_layout}".')
        if layout is not None:
            return self
        if model.is_matched and self.form != "summary":
            return self._matched()
        if self.form == "matched":
            raise InputError(
                f"The table has {len(self.groups)} values for each subject, and {type(model).__name__} takes "
                "independent groups or pairs. Use RepeatedMeasures, or choose two conditions with groups=."
            )
        if self.form != "summary":
            return self if self.form == "table" else dict(self)
        if model.summary_type is None or model.has_covariates:
            raise InputError(f"{type(model).__name__} needs the observations, but the table holds summary statistics.")
        needed = model.summary_type.columns
        if missing := [name for name in needed if name not in self.arrays]:
            spread = " (or an SD in place of the variance)" * any("variance" in name for name in needed)
            raise InputError(
                f"The summary lacks {', '.join(missing)}: "
                f"{type(model).__name__} needs the columns {', '.join(needed)}{spread}."
            )
        return model.summary_type(*(self.arrays[name] for name in needed), tuple(self.groups))
