"""Lifetimes with weights, their classical tests, and the base of the models that need nothing else of the data."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.precision import EPSILON, namespace
from jaxbf._numerics.tails import normal_two_sided
from jaxbf._protocol.data_kinds import SurvivalTimes
from jaxbf._protocol.mathematics import Marginals, SurvivalData
from jaxbf._protocol.model import Model
from jaxbf._protocol.quick import QuickMarginals
from jaxbf._protocol.reporting import ClassicalTest
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.survival import count_in_use, survival_data

# Logs of times that differ by less than this are tied.
_TIED = 1e-12


def chi_square(name: str, statistic: Any, freedom: int) -> ClassicalTest:
    """Return the χ² test of a statistic.

    The tail probability is a finite sum, plus an error function for an odd number of degrees of freedom.
    """
    xp, powers = namespace(statistic), np.arange(freedom // 2) + freedom % 2 / 2
    half = xp.maximum(statistic, 1e-300) / 2
    terms = xp.exp(powers * xp.log(half) - half - np.array([math.lgamma(power + 1) for power in powers]))
    pvalue = terms.sum() + (normal_two_sided(xp.sqrt(2 * half)) if freedom % 2 else 0)
    return ClassicalTest(statistic, pvalue).named(name, "χ²", freedom)


def log_rank(lives: SurvivalData) -> ClassicalTest:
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


def constant_hazard(lives: SurvivalData) -> ClassicalTest:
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


HAZARDS = (
    "the shape is below 1 (falling hazard)",
    "the shape is 1 (exponential, constant hazard)",
    "the shape is above 1 (rising hazard)",
)


class LifetimeData(Model, QuickMarginals):
    """A model of lifetimes.

    Complete data are treated as having no censored times, so `censored_marginals` serves both.
    """

    data_kind = SurvivalTimes()
    positive = accepts_logs = True
    study_order = 64
    quick_if_censored = True

    def statistics(self, sample: Sample) -> SurvivalData:
        return survival_data(sample)

    def weighted(self, statistics: SurvivalData, b: Array) -> SurvivalData:
        return statistics.weighted(b)

    def log_marginals(self, statistics: SurvivalData, b: Array, order: int) -> Marginals:
        return self.censored_marginals(statistics.weighted(b), order)

    def classical_tests(self, statistics: SurvivalData) -> dict[str, ClassicalTest]:
        return self.censored_tests(statistics)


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
