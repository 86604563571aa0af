"""Tables with several values for each subject: pairs, which become their differences, and repeated measures."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxbf._errors import InputError
from jaxbf._tables import signs
from jaxbf._tables.cells import Column, is_missing
from jaxbf._tables.reading import Reading
from jaxbf._tables.table import Table, listed, only
from jaxbf._tables.totals import GroupCells, without_derived

_FACTORIAL = 'For that use FactorialAnova("y ~ group * time", subject=...), or --formula with --subject.'
_MOST_FACTORS, _MOST_CANDIDATES, _MOST_RATINGS = 3, 12, 11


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
    table: Table, series: dict[str, GroupCells], subject: Column | None, unused: Sequence[Column]
) -> dict[str, GroupCells]:
    """Return the one group of the differences of two groups.

    In wide form each row is a pair. In long form a column or the index matches the rows, or else their order does.
    """
    if len(names := list(series)) != 2:
        raise InputError(
            f"Paired data have exactly two groups, and these have {len(names)}: {', '.join(names[:12])}. "
            "Choose two with groups= or columns=."
        )
    first, second = series.values()
    if is_long := first.column is second.column:
        repeating = [level for level in table.index if level.repeats]
        named = [level for level in repeating if signs.is_subject_name(level.name)]
        subject = subject or _subject(series, [*unused, *named]) or _subject(series, repeating)
    places, numbers = _by_subject(table, series, subject, is_long)
    values = np.full(len(first.values), np.nan)
    values[places[0]] = differences(*numbers)
    table.notes.append(f"Paired: each value is {names[0]} minus {names[1]}.")
    return {" − ".join(names): GroupCells(first.column, values, places[0])}


def named_subject(table: Table) -> Column | None:
    """Return the one column that matches pairs by its name and by its repeats, if the user gave it no other role."""
    options, columns = table.options, table.filled
    chosen = {options.value, options.group, *(options.columns or ())}
    found = [c for c in columns if options.paired and c.name not in chosen and signs.is_subject_name(c.name)]
    return only(found, lambda column: len(column.cells) / 2 <= len(set(column.texts)) < len(column.cells))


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
            f"Several columns could match the pairs: {', '.join(repr(c.name) for c in found)}. Name one with subject=."
        )
    return next(iter(found), None)


def _matched_places(table: Table, series: dict[str, GroupCells], subject: Column | None) -> tuple[np.ndarray, ...]:
    """Return, for each group, the places of its values in the order of the subjects."""
    if subject is None:
        if len({len(one.places) for one in series.values()}) > 1:
            sizes = " and ".join(f"{len(one.places)} in {name}" for name, one in series.items())
            raise InputError(
                f"Some rows are unmatched: there are {sizes}. Name the column that matches the pairs with subject=."
            )
        table.notes.append("No column matches the pairs, so the rows of each group were paired in their order.")
        return tuple(one.places for one in series.values())
    found = [dict(zip(_keys(subject, one), one.places, strict=True)) for one in series.values()]
    for (name, one), own in zip(series.items(), found, strict=True):
        if twice := [key for key, count in Counter(_keys(subject, one)).items() if count > 1 or is_missing(key)]:
            raise subject.fault(
                own[twice[0]],
                f"is missing or stands twice in group {name}, so its match is not clear. Correct it, or name "
                f"another column with subject=.",
            )
    complete = set(found[0]).intersection(*found[1:])
    if not complete:
        raise InputError(
            f"No {subject.name!r} is in all of {', '.join(list(series)[:6])}, so a factor varies between the subjects. "
            + _FACTORIAL
        )
    alone = [
        (own[key], next(name for name, other in zip(series, found, strict=True) if key not in other))
        for own in found
        for key in own
        if key not in complete
    ]
    if alone and table.options.nan_policy != "omit":
        raise subject.fault(
            min(alone)[0],
            f"is unmatched: it has no row in group {min(alone)[1]}. {len(alone)} row(s) in all are unmatched. Add "
            f'them, or pass nan_policy="omit".',
        )
    table.notes.append(
        f"{'Pairs' if len(found) == 2 else 'Rows'} were matched by {subject.name!r}."
        + f" Omitted {len(alone):,} unmatched row(s)." * bool(alone)
    )
    return tuple(np.array([own[key] for key in found[0] if key in complete], int) for own in found)


def _by_subject(
    table: Table, series: dict[str, GroupCells], subject: Column | None, is_long: bool
) -> tuple[Sequence[np.ndarray], list[np.ndarray]]:
    """Return each group's places and values in the order of the subjects. In wide form each row is a subject."""
    if is_long:
        places = _matched_places(table, series, subject)
    else:
        filled = [one.places[~np.isnan(one.numbers)] for one in series.values()]
        places = (np.unique(np.concatenate(filled)),) * len(series)
    values = []
    for (name, one), own in zip(series.items(), places, strict=True):
        values.append(numbers := np.where(np.isin(own, one.places), one.values[own], np.nan))
        table.refuse_missing(
            one.column, own[np.isnan(numbers)], f"is missing, so its subject lacks {name} and is unmatched"
        )
    return places, values


