"""From what a user passes to checked data. `check_inputs` takes the steps in order, and each ends before the next.

1. `jaxbf._tables` reads a file or a frame, as the model's ``data_kind`` asks.
2. That kind makes groups or a summary of what was read.
3. The model arranges any form of data that it alone knows. A regression codes the columns as its design matrix.
4. The groups become float64 vectors, and their kind checks them.

Traced values cannot raise errors, so `jaxbf._factors.core` sets a status for their faults.
"""

import functools
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxbf._arguments import as_floats, is_missing
from jaxbf._engine.settings import is_traced
from jaxbf._errors import InputError
from jaxbf._protocol.capabilities import OwnSizes
from jaxbf._protocol.columns import (
    COLUMNS,
    MAX_CELLS,
    MAX_GROUPS,
    Columns,
    columns_of,
    in_containers,
    packed,
    read_columns,
    simplified,
    spread_may_be_noise,
    take_rows,
    totals,
    unwrapped,
    with_missing,
)
from jaxbf._protocol.data_kinds import Fault, check_spread
from jaxbf._protocol.mathematics import fewest_values
from jaxbf._protocol.model import Model, check_model
from jaxbf._protocol.sample import Gaps, Sample, epsilon_of, find_gaps, group_extremes, may_be_noise
from jaxbf._protocol.summaries import Summary
from jaxbf._tables.frames import is_frame, is_grouped, require_one_index
from jaxbf._tables.layouts.matched import differences
from jaxbf._tables.options import Options, checked_options
from jaxbf._tables.pipeline import load, read_table
from jaxbf._tables.reading import Reading


@dataclass(frozen=True)
class Checked:
    """A model with float64 parameters, and its validated data.

    Attributes:
        data: A list of float64 groups, or a summary of vectors.
        names: The names of the groups.
        n: The size of each group, as floats.
        columns: The columns that accompany raw data.
        omitted: The number of missing values that were left out.
        notes: What a report says about how the data were read.
        warnings: Those of the notes that say what may be wrong with the data.
        epsilon: For each group of raw data, the relative precision of the type in which it came.
        table_rows: For data from a table, the row of each value in each group.
    """

    model: Model
    data: Any
    names: tuple[str, ...]
    n: Any
    columns: Columns
    omitted: int = 0
    notes: tuple[str, ...] = ()
    epsilon: Any = None
    warnings: tuple[str, ...] = ()
    table_rows: list[np.ndarray] | None = None

    @property
    def events(self) -> list[Any] | None:
        """Each group's event indicators if a value is or may be censored. Otherwise, and for a regression, None."""
        return None if "covariates" in self.columns else self.columns.get("event")

    @property
    def exposures(self) -> list[Any] | None:
        """Each group's exposures if the data are counts, and otherwise None."""
        return None if "covariates" in self.columns else self.columns.get("exposure")

    @functools.cached_property
    def informative(self) -> Any:
        """The effective size of each group in fractions: its values, events or trials, or its total count."""
        terms = self.data if self.exposures else self.columns.get("trials") or self.columns.get("event")
        n = totals(terms) if terms else self.n
        return self.model.effective_sizes(self.packed(), n) if isinstance(self.model, OwnSizes) else n

    @property
    def is_summary(self) -> bool:
        return isinstance(self.data, Summary)

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(int(size) for size in self.n)

    def groups(self) -> Any:
        """Return the data as a user could have passed them: a list of groups, or a summary."""
        return in_containers(self.data, self.columns)

    def packed(self, width: int | None = None) -> Any:
        """Return the data as the compiled code takes them: a `Sample` padded to this width, or a summary."""
        return self.data if self.is_summary else packed(self.data, self.columns, width, self.epsilon)

    def rows(self, chosen: list[Any]) -> "Checked":
        """Return these rows of each group of raw data, without checking them again."""
        data = [group[rows] for group, rows in zip(self.data, chosen, strict=True)]
        columns = simplified(take_rows(self.columns, chosen))
        return replace(self, data=data, n=np.array(list(map(len, data)), float), columns=columns)

    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each group's least value, and its greatest."""
        return group_extremes(self.data)

    def may_be_noise(self) -> np.ndarray:
        """Return, for each group, whether its spread is no more than rounding could leave."""
        if self.is_summary:
            return self.data._may_be_noise()
        return may_be_noise(*self.extremes(), self.epsilon) & spread_may_be_noise(self.columns)

    def gaps(self) -> Gaps:
        """Return the differences below which two values of a group count as tied."""
        return find_gaps(*self.extremes(), self.n, self.epsilon, self.model.positive)


