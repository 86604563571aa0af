"""Marginal likelihoods of weighted, right-censored lifetimes in four families with a shape and a scale.

Each family gives its likelihood with the scale integrated out, as a function of s = log shape, and the densities
are those of log x. One rule then integrates over s: all of it, or either side of a shape of 1.
"""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.settings import EPSILON
from jaxbf._engine.sums import sparse_sum
from jaxbf._numerics.elementary import exp, log, log1p, log_one_minus_exp, magnitude
from jaxbf._numerics.rules import DEPTH, Integral, two_point_bins
from jaxbf._numerics.special import (
    LOG_2PI,
    TAIL_ORDER,
    log_gamma_kernel,
    log_gamma_survival,
    log_normal_survival,
    stirling_remainder,
    trigamma_excess,
)
from jaxbf._numerics.trapezoid import integrate_peak, sinh_map
from jaxbf._protocol.mathematics import Marginals, SurvivalData
from jaxbf._protocol.survival import count_in_use

# Below this s every integrand is a pure power of the shape.
_POWER_LAW = -50.0
# With more times than this in a group, they are compressed by moment matching before an integral over the scale.
_MOST_TIMES = 1024

# `Family.ends` cuts the tails off where their logs fall below minus these values.
_LOWER_TAIL, _UPPER_TAIL = 9.0, 14.0


def extent(lives: SurvivalData) -> tuple[Array, Array, Array]:
    """Return the logs of each group's first event, last event, and last time of either kind."""
    x, p, c, q = lax.stop_gradient(lives)
    first, last = jnp.where(p > 0, x, jnp.inf).min(axis=1), jnp.where(p > 0, x, -jnp.inf).max(axis=1)
    return first, last, jnp.maximum(last, jnp.where(q > 0, c, -jnp.inf).max(axis=1, initial=-jnp.inf))


def pooled(lives: SurvivalData) -> SurvivalData:
    """Return the data as one group, with the padding last."""
    return SurvivalData(*_end_to_end(lives.x, lives.p), *_end_to_end(lives.c, lives.q))


def _end_to_end(times: Array, weights: Array) -> tuple[Array, Array]:
    groups, width = times.shape
    if width <= 2:
        return times.T.reshape(1, -1), weights.T.reshape(1, -1)
    counts, places = count_in_use(weights), np.arange(groups * width)
    skipped = jnp.where(places >= jnp.cumsum(counts)[:, None], width - counts[:, None], 0).sum(axis=0)
    source = jnp.minimum(places + skipped, places[-1])[None]
    return times.ravel()[source], jnp.where(places < counts.sum(), weights.ravel()[source], 0)


def rounding(lives: SurvivalData, log_m: Array, shape: float | None = None) -> Array:
    """Return the error due to rounding the log times, which the shape magnifies.

    A shape that is not fixed is large where the times lie close together.
    """
    first, _, top = extent(lives)
    width = jnp.maximum((top - first).max(), 1e-3 * (lives.p.sum() <= len(top))) if shape is None else 1 / shape
    lost = abs(top).max() / width
    return lax.stop_gradient(8 * EPSILON * (abs(log_m) + (1 + lives.p.sum()) * (8 + jnp.minimum(lost, 1e13))))


class Family(NamedTuple):
    """A family of lifetime distributions with a shape and a scale, by the ``name`` of its truth in studies.

    The log ``density`` and the log ``survival`` are functions of (s, y, order), where y is log(x / scale).
    ``place(s)`` is a rough centre and width for y at a group's last event, and ``ends(s)`` are bounds on it.

    ``has_gumbel_limit`` says that a huge shape only moves the distribution, so that s itself acts like a shape.
    """

    name: str
    density: Callable[[Array, Array, int], Array]
    survival: Callable[[Array, Array, int], Array]
    place: Callable[[Array], tuple[Array, Array]]
    ends: Callable[[Array], tuple[Array, Array]]
    log_prior: Callable[[Array], Any] = lambda s: 0.0
    has_gumbel_limit: bool = False


