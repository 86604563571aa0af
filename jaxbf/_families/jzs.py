"""The conventional priors of Jeffreys, Zellner and Siow, for several effects and for one.

Given g, the standardised effects are normal with a variance in proportion to g, and g is inverse gamma (½, scale²/2).
Each Bayes factor against no effect is one integral over u = log g.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._constraints.statements import Statements
from jaxbf._engine.gate import materialize
from jaxbf._engine.settings import EPSILON
from jaxbf._errors import InputError
from jaxbf._families.moments import Moments
from jaxbf._families.orderings import log_total
from jaxbf._numerics.chebyshev import Panels
from jaxbf._numerics.elementary import exp, log, log1p, magnitude
from jaxbf._numerics.rules import DEPTH, Integral, integrate, plateau_nodes
from jaxbf._numerics.special import log_gamma_kernel, log_normal_between, log_outer_tail, log_rest, log_whole
from jaxbf._numerics.trapezoid import integrate_peak, sinh_map
from jaxbf._protocol.capabilities import ConventionalPrior
from jaxbf._protocol.mathematics import Marginals
from jaxbf._protocol.model import with_parameters
from jaxbf._protocol.truth import Truth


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


# The prior of one standardised effect δ: the default Cauchy one, or a t or normal one with any location.
#
# A t prior is a normal one whose variance g is inverse gamma (Gronau, Ly and Wagenmakers 2020). Given g and σ, the
# likelihood ratio and the posterior share of an interval are closed forms, which leaves a double integral.

_FARTHEST = 1e100


class InformedPrior(NamedTuple):
    """A t distribution of δ, or without ``df`` a normal one."""

    mean: Any
    scale: Any
    df: Any = None


@dataclass(frozen=True)
class OneEffect(ConventionalPrior):
    """A model whose JZS factor concerns one standardised effect, so that the user can give its prior."""

    _effect_prior: Any = field(default=None, init=False, repr=False, metadata={"code": True})

    def effect_regions(self) -> tuple[Any, Regions] | None:
        """Return the null value and each hypothesis's intervals of δ, or None if the hypotheses concern more than δ."""
        raise NotImplementedError

    def jzs_is_informed(self) -> bool:
        return self._effect_prior is not None

    def jzs_scale(self, groups: int) -> float:
        return DEFAULT_SCALE if self._effect_prior is None else self._effect_prior.scale

    def jzs_prior(self, scale: Any) -> str:
        if (prior := self._effect_prior) is None:
            return super().jzs_prior(scale)
        if prior.df is None:
            return f"a normal prior with the mean {prior.mean:.3g} and the SD {float(scale):.3g}"
        return f"a t({prior.df:g}) prior with the location {prior.mean:.3g} and the scale {float(scale):.3g}"

    def jzs_marginals(self, statistics: Moments, scale: Any, order: int) -> Marginals:
        null, regions = self.effect_regions() or (0.0, ())
        t = t_statistic(statistics, null)
        if self._effect_prior is None:
            return effect_marginals(regions, t, statistics.n, scale, order)
        return _informed_marginals(regions, t, Design.of(statistics.n), self._effect_prior._replace(scale=scale), order)

    def stored_parameters(self) -> dict[str, Any]:
        found = super().stored_parameters()  # type: ignore[misc]
        found.pop("_effect_prior", None)
        return found | ({"effect_prior": repr(tuple(self._effect_prior))} if self._effect_prior else {})


def with_effect_prior(model: Any, prior: Any, scale: Any = None) -> Any:
    """Return the model with this prior of its effect, if one is given. A grid of models gives a grid."""
    if prior is None:
        return model
    if isinstance(model, Mapping):
        return {name: with_effect_prior(one, prior, scale) for name, one in model.items()}
    if isinstance(model, list | tuple):
        return [with_effect_prior(one, prior, scale) for one in model]
    if not isinstance(model, OneEffect):
        raise InputError(
            f"effect_prior is for NormalMean and for Anova with two groups, not for {type(model).__name__}."
        )
    if scale is not None:
        raise InputError("effect_prior has a scale of its own; omit scale.")
    described = prior._describe(1) if isinstance(prior, Truth) and prior._groups() == 1 else {}
    if described.get("family") not in ("Normal", "StudentT") or "priors" in described:
        raise InputError(
            f"effect_prior is {prior!r}; give jaxbf.StudentT(df, mean, scale) or jaxbf.Normal(mean, sd), with numbers."
        )
    values = {"scale" if name == "sd" else name: own[0] for name, own in described["parameters"].items()}
    return with_parameters(model, {"_effect_prior": InformedPrior(**values)})


def _informed_marginals(regions: Regions, t: Array, design: Design, prior: InformedPrior, order: int) -> Marginals:
    """Return `jzs_marginals` for these regions of δ, relative to δ = 0."""
    owners, pieces = zip(*((at, piece) for at, region in enumerate(regions) for piece in region), strict=True)
    found = lax.map(
        functools.partial(_informed_between, t, design, prior, order), np.clip(pieces, -_FARTHEST, _FARTHEST)
    )
    (joint, error), (mass, own) = (log_total(owners, part, len(regions)) for part in found)
    error += rounding(joint, design.freedom) + lax.stop_gradient(16 * EPSILON * t * t)
    return Marginals(jnp.stack([joint, mass]), jnp.stack([error, own + 8 * EPSILON * (1 + abs(mass))]))


