"""The engine's operations in public JAX. `tuned` has a faster twin of each, and `gate` chooses between them."""

import hashlib
import math
import re
import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.settings import is_traced

T = TypeVar("T")
# For each value, whether it differs between the lanes.
Varying = tuple[bool, ...]
# A function's trace is not read here, so it is taken to compute this many values from each one that it takes or gives.
_NODES = 64


class Footprint(NamedTuple):
    """What a function computes, as far as it decides how the function is best run.

    Attributes:
        shapes: The shapes and types of its results.
        largest: The number of values in its largest array.
        is_elementwise: Whether XLA's CPU compiler can put all its operations inside one kernel.
    """

    shapes: Any
    largest: int
    is_elementwise: bool


def footprint(function: Callable[[Any], Any], example: Any) -> Footprint:
    """Return the footprint of the function for an argument like ``example``."""
    shapes = jax.eval_shape(lambda argument: function(argument), example)
    sizes = [math.prod(np.shape(leaf)) for leaf in jax.tree.leaves((example, shapes))]
    return Footprint(shapes, _NODES * max(sizes, default=1), False)


class Lanewise:
    """A function of one data set, for arguments whose last axis runs over the lanes.

    ``example`` has the shapes for one data set. Its leaves that are not ``varying`` are passed without that axis.

    Attributes:
        footprint: That of the function for one data set.
        varying_results: For each leaf of the result, whether it may differ between the lanes.
    """

    def __init__(self, function: Callable[[Any], Any], example: Any, varying: Varying | None = None) -> None:
        leaves, structure = jax.tree.flatten(example)
        self._function = jax.jit(lambda *leaves: function(jax.tree.unflatten(structure, leaves)))
        self._axes = tuple(-1 if varies else None for varies in varying or (True,) * len(leaves))
        self.footprint = footprint(lambda leaves: self._function(*leaves), leaves)
        self.varying_results: Varying = (True,) * len(jax.tree.leaves(self.footprint.shapes))

    def __call__(self, argument: Any, lanes: int) -> Any:
        """Return the function's results, each with the lanes on its last axis."""
        return jax.vmap(self._function, self._axes, -1, axis_size=lanes)(*jax.tree.leaves(argument))


def materialize(values: T) -> T:
    """Return the values, with a hint that XLA should compute them once and not in every loop that reads them."""
    return jax.tree.map(jnp.asarray, values)


def as_one_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """Return the function, with a hint that a CPU should compile it as one piece of machine code."""
    return function


def append_within(
    buffer: Array, count: Array, below: Array, values: Array, low: Array, high: Array
) -> tuple[Array, ...]:
    """Return the fields of a `sums.FilterBuffer` with each row's values from ``low`` to ``high`` appended."""
    if count.ndim:
        return jax.vmap(append_within)(buffer, count, below, values, low, high)
    inside = (values >= low) & (values <= high)
    ends = count + jnp.cumsum(inside)
    return (
        buffer.at[jnp.where(inside, ends - 1, len(buffer))].set(values, mode="drop"),
        ends[-1],
        below + (values < low).sum(),
    )


@dataclass(frozen=True)
class Trace:
    """The operations of a traced function, apart from those of its constants that can change without compiling again.

    Attributes:
        digest: A hash of the operations and of the other constants.
        run: It takes those numbers and the leaves of the arguments, and returns the leaves of the result.
        shapes: The shapes and types of the results.
    """

    digest: str
    run: Callable[[list[Any], list[Any]], list[Array]] = field(compare=False, repr=False)
    shapes: Any = field(compare=False, repr=False)


def traced(function: Callable[..., Any], *examples: Any) -> tuple[list[Any], Trace]:
    """Trace the function afresh for arguments like ``examples``, and return its numbers and its operations."""
    leaves, structure = jax.tree.flatten(examples)
    shapes = []

    def flat(*leaves: Any) -> list[Any]:
        found = function(*jax.tree.unflatten(structure, leaves))
        shapes.append(jax.eval_shape(lambda: found))
        return jax.tree.leaves(found)

    closed, numbers = jax.closure_convert(flat, *leaves)
    digest = digest_of(closed, *leaves, *numbers)
    return list(numbers), Trace(digest, lambda numbers, leaves: closed(*leaves, *numbers), shapes[0])


def digest_of(function: Callable[..., Any], *examples: Any) -> str:
    """Return a hash that is equal only for functions with the same operations on the same constants."""
    shapes = jax.eval_shape(lambda: examples) if is_traced(examples) else examples
    try:
        # An exported program must hold all its constants.
        text = jax.export.export(jax.jit(lambda *args: function(*args)))(*shapes).mlir_module()
    except Exception:
        # What cannot be exported, such as a call back into Python, is never taken for something seen before.
        return secrets.token_hex()
    # The locations in the source differ from call to call.
    return hashlib.sha256(re.sub(r"^#loc.*|loc\(.*", "", text, flags=re.M).encode()).hexdigest()


def compiler_options(platform: str, program: Any, is_heavy: bool, runs_once: bool, one_thread: bool) -> dict[str, Any]:
    """Return XLA's options for a traced ``program``, as `compiling.CachedJit` describes it."""
    return {}


def serialized(compiled: Any) -> Any:
    """Return compiled code in a form that can be pickled, or None, since public JAX has none."""
    return None


def deserialized(code: Any, devices: Any) -> Any:
    """Return the compiled code that `serialized` gave, loaded on these devices, or None."""
    return None
