"""From a text file or a spreadsheet (.xlsx, .xls or .ods) to rows of cells."""

import csv
import io
import itertools
import re
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any
from xml.etree import ElementTree

from jaxbf._errors import InputError
from jaxbf._tables.cells import Aggregate, Cell, Merged, Uncalculated, as_duration, as_label, is_number
from jaxbf._tables.options import MAX_CELLS, MAX_COLUMNS, Options, check_size

Row = tuple[int, list[Cell]]


@dataclass
class Sheet:
    """The cells of one worksheet, or of a text file.

    Rows count from 1 and columns from 0, and a merge is (column, first row, last row).
    """

    rows: dict[int, list[Cell]] = field(default_factory=dict)
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)
    merges: list[tuple[int, int, int]] = field(default_factory=list)
    delimiter: str | None = None
    width: int = 0

    def add(self, number: int, cells: list[Cell]) -> None:
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            self.rows[number] = cells
            if len(cells) > self.width:
                self.width = len(cells)
            if self.width > MAX_COLUMNS or self.width * len(self.rows) > MAX_CELLS:
                raise InputError(
                    f"At row {number} the table passes the limit of {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells. "
                    "Put observations in rows, keep only the columns needed, or give summary statistics."
                )


def sheet_rows(sheet: Sheet, options: Options, notes: list[str]) -> list[Row]:
    for column, first, last in sheet.merges:
        top = sheet.rows.get(first, [])
        for number in range(first + 1, min(last, first + len(sheet.rows)) + 1) if column < len(top) else ():
            if (cells := sheet.rows.get(number)) and top[column] != "":
                cells += [""] * (column + 1 - len(cells))
                cells[column] = Merged(as_label(top[column]))
    rows = [row for row in sheet.rows.items() if row[0] > options.skip]
    hidden = sorted(at for at in sheet.hidden_rows if at > options.skip and any(map(is_number, sheet.rows.get(at, ()))))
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
    shown = Sheet()
    for number, cells in (row for row in rows if row[0] not in sheet.hidden_rows):
        shown.add(number, ["" if at in sheet.hidden_columns else cell for at, cell in enumerate(cells)])
    return list(shown.rows.items())


# From the bytes of a text file to a sheet.

# The detector is given only these. Among all that it knows, it takes some files of plain digits for Chinese.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252", "cp1251"]
_NAMES = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
_MARKS = {"\\t": "\t"} | {name: mark for mark, name in _NAMES.items()}
_SAMPLED_LINES = 400
_INVISIBLE = re.compile("[\ufeff\u200b\u2060\x1a]")


def text_sheet(content: bytes, options: Options, notes: list[str]) -> Sheet:
    """Return the rows with their delimiter, which is None for a single column."""
    text, encoding = _decode(content, options.encoding)
    lines = io.StringIO(_INVISIBLE.sub("", text), newline=None).readlines()
    lines[: options.skip] = ["\n"] * min(options.skip, len(lines))
    delimiter = _MARKS.get(options.delimiter or "", options.delimiter)
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\n', lines[0], re.I)):
        lines[0], delimiter = "\n", delimiter or declared[1]
    if delimiter is None:
        delimiter = _find_delimiter(list(itertools.islice(filter(str.strip, lines), _SAMPLED_LINES)), options)
    elif len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"delimiter= is {delimiter!r}; give one character, or tab or space.")
    notes.append(
        f"Text in {encoding}, {f'{_NAMES.get(delimiter, delimiter)}-separated' if delimiter else 'one column'}."
    )
    sheet = Sheet(delimiter=delimiter)
    for number, cells in _parse(lines, delimiter):
        sheet.add(number, cells)
    return sheet


def _decode(content: bytes, encoding: str | None) -> tuple[str, str]:
    from charset_normalizer import from_bytes

    try:
        # The matches come best first. Valid UTF-8 is no accident, however odd its characters look.
        matches = () if encoding else from_bytes(content, cp_isolation=_ENCODINGS, threshold=1)
        found = min(matches, key=lambda match: match.encoding != "utf_8", default=None)
        text = str(found) if found else content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}; try utf-8, utf-16 or cp1252.") from None
    except UnicodeError:
        raise InputError(f"The file is not valid {encoding or 'text'}; name its encoding with encoding=.") from None
    if re.search("[\x00-\x08]", text):
        raise InputError(
            "The file is neither text nor of a format that jaxbf knows. Save it as CSV or .xlsx, uncompressed, or "
            "name its encoding with encoding=."
        )
    return text, (found.encoding if found else encoding or "utf-8").replace("_", "-")


def _parse(lines: Iterable[str], delimiter: str | None, strict: bool = True) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader, number, width = csv.reader(lines, delimiter=delimiter or "\x1f", skipinitialspace=True), 1, 0
    try:
        for cells in reader:
            # A quote that was left open changes the number of cells, or leaves the next one's in a cell.
            is_odd = reader.line_num > number and (width < 3 or len(cells) != width or "".join(cells).count('"') % 2)
            if strict and is_odd and _swallows_rows(cells, delimiter):
                raise InputError(f"Row {number} opens a quote that swallows the next rows; close it.")
            yield number, [cell.strip() for cell in cells]
            number, width = reader.line_num + 1, len(cells)
    except csv.Error as error:
        raise InputError(f"Row {number} cannot be read ({error}); check its quotes.") from None


