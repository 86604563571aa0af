"""From the columns of a file or a frame to groups.

`gather` is the one entry for every table. It gives each column its role, drops the rows that are no data, and then
takes the values, all through the steps of a `TableReader`.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxbf._errors import InputError
from jaxbf._inputs import columns as signs
from jaxbf._inputs.cells import Column, Parser, is_missing, label_of
from jaxbf._inputs.choices import Choices, ReadLog
from jaxbf._inputs.count_tables import gather_counts
from jaxbf._inputs.estimate_tables import gather_effects, gather_estimates
from jaxbf._inputs.events import read_events, without_plus_signs
from jaxbf._inputs.formula import read_formula
from jaxbf._inputs.formula_columns import gather_table
from jaxbf._inputs.matched import matched_reading, subject_column, with_crossed_labels
from jaxbf._inputs.pairs import named_subject, paired
from jaxbf._inputs.reading import Reading
from jaxbf._inputs.roles import ColumnRoles, choose_layout, pick
from jaxbf._inputs.statistics import read_statistics
from jaxbf._inputs.summary_rows import GroupCells
from jaxbf._inputs.table_reader import TableReader, coded_labels, mistyped_labels, rows_by_code
from jaxbf._inputs.unused_columns import counts_units, crosstab, deferred_warnings, late_entry, refuse_intervals
from jaxbf._inputs.value_labels import doubts_on_role
from jaxbf._inputs.weights import declared_weights, weighted


def gather(
    columns: list[Column],
    choices: Choices,
    parse: Parser,
    log: ReadLog,
    named: bool = True,
    guess_long: bool = True,
    index: Sequence[Column] = (),
) -> Reading:
    """Return the data in a table: its groups, its summary statistics, or the columns that a formula names.

    Args:
        parse: Returns the numbers in columns.
        named: Whether a header gave the columns their names.
        guess_long: Whether the column of labels may be guessed, as it is for a file but not for a frame.
        index: The levels of a frame's index. They hold no data, but may match pairs.
    """
    reader = TableReader(choices, parse, log)
    weights = declared_weights(columns, choices)
    columns = [column for column in columns if column is not weights]
    columns, factors = with_crossed_labels(columns, choices)
    if choices.formula:
        _question_labelled(columns, choices.formula, log)
        reading = gather_table(columns, reader)
    elif choices.layout == "counts" or (choices.trials and not choices.layout):
        reading = gather_counts(columns, reader, index)
    elif choices.layout == "effects" or ((choices.se or choices.variance) and not choices.layout):
        reading = gather_effects(columns, reader, index)
    elif choices.layout == "estimates":
        reading = gather_estimates(columns, reader, index)
    else:
        reading = replace(_gather_groups(columns, reader, named, guess_long, index), _factors=factors)
    for labels in [reading.groups] if reading.form == "long" else reading._levels.values() if choices.formula else ():
        reading.warnings.extend(mistyped_labels(labels))
    if weights and reading.form in ("counts", "effects", "estimates"):
        raise InputError(f"The file weights its rows by {weights.name!r}; name it with --count, or remove the weights.")
    return weighted(reading, weights, choices) if weights else reading


def _question_labelled(columns: list[Column], text: str, log: ReadLog) -> None:
    """Warn of the predictors with value labels for which neither the file nor the formula settles the role."""
    if labelled := [column for column in columns if column.value_labels]:
        formula = read_formula(text, tuple(column.name for column in columns))
        bare = {one.name for term in formula.terms for one in term if not one.is_factor and not one.compute}
        log.warnings += [doubt for column in labelled if column.name in bare for doubt in doubts_on_role(column)]


def _gather_groups(
    columns: list[Column], reader: TableReader, named: bool, guess_long: bool, row_labels: Sequence[Column]
) -> Reading:
    """Return the groups, or the summary statistics, of a table without a formula."""
    choices, parse, log = reader.choices, reader.parse, reader.log
    subject = pick(columns, choices.subject) if choices.subject else named_subject(columns, choices)
    columns, is_paired = [column for column in columns if column is not subject], bool(choices.paired or subject)
    if choices.event:
        refuse_intervals(columns, choices)
    is_matched = choices.layout == "matched"
    layout = choose_layout(columns, replace(choices, layout=None) if is_matched else choices, log, named, guess_long)
    if is_matched and (layout.form == "summary" or layout.auxiliary):
        raise InputError("This test needs each subject's values, with no summary, counts or events. Give those.")
    if is_paired and (layout.form == "summary" or layout.auxiliary):
        raise InputError(
            "--paired needs both values of each pair, with no summary, counts or events. Give those, or their "
            "differences."
        )
    if layout.form == "summary":
        return _summary(layout, read_statistics(layout.values, parse), choices, log)
    bare = {column: without_plus_signs(column) for column in layout.values}
    plus_signs = {column: marked for column, (_, marked) in bare.items() if marked is not None}
    values = reader.numbers([plain for plain, _ in bare.values()])
    series = _long(layout, values[0]) if layout.labels else _wide(layout, values, log)
    if layout.labels:
        log.notes.append(f"Long form: values from {layout.values[0].name!r}, groups from {layout.labels.name!r}.")
    others = [column for column in columns if column not in layout.values]
    for name, one in zip(list(series), reader.data_rows(list(series.values()), others), strict=True):
        index = one.places
        if len(layout.values) > 1:
            # Blanks below a column's last value pad it to the longest one.
            index = index[: np.flatnonzero(~np.isnan(one.values[index])).max(initial=-1) + 1]
        series[name] = one._replace(places=index)
        if layout.labels and not len(index):
            del series[name]
    if layout.labels:
        _drop_unlabelled(series, layout.labels, reader)
    # The coding of events is read from all the groups, before any are selected.
    events = _events(series, layout, plus_signs, choices, log)
    series = {name: series[name] for name in _selected(list(series), choices.groups, log)}
    if is_matched or (subject and not choices.paired and len(series) > 2):
        if events:
            raise InputError("This test cannot take censored values; give each subject's observed values.")
        unused = [*(column for column in others if column is not layout.labels), *row_labels]
        return matched_reading(series, subject or subject_column(unused) if layout.labels else None, reader)
    _question_unused(series, layout, choices, log, bool(events))
    exposures = _exposures(series, layout, reader)
    if "count" in layout.auxiliary:
        series = _repeated(series, layout.auxiliary["count"], reader)

    for role, known in {"event": events, "exposure": exposures}.items():
        if role in layout.auxiliary:
            series = _with_known(series, layout.auxiliary[role], known[layout.values[0]], role, reader)

    measured = [one.values[one.places] for one in series.values() if is_paired]
    if is_paired:
        if events:
            raise InputError(
                "--paired cannot take censored values, because the difference within such a pair is unknown. jaxbf "
                "has no test for censored pairs, and its tests of lifetimes assume independent groups."
            )
        series = paired(
            series, subject, [column for column in others if column is not layout.labels], row_labels, choices, log
        )

    arrays, rows = {}, {}
    places = np.asarray(layout.values[0].rows) if series else np.empty(0)
    for name, (column, numbers, index) in series.items():
        arrays[name], rows[name] = numbers[index], places[index]
        # A frame's missing values are left to the checks that all Python input goes through.
        if guess_long:
            reader.refuse_missing(column, index[np.isnan(arrays[name])][:1], f"is a missing value in group {name}")
    reader.warn_of_codes(measured or list(arrays.values()))
    deferred = deferred_warnings(layout.values, list(layout.unused), layout.labels is not None, choices)
    deferred += crosstab(layout.values, layout.labels, [*others, *row_labels], choices)
    for doubt in late_entry(layout.values, list(layout.unused)):
        # With events the values are lifetimes, whatever the model.
        if events and doubt.stops:
            raise InputError(doubt.text)
        log.warnings += [doubt.text] * bool(events)
        deferred += [doubt] * (not events)
    return Reading(
        layout.form,
        list(series),
        arrays,
        rows,
        log.notes,
        log.warnings,
        {name: events[one.column][one.places] == 1 for name, one in series.items()} if events else None,
        {name: exposures[one.column][one.places] for name, one in series.items()} if exposures else None,
        tuple(deferred),
        _is_paired=is_paired,
    )


def _places(series: dict[str, GroupCells]) -> np.ndarray:
    return np.concatenate([np.empty(0, int), *(one.places for one in series.values())])


def _events(
    series: dict[str, GroupCells],
    layout: ColumnRoles,
    plus_signs: dict[Column, np.ndarray],
    choices: Choices,
    log: ReadLog,
) -> dict[Column, np.ndarray]:
    """Return, for each column of values, 1 for an event, 0 for a censored value, or NaN.

    It is empty if nothing marks them.
    """
    for column, marked in plus_signs.items():
        if choices.ignore_censoring or choices.exposure:
            remedy = (
                "A count must be exact, so give the number itself. If these are lifetimes, omit --exposure."
                if choices.exposure
                else "To read it as one, omit --ignore-censoring."
            )
            raise column.fault(int(marked.argmax()), f"is a censored value. {remedy}")
    if plus_signs:
        log.notes.append("Values followed by + were taken as right-censored.")
    if "event" not in layout.auxiliary:
        return {c: 1.0 - plus_signs.get(c, np.zeros(len(c.cells))) for c in layout.values} if plus_signs else {}
    column, flags = layout.values[0], layout.auxiliary["event"]
    events = read_events(flags, np.sort(_places(series)), choices, log)
    if column in plus_signs and (clash := plus_signs[column] & (events == 1)).any():
        raise column.fault(int(clash.argmax()), f"is censored, but {flags.name!r} says an event. Correct one of them.")
    return {column: events}


def _exposures(series: dict[str, GroupCells], layout: ColumnRoles, reader: TableReader) -> dict[Column, np.ndarray]:
    """Return the exposures of the column of counts, or an empty mapping if no column gives them."""
    if (column := layout.auxiliary.get("exposure")) is None:
        return {}
    exposures, used = reader.numbers([column])[0].astype(float), _places(series)
    if (faulty := exposures[used] <= 0).any():
        raise column.fault(used[faulty.argmax()], "is no exposure. Give a positive number, or remove the row.")
    reader.log.notes.append(f"Counts from {layout.values[0].name!r}, and their exposures from {column.name!r}.")
    return {layout.values[0]: exposures}


def _with_known(
    series: dict[str, GroupCells], column: Column, known: np.ndarray, role: str, reader: TableReader
) -> dict[str, GroupCells]:
    """Return the groups with NaN for each value whose event indicator or exposure is missing, or refuse such rows."""
    used = _places(series)
    if not (missing := np.isnan(known[used])).any():
        return series
    reader.refuse_missing(column, used[missing], f"is a missing {role}")
    values = np.where(np.isnan(known), np.nan, next(iter(series.values())).values)
    return {name: one._replace(values=values) for name, one in series.items()}


def _long(layout: ColumnRoles, values: np.ndarray) -> dict[str, GroupCells]:
    assert layout.labels is not None
    names, codes = coded_labels(layout.labels)
    members = rows_by_code(codes)
    return {name: GroupCells(layout.values[0], values, index) for name, index in zip(names, members, strict=False)}


def _wide(layout: ColumnRoles, values: list[np.ndarray], log: ReadLog) -> dict[str, GroupCells]:
    names = _distinct([label_of(column.name) for column in layout.values])
    log.notes.append(
        f"One group: values from {names[0]!r}."
        if len(names) == 1
        else "Wide form: each column is a group, and blanks below its last value are padding."
    )
    return {
        name: GroupCells(column, numbers, np.arange(len(numbers)))
        for name, column, numbers in zip(names, layout.values, values, strict=True)
    }


def _drop_unlabelled(series: dict[str, GroupCells], labels: Column, reader: TableReader) -> None:
    """Remove the rows whose label is missing from ``series``, or refuse them."""
    choices, log = reader.choices, reader.log
    blank = [name for name in series if is_missing(name) and name not in _wanted(list(series), choices.groups)]
    peers = [name for name in series if name not in blank]
    if "NA" in blank and peers and all(re.fullmatch(r"[A-Z]{2,5}", name) for name in peers):
        blank.remove("NA")
        log.warnings.append(
            "Beside labels like it, 'NA' was read as a group. If it means missing, list the others with --groups."
        )
    if blank:
        index = np.concatenate([series.pop(name).places for name in blank])
        fault = f"is a missing label in {len(index):,} row(s), first at position {index.min()}"
        reader.refuse_missing(labels, index, fault, " If it names a group, list the groups with --groups." * any(blank))
        log.notes.append(f"Omitted {len(index):,} row(s) with a missing label, first row {labels.rows[index.min()]}.")
    if len({name.casefold() for name in series}) < len(series):
        log.notes.append("Some labels differ only in case; they were kept apart.")


def _question_unused(
    series: dict[str, GroupCells], layout: ColumnRoles, choices: Choices, log: ReadLog, has_events: bool
) -> None:
    """Warn of columns that were given no role but whose values suggest one, or raise an error if it is likely."""
    if len(layout.values) == 2 and not (choices.columns or choices.layout or choices.ignore_counts or choices.paired):
        first, second = layout.values
        # Two groups are often named alike, and values and their frequencies are not.
        is_alike = set(signs.words(first.name)) & set(signs.words(second.name))
        if not is_alike and signs.counts(second.name, second.approximate, [first.approximate]):
            log.warnings.append(
                f"Column {second.name!r} was read as a group, but may count how often each value of {first.name!r} "
                "occurred. If so, name it with --count; if not, pass --ignore-counts."
            )
    if len(layout.values) != 1 or not series:
        return
    groups = [one.values[one.places] for one in series.values()]
    index = _places(series)
    for column in layout.unused:
        if not choices.ignore_counts and "count" not in layout.auxiliary and column.is_numeric:
            found = (
                "likely"
                if has_events and counts_units(column)
                else signs.counts(column.name, column.approximate[index], groups)
            )
            question = (
                f"Column {column.name!r} may count how often each value occurred. "
                "If so, name it with --count; if not, pass --ignore-counts."
            )
            if found == "likely":
                raise InputError(question)
            log.warnings += [question] * (found == "possible")
        if (
            not choices.ignore_censoring
            and not has_events
            and column.levels
            and signs.marks_the_largest(np.array(column.texts)[index], np.concatenate(groups))
        ):
            log.warnings.append(
                f"Column {column.name!r} sets apart the rows tied at the largest value, as a mark of censoring would. "
                "If it is one, name it with --event. If it means something else, pass --ignore-censoring."
            )


def _repeated(series: dict[str, GroupCells], column: Column, reader: TableReader) -> dict[str, GroupCells]:
    """Return the groups with each value repeated as often as the column of frequencies says."""
    counts = reader.frequencies(column, _places(series))
    return {name: one._replace(places=np.repeat(one.places, counts[one.places])) for name, one in series.items()}


def _summary(layout: ColumnRoles, statistics: dict[str, np.ndarray], choices: Choices, log: ReadLog) -> Reading:
    if not statistics:
        raise InputError("A summary needs a header with n, mean, and variance or sd.")
    log.notes.append(
        f"Summary statistics from {', '.join(repr(column.name) for column in layout.values)}; "
        "variances have divisor n - 1."
    )
    labels = layout.labels.texts if layout.labels else [""] * len(layout.values[0].cells)
    names = _distinct([label_of(cell) or str(place + 1) for place, cell in enumerate(labels)])
    groups = _selected(names, choices.groups, log)
    if totals := [group for group in groups if group.casefold() in ("total", "all", "overall") and not choices.groups]:
        raise InputError(
            f"The row {totals[0]!r} seems to sum up the others. Remove it, or list the groups with --groups."
        )
    chosen = [names.index(group) for group in groups]
    return Reading(
        "summary", groups, {name: values[chosen] for name, values in statistics.items()}, {}, log.notes, log.warnings
    )


def _distinct(names: list[str]) -> list[str]:
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two groups are named {twice!r}; rename one, or use long form to merge them.")
    return names


def _selected(groups: list[str], wanted: list[str] | None, log: ReadLog) -> list[str]:
    if not wanted:
        return groups
    wanted = _wanted(groups, wanted)
    if unknown := [name for name in wanted if name not in groups]:
        raise InputError(f"There is no group {unknown[0]!r}; the groups are {', '.join(map(repr, groups[:20]))}.")
    if len(wanted) < len(groups):
        log.notes.append(f"Groups not used: {len(groups) - len(wanted)} of {len(groups)}.")
    return wanted


def _wanted(groups: list[str], wanted: list[str] | None) -> list[str]:
    """Return the names of the groups that the user listed, whether apart or joined by commas."""
    if wanted and len(wanted) == 1 and wanted[0] not in groups:
        wanted = wanted[0].split(",")
    return _distinct(list(map(label_of, wanted or ())))
