"""The integrals over the rate λ of a generalized exponential likelihood, for shapes below and above 1.

With a = bn, z = −b Σ log(1 − exp(−λx)) and the mean of the data as their unit, the integrands in u = log λ are
λ^a exp(z − aλ) z^(−a) times the lower or upper incomplete gamma function of (a, z). The first falls only like
|u|^(−a) to the left, where λ underflows, so everything is written in u.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.precision import EPSILON
from jaxbf._engine.sums import long_sum
from jaxbf._numerics.elementary import exp, exp_remainder, log, log1p, polynomial
from jaxbf._numerics.maps import DEPTH, Integral, integrate, plateau_nodes
from jaxbf._numerics.moment_matching import condense
from jaxbf._numerics.special import GAMMA_TAIL_ERROR, LOG_2PI, TAIL_ORDER, log_gamma_tail, stirling_remainder

# Axis 0 of every array of nodes runs over the two hypotheses.
_ABOVE = np.array([[False], [True]])
# To the left of this u, z is linear in u.
_LINEAR = -40.0
# Nodes for the incomplete gamma function while the mode is sought, which needs few digits.
_ROUGH_TAIL = 8
_CONDENSE_ABOVE, _LEAST_EXCESS = 2048, -50
# Each step of the search for the mode evaluates this grid and then narrows it. XLA vectorises its length well.
_GRID, _ZOOM = np.arange(8) - 3.5, 3.5
# log(sinh(y/2) / (y/2)) / y² for y < 1, and atanh(s) / s for s < 0.23, as series in the squares.
_LOG_SINH = [
    number / (2 * k * math.factorial(2 * k))
    for k, number in enumerate(
        [1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798], start=1
    )
]
_ATANH = [1 / (2 * k + 1) for k in range(12)]


class Lifetimes(NamedTuple):
    """Lifetimes scaled to mean 1, with their logs and their excess over the smallest, each at full precision.

    Sums over the data are weighted by ``weight``. It is 0 for padding, and can be any number after `_condensed`.
    """

    x: Array
    log_x: Array
    excess: Array
    weight: Any
    smallest: Array


def lifetimes(over_smallest: Array, mask: Any) -> Lifetimes:
    """Return the `Lifetimes` whose values of log(x / min x) are given."""
    shift = lax.stop_gradient(over_smallest.max())
    log_x = over_smallest - shift
    # The mean is divided out twice, since any error that remains in it is multiplied by n.
    for _ in range(2):
        log_mean = jnp.log(jnp.where(mask, jnp.exp(log_x), 0).sum() / mask.sum())
        log_x, shift = log_x - log_mean, shift + log_mean
    x = jnp.exp(log_x)
    data = Lifetimes(x, log_x, -x * jnp.expm1(-over_smallest), 1.0 * mask, jnp.exp(-shift))
    return _condensed(data, -shift) if len(x) > _CONDENSE_ABOVE else data


def _condensed(data: Lifetimes, log_smallest: Array) -> Lifetimes:
    """Return a fixed number of weighted points that give the same sums as the data.

    At any rate, a term is analytic within π/2 of the real line in s = log(excess / mean excess), which is at most
    log n. Below `_LEAST_EXCESS` it is linear in log x, so one point stands for all such values.
    """
    unit = lax.stop_gradient((data.weight * data.excess).sum() / data.weight.sum())
    is_small = data.excess < unit * math.exp(_LEAST_EXCESS)
    s = log(jnp.where(is_small, unit, data.excess) / unit)
    points, weights = condense(s, jnp.where(is_small, 0, data.weight), _LEAST_EXCESS, math.ceil(math.log(len(s))))
    small = jnp.where(is_small, data.weight, 0)
    log_x = jnp.logaddexp(log_smallest, jnp.log(unit) + points)
    log_x = jnp.append(log_x, log_smallest + (small * (data.log_x - log_smallest)).sum() / small.sum())
    excess = jnp.append(unit * np.exp(points), (small * data.excess).sum() / small.sum())
    return Lifetimes(jnp.exp(log_x), log_x, excess, jnp.append(weights, small.sum()), data.smallest)


def log_rate_integrals(data: Lifetimes, b: Array, order: int) -> Integral:
    """Return the log marginals for a shape below and above 1, relative to that of the exponential distribution."""
    n = jnp.round(lax.stop_gradient(data.weight.sum()))
    a = b * n
    mean_excess = (data.weight * data.excess).sum() / n

    def log_integrand(u: Array, tail_order: int = TAIL_ORDER) -> Array:
        u = materialize(u)
        near = jnp.maximum(u, _LINEAR)
        rate = materialize(exp(near))
        scaled = b * _scaled_hazard_sum(data, near, rate)
        z_near = scaled * exp(-rate * data.smallest)
        z_near, z = materialize((z_near, z_near + a * (near - u)))
        both = a * (near - log(scaled / a + (near - u)) - rate * mean_excess) + z_near
        upper = z > a + 1
        exponential = -a * jnp.where(u < _LINEAR, -1 - u, exp_remainder(near))
        tail = (
            exponential + log_gamma_tail(a, z, upper, tail_order) + 0.5 * (jnp.log(a) - LOG_2PI) - stirling_remainder(a)
        )
        tail, both = materialize((tail, both))
        rest = both + log1p(-exp(jnp.minimum(tail - both, -1e-3)))
        return jnp.where(upper == _ABOVE, tail, rest)

    # For a small a the integrand has a long plateau. One more power of λ moves the mode to its edge.
    first, last = jnp.array([-16.0, -2.0]), jnp.stack([2.0, 3 - jnp.log(mean_excess)])
    steps = jnp.ceil(jnp.log(26.4 * jnp.sqrt(n)) / math.log(_ZOOM)).astype(int)
    mode, curvature = _peak(
        lambda u: lax.stop_gradient(log_integrand(u, _ROUGH_TAIL) + u), first, lax.stop_gradient(last), steps
    )
    curvature = jnp.maximum(curvature, 1.0)
    unit = jnp.minimum(1.0, 2 * lax.rsqrt(curvature))

    # u = mode + unit·(v − exp(bend − v)) makes the algebraic tail exponential in v.
    bend = -2.0
    depth = lax.stop_gradient(3 - (data.weight * data.log_x).sum() / n - jnp.minimum(mode, 0.0))
    algebraic = DEPTH / (a - 1)
    log_reach = jnp.logaddexp(
        jnp.log(depth) + algebraic + jnp.log(-jnp.expm1(-algebraic)), 0.5 * jnp.log(6 * DEPTH / curvature)
    )
    start = bend - jnp.logaddexp(0.0, log_reach - jnp.log(unit))
    low = jnp.maximum(bend - jnp.log1p(depth / unit), start)
    slack = 2 * (DEPTH + 6) / jnp.maximum(curvature, 2.0)
    v, weights = plateau_nodes(start, low, None, jnp.log1p(slack + jnp.sqrt(2 * slack)) / unit, order)
    near = jnp.maximum(v, -80.0)
    stretch = exp(bend - near)
    log_values = log_integrand(mode[:, None] + unit[:, None] * (near - stretch)) + (a - 1) * (v - near)
    value, error = integrate(log_values + log(1 + stretch), unit[:, None] * weights, order)
    rounding = EPSILON * a * (8 + 2 * jnp.abs(mode) + 2 / (a - 1))
    return Integral(value, error + lax.stop_gradient(rounding) + GAMMA_TAIL_ERROR)


def _scaled_hazard_sum(data: Lifetimes, u: Array, rate: Array) -> Array:
    """Return −Σ log(1 − exp(−λx)), times exp(λ·min x) so that it cannot underflow."""
    decay, growth = exp(-rate * data.smallest), exp(jnp.minimum(rate * data.smallest, 2.0))

    decay, growth = materialize((decay, growth))

    def term(row: tuple[Array, ...]) -> Array:
        x, log_x, excess, weight = row
        small = rate * x < 1
        y = jnp.where(small, rate * x, 1.0)
        near = (0.5 * y - y * y * polynomial(_LOG_SINH, y * y) - (u + log_x)) * growth
        scaled = exp(-rate * excess)
        inverse = 1 / (2 - scaled * decay)
        far = 2 * scaled * inverse * polynomial(_ATANH, (scaled * decay * inverse) ** 2)
        return weight * jnp.where(small, near, far)

    return long_sum(term, data[:4], u.ndim)


def _peak(log_f: Callable[[Array], Array], first: Array, last: Array, steps: Array) -> tuple[Array, Array]:
    """Return the mode of a unimodal function and its curvature there."""

    def zoom(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        centre, spacing, _curvature = state
        heights = log_f(centre[:, None] + spacing[:, None] * _GRID)
        best = jnp.argmax(heights, axis=1)
        around = jnp.clip(best, 1, len(_GRID) - 2)[:, None] + np.array([-1, 0, 1])
        left, middle, right = jnp.take_along_axis(heights, around, axis=1).T
        return centre + spacing * (best + _GRID[0]), spacing / _ZOOM, (2 * middle - left - right) / spacing**2

    start = 0.5 * (first + last), (last - first) / len(_GRID), jnp.zeros(2)
    centre, _, curvature = lax.fori_loop(0, steps, zoom, start)
    return centre, curvature
