"""Files that the commands write."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxbf._errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def require_writable(path: Path | None) -> None:
    """Raise an error if the path cannot be written.

    This comes before the work, so that a mistyped path costs nothing.
    """
    if path is not None and (path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK)):
        raise InputError(f"Cannot write {path}; name a file in a folder that exists and is writable.")


def write_csv(frame: "pd.DataFrame", path: Path, for_excel: bool = False) -> None:
    """Write a frame as CSV. Excel needs a byte-order mark, or it decodes the file under the system's code page."""
    frame.map(_as_text).to_csv(path, index=False, encoding="utf-8-sig" if for_excel else "utf-8")


def _as_text(cell: Any) -> Any:
    """Return the cell, escaped if it is text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
