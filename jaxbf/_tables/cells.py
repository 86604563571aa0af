"""What a cell holds, and numbers from cells."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxbf._errors import InputError

# A cell is text, or a number that a spreadsheet stored as one.
Cell = str | float

RIGHT_ONLY = (
    "jaxbf takes right censoring alone. For narrow intervals give their midpoints; otherwise use a tool for "
    "left- or interval-censored data."
)

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "<na>", ".", "#null!", "(blank)"}
_SAMPLED_CELLS = 5000
_SPELLINGS = str.maketrans("−\u00a0\u202f\u2009’０１２３４５６７８９．，＋－", "-   '0123456789.,+-")
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_NEARLY = re.compile(
    r"[<>≤≥~=(±$€£]*\s*[+−-]?[.,]?\d|(n\.?d\.?|bdl|<?lo[dq]|-?inf|missing|\?+|-+|#[a-z/0]+[!?])$", re.I
)


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}((?P=gap)\d{{3}})*)"
    return re.compile(rf"[+-]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII)


_WITH_MARK = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class Aggregate(float):
    """A number that a spreadsheet's formula computed from other cells of the same column."""


class Uncalculated(float):
    """The placeholder that a program stored for a formula which it did not calculate."""


class Merged(str):
    """A cell covered by a merged one. It shares that one's label, but is no further observation."""


@dataclass(eq=False)
class Column:
    """One named column of a table.

    ``rows`` holds the row number of each cell. ``source`` is the typed column of a frame, if the table is one.
    SPSS and Stata files give some codes ``value_labels``, and SPSS may declare a ``measure``, such as "scale",
    or that the column ``is_weight`` for the rows.
    """

    name: str
    cells: Sequence[Cell] | np.ndarray
    rows: Sequence[int]
    source: Any = None
    value_labels: dict[Any, str] = field(default_factory=dict)
    hidden: bool = False
    measure: str = ""
    is_weight: bool = False

    def fault(self, index: int, what: str) -> InputError:
        """Return the error that names the cell at this index and says what is wrong with it."""
        return InputError(f"Row {self.rows[index]}, column {self.name!r}: {as_label(self.cells[index])[:40]!r} {what}")

    def refuse(self, faulty: Any, what: str, among: np.ndarray | None = None) -> None:
        """Raise that error for the first of the cells, or of those ``among`` them, that are marked as faulty."""
        for index in np.flatnonzero(faulty) if among is None else among[faulty[among]]:
            raise self.fault(int(index), what)

    def has_word(self, pattern: str) -> bool:
        """Return whether a word of the name matches. A capital may start a word, as in logOR, or not, as in aOR."""
        return any(re.fullmatch(pattern, word) for word in words(self.name) + words(self.name.lower()))

    def blank(self) -> "Column":
        """Return an unnamed, empty column of the same length."""
        return Column("", np.full(len(self.cells), np.nan), self.rows)

    def coded_labels(self) -> tuple[list[str], np.ndarray]:
        """Return the distinct labels in their order of appearance, and each row's index among them."""
        texts, labels = self.labels, dict[str, int]()
        codes = {text: labels.setdefault(label_of(text), len(labels)) for text in dict.fromkeys(texts)}
        return list(labels), np.fromiter(map(codes.__getitem__, texts), int, len(texts))

    def typed_numbers(self) -> np.ndarray:
        """Return the numbers in a frame's column. float32 stays, since its rounding decides which values are tied."""
        # This import loads JAX, which text files and spreadsheets do not need.
        from jaxbf._arguments import as_floats

        values = as_floats(self.source, f"Column {self.name!r}")
        return values.astype(np.float32) if type_name(self.source) in ("float32", "float", "float[pyarrow]") else values

    @property
    def is_categorical(self) -> bool:
        return type_name(self.source).startswith(("categor", "dictionary", "enum"))

    @cached_property
    def is_empty(self) -> bool:
        return all(map(is_missing, self.cells))

    @cached_property
    def repeats(self) -> bool:
        return len(set(self.texts)) < len(self.cells)

    @cached_property
    def kinds(self) -> set[type]:
        return {float} if isinstance(self.cells, np.ndarray) else set(map(type, self.cells))

    @cached_property
    def texts(self) -> Sequence[str]:
        if self.kinds == {str} and not self.value_labels:
            return self.cells  # type: ignore[return-value]
        cells = self.cells.tolist() if isinstance(self.cells, np.ndarray) else self.cells
        known = {cell: self.value_labels.get(cell) or as_label(cell) for cell in set(cells) if cell == cell}
        return [known.get(cell, "") for cell in cells]

    @cached_property
    def labels(self) -> Sequence[str]:
        """The texts as names of groups. Codes that share a label are different groups, so each shows its code."""
        if not self.value_labels:
            return self.texts
        cells = self.cells.tolist() if isinstance(self.cells, np.ndarray) else self.cells
        named = {cell: text for cell, text in zip(cells, self.texts, strict=True) if not is_missing(text)}
        uses = Counter(map(label_of, named.values()))
        shared = {cell: f"{text} ({as_label(cell)})" for cell, text in named.items() if uses[label_of(text)] > 1}
        return [shared.get(cell, text) for cell, text in zip(cells, self.texts, strict=True)]

    @cached_property
    def labelled_codes(self) -> dict[float, str]:
        """The numeric codes that occur and that have a label."""
        present = set(self.approximate.tolist()) if self.value_labels else set()
        return {float(code): label for code, label in self.value_labels.items() if code in present}

    @cached_property
    def unlabelled_codes(self) -> np.ndarray:
        return np.setdiff1d(self.approximate[~np.isnan(self.approximate)], list(self.labelled_codes))

    @cached_property
    def levels(self) -> set[str]:
        """The distinct entries in lower case, if there are at most four."""
        if len({as_label(cell).lower() for cell in self.cells[:100]}) > 8:
            return set()
        found = {text.lower().removesuffix(".0") for text in set(self.texts) if not is_missing(text)} - {"none"}
        return found if len(found) <= 4 else set()

    @cached_property
    def is_numeric(self) -> bool:
        if self.labelled_codes and not all(map(is_number, self.labelled_codes.values())):
            # A scale has labels at some of its points, and a factor at all of them. The number of rows does not matter.
            bare = len(self.unlabelled_codes)
            return bare > 1 or (bare == 1 and (self.measure == "scale" or len(self.labelled_codes) == 1))
        cells = self.texts if self.value_labels else self.cells
        present = [cell for cell in cells[:_SAMPLED_CELLS] if not is_missing(cell)]
        return 2 * sum(map(is_number, present)) >= len(present) or _are_lifetimes(present)

    @cached_property
    def approximate(self) -> np.ndarray:
        """The cells as numbers, or NaN. They are good enough to show a pattern before the decimal mark is known."""
        try:
            found = np.array(self.cells, dtype=float)
        except ValueError:
            texts = (as_label(cell).translate(_SPELLINGS).replace(",", ".") for cell in self.cells)
            found = np.array([float(text) if _PLAIN.fullmatch(text) else np.nan for text in texts])
        return np.where(np.isfinite(found), found, np.nan)


