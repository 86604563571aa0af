"""Equal gamma means of two groups."""

import functools

import numba
import numpy as np

from bench.numba_rivals.tools import excesses, exp, index, inline, kernel, log, lookup, middle, pairs, parallel
from bench.rival_tables import HIGH, LOW, gamma_log_weight

SIZE, _NODES, _GRID = 10, 32, 512


@kernel
def _average(x: np.ndarray, y: np.ndarray, pooled: np.ndarray, apart: np.ndarray, median: bool) -> float:
    m1, m2, e1, e2 = pairs(x)[0], pairs(y)[0], excesses(x), excesses(y)
    count, total, quarters = len(m1) * len(m2), 0.0, 0.25 / m2
    within, overall, ratios = np.empty(len(m2)), np.empty(len(m2)), np.empty(count if median else len(m2))
    for i in range(len(m1)):
        m, e, inverse, start = m1[i], e1[i], 1 / m1[i], index(i * len(m2) if median else 0)
        # exp(t) − 1 is a polynomial in the excesses, so there is no log, exp or division here.
        for j in range(len(m2)):
            w, f = e + e2[j] + e * e2[j], (m - m2[j]) ** 2 * inverse * quarters[j]
            within[j], overall[j] = min(max(w, LOW), HIGH), min(max(w + (1 + w) * f * (2 + f), LOW), HIGH)
        for j in range(len(m2)):
            ratios[start + index(j)] = lookup(pooled, overall[j]) * lookup(apart, within[j])
        if not median:
            for j in range(len(m2)):
                total += ratios[j]
    if not median:
        return total / count
    low, high = middle(ratios, np.empty(count))
    return 0.5 * (low + high)


@parallel
def averages(x: np.ndarray, y: np.ndarray, pooled: np.ndarray, apart: np.ndarray, median: bool) -> np.ndarray:
    found = np.empty(len(x))
    for r in numba.prange(len(x)):
        found[r] = _average(x[r], y[r], pooled, apart, median)
    return found


@functools.cache
def rules() -> tuple[np.ndarray, np.ndarray]:
    """Trapezoidal grids in log ν, with all that does not depend on the data. The data choose a window of each."""
    grids, windows = [], []
    for blocks in [(SIZE, SIZE), (2 * SIZE,), (2, 2), (4,)]:
        freedom = sum(blocks) - len(blocks)
        step = min(0.4, 0.85 / np.sqrt(freedom))
        u = step * (np.arange(_GRID) - _GRID // 4)
        grids.append([np.exp(u), gamma_log_weight(blocks, u) + np.log(step)])
        windows.append([1 / step, _GRID // 4 + np.log(freedom + 6 * np.sqrt(freedom) + 12) / step - _NODES + 1.5])
    return np.array(grids), np.array(windows)


@inline
def _marginal(grids: np.ndarray, windows: np.ndarray, which: int, t: float, log_t: float) -> float:
    first, total = index(min(max(windows[which, 1] - log_t * windows[which, 0], 0.0), _GRID - _NODES)), 0.0
    for k in range(grids.shape[2] * _NODES // _GRID):
        total += exp(grids[which, 1, first + index(k)] - t * grids[which, 0, first + index(k)])
    return total


@kernel
def fbf(x: np.ndarray, y: np.ndarray, grids: np.ndarray, windows: np.ndarray) -> np.ndarray:
    found, b = np.empty(len(x)), 2 / SIZE
    for r in range(len(x)):
        m1, m2, product = 0.0, 0.0, 1.0
        for j in range(SIZE):
            m1, m2, product = m1 + x[r, j] / SIZE, m2 + y[r, j] / SIZE, product * x[r, j] * y[r, j]
        apart, pooled = log((m1 * m2) ** SIZE / product), log((0.5 * (m1 + m2)) ** (2 * SIZE) / product)
        log_apart, log_pooled = log(apart), log(pooled)
        top = _marginal(grids, windows, 0, apart, log_apart)
        bottom = _marginal(grids, windows, 1, pooled, log_pooled)
        bottom *= _marginal(grids, windows, 2, b * apart, log_apart + np.log(b))
        top *= _marginal(grids, windows, 3, b * pooled, log_pooled + np.log(b))
        found[r] = log(top / bottom)
    return found
