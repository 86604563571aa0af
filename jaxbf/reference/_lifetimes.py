"""Exponential and Weibull lifetimes, and the choice among four families."""

from typing import Any

import numpy as np

from jaxbf.reference import _gamma_means as gamma
from jaxbf.reference._families import exponential
from jaxbf.reference._integrate import (
    FULL_DATA_TOLERANCE,
    NEGLIGIBLE,
    ROUNDING,
    TRAINING_TOLERANCE,
    integrate_peak,
    log_gamma_kernel,
    log_sum,
    power_tail,
)
from jaxbf.reference._protocol import Estimate, Reference, stack
from jaxbf.reference._shapes import (
    GAMMA,
    LOGNORMAL,
    WEIBULL,
    LifetimeReference,
    around_exponential,
    equal_or_not,
    over_shape,
)
from jaxbf.reference._special import log_ratio
from jaxbf.reference._survival import SurvivalData, pooled


class ExponentialMeansReference(LifetimeReference):
    censored_budget = 2_000_000

    def censored_marginals(self, groups: list[SurvivalData], tolerance: float) -> Estimate:
        return stack(exponential(pooled(groups)), Estimate(*np.sum(list(map(exponential, groups)), axis=0)))


class WeibullShapeReference(LifetimeReference):
    budget = censored_budget = 100_000

    def censored_marginals(self, groups: list[SurvivalData], tolerance: float) -> Estimate:
        return around_exponential(WEIBULL, groups[0], tolerance)


class WeibullScalesReference(LifetimeReference):
    budget = censored_budget = 100_000

    def censored_marginals(self, groups: list[SurvivalData], tolerance: float) -> Estimate:
        return equal_or_not(WEIBULL, groups, tolerance)


class LifetimeFamilyReference(Reference):
    censored_budget = 600

    def log_marginals(self, data: Any, b: float) -> Estimate:
        (x,) = data
        count, spread = b * len(x), gamma.dispersion(x)
        unit = len(x) / spread
        value, error = gamma.log_marginal(np.array([count]), b * spread, unit)
        found = _four(x[:, None], count, Estimate(value + count / 2 * np.log(unit), error), FULL_DATA_TOLERANCE)
        return Estimate(found.value[:, 0], found.error[:, 0])

    def censored_marginals(self, groups: list[SurvivalData], tolerance: float) -> Estimate:
        shaped = (over_shape(family, groups, tolerance) for family in (WEIBULL, GAMMA, LOGNORMAL))
        return stack(exponential(groups[0]), *shaped)

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        (pairs,) = parts
        return _four(
            pairs, 2.0, gamma.log_training_marginals(np.array([2.0]), gamma.dispersion(pairs)), TRAINING_TOLERANCE
        )


def _four(x: np.ndarray, count: float, of_gamma: Estimate, tolerance: float) -> Estimate:
    """Return the marginals of the four families for each column of ``x``, given the integral for the gamma family."""
    logs = log_ratio(x, x[0])
    logs -= logs.mean(axis=0)
    largest, power = logs.max(axis=0), (count - 1) / 2
    (of_rate, of_variance), errors = log_gamma_kernel(np.array([count, power]))
    of_rate -= count

    def log_weibull(log_shape: np.ndarray) -> np.ndarray:
        shape = np.exp(log_shape)
        mean = np.exp(shape[..., None] * (logs - largest).T).mean(axis=-1)
        return (count - 1) * log_shape - count * (shape * largest + np.log(mean))

    lower = -np.log(abs(logs).max(axis=0)) - NEGLIGIBLE
    upper = np.log((3 * np.log(len(x)) + 3 + 2 * NEGLIGIBLE / count) / largest)
    body = integrate_peak(log_weibull, lower, upper, tolerance, count * (1 + np.log(len(x)) + abs(np.log(largest))))
    weibull = log_sum(stack(body, power_tail(log_weibull(lower), count - 1, count, 0)))
    lognormal = of_variance - power * (1 + np.log(np.pi * count * logs.var(axis=0) / power)) - np.log(4 * count) / 2
    found = stack(
        Estimate(of_rate - count * gamma.dispersion(x) / len(x), errors[0]),
        Estimate(of_rate + weibull.value, errors[0] + weibull.error),
        Estimate(of_gamma.value - count / 2 * np.log(2 * np.pi), of_gamma.error),
        Estimate(lognormal, errors[1]),
    )
    return Estimate(found.value, found.error + ROUNDING * (count + abs(found.value)))
