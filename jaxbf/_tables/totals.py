"""Rows and columns that sum up the others: totals, means and the like."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxbf._errors import InputError
from jaxbf._tables.cells import Aggregate, Column, is_missing, is_number, words
from jaxbf._tables.options import Options
from jaxbf._tables.table import Table

_PLAIN_WORDS = re.compile(
    r"\b((sub|grand)?totals?|sum|summe|gesamt|mean|average|avg|mittelwert|moyenne|overall)\b", re.I
)
# These words can also be names or codes, so they count only beside a plain word or in a column of numbers.
_WEAK_WORDS = re.compile(
    r"\b(s\.?d|st(an)?d(ard)?\.? ?(dev|err)\w*|stdev|std|sem?|var(iance)?|median|m(in|ax)(imum)?|n|count|cv|all)\b",
    re.I,
)
_TOTAL = r"totals?|sums?|all|overall|gesamt|insgesamt|summe|totaal|totale|marginals?|combined|both"
_LAST_ROWS, _CLOSING_ROWS = 8, 6
# Below these chances an agreement stops the reading beside an odd label, drops the row beside one, and stops it alone.
_STOPS_LABELLED, _DROPS_LABELLED, _STOPS_ALONE = 0.02, 1e-3, 1e-5
_REMEDY = 'Pass totals="drop" to leave it out, or totals="keep" if it is data.'


class GroupCells(NamedTuple):
    """One group's cells in a column.

    ``values`` holds the whole column's numbers, and ``places`` the group's indices.
    """

    column: Column
    values: np.ndarray
    places: np.ndarray

    @property
    def numbers(self) -> np.ndarray:
        return self.values[self.places]

    def without(self, places: Sequence[int]) -> "GroupCells":
        return self._replace(places=self.places[~np.isin(self.places, places)])


def without_totals(table: Table, series: list[GroupCells], others: list[Column]) -> list[GroupCells]:
    """Return each series without its totals, means and other rows that sum it up. ``others`` may label the rows."""
    if (options := table.options).totals == "keep" or not series:
        return series
    found = {one.column: list[int]() for one in series}
    for column in (column for column in found if Aggregate in column.kinds):
        found[column] += [at for at, cell in enumerate(column.cells) if isinstance(cell, Aggregate)]
    whole_rows = _labelled(series, others, options)
    while closing := _closing(series, others, [*whole_rows, *itertools.chain(*found.values())], options):
        whole_rows += closing
    found = {column: places + whole_rows for column, places in found.items()}
    for column, place in _unlabelled([one.without(found[one.column]) for one in series], options):
        found[column].append(place)
    if rows := sorted({column.rows[at] for column, places in found.items() for at in places}):
        shown = ", ".join(map(str, rows[:12])) + ", …" * (len(rows) > 12)
        table.notes.append(f"Left out as totals, averages or other summary statistics: row(s) {shown}.")
    return [one.without(found[one.column]) for one in series]


def names_a_statistic(text: str) -> bool:
    return bool(_PLAIN_WORDS.search(text) or _WEAK_WORDS.fullmatch(text))


def _digits(value: float) -> int:
    return len(np.format_float_positional(float(f"{value:.12g}"), trim="-").partition(".")[2])


def _statistics(value: float, data: np.ndarray) -> set[str]:
    """Return the names of the statistics of the data that round to this value."""
    data = data[np.isfinite(data)].astype(float)
    if len(data) < 2 or not np.isfinite(value):
        return set()
    digits = max(_digits(value), min(_digits(data[0]), _digits(data[-1]), 2))
    with np.errstate(all="ignore"):
        sd = data.std(ddof=1)
        known = {"sum": data.sum(), "mean": data.mean(), "sd": sd, "population sd": data.std(), "variance": sd**2}
        known |= {"se": sd / len(data) ** 0.5, "n": len(data), "min": data.min(), "max": data.max()}
        known |= {"median": np.median(data)} if len(data) < 10**5 else {}
        found = {
            name for name, exact in known.items() if abs(value - exact) <= 0.501 * 10.0**-digits + 1e-12 * abs(value)
        }
        # A sum has no more digits than its terms, so it is not rounded to fewer.
        precise = digits >= max(map(_digits, data[:20])) or abs(value - known["sum"]) < 1e-3 * abs(value)
    return found if precise else found - {"sum"}


def _candidates(column: Column) -> Iterator[tuple[int, str]]:
    """Yield the rows whose label stands out, as a "plain" or "weak" word for a statistic or as "odd" in its column."""
    if isinstance(column.cells, np.ndarray) and not column.value_labels:
        blank = np.flatnonzero(np.isnan(column.cells))
        yield from ((int(at), "odd") for at in blank if at >= len(column.cells) - len(blank) and 2 * len(blank) < at)
        return
    size, counts = len(column.cells), Counter(column.texts)
    texts = [text for text in counts if len(text) < 40 and not text[:1].isdigit()]
    kinds = {text: "weak" for text in filter(_WEAK_WORDS.search, texts) if 3 * counts[text] <= size}
    kinds |= dict.fromkeys(filter(_PLAIN_WORDS.search, texts), "plain")
    if kinds:
        yield from ((at, kinds[text]) for at, text in enumerate(column.texts) if text in kinds)
    for at in range(size - 1, max(size - _LAST_ROWS, 2), -1):
        text = column.texts[at]
        if text in kinds:
            continue
        is_blank = is_missing(text) and 3 * counts[text] < size
        is_lone = not is_number(text) and counts[text] == 1 and (column.is_numeric or 2 * len(counts) <= size)
        if not (is_blank or is_lone):
            break
        yield at, "odd"


def _labelled(series: list[GroupCells], others: list[Column], options: Options) -> list[int]:
    """Return the rows that their labels and their values show to be summaries. Raise an error for a doubtful one."""
    columns = {one.column: one.values for one in series}
    dropped: list[int] = []
    for label in others:
        kinds = dict(_candidates(label))
        # A word that fills its column is a level of a factor, such as a rating of "average".
        counts = Counter(label.texts[at] for at in kinds)
        most = min(max(len(series), 3), len(label.cells) // 3) + 1
        kinds = {at: kind for at, kind in kinds.items() if counts[label.texts[at]] <= most}
        if not kinds or len(kinds) > 2000:
            continue
        is_data = np.ones(len(label.cells), dtype=bool)
        is_data[[*kinds, *dropped]] = False
        agreed = {at: _agreement(at, columns, series, is_data) for at in kinds}
        for at in sorted(set(kinds) - set(dropped)):
            kind, text = kinds[at], label.texts[at]
            alike = [other for other in kinds if label.texts[other] == text]
            agrees = all(agreed[other] for other in alike)
            in_block = at - 1 in dropped or (kinds.get(at + 1) == "plain" and bool(agreed[at + 1]))
            # A remark in a sparse column says little about its row.
            names_rows = 2 * sum(map(is_missing, label.texts[:1000])) < len(label.texts[:1000])
            is_last = not is_data[at:].any()
            if kind == "plain":
                certain = agrees and bool(agreed[at] & {"sum", "mean", "formula"}) and (names_rows or is_last)
                doubtful = (
                    names_rows and len(alike) == 1 and (label.is_numeric or is_last or len(series) > len(columns))
                )
                doubtful &= label.is_numeric or bool(_PLAIN_WORDS.fullmatch(text.strip(":. ")))
                doubtful &= label.is_numeric or len(series) > len(columns) or len(set(label.texts)) == len(label.texts)
            elif kind == "weak":
                certain = agrees and (in_block or label.is_numeric)
                doubtful = label.is_numeric or (in_block and (is_last or len(alike) == 1))
                # A minimum or maximum is no evidence: some row is always the largest, and Max may be a name.
                doubtful |= agrees and is_last and names_rows and bool(agreed[at] - {"min", "max"})
            else:
                is_text = label.is_numeric and not is_missing(text)
                certain = "formula" in agreed[at] or (bool(agreed[at]) and in_block and is_text)
                certain |= bool(agreed[at] & {"sum", "mean"}) and is_text and len(columns) > 1
                doubtful = names_rows and ("sum" in agreed[at] or (is_text and ("mean" in agreed[at] or in_block)))
            if certain or (doubtful and options.totals == "drop"):
                dropped.append(at)
            elif doubtful:
                raise label.fault(at, f"seems to label a total, an average or another summary. {_REMEDY}")
    return dropped


def _agreement(at: int, columns: dict[Column, np.ndarray], series: list[GroupCells], is_data: np.ndarray) -> set[str]:
    """Return the statistics (of its column, the block above or a group) that every value in this row could be."""
    above = np.flatnonzero(is_data[:at])
    gaps = np.flatnonzero(np.diff(above) > 1)
    block = above[gaps[-1] + 1 :] if len(gaps) else above
    found = []
    for column, values in columns.items():
        if isinstance(column.cells[at], Aggregate):
            found.append({"formula"})
        elif not np.isnan(values[at]):
            groups = [one.places[is_data[one.places]] for one in series[:50] if one.column is column]
            found.append(set().union(*(_statistics(values[at], values[scope]) for scope in (is_data, block, *groups))))
            if not found[-1]:
                break
    return set.intersection(*found) if found else set()


def _closing(series: list[GroupCells], others: list[Column], dropped: list[int], options: Options) -> list[int]:
    """Return the last rows if their values are statistics of those above, whatever their labels say.

    The agreement must be too close for chance. That is one clue, and a label unlike the others is the second.
    """
    columns = {one.column: one.values for one in series}
    is_left = np.logical_or.reduce([~np.isnan(values) for values in columns.values()])
    is_left[dropped] = False
    rows = np.flatnonzero(is_left)
    for length in range(1, min(_CLOSING_ROWS, len(rows) - 4) + 1):
        tail, is_data = rows[-length:].tolist(), is_left.copy()
        is_data[tail] = False
        agreed = list(itertools.takewhile(bool, (_agreement(at, columns, series, is_data) for at in tail)))
        # An ordinary row above the statistics often equals the least or the greatest value.
        if len(agreed) < length or not agreed[0] - {"min", "max"}:
            continue
        chances = [math.prod(_chance(values[at], values[is_data]) for values in columns.values()) for at in tail]
        # Rows that share a label are a small group, and not a list of statistics.
        distinct = [column for column in others if len({column.texts[at] for at in tail}) == length]
        label = next((c for c in distinct if all(_stands_out(c, at, is_data) for at in tail)), None)
        # Without a label, sums and means are judged group by group.
        ignored = {"min", "max"} if label else {"min", "max", "sum", "mean"}
        chance = min((one for one, names in zip(chances, agreed, strict=True) if names - ignored), default=1.0)
        if chance < (_STOPS_LABELLED if label else _STOPS_ALONE):
            if options.totals == "drop" or (label and chance < _DROPS_LABELLED):
                return tail
            column = label or next(column for column, values in columns.items() if not np.isnan(values[tail[0]]))
            raise column.fault(tail[0], f"is in a row that equals a summary of the values above it. {_REMEDY}")
    return []


def _chance(value: float, data: np.ndarray) -> float:
    """Return roughly the probability that a further observation would be this very value."""
    data = data[np.isfinite(data)].astype(float)
    if np.isnan(value) or len(data) < 4 or not (sd := data.std(ddof=1)) > 0:
        return 1.0
    # Float32 values have seven digits, and the rest is noise.
    digits = [_digits(float(f"{one:.7g}")) for one in (value, *data[:200])]
    # This is the density of Student's t with 4 degrees of freedom, whose tails allow for outliers.
    density = 0.375 / sd * (1 + ((value - data.mean()) / sd) ** 2 / 4) ** -2.5
    # Skewed data crowd where that density is low.
    density = max(density, np.mean(abs(data - value) < sd / 2) / sd)
    step = 10.0 ** -max(digits[0], min(max(digits[1:]), 2))
    finer = 0.01 if digits[0] > max(digits[1:]) else 1.0
    return min(1.0, max(density * step * finer, float(np.mean(data == value))))


def _stands_out(column: Column, at: int, is_data: np.ndarray) -> bool:
    """Return whether a row's label is a new one among labels that repeat, or has a form that none of them has."""
    text, above = column.texts[at], [column.texts[row] for row in np.flatnonzero(is_data)[-1000:]]
    if is_missing(text) or is_number(text) or text in above:
        return False

    def form(label: str) -> tuple[bool, ...]:
        return tuple(bool(re.search(sign, label)) for sign in (r"\d", r"[^\W\d]", r"\W"))

    return 2 * len(set(above)) <= len(above) or form(text) not in set(map(form, above))


