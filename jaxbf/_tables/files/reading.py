"""From a file of any format to a table."""

import codecs
import gc
import io
import math
import re
import struct
import sys
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from jaxbf._errors import InputError
from jaxbf._tables.cells import Column, as_duration, as_label
from jaxbf._tables.files.header import find_table
from jaxbf._tables.files.rows import ods_sheet, text_sheet, xls_sheet, xlsx_sheet
from jaxbf._tables.frames import typed_column
from jaxbf._tables.options import MAX_BYTES, MAX_CELLS, Options, check_size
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
    notes, content = list[str](), _content(name)
    if (kind := _format_of(content, name)) == "text":
        return find_table(text_sheet(content, options, notes), options, notes)
    try:
        with warnings.catch_warnings(action="ignore"):
            if kind in _SHEETS:
                sheet = _SHEETS[kind](content, options, notes)
            elif kind == "parquet":
                columns = _parquet_columns(content, notes)
            else:
                columns = _labelled_columns(content, kind, options.encoding, notes)
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        raise InputError(
            f'Reading .{kind} files needs {error.name}. Run pip install "jaxbf[files]", or save the table as CSV.'
        ) from None
    except Exception as error:  # The libraries let the errors of their parsers through.
        what = "workbook" if kind in _SHEETS else f".{kind} file"
        raise InputError(
            f"The file is an encrypted or damaged {what}, or of another kind. Save it as .xlsx or CSV."
        ) from error
    if kind in _SHEETS:
        return find_table(sheet, options, notes)
    if options.skip or options.header is False:
        raise InputError(f"A .{kind} file names its own columns; omit skip= and header=False.")
    if not columns or not len(columns[0].cells):
        raise InputError("The file holds no data.")
    return Table(columns, options, notes)


def _content(name: str) -> bytes:
    with nullcontext(sys.stdin.buffer) if name == "-" else Path(name).open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise InputError(
            f"The file is above the limit of {MAX_BYTES // 10**6} MB. "
            "Give summary statistics, or use jaxbf from Python."
        )
    return content


# Which format a file has, by its first bytes.

_READ = {
    rb"\xd0\xcf\x11\xe0": "xls",
    rb"PAR1[\x00-\x1f]": "parquet",
    rb"\$FL[23]": "sav",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00": "dta",
}
_SAVE = "Save the table as CSV or .xlsx."
_R = "an R data file (.rds or .RData). In R, save the table with write.csv()."
_PACKED = "compressed (gzip, bzip2, xz, zstd, 7z or rar). Unpack it first."
_REFUSED = {
    rb"RD[XAB][23]\n|[XB]\n\x00\x00\x00|A\n[23]\n\d{6}\n": _R,
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": _PACKED,
    rb"%PDF-": f"a PDF document. {_SAVE}",
    rb"\{\\rtf": f"an RTF document. {_SAVE}",
    rb"SQLite format 3": "an SQLite database. Export the table as CSV.",
    rb"ARROW1|FEA1": "an Arrow (Feather) file. Save it as Parquet or CSV.",
    rb"\x89HDF|MATLAB \d\.\d MAT": f"an HDF5 or MATLAB file. {_SAVE}",
    rb"\x93NUMPY": "a NumPy array. Save it with numpy.savetxt(), or pass it to jaxbf in Python.",
    rb"\x80[\x02-\x05]": f"a Python pickle. {_SAVE}",
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS data set. Export it as CSV.",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": f"an image. {_SAVE}",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": f"HTML or XML. Open it in a spreadsheet. {_SAVE}",
    rb'(\xef\xbb\xbf)?\s*(\[\s*[\[{]|\{\s*")': f"JSON. {_SAVE}",
}
_MEMBERS = {
    "xl/workbook.bin": "a binary workbook (.xlsb)",
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "an Apple Numbers document",
}


def _format_of(content: bytes, name: str) -> str:
    """Return "text", "xlsx", "ods", "xls", "parquet", "sav" or "dta".

    For another format, raise an error with a remedy.
    """
    if content.startswith(b"PK\x03\x04"):
        return _archive(content)
    if found := next((kind for start, kind in _READ.items() if re.match(start, content[:200])), None):
        return found
    if what := next((what for start, what in _REFUSED.items() if re.match(start, content[:200])), None):
        raise InputError(f"The file is {_R if Path(name).suffix.lower() in ('.rds', '.rdata', '.rda') else what}")
    return "text"


def _archive(content: bytes) -> str:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names, size = archive.namelist(), sum(member.file_size for member in archive.infolist())
    except zipfile.BadZipFile:
        raise InputError(f"The file is a damaged workbook or archive. {_SAVE}") from None
    check_size(0, 0, size)
    if what := next((what for member, what in _MEMBERS.items() if member in names), None):
        raise InputError(f"The file is {what}. {_SAVE}")
    if "content.xml" not in names and "[Content_Types].xml" not in names:
        raise InputError("The file is a zip archive. Unpack it first.")
    return "ods" if "content.xml" in names else "xlsx"