def matched_reading(
    table: Table, series: dict[str, GroupCells], subject: Column | None, factors: tuple[str, ...]
) -> Reading:
    """Return a value in every group for each complete subject. Without ``subject``, each row is one."""
    places, values = _by_subject(table, series, subject, subject is not None)
    is_whole = ~np.isnan(values).any(axis=0)
    if not is_whole.all():
        table.notes.append(f"Omitted {(~is_whole).sum():,} subject(s) with a missing value.")
    # A subject counts as seen from its last row on.
    rows = np.asarray(next(iter(series.values())).column.rows)[np.max(places, axis=0)[is_whole]]
    order = np.argsort(rows, kind="stable")
    arrays = {name: numbers[is_whole][order] for name, numbers in zip(series, values, strict=True)}
    return Reading("matched", list(arrays), arrays, dict.fromkeys(arrays, rows[order]), table.notes, _factors=factors)


def with_matched_roles(table: Table) -> tuple[Table, tuple[str, ...]]:
    """Return the table with its subjects, conditions and values named, and the factors that the conditions cross.

    In long form the subjects repeat, and the conditions are the columns that tell a subject's rows apart.
    """
    options, named = table.options, table.named("value", "group", "subject", "count", "event", "exposure")
    if options.columns or set(named) & {"count", "event", "exposure"}:
        return table, ()
    rest = [column for column in table.filled if column not in named.values()]
    names = [c for c in (*rest, *table.index) if signs.is_subject_name(c.name) and not (c.approximate % 1 > 0).any()]
    repeating = [column for column in names if 1 < len(set(column.texts)) <= 0.75 * len(column.cells)]
    if set(named) == {"subject"} and not named["subject"].repeats:
        return in_wide_form(table, rest, [*names, named["subject"]]), ()
    if not (named.get("subject") or repeating or "group" in named):
        return table if named else in_wide_form(table, rest, names), ()
    if (subject := named.get("subject") or only(repeating)) is None:
        raise InputError(
            "In long form the rows must be matched. Name the column of subjects with subject=. If each subject is in "
            f"one group, that factor varies between the subjects. {_FACTORIAL}"
        )
    if subject in table.index:
        table = replace(table, columns=[*table.columns, subject])
    # A subject with one row, or a row of totals, says nothing about the conditions.
    who = subject.coded_labels()[1]
    rows = np.bincount(who)[who] >= min(2, np.bincount(who).max())
    codes = {c: np.unique(c.coded_labels()[1][rows], return_inverse=True)[1] for c in (subject, *rest)}
    varying = [c for c in rest if _count(codes[subject], codes[c]) > _count(codes[subject]) and c is not subject]
    factors = [named["group"]] if "group" in named else _conditions(subject, varying, codes)
    numeric = [c for c in varying if c not in factors and c.is_numeric and not signs.is_serial(c.approximate)]
    value = named.get("value") or only(numeric) or only(numeric, lambda column: signs.is_value_name(column.name))
    if value is None:
        raise InputError(
            f"It is not clear which column holds the observations. Name one of {listed(varying)} with value=."
        )
    options = replace(options, subject=subject.name, value=value.name, group=factors[0].name)
    table = replace(table, options=options)
    return (table.crossed(factors), tuple(one.name for one in factors)) if len(factors) > 1 else (table, ())


def _count(*codes: np.ndarray) -> int:
    """Return the number of distinct combinations of these codes."""
    return np.unique(np.array(codes), axis=1).shape[1]


def _conditions(subject: Column, varying: list[Column], codes: dict[Column, np.ndarray]) -> list[Column]:
    """Return the fewest columns whose combinations each occur at most once for a subject, and all for some."""
    rows = int(np.bincount(codes[subject]).max())
    few = [column for column in varying if codes[column].max() < rows][:_MOST_CANDIDATES]
    for size in range(1, _MOST_FACTORS + 1):
        found = [
            list(own)
            for own in itertools.combinations(few, size)
            if math.prod(codes[column].max() + 1 for column in own) == rows
            and _count(codes[subject], *map(codes.__getitem__, own)) == len(codes[subject])
        ]
        if len(found) == 1:
            return found[0]
        if found:
            break
    raise InputError(
        f"It is not clear which column holds the conditions, each of which a subject has once. Name it with group=; "
        f"those that vary within {subject.name!r} are {listed(varying) or 'none'}."
    )


def in_wide_form(table: Table, columns: list[Column], subjects: list[Column]) -> Table:
    """Return the table with the columns of measurements listed, if it has a row for each subject."""
    numeric = [column for column in columns if column.is_numeric and column not in subjects]
    is_unnamed = table.has_header and any(column.name in ("column 1", "Unnamed: 0") for column in columns[:1])
    numeric = without_derived(table, numeric[is_unnamed and numeric[:1] == columns[:1] :])
    doubtful = [
        c for c in numeric if signs.is_label_name(c.name) or (signs.is_covariate_name(c.name) and len(numeric) > 2)
    ]
    if subjects and doubtful:
        raise InputError(
            f"Column {doubtful[0].name!r} could be a measurement or describe the subjects. List the measurements with "
            "columns=, or name it with ignore=."
        )
    # Ratings on one scale repeat as labels do, but follow no pattern. And two measurements may have any names.
    values = [column.approximate[~np.isnan(column.approximate)] for column in numeric]
    are_alike = len(numeric) == 2 or len(np.unique(np.concatenate([[], *values]))) <= _MOST_RATINGS
    are_alike &= len(numeric) == len(columns) and not any(map(signs.follows_a_pattern, values))
    if len(numeric) < 2 or doubtful or not (subjects or is_unnamed or are_alike):
        return table
    return replace(table, options=replace(table.options, columns=[column.name for column in numeric]))
