"""The steps from a table's columns to its numbers, which are the same with a formula and without one."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from jaxbf._errors import InputError
from jaxbf._inputs import columns as signs
from jaxbf._inputs.cells import Column, Parser, label_of
from jaxbf._inputs.choices import MAX_CELLS, Choices, ReadLog
from jaxbf._inputs.summary_rows import GroupCells, summary_cells
from jaxbf._inputs.value_labels import without_nonresponse

# Markup, colour codes, and punctuation at either end. Signs stay, since A+ and A- or 5 and -5 are different labels.
_STRAY_MARKS = re.compile(r"</?[a-z]+>|&nbsp;|\x1b\[[\d;]*m|^[*_\"`]+|[*_\"`.,;:!?]+$")


@dataclass(frozen=True)
class TableReader:
    """The steps of reading one table. `gathering` takes them for groups, and `formula_columns` for a formula.

    Attributes:
        choices: What the user says about the table.
        parse: Returns the numbers in columns. Files and frames each have their own parser.
        log: Collects the notes and the warnings.
    """

    choices: Choices
    parse: Parser
    log: ReadLog

    @property
    def omits_missing(self) -> bool:
        return self.choices.nan_policy == "omit"

    def numbers(self, columns: list[Column]) -> list[np.ndarray]:
        """Return the numbers in each column, with NaN for blanks and for the codes for a missing value."""
        parsed = zip(columns, map(self._without_codes, self.parse(columns)), strict=True)
        return [without_nonresponse(column, numbers, self.choices, self.log) for column, numbers in parsed]

    def _without_codes(self, numbers: np.ndarray) -> np.ndarray:
        codes = self.choices.missing
        if not codes or not (coded := np.isin(numbers, np.array(codes, numbers.dtype))).any():
            return numbers
        self.log.notes.append(f"Read {coded.sum():,} value(s) as codes for a missing value.")
        return np.where(coded, np.nan, numbers)

    def data_rows(self, series: list[GroupCells], others: list[Column]) -> list[GroupCells]:
        """Return each series without its totals, means and other rows that sum it up. ``others`` may label the rows."""
        dropped = summary_cells(series, others, self.choices, self.log)
        return [one._replace(places=one.places[~np.isin(one.places, dropped[one.column])]) for one in series]

    def frequencies(self, column: Column, used: np.ndarray) -> np.ndarray:
        """Return how often each row occurred, as this column says. A row that is not among ``used`` gets 0."""
        counts = np.zeros(len(column.cells))
        counts[used] = self.parse([column])[0][used]
        if (faulty := ~((counts >= 0) & (counts == np.floor(counts)))).any():
            raise column.fault(int(faulty.argmax()), "is no count. Give a whole number, 0 or more.")
        if counts.sum() > MAX_CELLS:
            raise InputError(f"The counts add up to more than the limit of {MAX_CELLS:,}. Give summary statistics.")
        self.log.notes.append(f"Each value is repeated as often as {column.name!r} says.")
        return counts.astype(int)

    def refuse_missing(self, column: Column, places: np.ndarray, fault: str, advice: str = "") -> None:
        """Raise an error for the first of these places of missing entries, unless the user omits such rows."""
        if len(places) and not self.omits_missing:
            raise column.fault(int(places.min()), f"{fault}. Fill it in, or pass --nan-policy omit.{advice}")

    def warn_of_codes(self, groups: list[np.ndarray]) -> None:
        """Warn of values such as 999 that may be codes for a missing value, unless the user has named the codes."""
        if self.choices.missing is None and (codes := signs.missing_codes(groups)):
            shown = " and ".join(f"{code:.10g}" for code in codes)
            self.log.warnings.append(
                f"Far from the other values, {shown} may be a code for a missing value, but was read as data. "
                "If it is one, name it with --missing and pass --nan-policy omit."
            )


def coded_labels(column: Column) -> tuple[list[str], np.ndarray]:
    """Return the distinct labels of a column in their order of appearance, and each row's index among them."""
    texts, labels = column.labels, dict[str, int]()
    codes = {text: labels.setdefault(label_of(text), len(labels)) for text in dict.fromkeys(texts)}
    return list(labels), np.fromiter(map(codes.__getitem__, texts), int, len(texts))


def mistyped_labels(labels: Iterable[str]) -> list[str]:
    """Return a warning if two labels differ only by stray marks, or by the width of their letters."""
    seen: dict[str, str] = {}
    for label in labels:
        bare = _STRAY_MARKS.sub("", unicodedata.normalize("NFKC", label)).strip()
        if bare and seen.setdefault(bare, label) != label:
            return [f"The labels {seen[bare]!r} and {label!r} were kept apart. If they are one, spell them alike."]
    return []


def rows_by_code(codes: np.ndarray) -> list[np.ndarray]:
    """Return, for each of the codes 0, 1, …, the rows that have it."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
