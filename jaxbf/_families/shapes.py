"""The integrals over the shape of a gamma likelihood and of an inverse Gaussian one."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.compiling import CachedJit, disk_cached
from jaxbf._engine.gate import materialize
from jaxbf._engine.settings import EPSILON
from jaxbf._numerics.chebyshev import Panels, Table, TableDefinition, tabulate
from jaxbf._numerics.elementary import exp, log, log_mean_exp, polynomial
from jaxbf._numerics.rules import DEPTH, Integral, QuickRule, integrate, log_shape_nodes, log_summed, plateau_nodes
from jaxbf._numerics.special import LOG_2PI, stirling_remainder, trigamma_excess
from jaxbf._numerics.trapezoid import integrate_peak, sinh_map

# The integral over the shape ν of a gamma likelihood whose means have been integrated out.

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


def shape_integral_table(count: Array, rule: QuickRule) -> Array:
    """Return a table of `log_shape_integral` for one block of this size, as a function of t."""
    count = materialize(count)

    def integral(y: Array) -> Integral:
        found = log_shape_integral(count[None], np.ones(1, bool), (count - 1) * exp(y), 2 * rule.order)
        # The part that is linear in y is taken out, since it is large and would cost the series digits.
        return Integral(found.log_value + 0.5 * (count - 1) * y, found.error)

    return _panels(rule).tabulate(integral)


def tabulated_shape_integral(series: Array, count: Array, t: Array, rule: QuickRule) -> Integral:
    """Return `log_shape_integral` from the table for a block of this size."""
    y = materialize(log(t / (count - 1)))
    value, error = _panels(rule).look_up(series, y)
    return Integral(value - 0.5 * (count - 1) * y, error + rule.floor)


def between_groups(n: Array, log_means: Array) -> Array:
    """Return the increase in Σ log(mean / x) when the grand mean replaces each group's own mean."""
    share, log_means = n / n.sum(), materialize(log_means)
    return n.sum() * log_mean_exp(log_means - (share * log_means).sum(), share, axis=0)


@disk_cached
def pair_table(groups: int) -> Table:
    """Return the table of both marginals of a training sample, which is a pair from each group."""
    return tabulate(pair_panels(groups))


def pair_panels(groups: int) -> TableDefinition:
    """Return the definition of `pair_table`.

    Its range of t runs from pairs one ulp apart to logs that differ by 1e10.
    """

    def marginals(log_t: float) -> Integral:
        return _compiled(np.full(groups, 2.0), np.exp(log_t), np.exp(log_t), _TABLE_ORDER)

    return TableDefinition(f"gamma_{groups}_pairs", marginals, -80, 24, width=4)


_compiled = CachedJit(pooled_and_apart, "order")


# The integral over λ of an inverse Gaussian likelihood whose means have been integrated out.

_ASYMPTOTIC = 18.0
_SERIES = [[1 / (math.factorial(j) * math.gamma(j + 1 + order)) for j in range(36)] for order in (-0.25, 0.25)]
_FAR_SERIES = [math.prod(((2 * i + 1) ** 2 - 0.25) / (8 * (i + 1)) for i in range(j)) for j in range(24)]


def _log_bessel_sum(log_z: Array) -> Array:
    """Return the log of exp(−z)·(I_(−1/4)(z) + I_(1/4)(z))."""
    near, far = jnp.minimum(log_z, math.log(_ASYMPTOTIC)), jnp.maximum(log_z, math.log(_ASYMPTOTIC))
    half = materialize(0.5 * exp(near))
    series = polynomial(_SERIES[0], half**2) + exp(0.5 * (near - math.log(2))) * polynomial(_SERIES[1], half**2)
    is_near = log_z < math.log(_ASYMPTOTIC)
    factor = materialize(jnp.where(is_near, series, polynomial(_FAR_SERIES, exp(-far))))
    return log(factor) + jnp.where(
        is_near, -0.25 * (near - math.log(2)) - 2 * half, 0.5 * (math.log(2 / math.pi) - far)
    )


