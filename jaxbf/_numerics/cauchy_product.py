"""The closed form of I = ∫ Π 1 / (g_i² + (c_i − μ)²) dμ, for centres c_i and half-gaps g_i > 0."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._numerics.elementary import Location, log

MOST_EXPLICIT = 3


def rounding_error(groups: int, dtype: np.dtype) -> float:
    """Bound on the relative error of I. The recursion cancels more with every group."""
    return float(jnp.finfo(dtype).eps) * 16 * groups * 1.5 ** max(groups - MOST_EXPLICIT, 0)


def reciprocal(centres: Sequence[Location], gaps: Sequence[Array]) -> Array | float:
    """1 / (I · Π g_i), for at most `MOST_EXPLICIT` groups."""

    def square(i: int, j: int) -> Array:
        return centres[i].minus(centres[j]) ** 2 + (gaps[i] + gaps[j]) ** 2

    if len(gaps) == 1:
        return 1 / math.pi
    if len(gaps) == 2:
        return square(0, 1) / (math.pi * (gaps[0] + gaps[1]))
    (g1, g2, g3), d12, d13, d23 = gaps, square(0, 1), square(0, 2), square(1, 2)
    bottom = g1 * g2 * d12 + g3 * (g1 * d13 + g2 * d23 + 4 * g1 * g2 * (g1 + g2 + g3))
    return d12 / math.pi * d13 / bottom * d23


def log_integral(centres: Sequence[Location], gaps: Sequence[Array]) -> Array:
    """log I for any number of groups.

    With a_i = g_i + i·c_i and P_ij = ([i = j = 1] + P_(i−1)j + P_i(j−1)) / (a_i + conj a_j), I = 2π Re P_kk.
    Taking the groups by rising g keeps this stable. Each step computes one anti-diagonal.
    """
    groups = len(gaps)
    high, low = (
        None if part[0] is None else jnp.stack(jnp.broadcast_arrays(*part))
        for part in zip(*centres, strict=True)
    )
    g, high, low = _sorted_by_gap(jnp.stack(jnp.broadcast_arrays(*gaps)), high, low)
    c = Location(high, low).minus(Location(high[0], None if low is None else low[0]))
    # Scaling row and column i by this keeps P near 1.
    scale = lax.stop_gradient(jnp.sqrt(g * g + c * c))

    def shifted(first: Array | float, rest: Array) -> Array:
        return jnp.concatenate([jnp.broadcast_to(first, rest.shape[1:])[None].astype(rest.dtype), rest[:-1]])

    def next_diagonal(state: tuple[Array, Array], diagonal: Array) -> tuple[tuple[Array, Array], None]:
        column = jnp.clip(diagonal - np.arange(groups), 0, groups - 1)
        real, imag = (scale * shifted(0.0, part) + scale[column] * part for part in state)
        x, y = g + g[column], c - c[column]
        inside = (diagonal - np.arange(groups) < groups).reshape((groups,) + (1,) * (g.ndim - 1))
        inverse = jnp.where(inside, 1 / (x * x + y * y), 0)
        return ((real * x + imag * y) * inverse, (imag * x - real * y) * inverse), None

    zero = jnp.zeros_like(g)
    start = shifted(0.5 * scale[0] / g[0], zero), zero
    (real, _), _ = lax.scan(next_diagonal, start, np.arange(1, 2 * groups - 1))
    return log(2 * math.pi * real[-1] * scale[0]) - 2 * log(scale).sum(0)


def _sorted_by_gap(g: Array, high: Array | None, low: Array | None) -> tuple[Array, Array, Array | None]:
    """An odd–even network along axis 0. It vectorises over training samples, which XLA's sort does not."""
    rows = np.arange(len(g))
    partners = np.array([np.clip(((rows + turn) ^ 1) - turn, 0, len(g) - 1) for turn in rows])

    def exchange(state: tuple, partner: Array) -> tuple[tuple, None]:
        is_first = (rows < partner).reshape((len(g),) + (1,) * (g.ndim - 1))
        mine, theirs = state[0], state[0][partner]
        swap = jnp.where(is_first, theirs < mine, theirs > mine)
        return tuple(None if part is None else jnp.where(swap, part[partner], part) for part in state), None

    return lax.scan(exchange, (g, high, low), partners)[0]
