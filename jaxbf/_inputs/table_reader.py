"""The steps from a table's columns to its numbers, which are the same with a formula and without one."""

from dataclasses import dataclass

import numpy as np

from jaxbf._inputs import columns as signs
from jaxbf._inputs.cells import Column, Parser, label_of
from jaxbf._inputs.choices import Choices, ReadLog
from jaxbf._inputs.summary_rows import GroupCells, summary_cells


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
        """Return the numbers in each column, with NaN for blanks and for the user's codes for a missing value."""
        return list(map(self._without_codes, self.parse(columns)))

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
    texts, labels = column.texts, dict[str, int]()
    codes = {text: labels.setdefault(label_of(text), len(labels)) for text in dict.fromkeys(texts)}
    return list(labels), np.fromiter(map(codes.__getitem__, texts), int, len(texts))


def rows_by_code(codes: np.ndarray) -> list[np.ndarray]:
    """Return, for each of the codes 0, 1, …, the rows that have it."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
