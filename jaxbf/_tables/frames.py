"""From a frame, or a mapping of columns, to a table. Neither pandas nor Polars is imported."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxbf._errors import InputError
from jaxbf._tables.cells import Cell, Column, type_name
from jaxbf._tables.guards import CROSSTAB_ROWS
from jaxbf._tables.options import ROLES, Options
from jaxbf._tables.table import Table
from jaxbf._tables.totals import names_a_statistic


def is_grouped(data: object) -> bool:
    return type(data).__name__.endswith("GroupBy")


def is_frame(data: object) -> bool:
    if is_grouped(data):
        return type(data).__name__ != "SeriesGroupBy"
    is_lazy = hasattr(data, "collect") and not hasattr(data, "__len__")
    return is_lazy or (hasattr(data, "columns") and hasattr(data, "__len__"))


def is_crossing(name: Any, names: Sequence[Any]) -> bool:
    """Return whether a name such as "side:time" is no column, but joins those of several."""
    return isinstance(name, str) and name not in names and set(name.split(":")) <= set(map(str, names))


def require_one_index(parts: Sequence[Any]) -> None:
    """Raise an error if series whose rows belong together have the same labels in different places."""
    indexes = [part.index for part in parts if hasattr(part, "iloc")]
    if any(not index.equals(indexes[0]) and set(index) & set(indexes[0]) for index in indexes):
        raise InputError("The series have different indexes, so their rows are unmatched. Align them, or pass arrays.")


def load_frame(frame: Any, options: Options) -> Table:
    """Return the columns of a frame, of a frame that is grouped by one column, or of a mapping."""
    order = None
    if is_grouped(frame):
        frame, key, order = _ungrouped(frame)
        if options.group not in (None, key):
            raise InputError(f"The frame is already grouped by {key!r}; omit group=.")
        options = replace(options, group=key)
    if hasattr(frame, "collect") and not hasattr(frame, "__len__"):
        frame = frame.collect()
    names, sources = _named_columns(frame)
    index = _index_levels(frame)
    for role in ROLES[1:]:
        if (name := getattr(options, role)) in index and name not in names:
            names, sources = [*names, name], [*sources, index.pop(name)]

    def known(name: Any) -> str:
        if names.count(name) != 1 and not (name == options.group and is_crossing(name, names)):
            fault = "more than one column" if name in names else "no column"
            raise InputError(f"The frame has {fault} {name!r}; its columns are {', '.join(map(repr, names))}.")
        return str(name) or "column 1"

    named: dict[str, Any] = {role: known(name) for role in ROLES if (name := getattr(options, role)) is not None}
    ignored = [str(name) if name in index else known(name) for name in options.ignore or ()]
    options = replace(options, columns=options.columns and list(map(known, options.columns)), ignore=ignored, **named)
    chosen = {*named.values(), *named.get("group", "").split(":"), *(options.columns or ())}
    guessed = options.value is None and not options.columns
    # Beside the chosen columns, a mapping may hold anything.
    columns = [
        typed_column(str(name) or "column 1", source)
        for name, source in zip(names, sources, strict=True)
        if guessed or str(name) in chosen or (hasattr(source, "__len__") and not isinstance(source, str))
    ]
    if isinstance(frame, Mapping) and (named or options.columns or options.formula or options.paired):
        is_wide = options.columns and not options.paired and options.layout != "matched"
        require_one_index([column.source for column in columns if (guessed or column.name in chosen) and not is_wide])
    if not columns:
        raise InputError("The frame has no columns.")
    aligned = [column for column in columns if guessed or column.name in chosen] if named or options.formula else []
    if odd := next((column for column in aligned if len(column.cells) != len(aligned[0].cells)), None):
        raise InputError(
            f"Column {aligned[0].name!r} has {len(aligned[0].cells)} entries "
            f"and column {odd.name!r} has {len(odd.cells)}. Give each an entry for every row."
        )
    # Only tables that are not plain groups, and small ones that may be crosstabs, have a use for the index.
    is_needed = not (options.value and options.group) or options.paired or len(columns[0].cells) <= CROSSTAB_ROWS
    levels = [typed_column(str(name), level) for name, level in index.items() if is_needed or options.layout]
    header = getattr(frame, "columns", None)
    title = getattr(header, "name", None)
    has_header = title is not None or type(header).__name__ != "RangeIndex"
    return Table(_padded(columns, options.value), options, [], None, has_header, True, levels, title, order or ())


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
        raise InputError("This groupby is not by one column. Pass the frame itself, with value= and group=.")
    if "obj" not in parts:
        return frame, key, None
    if selected := parts.get("_selection"):
        frame = frame[list(dict.fromkeys([key, *selected]))]
    found = grouped.size()
    labels, sizes = (found.index, found) if grouped.as_index else (found[key], found["size"])
    return (
        frame,
        key,
        [name for name, size in zip(typed_column("", list(labels)).texts, sizes, strict=True) if size and name],
    )


def typed_column(name: str, source: Any, first_row: int = 0) -> Column:
    """Return a frame's column, or any other sequence, as a `Column` of cells."""
    if isinstance(source, str) or not hasattr(source, "__len__"):
        raise InputError(f"Column {name!r} is a {type(source).__name__}; give a sequence with an entry for each row.")
    cells: Sequence[Cell] | np.ndarray
    kind = type_name(source)
    array = (
        np.asarray(source) if kind.startswith(("float", "double", "int", "uint")) and not np.ma.isMA(source) else None
    )
    if (
        array is not None
        and array.ndim == 1
        and array.dtype.kind in "iuf"
        and not (abs(array.astype(float)) >= 2**53).any()
    ):
        cells = array.astype(float)
    else:
        items = next(
            (getattr(source, way)() for way in ("to_pylist", "to_list", "tolist") if hasattr(source, way)), source
        )
        # This import loads JAX, which text files and spreadsheets do not need.
        from jaxbf._arguments import is_missing

        cells = [item.strip() if type(item) is str else "" if is_missing(item) else _cell(item) for item in items]
    return Column(name, cells, range(first_row, first_row + len(cells)), source)


def _cell(item: Any) -> Cell:
    # Long integers stay text, so that they remain distinct as labels.
    if (
        isinstance(item, bool)
        or not isinstance(item, numbers.Real)
        or abs(int(item) if isinstance(item, numbers.Integral) else float(item)) >= 2**53
    ):
        return str(item)
    return float(item)
