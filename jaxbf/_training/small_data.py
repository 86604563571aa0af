"""The averages for one concrete data set whose training samples all fit in memory.

The streaming loop takes far longer to compile than such data take to run. Here only the model's own formulas are
compiled, for one tile of samples. NumPy lists the subsets, finds the ties and takes the averages.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbf._engine.compiling import CachedJit
from jaxbf._engine.gate import materialize
from jaxbf._engine.precision import EPSILON
from jaxbf._observations import Counts
from jaxbf._protocol.mathematics import Features
from jaxbf._protocol.model import Model, hypothesis_count
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.ties import find_gaps
from jaxbf._training.averages import AVERAGES
from jaxbf._training.ratios import ModelData, Ratios, snap
from jaxbf._training.row_subsets import combinations
from jaxbf._training.sampling import SampleCounts
from jaxbf._training.scheme import Correction, TrainingAverages
from jaxbf._training.subset_sources import by_subset_size

# With more ratios than this, over all pairs of hypotheses, the streaming loop is much faster once it is compiled.
MOST_RATIOS = 1 << 19
# A tile holds at most this many samples, and this many nodes if its samples need quadrature.
_TILE, _TILE_NODES = 192**2, 1 << 19


def fits_in_memory(model: Model, plan: SampleCounts) -> bool:
    pairs = math.comb(hypothesis_count(model, len(plan.sizes)), 2)
    return not plan.drawn and math.prod(plan.counts) * pairs <= MOST_RATIOS


def average_in_memory(averages: tuple[str, ...], model_data: ModelData, plan: SampleCounts) -> TrainingAverages:
    """Return the named averages as NumPy values."""
    model, sample = model_data.model, jax.device_get(model_data.sample)
    subset_sizes = tuple(model.training_sizes(len(plan.sizes)))
    subsets = list(_subsets(model, sample, plan.sizes, subset_sizes))
    tiles, apart = zip(*_usable_ratios(model_data, subsets, plan.counts, subset_sizes), strict=True)
    used: Any = np.int64(sum(map(np.size, apart)))
    with np.errstate(all="ignore"):
        corrections = {name: _correction(name, model, tiles, apart) for name in averages}
    error = np.max([np.max(tile.error, initial=0.0) for tile in tiles])
    return TrainingAverages(corrections, error, used, used / math.prod(plan.counts))


def _subsets(
    model: Model, sample: Sample, sizes: tuple[int, ...], subset_sizes: tuple[int, ...]
) -> Iterator[tuple[Any, np.ndarray]]:
    """Yield each group's subsets, as `Model.training_features` takes them, and a flag for those with a close pair."""
    values, epsilon = sample.values, np.full(len(sizes), EPSILON if sample.epsilon is None else sample.epsilon)
    gaps = find_gaps(values.min(axis=1), values.max(axis=1), sample.n, epsilon, model.positive and not sample.logged)
    for group, members in enumerate(map(combinations, sizes, subset_sizes)):
        with np.errstate(all="ignore"):
            subsets, close = (snap(gaps.of(group), values[group][members], merge) for merge in (False, True))
        given = subsets[0] if sample.exposure is None else Counts(subsets[0], sample.exposure[group][members])
        yield given, np.broadcast_to(close[1], members.shape[1])


def _tile(subset_sizes: tuple[int, ...], model_data: ModelData, subsets: dict[int, Any]) -> Ratios:
    """Return the ratios of a tile that crosses combinations from all groups but the last with subsets of the last."""
    features: dict[int, Features] = {}
    for size, groups in by_subset_size(subset_sizes, range(len(subset_sizes))).items():
        stacked = materialize(jax.vmap(model_data.group_features)(groups, subsets[size]))
        for row, group in enumerate(groups):
            place = np.s_[row, None, :] if group == len(subset_sizes) - 1 else np.s_[row, :, None]
            features[group] = jax.tree.map(lambda leaf, place=place: leaf[place], stacked)
    tile = model_data.ratios([features[group] for group in sorted(features)], jnp.array(True))
    return tile._replace(error=jnp.broadcast_to(tile.error, tile.usable.shape)) if jnp.ndim(tile.error) else tile


