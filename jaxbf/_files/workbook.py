"""From an .xlsx file to rows of cells."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from jaxbf._errors import InputError
from jaxbf._files.cells import Cell
from jaxbf._files.options import MAX_BYTES, ReadOptions
from jaxbf._files.text import Row


def workbook_rows(content: bytes, options: ReadOptions, notes: list[str]) -> Iterator[Row]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield from _rows(content, options, notes)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets the errors of zipfile and of its XML parser through.
        raise InputError(
            "The file is a damaged workbook, or another kind of archive. Save it as .xlsx or CSV."
        ) from error


def _rows(content: bytes, options: ReadOptions, notes: list[str]) -> Iterator[Row]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise InputError(
                f"The workbook unpacks to more than the limit of {MAX_BYTES // 10**6} MB. Save the sheet as CSV."
            )

    def sheets(results: bool) -> dict[str, Any]:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results)
        for sheet in book.worksheets:
            sheet.reset_dimensions()
        return {sheet.title: sheet for sheet in book.worksheets}

    written = sheets(False)
    filled = [name for name, sheet in written.items() if any(cell is not None for row in sheet.values for cell in row)]
    name = options.sheet or (filled[0] if len(filled) == 1 else None)
    if name not in written:
        raise InputError(f"Choose a sheet with --sheet; those with data are: {', '.join(map(repr, filled)) or 'none'}.")
    notes.append(f"Workbook, sheet {name!r}.")
    results = None
    for number, row in enumerate(written[name].iter_rows(), start=1):
        values = [cell.value for cell in row]
        if formulas := [place for place, cell in enumerate(row) if cell.data_type == "f"]:
            results = results or list(sheets(True)[name].iter_rows())
            stored = results[number - 1]
            if lost := [place for place in formulas if stored[place].value is None and stored[place].data_type == "n"]:
                raise InputError(
                    f"Row {number}: the formula in {row[lost[0]].coordinate} has no stored result. "
                    "Open the workbook and save it again."
                )
            values = [cell.value for cell in stored]
        if number > options.skip:
            yield number, list(map(_cell, values))


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()
