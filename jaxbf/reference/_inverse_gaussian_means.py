"""Equal means of inverse Gaussian groups with a common λ.

For blocks that share a mean, with sizes n_g, means c_g, z_g = λ n_g / 4c_g and V = Σ (1/x − 1/c_g),

    m = ∫ λ^(n/2) e^(−λV/2) Π_g [(π/2) c_g^(−1/2) e^(−z_g) (I_(−1/4)(z_g) + I_(1/4)(z_g))] d log λ
"""

from typing import Any

import numpy as np
from scipy.special import ive

from jaxbf.reference._integrate import (
    CENSORED_TOLERANCE,
    NEGLIGIBLE,
    ROUNDING,
    TRAINING_TOLERANCE,
    integrate_each,
    log_sum,
    power_tail,
)
from jaxbf.reference._protocol import CommonShapeReference, Estimate, stack
from jaxbf.reference._special import log_ratio

# From here on two terms of the asymptotic series are exact to rounding; SciPy gives up at about 1e9.
_LOG_ASYMPTOTIC = 18.0
# The relative error of SciPy's Bessel functions.
_BESSEL_ERROR = 1e-13


class InverseGaussianMeansReference(CommonShapeReference):
    budget = 15_000

    def log_marginals(self, data: Any, b: Any) -> Estimate:
        value, error = _both([x[:, None] for x in data], b, CENSORED_TOLERANCE)
        return Estimate(value[:, 0], error[:, 0])

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        return _both(parts, 1.0, TRAINING_TOLERANCE)


def _both(groups: list[np.ndarray], b: Any, tolerance: float) -> Estimate:
    weights = [np.full_like(x, own) for x, own in zip(groups, np.broadcast_to(b, len(groups)), strict=True)]
    unit = groups[0][0]
    equal = [_statistics(np.concatenate(groups), np.concatenate(weights), unit)]
    apart = [_statistics(x, own, unit) for x, own in zip(groups, weights, strict=True)]
    value, error = _marginal(apart, tolerance)
    # The prior of each additional mean depends on the unit, which differs from one sample to the next.
    of_unit = (1 - len(groups)) * np.log(unit) / 2
    return stack(_marginal(equal, tolerance), Estimate(value + of_unit, error + ROUNDING * abs(of_unit)))


def _statistics(x: np.ndarray, weights: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Return n, log c and V of a block. V is computed as a sum of non-negative terms."""
    n, largest = weights.sum(axis=0), x.max(axis=0)
    logs = log_ratio(x, largest)
    mean = np.log((weights * np.exp(logs)).sum(axis=0) / n)
    # A second pass restores the digits that matter when the values nearly agree.
    mean += np.log1p((weights * np.expm1(logs - mean)).sum(axis=0) / n)
    spread = (weights * np.expm1(logs - mean) ** 2 * (unit / x)).sum(axis=0)
    return np.stack([n, mean + log_ratio(largest, unit), spread])


def _marginal(blocks: list[np.ndarray], tolerance: float) -> Estimate:
    n, log_mean, spread = np.stack(blocks, axis=1)
    power = n.sum(axis=0) / 2
    # The variable of integration is log λ less this origin, which is the peak of the first two factors.
    origin = np.log(2 * power / spread.sum(axis=0))
    log_z = origin + np.log(n / 4) - log_mean

    def log_f(v: np.ndarray, owner: np.ndarray) -> Estimate:
        of_means = _log_bessel_sum(v + log_z[:, None, owner]) + np.log(np.pi / 2) - log_mean[:, None, owner] / 2
        terms = power[owner] * origin[owner], power[owner] * (v - np.exp(v)), *of_means
        return Estimate(sum(terms), ROUNDING * (8 * power[owner] + sum(map(abs, terms))) + len(n) * _BESSEL_ERROR)

    # Below the lower end the integrand is a pure power of λ, up to terms in √z.
    lower = -np.maximum(log_z.max(axis=0), 0) - 2 * NEGLIGIBLE
    body = integrate_each(log_f, lower, np.log(4 + 2 * NEGLIGIBLE / power), tolerance)
    height = log_f(lower[None], np.arange(len(lower)))
    tail = power_tail(height.value, power - len(n) / 4, power, 0)
    return log_sum(stack(body), Estimate(tail.value, tail.error + height.error))


def _log_bessel_sum(log_z: np.ndarray) -> np.ndarray:
    """Return the log of e^(−z) (I_(−1/4)(z) + I_(1/4)(z)). For tiny z it is continued as a pure power."""
    clipped = np.clip(log_z, -2 * NEGLIGIBLE, _LOG_ASYMPTOTIC)
    direct = np.log(ive(-0.25, np.exp(clipped)) + ive(0.25, np.exp(clipped))) - (log_z - clipped) / 4
    return np.where(log_z < _LOG_ASYMPTOTIC, direct, (np.log(2 / np.pi) - log_z) / 2 + 3 / 32 * np.exp(-log_z))
