"""Training tables for values that come with an event indicator or an exposure."""

import functools
import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxbf._inputs.checked import Checked
from jaxbf._protocol.ties import Gaps
from jaxbf.reference._integrate import TRAINING_TOLERANCE
from jaxbf.reference._protocol import Reference
from jaxbf.reference._registry import reference_for
from jaxbf.reference._sequential import SequentialParts
from jaxbf.reference._survival import SurvivalData
from jaxbf.reference._training import TrainingTable, batch_indices, limits, no_usable_sample


def count_table(checked: Checked, max_samples: int | None, subset_size: int | None, seed: int) -> TrainingTable:
    """Return the training table of counts with exposures, where a training sample is one row from each group."""
    reference, groups = reference_for(checked.model), count_rows(checked)
    max_samples, subset_size = limits(reference.budget, len(groups), len(groups), max_samples, subset_size)
    total, sizes = math.prod(map(float, checked.sizes)), (2,) * len(groups)
    columns = []
    if total > max_samples:
        rng = np.random.default_rng(seed)
        for index in batch_indices(subset_size, sizes):
            parts = [rng.choice(group, len(index), axis=1) for group in groups]
            columns.append((*reference.training_marginals(parts), np.ones(len(index))))
    else:
        rows, repeats = zip(*(np.unique(group, axis=1, return_counts=True) for group in groups), strict=True)
        for chosen, counts in _combinations(repeats, sizes):
            parts = [own[:, index] for own, index in zip(rows, chosen, strict=True)]
            columns.append((*reference.training_marginals(parts), counts))
    log_m, error, counts = (np.concatenate(arrays, axis=-1) for arrays in zip(*columns, strict=True))
    return TrainingTable(log_m, error, counts, np.zeros(len(counts), dtype=bool), 0.0, total, total > max_samples)


def count_rows(checked: Checked) -> list[np.ndarray]:
    return [np.stack(group) for group in zip(checked.data, checked.exposures or (), strict=True)]


def sequential_table(checked: Checked, max_samples: int | None, subset_size: int | None, seed: int) -> TrainingTable:
    """Return the training table of censored data, without the samples that diverge.

    The limit and all the numbers of samples count distinct samples.
    """
    groups = tuple(
        (times.tobytes(), flags.tobytes(), checked.gaps().of(index))
        for index, (times, flags) in enumerate(zip(checked.data, checked.events or (), strict=True))
    )
    return _sequential_table(checked.model, groups, max_samples, subset_size, seed)


# The last table is cached, so that the four intrinsic methods share it.
@functools.lru_cache(maxsize=1)
def _sequential_table(
    model: Any,
    groups: tuple[tuple[bytes, bytes, Gaps], ...],
    max_samples: int | None,
    subset_size: int | None,
    seed: int,
) -> TrainingTable:
    reference = reference_for(model)
    sources = [
        SequentialParts(np.frombuffer(times), np.frombuffer(flags, dtype=bool), size, gaps)
        for (times, flags, gaps), size in zip(groups, model.training_sizes(len(groups)), strict=True)
    ]
    widths = tuple(math.ceil(source.width()) for source in sources)
    max_samples, subset_size = limits(reference.censored_budget, len(groups), sum(widths), max_samples, subset_size)
    total = min(math.prod(source.count() for source in sources), sys.float_info.max)
    is_drawn = total > max_samples
    batches = _drawn(sources, widths, subset_size, seed) if is_drawn else _listed(sources, widths)
    columns = [found for batch in batches if (found := _evaluate(reference, sources, *batch))]
    if not columns:
        raise no_usable_sample(is_drawn)
    log_m, error, weights, close = (np.concatenate(arrays, axis=-1) for arrays in zip(*columns, strict=True))
    left_out = total * (1 - len(weights) / subset_size) if is_drawn else total - len(weights)
    return TrainingTable(log_m, error, weights, close, left_out, total, is_drawn, weighted=not is_drawn)


def _drawn(
    sources: list[SequentialParts], widths: tuple[int, ...], samples: int, seed: int
) -> Iterator[tuple[list[SurvivalData], np.ndarray]]:
    rng = np.random.default_rng(seed)
    for index in batch_indices(samples, widths):
        yield [source.drawn(len(index), rng) for source in sources], np.ones(len(index))


def _listed(sources: list[SequentialParts], widths: tuple[int, ...]) -> Iterator[tuple[list[SurvivalData], np.ndarray]]:
    parts, chances = zip(*(source.listed() for source in sources), strict=True)
    for chosen, weights in _combinations(chances, widths):
        yield list(map(_columns, parts, chosen)), weights


def _combinations(
    weights: tuple[np.ndarray, ...], sizes: tuple[int, ...]
) -> Iterator[tuple[list[np.ndarray], np.ndarray]]:
    """Yield batches of every choice of one entry from each group, with the product of their weights."""
    for index in batch_indices(math.prod(map(len, weights)), sizes):
        chosen, product = [], np.ones(len(index))
        for own in weights:
            index, column = np.divmod(index, len(own))
            chosen.append(column)
            product *= own[column]
        yield chosen, product


def _columns(part: SurvivalData, chosen: np.ndarray) -> SurvivalData:
    """Return the chosen columns, without the rows that hold only padding."""
    x, p, c, q = (array[:, chosen] for array in part)
    return SurvivalData(x, p, c[q.any(axis=1)], q[q.any(axis=1)])


def _evaluate(
    reference: Reference, sources: list[SequentialParts], parts: list[SurvivalData], weights: np.ndarray
) -> tuple[np.ndarray, ...] | None:
    """Return the columns of the table for the samples of a batch that do not diverge."""
    usable = np.any([(part.x[0] < part.longest()) | (len(part.x) == 1) for part in parts], axis=0)
    close = [
        source.gaps.are_close(part.x[0], part.longest()) & (len(part.x) > 1)
        for source, part in zip(sources, parts, strict=True)
    ]
    # Samples of similar width are evaluated together, since padding costs as much as data.
    width = np.frexp(np.sum([np.count_nonzero(part.q, axis=0) for part in parts], axis=0))[1]
    batches = [np.flatnonzero(usable & (width == own)) for own in np.unique(width[usable])]
    if not batches:
        return None
    found = [
        reference.censored_marginals([_columns(part, batch) for part in parts], TRAINING_TOLERANCE) for batch in batches
    ]
    order = np.concatenate(batches)
    return *np.concatenate(found, axis=-1), weights[order], np.any(close, axis=0)[order]
