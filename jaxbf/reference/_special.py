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
_TEMME = (-1 / 3, 1 / 12, -2 / 135, 1 / 864, 1 / 2835, -139 / 777600, 1 / 25515), (-1 / 540, -1 / 288, 1 / 378)


def log_ratio(x: Any, y: Any) -> np.ndarray:
    """Return log(x / y) to full relative precision, for near ties and for ratios that overflow."""
    (x_digits, x_power), (y_digits, y_power) = np.frexp(x), np.frexp(y)
    distant = np.log(x_digits / y_digits) + (x_power - y_power) * np.log(2)
    return np.where(abs(distant) < 0.5, np.log1p((x - y) / y), distant)


def exp_remainder(x: np.ndarray) -> np.ndarray:
    """Return exp(x) − 1 − x."""
    series = x * x * polyval(x, 1 / special.factorial(np.arange(2, 14)))
    return np.where(abs(x) < 0.25, series, np.expm1(x) - x)


def stirling_remainder(z: np.ndarray) -> np.ndarray:
    """Return log Γ(z) − (z − ½) log z + z − ½ log 2π."""
    direct = special.gammaln(z) - (z - 0.5) * np.log(z) + z - np.log(2 * np.pi) / 2
    return np.where(z < _ASYMPTOTIC, direct, polyval(z**-2.0, _BERNOULLI / (_EVEN * (_EVEN - 1))) / z)


def trigamma_excess(z: np.ndarray) -> np.ndarray:
    """Return z² ψ′(z) − z, which falls from 1 to ½."""
    direct = 1 + z * z * special.zeta(2, z + 1) - z
    return np.where(z < _ASYMPTOTIC, direct, 0.5 + polyval(z**-2.0, _BERNOULLI) / z)


def log_lower_gamma(a: float, log_z: np.ndarray) -> np.ndarray:
    """Return log γ(a, z), not regularised."""
    z = np.exp(log_z)
    if a == 2:  # This is the case of every training pair, and far quicker than the general function.
        z = np.minimum(z, 50)  # γ(2, 50) is 1 to rounding, and exp(z) must not overflow.
        return np.where(z < 1e-17, 2 * log_z - np.log(2), np.log(exp_remainder(z)) - z)
    result = special.gammaln(a) + np.log(special.gammainc(a, z))
    # SciPy underflows in this tail, and for large a stops its series early.
    tail = z < max(a - 4 * np.sqrt(a), a / 10)
    result[tail] = a * log_z[tail] - z[tail] + np.log(special.hyp1f1(1, a + 1, z[tail]) / a)
    return result


def log_upper_gamma(a: float, log_z: np.ndarray) -> np.ndarray:
    """Return log Γ(a, z), not regularised."""
    if a == 2:
        return np.log1p(np.exp(log_z)) - np.exp(log_z)
    return special.gammaln(a) + log_gamma_survival(np.array(a), log_z - np.log(a))


def log_student_tail(freedom: float, z: Any) -> np.ndarray:
    """Return log P(T > z·√freedom) for z >= 0."""
    a, z = freedom / 2, np.asarray(z)
    result, is_near = np.empty(z.shape), z < 1
    result[is_near] = np.log(special.betaincc(0.5, a, z[is_near] ** 2 / (1 + z[is_near] ** 2)) / 2)
    result[~is_near] = np.log(special.betainc(a, 0.5, 1 / (1 + z[~is_near] ** 2)) / 2)
    if (far := result < -500).any():
        # The continued fraction of the incomplete beta function, where SciPy underflows.
        log_x, fraction = -2 * np.log(np.hypot(1, z[far])), 1.0
        for m in range(_FRACTION_DEPTH, 0, -1):
            even = m * (0.5 - m) * np.exp(log_x) / ((a + 2 * m - 1) * (a + 2 * m))
            odd = -(a + m - 1) * (a + m - 0.5) * np.exp(log_x) / ((a + 2 * m - 2) * (a + 2 * m - 1))
            fraction = 1 + odd / (1 + even / fraction)
        result[far] = (a + 0.5) * log_x + np.log(z[far] * special.poch(a, 0.5) / (2 * a * np.sqrt(np.pi) * fraction))
    return result


def scaled_log_cdf(log_y: np.ndarray) -> np.ndarray:
    """Return −log(1 − e^(−y)) · e^y, which is −log y for tiny y and 1 for large y."""
    clipped = np.clip(log_y, -45.0, np.log(45.0))
    y = np.exp(clipped)
    survival = np.exp(-y)
    log_cdf = np.where(y < 0.7, np.log(-np.expm1(-y)) + (log_y - clipped), np.log1p(-survival))
    return -log_cdf / survival


def log_beta_density(x: np.ndarray, a: Any, b: Any) -> np.ndarray:
    """Return the log density of the logit of a beta variable."""
    return a * special.log_expit(x) + b * special.log_expit(-x) - special.betaln(a, b)


def log_gamma_peak(shape: np.ndarray) -> np.ndarray:
    """Return log(ν^ν e^(−ν) / Γ(ν)), the highest log density of the log of a gamma variable."""
    return np.log(shape / (2 * np.pi)) / 2 - stirling_remainder(shape)


def log_gamma_survival(shape: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return log P(X > mean · e^y) for a gamma variable of any shape."""
    shape, y = np.broadcast_arrays(shape, y)
    log_z, excess = np.log(shape) + y, shape * np.expm1(y)
    z, result = np.exp(log_z), np.empty(y.shape)
    far = excess > 20 * np.sqrt(shape) + 200
    huge = ~far & (shape > 1e5)
    tiny = ~huge & (log_z < -40)
    # Here 1 − P keeps its digits, and SciPy's Q is many times slower.
    low = ~(huge | tiny) & (z < 1.1) & (shape > 0.05)
    rest = ~(far | huge | tiny | low)
    result[tiny] = np.log(-np.expm1(shape[tiny] * log_z[tiny] - special.gammaln(shape[tiny] + 1)))
    result[low] = np.log1p(-special.gammainc(shape[low], z[low]))
    result[rest] = np.log(special.gammaincc(shape[rest], z[rest]))
    if huge.any():
        # Temme's uniform expansion avoids z, whose rounding error would be magnified by √shape.
        a, eta = shape[huge], np.sign(y[huge]) * np.sqrt(2 * exp_remainder(y[huge]))
        series = polyval(np.maximum(eta, -1), _TEMME[0]) + polyval(np.maximum(eta, -1), _TEMME[1]) / a
        correction = series * np.exp(-a * eta**2 / 2) / np.sqrt(2 * np.pi * a)
        result[huge] = np.log(special.ndtr(-eta * np.sqrt(a)) + correction)
    if far.any():
        a, excess = shape[far], excess[far]
        fraction = excess
        for depth in range(10, 0, -1):
            fraction = excess + (2 * depth - 1) + depth * (a - depth) / fraction
        result[far] = log_gamma_peak(a) - a * exp_remainder(y[far]) - np.log(fraction)
    return result
