"""From a file or a frame to its data: load it, read it by its layout, and check what was read."""

import inspect
import os
import textwrap
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from jaxbf._errors import InputError
from jaxbf._tables import guards
from jaxbf._tables.files.reading import load_file
from jaxbf._tables.frames import is_crossing, is_frame, load_frame
from jaxbf._tables.layouts.counts import read_counts
from jaxbf._tables.layouts.formula import read_factorial, read_variables
from jaxbf._tables.layouts.groups import read_groups
from jaxbf._tables.layouts.published import read_effects, read_estimates
from jaxbf._tables.options import ROLES, Options, checked_options
from jaxbf._tables.reading import Reading
from jaxbf._tables.table import Table

# A table of any other layout holds groups.
_LAYOUTS = {"counts": read_counts, "effects": read_effects, "estimates": read_estimates}


def read(source: Any, **options: Any) -> Reading:
    """Read a file or a frame as ``jaxbf analyze`` does.

    The source is a frame, or the path of a text, .xlsx, .xls, .ods, .sav, .dta or Parquet file. The result maps each
    group to its values, and every function takes it as data. Its ``notes`` say how the table was read and what was left
    out. A table that could be read in two ways is an `InputError`, which names the option that settles it.

    >>> import jaxbf
    >>> data = jaxbf.read({"hours": [1.5, 2.5], "units": [2, 1]}, value="hours", count="units")
    >>> data["hours"].tolist()
    [1.5, 1.5, 2.5]

    The options are the flags that ``jaxbf analyze --help`` lists for reading a file, and ``help(jaxbf.read)`` has them.
    """
    reading = read_table(load(source, checked_options(**options)))
    return reading._without_missing() if options.get("nan_policy") == "omit" else reading


def _describe(function: Any) -> None:
    """Show the options in the function's signature and at the end of its docstring."""
    source = inspect.Parameter("source", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    own = (inspect.Parameter(one.name, inspect.Parameter.KEYWORD_ONLY, default=one.default) for one in fields(Options))
    lines = "".join(f"{one.name}: {one.metadata['meaning']}\n" for one in fields(Options))
    function.__signature__ = inspect.Signature([source, *own])
    function.__doc__ = f"{inspect.getdoc(function)}\n\n{textwrap.indent(lines, '    ')}"


_describe(read)


def load(source: Any, options: Options) -> Table:
    """Return the columns of a frame or a file."""
    if is_frame(source) or isinstance(source, Mapping):
        return load_frame(source, options)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"read takes a path or a frame, not a {type(source).__name__}.")
    # A file's columns can also be chosen by number, which the reader takes as text.
    names: dict[str, Any] = {role: str(name) for role in ROLES if (name := getattr(options, role)) is not None}
    names |= {role: list(map(str, getattr(options, role) or ())) for role in ("columns", "ignore")}
    return load_file(os.fspath(source), replace(options, **names))


def read_table(table: Table) -> Reading:
    """Return the data in a table, in the layout that its options show."""
    table, factors = _with_crossed_labels(_without_ignored(table))
    options = table.options
    has_errors = options.se or options.variance or options.lower or options.upper
    layout = options.layout or ("counts" if options.trials else "effects" if has_errors else "")
    if options.formula:
        reading, use = (read_factorial if options.subject or layout == "factorial" else read_variables)(table)
    else:
        reading, use = _LAYOUTS.get(layout, read_groups)(table)
    return replace(reading, _doubts=guards.check(table, use), _factors=reading._factors or factors)


def _without_ignored(table: Table) -> Table:
    """Return the table without the columns that the user ignores. A file's own weights must be settled."""
    options, names = table.options, table.options.ignore or []
    index = [level for level in table.index if level.name not in names]
    ignored = [table.column(name) for name in names if name not in {level.name for level in table.index}]
    for column in (column for column in table.columns if column.is_weight and column not in ignored):
        chosen = [getattr(options, role) for role in ROLES if role != "group"] + (options.columns or [])
        if column in map(table.column, filter(None, chosen)) or column.name in (options.formula or ""):
            continue
        if not options.ignore_counts and not (column.approximate == 1).all():
            raise InputError(
                f"The file weights its rows by {column.name!r}. If these are frequencies, name the column with count=. "
                "If they are sampling weights, which would overstate the evidence, ignore_counts=True analyses the "
                "unweighted sample."
            )
        ignored.append(column)
    table.notes.extend(f"Column {column.name!r} was ignored." for column in ignored)
    # A blank takes each one's place, so that the others keep their numbers.
    return replace(
        table, columns=[column.blank() if column in ignored else column for column in table.columns], index=index
    )


def _with_crossed_labels(table: Table) -> tuple[Table, tuple[str, ...]]:
    """Return the table with the columns that a name such as "side:time" joins as one column, and their names."""
    name = table.options.group
    if name is None or not is_crossing(name, [column.name for column in table.columns]):
        return table, ()
    return table.crossed(list(map(table.column, name.split(":")))), tuple(name.split(":"))
