"""The averages over training samples, with a rule for their derivatives.

The loop that computes the averages searches over several passes, so JAX cannot differentiate it. Once its result is
known, each average is a smooth function of plain sums over the samples, and a second loop differentiates those.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbf._engine.layout import PROBE_LANES, Target, default_target, on_target
from jaxbf._engine.settings import in_own_settings
from jaxbf._engine.sums import counted_sum
from jaxbf._training.ratios import ModelData
from jaxbf._training.sampling import SampleCounts, SamplingBounds
from jaxbf._training.scheme import TrainingAverages
from jaxbf._training.streaming import StreamingAverages
from jaxbf._training.subset_sources import Source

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
