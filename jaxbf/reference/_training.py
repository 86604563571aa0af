"""The marginals of all training samples, or of a random subset of them."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbf._errors import InputError
from jaxbf._inputs.checked import Checked
from jaxbf._protocol.ties import Gaps
from jaxbf.reference._protocol import Reference
from jaxbf.reference._registry import reference_for
from jaxbf.reference._subsets import draw_subsets, list_subsets, snapped

# Values in a batch of training samples: enough to hide Python's overhead, few enough to stay in cache.
_BATCH_VALUES = 16_384
# A group with up to this many distinct parts has them listed, even when only a subset is drawn.
_MAX_LISTED_PARTS = 200_000
_MAX_DRAWING_ROUNDS = 2000
_MAX_TRAINING_SAMPLES = 10_000_000
_SMALLEST_SUBSET = 30

Batches = Iterator[tuple[list[np.ndarray], np.ndarray]]


class TrainingTable(NamedTuple):
    """Usable training samples in columns; ``counts`` says how many equal ones a column stands for.

    ``close`` flags those that contain a close pair. In a ``weighted`` table the counts are probabilities.
    """

    log_m: np.ndarray
    error: np.ndarray
    counts: np.ndarray
    close: np.ndarray
    left_out: float
    total: float
    subsampled: bool
    weighted: bool = False


def default_subset_size(groups: int) -> int:
    """Return a subset size that takes seconds.

    The cost of a sample can grow with the square of the number of groups.
    """
    return min(max(1_000_000 // groups**2, 500), 50_000)


def limits(
    budget: int | None, groups: int, width: int, max_samples: int | None, subset_size: int | None
) -> tuple[int, int]:
    """Return the most samples to list, and how many to draw beyond that, for samples of about ``width`` values."""
    if budget is None:
        return max_samples or _MAX_TRAINING_SAMPLES, subset_size or default_subset_size(groups)
    affordable = max(budget // width, _SMALLEST_SUBSET)
    return max_samples or 2 * affordable, subset_size or affordable


def no_usable_sample(is_drawn: bool) -> InputError:
    return InputError(
        f"No training sample{' of the random subset' * is_drawn} has finite marginals, because of ties in the data, "
        "so the intrinsic Bayes factors cannot be computed. Use the FBF (fbf), which needs no training samples."
    )


def training_table(checked: Checked, max_samples: int | None, subset_size: int | None, seed: int) -> TrainingTable:
    leaves, structure = jax.tree.flatten(checked.model)
    groups = tuple(np.sort(group).tobytes() for group in checked.data)
    sizes = checked.model.training_sizes(len(groups))
    total = math.prod(map(math.comb, checked.sizes, sizes))
    max_samples, subset_size = limits(
        reference_for(checked.model).budget, len(groups), sum(sizes), max_samples, subset_size
    )
    subset = (subset_size, seed) if total > max_samples else None
    gaps = tuple(map(checked.gaps().of, range(len(groups))))
    return _build_table(structure, tuple(leaves), groups, gaps, subset)


# The last table is cached, so that the four intrinsic methods share it.
@functools.lru_cache(maxsize=1)
def _build_table(
    structure: Any,
    leaves: tuple[float, ...],
    buffers: tuple[bytes, ...],
    gaps: tuple[Gaps, ...],
    subset: tuple[int, int] | None,
) -> TrainingTable:
    reference = reference_for(structure.unflatten(leaves))
    groups = [np.frombuffer(buffer) for buffer in buffers]
    sizes = reference.model.training_sizes(len(groups))
    total = math.prod(float(math.comb(len(group), size)) for group, size in zip(groups, sizes, strict=True))
    if subset is None:
        batches = _all_samples(reference, groups, gaps, sizes)
    else:
        batches, share_of_parts = _random_samples(reference, groups, gaps, sizes, *subset)
    columns = []
    for parts, counts in batches:
        usable = reference.usable_sample(parts)
        if usable.any():
            log_m, error = reference.training_marginals([part[:, usable] for part in parts])
            near = [own.are_close(part[:-1], part[1:]).any(axis=0) for own, part in zip(gaps, parts, strict=True)]
            columns.append((log_m, error, counts[usable], np.any(near, axis=0)[usable]))
    if not columns:
        raise no_usable_sample(subset is not None)
    log_m, error, counts, close = (np.concatenate(arrays, axis=-1) for arrays in zip(*columns, strict=True))
    if subset is None:
        left_out = total - counts.sum()
    else:
        share_left_out = 1 - share_of_parts * counts.sum() / subset[0]
        left_out = total * share_left_out if share_left_out > 0 else 0.0
    return TrainingTable(log_m, error, counts, close, left_out, total, subset is not None)


def batch_indices(samples: int, sizes: tuple[int, ...]) -> Iterator[np.ndarray]:
    step = max(_BATCH_VALUES // sum(sizes), 1)
    return (np.arange(start, min(start + step, samples)) for start in range(0, samples, step))


def _all_samples(
    reference: Reference, groups: list[np.ndarray], gaps: tuple[Gaps, ...], sizes: tuple[int, ...]
) -> Batches:
    listed = [_list_parts(reference, *group) for group in zip(groups, gaps, sizes, strict=True)]
    for index in batch_indices(math.prod(len(counts) for _, counts in listed), sizes):
        parts, counts = [], np.ones(len(index))
        for group_parts, group_counts in listed:
            index, column = np.divmod(index, len(group_counts))
            parts.append(group_parts[:, column])
            counts *= group_counts[column]
        yield parts, counts


def _list_parts(reference: Reference, group: np.ndarray, gaps: Gaps, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct usable parts of a group, and how many subsets of the group give each."""
    parts, counts = list_subsets(group, gaps, size)
    kept = reference.usable_part(parts)
    return parts[:, kept], counts[kept]


def _random_samples(
    reference: Reference,
    groups: list[np.ndarray],
    gaps: tuple[Gaps, ...],
    sizes: tuple[int, ...],
    samples: int,
    seed: int,
) -> tuple[Batches, float]:
    """Return independent uniform draws, and the share of all training samples whose parts are all usable.

    Only usable parts are drawn: with many groups, nearly every unrestricted draw would hold a tie.
    """
    rng = np.random.default_rng(seed)
    drawn = [
        _draw_parts(reference, g, own, size, samples, rng) for g, own, size in zip(groups, gaps, sizes, strict=True)
    ]
    found = min(parts.shape[1] for parts, _ in drawn)
    batches = (([parts[:, index] for parts, _ in drawn], np.ones(len(index))) for index in batch_indices(found, sizes))
    return batches, math.prod(share for _, share in drawn) * samples / max(found, 1)


def _draw_parts(
    reference: Reference, group: np.ndarray, gaps: Gaps, size: int, samples: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Return random usable parts of a sorted group, and the share of its subsets that are usable."""
    if math.comb(len(np.unique(group)) + size - 1, size) <= _MAX_LISTED_PARTS:
        parts, counts = _list_parts(reference, group, gaps, size)
        if len(counts):
            parts = parts[:, rng.choice(len(counts), samples, p=counts / counts.sum())]
        return parts, counts.sum() / math.comb(len(group), size)
    accepted: list[np.ndarray] = []
    found = 0
    while found < samples and len(accepted) < _MAX_DRAWING_ROUNDS:
        parts = snapped(group[draw_subsets(len(group), size, samples, rng)], gaps)
        accepted.append(parts[:, reference.usable_part(parts)])
        found += accepted[-1].shape[1]
    return np.concatenate(accepted, axis=1)[:, :samples], found / (samples * len(accepted))
