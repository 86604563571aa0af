"""Adaptive Gauss–Kronrod quadrature in which every integral has panels of its own.

`quad_vec` visits one node at a time and refines all integrals alike, which nested integrals cannot afford.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from jaxbf.reference._integrate import NEGLIGIBLE, ROUNDING, share_until
from jaxbf.reference._protocol import Estimate

# An integrand takes points of shape (nodes, columns), and the index of the integral that each column belongs to.
LogIntegrand = Callable[[np.ndarray, np.ndarray], Estimate]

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
    added = legendre.legroots(np.append(np.linalg.solve(products[:, :-1], -products[:, -1]), 1))
    nodes = np.append(gauss, added)
    weights = np.linalg.solve(legendre.legvander(nodes, 2 * n).T, np.eye(2 * n + 1)[0])
    return (nodes[:, None] + 1) / 2, weights, np.append(gauss_weights / 2, np.zeros(n + 1))


_NODES, _KRONROD, _GAUSS = _kronrod(15)


def integrate_each(log_f: LogIntegrand, lower: np.ndarray, upper: np.ndarray, tolerance: float) -> Estimate:
    """Return log ∫ exp(log_f) for a vector of integrands with one peak each. The error includes those of ``log_f``.

    The variable is stretched by sinh, so the ends may be vast; detail should be no finer than 1 far from 0.
    """

    def stretched(w: np.ndarray, owner: np.ndarray) -> Estimate:
        chunks = (slice(start, start + _COLUMNS_AT_ONCE) for start in range(0, len(owner), _COLUMNS_AT_ONCE))
        value, error = np.concatenate([log_f(np.sinh(w[:, own]), owner[own]) for own in chunks], axis=-1)
        # Far out in a tail, terms that overflow leave inf − inf.
        return Estimate(np.where(np.isnan(value), -np.inf, value) + np.log(np.cosh(w)), error)

    ends, everyone = np.arcsinh([lower, upper]), np.arange(len(lower))
    peak, top = _find_peak(stretched, ends.copy())
    reach = (ends - peak) * share_until(lambda w: stretched(w, everyone).value, peak, ends - peak, top - NEGLIGIBLE)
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
