"""Tables of counts: a crosstab, successes with their trials, or two columns of labels."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxbf._errors import InputError
from jaxbf._inputs import columns as signs
from jaxbf._inputs.cells import Column, is_missing, label_of
from jaxbf._inputs.choices import ReadLog
from jaxbf._inputs.events import success_label
from jaxbf._inputs.reading import Reading
from jaxbf._inputs.roles import pick, refuse_options
from jaxbf._inputs.table_reader import TableReader, coded_labels, mistyped_labels, rows_by_code

MOST_CATEGORIES = 500
_TOTAL = r"((grand|row|column) )?(totals?|sums?|all|overall|gesamt|summe|totaal|totale|marginals?)"
_TRIALS = rf"{_TOTAL}|n|trials|size|sample size|tested|subjects|patients|attempts|visitors"
# A table of counts seldom has more rows than this with so few distinct entries.
_FEW_ROWS, _FEW_CODES = 12, 5


def _is_named(text: str, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, " ".join(signs.words(text))))


def gather_counts(columns: list[Column], reader: TableReader, index: Sequence[Column]) -> Reading:
    """Return each group's counts by category, or if the table has a row for each observation, their categories."""
    choices = reader.choices
    refuse_options(choices, ("value", "group", "count", "trials", "columns", "groups", "event_value"), "counts")
    named = {
        role: pick(columns, name) for role in ("value", "group", "count", "trials") if (name := getattr(choices, role))
    }
    rest = [c for c in columns if c not in named.values() and not all(map(is_missing, c.cells))]
    labels = named.get("group") or next((c for c in rest if not c.is_numeric), None)
    is_long = (
        "value" in named or "count" in named or (labels is not None and len(set(labels.texts)) < len(labels.cells))
    )
    if is_long and "trials" not in named and not choices.columns and not _holds_counts(rest, labels, named):
        reading = _from_labels(rest, labels, named, reader)
    else:
        reading = _from_crosstab(rest, labels, named, reader, index)
    if not choices.groups:
        return reading
    wanted = choices.groups[0].split(",") if choices.groups[0] not in reading.groups else choices.groups
    if unknown := [name for name in wanted if name not in reading.groups]:
        raise InputError(f"There is no group {unknown[0]!r}; the groups are {', '.join(reading.groups[:20])}.")
    arrays, rows = ({name: own[name] for name in wanted if own} for own in (reading.arrays, reading.rows))
    return replace(reading, groups=list(wanted), arrays=arrays, rows=rows)


def _holds_counts(rest: list[Column], labels: Column | None, named: dict[str, Column]) -> bool:
    """Return whether rows whose labels repeat still hold counts, with their trials beside them."""
    others = [column for column in rest if column is not labels]
    return (
        not {"value", "count"} & set(named)
        and len(others) == 2
        and all(c.is_numeric for c in others)
        and _is_named(others[1].name, _TRIALS)
        and not signs.is_count_name(others[1].name)
    )


