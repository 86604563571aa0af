"""Two normal groups with a common mean: the lognormal training samples, and both models' FBF for groups of 10."""

import math

import numba
import numpy as np

from bench.numba_rivals.tools import index, inline, kernel, log, middle, pairs, parallel

SIZE = 10


def _rule(nodes: int, step: float, growth: float) -> np.ndarray:
    """The trapezoidal rule under sinh(t + growth·t⁵), for algebraic tails."""
    t = step * (np.arange(nodes) - (nodes - 1) / 2)
    return np.array([np.sinh(t + growth * t**5), step * np.cosh(t + growth * t**5) * (1 + 5 * growth * t**4)])


_WHOLE, _FRACTION = _rule(32, 0.14, 0.025), _rule(48, 0.2, 0.0025)
_LOGNORMAL_CONSTANT = 2 * math.lgamma(5) - math.lgamma(9.5) - 2 * math.lgamma(0.75)


@kernel
def _lognormal_average(x: np.ndarray, y: np.ndarray, median: bool) -> float:
    (c1, g1), (c2, g2) = pairs(x), pairs(y)
    count, total = len(c1) * len(c2), 0.0
    squares = np.empty(count if median else 0)
    for i in range(len(c1)):
        c, g, start = c1[i], g1[i], index(i * len(c2))
        if median:
            # Squared ratios have the same order, and need no root.
            for j in range(len(c2)):
                d, s = (c - c2[j]) ** 2, (g + g2[j]) ** 2
                h = g * g + g2[j] ** 2 + 0.5 * d
                squares[start + index(j)] = (g * g2[j] * (d + s)) ** 2 / (s * h * h * h)
        else:
            for j in range(len(c2)):
                d, s = (c - c2[j]) ** 2, g + g2[j]
                h = g * g + g2[j] ** 2 + 0.5 * d
                total += g * g2[j] * (d + s * s) / (s * h * np.sqrt(h))
    if not median:
        return total / count
    low, high = middle(squares, np.empty(count))
    return 0.5 * (np.sqrt(low) + np.sqrt(high))


@parallel
def lognormal_averages(x: np.ndarray, y: np.ndarray, median: bool) -> np.ndarray:
    """From the logs of the data."""
    found = np.empty(len(x))
    for r in numba.prange(len(x)):
        found[r] = _lognormal_average(x[r], y[r], median)
    return found


@inline
def _moments(x: np.ndarray, r: int) -> tuple[float, float]:
    mean = variance = 0.0
    for j in range(SIZE):
        mean += x[r, j] / SIZE
    for j in range(SIZE):
        variance += (x[r, j] - mean) ** 2 / SIZE
    return mean, variance


@inline
def _integrals(m1: float, v1: float, m2: float, v2: float, lognormal: bool) -> float:
    """∫ q⁵ over ∫ q, or over ∫ q^¾, for q = 1 / Π (v + (m − μ)²)."""
    w1, w2 = 1 / v1, 1 / (v2 + (m1 - m2) ** 2)
    if v2 < v1:
        w1, w2 = 1 / (v1 + (m1 - m2) ** 2), 1 / v2
    centre, scale = (w1 * m1 + w2 * m2) / (w1 + w2), np.sqrt(1.5 / (w1 + w2))
    d1, d2, whole, fraction = centre - m1, centre - m2, 0.0, 0.0
    for k in range(_WHOLE.shape[1]):
        at = scale * _WHOLE[0, k]
        q = 1 / ((v1 + (d1 + at) ** 2) * (v2 + (d2 + at) ** 2))
        whole += _WHOLE[1, k] * q * (q * q) * (q * q)
    for k in range(_FRACTION.shape[1]):
        at = scale * _FRACTION[0, k]
        p = (v1 + (d1 + at) ** 2) * (v2 + (d2 + at) ** 2)
        fraction += _FRACTION[1, k] * (np.sqrt(np.sqrt(p)) if lognormal else 1.0) / p
    return whole / fraction


@kernel
def normal_fbf(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    found = np.empty(len(x))
    for r in range(len(x)):
        (m1, v1), (m2, v2) = _moments(x, r), _moments(y, r)
        found[r] = log(_integrals(m1, v1, m2, v2, False) * ((v1 + m1 * m1) * (v2 + m2 * m2)) ** 4)
    return found


@kernel
def normal_fbf_of_moments(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    found = np.empty(means.shape[1])
    for r in range(len(found)):
        m1, v1, m2, v2 = means[0, r], variances[0, r], means[1, r], variances[1, r]
        found[r] = log(_integrals(m1, v1, m2, v2, False) * ((v1 + m1 * m1) * (v2 + m2 * m2)) ** 4)
    return found


@kernel
def lognormal_fbf(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """From the logs of the data."""
    found = np.empty(len(x))
    for r in range(len(x)):
        (m1, v1), (m2, v2) = _moments(x, r), _moments(y, r)
        total = v1 + v2 + 0.5 * (m1 - m2) ** 2
        found[r] = log(_integrals(m1, v1, m2, v2, True) * total**8 * np.sqrt(total)) + _LOGNORMAL_CONSTANT
    return found
