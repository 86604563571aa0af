"""The Gauss–Hermite rule under the change of variable that the built-in models use.

The nodes of a rule of the given order are followed, on the last axis, by those of a rule of three quarters
the order. The difference between the two is the error estimate.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.precision import EPSILON
from jaxbf._numerics.elementary import exp
from jaxbf._numerics.rules import gauss_hermite

# An integrand whose log has fallen this far below its peak is negligible in float64.
DEPTH = 36.0


class Integral(NamedTuple):
    """The log of an integral and an estimate of that log's absolute error.

    >>> import jaxbf
    >>> log_value, error = jaxbf.quadrature.log_integrate_line(lambda x: -x * x)
    >>> print(f"{log_value:.4f}", error < 1e-3)
    0.5724 True
    """

    log_value: Any
    error: Any


class Nodes(NamedTuple):
    points: Array
    weights: Array


def lower_order(order: int) -> int:
    return 3 * order // 4


@functools.cache
def unit_nodes(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights of both rules, each scaled so that its nodes span [0, 1]."""
    rules = gauss_hermite(order), gauss_hermite(lower_order(order))
    points = np.concatenate([0.5 + 0.5 * rule.nodes / rule.nodes[-1] for rule in rules])
    return points, np.concatenate([0.5 * np.exp(rule.log_weights) / rule.nodes[-1] for rule in rules])


def plateau_nodes(start: Any, low: Any, high: Any, stop: Any, order: int) -> Nodes:
    """Return nodes from ``start`` to ``stop``: evenly spread on [low, high], and exponentially thinner outside.

    The map is v = w − exp(low − w) + exp(w − high). It turns exponential tails, however slow, into
    double-exponential ones. ``high=None`` is for a right tail that is double-exponential already.
    """
    points, weights = unit_nodes(order)
    start, low, stop = (lax.stop_gradient(jnp.asarray(end))[..., None] for end in (start, low, stop))
    first = low - jnp.log1p(jnp.maximum(low - start, 0.0))
    if high is None:
        last = stop + jnp.exp(low - stop)
    else:
        high = lax.stop_gradient(jnp.asarray(high))[..., None]
        last = high + jnp.log1p(jnp.maximum(stop - high, 0.0))
    w = first + (last - first) * points
    left, right = materialize((exp(low - w), 0.0 if high is None else exp(w - high)))
    return Nodes(w - left + right, (last - first) * weights * (1 + left + right))


def integrate(
    log_values: Array,
    weights: Any,
    order: int,
    panels: bool = False,
    open_ends: tuple[int, ...] = (0, -1),
    top: Array | None = None,
) -> Integral:
    """Return the log integral and its error, by summing both rules over the last axis.

    With ``panels`` the sum also runs over the axis before it. ``open_ends`` are the nodes beyond which a tail may have
    been cut off. ``top`` is a value near the largest of ``log_values``, if the caller knows one.
    """
    if top is None:
        log_values = materialize(log_values)
        top = jnp.max(log_values, axis=(-2, -1) if panels else -1, keepdims=True)
    top = lax.stop_gradient(top)
    terms = materialize(weights * exp(log_values - top))
    # The sums are written as a matrix product, because XLA does not vectorise reductions.
    is_main = np.arange(terms.shape[-1]) < order
    value, check = jnp.moveaxis(terms @ np.stack([is_main, ~is_main], axis=1).astype(terms.dtype), -1, 0)
    # The two rules share their ends, so only the outermost terms can show that a tail was cut off.
    gap = 2 * jnp.abs(value - check) + order * sum(terms[..., end % order] for end in open_ends)
    top = top[..., 0]
    if panels:
        value, gap, top = value.sum(-1), gap.sum(-1), top[..., 0]
    log_value = top + jnp.log(value)
    return Integral(log_value, lax.stop_gradient(gap / value + 8 * EPSILON * (8 + jnp.abs(log_value))))
