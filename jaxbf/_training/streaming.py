"""The streaming loop over training samples, which computes all the averages together.

`sampling` defines the segments, chunks, lanes and turns that it runs over. For a median, a *pilot* subsample
first brackets the middle ranks, and the full pass stores only the ratios inside that bracket.
"""

import copy
import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import as_one_kernel, footprint, materialize
from jaxbf._engine.layout import Target, choose_layout
from jaxbf._engine.sums import unrolled_loop
from jaxbf._numerics import selection
from jaxbf._training.averages import AVERAGES, Accumulator, Estimate, Median, PositiveMean, by_pair
from jaxbf._training.sampling import Draws, Extent, SampleCounts, SamplingBounds, Source
from jaxbf._training.scheme import Correction, ModelData, Ratios, TrainingAverages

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
    totals: _Totals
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
        self.bounds, self.union, self.most = bounds, model_data.model.union, max(bounds.most_listed, bounds.most_drawn)
        blank = functools.partial(ModelData.blank_tile, subset_sizes=bounds.subset_sizes, precision=bounds.precision)
        self.kernel = footprint(blank, model_data.with_gaps())
        self.like = self.kernel.shapes
        self.layout = choose_layout(target, self.kernel, self.most, len(bounds.subset_sizes), variants)
        # With `rough_training`, each series is also averaged with every sample moved up, and down, by its error.
        self.sides = (0, 1, -1) if model_data.model.rough_training else (0,)
        self.signs: dict[str, np.ndarray] = {}
        self.tallies: dict[str, Accumulator] = {}
        for name in averages:
            shapes = jax.eval_shape(functools.partial(self.series, name), self.like)
            logs = self.like.ratio is None
            kind = AVERAGES[name].of_logs if logs else AVERAGES[name].of_ratios
            self.tallies[name] = kind([jax.ShapeDtypeStruct((self.layout.lanes,), x.dtype) for x in shapes], logs)
        self.searches = {name: tally for name, tally in self.tallies.items() if isinstance(tally, Median)}
        # If ratios feed only one sum, they need not be materialized, and unrolled turns share loads of the outer
        # features.
        self.fuses = [type(tally) for tally in self.tallies.values()] == [PositiveMean]
        self.witness = next((name for name, tally in self.tallies.items() if type(tally) is PositiveMean), None)
        for tally in self.searches.values():
            tally.watches = self.witness is None

    def series(self, name: str, tile: Ratios) -> list[Array]:
        values, self.signs[name] = AVERAGES[name].series(tile, self.union)
        return [
            x + side * jnp.minimum(tile.error, 50).astype(x.dtype) if side else x for side in self.sides for x in values
        ]

    def buffers(self, room: int = _BUFFER_ROOM) -> dict[str, Array]:
        """Return working buffers of at most about ``room`` values, which a caller can reuse for the next data set."""
        return {name: tally.buffer(self.most, self.layout, room) for name, tally in self.searches.items()}

    def within(self, target: Target) -> Self:
        """Return a copy for use inside further vmaps, which ``target`` describes."""
        inner = copy.copy(self)
        inner.layout = self.layout._replace(target=target)
        return inner

    def __call__(
        self, model_data: ModelData, plan: SampleCounts, seed: Array, buffers: Any
    ) -> tuple[TrainingAverages, Any]:
        run = functools.partial(self.run, model_data, plan, seed)
        return (as_one_kernel(run) if self.layout.is_one_kernel else run)(buffers)

    def run(self, model_data: ModelData, plan: SampleCounts, seed: Array, buffers: Any) -> tuple[TrainingAverages, Any]:
        layout, ranks = self.layout, 4 if self.bounds.most_drawn else 2
        source = Source(self.bounds, plan, model_data.sample.values.shape[1], *layout[1:3], layout.target.is_cpu)

        def start(searches: dict[str, tuple[selection.Search, Array]]) -> _Totals:
            tallies = {
                n: t.resume(*searches[n]) if isinstance(t, Median) else t.start() for n, t in self.tallies.items()
            }
            error = jnp.zeros(layout.lanes if self.like.error.shape else (), self.like.error.dtype)
            return _Totals(tallies, jnp.zeros(layout.lanes, jnp.int64), error)

        def one_pass(state: _State) -> _State:
            phase, last = state.phase, state.totals
            totals = start(
                {name: (last.tallies[name].search, last.tallies[name].kept.values) for name in self.searches}
            )
            pilot = _pilot(source, is_trial=phase == _TRIAL)
            visit = jax.tree.map(
                functools.partial(jnp.where, (phase == _FULL) | (phase == _WITHOUT)), source.extent, pilot
            )
            totals, share = self._sweep(model_data._replace(without_close=phase > _FULL), source, seed, visit, totals)
            tallies, used, unsolved = dict(totals.tallies), totals.used.sum(), jnp.array(False)
            for name, tally in self.searches.items():
                search = tally.advance(
                    tallies[name], used * (phase <= _FULL), source.plan.drawn, phase > _PILOT, layout
                )
                tallies[name], unsolved = tallies[name]._replace(search=search), unsolved | ~search.solved.all()
            corrections = {
                name: self._correction(name, tally.estimate(tallies[name], jnp.maximum(used, 1)), scale, source)
                for name, tally in self.tallies.items()
            }
            for name in self.searches if self.witness else ():
                is_nan = jnp.isnan(corrections[str(self.witness)].log_value)
                value = jnp.where(is_nan, jnp.nan, corrections[name].log_value)
                corrections[name] = corrections[name]._replace(log_value=value)
            found = TrainingAverages(corrections, totals.error.max().astype(float), used, share)
            training = jax.tree.map(functools.partial(jnp.where, phase == _FULL), found, state.training)
            in_doubt, share_close = jnp.array(False), (training.used - used) / training.used
            for name in checked:
                own, average = training.corrections[name], AVERAGES[name]
                shift = own.log_value - corrections[name].log_value
                fragile = (phase == _WITHOUT) & average.is_fragile(shift, share_close)
                training.corrections[name] = own._replace(fragile=fragile)
                in_doubt |= ~(average.moved(shift) < 0.5)
            goes_on = layout.target.agree(jnp.where(phase == _TRIAL, in_doubt, unsolved).astype(jnp.int32)) > 0
            after_full = jnp.where(goes_on, _FULL, _TRIAL if checked else _DONE)
            following = jnp.array([_FULL, after_full, jnp.where(goes_on, _WITHOUT, _DONE), _DONE])[phase]
            return _State(following, totals._replace(tallies=tallies), training)

        model_data = model_data.with_gaps()
        scale = self._log_scale(model_data)
        checked = [name for name in self.tallies if AVERAGES[name].far and max(self.bounds.subset_sizes) > 1]
        totals = start({name: (selection.new_search(len(b), ranks, b.dtype), b) for name, b in buffers.items()})
        blank = {name: self._blank(name, totals, source) for name in self.tallies}
        first = jnp.where(bool(self.searches) & (source.samples > _FEW), _PILOT, jnp.int64(_FULL))
        state = _State(first, totals, TrainingAverages(blank, jnp.zeros(()), jnp.int64(0), jnp.zeros(())))
        _, totals, training = lax.while_loop(lambda state: state.phase < _DONE, one_pass, state)
        return training, {name: totals.tallies[name].kept.values for name in buffers}

    def _blank(self, name: str, totals: _Totals, source: Source) -> Correction:
        def correction(total: Any) -> Correction:
            return self._correction(name, self.tallies[name].estimate(total, jnp.int64(1)), 0.0, source)

        return jax.tree.map(jnp.zeros_like, jax.eval_shape(correction, totals.tallies[name]))

    def _log_scale(self, model_data: ModelData) -> Any:
        return 0.0 if self.like.ratio is None else model_data.blank_tile(self.bounds.subset_sizes).log_scale

    def _correction(self, name: str, found: Estimate, log_scale: Any, source: Source) -> Correction:
        signs, sides = self.signs[name], len(self.sides)
        own, values = jax.tree.map(lambda leaf: leaf[: len(leaf) // sides], found), found.log_value.reshape(sides, -1)
        return Correction(
            by_pair(signs, own.log_value) + log_scale,
            jnp.where(source.plan.drawn, by_pair(abs(signs), own.sampling_error), 0),
            own.effective_count.min(),
            own.anchor,
            by_pair(abs(signs), abs(values - values[0]).max(axis=0)) if sides > 1 else None,
            jnp.array(False),
        )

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
        tallies = {n: t.add(parts.tallies[n], self.series(n, tile), tile.usable) for n, t in self.tallies.items()}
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
