"""The choice of training samples: the methods' options, all samples or a subset, and their source."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._arguments import check_count, check_order, check_scalar
from jaxbf._engine.gate import materialize
from jaxbf._engine.settings import is_traced
from jaxbf._engine.sums import FilterBuffer, empty, keep
from jaxbf._errors import InputError
from jaxbf._protocol.capabilities import ConventionalPrior
from jaxbf._protocol.model import Model

# The rule that decides whether a data set uses all its training samples or a random subset.

MAX_TRAINING_SAMPLES = 10_000_000
SUBSET_SIZE = 1_000_000


class Limits(NamedTuple):
    """The limits on the number of training samples.

    If there are at most ``listed``, all are used. Otherwise ``drawn`` are drawn, in blocks of about ``block`` values.
    """

    listed: int
    drawn: int
    block: int | None = None


class SampleCounts(NamedTuple):
    """Sample counts that are passed at run time, so that changing them does not recompile.

    ``counts`` is the number of subsets of each group, or all ones if the samples are ``drawn``.
    """

    sizes: Any
    counts: Any
    drawn: Any
    subset_size: Any


class SamplingBounds(NamedTuple):
    """Bounds on the sample counts. They are fixed at compile time, and one program serves all counts within them.

    ``plan`` gives the exact counts, if those are known at compile time. Derivatives then work in forward and reverse
    mode, and to any order.
    """

    subset_sizes: tuple[int, ...]
    most_listed: int
    most_drawn: int
    block: int | None
    precision: str
    plan: SampleCounts | None


def sequential_bound(times: Any, events: Any, m: int) -> float:
    """Return an upper bound on the number of one censored group's sequential samples, from the inputs not traced."""
    if is_traced(events):
        return max(math.comb(d, m) * 2.0 ** min(len(events) - d, 1000) for d in (m, m + 1, m + 2, len(events)))
    repeats = np.ones((~events).sum()) if is_traced(times) else np.unique(times[~events], return_counts=True)[1]
    return math.comb(events.sum(), m) * math.exp(min(np.log1p(repeats).sum(), 100)) * (1 - 1e-9)


# The keyword options that the methods share.

_MOST_TRAINING_NODES = 700_000_000


