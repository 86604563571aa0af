"""Lifetime families, each as log ∫ L d(log scale) at given log shapes s.

Densities are those of log x, so they do not depend on the unit. Each family's function takes one group, and returns the
integrand for the integral over s.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from jaxbf.reference._integrate import NEGLIGIBLE, ROUNDING, LogIntegrand, integrate_each
from jaxbf.reference._protocol import Estimate
from jaxbf.reference._special import exp_remainder, log_gamma_peak, log_gamma_survival, scaled_log_cdf
from jaxbf.reference._survival import SurvivalData

# A term is a log density or log survival, as a function of s and of y = log x less the family's own origin.
Term = Callable[[np.ndarray, np.ndarray], np.ndarray]

_VALUES_AT_ONCE = 100_000
# The logs of two positive floats always differ by less than this.
_WIDEST_RANGE = 1500.0


def weibull(lives: SurvivalData, tolerance: float) -> LogIntegrand:
    """Return the Weibull integrand Γ(d) β^(d − 1) Π x^(βp) / (Σ t^β)^d, with d = Σ p and t over all the times."""
    x, p, c, q = lives.in_logs(lives.longest())
    logs, weights = np.concatenate([x, c]), np.concatenate([p, q])
    events, log_product = p.sum(axis=0), (p * x).sum(axis=0)

    def log_f(s: np.ndarray, owner: np.ndarray) -> Estimate:
        d, shape = events[owner], np.exp(s)
        total = _sum_rows(lambda row: np.exp(shape * row), logs[:, owner], weights[:, owner], s.size)
        terms = special.gammaln(d), (d - 1) * s, shape * log_product[owner], -d * np.log(total)
        return Estimate(sum(terms), ROUNDING * (d + sum(map(abs, terms))))

    return log_f


def exponential(lives: SurvivalData) -> Estimate:
    columns = lives.x.shape[1]
    value, error = weibull(lives, 0.0)(np.zeros((1, columns)), np.arange(columns))
    return Estimate(value[0], error[0])


def gamma(lives: SurvivalData, tolerance: float) -> LogIntegrand:
    """Return the gamma integrand. The origin is mean · (1 + 1/ν), where the survival function drops."""

    def density(s: np.ndarray, y: np.ndarray) -> np.ndarray:
        return log_gamma_peak(np.exp(s)) - np.exp(s) * exp_remainder(y + np.logaddexp(0, -s))

    def survival(s: np.ndarray, y: np.ndarray) -> np.ndarray:
        return log_gamma_survival(np.exp(s), y + np.logaddexp(0, -s))

    return _over_scale(lives, density, survival, lambda s: 1 / np.sqrt(1 + np.exp(s)), tolerance)


def lognormal(lives: SurvivalData, tolerance: float) -> LogIntegrand:
    """Return the lognormal integrand. The shape is 1/σ, and the origin is the median."""

    def density(s: np.ndarray, y: np.ndarray) -> np.ndarray:
        return s - ((np.exp(s) * y) ** 2 + np.log(2 * np.pi)) / 2

    return _over_scale(lives, density, lambda s, y: special.log_ndtr(-np.exp(s) * y), lambda s: np.exp(-s), tolerance)


def generalized_exponential(lives: SurvivalData, tolerance: float) -> LogIntegrand:
    """Return the integrand for F = (1 − e^(−z))^α with z = λx.

    The origin is z = 1 + log(1 + α), where the survival function drops.
    """

    def origin(s: np.ndarray) -> np.ndarray:
        return 1 + np.logaddexp(0, s)

    def pieces(s: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return z, s − z without the cancellation at huge shapes, and log(−log F)."""
        log_z, excess = np.log(origin(s)) + y, -1 - np.logaddexp(0, -s) - origin(s) * np.expm1(y)
        return np.exp(log_z), excess, excess + np.log(scaled_log_cdf(log_z))

    def density(s: np.ndarray, y: np.ndarray) -> np.ndarray:
        z, excess, level = pieces(s, y)
        return excess - np.log(special.exprel(-z)) - np.exp(level)

    def survival(s: np.ndarray, y: np.ndarray) -> np.ndarray:
        level = pieces(s, y)[2]
        return np.where(level < -NEGLIGIBLE, level, np.log(-np.expm1(-np.exp(level))))

    return _over_scale(lives, density, survival, lambda s: 1 / origin(s), tolerance)


def _over_scale(
    lives: SurvivalData, density: Term, survival: Term, width: Callable[[np.ndarray], np.ndarray], tolerance: float
) -> LogIntegrand:
    """Return a function of the log shape that integrates the likelihood over the scale.

    The variable of integration is y of the first event, in units of the ``width`` of the density's finest feature.
    """
    x, p, c, q = lives.in_logs(lives.x.min(axis=0))
    events, censored = p.sum(axis=0), q.sum(axis=0)

    def log_f(log_shapes: np.ndarray, owner: np.ndarray) -> Estimate:
        shapes, columns = log_shapes.ravel(), np.tile(owner, len(log_shapes))
        unit = width(shapes)

        def log_likelihood(v: np.ndarray, which: np.ndarray) -> Estimate:
            s, y, own = shapes[which], v * unit[which], columns[which]
            of_events = _sum_rows(lambda row: density(s, y + row), x[:, own], p[:, own], y.size)
            of_censored = _sum_rows(lambda row: survival(s, y + row), c[:, own], q[:, own], y.size)
            size = abs(of_events) + 16 * abs(of_censored) + events[own] * (8 + abs(np.log(unit[which]))) + censored[own]
            return Estimate(of_events + of_censored + np.log(unit[which]), ROUNDING * size)

        # At large scales the likelihood falls like scale^(−shape · events).
        reach = (_WIDEST_RANGE + 2 * NEGLIGIBLE / events[columns]) * (1 + np.exp(-shapes)) / unit
        value, error = integrate_each(log_likelihood, -reach, reach, tolerance)
        return Estimate(value.reshape(log_shapes.shape), error.reshape(log_shapes.shape))

    return log_f


def _sum_rows(term: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, weights: np.ndarray, points: int) -> Any:
    """Return Σ weight · term(row), a few rows at a time to bound the memory."""
    step = max(_VALUES_AT_ONCE // points, 1)
    chunks = (slice(start, start + step) for start in range(0, len(rows), step))
    return sum((weights[own, None] * term(rows[own, None])).sum(axis=0) for own in chunks)