_CONTAINERS = {"event": "Censored(time, event)", "exposure": "Counts(count, exposure)"}


def check_user_data(model: Model, data: Any, nan_policy: str = "raise", paired: Any = False, **options: Any) -> Checked:
    """Return `check_inputs` for a function such as `analyze`, which takes the options of `read` and concrete values."""
    model, given = check_model(model), {name: value for name, value in options.items() if value is not None}
    if isinstance(given.get("value"), list):
        given |= {"value": listed[0]} if len(listed := given.pop("value")) == 1 else {"columns": listed}
    if paired is not None and not isinstance(paired, bool | np.bool_):
        given["subject"] = paired
    is_paired = bool(paired is not None and paired is not False and not model.data_kind.shares_rows)
    chosen = checked_options(nan_policy=nan_policy, paired=is_paired and "subject" not in given, **given)
    if is_traced(model) or is_traced(data):
        raise InputError("This function needs concrete values. Under jit, vmap or grad use fbf, aibf and so on.")
    if isinstance(data, str | os.PathLike) and not os.path.exists(data):
        raise InputError(f"There is no file {os.fspath(data)[:200]!r}. Pass a file's path, a frame, or arrays.")
    if given and isinstance(data, Reading):
        raise InputError(f"The table has been read already, so give {next(iter(given))}= to read().")
    is_table = isinstance(data, str | os.PathLike) or is_frame(data) or bool(given and isinstance(data, Mapping))
    if given and not is_table:
        hint = next((f" For arrays, pass each group as jaxbf.{_CONTAINERS[x]}." for x in given if x in _CONTAINERS), "")
        raise InputError(
            f"{next(iter(given))}= is for the columns of a data frame or a file, but the data are a "
            f"{type(data).__name__}.{hint * (not model.data_kind.has_predictors)}"
        )
    if not model.data_kind.reads_frames and _is_named_series(data):
        data = {data.name: data}
    return check_inputs(model, data, nan_policy, chosen if is_table else None, is_paired)


def check_inputs(
    model: object, data: Any, nan_policy: str = "raise", options: Options | None = None, is_paired: bool = False
) -> Checked:
    """Return the model and its data, after checking all that can be known about them now.

    The data are a table if there are ``options`` for reading one, or if the model needs none to find its columns.
    """
    model = check_model(model)
    if nan_policy not in ("raise", "omit"):
        raise InputError(f'nan_policy must be "raise" or "omit", not {nan_policy!r}.')
    if options or _is_table_for(model, data):
        data = read_table(load(data, model.data_kind.table_options(model, options or Options(nan_policy=nan_policy))))
    holds_differences = isinstance(data, Reading) and data._is_paired
    if is_paired or holds_differences:
        model, data = model.for_pairs(), data if holds_differences else _differences(data)
    rows, how_read = None, []
    if isinstance(data, Reading):
        rows, how_read = model.data_kind.table_rows(data), data.notes
        data = model.data_kind.from_table(model, data)
    model, data, omitted, own_rows, notes, warnings = model.arranged(data, nan_policy)
    checked = _check_summary(model, data) if isinstance(data, Summary) else _check_groups(model, data, nan_policy)
    return replace(
        checked,
        omitted=omitted + checked.omitted,
        notes=(*how_read, *warnings, *notes),
        warnings=warnings,
        table_rows=own_rows or rows,
    )


