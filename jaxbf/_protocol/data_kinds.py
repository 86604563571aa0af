"""The kinds of data that tests take. A model names its own in ``data_kind``, and shared code asks that object.

A kind says how its tables are read, what it makes of one that was read, which values it allows, which column may
accompany them, and what a group's size means.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxbf._engine.settings import namespace
from jaxbf._errors import InputError
from jaxbf._protocol.sample import Sample
from jaxbf._tables.options import Options
from jaxbf._tables.reading import OWN_FORMS, Reading


class Fault(NamedTuple):
    """A fault that single values can have: where it occurs, what those values are, and how to mend them."""

    found: Any
    what: str
    remedy: str


@dataclass(frozen=True)
class DataKind:
    """Independent groups of measurements, and the base of the other kinds.

    Attributes:
        layout: The ``layout`` by which its tables are read, if they are not groups of observations.
        column: The field of `Sample` that may accompany the values, such as "trials".
        needs_column: Whether even plain values get that column.
        doubts: Which of a table's `Reading.warnings` stop the analysis.
        takes_pairs: Whether a test of one group can take the differences of two.
        shares_rows: Whether the groups are columns of equal length, in which each row belongs to one subject.
        has_predictors: Whether each group comes as `Rows`.
        sizes_are_counts: Whether a group's size in a fraction is its total count, and not its number of values.
    """

    layout: ClassVar[str | None] = None
    column: ClassVar[str | None] = None
    needs_column: ClassVar[bool] = False
    doubts: ClassVar[str | None] = None
    takes_pairs: ClassVar[bool] = True
    shares_rows: ClassVar[bool] = False
    has_predictors: ClassVar[bool] = False
    sizes_are_counts: ClassVar[bool] = False
    is_continuous: ClassVar[bool] = True
    group_noun: ClassVar[str] = "group"

    @property
    def reads_frames(self) -> bool:
        """Whether even the functions for arrays take a frame, since its columns need no names from the user."""
        return self.layout is not None

    def table_options(self, model: Any, options: Options) -> Options:
        """Return the options with which a table is read for this model."""
        if options.formula is not None:
            raise InputError(_OTHER_FORMULA)
        return replace(options, layout=self.layout or options.layout)

    def from_table(self, model: Any, table: Reading) -> Any:
        """Return the groups or the summary in a table, or the table itself for the model to arrange."""
        name, (layout, test) = type(model).__name__, OWN_FORMS.get(table.form, (None, None))
        if found := [doubt.text for doubt in table._doubts if doubt.concerns == self.doubts]:
            raise InputError(found[0])
        if table.form == "table" and getattr(model, "formula", None) is None:
            raise InputError(f"The table was read for a formula, and this {name} has none; omit one or add the other.")
        if layout is not None and layout != self.layout:
            raise InputError(f"The table was read for {test}, which {name} cannot take; use that test.")
        if layout != self.layout:
            raise InputError(f'{name} needs its table read with layout="{self.layout}".')
        if layout is not None or table.form == "table":
            return table
        return self._summary(model, table) if table.form == "summary" else self._groups(model, table)

    def _groups(self, model: Any, table: Reading) -> Any:
        name = type(model).__name__
        if table.form == "matched":
            raise InputError(
                f"The table has {len(table.groups)} values for each subject, and {name} takes independent groups or "
                "pairs. Use RepeatedMeasures, or choose two conditions with groups=."
            )
        if len(table.groups) == 1 < model.group_range[0]:
            raise InputError(
                f"{name} needs at least {model.group_range[0]} groups, but the data have 1. Name the column of their "
                "labels with group=, or the groups' columns with columns=."
            )
        # The values are checked here too, while their rows are still known.
        for group, values in table.arrays.items():
            for found, what, remedy in (fault for fault in self.faults(model, values) if fault.found.any()):
                raise InputError(
                    f"Row {table.rows[group][found.argmax()]}: group {group} has the value {values[found][0]:g}, and "
                    f"{found.sum()} in all that are {what}. {remedy}"
                )
        return dict(table)

    def _summary(self, model: Any, table: Reading) -> Any:
        name = type(model).__name__
        if model.summary_type is None or self.has_predictors:
            raise InputError(f"{name} needs the observations, but the table holds summary statistics.")
        needed = model.summary_type.columns
        if missing := [column for column in needed if column not in table.arrays]:
            spread = " (or an SD in place of the variance)" * any("variance" in column for column in needed)
            raise InputError(
                f"The summary lacks {', '.join(missing)}: {name} needs the columns {', '.join(needed)}{spread}."
            )
        return model.summary_type(*(table.arrays[column] for column in needed), tuple(table.groups))

    def table_rows(self, table: Reading) -> list[np.ndarray] | None:
        """Return the row of each value in each group, if the model takes the table's groups as they stand."""
        if table.form == "matched" or (table.form in ("long", "wide") and not self.shares_rows):
            return [table.rows[name][~np.isnan(values)] for name, values in table.arrays.items()]
        return None

    def faults(self, model: Any, values: Any, trials: Any = 1) -> list[Fault]:
        """Return the faults to look for among a group's values, which are NumPy or JAX arrays."""
        remedy = f"{type(model).__name__} needs positive data: correct them, or choose a normal model."
        return [Fault(values <= 0, "zero or negative", remedy)] if model.positive else []

    def total_size(self, n: Any) -> Any:
        """Return the n of a fraction m/n."""
        return n.sum()

    def drawn(self, sample: Sample) -> Sample:
        """Return a sample that a study drew, with the columns that this kind takes."""
        return sample if sample.covariates is not None else replace(sample, exposure=None)