def _weibull_over_scale(s: Array, lives: SurvivalData) -> Integral:
    """Return `_over_scale` for the Weibull family, where it is a closed form."""
    shape, top, a = materialize(exp(s)), extent(lives)[2][:, None], lives.p.sum(axis=1, keepdims=True)
    like = top * shape

    def term(y: Array, weight: Array) -> Array:
        return weight[:, None] * exp(shape * jnp.minimum(y[:, None] - top, 1 / shape))

    total = sparse_sum(term, lives.x.T, lives.p.T, like) + sparse_sum(term, lives.c.T, lives.q.T, like)
    slope = (lives.p * (lives.x - top)).sum(axis=1, keepdims=True)
    log_gamma = (a - 0.5) * log(a) - a + 0.5 * LOG_2PI + stirling_remainder(a)
    log_gamma, slope, log_total = materialize((log_gamma, slope, log(total)))
    return Integral(log_gamma + (a - 1) * s + shape * slope - a * log_total, 0.0)


def log_exponential(lives: SurvivalData) -> Array:
    """Return the log marginal of exponential lifetimes with a mean for each group."""
    return _weibull_over_scale(jnp.zeros(1), lives).log_value.sum()


def _over_scale(family: Family, s: Array, lives: SurvivalData, order: int) -> Integral:
    """Return the integral over the scale at each log shape, with a row for each group."""
    if family is WEIBULL:
        return _weibull_over_scale(s, lives)
    last, s = extent(lives)[1][:, None, None], s[:, None]
    centre, unit = materialize(family.place(s))

    def log_f(w: Array) -> tuple[Array, float]:
        v, log_slope = sinh_map(w)
        origin = materialize(centre + unit * v)

        def total(function: Any, times: Array, weights: Array) -> Array:
            def term(y: Array, weight: Array) -> Array:
                return weight[:, None, None] * function(s, origin + (y[:, None, None] - last), order)

            return sparse_sum(term, times.T, weights.T, origin)

        log_likelihood = total(family.density, lives.x, lives.p) + total(family.survival, lives.c, lives.q)
        return log_likelihood + log_slope + log(unit), 0.0

    # A small shape, or a small effective number of events, makes the tail decay slowly.
    reach = lax.stop_gradient(9 + jnp.maximum(-s[:, 0], 0) - jnp.log(jnp.minimum(lives.p.sum(axis=1), 1))[:, None])
    return integrate_peak(log_f, -reach, reach, order)


def _gamma_prior(s: Array) -> Array:
    return 0.5 * log(trigamma_excess(exp(s)))


def _gamma_place(s: Array) -> tuple[Array, Array]:
    return log1p(exp(-s)), exp(-0.5 * log1p(exp(s)))


def _gamma_ends(s: Array) -> tuple[Array, Array]:
    low, high = _LOWER_TAIL * exp(-s), _UPPER_TAIL * exp(-s)
    return -jnp.sqrt(low * (2 + low)), log1p(high + jnp.sqrt(2 * high))


def _genexp_ends(s: Array) -> tuple[Array, Array]:
    return log(_softplus(s - math.log(_LOWER_TAIL))) - _LOWER_TAIL * exp(-s), log(_UPPER_TAIL + _softplus(s))


def _bounded(s: Array, y: Array) -> Array:
    """Return y, capped where the gamma terms are already negligible, so that they stay finite."""
    return jnp.minimum(y, 100 + jnp.maximum(-s, 0))


def _gamma_survival(s: Array, y: Array, order: int) -> Array:
    return log_gamma_survival(materialize(exp(s)), _bounded(s, y), TAIL_ORDER if order > 32 else 8)


def _softplus(s: Array) -> Array:
    return jnp.where(s > 0, s, 0) + log1p(exp(-magnitude(s)))


def log_exponential_cdf(v: Array) -> Array:
    """Return log(1 − exp(−exp v))."""
    return log_one_minus_exp(-exp(jnp.clip(v, -36.0, 6.0))) + jnp.minimum(v + 36, 0)


def genexp_terms(s: Array, y: Array) -> tuple[Array, Array, Array]:
    """Return three terms of the generalized exponential: λx, log(1 − exp(−λx)), and log(−log F) for its own F."""
    rate, log_cdf = materialize((exp(jnp.minimum(y, 100.0)), log_exponential_cdf(y)))
    return rate, log_cdf, materialize(s + jnp.where(y > 3.7, -rate, log(-log_cdf)))


def _genexp_density(s: Array, y: Array, order: int) -> Array:
    rate, log_cdf, log_power = genexp_terms(s, y)
    # Beyond the clip the density is negligible, and only has to keep falling so that a search for the peak turns back.
    return s - rate + (y - log_cdf) - exp(jnp.minimum(log_power, 200.0)) * jnp.maximum(log_power - 199, 1)


def _weibull_survival(s: Array, y: Array, order: int) -> Array:
    return -exp(jnp.minimum(exp(s) * y, 100.0))


