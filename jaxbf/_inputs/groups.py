"""From whatever holds the data to named one-dimensional float64 groups."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxbf._arguments import as_floats
from jaxbf._errors import InputError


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
