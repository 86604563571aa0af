"""From whatever holds the data to named one-dimensional float64 groups."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxbf._arguments import as_floats, is_missing
from jaxbf._errors import InputError


def named_groups(data: Any) -> tuple[tuple[str, ...], list[Any]]:
    """Return the names of the groups, and their values as float64 vectors. Missing values of any kind become NaN."""
    if type(data).__name__ == "SeriesGroupBy":
        data = _series_groups(data)
    if isinstance(data, Mapping):
        names, groups = tuple(str(name) for name in data), list(data.values())
    else:
        groups = _unnamed_groups(data)
        names = tuple(str(index + 1) for index in range(len(groups)))
    if len(set(names)) < len(names):
        raise InputError(f"Two groups have labels that read alike, among {', '.join(names)}; rename or merge them.")
    return names, [as_floats(group, f"Group {name}") for name, group in zip(names, groups, strict=True)]


def _series_groups(grouped: Any) -> dict[Any, Any]:
    groups = {key[0] if isinstance(key, tuple) and len(key) == 1 else key: part for key, part in grouped}
    if sum(map(len, groups.values())) < len(grouped.obj) or any(map(is_missing, groups)):
        raise InputError("Some rows of the groupby have a missing label. Fill them in, or drop them first.")
    return groups


def _unnamed_groups(data: Any) -> list[Any]:
    if type(data).__name__.endswith("GroupBy"):
        raise InputError(
            "This function takes arrays. "
            'Select one column, as in frame.groupby("group")["value"], or pass the frame to analyze().'
        )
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
    if hasattr(data, "to_pylist") and not hasattr(data.type, "value_type"):
        return [data]
    if hasattr(data, "dtype") and not (isinstance(data.dtype, np.dtype) and data.dtype.kind == "O"):
        return [data]
    items = list(data)
    return items if not items or np.ndim(items[0]) > 0 else [items]
