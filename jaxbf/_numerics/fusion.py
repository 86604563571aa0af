"""Control over how XLA fuses and batches the hot loops."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")


def materialised(compute: Callable[[], T]) -> T:
    """The result of ``compute``, stored once and not computed again inside each loop that reads it.

    XLA's CPU compiler fuses through an optimisation barrier, but not through a conditional.
    """
    values = compute()
    return lax.cond(
        lax.optimization_barrier(True), lambda x: x, lambda x: jax.tree.map(jnp.zeros_like, x), values
    )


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
                return function(*structure.unflatten(merged))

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
