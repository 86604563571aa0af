"""The Behrens–Fisher integral over the less likely ordering of two normal means with unknown variances."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxbf._engine.gate import materialize
from jaxbf._numerics.elementary import log, log_hypot, magnitude
from jaxbf._numerics.maps import Integral, integrate
from jaxbf._numerics.quick_rule import QuickRule
from jaxbf._numerics.student_product import line_nodes, quick_student_product, tail_reach
from jaxbf._numerics.student_tail import log_halves, log_outer_tail, log_rest, log_whole, tabulated_outer_tail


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
    return Integral(value + log(spread[1]), error)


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