_OTHER_FORMULA = "formula= differs from the model's. Give the formula to Regression, which reads its columns."


class SurvivalTimes(DataKind):
    """Positive times, of which some may be right-censored."""

    column, doubts = "event", "lifetimes"

    def faults(self, model: Any, values: Any, trials: Any = 1) -> list[Fault]:
        advice = " A lifetime of zero can be given as half the smallest step that you record."
        return [fault._replace(remedy=fault.remedy + advice) for fault in super().faults(model, values)]


class EventCounts(DataKind):
    """Counts of events, each with an exposure."""

    column, doubts = "exposure", "counts"
    needs_column = sizes_are_counts = True
    takes_pairs = is_continuous = False

    def faults(self, model: Any, values: Any, trials: Any = 1) -> list[Fault]:
        remedy = (
            f"{type(model).__name__} needs counts, and not rates: in a table, name the counts' exposures with "
            "exposure=."
        )
        return [_no_count(values, remedy)]

    def drawn(self, sample: Sample) -> Sample:
        ones = namespace(sample).ones_like(sample.values)
        return sample if sample.exposure is not None else replace(sample, exposure=ones)


class Successes(DataKind):
    """Outcomes of 0 and 1, successes out of trials, or a table of counts by category."""

    layout, column, is_continuous = "counts", "trials", False

    def faults(self, model: Any, values: Any, trials: Any = 1) -> list[Fault]:
        remedy = "Code a success as 1 and a failure as 0, or give counts of successes with their trials."
        return [_no_count(values, remedy), Fault(values > trials, "neither 0 nor 1", remedy)]


def _no_count(values: Any, remedy: str) -> Fault:
    return Fault((values < 0) | (values > namespace(values).floor(values)), "negative or no whole number", remedy)


class StudyEffects(DataKind):
    """The effects of several studies, each with its standard error."""

    layout, column, needs_column, is_continuous = "effects", "se", True, False


class FitEstimates(DataKind):
    """The estimates of a fitted model, with their covariance."""

    layout = "estimates"


class MatchedRows(DataKind):
    """Columns of measurements, with a row for each subject."""

    shares_rows, group_noun = True, "condition"

    def table_options(self, model: Any, options: Options) -> Options:
        return replace(super().table_options(model, options), layout="matched", paired=False)

    def _groups(self, model: Any, table: Reading) -> Any:
        return table._matched()

    def total_size(self, n: Any) -> Any:
        return n[0]


@dataclass(frozen=True)
class RegressionRows(DataKind):
    """Responses of some other kind, each with its predictors. A table is read by the model's ``formula``."""

    response: DataKind

    takes_pairs, has_predictors, reads_frames = False, True, True
    column = property(lambda self: self.response.column)
    doubts = property(lambda self: self.response.doubts)
    is_continuous = property(lambda self: self.response.is_continuous)

    def table_options(self, model: Any, options: Options) -> Options:
        if model.formula is None:
            raise InputError(f'For a table give {type(model).__name__} a formula, such as "y ~ x1 + x2".')
        if options.formula not in (None, model.formula):
            raise InputError(_OTHER_FORMULA)
        if options.subject:
            raise InputError(
                "subject= does not go with a regression. For repeated measures use FactorialAnova, or add the subject "
                "to the formula as a factor."
            )
        return replace(options, formula=model.formula)

    def _groups(self, model: Any, table: Reading) -> Any:
        raise InputError("The table was read without a formula; read it with the model's formula=.")

    def faults(self, model: Any, values: Any, trials: Any = 1) -> list[Fault]:
        return self.response.faults(model, values, trials)


class FactorialRows(DataKind):
    """Subjects in groups, each with values in several cells. A table is read by the model's formula and subject."""

    layout, takes_pairs, has_predictors = "factorial", False, True

    def table_options(self, model: Any, options: Options) -> Options:
        if options.formula not in (None, model.formula) or options.subject not in (None, model.subject):
            raise InputError(f"formula= or subject= differs from the model's. Give them to {type(model).__name__}.")
        return replace(options, formula=model.formula, subject=model.subject, layout=self.layout)

    def from_table(self, model: Any, table: Reading) -> Any:
        if table.form not in ("factorial", "table") or table._extra.get("subject") != model.subject:
            raise InputError("The table was read without the model's formula= and subject=; read it with both.")
        if set(table._extra) - {"subject"}:
            raise InputError(f"{type(model).__name__} cannot take {next(iter(table._extra))}=; use Regression.")
        return table
