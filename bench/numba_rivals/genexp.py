"""The shape of the generalized exponential distribution: H3 against H1."""

import math
from collections.abc import Callable

import numba
import numpy as np

from bench.numba_rivals.tools import excesses, exp, exp_parts, inline, kernel, log, lookup, neighbours, parallel
from bench.rival_tables import HIGH, LOW

SIZE = 20
# One rule in u = log λ serves all four integrals: even steps over the peaks, then double-exponential ones for the
# algebraic tail of m_1. Beyond the first _NEAR nodes λ is so small that W needs no pass over the data.
_NODES, _NEAR = 48, 32
_K = np.arange(_NODES)
_GROWTH = np.exp((_K - 34) / 5.2)
_STRETCH = np.exp((_K - 26) / 4 + _GROWTH)
_U, _WEIGHTS = 2.8 - 0.15 * _K - _STRETCH, 0.15 + _STRETCH * (1 / 4 + _GROWTH / 5.2)
_RATES = np.exp(np.maximum(_U, -300))
_RECIPROCALS = np.array([1 / math.factorial(k) for k in range(2 * SIZE + 4)])


@kernel
def _correction(x: np.ndarray, odds: np.ndarray, shares: np.ndarray, median: bool) -> float:
    e, total = excesses(x), 0.0
    if median:
        # The ratio rises with the excess, so only the middle pairs are looked up.
        low, high = neighbours(e, (len(e) - 1) // 2, len(e) // 2)
        return 0.5 * (lookup(odds, min(max(low, LOW), HIGH)) + lookup(odds, min(max(high, LOW), HIGH)))
    for i in range(len(e)):
        total += lookup(shares, min(max(e[i], LOW), HIGH))
    return total / (len(e) - total)


@parallel
def corrections(x: np.ndarray, odds: np.ndarray, shares: np.ndarray, median: bool) -> np.ndarray:
    found = np.empty(len(x))
    for r in numba.prange(len(x)):
        found[r] = _correction(x[r], odds, shares, median)
    return found


def _ratio_at(a: int, switch: float, terms: int) -> Callable[[np.ndarray], float]:
    """m_3 / m_1 for a whole a = bn, where the upper incomplete gamma function is a finite sum."""

    @inline
    def ratio(w: np.ndarray) -> float:
        above = below = 0.0
        for k in range(len(w)):
            z, log_front = w[k] * (a / SIZE), a * (_U[k] - _RATES[k])
            small, head, series, power, inverse = min(z, switch), 0.0, 0.0, 1.0, 1 / z
            for j in range(a):
                head, power = head * z + _RECIPROCALS[a - 1 - j], power * inverse
            for j in range(terms):
                series = series * small + _RECIPROCALS[a + terms - 1 - j]
            front = exp(log_front)
            upper = front * (head * power)
            rest = exp(log_front + z) * power - upper
            above += _WEIGHTS[k] * upper
            below += _WEIGHTS[k] * (front * series if z < switch else rest)
        return above / below

    return ratio


_whole, _fraction = _ratio_at(SIZE, 9.0, 18), _ratio_at(2, 0.25, 7)


@kernel
def fbf(x: np.ndarray) -> np.ndarray:
    found, w, products = np.empty(len(x)), np.empty(_NODES), np.empty(_NEAR)
    for r in range(len(x)):
        mean, product = 0.0, 1.0
        for j in range(SIZE):
            mean += x[r, j] / SIZE
        products[:] = 1.0
        for j in range(SIZE):
            value = x[r, j] / mean
            product *= value
            for k in range(len(products)):
                scale, p = exp_parts(-_RATES[k] * value)
                products[k] *= (1 - scale) - scale * p
        for k in range(len(products)):
            w[k] = -log(products[k])
        log_product = log(product)
        for k in range(_NEAR, _NODES):
            w[k] = SIZE * (0.5 * _RATES[k] - _U[k]) - log_product
        found[r] = log(_whole(w) / _fraction(w))
    return found
