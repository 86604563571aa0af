"""Which format a file has, by its first bytes, and the libraries that read it."""

import importlib
import io
import re
import zipfile
from pathlib import Path
from typing import Any

from jaxbf._errors import InputError
from jaxbf._tables.options import check_size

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


def format_of(content: bytes, name: str) -> str:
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


def library(module: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"Reading {kind} files needs {module.partition('.')[0]}. "
            'Run pip install "jaxbf[files]", or save the table as CSV.'
        ) from None
