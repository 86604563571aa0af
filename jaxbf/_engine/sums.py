"""Sums and buffers that loops fill, in the forms that XLA vectorises."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import append_within, materialize
from jaxbf._engine.settings import is_traced

# Sums as loops, in the forms that XLA vectorises and that JAX can differentiate.

T = TypeVar("T")
_FEW, _LONG, _LANES = 2, 256, 32
# A step of `leading_sum` takes a multiple of this many terms.
FEW_TERMS = 5


def running_sum(term: Callable[[Any], Array], rows: Any, compensated: bool = False) -> Array:
    """Return Σ term(row) over the first axis of ``rows``. With ``compensated``, rounding errors are added back.

    It is a loop because XLA vectorises the loop's body, but not a reduction over a short axis.
    """
    term = jax.checkpoint(term, prevent_cse=False)

    def add(state: tuple[Array, Any], row: Any) -> tuple[tuple[Array, Any], None]:
        so_far, lost = state
        value = term(row)
        if not compensated:
            return (so_far + value, lost), None
        # The maximum keeps XLA from simplifying the correction to zero.
        new = jnp.maximum(so_far + value, -jnp.finfo(value.dtype).max)
        return (new, lost + lax.stop_gradient(value - (new - so_far))), None

    one = jax.eval_shape(term, jax.tree.map(lambda column: column[0], rows))
    zero = jnp.zeros(one.shape, one.dtype)
    result, lost = lax.scan(add, (zero, zero if compensated else None), rows)[0]
    return result if lost is None else result + lost


def long_sum(term: Callable[[Any], Array], rows: tuple[Array, ...], ndim: int) -> Array:
    """Return `running_sum` over observations, in a form that stays fast and accurate when there are many.

    The last of ``rows`` holds the weights, and each term has ``ndim`` axes.
    """
    if len(rows[0]) <= _LONG:
        return running_sum(term, rows)
    padding = (0, -len(rows[0]) % _LANES)
    lanes = (*(jnp.pad(part, padding, mode="edge") for part in rows[:-1]), jnp.pad(rows[-1], padding))
    # The sum is compensated, since callers multiply the relative error of this sum by n.
    return running_sum(term, tuple(part.reshape(-1, _LANES, *[1] * ndim) for part in lanes), compensated=True).sum(0)


def leading_sum(block_sum: Callable[..., Array], columns: tuple[Array, ...], count: Array) -> Array:
    """Return Σ block_sum(*blocks) over blocks of the last axis, until its first ``count`` elements are covered.

    The last of the ``columns`` holds the weights, and a weight of 0 must add nothing. The loop has no reverse-mode
    derivative.
    """
    width = columns[0].shape[-1]
    block = FEW_TERMS * max(width // (8 * FEW_TERMS), 1)
    if padding := -width % block:
        ends = [jnp.repeat(part[..., -1:], padding, axis=-1) for part in columns]
        ends[-1] = jnp.zeros_like(ends[-1])
        columns = tuple(jnp.concatenate(pair, axis=-1) for pair in zip(columns, ends, strict=True))

    @jax.jit
    def one(step: Array) -> Array:
        return block_sum(*materialize([lax.dynamic_slice_in_dim(part, step * block, block, -1) for part in columns]))

    zero, steps = jnp.zeros_like(one.eval_shape(jnp.int64(0))), jnp.ceil(count / block).astype(jnp.int64)
    return lax.fori_loop(jnp.int64(0), steps, lambda step, so_far: so_far + one(step), zero)


def unrolled_loop(count: Array, body: Callable[[Array, T], T], state: T, together: int) -> T:
    """Run `lax.fori_loop` for a traced ``count``, unrolled so that one iteration takes ``together`` steps."""

    def several(number: Array, state: T) -> T:
        return functools.reduce(lambda state, step: body(number * together + step, state), range(together), state)

    state = lax.fori_loop(jnp.int64(0), count // together, several, state)
    return state if together == 1 else lax.fori_loop(count // together * together, count, body, state)


@jax.jit
@jax.custom_batching.custom_vmap
def batch_max(count: Array) -> Array:
    """Return the maximum of an integer or a boolean over any enclosing vmap or lanes.

    The result is the same for the whole batch, so a loop or a branch that depends on it need not be batched. The tuned
    lanes recognise this call by its name.
    """
    return count


batch_max.__wrapped__.def_vmap(lambda _size, _batched, counts: (batch_max(counts.max(axis=0)), False))  # type: ignore[attr-defined]


def sparse_sum(term: Callable[[Array, Array], Array], values: Array, weights: Array, like: Array) -> Array:
    """Return Σ term(value, weight) over axis 0, up to the last nonzero weight. A weight of 0 must add nothing."""
    if len(values) <= _FEW:
        return sum((term(*row) for row in zip(values, weights, strict=True)), jnp.zeros_like(like))
    in_use = (lax.stop_gradient(weights) != 0).reshape(len(weights), -1).any(axis=1)
    return _summed_until(
        batch_max(jnp.where(in_use, np.arange(1, len(in_use) + 1), 0).max()), term, values, weights, like
    )


def _summed_until(
    count: Array, term: Callable[[Array, Array], Array], values: Array, weights: Array, like: Array
) -> Array:
    """Return the sum of the first ``count`` terms.

    The loop has a fixed length, so that it has derivatives in both modes, and it skips the blocks beyond ``count``.
    """
    block = 1 << (len(values).bit_length() // 2) if len(values) > 16 else 1
    padding = [(0, -len(values) % block)] + [(0, 0)] * (values.ndim - 1)
    parts = (jnp.pad(part, padding, mode=mode) for part, mode in ((values, "edge"), (weights, "constant")))

    def add(so_far: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        start, values, weights = row

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def more() -> Array:
            return (
                term(values[0], weights[0]) if block == 1 else _summed_until(count - start, term, values, weights, like)
            )

        return lax.cond(start < count, lambda so_far: so_far + more(), lambda so_far: so_far, so_far), None

    rows: Any = np.arange(0, len(values), block), *(part.reshape(-1, block, *values.shape[1:]) for part in parts)
    return lax.scan(add, jnp.zeros_like(like), rows)[0]


def counted_sum(term: Callable[[Any, Array], T], inputs: Any, count: Any) -> T:
    """Return Σ term(inputs, i) for i below ``count``. It is differentiable in ``inputs``.

    If ``count`` is traced, only reverse mode works. JAX cannot reverse such a loop, so a second loop sums the
    gradients.
    """

    def total(function: Callable[[Array], Any], count: Any) -> Any:
        zero = jax.tree.map(jnp.zeros_like, (function := jax.jit(function)).eval_shape(jnp.int64(0)))
        return lax.fori_loop(0, count, lambda i, so_far: jax.tree.map(jnp.add, so_far, function(jnp.int64(i))), zero)

    if not is_traced(count):
        return total(lambda i: jax.checkpoint(term, prevent_cse=False)(inputs, i), int(count))

    @jax.custom_vjp
    def whole(inputs: Any, count: Array) -> T:
        return total(lambda i: term(inputs, i), count)

    def backward(saved: Any, cotangent: T) -> Any:
        def slopes(i: Array) -> Any:
            (found,) = jax.vjp(lambda inputs: term(inputs, i), saved[0])[1](cotangent)
            return jax.tree.map(lambda leaf: None if leaf.dtype == jax.dtypes.float0 else leaf, found)

        return total(slopes, saved[1]), None

    whole.defvjp(lambda *saved: (whole(*saved), saved), backward)
    return whole(inputs, count)


# Stream compaction: appending to a buffer those values that lie within a range.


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
    return FilterBuffer(*append_within(*kept, values, low, high))
