"""From a file of any format to a table."""

import gc
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxbf._errors import InputError
from jaxbf._tables.cells import Column
from jaxbf._tables.files.formats import format_of, labelled_columns, parquet_columns
from jaxbf._tables.files.header import find_columns
from jaxbf._tables.files.spreadsheets import ods_sheet, sheet_rows, xls_sheet, xlsx_sheet
from jaxbf._tables.files.text import text_rows
from jaxbf._tables.options import MAX_BYTES, Options
from jaxbf._tables.table import Table

_SHEETS = {"xlsx": xlsx_sheet, "xls": xls_sheet, "ods": ods_sheet}


@contextmanager
def _no_collection() -> Iterator[None]:
    """Pause the garbage collector.

    Rows form no cycles, and searching millions of them takes as long as reading them.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_no_collection()
def load_file(name: str, options: Options) -> Table:
    """Return the columns of a file. The name "-" stands for standard input."""
    notes, content, delimiter = list[str](), _content(name), None
    if (kind := format_of(content, name)) == "text":
        rows, delimiter = text_rows(content, options, notes)
        columns, has_header = find_columns(rows, options, notes, delimiter)
    else:
        columns, has_header = _binary_columns(content, kind, options, notes)
    return Table(columns, options, notes, delimiter, has_header)


def _binary_columns(content: bytes, kind: str, options: Options, notes: list[str]) -> tuple[list[Column], bool]:
    try:
        with warnings.catch_warnings(action="ignore"):
            if kind in _SHEETS:
                sheet = _SHEETS[kind](content, options, notes)
            elif kind == "parquet":
                columns = parquet_columns(content, notes)
            else:
                columns = labelled_columns(content, kind, options.encoding, notes)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The libraries let the errors of their parsers through.
        what = "workbook" if kind in _SHEETS else f".{kind} file"
        raise InputError(
            f"The file is an encrypted or damaged {what}, or of another kind. Save it as .xlsx or CSV."
        ) from error
    if kind in _SHEETS:
        return find_columns(sheet_rows(sheet, options, notes), options, notes, hidden=sheet.hidden_columns)
    if options.skip or options.header is False:
        raise InputError(f"A .{kind} file names its own columns; omit skip= and header=False.")
    if not columns or not len(columns[0].cells):
        raise InputError("The file holds no data.")
    return columns, True


def _content(name: str) -> bytes:
    if name == "-":
        content = sys.stdin.buffer.read(MAX_BYTES + 1)
    else:
        with Path(name).open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise InputError(
            f"The file is above the limit of {MAX_BYTES // 10**6} MB. "
            "Give summary statistics, or use jaxbf from Python."
        )
    return content
