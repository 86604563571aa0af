"""Columns from typed containers: pandas, Polars, Arrow, NumPy and lists. None of those libraries is imported."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxbf._arguments import as_floats, is_missing
from jaxbf._errors import InputError
from jaxbf._inputs.cells import Cell, Column, type_name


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
        cells = [item.strip() if type(item) is str else _cell(item) for item in items]
    return Column(name, cells, range(first_row, first_row + len(cells)), source)


def _cell(item: Any) -> Cell:
    if is_missing(item):
        return ""
    # Long integers stay text, so that they remain distinct as labels.
    if (
        isinstance(item, bool)
        or not isinstance(item, numbers.Real)
        or abs(int(item) if isinstance(item, numbers.Integral) else float(item)) >= 2**53
    ):
        return str(item)
    return float(item)


def typed_numbers(column: Column) -> np.ndarray:
    """Return the numbers in a frame's column.

    float32 stays float32, since its rounding decides which values are tied.
    """
    values = as_floats(column.source, f"Column {column.name!r}")
    kind = type_name(column.source)
    return values.astype(np.float32) if kind in ("float32", "float", "float[pyarrow]") else values
