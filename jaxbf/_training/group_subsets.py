"""The scheme whose training samples join one subset of each group, such as a pair from each."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.batches import BatchLimits, first_row
from jaxbf._engine.compiling import CachedJit
from jaxbf._engine.gate import materialize
from jaxbf._engine.layout import PROBE_LANES, Target, default_target, on_target
from jaxbf._engine.settings import EPSILON, in_own_settings
from jaxbf._engine.sums import counted_sum
from jaxbf._observations import Counts
from jaxbf._protocol.mathematics import Features
from jaxbf._protocol.model import Model, guard_model, hypothesis_count
from jaxbf._protocol.sample import Sample, find_gaps
from jaxbf._training.averages import AVERAGES, Estimate, by_pair, correction, series_of
from jaxbf._training.row_subsets import combinations
from jaxbf._training.sampling import SampleCounts, SamplingBounds, Source, by_subset_size
from jaxbf._training.scheme import (
    STATIC,
    Correction,
    ModelData,
    Ratios,
    Replicates,
    TrainingAverages,
    TrainingScheme,
    over_replicates,
    snap,
)
from jaxbf._training.streaming import StreamingAverages

# A drawn sample takes about as long as this many listed ones.
_COST_OF_A_DRAW = 32
# With more ratios than this, over all pairs of hypotheses, the streaming loop is much faster once it is compiled.
MOST_RATIOS = 1 << 19


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GroupSubsets(TrainingScheme):
    """The scheme that joins one subset of each group.

    ``counts`` is passed at run time, so one compiled loop serves all group sizes within the ``bounds``.
    """

    counts: SampleCounts
    bounds: SamplingBounds = field(metadata=STATIC)

    def average(self, data: ModelData, averages: tuple[str, ...], seed: Array) -> TrainingAverages:
        return average_ratios(self.bounds, averages, data._replace(model=guard_model(data.model)[0]), self.counts, seed)

    def cost(self, model: Model) -> float:
        return (_COST_OF_A_DRAW * self.counts.subset_size if self.drawn else self.total) * model.training_nodes()

    def is_small(self, model: Model) -> bool:
        pairs = math.comb(hypothesis_count(model, len(self.counts.sizes)), 2)
        return not self.drawn and self.total * pairs <= MOST_RATIOS

    def average_directly(self, data: ModelData, averages: tuple[str, ...]) -> TrainingAverages:
        counts, subset_sizes = self.counts.counts, self.bounds.subset_sizes
        subsets = list(_subsets(data.model, jax.device_get(data.sample), self.counts.sizes, subset_sizes))
        tiles = list(_usable_ratios(data, subsets, counts, subset_sizes))
        tile, close = jax.tree.map(lambda *own: np.concatenate(own, None) if own[0].ndim else np.max(own), *tiles)
        used: Any = np.int64(len(close))
        with np.errstate(all="ignore"):
            corrections = {name: _correction(name, data.model, tile, close) for name in averages}
        return TrainingAverages(corrections, np.max(tile.error, initial=0.0), used, used / self.total)

    def average_replicates(
        self, models: Model, rows: Replicates, averages: tuple[str, ...], limits: BatchLimits, variants: int
    ) -> TrainingAverages:
        """Return the averages for each replicate and model. All replicates draw the same subsets, if they draw."""
        example = ModelData(*first_row((models, rows.sample, rows.statistics)))
        streaming = StreamingAverages(self.bounds, averages, Target(limits.is_cpu, limits.capacity), example, variants)
        buffer = streaming.buffer(limits.memory // (64 * variants))
        # A CPU takes one data set at a time, so that the data fit its cache and the next data set can reuse the
        # buffer.
        held = 0 if buffer is None else variants * buffer.size
        width = 1 if limits.is_cpu else limits.lanes(held // 8 + 1024 * variants)
        axes = [size for size in (width, variants) if size > 1]

        def average(data: ModelData, _: Any, buffer: Any) -> Any:
            return streaming.run(data, self.counts, jnp.int64(0), buffer)

        loop = functools.partial(over_replicates, average, models, variants, rows._replace(number=None), width)
        return streaming.as_kernel(loop)(None if buffer is None else jnp.zeros((*axes, *buffer.shape), buffer.dtype))


# The averages for one concrete data set whose training samples all fit in memory.
#
# The streaming loop takes far longer to compile than such data take to run. Here only the model's own formulas are
# compiled, for one tile of samples. NumPy lists the subsets, finds the ties and takes the averages.

# A tile holds at most this many samples, and this many nodes if its samples need quadrature.
_TILE, _TILE_NODES = 192**2, 1 << 19


def _subsets(
    model: Model, sample: Sample, sizes: tuple[int, ...], subset_sizes: tuple[int, ...]
) -> Iterator[tuple[Any, np.ndarray]]:
    """Yield each group's subsets, as `Model.training_features` takes them, and a flag for those with a close pair."""
    values, epsilon = sample.values, np.full(len(sizes), EPSILON if sample.epsilon is None else sample.epsilon)
    gaps = find_gaps(values.min(axis=1), values.max(axis=1), sample.n, epsilon, model.positive and not sample.logged)
    for group, members in enumerate(map(combinations, sizes, subset_sizes)):
        with np.errstate(all="ignore"):
            subsets, close = (snap(gaps.of(group), values[group][members], merge) for merge in (False, True))
        given = subsets[0] if sample.exposure is None else Counts(subsets[0], sample.exposure[group][members])
        yield given, np.broadcast_to(close[1], members.shape[1])


