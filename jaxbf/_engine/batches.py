"""Running one function over many rows, on every local device.

Each device loops over only as many chunks as its rows fill, without communication. A short last batch therefore needs
neither padding to the full size nor a new compilation.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxbf._engine.gate import Lanewise, materialize
from jaxbf._engine.layout import power_of_two
from jaxbf._engine.settings import default_device

_CPU_MEMORY = 1 << 30
# XLA's temporaries, in bytes for each value of a function's largest array.
_BYTES_A_VALUE = 256
_IN_CACHE = 1 << 14
# With fewer lanes than a few vector registers hold, one row at a time is faster.
_FEWEST_LANES, _MOST_LANES, _MOST_VALUES = 16, 1024, 1 << 13


class Hardware(NamedTuple):
    """The local devices, and how much work they can take at once.

    ``memory`` is the budget in bytes of one call on one device, and ``workers`` such calls can run at the same time.
    """

    devices: tuple[Any, ...]
    is_cpu: bool
    workers: int
    memory: int


def find_hardware(memory: int | None = None) -> Hardware:
    default = default_device()
    devices = tuple(jax.local_devices()) if jax.default_device.value is None else (default,)
    is_cpu = devices[0].platform == "cpu"
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # On a GPU a second worker hides the host's part of a call.
    workers = max(min(cores, 16) // len(devices), 1) if is_cpu else 2
    if memory is None:
        limit = (devices[0].memory_stats() or {}).get("bytes_limit")
        memory = _CPU_MEMORY * max(workers // 2, 1) if is_cpu or not limit else limit // 2
    return Hardware(devices, is_cpu, workers, memory // workers)


class BatchLimits(NamedTuple):
    """The limits of one call on one device: the rows that its buffers hold, and its bytes of working memory."""

    capacity: int
    memory: int
    is_cpu: bool

    def lanes(self, values: int) -> int:
        """Return how many rows to compute side by side, if the largest array for one row has this many values."""
        fitting = power_of_two(min(self.capacity, self.memory // (2 * values * _BYTES_A_VALUE)))
        if not self.is_cpu:
            return fitting
        lanes = min(fitting, max(power_of_two(4 * _IN_CACHE // values), _FEWEST_LANES), _MOST_LANES)
        return lanes if lanes >= _FEWEST_LANES and values <= _MOST_VALUES else 1


def on_devices(function: Callable[..., Any], devices: tuple[Any, ...], shared: Any, spans: Array, rows: Any) -> Any:
    """Run ``function(shared, first, count, rows)`` on each device. Axis 0 of ``rows`` and of the result is theirs."""

    def on_one(shared: Any, span: Array, rows: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[None], function(shared, *span[0], first_row(rows)))

    if len(devices) == 1 and devices[0] == default_device():
        return on_one(shared, spans, rows)
    split, mesh = PartitionSpec("rows"), Mesh(np.array(devices), ("rows",))
    in_specs = PartitionSpec(), split, split
    return jax.shard_map(on_one, mesh=mesh, in_specs=in_specs, out_specs=split, check_vma=False)(shared, spans, rows)


def over_chunks(
    function: Callable[[Any, Any], tuple[Any, Any]], rows: Any, count: Array, width: int, state: Any
) -> Any:
    """Return the results for the first ``count`` rows, by `vmap_rows` over ``width`` of them at a time.

    Each chunk hands its ``state`` on to the next.
    """

    @jax.jit
    def chunk(start: Array, state: Any) -> tuple[Any, Any]:
        # Pad with the last real row, since the iterative searches of later stages would be slow on unfilled rows.
        places = jnp.minimum(start + jnp.arange(width), count - 1)
        own = jax.tree.map(lambda leaf: leaf.at[places].get(mode="promise_in_bounds"), rows)
        return vmap_rows(function, width, own, state)

    def step(number: Array, so_far: Any) -> Any:
        new, state = chunk(start := number * width, so_far[1])
        update = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(update, so_far[0], new), state

    chunks, (new, _) = -(-len(jax.tree.leaves(rows)[0]) // width), chunk.eval_shape(jnp.int64(0), state)
    empty = jax.tree.map(lambda leaf: jnp.zeros((chunks * width, *leaf.shape[1:]), leaf.dtype), new)
    return lax.fori_loop(0, -(-count // width), step, (empty, state))[0]


class Counter(NamedTuple):
    """Rows that are the numbers from ``first`` on. They need no array."""

    first: Array


class RowFunction:
    """A function of one row, prepared to run over many rows with one row in each lane.

    The rows are on the last axis of every array, in and out. Where that axis has length 1, all rows have the same
    value, and whatever depends only on such values is computed once. Set ``few`` if only a few rows are likely to be
    needed; fewer lanes are then used.
    """

    def __init__(self, function: Callable[[Any], Any], rows: Any, room: BatchLimits, few: bool = False) -> None:
        self.first = rows.first if isinstance(rows, Counter) else None
        rows = rows if self.first is None else np.arange(2)
        self.rows, self.varying = rows, tuple(leaf.shape[-1] > 1 for leaf in jax.tree.leaves(rows))
        self.capacity = max(room.capacity, *(leaf.shape[-1] for leaf in jax.tree.leaves(rows)))
        example = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), rows)
        self.lanewise = Lanewise(function, example, self.varying)
        self.lanes = room.lanes(self.lanewise.footprint.largest)
        if few:
            self.lanes = min(self.lanes, 8 * _FEWEST_LANES if room.is_cpu else 1 << 14)

    def of(self, chunk: Any) -> Any:
        """Return the results for a chunk of rows, which has a row in each lane."""
        leaves = [
            leaf if varies else leaf[..., 0] for leaf, varies in zip(jax.tree.leaves(chunk), self.varying, strict=True)
        ]
        return materialize(self.lanewise(leaves, self.lanes))

    def over(self, count: Any, add: Callable[[Any, Any, Array], Any] | None = None, state: Any = None) -> Any:
        """Return the results for the first ``count`` rows.

        With ``add``, the function returns a pair. Its second part is not kept, but goes into ``add(state, part,
        is_real)``, and the last state is returned in its place.
        """
        shapes = self.lanewise.footprint.shapes
        varying = jax.tree.unflatten(jax.tree.structure(shapes), self.lanewise.varying_results)
        shapes, varying = (shapes[0], varying[0]) if add else (shapes, varying)
        is_one_chunk = self.lanes == self.capacity

        def step(number: Array, so_far: Any) -> Any:
            start = jnp.minimum(number * self.lanes, self.capacity - self.lanes)
            is_real = start + jnp.arange(self.lanes) < count

            def sliced(leaf: Array) -> Array:
                part = materialize(lax.dynamic_slice_in_dim(leaf, start, self.lanes, -1))
                # Unfilled rows repeat a real one, since iterative searches would be slow on them.
                return jnp.where(is_real, part, part[..., :1])

            def stored(whole: Array, part: Array, varies: bool) -> Array:
                if not varies:
                    return part[..., :1]
                return part if is_one_chunk else lax.dynamic_update_slice_in_dim(whole, part, start, -1)

            numbers = jnp.minimum(start + jnp.arange(self.lanes), count - 1)
            found = self.of(
                materialize(where_varying(sliced, self.rows) if self.first is None else self.first + numbers)
            )
            found, state = (found[0], add(so_far[1], found[1], is_real)) if add else (found, None)
            return jax.tree.map(stored, so_far[0], found, varying), state

        def empty(leaf: Any, varies: bool) -> Array:
            return jnp.zeros((*leaf.shape, self.capacity if varies else 1), leaf.dtype)

        start = jax.tree.map(empty, shapes, varying), state
        # A GPU takes all the rows at once, and would wait for its host at each turn of a loop.
        chunks = -(-count // self.lanes)
        found = step(jnp.int64(0), start) if is_one_chunk else lax.fori_loop(0, chunks, step, start)
        return found if add else found[0]

    def redo(self, chosen: Array, update: Callable[..., Any], results: Any, state: Any = None) -> tuple[Any, Any]:
        """Return ``results`` with the ``chosen`` rows replaced, a chunk at a time, and the last state.

        ``update(places, old, state)`` returns a chunk's new rows and the next state.
        """
        count, everywhere = chosen.sum(), jnp.arange(len(chosen))
        slots = jnp.where(chosen, jnp.cumsum(chosen) - 1, len(chosen))
        places = jnp.zeros_like(everywhere).at[slots].set(everywhere, mode="drop")

        def step(number: Array, so_far: Any) -> Any:
            own = materialize(places[jnp.minimum(number * self.lanes + jnp.arange(self.lanes), count - 1)])
            new, state = update(own, gathered(so_far[0], own), so_far[1])
            return jax.tree.map(
                lambda all, part: all.at[..., own].set(part, mode="promise_in_bounds"), so_far[0], new
            ), state

        return lax.fori_loop(0, -(-count // self.lanes), step, (spread(results, len(chosen)), state))


def where_varying(function: Callable[[Array], Array], rows: Any) -> Any:
    return jax.tree.map(lambda leaf: function(leaf) if leaf.shape[-1] > 1 else leaf, rows)


def gathered(rows: Any, places: Array) -> Any:
    """Return the rows with these indices."""
    return materialize(
        where_varying(lambda leaf: jnp.asarray(leaf).at[..., places].get(mode="promise_in_bounds"), rows)
    )


def spread(rows: Any, count: int) -> Any:
    """Return the rows with a value of its own for each, also where all have the same."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], count)), rows)


def rows_first(rows: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), spread(rows, count))


def rows_last(rows: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), rows)


def across_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function that is equivalent to ``jax.vmap(function, in_axes=-1, out_axes=-1)``."""

    def mapped(*args: Any) -> Any:
        example = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), args)
        return Lanewise(lambda args: function(*args), example)(args, jax.tree.leaves(args)[0].shape[-1])

    return mapped


def first_row(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], tree)


def vmap_rows(function: Callable[[Any, Any], tuple[Any, Any]], size: int, rows: Any, state: Any) -> tuple[Any, Any]:
    """Return the results and the state of ``function(row, state)`` for ``size`` rows.

    This is a vmap, which computes once whatever the rows share. For one row the state has no axis.
    """
    if size > 1:
        return jax.vmap(function, axis_size=size)(rows, state)
    found, state = function(first_row(rows), state)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], found), state
