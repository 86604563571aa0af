"""Data frames and series, in long and wide form. Neither pandas nor Polars is imported."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxbf._engine.precision import is_traced
from jaxbf._errors import InputError
from jaxbf._inputs.cells import Column, numbers
from jaxbf._inputs.checked import Checked
from jaxbf._inputs.checks import check_inputs, check_model
from jaxbf._inputs.choices import Choices, ReadLog, in_python
from jaxbf._inputs.gathering import gather
from jaxbf._inputs.groups import named_groups
from jaxbf._inputs.kinds import unwrapped
from jaxbf._inputs.pairs import differences
from jaxbf._inputs.reading import Reading
from jaxbf._inputs.roles import AUXILIARY_ROLES
from jaxbf._inputs.summary_rows import names_a_statistic
from jaxbf._inputs.typed import typed_column, typed_numbers
from jaxbf._protocol.model import Model
from jaxbf._protocol.summaries import Summary
from jaxbf._protocol.ties import epsilon_of

# This matches the options that only `read` has. It takes frames too, so messages can point to it.
_OF_READ = r"(ignore_\w+|event_value|censored_value|totals|missing|groups|layout)="


def check_user_data(
    model: Model,
    data: Any,
    value: Any,
    group: Any,
    nan_policy: str,
    count: Any = None,
    event: Any = None,
    exposure: Any = None,
    paired: Any = False,
) -> Checked:
    """Return the checked model and data for a function such as `analyze`, which also takes frames.

    Unlike `check_inputs`, this needs concrete values.
    """
    notes: tuple[str, ...] = ()
    given = {"value": value, "group": group, "count": count, "event": event, "exposure": exposure}
    roles = {role: name for role, name in given.items() if name is not None}
    if paired is not False and paired is not None:
        model = check_model(model).for_pairs()
        if roles or is_frame(data):
            roles["paired" if isinstance(paired, bool | np.bool_) else "subject"] = paired
        elif not getattr(data, "_is_paired", False):
            data = _differences(data, paired)
    if check_model(model).has_covariates and not isinstance(data, Reading):
        if roles:
            raise InputError(f"{next(iter(roles))}= does not go with a formula, which names its own columns; omit it.")
    elif is_frame(data) or (isinstance(data, Mapping) and roles and not isinstance(data, Reading)):
        data = _read_for_analysis(check_model(model), data, roles, nan_policy)
        notes = (
            *data.warnings,
            *(note for note in data.notes if not note.startswith(("Long form", "One group", "Columns not"))),
        )
    elif roles:
        raise InputError(
            f"value=, group=, count=, event= and exposure= name columns of a data frame, but the "
            f"data are a {type(data).__name__}."
            + " For arrays, pass each group as jaxbf.Censored(time, event)." * ("event" in roles)
            + " For arrays, pass each group as jaxbf.Counts(count, exposure)." * ("exposure" in roles)
        )
    elif isinstance(data, Reading):
        data = data._judged_for(check_model(model))
        notes = (*data.warnings, *data.notes)
    elif (
        not _is_grouped(data)
        and hasattr(data, "to_numpy")
        and isinstance(getattr(data, "name", None), str)
        and data.name
    ):
        data = data if np.asarray(data).dtype == object else {data.name: data}
    if isinstance(data, Reading):
        model = check_model(model).for_pairs() if data._is_paired else model
        data = data.data_for(check_model(model))
    if is_traced(data) or is_traced(model):
        raise InputError("This function needs concrete values. Under jit, vmap or grad use fbf, aibf and so on.")
    checked = check_inputs(model, data, nan_policy)
    return replace(checked, notes=notes + checked.notes)


def _differences(data: Any, paired: Any) -> dict[str, np.ndarray]:
    """Return the one group of the differences of two paired arrays."""
    if not isinstance(paired, bool | np.bool_) or isinstance(data, Summary) or unwrapped(data)[1] or is_traced(data):
        raise InputError("Pass paired=True with two plain arrays, or a frame with the column that matches its rows.")
    names, groups = named_groups(data)
    if len(names) != 2 or len(groups[0]) != len(groups[1]):
        sizes = ", ".join(f"{len(group)} in group {name}" for name, group in zip(names, groups, strict=True))
        raise InputError(
            f"Paired data are two groups of the same length, and these have unmatched values: {sizes}. "
            "Put each pair at the same place, with NaN where one is missing."
        )
    given = list(data.values() if isinstance(data, Mapping) else data)
    if (
        all(hasattr(part, "iloc") for part in given)
        and not given[0].index.equals(given[1].index)
        and set(given[0].index) & set(given[1].index)
    ):
        raise InputError(
            "The two series have different indexes, so their rows are unmatched. Align them, or pass arrays."
        )
    kind = np.float32 if any(epsilon_of(part) > 1e-10 for part in given) else np.float64
    return {" − ".join(names): differences(*(group.astype(kind) for group in groups))}


def read_for_formula(formula: str, frame: Any, nan_policy: str) -> Reading:
    """Return the columns of a frame that a formula names, and issue the warnings about them."""
    try:
        reading = read_frame(frame, Choices(nan_policy=nan_policy, formula=formula))._reworded(in_python)
    except InputError as error:
        raise InputError(in_python(str(error))) from None
    for warning in reading.warnings:
        warnings.warn(warning, stacklevel=8)
    return reading


def _is_grouped(data: object) -> bool:
    return type(data).__name__.endswith("GroupBy")


def is_frame(data: object) -> bool:
    if _is_grouped(data):
        return type(data).__name__ != "SeriesGroupBy"
    is_lazy = hasattr(data, "collect") and not hasattr(data, "__len__")
    return is_lazy or (hasattr(data, "columns") and not isinstance(data, Summary))


def _read_for_analysis(model: Model, frame: Any, roles: dict[str, Any], nan_policy: str) -> Reading:
    def worded(message: str) -> str:
        message = in_python(message).replace("columns=", "value=[...]").replace("subject=", "paired=")
        return message + " For that option, pass the frame through jaxbf.read() first." * bool(
            re.search(_OF_READ, message)
        )

    if isinstance(roles.get("value"), list):
        listed = roles.pop("value")
        if not listed or ("group" in roles and len(listed) > 1):
            raise InputError(
                "Name the one column of observations with value=, or for wide form list several and omit group=."
            )
        roles |= {"value": listed[0]} if len(listed) == 1 else {"columns": listed}
    for role in AUXILIARY_ROLES:
        if role in roles and np.ndim(roles[role]) and not isinstance(roles[role], tuple):
            raise InputError(f"{role}= takes the name of a column; put these entries in the frame first.")
    try:
        reading = read_frame(frame, Choices(nan_policy=nan_policy, **roles))._judged_for(model)
    except InputError as error:
        raise InputError(worded(str(error))) from None
    reading = reading._reworded(worded)
    for warning in reading.warnings:
        warnings.warn(warning, stacklevel=5)
    return reading


def read_frame(frame: Any, choices: Choices) -> Reading:
    """Return the data in a frame. Its messages name the command line's flags, so the caller rewords them."""
    order = None
    if _is_grouped(frame):
        frame, key, order = _ungrouped(frame)
        if choices.group not in (None, key):
            raise InputError(f"The frame is already grouped by {key!r}; omit --group.")
        choices = replace(choices, group=key)
    if hasattr(frame, "collect") and not hasattr(frame, "__len__"):
        frame = frame.collect()
    names, sources = _named_columns(frame)

    def known(name: Any) -> str:
        if names.count(name) != 1:
            fault = "more than one column" if name in names else "no column"
            raise InputError(f"The frame has {fault} {name!r}; its columns are {', '.join(map(repr, names))}.")
        return str(name) or "column 1"

    named: dict[str, Any] = {
        role: known(name)
        for role in ("value", "group", "subject", *AUXILIARY_ROLES)
        if (name := getattr(choices, role)) is not None
    }
    choices = replace(choices, columns=choices.columns and list(map(known, choices.columns)), **named)
    chosen = {*named.values(), *(choices.columns or ())}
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
    reading = gather(_padded(columns, choices.value), choices, _parse, ReadLog(), guess_long=False)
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
