"""The marginals of the generalized exponential distribution, for a sample and for a pair."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.compiling import CachedJit, disk_cached
from jaxbf._engine.gate import materialize
from jaxbf._engine.settings import EPSILON
from jaxbf._engine.sums import FEW_TERMS, batch_max, leading_sum, long_sum
from jaxbf._families.censored import LOWER_TAIL, UPPER_TAIL, Family, softplus, sum_in_use
from jaxbf._families.survival import split_at_one
from jaxbf._numerics.chebyshev import Panels, Table, TableDefinition, tabulate
from jaxbf._numerics.elementary import (
    exp,
    exp_remainder,
    log,
    log1p,
    log_cosh,
    log_one_minus_exp,
    one_minus_exp,
    polynomial,
)
from jaxbf._numerics.rules import (
    DEPTH,
    ROUGH,
    Integral,
    QuickRule,
    condense,
    even_nodes,
    integrate,
    log_shape_nodes,
    log_summed,
    plateau_nodes,
    right_reach,
    summed,
)
from jaxbf._numerics.special import GAMMA_TAIL_ERROR, LOG_2PI, TAIL_ORDER, log_gamma_tail, stirling_remainder
from jaxbf._protocol.mathematics import SurvivalData, count_in_use, in_front, merged

# The integrals over the rate λ of a generalized exponential likelihood, by the full rule and by the quick one.
#
# With a = bn, z = −b Σ log(1 − exp(−λx)) and the mean of the data as their unit, the integrands in u = log λ are λ^a
# exp(z − aλ) z^(−a) times the lower or upper incomplete gamma function of (a, z). The first falls only like |u|^(−a) to
# the left, where λ underflows, so everything is written in u.

# Axis 0 of every array of nodes runs over the two hypotheses.
_ABOVE = np.array([[False], [True]])
# To the left of this u, z is linear in u.
_LINEAR = -40.0
# Nodes for the incomplete gamma function while the mode is sought, which needs few digits.
_ROUGH_TAIL = 8
_CONDENSE_ABOVE, _LEAST_EXCESS = 2048, -50
# Each step of the search for the mode evaluates this grid and then narrows it. XLA vectorises its length well.
_GRID, _ZOOM = np.arange(8) - 3.5, 3.5
# log(sinh(y/2) / (y/2)) / y² for y < 1, and atanh(s) / s for s < 0.23, as series in the squares.
_LOG_SINH = [
    number / (2 * k * math.factorial(2 * k))
    for k, number in enumerate(
        [1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798], start=1
    )
]
_ATANH = [1 / (2 * k + 1) for k in range(12)]


class Lifetimes(NamedTuple):
    """Lifetimes scaled to mean 1, with their logs and their excess over the smallest, each at full precision.

    Sums over the data are weighted by ``weight``. It is 0 for padding, and can be any number after `_condensed`.
    """

    x: Array
    log_x: Array
    excess: Array
    weight: Any
    smallest: Array


def lifetimes(over_smallest: Array, mask: Any) -> Lifetimes:
    """Return the `Lifetimes` whose values of log(x / min x) are given."""
    shift = lax.stop_gradient(over_smallest.max())
    log_x = over_smallest - shift
    # The mean is divided out twice, since any error that remains in it is multiplied by n.
    for _ in range(2):
        log_mean = materialize(log(materialize(jnp.where(mask, exp(log_x), 0)).sum() / mask.sum()))
        log_x, shift = log_x - log_mean, shift + log_mean
    x = materialize(exp(log_x))
    data = Lifetimes(
        x,
        log_x,
        x * jnp.where(over_smallest < 0.25, over_smallest - exp_remainder(-over_smallest), 1 - exp(-over_smallest)),
        1.0 * mask,
        jnp.exp(-shift),
    )
    return _condensed(data, -shift) if len(x) > _CONDENSE_ABOVE else data


def _condensed(data: Lifetimes, log_smallest: Array) -> Lifetimes:
    """Return a fixed number of weighted points that give the same sums as the data.

    At any rate, a term is analytic within π/2 of the real line in s = log(excess / mean excess), which is at most
    log n. Below `_LEAST_EXCESS` it is linear in log x, so one point stands for all such values.
    """
    unit = lax.stop_gradient((data.weight * data.excess).sum() / data.weight.sum())
    is_small = data.excess < unit * math.exp(_LEAST_EXCESS)
    s = log(jnp.where(is_small, unit, data.excess) / unit)
    points, weights = condense(s, jnp.where(is_small, 0, data.weight), _LEAST_EXCESS, math.ceil(math.log(len(s))))
    small = jnp.where(is_small, data.weight, 0)
    log_x = jnp.logaddexp(log_smallest, jnp.log(unit) + points)
    log_x = jnp.append(log_x, log_smallest + (small * (data.log_x - log_smallest)).sum() / small.sum())
    excess = jnp.append(unit * np.exp(points), (small * data.excess).sum() / small.sum())
    return Lifetimes(jnp.exp(log_x), log_x, excess, jnp.append(weights, small.sum()), data.smallest)


def log_rate_integrals(data: Lifetimes, b: Array, order: int) -> Integral:
    """Return the log marginals for a shape below and above 1, relative to that of the exponential distribution."""
    n = jnp.round(lax.stop_gradient(data.weight.sum()))
    a = b * n
    mean_excess = (data.weight * data.excess).sum() / n

    def log_integrand(u: Array, tail_order: int = TAIL_ORDER) -> Array:
        u = materialize(u)
        near = jnp.maximum(u, _LINEAR)
        rate = materialize(exp(near))
        scaled = b * _scaled_hazard_sum(data, near, rate)
        z_near = scaled * exp(-rate * data.smallest)
        z_near, z = materialize((z_near, z_near + a * (near - u)))
        both = a * (near - log(scaled / a + (near - u)) - rate * mean_excess) + z_near
        upper = z > a + 1
        exponential = -a * jnp.where(u < _LINEAR, -1 - u, exp_remainder(near))
        tail = (
            exponential + log_gamma_tail(a, z, upper, tail_order) + 0.5 * (jnp.log(a) - LOG_2PI) - stirling_remainder(a)
        )
        tail, both = materialize((tail, both))
        rest = both + log1p(-exp(jnp.minimum(tail - both, -1e-3)))
        return jnp.where(upper == _ABOVE, tail, rest)

    # For a small a the integrand has a long plateau. One more power of λ moves the mode to its edge.
    first, last = jnp.array([-16.0, -2.0]), jnp.stack([2.0, 3 - jnp.log(mean_excess)])
    steps = jnp.ceil(jnp.log(26.4 * jnp.sqrt(n)) / math.log(_ZOOM)).astype(int)
    mode, curvature = _peak(
        lambda u: lax.stop_gradient(log_integrand(u, _ROUGH_TAIL) + u), first, lax.stop_gradient(last), steps
    )
    curvature = jnp.maximum(curvature, 1.0)
    unit = jnp.minimum(1.0, 2 * lax.rsqrt(curvature))

    # u = mode + unit·(v − exp(bend − v)) makes the algebraic tail exponential in v.
    bend = -2.0
    depth = lax.stop_gradient(3 - (data.weight * data.log_x).sum() / n - jnp.minimum(mode, 0.0))
    algebraic = DEPTH / (a - 1)
    log_reach = jnp.logaddexp(
        jnp.log(depth) + algebraic + jnp.log(-jnp.expm1(-algebraic)), 0.5 * jnp.log(6 * DEPTH / curvature)
    )
    start = bend - jnp.logaddexp(0.0, log_reach - jnp.log(unit))
    low = jnp.maximum(bend - jnp.log1p(depth / unit), start)
    slack = 2 * (DEPTH + 6) / jnp.maximum(curvature, 2.0)
    v, weights = plateau_nodes(start, low, None, jnp.log1p(slack + jnp.sqrt(2 * slack)) / unit, order)
    near = jnp.maximum(v, -80.0)
    stretch = exp(bend - near)
    log_values = log_integrand(mode[:, None] + unit[:, None] * (near - stretch)) + (a - 1) * (v - near)
    value, error = integrate(log_values + log(1 + stretch), unit[:, None] * weights, order)
    rounding = EPSILON * a * (8 + 2 * jnp.abs(mode) + 2 / (a - 1))
    return Integral(value, error + lax.stop_gradient(rounding) + GAMMA_TAIL_ERROR)


def _scaled_hazard_sum(data: Lifetimes, u: Array, rate: Array) -> Array:
    """Return −Σ log(1 − exp(−λx)), times exp(λ·min x) so that it cannot underflow."""
    decay, growth = materialize((exp(-rate * data.smallest), exp(jnp.minimum(rate * data.smallest, 2.0))))

    def term(row: tuple[Array, ...]) -> Array:
        x, log_x, excess, weight = row
        small = rate * x < 1
        y = jnp.where(small, rate * x, 1.0)
        near = (0.5 * y - y * y * polynomial(_LOG_SINH, y * y) - (u + log_x)) * growth
        scaled = exp(-rate * excess)
        inverse = 1 / (2 - scaled * decay)
        far = 2 * scaled * inverse * polynomial(_ATANH, (scaled * decay * inverse) ** 2)
        return weight * jnp.where(small, near, far)

    return long_sum(term, data[:4], u.ndim)


def _peak(log_f: Callable[[Array], Array], first: Array, last: Array, steps: Array | int) -> tuple[Array, Array]:
    """Return the mode of a unimodal function and its curvature there."""

    def zoom(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        centre, spacing, _curvature = state
        heights = log_f(centre[:, None] + spacing[:, None] * _GRID)
        best = jnp.argmax(heights, axis=1)
        around = jnp.clip(best, 1, len(_GRID) - 2)[:, None] + np.array([-1, 0, 1])
        left, middle, right = jnp.take_along_axis(heights, around, axis=1).T
        return centre + spacing * (best + _GRID[0]), spacing / _ZOOM, (2 * middle - left - right) / spacing**2

    start = 0.5 * (first + last), (last - first) / len(_GRID), jnp.zeros_like(first)
    centre, _, curvature = lax.fori_loop(0, steps, zoom, start)
    return centre, curvature


_BEND = 3.0


def _closeness(a: Array, z: Array) -> tuple[Array, Array]:
    """Return a measure from 0 to 1 of how near z lies to a + 1, and the value of that measure at z = 0.

    The smaller incomplete gamma function is about the lower one for z below a + 1, and the upper one above it.
    """
    unit = 3 * jnp.sqrt(a + 1)
    return unit / (abs(z - a - 1) + unit), unit / (a + 1 + unit)


def gamma_tail_table(a: Array, rule: QuickRule) -> Array:
    """Return Chebyshev series in `_closeness` for the lower and the upper incomplete gamma function.

    Each function is scaled and divided by the closeness, so that a short series fits it.
    """
    least, is_upper = _closeness(a, jnp.zeros(()))[1], np.array([False, True])
    constant = 0.5 * (log(a) - LOG_2PI) - stirling_remainder(a)

    def tails(x: Array) -> Integral:
        closeness = jnp.where(is_upper, x, least + (1 - least) * x)
        z = a + 1 + jnp.where(is_upper, 1, -1) * 3 * jnp.sqrt(a + 1) * (1 / closeness - 1)
        value = exp(log_gamma_tail(a, z, jnp.asarray(is_upper)) + constant) / closeness
        return Integral(value, 0.1 * GAMMA_TAIL_ERROR * value)

    return Panels(((0.0, 1.0, 1),), round(0.7 * rule.depth)).tabulate(tails)[:, 0]


def quick_rate_integrals(data: Lifetimes, b: Array, table: Array, rule: QuickRule) -> Integral:
    """Return the log marginals for a shape below and above 1, relative to that of the exponential distribution."""
    n = data.weight.sum()
    # The best fit is guessed from the log of the arithmetic over the geometric mean.
    a, dispersion = b * n, -(data.weight * data.log_x).sum() / n
    shape = (3 - dispersion + jnp.sqrt((dispersion - 3) ** 2 + 24 * dispersion)) / (12 * dispersion)
    fitted, spread = materialize((log(1.28 * shape * lax.rsqrt(0.64 + shape)), jnp.sqrt(0.7 + 1 / shape)))
    u, weights = _nodes(a, fitted, jnp.minimum(spread, 2), 3.0, rule.with_nodes(0.8) if rule == ROUGH else rule)
    near = jnp.maximum(u, _LINEAR)
    rate = materialize(exp(near))

    def minus_log_cdf(x: Array, weight: Array) -> Array:
        # One log of a product of a few factors is cheaper than a log of each. It underflows only for extreme data.
        factors = jnp.where(weight > 0, one_minus_exp(-rate[:, None] * x, rule.is_rough), 1).reshape(
            len(u), -1, FEW_TERMS
        )
        return -rule.log(materialize(factors.prod(axis=-1))).sum(axis=-1)

    z_near = b * leading_sum(minus_log_cdf, (data.x, data.weight), batch_max(n))
    z = materialize(z_near + a * (near - u))
    is_upper, (closeness, least) = z > a + 1, materialize(_closeness(a, z))
    place = jnp.where(is_upper, closeness, (closeness - least) * (1 / (1 - least)))
    series = polynomial([jnp.where(is_upper, upper, lower) for lower, upper in table.T[:-1]], 2 * place - 1)
    tail = materialize(weights * closeness * series * rule.exp(a * (1 + u - rate)))
    both = materialize(weights * rule.exp(a * (near - rate - log(z * (1 / a))) + z_near))
    found = [summed(jnp.where(is_upper == above, tail, both - tail), rule) for above in (False, True)]
    value, error = map(jnp.stack, zip(*found, strict=True))
    # Where the shape is huge z is tiny, and has lost digits to the rounding of the factors.
    total, lost = (materialize(terms).sum() for terms in (both, both * a / z))
    rounding = 4 * a * (rule.epsilon + EPSILON * (8 + lost / total))
    # The logs of products are wrong for weighted (moment-matched) data, and where the products underflow.
    is_plain = (data.weight * (1 - data.weight) == 0).all() & (data.smallest > 1e-40)
    error = jnp.where(is_plain, error, jnp.inf)
    return Integral(value, error + rounding + (table[:, -1] / table[:, 0]).max())


def _nodes(a: Array, fitted: Array, spread: Array, scale: Any, rule: QuickRule) -> tuple[Array, Array]:
    """Return nodes in the log rate and their weights.

    They cover both the best fit and 0, the exponential distribution's log rate, and a power-law tail to the left.
    ``spread`` is the standard error of the ``fitted`` log rate over that of the exponential distribution's.
    The tail falls like (1 + |u|/``scale``)^(−a).
    """
    reach, (t, weights) = right_reach(a, rule), even_nodes(rule.order)
    high = jnp.maximum(fitted + spread * reach, 1.1 * reach) + 0.1
    low = jnp.minimum(fitted - 0.8 * spread * reach, -0.8 * reach)
    unit = lax.rsqrt(a)
    tail = scale * jnp.expm1(jnp.minimum(rule.depth / (a - 1), 600))
    growth = materialize(jnp.log1p(tail / unit) * np.exp(-_BEND * (1 + t)))
    low, high, stretch = materialize((low, high, unit * exp(growth)))
    half = (high - low) / 2
    return materialize((high + half * (t - 1) - (stretch - unit), weights * (half + _BEND * growth * stretch)))


# The family for right-censored lifetimes, and its quick rule.


def _log_exponential_cdf(v: Array) -> Array:
    """Return log(1 − exp(−exp v))."""
    return log_one_minus_exp(-exp(jnp.clip(v, -36.0, 6.0))) + jnp.minimum(v + 36, 0)


def _terms(s: Array, y: Array) -> tuple[Array, Array, Array]:
    """Return three terms of the generalized exponential: λx, log(1 − exp(−λx)), and log(−log F) for its own F."""
    rate, log_cdf = materialize((exp(jnp.minimum(y, 100.0)), _log_exponential_cdf(y)))
    return rate, log_cdf, materialize(s + jnp.where(y > 3.7, -rate, log(-log_cdf)))


def _density(s: Array, y: Array, order: int) -> Array:
    rate, log_cdf, log_power = _terms(s, y)
    # Beyond the clip the density is negligible, and only has to keep falling so that a search for the peak turns back.
    return s - rate + (y - log_cdf) - exp(jnp.minimum(log_power, 200.0)) * jnp.maximum(log_power - 199, 1)


def _ends(s: Array) -> tuple[Array, Array]:
    return log(softplus(s - math.log(LOWER_TAIL))) - LOWER_TAIL * exp(-s), log(UPPER_TAIL + softplus(s))


GENEXP = Family(
    "GenExp",
    density=_density,
    survival=lambda s, y, _: _log_exponential_cdf(_terms(s, y)[2]),
    place=lambda s: (log1p(softplus(s)), 1 / (1 + softplus(s))),
    ends=_ends,
    has_gumbel_limit=True,
)


class _GivenRate:
    """The integrand over s = log α of right-censored lifetimes, at one rate.

    With H(x) = −log(1 − exp(−λx)) and T = Σ p·H(x), its log is a·s − α·T + Σ q·log(1 − exp(−α·H(c))) and a constant.
    That is concave in s, and narrower than without the censored times.
    """

    def __init__(self, u: Array, lives: SurvivalData, count: Array) -> None:
        rate, log_cdf, log_h = _terms(jnp.zeros(()), u + lives.x)
        top = materialize(jnp.where(lives.p > 0, log_h, -np.inf).max())
        self.log_total = materialize(top + log((lives.p * exp(jnp.minimum(log_h - top, 0))).sum()))
        self.constant = materialize((lives.p * (u + lives.x - log_cdf - rate)).sum())
        self.a, self.q, self.count = lives.p.sum(), lives.q, count
        self.log_h = _terms(jnp.zeros(()), u + lives.c)[2]

    def log_integrand(self, s: Array) -> Array:
        censored = sum_in_use(lambda log_h: _log_exponential_cdf(s + log_h), self.log_h, self.q, self.count, s)
        return self.constant + self.a * s - exp(s + self.log_total) + censored

    def local(self, s: Array) -> tuple[Array, Array, Array]:
        """Return the rate and the pull, whose difference is the log integrand's slope, and its curvature."""

        def term(log_h: Array) -> Array:
            power = materialize(exp(jnp.clip(s + log_h, -36, 6)))
            slope = materialize(power * exp(-power) / one_minus_exp(-power, False))
            return jnp.stack([slope, slope * (power + slope - 1)])

        (slope, bend), pull = sum_in_use(term, self.log_h, self.q, self.count, jnp.zeros(2)), exp(s + self.log_total)
        return self.a + slope, pull, pull + bend

    def mode(self) -> Array:
        def newton(_: int, s: Array) -> Array:
            rate, pull, bend = self.local(s)
            return s + log(rate / pull) / (1 + (bend - pull) / rate)

        return lax.fori_loop(0, 4, newton, log(self.a) - self.log_total)

    def sides(self, rule: QuickRule) -> Integral:
        def integral(s: Array, weights: Array) -> Integral:
            return log_summed(self.log_integrand(materialize(s)), weights, rule)

        power = exp((mode := self.mode()) + self.log_total)
        steps, weights = log_shape_nodes(power, power, rule.with_nodes(0.7))
        return split_at_one(integral(mode + steps, weights), integral, *self.local(jnp.zeros(())), rule)


