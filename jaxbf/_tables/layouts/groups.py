"""Tables of groups, in long or wide form: the role of each column, and the groups that follow from it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxbf._errors import InputError
from jaxbf._tables import signs
from jaxbf._tables.cells import Column, has_plus_sign, is_missing, is_nearly_number, label_of, without_plus_signs, words
from jaxbf._tables.guards import Use
from jaxbf._tables.layouts.matched import matched_reading, named_subject, paired, with_matched_roles
from jaxbf._tables.layouts.published import is_summary, read_summary, split_pairs, statistics_of, transposed
from jaxbf._tables.options import Options
from jaxbf._tables.reading import Reading
from jaxbf._tables.table import Table, distinct, listed, rows_by_code
from jaxbf._tables.totals import GroupCells, without_derived, without_totals

_SAMPLED_CELLS = 5000


class ColumnRoles(NamedTuple):
    """The roles of a table's columns. ``form`` is "long", "wide" or "summary", and a single column counts as wide."""

    form: str
    values: list[Column]
    labels: Column | None = None
    auxiliary: dict[str, Column] = {}  # noqa: RUF012
    unused: Sequence[Column] = ()


def _require_consistent(options: Options) -> None:
    allowed = "value", "group", "columns", "groups", "subject", "paired", "count", "event", "exposure", "event_value"
    options.refuse_all_but(allowed, "groups of observations")
    if options.columns and (options.value or options.group or options.layout in ("long", "summary")):
        raise InputError("columns= is for wide form, and value= and group= for long form; give one or the other.")
    if options.layout == "wide" and (options.value or options.group):
        raise InputError("value= and group= are for long form; in wide form choose with columns=.")
    if options.event and options.exposure:
        raise InputError("event= is for lifetimes, and exposure= for counts; give one or the other.")
    if (options.event_value or options.censored_value) and not options.event:
        raise InputError("event_value= and censored_value= name entries of a column; name it with event=.")
    if options.event and options.ignore_censoring:
        raise InputError("event= reads censoring, and ignore_censoring=True ignores it; give one or the other.")
    if options.exposure and options.count and not options.value and not options.columns:
        raise InputError(
            f"count= says how often a row occurred. Name the column of counts to test, such as {options.count!r}, "
            "with value=."
        )


def choose_roles(table: Table, subject: Column | None) -> ColumnRoles:
    """Return the roles of the columns other than the subjects', from the user's options and what the table shows."""
    _require_consistent(options := table.options)
    columns = [column for column in table.columns if column is not subject and column.name]
    value, labels = map(table.named("value", "group").get, ("value", "group"))
    wide, auxiliary = list(map(table.column, options.columns or ())), table.named("count", "event", "exposure")
    chosen = [column for column in (value, labels, *wide, *auxiliary.values()) if column]
    if len(set(chosen)) < len(chosen):
        hint = " count= says how often a row occurred; for counts to test, omit it." * ("count" in auxiliary)
        raise InputError(f"One column is chosen twice; name different ones.{hint}")
    may_sum_up = options.layout in (None, "summary") and not auxiliary
    may_be_turned = may_sum_up and options.totals is None and not labels
    if may_be_turned and (turned := transposed(columns, [value] if value else wide)):
        table.notes.append("The table has a row for each statistic.")
        return ColumnRoles("summary", turned[1:], turned[0])

    rest = [c for c in columns if c not in chosen and not _set_aside(table, c, bool(value or wide))]
    if options.count and not (value or wide or any(c.is_numeric or any(map(is_nearly_number, c.cells)) for c in rest)):
        raise InputError(
            "count= says how often a row occurred, and no other column holds numbers. "
            f"If {options.count!r} holds the counts to test, name it with value= instead."
        )
    if wide:
        layout = ColumnRoles("wide", wide)
    elif options.layout == "summary" or (may_sum_up and value is None and is_summary(split_pairs(rest))):
        rest = split_pairs(rest)
        statistics = statistics_of(rest)
        others = [c for c in rest if c not in statistics and (not c.is_numeric or signs.is_label_name(c.name))]
        layout = ColumnRoles("summary", list(statistics), labels or next(iter(others), None))
    else:
        rest = _without_identifiers(table, rest, value is not None)
        layout = _raw_layout(table, rest, value, labels)
        texts = [column for column in rest if not column.is_numeric and column not in layout.values]
        if not table.is_frame and options.exposure and not layout.labels and len(texts) == 1:
            # Totals come in one row for each group, so their labels do not repeat.
            layout = ColumnRoles("long", layout.values, texts[0])
        entries = set(layout.labels.texts) if layout.labels and not labels and not value else set()
        if layout.labels and any(map(has_plus_sign, entries)) and not any(re.search(r"[^\d.,+ ]", e) for e in entries):
            raise InputError(
                f"Column {layout.labels.name!r} could hold labels or lifetimes. If it holds lifetimes, list the "
                "groups' columns with columns=; if not, name it with group=."
            )
    if auxiliary and (layout.form == "summary" or len(layout.values) != 1):
        raise InputError(f"{next(iter(auxiliary))}= goes with one column of observations; name it with value=.")
    if not layout.values and layout.form != "summary":
        raise InputError("No column holds observations. Name one with value=.")
    used = [*layout.values, *filter(None, [layout.labels])]
    if unused := [column for column in rest if column not in used]:
        table.note_choice(f"Columns not used: {listed(unused)}.")
    return layout._replace(auxiliary=auxiliary, unused=unused)