def _unlabelled(series: list[GroupCells], options: Options) -> list[tuple[Column, int]]:
    """Return the last values that sum up their group.

    Chance can do that too, so they are dropped only if the user asks.
    """
    series = [one._replace(places=one.places[~np.isnan(one.numbers)]) for one in series[:500]]
    series = [one for one in series if len(one.places) > 3]
    suspects, means = [], []
    for one in series:
        values = one.numbers
        for length in range(min(4, len(values) - 3), 0, -1):
            data, tail = values[:-length], values[-length:]
            if not (found := [_statistics(tail[0], data)])[0]:
                continue
            found += [_statistics(value, data) for value in tail[1:]]
            if not all(found):
                continue
            places = [(one.column, int(at)) for at in one.places[-length:]]
            digits, agreed = max(map(_digits, data[:1000])), list(zip(tail, found, strict=True))
            is_sum = any("sum" in names and abs(value) > 2 * abs(data).max() for value, names in agreed)
            is_mean = any("mean" in names for names in found)
            is_finer = any("mean" in names and _digits(value) > digits for value, names in agreed)
            has_spread = any(
                names & {"sd", "population sd", "se", "variance"}
                and not data.min() <= value <= data.max()
                and _digits(value) > 0
                for value, names in agreed
            )
            # A small whole number often equals the sum of the others by chance, so it is not suspect.
            if (is_sum and abs(data).sum() * 10.0**digits >= 20) or (is_mean and has_spread and length > 1):
                suspects += places
                break
            if is_mean and length == 1:
                means.append((places[0], is_finer, min(1.0, 10.0**-digits / (2.5 * float(np.ptp(data)) / 3 + 1e-300))))
    if means and len(means) == len(series):
        is_unlikely = len(means) > 1 and np.prod([chance for *_, chance in means]) < 0.01
        if is_unlikely or any(is_finer for _, is_finer, _ in means) or options.totals == "drop":
            suspects += [place for place, _, _ in means]
    if suspects and options.totals != "drop":
        raise suspects[0][0].fault(
            suspects[0][1], f"equals the sum, the average or another summary of the values above it. {_REMEDY}"
        )
    return suspects


