"""The probability that independent variables satisfy comparisons that form a forest, by recursive integration.

Each variable multiplies its density by the messages that it has received, and passes the running integral of that
product to one neighbour. All variables share the same Gauss–Legendre panels. The work is done in logs, so the far tails
keep their relative precision.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxbf._engine.gate import materialize
from jaxbf._numerics.elementary import exp, log
from jaxbf._numerics.polyhedra import lagrange_multipliers

# The nodes in a panel, for the main rule and for the coarser one that checks it.
_PANEL_NODES = 14, 12
# The rise of a log integrand over a panel that counts as steep, and a finite stand-in for log 0.
_STEEP, _NOTHING = 6.0, -1e300


class Forest(NamedTuple):
    """The order of integration: for each step, its variable, its parent step, and its side of that parent.

    A side is −1 for below, 1 for above, and 0 for a root. Steps that are not ``real`` are padding.
    """

    variable: Any
    parent: Any
    side: Any
    real: Any


def forest_of(pairs: Sequence[tuple[int, int]], steps: int) -> Forest:
    """Return the forest of these (greater, smaller) pairs, leaves first, padded to ``steps`` steps."""
    pending, found = list(pairs), []
    while pending:
        ends = [end for pair in pending for end in pair]
        pending.remove(pair := next(pair for pair in pending if min(map(ends.count, pair)) == 1))
        leaf = int(ends.count(pair[1]) == 1)
        found.append((pair[leaf], pair[1 - leaf], 1 - 2 * leaf))
        found += [(pair[1 - leaf], pair[1 - leaf], 0)] * (ends.count(pair[1 - leaf]) == 1)
    variable, parent, side = np.resize(found, (steps, 3)).T
    real = np.arange(steps) < len(found)
    return Forest(variable, np.array([variable.tolist().index(one) for one in parent]), side * real, real)


def pooled(forest: Forest, values: Array, weights: Array) -> Array:
    """Return the isotonic regression of the steps' values, without gradient.

    A padding step gets the value of the step that it repeats.
    """
    values, weights, steps = *lax.stop_gradient((values, weights)), np.arange(len(values))
    rows = forest.side[:, None] * (np.eye(len(steps)) - (forest.parent[:, None] == steps))
    found = values + lagrange_multipliers(rows * lax.rsqrt(weights), rows @ values) @ rows / weights
    return found[(forest.variable[:, None] == forest.variable).argmax(axis=1)]


def panel_edges(modes: Array, unit: Array, left: Array, right: Array, panels: int) -> Array:
    """Return the sorted edges of the panels.

    Each step places its share of the edges about its mode, further apart beyond ``unit``. They are staggered, so that
    the edges of steps with the same mode interleave.
    """
    steps = len(modes)
    each = -(-panels // steps)
    shares = (np.arange(each + 1) + np.arange(steps)[:, None] / steps) / (each + 1 - 1 / steps)
    low, high = jnp.arcsinh(left / unit)[:, None], jnp.arcsinh(right / unit)[:, None]
    return jnp.sort(lax.stop_gradient(modes[:, None] + unit[:, None] * jnp.sinh((low + high) * shares - low)).ravel())


class _Rule(NamedTuple):
    """A panel's nodes on [0, 1], and matrices that act on a function's values at them.

    The matrices give the integral from 0, the value and the derivative. Their rows are for each node, then for 1, and
    last for 0.
    """

    nodes: Any
    integral: Any
    value: Any
    slope: Any


@functools.cache
def _panel_rule(count: int) -> _Rule:
    """Return the rule with ``count`` nodes, padded to the size of the main rule so that the same code runs both."""
    nodes, padding = legendre.leggauss(count)[0], (_PANEL_NODES[0] - count) // 2
    basis = np.pad(np.linalg.inv(legendre.legvander(nodes, count - 1)), ((0, 0), (padding, padding)))
    points = np.append(np.pad(nodes, padding, mode="edge"), [1, -1])
    series = legendre.legint(basis, lbnd=-1) / 2, basis, 2 * legendre.legder(basis)
    return _Rule((points[:-2] + 1) / 2, *(legendre.legval(points, part).T for part in series))


def log_ordered(forest: Forest, log_density: Callable[[Array, Array], Array], edges: Array, is_check: Array) -> Array:
    """Return the log probability that all the comparisons hold.

    ``log_density(step, x)`` is the log density of a step's variable. ``is_check`` selects the coarser rule.
    """
    rule = jax.tree.map(lambda main, check: jnp.where(is_check, check, main), *map(_panel_rule, _PANEL_NODES))
    widths = jnp.diff(edges)
    x, log_widths = materialize((edges[:-1] + widths * rule.nodes[:, None], log(jnp.maximum(widths, 1e-200))))

    @jax.checkpoint
    def hand_on(handed: Array, step: Array) -> tuple[Array, Array]:
        side, parent = forest.side[step], forest.parent[step]

        def turned(part: Array) -> Array:
            return jnp.where(side > 0, jnp.flip(part), part)

        share, scale = _within_panels(rule, materialize(turned(log_density(step, x) + handed[step])), is_check)
        scale = scale + turned(log_widths)
        ends = _running_log_sum(scale[-1] + log(share[-1]))
        before = jnp.append(_NOTHING, ends[:-1])
        top = lax.stop_gradient(jnp.maximum(scale[:-1], before))
        onward = top + log(materialize(share[:-1] * exp(scale[:-1] - top) + exp(before - top)))
        return handed.at[parent].add(jnp.where(side != 0, turned(onward), 0)), jnp.where(
            forest.real[step] & (side == 0), ends[-1], 0
        )

    return lax.scan(hand_on, jnp.zeros((len(forest.side), *x.shape)), jnp.arange(len(forest.side)))[1].sum()


def _within_panels(rule: _Rule, logs: Array, is_check: Array) -> tuple[Array, Array]:
    """Return the integrals of exp(logs) from each panel's start to its nodes and its end, as share·exp(scale).

    A polynomial cannot follow a steep rise. There exp(logs)·R is an antiderivative, where R = (1 − R′) / slope.
    """
    top = lax.stop_gradient(logs.max(axis=0))
    logs = materialize(logs - top)
    height, slope = rule.value @ logs, rule.slope @ logs
    is_steep = slope.min(axis=0) > _STEEP
    ratio = first = materialize(1 / jnp.where(is_steep, slope, 1))
    for number in range(4):
        # The checking rule does one iteration fewer, so that the error estimate covers this iteration too.
        ratio = jnp.where(is_check & (number == 3), ratio, first * jnp.clip(1 - rule.slope @ ratio[:-2], 0.5, 1.5))
    # A steep rise in the first panel began before it, so nothing is subtracted for that panel's start.
    start = jnp.where(np.arange(len(top)) > 0, ratio[-1] * exp(jnp.minimum(height[-1] - height[:-1], 0)), 0)
    share = jnp.where(is_steep, ratio[:-1] - start, rule.integral[:-1] @ materialize(exp(logs)))
    return materialize((jnp.maximum(share, 1e-200), top + jnp.where(is_steep, height[:-1], 0)))


def _running_log_sum(logs: Array) -> Array:
    """Return the cumulative log-sum-exp, by doubling strides. This compiles many times faster than JAX's own."""

    def add(power: Array, logs: Array) -> Array:
        earlier = lax.dynamic_slice_in_dim(
            jnp.append(jnp.full_like(logs, _NOTHING), logs), len(logs) - (1 << power), len(logs)
        )
        top = lax.stop_gradient(jnp.maximum(logs, earlier))
        return top + log(materialize(exp(logs - top) + exp(earlier - top)))

    return lax.fori_loop(0, (len(logs) - 1).bit_length(), add, logs)
