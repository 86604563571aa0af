"""From an .xls file to a sheet. The library gives the results of formulas, but not their text."""

import io
from typing import Any

from jaxbf._tables.cells import Cell
from jaxbf._tables.files.formats import library
from jaxbf._tables.files.sheets import Sheet, choose_sheet
from jaxbf._tables.options import Options, check_size


def xls_sheet(content: bytes, options: Options, notes: list[str]) -> Sheet:
    xlrd = library("xlrd", ".xls")
    book = xlrd.open_workbook(file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
    filled = [page.name for page in book.sheets() if any(cell.value != "" for row in page.get_rows() for cell in row)]
    page = book.sheet_by_name(choose_sheet(filled, book.sheet_names(), options, notes))
    check_size(page.nrows, page.ncols)

    def converted(cell: Any) -> Cell:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return str(xlrd.xldate_as_datetime(cell.value, book.datemode))
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return str(bool(cell.value))
        return float(cell.value) if cell.ctype == xlrd.XL_CELL_NUMBER else str(cell.value).strip()

    sheet = Sheet(
        hidden_rows={at + 1 for at, row in page.rowinfo_map.items() if row.hidden},
        hidden_columns={at for at, column in page.colinfo_map.items() if column.hidden},
        merges=[(column, first + 1, last) for first, last, column, _ in page.merged_cells],
    )
    for number, row in enumerate(page.get_rows(), start=1):
        sheet.add(number, list(map(converted, row)))
    return sheet
