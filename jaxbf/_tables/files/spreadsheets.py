"""From a spreadsheet to rows of cells: .xlsx, .xls and .ods."""

import io
import itertools
import re
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any
from xml.etree import ElementTree

from jaxbf._errors import InputError
from jaxbf._tables.cells import Aggregate, Cell, Merged, Uncalculated, as_duration, as_label, is_number
from jaxbf._tables.files.text import Row
from jaxbf._tables.options import MAX_COLUMNS, Options, check_size

# What all spreadsheets share: the choice of a sheet, and hidden, merged and calculated cells.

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


def _as_cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, timedelta):
        return as_duration(value.total_seconds())
    return "" if value is None else str(value).strip()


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


# From an .xlsx file to a sheet.

_ROWS_WITH_NAMES = 50


def xlsx_sheet(content: bytes, options: Options, notes: list[str]) -> Sheet:
    import openpyxl

    written = {page.title: page for page in openpyxl.load_workbook(io.BytesIO(content), read_only=True).worksheets}
    for page in written.values():
        page.reset_dimensions()
    filled = [name for name, page in written.items() if any(cell is not None for row in page.values for cell in row)]
    name = choose_sheet(filled, list(written), options, notes)
    # Only a sheet that is loaded whole shows its hidden and merged cells. The rows still come from the stream, since
    # the whole sheet would make a cell for every gap, up to the last one that has a format.
    page = openpyxl.load_workbook(io.BytesIO(content), data_only=True)[name]
    sheet = Sheet(
        hidden_rows={number for number, row in page.row_dimensions.items() if row.hidden},
        hidden_columns={at for c in page.column_dimensions.values() if c.hidden for at in range(c.min - 1, c.max)},
        merges=[(area.min_col - 1, area.min_row, area.max_row) for area in page.merged_cells.ranges],
    )
    defined = {**page.parent.defined_names, **page.defined_names}
    ranges, calculated = {key.casefold(): str(one.attr_text) for key, one in defined.items()}, []
    for number, row in enumerate(written[name].iter_rows(), start=1):
        cells = [_as_cell(cell.value) for cell in row]
        for place in (place for place, cell in enumerate(row) if cell.data_type == "f" and number > options.skip):
            stored = page.cell(number, place + 1)
            cells[place] = value = _as_cell(stored.value)
            formula = _spelled_out(str(getattr(row[place].value, "text", row[place].value)), name, ranges)
            top = itertools.islice(sheet.rows.values(), _ROWS_WITH_NAMES)
            if sums_up(formula, number, place, (above[place] for above in top if place < len(above))):
                cells[place] = Aggregate(value if isinstance(value, float) else 0)
            elif stored.value is None and stored.data_type == "n":
                raise InputError(
                    f"Row {number}: the formula in {row[place].coordinate} has no stored result. Open the workbook and "
                    "save it again."
                )
            elif isinstance(value, float):
                calculated.append((cells, place))
        sheet.add(number, cells)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = archive.namelist()
        is_stale = "xl/workbook.xml" in names and re.search(
            rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")
        )
    # Programs that write formulas without calculating them store 0 as the result, and write no calculation chain.
    if (is_stale or (len(calculated) > 2 and "xl/calcChain.xml" not in names)) and not any(
        c[at] for c, at in calculated
    ):
        for cells, place in calculated:
            cells[place] = Uncalculated(0)
    return sheet


def _spelled_out(formula: str, sheet: str, ranges: dict[str, str]) -> str:
    """Return a formula with ranges in place of their names, and without the name of its own sheet."""
    if ranges:
        formula = re.sub(r"(?<!\[)\b[\w.]+\b(?![(\[!])", lambda word: ranges.get(word[0].casefold(), word[0]), formula)
    return re.sub(rf"(?<![\w'])'?{re.escape(sheet)}'?!", "", formula) if "!" in formula else formula


# From an .xls file to a sheet. The library gives the results of formulas, but not their text.


def xls_sheet(content: bytes, options: Options, notes: list[str]) -> Sheet:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
    filled = [page.name for page in book.sheets() if any(cell.value != "" for row in page.get_rows() for cell in row)]
    page = book.sheet_by_name(choose_sheet(filled, book.sheet_names(), options, notes))
    check_size(page.nrows, page.ncols)

    def converted(cell: Any) -> Cell:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return str(xlrd.xldate_as_datetime(cell.value, book.datemode))
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return _as_cell(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value)

    sheet = Sheet(
        hidden_rows={at + 1 for at, row in page.rowinfo_map.items() if row.hidden},
        hidden_columns={at for at, column in page.colinfo_map.items() if column.hidden},
        merges=[(column, first + 1, last) for first, last, column, _ in page.merged_cells],
    )
    for number, row in enumerate(page.get_rows(), start=1):
        sheet.add(number, list(map(converted, row)))
    return sheet


