"""Files that the commands write."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxbf._errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def require_writable(path: Path | None) -> None:
    """Before the work, so that a mistyped path costs nothing."""
    if path is not None and (path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK)):
        raise InputError(f"Cannot write {path}; name a file in a folder that exists and is writable.")


def write_csv(frame: "pd.DataFrame", path: Path, for_excel: bool = False) -> None:
    """Without a byte-order mark, Excel decodes a CSV under the system's code page."""
    frame.map(_as_text).to_csv(path, index=False, encoding="utf-8-sig" if for_excel else "utf-8")


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
