"""Signs that a table of lifetimes or of counts says more than was read from it."""

import re

import numpy as np

from jaxbf._errors import InputError
from jaxbf._inputs.cells import RIGHT_ONLY, Column
from jaxbf._inputs.choices import Choices
from jaxbf._inputs.columns import is_count_name, is_index_name, is_serial, words
from jaxbf._inputs.reading import DeferredWarning

CROSSTAB_ROWS = 500
_BOUNDS = [("start|begin|entry|from|tstart", "end|stop|exit|to|tstop"), ("lower|left|l", "upper|right|r|u")]
_ENTRY = r"entry|enter(ed)?|entrance|start|begin|tstart|t0|time0|l?trunc\w*|enrol\w*"
_LATE_ENTRY = (
    "jaxbf cannot allow for late entry (left truncation): only for ExponentialMeans may the time from entry to exit "
    "stand in for the lifetime."
)
_EXPOSURE = r"expos\w*|offset|time|(person|patient)?(years|months|weeks|days|hours)|pyears|pyrs|area|pop(ulation)?|risk"
_UNITS = r"((n|no|num|number)( of)? )?(units|items)|qty|quantity|number( in state)?"


def _has_word(column: Column, pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in words(column.name))


def _bounds(columns: list[Column]) -> tuple[Column, Column] | None:
    """Return two columns that, by their names and the order of their values, are the ends of intervals."""
    for patterns in _BOUNDS:
        low, high = (next((c for c in columns if _has_word(c, p) and c.is_numeric), None) for p in patterns)
        if (
            low
            and high
            and low is not high
            and (low.approximate > 0).any()
            and not (low.approximate > high.approximate).any()
        ):
            return low, high
    return None


def _intervals(low: Column, high: Column) -> str:
    return (
        f"Columns {low.name!r} and {high.name!r} seem to bound intervals. If they show interval censoring, "
        f"{RIGHT_ONLY} {_LATE_ENTRY} If they are when each life began and ended, give their difference."
    )


def _chance_of_order(low: np.ndarray, high: np.ndarray) -> float:
    """Return the probability that each low value is below its high one, if the rows are matched at random."""
    above = len(high) - np.searchsorted(np.sort(high), np.sort(low)[::-1], side="right")
    taken = np.arange(len(high))
    return float(np.prod((above - taken) / (len(high) - taken)))


def late_entry(values: list[Column], unused: list[Column]) -> list[DeferredWarning]:
    """Return a doubt for each column that may hold the ages at which the units came under observation.

    Such a column is below the lifetimes in every row. If its name says so too, the doubt stops the analysis.
    """
    found = []
    for column in unused if len(values) == 1 else ():
        if not column.is_numeric or column.value_labels:
            continue
        low, high = column.approximate, values[0].approximate
        known = ~np.isnan(low + high)
        low, high, is_named = low[known], high[known], _has_word(column, _ENTRY)
        if not (low > 0).any() or (low < 0).any() or not (low <= high if is_named else low < high).all():
            continue
        is_unlikely = _chance_of_order(low, np.nextafter(high, np.inf)) < 1e-3
        if is_named or is_unlikely:
            text = (
                f"Column {column.name!r} is below {values[0].name!r} in every row, as the age at a late entry would "
                f"be. {_LATE_ENTRY} If {values[0].name!r} is the whole of each life, observed from its start, take "
                f"{column.name!r} out of the table."
            )
            found.append(DeferredWarning("lifetimes", text, stops=is_named and is_unlikely))
    return found


def crosstab(
    values: list[Column], labels: Column | None, others: list[Column], choices: Choices
) -> list[DeferredWarning]:
    """Return a warning if the counts have one cell for each group and each of a few categories."""
    rows = len(values[0].cells)
    if choices.exposure or choices.count or (labels is None and len(values) < 2) or rows > CROSSTAB_ROWS:
        return []
    groups = labels.texts if labels else [""] * rows
    for column in others:
        size = len(set(column.texts))
        is_crossed = len(set(zip(groups, column.texts, strict=False))) == rows == size * len(set(groups))
        is_category = not column.is_numeric or (size == 2 and not is_index_name(column.name))
        if column is not labels and is_crossed and is_category and 2 <= size <= 6:
            text = (
                f"The counts may be a crosstab, with one cell for each group and each entry of {column.name!r}. They "
                "were read as repeated counts, so the test compares the groups' totals, and says nothing about an "
                "association. To compare how often one rare outcome occurs, give its count in each group, with the "
                "group's size as --exposure."
            )
            return [DeferredWarning("counts", text, stops=False)]
    return []


def refuse_intervals(columns: list[Column], choices: Choices) -> None:
    """Raise an error if two columns bound intervals, unless a third holds the lifetimes. The table has events."""
    if not (pair := _bounds(columns)):
        return
    others = [c for c in columns if c not in pair and c.is_numeric and not c.levels]
    if choices.value.casefold() in (c.name.casefold() for c in pair) if choices.value else not others:
        raise InputError(_intervals(*pair))


def counts_units(column: Column) -> bool:
    """Return whether a column beside censored lifetimes says how many units each row stands for."""
    if not column.is_numeric or not (is_count_name(column.name) or re.fullmatch(_UNITS, " ".join(words(column.name)))):
        return False
    numbers = column.approximate[~np.isnan(column.approximate)]
    return bool((numbers > 1).any() and not (numbers % 1).any() and not is_serial(numbers))


def deferred_warnings(
    values: list[Column], unused: list[Column], has_labels: bool, choices: Choices
) -> list[DeferredWarning]:
    """Return what would be wrong with this reading if the model is one of lifetimes, or one of counts."""
    found = []
    if not choices.columns and (pair := _bounds(values + unused)) and set(pair) & set(values):
        text = f"{_intervals(*pair)} If they are groups, list them with --columns."
        found.append(DeferredWarning("lifetimes", text, stops=choices.value is None))
    if choices.count and (choices.value is None or _has_word(values[0], _EXPOSURE)):
        text = (
            f"--count says how often a row occurred, and {values[0].name!r} was read as the counts to test. If "
            f"{choices.count!r} holds those, name it with --value, and name the time or size behind it with --exposure."
        )
        found.append(DeferredWarning("counts", text, stops=choices.value is None or not is_count_name(values[0].name)))
    if len(values) == 1 and not has_labels and not choices.columns and unused:
        text = "The counts form one group. Name the column of their labels with --group, or for one group --columns."
        found.append(DeferredWarning("counts", text, stops=True))
    for column in () if choices.exposure else unused:
        if column.is_numeric and _has_word(column, _EXPOSURE) and len(set(column.texts)) > 1:
            text = (
                f"Every row was given the same exposure. If column {column.name!r} holds it, name it with --exposure."
            )
            found.append(DeferredWarning("counts", text, stops=False))
    return found