def _tile(subset_sizes: tuple[int, ...], model_data: ModelData, subsets: dict[int, Any]) -> Ratios:
    """Return the ratios of a tile that crosses combinations from all groups but the last with subsets of the last."""
    features: dict[int, Features] = {}
    for size, groups in by_subset_size(subset_sizes, range(len(subset_sizes))).items():
        stacked = materialize(jax.vmap(model_data.group_features)(groups, subsets[size]))
        for row, group in enumerate(groups):
            place = np.s_[row, None, :] if group == len(subset_sizes) - 1 else np.s_[row, :, None]
            features[group] = jax.tree.map(lambda leaf, place=place: leaf[place], stacked)
    tile = model_data.ratios([features[group] for group in sorted(features)], jnp.array(True))
    return tile._replace(error=jnp.broadcast_to(tile.error, tile.usable.shape)) if jnp.ndim(tile.error) else tile


_tiles = CachedJit(_tile, "subset_sizes").for_each


def _usable_ratios(
    model_data: ModelData, listed: list[tuple[Any, np.ndarray]], counts: tuple[int, ...], subset_sizes: tuple[int, ...]
) -> Iterator[tuple[Ratios, np.ndarray]]:
    """Yield the ratios of each tile's usable samples, and a flag for those that have a close pair."""
    samples = min(max(_TILE_NODES // model_data.model.training_nodes(), 4), _TILE)
    # The shape of a tile depends only on the padded width, so that other group sizes do not recompile.
    most = math.comb(model_data.sample.values.shape[1], max(subset_sizes))
    side = min(most, samples) if len(counts) == 1 else math.isqrt(samples)
    classes, (subsets, close) = by_subset_size(subset_sizes, range(len(counts))), zip(*listed, strict=True)
    rows, columns = (np.split(np.arange(n), range(side, n, side)) for n in (math.prod(counts[:-1]), counts[-1]))
    ranks = [(*np.unravel_index(row, (1, *counts[:-1]))[1:], column) for row in rows for column in columns]

    def subsets_at(ranks: tuple[np.ndarray, ...]) -> dict[int, Any]:
        def stacked(groups: np.ndarray, *parts: np.ndarray) -> np.ndarray:
            # Padding repeats the last subset.
            return np.array([parts[group][:, ranks[group].take(np.arange(side), mode="clip")] for group in groups])

        return {size: jax.tree.map(functools.partial(stacked, groups), *subsets) for size, groups in classes.items()}

    for own, tile in zip(ranks, _tiles(subset_sizes, model_data, list(map(subsets_at, ranks))), strict=True):
        *outer, inner = (is_close[rank] for is_close, rank in zip(close, own, strict=True))
        yield _trimmed(jax.tree.map(np.asarray, tile), np.reshape(np.any(outer, axis=0), (-1, 1)) | inner)


def _trimmed(tile: Ratios, close: np.ndarray) -> tuple[Ratios, np.ndarray]:
    real = np.s_[: close.shape[0], : close.shape[1]]
    chosen = np.s_[:] if tile.usable[real].all() else tile.usable[real]
    return jax.tree.map(lambda values: values[real][chosen] if values.ndim else values, (tile, close))


def _correction(name: str, model: Model, tile: Ratios, close: np.ndarray) -> Correction:
    average, (values, signs) = AVERAGES[name], series_of(name, tile, model)
    series: Any = values if tile.ratio is None else np.log(values)
    # The status reports it if no sample is usable, so any finite average will do.
    value = np.array([average.listed(logs) if len(logs) else 0.0 for logs in series])
    estimate: Any = value, np.zeros_like(value), np.full_like(value, len(close)), value
    found = correction(Estimate(*estimate), signs, False, tile.log_scale)
    if not (average.far and close.any() and not close.all()):
        return found
    without = np.array([average.listed(logs[~close]) for logs in series[: signs.shape[1]]])
    return found._replace(fragile=average.is_fragile(by_pair(signs, without - found.anchor), close.mean()))


# The averages over training samples, with a rule for their derivatives.
#
# The loop that computes the averages searches over several passes, so JAX cannot differentiate it. Once its result is
# known, each average is a smooth function of plain sums over the samples, and a second loop differentiates those.

# The number of values in a tile on a CPU and on a GPU, and the most subsets of the inner group in a tile.
_CPU_TILE, _GPU_TILE, _TURNS = 1 << 15, 1 << 22, 64


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def average_ratios(
    bounds: SamplingBounds, averages: tuple[str, ...], model_data: ModelData, plan: SampleCounts, seed: Array
) -> TrainingAverages:
    """Return the named averages of m_i / m_j over the training samples."""

    def run(target: Target, model_data: ModelData, plan: SampleCounts, seed: Array) -> TrainingAverages:
        streaming = StreamingAverages(bounds, averages, target, model_data)
        return streaming.as_kernel(functools.partial(streaming.run, model_data, plan, seed))(streaming.buffer())[0]

    return on_target(run, model_data, plan, seed)


@average_ratios.defjvp
@in_own_settings
def _average_ratios_jvp(
    bounds: SamplingBounds, averages: tuple[str, ...], primals: Any, tangents: Any
) -> tuple[Any, Any]:
    (model_data, plan, seed), result = primals, average_ratios(bounds, averages, *primals)
    fixed, target = lax.stop_gradient(result), default_target()
    streaming = StreamingAverages(bounds, averages, target, model_data)
    anchors = {name: correction.anchor for name, correction in fixed.corrections.items()}
    kinds = [bounds._replace(most_drawn=0), bounds._replace(most_listed=0)]
    kinds = [kind for kind in kinds if kind.most_listed or kind.most_drawn]

    def smooth(model_data: ModelData) -> TrainingAverages:
        sums = jax.tree.map(
            lambda *parts: sum(parts),
            *(_sums(streaming, k, model_data.with_gaps(), plan, seed, anchors) for k in kinds),
        )
        values = {
            name: streaming.signs[name] @ jax.vmap(streaming.tallies[name].smooth_value)(sums[name]) for name in sums
        }
        return fixed._replace(corrections={n: c._replace(log_value=values[n]) for n, c in fixed.corrections.items()})

    return result, jax.jvp(smooth, (model_data,), tangents[:1])[1]


def _sums(
    streaming: StreamingAverages,
    bounds: SamplingBounds,
    model_data: ModelData,
    plan: SampleCounts,
    seed: Array,
    anchors: Any,
) -> Any:
    """Return the totals of `smooth_terms` over one kind of samples, listed or drawn.

    A tile has the inner group's subsets on axis 0, so that their derivatives are summed along that axis.
    """
    is_cpu, width = streaming.is_cpu, model_data.sample.values.shape[1]
    weight = -(-streaming.kernel.largest // PROBE_LANES)
    room = max((_CPU_TILE if is_cpu else _GPU_TILE) * 8 // max(weight, 8), 4)
    turns = 1 if bounds.most_drawn or len(bounds.subset_sizes) == 1 or room < 1024 else _TURNS
    if bounds.plan and bounds.most_listed:
        turns = _even_share(bounds.plan.counts[-1], turns)
        lanes = _even_share(bounds.most_listed // (bounds.plan.counts[-1] if turns > 1 else 1), room // turns)
    else:
        lanes = min(room // turns, 1024)

    def source_of(plan: SampleCounts) -> Source:
        return Source(bounds, plan, width, lanes, turns, is_cpu)

    def over_chunk(inputs: Any, chunk: Array) -> Any:
        model_data, plan, anchors, draws, segment = inputs
        source = source_of(plan)
        members, real = source.outer_members(draws, chunk)
        ranks = segment * turns + jnp.arange(turns)
        inner = model_data.features(source.inner_members(draws, chunk, ranks), source.inner) if source.inner else []
        outer = jax.tree.map(lambda leaf: leaf[None], model_data.features(members, source.outer))
        inner = jax.tree.map(lambda leaf: leaf[:, None], inner)
        tile = model_data.ratios(
            outer + inner, real[None] & (ranks < source.extent.turns)[:, None] if inner else real[None]
        )
        return {
            name: jnp.stack(
                [
                    tally.smooth_terms(x, tile.usable, at)
                    for x, at in zip(series_of(name, tile, model_data.model).values, anchors[name], strict=False)
                ]
            )
            for name, tally in streaming.tallies.items()
        }

    def over_segment(inputs: Any, segment: Array) -> Any:
        model_data, plan, anchors, seed = inputs
        source = source_of(plan)
        draws = lax.stop_gradient(source.draw(seed, segment, lax.stop_gradient(model_data).usable))
        return counted_sum(over_chunk, (model_data, plan, anchors, draws, segment), source.extent.chunks)

    segments = source_of(plan).extent.segments * (bool(bounds.most_drawn) == (bounds.plan or plan).drawn)
    return counted_sum(over_segment, (model_data, plan, anchors, seed), segments)


def _even_share(total: int, most: int) -> int:
    """Return the size of a part when ``total`` is split evenly into the fewest parts no larger than ``most``."""
    return -(-total // -(-total // most))
