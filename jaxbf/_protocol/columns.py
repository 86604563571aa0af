"""The columns that can accompany a group's values: event flags, exposures, trials, standard errors and predictors.

A user passes them in the containers of `jaxbf._observations`, and a model finds them in the fields of a `Sample`. In
between they are `Columns`. Which of them a test takes is for its `DataKind` to say.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbf._arguments import as_floats, as_rows
from jaxbf._engine.settings import is_traced, namespace
from jaxbf._errors import InputError
from jaxbf._observations import Censored, Counts, Effects, Rows, Trials
from jaxbf._protocol.sample import Sample, pack
from jaxbf._tables.signs import names_variances

MAX_GROUPS, MAX_CELLS = 500, 50_000_000
# Each group's column, by its field in `Sample`. Beside those, "names" can hold the names of studies.
Columns = dict[str, list[Any]]


class Column(NamedTuple):
    """A column with one number for each value.

    Attributes:
        container: The class in which a user passes it, whose first fields are the values and this column.
        entries: What its entries are called.
        is_valid: Which entries of a NumPy or JAX array are allowed.
        fault: The message for an entry that is not.
        refusal: What a test of groups says if it cannot take the column.
        family: The family of the regression that can, and what that then allows for.
    """

    container: type
    entries: str
    is_valid: Callable[[Any], Any]
    fault: str
    refusal: str
    family: tuple[str, str] | None = None


def _is_positive(x: Any) -> Any:
    return (x > 0) & (x < np.inf)


COLUMNS = {
    "event": Column(
        Censored,
        "event flags",
        lambda x: (x == 0) | (x == 1),
        "Group {name} has the event flag {entry:g}. Give True or 1 where the failure was seen, and False or 0 where "
        "the unit was still running. For R's coding 1 and 2, pass status == 2.",
        "censored values. For lifetimes use ExponentialMeans, WeibullScales or GammaMeans to compare groups, "
        'WeibullShape, GenExpShape or LifetimeFamily for one group, and Regression with family="cox" for predictors.',
        ("cox", "censoring"),
    ),
    "exposure": Column(
        Counts,
        "exposures",
        _is_positive,
        "Group {name} has the exposure {entry:g}, first at index {at}. Exposures must be positive and finite; drop "
        "rows that had none.",
        "counts with exposures; use PoissonRates.",
        ("poisson", "exposures"),
    ),
    "trials": Column(
        Trials,
        "numbers of trials",
        lambda x: _is_positive(x) & (x == x.round()),
        "Group {name} has {entry:g} trials, first at index {at}. Trials must be whole numbers from 1; drop rows that "
        "had none.",
        'successes of trials; use Proportions, or Regression with family="binomial".',
        ("binomial", "trials"),
    ),
    "se": Column(
        Effects,
        "standard errors",
        _is_positive,
        "The standard error at index {at} is {entry:g}. It must be positive and finite; correct it, or drop that "
        "study.",
        "effects with standard errors; use MetaAnalysis.",
    ),
}

# From a user's containers to checked columns.


def unwrapped(data: Any) -> tuple[Any, list[dict[str, Any]]]:
    """Return the data with plain values in place of each container, and the columns that each group came with.

    The list is empty if no group comes in a container.
    """
    groups = list(data.values()) if isinstance(data, Mapping) else data if isinstance(data, list | tuple) else [data]
    if not any(map(is_container, groups[:1000])):
        return data, []
    plain, given = map(list, zip(*map(_opened, groups), strict=True))
    return dict(zip(data, plain, strict=True)) if isinstance(data, Mapping) else plain, given


def is_container(group: object) -> bool:
    return isinstance(group, (Rows, *(column.container for column in COLUMNS.values()))) or _is_from_scipy(group)


def _opened(group: Any) -> tuple[Any, dict[str, Any]]:
    """Return a group's values and its columns, as the user gave them."""
    group = _from_scipy(group) if _is_from_scipy(group) else group
    if isinstance(group, Rows) and not isinstance(group.y, Rows | Effects):
        values, columns = _opened(group.y)
        return values, {"covariates": group.X, **columns}
    for field, column in COLUMNS.items():
        if isinstance(group, column.container):
            values, entries = (getattr(group, part.name) for part in fields(group)[:2])  # type: ignore[arg-type]
            names = getattr(group, "names", None)
            return as_rows(values), {field: entries} if names is None else {field: entries, "names": names}
    return group, {}


def _is_from_scipy(group: object) -> bool:
    """Return whether this is SciPy's ``CensoredData``. It goes by name, since importing scipy.stats takes a second."""
    return any(kind.__name__ == "CensoredData" for kind in type(group).__mro__)