def _from_labels(rest: list[Column], labels: Column | None, named: dict[str, Column], reader: TableReader) -> Reading:
    choices, log = reader.choices, reader.log
    others = [c for c in rest if c is not labels and not (signs.is_index_name(c.name) or c.name == "column 1")]
    counted = [c for c in others if c.is_numeric and signs.is_count_name(c.name) and not choices.ignore_counts]
    weights = named.get("count") or next(iter(counted), None)
    others = [column for column in others if column is not weights]
    if "value" not in named and len(others) != 1:
        raise InputError(
            "It is not clear which columns hold the groups and the outcomes. Name them with --group and --value; for "
            "counts of successes add --trials."
        )
    outcome = named.get("value") or others[0]
    if "value" in named and "group" not in named:
        labels = None
    (groups, group), (categories, codes) = (
        coded_labels(column) if column else (["1"], np.zeros(len(outcome.cells), int)) for column in (labels, outcome)
    )
    if outcome.is_numeric and "value" not in named and len(categories) > 2:
        raise InputError(
            f"Column {outcome.name!r} could hold counts or categories. For categories name it with --value; for counts "
            "of successes also name their --trials."
        )
    if len(categories) > MOST_CATEGORIES or (outcome.is_numeric and 2 < len(categories) > len(codes) / 2):
        raise InputError(
            f"Column {outcome.name!r} has {len(categories):,} different entries, so it holds no categories. For counts "
            "of successes name their --trials."
        )
    is_known = np.ones(len(codes), bool)
    for column, names, own in ((labels, groups, group), (outcome, categories, codes)):
        coded = [f"{code:g}" for code in choices.missing or ()]
        blank = np.isin(own, [at for at, name in enumerate(names) if is_missing(name) or name in coded])
        reader.refuse_missing(column or outcome, np.flatnonzero(blank), "is a missing label")
        is_known &= ~blank
    (rows,) = np.nonzero(is_known)
    used = _in_order([categories[at] for at in np.unique(codes[rows])], outcome, reader)
    place = np.array([used.index(name) if name in used else len(used) - 1 for name in categories])[codes]
    members = {groups[at]: rows[own] for at, own in enumerate(rows_by_code(group[rows])) if len(own)}
    if totals := [name for name in (*members, *used) if _is_named(name, _TOTAL) and choices.totals != "keep"]:
        raise InputError(f"The label {totals[0]!r} seems to sum up others. Remove its rows, or pass --totals keep.")
    log.notes.append(f"Outcomes from {outcome.name!r}" + (f", and groups from {labels.name!r}." if labels else "."))
    log.warnings += [*mistyped_labels(members), *mistyped_labels(used)]
    found = Reading(
        "outcomes", list(members), {}, {}, log.notes, log.warnings, _levels={"": used}, _omitted=len(codes) - len(rows)
    )
    if weights:
        times = reader.frequencies(weights, rows)
        counts = {name: np.bincount(place[own], times[own], len(used)) for name, own in members.items()}
        return replace(found, form="counts", arrays=counts)
    places = {name: np.asarray(outcome.rows)[own] for name, own in members.items()}
    return replace(found, arrays={name: place[own] for name, own in members.items()}, rows=places)


def _in_order(categories: list[str], column: Column, reader: TableReader) -> list[str]:
    """Return the categories, sorted but for a success, which comes first. Once that is named, the rest are one."""
    named = [label_of(f"{x:g}" if isinstance(x, float) else str(x)) for x in reader.choices.event_value or ()]
    if len(named) > 1 or not set(named) <= set(categories):
        raise InputError(f"--event-value names one entry of column {column.name!r}: {', '.join(categories[:8])}.")
    if named:
        return [named[0], f"not {named[0]}"]
    categories = sorted(categories, key=lambda name: (len(name) * column.is_numeric, name))
    if len(categories) == 1:
        raise InputError(f"Column {column.name!r} holds only {categories[0]!r}. Name the success with --event-value.")
    success, is_certain = success_label(categories) if len(categories) == 2 else ("", False)
    return sorted(categories, key=lambda name: not (is_certain and name == success))


