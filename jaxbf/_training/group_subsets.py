"""The scheme whose training samples join one subset of each group, such as a pair from each."""

import functools
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbf._engine.batches import BatchLimits, first_row, over_chunks, vmap_rows
from jaxbf._engine.gate import as_one_kernel
from jaxbf._engine.layout import PROBE_LANES, Target, default_target, on_target
from jaxbf._engine.settings import in_own_settings
from jaxbf._engine.sums import counted_sum
from jaxbf._inputs.checks import guard_model
from jaxbf._protocol.model import Model
from jaxbf._training.sampling import SampleCounts, SamplingBounds, Source
from jaxbf._training.scheme import STATIC, ModelData, Replicates, TrainingAverages, TrainingScheme
from jaxbf._training.small_data import average_in_memory, fits_in_memory
from jaxbf._training.streaming import StreamingAverages

# A drawn sample takes about as long as this many listed ones.
_COST_OF_A_DRAW = 32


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
        return fits_in_memory(model, self.counts)

    def average_directly(self, data: ModelData, averages: tuple[str, ...]) -> TrainingAverages:
        return average_in_memory(averages, data, self.counts)

    def average_replicates(
        self, models: Model, rows: Replicates, averages: tuple[str, ...], limits: BatchLimits, variants: int
    ) -> TrainingAverages:
        """Return the averages for each replicate and model. All replicates draw the same subsets, if they draw."""
        columns = rows.sample, rows.statistics
        example = ModelData(first_row(models), *first_row(columns))
        target = Target(limits.is_cpu, batch=limits.capacity)
        streaming = StreamingAverages(self.bounds, averages, target, example, variants)
        buffers = streaming.buffers(limits.memory // (64 * variants))
        # A CPU takes one data set at a time, so that the data fit its cache and the next data set can reuse the
        # buffers.
        held = variants * sum(buffer.size for buffer in buffers.values())
        width = 1 if limits.is_cpu else limits.chunk(held // 8 + 1024 * variants)
        axes = [size for size in (width, variants) if size > 1]

        def of_model(row: Any, target: Target, model: Model, buffers: Any) -> Any:
            return streaming.within(target).run(ModelData(model, *row), self.counts, jnp.int64(0), buffers)

        def of_row(target: Target, row: Any, buffers: Any) -> Any:
            return vmap_rows(functools.partial(of_model, row), variants, target, models, buffers)

        def loop(buffers: Any) -> TrainingAverages:
            return over_chunks(
                lambda chunk, _, held: vmap_rows(of_row, width, target, chunk, held),
                columns,
                rows.count,
                width,
                buffers,
            )[0]

        buffers = jax.tree.map(lambda leaf: jnp.zeros((*axes, *leaf.shape), leaf.dtype), buffers)
        return (as_one_kernel(loop) if streaming.layout.is_one_kernel else loop)(buffers)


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
        return streaming(model_data, plan, seed, streaming.buffers())[0]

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
    kinds = [bounds._replace(most_drawn=0)] * bool(bounds.most_listed) + [bounds._replace(most_listed=0)] * bool(
        bounds.most_drawn
    )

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
    is_cpu, width = streaming.layout.target.is_cpu, model_data.sample.values.shape[1]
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
                    for x, at in zip(streaming.series(name, tile), anchors[name], strict=False)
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