def _set_aside(table: Table, column: Column, has_values: bool) -> bool:
    """Return whether a column is empty, or is about censoring. Then it is neither a group nor their labels."""
    options = table.options
    if column.is_empty:
        if words(column.name) == ["group"] and not options.columns and len(column.cells):
            raise column.fault(0, "is a missing label, as are all others. Fill them in, or choose with columns=.")
        if not column.name.startswith("column "):
            table.notes.append(f"Column {column.name!r} is empty, and was skipped.")
        return True
    censoring = signs.censoring(column) if len(table.filled) > 1 else None
    if censoring and options.event:
        table.notes.append(f"Column {column.name!r} was not used; events come from {options.event!r}.")
        return True
    if censoring == "marked" and not options.ignore_censoring:
        # With the values and their groups settled, the guards can judge the column.
        if has_values and (options.group or table.is_frame) and not options.columns:
            return False
        raise InputError(
            f"Column {column.name!r} seems to mark censored values. If so, name it with event=. If it means something "
            "else, pass ignore_censoring=True, or group= to group by it."
        )
    if censoring in ("marked", "complete"):
        table.notes.append(f"Column {column.name!r} may mark censoring; every value was taken as observed.")
    return censoring in ("marked", "complete")


def _without_identifiers(table: Table, rest: list[Column], has_value: bool) -> list[Column]:
    kept, first = list(rest), table.columns[0]
    for column in rest if table.has_header else ():
        is_unnamed = column.name in ("column 1", "Unnamed: 0") and column is first
        if not (has_value or any(other.is_numeric for other in kept if other is not column)):
            continue
        if column.is_numeric:
            found = signs.identifies_rows(column.name, column.approximate, is_unnamed)
        else:
            found = (is_unnamed or signs.is_index_name(column.name)) and not column.repeats
        if found:
            kept.remove(column)
            table.notes.append(f"Column {column.name!r} numbers or names the rows, and was skipped.")
    return kept


def _stated_layout(table: Table, rest: list[Column], value: Column | None, labels: Column | None) -> ColumnRoles:
    """Return the roles of a frame's columns as the user stated them. A frame's labels are never guessed."""
    if labels and value is None and len(rest) != 1:
        raise InputError(f"Name the one column of observations with value=; there are {listed(rest) or 'none'}.")
    if labels or value:
        return ColumnRoles("long" if labels else "wide", [value or rest[0]], labels)
    hint = "For long form pass value= and group=; for wide form columns=."
    for column in rest if len(rest) > 1 else ():
        if not column.is_numeric or column.is_categorical:
            raise InputError(f"Column {column.name!r} could hold labels or data. {hint}")
    return _wide_layout(table, rest, hint) if len(rest) > 1 else ColumnRoles("wide", rest)


