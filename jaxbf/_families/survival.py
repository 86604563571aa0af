"""Lifetimes with weights: classical tests, the bases of models, and the integrals of Weibull and exponential ones."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.settings import namespace
from jaxbf._engine.sums import batch_max, leading_sum
from jaxbf._families.censored import Family, log_exponential, log_marginal, marginals_of
from jaxbf._families.frequentist import chi_square
from jaxbf._numerics.elementary import exp, log, log1p
from jaxbf._numerics.rules import Integral, QuickRule, half_line_nodes, log_shape_nodes, log_summed, right_reach
from jaxbf._numerics.special import log_gamma
from jaxbf._protocol.capabilities import QuickMarginals
from jaxbf._protocol.mathematics import Marginals, SurvivalData, count_in_use, survival_data
from jaxbf._protocol.model import Model
from jaxbf._protocol.reporting import ClassicalTest, side_of_zero
from jaxbf._protocol.sample import Sample

# Lifetimes with weights, their classical tests, and the bases of their models.

# Logs of times that differ by less than this are tied.
_TIED = 1e-12


def _log_rank(lives: SurvivalData) -> ClassicalTest:
    """Return Mantel's log-rank test that the groups share one survival curve."""
    xp, at, events = namespace(lives), lives.x.ravel(), lives.p.ravel()

    def beyond(times: Any, weights: Any, limit: Any) -> Any:
        order = xp.argsort(times)
        return (
            weights.sum()
            - xp.concatenate([xp.zeros(1), xp.cumsum(weights[order])])[xp.searchsorted(times[order], limit)]
        )

    rows = zip(xp.concatenate([lives.x, lives.c], 1), xp.concatenate([lives.p, lives.q], 1), strict=True)
    at_risk = xp.stack([beyond(times, weights, at - _TIED) for times, weights in rows])
    total, tied = xp.maximum(at_risk.sum(axis=0), 1), beyond(at, events, at - _TIED) - beyond(at, events, at + _TIED)
    share, spread = at_risk / total, events * (total - tied) / xp.maximum(total - 1, 1)
    excess, variance = lives.p.sum(axis=1) - share @ events, xp.diag(share @ spread) - (share * spread) @ share.T
    # The covariance is singular, but the excess is orthogonal to its null direction. So a tiny ridge acts like a
    # pseudo-inverse.
    statistic = excess @ xp.linalg.solve(variance + 1e-11 * xp.eye(len(excess)), excess)
    return chi_square("Log-rank test", statistic, len(excess) - 1)


def _constant_hazard(lives: SurvivalData) -> ClassicalTest:
    """Return the likelihood ratio test of the exponential distribution within the Weibull, for one group."""
    xp = namespace(lives)
    times, weights = xp.concatenate([lives.x[0], lives.c[0]]), xp.concatenate([lives.p[0], lives.q[0]])
    top, events = xp.where(weights > 0, times, -np.inf).max(), lives.p.sum()
    times, slope = xp.minimum(times - top, 0), (lives.p * (lives.x - top)).sum()

    def profile(s: Any) -> Any:
        return events * (s - xp.log(xp.exp(xp.exp(s)[:, None] * times) @ weights)) + xp.exp(s) * slope

    # The profile has one peak, and each step narrows the search for it fourfold.
    best, step = xp.log(-events / slope), 2.0
    for _ in range(12):
        grid = best + step * np.arange(-4, 5)
        best, step = grid[xp.argmax(profile(grid))], step / 4
    peak, exponential = profile(xp.stack([best, 0 * best]))
    return chi_square("Likelihood ratio test of a Weibull shape of 1", 2 * xp.maximum(peak - exponential, 0), 1)


class LifetimeModel(Model, QuickMarginals):
    """A model of lifetimes, which may be right-censored."""

    positive = accepts_logs = True
    quick_for: ClassVar[tuple[str, ...]] = ("complete", "censored")

    def smallest_count(self, n: Any) -> Any:
        return len(n)

    def censored_tests(self, lives: SurvivalData) -> dict[str, ClassicalTest]:
        return {"log_rank": _log_rank(lives)} if len(lives.x) > 1 else {"weibull_lr": _constant_hazard(lives)}


class LifetimeData(LifetimeModel):
    """A model whose statistics are the lifetimes themselves.

    Complete data are treated as having no censored times, so `censored_marginals` serves both.
    """

    study_order = 64

    def statistics(self, sample: Sample) -> SurvivalData:
        return survival_data(sample)

    def weighted(self, statistics: SurvivalData, b: Array) -> SurvivalData:
        return statistics.weighted(b)

    def log_marginals(self, statistics: SurvivalData, b: Array, order: int) -> Marginals:
        return self.censored_marginals(statistics.weighted(b), order)

    def classical_tests(self, statistics: SurvivalData) -> dict[str, ClassicalTest]:
        return self.censored_tests(statistics)


