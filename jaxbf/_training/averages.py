"""The three averages over training samples, and their values for samples that are held in memory."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.batches import first_row
from jaxbf._engine.gate import materialize
from jaxbf._engine.settings import namespace
from jaxbf._engine.sums import batch_max
from jaxbf._numerics.elementary import exp, log
from jaxbf._protocol.model import Model
from jaxbf._result import pairs
from jaxbf._training.scheme import Correction, Ratios, TrainingAverages

# The averages of training samples with weights that sum to 1.
#
# Each returns the log of the average, four standard errors of that log, and the effective sample size. The last two
# apply only if the samples were drawn at random.

STANDARD_ERRORS = 4.0
# A cumulative weight this close to one half counts as exactly one half.
_ON_THE_HALF = 1e-11


class Drawing(NamedTuple):
    """A description of how the samples were drawn: there are ``draws`` of them, with equal weights.

    If ``batches`` is 0, the draws are independent. Otherwise they form that many interleaved, independent batches.
    """

    draws: Array
    batches: int

    def error(self, weights: Array, centred: Array) -> Array:
        """Return four standard errors of the weighted mean of these centred values."""
        weights, centred = lax.stop_gradient((weights, centred))
        if not self.batches:
            return STANDARD_ERRORS * jnp.sqrt(weights @ centred**2 / self.draws)
        sums = (weights * centred).reshape(-1, self.batches).sum(axis=0)
        return STANDARD_ERRORS * jnp.sqrt(sums @ sums * self.batches / (self.batches - 1))

    def error_of_rank(self, weights: Array, keys: Array, middle: Array) -> Array:
        """Return four standard errors of the total weight below the median."""
        if not self.batches:
            return 0.5 * STANDARD_ERRORS / jnp.sqrt(self.draws)
        errors = [self.error(weights, below - weights @ below) for below in (keys < middle, keys <= middle)]
        # All batches may agree by chance, so allow for one more draw below the median in a quarter of them.
        return jnp.maximum(*errors) + 0.25 * self.batches / self.draws


def _geometric(logs: Array, weights: Array, drawing: Drawing) -> tuple[Array, Array, Array]:
    mean = weights @ logs
    return mean, drawing.error(weights, logs - mean), drawing.draws


def _mean(logs: Array, weights: Array, drawing: Drawing) -> tuple[Array, Array, Array]:
    top = lax.stop_gradient(jnp.max(logs, where=weights > 0, initial=-1e300))
    terms = exp(jnp.minimum(logs - top, 1.0))
    value = top + jnp.log(total := weights @ terms)
    relative = lax.stop_gradient(terms / total)
    return value, drawing.error(weights, relative - 1), drawing.draws / (weights @ relative**2)


def _median(logs: Array, weights: Array, drawing: Drawing) -> tuple[Array, Array, Array]:
    keys = jnp.where(weights > 0, lax.stop_gradient(logs), jnp.inf)

    def ranking(length: int) -> Array:
        return jnp.append(jnp.argsort(keys[:length], stable=False), jnp.arange(length, len(logs)))

    # Sorting is slow and most of a long buffer is often unused, so sort only a prefix that covers the used part.
    lengths = sorted({min(1 << power, len(logs)) for power in (12, 14, 16, 17, 62)})
    last = batch_max(jnp.where(weights > 0, jnp.arange(len(logs)), 0).max())
    order = lax.switch((last >= np.array(lengths)).sum(), [lambda n=n: ranking(n) for n in lengths])
    below = jnp.cumsum(lax.stop_gradient(weights)[order])

    def around_half(reach: Any) -> Array:
        # Counting by a matrix product compiles to far less code than a binary search.
        ranks = (below < 0.5 + np.array([[-1], [1]]) * reach).astype(float) @ jnp.ones(len(below))
        return logs[order[ranks.astype(int)]]

    middle = around_half(_ON_THE_HALF)
    value = log_midpoint(middle)
    ends = around_half(jnp.minimum(drawing.error_of_rank(weights, keys, middle[0]), 0.5 - _ON_THE_HALF))
    return value, lax.stop_gradient(abs(ends - value).max()), drawing.draws


def log_midpoint(middle: Array) -> Array:
    return jnp.logaddexp(middle[..., 0], middle[..., 1]) - np.log(2)


# The logs of the averages of listed samples with equal weights, in NumPy.


def _listed_mean(logs: np.ndarray) -> Any:
    top = logs.max(initial=-1e300)
    return top + np.log(np.exp(logs - top).mean())


def _listed_median(logs: np.ndarray) -> Any:
    # Listed samples with equal weights need no sort. NumPy's partition is vectorised for one rank only, so the upper
    # middle value is found as a minimum. A NaN sorts last, so it propagates through that minimum.
    values = np.partition(logs, lower := (len(logs) - 1) // 2)
    return np.logaddexp(values[lower], values[len(logs) // 2 :].min()) - np.log(2)


# The three averages over training samples. Each declares which series it averages, and how.


class Series(NamedTuple):
    """The series to average over a tile, and the matrix that maps their averages to each pair's log correction."""

    values: list[Array]
    signs: np.ndarray


