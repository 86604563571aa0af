"""Running one function over many rows, on every local device.

Each device loops over only as many chunks as its rows fill, without communication. A short last batch therefore needs
neither padding to the full size nor a new compilation.
"""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxbf._engine.gate import Lanewise, materialize
from jaxbf._engine.layout import Target, power_of_two
from jaxbf._engine.plain import Varying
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

    def chunk(self, values: int) -> int:
        """Return how many rows to vmap together, if the largest array for one row has this many values."""
        fitting = self.memory // (2 * values * _BYTES_A_VALUE)
        return power_of_two(min(self.capacity, fitting, min(_IN_CACHE // values, 128) if self.is_cpu else fitting))

    def lanes(self, values: int) -> int:
        """Return how many rows to compute side by side, if the largest array for one row has this many values."""
        fitting = power_of_two(min(self.capacity, self.memory // (2 * values * _BYTES_A_VALUE)))
        if not self.is_cpu:
            return fitting
        lanes = min(fitting, max(power_of_two(4 * _IN_CACHE // values), _FEWEST_LANES), _MOST_LANES)
        return lanes if lanes >= _FEWEST_LANES and values <= _MOST_VALUES else 1


def on_devices(function: Callable[..., Any], devices: tuple[Any, ...], shared: Any, spans: Array, rows: Any) -> Any:
    """Run ``function(shared, first, count, rows)`` on each device, with its own span and its own part of ``rows``."""
    split = PartitionSpec("rows")
    return jax.shard_map(
        lambda shared, span, rows: function(shared, *span[0], rows),
        mesh=Mesh(np.array(devices), ("rows",)),
        in_specs=(PartitionSpec(), split, split),
        out_specs=split,
        check_vma=False,
    )(shared, spans, rows)


def over_chunks(
    body: Callable[[Any, Array, Any], tuple[Any, Any]], rows: Any, count: Array, width: int, state: Any = None
) -> tuple[Any, Any]:
    """Apply ``body`` to the first ``count`` rows, ``width`` at a time, and return the new rows and the last state.

    ``body(chunk, real, state)`` returns a chunk's new rows and the next state. ``real`` is false for padding.
    """

    @jax.jit
    def chunk(start: Array, state: Any) -> tuple[Any, Any]:
        places = start + jnp.arange(width)
        # Pad with the last real row, since the iterative searches of later stages would be slow on unfilled rows.
        own = jnp.minimum(places, count - 1)
        return body(jax.tree.map(lambda leaf: leaf.at[own].get(mode="promise_in_bounds"), rows), places < count, state)

    def step(number: Array, so_far: Any) -> Any:
        new, state = chunk(start := number * width, so_far[1])
        return jax.tree.map(
            lambda all, part: lax.dynamic_update_slice_in_dim(all, part, start, 0), so_far[0], new
        ), state

    chunks, (new, _) = -(-len(jax.tree.leaves(rows)[0]) // width), chunk.eval_shape(jnp.int64(0), state)
    empty = jax.tree.map(lambda leaf: jnp.zeros((chunks * width, *leaf.shape[1:]), leaf.dtype), new)
    return lax.fori_loop(0, -(-count // width), step, (empty, state))


class RowFunction:
    """A function of one row, prepared to run over many rows with one row in each lane.

    Leaves of ``rows`` that are not ``varying`` are the same in every row, so whatever depends only on them is computed
    once. Set ``few`` if only a few rows are likely to be needed; fewer lanes are then used.
    """

    def __init__(
        self,
        function: Callable[[Any], Any],
        rows: Any,
        room: BatchLimits,
        varying: Varying | None = None,
        few: bool = False,
    ) -> None:
        self.rows, self.varying = rows, varying or (True,) * len(jax.tree.leaves(rows))
        example = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
        self.lanewise = Lanewise(function, example, self.varying)
        self.lanes = room.lanes(self.lanewise.footprint.largest)
        if few:
            self.lanes = min(self.lanes, 4 * _FEWEST_LANES if room.is_cpu else 1 << 14)

    def at(self, places: Array) -> Any:
        """Return the results for the rows with these indices, with the rows on the last axis of every array."""
        leaves = [
            jnp.moveaxis(leaf.at[places].get(mode="promise_in_bounds"), 0, -1) if varies else leaf[0]
            for leaf, varies in zip(jax.tree.leaves(self.rows), self.varying, strict=True)
        ]
        return materialize(self.lanewise(materialize(leaves), len(places)))

    def over(self, count: Any, places: Array | None = None) -> Any:
        """Return the results for the rows, or for those at these places, on the first axis. ``count`` are valid."""

        def chunk(places: Array, _real: Array, _state: None) -> tuple[Any, None]:
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), self.at(places)), None

        places = jnp.arange(len(jax.tree.leaves(self.rows)[0])) if places is None else places
        return over_chunks(chunk, places, count, self.lanes)[0]


def across_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function that is equivalent to ``jax.vmap(function, in_axes=-1, out_axes=-1)``."""

    def mapped(*args: Any) -> Any:
        example = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), args)
        return Lanewise(lambda args: function(*args), example)(args, jax.tree.leaves(args)[0].shape[-1])

    return mapped


def first_row(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], tree)


def vmap_rows(function: Callable[..., Any], size: int, target: Target, rows: Any, state: Any) -> tuple[Any, Any]:
    """Return the results and the state of ``function(target, row, state)`` for ``size`` rows.

    This is a vmap, which computes once whatever the rows share. For one row the state has no axis.
    """
    if size > 1:
        return target.vmap(function, size)(rows, state)
    found, state = function(target, first_row(rows), state)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], found), state
