"""The ratios m_first / m_last of all training samples of one data set, in vectorised NumPy.

It uses the same closed forms as jaxbf, and for the other two models the tables of the Numba rivals.
"""

from collections.abc import Sequence

import numpy as np

from bench.rival_tables import gamma_tables, genexp_tables, lookup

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


def _excesses(x: np.ndarray) -> np.ndarray:
    i, j = np.triu_indices(len(x), 1)
    return (x[i] - x[j]) ** 2 / (4 * x[i] * x[j])


def gamma(groups: Groups) -> np.ndarray:
    (m1, _), (m2, _), (e1, e2) = *map(_pairs, groups), map(_excesses, groups)
    within, between = e1[:, None] * (1 + e2) + e2, (m1[:, None] - m2) ** 2 / (4 * m1[:, None] * m2)
    pooled, apart = gamma_tables()
    return (lookup(pooled, within + (1 + within) * between * (2 + between)) * lookup(apart, within)).ravel()


def genexp(groups: Groups) -> np.ndarray:
    return lookup(genexp_tables()[0], _excesses(groups[0]))


def median(ratios: np.ndarray) -> float:
    """One partition in place, which is faster than np.median's two."""
    middle = len(ratios) // 2
    ratios.partition(middle)
    return ratios[middle] if len(ratios) % 2 else (ratios[middle] + ratios[:middle].max()) / 2
