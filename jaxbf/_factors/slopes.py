"""The averages over training samples as a differentiable function.

The loop that finds them searches and repeats, so it has no derivative. Given its result, each average is a smooth
function of plain sums over the samples, and a second loop differentiates those.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbf._engine.jaxprs import largest_array
from jaxbf._engine.layout import PROBE_LANES, Target, on_target
from jaxbf._engine.settings import default_device, in_own_settings
from jaxbf._engine.sums import counted_sum
from jaxbf._factors.monotone import median_of_middle, needs_middle_only
from jaxbf._factors.plan import Plan, Scope
from jaxbf._factors.ratios import Observed
from jaxbf._factors.sources import Source
from jaxbf._factors.training import Trainer, Training

# Values in a tile on a CPU and on a GPU, and the most subsets of the inner group in it.
_CPU_TILE, _GPU_TILE, _TURNS = 1 << 15, 1 << 22, 64


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def average_ratios(scope: Scope, averages: tuple[str, ...], observed: Observed, plan: Plan, seed: Array) -> Training:
    """The named averages of m_i / m_j over the training samples."""
    if needs_middle_only(observed.model, scope, averages):
        return median_of_middle(observed, scope.plan or plan)

    def run(target: Target, observed: Observed, plan: Plan, seed: Array) -> Training:
        trainer = Trainer(scope, averages, target, observed)
        return trainer(observed, plan, seed, trainer.buffers())[0]

    return on_target(run, observed, plan, seed)


@average_ratios.defjvp
@in_own_settings
def _average_ratios_jvp(scope: Scope, averages: tuple[str, ...], primals: Any, tangents: Any) -> tuple[Any, Any]:
    (observed, plan, seed), result = primals, average_ratios(scope, averages, *primals)
    fixed, target = lax.stop_gradient(result), Target(default_device().platform == "cpu")
    trainer = Trainer(scope, averages, target, observed)
    anchors = {name: correction.anchor for name, correction in fixed.corrections.items()}
    kinds = [scope._replace(most_drawn=0)] * bool(scope.most_listed) + [scope._replace(most_listed=0)] * bool(
        scope.most_drawn
    )

    def smooth(observed: Observed) -> Training:
        sums = jax.tree.map(
            lambda *parts: sum(parts), *(_sums(trainer, k, observed.with_gaps(), plan, seed, anchors) for k in kinds)
        )
        values = {name: trainer.signs[name] @ jax.vmap(trainer.tallies[name].smooth_value)(sums[name]) for name in sums}
        return fixed._replace(corrections={n: c._replace(log_value=values[n]) for n, c in fixed.corrections.items()})

    return result, jax.jvp(smooth, (observed,), tangents[:1])[1]


def _sums(trainer: Trainer, scope: Scope, observed: Observed, plan: Plan, seed: Array, anchors: Any) -> Any:
    """Over one kind of source. A tile has the inner subsets on axis 0, so that their derivatives add up there."""
    is_cpu, width = trainer.layout.target.is_cpu, observed.sample.values.shape[1]
    weight = -(-largest_array(trainer.kernel) // PROBE_LANES)
    room = max((_CPU_TILE if is_cpu else _GPU_TILE) * 8 // max(weight, 8), 4)
    turns = 1 if scope.most_drawn or len(scope.subset_sizes) == 1 or room < 1024 else _TURNS
    if scope.plan and scope.most_listed:
        turns = _even_share(scope.plan.counts[-1], turns)
        lanes = _even_share(scope.most_listed // (scope.plan.counts[-1] if turns > 1 else 1), room // turns)
    else:
        lanes = min(room // turns, 1024)

    def source_of(plan: Plan) -> Source:
        return Source(scope, plan, width, lanes, turns, is_cpu)

    def over_chunk(inputs: Any, chunk: Array) -> Any:
        observed, plan, anchors, draws, segment = inputs
        source = source_of(plan)
        members, real = source.outer_members(draws, chunk)
        ranks = segment * turns + jnp.arange(turns)
        inner = observed.features(source.inner_members(draws, chunk, ranks), source.inner) if source.inner else []
        outer = jax.tree.map(lambda leaf: leaf[None], observed.features(members, source.outer))
        inner = jax.tree.map(lambda leaf: leaf[:, None], inner)
        tile = observed.ratios(
            outer + inner, real[None] & (ranks < source.extent.turns)[:, None] if inner else real[None]
        )
        return {
            name: jnp.stack(
                [
                    tally.smooth_terms(x, tile.usable, at)
                    for x, at in zip(trainer.series(name, tile), anchors[name], strict=False)
                ]
            )
            for name, tally in trainer.tallies.items()
        }

    def over_segment(inputs: Any, segment: Array) -> Any:
        observed, plan, anchors, seed = inputs
        source = source_of(plan)
        draws = lax.stop_gradient(source.draw(seed, segment, lax.stop_gradient(observed).usable))
        return counted_sum(over_chunk, (observed, plan, anchors, draws, segment), source.extent.chunks)

    segments = source_of(plan).extent.segments * (bool(scope.most_drawn) == (scope.plan or plan).drawn)
    return counted_sum(over_segment, (observed, plan, anchors, seed), segments)


def _even_share(total: int, most: int) -> int:
    """The size of the fewest equal parts of at most ``most``."""
    return -(-total // -(-total // most))
