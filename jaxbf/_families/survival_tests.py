"""Classical tests on lifetimes and counts, from NumPy or JAX arrays."""

import math
from typing import Any

import numpy as np

from jaxbf._engine.precision import namespace
from jaxbf._numerics.tails import normal_two_sided
from jaxbf._protocol.mathematics import SurvivalData
from jaxbf._protocol.reporting import ClassicalTest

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
