"""What all spreadsheets share: the choice of a sheet, and hidden, merged and calculated cells."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from jaxbf._errors import InputError
from jaxbf._tables.cells import Cell, Merged, as_label, is_number
from jaxbf._tables.files.text import Row
from jaxbf._tables.options import Options, check_size

# Any function of a range is a statistic of it, except one that picks a cell from it.
_PICKS = re.compile(r"\b([VHX]?LOOKUP|INDEX|OFFSET|X?MATCH)\(", re.I)
_RANGE = re.compile(r"(?<![!\w])([A-Z]{1,3})(\d+):([A-Z]{1,3})(\d+)\b")
_TABLE_COLUMN = re.compile(r"\[(?:\[#(?:Data|All)\], ?\[)?((?:'.|[^\[\]@#'])+)\]")
_THIS_ROW = re.compile(r"\[(@|\[#This Row\], ?)(\[('.|[^\]'])*\]:?|[^\[\]])*\]", re.I)


@dataclass
class Sheet:
    """The cells of one worksheet.

    Rows count from 1 and columns from 0, and a merge is (column, first row, last row).
    """

    rows: dict[int, list[Cell]] = field(default_factory=dict)
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)
    merges: list[tuple[int, int, int]] = field(default_factory=list)
    width: int = 0

    def add(self, number: int, cells: list[Cell]) -> None:
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            self.width = max(self.width, len(cells))
            check_size(len(self.rows) + 1, self.width)
            self.rows[number] = cells


def choose_sheet(filled: list[str], names: list[str], options: Options, notes: list[str]) -> str:
    name = options.sheet or (filled[0] if len(filled) == 1 else None)
    if name is None or name not in names:
        raise InputError(f"Choose a sheet with sheet=; those with data are: {', '.join(map(repr, filled)) or 'none'}.")
    notes.append(f"Workbook, sheet {name!r}.")
    return name


def sums_up(formula: str, row: int, column: int, above: Iterable[Cell] = ()) -> bool:
    """Return whether a formula is a statistic of other rows of its own column.

    A mean across a row is an observation. ``above`` holds the column's first cells, among which is its name, since
    a formula can give a column of an Excel table by name.
    """
    if "(" not in formula or _PICKS.search(formula):
        return False
    if re.search(r"SUBTOTAL\(\d+,\w*\[", formula):
        return True
    if named := _TABLE_COLUMN.findall(_THIS_ROW.sub("", formula)):
        names = {re.sub("'(.)", r"\1", name).strip().casefold() for name in named}
        if any(as_label(cell).casefold() in names for cell in above):
            return True
    return any(
        _place(left) <= column <= _place(right) and first != last and not int(first) <= row <= int(last)
        for left, first, right, last in _RANGE.findall(re.sub(r"[$\[\].]", "", formula))
    )


def _place(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**power for power, letter in enumerate(reversed(letters))) - 1


def sheet_rows(sheet: Sheet, options: Options, notes: list[str]) -> list[Row]:
    for column, first, last in sheet.merges:
        top = sheet.rows.get(first, [])
        for number in range(first + 1, min(last, first + len(sheet.rows)) + 1) if column < len(top) else ():
            if (cells := sheet.rows.get(number)) and top[column] != "":
                cells += [""] * (column + 1 - len(cells))
                cells[column] = Merged(as_label(top[column]))
    rows = [row for row in sheet.rows.items() if row[0] > options.skip]
    hidden = [number for number, cells in rows if number in sheet.hidden_rows and any(map(is_number, cells))]
    if hidden and options.hidden is None:
        raise InputError(
            f"{len(hidden):,} row(s) are hidden or filtered out, first row {hidden[0]}. "
            'Pass hidden="skip" to leave them out, or hidden="include".'
        )
    if hidden or (sheet.hidden_columns and options.hidden):
        notes.append(
            "Hidden columns and "
            f"{len(hidden):,} hidden row(s) were {'left out' if options.hidden == 'skip' else 'read'}."
        )
    if options.hidden != "skip":
        return rows
    return [
        (number, ["" if at in sheet.hidden_columns else cell for at, cell in enumerate(cells)])
        for number, cells in rows
        if number not in sheet.hidden_rows
    ]
