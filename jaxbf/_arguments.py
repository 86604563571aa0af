"""Checks on plain arguments: numbers, counts and vectors."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbf._engine.settings import is_traced
from jaxbf._errors import InputError


def check_scalar(value: Any, name: str) -> Any:
    """Return the value as one finite float64, or raise an `InputError`. A traced value may be non-finite."""
    if np.ndim(value) != 0:
        raise InputError(f"{name} must be one number, not shape {np.shape(value)}. For several use jax.vmap.")
    if is_traced(value):
        return value.astype(np.float64)
    number = as_floats([value], name)[0]
    if not np.isfinite(number):
        raise InputError(f"{name} is {value}; give a finite number.")
    return number


def check_count(value: Any, name: str, smallest: int = 1, largest: int = 2**62) -> int:
    """Return the value as an int, if it is a whole number in the range. A float such as 1e7 is accepted."""
    if hasattr(value, "item") and np.ndim(value) == 0 and not is_traced(value):
        value = value.item()
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value).is_integer()
    if not whole or not smallest <= value <= largest:
        span = f"of at least {smallest}" if largest == 2**62 else f"from {smallest} to {largest:,}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def check_threshold(threshold: Any) -> float:
    """Return the Bayes factor from which evidence counts as strong, which must exceed 1."""
    if np.ndim(threshold):
        raise InputError(
            f"threshold must be one number, not {threshold!r}. To compare thresholds, run the study once and call "
            "study.summary(threshold=…) for each. To stop at one for each hypothesis, pass stop=jaxbf.StopAt((6, 10))."
        )
    if not (value := float(check_scalar(threshold, "threshold"))) > 1:
        raise InputError(f"threshold is {value:g}; give a Bayes factor above 1, such as 3 or 10.")
    return value


def check_probability(probability: Any, name: str) -> float:
    if not 0 < (value := float(check_scalar(probability, name))) < 1:
        raise InputError(f"{name} is {value:g}; give a probability between 0 and 1.")
    return value


def check_hypothesis(label: Any, hypotheses: int) -> int:
    """Return the index of a label, such as 0 for "H1". A bare number is refused, as it could count from 0 or 1."""
    labels = [f"H{index + 1}" for index in range(hypotheses)]
    if not isinstance(label, str) or label.upper() not in labels:
        raise InputError(f"Name the hypothesis as one of {', '.join(map(repr, labels))}, not {label!r}.")
    return labels.index(label.upper())


def check_order(order: Any) -> int:
    """Return a valid number of quadrature nodes."""
    return check_count(order, "order", 8, 4096)


def check_points(points: Any, name: str) -> np.ndarray:
    values = as_floats(np.atleast_1d(points), name)
    if not (len(values) and np.isfinite(values).all()):
        raise InputError(f"{name} must hold one or more finite numbers.")
    return values


def as_rows(values: Any) -> Any:
    """Return a single number as a list of one, and anything else as it is."""
    return values if isinstance(values, list | tuple) or np.ndim(values) else [values]


def as_floats(values: Any, subject: str) -> Any:
    """Return the values as a float64 vector. ``subject`` starts the error message."""
    if isinstance(values, jax.Array | list | tuple) and is_traced(values):
        array: Any = jnp.asarray(values)
        if jnp.iscomplexobj(array):
            raise InputError(f"{subject} holds complex numbers; pass real ones.")
        array = array.astype(jnp.float64)
    else:
        array = _concrete_floats(values, subject)
    if array.ndim != 1:
        raise InputError(
            f"{subject} has shape {array.shape}, but must be one-dimensional. For many data sets use jax.vmap."
        )
    return array


def as_matrix(values: Any, subject: str) -> Any:
    """Return the values as a float64 array of any shape. ``subject`` starts the error message."""
    if isinstance(values, jax.Array | list | tuple) and is_traced(values):
        return as_floats((array := jnp.asarray(values)).ravel(), subject).reshape(array.shape)
    if isinstance(values, list | tuple) and len({len(row) if hasattr(row, "__len__") else -1 for row in values}) > 1:
        raise InputError(f"The rows of {subject} differ in length; give each the same number of entries.")
    return _concrete_floats(values, subject)


def _concrete_floats(values: Any, subject: str) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, _concrete_floats(values.filled(0), subject))
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{subject} is ragged, but must be a flat sequence of numbers.") from None
    is_long = array.dtype.kind in "iu" and array.size and max(int(array.max()), -int(array.min())) > 2**53
    is_rounded = is_long and (array.astype(float).astype(object) != array.astype(object)).any()
    if is_rounded or _hides_long_integers(values, array):
        raise InputError(f"{subject} holds integers too long for float64; subtract a common offset first.")
    if array.dtype.kind in "iuf" or jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(np.float64)
    if array.dtype.kind in "mM":
        raise InputError(f"{subject} holds dates or durations; convert them to numbers in one unit.")
    cells = np.asarray(values, dtype=object)
    return np.array([_number(cell, subject) for cell in cells.ravel()], dtype=float).reshape(cells.shape)


def _hides_long_integers(values: Any, array: np.ndarray) -> bool:
    """Return whether the values include an integer too long for float64, which the array's type does not show.

    Next to a null or a float, integers reach NumPy as objects or already rounded.
    """
    if array.ndim != 1 or not (
        array.dtype.kind == "O" or (array.dtype.kind == "f" and array.itemsize == 8 and (abs(array) >= 2**53).any())
    ):
        return False
    cells = next((getattr(values, name)() for name in ("to_pylist", "to_list") if hasattr(values, name)), values)
    return any(
        isinstance(cell, numbers.Integral) and (abs(int(cell)) > 1e308 or float(cell) != int(cell)) for cell in cells
    )


def is_missing(cell: Any) -> bool:
    """Return whether a cell is None, NaN, or a missing value of pandas or of a masked array."""
    return (
        cell is None
        or type(cell).__name__ in ("NAType", "NaTType", "MaskedConstant")
        or (isinstance(cell, float | np.floating) and cell != cell)
    )


def _number(cell: Any, subject: str) -> float:
    if is_missing(cell):
        return np.nan
    if isinstance(cell, numbers.Number) and not isinstance(cell, bool | complex):
        return float(cell)  # type: ignore[arg-type]
    raise InputError(f"{subject} holds {cell!r}, which is not a real number; convert or remove it.")
