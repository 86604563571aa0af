"""The integral ∫ Π (1 + ((μ − c_i) / s_i)²)^(−b n_i / 2) dμ of a product of k Student kernels.

It has up to k peaks of any widths, and tails that can be as slow as 1/μ. The line is cut at the peaks. Each piece is
integrated in the log of the distance from its ends, where a narrow peak and a wide one look alike.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.precision import EPSILON
from jaxbf._numerics.elementary import exp, log
from jaxbf._numerics.maps import DEPTH, Integral, integrate, plateau_nodes

_BISECTIONS = 20
_FEW_GROUPS = 4
_MARGIN = 1.0


class LineNodes(NamedTuple):
    """Quadrature nodes at base + step, with a row for each piece of the line.

    On the two half-lines, far nodes are pulled in to avoid overflow. ``beyond`` is the log of the factor by which they
    were, and the caller must continue the integrand as a power over it. ``log_slope`` is the part of the log Jacobian
    that is not in ``weights``.
    """

    base: Array
    step: Array
    beyond: Array
    weights: Array
    log_slope: Array
    cuts: Array


def log_student_product(n: Array, centre: Array, spread: Array, fractions: Array, order: int) -> Integral:
    """Return the log integral at each fraction b. One set of nodes serves them all, since f_b = (f_1)^b."""
    nodes = line_nodes(n, centre, spread, jnp.full(2, fractions.min() * n.sum() - 1), order)
    log_f = materialize(_log_integrand(n, centre, spread, nodes.base, nodes.step) - n.sum() * nodes.beyond)
    b = fractions[:, None, None]
    top = b * _log_integrand(*lax.stop_gradient((n, centre, spread)), nodes.cuts, 0.0).max()
    value, error = integrate(b * log_f + nodes.log_slope, nodes.weights, order, panels=True, top=top)
    count = fractions * n.sum()
    return Integral(value, error + lax.stop_gradient(2 * EPSILON * count * (1 + 1 / (count - 1))))


def line_nodes(n: Array, centre: Array, spread: Array, tail_rates: Array, order: int) -> LineNodes:
    """Return nodes for this product, or for a similar integrand whose tails fall like |μ|^(−1 − rate).

    ``tail_rates`` holds the rates of the left and the right tail.
    """
    fixed = lax.stop_gradient((n, centre, spread))
    cuts = _cuts(*fixed)
    distance = jnp.hypot(cuts[:, None] - fixed[1], fixed[2])
    log_width = -0.5 * jnp.log((fixed[0] / distance**2).sum(1)) - _MARGIN

    # The two half-lines come first, then the pieces between cuts. Those use a logistic map.
    ends, length = np.array([0, -1]), jnp.diff(cuts)
    log_length = jnp.log(jnp.maximum(length, 1e-300))
    low = jnp.concatenate([log_width[ends], jnp.minimum(log_width[:-1] - log_length, -_MARGIN)])
    high = jnp.concatenate([jnp.log(distance[ends].max(1)) + _MARGIN, jnp.maximum(log_length - log_width[1:], _MARGIN)])
    rate = jnp.concatenate([tail_rates, jnp.ones_like(length)])
    v, weights = plateau_nodes(low - DEPTH, low, high, high + DEPTH / rate, order)

    # Far out the integrand is a pure power, which continues where the distance itself would overflow.
    v, is_tail = materialize(v), np.arange(len(v))[:, None] < 2
    near = jnp.minimum(v, high[:, None] + DEPTH)
    # On a half-line this is the distance from its end, and between cuts the odds of the nearer one.
    odds = materialize(exp(jnp.where(is_tail, near, -jnp.abs(v))))
    share = materialize(jnp.where(is_tail, odds, odds / (1 + odds)))
    lengths, from_left = (
        jnp.concatenate([jnp.ones(2), length])[:, None],
        jnp.where(is_tail, np.arange(len(v))[:, None] == 1, v < 0),
    )
    inner_share = jnp.where(is_tail, 0.0, share)
    left, right = (jnp.concatenate([cuts[ends], inner])[:, None] for inner in (cuts[:-1], cuts[1:]))
    return LineNodes(
        jnp.where(from_left, left, right),
        jnp.where(from_left, share, -share) * lengths,
        jnp.where(is_tail, v - near, 0.0),
        jnp.where(is_tail, weights, weights * inner_share * (1 - inner_share) * lengths),
        jnp.where(is_tail, v, 0.0),
        cuts,
    )


def _log_integrand(n: Array, centre: Array, spread: Array, base: Array, step: Array | float) -> Array:
    """Return the log integrand at base + step.

    The centre is subtracted before the step is added, since a peak can be narrower than the rounding of its place.
    """

    def add_group(total: Array, group: tuple[Array, ...]) -> tuple[Array, None]:
        size, middle, inverse = group
        return total - 0.5 * size * log(1 + (((base - middle) + step) * inverse) ** 2), None

    few = len(n) <= _FEW_GROUPS
    body = add_group if few else jax.checkpoint(add_group)
    return lax.scan(body, jnp.zeros_like(base), (n, centre, 1 / spread), unroll=few)[0]


def _cuts(n: Array, centre: Array, spread: Array) -> Array:
    """Return the sorted points at which the line is cut.

    Each group gives one: the peak within one spread of its centre, or else the centre.
    """
    peak, found = _climb(n, centre, spread, centre, spread)
    cuts = _in_order(jnp.where(found, peak, centre))
    if len(n) < 3:
        return cuts
    # A wide group can hide one more peak between two narrow ones.
    peak, found = _climb(n, centre, spread, 0.5 * (cuts[1:] + cuts[:-1]), 0.5 * jnp.diff(cuts))
    height = jnp.where(found, _log_integrand(n, centre, spread, peak, 0.0), -jnp.inf)
    return _in_order(jnp.append(cuts, peak[jnp.argmax(height)]))


def _climb(n: Array, centre: Array, spread: Array, start: Array, reach: Array) -> tuple[Array, Array]:
    """Return a peak within start ± reach, by bisection on the derivative, and whether it lies inside that range."""

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        place, step = state
        gap = (centre[:, None] - start) - place * reach
        slope = (n[:, None] * gap / (spread[:, None] ** 2 + gap**2)).sum(0)
        return place + jnp.where(slope > 0, step, -step), step / 2

    place, _ = lax.fori_loop(0, _BISECTIONS, halve, (jnp.zeros_like(start), jnp.array(0.5)), unroll=4)
    return start + place * reach, jnp.abs(place) < 0.999


def _in_order(points: Array) -> Array:
    # XLA's sort costs more than the whole integral of two groups.
    return jnp.stack([points.min(), points.max()]) if len(points) == 2 else jnp.sort(points)