def _from_scipy(data: Any) -> Censored:
    # SciPy has no public way to read the values back from its container.
    if len(data._left) or len(data._interval):
        raise InputError(
            "The data hold left- or interval-censored values, and jaxbf takes right censoring alone. For narrow "
            "intervals use their midpoints; otherwise use a tool for interval-censored data."
        )
    time = np.concatenate([data._uncensored, data._right])
    return Censored(time, np.arange(len(time)) < len(data._uncensored))


def read_columns(given: Sequence[Mapping[str, Any]], sizes: Sequence[int], names: Sequence[str]) -> Columns:
    """Return in float64 each column that any group has. NaN stands where an entry is missing."""
    if all("covariates" in own for own in given) and len({tuple(own) for own in given}) > 1:
        raise InputError("The groups' responses come in different containers; give them all alike.")
    return {
        field: [_column(field, own, size, name) for own, size, name in zip(given, sizes, names, strict=True)]
        for field in dict.fromkeys(field for own in given for field in own)
    }


def _column(field: str, given: Mapping[str, Any], size: int, name: str) -> Any:
    """Return one group's column. A plain value is an event, has an exposure of 1, and is one trial."""
    if field == "covariates":
        return _one_for_each(_predictors(given, name), size, name, "rows of X")
    if field == "names":
        if field in given and len(given[field]) != size:
            raise InputError(f"There are {size} effects but {len(given[field])} names; give one for each study.")
        return np.array(given.get(field, [""] * size), object)
    column, entries = COLUMNS[field], given.get(field, 1.0)
    if field == "se":
        _require_errors(given.get(field))
    if field == "event" and field in given:
        found = as_floats(_event_numbers(entries, name), f"Group {name}'s event")
    else:
        found = as_floats(rows := as_rows(entries), f"Group {name}'s column of {column.entries}")
        found = found if rows is entries else found * namespace(found).ones(size)
    found = _one_for_each(found, size, name, column.entries)
    if not is_traced(found) and (faulty := ~column.is_valid(found) & ~np.isnan(found)).any():
        raise InputError(column.fault.format(name=name, entry=found[faulty][0], at=faulty.argmax()))
    return found


def _one_for_each(column: Any, size: int, name: str, what: str) -> Any:
    """Return the column, after checking that it has an entry for each of the group's values."""
    if len(column) != size:
        raise InputError(f"Group {name} has {size} values but {len(column)} {what}; give one for each value.")
    return column


def _require_errors(se: Any) -> None:
    if se is None:
        raise InputError("A meta-analysis needs each effect's standard error; pass jaxbf.Effects(estimate, se).")
    if isinstance(label := getattr(se, "name", None), str) and names_variances(label):
        raise InputError(
            f"The column {label!r} is named as variances, but se takes standard errors. Pass its square root as "
            "an array, or rename it if it does hold standard errors."
        )


def _event_numbers(flags: Any, name: str) -> Any:
    if not is_traced(flags) and np.asarray(flags).dtype.kind in "US":
        raise InputError(f"Group {name} has text as its event flags; compare it first, as in event = status == 'F'.")
    return as_outcomes(flags)


def as_outcomes(values: Any) -> Any:
    """Return booleans as 1 and 0, and anything else as it is."""
    if (
        is_traced(values)
        or np.ma.isMA(values)
        or not (isinstance(values, list | tuple) or hasattr(values, "__array__"))
    ):
        return values
    cells = np.asarray(values, object if isinstance(values, list | tuple) else None)
    if cells.dtype == object and cells.ndim == 1:
        return [int(cell) if isinstance(cell, bool | np.bool_) else cell for cell in cells]
    return 1 * cells if cells.dtype == bool else values


def _predictors(given: Mapping[str, Any], name: str) -> Any:
    """Return the predictors as a matrix. A vector is taken as one column."""
    if "covariates" not in given:
        raise InputError(f"Group {name} has no predictors, and others have; pass each group as jaxbf.Rows(X, y).")
    x: Any = (jnp.asarray if is_traced(given["covariates"]) else np.asanyarray)(given["covariates"])
    if x.ndim not in (1, 2):
        raise InputError(f"X has shape {x.shape}; give a row for each observation. For many data sets use jax.vmap.")
    if x.dtype != np.float64 or np.ma.isMA(x):
        x = as_floats(x.ravel(), "X").reshape(x.shape)
    return x[:, None] if x.ndim == 1 else x


