"""What the user can say about a table, and the limits on tables.

`Options` is the only list of these. `read` takes its fields as keywords, and the command line as flags.
"""

from dataclasses import dataclass, field, fields
from typing import Any

from jaxbf._errors import InputError

MAX_BYTES, MAX_COLUMNS, MAX_CELLS = 200_000_000, 2000, 20_000_000
# These columns say something about each observation. They are never guessed.
AUXILIARY_ROLES = ("count", "event", "exposure", "trials", "se", "variance")
ROLES = ("value", "group", "subject", *AUXILIARY_ROLES, "lower", "upper")


def _option(meaning: str, takes: Any, default: Any = None, is_list: bool = False) -> Any:
    """Return a field. It ``takes`` a kind of word such as "COLUMN", one of a tuple of choices, or a type."""
    return field(default=default, metadata={"meaning": meaning, "takes": takes, "is_list": is_list})


@dataclass(frozen=True)
class Options:
    """The user's choices for reading a table. None leaves a choice to the table."""

    value: Any = _option("the column of observations", "COLUMN")
    group: Any = _option("the column of group labels; A:B makes a group of each combination of two", "COLUMN")
    columns: Any = _option("in wide form, the columns that are groups, conditions or outcomes", "COLUMN", is_list=True)
    groups: Any = _option("the groups to use, in this order", "LABEL", is_list=True)
    subject: Any = _option("in long form, the column that names the pairs or subjects", "COLUMN")
    paired: bool = _option("take the differences of two groups", bool, False)
    formula: str | None = _option('read the columns of a regression, such as "y ~ group + age"', "TEXT")
    count: Any = _option("the column that says how often each row occurred", "COLUMN")
    event: Any = _option("the column that says which lifetimes ended", "COLUMN")
    event_value: Any = _option("the entries that mean an event, or the outcome that is a success", "X", is_list=True)
    censored_value: Any = _option("the entries that mean a censored lifetime", "X", is_list=True)
    exposure: Any = _option("the column of the time or size behind each count", "COLUMN")
    trials: Any = _option("the column of the number of trials behind each count of successes", "COLUMN")
    se: Any = _option("the column of the effects' standard errors", "COLUMN")
    variance: Any = _option("the column of their variances", "COLUMN")
    lower: Any = _option("the column of the lower ends of their confidence intervals", "COLUMN")
    upper: Any = _option("the column of the upper ends", "COLUMN")
    ratios: bool | None = _option("whether the effects are ratios, whose logs are then tested", bool)
    ignore: Any = _option("columns that play no part, whatever they seem to be", "COLUMN", is_list=True)
    ignore_censoring: bool = _option("take every value as observed", bool, False)
    ignore_counts: bool = _option("take every row as one observation", bool, False)
    layout: str | None = _option(
        "the form of the table, if neither it nor the test shows that",
        ("long", "wide", "summary", "matched", "counts", "effects", "estimates", "factorial"),
    )
    labels: str | None = _option("labels that differ only in case or by stray marks", ("merge", "keep"))
    totals: str | None = _option("rows and columns that may sum up the others", ("drop", "keep"))
    missing: Any = _option("codes for a missing value, such as 999; an empty list if there are none", float, None, True)
    nan_policy: str = _option("whether missing values are an error or are left out", ("raise", "omit"), "raise")
    header: bool | None = _option("whether the file has a row of names", bool)
    skip: int = _option("the number of rows to ignore at the top of the file", int, 0)
    delimiter: str | None = _option("one character, or tab or space", "C")
    decimal: str | None = _option("the decimal mark", (".", ","))
    encoding: str | None = _option("the file's encoding, such as cp1252", "NAME")
    sheet: str | None = _option("the sheet of a workbook", "NAME")
    hidden: str | None = _option("a sheet's hidden rows and columns", ("skip", "include"))

    def refuse_all_but(self, allowed: tuple[str, ...], table: str) -> None:
        """Raise an error for a choice of columns that this kind of table has no use for, since it would be ignored."""
        choices = *ROLES, "columns", "groups", "paired", "event_value", "ratios"
        if given := [name for name in choices if name not in allowed and getattr(self, name)]:
            raise InputError(f"{given[0]}= does not go with {table}; omit it, or choose a test that takes it.")


def checked_options(**given: Any) -> Options:
    """Return the options from keyword arguments, where one entry may stand for a list of one."""
    known = {one.name: one for one in fields(Options)}
    for name, value in given.items():
        if name not in known:
            raise TypeError(f"There is no keyword argument {name!r}.")
        takes, is_list = known[name].metadata["takes"], known[name].metadata["is_list"]
        if isinstance(takes, tuple) and value not in (*takes, known[name].default):
            raise InputError(f"{name} must be one of {', '.join(map(repr, takes))}, not {value!r}.")
        if is_list and value is not None:
            given[name] = list(value) if hasattr(value, "__len__") and not isinstance(value, str) else [value]
        elif name == "group" and isinstance(value, list):
            given[name] = ":".join(map(str, value))
        elif takes == "COLUMN" and hasattr(value, "__len__") and not isinstance(value, str | tuple):
            raise InputError(f"{name}= takes the name of a column; put these entries in the frame first.")
    if not (hasattr(skip := given.get("skip", 0), "__index__") and skip >= 0):
        raise InputError(f"skip must be a whole number, 0 or more, not {skip!r}.")
    try:
        missing = given.get("missing") and list(map(float, given["missing"]))
    except (TypeError, ValueError):
        raise InputError(f"missing must list numbers, not {given['missing']!r}.") from None
    given |= {"missing": missing, "groups": list(map(str, given.get("groups") or ()))}
    return Options(**given)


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
