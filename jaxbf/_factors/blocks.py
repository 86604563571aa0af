"""Blocks of training samples: enumerated by index, or drawn at random."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._factors.plan import Plan
from jaxbf._models.protocol import Features, Model
from jaxbf._numerics.elementary import Location
from jaxbf._numerics.fusion import materialised
from jaxbf._sample import Sample


class Block(NamedTuple):
    """Training samples whose features broadcast to the plan's block shape.

    Attributes:
        features: One pytree for each group.
        masks: One for each axis; False where a subset is not usable, or is padding.
        usable_share: For a random block, the share of each group's drawn subsets that were usable.
    """

    features: list[Any]
    masks: list[Array]
    usable_share: Array | None = None


def block_source(model: Model, sample: Sample, statistics: Any, seed: Array, plan: Plan) -> Callable[[Array], Block]:
    """A function from the number of a block to the block."""

    def features(group: Any, indices: Any) -> Features:
        values, usable = model.training_features(sample, statistics, group, sample.values[group, indices])
        return Features(_in_precision(values, plan.precision), jnp.broadcast_to(usable, indices.shape[1:]))

    if plan.subsampled:
        return lambda number: _drawn_block(features, jax.random.fold_in(jax.random.key(seed), number), plan)

    def table(group: int, length: int) -> Features:
        subsets = _all_subsets(plan.sizes[group], plan.subset_sizes[group])
        real = np.arange(length) < subsets.shape[1]
        values, usable = features(group, subsets[:, np.where(real, np.arange(length), 0)])
        return Features(values, usable & real)

    tables = materialised(lambda: list(map(table, plan.inner, plan.block_shape[1:])))
    return lambda number: _enumerated_block(features, dict(zip(plan.inner, tables, strict=True)), number, plan)


def _enumerated_block(
    features: Callable[..., Features], tables: dict[int, Features], number: Array, plan: Plan
) -> Block:
    counts = np.array([plan.counts[group] for group in plan.outer], dtype=np.int64)
    rows = number * plan.rows + jnp.arange(plan.rows)

    def outer_features() -> dict[int, Features]:
        found: dict[int, Features] = {}
        for size, places in _by_subset_size(plan, plan.outer):
            groups = np.array(plan.outer)[places]
            ranks = rows // (np.cumprod(counts) // counts)[places, None] % counts[places, None]
            indices = _unrank(ranks, np.array(plan.sizes)[groups, None], size)
            found |= _unstack(groups, jax.vmap(features, (0, 1))(groups, indices))
        return found

    def on_axis(axis: int, tree: Any) -> Any:
        shape = [-1 if other == axis else 1 for other in range(len(plan.block_shape))]
        return jax.tree.map(lambda array: array.reshape(shape), tree)

    placed = {group: on_axis(axis, tables[group]) for axis, group in enumerate(plan.inner, start=1)}
    placed |= on_axis(0, materialised(outer_features)) if plan.outer else {}
    padding = on_axis(0, rows >= math.prod(counts.tolist()))
    row_mask = math.prod((placed[group].usable for group in plan.outer), start=~padding)
    return Block(
        [placed[group].values for group in sorted(placed)], [row_mask, *(placed[group].usable for group in plan.inner)]
    )


def _drawn_block(features: Callable[..., Features], key: Array, plan: Plan) -> Block:
    """Each group drops its unusable subsets before they are joined, so ties do not compound over groups."""

    def usable_first(group: Any, indices: Array) -> Features:
        values, usable = features(group, indices)
        chosen = jnp.nonzero(usable, size=plan.rows)[0]
        return Features(jax.tree.map(lambda array: array[chosen], values), jnp.sum(usable))

    def draw() -> dict[int, Features]:
        found: dict[int, Features] = {}
        for size, groups in _by_subset_size(plan, range(len(plan.sizes))):
            uniform = jax.random.uniform(jax.random.fold_in(key, size), (size, len(groups), plan.rows))
            indices = _random_subsets(uniform, np.array(plan.sizes)[groups, None])
            found |= _unstack(groups, jax.vmap(usable_first, (0, 1))(groups, indices))
        return found

    values, counts = zip(*(part for _, part in sorted(materialised(draw).items())), strict=True)
    mask = jnp.arange(plan.rows) < jnp.stack(counts).min()
    return Block(list(values), [mask], jnp.stack(counts) / plan.rows)


def _by_subset_size(plan: Plan, groups: Sequence[int]) -> list[tuple[int, np.ndarray]]:
    """Positions in ``groups`` for each subset size, so that one vmap serves many groups."""
    sizes = np.array([plan.subset_sizes[group] for group in groups])
    return [(int(size), np.flatnonzero(sizes == size)) for size in np.unique(sizes)]


def _unstack(groups: np.ndarray, stacked: Features) -> dict[int, Features]:
    return {int(g): jax.tree.map(lambda array, row=row: array[row], stacked) for row, g in enumerate(groups)}


def _all_subsets(n: int, size: int) -> np.ndarray:
    flat = itertools.chain.from_iterable(itertools.combinations(range(n), size))
    return np.fromiter(flat, dtype=np.int32).reshape(-1, size).T


def _unrank(ranks: Array, n: np.ndarray, size: int) -> Array:
    """The subsets with these numbers, shape (size, groups, rows)."""
    if size == 2:
        # Round a circle: every point with its next neighbour, then with its second, and so on.
        return jnp.stack([ranks % n, (ranks % n + ranks // n + 1) % n])
    members = []
    for place in range(size, 0, -1):
        binomials = jnp.array([math.comb(top, place) for top in range(n.max())])
        members.append(jnp.searchsorted(binomials, ranks, side="right") - 1)
        ranks = ranks - binomials[members[-1]]
    return jnp.stack(members)


def _random_subsets(uniform: Array, n: np.ndarray) -> Array:
    """Floyd's algorithm: distinct indices below n, from one uniform number for each."""
    members: list[Array] = []
    for place, draw in enumerate(uniform):
        top = (n - len(uniform) + place).astype(np.int32)
        pick = jnp.minimum((draw * (top + 1)).astype(jnp.int32), top)
        members.append(jnp.where(sum(pick == member for member in members) > 0, top, pick))
    return jnp.stack(members)


def _in_precision(values: Any, precision: str) -> Any:
    def narrowed(leaf: Any) -> Any:
        if isinstance(leaf, Location):
            return leaf.narrowed()
        return leaf.astype(jnp.float32) if leaf.dtype == jnp.float64 else leaf

    if precision == "float64":
        return values
    return jax.tree.map(narrowed, values, is_leaf=lambda leaf: isinstance(leaf, Location))
