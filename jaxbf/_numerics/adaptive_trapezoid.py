"""An adaptive trapezoid rule for one peak of any place and width: a coarse grid finds it, and a fine one sums it."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.sums import batch_max
from jaxbf._numerics.elementary import exp, log, log1p, magnitude, polynomial
from jaxbf._numerics.maps import DEPTH, Integral

_GRID, _MOST_PASSES = 16, 12
# On a half line, the nodes are evenly spaced for about this many units.
_EVEN = 4.0
_SINH_SERIES = [1 / math.factorial(k) for k in range(1, 14, 2)]


def integrate_peak(log_f: Callable[[Array], tuple[Array, Any]], low: Array, high: Array, order: int) -> Integral:
    """Return log ∫ exp(log_f) for an array of integrands, between bounds at which they are negligible.

    ``log_f`` maps nodes on a last axis to its values and their errors. Nodes are placed without gradient.
    """
    # The order is rounded up to whole grids. A rule with few nodes cannot resolve a wide range, so the depth to which
    # the peak is followed grows with the order.
    order = -(-order // _GRID) * _GRID
    depth, steps = min(8 + order / 3, DEPTH), np.linspace(0, 1, _GRID)

    @jax.jit
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def values_at(nodes: Array) -> tuple[Array, Array]:
        values, errors = log_f(nodes)
        return jnp.where(values > -1e300, values, -1e300), lax.stop_gradient(errors + jnp.zeros_like(values))

    # One loop serves the coarse passes and then the pieces of the fine grid, so the integrand is compiled once.
    def step(state: Any, row: tuple[Array, Array]) -> tuple[Any, Any]:
        (low, high, done), (shares, is_fine) = state, row
        nodes = low[..., None] + (high - low)[..., None] * shares
        found = lax.cond(is_fine | batch_max(~done.all()), values_at, lambda x: (jnp.zeros_like(x),) * 2, nodes)
        values = lax.stop_gradient(found[0])
        matters = values >= values.max(axis=-1, keepdims=True) - depth
        first = jnp.maximum(jnp.where(matters, steps, 1).min(axis=-1) - steps[1], 0)
        last = jnp.minimum(jnp.where(matters, steps, 0).max(axis=-1) + steps[1], 1)
        ends = (jnp.where(done | is_fine, old, low + (high - low) * new) for old, new in ((low, first), (high, last)))
        return (*ends, done | (last - first > 0.55)), found

    low, high = lax.stop_gradient(jnp.broadcast_arrays(low, high))
    shares = np.concatenate([np.tile(steps, _MOST_PASSES), np.linspace(0, 1, order)]).reshape(-1, _GRID)
    rows: Any = shares, np.arange(len(shares)) >= _MOST_PASSES
    (low, high, _), found = lax.scan(step, (low, high, jnp.zeros(low.shape, bool)), rows)
    values, errors = (jnp.moveaxis(part[_MOST_PASSES:], 0, -2).reshape(*low.shape, order) for part in found)
    top = lax.stop_gradient(values.max(axis=-1))
    terms = exp(values - top[..., None])
    total, embedded_error = jnp.moveaxis(terms @ np.stack([np.ones(order), (-1.0) ** np.arange(order)], axis=1), -1, 0)
    # ``embedded_error`` is the error of the rule that uses every second node. The full rule has twice the nodes, so its
    # relative error is taken to be at most that one to the power 1.4.
    cut = order * (terms[..., 0] + terms[..., -1]) + jnp.where(terms > 0, terms * errors, 0).sum(axis=-1)
    error = 4 * (abs(lax.stop_gradient(embedded_error / total))) ** 1.4 + lax.stop_gradient(cut / total)
    return Integral(top + log(total * (high - low) / (order - 1)), error)


def sinh_map(w: Array) -> tuple[Array, Array]:
    """Return sinh w and the log of its derivative."""
    grown = materialize(exp(w))
    odd = jnp.where(abs(w) < 0.25, w * polynomial(_SINH_SERIES, w * w), 0.5 * (grown - 1 / grown))
    return materialize((odd, log(0.5 * (grown + 1 / grown))))


def integrate_half_lines(
    log_f: Callable[[Array], tuple[Array, Any]], cut: Array, unit: Array, reach: Array, order: int
) -> Integral:
    """Return log ∫ exp(log_f) below and above ``cut``, on the first axis, for an integrand with one peak.

    ``unit`` and ``reach`` have an entry for each side. Within ``unit`` of the cut the nodes crowd towards it, for
    some units they are evenly spaced, and then they thin out. The integrand must be negligible beyond ``reach``.
    """
    unit, reach = lax.stop_gradient((unit, reach))
    sides = np.array([-1.0, 1.0]).reshape(2, *[1] * unit.ndim)

    def mapped(y: Array) -> tuple[Array, Any]:
        rise = exp(-y)
        w = materialize(y - rise)
        even = materialize(jnp.maximum(w, 0) + log1p(exp(-magnitude(w))))
        distance, log_slope = sinh_map(even / _EVEN)
        values, errors = log_f(jnp.asarray(cut)[..., None] + sides * (_EVEN * unit)[..., None] * distance)
        return values + log(unit[..., None] * (1 + rise)) + (w - even) + log_slope, errors

    return integrate_peak(mapped, jnp.full_like(unit, -3.8), _EVEN * jnp.arcsinh(reach / (_EVEN * unit)) + 1, order)
