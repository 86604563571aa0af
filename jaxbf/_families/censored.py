"""Marginal likelihoods of weighted, right-censored lifetimes in families with a shape and a scale.

Each family gives its likelihood with the scale integrated out, as a function of s = log shape, and the densities
are those of log x. One rule then integrates over s: all of it, or either side of a shape of 1.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.settings import EPSILON
from jaxbf._engine.sums import batch_max, sparse_sum
from jaxbf._numerics.elementary import exp, exp_remainder, log, log1p, magnitude
from jaxbf._numerics.rules import (
    DEPTH,
    ROUGH,
    Integral,
    QuickRule,
    even_nodes,
    log_summed,
    right_reach,
    summed,
    two_point_bins,
)
from jaxbf._numerics.special import (
    GAMMA_TAIL_ERROR,
    LOG_2PI,
    TAIL_ORDER,
    gamma_series_error,
    log_gamma,
    log_gamma_kernel,
    log_gamma_survival,
    log_gamma_survival_by_series,
    log_normal_survival,
    trigamma_excess,
)
from jaxbf._numerics.trapezoid import integrate_peak, sinh_map
from jaxbf._protocol.mathematics import Marginals, SurvivalData, count_in_use, in_front, merged

# Below this s every integrand is a pure power of the shape.
_POWER_LAW = -50.0
# With more times than this in a group, they are compressed by moment matching before an integral over the scale.
_MOST_TIMES = 1024

# `Family.ends` cuts the tails off where their logs fall below minus these values.
LOWER_TAIL, UPPER_TAIL = 9.0, 14.0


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
    constant, slope, log_total = materialize((log_gamma(a), slope, log(total)))
    return Integral(constant + (a - 1) * s + shape * slope - a * log_total, 0.0)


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
    low, high = LOWER_TAIL * exp(-s), UPPER_TAIL * exp(-s)
    return -jnp.sqrt(low * (2 + low)), log1p(high + jnp.sqrt(2 * high))


def _bounded(s: Array, y: Array) -> Array:
    """Return y, capped where the gamma terms are already negligible, so that they stay finite."""
    return jnp.minimum(y, 100 + jnp.maximum(-s, 0))


def _gamma_survival(s: Array, y: Array, order: int) -> Array:
    return log_gamma_survival(materialize(exp(s)), _bounded(s, y), TAIL_ORDER if order > 32 else 8)


def softplus(s: Array) -> Array:
    return jnp.where(s > 0, s, 0) + log1p(exp(-magnitude(s)))


def _weibull_survival(s: Array, y: Array, order: int) -> Array:
    return -exp(jnp.minimum(exp(s) * y, 100.0))


WEIBULL = Family(
    "Weibull",
    density=lambda s, y, order: s + jnp.minimum(exp(s) * y, 100.0) + _weibull_survival(s, y, order),
    survival=_weibull_survival,
    place=lambda s: (0 * s, exp(-s)),
    ends=lambda s: (-LOWER_TAIL * exp(-s), math.log(UPPER_TAIL) * exp(-s)),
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
    ends=lambda s: (-math.sqrt(2 * LOWER_TAIL) * exp(-s), math.sqrt(2 * UPPER_TAIL) * exp(-s)),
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
            s, log_slope = (side * exp(t), log_slope + t) if is_wide else (softplus(t), log_slope - softplus(-t))
        near = materialize(jnp.maximum(s, _POWER_LAW))
        value, error = _over_scale(family, near, lives, max(2 * nodes // 3 - 1, 16))
        log_value = value.sum(axis=0) + family.log_prior(near) + rate * (s - near) + log_slope
        return log_value, jnp.atleast_2d(error).sum(axis=0)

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


# The quick rules for right-censored gamma and lognormal data: a rule over each scale, inside one over the shape.
#
# The variables are s = log shape, and y = log(mean of a block's events / the block's scale). A block is a set of data
# that share a scale. The events enter by their sufficient statistics, so the work grows only with the number of
# distinct censored times. Given s the log integrand is concave in y, so Newton's method finds its mode and its ends.

_MODE_STEPS, _END_STEPS = 5, 3
# The step of the finite differences in s.
_STEP = 0.05
# A function's value, its slope and minus its second derivative at each of an array of points.
Local = Callable[[Array], Any]


def sum_in_use(term: Callable[[Array], Array], values: Array, weights: Array, count: Array, like: Array) -> Array:
    """Return Σ weight·term(value) over the first ``count`` entries of the last axis."""

    def add(at: Array, total: Array) -> Array:
        value, weight = materialize([lax.dynamic_index_in_dim(part, at, -1, False) for part in (values, weights)])
        return total + weight * term(value)

    return lax.fori_loop(0, count, add, jnp.zeros_like(like))


class Reduced(NamedTuple):
    """The groups pooled, and then each group if there are several, on axis 0.

    ``events`` is the total weight of the events, ``within`` their Σ p·log(mean / x), and ``squares`` the sum of squares
    of their logs. ``c`` are the logs of the distinct censored times over that mean, with the weights ``q``.
    ``exposure`` is the log of the total time over it.
    """

    events: Array
    within: Array
    squares: Array
    c: Array
    q: Array
    exposure: Array

    @classmethod
    def of(cls, lives: SurvivalData) -> "Reduced":
        groups, width = lives.x.shape
        is_member = np.vstack([np.ones(groups), np.eye(groups)])[groups == 1 :].repeat(width, axis=1)
        x, c = lives.x.reshape(1, -1), lives.c.reshape(1, -1)
        p, q = lives.p.reshape(1, -1) * is_member, lives.q.reshape(1, -1) * is_member
        count, last = p.sum(axis=1, keepdims=True), jnp.where(p > 0, x, -np.inf).max(axis=1, keepdims=True)
        mean = materialize(last + log((p * exp(jnp.minimum(x - last, 0))).sum(axis=1, keepdims=True) / count))
        within = (p * exp_remainder(jnp.where(p > 0, x - mean, 0))).sum(axis=1, keepdims=True)
        squares = (p * (x - mean + within / count) ** 2).sum(axis=1, keepdims=True)
        c, q = jax.vmap(merged)(*jax.vmap(in_front)(jnp.where(q > 0, c - mean, 0), q))
        exposure = log(count + (q * exp(c)).sum(axis=1, keepdims=True))
        return cls(*map(materialize, (count, within, squares, c, q, exposure)))

    def by_hypothesis(self, of_blocks: Array) -> Array:
        """Return the sums with one scale for all the groups and, if there are several, with a scale for each."""
        return of_blocks if len(self.events) == 1 else jnp.stack([of_blocks[0], of_blocks[1:].sum(axis=0)])

    def over_censored(self, term: Callable[[Array], Array], like: Array) -> Array:
        """Return Σ q·term(c), for terms whose axes are any one, the blocks, and the shapes."""
        count = batch_max(count_in_use(self.q).max())
        return sum_in_use(term, self.c[None, :, None], self.q[None, :, None], count, like)


class _Search(NamedTuple):
    """The next points, on axis 0, and the last estimate of the mode with the value and the bend there."""

    points: Array
    mode: Array
    top: Array
    bend: Array


def _search(local: Local, start: Array, steepest: Array, longest: Any, highest: Array | None, depth: float) -> _Search:
    """Find the mode of a concave function, and then the two points at which it has fallen by ``depth``.

    The slope stays below ``steepest``, and the log of that gap is nearly linear, which suits Newton's method. No step
    is longer than ``longest``. A step towards an end is exact if the fall is a power of the distance from the mode. The
    upper end is at most ``highest``; without that, only the mode is sought. One loop does both, so that the function is
    compiled once.
    """
    sides = np.array([-1.0] if highest is None else [-1.0, 1.0]).reshape(-1, 1, 1)

    def step(number: Array, old: _Search) -> _Search:
        value, slope, bend = materialize(local(old.points))
        gap, bend = jnp.maximum(steepest - slope[0], 1e-3 * steepest), jnp.maximum(bend[0], 1e-100)
        nearer = old.points + jnp.clip(log(steepest / gap) * gap / bend, -longest, longest)[None]
        new = _Search(nearer, old.points[0], value[0], bend)
        if highest is None:
            return new
        new = jax.tree.map(functools.partial(jnp.where, number < _MODE_STEPS), new, old)
        distance, fall = abs(old.points - old.mode[None]), jnp.maximum(old.top[None] - value, 0.1)
        distance *= exp(log(depth / fall) * jnp.minimum(fall / abs(distance * slope), 1))
        distance = jnp.where(number < _MODE_STEPS, jnp.sqrt(2 * depth / bend)[None], distance)
        ends = jnp.minimum(new.mode[None] + sides * distance, highest[None])
        return new._replace(points=jnp.where(number < _MODE_STEPS - 1, nearer, ends))

    first = _Search(jnp.stack([start] * len(sides)), start, start, start)
    return lax.fori_loop(0, _MODE_STEPS + _END_STEPS * (highest is not None), step, first)


def _nodes(ends: Array, knee: Array, rule: QuickRule) -> tuple[Array, Array]:
    """Return nodes and weights on axis 0, which are evenly spread above the ``knee`` and thin out below it."""
    beyond = ends - knee[None]
    w = jnp.where(beyond > 0, beyond, -log1p(abs(beyond)))
    low, high = lax.fori_loop(0, 3, lambda _, w: w - (w - exp(-w) - beyond) / (1 + exp(-w)), w)[:, None]
    t, weights = (part.reshape(-1, 1, 1) for part in even_nodes(rule.order))
    w = (low + high) / 2 + (high - low) / 2 * t
    thinning = materialize(exp(-w))
    return materialize((knee[None] + w - thinning, weights * (high - low) / 2 * (1 + thinning)))


def _summed(terms: Array, rule: QuickRule) -> Integral:
    found = jax.vmap(functools.partial(summed, rule=rule), 1)(terms.reshape(len(terms), -1))
    return Integral(*(part.reshape(terms.shape[1:]) for part in found))


class _Gamma:
    """The integrand over y of each block, at a row of log shapes for each."""

    def __init__(self, blocks: Reduced, s: Array, rule: QuickRule, by_series: bool) -> None:
        self.blocks, self.s, self.rule, self.by_series = blocks, s, rule, by_series
        self.shape = shape = materialize(exp(s))
        self.power, self.constant = materialize((blocks.events * shape, log_gamma_kernel(shape, jnp.zeros(()))))

    def _searched(self, highest: Array | None) -> _Search:
        # These are the modes at a shape of 1 and near 0, where exp(shape·y) is the share of events.
        events, censored = self.blocks.events, self.blocks.q.sum(axis=1, keepdims=True)
        start = jnp.minimum(log(events) - self.blocks.exposure, -log1p(censored / events) / self.shape)
        return _search(self.local, start, self.power, 2 + 8 / self.power, highest, self.rule.depth)

    def _censored(self, y: Array) -> tuple[Array, Array, Array]:
        """Return the log survival function, the log density, and the slope of the latter."""
        y, shape = materialize(jnp.minimum(y, 30 - jnp.minimum(self.s, 0)[None])), self.shape[None]
        rise = materialize(exp_remainder(y))
        density = self.constant[None] - shape * rise
        survival = log_gamma_survival_by_series(shape, y, density) if self.by_series else log_gamma_survival(shape, y)
        return materialize(survival), density, -shape * (rise + y)

    def _events(self, y: Array) -> Array:
        blocks = self.blocks
        return (blocks.events * self.constant - self.shape * blocks.within)[None] - self.power[None] * exp_remainder(y)

    def local(self, y: Array) -> tuple[Array, Array, Array]:
        def term(c: Array) -> Array:
            survival, density, slope = self._censored(y + c)
            hazard = materialize(exp(density - survival))
            return jnp.concatenate([survival, hazard, hazard * (slope + hazard)])

        survival, hazard, bend = jnp.split(self.blocks.over_censored(term, jnp.concatenate([y] * 3)), 3)
        pull = self.power[None] * exp(y)
        return self._events(y) + survival, self.power[None] - pull - hazard, pull + jnp.maximum(bend, 0)

    def laplace(self) -> Array:
        peak = self._searched(None)
        # At a small shape the lower tail, which Laplace's approximation misses, holds most of the integral.
        return peak.top + log(jnp.sqrt(2 * np.pi / peak.bend) + 1 / self.power)

    def integral(self) -> Integral:
        blocks, rule = self.blocks, self.rule
        # Censoring only steepens the upper tail, so that of the events bounds it.
        ends, _, top, _ = self._searched(right_reach(self.power, rule))
        y, weights = _nodes(ends, -1 - self.s - jnp.maximum(blocks.exposure, blocks.c.max(axis=1, keepdims=True)), rule)
        logs = self._events(y) + blocks.over_censored(lambda c: self._censored(y + c)[0], y)
        value, error = _summed(weights * exp(logs - top[None]), rule)
        each = gamma_series_error(self.shape) if self.by_series else GAMMA_TAIL_ERROR * (1 + 4 / self.shape)
        return Integral(top + value, error - rule.floor + each * blocks.q.sum(axis=1, keepdims=True))


class _Lognormal:
    """The same for the shape 1/σ. The variable is z = (mean of the events' logs − μ)/σ, which is nearly normal."""

    def __init__(self, blocks: Reduced, s: Array, rule: QuickRule) -> None:
        self.blocks, self.rule, self.shape = blocks, rule, materialize(exp(s))
        self.constant = (blocks.events - 1) * s - 0.5 * (blocks.events * LOG_2PI + self.shape**2 * blocks.squares)

    def _standardized(self, z: Array, c: Array) -> Array:
        return materialize(z + self.shape[None] * (c + (self.blocks.within / self.blocks.events)[None]))

    def _peak(self) -> tuple[Array, Array, Array]:
        """Return the mode, and the log integrand and its curvature there."""
        events = self.blocks.events

        def newton(_: int, old: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            def term(c: Array) -> Array:
                survival = materialize(log_normal_survival(z := self._standardized(old[0][None], c)))
                hazard = materialize(exp(-0.5 * (z * z + LOG_2PI) - survival))
                return jnp.concatenate([survival, hazard, jnp.clip(hazard * (hazard - z), 0, 1)])

            survival, hazard, bend = self.blocks.over_censored(term, jnp.stack(old))
            slope, bend = -events * old[0] - hazard, events + bend
            return old[0] + slope / bend, survival - 0.5 * events * old[0] ** 2 + 0.5 * slope**2 / bend, bend

        return lax.fori_loop(0, _MODE_STEPS, newton, (0 * self.shape,) * 3)

    def laplace(self) -> Array:
        _, top, bend = self._peak()
        return self.constant + top - 0.5 * log(bend)

    def integral(self) -> Integral:
        blocks, rule, (mode, top, bend) = self.blocks, self.rule, self._peak()
        # The curvature grows with z, from that of the events alone.
        left, right = (jnp.sqrt(2 * rule.depth / own) for own in (blocks.events, bend))
        t, weights = (part.reshape(-1, 1, 1) for part in even_nodes(rule.order))
        z = materialize((mode + (right - left) / 2)[None] + (right + left)[None] / 2 * t)
        censored = blocks.over_censored(lambda c: log_normal_survival(self._standardized(z, c)), z)
        terms = weights * exp(censored - 0.5 * blocks.events[None] * z * z - top[None])
        value, error = _summed(terms, rule)
        return Integral(self.constant + top + value + log((right + left) / 2), error - rule.floor)


def _over_shape(
    family: Family, given: Callable[[Array], _Gamma | _Lognormal], blocks: Reduced, start: Array, rule: QuickRule
) -> list[Integral]:
    """Return each hypothesis's integral over s, whose mode is sought from ``start``."""

    def at(s: Array) -> _Gamma | _Lognormal:
        """Return the integrands at log shapes by hypothesis and point."""
        return given(jnp.concatenate([s[:1], *[s[1:]] * (len(blocks.events) - 1)]))

    def local(s: Array) -> tuple[Array, Array, Array]:
        points = (s[..., 0].T[:, :, None] + _STEP * np.arange(-1.0, 2).reshape(1, 1, 3)).reshape(len(start), -1)
        values = blocks.by_hypothesis(at(points).laplace()) + family.log_prior(points)
        below, value, above = values.reshape(len(start), -1, 3, 1).transpose(2, 1, 0, 3)
        return value, (above - below) / (2 * _STEP), (2 * value - above - below) / _STEP**2

    # At small shapes the integrand rises as the shape to the power of the number of events, less one for each scale.
    ends, mode, *_ = _search(local, start, blocks.by_hypothesis(blocks.events - 1) + 1, 2.0, start + 18, rule.depth)
    s, weights = (part[..., 0].T for part in _nodes(ends, mode - 2, rule))
    logs, errors = map(blocks.by_hypothesis, at(s).integral())
    over_nodes = jax.vmap(functools.partial(log_summed, rule=rule))
    return list(map(Integral, *over_nodes(logs + family.log_prior(s), weights, errors=jnp.minimum(errors, 100))))


def _sized(rule: QuickRule, share: float = 0.8) -> QuickRule:
    return rule.with_nodes(share if rule == ROUGH else 0.8 * share)._replace(floor=rule.floor / 4)


def quick_gamma(blocks: Reduced, rule: QuickRule) -> list[Integral]:
    """Return the log marginals with one mean for all the groups and, if there are several, with a mean for each."""
    # At large shapes the log integrand falls about as fast as if the censored times above the events' mean were events.
    above = jnp.minimum(exp_remainder(jnp.maximum(blocks.c, 0)), blocks.c**2)
    spread = blocks.by_hypothesis(blocks.within + (blocks.q * above).sum(axis=1, keepdims=True))
    start = log(0.7 * blocks.by_hypothesis(blocks.events - 1) / spread)
    # The series are several times as fast, but do not reach large shapes. Those are left to the next rule.
    given = functools.partial(_Gamma, blocks, rule=_sized(rule), by_series=rule == ROUGH)
    # One group has the longest tail of small shapes.
    return _over_shape(GAMMA, given, blocks, start, _sized(rule, 1.0 if len(blocks.events) == 1 else 0.8))


def quick_lognormal(blocks: Reduced, rule: QuickRule) -> list[Integral]:
    """Return the same for lognormal data."""
    above = jnp.maximum(blocks.c + blocks.within / blocks.events, 0)
    spread = blocks.by_hypothesis(blocks.squares + (blocks.q * above**2).sum(axis=1, keepdims=True))
    start = 0.5 * log(blocks.by_hypothesis(blocks.events) / spread)
    given = functools.partial(_Lognormal, blocks, rule=_sized(rule, 0.65))
    return _over_shape(LOGNORMAL, given, blocks, start, _sized(rule, 1.0))