def _swallows_rows(cells: list[str], delimiter: str | None) -> bool:
    """Return whether a cell's further lines look like rows of data, and not like the rest of a remark."""
    places = {at for at, cell in enumerate(cells) if is_number(cell.strip())}
    for line in (line for cell in cells for line in cell.split("\n")[1:]):
        parts = line.split(delimiter or "\x1f")
        numeric = {at for at, part in enumerate(parts) if is_number(part.strip(' "'))}
        is_like_a_row = (len(parts) > 1 or len(cells) == 1) and (len(parts) >= len(cells) or numeric & places)
        if numeric and is_like_a_row:
            return True
    return False


def _find_delimiter(lines: list[str], options: Options) -> str | None:
    def splits_numbers(delimiter: str) -> int:
        """Return the number of rows in which this delimiter sets a number apart."""
        rows = (cells for _, cells in _parse(lines, delimiter, strict=False))
        return sum(len(row) > 1 and any(map(is_number, row)) and not _only_padding(row, delimiter) for row in rows)

    scores = {delimiter: splits_numbers(delimiter) for delimiter in "\t;|,"}
    found = next((d for d, score in scores.items() if score and score >= min(2, max(scores.values()))), None)
    if found not in (None, ","):
        return found
    words = [cells for _, cells in _parse(lines, " ", strict=False)]
    body = list(itertools.dropwhile(lambda row: not any(map(is_number, row)), words))
    above = words[len(words) - len(body) - 1] if 0 < len(body) < len(words) else None
    if found == ",":
        commas = [word for row in [above or [], *body] for word in row if "," in str(word)]
        if not body or not all(map(is_number, commas)) or options.decimal == "." or len(body) < len(words) / 2:
            return ","
        if above is None and options.decimal is None:
            raise InputError(
                f"Row 1: in {lines[0].strip()[:40]!r} the comma could part two columns or be a decimal mark. "
                'Pass delimiter="," or decimal=",".'
            )
    even = bool(body) and len(body[0]) > 1 and all(len(row) == len(body[0]) for row in body)
    # Without a header, "12 mm" is a value with a unit and no pair of columns.
    if even and (len(above) == len(body[0]) if above else is_number(body[0][-1])):
        return " "
    # R's write.table gives the column of row names no name.
    if even and above and len(above) == len(body[0]) - 1 and any(map(is_number, body[0][1:])):
        is_numbered = [row[0] for row in body] == [str(at + 1) for at in range(len(body))]
        if is_numbered or lines[-1].startswith('"'):
            return " "
    if found or (body and len(body[0]) == 1):
        return None
    # No number stands apart, as in a table of labels. Its delimiter is in nearly every line below any title.
    for delimiter in "\t;|,":
        holds = list(itertools.dropwhile(lambda does: not does, (delimiter in line for line in lines)))
        if sum(holds) > max(0.8 * len(holds), 0.5 * len(lines)):
            return delimiter
    return None


def _only_padding(row: list[Cell], delimiter: str) -> bool:
    """Return whether the delimiter is a stray tab, which stands beside a comma or at the end of a line."""
    filled = [str(cell) for cell in row if cell]
    return delimiter == "\t" and (len(filled) < 2 or any(cell.endswith((",", ";")) for cell in filled[:-1]))


# What all spreadsheets share: the choice of a sheet, and calculated cells.

# Any function of a range is a statistic of it, except one that picks a cell from it.
_PICKS = re.compile(r"\b([VHX]?LOOKUP|INDEX|OFFSET|X?MATCH)\(", re.I)
_RANGE = re.compile(r"(?<![!\w])([A-Z]{1,3})(\d+):([A-Z]{1,3})(\d+)\b")
_TABLE_COLUMN = re.compile(r"\[(?:\[#(?:Data|All)\], ?\[)?((?:'.|[^\[\]@#'])+)\]")
_THIS_ROW = re.compile(r"\[(@|\[#This Row\], ?)(\[('.|[^\]'])*\]:?|[^\[\]])*\]", re.I)


def _choose_sheet(filled: list[str], names: list[str], options: Options, notes: list[str]) -> str:
    name = options.sheet or (filled[0] if len(filled) == 1 else None)
    if name is None or name not in names:
        raise InputError(f"Choose a sheet with sheet=; those with data are: {', '.join(map(repr, filled)) or 'none'}.")
    notes.append(f"Workbook, sheet {name!r}.")
    return name


def _sums_up(formula: str, row: int, column: int, above: Iterable[Cell] = ()) -> bool:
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


# From an .xlsx file to a sheet.

_ROWS_WITH_NAMES = 50


def xlsx_sheet(content: bytes, options: Options, notes: list[str]) -> Sheet:
    import openpyxl

    written = {page.title: page for page in openpyxl.load_workbook(io.BytesIO(content), read_only=True).worksheets}
    for page in written.values():
        page.reset_dimensions()
    filled = [name for name, page in written.items() if any(cell is not None for row in page.values for cell in row)]
    name = _choose_sheet(filled, list(written), options, notes)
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
            if _sums_up(formula, number, place, (above[place] for above in top if place < len(above))):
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
    page = book.sheet_by_name(_choose_sheet(filled, book.sheet_names(), options, notes))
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
    table, sheet = tables[_choose_sheet(filled, list(tables), options, notes)], Sheet()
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
    if formula and _sums_up(formula, number, place):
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
