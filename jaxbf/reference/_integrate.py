"""The numerical tools of the SciPy path: an integrator, and special functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.polynomial.polynomial import polyval
from scipy import special
from scipy.integrate import quad_vec
from scipy.special import logsumexp


class Estimate(NamedTuple):
    """Log values, and bounds on their absolute errors."""

    value: Any
    error: Any


def stack(*estimates: Estimate) -> Estimate:
    """Stack estimates along a new first axis, such as one for each hypothesis."""
    arrays = np.broadcast_arrays(*(array for estimate in estimates for array in estimate))
    return Estimate(np.stack(arrays[::2]), np.stack(arrays[1::2]))


# Adaptive Gauss–Kronrod quadrature of many integrals at once, on shared panels or on panels of their own.
#
# `quad_vec` visits one node at a time and refines all integrals alike, which nested integrals cannot afford.

# The rounding error of a short formula, relative to the size of its terms.
ROUNDING = 4 * float(np.finfo(float).eps)
# Tight enough for finite differences of the FBF in b.
FINEST_TOLERANCE = 1e-13
TRAINING_TOLERANCE = 1e-9
# Nested integrals cannot afford more. Their error estimate is that of a rule of half the order.
CENSORED_TOLERANCE = 1e-11
# An integrand is cut off where its log has fallen by this much.
NEGLIGIBLE = 45.0

_MAX_INTERVALS = 400


def integrate_together(integrand: Callable[[float], np.ndarray], breakpoints: Any) -> Estimate:
    """Return the log integrals of a positive vector function. They share one error bound, so scale each to about 1."""
    integral, error = quad_vec(
        integrand,
        breakpoints[0],
        breakpoints[-1],
        points=breakpoints[1:-1],
        epsabs=TRAINING_TOLERANCE,
        epsrel=0,
        norm="max",
        limit=_MAX_INTERVALS,
    )
    return Estimate(np.log(integral), error / integral)


def log_sum(terms: Estimate) -> Estimate:
    """Return the log of the sum of exp(value) along the first axis, with its error."""
    values, errors = terms
    total = logsumexp(values, axis=0)
    return Estimate(total, (np.exp(values - total) * errors).sum(axis=0) + ROUNDING * abs(total))


def summed(*terms: Estimate) -> Estimate:
    return log_sum(stack(*terms))


def power_tail(log_height: np.ndarray, decay: Any, count: float, term_size: Any) -> Estimate:
    """Return the log integral of a tail exp(log_height − decay · s) over s > 0, where decay is count less a constant.

    Near the smallest b nearly all the mass lies in such a tail, beyond the range of floating point.
    """
    return Estimate(log_height - np.log(decay), ROUNDING * (term_size + abs(log_height) + count / decay))


# An integrand takes points of shape (nodes, columns), and the index of the integral that each column belongs to. It
# returns its logs, or an `Estimate` of them.
LogIntegrand = Callable[[np.ndarray, np.ndarray], Any]

_MAX_HALVINGS = 14
_MAX_SEARCHES = 28
_GRID = np.linspace(0, 1, 9)[:, None]
_COLUMNS_AT_ONCE = 1024
_MAX_LOG_HEIGHT = 300.0


def _kronrod(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the Kronrod nodes on (0, 1), their weights, and the weights of the n-point Gauss rule among them."""
    gauss, gauss_weights = legendre.leggauss(n)
    x, w = legendre.leggauss(2 * n + 1)
    basis = legendre.legvander(x, n + 1)
    # The new nodes are the roots of the polynomial that is orthogonal to all lower ones under the weight P_n.
    products = (basis[:, :-1].T * w * basis[:, n]) @ basis
    added = legendre.legroots(np.append(np.linalg.solve(products[:, :-1], -products[:, -1]), 1)).real
    nodes = np.append(gauss, added)
    weights = np.linalg.solve(legendre.legvander(nodes, 2 * n).T, np.eye(2 * n + 1)[0])
    return (nodes[:, None] + 1) / 2, weights, np.append(gauss_weights / 2, np.zeros(n + 1))


_NODES, _KRONROD, _GAUSS = _kronrod(15)


