"""How a long loop over samples is cut into tiles on each kind of device."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array, lax
from jax.interpreters import batching

from jaxbf._engine import jaxprs
from jaxbf._engine.experimental import HAS_ONE_KERNEL
from jaxbf._engine.fusion import by_platform
from jaxbf._engine.settings import default_device, in_own_settings

T = TypeVar("T")
# A loop's body is traced for this many samples, to find its operations and the size of its arrays.
PROBE_LANES = 64
_IN_CACHE, _IN_GPU_MEMORY = 1 << 17, 1 << 25


class Target(NamedTuple):
    """The kind of device that a loop runs on, and the vmaps around the loop.

    ``axes`` holds the names of those vmaps, and ``batch`` is the product of their sizes.
    """

    is_cpu: bool
    axes: tuple[str, ...] = ()
    batch: int = 1

    def agree(self, count: Array) -> Array:
        """Return the largest count in the batch. A loop of that length stays a plain loop under vmap."""
        return lax.pmax(count, self.axes) if self.axes else count

    def vmap(self, function: Callable[..., T], size: int, **options: Any) -> Callable[..., T]:
        """Return a vmap of ``function``, which receives the target inside that vmap as its first argument."""
        name = f"batch {len(self.axes)}"
        inner = Target(self.is_cpu, (*self.axes, name), self.batch * size)
        return jax.vmap(functools.partial(function, inner), axis_name=name, axis_size=size, **options)


class Layout(NamedTuple):
    """The division of a loop over samples into tiles.

    Attributes:
        target: The kind of device, and the vmaps around the loop.
        lanes: The number of samples in a tile.
        turns: The most consecutive tiles in which only one operand changes, so that the others are loaded once.
        is_one_kernel: Whether the whole loop is one piece of machine code.
        stretch: The number of values that one step of a search reads.
    """

    target: Target
    lanes: int
    turns: int
    is_one_kernel: bool
    stretch: int


def choose_layout(target: Target, kernel: Any, most: int, operands: int, variants: int = 1) -> Layout:
    """Return the layout for a loop over at most ``most`` samples, each of which joins this many ``operands``.

    ``kernel`` is the jaxpr of the loop's body for `PROBE_LANES` samples. Each tile is evaluated for this many
    ``variants`` of a model.
    """
    weight = -(-jaxprs.largest_array(kernel) // PROBE_LANES)
    if HAS_ONE_KERNEL and target.is_cpu and weight <= 32 and jaxprs.is_elementwise(kernel):
        # Short tiles stay in the L1 cache and waste little on padding; longer ones have less overhead.
        return Layout(target, 64 if operands < 3 or variants > 1 else 128, 256 if operands > 1 else 1, True, 128)
    room = (
        min(_IN_CACHE // weight, 1024) if target.is_cpu else max(_IN_GPU_MEMORY // (8 * target.batch), 4096) // weight
    )
    lanes = min(power_of_two(max(room, 4)), 2 * power_of_two(most))
    return Layout(target, lanes, 1, False, 2048 if target.is_cpu else 1 << 20)


def power_of_two(limit: int) -> int:
    """Return the largest power of two that is at most ``limit``, or 1 if there is none."""
    return 1 << max(int(limit).bit_length() - 1, 0)


def on_target(function: Callable[..., T], *args: Any) -> T:
    """Return ``function(target, *args)``, traced for the platform that it is lowered for. It has no derivative.

    Under vmap a CPU takes one element after another, so that each stays in the cache.
    """
    leaves, structure = jax.tree.flatten(args)

    types = list(map(jax.typeof, leaves))

    @functools.cache
    @in_own_settings
    def traced(target: Target) -> tuple[Any, Any]:
        def flat(*leaves: Any) -> T:
            return function(target, *jax.tree.unflatten(structure, leaves))

        return jax.make_jaxpr(flat, return_shape=True)(*types)

    def run(target: Target, *leaves: Any) -> Any:
        if target.axes:
            # The names of the vmaps exist only inside them.
            return jax.tree.leaves(function(target, *jax.tree.unflatten(structure, leaves)))
        return jax.core.eval_jaxpr(traced(target)[0].jaxpr, traced(target)[0].consts, *leaves)

    closed, shapes = traced(Target(default_device().platform == "cpu"))
    return jax.tree.unflatten(
        jax.tree.structure(shapes), _on_target.bind(*leaves, run=run, results=tuple(closed.out_avals))
    )


def _batched(args: Any, axes: Any, *, run: Callable[..., Any], results: Any) -> tuple[Any, Any]:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)

    def many(target: Target, *args: Any) -> Any:
        def one(target: Target, own: list[Any]) -> Any:
            return run(target, *(arg if mine is None else mine for arg, mine in zip(args, own, strict=True)))

        own = [None if axis is None else jax.numpy.moveaxis(arg, axis, 0) for arg, axis in zip(args, axes, strict=True)]
        return lax.map(functools.partial(one, target), own) if target.is_cpu else target.vmap(one, size)(own)

    results = tuple(jax.core.ShapedArray((size, *result.shape), result.dtype) for result in results)
    return _on_target.bind(*args, run=many, results=results), (0,) * len(results)


def _lowering(is_cpu: bool) -> Callable[..., Any]:
    return in_own_settings(lambda *args, run, results: run(Target(is_cpu), *args))


_on_target = by_platform("on_target", lambda *_, run, results: results, _lowering(True), _lowering(False))
batching.primitive_batchers[_on_target] = _batched
