"""Data frames and series, in long and wide form. Neither pandas nor Polars is imported."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxbf._errors import InputError
from jaxbf._inputs.cells import Column, numbers
from jaxbf._inputs.choices import Choices, ReadLog, in_python
from jaxbf._inputs.gathering import gather
from jaxbf._inputs.matched import is_crossing
from jaxbf._inputs.reading import Reading
from jaxbf._inputs.roles import AUXILIARY_ROLES
from jaxbf._inputs.summary_rows import names_a_statistic
from jaxbf._inputs.typed import typed_column, typed_numbers
from jaxbf._inputs.unused_columns import CROSSTAB_ROWS
from jaxbf._protocol.summaries import Summary


def read_with_warnings(frame: Any, choices: Choices) -> Reading:
    """Return the data in a frame that was passed straight to a method, and issue the warnings about them."""
    try:
        reading = read_frame(frame, choices)._reworded(in_python)
    except InputError as error:
        raise InputError(in_python(str(error))) from None
    for warning in reading.warnings:
        warnings.warn(warning, stacklevel=8)
    return reading


def is_grouped(data: object) -> bool:
    return type(data).__name__.endswith("GroupBy")


def is_frame(data: object) -> bool:
    if is_grouped(data):
        return type(data).__name__ != "SeriesGroupBy"
    is_lazy = hasattr(data, "collect") and not hasattr(data, "__len__")
    return is_lazy or (hasattr(data, "columns") and not isinstance(data, Summary))


def read_frame(frame: Any, choices: Choices) -> Reading:
    """Return the data in a frame. Its messages name the command line's flags, so the caller rewords them."""
    order = None
    if is_grouped(frame):
        frame, key, order = _ungrouped(frame)
        if choices.group not in (None, key):
            raise InputError(f"The frame is already grouped by {key!r}; omit --group.")
        choices = replace(choices, group=key)
    if hasattr(frame, "collect") and not hasattr(frame, "__len__"):
        frame = frame.collect()
    names, sources = _named_columns(frame)
    index = _index_levels(frame)
    for role in ("group", "subject", *AUXILIARY_ROLES):
        if (name := getattr(choices, role)) in index and name not in names:
            names, sources = [*names, name], [*sources, index.pop(name)]

    def known(name: Any) -> str:
        if names.count(name) != 1 and not (name == choices.group and is_crossing(name, names)):
            fault = "more than one column" if name in names else "no column"
            raise InputError(f"The frame has {fault} {name!r}; its columns are {', '.join(map(repr, names))}.")
        return str(name) or "column 1"

    named: dict[str, Any] = {
        role: known(name)
        for role in ("value", "group", "subject", *AUXILIARY_ROLES)
        if (name := getattr(choices, role)) is not None
    }
    choices = replace(choices, columns=choices.columns and list(map(known, choices.columns)), **named)
    chosen = {*named.values(), *named.get("group", "").split(":"), *(choices.columns or ())}
    guessed = choices.value is None and not choices.columns
    # Beside the chosen columns, a mapping may hold anything.
    columns = [
        typed_column(str(name) or "column 1", source)
        for name, source in zip(names, sources, strict=True)
        if guessed or str(name) in chosen or (hasattr(source, "__len__") and not isinstance(source, str))
    ]
    if not columns:
        raise InputError("The frame has no columns.")
    aligned = [column for column in columns if guessed or column.name in chosen] if named or choices.formula else []
    if odd := next((column for column in aligned if len(column.cells) != len(aligned[0].cells)), None):
        raise InputError(
            f"Column {aligned[0].name!r} has {len(aligned[0].cells)} entries "
            f"and column {odd.name!r} has {len(odd.cells)}. Give each an entry for every row."
        )
    # Only matched rows, the layouts of particular tests and small tables of counts have a use for the index.
    is_needed = any([choices.paired, choices.layout, choices.se, choices.variance, choices.trials])
    is_needed = is_needed or len(columns[0].cells) <= CROSSTAB_ROWS
    levels = [typed_column(str(name), level) for name, level in index.items() if is_needed]
    reading = gather(_padded(columns, choices.value), choices, _parse, ReadLog(), guess_long=False, index=levels)
    if order and reading.form == "long" and not choices.groups and set(order) == set(reading.groups):
        reading = replace(reading, groups=order, arrays={name: reading.arrays[name] for name in order})
    return reading


def _parse(columns: list[Column]) -> list[np.ndarray]:
    return [numbers(column, ".") if column.source is None else typed_numbers(column) for column in columns]


def _padded(columns: list[Column], value: str | None = None) -> list[Column]:
    """Return columns of one length, since those of a mapping may differ.

    If one column holds the values, those of other lengths are unrelated and dropped. Otherwise short ones are padded.
    """
    if value is not None:
        size = next(len(column.cells) for column in columns if column.name == value)
        return [column for column in columns if len(column.cells) == size]
    size = max(len(column.cells) for column in columns)
    return [
        column
        if len(column.cells) == size
        else typed_column(column.name, [*column.source, *[None] * (size - len(column.cells))])
        for column in columns
    ]


def _named_columns(frame: Any) -> tuple[list[Any], list[Any]]:
    if isinstance(frame, Mapping):
        return list(frame), list(frame.values())
    if hasattr(frame, "column_names"):
        return list(frame.column_names), list(frame.columns)
    if not hasattr(frame, "iloc"):
        return list(frame.columns), [frame[name] for name in frame.columns]
    names, sources = list(frame.columns), [frame.iloc[:, at] for at in range(frame.shape[1])]
    # describe() and frame.loc["mean"] = ... label their rows in the index.
    if frame.index.is_unique and any(isinstance(name, str) and names_a_statistic(name) for name in frame.index[-8:]):
        return ["", *names], [frame.index, *sources]
    return names, sources


def _index_levels(frame: Any) -> dict[Any, Any]:
    """Return the levels of a pandas frame's index by their names, unless it only numbers the rows."""
    if not hasattr(frame, "iloc") or type(frame.index).__name__ == "RangeIndex":
        return {}
    return {
        f"index {at or ''}".strip() if name is None else name: frame.index.get_level_values(at)
        for at, name in enumerate(frame.index.names)
    }


def _ungrouped(grouped: Any) -> tuple[Any, Any, list[str] | None]:
    """Return the frame behind a groupby, the column that groups it, and pandas' order of the groups."""
    parts = vars(grouped)
    frame, keys = parts.get("obj", parts.get("df")), parts.get("keys", parts.get("by"))
    key = keys[0] if isinstance(keys, list | tuple) and len(keys) == 1 else keys
    if frame is None or not isinstance(key, str | int) or key not in list(frame.columns):
        raise InputError("This groupby is not by one column. Pass the frame itself, with --value and --group.")
    if "obj" not in parts:
        return frame, key, None
    if selected := parts.get("_selection"):
        frame = frame[list(dict.fromkeys([key, *selected]))]
    return (
        frame,
        key,
        list(typed_column("", list(grouped.size().index if grouped.as_index else grouped.size()[key])).texts),
    )