class ShapeAgainstOne(LifetimeModel):
    """A test of whether the shape of one sample's family is below, at or above 1, where it is exponential."""

    _family: ClassVar[Family]
    group_range = (1, 1)
    union = (0, 2)

    def hypotheses(self, names: Sequence[str]) -> tuple[str, ...]:
        return (
            "the shape is below 1 (falling hazard)",
            "the shape is 1 (exponential, constant hazard)",
            "the shape is above 1 (rising hazard)",
        )

    def censored_marginals(self, lives: SurvivalData, order: int) -> Marginals:
        below, above = log_marginal(self._family, lives, order, -1), log_marginal(self._family, lives, order, 1)
        return marginals_of(lives, below, Integral(log_exponential(lives), 0.0), above)

    def null_value(self, groups: int) -> float | None:
        return 1.0

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        if family == "Exponential":
            return 1
        return side_of_zero(parameters["shape"][0] - 1) if family == self._family.name else None


# The integrals of Weibull and exponential lifetimes over the shape, by the quick rules.
#
# With the scales integrated out, the integrand in s = log k, for the shape k, is the product over the groups of
# Γ(a)·k^(a − 1)·exp(k·Σ p·y) / T(k)^a. Here y are the logs of the times, a = Σ p counts the events, and T = Σ
# w·exp(k·y).

_NEWTON_STEPS = 3
FEW_LIFETIMES_ERROR = 1e-9


class Blocks(NamedTuple):
    """The groups under one hypothesis. If ``pooled`` they share a scale, and sums run over all of them.

    ``y`` are the log times less the largest in their block, and ``slope`` is Σ p·y for each block.
    """

    y: Array
    weights: Array
    events: Array
    slope: Array
    longest: Array
    pooled: bool

    def over_groups(self, sums: Array) -> Array:
        return sums.sum(axis=0, keepdims=True) if self.pooled else sums

    def log_integrand(self, s: Array, rule: QuickRule) -> Array:
        """Return the log integrand at a vector of log shapes, without the factors Γ(a)."""
        shape = materialize(exp(s))

        def terms(y: Array, weights: Array) -> Array:
            return (weights[:, None] * rule.exp(shape[:, None] * y[:, None])).sum(axis=-1)

        totals = materialize(self.over_groups(leading_sum(terms, (self.y, self.weights), self.longest)))
        logs = sum(a * log(total) for a, total in zip(self.events, totals, strict=True))
        return (self.events - 1).sum() * s + self.slope.sum() * shape - logs

    def pull(self, s: Array) -> tuple[Array, Array]:
        """Return the pull, and the derivative of its log. The log integrand's derivative in s is Σ(a − 1) − pull."""
        scaled = materialize(exp(s)) * self.y
        powers = materialize(self.weights * exp(scaled))
        total, first, second = (self.over_groups((powers * scaled**j).sum(axis=-1)) for j in range(3))
        pull = (self.events * first / total).sum() - exp(s) * self.slope.sum()
        return pull, 1 + (self.events * (second / total - (first / total) ** 2)).sum() / pull


def blocks_of(lives: SurvivalData, pooled: bool = False) -> Blocks:
    weights = lives.p + lives.q if lives.q.size else lives.p
    top = lives.x.max() if pooled else lives.x.max(axis=1, keepdims=True)
    y, axis = materialize(lives.x - top), (0, 1) if pooled else 1
    events, slope = (part.sum(axis=axis).reshape(-1) for part in (lives.p, lives.p * y))
    return Blocks(y, *materialize((weights, events, slope)), batch_max(count_in_use(weights).max()), pooled)


def log_exponential_marginal(blocks: Blocks) -> Array:
    """Return the log marginal of exponential lifetimes, which is the log integrand at a shape of 1."""
    totals = blocks.over_groups((blocks.weights * exp(blocks.y)).sum(axis=-1))
    return log_gamma(blocks.events).sum() + (blocks.slope - blocks.events * log(totals)).sum()


def log_weibull_marginal(blocks: Blocks, rule: QuickRule) -> Integral:
    """Return the log integral over all shapes."""
    rate = (blocks.events - 1).sum()

    # With few events the integrand has a long plateau. One more power of the shape moves the mode to its edge.
    def newton(_: int, s: Array) -> Array:
        pull, steepness = blocks.pull(s)
        return s + log((rate + 1) / pull) / steepness

    mode = lax.fori_loop(0, _NEWTON_STEPS, newton, log(-2 * (rate + 1) / blocks.slope.sum()))
    v, weights = log_shape_nodes(rate + 1, rate, rule.with_nodes(0.6))
    return _integral(blocks, mode + v, weights, rule)


