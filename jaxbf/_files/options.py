"""What the user says about a file, and the limits on files."""

from dataclasses import dataclass

MAX_BYTES = 200_000_000
MAX_CELLS = 20_000_000
MAX_COLUMNS = 2000


@dataclass(frozen=True)
class ReadOptions:
    """The command line's options of the same names. None leaves a choice to the file."""

    value: str | None = None
    group: str | None = None
    columns: list[str] | None = None
    groups: list[str] | None = None
    layout: str | None = None
    header: bool | None = None
    skip: int = 0
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    nan_policy: str = "raise"
    ignore_censoring: bool = False
