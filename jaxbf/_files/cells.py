"""What a cell holds, and numbers from cells."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxbf._errors import InputError

# Text, or a number that a spreadsheet stored as one.
Cell = str | float

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "<na>"}
_SPELLINGS = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_NEARLY = re.compile(
    r"[<>≤≥~=(±$€£]*\s*[+−-]?[.,]?\d|(n\.?d\.?|bdl|<?lo[dq]|-?inf|missing|\?+|-+|#[a-z/0]+[!?])$", re.I
)


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}((?P=gap)\d{{3}})*)"
    return re.compile(rf"[+-]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII)


_WITH_MARK = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class Column(NamedTuple):
    """``rows`` are the numbers of the cells' rows in the file."""

    name: str
    cells: Sequence[Cell]
    rows: Sequence[int]

    def fault(self, index: int, what: str) -> InputError:
        return InputError(f"Row {self.rows[index]}, column {self.name!r}: {as_label(self.cells[index])[:40]!r} {what}")


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


def is_number(cell: Cell) -> bool:
    """Under either decimal mark."""
    return isinstance(cell, float) or bool(_PLAIN.fullmatch(cell)) or bool(_marks(cell))


def is_nearly_number(cell: Cell) -> bool:
    """Such as "<0.5", "12+" or "3 mm"."""
    return not is_number(cell) and bool(_NEARLY.match(str(cell)))


def as_label(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _marks(text: str) -> list[str]:
    """The decimal marks under which this is a number."""
    return [mark for mark, pattern in _WITH_MARK.items() if pattern.fullmatch(text.translate(_SPELLINGS))]


def decimal_mark(columns: Sequence[Column], delimiter: str | None) -> str:
    """The mark that the numbers show, and an error if they show both or leave it open."""
    shown: dict[str, tuple[Column, int]] = {}
    undecided: dict[str, tuple[Column, int]] = {}
    with_whole_numbers = set()
    for column in columns:
        for index, cell in enumerate(column.cells):
            if isinstance(cell, float) or ("." in shown and "," not in cell):
                continue
            marks = _marks(cell)
            if len(marks) == 1:
                shown.setdefault(marks[0], (column, index))
            elif marks and ("," in cell or "." in cell):
                undecided.setdefault("," if "," in cell else ".", (column, index))
            elif marks:
                with_whole_numbers.add(column.name)
    # Semicolons speak for decimal commas, unless a column mixes 987 with 1,234.
    whole_numbers = any(column.name in with_whole_numbers for column, _ in undecided.values())
    if len(shown) == 2:
        (first, at), (column, index) = sorted(shown.values(), key=lambda place: place[0].rows[place[1]])
        raise column.fault(
            index,
            f"has another decimal mark than {first.cells[at]!r} in row {first.rows[at]}. Use one mark throughout.",
        )
    mark = next(iter(shown), "," if delimiter == ";" and "." not in undecided and not whole_numbers else ".")
    doubtful = set(undecided) - {mark} if shown or delimiter != ";" or not whole_numbers else set(undecided)
    if doubtful:
        column, index = undecided[min(doubtful)]
        raise column.fault(
            index,
            'is ambiguous: a decimal mark, or thousands? Name the decimal mark with --decimal "." or --decimal ",".',
        )
    return mark


def numbers(column: Column, mark: str) -> np.ndarray:
    """NaN for missing values."""
    separators = re.compile("[, ']" if mark == "." else "[. ']")

    def number(index: int, cell: Cell) -> float:
        if isinstance(cell, float) or (mark == "." and _PLAIN.fullmatch(cell)):
            value = float(cell)
        elif is_missing(cell):
            return math.nan
        elif mark in _marks(cell):
            value = float(separators.sub("", cell.translate(_SPELLINGS)).replace(",", "."))
        elif re.match(r"[<>≤≥]|.*\d\s*[+*]$", cell):
            raise column.fault(index, "is not a number, and looks censored. These tests assume complete data.")
        else:
            raise column.fault(
                index,
                f"is not a number with the decimal mark {mark!r}. Leave units and remarks out of the cell; "
                "for rows above the header use --skip.",
            )
        if math.isinf(value) or (value == 0 and re.match(r"[^eE]*[1-9]", str(cell))):
            raise column.fault(index, "is beyond the range of float64. Change the unit.")
        return value

    return np.array([number(index, cell) for index, cell in enumerate(column.cells)], dtype=float)
