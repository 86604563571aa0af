"""The public function ``jaxbf.read``."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from jaxbf._arguments import as_floats, check_count
from jaxbf._errors import InputError
from jaxbf._files.options import ReadOptions
from jaxbf._files.reading import read_file
from jaxbf._inputs.choices import in_python
from jaxbf._inputs.frames import is_frame, read_frame
from jaxbf._inputs.reading import Reading
from jaxbf._inputs.roles import AUXILIARY_ROLES

_ALLOWED = {
    "layout": (None, "long", "wide", "summary", "matched", "counts", "effects", "estimates"),
    "decimal": (None, ".", ","),
    "totals": (None, "drop", "keep"),
    "hidden": (None, "skip", "include"),
    "nan_policy": ("raise", "omit"),
}


def read(
    source: Any,
    *,
    value: Any = None,
    group: Any = None,
    count: Any = None,
    event: Any = None,
    exposure: Any = None,
    event_value: Any = None,
    censored_value: Any = None,
    columns: Sequence[Any] | None = None,
    groups: Sequence[Any] | None = None,
    layout: str | None = None,
    header: bool | None = None,
    skip: int = 0,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    missing: Sequence[float] | float | None = None,
    totals: str | None = None,
    hidden: str | None = None,
    nan_policy: str = "raise",
    ignore_censoring: bool = False,
    ignore_counts: bool = False,
    paired: bool = False,
    subject: Any = None,
    formula: str | None = None,
    trials: Any = None,
    se: Any = None,
    variance: Any = None,
) -> Reading:
    """Read a file or a frame as ``jaxbf analyze`` does. The options are that command's flags.

    The result maps each group to its values, and every function takes it as data. Its ``notes`` say how the table
    was read and what was left out. Its ``warnings`` are also issued as Python warnings. With ``nan_policy="omit"``
    missing values are dropped.

    Args:
        source: The path of a text, .xlsx, .xls, .ods, .sav, .dta or Parquet file, or a frame.
        value, group, count: The columns of observations, of labels, and of how often each value occurred. A list
            of columns of labels makes a group of each combination.
        event: The column that says which lifetimes ended. The groups are then `Censored`, as they are for "12+".
        event_value, censored_value: Its entries that mean an event, or a censored value. Either list is enough.
        exposure: The column of the time or size behind each count in ``value``. The groups are then `Counts`.
        columns: In wide form, the columns that are groups.
        groups: The groups to use, in this order.
        missing: Numbers that stand for a missing value, such as 999. An empty list says that there are none.
        totals: "drop" or "keep" rows that may sum up the others.
        hidden: "skip" or "include" a sheet's hidden rows and columns.
        paired, subject: Take the differences of two groups. In long form ``subject`` is the column that matches them.
            With more than two groups it matches them for `RepeatedMeasures`.
        formula: Read the columns of this formula, for a `Regression`. ``event``, ``exposure`` or ``trials`` then goes
            with its response, and ``event_value`` without ``event`` names the response's entry that is a success.
        trials: The column of the numbers of trials, if the response or ``value`` counts successes.
        se, variance: The column of the standard errors, or of the variances, of the effects in ``value``.
        layout: "long", "wide" or "summary", if the table does not show it. For a test with a table of its own it is
            "matched" (`RepeatedMeasures`, `Correlation`), "counts" (`Proportions`), "effects" (`MetaAnalysis`) or
            "estimates" (`Fitted`). `analyze` chooses these by itself.

    >>> import jaxbf
    >>> data = jaxbf.read({"hours": [1.5, 2.5], "units": [2, 1]}, value="hours", count="units")
    >>> data["hours"].tolist()
    [1.5, 1.5, 2.5]
    """
    given = dict(locals())
    options = read_options(**{field.name: given[field.name] for field in fields(ReadOptions)})
    try:
        reading = read_source(source, options)
    except InputError as error:
        raise InputError(in_python(str(error))) from error.__cause__
    reading = replace(reading._reworded(in_python), notes=list(map(in_python, reading.notes)))
    for warning in reading.warnings:
        warnings.warn(warning, stacklevel=2)
    return _without_missing(reading) if nan_policy == "omit" and reading.form in ("long", "wide") else reading


def read_options(**given: Any) -> ReadOptions:
    """Return the checked options, given as the keyword arguments of `read`."""
    options = ReadOptions(**given)
    for name, allowed in _ALLOWED.items():
        if getattr(options, name) not in allowed:
            raise InputError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {getattr(options, name)!r}.")
    return replace(
        options,
        group=":".join(map(str, options.group)) if isinstance(options.group, list) else options.group,
        event_value=_listed(options.event_value),
        censored_value=_listed(options.censored_value),
        columns=_listed(options.columns),
        groups=[str(name) for name in _listed(options.groups) or ()],
        skip=check_count(options.skip, "skip", 0),
        missing=None if options.missing is None else as_floats(_listed(options.missing), "missing").tolist(),
    )


def _listed(given: Any) -> list[Any] | None:
    return None if given is None else [given] if isinstance(given, str | int | float | np.generic) else list(given)


def read_source(source: Any, options: ReadOptions) -> Reading:
    """Return the data in a frame or a file. Its messages name the command line's flags."""
    if is_frame(source) or isinstance(source, Mapping):
        return read_frame(source, options)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"read takes a path or a frame, not a {type(source).__name__}.")
    # A file's columns can also be chosen by number, which the reader takes as text.
    names: dict[str, Any] = {
        r: str(name)
        for r in ("value", "group", "subject", *AUXILIARY_ROLES)
        if (name := getattr(options, r)) is not None
    }
    return read_file(
        os.fspath(source), replace(options, columns=[str(name) for name in options.columns or ()], **names)
    )


def _without_missing(reading: Reading) -> Reading:
    kept = {name: values == values for name, values in reading.arrays.items()}
    omitted = sum(int((~present).sum()) for present in kept.values())

    def taken(parts: Any) -> Any:
        return parts and {name: parts[name][present] for name, present in kept.items()}

    return replace(
        reading,
        arrays=taken(reading.arrays),
        rows=taken(reading.rows),
        events=taken(reading.events),
        exposures=taken(reading.exposures),
        _omitted=omitted,
        notes=reading.notes + [f"Omitted {omitted:,} missing value(s)."] * (omitted > 0),
    )
