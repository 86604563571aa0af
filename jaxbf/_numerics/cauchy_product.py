"""The closed form of I = ∫ Π 1 / (g_i² + (c_i − μ)²) dμ, for centres c_i and half-gaps g_i > 0."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._numerics.elementary import Location, log
from jaxbf._numerics.maps import Integral

MOST_EXPLICIT = 3
# Columns are scaled differently from rows, so that the two triangles of P in `log_integral` round differently.
_SKEW = 1.0371


def rounding_error(groups: int, dtype: np.dtype) -> float:
    """Return the relative rounding error of I when there is no cancellation."""
    return float(jnp.finfo(dtype).eps) * 64 * groups


def reciprocal(centres: Sequence[Location], gaps: Sequence[Array], weights: Sequence[Array], over: Any = 1.0) -> Array:
    """Return Π weights / (over · I · Π g_i), for at most `MOST_EXPLICIT` groups."""
    factor, last = math.prod(weights[:-1]), weights[-1]

    def square(i: int, j: int) -> Array:
        return centres[i].minus(centres[j]) ** 2 + (gaps[i] + gaps[j]) ** 2

    if len(gaps) == 1:
        return last / (math.pi * over)
    if len(gaps) == 2:
        return factor / math.pi * last * (square(0, 1) / ((gaps[0] + gaps[1]) * over))
    g1, g2, g3 = gaps
    d12, d13, d23 = square(0, 1), square(0, 2), square(1, 2)
    # The terms are grouped so that many depend on the first two groups alone, and can move out of the loop over the
    # third. The division does not involve the weights, so models that differ only in them share it.
    product = g1 * g2
    bottom = product * d12 + g3 * (4 * product * (g1 + g2) + 4 * product * g3 + g1 * d13 + g2 * d23)
    return factor * d12 / math.pi * last * (d13 / (bottom * over) * d23)


def log_integral(centres: Sequence[Location], gaps: Sequence[Array]) -> Integral:
    """Return log I for any number of groups.

    With a_i = g_i + i·c_i and P_ij = ([i = j = 1] + P_(i−1)j + P_i(j−1)) / (a_i + conj a_j), I = 2π Re P_kk. Each step
    computes one anti-diagonal. Taking the groups by rising g keeps this stable, except for twenty or more groups far
    apart. So the two triangles of P, which are conjugate in exact arithmetic, are computed separately, and their
    disagreement is the error. P_ii is real, and its imaginary slot carries the value from the lower triangle.
    """
    groups = len(gaps)
    high, low = (
        None if part[0] is None else jnp.stack(jnp.broadcast_arrays(*part)) for part in zip(*centres, strict=True)
    )
    g, high, low = _sorted_by_gap(jnp.stack(jnp.broadcast_arrays(*gaps)), high, low)
    c = Location(high, low).minus(Location(high[0], None if low is None else low[0]))
    # Scaling row and column i by this keeps P near 1.
    scale = lax.stop_gradient(jnp.sqrt(g * g + c * c))

    def shifted(first: Array | float, rest: Array) -> Array:
        return jnp.concatenate([jnp.broadcast_to(first, rest.shape[1:])[None].astype(rest.dtype), rest[:-1]])

    rows = np.arange(groups).reshape((groups,) + (1,) * (g.ndim - 1))

    def next_diagonal(state: tuple[Array, Array], diagonal: Array) -> tuple[tuple[Array, Array], None]:
        column, right = jnp.clip(diagonal - rows.ravel(), 0, groups - 1), diagonal - 2 * rows
        real, imag = (scale * shifted(0.0, part) for part in state)
        above = jnp.where(right == -1, imag, real), jnp.where(right == -1, 0, imag)
        real, imag = (_SKEW * scale[column] * part for part in state)
        left = real, jnp.where(right == 1, 0, imag)
        real, imag, x, y = above[0] + left[0], above[1] + left[1], g + g[column], c - c[column]
        inverse = jnp.where(diagonal - rows < groups, 1 / (x * x + y * y), 0)
        real, imag = (
            jnp.where(right == 0, 2 * above[0] * x, real * x + imag * y),
            jnp.where(right == 0, 2 * left[0] * x, imag * x - real * y),
        )
        return (real * inverse, imag * inverse), None

    start = shifted(0.5 * g[0], jnp.zeros_like(g))
    (upper, lower), _ = lax.scan(next_diagonal, (start, start), jnp.arange(1, 2 * groups - 1))
    value = log(2 * math.pi * _SKEW ** (1 - groups) * upper[-1]) - 2 * log(scale).sum(0)
    error = 128 * jnp.abs(lower[-1] / upper[-1] - 1) + rounding_error(groups, g.dtype)
    return Integral(value, lax.stop_gradient(error + 4 * jnp.finfo(g.dtype).eps * jnp.abs(value)))


def _sorted_by_gap(g: Array, high: Array | None, low: Array | None) -> tuple[Any, ...]:
    """Sort the three arrays by ``g`` along axis 0, with an odd–even sorting network.

    The network vectorises over training samples, which XLA's sort does not.
    """
    rows = np.arange(len(g))
    partners = jnp.array([np.clip(((rows + turn) ^ 1) - turn, 0, len(g) - 1) for turn in rows])

    def exchange(state: tuple, partner: Array) -> tuple[tuple, None]:
        is_first = (rows < partner).reshape((len(g),) + (1,) * (g.ndim - 1))
        mine, theirs = state[0], state[0][partner]
        swap = jnp.where(is_first, theirs < mine, theirs > mine)
        return tuple(None if part is None else jnp.where(swap, part[partner], part) for part in state), None

    return lax.scan(exchange, (g, high, low), partners)[0]
