"""The kinds of data that tests take. A model names its own in ``data_kind``, and shared code asks that object.

A kind says how its tables are read, what it makes of one that was read, which values it allows, which of the
`columns` may accompany them, and what a group's size means. Data that make an integral diverge get an error from
`check` if their values are known, and a flag from `status` if they are traced.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.settings import namespace
from jaxbf._errors import InputError, Status
from jaxbf._observations import Effects
from jaxbf._protocol.columns import COLUMNS, Columns, totals
from jaxbf._protocol.mathematics import fewest_values
from jaxbf._protocol.sample import Sample, find_gaps, group_extremes, within_rounding
from jaxbf._tables.options import Options
from jaxbf._tables.reading import OWN_FORMS, Reading


class Fault(NamedTuple):
    """A fault that single values can have: where it occurs, what those values are, and how to mend them."""

    found: Any
    what: str
    remedy: str


def flag(status: Status, condition: Any) -> Array:
    """Return the status where the condition holds, and 0 elsewhere."""
    return namespace(condition).where(condition, np.int32(status), np.int32(0))


def check_spread(model: Any, names: Sequence[str], constant: np.ndarray) -> None:
    """Raise an error if the groups that are constant make an integral diverge."""
    if model.diverges_if_constant != "never" and getattr(constant, model.diverges_if_constant)():
        which = [name for name, flat in zip(names, constant, strict=True) if flat]
        subject = f"Group {which[0]} has" if len(which) == 1 else f"Groups {', '.join(which)} have"
        raise InputError(
            f"{subject} zero variance (constant: all values are equal, up to rounding), so an integral diverges. "
            "Record more digits, or add data."
        )


def group_status(model: Any, n: Array, constant: Array) -> Array:
    """Return the status for groups that are too small, or that are constant where the model needs a spread."""
    status = flag(Status.TOO_FEW_VALUES, (n < fewest_values(model, len(n))).any())
    if model.diverges_if_constant != "never":
        status |= flag(Status.ZERO_VARIANCE, getattr(constant, model.diverges_if_constant)())
    return status


@dataclass(frozen=True)
class DataKind:
    """Independent groups of measurements, and the base of the other kinds.

    Attributes:
        layout: The ``layout`` by which its tables are read, if they are not groups of observations.
        column: The field of `Sample` that may accompany the values, such as "trials".
        default_columns: The columns that even plain values get. None stands for one that the user must give.
        doubts: Which of a table's `Reading.warnings` stop the analysis.
        takes_pairs: Whether a test of one group can take the differences of two.
        shares_rows: Whether the groups are columns of equal length, in which each row belongs to one subject.
        has_predictors: Whether each group comes as `Rows`.
        sizes_are_counts: Whether a group's size in a fraction is its total count, and not its number of values.
    """

    layout: ClassVar[str | None] = None
    column: ClassVar[str | None] = None
    default_columns: ClassVar[dict[str, Any]] = {}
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

    def require_column(self, model: Any, field: str) -> None:
        """Raise an error unless the model takes this field of `Sample` beside its values."""
        if field == self.column:
            return
        if self.has_predictors and (remedy := COLUMNS[field].family):
            title, (family, what) = model.title.partition(",")[0], remedy
            raise InputError(f'{title} cannot allow for {what}; that needs family="{family}".')
        raise InputError(f"{type(model).__name__} cannot take {COLUMNS[field].refusal}")

    def check(self, model: Any, names: Sequence[str], groups: list[Any], columns: Columns, epsilon: Any) -> None:
        """Raise an error if the model's integrals do not exist for these concrete data."""
        check_spread(model, names, within_rounding(*group_extremes(groups), epsilon))

    def status(self, model: Any, sample: Sample, constant: Array) -> Array:
        """Return the status for the faults that `check` raises. ``constant`` marks the groups without a spread."""
        return group_status(model, sample.n, constant)

    def notes(self, names: Sequence[str], groups: list[Any], columns: Columns) -> tuple[str, ...]:
        """Return the sentences that a report adds about raw data of this kind."""
        return ()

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

    def check(self, model: Any, names: Sequence[str], groups: list[Any], columns: Columns, epsilon: Any) -> None:
        if "event" not in columns:
            return super().check(model, names, groups, columns, epsilon)
        low, high = group_extremes(groups)
        for name, events, needed in zip(names, totals(columns["event"]), model.training_sizes(len(high)), strict=True):
            if events < needed:
                raise InputError(
                    f"Group {name} has {'no events' if not events else 'only one event'} (observed failures), and "
                    f"{type(model).__name__} needs at least {needed} in each group: only events make its integrals "
                    "converge. Test more units, or test longer"
                    f"{'; ExponentialMeans needs one event in each group' * bool(events and len(high) > 1)}."
                )
        first = np.array([x[flags].min() for x, flags in zip(groups, columns["event"], strict=True)])
        gaps = find_gaps(low, high, np.array(list(map(len, groups)), float), epsilon, model.positive)
        if model.diverges_if_constant != "never" and gaps.are_tied(first, high).all():
            raise InputError(
                f"In group {', '.join(names)} all events are tied and no censored time lies above them (zero "
                "variance), so an integral diverges. Record the times more finely, or add data."
            )

    def status(self, model: Any, sample: Sample, constant: Array) -> Array:
        if sample.event is None:
            return super().status(model, sample, constant)
        seen = sample.mask & (sample.event == 1)
        enough = (seen.sum(axis=1) >= np.array(model.training_sizes(len(seen)))).all()
        first = jnp.where(seen, lax.stop_gradient(sample.values), jnp.inf).min(axis=1)
        diverges = (
            model.diverges_if_constant != "never" and sample.gaps(True).are_tied(first, sample.extremes()[1]).all()
        )
        return flag(Status.TOO_FEW_EVENTS, ~enough) | flag(Status.ZERO_VARIANCE, enough & diverges)