# From an .ods file to a sheet. It is read as XML, so that repeats are counted before they are expanded.

_TABLE, _OFFICE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("table", "office", "text")
)
_SPACES = {f"{_TEXT}s": " ", f"{_TEXT}tab": "\t", f"{_TEXT}line-break": "\n"}
_LONGEST_RUN = 20
_DURATION = re.compile(r"(-?)P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")


def ods_sheet(content: bytes, options: Options, notes: list[str]) -> Sheet:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        root = ElementTree.fromstring(archive.read("content.xml"))
    tables = {table.get(f"{_TABLE}name", ""): table for table in root.iter(f"{_TABLE}table")}
    filled = [
        name
        for name, table in tables.items()
        if any(_ods_cell(c, 0, 0) != "" for c in table.iter(f"{_TABLE}table-cell"))
    ]
    table, sheet = tables[choose_sheet(filled, list(tables), options, notes)], Sheet()
    place, number = 0, 1
    for column in table.iter(f"{_TABLE}table-column"):
        end = place + _count(column, "columns-repeated")
        sheet.hidden_columns.update(range(place, min(end, MAX_COLUMNS)) if _is_hidden(column) else ())
        place = end
    for row in table.iter(f"{_TABLE}table-row"):
        cells, repeats = _cells(row, number, sheet), _count(row, "rows-repeated")
        if cells:
            check_size(len(sheet.rows) + repeats, len(cells))
            for at in range(number, number + repeats):
                sheet.add(at, list(cells))
            sheet.hidden_rows.update(range(number, number + repeats) if _is_hidden(row) else ())
        number += repeats
    return sheet


def _count(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))


def _is_hidden(element: ElementTree.Element) -> bool:
    return element.get(f"{_TABLE}visibility", "visible") != "visible"


def _cells(row: ElementTree.Element, number: int, sheet: Sheet) -> list[Cell]:
    cells: list[Cell] = []
    place = 0
    for element in row:
        repeats = _count(element, "columns-repeated")
        if element.tag == f"{_TABLE}table-cell" and (cell := _ods_cell(element, number, place)) != "":
            check_size(1, place + repeats)
            cells += [""] * (place - len(cells)) + [cell] * repeats
            if (span := _count(element, "rows-spanned")) > 1:
                sheet.merges.append((place, number, number + span - 1))
        place += repeats
    return cells


def _ods_cell(element: ElementTree.Element, number: int, place: int) -> Cell:
    value, formula = element.get(f"{_OFFICE}value"), element.get(f"{_TABLE}formula")
    paragraphs = element.findall(f"{_TEXT}p")
    text = "\n".join(map(_text, paragraphs)).strip()
    if formula and sums_up(formula, number, place):
        return Aggregate(value or 0)
    if (stored := _stored_text(element, text)) is not None:
        return stored
    if formula and not paragraphs and not float(value or 0):
        return Uncalculated(0)
    # A formula that failed stores 0 beside its message.
    return text if value is None or (formula and text.startswith(("#", "Err:"))) else float(value)


def _text(element: ElementTree.Element) -> str:
    """Return the text of a paragraph, in which line breaks, tabs and runs of spaces are elements."""
    if element.tag in _SPACES:
        return _SPACES[element.tag] * min(int(element.get(f"{_TEXT}c", 1)), _LONGEST_RUN)
    return (element.text or "") + "".join(_text(child) + (child.tail or "") for child in element)


def _stored_text(element: ElementTree.Element, shown: str) -> str | None:
    """Return the date, the time or the truth value that a cell stores, or None if it stores none.

    What the cell shows depends on its format: the first of May can look like the number 01.05.
    """
    if date := element.get(f"{_OFFICE}date-value"):
        return date.replace("T", " ") if "T" in date else f"{date} 00:00:00"
    if time := element.get(f"{_OFFICE}time-value"):
        if not (parts := _DURATION.fullmatch(time)):
            return time
        days, hours, minutes, seconds = (float(part or 0) for part in parts.groups()[1:])
        length = ((24 * days + hours) * 60 + minutes) * 60 + seconds
        return as_duration(-length if parts[1] else length)
    if truth := element.get(f"{_OFFICE}boolean-value"):
        return shown if shown.lower() == truth else str(truth in ("true", "1"))
    return None
