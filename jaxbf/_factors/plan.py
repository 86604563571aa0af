"""How the training samples of a data set of given sizes are laid out in blocks."""

import math
from dataclasses import dataclass

import jax

MAX_TRAINING_SAMPLES = 10_000_000
SUBSET_SIZE = 1_000_000


@dataclass(frozen=True)
class Layout:
    """Sizes, in training samples, that suit a kind of device.

    Attributes:
        block: Most samples of one data set that are computed at once.
        batch: Data sets are vmapped together until they hold this many. None if the caller sees to that.
        stored: Most ratios kept for the median. Beyond it each pass of the search computes them again.
    """

    block: int
    batch: int | None
    stored: int


CPU_LAYOUT = Layout(block=1 << 19, batch=1 << 17, stored=1 << 24)
GPU_LAYOUT = Layout(block=1 << 24, batch=1 << 24, stored=1 << 26)


def default_layout() -> Layout:
    return CPU_LAYOUT if jax.default_backend() == "cpu" else GPU_LAYOUT


@dataclass(frozen=True)
class Plan:
    """Everything static about a pass over the training samples.

    A block has ``rows`` combinations of subsets of the ``outer`` groups on its first axis, and all subsets of
    each ``inner`` group on an axis of its own. A random subset has no inner groups.
    """

    sizes: tuple[int, ...]
    subset_sizes: tuple[int, ...]
    inner: tuple[int, ...]
    rows: int
    blocks: int
    subsampled: bool
    layout: Layout
    precision: str

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(map(math.comb, self.sizes, self.subset_sizes))

    @property
    def total(self) -> float:
        return math.prod(map(float, self.counts))

    @property
    def outer(self) -> tuple[int, ...]:
        return tuple(group for group in range(len(self.sizes)) if group not in self.inner)

    @property
    def block_shape(self) -> tuple[int, ...]:
        lengths = [self.counts[group] for group in self.inner]
        # A last axis of whole vectors spares the compiler a scalar remainder loop.
        return self.rows, *lengths[:-1], *(-(-last // 8) * 8 if last > 24 else last for last in lengths[-1:])

    @property
    def visited(self) -> int:
        return self.blocks * math.prod(self.block_shape)

    @property
    def footprint(self) -> int:
        """The working memory of one data set, in units of a number for each training sample."""
        return max(min(self.visited, self.layout.stored), math.prod(self.block_shape) * _weight(self.sizes))


def make_plan(
    sizes: tuple[int, ...],
    subset_sizes: tuple[int, ...],
    limit: int = MAX_TRAINING_SAMPLES,
    subset_size: int = SUBSET_SIZE,
    layout: Layout | None = None,
    precision: str = "float64",
) -> Plan:
    layout = layout or default_layout()
    counts = list(map(math.comb, sizes, subset_sizes))
    subsampled = math.prod(counts) > limit
    room = max(layout.block // (32 * len(sizes) if subsampled else _weight(sizes)), 256)
    # The longest axis goes last, where the compiler vectorises.
    inner: tuple[int, ...] = ()
    for group in [] if subsampled else sorted(range(len(sizes)), key=lambda group: -counts[group]):
        if len(inner) < 3 and counts[group] <= room:
            inner, room = (group, *inner), room // counts[group]
    combinations = subset_size if subsampled else math.prod(counts) // math.prod(counts[g] for g in inner)
    blocks = -(-combinations // room)
    return Plan(sizes, subset_sizes, inner, -(-combinations // blocks), blocks, subsampled, layout, precision)


def _weight(sizes: tuple[int, ...]) -> int:
    """Kernels for more than three groups keep several arrays for each group."""
    return 1 if len(sizes) <= 3 else 8 * len(sizes)
