"""The conventional priors of Jeffreys, Zellner and Siow, for several effects and for one.

Given g, the standardised effects are normal with a variance in proportion to g, and g is inverse gamma (½, scale²/2).
Each Bayes factor against no effect is one integral over u = log g.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._constraints.statements import Statements
from jaxbf._engine.gate import materialize
from jaxbf._engine.settings import EPSILON
from jaxbf._families.moments import Moments
from jaxbf._families.orderings import log_total
from jaxbf._numerics.chebyshev import Panels
from jaxbf._numerics.elementary import exp, log, log1p, magnitude
from jaxbf._numerics.rules import DEPTH, Integral, integrate, plateau_nodes
from jaxbf._numerics.special import log_gamma_kernel, log_normal_between, log_outer_tail, log_rest, log_whole
from jaxbf._numerics.trapezoid import integrate_peak
from jaxbf._protocol.mathematics import Marginals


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


DEFAULT_SCALE = math.sqrt(0.5)
BELOW, ABOVE, ANY = (-math.inf, 0.0), (0.0, math.inf), (-math.inf, math.inf)
# For each hypothesis the intervals of δ that it consists of. There are none for δ = 0.
Regions = tuple[tuple[tuple[float, float], ...], ...]
SIGNS: Regions = (BELOW,), (), (ABOVE,)
_FAR = 1e9


class Design(NamedTuple):
    """The sizes behind a t statistic: t = δ̂·√``size``, with ``freedom`` degrees of freedom."""

    size: Array
    freedom: Array

    @classmethod
    def of(cls, n: Array) -> "Design":
        return cls(1 / (1 / n).sum(), n.sum() - len(n))

    def shrunk(self, t: Array, u: Array) -> Array:
        """Return the posterior mean of the effect given g, in the units of a Student kernel 1 + x²."""
        growth = self.size * exp(u)
        return t * jnp.sqrt(growth / (self.freedom * (1 + growth) + t * t))

    def log_weight(self, z: Array, u: Array, scale: Array) -> Array:
        """Return the log of the prior density of u times the likelihood ratio given g. ``z`` is `shrunk`."""
        return log_prior(u, scale) + 0.5 * ((self.freedom + 1) * log1p(z * z) - log1p(self.size * exp(u)))


@functools.lru_cache(maxsize=64)
def effect_regions(statements: Statements) -> tuple[float, Regions] | None:
    """Return the null value of one mean, or of the difference of two, and the hypotheses' regions of δ.

    If all the constraints meet at one value, that is the null value. Otherwise the null value is 0, and the ends of the
    intervals are values of δ. The result is None for constraints on anything else.
    """
    rows = statements.rows
    if rows.shape[1] > 3 or (rows.shape[1] == 3 and (rows[:, 0] + rows[:, 1]).any()):
        return None
    null = float(-rows[0, -1] / rows[0, 0]) + 0.0 if statements.share_a_boundary else 0.0
    if not statements.share_a_boundary and any(one.equal[:, -1].any() for one in statements):
        return None

    def interval(piece: np.ndarray) -> tuple[float, float]:
        ends, is_low = -piece[:, -1] / piece[:, 0] * (not statements.share_a_boundary) + 0.0, piece[:, 0] > 0
        return float(ends[is_low].max(initial=-np.inf)), float(ends[~is_low].min(initial=np.inf))

    return null, tuple(() if len(one.equal) else tuple(map(interval, one.pieces)) for one in statements)


def t_statistic(moments: Moments, null: Any) -> Array:
    """Return Student's t for one mean, or for the difference of two means with one variance."""
    n, (size, freedom) = moments.n, Design.of(moments.n)
    gap = moments.from_value(null)[0] if len(n) == 1 else moments.centre[0] - moments.centre[1] - null / moments.unit
    return gap * jnp.sqrt(size * freedom / (n * moments.spread**2).sum())


def _whole_and_against(t: Array, design: Design, scale: Array, order: int, outer_tail: Any) -> list[Integral]:
    """Return the log of ∫ LR(δ) π(δ) dδ over all δ and, if there is an ``outer_tail``, over δ < 0. It needs t >= 0."""

    def terms(square: Array) -> tuple[Array, Array, Array]:
        low, high = bounds(scale, square / design.size)
        u, weights = plateau_nodes(low - 2, low, high, high + DEPTH + 4, order)
        z = materialize(design.shrunk(t, u))
        return z, materialize(design.log_weight(z, u, scale)), weights

    _, logs, weights = terms(1 + 2 * t * t)
    found = [integrate(logs, weights, order)]
    if outer_tail is not None:
        # However large t is, it does not draw the integrand of the other side towards a large g.
        (z, logs, weights), power = terms(jnp.ones_like(t)), design.freedom + 2
        # Given g the effect's posterior is a t distribution, so a far tail keeps its digits.
        tail, error = outer_tail(power, z)
        value, own = integrate(logs + tail - log_whole(power), weights, order)
        found.append(Integral(value, own + lax.stop_gradient(error.max())))
    return found