def _is_table_for(model: Model, data: Any) -> bool:
    """Return whether the data are a table that the model can read without being told its columns."""
    if model.data_kind.has_predictors and isinstance(data, Mapping) and not isinstance(data, Reading):
        if is_traced(data) and not unwrapped(data)[1]:
            raise InputError("A formula needs concrete columns. Under jit, vmap or grad pass the arrays (X, y).")
        return not unwrapped(data)[1]
    return is_frame(data) and model.data_kind.reads_frames


def _is_named_series(data: Any) -> bool:
    is_named = not is_grouped(data) and hasattr(data, "to_numpy") and isinstance(getattr(data, "name", None), str)
    return bool(is_named and data.name and np.asarray(data).dtype != object)


def _differences(data: Any) -> dict[str, np.ndarray]:
    """Return the one group of the differences of two paired arrays."""
    if isinstance(data, Summary) or unwrapped(data)[1]:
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


def _check_summary(model: Model, summary: Summary) -> Checked:
    if model.summary_type is None or not isinstance(summary, model.summary_type):
        name = model.summary_type.__name__ if model.summary_type else ""
        wanted = f"raw data or a {name}" if name and not model.data_kind.has_predictors else "the raw data"
        raise InputError(f"{type(model).__name__} cannot use a {type(summary).__name__}; pass {wanted}.")
    summary, names = summary._as_arrays()
    check_sizes(model, names := model.group_names(names), summary.n)
    if not is_traced(summary):
        with np.errstate(all="ignore"):
            summary._require_possible(names)
            check_spread(model, names, summary._spread() == 0)
    return Checked(model.for_groups(names), summary, names, summary.n, {})


def _check_groups(model: Model, data: Any, nan_policy: str) -> Checked:
    kind, (data, given) = model.data_kind, unwrapped(data)
    names, groups = named_groups(data)
    _check_count(model, names := model.group_names(names))
    sizes = list(map(len, groups))
    columns = read_columns([kind.default_columns | own for own in given or [{}] * len(groups)], sizes, names)
    groups = with_missing(groups, columns, names, nan_policy)
    model = model.for_groups(names, columns["covariates"][0].shape[1] if "covariates" in columns else None)
    groups = _matched(data, names, groups, nan_policy) if kind.shares_rows else groups
    if nan_policy == "omit":
        if is_traced(groups):
            raise InputError('nan_policy="omit" cannot change the size of traced data; drop the NaN first.')
        present = [~np.isnan(group) for group in groups]
        groups = [group[rows] for group, rows in zip(groups, present, strict=True)]
        columns = take_rows(columns, present)
    columns = simplified(columns)
    for field in filter(columns.get, COLUMNS):
        kind.require_column(model, field)
    n = np.array([len(group) for group in groups], dtype=float)
    check_sizes(model, names, n)
    if len(groups) * n.max() > MAX_CELLS:
        raise InputError(
            f"The number of groups times the largest size is {len(groups) * n.max():,.0f}, above the limit "
            f"of {MAX_CELLS:,}. Pass summary statistics, or fewer values."
        )
    for name, group in zip(names, groups, strict=True):
        if not is_traced(group):
            _check_values(model, name, group, np.inf if "trials" in columns else 1)
    epsilon = _epsilons(data, len(groups))
    if not is_traced((groups, columns)):
        kind.check(model, names, groups, columns, epsilon)
    return Checked(model, groups, names, n, columns, sum(sizes) - int(n.sum()), epsilon=epsilon)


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


def _matched(data: Any, names: tuple[str, ...], groups: list[Any], nan_policy: str) -> list[Any]:
    """Return columns whose rows belong together. If missing values are omitted, so are their whole rows."""
    _require_one_length(names, list(map(len, groups)))
    require_one_index(list(data.values() if isinstance(data, Mapping) else data))
    if is_traced(groups) or not (missing := np.isnan(groups)).any():
        return groups
    if nan_policy != "omit":
        column, row = np.argwhere(missing)[0]
        raise InputError(
            f"Column {names[column]} is missing (NaN) for the subject at index {row}. Fill it in, or pass "
            'nan_policy="omit" to leave out such subjects.'
        )
    return [np.where(missing.any(axis=0), np.nan, group) for group in groups]