def quick_censored_sides(lives: SurvivalData, rule: QuickRule) -> list[Integral]:
    """Return the log marginals of right-censored lifetimes for a shape below and above 1."""
    x, p, c, q = (part[0] for part in lives)
    a, last = p.sum(), x.max()
    # In this unit the exponential distribution's best rate is 1.
    x = materialize(x - last - log(((p + q) * exp(x - last)).sum() / a))
    c, q = materialize(merged(*in_front(x, q)))
    given = functools.partial(_GivenRate, lives=SurvivalData(x, p, c, q), count=batch_max(count_in_use(q)))

    # For a small a the integrand has a long plateau. One more power of λ moves the mode to its edge.
    def profile(u: Array) -> Array:
        own = given(u)
        return own.log_integrand(own.mode()) + u

    # The best rate is small if the events lie deep below the last time, and large if they hardly exceed the first.
    depth, excess = x.max() - (p * x).sum() / a, 1 - exp(jnp.where(p > 0, x, np.inf).min()) * (1 + q.sum() / a)
    lowest, highest = -6 - depth * (1 + log1p(q.sum() / a)), 3 - log(jnp.maximum(excess, 1e-3))
    (fitted,), (bend,) = _peak(lambda u: jax.vmap(profile)(u[0])[None], lowest[None], highest[None], 4)
    spread, scale = jnp.sqrt(a / jnp.maximum(bend, 0.5)), 3 * (1 + depth + jnp.maximum(-fitted, 0))
    u, weights = _nodes(a, fitted, spread, scale, rule.with_nodes(1.3))
    inner, outer = rule._replace(floor=rule.floor / 8), rule._replace(floor=rule.floor / 4)
    sides = zip(*materialize(jax.vmap(lambda u: given(u).sides(inner), out_axes=1)(u)), strict=True)
    return [log_summed(logs, weights, outer, jnp.minimum(errors, 100)) for logs, errors in sides]


# The marginals of the generalized exponential distribution for one pair of values, as a table in their gap.

_TABLE_ORDER = 128


def linear_part(gap: Array) -> Array:
    """Return the part of log m_1 that grows linearly with the gap, which is left out of the table."""
    return 2 * log_cosh(0.5 * gap)


@disk_cached
def pair_table() -> Table:
    """Return the table of the marginals of a training sample, for a shape below and above 1."""
    return tabulate(pair_panels())


def pair_panels() -> TableDefinition:
    """Return the definition of `pair_table`, in |log(x1 / x2)| from one ulp to 1e7."""
    return TableDefinition("genexp_pair", _pair_marginals, -38, 16, width=2)


@CachedJit
def _pair_marginals(log_gap: Array) -> Integral:
    gap = jnp.exp(log_gap)
    log_m, error = log_rate_integrals(lifetimes(jnp.array([0, gap]), np.ones(2, bool)), jnp.ones(()), _TABLE_ORDER)
    return Integral(log_m - jnp.array([linear_part(gap), 0]), error)
