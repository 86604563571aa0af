"""The streaming loop over training samples, which computes all the averages together.

`sampling` defines the segments, chunks, lanes and turns that it runs over. For a median, a *pilot* subsample
first brackets the middle ranks, and the full pass stores only the ratios inside that bracket.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import as_one_kernel, footprint, materialize
from jaxbf._engine.layout import Layout, Target, choose_layout
from jaxbf._engine.sums import FilterBuffer, batch_max, empty, keep, unrolled_loop
from jaxbf._numerics import selection
from jaxbf._numerics.elementary import exp, log
from jaxbf._training.averages import AVERAGES, STANDARD_ERRORS, Estimate, correction, log_midpoint, series_of
from jaxbf._training.sampling import Draws, Extent, SampleCounts, SamplingBounds, Source
from jaxbf._training.scheme import ModelData, Ratios, TrainingAverages

# Streaming accumulators, which average each series of ratios one tile of training samples at a time.
#
# Each lane has its own running sums, so adding a tile is an elementwise operation. A *part* is the subtotal over the
# turns of one chunk (`sampling` defines both), and is then added to the *total*. If the samples are drawn at
# random, a chunk has one turn. A part is then a single value, so the squared parts give the variance without extra work
# in the inner loop.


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
        search = selection.advance(total.search, total.kept, jnp.stack(ranks), full, self.logs, layout.stretch)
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


# Each average's accumulator for a model that gives log marginals, and for one that gives ratios.
_OF_LOGS = {"mean": LogMean, "geometric": Mean, "median": Median}
_OF_RATIOS = {"mean": PositiveMean, "geometric": MeanLog, "median": Median}


# The loop, which makes a few passes over the samples.

# Up to this many samples, a median stores them all and needs no pilot.
_FEW = 2000
_BUFFER_ROOM = 1 << 23
# The phases of the loop. _PILOT brackets a median. _FULL takes all samples, and repeats until the median is found.
# _TRIAL takes a subsample without the close pairs. Only if its averages differ much does _WITHOUT take all samples
# without them.
_PILOT, _FULL, _TRIAL, _WITHOUT, _DONE = range(5)


class _Totals(NamedTuple):
    tallies: dict[str, Any]
    used: Array
    error: Array


class _State(NamedTuple):
    phase: Array
    search: selection.Search | None
    buffer: Array | None
    training: TrainingAverages


class StreamingAverages:
    """The loop that computes the named averages on a target device, for data sets shaped like ``model_data``."""

    def __init__(
        self,
        bounds: SamplingBounds,
        averages: tuple[str, ...],
        target: Target,
        model_data: ModelData,
        variants: int = 1,
    ) -> None:
        self.bounds, self.model, self.is_cpu = bounds, model_data.model, target.is_cpu
        self.most = max(bounds.most_listed, bounds.most_drawn)
        blank = functools.partial(ModelData.blank_tile, subset_sizes=bounds.subset_sizes, precision=bounds.precision)
        self.kernel = footprint(blank, model_data.with_gaps())
        self.like = self.kernel.shapes
        self.layout = choose_layout(target, self.kernel, self.most, len(bounds.subset_sizes), variants)
        self.signs: dict[str, np.ndarray] = {}
        self.tallies: dict[str, Accumulator] = {}
        logs, zeros = self.like.ratio is None, jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), self.like)
        for name in averages:
            values, self.signs[name] = series_of(name, zeros, self.model)
            like = [jax.ShapeDtypeStruct((self.layout.lanes,), x.dtype) for x in values]
            self.tallies[name] = (_OF_LOGS if logs else _OF_RATIOS)[name](like, logs)
        # If ratios feed only one sum, they need not be materialized, and unrolled turns share loads of the outer
        # features.
        self.fuses = not logs and list(self.tallies) == ["mean"]
        self.median = cast(Median | None, self.tallies.get("median"))
        if self.median:
            self.median.watches = logs or "mean" not in self.tallies

    def buffer(self, room: int = _BUFFER_ROOM) -> Array | None:
        """Return a median's buffer of at most about ``room`` values, which a caller can reuse for the next data set."""
        return self.median.buffer(self.most, self.layout, room) if self.median else None

    def as_kernel(self, loop: Callable[..., Any]) -> Callable[..., Any]:
        """Return a function that calls `run`, as one piece of machine code if the layout allows it."""
        return as_one_kernel(loop) if self.layout.is_one_kernel else loop

    def run(self, model_data: ModelData, plan: SampleCounts, seed: Array, buffer: Any) -> tuple[TrainingAverages, Any]:
        layout, median, model_data = self.layout, self.median, model_data.with_gaps()
        source = Source(self.bounds, plan, model_data.sample.values.shape[1], layout.lanes, layout.turns, self.is_cpu)
        scale = 0.0 if self.like.ratio is None else model_data.blank_tile(self.bounds.subset_sizes).log_scale
        checked = [name for name in self.tallies if AVERAGES[name].far and max(self.bounds.subset_sizes) > 1]

        def start(search: Any, buffer: Any) -> _Totals:
            tallies = {
                n: t.resume(search, buffer) if isinstance(t, Median) else t.start() for n, t in self.tallies.items()
            }
            error = jnp.zeros(layout.lanes if self.like.error.shape else (), self.like.error.dtype)
            return _Totals(tallies, jnp.zeros(layout.lanes, jnp.int64), error)

        def summary(totals: _Totals, share: Array) -> TrainingAverages:
            used, corrections = totals.used.sum(), {}
            for name, tally in self.tallies.items():
                found = tally.estimate(totals.tallies[name], jnp.maximum(used, 1))
                corrections[name] = correction(found, self.signs[name], source.plan.drawn, scale)
            if median and not median.watches:
                value = jnp.where(jnp.isnan(corrections["mean"].log_value), jnp.nan, corrections["median"].log_value)
                corrections["median"] = corrections["median"]._replace(log_value=value)
            return TrainingAverages(corrections, totals.error.max().astype(float), used, share)

        def one_pass(state: _State) -> _State:
            phase, search, buffer, training = state
            is_whole, pilot = (phase == _FULL) | (phase == _WITHOUT), _pilot(source, is_trial=phase == _TRIAL)
            visit = jax.tree.map(functools.partial(jnp.where, is_whole), source.extent, pilot)
            data = model_data._replace(without_close=phase > _FULL)
            (totals, share), unsolved = self._sweep(data, source, seed, visit, start(search, buffer)), jnp.array(False)
            if median:
                ranks, count = totals.tallies["median"], totals.used.sum() * (phase <= _FULL)
                search = median.advance(ranks, count, source.plan.drawn, phase > _PILOT, layout)
                totals.tallies["median"] = ranks._replace(search=search)
                buffer, unsolved = ranks.kept.values, ~search.solved.all()
            found = summary(totals, share)
            training = jax.tree.map(functools.partial(jnp.where, phase == _FULL), found, training)
            in_doubt, share_close = jnp.array(False), (training.used - found.used) / training.used
            for name in checked:
                own, average = training.corrections[name], AVERAGES[name]
                shift = own.log_value - found.corrections[name].log_value
                fragile = (phase == _WITHOUT) & average.is_fragile(shift, share_close)
                training.corrections[name] = own._replace(fragile=fragile)
                in_doubt |= ~(average.moved(shift) < 0.5)
            goes_on = batch_max(jnp.where(phase == _TRIAL, in_doubt, unsolved).astype(jnp.int32)) > 0
            after_full = jnp.where(goes_on, _FULL, _TRIAL if checked else _DONE)
            following = jnp.array([_FULL, after_full, jnp.where(goes_on, _WITHOUT, _DONE), _DONE])[phase]
            return _State(following, search, buffer, training)

        search = selection.new_search(len(buffer), 4 if self.bounds.most_drawn else 2, buffer.dtype) if median else None
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: summary(start(search, buffer), jnp.zeros(()))))
        first = jnp.where(bool(median) & (source.samples > _FEW), _PILOT, jnp.int64(_FULL))
        last = lax.while_loop(lambda state: state.phase < _DONE, one_pass, _State(first, search, buffer, blank))
        return last.training, last.buffer

    def _sweep(self, model_data: ModelData, source: Source, seed: Array, visit: Extent, totals: _Totals) -> Any:
        """Add evenly spread tiles of the source to the totals, and return those and the usable fraction of samples.

        ``visit`` says how many tiles to take. If it is the source's extent, all are taken.
        """

        def over_segment(segment: Array, state: tuple[_Totals, Array, Array]) -> tuple[_Totals, Array, Array]:
            draws = source.draw(seed, segment, model_data._replace(without_close=False).usable)
            totals = self._over_chunks(model_data, source, draws, segment, visit, state[0])
            return (totals, *state[1:]) if draws is None else (totals, state[1] + draws.joined, state[2] + draws.share)

        start = totals, jnp.int64(0), jnp.zeros(len(self.bounds.subset_sizes))
        totals, joined, shares = lax.fori_loop(jnp.int64(0), jnp.int64(visit.segments), over_segment, start)
        used = totals.used.sum()
        drawn = (shares / visit.segments).prod() * used / jnp.maximum(joined, 1)
        return totals, source.either(lambda: used / source.samples, lambda: drawn)

    def _over_chunks(
        self, model_data: ModelData, source: Source, draws: Draws | None, segment: Array, visit: Extent, totals: _Totals
    ) -> _Totals:
        lanes, precision = source.lanes, self.bounds.precision
        turns = jnp.clip(source.extent.turns - segment * source.turns, 1, source.turns)
        taken = jnp.minimum(visit.turns, turns)
        stride = turns // taken

        def inner_features(chunk: Array, piece: Array) -> Any:
            ranks = segment * source.turns + piece * lanes + jnp.arange(lanes)
            return model_data.features(source.inner_members(draws, chunk, ranks), source.inner, precision)

        def over_chunk(number: Array, state: tuple[_Totals, Any]) -> tuple[_Totals, Any]:
            totals, table = state
            chunk = number * source.extent.chunks // visit.chunks
            members, real = source.outer_members(draws, chunk)
            outer, real = materialize((model_data.features(members, source.outer, precision), real))

            def fill(piece: Array, table: Any) -> Any:
                update = functools.partial(lax.dynamic_update_slice_in_dim, start_index=piece * lanes, axis=0)
                return jax.tree.map(update, table, inner_features(chunk, piece))

            # In turn t, lane l is paired with inner subset l + t, so even one turn samples many outer and inner
            # subsets.
            pieces = source.either(lambda: jnp.where(number == 0, (turns - 2) // lanes + 2, 0), lambda: jnp.int64(1))
            table = lax.fori_loop(jnp.int64(0), pieces, fill, table) if source.inner else table
            offset = number * 7919 % (turns - (taken - 1) * stride)

            def add_turn(turn: Array, parts: _Totals) -> _Totals:
                place = offset + turn * stride
                inner = jax.tree.map(
                    lambda x: lax.dynamic_slice(x, [place], [lanes], allow_negative_indices=False), table
                )
                return self._add(parts, model_data.ratios(outer + inner, real))

            opened = {name: tally.open(totals.tallies[name]) for name, tally in self.tallies.items()}
            parts = _Totals(opened, jnp.zeros(lanes, jnp.int32), totals.error)
            parts = (
                unrolled_loop(taken, add_turn, parts, 4 if self.fuses else 1)
                if source.inner
                else add_turn(taken, parts)
            )
            closed = {n: tally.close(totals.tallies[n], parts.tallies[n]) for n, tally in self.tallies.items()}
            return _Totals(closed, totals.used + parts.used, parts.error), table

        inner_features = jax.jit(inner_features)
        example = inner_features.eval_shape(segment, segment)
        table = jax.tree.map(lambda leaf: jnp.zeros(source.turns + lanes, leaf.dtype), example)
        return lax.fori_loop(jnp.int64(0), jnp.int64(visit.chunks), over_chunk, (totals, table))[0]

    def _add(self, parts: _Totals, tile: Ratios) -> _Totals:
        if tile.ratio is None:
            tile = tile._replace(log_m=materialize(tile.log_m))
        elif not self.fuses:
            tile = tile._replace(ratio=materialize(tile.ratio))
        series = {name: series_of(name, tile, self.model).values for name in self.tallies}
        tallies = {n: t.add(parts.tallies[n], series[n], tile.usable) for n, t in self.tallies.items()}
        error = jnp.where(tile.usable, tile.error, 0) if self.like.error.shape else tile.error
        return _Totals(tallies, parts.used + tile.usable, jnp.maximum(parts.error, error))


def _pilot(source: Source, is_trial: Array) -> Extent:
    """Return the extent of a subsample, for a median's pilot or for the trial without close pairs.

    A pilot takes about samples^(2/3), which balances its own size against the number of ratios in its bracket. A trial
    takes fewer, and from few chunks, because a chunk's features would cost more than its samples.
    """
    samples, (segments, chunks, _) = jnp.asarray(source.samples, float), source.extent
    wanted = jnp.where(is_trial, 4 * jnp.sqrt(samples), samples ** (2 / 3)) / source.lanes

    def enough(tiles: Array, most: Any) -> Array:
        return jnp.minimum(jnp.ceil(tiles).astype(jnp.int64), most)

    spread = jnp.where(is_trial, jnp.minimum(chunks, 3), chunks)
    turns = enough(wanted / (segments * spread), source.turns)
    listed = Extent(segments, enough(wanted / (segments * turns), chunks), turns)
    drawn = Extent(enough(wanted / chunks, segments), jnp.where(is_trial, enough(2 * wanted, chunks), chunks), 1)
    return source.either(lambda: listed, lambda: drawn)
