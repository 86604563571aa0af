"""The integral over the shape of a Weibull likelihood whose scale has been integrated out."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.precision import EPSILON
from jaxbf._engine.sums import long_sum
from jaxbf._numerics.elementary import exp, log
from jaxbf._numerics.maps import DEPTH, Integral, integrate, plateau_nodes

_BISECTIONS = 22


class Logs(NamedTuple):
    """The statistics of one positive sample, in logs.

    ``y`` are the logs of the data less their mean, ``excess`` is log(arithmetic mean / geometric mean), and ``spread``
    is the SD of the logs. ``weibull_shape`` is the maximum-likelihood shape, and ``sharpness`` is the curvature of the
    profile log likelihood there, per observation.
    """

    y: Array
    mask: Array
    excess: Array
    spread: Array
    weibull_shape: Array
    sharpness: Array


def weibull_fit(y: Array, mask: Array) -> tuple[Array, Array]:
    """Return the maximum-likelihood Weibull shape k and the curvature there.

    It solves k·E[y] = 1 under the weights exp(k·y), by bisection in log k.
    """

    def moments(shape: Array) -> tuple[Array, Array]:
        weights = materialize(jnp.where(mask, exp(shape * (y - y.max())), 0))
        mean = (weights * shape * y).sum() / weights.sum()
        return mean, (weights * (shape * y - mean) ** 2).sum() / weights.sum()

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        place, step = state
        return place + jnp.where(moments(jnp.exp(place) / y.max())[0] < 1, step, -step), step / 2

    span = jnp.log1p(jnp.log(mask.sum().astype(y.dtype)))
    shape = jnp.exp(lax.fori_loop(0, _BISECTIONS, halve, (span / 2, span / 4))[0]) / y.max()
    return shape, 1 + moments(shape)[1]


def log_weibull_integral(data: Logs, a: Array, order: int) -> Integral:
    """Return log ∫ k^(a−2) · mean(exp(k·y))^(−a) dk, integrated in log k about the maximum-likelihood shape."""
    unit = lax.stop_gradient(jnp.minimum(1.0, 2 * lax.rsqrt(a)) * lax.rsqrt(data.sharpness))
    slack = 2 * (DEPTH + 6) / a
    left, right = (DEPTH + 6) / (a - 1) + jnp.sqrt(slack), jnp.log1p(slack + jnp.sqrt(slack))
    v, weights = plateau_nodes(-left / unit, -3.0, 2.0, right / unit, order)
    shape, top = data.weibull_shape * jnp.exp(unit * v), lax.stop_gradient(data.y.max())
    powers = long_sum(lambda row: jnp.where(row[1], exp(shape * (row[0] - top)), 0), (data.y, data.mask), 1)
    log_values = (a - 1) * (unit * v + jnp.log(data.weibull_shape)) - a * (shape * top + log(powers / data.mask.sum()))
    value, error = integrate(log_values, unit * weights, order)
    return Integral(value, error + 4 * EPSILON * a * data.weibull_shape * top)
