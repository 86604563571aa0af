"""Training samples: each group's part, and the marginals of all samples or of a random subset."""

import functools
import itertools
import math
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import betaln, gammaln

from jaxbf._errors import InputError
from jaxbf._inputs.checked import Checked
from jaxbf._protocol.sample import Gaps
from jaxbf.reference._integrate import TRAINING_TOLERANCE
from jaxbf.reference._protocol import Reference, SurvivalData
from jaxbf.reference._registry import reference_for


def snapped(parts: np.ndarray, gaps: Gaps) -> np.ndarray:
    """Make values that are tied up to rounding exactly equal, in place, and return them."""
    for row in range(1, len(parts)):
        parts[row] = np.where(gaps.are_tied(parts[row - 1], parts[row]), parts[row - 1], parts[row])
    return parts


def list_subsets(group: np.ndarray, gaps: Gaps, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct subsets, and in how many ways each can be chosen."""
    values, repeats = np.unique(group, return_counts=True)
    choices = itertools.combinations_with_replacement(range(len(values)), size)
    index = np.fromiter(itertools.chain.from_iterable(choices), dtype=np.int32)
    index = index.reshape(math.comb(len(values) + size - 1, size), size).T
    counts = np.ones(index.shape[1])
    for row in range(size):
        taken = (index[:row] == index[row]).sum(axis=0)
        counts = counts * (repeats[index[row]] - taken) / (taken + 1)
    return snapped(values[index[:, counts > 0]], gaps), counts[counts > 0]


def draw_subsets(n: int, size: int, samples: int, rng: np.random.Generator) -> np.ndarray:
    """Return random subsets as sorted indices without repeats, one subset in each column."""
    chosen = np.empty((0, samples), dtype=int)
    for taken in range(size):
        index = rng.integers(n - taken, size=samples)
        for earlier in chosen:
            index += index >= earlier
        chosen = np.sort(np.vstack([chosen, index]), axis=0)
    return chosen


# With more distinct censored times than this, it is quicker to draw a part's times than to draw a count for each.
_FEW_TIMES = 64


class SequentialParts:
    def __init__(self, times: np.ndarray, events: np.ndarray, size: int, gaps: Gaps) -> None:
        self.events, self.censored, self.size, self.gaps = np.sort(times[events]), np.sort(times[~events]), size, gaps
        self.times, self.repeats = np.unique(self.censored, return_counts=True)

    def count(self) -> float:
        """Return the number of distinct parts. The formula holds for a size of one or two."""
        _, repeats = np.unique(self.events, return_counts=True)
        of_events = math.comb(len(repeats), self.size) + (self.size == 2) * int((repeats > 1).sum())
        return of_events * math.prod((self.repeats + 1.0).tolist())

    def width(self) -> float:
        """Return roughly the mean number of distinct times in a part."""
        return self.size + min(self.size * len(self.censored) / (len(self.events) + 1), len(self.times))

    def listed(self) -> tuple[SurvivalData, np.ndarray]:
        """Return the distinct parts, and their probabilities."""
        x, ways = list_subsets(self.events, self.gaps, self.size)
        q = np.zeros((0, 1))
        for repeats in self.repeats:
            q = np.vstack([np.tile(q, repeats + 1), np.arange(repeats + 1).repeat(q.shape[1])])
        taken, left = self.size + q.sum(axis=0), self.repeats[:, None] - q
        log_ways = (gammaln(q + left + 1) - gammaln(q + 1) - gammaln(left + 1)).sum(axis=0)
        chance = self.size * np.exp(log_ways + betaln(taken, len(self.events) + len(self.censored) + 1 - taken))
        parts = self._parts(x.repeat(len(chance), axis=1), self.times[:, None], np.tile(q, len(ways)))
        return parts, np.outer(ways, chance).ravel()

    def drawn(self, samples: int, rng: np.random.Generator) -> SurvivalData:
        x = snapped(self.events[draw_subsets(len(self.events), self.size, samples, rng)], self.gaps)
        # Order the units by uniform keys: a censored one is taken if its key is below that of the last event needed.
        last = rng.beta(self.size, len(self.events) + 1 - self.size, samples)
        if len(self.times) <= _FEW_TIMES:
            return self._parts(x, self.times[:, None], rng.binomial(self.repeats[:, None], last).astype(float))
        taken = rng.binomial(len(self.censored), last)
        c, q = np.zeros((2, min(taken.max(), len(self.times)), samples))
        for column, count in enumerate(taken):
            times, repeats = np.unique(rng.choice(self.censored, count, replace=False), return_counts=True)
            c[: len(times), column], q[: len(times), column] = times, repeats
        return self._parts(x, c, q)

    def _parts(self, x: np.ndarray, c: np.ndarray, q: np.ndarray) -> SurvivalData:
        """Return the parts with the padding last.

        Padding, and censored times tied with the last event, equal that event.
        """
        c = np.where((q == 0) | self.gaps.are_tied(c, x[-1]), x[-1], c)
        order = np.argsort(q == 0, axis=0, kind="stable")
        return SurvivalData(x, np.ones_like(x), np.take_along_axis(c, order, 0), np.take_along_axis(q, order, 0))


# The marginals of all training samples or of a random subset, also for values with events or exposures.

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
        listed, repeats = zip(*map(functools.partial(_list_parts, reference), groups, gaps, sizes), strict=True)
        batches = _joined(listed, repeats, sizes)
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


def _joined(parts: tuple[np.ndarray, ...], repeats: tuple[np.ndarray, ...], sizes: tuple[int, ...]) -> Batches:
    for chosen, counts in _combinations(repeats, sizes):
        yield [own[:, index] for own, index in zip(parts, chosen, strict=True)], counts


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


def count_table(checked: Checked, max_samples: int | None, subset_size: int | None, seed: int) -> TrainingTable:
    """Return the training table of counts with exposures, where a training sample is one row from each group."""
    reference, groups = reference_for(checked.model), count_rows(checked)
    max_samples, subset_size = limits(reference.budget, len(groups), len(groups), max_samples, subset_size)
    total, sizes = math.prod(map(float, checked.sizes)), (2,) * len(groups)
    if total > max_samples:
        rng = np.random.default_rng(seed)
        batches: Batches = (
            ([rng.choice(group, len(index), axis=1) for group in groups], np.ones(len(index)))
            for index in batch_indices(subset_size, sizes)
        )
    else:
        rows, repeats = zip(*(np.unique(group, axis=1, return_counts=True) for group in groups), strict=True)
        batches = _joined(rows, repeats, sizes)
    columns = [(*reference.training_marginals(parts), counts) for parts, counts in batches]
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