def _log_between(t: Array, design: Design, scale: Array, order: int, ends: Array) -> Integral:
    """Return the log of ∫ LR(δ) π(δ) dδ between two ends. Given g and σ, the effect is normal."""
    shape, reach = (design.freedom + 1) / 2, jnp.where(abs(ends) < _FAR, ends**2, 0).max()

    def given_g(u: Array) -> tuple[Array, Array]:
        z, precision = design.shrunk(t, u), design.size + exp(-u)

        def given_sd(y: Array) -> tuple[Array, float]:
            mean = z[:, None] * jnp.sqrt(2 * shape) * exp(y / 2)
            low, high = (end * jnp.sqrt(precision)[:, None] - mean for end in ends)
            return log_gamma_kernel(shape, y) + log_normal_between(low, high), 0.0

        least = -(DEPTH + 4) / shape - 8 - 2 * log1p(z * z)
        inner = integrate_peak(given_sd, least, log1p(reach * precision / shape) + 5, order)
        return design.log_weight(z, u, scale) + inner.log_value, inner.error

    low, high = bounds(scale, (1 + 2 * t * t) / design.size + reach)
    return integrate_peak(given_g, low, high + DEPTH, order)


def effect_marginals(regions: Regions, t: Array, n: Array, scale: Array, order: int) -> Marginals:
    """Return `jzs_marginals` for these regions of δ, relative to δ = 0."""
    pieces, design = [piece for region in regions for piece in region], Design.of(n)
    intervals = [piece for piece in dict.fromkeys(pieces) if piece not in (BELOW, ABOVE, ANY)]
    tail = functools.partial(log_outer_tail, order=max(3 * order // 4, 32)) if {BELOW, ABOVE} & set(pieces) else None
    size = magnitude(t)
    whole, *rest = _whole_and_against(size, design, scale, 3 * order // 2, tail)
    found = {ANY: whole}
    for against in rest:
        share = exp(against.log_value - whole.log_value)
        toward = Integral(log_rest(whole.log_value, against.log_value), 2 * (whole.error + share * against.error))
        for piece, sides in ((BELOW, (against, toward)), (ABOVE, (toward, against))):
            found[piece] = Integral(*(jnp.where(t >= 0, *pair) for pair in zip(*sides, strict=True)))
    if intervals:
        between = functools.partial(_log_between, t, design, scale, order)
        values, errors = lax.map(between, jnp.clip(np.array(intervals), -_FAR, _FAR))
        found |= {piece: Integral(values[at], errors[at]) for at, piece in enumerate(intervals)}

    def log_mass(low: float, high: float) -> Any:
        if (low, high) in (BELOW, ABOVE, ANY):
            return math.log(0.5 if 0 in (low, high) else 1.0)
        start, stop = max(low, -1e100) / scale, min(high, 1e100) / scale
        return log(jnp.arctan2(stop - start, 1 + start * stop) / math.pi)

    def total(region: tuple[tuple[float, float], ...]) -> tuple[Any, Any, Any]:
        """Return the hypothesis's log mass under the posterior and under the prior, and the error."""
        if not region:
            return 0.0, 0.0, 0.0
        masses, parts = [log_mass(*piece) for piece in region], [found[piece] for piece in region]
        stacked = Integral(*map(jnp.stack, zip(*parts, strict=True)))
        joint = parts[0] if len(parts) == 1 else Integral(*(x[0] for x in log_total([0] * len(parts), stacked, 1)))
        error = joint.error + rounding(abs(whole.log_value) + abs(joint.log_value), design.freedom)
        return joint.log_value, functools.reduce(jnp.logaddexp, masses), error

    joint, prior, error = (jnp.array(part) for part in zip(*map(total, regions), strict=True))
    return Marginals(jnp.stack([joint, prior]), jnp.stack([error, jnp.full(len(regions), 8 * EPSILON)]))


# The tables of one or two means are in asinh t, and reach beyond t = 1,000.
T_PANELS = Panels(((-8.0, 8.0, 32),), 8)


def with_t(n: Any, y: np.ndarray, null: Any) -> Moments:
    """Return moments with a spread of 1 for which `t_statistic` is sinh y, with the values of y on a last axis."""
    (size, freedom), ones = Design.of(n), np.ones((len(n), len(y)))
    centre = np.eye(len(n), 1) * np.sinh(y) * (n.sum() / (size * freedom)) ** 0.5
    if len(n) == 2:
        return Moments(n[:, None], centre + np.eye(2, 1) * null, ones, 0 * y, ones[0])
    return Moments(n[:, None], centre, ones, null * ones[0], ones[0])
