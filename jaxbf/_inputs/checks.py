"""Errors for bad input whose values are known. `guards` does the same for traced values."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxbf._arguments import as_floats, check_scalar
from jaxbf._engine.precision import is_traced, namespace
from jaxbf._errors import InputError
from jaxbf._inputs.auxiliary_columns import covariates, event_flags, exposures, unwrapped
from jaxbf._inputs.checked import Checked
from jaxbf._inputs.groups import named_groups
from jaxbf._protocol.capabilities import Censoring, has
from jaxbf._protocol.model import Model, fewest_values, parameters, with_parameters
from jaxbf._protocol.observations import Censored, Counts, Rows
from jaxbf._protocol.summaries import Summary
from jaxbf._protocol.ties import epsilon_of, within_rounding

MAX_GROUPS = 500
MAX_CELLS = 50_000_000


def check_inputs(model: Any, data: Any, nan_policy: str = "raise") -> Checked:
    """Check all that can be known now about a model and its data."""
    model = check_model(model)
    if nan_policy not in ("raise", "omit"):
        raise InputError(f'nan_policy must be "raise" or "omit", not {nan_policy!r}.')
    model, data, omitted, notes = model.arranged(data, nan_policy)
    if isinstance(data, Summary):
        return _check_summary(model, data)
    data, containers = unwrapped(data)
    groups: Any
    names, groups = named_groups(data)
    names, predictors = model.group_names(names), None
    if any(isinstance(container, Rows) for container in containers or ()):
        predictors = list(map(covariates, containers or (), map(len, groups), names))
        groups = _with_predictors(names, groups, predictors, nan_policy)
    _check_count(model, names)
    model = model.for_groups(names, predictors[0].shape[1] if predictors else None)
    events, exposures = _marks(model, names, groups, containers or [None] * len(groups))
    # A missing flag or exposure makes its value missing.
    if marks := events or exposures:
        groups = [namespace(x, mark).where(mark != mark, np.nan, x) for x, mark in zip(groups, marks, strict=True)]
    given = sum(len(group) for group in groups)
    if nan_policy == "omit":
        if is_traced(groups):
            raise InputError('nan_policy="omit" cannot change the size of traced data; drop the NaN first.')
        present = [~np.isnan(group) for group in groups]
        groups, events, exposures, predictors = (
            parts and [part[own] for part, own in zip(parts, present, strict=True)]
            for parts in (groups, events, exposures, predictors)
        )
    if events and not is_traced(events):
        events = None if all((flags == 1).all() for flags in events) else [flags == 1 for flags in events]
    if events and not has(model, Censoring):
        raise InputError(
            f"{type(model).__name__} cannot take censored values. For lifetimes use ExponentialMeans, WeibullScales "
            "or GammaMeans to compare groups, and WeibullShape, GenExpShape or LifetimeFamily for one group."
        )
    n = np.array([len(group) for group in groups], dtype=float)
    check_sizes(model, names, n)
    if len(groups) * n.max() > MAX_CELLS:
        raise InputError(
            f"The number of groups times the largest size is {len(groups) * n.max():,.0f}, above the limit "
            f"of {MAX_CELLS:,}. Pass summary statistics, or fewer values."
        )
    for name, group in zip(names, groups, strict=True):
        if not is_traced(group):
            _check_values(model, name, group)
    omitted += given - int(n.sum())
    checked = Checked(
        model, groups, names, n, omitted, notes, _epsilons(data, len(groups)), events, exposures, predictors
    )
    if is_traced((groups, events, predictors)):
        return checked
    if predictors:
        model.require_fit(groups, predictors)
    if events:
        _check_events(checked)
    else:
        _check_spread(model, names, within_rounding(*checked.extremes(), checked.epsilon))
    return checked


def _with_predictors(names: tuple[str, ...], groups: list[Any], predictors: list[Any], nan_policy: str) -> list[Any]:
    """A missing predictor makes its response missing."""
    if len({x.shape[1] for x in predictors}) > 1:
        raise InputError("The groups have different numbers of predictors; give each X the same columns.")
    if len(groups) * max(x.size for x in predictors) > 4 * MAX_CELLS:
        raise InputError(
            f"The number of groups times the largest X is above the limit of {4 * MAX_CELLS:,} cells; use fewer rows "
            f"or terms."
        )
    for at, (name, x) in enumerate(zip(names, predictors, strict=True)):
        if not is_traced(x) and not np.isfinite(x).all():
            row, column = np.argwhere(np.isinf(x) if np.isinf(x).any() else np.isnan(x))[0]
            if nan_policy != "omit" or np.isinf(x).any():
                raise InputError(
                    f"X{f' of group {name}' * (len(names) > 1)} holds {x[row, column]} in row {row}, column {column}. "
                    'Correct or remove the row; for NaN (missing) you can pass nan_policy="omit".'
                )
            groups[at] = np.where(np.isnan(x).any(axis=1), np.nan, groups[at])
    return groups


def _marks(model: Model, names: tuple[str, ...], groups: list[Any], containers: list[Any]) -> tuple[Any, Any]:
    rows = list(zip(containers, map(len, groups), names, strict=True))
    if not model.counted and any(isinstance(container, Counts) for container in containers):
        raise InputError(f"{type(model).__name__} cannot take counts with exposures; use PoissonRates.")
    censored = any(isinstance(container, Censored) for container in containers)
    return [event_flags(*row) for row in rows] if censored else None, [
        exposures(*row) for row in rows
    ] if model.counted else None


def _check_events(checked: Checked) -> None:
    model, (_, high) = checked.model, checked.extremes()
    for name, events, needed in zip(checked.names, checked.informative, model.training_sizes(len(high)), strict=True):
        if events < needed:
            raise InputError(
                f"Group {name} has {'no events' if not events else 'only one event'} (observed failures), and "
                f"{type(model).__name__} needs at least {needed} in each group: only events make its integrals "
                f"converge. {'Leave the group out' if len(high) > 1 else 'Test more units'}, or test longer"
                f"{'; ExponentialMeans needs one event in each group' * bool(events and len(high) > 1)}."
            )
    first = np.array([x[flags].min() for x, flags in zip(checked.data, checked.events or (), strict=True)])
    if model.diverges_if_constant != "never" and checked.gaps().are_tied(first, high).all():
        raise InputError(
            f"In group {', '.join(checked.names)} all events are tied and no censored time lies above them (zero "
            "variance), so an integral diverges. Record the times more finely, or add data."
        )


def _epsilons(data: Any, groups: int) -> np.ndarray:
    parts = list(data.values()) if isinstance(data, Mapping) else data
    is_split = isinstance(parts, list | tuple) and len(parts) == groups
    return np.array(list(map(epsilon_of, parts if is_split else [parts] * groups)))


def check_model(model: Any) -> Model:
    """The model with every leaf a float64 scalar."""
    if not isinstance(model, Model):
        hint = f"{model.__name__}()" if isinstance(model, type) else "jaxbf.GammaMeans()"
        raise InputError(f"The first argument must be a model, such as {hint}, not {type(model).__name__}.")
    jax.tree.structure(model)  # Refuses attributes that are no fields.
    return with_parameters(model, {name: check_scalar(value, name) for name, value in parameters(model).items()})


def _check_count(model: Model, names: tuple[str, ...]) -> None:
    fewest, most = model.group_range
    if len(names) > MAX_GROUPS:
        raise InputError(f"There are {len(names):,} groups, above the limit of {MAX_GROUPS}. Check the labels.")
    if not fewest <= len(names) <= (most or MAX_GROUPS):
        wanted = f"exactly {fewest}" if most == fewest else f"{fewest} to {most}" if most else f"at least {fewest}"
        raise InputError(
            f"{type(model).__name__} needs {wanted} group{'s' * ((most or fewest) > 1)}, "
            f"but the data have {len(names)}. Choose the groups, or another model."
        )


def check_sizes(model: Model, names: tuple[str, ...], n: Any) -> None:
    """The number of groups and, if they are known, their sizes."""
    _check_count(model, names)
    if is_traced(n):
        return
    for name, size, needed in zip(names, n, fewest_values(model, len(names)), strict=True):
        if size < needed:
            raise InputError(
                f"Group {name} has {size:g} value{'s' * int(size != 1)}, but needs at least "
                f"{ {1: 'one', 2: 'two'}.get(needed, needed) }. Drop the group or add data."
            )


def _check_values(model: Model, name: str, group: np.ndarray) -> None:
    faults = [
        (np.isnan(group), "NaN (missing)", 'Remove them, or pass nan_policy="omit".'),
        (np.isinf(group), "infinite", "Remove or correct them."),
        (
            model.positive & (group <= 0),
            "zero or negative",
            f"{type(model).__name__} needs positive data: correct them, or choose a normal model. A lifetime of "
            "zero can be given as half the smallest step that you record.",
        ),
        (
            model.counted & ((group < 0) | (group != np.round(group))),
            "negative or no whole number",
            "Counts are whole numbers: pass the counts and their exposures, not rates.",
        ),
        ((group != 0) & (abs(group) < 1e-307), "too small for float64 arithmetic", "Change the unit."),
    ]
    for found, what, remedy in faults:
        if found.any():
            count, first = int(found.sum()), int(found.argmax())
            raise InputError(
                f"Group {name} has {count} value{'s that are' if count > 1 else ' that is'} {what}, "
                f"first at index {first} ({group[first]:g}). {remedy}"
            )


def _check_spread(model: Model, names: tuple[str, ...], constant: np.ndarray) -> None:
    if model.diverges_if_constant != "never" and getattr(constant, model.diverges_if_constant)():
        which = [name for name, flat in zip(names, constant, strict=True) if flat]
        subject = f"Group {which[0]} has" if len(which) == 1 else f"Groups {', '.join(which)} have"
        raise InputError(
            f"{subject} zero variance (constant: all values are equal, up to rounding), so an integral diverges. "
            "Record more digits, or add data."
        )


def _check_summary(model: Model, summary: Summary) -> Checked:
    if model.summary_type is None or not isinstance(summary, model.summary_type):
        wanted = f"raw data or a {model.summary_type.__name__}" if model.summary_type else "the raw data"
        raise InputError(f"{type(model).__name__} cannot use a {type(summary).__name__}; pass {wanted}.")
    given = {column: getattr(summary, column) for column in summary.columns}
    columns = {
        column: as_floats(values if isinstance(values, list | tuple) or np.ndim(values) else [values], column)
        for column, values in given.items()
    }
    names = summary._labels() or tuple(str(index + 1) for index in range(len(columns["n"])))
    if {len(values) for values in columns.values()} != {len(names)}:
        lengths = ", ".join(f"{len(values)} for {column}" for column, values in columns.items())
        raise InputError(f"The summary needs one entry for each of {len(names)} groups, but has {lengths}.")
    summary = summary._with(list(columns.values()))
    check_sizes(model, names := model.group_names(names), summary.n)
    if not is_traced(summary):
        with np.errstate(all="ignore"):
            spread = summary._spread()
        for index, name in enumerate(names):
            row = {column: values[index] for column, values in columns.items()}
            if not (np.isfinite(list(row.values())).all() and row["n"].is_integer() and spread[index] >= 0):
                raise InputError(
                    f"Group {name} has statistics that no data set can have "
                    f"({', '.join(f'{column} = {value:g}' for column, value in row.items())}). "
                    f"All must be finite, n whole, and {summary.constraint}."
                )
        _check_spread(model, names, spread == 0)
    return Checked(model.for_groups(names), summary, names, summary.n)