def _from_crosstab(
    rest: list[Column], labels: Column | None, named: dict[str, Column], reader: TableReader, index: Sequence[Column]
) -> Reading:
    choices, log = reader.choices, reader.log
    if choices.event_value or "count" in named:
        raise InputError(
            "--event-value and --count are for two columns of labels; in a crosstab choose with --columns."
        )
    is_chosen = bool(choices.columns or "value" in named)
    cells = [pick(rest, name) for name in choices.columns or ()] or [c for c in rest if c is not labels]
    cells = [named["value"]] if "value" in named else cells
    if (
        labels is None
        and not is_chosen
        and len(cells) > 2 - ("trials" in named)
        and _numbers_rows(cells[0], bool(index), log)
    ):
        labels, *cells = cells
    trials = named.get("trials")
    if trials is None and len(cells) == 2 and _is_named(cells[1].name, _TRIALS) and not choices.columns:
        trials = cells.pop()
    if len(cells) != 1 if trials else len(cells) < 2:
        raise InputError(
            "A table of counts needs a column for each outcome, or one of successes (--value) with their --trials."
        )
    used = [*cells, *filter(None, [trials])]
    table = np.transpose(reader.numbers(used)).astype(float).reshape(-1, len(used))
    for column, counts in zip(used, table.T, strict=True):
        if (faulty := ~((counts >= 0) & (counts == np.floor(counts)))).any():
            raise column.fault(int(faulty.argmax()), "is no count. Give a whole number, 0 or more, and no percentage.")
    texts = [labels.labels] if labels else [level.labels for level in index]
    groups = [":".join(filter(None, map(label_of, row))) for row in zip(*texts, strict=True)]
    groups = [name or str(at + 1) for at, name in enumerate(groups or [""] * len(table))]
    if not texts and not is_chosen and len(table) > _FEW_ROWS and len(np.unique(table)) <= _FEW_CODES:
        raise InputError(
            "The columns could hold counts or codes. For a row for each observation name them with --group and "
            "--value; for counts list them with --columns."
        )
    categories = [label_of(column.name) for column in cells]
    if trials:
        if (faulty := table[:, 0] > table[:, 1]).any():
            raise cells[0].fault(int(faulty.argmax()), f"exceeds its trials in {trials.name!r}. Correct one of them.")
        table[:, 1], categories = table[:, 1] - table[:, 0], [categories[0], "the rest"]
        log.notes.append(f"Successes from {cells[0].name!r}, out of the trials in {trials.name!r}.")
    table, groups, categories = without_margins(table, groups, categories, choices.totals, log)
    arrays = {name: table[np.array(groups) == name].sum(axis=0) for name in dict.fromkeys(groups)}
    log.notes += ["Rows with the same label were added up."] * (len(arrays) < len(groups))
    return Reading("counts", list(arrays), arrays, {}, log.notes, log.warnings, _levels={"": categories})


def _numbers_rows(first: Column, has_index: bool, log: ReadLog) -> bool:
    """Return whether a first column of numbers labels the rows, and warn if it is read as counts though it may."""
    if has_index:
        return False
    if first.name in ("column 1", "Unnamed: 0") or signs.is_label_name(first.name) or signs.is_index_name(first.name):
        return signs.words(first.name) != ["no"] and (
            first.name != "column 1" or (first.source is None and first.rows[0] > 1)
        )
    steps = np.diff(first.approximate)
    if first.source is None and len(steps) and (steps > 0).all() and (len(steps) > 2 or first.approximate[-1] <= 3):
        log.warnings.append(
            f"Column {first.name!r} was read as counts. If it labels the rows, name it with --group; if not, list the "
            "columns with --columns."
        )
    return False


def without_margins(
    table: np.ndarray, groups: list[str], categories: list[str], totals: str | None, log: ReadLog
) -> tuple[np.ndarray, list[str], list[str]]:
    """Return the counts without a row and a column of totals, which may come first or last.

    A margin is known by its name, or by having one in the other direction. A lone unnamed one only gets a warning.
    """

    def sums(rows: np.ndarray, names: list[str]) -> list[int]:
        ends = [at for at in (len(rows) - 1, 0) if len(rows) > 2 - _is_named(names[at], _TOTAL)]
        return [at for at in ends if rows[at].any() and (2 * rows[at] == rows.sum(axis=0)).all()][:1]

    sides = [("row", table, groups), ("column", table.T, categories)] if totals != "keep" else []
    found, dropped = [sums(rows, names) for _, rows, names in sides], [list[int](), list[int]()]
    for (side, _, names), own, gone in zip(sides, found, dropped, strict=False):
        for at, name in enumerate(names):
            if _is_named(name, _TOTAL) and at not in own and totals is None:
                raise InputError(
                    f"The {side} {name!r} is named as a total, but is not the sum of the others. Correct the table, or "
                    "pass --totals drop to leave it out, or --totals keep if it is data."
                )
            is_named = _is_named(name, _TOTAL) or (at in own and _is_named(name, _TRIALS))
            if is_named or (at in own and (all(found) or totals == "drop")):
                gone.append(at)
                log.notes.append(f"The {side} {name!r} holds totals, and was left out.")
            elif at in own:
                log.warnings.append(
                    f"The {side} {name!r} is the sum of the others, but was read as data. If it is a total, remove it."
                )
    rows, columns = (
        [at for at in range(size) if at not in gone] for size, gone in zip(table.shape, dropped, strict=True)
    )
    return table[np.ix_(rows, columns)], [groups[at] for at in rows], [categories[at] for at in columns]