class Average(NamedTuple):
    """One kind of average, with an implementation for each way of holding the samples.

    ``listed`` averages listed samples in NumPy, and ``weighted`` weighted ones in JAX; `streaming` has its own
    accumulators. ``far`` is the limit of `is_fragile`, or 0 to turn that check off.
    """

    series: Callable[[Ratios, Any], Series]
    listed: Callable[[np.ndarray], Any]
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
    "mean": Average(_shares, _listed_mean, _mean, math.log(3)),
    "geometric": Average(_ratios, np.mean, _geometric, math.log(3)),
    "median": Average(_ratios, _listed_median, _median, 0),
}


def series_of(name: str, tile: Ratios, model: Model) -> Series:
    """Return the series of one average over a tile.

    With `rough_training`, each series is also averaged with every sample moved up, and down, by its error.
    """
    values, signs = AVERAGES[name].series(tile, model.union)
    sides = (1, -1) if model.rough_training else ()
    moved = [x + side * namespace(x).minimum(tile.error, 50).astype(x.dtype) for side in sides for x in values]
    return Series(values + moved, signs)


class Estimate(NamedTuple):
    """The log average of each series and, for drawn samples, its Monte Carlo error and effective sample size.

    ``anchor`` is the part of the result that its derivative needs, such as the two middle ratios of a median.
    """

    log_value: Array
    sampling_error: Array
    effective_count: Array
    anchor: Array


def correction(found: Estimate, signs: np.ndarray, drawn: Any, log_scale: Any = 0.0) -> Correction:
    """Return each pair's correction from the averages of `series_of`, without a check of close pairs."""
    xp, count = namespace(found), signs.shape[1]
    own, sides = jax.tree.map(lambda leaf: leaf[:count], found), found.log_value.reshape(-1, count)
    return Correction(
        by_pair(signs, own.log_value) + log_scale,
        xp.where(drawn, by_pair(abs(signs), own.sampling_error), 0),
        own.effective_count.min(),
        own.anchor,
        by_pair(abs(signs), abs(sides - sides[0]).max(axis=0)) if len(sides) > 1 else None,
        xp.array(False),
    )


# The averages over training samples that are few enough to hold in memory. The samples may have weights.


class SampleMarginals(NamedTuple):
    """The log marginals and log weights of training samples (axis 0). ``close`` flags the nearly tied samples."""

    log_m: Array
    log_weight: Array
    error: Array
    usable: Array
    close: Array


def in_tiles(marginals: Callable[[Any], SampleMarginals], tiles: Any, active: Array) -> SampleMarginals:
    """Return the ``marginals`` of the tiles on axis 0, end to end. A tile that is not ``active`` is skipped."""
    tile = jax.jit(jax.checkpoint(marginals))
    blank = jax.tree.map(jnp.zeros_like, tile.eval_shape(first_row(tiles)))
    return joined(lax.map(lambda row: lax.cond(batch_max(row[1]), tile, lambda _: blank, row[0]), (tiles, active)))


def joined(tiles: SampleMarginals) -> SampleMarginals:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), tiles)


def averaged(
    averages: tuple[str, ...],
    found: SampleMarginals,
    union: Any,
    drawn: Any,
    has_pairs: bool,
    tried: Any,
    total: Any,
    draws: Any = np.inf,
    batches: int = 0,
) -> TrainingAverages:
    """Return the named averages of the training samples in ``found``.

    ``tried`` of the ``total`` samples were evaluated, and the usable fraction among them estimates that of all.
    ``draws`` caps the sample size in the Monte Carlo standard error. The draws are independent, unless ``batches`` is
    given; then only the batches are.
    """
    used, weights = found.usable.sum(), _normalised(found.log_weight, found.usable)
    # Take the weighted mean of the quadrature errors. A coarse rule has a large estimated error for a few samples, so
    # the maximum would overstate it.
    error = lax.stop_gradient(2 * jnp.where(found.usable, weights * found.error, 0).sum())
    tile = Ratios(tuple(jnp.where(found.usable[:, None], found.log_m, 0).T), None, 0.0, found.usable, 0.0)

    def over(average: Average, series: Array, chosen: Array) -> tuple[Array, Array, Array]:
        weights, count = _normalised(found.log_weight, chosen), jnp.clip(chosen.sum().astype(float), 1, draws)
        return lax.map(lambda logs: average.weighted(logs, weights, Drawing(count, batches)), series)

    def with_error(name: str) -> Correction:
        average, own = AVERAGES[name], error
        values, signs = average.series(tile, union)
        series = jnp.stack(values)
        value, spread, effective = over(average, series, found.usable)
        whole = correction(Estimate(value, spread, effective, value), signs, drawn)
        if average.far and has_pairs:
            shift = by_pair(signs, lax.stop_gradient(over(average, series, found.usable & ~found.close)[0] - value))
            whole = whole._replace(fragile=average.is_fragile(shift, weights @ found.close))
        if name == "mean":
            # The few samples that dominate a mean may be the least accurate, so also weight the errors by contribution.
            shares = lax.map(lambda logs: _normalised(found.log_weight + logs, found.usable), series)
            own = jnp.maximum(error, 2 * (shares @ lax.stop_gradient(jnp.where(found.usable, found.error, 0))).max())
        return whole._replace(error=own)

    return TrainingAverages({name: with_error(name) for name in averages}, 0 * error, used, used / tried, total, drawn)


def _normalised(log_weights: Any, usable: Array) -> Array:
    weights = jnp.where(usable, jnp.exp(log_weights - jnp.where(usable, log_weights, -1e300).max()), 0)
    return lax.stop_gradient(weights / jnp.maximum(weights.sum(), 1))
