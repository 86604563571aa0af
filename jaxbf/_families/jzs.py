"""The conventional priors of Jeffreys, Zellner and Siow, for several effects at once.

Given g, the standardised effects are normal with a variance in proportion to g, and g is inverse gamma (½, scale²/2).
Each Bayes factor against no effect is one integral over u = log g.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxbf._engine.precision import EPSILON
from jaxbf._families.moments import Moments
from jaxbf._numerics.adaptive_trapezoid import integrate_peak
from jaxbf._numerics.elementary import exp, log, log1p
from jaxbf._numerics.maps import DEPTH, Integral


def log_prior(u: Array, scale: Array) -> Array:
    """Return the log density of u = log g."""
    return log(scale) - 0.5 * (math.log(2 * math.pi) + u + scale**2 * exp(-u))


def bounds(scale: Array, square: Array) -> tuple[Array, Array]:
    """Return the u below which the prior vanishes, and the u above which an integrand only falls, as a power of g.

    ``square`` bounds the squared size of the effects and of their standard errors, in the prior's units.
    """
    return lax.stop_gradient((log(scale**2 / (2 * DEPTH + 20)), log(scale**2 + square) + 2))


def rounding(value: Array, freedom: Any) -> Array:
    """Return the rounding error of a log factor, most of which comes from that of the test statistic."""
    return lax.stop_gradient(16 * EPSILON * (8 + abs(value) + jnp.sqrt(freedom * (1 + abs(value)))))


def _averaged(log_ratio: Callable[[Array], Array], scale: Array, square: Array, count: Any, order: int) -> Integral:
    """Return the log of the prior mean of a likelihood ratio, a function of g, for this many effects."""
    low, high = bounds(scale, square)
    reach = 2 * (DEPTH + 4) / (count + 1) + log(1.0 + count)
    return integrate_peak(lambda u: (log_prior(u, scale) + log_ratio(exp(u)), 0.0), low, high + reach, order)


def log_unequal_means(moments: Moments, scale: Array, order: int) -> Integral:
    """Return log B for unequal means of normal groups against equal ones (Rouder et al. 2012).

    The prior on the orthonormal contrasts is that of independent group effects, whose mean the flat prior takes up.
    """
    n, within = moments.n, moments.n @ moments.spread**2
    means, freedom = (moments.centre - moments.grand_mean) * lax.rsqrt(within), n.sum() - 1
    between = n @ means**2

    def log_ratio(g: Array) -> Array:
        growth = g[None] * n[:, None]
        weights = n[:, None] / (1 + growth)
        total = weights.sum(axis=0)
        left = (weights * (means[:, None] - means @ weights / total) ** 2).sum(axis=0)
        log_volume = log1p(growth).sum(axis=0) + log(total / n.sum())
        return 0.5 * (freedom * (log1p(between) - log1p(left)) - log_volume)

    value, error = _averaged(log_ratio, scale, (1 + freedom * between) / n.min(), len(n) - 1, order)
    return Integral(value, error + rounding(value, freedom) + rounding(freedom * log1p(between), 0.0))


def log_slopes(odds: Array, count: Any, rows: Array, scale: Array, order: int) -> Integral:
    """Return log B of regressions against the intercept alone (Liang et al. 2008).

    Each has ``count`` slopes, and ``odds`` is its R² / (1 − R²).
    """

    def log_ratio(g: Array) -> Array:
        growth, own = rows * g, odds[:, None]
        return 0.5 * ((rows - 1) * log1p(own * growth / (1 + growth + own)) - count[:, None] * log1p(growth))

    value, error = _averaged(log_ratio, scale, odds + 1 / rows, count, order)
    return Integral(jnp.where(count > 0, value, 0), jnp.where(count > 0, error + rounding(value, rows), 0))
