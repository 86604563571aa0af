"""Control over how XLA fuses and batches the hot loops."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")
_LONG, _LANES = 256, 32


def materialised(compute: Callable[[], T]) -> T:
    """The result of ``compute``, stored once and not computed again inside each loop that reads it.

    XLA's CPU compiler fuses through an optimisation barrier, but not through a conditional.
    """
    traced_once = jax.jit(compute)
    shapes = traced_once.eval_shape()
    return lax.cond(lax.optimization_barrier(True), traced_once, lambda: jax.tree.map(jnp.zeros_like, shapes))


def stored(values: T) -> T:
    """`materialised` for values that have been traced already. It costs a copy."""
    return materialised(lambda: values)


def total(values: Array) -> Array:
    """The sum in float64. As a matrix product, since XLA's own sums are not vectorised or slow their producer."""
    if values.size < 1024 or (values.dtype != jnp.float64 and values.shape[-1] > 4096):
        return values.astype(jnp.float64).sum()
    rows = values.reshape(-1, values.shape[-1])
    ones = lax.optimization_barrier(jnp.ones(rows.shape[1], rows.dtype))
    # A row is short enough to be summed in float32.
    return jnp.matmul(rows, ones, precision="highest").astype(jnp.float64).sum()


def running_sum(term: Callable[[Any], Array], rows: Any, compensated: bool = False) -> Array:
    """Σ term(row) over the first axis. XLA vectorises this loop's body, but not a reduction over a short axis."""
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
    """`running_sum` over observations, however many. One of ``rows`` is a mask; a term has ``ndim`` axes."""
    if len(rows[0]) <= _LONG:
        return running_sum(term, rows)
    lanes = tuple(
        jnp.pad(part, (0, -len(part) % _LANES), mode="edge" if part.dtype != bool else "constant") for part in rows
    )
    # Compensated, since callers multiply the relative error of this sum by n.
    return running_sum(term, tuple(part.reshape(-1, _LANES, *[1] * ndim) for part in lanes), compensated=True).sum(0)


def in_sub_batches(function: Callable[..., T], footprint: int, budget: int) -> Callable[..., T]:
    """Under vmap, loop over sub-batches whose footprint stays within the budget, and so in the cache."""
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def batched(size: int, is_batched: Any, *args: Any) -> tuple[T, Any]:
        flags, structure = jax.tree.leaves(is_batched), jax.tree.structure(args)
        steps = max(-(-size // max(budget // footprint, 1)), 1)
        width = -(-size // steps)

        def mapped(*leaves: Any) -> T:
            def one(own: list[Any]) -> T:
                parts = iter(own)
                merged = [next(parts) if mine else leaf for mine, leaf in zip(flags, leaves, strict=True)]
                return function(*jax.tree.unflatten(structure, merged))

            own = [leaf for mine, leaf in zip(flags, leaves, strict=True) if mine]
            if steps == 1:
                return jax.vmap(one)(own)
            if width == 1:
                return lax.map(one, own)
            # Repeating the last element fills the last sub-batch; a shorter one would be compiled again.
            rows = jnp.minimum(jnp.arange(steps * width), size - 1).reshape(steps, width)
            results = lax.map(jax.vmap(one), [leaf[rows] for leaf in own])
            return jax.tree.map(lambda result: result.reshape(-1, *result.shape[2:])[:size], results)

        results = in_sub_batches(mapped, footprint * max(width, 1), budget)(*jax.tree.leaves(args))
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
