"""Stream compaction: appending to a buffer those values that lie within a range.

A CPU does this by a scalar loop, and other devices by a scatter.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import batching

from jaxbf._engine.experimental import HAS_ONE_KERNEL
from jaxbf._engine.fusion import as_one_kernel, by_platform


class FilterBuffer(NamedTuple):
    """A buffer of integers, with a row for each range.

    ``count`` is the number of values found in the range. It goes on rising once a row is full, and the row's last
    element is reserved for that overflow. ``below`` counts the values that were under the range.
    """

    values: Array
    count: Array  # type: ignore[assignment]
    below: Array


def empty(buffer: Array) -> FilterBuffer:
    return FilterBuffer(buffer, *jnp.zeros((2, len(buffer)), jnp.int64))


def keep(kept: FilterBuffer, values: Array, low: Array, high: Array) -> FilterBuffer:
    """Return the buffer with each row's ``values`` from ``low`` to ``high`` appended, in their order."""
    return FilterBuffer(*_keep.bind(*kept, values, low, high))


def _in_turn(buffer: Array, count: Array, below: Array, values: Array, low: Array, high: Array) -> tuple[Array, ...]:
    """Append on a CPU. Vector code marks the values in range in bit masks, and a scalar loop visits only those."""
    unsigned, bits = f"uint{8 * values.dtype.itemsize}", math.gcd(values.shape[-1], 64)
    inside = (values - low[..., None]).astype(unsigned) <= (high - low)[..., None].astype(unsigned)
    marks = jnp.where(inside.reshape(*count.shape, -1, bits), np.uint64(1) << np.arange(bits, dtype=np.uint64), 0)
    under, ones = (values < low[..., None]).astype(jnp.int64).reshape(marks.shape), (1,) * values.ndim
    # XLA vectorises a reduction of several arrays, but splits a reduction of one array into slow windows.
    words, under = lax.reduce(
        (marks, under), (np.uint64(0), np.int64(0)), lambda a, b: (a[0] | b[0], a[1] + b[1]), (values.ndim,)
    )
    read = functools.partial(lax.dynamic_slice, allow_negative_indices=False)
    write = functools.partial(lax.dynamic_update_slice, allow_negative_indices=False)

    def one_word(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        *row, column = (
            lax.rem(lax.div(number, math.prod(words.shape[axis + 1 :])), n) for axis, n in enumerate(words.shape)
        )

        def append(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            buffer, filled, word = state
            place = column * bits + lax.population_count((word - 1) & ~word).astype(jnp.int64)
            return write(buffer, read(values, (*row, place), ones), (*row, filled)), filled + 1, word & (word - 1)

        start = state[0], read(state[1], row, ones[1:]).reshape(()), read(words, (*row, column), ones).reshape(())
        buffer, filled, _ = lax.while_loop(lambda state: state[2] != 0, append, start)
        return buffer, write(state[1], filled.reshape(ones[1:]), row)

    return *lax.fori_loop(jnp.int64(0), jnp.int64(words.size), one_word, (buffer, count)), below + under.sum(-1)


def _at_once(buffer: Array, count: Array, below: Array, values: Array, low: Array, high: Array) -> tuple[Array, ...]:
    if count.ndim:
        return jax.vmap(_at_once)(buffer, count, below, values, low, high)
    inside = (values >= low) & (values <= high)
    ends = count + jnp.cumsum(inside)
    return (
        buffer.at[jnp.where(inside, ends - 1, len(buffer))].set(values, mode="drop"),
        ends[-1],
        below + (values < low).sum(),
    )


def _as_more_rows(args: Any, axes: Any) -> tuple[Any, Any]:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    return _keep.bind(
        *(
            jnp.broadcast_to(arg, (size, *arg.shape)) if axis is None else jnp.moveaxis(arg, axis, 0)
            for arg, axis in zip(args, axes, strict=True)
        )
    ), (0, 0, 0)


_keep = by_platform("keep", lambda *args: args[:3], as_one_kernel(_in_turn) if HAS_ONE_KERNEL else _at_once, _at_once)
batching.primitive_batchers[_keep] = _as_more_rows
