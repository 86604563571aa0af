"""The probabilities of orderings of independent means, and the Behrens–Fisher integral for two of them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxbf._engine.gate import materialize
from jaxbf._engine.settings import EPSILON
from jaxbf._numerics.elementary import exp, log, log_hypot, magnitude
from jaxbf._numerics.polyhedra import lagrange_multipliers, scale_nodes
from jaxbf._numerics.rules import DEPTH, Integral, QuickRule, integrate
from jaxbf._numerics.special import (
    LOG_2PI,
    log_beta_kernel,
    log_gamma_kernel,
    log_halves,
    log_outer_tail,
    log_rest,
    log_whole,
    tabulated_outer_tail,
)
from jaxbf._numerics.student_product import line_nodes, quick_student_product, tail_reach

# The probability that independent variables satisfy comparisons that form a forest, by recursive integration.
#
# Each variable multiplies its density by the messages that it has received, and passes the running integral of that
# product to one neighbour. All variables share the same Gauss–Legendre panels. The work is done in logs, so the far
# tails keep their relative precision.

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


# The probabilities of orderings of independent means, variances or shares.


def stacked_forests(forests: Sequence[Sequence[tuple[int, int]]]) -> Forest:
    steps = max(len({end for pair in pairs for end in pair}) for pairs in forests)
    return Forest(*map(np.stack, zip(*(forest_of(pairs, steps) for pairs in forests), strict=True)))


def log_total(owners: Any, parts: Integral, size: int) -> Integral:
    """Return, for each hypothesis, the log of the total probability of its pieces, or 0 if it has none."""
    owns = np.asarray(owners) == np.arange(size)[:, None]
    logs = jnp.where(owns | ~owns.any(axis=1, keepdims=True), parts.log_value, -jnp.inf)
    value = jax.nn.logsumexp(logs, axis=1)
    # Errors are weighted by each piece's share, since a piece with a huge error can still be too small to matter.
    error = (jnp.exp(logs - value[:, None]) * jnp.minimum(parts.error, 40)).sum(axis=1)
    return Integral(jnp.where(owns.any(axis=1), value, 0), lax.stop_gradient(jnp.where(owns.any(axis=1), error, 0)))


def log_ordered_means(forest: Forest, centre: Array, width: Array, freedom: Array | None, order: int) -> Integral:
    """Return the log probability of the ordering, for means centre + width·Z / √χ² with one χ² for all.

    If ``freedom`` is None, the centres are taken to be equal.
    """
    centre, width = centre[forest.variable], width[forest.variable]
    modes = pooled(forest, centre, width**-2.0)

    def given(scale: Array, is_check: Array) -> Array:
        def log_density(step: Array, x: Array) -> Array:
            return -0.5 * (((x - scale * (centre[step] - modes[0])) / width[step]) ** 2 + LOG_2PI) - jnp.log(
                width[step]
            )

        panels = max(order * max(len(width), 6) // 10, 24)
        return log_ordered(
            forest,
            log_density,
            panel_edges(scale * (modes - modes[0]), 3 * width, 9 * width, 9 * width, panels),
            is_check,
        )

    if freedom is None:
        return _checked(lambda is_check: given(jnp.zeros(()), is_check))
    distance, count = jnp.where(forest.real, ((centre - modes) / width) ** 2, 0).sum(), max(order // 2, 24)
    scales, log_density, weights = scale_nodes(freedom, distance, (centre - centre[forest.parent]) / width, count)
    # The coarser rule for the scale also uses fewer nodes in each panel, so one comparison checks both integrals.
    logs = lax.map(lambda row: given(*row), (scales, jnp.arange(len(scales)) >= count))
    value, error = integrate(logs + log_density, weights, count)
    return Integral(
        value, error + lax.stop_gradient(256 * EPSILON * (scales[count // 2] * abs(centre - modes[0]) / width).sum())
    )


def log_ordered_variances(forest: Forest, variance: Array, power: Array, order: int) -> Integral:
    """Return the log probability of the ordering of the variances.

    Each variance is ``variance``·``power`` over a gamma variable of shape ``power``.
    """
    variance, power = variance[forest.variable], power[forest.variable]
    modes = jnp.log(jnp.maximum(pooled(forest, variance, power), variance.min()))
    reach = (DEPTH + 4) / power + jnp.sqrt(2 * (DEPTH + 4) / power)
    edges = panel_edges(
        modes, jnp.minimum(3 * lax.rsqrt(power), 2.0), jnp.log1p(reach), reach, order * max(len(power), 4) // 2
    )

    def log_density(step: Array, x: Array) -> Array:
        return log_gamma_kernel(power[step], jnp.minimum(jnp.log(variance[step]) - x, 300))

    return _checked(lambda is_check: log_ordered(forest, log_density, edges, is_check))


def log_ordered_shares(forest: Forest, a: Array, b: Array, order: int) -> Integral:
    """Return the log probability of the ordering of beta variables with these shapes, by integrating their logits."""
    a, b = a[forest.variable], b[forest.variable]
    shares, least = pooled(forest, a / (a + b), a + b), 0.25 / (a + b).max()
    shares = jnp.clip(shares, least, 1 - least)
    # The widths are those at the ordered shares, where the integrand has its mass.
    successes, failures = (jnp.maximum((a + b) * own, 0.5) for own in (shares, 1 - shares))
    variance = 1 / successes + 1 / failures
    left, right = ((DEPTH + 4) / own + jnp.sqrt(2 * (DEPTH + 4) * variance) for own in (successes, failures))
    unit = jnp.minimum(3 * jnp.sqrt(variance), 2.0)
    edges = panel_edges(jnp.log(shares / (1 - shares)), unit, left, right, order * max(len(a), 4) // 2)
    return _checked(
        lambda is_check: log_ordered(forest, lambda step, x: log_beta_kernel(a[step], b[step], x), edges, is_check)
    )


def _checked(integral: Callable[[Array], Array]) -> Integral:
    value, check = lax.map(integral, jnp.array([False, True]))
    return Integral(value, lax.stop_gradient(4 * abs(value - check) + 1024 * EPSILON * (8 + abs(value))))


# The Behrens–Fisher integral over the less likely ordering of two normal means with unknown variances.


def quick_reversed(a: Array, centre: Array, spread: Array, table: Array, rule: QuickRule) -> Integral:
    """Return `log_reversed` by the quick rule.

    Far to the left the second group's upper tail is its whole mass, so only the first factor decays there.
    """

    def tail_over_density(mu: Array) -> Integral:
        z = materialize((mu - centre[1]) / spread[1])
        _, above, error = log_halves(a[1], z, functools.partial(tabulated_outer_tail, table, rule=rule))
        return Integral(above + 0.5 * a[1] * log(1 + z * z), error)

    reach = spread[0] * tail_reach(a[0], rule), spread.max() * tail_reach(a.sum() - 1, rule)
    value, error = quick_student_product(a, centre, spread, rule.with_nodes(1.4), tail_over_density, reach)
    # Mass far from a narrow second group lies where the nodes are sparse, and the error estimate can miss that.
    ratio = jnp.hypot(spread[0], centre[0] - centre[1]) / spread[1]
    return Integral(value + log(spread[1]), jnp.where(ratio > rule.order**2 / 72, jnp.inf, error))


def log_reversed(a: Array, centre: Array, spread: Array, order: int) -> Integral:
    """Return the log integral over μ1 < μ2 when the first centre is the larger: ∫ f_1(μ) · (tail of f_2 above μ) dμ.

    That tail is f_2 times a slowly varying factor, so the nodes for f_1·f_2 serve.
    """
    nodes = line_nodes(a, centre, spread, jnp.stack([a[0] - 1, a.sum() - 2]), order)
    first, second = (((nodes.base - centre[group]) + nodes.step) / spread[group] for group in (0, 1))
    outer, inner_error = log_outer_tail(a[1], materialize(magnitude(second)), max(order // 3, 40))
    outer = outer - (a[1] - 1) * nodes.beyond
    tail = jnp.where(second >= 0, outer, log_rest(log_whole(a[1]), outer))
    log_values = tail - a[0] * (log_hypot(1.0, first) + nodes.beyond) + nodes.log_slope
    value, error = integrate(log_values, nodes.weights, order, panels=True)
    # Each tail's error is weighted by its node's share of the integral. The nodes of both rules are summed, hence ½.
    shares = 0.5 * nodes.weights * jnp.exp(log_values - value)
    return Integral(value + jnp.log(spread[1]), error + (shares * inner_error).sum())
