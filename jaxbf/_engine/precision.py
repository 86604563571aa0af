"""Computing in float64 without changing the user's JAX settings."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxbf._engine.settings import own_settings
from jaxbf._errors import PrecisionError


EPSILON = float(np.finfo(np.float64).eps)
_REMEDY = (
    "jaxbf needs float64 under jit, vmap and grad, but JAX is in float32 mode. Put this line at the start of "
    'your program: jax.config.update("jax_enable_x64", True)'
)


def is_traced(tree: Any) -> bool:
    """Return whether any leaf is a tracer, that is, a placeholder of a JAX transformation."""
    # JAX sorts the keys of a dict, which fails for labels of mixed types. A table that was read holds no tracer.
    if isinstance(tree, Mapping) and not dataclasses.is_dataclass(tree):
        tree = list(tree.values())
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run a function in float64. If JAX is in float32 mode, return NumPy arrays, which keep their digits."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if jax.enable_x64.value:
            with own_settings():
                return function(*args, **kwargs)
        # Entering float64 mode now would be too late: the transformation has rounded the input.
        if any(is_traced(argument) for argument in (*args, *kwargs.values())):
            raise PrecisionError(_REMEDY)
        with own_settings():
            result = function(*args, **kwargs)
        if is_traced(result):
            raise PrecisionError(_REMEDY)
        return to_numpy(result)

    return wrapper


def to_numpy(tree: R) -> R:
    """Return the tree with every JAX array converted to a NumPy array or scalar."""
    return jax.tree.map(lambda leaf: np.array(leaf)[()] if isinstance(leaf, jax.Array) else leaf, tree)


def namespace(*trees: Any) -> Any:
    """Return `jax.numpy` if any leaf is a JAX array, and otherwise NumPy, which needs no compilation."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def constant(array: Any) -> Any:
    """Return the array with its gradient stopped. A NumPy array is returned as it is."""
    return jax.lax.stop_gradient(array) if isinstance(array, jax.Array) else array
