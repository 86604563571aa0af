"""The stage of a study that averages over each replicate's training samples."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbf._engine.batches import BatchLimits, over_chunks
from jaxbf._engine.fusion import as_one_kernel
from jaxbf._engine.layout import Target
from jaxbf._factors import core
from jaxbf._protocol.model import Model
from jaxbf._studies.stages import first_row, stage
from jaxbf._training.monotone import median_of_middle, needs_middle_only
from jaxbf._training.ratios import ModelData
from jaxbf._training.streaming import StreamingAverages


def _over(function: Callable[..., Any], size: int, target: Target, rows: Any, state: Any) -> tuple[Any, Any]:
    """A vmap, which computes once whatever does not depend on ``rows``. For one row the state has no axis."""
    if size > 1:
        return target.vmap(function, size)(rows, state)
    found, state = function(target, first_row(rows), state)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], found), state


def _train(
    scope: Any, averages: Any, variants: int, room: BatchLimits, shared: Any, _: Array, count: Array, rows: Any
) -> Any:
    (models, plan), target = shared, Target(room.is_cpu, batch=room.capacity)
    if needs_middle_only(first_row(models), scope, averages):
        return _train_middle(scope, variants, room, shared, count, rows)
    streaming = StreamingAverages(scope, averages, target, ModelData(first_row(models), *first_row(rows)), variants)
    buffers = streaming.buffers(room.memory // (64 * variants))
    # A CPU takes one data set at a time, which stays in its cache and hands its buffers to the next.
    held = variants * sum(buffer.size for buffer in buffers.values())
    width = 1 if room.is_cpu else room.chunk(held // 8 + 1024 * variants)
    axes = [size for size in (width, variants) if size > 1]
    buffers = jax.tree.map(lambda leaf: jnp.zeros((*axes, *leaf.shape), leaf.dtype), buffers)

    def one_model(row: Any, target: Target, model: Model, buffers: Any) -> Any:
        return streaming.within(target).run(ModelData(model, *row), plan, jnp.int64(0), buffers)

    def one_row(target: Target, row: Any, buffers: Any) -> Any:
        return _over(functools.partial(one_model, row), variants, target, models, buffers)

    def loop(buffers: Any) -> Any:
        return over_chunks(
            lambda chunk, _, held: _over(one_row, width, target, chunk, held), rows, count, width, buffers
        )[0]

    return (as_one_kernel(loop) if streaming.layout.is_one_kernel else loop)(buffers)


def _train_middle(scope: Any, variants: int, room: BatchLimits, shared: Any, count: Array, rows: Any) -> Any:
    models, plan = shared

    def one_row(row: Any) -> Any:
        return jax.vmap(lambda model: median_of_middle(ModelData(model, *row), plan), axis_size=variants)(models)

    width = min(room.capacity, 256) if room.is_cpu else room.chunk(scope.most_listed // 16 + 64)
    return over_chunks(lambda chunk, *_: (jax.vmap(one_row)(chunk), None), rows, count, width)[0]


def _train_kept(
    scope: Any, averages: Any, variants: int, room: BatchLimits, shared: Any, first: Array, count: Array, rows: Any
) -> Any:
    """For samples that are all kept. Each censored replicate draws its own, so that their errors average out."""

    def one(row: Any, _: Target, model: Model, state: None) -> tuple[Any, None]:
        sample, statistics, seed = row
        return core.train(
            model, core.Prepared(sample, statistics, sample.n, jnp.int32(0)), shared[1], seed, scope, averages
        ), state

    def one_row(_: Target, row: Any, state: None) -> tuple[Any, None]:
        return _over(functools.partial(one, row), variants, Target(True), shared[0], state)

    rows, width = (*rows, first + jnp.arange(room.capacity)), 1 if room.is_cpu else room.chunk(1 << 16)
    return over_chunks(lambda chunk, _, state: _over(one_row, width, Target(True), chunk, state), rows, count, width)[0]


train, train_kept = (stage(function, is_heavy=True) for function in (_train, _train_kept))