WEIBULL = Family(
    "Weibull",
    density=lambda s, y, order: s + jnp.minimum(exp(s) * y, 100.0) + _weibull_survival(s, y, order),
    survival=_weibull_survival,
    place=lambda s: (0 * s, exp(-s)),
    ends=lambda s: (-_LOWER_TAIL * exp(-s), math.log(_UPPER_TAIL) * exp(-s)),
)
GAMMA = Family(
    "Gamma",
    density=lambda s, y, _: log_gamma_kernel(materialize(exp(s)), _bounded(s, y)),
    survival=_gamma_survival,
    place=_gamma_place,
    ends=_gamma_ends,
    log_prior=_gamma_prior,
)
# The shape of the lognormal family is 1/σ.
LOGNORMAL = Family(
    "Lognormal",
    density=lambda s, y, _: s - 0.5 * ((exp(s) * y) ** 2 + LOG_2PI),
    survival=lambda s, y, _: log_normal_survival(exp(s) * y),
    place=lambda s: (0 * s, exp(-s)),
    ends=lambda s: (-math.sqrt(2 * _LOWER_TAIL) * exp(-s), math.sqrt(2 * _UPPER_TAIL) * exp(-s)),
)
GENEXP = Family(
    "GenExp",
    density=_genexp_density,
    survival=lambda s, y, _: log_exponential_cdf(genexp_terms(s, y)[2]),
    place=lambda s: (log1p(_softplus(s)), 1 / (1 + _softplus(s))),
    ends=_genexp_ends,
    has_gumbel_limit=True,
)


def log_marginal(family: Family, lives: SurvivalData, order: int, side: Literal[-1, 0, 1] = 0) -> Integral:
    """Return the log marginal likelihood with a common shape and a scale for each group.

    ``side`` selects the shapes: 0 for all, −1 for those below 1, and 1 for those above.
    """
    nodes = max(order // 2, min(3 * order // 4, 96))
    lost: Any = 0.0
    if family is not WEIBULL and lives.x.shape[1] > _MOST_TIMES:
        (x, p, error), (c, q, other) = (jax.vmap(two_point_bins)(*part) for part in (lives[:2], lives[2:]))
        lives, lost = SurvivalData(x, p, c, q), (error + other).sum()
    first, _, top = extent(lives)
    rate = lives.p.sum() - len(top)
    # The likelihood falls off at a shape near 1/spread, or near 1/spread² for the gamma family.
    centre = lax.stop_gradient(-jnp.log(jnp.maximum((top - first).max(), 1e-17)) * (2 if family is GAMMA else 1))
    slow = lax.stop_gradient(100 + abs(centre) + 2 * DEPTH / rate)

    def log_f(w: Array) -> tuple[Array, Array]:
        if side == 0:
            v, log_slope = sinh_map(w)
            s = centre + v
        else:
            # Both maps close in on s = 0 double-exponentially.
            t, log_slope = w - exp(-w), log1p(exp(-w))
            is_wide = side < 0 or family.has_gumbel_limit
            s, log_slope = (side * exp(t), log_slope + t) if is_wide else (_softplus(t), log_slope - _softplus(-t))
        near = materialize(jnp.maximum(s, _POWER_LAW))
        value, error = _over_scale(family, near, lives, max(2 * nodes // 3 - 1, 16))
        return value.sum(axis=0) + family.log_prior(near) + rate * (s - near) + log_slope, jnp.sum(
            jnp.atleast_2d(error), axis=0
        )

    if side == 0:
        ends = -jnp.arcsinh(slow), jnp.arcsinh(30.0)
    else:
        ends = (
            jnp.array(-4.2),
            jnp.log(slow) if side < 0 else jnp.maximum(centre, 0) + (9 if family.has_gumbel_limit else 20),
        )
    value, error = integrate_peak(log_f, *ends, nodes)
    return Integral(value, error + lost + 2 * EPSILON * lax.stop_gradient(lives.p.sum() / rate))


def marginals_of(lives: SurvivalData, *found: Integral) -> Marginals:
    log_m = jnp.stack([value for value, _ in found])
    return Marginals(log_m, jnp.stack([jnp.asarray(error, float) for _, error in found]) + rounding(lives, log_m))


def equal_or_not(family: Family, lives: SurvivalData, order: int) -> Marginals:
    return marginals_of(lives, log_marginal(family, pooled(lives), order), log_marginal(family, lives, order))
