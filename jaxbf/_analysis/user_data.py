"""The data that `analyze` and its like take: arrays, a frame or a file, with the options of `read`."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxbf._engine.precision import is_traced
from jaxbf._errors import InputError
from jaxbf._inputs.checked import Checked
from jaxbf._inputs.checks import check_inputs, check_model, is_table_for, named_groups
from jaxbf._inputs.kinds import unwrapped
from jaxbf._protocol.model import Model
from jaxbf._protocol.summaries import Summary
from jaxbf._protocol.ties import epsilon_of
from jaxbf._tables.frames import is_frame, is_grouped, require_one_index
from jaxbf._tables.layouts.matched import differences
from jaxbf._tables.options import checked_options
from jaxbf._tables.pipeline import read_for
from jaxbf._tables.reading import Reading

_CONTAINERS = {"event": "Censored(time, event)", "exposure": "Counts(count, exposure)"}


def check_user_data(model: Model, data: Any, nan_policy: str = "raise", paired: Any = False, **options: Any) -> Checked:
    """Return the checked model and data for a function such as `analyze`, which also takes tables.

    The options are those of `read`. Unlike `check_inputs`, this needs concrete values.
    """
    model, given = check_model(model), {name: value for name, value in options.items() if value is not None}
    if isinstance(given.get("value"), list):
        given |= {"value": listed[0]} if len(listed := given.pop("value")) == 1 else {"columns": listed}
    if paired is not None and not isinstance(paired, bool | np.bool_):
        given["subject"] = paired
    is_paired = bool(paired is not None and paired is not False and not model.data_kind.shares_rows)
    chosen = checked_options(nan_policy=nan_policy, paired=is_paired and "subject" not in given, **given)
    is_file = isinstance(data, str | os.PathLike)
    if is_file and not os.path.exists(data):
        raise InputError(f"There is no file {os.fspath(data)[:200]!r}. Pass a file's path, a frame, or arrays.")
    if isinstance(data, Reading):
        if given:
            raise InputError(f"The table has been read already, so give {next(iter(given))}= to read().")
    elif is_file or is_frame(data) or is_table_for(model, data) or (given and isinstance(data, Mapping)):
        data = read_for(model, data, chosen)
    elif given:
        hint = next((f" For arrays, pass each group as jaxbf.{_CONTAINERS[x]}." for x in given if x in _CONTAINERS), "")
        raise InputError(
            f"{next(iter(given))}= is for the columns of a data frame or a file, but the data are a "
            f"{type(data).__name__}.{hint * (not model.data_kind.has_predictors)}"
        )
    elif not model.data_kind.reads_frames and _is_named_series(data):
        data = {data.name: data}
    if is_paired:
        model, data = model.for_pairs(), data if getattr(data, "_is_paired", False) else _differences(data)
    if is_traced(model) or is_traced(data):
        raise InputError("This function needs concrete values. Under jit, vmap or grad use fbf, aibf and so on.")
    checked = check_inputs(model, data, nan_policy)
    return replace(checked, notes=(*data.notes, *checked.notes)) if isinstance(data, Reading) else checked


def _is_named_series(data: Any) -> bool:
    is_named = not is_grouped(data) and hasattr(data, "to_numpy") and isinstance(getattr(data, "name", None), str)
    return bool(is_named and data.name and np.asarray(data).dtype != object)


def _differences(data: Any) -> dict[str, np.ndarray]:
    """Return the one group of the differences of two paired arrays."""
    if isinstance(data, Summary) or unwrapped(data)[1] or is_traced(data):
        raise InputError("Pass paired=True with two plain arrays, or a frame with the column that matches its rows.")
    names, groups = named_groups(data)
    if len(names) != 2 or len(groups[0]) != len(groups[1]):
        sizes = ", ".join(f"{len(group)} in group {name}" for name, group in zip(names, groups, strict=True))
        raise InputError(
            f"Paired data are two groups of the same length, and these have unmatched values: {sizes}. "
            "Put each pair at the same place, with NaN where one is missing."
        )
    given = list(data.values() if isinstance(data, Mapping) else data)
    require_one_index(given)
    kind = np.float32 if any(epsilon_of(part) > 1e-10 for part in given) else np.float64
    return {" − ".join(names): differences(*(group.astype(kind) for group in groups))}