@dataclass(frozen=True)
class Options:
    """The options as the user gave them. Each is checked when it is used."""

    order: Any = None
    max_training_samples: Any = None
    subset_size: Any = None
    seed: Any = 0
    scale: Any = None

    def nodes(self, model: Model) -> int:
        return model.order if self.order is None else check_order(self.order)

    def prior_scale(self, model: Model, groups: int) -> Any:
        """Return the scale of the JZS prior in float64, or None if that prior has none."""
        default = cast(ConventionalPrior, model).jzs_scale(groups)
        if self.scale is None:
            return default and np.float64(default)
        if default is None:
            raise InputError(f"The JZS prior of {type(model).__name__} is uniform, and has no scale; omit it.")
        scale = check_scalar(self.scale, "scale")
        if not is_traced(scale) and not scale > 0:
            raise InputError(f"scale is {scale:g}; give a positive number, or omit it for {default:.4g}.")
        return scale

    def limits(self, model: Model) -> Limits:
        limit = max(min(MAX_TRAINING_SAMPLES, _MOST_TRAINING_NODES // model.training_nodes()), 400)
        drawn = min(SUBSET_SIZE, limit // 4) if self.subset_size is None else self.subset_size
        limit = limit if self.max_training_samples is None else self.max_training_samples
        return Limits(check_count(limit, "max_training_samples"), check_count(drawn, "subset_size", 100))

    def with_defaults(self, listed: int, drawn: int) -> "Options":
        return replace(
            self, max_training_samples=self.max_training_samples or listed, subset_size=self.subset_size or drawn
        )

    def checked_seed(self) -> Any:
        return self.seed.astype(np.int64) if is_traced(self.seed) else np.int64(check_count(self.seed, "seed", 0))


# The source of training samples that join one subset from each group, either all listed or drawn at random.
#
# A source is split into *segments*: a block of random draws, or the listed samples of a run of the last group's
# subsets. A segment is split into *chunks*. A chunk is a vector of *lanes*, each of which holds one subset of every
# *outer* group. The last group may be *inner*: an inner loop then pairs each lane with one of its subsets in each
# iteration, or *turn*. So the inner group's features, and everything that depends only on the outer groups, are
# computed once for many samples.

# For each subset size, the members of subsets: shape (size, groups of that size, lanes).
Members = dict[int, Array]
# The number of values in a block of draws on a CPU and on a GPU. Saved studies (format 1) depend on them.
CPU_BLOCK, GPU_BLOCK = 1 << 19, 1 << 24


class Extent(NamedTuple):
    """The loop counts: the segments, the chunks in each segment, and the inner group's subsets over all segments."""

    segments: Any
    chunks: Any
    turns: Any


class Draws(NamedTuple):
    """One block of random subsets.

    ``members`` has the usable subsets, with a row for each member. ``joined`` is the number of training samples that
    they form, and ``share`` the usable fraction of each group's draws.
    """

    members: Array
    joined: Array
    share: Array


def by_subset_size(subset_sizes: tuple[int, ...], groups: range) -> dict[int, np.ndarray]:
    """Return the groups by the size of their subsets, so that one vmap serves all groups with the same size."""
    sizes = np.array(subset_sizes)[groups]
    return {int(size): np.array(groups)[sizes == size] for size in np.unique(sizes)}


class Source:
    """A source of listed or drawn samples. If the bounds allow both, ``plan`` chooses between them at run time."""

    def __init__(
        self, bounds: SamplingBounds, plan: SampleCounts, width: int, lanes: int, turns: int, is_cpu: bool
    ) -> None:
        groups = len(bounds.subset_sizes)
        self.bounds, self.plan, self.width, self.lanes, self.turns = bounds, bounds.plan or plan, width, lanes, turns
        self.outer = by_subset_size(bounds.subset_sizes, range(groups - (turns > 1)))
        self.inner = by_subset_size(bounds.subset_sizes, range(groups - (turns > 1), groups))
        counts, subset_size = self.plan.counts, self.plan.subset_size
        self.combinations, inner = math.prod(counts[: groups - (turns > 1)]), counts[-1] if turns > 1 else 1
        self.room = max((bounds.block or (CPU_BLOCK if is_cpu else GPU_BLOCK)) // (32 * groups), 256)
        blocks = -(-subset_size // self.room)
        self.rows = -(-subset_size // blocks)
        listed = Extent(-(-inner // turns), -(-self.combinations // lanes), inner)
        self.extent = self.either(lambda: listed, lambda: Extent(blocks, -(-self.rows // lanes), 1))
        self.samples = self.either(lambda: self.combinations * inner, lambda: subset_size)

    def either(self, listed: Callable[[], Any], drawn: Callable[[], Any]) -> Any:
        if not (self.bounds.most_listed and self.bounds.most_drawn):
            return drawn() if self.bounds.most_drawn else listed()
        return jax.tree.map(lambda one, other: jnp.where(self.plan.drawn, other, one), listed(), drawn())

    def outer_members(self, draws: Draws | None, chunk: Array) -> tuple[Members, Array]:
        """Return the members of a chunk's outer subsets, and which lanes are not padding. Padding is a tied subset."""

        def listed() -> tuple[Members, Array]:
            # Each chunk takes evenly spaced ranks from the whole list, so that a few chunks make a representative
            # pilot.
            ranks = jnp.arange(self.lanes, dtype=float) * self.extent.chunks + chunk
            counts = jnp.array(self.plan.counts, float)
            digits = _divmod(_divmod(ranks, (jnp.cumprod(counts) / counts)[:, None])[0], counts[:, None])[1]
            members = {size: self._unrank(digits[groups], groups, size) for size, groups in self.outer.items()}
            return members, ranks < self.combinations

        def drawn() -> tuple[Members, Array]:
            assert draws is not None
            return self._sliced(draws, chunk, self.outer), jnp.arange(self.lanes) < draws.joined - chunk * self.lanes

        members, real = self.either(listed, drawn)
        return {size: jnp.where(real, part, 0) for size, part in members.items()}, real

    def inner_members(self, draws: Draws | None, chunk: Array, ranks: Array) -> Members:
        """Return the inner group's subsets with these ranks, modulo their number, or those drawn for the chunk."""
        ranks = _divmod(ranks.astype(float), jnp.asarray(self.plan.counts[-1], float))[1][None]
        return self.either(
            lambda: {size: self._unrank(ranks, groups, size) for size, groups in self.inner.items()},
            lambda: self._sliced(draws, chunk, self.inner),  # type: ignore[arg-type]
        )

    def draw(self, seed: Array, segment: Array, usable: Callable[[Members, Any], list[Array]]) -> Draws | None:
        """Return one segment's random subsets, or None if the source never draws.

        Each group drops its unusable subsets before they are joined, so that losses to ties do not multiply over
        groups.
        """
        if not self.bounds.most_drawn:
            return None
        sizes = self.bounds.subset_sizes
        key = jax.random.wrap_key_data(jnp.stack([seed >> 32, seed]).astype(jnp.uint32), impl="threefry2x32")
        key, classes = jax.random.fold_in(key, segment), by_subset_size(sizes, range(len(sizes)))
        order = np.argsort(np.concatenate([self._rows(groups, size).ravel() for size, groups in classes.items()]))

        def add(chunk: Array, kept: FilterBuffer) -> FilterBuffer:
            rows = chunk * self.lanes + jnp.arange(self.lanes)
            members = {size: self._random(key, rows, groups, size) for size, groups in classes.items()}
            fit = jnp.stack(usable(members, classes))[np.repeat(np.arange(len(sizes)), sizes)] & (rows < self.rows)
            flat = jnp.concatenate([part.reshape(-1, self.lanes) for part in members.values()])[order]
            ends = (jnp.full(len(flat), end, jnp.int32) for end in (0, self.width))
            return keep(kept, jnp.where(fit, flat, -1), *ends)

        length = (min(self.room, self.bounds.most_drawn) // self.lanes + 2) * self.lanes
        none = empty(jnp.zeros((sum(sizes), length), jnp.int32))
        members, counts, _ = lax.fori_loop(0, self.either(lambda: 0, lambda: self.extent.chunks), add, none)
        return Draws(members, counts.min(), counts[np.cumsum(sizes) - 1] / self.rows)

    def _rows(self, groups: np.ndarray, size: int) -> np.ndarray:
        return np.cumsum([0, *self.bounds.subset_sizes])[groups] + np.arange(size)[:, None]

    def _sliced(self, draws: Draws, chunk: Array, classes: dict[int, np.ndarray]) -> Members:
        part = lax.dynamic_slice_in_dim(draws.members, chunk * self.lanes, self.lanes, 1)
        return {size: part[self._rows(groups, size)] for size, groups in classes.items()}

    def _unrank(self, ranks: Array, groups: np.ndarray, size: int) -> Array:
        if size == 2:
            # Enumerate the pairs cyclically: every value with the next one, then with the one after that, and so on.
            n = jnp.array(self.plan.sizes, float)[groups, None]
            step, first = _divmod(ranks, n)
            second = first + step + 1
            return jnp.stack([first, jnp.where(second < n, second, second - n)]).astype(jnp.int32)
        members = []
        for place in range(size, 1, -1):
            # No group whose subsets are listed has more values than this.
            longest = min(self.width, size + int(size * self.bounds.most_listed ** (1 / size)))
            binomials = jnp.array([float(math.comb(top, place)) for top in range(longest)])
            members.append(jnp.searchsorted(binomials, ranks, side="right") - 1)
            ranks = ranks - binomials[members[-1]]
        return jnp.stack([*members, ranks]).astype(jnp.int32)

    def _random(self, key: Array, rows: Array, groups: np.ndarray, size: int) -> Array:
        """Return random subsets by Floyd's algorithm.

        The uniforms are the columns ``rows`` of ``uniform(fold_in(key, size), (size, groups, self.rows))``.
        """
        places = np.arange(size * len(groups)).reshape(size, -1, 1) * self.rows + rows
        words = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, size), places.ravel())
        high, low = jax.random.key_data(words).astype(jnp.uint64).T
        uniform = lax.bitcast_convert_type((high << 32 | low) >> 12 | np.uint64(0x3FF << 52), float) - 1
        members: list[Array] = []
        for place, draw in enumerate(uniform.reshape(places.shape)):
            top = jnp.array(self.plan.sizes, jnp.int32)[groups, None] - size + place
            pick = jnp.minimum((draw * (top + 1)).astype(jnp.int32), top)
            members.append(jnp.where(sum(pick == member for member in members) > 0, top, pick))
        return materialize(jnp.stack(members))


def _divmod(whole: Array, divisor: Array) -> tuple[Array, Array]:
    """Return the quotient and remainder of whole numbers held as floats; CPUs have no vector integer division."""
    quotient = jnp.floor((whole + 0.5) * (1 / divisor))
    return quotient, whole - quotient * divisor
