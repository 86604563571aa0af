"""The three averages over training samples: in memory, with weights, and as a stream."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.layout import Layout
from jaxbf._engine.settings import constant, namespace
from jaxbf._engine.sums import FilterBuffer, batch_max, empty, keep
from jaxbf._numerics import selection
from jaxbf._numerics.elementary import exp, log
from jaxbf._result import pairs
from jaxbf._training.scheme import Ratios

# The averages of training samples with weights that sum to 1, in NumPy or in JAX.
#
# Each returns the log of the average, four standard errors of that log, and the effective sample size. The last two
# apply only if the samples were drawn at random, and are skipped without a `Drawing`. Equal weights may be one number.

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


def geometric(logs: Any, weights: Any, drawing: Drawing | None) -> tuple[Any, Any, Any]:
    mean = _weighted_sum(weights, logs)
    return (mean, drawing.error(weights, logs - mean), drawing.draws) if drawing else (mean, 0.0, len(logs))


def mean(logs: Any, weights: Any, drawing: Drawing | None) -> tuple[Any, Any, Any]:
    xp = namespace(logs)
    top = constant(xp.max(logs, where=weights > 0, initial=-1e300))
    terms = exp(jnp.minimum(logs - top, 1.0)) if xp is jnp else np.exp(logs - top)
    value = top + xp.log(total := _weighted_sum(weights, terms))
    if drawing is None:
        return value, 0.0, len(logs)
    relative = lax.stop_gradient(terms / total)
    return value, drawing.error(weights, relative - 1), drawing.draws / (weights @ relative**2)


def _weighted_sum(weights: Any, values: Any) -> Any:
    return weights @ values if np.ndim(weights) else weights * values.sum()


def median(logs: Any, weights: Any, drawing: Drawing | None) -> tuple[Any, Any, Any]:
    if drawing is None:
        # Listed samples with equal weights need no sort. NumPy's partition is vectorised for one rank only, so the
        # upper middle value is found as a minimum. A NaN sorts last, so it propagates through that minimum.
        values = np.partition(logs, lower := (len(logs) - 1) // 2)
        return np.logaddexp(values[lower], values[len(logs) // 2 :].min()) - np.log(2), 0.0, len(logs)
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


# Streaming accumulators, which average each series of ratios one tile of training samples at a time.
#
# Each lane has its own running sums, so adding a tile is an elementwise operation. A *part* is the subtotal over the
# turns of one chunk (`sampling` defines both), and is then added to the *total*. If the samples are drawn at
# random, a chunk has one turn. A part is then a single value, so the squared parts give the variance without extra work
# in the inner loop.

STANDARD_ERRORS = 4.0


class Estimate(NamedTuple):
    """The log average of each series and, for drawn samples, its Monte Carlo error and effective sample size.

    ``anchor`` is the part of the result that its derivative needs, such as the two middle ratios of a median.
    """

    log_value: Array
    sampling_error: Array
    effective_count: Array
    anchor: Array


class Accumulator:
    """The base class of the streaming averages.

    `start` returns an empty total. For each chunk, `open` begins a part, `add` adds a tile to it, and `close` adds the
    part to the total. `estimate` turns the total into the result. ``like`` gives the shape and type of each series, and
    ``logs`` says whether the series are logs or plain ratios.
    """

    def __init__(self, like: list[Any], logs: bool) -> None:
        self.like, self.logs = like, logs

    def start(self) -> Any:
        return [(jnp.zeros(x.shape), jnp.zeros(x.shape)) for x in self.like]

    def open(self, total: Any) -> Any:
        return [jnp.zeros_like(x) for x in self.like]

    def add(self, part: Any, series: list[Array], usable: Array) -> Any:
        raise NotImplementedError

    def close(self, total: Any, part: Any) -> Any:
        return [(first + x, second + x.astype(float) ** 2) for (first, second), x in zip(total, part, strict=True)]

    def estimate(self, total: Any, count: Array) -> Estimate:
        raise NotImplementedError

    def smooth_terms(self, values: Array, usable: Array, anchor: Array) -> Array:
        """Return sums over one tile of one series. `smooth_value` turns their totals into a differentiable average."""
        raise NotImplementedError

    def smooth_value(self, sums: Array) -> Array:
        raise NotImplementedError


class Mean(Accumulator):
    """The mean of log ratios, which is the log of the geometric mean."""

    def add(self, part: Any, series: list[Array], usable: Array) -> Any:
        return [so_far + jnp.where(usable, x, 0) for so_far, x in zip(part, series, strict=True)]

    def estimate(self, total: Any, count: Array) -> Estimate:
        mean, square = jnp.array(total).sum(axis=2).T / count
        error = STANDARD_ERRORS * jnp.sqrt(jnp.maximum(square - mean**2, 0) / count)
        return Estimate(mean, error, jnp.full_like(mean, count), jnp.full_like(mean, count))

    def smooth_terms(self, values: Array, usable: Array, anchor: Array) -> Array:
        return jnp.where(usable, values, 0).sum() / anchor

    def smooth_value(self, sums: Array) -> Array:
        return sums


class MeanLog(Mean):
    """The mean log of plain ratios. A part multiplies their mantissas and adds their exponents, to take only
    one log.
    """

    def open(self, total: Any) -> Any:
        return [(jnp.ones(x.shape), jnp.zeros(x.shape, jnp.int64)) for x in self.like]

    def add(self, part: Any, series: list[Array], usable: Array) -> Any:
        def one(own: tuple[Array, Array], x: Array) -> tuple[Array, Array]:
            product, exponents = own
            biased = lax.shift_right_logical(lax.bitcast_convert_type(x, jnp.int64), jnp.int64(52))
            return product * (x * lax.bitcast_convert_type((2046 - biased) << 52, float)), exponents + (biased - 1023)

        return [one(own, jnp.where(usable, x, 1).astype(float)) for own, x in zip(part, series, strict=True)]

    def close(self, total: Any, part: Any) -> Any:
        return super().close(total, materialize([log(product) + np.log(2) * exponents for product, exponents in part]))

    def smooth_terms(self, values: Array, usable: Array, anchor: Array) -> Array:
        return log(jnp.where(usable, values, 1)).sum() / anchor


class PositiveMean(Accumulator):
    """The log of the mean of ratios, which are zero where they are not usable."""

    def add(self, part: Any, series: list[Array], usable: Array) -> Any:
        return [so_far + x for so_far, x in zip(part, series, strict=True)]

    def estimate(self, total: Any, count: Array) -> Estimate:
        first, second = jnp.array(total).sum(axis=2).T
        return _log_mean(0.0, first, second, count)

    def smooth_terms(self, values: Array, usable: Array, anchor: Array) -> Array:
        return jnp.where(usable, values, 0).sum()

    def smooth_value(self, sums: Array) -> Array:
        return jnp.log(jnp.where(sums > 0, sums, 1))


class LogMean(PositiveMean):
    """The log of the mean of ratios that are given as logs. To avoid overflow, each sum is divided by its largest term
    so far, exp(shift).
    """

    def start(self) -> Any:
        return [(jnp.full(x.shape, jnp.finfo(x.dtype).min, float), *jnp.zeros((2, *x.shape))) for x in self.like]

    def open(self, total: Any) -> Any:
        return [(jnp.full(x.shape, jnp.finfo(x.dtype).min, x.dtype), jnp.zeros_like(x)) for x in self.like]

    def add(self, part: Any, series: list[Array], usable: Array) -> Any:
        def one(own: tuple[Array, Array], x: Array) -> tuple[Array, Array]:
            shift, so_far = own
            smaller = materialize(exp(-abs(x - shift)))
            return jnp.where(x > shift, x, shift), jnp.where(x > shift, so_far * smaller + 1, so_far + smaller)

        series = materialize([jnp.where(usable, x, -jnp.inf) for x in series])
        return [one(own, x) for own, x in zip(part, series, strict=True)]

    def close(self, total: Any, part: Any) -> Any:
        def one(shift: Array, first: Array, second: Array, own_shift: Array, own: Array) -> tuple[Array, ...]:
            smaller, rises = materialize(exp(-abs(own_shift - shift))), own_shift > shift
            old, new = jnp.where(rises, smaller, 1), own * jnp.where(rises, 1, smaller)
            return jnp.where(rises, own_shift, shift), first * old + new, second * old**2 + new**2

        return [one(*so_far, *own) for so_far, own in zip(total, part, strict=True)]

    def estimate(self, total: Any, count: Array) -> Estimate:
        shift, first, second = jnp.moveaxis(jnp.array(total), 1, 0)
        weight = jnp.exp(shift - shift.max(axis=1, keepdims=True))
        return _log_mean(shift.max(axis=1), (first * weight).sum(axis=1), (second * weight**2).sum(axis=1), count)

    def smooth_terms(self, values: Array, usable: Array, anchor: Array) -> Array:
        return jnp.exp(jnp.where(usable, values - anchor, -jnp.inf)).sum()


def _log_mean(shift: Any, first: Array, second: Array, count: Array) -> Estimate:
    effective, log_mean = first**2 / second, shift + jnp.log(first / count)
    error = STANDARD_ERRORS * jnp.sqrt(jnp.maximum(1 / effective - 1 / count, 0))
    return Estimate(log_mean, error, effective, log_mean)


class Ranks(NamedTuple):
    """The state of one pass of the search for the middle ranks. ``sums`` serve only to detect a NaN, which would
    otherwise shift the ranks unnoticed.
    """

    search: selection.Search
    kept: FilterBuffer
    sums: list[Array]


class Median(Accumulator):
    """The log of the mean of the two middle ratios. Each pass starts with `resume`, and several may be needed."""

    # Whether to check the series for NaN. It is false if another accumulator of the same series already does.
    watches = True

    def buffer(self, samples: int, layout: Layout, room: int) -> Array:
        """Return a buffer for a pilot sample of size samples^(2/3), or for the ratios inside the pilot's bracket."""
        length = max(min(int(4 * samples ** (2 / 3)), room // len(self.like)), 2 * layout.lanes, 2048)
        return jnp.zeros((len(self.like), 1 << length.bit_length()), f"int{8 * self.like[0].dtype.itemsize}")

    def resume(self, search: selection.Search, buffer: Array) -> Ranks:
        return Ranks(search, empty(buffer), super().open(None) if self.watches else [])

    def open(self, total: Ranks) -> Ranks:
        return total

    def add(self, part: Ranks, series: list[Array], usable: Array) -> Ranks:
        none, (low, high) = np.iinfo(part.kept.values.dtype).max, part.search.bracket.T
        keys = jnp.stack([jnp.where(usable, selection.to_keys(x, self.logs), none) for x in series])
        sums = [
            so_far + (jnp.where(usable, x, 0) if self.logs else x) for so_far, x in zip(part.sums, series, strict=False)
        ]
        return Ranks(part.search, keep(part.kept, keys, low, high), sums)

    def close(self, total: Ranks, part: Ranks) -> Ranks:
        return part

    def advance(self, total: Ranks, count: Array, drawn: Any, full: Array, layout: Layout) -> selection.Search:
        lower, upper = jnp.maximum(count - 1, 0) // 2, count // 2
        ranks = [lower, upper]
        if total.search.found.shape[1] > 2:
            # Drawn samples also need the ranks that bound the median's confidence interval.
            reach = jnp.where(drawn & full, jnp.ceil(0.5 * STANDARD_ERRORS * jnp.sqrt(count)), 0).astype(count.dtype)
            ranks = [jnp.maximum(lower - reach, 0), lower, upper, jnp.clip(lower + reach, upper, count - 1)]
        search = selection.advance(total.search, total.kept, jnp.stack(ranks), full, self.logs, layout)
        return search._replace(solved=search.solved | (full & (count == 0)))

    def estimate(self, total: Ranks, count: Array) -> Estimate:
        found = self._as_log(selection.from_keys(total.search.found).astype(float))
        middle = found[:, len(found.T) // 2 - 1 :][:, :2]
        value = log_midpoint(middle)
        value = jnp.where(jnp.isnan(jnp.stack(total.sums).sum(axis=1)), jnp.nan, value) if self.watches else value
        return Estimate(value, abs(found - middle[:, :1]).max(axis=1), jnp.full_like(value, count), middle)

    def smooth_terms(self, values: Array, usable: Array, anchor: Array) -> Array:
        """Return the sum and the count of the values that equal each of the two middle ones, up to rounding."""

        def near(middle: Array) -> Array:
            target = middle if self.logs else jnp.exp(middle)
            slack = 2**15 * jnp.finfo(float).eps * (1 + abs(middle)) * (1 if self.logs else target)
            chosen = usable & (abs(lax.stop_gradient(values) - target) <= slack)
            return jnp.stack([jnp.where(chosen, values, 0).sum(), chosen.sum()])

        return jax.vmap(near)(anchor)

    def smooth_value(self, sums: Array) -> Array:
        total, number = sums.T
        return log_midpoint(self._as_log(jnp.where(number > 0, total, 1) / jnp.maximum(number, 1)))

    def _as_log(self, values: Array) -> Array:
        return values if self.logs else jnp.log(values)


def log_midpoint(middle: Array) -> Array:
    return jnp.logaddexp(middle[..., 0], middle[..., 1]) - np.log(2)


# The three averages over training samples. Each declares which series it averages, and with which accumulator.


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
    "mean": Average(_shares, LogMean, PositiveMean, mean, math.log(3)),
    "geometric": Average(_ratios, Mean, MeanLog, geometric, math.log(3)),
    "median": Average(_ratios, Median, Median, median, 0),
}
