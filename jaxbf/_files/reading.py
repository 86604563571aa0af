"""From a file to groups of observations or summary statistics, with a log of how it was read."""

import gc
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from jaxbf._errors import InputError
from jaxbf._files.formats import format_of
from jaxbf._files.ods import ods_sheet
from jaxbf._files.options import MAX_BYTES, ReadOptions
from jaxbf._files.sheets import sheet_rows
from jaxbf._files.table import find_columns
from jaxbf._files.text import text_rows
from jaxbf._files.xls import xls_sheet
from jaxbf._files.xlsx import xlsx_sheet
from jaxbf._inputs.cells import Column, decimal_mark, numbers
from jaxbf._inputs.choices import ReadLog
from jaxbf._inputs.gathering import gather
from jaxbf._inputs.reading import Reading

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
def read_file(name: str, options: ReadOptions) -> Reading:
    """Return the data in a file. The name "-" stands for standard input."""
    log, content, delimiter = ReadLog(), _content(name), None
    if (kind := format_of(content, name)) == "text":
        rows, delimiter = text_rows(content, options, log.notes)
        columns, named = find_columns(rows, options, log.notes, delimiter)
    else:
        columns, named = _binary_columns(content, kind, options, log.notes)

    def parse(chosen: list[Column]) -> list[np.ndarray]:
        if chosen and all(column.source is not None and column.kinds != {str} for column in chosen):
            from jaxbf._inputs.typed import typed_numbers

            return list(map(typed_numbers, chosen))
        mark = options.decimal or decimal_mark(chosen, delimiter)
        if mark == "," and any("," in str(cell) for column in chosen for cell in column.cells):
            log.notes.append("The decimal mark is a comma.")
        return [numbers(column, mark) for column in chosen]

    return gather(columns, options, parse, log, named)


def _binary_columns(content: bytes, kind: str, options: ReadOptions, notes: list[str]) -> tuple[list[Column], bool]:
    try:
        with warnings.catch_warnings(action="ignore"):
            if kind in _SHEETS:
                sheet = _SHEETS[kind](content, options, notes)
            else:
                # This import loads JAX, which text files and spreadsheets do not need.
                from jaxbf._files.datasets import dataset_columns

                columns = dataset_columns(content, kind, options.encoding, notes)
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
        raise InputError(f"A .{kind} file names its own columns; omit --skip and --no-header.")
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
