"""The shapes of arrays: the tiles of a long loop, and the widths to which groups are padded."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import lax

from jaxbf._engine.gate import IS_OPEN
from jaxbf._engine.plain import Footprint
from jaxbf._engine.settings import default_device, in_own_settings

# How a long loop over samples is cut into tiles on each kind of device.

T = TypeVar("T")
# A loop's body is traced for this many samples, to find its operations and the size of its arrays.
PROBE_LANES = 64
_IN_CACHE, _IN_GPU_MEMORY = 1 << 17, 1 << 25


class Target(NamedTuple):
    """The kind of device that a loop runs on, and the product of the sizes of the vmaps around the loop."""

    is_cpu: bool
    batch: int = 1


class Layout(NamedTuple):
    """The division of a loop over samples into tiles.

    Attributes:
        lanes: The number of samples in a tile.
        turns: The most consecutive tiles in which only one operand changes, so that the others are loaded once.
        is_one_kernel: Whether the whole loop is one piece of machine code.
        stretch: The number of values that one step of a search reads.
    """

    lanes: int
    turns: int
    is_one_kernel: bool
    stretch: int


def choose_layout(target: Target, kernel: Footprint, most: int, operands: int, variants: int = 1) -> Layout:
    """Return the layout for a loop over at most ``most`` samples, each of which joins this many ``operands``.

    ``kernel`` is the footprint of the loop's body for `PROBE_LANES` samples. Each tile is evaluated for this many
    ``variants`` of a model.
    """
    weight = -(-kernel.largest // PROBE_LANES)
    if target.is_cpu and weight <= 32 and kernel.is_elementwise:
        # Short tiles stay in the L1 cache and waste little on padding; longer ones have less overhead.
        return Layout(64 if operands < 3 or variants > 1 else 128, 256 if operands > 1 else 1, True, 128)
    if target.is_cpu and not IS_OPEN and operands > 1:
        # The loop's cost is unknown here. Most are light, and would spend their time on loading operands.
        return Layout(256 if operands > 2 else 64, 256, False, 2048)
    room = (
        min(_IN_CACHE // weight, 1024) if target.is_cpu else max(_IN_GPU_MEMORY // (8 * target.batch), 4096) // weight
    )
    lanes = min(power_of_two(max(room, 4)), 2 * power_of_two(most))
    return Layout(lanes, 1, False, 2048 if target.is_cpu else 1 << 20)


def power_of_two(limit: int) -> int:
    """Return the largest power of two that is at most ``limit``, or 1 if there is none."""
    return 1 << max(int(limit).bit_length() - 1, 0)


def default_target() -> Target:
    return Target(default_device().platform == "cpu")


def on_target(function: Callable[..., T], *args: Any) -> T:
    """Return ``function(target, *args)`` for the default device. It has no derivative.

    Under vmap a CPU takes one element after another, so that each stays in the cache.
    """
    leaves, structure = jax.tree.flatten(args)
    flat = jax.jit(lambda target, *leaves: function(target, *jax.tree.unflatten(structure, leaves)), static_argnums=0)
    return _batchable(flat, default_target())(*leaves)


def _batchable(run: Callable[..., T], target: Target) -> Callable[..., T]:
    call = jax.custom_batching.custom_vmap(lambda *leaves: run(target, *leaves))

    @call.def_vmap
    @in_own_settings
    def _(size: int, is_batched: list[bool], *leaves: Any) -> tuple[T, Any]:
        def many(target: Target, *leaves: Any) -> T:
            inner = target if target.is_cpu else target._replace(batch=target.batch * size)

            def one(own: list[Any]) -> T:
                return run(inner, *(leaf if mine is None else mine for leaf, mine in zip(leaves, own, strict=True)))

            own = [leaf if flag else None for leaf, flag in zip(leaves, is_batched, strict=True)]
            return lax.map(one, own) if target.is_cpu else jax.vmap(one)(own)

        found = _batchable(many, target)(*leaves)
        return found, jax.tree.map(lambda _: True, found)

    return call


# The widths to which groups are padded, so that data sets of different sizes share compiled code.

_ONE_DATA_SET, _STUDY = 64, 20
# Above this the padding costs more than a compilation.
_HUGE = 1 << 20


def padded_width(size: int) -> int:
    """Return the width for a group of this size in a single data set."""
    if size > _HUGE:
        step = 1 << (size.bit_length() - 3)
        return -(-size // step) * step
    return _doubled(_ONE_DATA_SET, size)


def study_width(size: int) -> int:
    """Return the width for a group in a study. It starts smaller, since padding costs time in every replicate."""
    return padded_width(size) if size > _HUGE else _doubled(_STUDY, size)


def tight_width(size: int) -> int:
    """Return a width within a quarter of a large group's size, for studies that pass over their rows many times."""
    width = study_width(size)
    step = max(width // 8, _STUDY)
    return min(width, -(-size // step) * step)


def search_width(size: int) -> int:
    """Return the width for a group in a search over sample sizes.

    The steps are coarse, so that the search compiles few programs. A user's sampler is asked for this many values.
    """
    return next((width for width in (32, 128, 512) if size <= width), _doubled(512, size))


def _doubled(width: int, size: int) -> int:
    return width << (-(-size // width) - 1).bit_length()