class EventCounts(DataKind):
    """Counts of events, each with an exposure."""

    column, doubts, sizes_are_counts = "exposure", "counts", True
    default_columns: ClassVar[dict[str, Any]] = {"exposure": 1.0}
    takes_pairs = is_continuous = False

    def faults(self, model: Any, values: Any, trials: Any = 1) -> list[Fault]:
        remedy = (
            f"{type(model).__name__} needs counts, and not rates: in a table, name the counts' exposures with "
            "exposure=."
        )
        return [_no_count(values, remedy)]

    def notes(self, names: Sequence[str], groups: list[Any], columns: Columns) -> tuple[str, ...]:
        each = zip(names, totals(groups), totals(columns["exposure"]), strict=True)
        listed = "; ".join(f"{name}: {total:,.0f} in an exposure of {exposure:g}" for name, total, exposure in each)
        return (f"Total counts: {listed}.",)

    def drawn(self, sample: Sample) -> Sample:
        ones = namespace(sample).ones_like(sample.values)
        return sample if sample.exposure is not None else replace(sample, exposure=ones)


class Successes(DataKind):
    """Outcomes of 0 and 1, successes out of trials, or a table of counts by category."""

    layout, column, is_continuous = "counts", "trials", False

    def faults(self, model: Any, values: Any, trials: Any = 1) -> list[Fault]:
        remedy = "Code a success as 1 and a failure as 0, or give counts of successes with their trials."
        return [_no_count(values, remedy), Fault(values > trials, "neither 0 nor 1", remedy)]

    def check(self, model: Any, names: Sequence[str], groups: list[Any], columns: Columns, epsilon: Any) -> None:
        for name, successes, trials in zip(names, groups, columns.get("trials", ()), strict=False):
            if (faulty := successes > trials).any():
                raise InputError(
                    f"Group {name} has {successes[faulty][0]:g} successes in {trials[faulty][0]:g} trials, at index "
                    f"{faulty.argmax()}. The trials are the successes and the failures together; correct them."
                )


def _no_count(values: Any, remedy: str) -> Fault:
    return Fault((values < 0) | (values > namespace(values).floor(values)), "negative or no whole number", remedy)


class StudyEffects(DataKind):
    """The effects of several studies, each with its standard error."""

    layout, column, is_continuous = "effects", "se", False
    default_columns: ClassVar[dict[str, Any]] = {"se": None}

    def from_table(self, model: Any, table: Reading) -> Effects:
        table = super().from_table(model, table)
        return Effects(table.arrays["estimate"], table.arrays["se"], table.groups)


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

    def check(self, model: Any, names: Sequence[str], groups: list[Any], columns: Columns, epsilon: Any) -> None:
        if "event" not in columns:
            self.response.check(model, names, groups, columns, epsilon)
        elif not totals(columns["event"]).any():
            raise InputError("Every lifetime is censored. Check how the events are coded, or observe for longer.")
        model.require_fit(groups, columns["covariates"])

    def status(self, model: Any, sample: Sample, constant: Array) -> Array:
        status = super().status(model, sample, constant)
        return status if sample.event is None else status | flag(Status.TOO_FEW_EVENTS, sample.informative.sum() == 0)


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
