"""Adaptive Gauss–Kronrod quadrature of many integrals at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import quad_vec
from scipy.special import logsumexp

from jaxbf.reference._protocol import Estimate, stack
from jaxbf.reference._special import exp_remainder

Integrand = Callable[[Any], np.ndarray]

# The rounding error of a short formula, relative to the size of its terms.
ROUNDING = 4 * float(np.finfo(float).eps)
# Tight enough for finite differences of the FBF in b.
FULL_DATA_TOLERANCE = 1e-13
TRAINING_TOLERANCE = 1e-9
# This applies to `integrate_each`, whose error estimate is that of a rule of half the order.
CENSORED_TOLERANCE = 1e-11
# An integrand is cut off where its log has fallen by this much.
NEGLIGIBLE = 45.0

_MAX_INTERVALS = 400
_GOLDEN = (np.sqrt(5) - 1) / 2


def integrate(integrand: Integrand, breakpoints: Any, tolerance: float) -> Estimate:
    """Return the log integrals of a positive vector function. They share one error bound, so scale each to about 1."""
    integral, error = quad_vec(
        integrand,
        breakpoints[0],
        breakpoints[-1],
        points=breakpoints[1:-1],
        epsabs=tolerance,
        epsrel=0,
        norm="max",
        limit=_MAX_INTERVALS,
    )
    return Estimate(np.log(integral), error / integral)


def integrate_peak(
    log_f: Integrand, lower: np.ndarray, upper: np.ndarray, tolerance: float, term_size: Any
) -> Estimate:
    """Return log ∫ exp(log_f) for a vector of integrands that each have one peak, however narrow or lopsided.

    ``log_f`` must broadcast over leading axes. ``term_size`` is the size of the terms that it adds up,
    which sets its rounding noise.
    """
    peak, top = _find_peak(log_f, lower, upper)
    to_ends = np.stack([lower - peak, upper - peak])
    width = to_ends * share_until(log_f, peak, to_ends, top - 1)
    reach = to_ends * share_until(log_f, peak, to_ends, top - NEGLIGIBLE)
    # A sinh map on either side is linear across the peak and logarithmic along a tail.
    stretch = np.arcsinh(np.divide(reach, width, out=np.ones_like(width), where=width != 0))
    scale = abs(width).sum(axis=0)
    weight = abs(width) * stretch / scale

    def both_sides(t: float) -> np.ndarray:
        height = np.exp(log_f(peak + width * np.sinh(t * stretch)) - top)
        return (height * weight * np.cosh(t * stretch)).sum(axis=0)

    noise = ROUNDING * (term_size + abs(top))
    scaled = integrate(both_sides, (0, 0.5, 1), max(tolerance, noise.min()))
    return Estimate(scaled.value + top + np.log(scale), scaled.error + noise)


def log_sum(*terms: Estimate) -> Estimate:
    """Return the log of the sum of exp(value) along the first axis of all the terms, with its error."""
    values, errors = (np.concatenate(arrays) for arrays in zip(*terms, strict=True))
    total = logsumexp(values, axis=0)
    return Estimate(total, (np.exp(values - total) * errors).sum(axis=0) + ROUNDING * abs(total))


def power_tail(log_height: np.ndarray, decay: Any, count: float, term_size: Any) -> Estimate:
    """Return the log integral of a tail exp(log_height − decay · s) over s > 0, where decay is count less a constant.

    Near the smallest b nearly all the mass lies in such a tail, beyond the range of floating point.
    """
    return Estimate(log_height - np.log(decay), ROUNDING * (term_size + abs(log_height) + count / decay))


def log_gamma_kernel(powers: np.ndarray) -> Estimate:
    """Return log ∫ exp(−p·(e^v − 1 − v)) dv, which is Γ(p) without its large factor (p/e)^p."""

    def log_f(v: np.ndarray) -> np.ndarray:
        return -powers * exp_remainder(v)

    lower = np.full_like(powers, -NEGLIGIBLE)
    body = integrate_peak(log_f, lower, np.log(4 + 2 * NEGLIGIBLE / powers), FULL_DATA_TOLERANCE, 1)
    return log_sum(stack(body, power_tail(log_f(lower), powers, powers + 1, 0)))  # type: ignore[arg-type]


def _find_peak(log_f: Integrand, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the peak and its height, by golden-section search until the integrand is nearly level in the bracket."""
    best = lower + _GOLDEN * (upper - lower)
    near, far = upper, lower
    at_best, at_near, at_far = log_f(np.stack([best, near, far]))
    for _ in range(80):
        if np.all(at_best - np.minimum(at_near, at_far) < 0.25):
            break
        trial = far + _GOLDEN * (best - far)
        at_trial = log_f(trial)
        better = at_trial > at_best
        near, best, far = np.where(better, [best, trial, far], [trial, best, near])
        at_near, at_best, at_far = np.where(better, [at_best, at_trial, at_far], [at_trial, at_best, at_near])
    return best, at_best


def share_until(log_f: Integrand, peak: np.ndarray, to_ends: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Return the fraction of the way to each end at which log_f falls below a level, overestimated by up to 30%."""
    log_share, step = np.zeros_like(to_ends), 16.0
    while step >= 0.25:
        below = log_f(peak + to_ends * np.exp(log_share - step)) < level
        log_share -= step * below
        step /= 2
    return np.exp(log_share)
