"""The ratios m_first / m_last of all training samples of one data set, in vectorised NumPy.

It uses the same closed forms as jaxbf, and for the other two models jaxbf's own tables.
"""

from collections.abc import Sequence

import numpy as np

from jaxbf._models.gamma_means import training_table
from jaxbf._models.genexp_shape import _pair_table
from jaxbf._numerics.table import Table

Groups = Sequence[np.ndarray]


def _pairs(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    i, j = np.triu_indices(len(x), 1)
    return (x[i] + x[j]) / 2, abs(x[i] - x[j]) / 2


def normal(groups: Groups) -> np.ndarray:
    """Three groups and mu0 = 0, one cache-sized slab at a time."""
    (c1, g1), (c2, g2), (c3, g3) = map(_pairs, groups)
    w1, w2, w3 = (g / (g * g + c * c) for c, g in ((c1, g1), (c2, g2), (c3, g3)))
    d12 = (c1[:, None] - c2) ** 2 + (g1[:, None] + g2) ** 2
    d13 = (c1[:, None] - c3) ** 2 + (g1[:, None] + g3) ** 2
    d23 = (c2[:, None] - c3) ** 2 + (g2[:, None] + g3) ** 2
    top23, top13 = d23 * w2[:, None], d13 * w3 * (w1[:, None] / np.pi)
    fixed, linear = g2[:, None] * g3 * d23, 4 * g2[:, None] * g3
    rest = linear * (g2[:, None] + g3)
    ratios = np.empty((len(c1), len(c2), len(c3)))
    for i, slab in enumerate(ratios):
        np.multiply(linear, g1[i], out=slab)
        slab += rest
        slab += g3 * d13[i]
        slab += (g2 * d12[i])[:, None]
        slab *= g1[i]
        slab += fixed
        np.divide(top23, slab, out=slab)
        slab *= top13[i]
        slab *= d12[i, :, None]
    return ratios.ravel()


def lognormal(groups: Groups) -> np.ndarray:
    (c1, g1), (c2, g2) = (_pairs(np.log(x)) for x in groups)
    distance, gaps = (c1[:, None] - c2) ** 2, g1[:, None] + g2
    half_squares = (g1**2)[:, None] + g2**2 + distance / 2
    scale = np.sqrt(1 / 8) * g1[:, None] * g2
    return (scale * (distance + gaps**2) / (gaps * half_squares * np.sqrt(half_squares))).ravel()


def _lookup(table: Table, function: int, x: np.ndarray) -> np.ndarray:
    place = (x - table.start) * 16
    cell = place.astype(np.intp)
    offset, value = place - cell - 0.5, table.coefficients[function, -1][cell]
    for row in table.coefficients[function, -2::-1]:
        value *= offset
        value += row[cell]
    return value


def gamma(groups: Groups) -> np.ndarray:
    (m1, g1), (m2, g2) = map(_pairs, groups)
    within = -np.log1p(-((g1 / m1) ** 2))[:, None] - np.log1p(-((g2 / m2) ** 2))
    total = within - 2 * np.log1p(-(((m1[:, None] - m2) / (m1[:, None] + m2)) ** 2))
    table = training_table(2)
    return np.exp(_lookup(table, 0, np.log(total)) - _lookup(table, 1, np.log(within))).ravel()


def genexp(groups: Groups) -> np.ndarray:
    half_gap = _pairs(np.log(groups[0]))[1]
    log_gap, table = np.log(2 * half_gap), _pair_table()
    return np.cosh(half_gap) ** 2 * np.exp(_lookup(table, 0, log_gap) - _lookup(table, 1, log_gap))


def median(ratios: np.ndarray) -> float:
    """One partition in place, which is faster than np.median's two."""
    middle = len(ratios) // 2
    ratios.partition(middle)
    return ratios[middle] if len(ratios) % 2 else (ratios[middle] + ratios[:middle].max()) / 2
