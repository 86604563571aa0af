"""From a file of any format to a table."""

import codecs
import gc
import io
import itertools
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
from jaxbf._tables.cells import (
    Cell,
    Column,
    as_duration,
    as_label,
    has_plus_sign,
    is_missing,
    is_nearly_number,
    is_number,
    words,
)
from jaxbf._tables.files.rows import Row, Sheet, ods_sheet, sheet_rows, text_sheet, xls_sheet, xlsx_sheet
from jaxbf._tables.frames import typed_column
from jaxbf._tables.options import MAX_BYTES, MAX_CELLS, Options, check_size
from jaxbf._tables.signs import is_label_name, is_subject_name, is_value_name
from jaxbf._tables.table import Table, chosen_names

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


# From rows of cells to named columns: the title, the header and the rows of data.

_SAMPLED_ROWS = 2000


def find_table(sheet: Sheet, options: Options, notes: list[str]) -> Table:
    """Return the columns that hold anything, with their names if a header gives them."""
    if not (filled := sheet_rows(sheet, options, notes)):
        raise InputError("The file holds no data.")
    if empty := filled[-1][0] - filled[0][0] + 1 - len(filled):
        notes.append(f"Skipped {empty:,} empty row(s).")
    wanted = {name.casefold() for name in chosen_names(options)}
    start, has_header = _locate(filled, options.header)
    top, start = _header_rows(filled, start - 1, wanted) if has_header else (start, start)
    title, header, body = filled[:top], filled[top][1] if has_header else [], filled[start:]
    if title:
        notes.append(
            f"Skipped above the table: {'; '.join(f'row {number} ({_shown(cells)})' for number, cells in title[:5])}."
        )
    notes.append(f"The header is row {filled[top][0]}." if header else "There is no header.")
    if start > top + 1:
        notes.append(f"Skipped {start - top - 1} further header row(s), first {_shown(filled[top + 1][1])}.")
    if skipped := {
        number for number, cells in body if _is_comment(cells) or (cells == header and not any(map(is_number, cells)))
    }:
        notes.append(f"Skipped {len(skipped)} comment(s) or repeated header(s), first in row {min(skipped)}.")
        body = [row for row in body if row[0] not in skipped]
    if not body:
        raise InputError("The file has a header, but no rows of data.")
    if header and _has_row_names(header, body, sheet.delimiter):
        header = ["", *header]
        notes.append("The header is one name short, so the first column holds row names, as R writes them.")
    elif header:
        header, body = _without_side_notes(header, body, wanted, notes)
    for number, cells in body if header else ():
        if len(cells) > len(header):
            raise InputError(
                f"Row {number} ({_shown(cells)}) has more cells than the header has names. Name every column, "
                "and quote any number or label that holds the delimiter."
            )
    numbers = [number for number, _ in body]
    names = header or [""] * max(len(cells) for _, cells in body)
    columns = []
    for at, name in enumerate(names):
        own = [cells[at] if at < len(cells) else "" for _, cells in body]
        columns.append(Column(as_label(name) or f"column {at + 1}", own, numbers, hidden=at in sheet.hidden_columns))
    return Table(columns, options, notes, sheet.delimiter, has_header)


def _header_rows(rows: list[Row], at: int, wanted: set[str]) -> tuple[int, int]:
    """Return the row of names and the first row of data, given one row of the header."""
    end = at + 1
    while end < min(len(rows) - 1, at + 3) and _is_subheader(rows[end][1], rows[end - 1][1]):
        end += 1

    def has_wanted(cells: list[Cell]) -> bool:
        return bool(wanted) and wanted <= {as_label(cell).casefold() for cell in cells}

    top = at
    while top and rows[top - 1][0] + 3 > rows[top][0] and _count(rows[top - 1][1]) >= _count(rows[top][1]):
        if has_wanted(rows[top][1]) or not _is_subheader(rows[top][1], rows[top - 1][1]):
            break
        top -= 1
    if not has_wanted(rows[top][1]):
        top = next((above for above in range(max(top - 2, 0), top) if has_wanted(rows[above][1])), top)
    return top, end


def _shown(cells: list[Cell]) -> str:
    return repr(" | ".join(map(as_label, cells))[:60])


def _is_comment(cells: list[Cell]) -> bool:
    return isinstance(cells[0], str) and cells[0][:2] == "# " and not any(map(is_number, cells[1:]))