def with_missing(groups: list[Any], columns: Columns, names: Sequence[str], nan_policy: str) -> list[Any]:
    """Return the groups with NaN where a column's entry is missing. Other faults of the predictors are errors."""
    groups, predictors = list(groups), columns.get("covariates", [])
    if len({x.shape[1] for x in predictors}) > 1:
        raise InputError("The groups have different numbers of predictors; give each X the same columns.")
    if any(len(groups) * x.size > 4 * MAX_CELLS for x in predictors):
        raise InputError(
            f"The number of groups times the largest X is above the limit of {4 * MAX_CELLS:,} cells; "
            "use fewer rows or terms."
        )
    for at, x in enumerate(predictors):
        if not is_traced(x) and not np.isfinite(x).all():
            row, column = np.argwhere(np.isinf(x) if np.isinf(x).any() else np.isnan(x))[0]
            if nan_policy != "omit" or np.isinf(x).any():
                raise InputError(
                    f"X{f' of group {names[at]}' * (len(names) > 1)} holds {x[row, column]} in row {row}, "
                    f'column {column}. Correct or remove the row; for NaN (missing) you can pass nan_policy="omit".'
                )
            groups[at] = np.where(np.isnan(x).any(axis=1), np.nan, groups[at])
    for field in columns.keys() & COLUMNS:
        pairs = zip(groups, columns[field], strict=True)
        groups = [namespace(values, own).where(own != own, np.nan, values) for values, own in pairs]
    return groups


def take_rows(columns: Columns, chosen: Sequence[Any]) -> Columns:
    return {field: [own[rows] for own, rows in zip(each, chosen, strict=True)] for field, each in columns.items()}


def simplified(columns: Columns) -> Columns:
    """Return the columns with concrete event flags as booleans, or without them if nothing is censored."""
    if "event" not in columns or is_traced(columns["event"]):
        return columns
    events = [flags == 1 for flags in columns["event"]]
    others = {field: each for field, each in columns.items() if field != "event"}
    return others if all(seen.all() for seen in events) else others | {"event": events}


# From checked columns to a sample, and back to containers.


def totals(columns: Sequence[Any]) -> Any:
    """Return the sum of each column, as floats."""
    return namespace(columns).array([column.sum() for column in columns], dtype=float)


def packed(groups: Sequence[Any], columns: Columns, width: int | None = None, epsilon: Any = None) -> Sample:
    """Return the groups and their columns, padded into a `Sample`."""
    sample = pack(groups, width, epsilon)
    width = sample.values.shape[1]
    padded: dict[str, Any] = {field: pack(columns[field], width).values for field in columns.keys() & COLUMNS}
    if "covariates" in columns:
        padded["covariates"] = _padded_predictors(columns["covariates"], width)
    return replace(sample, **padded)


def _padded_predictors(parts: Sequence[Any], width: int) -> Any:
    if namespace(parts) is jnp:
        return jnp.stack([jnp.pad(part, ((0, width - len(part)), (0, 0))) for part in parts])
    # XLA takes an array without a copy only if it starts at a multiple of 64 bytes.
    shape = len(parts), width, parts[0].shape[1]
    buffer = np.zeros(math.prod(shape) + 8)
    padded = buffer[-buffer.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)
    for rows, part in zip(padded, parts, strict=True):
        rows[: len(part)] = part
    return padded


def columns_of(sample: Sample) -> dict[str, Any]:
    """Return the padded columns that a sample has, by their fields."""
    return {field: own for field in (*COLUMNS, "covariates") if (own := getattr(sample, field)) is not None}


def spread_may_be_noise(columns: Mapping[str, Any]) -> bool:
    """Return whether a tiny spread of the values that have these columns would be a sign of rounding noise.

    Counts are exact, and the spread of effects or of responses says nothing about their errors.
    """
    return columns.keys() <= {"event"}


def placeholder(field: str, values: Any) -> Any:
    """Return valid entries of a column, to go with these positive values in place of bad input."""
    return {"event": True, "trials": 2 * values, "covariates": 0.0}.get(field, 1.0)


def in_containers(groups: list[Any], columns: Columns) -> list[Any]:
    """Return the groups as a user would pass them."""
    if field := next((field for field in COLUMNS if field in columns), None):
        further = [columns["names"]] if "names" in columns else []
        groups = list(map(COLUMNS[field].container, groups, columns[field], *further))
    return list(map(Rows, columns["covariates"], groups)) if "covariates" in columns else groups


def unpacked(sample: Sample, sizes: Sequence[int]) -> list[Any]:
    """Return the groups of a sample, which have these sizes, as a user would pass them."""

    def unpadded(rows: Any) -> list[Any]:
        return [row[:size] for row, size in zip(rows, sizes, strict=True)]

    return in_containers(unpadded(sample.values), {field: unpadded(own) for field, own in columns_of(sample).items()})
