"""Adaptive Gauss–Kronrod quadrature of many integrals at once, on shared panels or on panels of their own.

`quad_vec` visits one node at a time and refines all integrals alike, which nested integrals cannot afford.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy.integrate import quad_vec
from scipy.special import logsumexp

from jaxbf.reference._protocol import Estimate, stack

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
