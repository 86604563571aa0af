"""What the user says about a table, and the log of how it was read."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

MAX_CELLS = 20_000_000


@dataclass(frozen=True)
class Choices:
    """The user's choices for reading a table, named as the command line's options.

    None leaves a choice to the table.
    """

    value: str | None = None
    group: str | None = None
    count: str | None = None
    event: str | None = None
    exposure: str | None = None
    event_value: Sequence[object] | None = None
    censored_value: Sequence[object] | None = None
    columns: list[str] | None = None
    groups: list[str] | None = None
    layout: str | None = None
    decimal: str | None = None
    missing: Sequence[float] | None = None
    totals: str | None = None
    hidden: str | None = None
    nan_policy: str = "raise"
    ignore_censoring: bool = False
    ignore_counts: bool = False
    paired: bool = False
    subject: str | None = None
    formula: str | None = None
    trials: str | None = None
    se: str | None = None
    variance: str | None = None


@dataclass
class ReadLog:
    """The log of reading a table. Its notes say what was done, and its warnings say what may be wrong."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def in_python(message: str) -> str:
    """Return a message about a table with the arguments of `read` in place of the command line's flags."""
    message = re.sub(r"--(ignore-\w+|header|paired)\b", r"--\1=True", message).replace("--no-header", "header=False")
    message = re.sub(r"--(nan-policy|layout|totals|hidden) (\w+)", r'--\1="\2"', message)
    return re.sub(r'(?<!\S)--([a-z][a-z-]+)(?:=| (?=["\d-]))?', lambda flag: flag[1].replace("-", "_") + "=", message)
