"""The normal model's training samples in tuned Numba: the same closed form, pair tables, all cores."""

import numba
import numpy as np

_FAST = {"fastmath": True, "error_model": "numpy"}


@numba.njit(**_FAST)
def _pairs(x: np.ndarray, mu0: float) -> np.ndarray:
    table, row = np.empty((3, len(x) * (len(x) - 1) // 2)), 0
    for i in range(len(x)):
        for j in range(i):
            c, g = 0.5 * (x[i] + x[j]), 0.5 * abs(x[i] - x[j])
            table[0, row], table[1, row], table[2, row] = c, g, g / (g * g + (c - mu0) ** 2)
            row += 1
    return table


@numba.njit(**_FAST)
def _ratios(x: np.ndarray, y: np.ndarray, z: np.ndarray, mu0: float, out: np.ndarray) -> float:
    """The mean ratio. Every ratio is also stored, unless ``out`` is empty."""
    first, second, third = _pairs(x, mu0), _pairs(y, mu0), _pairs(z, mu0)
    c3, g3, w3 = third[0], third[1], third[2]
    d13, d23 = np.empty((first.shape[1], len(c3))), np.empty((second.shape[1], len(c3)))
    for table, squares in ((first, d13), (second, d23)):
        for i in range(table.shape[1]):
            for k in range(len(c3)):
                squares[i, k] = (table[0, i] - c3[k]) ** 2 + (table[1, i] + g3[k]) ** 2
    total, start = 0.0, 0
    for i in range(first.shape[1]):
        for j in range(second.shape[1]):
            g1, g2, a, b = first[1, i], second[1, j], d13[i], d23[j]
            d12 = (first[0, i] - second[0, j]) ** 2 + (g1 + g2) ** 2
            top, product = first[2, i] * second[2, j] * d12 / np.pi, g1 * g2
            if len(out):
                row = out[start : start + len(c3)]
                for k in range(len(c3)):
                    bottom = product * d12 + g3[k] * (g1 * a[k] + g2 * b[k] + 4 * product * (g1 + g2 + g3[k]))
                    row[k] = top * w3[k] * a[k] * b[k] / bottom
            else:
                for k in range(len(c3)):
                    bottom = product * d12 + g3[k] * (g1 * a[k] + g2 * b[k] + 4 * product * (g1 + g2 + g3[k]))
                    total += top * w3[k] * a[k] * b[k] / bottom
            start += len(c3)
    return total / start


@numba.njit(parallel=True, **_FAST)
def log_means(x: np.ndarray, y: np.ndarray, z: np.ndarray, mu0: float) -> np.ndarray:
    found = np.empty(len(x))
    for row in numba.prange(len(x)):
        found[row] = np.log(_ratios(x[row], y[row], z[row], mu0, np.empty(0)))
    return found


@numba.njit(parallel=True, **_FAST)
def log_medians(x: np.ndarray, y: np.ndarray, z: np.ndarray, mu0: float) -> np.ndarray:
    found, count = np.empty(len(x)), 1
    for n in (x.shape[1], y.shape[1], z.shape[1]):
        count *= n * (n - 1) // 2
    for row in numba.prange(len(x)):
        ratios = np.empty(count)
        _ratios(x[row], y[row], z[row], mu0, ratios)
        found[row] = np.log(np.median(ratios))
    return found
