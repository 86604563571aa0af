"""Training samples that are held in memory, as sets of rows from any group or from a table that the groups share."""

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

from jaxbf._engine.gate import materialize
from jaxbf._engine.layout import power_of_two
from jaxbf._errors import InputError
from jaxbf._protocol.capabilities import RowTraining, SharedSubsetTraining
from jaxbf._protocol.mathematics import SubsetTable
from jaxbf._protocol.model import Model
from jaxbf._training.averages import SampleMarginals, averaged, in_tiles
from jaxbf._training.sampling import Limits
from jaxbf._training.scheme import STATIC, ModelData, TrainingAverages, TrainingScheme

# Training samples that are sets of rows from any groups, as in a regression.
#
# A set with no row from one of the model's strata is singular, so only the other sets are listed or drawn. NumPy does
# that once, and the resulting table is an argument of the compiled code.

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
        model, sample, statistics = cast(RowTraining, data.model), data.sample, data.statistics

        def tile(start: Array) -> SampleMarginals:
            rows = materialize(lax.dynamic_slice_in_dim(self.rows, start, self.lanes, 1))
            log_m, error, usable, close = model.row_marginals(
                statistics, model.training_rows(sample, statistics, *jnp.divmod(rows, sample.values.shape[1]))
            )
            real = start + np.arange(self.lanes) < self.count
            return SampleMarginals(log_m.T, jnp.zeros(self.lanes), error, usable & real, close & real)

        starts = jnp.arange(0, self.rows.shape[1], self.lanes)
        found = in_tiles(tile, starts, starts < self.count)
        return averaged(averages, found, data.model.union, self.drawn, True, self.count / self.share, self.total)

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
        # The first stratum's subset changes fastest.
        ranks = np.indices([part.shape[1] for part in subsets[::-1]])[::-1]
        yield np.concatenate([part[:, own.ravel()] for part, own in zip(subsets, ranks, strict=True)])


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


# Training samples built from a shared table of subsets, for models in which a subset is costly to integrate but subsets
# are cheap to combine.
#
# A sample joins a combination of subsets from all groups but the last with a subset of the last. If the subsets or the
# combinations are drawn at random, the samples are not independent. The smaller of those two numbers of draws then
# determines the sampling error.

_MOST_SUBSETS, _MOST_DRAWN_SUBSETS, _FEWEST_COMBINATIONS = 4096, 512, 512


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SharedSubsets(TrainingScheme):
    """The samples of a model that integrates each subset once.

    Attributes:
        members: For each group, the places of its subsets' members.
        left, right: The subsets that each sample joins, as in `SubsetTable`.
        real: Which samples are not padding.
        draws: The fewest independent draws behind the samples, or infinity if they are listed.
    """

    members: tuple[Any, ...]
    left: Any
    right: Any
    real: Any
    draws: Any

    def average(self, data: ModelData, averages: tuple[str, ...], seed: Array) -> TrainingAverages:
        model = cast(SharedSubsetTraining, data.model)
        log_m, error, usable, close = model.pool_marginals(data.statistics, subset_table(data, self))
        usable = usable & self.real.ravel()
        diverges = (usable & (error == jnp.inf)).any()
        found = SampleMarginals(log_m.T, jnp.zeros_like(error), jnp.where(diverges, 0, error), usable, close & usable)
        has_pairs, tried = max(map(len, self.members)) > 1, self.real.sum()
        training = averaged(averages, found, data.model.union, self.drawn, has_pairs, tried, self.total, self.draws)
        return training._replace(error=jnp.where(diverges, jnp.inf, training.error))

    def cost(self, model: Model) -> float:
        return self.real.size * model.training_nodes()


def _capacity(count: int) -> int:
    """Round a count up to a power of two, so that similar counts share their compiled code."""
    return max(1 << (count - 1).bit_length(), 16)


@functools.lru_cache(maxsize=4)
def shared_subsets(sizes: tuple[int, ...], subset_sizes: tuple[int, ...], limits: Limits, seed: int) -> SharedSubsets:
    counts, rng = list(map(math.comb, sizes, subset_sizes)), np.random.default_rng(seed)
    total = math.prod(map(float, counts))
    drawn = total > limits.listed or max(counts) > max(_MOST_SUBSETS, limits.listed // 64)
    most = (
        max(counts) if not drawn else max(_MOST_DRAWN_SUBSETS, math.isqrt(limits.drawn)) * (4 if len(sizes) == 1 else 1)
    )
    members = [
        combinations(n, m) if count <= most else np.transpose([rng.choice(n, m, replace=False) for _ in range(most)])
        for n, m, count in zip(sizes, subset_sizes, counts, strict=True)
    ]
    kept, draws = [own.shape[1] for own in members], most if max(counts) > most else math.inf
    joined = max(limits.drawn // kept[-1], _FEWEST_COMBINATIONS) if drawn else math.inf
    if math.prod(kept[:-1]) > joined:
        left, draws = rng.integers(kept[:-1], size=(int(joined), len(kept) - 1)), min(draws, joined)
    else:
        left = np.indices(kept[:-1]).reshape(len(kept) - 1, math.prod(kept[:-1])).T
    room, rows = _capacity(max(kept)), _capacity(len(left)) if len(kept) > 1 else 1
    real = np.outer(np.arange(rows) < len(left), np.arange(room) < kept[-1])
    left, right = (
        left[np.arange(rows) % len(left)] + room * np.arange(len(kept) - 1),
        room * (len(kept) - 1) + np.arange(room)[:, None],
    )
    padded = tuple(own[:, np.arange(room) % own.shape[1]] for own in members)
    return SharedSubsets(total, draws < math.inf, padded, left, right, real, float(draws))


def subset_table(model_data: ModelData, scheme: SharedSubsets) -> SubsetTable:
    model_data, most, found = model_data.with_gaps(), max(map(len, scheme.members)), []
    for group, members in enumerate(scheme.members):
        values = model_data.snapped(group, model_data.sample.values[group][members])[0]
        tied = (values[:, None] == values).sum(axis=(0, 1)) > len(values)
        close = model_data._replace(without_close=True).snapped(group, values)[1] & jnp.ones_like(tied)
        found.append((jnp.pad(values, ((0, most - len(values)), (0, 0)), mode="edge"), tied, close))
    values, tied, close = (jnp.concatenate(parts, axis=-1) for parts in zip(*found, strict=True))
    return SubsetTable(
        values, np.repeat(np.arange(len(found)), len(scheme.right)), tied, close, scheme.left, scheme.right, scheme.real
    )