def log_sides(blocks: Blocks, rule: QuickRule) -> Integral:
    """Return the log integrals over the shapes below and above 1."""
    # The difference of two integrals can have several times their relative error. Both are far more accurate than the
    # rule's error floor, so the floor is lowered.
    rule = rule._replace(floor=rule.floor / 4)
    whole, (pull, steepness) = log_weibull_marginal(blocks, rule), blocks.pull(jnp.zeros(()))
    integral = functools.partial(_integral, blocks, rule=rule)
    return split_at_one(whole, integral, blocks.events.sum() - 1, pull, pull * steepness, rule)


def split_at_one(
    whole: Integral,
    integral: Callable[[Array, Array], Integral],
    rate: Array,
    pull: Array,
    bend: Array,
    rule: QuickRule,
) -> Integral:
    """Return the parts of the ``whole`` integral over the log shape that lie below and above a shape of 1.

    There the log integrand is concave, with the slope ``rate`` − ``pull`` and the curvature ``bend``. The side without
    the mode comes from ``integral(nodes, weights)``, and the other side by subtraction.
    """
    is_rising, fall = pull < rate, abs(rate - pull) + jnp.sqrt(bend)
    free_reach = jnp.where(is_rising, rule.depth / rate + jnp.sqrt(2 * rule.depth / rate), right_reach(pull, rule))
    reach = jnp.minimum(free_reach, rule.depth / abs(rate - pull))
    # Above 1 the integrand falls exponentially in the shape itself, and below 1 in its log.
    step, weights = half_line_nodes(fall, jnp.where(is_rising, reach, exp(reach) - 1), rule.with_nodes(1.1))
    small = integral(jnp.where(is_rising, -step, log1p(step)), jnp.where(is_rising, weights, weights / (1 + step)))
    share = exp(small.log_value - whole.log_value)
    large = whole.log_value + log1p(-share), (whole.error + share * small.error) / abs(1 - share)
    return Integral(
        *(jnp.where(is_rising, jnp.stack(pair), jnp.stack(pair[::-1])) for pair in zip(small, large, strict=True))
    )


def _integral(blocks: Blocks, s: Array, weights: Array, rule: QuickRule) -> Integral:
    value, error = log_summed(blocks.log_integrand(materialize(s), rule), weights, rule, exponential=rule.exp)
    return Integral(value + log_gamma(blocks.events).sum(), error + rule.epsilon * blocks.events.sum())


def log_few_lifetimes(blocks: Sequence[Sequence[Array]]) -> Array:
    """Return the log marginal of a training sample: a few events, in blocks of one size that each have a scale.

    The arrays are log times with a sample in each entry, and not every block is constant. The error is below
    `FEW_LIFETIMES_ERROR`. This is the trapezoid rule in log k, on several chains of shapes that double at each step, so
    that each exp(k·y) is the square of the one before.
    """
    size, rate = len(blocks[0]), len(blocks) * (len(blocks[0]) - 1)
    tops = [functools.reduce(jnp.maximum, block) for block in blocks]
    below = [[y - top for y in block] for block, top in zip(blocks, tops, strict=True)]
    means = [sum(block) / size for block in below]
    # In this unit the integrand starts as k^rate·exp(−k²), and falls at least as fast as exp(−√2·k).
    square = sum((y - mean) ** 2 for block, mean in zip(below, means, strict=True) for y in block) / 2
    unit, peak = materialize(lax.rsqrt(square)), math.sqrt(rate / 2)
    least, most = min(peak * 0.012 ** (6 / (rate + 4)), 0.1), (rate + 24 + 7 * math.sqrt(rate)) / math.sqrt(2)
    chains, steps = math.ceil(1 + math.sqrt(rate) * math.log(size + 1)), math.ceil(math.log2(most / least))
    shapes = least * 2 ** (np.arange(steps)[:, None] + np.arange(chains) / chains)

    def add_nodes(state: tuple[Any, Any], weights: Any) -> tuple[Any, None]:
        total, powers = state
        for chain, (centre, own) in enumerate(powers):
            total += weights[chain] * (centre / math.prod(sum(block) / size for block in own)) ** size
        return (total, jax.tree.map(lambda power: power * power, powers)), None

    first = [jax.tree.map(lambda y, k=k: materialize(exp(k * unit * y)), (sum(means), below)) for k in shapes[0]]
    # Below the first node, the rule's terms are those of two geometric series.
    tail = sum(sign * least**j / (2 ** ((rate + j) / chains) - 1) for sign, j in ((1, 0), (-1, 2)))
    start = jnp.full_like(unit, tail * (least / peak) ** rate), first
    (total, _), _ = lax.scan(add_nodes, start, (shapes / peak) ** rate, unroll=rate <= 5)
    constant = len(blocks) * (math.lgamma(size) - size * math.log(size)) + math.log(math.log(2) / chains)
    return constant + rate * log(unit * peak) + log(materialize(total))
