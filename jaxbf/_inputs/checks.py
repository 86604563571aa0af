"""Bad input. Known values raise an error, and traced ones give a status."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._arguments import as_floats, check_scalar, is_missing
from jaxbf._engine.settings import is_traced
from jaxbf._errors import InputError, Status, has_value
from jaxbf._inputs.checked import Checked
from jaxbf._inputs.fractions import in_range
from jaxbf._inputs.kinds import kind_of_sample, kinds_of, unwrapped
from jaxbf._inputs.kinds.auxiliary import AuxiliaryData, EffectData, TrialData
from jaxbf._inputs.kinds.base import MAX_CELLS as MAX_CELLS
from jaxbf._inputs.kinds.base import PlainData, SummaryData, count_status
from jaxbf._inputs.kinds.base import flag as flag
from jaxbf._inputs.kinds.rows import require_family
from jaxbf._protocol.mathematics import defines
from jaxbf._protocol.model import Model, fewest_values, parameters, with_parameters
from jaxbf._protocol.sample import Sample, epsilon_of, within_rounding
from jaxbf._protocol.summaries import Summary
from jaxbf._tables.frames import is_frame, require_one_index
from jaxbf._tables.options import Options
from jaxbf._tables.pipeline import read_for
from jaxbf._tables.reading import Reading

# Errors for bad input whose values are known.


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


MAX_GROUPS = 500


def check_inputs(model: object, data: Any, nan_policy: str = "raise") -> Checked:
    """Return the model and its data, after checking all that can be known about them now."""
    model = check_model(model)
    if nan_policy not in ("raise", "omit"):
        raise InputError(f'nan_policy must be "raise" or "omit", not {nan_policy!r}.')
    if is_table_for(model, data):
        data = read_for(model, data, Options(nan_policy=nan_policy))
    rows = None
    if isinstance(data, Reading):
        model, rows = model.for_pairs() if data._is_paired else model, model.data_kind.table_rows(data)
        data = data.data_for(model)
    model, data, omitted, notes, own_rows, remarks = model.arranged(data, nan_policy)
    rows = own_rows or rows
    if isinstance(data, Summary):
        return replace(_check_summary(model, data), omitted=omitted, notes=(*notes, *remarks), warnings=notes)
    data, containers = unwrapped(data)
    names, groups = named_groups(data)
    names = model.group_names(names)
    model, groups, kinds = _with_auxiliary(model, names, groups, containers, nan_policy)
    given = sum(len(group) for group in groups)
    groups = _matched(data, names, groups, nan_policy) if model.data_kind.shares_rows else groups
    groups, kind = _without_missing(model, groups, kinds, nan_policy)
    n = np.array([len(group) for group in groups], dtype=float)
    check_sizes(model, names, n)
    if len(groups) * n.max() > MAX_CELLS:
        raise InputError(
            f"The number of groups times the largest size is {len(groups) * n.max():,.0f}, above the limit "
            f"of {MAX_CELLS:,}. Pass summary statistics, or fewer values."
        )
    for name, group in zip(names, groups, strict=True):
        if not is_traced(group):
            kind.check_values(model, name, group)
    omitted += given - int(n.sum())
    epsilon = _epsilons(data, len(groups))
    if not is_traced(groups) and not kind.has_traced_column():
        kind.check(model, names, groups, epsilon)
    return Checked(model, groups, names, n, kind, omitted, (*notes, *remarks), epsilon, notes, rows)


def is_table_for(model: Model, data: Any) -> bool:
    """Return whether the data are a table that the model can read without being told its columns."""
    if model.data_kind.has_predictors and isinstance(data, Mapping) and not isinstance(data, Reading):
        if is_traced(data) and not unwrapped(data)[1]:
            raise InputError("A formula needs concrete columns. Under jit, vmap or grad pass the arrays (X, y).")
        return not unwrapped(data)[1]
    return is_frame(data) and model.data_kind.reads_frames


def _with_auxiliary(
    model: Model, names: tuple[str, ...], groups: list[Any], containers: list[object], nan_policy: str
) -> tuple[Model, list[Any], list[AuxiliaryData]]:
    """Return the model set up for these groups, the groups with NaN where a row is incomplete, and their kinds."""
    found, sizes = kinds_of(containers, model), list(map(len, groups))
    early = [kind.read(containers, sizes, names) for kind in found if kind.shapes_model]
    for one in early:
        groups = one.with_missing(groups, names, nan_policy)
    _check_count(model, names)
    model = model.for_groups(names, early[0].covariate_count if early else None)
    for kind in found:
        kind.require_container(model)
    late = [kind.read(containers, sizes, names) for kind in found if not kind.shapes_model]
    for one in late:
        groups = one.with_missing(groups, names, nan_policy)
    return model, groups, early + late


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


def _without_missing(
    model: Model, groups: list[Any], kinds: list[AuxiliaryData], nan_policy: str
) -> tuple[list[Any], PlainData]:
    """Return the groups without the values that the policy omits, and the one kind of the data that remain."""
    if nan_policy == "omit":
        if is_traced(groups):
            raise InputError('nan_policy="omit" cannot change the size of traced data; drop the NaN first.')
        present = [~np.isnan(group) for group in groups]
        groups = [group[rows] for group, rows in zip(groups, present, strict=True)]
        simplest = [kind.take_rows(present) for kind in kinds]
    else:
        simplest = [kind.simplified() for kind in kinds]
    # No model takes two auxiliary columns, so at most one kind passes.
    remaining = [kind for kind in simplest if isinstance(kind, AuxiliaryData)]
    for kind in remaining:
        kind.require_model(model)
    return groups, remaining[0] if remaining else PlainData()


def _check_summary(model: Model, summary: Summary) -> Checked:
    kind = SummaryData()
    summary, names = kind.read(model, summary)
    check_sizes(model, names := model.group_names(names), summary.n)
    if not is_traced(summary):
        kind.check(model, names, summary, None)
    return Checked(model.for_groups(names), summary, names, summary.n, kind)


def _epsilons(data: Any, groups: int) -> np.ndarray:
    """Return, for each group, the relative precision of the type in which the user gave it."""
    parts = list(data.values()) if isinstance(data, Mapping) else data
    is_split = isinstance(parts, list | tuple) and len(parts) == groups
    return np.array(list(map(epsilon_of, parts if is_split else [parts] * groups)))


def check_model(model: object) -> Model:
    """Return the model with each of its parameters as a float64 scalar."""
    if not isinstance(model, Model):
        hint = f"{model.__name__}()" if isinstance(model, type) else "jaxbf.GammaMeans()"
        raise InputError(f"The first argument must be a model, such as {hint}, not {type(model).__name__}.")
    jax.tree.structure(model)  # This raises an error if the model has attributes that are not fields.
    return with_parameters(model, {name: check_scalar(value, name) for name, value in parameters(model).items()})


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
    kind = model.data_kind
    if kind.has_predictors:
        for name in ("event", "exposure", "trials"):
            if getattr(sample, name) is not None:
                require_family(model, name)
    elif sample.trials is not None:
        TrialData.require_container(model)
    elif sample.event is not None and not defines(model, "censored_marginals"):
        raise InputError(
            f"{type(model).__name__} cannot take censored values; omit the censoring, or use a lifetime test."
        )
    if EffectData.is_implied_by(model) and sample.se is None:
        raise InputError("A meta-analysis needs standard errors; take jaxbf.RandomEffects, or return jaxbf.Effects.")


# Statuses for bad input whose values are traced.
#
# Bad input is replaced by harmless values, so that it can put no NaN in a neighbour's gradient.


def guard_model(model: Model) -> tuple[Model, Array]:
    """Return the model, with harmless parameters if any is not finite, and its status."""
    finite = jnp.isfinite(jnp.array(list(parameters(model).values()))).all()
    harmless = {name: jnp.where(finite, value, 1.0) for name, value in parameters(model).items()}
    return with_parameters(model, harmless), flag(Status.BAD_PARAMETER, ~finite)


def guard_sample(model: Model, sample: Sample) -> tuple[Sample, Array]:
    """Return the sample, or a harmless one if it is unusable, and its status."""
    kind, values = kind_of_sample(sample), sample.values
    # Zero times infinity is NaN, so one sum finds any value that is not finite. Unlike any(), a sum vectorises.
    status = flag(Status.NOT_FINITE, ~jnp.isfinite((0 * lax.stop_gradient(values)).sum()))
    if model.positive and not sample.logged:
        status |= flag(Status.NOT_POSITIVE, (values <= 0).any())
    extremes = sample.extremes()
    constant = within_rounding(*extremes)
    status |= kind.group_status(model, sample, constant)
    status |= count_status(model, sample)
    status |= kind.value_status(sample, extremes, status == 0)
    # A group that is constant up to rounding becomes exactly so, and keeps its derivatives.
    values = values + lax.stop_gradient(jnp.where(constant[:, None], values[:, :1] - values, 0))
    harmless, is_usable = 1 + np.arange(values.shape[1]) % 7 + 0.5 * np.arange(len(values))[:, None], has_value(status)
    return kind.with_placeholder(replace(sample, values=jnp.where(is_usable, values, harmless)), is_usable), status


def guard_summary(model: Model, summary: Summary) -> tuple[Summary, Array]:
    """Return the summary, or a harmless one if it is unusable, and its status."""
    return SummaryData.guard(model, summary)


def guard_fractions(model: Model, n: Array, fractions: Array) -> tuple[Array, Array]:
    """Return the fractions, with 1 in place of those out of range, and the status of each."""
    valid = jax.vmap(lambda b: in_range(model, n, b))(fractions)
    return jnp.where(valid, fractions.T, 1.0).T, flag(Status.BAD_FRACTION, ~valid)
