"""The two middle gaps among all pairs of a sample's values, which give the median gap, for many samples at once.

The code is vectorised over the samples. Each sample bisects its own threshold until half of its gaps lie below it, so a
pass over the gaps only compares and counts.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbf._engine.gate import as_one_kernel, materialize
from jaxbf._engine.layout import Target, on_target, power_of_two

# A measure takes two arrays of values, with a column for each sample, and any further data of those samples. It returns
# the gaps, which are positive, and infinite for a pair that does not count.
Measure = Callable[[Array, Array, Any], Array]
# The samples processed at once on a CPU, the gaps that a GPU holds at once, and the pairs in one step of a pass.
_CPU_LANES, _GPU_GAPS, _STRETCH = 32, 1 << 25, 16


def middle_gaps(measure: Measure, n: Any, values: Array, bound: Array, more: Any) -> tuple[Array, Array]:
    """Return the two middle gaps among the first ``n`` values, and the number of gaps that count.

    No gap that counts may exceed ``bound``. ``more`` is passed on to ``measure``. The arguments describe one sample,
    and under vmap the samples become the vectorised axis. The result has no derivative.
    """

    @jax.custom_batching.custom_vmap
    def of_rows(n: Array, rows: Any) -> Any:
        return on_target(functools.partial(_in_chunks, measure), n, rows)

    @of_rows.def_vmap
    def _(size: int, batched: Any, n: Array, rows: Any) -> Any:
        rows = jax.tree.map(lambda x, own: x if own else jnp.broadcast_to(x, (size, *x.shape)), rows, batched[1])
        if batched[0]:
            return lax.map(lambda own: of_rows(*own), (n, rows)), (True, True)
        found = of_rows(n, jax.tree.map(lambda x: lax.collapse(x, 0, 2), rows))
        return jax.tree.map(lambda x: x.reshape(size, -1, *x.shape[1:]), found), (True, True)

    middle, count = of_rows(jnp.int64(n), jax.tree.map(lambda x: x[None], (values, bound, more)))
    return middle[0], count[0]


def _in_chunks(measure: Measure, target: Target, n: Array, rows: Any) -> tuple[Array, Array]:
    size, width = rows[0].shape
    lanes = min(size, _CPU_LANES if target.is_cpu else power_of_two(2 * _GPU_GAPS // width**2))

    def as_columns(x: Array) -> Array:
        x = jnp.pad(x, [(0, -size % lanes)] + [(0, 0)] * (x.ndim - 1), mode="edge")
        return jnp.moveaxis(x.reshape(-1, lanes, *x.shape[1:]), 1, -1)

    def over_chunks(n: Array, chunks: Any) -> Any:
        room = jnp.zeros((width * (width // 2) + _STRETCH, lanes))
        return lax.scan(functools.partial(_of_columns, measure, n), room, chunks)[1]

    run = as_one_kernel(over_chunks) if target.is_cpu else over_chunks
    lower, upper, count = (x.ravel()[:size] for x in run(n, jax.tree.map(as_columns, rows)))
    return jnp.stack([lower, upper], -1), count


def _of_columns(measure: Measure, n: Array, room: Array, columns: Any) -> tuple[Array, Any]:
    values, bound, more = materialize(columns)
    read = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
    write = functools.partial(lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)
    circle, pairs = write(jnp.concatenate([values, values]), values, n), n * (n - 1) // 2

    def list_gaps(step: Array, gaps: Array) -> Array:
        # With the values on a circle, step k pairs each with its (k + 1)th neighbour. Each step overwrites the padding
        # that the one before wrote.
        return write(
            gaps, materialize(measure(values, materialize(read(circle, step + 1, len(values))), more)), step * n
        )

    gaps = lax.fori_loop(jnp.int64(0), n // 2, list_gaps, room)
    gaps = write(gaps, jnp.full((_STRETCH, len(bound)), jnp.inf), pairs)

    def over_gaps(join: Callable[[Array, Array], Array], term: Callable[[Array], Array], start: Any) -> Array:
        def step(number: Array, so_far: Array) -> Array:
            rows = (read(gaps, number * _STRETCH + row, 1)[0] for row in range(_STRETCH))
            return functools.reduce(join, map(term, rows), so_far)

        return lax.fori_loop(jnp.int64(0), -(-pairs // _STRETCH), step, jnp.full(bound.shape, start))

    def count_to(threshold: Array) -> Array:
        return over_gaps(lax.add, lambda gap: (gap <= threshold).astype(jnp.int64), jnp.int64(0))

    count = count_to(bound)
    half = (count + 1) >> 1

    def is_open(state: tuple[Array, Array, Array]) -> Array:
        """Return whether any sample is still bisecting. With ties, no threshold may have exactly half below it."""
        low, high, below = state
        return ((below > half) & (low < 0.5 * (low + high)) & (0.5 * (low + high) < high)).any()

    def bisect(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, below = state
        found = count_to(middle := materialize(0.5 * (low + high)))
        enough = found >= half
        return jnp.where(enough, low, middle), jnp.where(enough, middle, high), jnp.where(enough, found, below)

    _, high, below = lax.while_loop(is_open, bisect, (jnp.zeros_like(bound), bound, count))
    lower = over_gaps(_larger, lambda gap: jnp.where(gap <= high, gap, 0), 0.0)
    upper = over_gaps(_smaller, lambda gap: jnp.where(gap > high, gap, jnp.inf), jnp.inf)
    return gaps, (lower, jnp.where(below > count >> 1, lower, upper), count)


def _larger(one: Array, other: Array) -> Array:
    """Return the elementwise maximum, without the check for NaN that XLA's own maximum makes."""
    return jnp.where(one > other, one, other)


def _smaller(one: Array, other: Array) -> Array:
    return jnp.where(one < other, one, other)
