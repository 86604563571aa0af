"""Signs that a table says something other than what a formula reads from it."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from jaxbf._errors import InputError
from jaxbf._inputs import columns as signs
from jaxbf._inputs.cells import Column, is_number
from jaxbf._inputs.choices import Choices

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}\b.*|\d{{4}}[-/](0\d|1[012])|\d\d?/\d{{4}}|\d{{4}}-\d\d-\d\dT.*|.*\d:\d\d\b.*|"
    rf"(\d\d?\W*)?{_MONTH}\W*\d[\d\W]*|\d\d?\W*{_MONTH}",
    re.I,
)
# A number between a sign or a currency and a unit. "1st", "18-25" and "T1" are labels.
_QUANTITY = re.compile(
    r"(?:[A-Z]{3} |[A-Z]{0,2}[^\w\s#.,]+ ?)?(?P<number>[.,]?\d(?:[\d.,' ]*\d)?)(?!(?:st|nd|rd|th)\b)(?:\D{1,12}[23]?)?"
)
_MOST_LEVELS = 500


def doubtful_levels(column: Column, levels: Sequence[str], rows: int, is_declared: bool) -> Iterator[str]:
    """Yield warnings about a factor's levels. ``is_declared`` says that the user or the column's type made it one."""
    folded = Counter(level.casefold() for level in levels)
    if alike := [level for level in levels if folded[level.casefold()] > 1]:
        pair = [level for level in alike if level.casefold() == alike[0].casefold()]
        yield (
            f"In column {column.name!r}, the labels {' and '.join(map(repr, pair))} differ only in case; they were "
            "kept apart. If they are one level, spell them alike."
        )
    # With two levels a factor and a slope are the same model.
    if is_declared or len(levels) <= 2 or not (found := _measurements(levels)):
        return
    kind, example = found
    wanted = "days or seconds from a start" if kind == "dates or times" else "plain numbers"
    text = (
        f"Column {column.name!r} holds {kind}, such as {example!r}, which make it a factor with {len(levels):,} "
        f"levels. For a slope, convert it to {wanted}. If it is a factor, write C({column.name})."
    )
    if len(levels) >= min(rows, _MOST_LEVELS):
        raise InputError(text)
    yield text


def _measurements(levels: Sequence[str]) -> tuple[str, str] | None:
    """Return what most of the levels are, with an example, if they are measurements."""
    levels = levels[: 2 * _MOST_LEVELS]
    if 2 * len(dates := [x for x in levels if _DATE.fullmatch(x[:60])]) > len(levels):
        return "dates or times", dates[0]
    numbers = {x: x for x in levels if is_number(x)}
    numbers |= {found["number"]: x for x in levels if not is_number(x) and (found := _quantity(x))}
    if 2 * len(numbers) > len(levels) and len(numbers) > 2:
        return "numbers written as text", next(iter(numbers.values()))
    return None


def _quantity(text: str) -> re.Match[str] | None:
    return None if re.search(r"\d ?[-–—/] ?\d", text) else _QUANTITY.fullmatch(text[:60])


def doubtful_unused(column: Column, y: np.ndarray, cells: list[np.ndarray], choices: Choices) -> Iterator[str]:
    """Yield a warning if a column outside the formula seems to count its rows, or to mark its response as censored.

    The signs are those that a table of groups is searched for. Here they never stop the analysis, since a regression
    often uses a few columns of many. ``cells`` holds the rows of each combination of levels.
    """
    rows, groups = np.concatenate(cells), [y[own] for own in cells]
    if (
        not (choices.ignore_counts or choices.count)
        and column.is_numeric
        and signs.counts(column.name, column.approximate[rows], groups)
    ):
        yield (
            f"Column {column.name!r} may count how often each row occurred, but each was read once. If so, read the "
            "table with --count naming it; if not, with --ignore-counts."
        )
    if not choices.ignore_censoring and (
        signs.censoring(column.name, column.levels) in ("marked", "possible")
        or (column.levels and signs.marks_the_largest(np.array(column.texts)[rows], y[rows]))
    ):
        yield (
            f"Column {column.name!r} may mark censored values. If the response is censored, this regression is not "
            "valid: use a Cox regression, and name the column with --event. If not, read the table with "
            "--ignore-censoring."
        )
