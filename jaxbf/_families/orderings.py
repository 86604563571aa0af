"""The probabilities of orderings of independent means, and the Behrens–Fisher integral for two of them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.settings import EPSILON
from jaxbf._numerics.elementary import log, log_hypot, magnitude
from jaxbf._numerics.polyhedra import scale_nodes
from jaxbf._numerics.recursive_integration import Forest, forest_of, log_ordered, panel_edges, pooled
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