# From SPSS, Stata and Parquet files, whose columns have names and types, to columns.

# These match the display formats of dates, and of lengths of time, in SPSS and in Stata.
_DATE = re.compile(r"[AEJS]?DATE|YMDHMS|%-?(t[cCd]|d)")
_TIME = re.compile(r"[DM]?TIME|%-?t[cC]HH:MM")


def _parquet_columns(content: bytes, notes: list[str]) -> list[Column]:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
    about = file.metadata
    stated = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
    check_size(about.num_rows, about.num_columns, stated)
    # A long text is stored once however often it occurs, so the size is known only as the rows are unpacked.
    batches, size = [], 0
    for batch in file.iter_batches(1024):
        batches.append(batch)
        size += batch.nbytes
        check_size(0, 0, size)
    table = pyarrow.Table.from_batches(batches, file.schema_arrow)
    notes.append("Parquet file.")
    pairs = zip(table.column_names, table.columns, strict=True)
    return [typed_column(name, column, 1) for name, column in pairs if not name.startswith("__index_level_")]


def _labelled_columns(content: bytes, kind: str, encoding: str | None, notes: list[str]) -> list[Column]:
    import pyreadstat

    program, reader = ("SPSS", pyreadstat.read_sav) if kind == "sav" else ("Stata", pyreadstat.read_dta)

    def read(**options: Any) -> Any:
        try:
            return reader(io.BytesIO(content), output_format="dict", encoding=_iconv_name(encoding), **options)
        except (UnicodeError, pyreadstat.ReadstatError) as error:
            if not isinstance(error, UnicodeError) and not re.search("encoding|character set", str(error)):
                raise
            raise InputError(
                f"The file's text is not valid {encoding or 'in the encoding that it states'}; name its encoding, "
                "such as cp1252, with encoding=."
            ) from error

    about = read(metadataonly=True)[1]
    width, row_bytes = about.number_columns, sum(about.variable_storage_width.values())
    rows = about.number_rows or 0
    check_size(rows, width, rows * row_bytes)
    # A file need not state its number of rows.
    limit = MAX_CELLS // max(width, 1) + 1
    data, about = read(row_limit=limit, disable_datetime_conversion=True)
    formats = {name: about.original_variable_types.get(name) or "" for name in data}

    def with_dates(names: list[str]) -> dict[str, list[Any]]:
        """Return these columns as dates. One date beyond the year 9999 must not spoil the other columns."""
        try:
            return read(row_limit=limit, usecols=names)[0] if names else {}
        except (OverflowError, ValueError):
            if len(names) > 1:
                return with_dates(names[::2]) | with_dates(names[1::2])
            return {name: [None if v is None else f"date {as_label(v)}" for v in data[name]] for name in names}

    data |= with_dates([name for name in data if _DATE.match(formats[name]) and not _TIME.match(formats[name])])
    # The library would make times of day of these, which start again after 24 hours.
    for name in (name for name in data if _TIME.match(formats[name])):
        data[name] = [None if v is None else as_duration(v if kind == "sav" else v / 1000) for v in data[name]]
    notes.append(f"{program} file; its declared missing codes are missing values, and its value labels name groups.")
    columns = []
    for name, values in data.items():
        check_size(len(values), width)
        is_single = about.readstat_variable_types[name] == "float" and all(isinstance(v, float | None) for v in values)
        columns.append(typed_column(name, np.array(values, np.float32) if is_single else values, 1))
        columns[-1].value_labels = about.variable_value_labels.get(name, {})
        columns[-1].measure = about.variable_measure.get(name, "")
    if kind == "sav" and (place := _weight_place(content)) is not None:
        [column for column in columns if about.readstat_variable_types[column.name] != "string"][place].is_weight = True
    return columns


def _iconv_name(encoding: str | None) -> str | None:
    """Return the name by which pyreadstat knows one of Python's encodings."""
    try:
        name = encoding and codecs.lookup(encoding).name
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}; try utf-8 or cp1252.") from None
    special = {"mac-roman": "macintosh", "shift_jis": "sjis"}
    return name and special.get(name, name.replace("_", "-").replace("iso8859", "iso-8859"))


def _weight_place(content: bytes) -> int | None:
    """Return the place among the numeric variables of the one that WEIGHT BY names in an SPSS file, or None.

    pyreadstat does not report it. The header counts variable records, of which a long text has several.
    """
    order = "<" if struct.unpack_from("<i", content, 64)[0] in (2, 3) else ">"
    at, numeric = 176, 0
    for remaining in range(struct.unpack_from(f"{order}i", content, 76)[0], 0, -1):
        record, width, has_label, missing_codes = struct.unpack_from(f"{order}4i", content, at)
        if record != 2:
            break
        if remaining == 1 and width == 0:
            return numeric
        numeric, at = numeric + (width == 0), at + 32
        if has_label:
            at += 4 + 4 * math.ceil(struct.unpack_from(f"{order}I", content, at)[0] / 4)
        at += 8 * abs(missing_codes)
    return None
