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
from jaxbf._tables.options import Options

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
        cells = [_xlsx_cell(cell.value) for cell in row]
        for place in (place for place, cell in enumerate(row) if cell.data_type == "f" and number > options.skip):
            stored = page.cell(number, place + 1)
            cells[place] = value = _xlsx_cell(stored.value)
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


def _xlsx_cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, timedelta):
        return as_duration(value.total_seconds())
    return "" if value is None else str(value).strip()
