"""The averages for one concrete data set whose training samples all fit in memory.

The streaming loop takes far longer to compile than such data take to run. Here only the model's own formulas are
compiled, for one tile of samples. NumPy lists the subsets and finds the ties, and `row_subsets` averages in NumPy.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbf._engine.compiling import CachedJit
from jaxbf._engine.gate import materialize
from jaxbf._engine.settings import EPSILON
from jaxbf._observations import Counts
from jaxbf._protocol.mathematics import Features
from jaxbf._protocol.model import Model, hypothesis_count
from jaxbf._protocol.sample import Sample, find_gaps
from jaxbf._training.averages import by_pair
from jaxbf._training.row_subsets import combinations, correction, series_of
from jaxbf._training.sampling import SampleCounts, by_subset_size
from jaxbf._training.scheme import Correction, ModelData, Ratios, TrainingAverages, snap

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
    tiles = list(_usable_ratios(model_data, subsets, plan.counts, subset_sizes))
    tile, close = jax.tree.map(lambda *parts: np.concatenate(parts, None) if parts[0].ndim else np.max(parts), *tiles)
    used: Any = np.int64(len(close))
    with np.errstate(all="ignore"):
        corrections = {name: _correction(name, model, tile, close) for name in averages}
    return TrainingAverages(corrections, np.max(tile.error, initial=0.0), used, used / math.prod(plan.counts))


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
    """Yield the ratios of each tile's usable samples, and a flag for those that have a close pair."""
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
        *outer, inner = (is_close[rank] for is_close, rank in zip(close, own, strict=True))
        yield _trimmed(jax.tree.map(np.asarray, tile), np.reshape(np.any(outer, axis=0), (-1, 1)) | inner)


def _trimmed(tile: Ratios, close: np.ndarray) -> tuple[Ratios, np.ndarray]:
    real = np.s_[: close.shape[0], : close.shape[1]]
    chosen = np.s_[:] if tile.usable[real].all() else tile.usable[real]
    return jax.tree.map(lambda values: values[real][chosen] if values.ndim else values, (tile, close))


def _correction(name: str, model: Model, tile: Ratios, close: np.ndarray) -> Correction:
    (series, signs), usable = series_of(name, tile, model.union), np.asarray(tile.usable)
    if not len(usable):
        # The status reports that no sample is usable, so any finite average will do.
        series, usable = np.zeros((len(series), 1)), np.ones(1, bool)
    found = correction(name, series, signs, usable, close if close.any() else None)
    if model.rough_training:
        step = np.minimum(tile.error, 50) if len(close) else 0
        moved = [correction(name, series + side * step, signs, usable, None).anchor - found.anchor for side in (1, -1)]
        found = found._replace(error=by_pair(abs(signs), np.abs(moved).max(axis=0)))
    return found._replace(log_value=found.log_value + tile.log_scale)
