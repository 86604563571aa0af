"""A parameter's range, and its coordinate on the real line."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbf._errors import InputError

Range = tuple[float, float]
REAL = -math.inf, math.inf
_KINDS = {"real": REAL, "positive": (0.0, math.inf)}


def range_of(name: str, kind: Any) -> tuple[float, float]:
    try:
        low, high = map(float, _KINDS[kind] if isinstance(kind, str) else kind)
    except (KeyError, TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise InputError(f'Parameter {name!r} is {kind!r}; give "real", "positive", or bounds (low, high).')
    return low, high


def constrained(u: Array, low: float, high: float) -> tuple[Array, Array | float]:
    """Return the parameter at this coordinate on the real line, and the log Jacobian."""
    if math.isinf(low) and math.isinf(high):
        return u, 0.0
    if math.isinf(low) or math.isinf(high):
        return (low + jnp.exp(u) if math.isinf(high) else high - jnp.exp(u)), u
    value = jnp.where(u < 0, low + (high - low) * jax.nn.sigmoid(u), high - (high - low) * jax.nn.sigmoid(-u))
    return value, math.log(high - low) + jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)


def unconstrained(value: Array, low: float, high: float) -> Array:
    """Return a value's coordinate on the real line, or NaN if the value is outside the range."""
    if math.isinf(low) and math.isinf(high):
        return value
    if math.isinf(high - low):
        return jnp.log(value - low if math.isinf(high) else high - value)
    return jnp.log((value - low) / (high - value))


def coordinates_of(values: Array, low: float, high: float) -> Array:
    """Return the coordinates of data values, in the same order. Those outside the range are put near its ends."""
    found = unconstrained(jnp.clip(values, low, high), low, high)
    return jnp.nan_to_num(found, posinf=30.0, neginf=-30.0)