def _locate(rows: list[Row], has_header: bool | None) -> tuple[int, bool]:
    """Return the row at which the data start, and whether the row above it is a header."""
    table = [cells for _, cells in rows[:_SAMPLED_ROWS]]
    start = next((at for at, cells in enumerate(table) if any(map(is_number, cells))), None)
    if start is None and len(table) == 1:
        raise InputError(f"The file has one row ({_shown(table[0])}), and no numbers.")
    if start is None:
        # A title or a comment above the table has one cell, and may hold a date.
        first = next((at for at, cells in enumerate(table[:-1]) if _count(cells) > 1 and not _is_comment(cells)), 0)
        start = next((at for at in range(first, len(table)) if any(map(is_nearly_number, table[at]))), first + 1)
    width = max(_count(cells) for cells in table[start:])
    if has_header is False:
        return next((at for at in range(start) if _count(table[at]) > 1 or width == 1), start), False

    # A row with a faulty value has no number either, and must not pass for the header.
    while start and _is_faulty_data(table, start - 1, width):
        start -= 1
    candidates = [at for at in range(start) if _count(table[at]) > 1 or width == 1 or (len(table[at]) == width == 2)]
    if candidates:
        return max(reversed(candidates), key=lambda at: min(_count(table[at]), width)) + 1, True
    if has_header or _names_above_numbers(table[start], table[start + 1 :]) or _names_labels(table[start:]):
        return start + 1, True
    if _could_be_numeric_names(table[start], table[start + 1 :]):
        raise InputError(
            f"Row {rows[start][0]} ({_shown(table[start])}) could be numeric labels or data. "
            "Pass header=True or header=False."
        )
    return start, False


def _count(cells: list[Cell]) -> int:
    return sum(cell != "" for cell in cells)


def _below(rows: list[list[Cell]], place: int) -> list[Cell]:
    return [cells[place] for cells in rows if place < len(cells) and not is_missing(cells[place])]


def _is_faulty_data(table: list[list[Cell]], at: int, width: int) -> bool:
    cells, rest = table[at], [row for row in table[at + 1 :] if row != table[at]]
    if any(cell != "" and cell in _below(rest, place) for place, cell in enumerate(cells)):
        return True
    if (
        at
        and len(cells) == width == 1
        and (is_value_name(str(table[at - 1][0])) or re.search(r"\d[.,]\d+$", str(cells[0])))
    ):
        return True
    # Cells such as "65+" are censored lifetimes, unless they are names with no header above them.
    if any(map(has_plus_sign, cells)) and (
        (at > 0 and _count(table[at - 1]) >= width > 1)
        or (all(map(has_plus_sign, cells)) and any(has_plus_sign(cell) for row in rest for cell in row))
    ):
        return True
    if not all(is_missing(cell) or is_nearly_number(cell) for cell in cells):
        return False
    # Names such as "10 mg" and "20 mg" are a header, unless one stands above them.
    has_names_above = at > 0 and _count(table[at - 1]) >= width
    return has_names_above or width == 1 or (len(cells) > 1 and all(map(is_missing, cells)))


def _names_above_numbers(first: list[Cell], rest: list[list[Cell]]) -> bool:
    """Return whether a first row that holds numbers, such as "control, 5, 10", is a header all the same."""
    return any(
        not (is_number(cell) or is_missing(cell) or is_nearly_number(cell)) and below and all(map(is_number, below))
        for place, cell in enumerate(first)
        for below in [_below(rest, place)]
    )


def _names_labels(table: list[list[Cell]]) -> bool:
    """Return whether a first row such as "arm, 0, 1" starts with the name of a column of labels."""
    first = as_label(table[0][0])
    return (
        (is_label_name(first) or is_subject_name(first))
        and len(words(first)) == 1
        and first not in _below(table[1:], 0)
    )


def _could_be_numeric_names(first: list[Cell], rest: list[list[Cell]]) -> bool:
    # A crosstab of codes has them in order, after a name that is no label of a later row.
    codes = list(map(as_label, first[1:]))
    is_coded = len(codes) > 1 and any(codes == [str(low + at) for at in range(len(codes))] for low in (0, 1))
    if is_coded and rest and not is_number(first[0]) and first[0] not in _below(rest, 0):
        return True
    names = [as_label(cell) for cell in first if cell != ""]
    if not rest or not all(name.isascii() and name.isdigit() for name in names):
        return False
    values, others = (list(map(int, names)), [as_label(cell) for cells in rest for cell in cells if is_number(cell)])
    if len(values) == 1:
        return values == [0]
    if first[0] == "" or values == list(range(min(values[0], 1), min(values[0], 1) + len(values))):
        return True
    fractional = sum(not other.lstrip("-").isdigit() for other in others) > 0.6 * len(others)
    rising = all(a < b for a, b in itertools.pairwise(values))
    apart = all(
        sizes and not min(sizes) / 2 <= value <= 2 * max(sizes)
        for place, value in enumerate(values)
        for sizes in [[float(text) for text in map(as_label, _below(rest, place)) if text.isascii() and text.isdigit()]]
    )
    return fractional or (rising and apart)


