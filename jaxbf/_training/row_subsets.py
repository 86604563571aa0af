"""Training samples that are held in memory, as sets of rows from any group or from a table that the groups share."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.layout import power_of_two
from jaxbf._engine.settings import constant, namespace
from jaxbf._errors import InputError
from jaxbf._protocol.capabilities import RowTraining, SharedSubsetTraining
from jaxbf._protocol.mathematics import SubsetTable
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample
from jaxbf._training.averages import AVERAGES, Drawing, by_pair
from jaxbf._training.sampling import Limits
from jaxbf._training.scheme import STATIC, Correction, ModelData, Ratios, TrainingAverages, TrainingScheme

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
        return _average_shared(averages, data, self)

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


def _average_shared(averages: tuple[str, ...], model_data: ModelData, scheme: SharedSubsets) -> TrainingAverages:
    log_m, error, usable, close = cast(SharedSubsetTraining, model_data.model).pool_marginals(
        model_data.statistics, subset_table(model_data, scheme)
    )
    usable = usable & scheme.real.ravel()
    diverges = (usable & (error == jnp.inf)).any()
    found = SampleMarginals(log_m.T, jnp.zeros_like(error), jnp.where(diverges, 0, error), usable, close & usable)
    has_pairs = max(map(len, scheme.members)) > 1
    training = averaged(
        averages, found, model_data.model.union, scheme.drawn, has_pairs, scheme.real.sum(), scheme.total, scheme.draws
    )
    return training._replace(error=jnp.where(diverges, jnp.inf, training.error))


# The averages over training samples that are few enough to hold in memory. The samples may have weights.


class SampleMarginals(NamedTuple):
    """The log marginals and log weights of training samples (axis 0). ``close`` flags the nearly tied samples."""

    log_m: Array
    log_weight: Array
    error: Array
    usable: Array
    close: Array


def averaged(
    averages: tuple[str, ...],
    found: SampleMarginals,
    union: Any,
    drawn: Any,
    has_pairs: bool,
    tried: Any,
    total: Any,
    draws: Any = np.inf,
    batches: int = 0,
) -> TrainingAverages:
    """Return the named averages of the training samples in ``found``.

    ``tried`` of the ``total`` samples were evaluated, and the usable fraction among them estimates that of all.
    ``draws`` caps the sample size in the Monte Carlo standard error. The draws are independent, unless ``batches`` is
    given; then only the batches are.
    """
    used, weights = found.usable.sum(), _normalised(found.log_weight, found.usable)
    # Take the weighted mean of the quadrature errors. A coarse rule has a large estimated error for a few samples, so
    # the maximum would overstate it.
    error = lax.stop_gradient(2 * jnp.where(found.usable, weights * found.error, 0).sum())
    tile = Ratios(tuple(jnp.where(found.usable[:, None], found.log_m, 0).T), None, 0.0, found.usable, 0.0)

    def with_error(name: str) -> Correction:
        (series, signs), own = series_of(name, tile, union), error
        if name == "mean":
            # The few samples that dominate a mean may be the least accurate, so also weight the errors by contribution.
            shares = lax.map(lambda logs: _normalised(found.log_weight + logs, found.usable), series)
            own = jnp.maximum(error, 2 * (shares @ lax.stop_gradient(jnp.where(found.usable, found.error, 0))).max())
        sampling = found.log_weight, drawn, Drawing(draws, batches)
        whole = correction(name, series, signs, found.usable, found.close if has_pairs else None, sampling)
        return whole._replace(error=own)

    return TrainingAverages({name: with_error(name) for name in averages}, 0 * error, used, used / tried, total, drawn)


def series_of(name: str, tile: Ratios, union: Any) -> tuple[Any, np.ndarray]:
    """Return the logs of the series that an average needs, in rows, and their `Series.signs`."""
    xp, (values, signs) = namespace(tile), AVERAGES[name].series(tile, union)
    return xp.stack(values) if tile.ratio is None else xp.log(values[0])[None], signs


def _normalised(log_weights: Any, usable: Array) -> Array:
    weights = jnp.where(usable, jnp.exp(log_weights - jnp.where(usable, log_weights, -1e300).max()), 0)
    return lax.stop_gradient(weights / jnp.maximum(weights.sum(), 1))


def correction(name: str, series: Any, signs: np.ndarray, usable: Any, close: Any, sampling: Any = None) -> Correction:
    """Return one average of `series_of`. If ``close`` is None, close pairs are not checked.

    In JAX, ``sampling`` is the log weights, whether the samples were drawn, and how. In NumPy they count equally.
    """
    log_weight, drawn, (draws, batches) = sampling or (None, False, (0, 0))
    xp, average = namespace(series), AVERAGES[name]

    def over(chosen: Any) -> Any:
        if xp is np:
            rows = series if chosen.all() else series[:, chosen]
            return np.transpose([average.weighted(row, 1 / max(len(row), 1), None) for row in rows])
        weights, count = _normalised(log_weight, chosen), jnp.clip(chosen.sum().astype(float), 1, draws)
        return lax.map(lambda logs: average.weighted(logs, weights, Drawing(count, batches)), series)

    (value, spread, effective), fragile = over(usable), xp.array(False)
    if average.far and close is not None:
        shift = by_pair(signs, constant(over(usable & ~close)[0] - value))
        fragile = average.is_fragile(shift, close.mean() if xp is np else _normalised(log_weight, usable) @ close)
    error = xp.where(drawn, by_pair(abs(signs), spread), 0)
    return Correction(by_pair(signs, value), error, effective.min(), value, None, fragile)
