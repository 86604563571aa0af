"""Event flags, exposures and covariates: taken from their containers, and checked."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxbf._arguments import as_floats
from jaxbf._engine.precision import is_traced, namespace
from jaxbf._errors import InputError
from jaxbf._protocol.observations import Censored, Counts, Rows

_CONTAINERS = Censored, Counts, Rows


def unwrapped(data: Any) -> tuple[Any, list[Any] | None]:
    """The data with plain values in place of each container, and the containers, if there are any."""
    groups = list(data.values()) if isinstance(data, Mapping) else data if isinstance(data, list | tuple) else [data]
    if not any(isinstance(group, _CONTAINERS) or _is_scipys(group) for group in groups[:1000]):
        return data, None
    groups = [_from_scipy(group) if _is_scipys(group) else group for group in groups]
    plain = list(map(_values, groups))
    containers = [group if isinstance(group, _CONTAINERS) else None for group in groups]
    return dict(zip(data, plain, strict=True)) if isinstance(data, Mapping) else plain, containers


def _values(group: Any) -> Any:
    if isinstance(group, Counts):
        return _as_vector(group.count)
    return group.time if isinstance(group, Censored) else group.y if isinstance(group, Rows) else group


def _as_vector(values: Any) -> Any:
    return values if isinstance(values, list | tuple) or np.ndim(values) else [values]


def _is_scipys(group: Any) -> bool:
    """By name, since importing scipy.stats takes a second."""
    return any(kind.__name__ == "CensoredData" for kind in type(group).__mro__)


def _from_scipy(data: Any) -> Censored:
    # SciPy has no public way to read these back.
    if len(data._left) or len(data._interval):
        raise InputError(
            "The data hold left- or interval-censored values, and jaxbf takes right censoring alone. For narrow "
            "intervals use their midpoints; otherwise use a tool for interval-censored data."
        )
    time = np.concatenate([data._uncensored, data._right])
    return Censored(time, np.arange(len(time)) < len(data._uncensored))


def event_flags(container: Any, size: int, name: str) -> Any:
    """As floats: 1 for an event, 0 for a censored value, and NaN where that is missing."""
    if not isinstance(container, Censored):
        return np.ones(size)
    given = container.event
    if not is_traced(given):
        cells = np.asarray(given)
        if cells.dtype.kind in "US":
            raise InputError(
                f"Group {name} has text as its event flags; compare it first, as in event = status == 'F'."
            )
        if cells.dtype.kind in "bO" and not np.ma.is_masked(given) and cells.ndim == 1:
            given = (
                1 * cells if cells.dtype == bool else [int(x) if isinstance(x, bool | np.bool_) else x for x in cells]
            )
    flags = _one_each(as_floats(given, f"Group {name}'s event"), size, name, "event flags")
    if not is_traced(flags) and len(others := np.setdiff1d(flags[~np.isnan(flags)], [0, 1])):
        raise InputError(
            f"Group {name} has the event flag {others[0]:g}. Give True or 1 where the failure was seen, and False "
            "or 0 where the unit was still running. For R's coding 1 and 2, pass status == 2."
        )
    return flags


def exposures(container: Any, size: int, name: str) -> Any:
    given = container.exposure if isinstance(container, Counts) else 1.0
    found = as_floats(_as_vector(given), f"Group {name}'s exposure")
    if not isinstance(given, list | tuple) and not np.ndim(given):
        found = found * namespace(found).ones(size)
    found = _one_each(found, size, name, "exposures")
    if not is_traced(found) and (faulty := (found <= 0) | np.isinf(found)).any():
        raise InputError(
            f"Group {name} has the exposure {found[faulty][0]:g}, first at index {faulty.argmax()}. Exposures must "
            "be positive and finite; drop rows that had none."
        )
    return found


def covariates(container: Any, size: int, name: str) -> Any:
    """A float64 matrix. A vector is one column."""
    if not isinstance(container, Rows):
        raise InputError(f"Group {name} has no predictors, and others have; pass each group as jaxbf.Rows(X, y).")
    given: Any = jnp.asarray(container.X) if is_traced(container.X) else np.asanyarray(container.X)
    if given.ndim not in (1, 2):
        raise InputError(
            f"X has shape {given.shape}; give a row for each observation. For many data sets use jax.vmap."
        )
    found = (
        given
        if given.dtype == np.float64 and not np.ma.isMA(given)
        else as_floats(given.ravel(), "X").reshape(given.shape)
    )
    return _one_each(found[:, None] if found.ndim == 1 else found, size, name, "rows of X")


def _one_each(marks: Any, size: int, name: str, what: str) -> Any:
    if len(marks) != size:
        raise InputError(f"Group {name} has {size} values but {len(marks)} {what}; give one for each value.")
    return marks
