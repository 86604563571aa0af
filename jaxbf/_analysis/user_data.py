"""The data that `analyze` and its like take: arrays, a frame or a file, with the options of `read`."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from jaxbf._engine.precision import is_traced
from jaxbf._errors import InputError
from jaxbf._files.options import TableOptions, for_model
from jaxbf._files.public import read_options, read_source
from jaxbf._inputs.checked import Checked
from jaxbf._inputs.checks import check_inputs, check_model
from jaxbf._inputs.choices import in_python
from jaxbf._inputs.frames import is_frame, is_grouped
from jaxbf._inputs.groups import named_groups
from jaxbf._inputs.kinds import unwrapped
from jaxbf._inputs.pairs import differences
from jaxbf._inputs.reading import Reading
from jaxbf._inputs.roles import AUXILIARY_ROLES
from jaxbf._protocol.model import Model
from jaxbf._protocol.summaries import Summary
from jaxbf._protocol.ties import epsilon_of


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
    **options: Unpack[TableOptions],
) -> Checked:
    """Return the checked model and data for a function such as `analyze`, which also takes tables.

    Unlike `check_inputs`, this needs concrete values.
    """
    if unknown := [name for name in options if name not in TableOptions.__annotations__]:
        raise TypeError(f"There is no keyword argument {unknown[0]!r}.")
    notes: tuple[str, ...] = ()
    given = {"value": value, "group": group, "count": count, "event": event, "exposure": exposure, **options}
    roles = {role: name for role, name in given.items() if name is not None}
    is_file, has_formula = isinstance(data, str | os.PathLike), check_model(model).has_covariates
    if is_file and not os.path.exists(data):
        raise InputError(f"There is no file {os.fspath(data)[:200]!r}. Pass a file's path, a frame, or arrays.")
    if check_model(model).is_matched and paired is not None and not isinstance(paired, bool | np.bool_):
        roles["subject"] = paired
    elif paired is not False and paired is not None and not model.is_matched:
        model = check_model(model).for_pairs()
        if roles or is_file or is_frame(data):
            roles["paired" if isinstance(paired, bool | np.bool_) else "subject"] = paired
        elif not getattr(data, "_is_paired", False):
            data = _differences(data, paired)
    if isinstance(data, Reading):
        if roles:
            raise InputError(f"The table has been read already, so give {next(iter(roles))}= to read().")
        data = data._judged_for(check_model(model))
        notes = (*data.warnings, *data.notes)
    elif is_file or (is_frame(data) and not has_formula) or (roles and (is_frame(data) or isinstance(data, Mapping))):
        data = _read_for_analysis(check_model(model), data, roles, nan_policy)
        # The user chose a frame's columns, and need not be told which they were.
        obvious = () if is_file else ("Long form", "One group", "Columns not", "Columns used")
        notes = (*data.warnings, *(note for note in data.notes if not note.startswith(obvious)))
    elif roles:
        raise InputError(
            f"{next(iter(roles))}= is for the columns of a data frame or a file, but the "
            f"data are a {type(data).__name__}."
            + " For arrays, pass each group as jaxbf.Censored(time, event)." * ("event" in roles and not has_formula)
            + " For arrays, pass each group as jaxbf.Counts(count, exposure)."
            * ("exposure" in roles and not has_formula)
        )
    elif (
        not has_formula
        and not model.table_layout
        and not is_grouped(data)
        and hasattr(data, "to_numpy")
        and isinstance(getattr(data, "name", None), str)
        and data.name
    ):
        data = data if np.asarray(data).dtype == object else {data.name: data}
    cautions = tuple(data.warnings) if isinstance(data, Reading) else ()
    rows = None
    if isinstance(data, Reading):
        if data.form == "matched" or (data.form in ("long", "wide") and not check_model(model).is_matched):
            rows = [data.rows[name][~np.isnan(data.arrays[name])] for name in data.arrays]
        model = check_model(model).for_pairs() if data._is_paired else model
        data = data.data_for(check_model(model))
    if is_traced(data) or is_traced(model):
        raise InputError("This function needs concrete values. Under jit, vmap or grad use fbf, aibf and so on.")
    checked = check_inputs(model, data, nan_policy)
    rows = checked.table_rows or rows
    return replace(checked, notes=notes + checked.notes, warnings=cautions + checked.warnings, table_rows=rows)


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


def _read_for_analysis(model: Model, source: Any, roles: dict[str, Any], nan_policy: str) -> Reading:
    def worded(message: str) -> str:
        message = in_python(message).replace("columns=", "value=[...]")
        return message if model.is_matched else message.replace("subject=", "paired=")

    if isinstance(roles.get("value"), list):
        listed = roles.pop("value")
        if not listed or ("group" in roles and len(listed) > 1 and not model.table_layout):
            raise InputError(
                "Name the one column of observations with value=, or for wide form list several and omit group=."
            )
        roles |= {"value": listed[0]} if len(listed) == 1 else {"columns": listed}
    for role in AUXILIARY_ROLES:
        if role in roles and np.ndim(roles[role]) and not isinstance(roles[role], tuple):
            raise InputError(f"{role}= takes the name of a column; put these entries in the frame first.")
    formula = model.table_formula()
    if model.has_covariates and formula is None:
        raise InputError(f'For a table give {type(model).__name__} a formula, such as "y ~ x1 + x2".')
    if roles.pop("formula", formula) != formula:
        raise InputError("formula= differs from the model's. Give the formula to Regression, which reads its columns.")
    options = for_model(read_options(nan_policy=nan_policy, formula=formula, **roles), model)
    try:
        reading = read_source(source, options)._judged_for(model)
    except InputError as error:
        raise InputError(worded(str(error))) from None
    reading = replace(reading._reworded(worded), notes=list(map(worded, reading.notes)))
    for warning in reading.warnings:
        warnings.warn(warning, stacklevel=5)
    return reading
