"""Tables of groups, in long or wide form: independent, paired, or matched by subject."""

import re

import numpy as np

from jaxbf._errors import InputError
from jaxbf._tables.cells import Column, is_missing, label_of
from jaxbf._tables.events import read_events, without_plus_signs
from jaxbf._tables.guards import Use
from jaxbf._tables.layouts.matched import matched_reading, named_subject, paired, with_matched_roles
from jaxbf._tables.layouts.roles import ColumnRoles, choose_roles
from jaxbf._tables.layouts.summaries import read_summary
from jaxbf._tables.reading import Reading
from jaxbf._tables.table import Table, distinct, rows_by_code
from jaxbf._tables.totals import GroupCells, without_totals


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
    bare = {column: without_plus_signs(column) for column in layout.values}
    others = [column for column in table.filled if column not in (*layout.values, subject)]
    series = _series(table, layout, table.numbers([plain for plain, _ in bare.values()]), others)
    # The coding of events is read from all the groups, before any are selected.
    events = _events(
        table, series, layout, {column: marked for column, (_, marked) in bare.items() if marked is not None}
    )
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
        {name: one.values[one.places] for name, one in series.items()},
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
        last = np.flatnonzero(~np.isnan(one.values[one.places])).max(initial=-1)
        series[name] = one._replace(places=one.places[: last + 1])
    return series


def _places(series: dict[str, GroupCells]) -> np.ndarray:
    return np.concatenate([np.empty(0, int), *(one.places for one in series.values())])


def _events(
    table: Table, series: dict[str, GroupCells], layout: ColumnRoles, plus_signs: dict[Column, np.ndarray]
) -> dict[Column, np.ndarray]:
    """Return, for each column of values, 1 for an event, 0 for a censored value, or NaN.

    It is empty if nothing marks them.
    """
    options = table.options
    for column, marked in plus_signs.items():
        if options.ignore_censoring or options.exposure:
            remedy = (
                "A count must be exact, so give the number itself. If these are lifetimes, omit exposure=."
                if options.exposure
                else "To read it as one, omit ignore_censoring=True."
            )
            raise column.fault(int(marked.argmax()), f"is a censored value. {remedy}")
    if plus_signs:
        table.notes.append("Values followed by + were taken as right-censored.")
    if "event" not in layout.auxiliary:
        return {c: 1.0 - plus_signs.get(c, np.zeros(len(c.cells))) for c in layout.values} if plus_signs else {}
    column, flags = layout.values[0], layout.auxiliary["event"]
    events = read_events(flags, np.sort(_places(series)), options, table.notes)
    clash = plus_signs.get(column, False) & (events == 1)
    column.refuse(clash, f"is censored, but {flags.name!r} says an event. Correct one of them.")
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
