"""Signs that a table says more than was read from it. They are looked for after every layout."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxbf._errors import InputError
from jaxbf._tables import signs
from jaxbf._tables.cells import RIGHT_ONLY, Column, words
from jaxbf._tables.reading import Doubt
from jaxbf._tables.table import Table, chosen_names
from jaxbf._tables.totals import GroupCells

CROSSTAB_ROWS = 500
_BOUNDS = [("start|begin|entry|from|tstart", "end|stop|exit|to|tstop"), ("lower|left|l", "upper|right|r|u")]
_ENTRY = r"entry|enter(ed)?|entrance|start|begin|tstart|t0|time0|l?trunc\w*|enrol\w*"
_LATE_ENTRY = (
    "jaxbf cannot allow for late entry (left truncation): only for ExponentialMeans may the time from entry to exit "
    "stand in for the lifetime."
)
_PERIODS = r"(person|patient)?(years|months|weeks|days|hours)|time|duration|followup|fu"
_EXPOSURE = rf"{_PERIODS}|expos\w*|offset|pyears|pyrs?|py|area|pop(ulation)?|risk|effort|miles|km"
_LIFETIME = rf"{_PERIODS}|t|(fu|s|os|rfs|pfs|death|event|fail)?times?|surv\w*|life\w*|cycles|ttf"
_UNITS = r"((n|no|num|number)( of)? )?(units|items)|qty|quantity|number( in state)?"


class Use(NamedTuple):
    """What a layout took from a table.

    Attributes:
        response: The cells of the response, group by group. In wide form each group has a column of its own.
        unused: The columns that were given no role.
        labels: The columns that split the response into its groups.
        others: The cells of any further columns of measurements.
        has_events: Whether the table says which values are censored.
    """

    response: Sequence[GroupCells] = ()
    unused: Sequence[Column] = ()
    labels: Sequence[Column] = ()
    others: Sequence[GroupCells] = ()
    has_events: bool = False


def check(table: Table, use: Use) -> tuple[Doubt, ...]:
    """Raise an error if the table may have been misread, and return the doubts that concern only some tests."""
    _refuse_hidden(table, use)
    for series in (use.response, *([one] for one in use.others)):
        _refuse_codes(table, series)
    values, doubts = list(dict.fromkeys(one.column for one in use.response)), list[Doubt]()
    for column in use.unused:
        _refuse_frequencies(table, use, column)
    if len(values) == 1 and any(len(one.places) for one in use.response):
        for column in use.unused:
            doubts += [*_censoring(table, use, column), *_late_entry(values[0], column), *_exposure(table, column)]
    if values:
        doubts = [*_intervals(table, values, use.unused), *doubts, *_counts_to_test(table, use, values)]
    # With events the values are lifetimes, and with exposures counts, whatever the test.
    known = "lifetimes" if use.has_events else "counts" if table.options.exposure else None
    if stops := [doubt.text for doubt in doubts if doubt.concerns in (known, "all")]:
        raise InputError(stops[0])
    return tuple(doubts)


def _refuse_hidden(table: Table, use: Use) -> None:
    """Raise an error if a hidden column was read although the user did not name it."""
    options = table.options
    for column in table.columns if options.hidden is None and options.formula is None else ():
        if column.hidden and column.name and column not in (*use.unused, *map(table.column, chosen_names(options))):
            raise InputError(
                f'Column {column.name!r} is hidden. Pass hidden="skip" to leave it out, or hidden="include".'
            )


def _refuse_codes(table: Table, series: Sequence[GroupCells]) -> None:
    """Raise an error for a value such as 999 that may stand for a missing one, unless the user has named the codes."""
    codes = signs.missing_codes([one.numbers for one in series]) if table.options.missing is None else ()
    for one in series if codes else ():
        if (found := np.isin(one.numbers, np.array(codes, one.values.dtype))).any():
            raise one.column.fault(
                int(one.places[found].min()),
                "lies far from the other values, and may be a code for a missing one. If so, name it with missing= and "
                'pass nan_policy="omit". If it is data, pass missing=[].',
            )


def _refuse_frequencies(table: Table, use: Use, column: Column) -> None:
    if table.options.ignore_counts or table.options.count or not column.is_numeric:
        return
    if len({one.column for one in use.response}) != 1:
        return
    numbers = column.approximate[np.concatenate([one.places for one in use.response])]
    # Beside censored lifetimes, one row often stands for all the units that were still working.
    is_units = use.has_events and bool(re.fullmatch(_UNITS, " ".join(words(column.name))))
    name = "count" if is_units or (use.has_events and signs.is_count_name(column.name)) else column.name
    if signs.are_frequencies(name, numbers, [one.numbers for one in use.response]):
        raise InputError(
            f"Column {column.name!r} may count how often each row occurred. If so, name it with count=; if not, pass "
            "ignore_counts=True."
        )


def _censoring(table: Table, use: Use, column: Column) -> Iterator[Doubt]:
    options, response = table.options, use.response[0]
    if options.ignore_censoring or use.has_events or options.exposure or options.trials or not column.levels:
        return
    places = np.concatenate([one.places for one in use.response])
    y, found = response.values[places], signs.censoring(column)
    # An outcome that is 0 or 1 is no lifetime.
    if np.isin(y[~np.isnan(y)], (0, 1)).all():
        return
    is_plain = signs.marks_the_largest(np.array(column.texts)[places], y)
    if is_plain or found in ("marked", "possible"):
        # A table of patients has their deaths beside every measurement. They belong to its lifetimes, if it has any.
        has_lifetimes = any(other.has_word(_LIFETIME) for other in table.filled if other is not response.column)
        is_plain |= response.column.has_word(_LIFETIME) or (found == "marked" and not has_lifetimes)
        yield Doubt(
            "all" if is_plain else "lifetimes",
            f"Column {column.name!r} seems to mark censored values. If so, name it with event=, for a test of "
            "lifetimes or a Cox regression. If it means something else, pass ignore_censoring=True.",
        )


def _intervals(table: Table, values: list[Column], unused: Sequence[Column]) -> Iterator[Doubt]:
    """Yield a doubt if two columns, by their names and the order of their values, are the ends of intervals."""
    for patterns in () if table.options.columns else _BOUNDS:
        low, high = (next((c for c in (*values, *unused) if c.has_word(p) and c.is_numeric), None) for p in patterns)
        if not (low and high and low is not high and {low, high} & set(values)):
            continue
        if (low.approximate > 0).any() and not (low.approximate > high.approximate).any():
            yield Doubt(
                "lifetimes",
                f"Columns {low.name!r} and {high.name!r} seem to bound intervals. If they show interval censoring, "
                f"{RIGHT_ONLY} {_LATE_ENTRY} If they are when each life began and ended, give their difference. If "
                "they are groups, list them with columns=, and if one plays no part, name it with ignore=.",
            )


def _late_entry(response: Column, column: Column) -> Iterator[Doubt]:
    """Yield a doubt if a column is below the lifetimes in every row, and its name says why or chance cannot."""
    if not column.is_numeric or column.value_labels:
        return
    known, is_named = ~np.isnan(column.approximate + response.approximate), column.has_word(_ENTRY)
    low, high = column.approximate[known], response.approximate[known]
    if not (low > 0).any() or (low < 0).any() or not (low <= high if is_named else low < high).all():
        return
    # This is the probability that each low value is below its high one, if the rows are matched at random.
    above, taken = len(high) - np.searchsorted(np.sort(high), np.sort(low)[::-1]), np.arange(len(high))
    if is_named or np.prod((above - taken) / (len(high) - taken)) < 1e-3:
        yield Doubt(
            "lifetimes",
            f"Column {column.name!r} is below {response.name!r} in every row, as the age at a late entry would be. "
            f"{_LATE_ENTRY} If each life was observed from its start, name the column with ignore=.",
        )


def _exposure(table: Table, column: Column) -> Iterator[Doubt]:
    if table.options.exposure or not (column.is_numeric and column.has_word(_EXPOSURE)):
        return
    if len(set(column.texts)) > 1 and ((column.approximate > 0).all() or column.has_word("log|ln|offset|expos\\w*")):
        yield Doubt(
            "counts",
            f"Column {column.name!r} may hold the time or size behind each count. If so, name it with exposure=; if "
            "not, with ignore=.",
        )


def _counts_to_test(table: Table, use: Use, values: list[Column]) -> Iterator[Doubt]:
    """Yield the signs that the response is not a count of events for each row."""
    options, rows = table.options, len(values[0].cells)
    if options.count and not options.formula and (options.value is None or values[0].has_word(_EXPOSURE)):
        yield Doubt(
            "counts",
            f"count= says how often a row occurred, and {values[0].name!r} was read as the counts to test. If "
            f"{options.count!r} holds those, name it with value=, and name the time or size behind it with exposure=.",
        )
    if options.exposure or options.count or options.formula or rows > CROSSTAB_ROWS or len(use.response) < 2:
        return
    groups = use.labels[0].texts if use.labels else [""] * rows
    for column in (*use.unused, *table.index):
        size = len(set(column.texts))
        is_crossed = len(set(zip(groups, column.texts, strict=False))) == rows == size * len(set(groups))
        may_be_outcome = not column.is_numeric or (size == 2 and not signs.is_index_name(column.name))
        if is_crossed and 2 <= size <= 6 and may_be_outcome:
            yield Doubt(
                "counts",
                f"The counts may be a crosstab, with one cell for each group and each entry of {column.name!r}. To "
                "test an association, use Proportions. If they are repeated counts of one kind of event, name that "
                "column with ignore=.",
            )
