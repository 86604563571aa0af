"""The three averages over training samples. Each declares which series it averages, and with which accumulator."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._numerics.elementary import exp, log
from jaxbf._result import pairs
from jaxbf._training import weighted_averages
from jaxbf._training.accumulators import Accumulator, LogMean, Mean, MeanLog, Median, PositiveMean
from jaxbf._training.ratios import Ratios


class Series(NamedTuple):
    """The series to average over a tile, and the matrix that maps their averages to each pair's log correction."""

    values: list[Array]
    signs: np.ndarray


class Average(NamedTuple):
    """One kind of average, with an implementation for each way of holding the samples.

    ``of_logs`` is the accumulator for a model that gives log marginals, and ``of_ratios`` for one that gives ratios.
    ``weighted`` averages weighted samples in memory, and ``plain`` returns the log average of a sequence of NumPy
    arrays. A result is flagged if leaving out the close pairs changes its logs by more than ``far``,
    on average over the pairs of hypotheses. A ``far`` of 0 turns that check off.
    """

    series: Callable[[Ratios, Any], Series]
    of_logs: type[Accumulator]
    of_ratios: type[Accumulator]
    weighted: Callable[[Array, Array, weighted_averages.Drawing], tuple[Array, Array, Array]]
    plain: Callable[[Iterable[np.ndarray], bool], Any]
    far: float


def _ratios(tile: Ratios, union: Any) -> Series:
    if tile.log_m is None:
        return Series([tile.ratio], np.eye(1))  # type: ignore[list-item]
    if union == ():
        signs = [[(own == i) - (own == j) for own in range(len(tile.log_m))] for j, i in pairs(len(tile.log_m))]
        return Series(list(tile.log_m), np.array(signs, float))
    values = [tile.log_m[i] - tile.log_m[j] for j, i in pairs(len(tile.log_m))]
    return Series(values, np.eye(len(values)))


def _shares(tile: Ratios, union: tuple[int, ...]) -> Series:
    """Return the series m_i / m_0, where m_0 is the marginal of the encompassing model."""
    if tile.log_m is None or not union:
        return _ratios(tile, union)
    whole, *others = (tile.log_m[member] for member in union)
    for other in others:
        whole = _log_sum(whole, other)
    varying = [i for i in range(len(tile.log_m)) if union != (i,)]
    signs = [[(own == i) - (own == j) for own in varying] for j, i in pairs(len(tile.log_m))]
    return Series([tile.log_m[i] - whole for i in varying], np.array(signs, float))


def _log_sum(one: Any, other: Any) -> Any:
    if isinstance(one, np.ndarray):
        return np.maximum(one, other) + np.log1p(np.exp(-abs(one - other)))
    top = lax.stop_gradient(jnp.maximum(one, other))
    return materialize(top + log(materialize(exp(one - top) + exp(other - top))))


def _mean(parts: Iterable[np.ndarray], logs: bool) -> Any:
    def log_sum(x: np.ndarray) -> Any:
        if not logs:
            return np.log(x.sum())
        top = x.max(initial=np.finfo(float).min)
        return top + np.log(np.exp(x - top).sum())

    sums, counts = np.transpose([(log_sum(x), x.size) for x in parts])
    return sums.max() + np.log(np.exp(sums - sums.max()).sum() / counts.sum())


def _geometric(parts: Iterable[np.ndarray], logs: bool) -> Any:
    total, count = np.sum([((x if logs else np.log(x)).sum(), x.size) for x in parts], axis=0)
    return total / count


def _median(parts: Iterable[np.ndarray], logs: bool) -> Any:
    values = np.concatenate(list(parts), axis=None)
    # NumPy's partition is vectorised for one rank only, so the upper middle value is found as a minimum. A NaN sorts
    # last, so it propagates through that minimum.
    values.partition(lower := (len(values) - 1) // 2)
    middle = np.array([values[lower], values[len(values) // 2 :].min()])
    return np.logaddexp(*(middle if logs else np.log(middle))) - np.log(2)


AVERAGES = {
    "mean": Average(_shares, LogMean, PositiveMean, weighted_averages.mean, _mean, math.log(3)),
    "geometric": Average(_ratios, Mean, MeanLog, weighted_averages.geometric, _geometric, math.log(3)),
    "median": Average(_ratios, Median, Median, weighted_averages.median, _median, 0),
}
