"""The rivals' own interpolation tables, from NumPy and SciPy alone.

A table holds a cubic for each 64th of an octave, so a float's leading bits are its cell and no log is needed.
Every argument is made from the excess (x − y)² / 4xy of pairs, and must lie between LOW and HIGH.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import exprel, gammainc, gammaln, logsumexp, polygamma

LOW, HIGH = 2.0**-70, 2.0**120
SHIFT = 46
FIRST = int(np.float64(LOW).view(np.int64)) >> SHIFT
_LAST = int(np.float64(HIGH).view(np.int64)) >> SHIFT


def _cubics(function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    edges = (np.arange(FIRST, _LAST + 2) << SHIFT).view(np.float64)
    middle, half, nodes = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2, np.cos(np.pi * (np.arange(4) + 0.5) / 4)
    local = np.linalg.solve(np.vander(nodes, increasing=True), function(middle + half * nodes[:, None]))
    a, b, c, d = local / half ** np.arange(4)[:, None]
    return np.stack(
        [a - middle * (b - middle * (c - middle * d)), b - middle * (2 * c - 3 * middle * d), c - 3 * middle * d, d], 1
    )


def lookup(table: np.ndarray, x: np.ndarray) -> np.ndarray:
    x = x.clip(LOW, HIGH)
    rows = table.take((x.view(np.int64) >> SHIFT) - FIRST, axis=0)
    return rows[..., 0] + x * (rows[..., 1] + x * (rows[..., 2] + x * rows[..., 3]))


def _stirling_remainder(x: np.ndarray) -> np.ndarray:
    series = (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x
    return np.where(x > 30, series, gammaln(x) - (x - 0.5) * np.log(x) + x - 0.5 * np.log(2 * np.pi))


def gamma_log_weight(blocks: Sequence[float], u: np.ndarray) -> np.ndarray:
    """The gamma model's log integrand in u = log ν, without −tν. A block is b times a size."""
    shape, count = np.exp(u), sum(blocks)
    series = 0.5 + (1 / 6 - (1 / 30 - 1 / (42 * shape**2)) / shape**2) / shape
    prior = np.where(shape > 30, series, shape * (shape * polygamma(1, shape) - 1))
    rest = sum(_stirling_remainder(a * shape) - 0.5 * np.log(a) for a in blocks) - count * _stirling_remainder(shape)
    return 0.5 * (count - len(blocks)) * (u - np.log(2 * np.pi)) + rest + 0.5 * np.log(prior)


@functools.cache
def gamma_tables() -> tuple[np.ndarray, np.ndarray]:
    """m_1 and 1 / m_2 of two pairs, each as a function of exp(t) − 1."""
    log_t, u = np.arange(-50, 6, 0.1), np.arange(-26, 56, 0.2)

    def table(blocks: tuple[int, ...], sign: int) -> np.ndarray:
        log_m = logsumexp(gamma_log_weight(blocks, u) - np.exp(log_t[:, None] + u), axis=1)
        spline = make_interp_spline(log_t, sign * log_m, 7)
        return _cubics(lambda x: np.exp(spline(np.log(np.log1p(x)))))

    return table((4,), 1), table((2, 2), -1)


@functools.cache
def genexp_tables() -> tuple[np.ndarray, np.ndarray]:
    """m_1 / m_3 and m_1 / (m_1 + m_3) of a pair, as functions of its excess."""
    log_excess, v = np.arange(-50, 85, 0.25), np.arange(-34, 30, 0.125)
    gap = 2 * np.arcsinh(np.exp(log_excess / 2))[:, None]
    # The map makes the algebraic left tail of m_1 exponential.
    u, slope = v - np.exp(-v - 2), 1 + np.exp(-v - 2)
    rate, x = np.exp(u), 2 / (1 + np.exp([gap, -gap]))
    y, spread = rate * x, rate * 2 * np.tanh(gap / 2)
    far = y.clip(0.5, 40)
    # −log(1 − exp(−y)) times exp(y), which cannot underflow.
    scaled = np.where(y < 0.5, -(u + np.log(x * exprel(-y))), -np.log1p(-np.exp(-far))) * np.exp(y.clip(0, 40))
    scaled = scaled[0] + np.exp(-spread) * scaled[1]
    z = np.maximum(scaled * np.exp(-y[0]), 1e-100)
    above = np.exp(2 * u - spread) * (1 + z) / scaled**2
    below = np.exp(-2 * rate) * gammainc(2, z) / (z * z * (x * exprel(-y)).prod(0))
    spline = make_interp_spline(log_excess, np.log((below @ slope) / (above @ slope)), 7)
    return _cubics(lambda e: np.exp(spline(np.log(e)))), _cubics(lambda e: 1 / (1 + np.exp(-spline(np.log(e)))))