def _require_one_length(names: tuple[str, ...], sizes: Any) -> None:
    if len(set(sizes)) > 1:
        listed = ", ".join(f"{size:g} in {name}" for name, size in zip(names, sizes, strict=True))
        raise InputError(
            f"Each subject needs a value in every column, but their lengths are {listed}. Put each subject at the same "
            "place in all of them, with NaN where a value is missing."
        )


def _check_values(model: Model, name: str, group: np.ndarray, most_successes: float) -> None:
    """Raise an error for the first fault among the concrete values of one group."""
    faults = [
        Fault(np.isnan(group), "NaN (missing)", 'Remove them, or pass nan_policy="omit".'),
        Fault(np.isinf(group), "infinite", "Remove or correct them."),
        *model.data_kind.faults(model, group, most_successes),
        Fault((group != 0) & (abs(group) < 1e-307), "too small for float64 arithmetic", "Change the unit."),
    ]
    for found, what, remedy in faults:
        if found.any():
            count, first = int(found.sum()), int(found.argmax())
            raise InputError(
                f"Group {name} has {count} value{'s that are' if count > 1 else ' that is'} {what}, "
                f"first at index {first} ({group[first]:g}). {remedy}"
            )


def _epsilons(data: Any, groups: int) -> np.ndarray:
    """Return, for each group, the relative precision of the type in which the user gave it."""
    parts = list(data.values()) if isinstance(data, Mapping) else data
    is_split = isinstance(parts, list | tuple) and len(parts) == groups
    return np.array(list(map(epsilon_of, parts if is_split else [parts] * groups)))


def require_few_groups(groups: int) -> None:
    if groups > MAX_GROUPS:
        raise InputError(
            f"There are {groups:,} groups, above the limit of {MAX_GROUPS}. Check the labels or the sizes."
        )


def _check_count(model: Model, names: tuple[str, ...]) -> None:
    fewest, most = model.group_range
    require_few_groups(len(names))
    if not fewest <= len(names) <= (most or MAX_GROUPS):
        wanted = f"exactly {fewest}" if most == fewest else f"{fewest} to {most}" if most else f"at least {fewest}"
        raise InputError(
            f"{type(model).__name__} needs {wanted} group{'s' * ((most or fewest) > 1)}, "
            f"but the data have {len(names)}. Choose them with groups=, or take another model."
        )


def check_sizes(model: Model, names: tuple[str, ...], n: Any) -> None:
    """Check the number of groups and, if they are known, their sizes."""
    _check_count(model, names)
    if is_traced(n):
        return
    if model.data_kind.shares_rows:
        _require_one_length(names, n)
    if reason := model.why_too_few(n):
        raise InputError(reason)
    for name, size, needed in zip(names, n, fewest_values(model, len(names)), strict=True):
        if size < needed:
            raise InputError(
                f"Group {name} has {size:g} value{'s' * int(size != 1)}, but needs at least "
                f"{ {1: 'one', 2: 'two'}.get(needed, needed) }. Drop the group or add data."
            )


def require_drawn(model: Model, sample: Sample) -> None:
    """Raise an error unless the model takes the columns of the samples that a study draws."""
    kind, drawn = model.data_kind, columns_of(sample)
    if "event" in drawn and kind.column != "event" and not kind.has_predictors:
        raise InputError(
            f"{type(model).__name__} cannot take censored values; omit the censoring, or use a lifetime test."
        )
    # A test of groups can do without exposures and standard errors, and then takes the plain values.
    for field in filter(drawn.__contains__, ("event", "exposure", "trials") if kind.has_predictors else ("trials",)):
        kind.require_column(model, field)
    if kind.column == "se" and "se" not in drawn:
        raise InputError("A meta-analysis needs standard errors; take jaxbf.RandomEffects, or return jaxbf.Effects.")