def type_name(source: object) -> str:
    """Return the name of the type of a frame's column in lower case, or an empty string if it states none."""
    return str(getattr(source, "dtype", getattr(source, "type", ""))).lower()


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def label_of(text: str) -> str:
    """Return the text as a label, with its Unicode and its spaces normalised."""
    return " ".join(unicodedata.normalize("NFC", text).split())


def is_missing(cell: Cell) -> bool:
    return cell.lower() in _MISSING if isinstance(cell, str) else cell != cell


def is_number(cell: Cell) -> bool:
    """Return whether the cell is a number under either decimal mark."""
    return not isinstance(cell, str) or bool(_PLAIN.fullmatch(cell)) or bool(_marks(cell))


def has_plus_sign(cell: Cell) -> bool:
    """Return whether the cell is a right-censored time such as "12+", for a unit that was still running at 12."""
    return isinstance(cell, str) and cell.endswith("+") and is_number(cell[:-1].rstrip())


def without_plus_signs(column: Column) -> tuple[Column, np.ndarray]:
    """Return the column with 12 in place of "12+", and which cells had such a sign."""
    if str not in column.kinds or column.value_labels or "+" not in "".join(column.texts):
        return column, np.zeros(len(column.cells), bool)
    marked = np.fromiter(map(has_plus_sign, column.cells), bool, len(column.cells))
    cells = [str(cell)[:-1].rstrip() if mark else cell for cell, mark in zip(column.cells, marked, strict=True)]
    return replace(column, cells=cells, source=None) if marked.any() else column, marked


def _are_lifetimes(cells: Sequence[Cell]) -> bool:
    """Return whether cells that are mostly like "12+" are lifetimes.

    Labels such as 1 and 2+ would be few, and would all repeat.
    """
    counts = Counter(cells)
    if not all(is_number(cell) or has_plus_sign(cell) for cell in counts):
        return False
    plain = [count for cell, count in counts.items() if is_number(cell)]
    return 1 in plain or (bool(plain) and len(counts) > 4)


def is_nearly_number(cell: Cell) -> bool:
    """Return whether the cell resembles a number without being one, such as "<0.5", "12+" or "3 mm"."""
    return not is_number(cell) and bool(_NEARLY.match(str(cell)))


