"""From whatever holds the data to named one-dimensional float64 groups."""

import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbf._errors import InputError
from jaxbf._numerics.precision import is_traced


def named_groups(data: Any) -> tuple[tuple[str, ...], list[Any]]:
    """Names and arrays. Missing values of any kind become NaN."""
    if isinstance(data, Mapping):
        names, groups = tuple(str(name) for name in data), list(data.values())
    else:
        groups = _unnamed_groups(data)
        names = tuple(str(index + 1) for index in range(len(groups)))
    if len(set(names)) < len(names):
        raise InputError(f"Two groups have labels that read alike, among {', '.join(names)}; rename or merge them.")
    return names, [as_floats(group, f"Group {name}") for name, group in zip(names, groups, strict=True)]


def _unnamed_groups(data: Any) -> list[Any]:
    if hasattr(data, "columns"):
        raise InputError("This function takes arrays. Pass the data frame to analyze(), or pass its columns.")
    if getattr(data, "ndim", 1) > 1:
        raise InputError(
            f"An array of shape {data.shape} is ambiguous: its groups could be rows or columns. "
            "Pass list(array) for rows or list(array.T) for columns."
        )
    if isinstance(data, str | bytes | set) or not hasattr(data, "__iter__") or getattr(data, "ndim", 1) == 0:
        raise InputError(
            f"The data are of type {type(data).__name__}. Pass a list of arrays, one for each group, "
            "a mapping from names to arrays, or one array."
        )
    if hasattr(data, "dtype") and not (isinstance(data.dtype, np.dtype) and data.dtype.kind == "O"):
        return [data]
    items = list(data)
    return items if not items or np.ndim(items[0]) > 0 else [items]


def as_floats(values: Any, subject: str) -> Any:
    """One float64 vector. ``subject`` starts the error message."""
    if isinstance(values, jax.Array | list | tuple) and is_traced(values):
        array: Any = jnp.asarray(values)
        if jnp.iscomplexobj(array):
            raise InputError(f"{subject} holds complex numbers; pass real ones.")
        array = array.astype(jnp.float64)
    else:
        array = _concrete_floats(values, subject)
    if array.ndim != 1:
        raise InputError(
            f"{subject} has shape {array.shape}, but must be one-dimensional. For many data sets use jax.vmap."
        )
    return array


def _concrete_floats(values: Any, subject: str) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, _concrete_floats(values.filled(0), subject))
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{subject} is ragged, but must be a flat sequence of numbers.") from None
    is_long = array.dtype.kind in "iu" and array.size and max(int(array.max()), -int(array.min())) > 2**53
    if is_long and (array.astype(float).astype(object) != array.astype(object)).any():
        raise InputError(f"{subject} holds integers too long for float64; subtract a common offset first.")
    if array.dtype.kind in "iuf" or jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(np.float64)
    if array.dtype.kind in "mM":
        raise InputError(f"{subject} holds dates or durations; convert them to numbers in one unit.")
    cells = np.asarray(values, dtype=object)
    return np.array([_number(cell, subject) for cell in cells.ravel()], dtype=float).reshape(cells.shape)


def is_missing(cell: Any) -> bool:
    """None, NaN, and the missing values of pandas and of masked arrays."""
    return (
        cell is None
        or type(cell).__name__ in ("NAType", "NaTType", "MaskedConstant")
        or (isinstance(cell, float | np.floating) and cell != cell)
    )


def _number(cell: Any, subject: str) -> float:
    if is_missing(cell):
        return np.nan
    if isinstance(cell, numbers.Number) and not isinstance(cell, bool | complex):
        return float(cell)  # type: ignore[arg-type]
    raise InputError(f"{subject} holds {cell!r}, which is not a real number; convert or remove it.")
