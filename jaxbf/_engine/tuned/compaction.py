"""Stream compaction by a scalar loop on a CPU, where a scatter is slow."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import batching

from jaxbf._engine import plain
from jaxbf._engine.tuned.fusion import as_one_kernel, by_platform


def append_within(*arrays: Array) -> tuple[Array, ...]:
    return _keep.bind(*arrays)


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


def _as_more_rows(args: Any, axes: Any) -> tuple[Any, Any]:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    return _keep.bind(
        *(
            jnp.broadcast_to(arg, (size, *arg.shape)) if axis is None else jnp.moveaxis(arg, axis, 0)
            for arg, axis in zip(args, axes, strict=True)
        )
    ), (0, 0, 0)


_keep = by_platform("keep", lambda *args: args[:3], as_one_kernel(_in_turn), plain.append_within)
batching.primitive_batchers[_keep] = _as_more_rows