def _raw_layout(table: Table, rest: list[Column], value: Column | None, labels: Column | None) -> ColumnRoles:
    if table.options.layout == "wide":
        return ColumnRoles("wide", rest)
    if table.is_frame:
        return _stated_layout(table, rest, value, labels)
    is_long = table.options.layout == "long"
    numeric = [column for column in rest if column.is_numeric]
    if not numeric and value is None:
        # The column that is nearest to numeric is read, so that the error can name a faulty cell.
        nearest = sorted(rest, key=lambda column: sum(map(is_nearly_number, column.cells[:_SAMPLED_CELLS])))
        numeric = nearest[-1:]
    text = [column for column in rest if column not in numeric]
    choices = f"For long form pass value= and group=; for wide form columns=. The columns are {listed(rest)}."

    if value is None and (len(numeric) in (1, 2) or text or labels or is_long):
        plain = [column for column in numeric if not signs.is_label_name(column.name)]
        by_name = [column for column in numeric if signs.is_value_name(column.name)]
        if len(numeric) == 1:
            value = numeric[0]
        elif len(plain) == 1 and (by_name or labels or is_long or any(map(_is_group_column, rest))):
            value = plain[0]
        elif text or labels or is_long or not numeric:
            raise InputError(f"It is not clear which column holds the observations. {choices}")
    if value is None:
        return _wide_layout(table, numeric, choices)

    others = [column for column in rest if column is not value]
    if labels is None and others:
        likely = [
            c
            for c in others
            if c.repeats and (not c.is_numeric or signs.is_label_name(c.name) or (is_long and len(others) == 1))
        ]
        likely = [c for c in likely if len(set(c.texts)) > 1 and not signs.is_remark_name(c.name)] or likely
        likely = [column for column in others if _is_group_column(column)] or likely
        if len(likely) > 1 or (
            not likely and any(signs.looks_like_labels(c.name, c.approximate) and c.repeats for c in others)
        ):
            raise InputError(
                "It is not clear which column holds the group labels; pass group=, or columns= for one group. "
                f"The columns are {listed(rest)}."
            )
        labels = next(iter(likely), None)
    return ColumnRoles("long", [value], labels) if labels else ColumnRoles("wide", [value])


def _is_group_column(column: Column) -> bool:
    return words(column.name) in (["group"], ["label"]) and (column.repeats or not column.is_numeric)


def _wide_layout(table: Table, columns: list[Column], choices: str) -> ColumnRoles:
    """Return the layout in which each column is a group, unless one of them may be something else."""
    columns, named = without_derived(table, columns), table.has_header or table.is_frame
    codes = [column.approximate for column in columns]
    # "dose 1" beside "dose 2" is a group.
    are_alike = bool(set.intersection(*(set(words(column.name)) for column in columns))) if columns else True
    for column, values in zip(columns, codes, strict=True):
        is_covariate = signs.is_covariate_name(column.name) and not are_alike
        if is_covariate or signs.looks_like_labels(column.name, values, len(columns)):
            raise InputError(f"Column {column.name!r} could hold labels or data. {choices}")
    for at, column in enumerate(columns):
        if signs.is_count_name(column.name) and not (codes[at] % 1 > 0).any():
            raise InputError(
                f"Column {column.name!r} could hold counts, the sizes in a summary, or data. If it says how often each "
                "value occurred, pass count=; if it holds counts to test, value=. "
                f"{choices}"
            )
        if signs.looks_like_identifiers(column.name, codes[at], codes[:at] + codes[at + 1 :], at == 0):
            raise InputError(f"Column {column.name!r} could hold identifiers or data. {choices}")
    if not named and len(columns) == 3 and (codes[0] % 1 == 0).all() and (codes[2] % 1 > 0).any():
        raise InputError(
            'The three columns could be groups, or n, mean and spread. Add a header, or pass layout="wide".'
        )
    # Two groups are often named alike, and values and their frequencies are not.
    is_pair = len(columns) == 2 and not set(words(columns[0].name)) & set(words(columns[1].name))
    may_count = is_pair and not (table.options.ignore_counts or table.options.paired)
    if may_count and signs.are_frequencies(columns[1].name, codes[1], codes[:1]):
        raise InputError(
            f"Column {columns[1].name!r} may count how often each value of {columns[0].name!r} occurred. If so, name "
            "it with count=; if it is a group, pass ignore_counts=True."
        )
    return ColumnRoles("wide", columns)