def as_label(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell
    return "" if cell != cell else f"{cell:.0f}" if 1e15 <= abs(cell) <= 2**53 else f"{cell:.15g}"


def as_duration(seconds: float) -> str:
    """Return a length of time as hours, minutes and seconds. The hours go on past 24."""
    minutes, rest = divmod(round(abs(seconds), 6), 60)
    clock = f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{rest:09.6f}"
    return "-" * (seconds < 0) + clock.rstrip("0").removesuffix(".")


def _marks(text: str) -> list[str]:
    """Return the decimal marks under which this text is a number."""
    return [mark for mark, pattern in _WITH_MARK.items() if pattern.fullmatch(text.translate(_SPELLINGS))]


def decimal_mark(columns: Sequence[Column], delimiter: str | None) -> str:
    """Return the decimal mark that the numbers show. Raise an error if they show both, or leave it open."""
    shown: dict[str, tuple[Column, int]] = {}
    undecided: dict[str, tuple[Column, int]] = {}
    with_whole_numbers = set()
    for column in columns:
        has_commas = column.kinds != {str} or "," in "".join(column.texts)
        for index, cell in enumerate(column.cells):
            if "." in shown and not has_commas:
                break
            if not isinstance(cell, str) or ("." in shown and "," not in cell):
                continue
            marks = _marks(cell)
            if len(marks) == 1:
                shown.setdefault(marks[0], (column, index))
            elif marks and ("," in cell or "." in cell):
                undecided.setdefault("," if "," in cell else ".", (column, index))
            elif marks:
                with_whole_numbers.add(column.name)
    # Semicolons as delimiters suggest decimal commas, unless a column mixes 987 with 1,234.
    whole_numbers = any(column.name in with_whole_numbers for column, _ in undecided.values())
    if len(shown) == 2:
        (first, at), (column, index) = sorted(shown.values(), key=lambda place: place[0].rows[place[1]])
        raise column.fault(
            index,
            f"has another decimal mark than {first.cells[at]!r} in row {first.rows[at]}. Use one mark throughout.",
        )
    mark = next(iter(shown), "," if delimiter == ";" and "." not in undecided and not whole_numbers else ".")
    doubtful = set(undecided) - {mark} if shown or delimiter != ";" or not whole_numbers else set(undecided)
    if not shown and "." in undecided and _could_be_thousands(columns):
        doubtful.add(".")
    if doubtful:
        column, index = undecided[min(doubtful)]
        raise column.fault(
            index, 'is ambiguous: a decimal mark, or thousands? Name the decimal mark with decimal="." or decimal=",".'
        )
    return mark


def _could_be_thousands(columns: Sequence[Column]) -> bool:
    """Return whether numbers such as 1.900 would be nearer to the whole ones, such as 987, if they were thousands."""
    texts = [cell.lstrip("+-") for column in columns for cell in column.cells[:_SAMPLED_CELLS] if isinstance(cell, str)]
    plain = list(filter(_PLAIN.fullmatch, texts))
    whole = [float(text) for text in plain if text.isdigit() and 0 < float(text) < 1000]
    dotted = [float(text) for text in plain if "." in text]
    return bool(whole and dotted and max(whole) >= 100 and np.median(whole) > 10 * np.median(dotted))


def _plain_numbers(column: Column) -> np.ndarray | None:
    """Return the numbers of a column that has only digits, signs and points, or None for any other column.

    This is the fast path. It takes only short cells, which cannot leave the range of float64.
    """
    if column.kinds != {str} or re.search(r"[^0-9.+-]", "".join(column.texts)) or max(map(len, column.texts)) > 300:
        return None
    try:
        return np.array([cell or "nan" for cell in column.cells], dtype=float)
    except ValueError:
        return None


def numbers(column: Column, mark: str) -> np.ndarray:
    """Return the numbers in a column under this decimal mark, with NaN for missing values."""
    if mark == "." and (plain := _plain_numbers(column)) is not None:
        return plain
    separators = re.compile("[, ']" if mark == "." else "[. ']")

    def number(index: int, cell: Cell) -> float:
        if isinstance(cell, Uncalculated):
            raise column.fault(
                index, "stands for a formula that was never calculated. Open the workbook, recalculate it and save it."
            )
        if isinstance(cell, Merged):
            return math.nan
        if not isinstance(cell, str) or (mark == "." and _PLAIN.fullmatch(cell)):
            value = float(cell)
        elif is_missing(cell):
            return math.nan
        elif mark in _marks(cell):
            value = float(separators.sub("", cell.translate(_SPELLINGS)).replace(",", "."))
        elif re.match(r"[<≤]", cell):
            raise column.fault(index, f"is not a number, and looks left-censored. {RIGHT_ONLY}")
        elif re.fullmatch(r"[\d.,]+ ?(-|–|to|\.\.) ?[\d.,]+|[(\[][\d.]+ ?[,;] ?([\d.]+|[iI]nf)[)\]]", cell):
            raise column.fault(index, f"is not a number, and looks interval-censored. {RIGHT_ONLY}")
        elif re.match(r"[>≥]|.*\d\s*[+*]$", cell):
            raise column.fault(
                index,
                "is not a number, and looks censored. Write a lifetime that was still running as in 12+, or mark "
                "it in a column named with event=.",
            )
        else:
            raise column.fault(
                index,
                f"is not a number with the decimal mark {mark!r}. Leave units and remarks out of the cell; "
                "for rows above the header use skip=.",
            )
        if math.isinf(value) or (value == 0 and re.match(r"[^eE]*[1-9]", str(cell))):
            raise column.fault(index, "is beyond the range of float64. Change the unit.")
        return value

    return np.array([number(index, cell) for index, cell in enumerate(column.cells)], dtype=float)