def integrate_peak(log_f: LogIntegrand, lower: Any, upper: Any, tolerance: float, term_size: Any = 0) -> Estimate:
    """Return log ∫ exp(log_f) for a vector of integrands that each have one peak, however narrow or lopsided.

    The variable is stretched by sinh, so the ends may be vast; detail should be no finer than 1 far from 0.

    The error includes those of ``log_f``. If it gives none, ``term_size`` is the size of the terms that it adds up,
    which sets its rounding noise.
    """
    lower, upper, term_size = np.broadcast_arrays(np.atleast_1d(lower), upper, term_size)

    def with_error(x: np.ndarray, owner: np.ndarray) -> Estimate:
        found = log_f(x, owner)
        return found if isinstance(found, Estimate) else Estimate(found, ROUNDING * (term_size[owner] + abs(found)))

    def stretched(w: np.ndarray, owner: np.ndarray) -> Estimate:
        chunks = (slice(start, start + _COLUMNS_AT_ONCE) for start in range(0, len(owner), _COLUMNS_AT_ONCE))
        value, error = np.concatenate([with_error(np.sinh(w[:, own]), owner[own]) for own in chunks], axis=-1)
        # Far out in a tail, terms that overflow leave inf − inf.
        return Estimate(np.where(np.isnan(value), -np.inf, value) + np.log(np.cosh(w)), error)

    ends, everyone = np.arcsinh([lower, upper]), np.arange(len(lower))
    peak, top = _find_peak(stretched, ends.copy())
    reach = (ends - peak) * _share_until(lambda w: stretched(w, everyone).value, peak, ends - peak, top - NEGLIGIBLE)
    owner, start, length = np.tile(everyone, 2), np.tile(peak, 2), reach.ravel()
    integral, error = np.zeros((2, len(lower)))
    for halvings in range(_MAX_HALVINGS + 1):
        value, noise = stretched(start + length * _NODES, owner)
        # Only rounding can lift a node far above the peak. Its height is capped, and the excess counts as error.
        log_height = np.minimum(value - top[owner], _MAX_LOG_HEIGHT)
        height = abs(length) * np.exp(log_height)
        fine, disagreement = _KRONROD @ height, abs((_KRONROD - _GAUSS) @ height)
        inherited = _KRONROD @ np.where(height > 0, height * (noise + (value - top[owner] - log_height)), 0)
        total = integral + np.bincount(owner, fine, len(lower))
        split = (disagreement > tolerance * total[owner] + inherited) & (halvings < _MAX_HALVINGS)
        integral += np.bincount(owner, fine * ~split, len(lower))
        error += np.bincount(owner, (disagreement + inherited) * ~split, len(lower))
        if not split.any():
            break
        owner, start, length = owner[split], start[split], length[split] / 2
        owner, start, length = np.tile(owner, 2), np.append(start, start + length), np.tile(length, 2)
    return Estimate(top + np.log(integral), error / integral + ROUNDING * (4 + abs(top)))


def integrate_from_tail(
    log_f: LogIntegrand, lower: np.ndarray, upper: Any, decay: Any, count: Any, tolerance: float
) -> Estimate:
    """Return the integrals from −∞ to ``upper`` of an `Estimate` that is a `power_tail` below ``lower``."""
    (height,), (error,) = log_f(lower[None], np.arange(len(lower)))
    tail = power_tail(height, decay, count, 0)
    return summed(integrate_peak(log_f, lower, upper, tolerance), Estimate(tail.value, tail.error + error))


def integrate_by_valleys(
    log_f: Callable[[np.ndarray], np.ndarray], grid: np.ndarray, tolerance: float, term_size: float
) -> Estimate:
    """Return log ∫ exp(log_f) over a grid's range, for one integrand. It is split at each valley on the grid."""
    rising = np.diff(log_f(grid)) > 0
    edges = grid[np.r_[True, ~rising[:-1] & rising[1:], True]]
    return log_sum(integrate_peak(lambda x, _: log_f(x), edges[:-1], edges[1:], tolerance, term_size))


def _find_peak(log_f: LogIntegrand, bracket: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the peak and its height, by narrowing a grid until the best point's neighbours are nearly level with it.

    Unlike a golden section, a grid is not misled where the integrand underflows on one side.
    """
    peak, top = np.zeros_like(bracket)
    active = np.arange(len(peak))
    for _ in range(_MAX_SEARCHES):
        lower, upper = bracket[:, active]
        points, columns = lower + (upper - lower) * _GRID, np.arange(len(active))
        values = log_f(points, active).value
        best = values.argmax(axis=0)
        beside = np.clip([best - 1, best + 1], 0, len(_GRID) - 1)
        peak[active], top[active] = points[best, columns], values[best, columns]
        bracket[:, active] = points[beside, columns]
        active = active[top[active] - values[beside, columns].min(axis=0) > 4 + 1e-9 * abs(top[active])]
        if not len(active):
            break
    return peak, top


def _share_until(log_f: Callable[..., Any], peak: np.ndarray, to_ends: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Return the fraction of the way to each end at which log_f falls below a level, overestimated by up to 30%."""
    log_share, step = np.zeros_like(to_ends), 16.0
    while step >= 0.25:
        below = log_f(peak + to_ends * np.exp(log_share - step)) < level
        log_share -= step * below
        step /= 2
    return np.exp(log_share)


# Functions that lose their digits, or underflow, when taken straight from NumPy and SciPy.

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