# Tables of groups, in long or wide form: independent, paired, or matched by subject.


def read_groups(table: Table) -> tuple[Reading, Use]:
    """Return the groups, or the summary statistics, of a table without a formula."""
    is_matched = table.options.layout == "matched"
    table, factors = with_matched_roles(table) if is_matched else (table, ())
    options, subject = table.options, table.named("subject").get("subject") or named_subject(table)
    layout, is_paired = choose_roles(table, subject), bool(options.paired or subject)
    if (is_matched or is_paired) and (layout.form == "summary" or layout.auxiliary):
        raise InputError(
            "Pairs and repeated measures need each subject's values, with no summary, counts or events. Give those, or "
            "for pairs their differences."
        )
    if layout.form == "summary":
        return read_summary(table, layout.values, layout.labels), Use()
    plain, plus_signs = zip(*map(without_plus_signs, layout.values), strict=True)
    others = [column for column in table.filled if column not in (*layout.values, subject)]
    series = _series(table, layout, table.numbers(list(plain)), others)
    # The coding of events is read from all the groups, before any are selected.
    events = _events(table, series, layout, plus_signs)
    series = {name: series[name] for name in table.selected(list(series))}
    use = Use(list(series.values()), layout.unused, [layout.labels] if layout.labels else (), (), bool(events))
    if events and (is_matched or is_paired):
        raise InputError(
            "Matched values cannot be censored, because the difference within such a pair is unknown. jaxbf has no "
            "test for censored pairs, and its tests of lifetimes assume independent groups."
        )
    if is_matched or (subject and not options.paired and len(series) > 2):
        return matched_reading(table, series, subject if layout.labels else None, factors), use

    exposures = {}
    if column := layout.auxiliary.get("exposure"):
        exposures = {layout.values[0]: table.exposures(column, _places(series))}
        table.notes.append(f"Counts from {layout.values[0].name!r}, and their exposures from {column.name!r}.")
    if column := layout.auxiliary.get("count"):
        counts = table.frequencies(column, _places(series))
        series = {name: one._replace(places=np.repeat(one.places, counts[one.places])) for name, one in series.items()}
    for role, known in {"event": events, "exposure": exposures}.items():
        if role in layout.auxiliary:
            series = _with_known(table, series, layout.auxiliary[role], known[layout.values[0]], role)
    if is_paired:
        series = paired(table, series, subject, [column for column in others if column is not layout.labels])

    # A frame's missing values are left to the checks that all Python input goes through.
    for name, (column, numbers, index) in () if table.is_frame else series.items():
        table.refuse_missing(column, index[np.isnan(numbers[index])][:1], f"is a missing value in group {name}")
    places = np.asarray(layout.values[0].rows) if series else np.empty(0)
    reading = Reading(
        layout.form,
        list(series),
        {name: one.numbers for name, one in series.items()},
        {name: places[one.places] for name, one in series.items()},
        table.notes,
        {name: events[one.column][one.places] == 1 for name, one in series.items()} if events else None,
        {name: exposures[one.column][one.places] for name, one in series.items()} if exposures else None,
        _is_paired=is_paired,
    )
    return reading, use


