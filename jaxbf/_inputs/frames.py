"""Data frames and series, in long and wide form. Neither pandas nor Polars is imported."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxbf._arguments import as_floats, is_missing
from jaxbf._engine.precision import is_traced
from jaxbf._errors import InputError
from jaxbf._inputs.checks import Checked, check_inputs
from jaxbf._inputs.columns import censoring, looks_like_labels
from jaxbf._protocol.summaries import Summary


def check_user_data(model: Any, data: Any, value: Any, group: Any, nan_policy: str) -> Checked:
    """`check_inputs` for the one-call functions, which also take frames and need concrete values."""
    notes: list[str] = []
    if hasattr(data, "collect") and not hasattr(data, "__len__"):
        data = data.collect()
    if (hasattr(data, "columns") and not isinstance(data, Summary)) or (
        isinstance(data, Mapping) and (value is not None or group is not None)
    ):
        data = _frame_groups(data, value, group, nan_policy, notes)
    elif value is not None or group is not None:
        raise InputError(f"value= and group= name columns of a data frame, but the data are a {type(data).__name__}.")
    elif hasattr(data, "to_numpy") and isinstance(getattr(data, "name", None), str) and data.name:
        data = data if np.asarray(data).dtype == object else {data.name: data}
    if is_traced(data) or is_traced(model):
        raise InputError("This function needs concrete values. Under jit, vmap or grad use fbf, aibf and so on.")
    return replace(check_inputs(model, data, nan_policy), notes=tuple(notes))


def _frame_groups(frame: Any, value: Any, group: Any, nan_policy: str, notes: list[str]) -> dict[Any, Any]:
    columns = list(frame if isinstance(frame, Mapping) else frame.columns)
    chosen = columns if value is None else list(value) if isinstance(value, list) else [value]
    for name in chosen + ([] if group is None else [group]):
        if columns.count(name) != 1:
            fault = "more than one column" if name in columns else "no column"
            raise InputError(f"The frame has {fault} {name!r}; its columns are {', '.join(map(repr, columns))}.")
    for name in columns:
        is_chosen = name == group or (value is not None and name in chosen)
        if not is_chosen and len(columns) > 1 and (found := censoring(str(name), map(str, frame[name]))):
            if found == "marked":
                raise InputError(
                    f"Column {name!r} seems to mark censored values, and these tests assume complete data. "
                    "If it means something else, drop it from the frame."
                )
            chosen = [other for other in chosen if other != name]
            notes.append(f"Column {name!r} marks no value as censored.")
    if group is not None:
        chosen = [name for name in chosen if name != group]
        if len(chosen) != 1:
            raise InputError(
                f"Name the one column of observations with value=; there are {', '.join(map(repr, chosen)) or 'none'}."
            )
        return _long(frame[chosen[0]], frame[group], chosen[0], group, nan_policy, notes)
    return _wide({name: frame[name] for name in chosen}, value is None, notes)


def _long(values: Any, labels: Any, value: Any, group: Any, nan_policy: str, notes: list[str]) -> dict[Any, Any]:
    numbers, rows = as_floats(values, f"Column {value!r}"), dict[Any, list[int]]()
    labels = labels.to_list() if hasattr(labels, "to_list") else list(labels)
    if len(labels) != len(numbers):
        raise InputError(f"Column {value!r} has {len(numbers)} entries and column {group!r} has {len(labels)}.")
    for row, label in enumerate(labels):
        blank = is_missing(label) or (isinstance(label, str) and not label.strip())
        rows.setdefault(None if blank else label, []).append(row)
    if unlabelled := rows.pop(None, []):
        fault = f"Column {group!r} has a missing label in {len(unlabelled)} row(s), first at position {unlabelled[0]}"
        if nan_policy != "omit":
            raise InputError(f'{fault}. Fill them in, or pass nan_policy="omit".')
        notes.append(f"{fault}; those rows were omitted.")
    # Missing labels turn a column of whole numbers into floats.
    return {
        int(label) if isinstance(label, float) and label.is_integer() else label: numbers[index]
        for label, index in rows.items()
    }


def _wide(columns: dict[Any, Any], guessed: bool, notes: list[str]) -> dict[Any, Any]:
    hint = "For long form pass value= and group=; for wide form list the columns in value=."
    groups = {}
    for name, column in columns.items():
        try:
            numbers = as_floats(column, f"Column {name!r}")
        except InputError as error:
            raise InputError(f"{error} {hint}" if guessed and len(columns) > 1 else str(error)) from None
        categorical = str(getattr(column, "dtype", "")).lower().startswith("categor")
        if guessed and len(columns) > 1 and (categorical or looks_like_labels(str(name), numbers, len(columns))):
            raise InputError(f"Column {name!r} could hold labels or data. {hint}")
        present = np.flatnonzero(~np.isnan(numbers))
        # Blanks below a column's last value pad it to the longest one; blanks above it are missing values.
        groups[name] = numbers[: present[-1] + 1 if len(present) else 0] if len(columns) > 1 else numbers
    if len(columns) > 1:
        notes.append("Each column was read as one group; blanks below a column's last value are padding.")
    return groups
