"""The state in which JAX computes: its settings and float64."""

import contextlib
import dataclasses
import functools
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxbf._engine.forks import require_threads
from jaxbf._errors import InputError, PrecisionError

# JAX's settings: those that jaxbf's code needs, those that change compiled code, and passing them to threads.

P = ParamSpec("P")
R = TypeVar("R")

# Settings for logs, checks and JAX's own cache, and those that `own_settings` overrides.
_NO_EFFECT_ON_CODE = re.compile(
    "log|cache|dump|traceback|transfer_guard|debug_nans|debug_infs|promotion|threefry_part|enable_x64|default_device"
)


@contextlib.contextmanager
def numpy_promotion() -> Iterator[None]:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Switch on float64, NumPy's promotion rules and the stored format's random streams, within a ``with`` block."""
    require_threads()
    with jax.enable_x64(True), numpy_promotion(), jax.threefry_partitionable(True):
        yield


def in_own_settings(function: Callable[P, R]) -> Callable[P, R]:
    return own_settings()(function)


_last: list[tuple[Any, str]] = [((), "")]


@functools.cache
def _changes_code(name: str) -> bool:
    return not _NO_EFFECT_ON_CODE.search(name)


def code_settings() -> str:
    """Return those of JAX's settings that can change compiled code, as text for a cache key."""
    # The last text is reused, since comparing is quicker than formatting.
    settings, (known, text) = tuple(jax.config.values.items()), _last[0]
    if settings != known:
        _last[0] = settings, (text := repr(sorted(item for item in settings if _changes_code(item[0]))))
    return text


def default_device() -> Any:
    chosen = jax.default_device.value
    device = jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen
    if device.platform.lower() in ("tpu", "metal"):
        raise InputError(
            f"jaxbf computes in float64, which JAX's {device.platform} device lacks. Use the CPU: set "
            'JAX_PLATFORMS=cpu before Python starts, or call jaxbf under `with jax.default_device("cpu"):`.'
        )
    return device


def with_callers_settings(function: Callable[P, R]) -> Callable[P, R]:
    """Wrap a function so that another thread runs it with the caller's default device and matmul precision.

    JAX's context managers are local to a thread, so it would not see a ``with jax.default_device(...)`` otherwise.
    """
    device, precision = jax.default_device.value, jax.default_matmul_precision.value

    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with own_settings(), jax.default_device(device), jax.default_matmul_precision(precision):
            return function(*args, **kwargs)

    return call


# Computing in float64 without changing the user's JAX settings.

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