def _series(table: Table, layout: ColumnRoles, values: list[np.ndarray], others: list[Column]) -> dict[str, GroupCells]:
    """Return the cells of each group, without totals, padding and the rows that have no label."""
    if layout.labels:
        names, codes = table.labels(layout.labels)
        cells = [GroupCells(layout.values[0], values[0], index) for index in rows_by_code(codes)][: len(names)]
        table.note_choice(f"Long form: values from {layout.values[0].name!r}, groups from {layout.labels.name!r}.")
    else:
        names = distinct([label_of(column.name) for column in layout.values])
        cells = [GroupCells(c, own, np.arange(len(own))) for c, own in zip(layout.values, values, strict=True)]
        table.note_choice(
            f"One group: values from {names[0]!r}."
            if len(names) == 1
            else "Wide form: each column is a group, and blanks below its last value are padding."
        )
    series = dict(zip(names, without_totals(table, cells, others), strict=True))
    if layout.labels:
        return _labelled(table, {name: one for name, one in series.items() if len(one.places)}, layout.labels)
    for name, one in series.items() if len(series) > 1 else ():
        last = np.flatnonzero(~np.isnan(one.numbers)).max(initial=-1)
        series[name] = one._replace(places=one.places[: last + 1])
    return series


def _places(series: dict[str, GroupCells]) -> np.ndarray:
    return np.concatenate([np.empty(0, int), *(one.places for one in series.values())])


def _events(
    table: Table, series: dict[str, GroupCells], layout: ColumnRoles, plus_signs: Sequence[np.ndarray]
) -> dict[Column, np.ndarray]:
    """Return, for each column of values, 1 for an event, 0 for a censored value, or NaN.

    It is empty if nothing marks them.
    """
    options, marks = table.options, dict(zip(layout.values, plus_signs, strict=True))
    for column, marked in marks.items() if options.ignore_censoring or options.exposure else ():
        remedy = (
            "A count must be exact, so give the number itself. If these are lifetimes, omit exposure=."
            if options.exposure
            else "To read it as one, omit ignore_censoring=True."
        )
        column.refuse(marked, f"is a censored value. {remedy}")
    if has_signs := np.any(plus_signs):
        table.notes.append("Values followed by + were taken as right-censored.")
    if "event" not in layout.auxiliary:
        return {column: 1.0 - marked for column, marked in marks.items() if has_signs}
    column, flags = layout.values[0], layout.auxiliary["event"]
    events = signs.read_events(flags, np.sort(_places(series)), options, table.notes)
    column.refuse(marks[column] & (events == 1), f"is censored, but {flags.name!r} says an event. Correct one of them.")
    return {column: events}


def _with_known(
    table: Table, series: dict[str, GroupCells], column: Column, known: np.ndarray, role: str
) -> dict[str, GroupCells]:
    """Return the groups with NaN for each value whose event indicator or exposure is missing, or refuse such rows."""
    used = _places(series)
    if not (missing := np.isnan(known[used])).any():
        return series
    table.refuse_missing(column, used[missing], f"is a missing {role}")
    values = np.where(np.isnan(known), np.nan, next(iter(series.values())).values)
    return {name: one._replace(values=values) for name, one in series.items()}


def _labelled(table: Table, series: dict[str, GroupCells], labels: Column) -> dict[str, GroupCells]:
    """Return the groups without the rows whose label is missing, or refuse those."""
    blank = [name for name in series if is_missing(name) and name not in table.wanted(list(series))]
    kept = {name: one for name, one in series.items() if name not in blank}
    if "NA" in blank and kept and not table.options.groups and all(re.fullmatch(r"[A-Z]{2,5}", name) for name in kept):
        raise labels.fault(
            int(series["NA"].places[0]), "could be a group or a missing label. List the groups with groups=."
        )
    if blank:
        index = np.concatenate([series[name].places for name in blank])
        fault = f"is a missing label in {len(index):,} row(s), first at position {index.min()}"
        table.refuse_missing(labels, index, fault, " If it names a group, list the groups with groups=." * any(blank))
        table.notes.append(f"Omitted {len(index):,} row(s) with a missing label, first row {labels.rows[index.min()]}.")
    return kept