def log_precision_integral(counts: Array, log_means: Array, spread: Array, order: int) -> Integral:
    """Return log ∫ λ^(a/2) exp(−λ·spread/2) Π_g (π/2)·mean_g^(−1/2)·exp(−z_g)(I_(−1/4) + I_(1/4))(z_g) dλ/λ.

    Here z_g = λ·count_g / (4·mean_g), a is the sum of the counts, and a count of 0 stands for no block.
    """
    centre, rate, log_f = _integrand(counts, log_means, spread)

    def mapped(w: Array) -> tuple[Array, float]:
        v, log_slope = sinh_map(w)
        return log_f(v) + log_slope, 0.0

    reach = jnp.arcsinh(100 + 2 * DEPTH / rate)
    return _completed(integrate_peak(mapped, -reach, jnp.arcsinh(10.0), 3 * order // 4), counts.sum(), centre)


def quick_precision_integral(counts: Array, log_means: Array, spread: Array, rule: QuickRule) -> Integral:
    """Return `log_precision_integral` by the quick rule.

    Each block lowers the power of λ by a quarter where z is small, and by a half where it is large.
    """
    centre, rate, log_f = _integrand(counts, log_means, spread)
    power = jnp.maximum(counts.sum() - len(counts), 0) / 2 + 0.5
    v, weights = log_shape_nodes(power, rate, rule.with_nodes(0.8))
    v = materialize(v + log(2 * power / counts.sum()))
    # The bend between the two powers can lie among the sparse nodes of the left tail, where `summed` does not see it.
    # The integrand is analytic within π/2 of the real line, so nodes h apart miss about exp(−π²/h) of it there.
    log_z = centre + v + (log(counts / 4) - log_means)[:, None]
    missed = jnp.where((abs(log_z) < 2 + weights).any(axis=0), exp(-(math.pi**2) / weights), 0)
    return _completed(log_summed(log_f(v), weights, rule, 2 * missed), counts.sum(), centre)


def _integrand(counts: Array, log_means: Array, spread: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
    """Return a centre for log λ, the left tail's decay rate, and the log integrand in log λ less that centre."""
    present, total = counts > 0, counts.sum()
    centre = lax.stop_gradient(jnp.log(total / spread))
    log_rates, constants = jnp.log(jnp.where(present, counts, 1) / 4) - log_means, math.log(math.pi / 2) - log_means / 2

    def log_f(v: Array) -> Array:
        blocks = _log_bessel_sum(materialize(centre + v) + log_rates[:, None]) + constants[:, None]
        return 0.5 * (total * v - spread * jnp.exp(centre) * exp(v)) + jnp.where(present[:, None], blocks, 0).sum(0)

    return centre, total / 2 - present.sum() / 4, log_f


def _completed(found: Integral, total: Array, centre: Array) -> Integral:
    rounding = lax.stop_gradient(8 * EPSILON * total * (4 + abs(centre)))
    return Integral(found.log_value + 0.5 * total * centre, found.error + rounding)


# The numerator and the denominator of a minimax fit in t = √z to t·[exp(−z)·(I_(−1/4)(z) + I_(1/4)(z))]², within 8e-10.
_BESSEL_FIT = (
    (0.9417755407950031, 1.0669564969434417, -0.7633975824896441, 0.07781814263715553, 1.1634568438218507,
     -0.8060103441826632, 0.17927132707139487, 0.7128643302703608, -1.1085901715634503, 1.0219335205188096,
     -0.612569729179212, 0.2519615603239837, -0.06357686767165563, 0.008193263190684419),
    (1.0, -0.7790348921661492, 1.764984542803616, -0.31396189171933, -0.06733236613545587, 1.5046974832051576,
     -1.2458953431862116, 0.5485438345014537, 0.8180005356649627, -1.5574373904338938, 1.5304012641189424,
     -0.9435140186789969, 0.39336760280399624, -0.09986631453530845, 0.012869947731975003),
)  # fmt: skip
FEW_VALUES_ERROR = 1e-9


def log_few_values(count: int, log_means: Sequence[Array], spread: Any) -> Array:
    """Return `log_precision_integral` for a training sample, whose blocks each have ``count`` values.

    The arrays have a sample in each entry, and the error is below `FEW_VALUES_ERROR` for each block. The nodes are
    fixed in x = λ·spread/2, where the integrand lies between two gamma densities.
    """
    blocks, log_spread = len(log_means), log(spread)
    power = count * blocks / 2
    log_rates = [math.log(count / 2) - log_spread - log_mean for log_mean in log_means]
    # Beyond the bound the Bessel functions have reached their limit, so only the closed form below changes.
    roots = [materialize(exp(0.5 * jnp.minimum(log_rate, 80.0))) for log_rate in log_rates]
    nodes, log_largest = _few_values_rule(power - blocks / 2, power - blocks / 4)

    root_x, weights = nodes.T.reshape(2, -1, *(1,) * log_rates[0].ndim)
    fits = ([polynomial(part, root * root_x) for part in _BESSEL_FIT] for root in roots)
    product = math.prod((1 + root) * above / below for root, (above, below) in zip(roots, fits, strict=True))
    total = materialize(weights * jnp.sqrt(product)).sum(axis=0)
    closed = sum(
        log_mean + 0.5 * log_rate + log(1 + root) + 0.5 * jnp.maximum(log_rate - 80.0, 0)
        for log_mean, log_rate, root in zip(log_means, log_rates, roots, strict=True)
    )
    constant = log_largest + blocks * math.log(math.pi / 2)
    return constant + power * (math.log(2) - log_spread) - closed / 2 + log(materialize(total))


def _few_values_rule(least: float, most: float) -> tuple[np.ndarray, float]:
    """Return √x and the weight of x^most·exp(−x) at each node in log x, and the log of the weights' common factor.

    The nodes cover the gamma densities of every shape from ``least`` to ``most``, and thin out in the left tail.
    """
    t, unit = 0.5 * np.arange(-80, 60), (least + 1) ** -0.5
    s = np.minimum(math.log(least + 0.5) + unit * (t + 0.8 * (1 - np.exp(-0.2 * t))), 10)
    log_steps = np.log(0.5 * unit * (1 + 0.16 * np.exp(-0.2 * t)))
    logs = np.outer([least, most], s) - np.exp(s) + log_steps
    kept = (logs > logs.max(axis=1, keepdims=True) - 25).any(axis=0)
    return np.exp(np.stack([s / 2, logs[1] - logs[1].max()], axis=1))[kept], logs[1].max()
