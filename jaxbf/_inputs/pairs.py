"""Paired data, in which two groups become the one group of their differences."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from jaxbf._errors import InputError
from jaxbf._inputs import columns as signs
from jaxbf._inputs.cells import Column, is_missing
from jaxbf._inputs.choices import Choices, ReadLog
from jaxbf._inputs.summary_rows import GroupCells


def require_two(names: Sequence[str]) -> None:
    if len(names) != 2:
        raise InputError(
            f"Paired data have exactly two groups, and these have {len(names)}: {', '.join(names[:12])}. "
            "Choose two with --groups or --columns."
        )


def differences(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the differences of two arrays. Those that agree within the rounding of the values are made equal."""
    found = np.subtract(first, second, dtype=float)
    sizes = np.nan_to_num(np.maximum(abs(first), abs(second)), posinf=0).astype(np.result_type(first, second))
    order = np.argsort(found)
    slack = 2 * np.spacing(sizes[order])
    with np.errstate(invalid="ignore"):
        is_new = np.append(True, ~(np.diff(found[order]) <= slack[1:] + slack[:-1]))[: len(found)]
    found[order] = found[order][is_new][np.cumsum(is_new) - 1]
    return found


def paired(
    series: dict[str, GroupCells],
    subject: Column | None,
    unused: Sequence[Column],
    index: Sequence[Column],
    choices: Choices,
    log: ReadLog,
) -> dict[str, GroupCells]:
    """Return the one group of the differences of two groups.

    In wide form each row is a pair. In long form a column or the index matches the rows, or else their order does.
    """
    require_two(names := list(series))
    first, second = series.values()
    if first.column is second.column:
        repeating = [level for level in index if len(set(level.texts)) < len(level.cells)]
        named = [level for level in repeating if signs.is_subject_name(level.name)]
        subject = subject or _subject(series, [*unused, *named]) or _subject(series, repeating)
        places = matched_places(series, subject, choices, log)
    else:
        rows = np.union1d(first.places, second.places)
        places = (rows[~(np.isnan(first.values[rows]) & np.isnan(second.values[rows]))],) * 2
    values = np.full(len(first.values), np.nan)
    values[places[0]] = differences(first.values[places[0]], second.values[places[1]])
    for one, other, own in zip((first, second), names[::-1], places, strict=True):
        if choices.nan_policy != "omit" and (missing := np.isnan(one.values[own])).any():
            raise one.column.fault(
                own[missing.argmax()],
                f"is missing, so its pair in {other} is unmatched. Fill it in, or pass --nan-policy omit.",
            )
    log.notes.append(f"Paired: each value is {names[0]} minus {names[1]}.")
    return {" − ".join(names): GroupCells(first.column, values, places[0])}


def named_subject(columns: Sequence[Column], choices: Choices) -> Column | None:
    """Return the one column that matches pairs by its name and by its repeats, if the user gave it no other role."""
    chosen = {choices.value, choices.group, *(choices.columns or ())}
    found = [c for c in columns if choices.paired and c.name not in chosen and signs.is_subject_name(c.name)]
    found = [c for c in found if len(c.cells) / 2 <= len(set(c.texts)) < len(c.cells)]
    return found[0] if len(found) == 1 else None


def _keys(column: Column, one: GroupCells) -> list[str]:
    return [column.labels[at] for at in one.places]


def _subject(series: dict[str, GroupCells], columns: Sequence[Column]) -> Column | None:
    """Return the one column that could match the rows. Beside such a column, pairing them in order would be a guess."""

    def could_match(column: Column) -> bool:
        one, other = (set(_keys(column, own)) for own in series.values())
        fewest = min(len(own.places) for own in series.values())
        return 2 * len(one & other) > fewest or (
            signs.is_subject_name(column.name) and not signs.is_serial(column.approximate)
        )

    found = list(filter(could_match, columns))
    found = [column for column in found if signs.is_subject_name(column.name)] or found
    if len(found) > 1:
        raise InputError(
            f"Several columns could match the pairs: {', '.join(repr(c.name) for c in found)}. Name one with --subject."
        )
    return next(iter(found), None)


def matched_places(
    series: dict[str, GroupCells], subject: Column | None, choices: Choices, log: ReadLog
) -> tuple[np.ndarray, ...]:
    """Return, for each group, the places of its values in the order of the subjects."""
    if subject is None:
        if len({len(one.places) for one in series.values()}) > 1:
            sizes = " and ".join(f"{len(one.places)} in {name}" for name, one in series.items())
            raise InputError(
                f"Some rows are unmatched: there are {sizes}. Name the column that matches the pairs with --subject."
            )
        log.notes.append("No column matches the pairs, so the rows of each group were paired in their order.")
        return tuple(one.places for one in series.values())
    found = [dict(zip(_keys(subject, one), one.places, strict=True)) for one in series.values()]
    for (name, one), own in zip(series.items(), found, strict=True):
        if twice := [key for key, count in Counter(_keys(subject, one)).items() if count > 1 or is_missing(key)]:
            raise subject.fault(
                own[twice[0]],
                f"is missing or stands twice in group {name}, so its match is not clear. Correct it, or name "
                f"another column with --subject.",
            )
    complete = set(found[0]).intersection(*found[1:])
    alone = [
        (own[key], next(name for name, other in zip(series, found, strict=True) if key not in other))
        for own in found
        for key in own
        if key not in complete
    ]
    if alone and choices.nan_policy != "omit":
        raise subject.fault(
            min(alone)[0],
            f"is unmatched: it has no row in group {min(alone)[1]}. {len(alone)} row(s) in all are unmatched. Add "
            f"them, or pass --nan-policy omit.",
        )
    log.notes.append(
        f"{'Pairs' if len(found) == 2 else 'Rows'} were matched by {subject.name!r}."
        + f" Omitted {len(alone):,} unmatched row(s)." * bool(alone)
    )
    return tuple(np.array([own[key] for key in found[0] if key in complete], int) for own in found)