def is_total_name(text: str) -> bool:
    return bool(re.fullmatch(rf"((grand|row|column) )?(?!combined|both)({_TOTAL})( n)?", " ".join(words(text))))


def without_margins(
    counts: np.ndarray,
    groups: list[str],
    outcomes: list[str],
    totals: str | None,
    notes: list[str],
    are_sums: Sequence[bool] = (),
) -> tuple[np.ndarray, list[str], list[str]]:
    """Return a table of counts without its row and its column of totals.

    A margin is the sum of the others. It must also be named so, or have one in the other direction. ``are_sums``
    marks further outcomes whose names say so.
    """

    def sums(rows: np.ndarray, names: list[str]) -> list[int]:
        found = np.flatnonzero(rows.any(axis=1) & (2 * rows == rows.sum(axis=0)).all(axis=1)).tolist()
        return [at for at in found if len(rows) > 2 or is_total_name(names[at])][-1:]

    sides = [("row", counts, groups, ()), ("column", counts.T, outcomes, are_sums)] if totals != "keep" else []
    found, dropped = [sums(rows, names) for _, rows, names, _ in sides], [list[int](), list[int]()]
    for (side, rows, names, marked), own, gone in zip(sides, found, dropped, strict=False):
        for at, name in enumerate(names):
            is_named = is_total_name(name) or bool(marked and marked[at])
            is_hinted = any(re.fullmatch(_TOTAL, word) for word in words(name)) or (not name and any(names))
            if is_named and at not in own and totals is None:
                raise InputError(
                    f"The {side} {name!r} is named as a total, but is not the sum of the others. {_REMEDY}"
                )
            if is_named or (at in own and (is_hinted or all(found) or totals == "drop")):
                gone.append(at)
                notes.append(f"The {side} {name!r} holds totals, and was left out.")
            # Small counts often add up by chance, and a total seldom stands in the middle.
            elif at in own and rows[at].sum() >= 10 and at in (0, len(names) - 1):
                raise InputError(f"The {side} {name or at + 1!r} is the sum of the others. {_REMEDY}")
    kept = [[at for at in range(size) if at not in gone] for size, gone in zip(counts.shape, dropped, strict=True)]
    return counts[np.ix_(*kept)], [groups[at] for at in kept[0]], [outcomes[at] for at in kept[1]]


def without_derived(table: Table, columns: list[Column]) -> list[Column]:
    """Return the columns of a wide table without a last one that is the sum, mean or difference of others."""
    if len(columns) < 3 or table.options.totals == "keep":
        return columns
    *others, last = columns
    values, own = np.array([column.approximate for column in others]), last.approximate
    if (known := ~np.isnan(own + values.sum(axis=0))).sum() < 4 or not np.ptp(own[known]):
        return columns
    step = 0.501 * 10.0 ** -max(map(_digits, own[known][:100]))
    derived = values.sum(axis=0), values.mean(axis=0), values[0] - values[-1], values[-1] - values[0]
    if not any((abs(own - one)[known] <= step).all() for one in derived) or own[known].std() < 4 * step:
        return columns
    if not (
        table.options.totals == "drop" or names_a_statistic(last.name) or re.search("diff|change|gain", last.name, re.I)
    ):
        raise InputError(f"Column {last.name!r} is the sum, the mean or a difference of the others. {_REMEDY}")
    table.notes.append(f"Column {last.name!r} is computed from the others, and was left out.")
    return without_derived(table, others)
