"""The integral over the shape ν of a gamma likelihood whose means have been integrated out."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.compiling import CachedJit, disk_cached
from jaxbf._engine.gate import materialize
from jaxbf._engine.precision import EPSILON
from jaxbf._numerics import table
from jaxbf._numerics.chebyshev import Panels
from jaxbf._numerics.elementary import exp, log, log_mean_exp
from jaxbf._numerics.maps import DEPTH, Integral, integrate, plateau_nodes
from jaxbf._numerics.quick_rule import QuickRule
from jaxbf._numerics.special import LOG_2PI, stirling_remainder, trigamma_excess

# Below this log shape the integrand is a pure power of ν.
_POWER_LAW = -60.0
_TABLE_ORDER = 192


def log_shape_integral(blocks: Array, present: Any, t: Array, order: int) -> Integral:
    """Return the log integral over the shape, plus (a/2) log 2π.

    The integral is ∫ Π_g [Γ(a_g ν) (a_g e)^(−a_g ν)]·e^(aν) Γ(ν)^(−a) e^(−tν) √(ψ′(ν) − 1/ν) dν. A block is a set of
    data that share a mean.

    The a_g are the ``blocks`` that are ``present`` (b times a block's size), and a is their sum. ``t`` is
    b·Σ log(block mean / x). Every Γ is in Stirling's form, so shapes of 1e30 lose nothing.
    """
    count, number = jnp.where(present, blocks, 0).sum(), present.sum()
    freedom = count - number

    def log_power(u: Array) -> Array:
        """Return the log integrand in u = log ν, without −tν and a constant."""
        shape = materialize(jnp.exp(jnp.maximum(u, _POWER_LAW)))
        remainders = jnp.where(present[:, None], materialize(stirling_remainder(blocks[:, None] * shape)), 0).sum(0)
        linear = 0.5 * freedom * (u + jnp.minimum(u - _POWER_LAW, 0.0))
        return linear + remainders - count * stirling_remainder(shape) + 0.5 * log(trigamma_excess(shape))

    # The integrand is ν^p·e^(−tν), where p drifts from `freedom` to half of it. For a small p it has a long plateau,
    # and one more power of ν moves the mode to the edge of that.
    def next_power(_: int, power: Array) -> Array:
        ends = log_power(jnp.log(power / t) + jnp.array([-0.01, 0.01]))
        return 1 + jnp.maximum((ends[1] - ends[0]) / 0.02, 0.0)

    power = lax.stop_gradient(lax.fori_loop(0, 6, next_power, 1 + 0.7 * freedom))
    mode, unit = lax.stop_gradient(jnp.log(power / t)), jnp.minimum(1.0, 2 * lax.rsqrt(power))
    rate = 0.5 * freedom
    start = DEPTH / rate + jnp.sqrt(2 * DEPTH / rate)
    # The Γ functions bend near ν = 1 and ν = 1/a. That range needs evenly spaced nodes only if the tail is slow.
    low = jnp.minimum(jnp.maximum(mode + jnp.log(count), 0.0) + 1, 8 / rate + 3 * lax.rsqrt(rate))
    stop = jnp.log1p((DEPTH + 6) / power + jnp.sqrt(2 * (DEPTH + 6) / power))
    v, weights = plateau_nodes(-start / unit, -low / unit, None, stop / unit, order)

    u = mode + unit * v
    value, error = integrate(log_power(u) - t * jnp.exp(u), unit * weights, order)
    constant = 0.5 * jnp.where(present, LOG_2PI - jnp.log(blocks), 0).sum()
    rounding = EPSILON * count * (8 + jnp.abs(mode) + 2 / freedom)
    return Integral(value + constant, error + lax.stop_gradient(rounding))


def pooled_and_apart(counts: Array, total: Array, within: Array, order: int) -> Integral:
    """Return `log_shape_integral` with one mean for all the groups, and with a mean for each.

    One vmap computes both, which halves the compile time.
    """
    is_first = np.arange(len(counts)) == 0
    blocks = jnp.stack([jnp.where(is_first, counts.sum(), 1.0), counts])
    present = np.stack([is_first, np.ones_like(is_first)])
    return jax.vmap(functools.partial(log_shape_integral, order=order))(blocks, present, jnp.stack([total, within]))


def _panels(rule: QuickRule) -> Panels:
    """Return the table's panels in log(t / degrees of freedom), which cover shapes from about 0.0001 to a million."""
    return Panels(((-15.0, 9.0, 24),), round(rule.depth / 2.4) + 2)


def shape_integral_table(blocks: Array, rule: QuickRule) -> Array:
    """Return a table of `log_shape_integral` for these blocks as a function of t. A block of size 0 is absent."""
    blocks = materialize(blocks)
    present, freedom = blocks > 0, _freedom(blocks)

    def integral(y: Array) -> Integral:
        found = log_shape_integral(jnp.where(present, blocks, 1), present, freedom * exp(y), 2 * rule.order)
        # The part that is linear in y is taken out, since it is large and would cost the series digits.
        return Integral(found.log_value + 0.5 * freedom * y, found.error)

    return _panels(rule).tabulate(integral)


def tabulated_shape_integral(series: Array, blocks: Array, t: Array, rule: QuickRule) -> Integral:
    """Return `log_shape_integral` from the table for these blocks."""
    y = materialize(log(t / _freedom(blocks)))
    value, error = _panels(rule).look_up(series, y)
    return Integral(value - 0.5 * _freedom(blocks) * y, error + rule.floor)


def _freedom(blocks: Array) -> Array:
    return blocks.sum() - (blocks > 0).sum()


def between_groups(n: Array, log_means: Array) -> Array:
    """Return the increase in Σ log(mean / x) when the grand mean replaces each group's own mean."""
    share, log_means = n / n.sum(), materialize(log_means)
    return n.sum() * log_mean_exp(log_means - (share * log_means).sum(), share, axis=0)


@disk_cached
def pair_table(groups: int) -> table.Table:
    """Return the table of both marginals of a training sample, which is a pair from each group."""
    return table.tabulate(pair_panels(groups))


def pair_panels(groups: int) -> table.TableDefinition:
    """Return the definition of `pair_table`.

    Its range of t runs from pairs one ulp apart to logs that differ by 1e10.
    """

    def marginals(log_t: float) -> Integral:
        return jax.device_get(_compiled(np.full(groups, 2.0), np.exp(log_t), np.exp(log_t), _TABLE_ORDER))

    return table.TableDefinition(f"gamma_{groups}_pairs", marginals, -80, 24, width=4)


_compiled = CachedJit(pooled_and_apart, "order")
