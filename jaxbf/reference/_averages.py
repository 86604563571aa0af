"""How each intrinsic method averages m_i / m_j over the training samples, and its sampling error."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxbf.reference._training import TrainingTable

_STANDARD_ERRORS = 4
# A cumulative weight this near to one half counts as one half.
_HALF_WITHIN = 1e-11


class Average(NamedTuple):
    """The log of an average. The last two fields matter only for a random subset, whose counts are all 1."""

    value: float
    sampling_error: float
    effective_samples: float


def arithmetic(table: TrainingTable, i: int, j: int, union: tuple[int, ...]) -> Average:
    log_mean, relative = _mean(table.log_m[i] - table.log_m[j], table.counts)
    return Average(log_mean, _sampling_error(relative), _effective_samples(relative))


def geometric(table: TrainingTable, i: int, j: int, union: tuple[int, ...]) -> Average:
    log_ratios = table.log_m[i] - table.log_m[j]
    return Average(np.average(log_ratios, weights=table.counts), _sampling_error(log_ratios), len(log_ratios))


def encompassing(table: TrainingTable, i: int, j: int, union: tuple[int, ...]) -> Average:
    log_union = logsumexp(table.log_m[list(union)], axis=0)
    log_above, above = _mean(table.log_m[i] - log_union, table.counts)
    log_below, below = _mean(table.log_m[j] - log_union, table.counts)
    effective = min(_effective_samples(above), _effective_samples(below))
    return Average(log_above - log_below, _sampling_error(above - below), effective)


def median(table: TrainingTable, i: int, j: int, union: tuple[int, ...]) -> Average:
    log_ratios = table.log_m[i] - table.log_m[j]
    order = np.argsort(log_ratios)
    last_ranks = np.cumsum(table.counts[order])
    size = last_ranks[-1]
    if table.weighted:
        beside = np.searchsorted(last_ranks / size, [0.5 - _HALF_WITHIN, 0.5 + _HALF_WITHIN])
        return Average(logsumexp(log_ratios[order[beside]]) - np.log(2), 0.0, len(order))

    def ranked(*ranks: float) -> np.ndarray:
        return log_ratios[order[np.searchsorted(last_ranks, np.clip(ranks, 1, size))]]

    value = logsumexp(ranked((size + 1) // 2, size // 2 + 1)) - np.log(2)
    # The rank of the true median in a random subset is binomial, with standard deviation √size / 2.
    margin = _STANDARD_ERRORS * np.sqrt(size) / 2
    bounds = ranked(np.floor(size / 2 - margin), np.ceil(size / 2 + margin + 1))
    return Average(value, abs(bounds - value).max(), size)


def through_full(average: Callable[..., Average]) -> Callable[..., Average]:
    """Return a version of ``average`` that averages each hypothesis against the full model separately.

    It is for tables whose marginals are relative to the full model's.
    """

    def of_pair(table: TrainingTable, i: int, j: int, union: tuple[int, ...]) -> Average:
        full, table = len(table.log_m), table._replace(log_m=np.vstack([table.log_m, np.zeros(len(table.counts))]))
        one, other = (average(table, own, full, (full,)) for own in (i, j))
        return Average(one.value - other.value, one.sampling_error + other.sampling_error, min(one[2], other[2]))

    return of_pair


def _mean(logs: np.ndarray, counts: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the log of the mean of exp(logs), and each term relative to that mean."""
    log_mean = logsumexp(logs, b=counts) - np.log(counts.sum())
    return log_mean, np.exp(logs - log_mean)


def _sampling_error(terms: np.ndarray) -> float:
    return _STANDARD_ERRORS * terms.std(ddof=1) / np.sqrt(len(terms)) if len(terms) > 1 else np.inf


def _effective_samples(terms: np.ndarray) -> float:
    return terms.sum() ** 2 / (terms**2).sum()
