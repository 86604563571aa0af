"""From an .xlsx file to a sheet."""

import io
import itertools
import re
import zipfile
from datetime import timedelta
from typing import Any

from jaxbf._errors import InputError
from jaxbf._tables.cells import Aggregate, Cell, Uncalculated, as_duration
from jaxbf._tables.files.sheets import Sheet, choose_sheet, sums_up
from jaxbf._tables.options import MAX_COLUMNS, Options

_ROWS_WITH_NAMES = 50


def xlsx_sheet(content: bytes, options: Options, notes: list[str]) -> Sheet:
    import openpyxl

    def sheets(results: bool) -> dict[str, Any]:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results)
        for sheet in book.worksheets:
            sheet.reset_dimensions()
        return {sheet.title: sheet for sheet in book.worksheets}

    written = sheets(False)
    filled = [name for name, sheet in written.items() if any(cell is not None for row in sheet.values for cell in row)]
    name = choose_sheet(filled, list(written), options, notes)
    ranges = _named_ranges(written[name])
    sheet, results, calculated = Sheet(), None, []
    for number, row in enumerate(written[name].iter_rows(), start=1):
        cells = [_cell(cell.value) for cell in row]
        for place in (place for place, cell in enumerate(row) if cell.data_type == "f" and number > options.skip):
            results = results or list(sheets(True)[name].iter_rows())
            stored = results[number - 1][place]
            cells[place] = value = _cell(stored.value)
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
        # When it streams a sheet, openpyxl reports neither hidden nor merged cells.
        _read_appearance(archive.read(written[name]._worksheet_path), sheet)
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


def _named_ranges(page: Any) -> dict[str, str]:
    names = {**page.parent.defined_names, **getattr(page, "defined_names", {})}
    return {name.casefold(): str(defined.attr_text) for name, defined in names.items()}


def _spelled_out(formula: str, sheet: str, ranges: dict[str, str]) -> str:
    """Return a formula with ranges in place of their names, and without the name of its own sheet."""
    if ranges:
        formula = re.sub(r"(?<!\[)\b[\w.]+\b(?![(\[!])", lambda word: ranges.get(word[0].casefold(), word[0]), formula)
    return re.sub(rf"(?<![\w'])'?{re.escape(sheet)}'?!", "", formula) if "!" in formula else formula


def _read_appearance(xml: bytes, sheet: Sheet) -> None:
    from openpyxl.utils import range_boundaries

    row, has_hidden = 0, re.search(rb"hidden=[\"'](1|true)", xml)
    for tag, text in re.findall(rb"<(?:\w+:)?(row|col)\b([^>]*)", xml) if has_hidden else ():
        numbers = {key: int(value) for key, value in re.findall(rb"\b(r|min|max)=[\"'](\d+)", text)}
        # A row that does not state its number follows the one before it.
        row = numbers.get(b"r", row + 1) if tag == b"row" else row
        if not re.search(rb"\bhidden=[\"'](1|true)", text):
            continue
        if tag == b"row":
            sheet.hidden_rows.add(row)
        else:
            sheet.hidden_columns.update(range(numbers[b"min"] - 1, min(numbers[b"max"], MAX_COLUMNS)))
    for area in re.findall(rb"mergeCell\s+ref=[\"']([A-Z]+\d+:[A-Z]+\d+)", xml):
        column, first, _, last = range_boundaries(area.decode())
        sheet.merges.append((column - 1, first, last))


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, timedelta):
        return as_duration(value.total_seconds())
    return "" if value is None else str(value).strip()
