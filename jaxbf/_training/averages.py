"""The three averages over training samples. Each declares which series it averages, and with which accumulator."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.precision import namespace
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
    ``weighted`` averages weighted samples in memory. ``far`` is the limit of `is_fragile`, or 0 to turn that check off.
    """

    series: Callable[[Ratios, Any], Series]
    of_logs: type[Accumulator]
    of_ratios: type[Accumulator]
    weighted: Callable[..., tuple[Array, Array, Array]]
    far: float

    def moved(self, shift: Any) -> Any:
        """Return the mean ``shift`` of the logs over the pairs of hypotheses, as a multiple of ``far``."""
        return abs(shift).mean() / self.far

    def is_fragile(self, shift: Any, share_close: Any) -> Any:
        """Return whether samples with a close pair are at most half of all, and yet ``shift`` the logs far."""
        return (share_close <= 0.5) & (self.moved(shift) > 1)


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


def by_pair(signs: np.ndarray, parts: Any) -> Any:
    """Return ``signs @ parts``, in which a part that is not finite spoils only the pairs that it belongs to."""
    return namespace(parts).where(signs != 0, signs * parts, 0).sum(axis=1)


AVERAGES = {
    "mean": Average(_shares, LogMean, PositiveMean, weighted_averages.mean, math.log(3)),
    "geometric": Average(_ratios, Mean, MeanLog, weighted_averages.geometric, math.log(3)),
    "median": Average(_ratios, Median, Median, weighted_averages.median, 0),
}
