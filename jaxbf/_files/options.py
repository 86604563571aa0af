"""What the user says about a file, and the limits on files."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypedDict

from jaxbf._errors import InputError
from jaxbf._inputs.choices import MAX_CELLS, Choices

MAX_BYTES = 200_000_000
MAX_COLUMNS = 2000


@dataclass(frozen=True)
class ReadOptions(Choices):
    """The choices for reading any table, together with the options that only a file has."""

    header: bool | None = None
    skip: int = 0
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None


class TableOptions(TypedDict, total=False):
    """The keyword arguments of `read` that functions such as `analyze` take beside their own."""

    event_value: Any
    censored_value: Any
    columns: Sequence[Any] | None
    groups: Sequence[Any] | None
    layout: str | None
    header: bool | None
    skip: int
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    missing: Sequence[float] | float | None
    totals: str | None
    hidden: str | None
    ignore_censoring: bool
    ignore_counts: bool
    subject: Any
    formula: str | None
    trials: Any
    se: Any
    variance: Any


def for_model(options: ReadOptions, model: Any) -> ReadOptions:
    """Return the options with the layout of the model's own kind of table, if it has one."""
    layout = "matched" if model.is_matched else model.table_layout
    return replace(options, layout=layout, paired=options.paired and not model.is_matched) if layout else options


def check_size(rows: int, columns: int, unpacked_bytes: int = 0) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"The table passes the limit of {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells. "
            "Put observations in rows, keep only the columns needed, or give summary statistics."
        )
    if unpacked_bytes > MAX_BYTES:
        raise InputError(
            f"The file unpacks to more than the limit of {MAX_BYTES // 10**6} MB. "
            "Keep only the columns needed, or save it as CSV."
        )