def _informed_between(
    t: Array, design: Design, prior: InformedPrior, order: int, ends: Array
) -> tuple[Integral, Integral]:
    """Return the logs of ∫ LR(δ) π(δ) dδ and of ∫ π(δ) dδ between two ends."""
    (size, freedom), shape = design, (design.freedom + 1) / 2
    reach = jnp.where(abs(ends) < _FARTHEST, ends**2, 0).max() + prior.mean**2
    shift, unit = prior.mean * jnp.sqrt(size), t * jnp.sqrt(2 * shape / (freedom + t * t))

    def joint(g: Array) -> Integral:
        growth = (size * g)[:, None]
        precision = (1 + growth) / g[:, None]

        def given_sd(y: Array) -> tuple[Array, float]:
            # Here x is the observed effect in standard errors, at the σ that y stands for.
            x = unit * exp(y / 2)
            mean = (prior.mean + growth * x * lax.rsqrt(size)) / (1 + growth)
            ratio = 0.5 * (x * x - (x - shift) ** 2 / (1 + growth) - log1p(growth))
            between = log_normal_between(*((end - mean) * jnp.sqrt(precision) for end in ends))
            return log_gamma_kernel(shape, y) + ratio + between, 0.0

        least = -(DEPTH + 4) / shape - 8 - log1p(reach * precision[:, 0] * (1 + t * t) / shape)
        most = log1p(t * t / freedom) + log1p(reach * size / shape) + 5
        return integrate_peak(given_sd, least, most + 0 * least, 3 * order // 2)

    def mass(g: Array) -> Integral:
        return Integral(log_normal_between(*((end - prior.mean) * lax.rsqrt(g) for end in ends)), 0 * g)

    def over_g(given: Any) -> Integral:
        if prior.df is None:
            return Integral(*(part[0] for part in given(jnp.reshape(prior.scale**2, 1))))
        half, centre = prior.df / 2, 2 * jnp.log(prior.scale)

        def log_f(w: Array) -> tuple[Array, Array]:
            v, log_slope = sinh_map(w)
            value, error = given(exp(centre + 4 * v))
            return log_gamma_kernel(half, -4 * v) + value + log_slope + math.log(4), error

        depth = (DEPTH + 4) / half
        above = jnp.log1p((reach + (1 + 2 * t * t) / size) / prior.scale**2) + jnp.minimum(depth, 300)
        low, high = -log1p(depth + jnp.sqrt(2 * depth)) - 1, above + jnp.sqrt(2 * depth) + 1
        return integrate_peak(log_f, jnp.arcsinh(low / 4), jnp.arcsinh(high / 4), order)

    return over_g(joint), over_g(mass)


def effect_densities(model: OneEffect, statistics: Moments, scale: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a grid of δ with its prior and posterior densities, under the hypotheses that leave it a range."""
    from scipy import special, stats

    null, regions = model.effect_regions() or (0.0, ())
    t, (size, freedom) = float(t_statistic(statistics, null)), Design.of(statistics.n)
    mean, _, df = model._effect_prior or (0.0, None, 1.0)
    law = stats.norm(mean, scale) if df is None else stats.t(df, mean, scale)
    observed, error = t / size**0.5, ((1 + t * t / (2 * freedom)) / size) ** 0.5
    parts = law.ppf(np.linspace(0.001, 0.999, 999)), observed + error * np.linspace(-8, 8, 801)
    delta = np.unique(
        [0.0, *parts[0], *parts[1], *np.linspace(mean, observed, 801), *(mean + scale * np.linspace(-9, 9, 361))]
    )
    # The likelihood of δ is an integral over a χ variable, whose integrand has one peak and a width of at most 1.
    pull = (t * delta * (size / (freedom + t * t)) ** 0.5)[:, None]
    chi = np.maximum((pull + np.sqrt(pull**2 + 4 * freedom)) / 2 - 9, 0) + np.linspace(1e-9, 18, 361)
    logs = special.logsumexp(freedom * np.log(chi) - chi**2 / 2 + pull * chi, axis=1) - size * delta**2 / 2
    pieces = {piece for region in regions for piece in region}
    pieces = {(-np.inf, np.inf)} if (-np.inf, np.inf) in pieces else pieces
    inside = np.any([(low <= delta) & (delta <= high) for low, high in pieces], axis=0)
    edges = np.unique(list(pieces))
    covered = [any(low <= start and stop <= high for low, high in pieces) for start, stop in itertools.pairwise(edges)]
    log_prior = np.where(inside, law.logpdf(delta), -np.inf) - np.log(np.diff(law.cdf(edges))[covered].sum())
    posterior = np.exp(logs + log_prior - (logs + log_prior).max())
    return delta, np.exp(log_prior), posterior / np.trapezoid(posterior, delta)