# What stands around a table's data: further header rows, row names, and notes at the side.

_UNIT = (
    r"[kcmµμunpd]?(m|g|s|l|mol|pa)[23²³]?|[kmµμ][vawjn]|[km]?hz|sec(ond)?s?|min(ute)?s?|h|hrs?|hours?|days?|weeks?|"
    r"months?|years?|%|°[cf]?|ppm|psi|bar|rpm|mmhg|lbs?|units?|cycles|points|usd|eur"
)
_UNITS = re.compile(rf"\(.*\)|\[.*\]|\{{.*\}}|-|(in )?({_UNIT})( ?/ ?({_UNIT}))?", re.I)


def _is_subheader(cells: list[Cell], above: list[Cell]) -> bool:
    """Return whether a row holds units, or a survey's questions, for the names above it."""
    texts = [as_label(cell) for cell in cells if cell != ""]
    if any(map(is_number, texts)) or all(map(is_missing, texts)):
        return False
    if all(map(_UNITS.fullmatch, texts)):
        return True
    if len(cells) != len(above) or len(cells) < 2 or cells == above or any(map(is_nearly_number, texts)):
        return False
    folded = [[re.sub(r"[\W_]", "", as_label(cell)).casefold() for cell in row] for row in (cells, above)]
    restates = any(first and first == second for first, second in zip(*folded, strict=True))
    asks = any(len(text) > 12 and text.endswith("?") for text in texts)
    return len(set(texts)) == 1 < len(texts) or (len(texts) == len(cells) and (restates or asks))


def _has_row_names(header: list[Cell], body: list[Row], delimiter: str | None) -> bool:
    """Return whether every row starts with a name of its own, for which the header has no place."""
    if delimiter is None or len(body) < 3 or header[0] == "" or any(len(cells) != len(header) + 1 for _, cells in body):
        return False
    # An unquoted decimal comma adds a cell too.
    rest = (cells[1:] for _, cells in body[:100])
    if delimiter == "," and not any(is_number(cell) and "." in str(cell) for cells in rest for cell in cells):
        return False
    names = [as_label(cells[0]) for _, cells in body]
    if all(name.isascii() and name.isdigit() for name in names):
        return all(int(first) < int(second) for first, second in itertools.pairwise(names))
    return len(set(names)) == len(names) and not any(map(is_number, names))


def _without_side_notes(
    header: list[Cell], body: list[Row], wanted: set[str], notes: list[str]
) -> tuple[list[Cell], list[Row]]:
    """Return the header and the rows without the notes that stand beyond an empty column or past the last name."""
    first = next(at for at, name in enumerate(header) if name != "")
    for edge in [*(at for at in range(first, len(header)) if header[at] == ""), len(header)]:
        beyond = [cells for _, cells in body if len(cells) > edge]
        names = [as_label(name) for name in header[edge:] if name != ""]
        if not beyond or wanted & {name.casefold() for name in names}:
            continue
        if all(cells[edge] == "" for cells in beyond):
            has_text = any(not is_number(cell) and not is_missing(cell) for cells in beyond for cell in cells[edge:])
            is_sparse = len(beyond) <= 0.6 * len(body)
            is_notes = has_text and is_sparse if names else has_text or is_sparse
        else:
            # A stray delimiter also pushes text past the last name, but leaves that column with more than numbers.
            last = (cells[edge - 1] for _, cells in body if len(cells) >= edge)
            is_notes = not names and not any(is_number(cells[edge]) for cells in beyond)
            is_notes = (
                is_notes and all(is_number(cell) or is_missing(cell) for cell in last) and len(beyond) < len(body)
            )
        if is_notes:
            notes.append(f"Skipped notes beside the table, from column {edge + 1} on, in {len(beyond):,} row(s).")
            cut = ((number, cells[:edge]) for number, cells in body)
            return header[:edge], [row for row in cut if any(cell != "" for cell in row[1])]
    return header, body
