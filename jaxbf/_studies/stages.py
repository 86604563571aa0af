"""The compiled stages of a study: draw, weigh, train and finish.

They are compiled apart, so that studies of other distributions or methods share some. Each maps rows to rows on one
device, and sizes its chunks from what it finds in the traced code. ``models`` has a first axis for a grid.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbf._engine.batches import Room, on_devices, over_chunks
from jaxbf._engine.fusion import stored
from jaxbf._engine.jaxprs import largest_array
from jaxbf._engine.layout import Target
from jaxbf._engine.programs import Program
from jaxbf._factors import pipeline
from jaxbf._factors.availability import FRACTIONAL
from jaxbf._inputs.fractions import chosen_fraction, with_whole
from jaxbf._inputs.guards import guard_sample
from jaxbf._protocol.model import Model
from jaxbf._status import has_value
from jaxbf._studies.drawing import draw_replicate, for_model
from jaxbf._studies.tally import tally


def stage(function: Callable[..., Any], is_heavy: bool = False) -> Program:
    """``function(*settings, room, shared, first, count, rows)`` as a program for all devices."""

    def sharded(settings: tuple[Any, ...], room: Room, devices: Any, shared: Any, spans: Array, rows: Any) -> Any:
        return on_devices(functools.partial(function, *settings, room), devices, shared, spans, rows)

    sharded.__module__, sharded.__name__ = function.__module__, function.__name__
    return Program(sharded, "settings", "room", "devices", is_heavy=lambda *_: is_heavy)


def rowwise(function: Callable[[Any], Any], rows: Any, count: Array, room: Room) -> Any:
    function = jax.jit(function)
    width = room.chunk(largest_array(function.trace(first_row(rows)).jaxpr))
    return over_chunks(lambda chunk, _real, _state: (jax.vmap(function)(chunk), None), rows, count, width)[0]


def first_row(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], tree)


def _over(function: Callable[..., Any], size: int, target: Target, rows: Any, state: Any) -> tuple[Any, Any]:
    """A vmap, which computes once whatever does not depend on ``rows``. For one row the state has no axis."""
    if size > 1:
        return target.vmap(function, size)(rows, state)
    found, state = function(target, first_row(rows), state)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], found), state


def _draw(room: Room, shared: Any, first: Array, count: Array, _: None) -> pipeline.Prepared:
    model, stream = first_row(shared[0]), shared[1]

    def one(replicate: Array) -> pipeline.Prepared:
        drawn = for_model(draw_replicate(stream, replicate, model.accepts_logs), model)
        sample, status = guard_sample(model, replace(drawn, values=stored(drawn.values)))
        return pipeline.reduced(model, sample, status)

    return rowwise(one, first + jnp.arange(room.capacity), count, room)


def _weigh(
    order: int,
    methods: Any,
    tests: Any,
    name: str | None,
    variants: int,
    room: Room,
    shared: Any,
    _: Array,
    count: Array,
    rows: Any,
) -> Any:
    """With a ``name``, the fraction follows each row's events or counts."""
    models, fractions = shared

    def one(row: Any, _: Target, model: Model, state: None) -> tuple[Any, None]:
        statistics, n = row
        found = pipeline.classical_tests(model, statistics) if tests else {}
        own = with_whole(model, len(n), chosen_fraction(model, n, name)) if name else fractions
        pvalues = jnp.array([found[name].pvalue for name in tests])
        evidence = pipeline.weigh_for(
            methods, lambda b, adjusted: pipeline.weigh(model, statistics, n, b, order, adjusted), own
        )
        return (evidence, pvalues), state

    return rowwise(
        lambda row: _over(functools.partial(one, row), variants, Target(True), models, None)[0], rows, count, room
    )


def _finish(methods: Any, keep: bool, room: Room, shared: Any, _: Array, count: Array, rows: Any) -> Any:
    drawn, *tallying = shared

    def one(status: Array, weighed: Any, training: Any) -> dict[str, Array]:
        evidence, pvalues = weighed
        factors = [
            pipeline.fractional(status, evidence, method)
            if method in FRACTIONAL
            else pipeline.intrinsic(status, evidence, training, method, drawn)
            for method in methods
        ]
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *factors)
        return stacked._asdict() | {"pvalue": jnp.where(has_value(status), pvalues, jnp.nan)}

    def body(chunk: Any, real: Array, _: None) -> tuple[Any, None]:
        found = jax.vmap(jax.vmap(one, (None, 0, 0)))(*chunk)
        return (found if keep else {}, jax.tree.map(lambda leaf: leaf[None], tally(found, real, *tallying))), None

    found, sums = over_chunks(body, rows, count, min(room.capacity, 256 if room.is_cpu else 1 << 16))[0]
    return found, jax.tree.map(lambda leaf: leaf.sum(axis=0, keepdims=True), sums)


# The integrals are nearly all of a study's time, and repay the slower compiler.
weigh = stage(_weigh, is_heavy=True)
draw, finish = stage(_draw), stage(_finish)
