"""Functions that lose their digits, or underflow, when taken straight from NumPy and SciPy."""

from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

# B_2, B_4, ..., B_18: enough for asymptotic series to reach rounding error from _ASYMPTOTIC on.
_BERNOULLI = np.array([1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798])
_EVEN = 2 * np.arange(1, len(_BERNOULLI) + 1)
_ASYMPTOTIC = 10.0
_FRACTION_DEPTH = 60


def log_ratio(x: Any, y: Any) -> np.ndarray:
    """log(x / y) to full relative precision, for near ties and for ratios that overflow."""
    (x_digits, x_power), (y_digits, y_power) = np.frexp(x), np.frexp(y)
    distant = np.log(x_digits / y_digits) + (x_power - y_power) * np.log(2)
    return np.where(abs(distant) < 0.5, np.log1p((x - y) / y), distant)


def exp_remainder(x: np.ndarray) -> np.ndarray:
    """exp(x) − 1 − x."""
    series = x * x * polyval(x, 1 / special.factorial(np.arange(2, 14)))
    return np.where(abs(x) < 0.25, series, np.expm1(x) - x)


def stirling_remainder(z: np.ndarray) -> np.ndarray:
    """log Γ(z) − (z − ½) log z + z − ½ log 2π."""
    direct = special.gammaln(z) - (z - 0.5) * np.log(z) + z - np.log(2 * np.pi) / 2
    return np.where(z < _ASYMPTOTIC, direct, polyval(z**-2.0, _BERNOULLI / (_EVEN * (_EVEN - 1))) / z)


def trigamma_excess(z: np.ndarray) -> np.ndarray:
    """z² ψ′(z) − z, which falls from 1 to ½."""
    direct = 1 + z * z * special.zeta(2, z + 1) - z
    return np.where(z < _ASYMPTOTIC, direct, 0.5 + polyval(z**-2.0, _BERNOULLI) / z)


def log_lower_gamma(a: float, log_z: np.ndarray) -> np.ndarray:
    """log γ(a, z), not regularised."""
    z = np.exp(log_z)
    if a == 2:  # Every training pair; far quicker than the general function.
        z = np.minimum(z, 50)  # γ(2, 50) is 1 to rounding, and exp(z) must not overflow.
        return np.where(z < 1e-17, 2 * log_z - np.log(2), np.log(exp_remainder(z)) - z)
    result = special.gammaln(a) + np.log(special.gammainc(a, z))
    # SciPy underflows in this tail, and for large a stops its series early.
    tail = z < max(a - 4 * np.sqrt(a), a / 10)
    if tail.any():
        z, fraction = z[tail], a
        for depth in range(_FRACTION_DEPTH, 0, -1):
            fraction = a - z + (depth - 1) + depth * z / fraction
        result[tail] = a * log_z[tail] - z - np.log(fraction)
    return result


def log_upper_gamma(a: float, log_z: np.ndarray) -> np.ndarray:
    """log Γ(a, z), not regularised."""
    z = np.exp(log_z)
    if a == 2:
        return np.log1p(z) - z
    result = special.gammaln(a) + np.log(special.gammaincc(a, z))
    tail = z > a + 4 * np.sqrt(a) + 10
    if tail.any():
        z = z[tail]
        fraction = z
        for depth in range(_FRACTION_DEPTH, 0, -1):
            fraction = z - a + (2 * depth - 1) + depth * (a - depth) / fraction
        result[tail] = a * log_z[tail] - z - np.log(fraction)
    return result


def log_student_tail(freedom: float, z: Any) -> np.ndarray:
    """log P(T > z·√freedom) for z >= 0."""
    a, z = freedom / 2, np.asarray(z)
    near = special.betaincc(0.5, a, z * z / (1 + z * z))
    result = np.array(np.log(np.where(z < 1, near, special.betainc(a, 0.5, 1 / (1 + z * z))) / 2))
    if (far := result < -500).any():
        # The continued fraction of the incomplete beta function, where SciPy underflows.
        log_x, fraction = -2 * np.log(np.hypot(1, z[far])), 1.0
        for m in range(_FRACTION_DEPTH, 0, -1):
            even = m * (0.5 - m) * np.exp(log_x) / ((a + 2 * m - 1) * (a + 2 * m))
            odd = -(a + m - 1) * (a + m - 0.5) * np.exp(log_x) / ((a + 2 * m - 2) * (a + 2 * m - 1))
            fraction = 1 + odd / (1 + even / fraction)
        result[far] = (a + 0.5) * log_x + np.log(z[far] * special.poch(a, 0.5) / (2 * a * np.sqrt(np.pi) * fraction))
    return result