_tiles = CachedJit(_tile, "subset_sizes").for_each


def _usable_ratios(
    model_data: ModelData, listed: list[tuple[Any, np.ndarray]], counts: tuple[int, ...], subset_sizes: tuple[int, ...]
) -> Iterator[tuple[Ratios, np.ndarray]]:
    """Yield the ratios of each tile's usable samples, and a flag for those that have no close pair."""
    samples = min(max(_TILE_NODES // model_data.model.training_nodes(), 4), _TILE)
    # The shape of a tile depends only on the padded width, so that other group sizes do not recompile.
    most = math.comb(model_data.sample.values.shape[1], max(subset_sizes))
    side = min(most, samples) if len(counts) == 1 else math.isqrt(samples)
    classes, (subsets, close) = by_subset_size(subset_sizes, range(len(counts))), zip(*listed, strict=True)
    rows, columns = (np.split(np.arange(n), range(side, n, side)) for n in (math.prod(counts[:-1]), counts[-1]))
    ranks = [(*np.unravel_index(row, (1, *counts[:-1]))[1:], column) for row in rows for column in columns]

    def subsets_at(ranks: tuple[np.ndarray, ...]) -> dict[int, Any]:
        def stacked(groups: np.ndarray, *parts: np.ndarray) -> np.ndarray:
            # Padding repeats the last subset.
            return np.array([parts[group][:, ranks[group].take(np.arange(side), mode="clip")] for group in groups])

        return {size: jax.tree.map(functools.partial(stacked, groups), *subsets) for size, groups in classes.items()}

    for own, tile in zip(ranks, _tiles(subset_sizes, model_data, list(map(subsets_at, ranks))), strict=True):
        *outer, inner = (~is_close[rank] for is_close, rank in zip(close, own, strict=True))
        is_apart = np.outer(np.all(outer, axis=0), inner)
        yield _trimmed(jax.tree.map(np.asarray, tile), is_apart)


def _trimmed(tile: Ratios, is_apart: np.ndarray) -> tuple[Ratios, np.ndarray]:
    real = np.s_[: is_apart.shape[0], : is_apart.shape[1]]
    usable = tile.usable[real]
    chosen = np.s_[:] if usable.all() else usable

    def kept(values: np.ndarray) -> np.ndarray:
        return values[real][chosen] if values.ndim else values

    return jax.tree.map(kept, (tile, is_apart))


def _correction(name: str, model: Model, tiles: Sequence[Ratios], apart: Sequence[np.ndarray]) -> Correction:
    average, used = AVERAGES[name], sum(map(np.size, apart))
    series = [average.series(tile, model.union) for tile in tiles]
    signs = series[0].signs

    def averaged(change: Callable[[int, Any], np.ndarray]) -> Any:
        """Return the average of each series, after applying ``change`` to its values in each tile."""
        return np.array(
            [
                average.plain(map(change, range(len(tiles)), parts), tiles[0].ratio is None) if used else 0.0
                for parts in zip(*(own.values for own in series), strict=True)
            ]
        )

    def by_pair(signs: np.ndarray, parts: np.ndarray) -> Any:
        return np.where(signs != 0, signs * parts, 0).sum(axis=1)

    values, error, fragile = averaged(lambda _, x: x), None, False
    if model.rough_training:
        up = averaged(lambda tile, x: x + np.minimum(tiles[tile].error, 50))
        down = averaged(lambda tile, x: x - np.minimum(tiles[tile].error, 50))
        error = by_pair(abs(signs), np.maximum(abs(up - values), abs(down - values)))
    if average.far and used / 2 <= sum(map(np.count_nonzero, apart)) < used:
        fragile = abs(by_pair(signs, averaged(lambda tile, x: x[apart[tile]]) - values)).mean() > average.far
    log_value = by_pair(signs, values) + tiles[0].log_scale
    exact: tuple[Any, Any] = np.zeros(len(signs)), np.float64(used)
    return Correction(log_value, *exact, values, error, np.bool_(fragile))
