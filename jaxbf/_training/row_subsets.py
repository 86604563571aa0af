"""Training samples that are sets of rows from any groups, as in a regression.

A set with no row from one of the model's strata is singular, so only the other sets are listed or drawn. NumPy does
that once, and the resulting table is an argument of the compiled code.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.layout import power_of_two
from jaxbf._errors import InputError
from jaxbf._protocol.capabilities import RowTraining
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample
from jaxbf._training.in_memory import SampleMarginals, averaged
from jaxbf._training.ratios import ModelData
from jaxbf._training.sampling import Limits
from jaxbf._training.scheme import STATIC, TrainingAverages, TrainingScheme

_TILE, _MOST_ENTRIES = 1 << 15, 1 << 27


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RowSubsets(TrainingScheme):
    """The sets of rows of a linear model.

    Attributes:
        rows: A column for each set, and then padding. A row is coded as group × width + index in the group.
        count: The number of columns before the padding.
        share: The share of all sets that hold every stratum.
        lanes: The number of sets that are computed together.
    """

    rows: Any
    count: Any
    share: Any
    lanes: int = field(metadata=STATIC)

    def average(self, data: ModelData, averages: tuple[str, ...], seed: Array) -> TrainingAverages:
        return _average_rows(self, averages, data.model, data.sample, data.statistics)

    def cost(self, model: Model) -> float:
        return self.count * model.training_nodes()


def row_subsets(model: Model, sizes: tuple[int, ...], width: int, limits: Limits, seed: int) -> RowSubsets:
    """Return the scheme for groups of these sizes, with its sets listed or drawn."""
    return _table(
        sizes, cast(RowTraining, model).row_strata(len(sizes)), model.default_count(len(sizes)), width, limits, seed
    )


@functools.lru_cache(maxsize=4)
def _table(
    sizes: tuple[int, ...], strata: tuple[int, ...], size: int, width: int, limits: Limits, seed: int
) -> RowSubsets:
    rows = np.concatenate([group * width + np.arange(n) for group, n in enumerate(sizes)]).astype(np.int32)
    members = [rows[np.repeat(strata, sizes) == stratum] for stratum in sorted(set(strata))]
    # ways[s][r] counts the sets of r rows from strata s, s + 1, … that have at least one row from each.
    ways = [[1] + [0] * size]
    for own in members[::-1]:
        ways.insert(0, [sum(math.comb(len(own), c) * ways[0][r - c] for c in range(1, r + 1)) for r in range(size + 1)])
    covering, total = ways[0][size], math.comb(len(rows), size)
    count = limits.drawn if (drawn := covering > limits.listed) else covering
    if count * size > _MOST_ENTRIES:
        raise InputError(
            f"{count:,} training samples of {size} rows are too many to hold; lower max_training_samples or "
            f"subset_size."
        )
    parts = [_drawn(members, ways, count, np.random.default_rng(seed))] if drawn else list(_listed(members, size))
    capacity = next((1 << power for power in (12, 16, 18, 20) if count <= 1 << power), 1 << (count - 1).bit_length())
    table = np.concatenate([*parts, np.zeros((size, capacity - count), np.int32)], axis=1)
    lanes = min(power_of_two(max(_TILE // size**2, 4)), 1024)
    return RowSubsets(float(total) if total < 1e308 else math.inf, drawn, table, count, covering / max(total, 1), lanes)


def _listed(members: list[np.ndarray], size: int) -> Iterator[np.ndarray]:
    for cuts in itertools.combinations(range(1, size), len(members) - 1):
        subsets = [
            own[combinations(len(own), count)] for own, count in zip(members, np.diff([0, *cuts, size]), strict=True)
        ]
        shape = [part.shape[1] for part in subsets]
        if math.prod(shape):
            digits, found = np.arange(math.prod(shape)), []
            for part in subsets:
                digits, own = np.divmod(digits, part.shape[1])
                found.append(part[:, own])
            yield np.concatenate(found)


def combinations(n: int, size: int) -> np.ndarray:
    """Return all subsets of range(n) of this size as columns, in colexicographic order (by largest member first)."""
    found = np.zeros((0, 1), np.int32)
    for taken in range(size):
        tops = np.arange(taken, n - size + taken + 1)
        counts = np.array([math.comb(top, taken) for top in tops], int)
        found = np.vstack(
            [found[:, np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)], np.repeat(tops, counts)]
        )
    return found


def _drawn(members: list[np.ndarray], ways: list[list[int]], count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw ``count`` sets uniformly: first how many rows each stratum gives, then which, by Floyd's algorithm."""
    size = len(ways[0]) - 1
    table, left = np.zeros((size, count), np.int32), np.full(count, size)
    for own, here, rest in zip(members, ways, ways[1:], strict=False):
        for remaining in np.unique(left):
            (sets,) = np.nonzero(left == remaining)
            chances = [math.comb(len(own), c) * rest[remaining - c] / here[remaining] for c in range(1, remaining + 1)]
            taken, chosen = 1 + rng.choice(remaining, len(sets), p=chances), np.zeros((0, len(sets)), int)
            for place in range(taken.max()):
                top = np.minimum(len(own) - taken + place, len(own) - 1)
                pick = rng.integers(top + 1)
                chosen = np.vstack([chosen, np.where((chosen == pick).any(axis=0), top, pick)])
                table[size - remaining + place, sets[place < taken]] = own[chosen[-1, place < taken]]
            left[sets] -= taken
    return table


def _average_rows(
    sets: RowSubsets, averages: tuple[str, ...], model: Any, sample: Sample, statistics: Any
) -> TrainingAverages:
    @jax.jit
    @jax.checkpoint
    def tile(rows: Array) -> SampleMarginals:
        found = model.row_marginals(
            statistics, model.training_rows(sample, statistics, *jnp.divmod(rows, sample.values.shape[1]))
        )
        return SampleMarginals(found.log_m.T, jnp.zeros(sets.lanes), *found[1:])

    def step(start: Array) -> SampleMarginals:
        rows, real = (
            lax.dynamic_slice_in_dim(sets.rows, start, sets.lanes, 1),
            start + np.arange(sets.lanes) < sets.count,
        )
        found = lax.cond(start < sets.count, tile, lambda _: jax.tree.map(jnp.zeros_like, tile.eval_shape(rows)), rows)
        return found._replace(usable=found.usable & real, close=found.close & real)

    found = jax.tree.map(
        lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), lax.map(step, jnp.arange(0, sets.rows.shape[1], sets.lanes))
    )
    return averaged(averages, found, model.union, sets.drawn, True, sets.count / sets.share, sets.total)
