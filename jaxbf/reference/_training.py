"""Training samples: each group's part, and the marginals of all samples or of a random subset."""

import itertools
import math
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import betaln, gammaln

from jaxbf._checks import Checked
from jaxbf._errors import InputError
from jaxbf._protocol.sample import Gaps
from jaxbf.reference._integrate import TRAINING_TOLERANCE, Estimate
from jaxbf.reference._protocol import Reference, SurvivalData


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


# Each kind of data has a class for the parts of one group. It tells their number and their width in values, lists the
# distinct ones with their weights, draws them at random, and flags those that contain a close pair.

# A group with up to this many distinct parts has them listed, even when only a subset is drawn.
_MAX_LISTED_PARTS = 200_000
_MAX_DRAWING_ROUNDS = 2000


class SubsetParts:
    """The usable subsets of a group. ``usable_share`` is their share of all subsets, once some have been drawn."""

    def __init__(self, reference: Reference, values: np.ndarray, size: int, gaps: Gaps) -> None:
        self.reference, self.values, self.size, self.gaps = reference, np.sort(values), size, gaps
        self.usable_share = 1.0

    def count(self) -> float:
        return float(math.comb(len(self.values), self.size))

    def width(self) -> float:
        return self.size

    def listed(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct usable parts, and how many subsets of the group give each."""
        parts, counts = list_subsets(self.values, self.gaps, self.size)
        kept = self.reference.usable_part(parts)
        return parts[:, kept], counts[kept]

    def drawn(self, samples: int, rng: np.random.Generator) -> np.ndarray:
        """Return independent uniform draws, of which there may be too few.

        Only usable parts are drawn: with many groups, nearly every unrestricted draw would hold a tie.
        """
        if math.comb(len(np.unique(self.values)) + self.size - 1, self.size) <= _MAX_LISTED_PARTS:
            parts, counts = self.listed()
            self.usable_share = counts.sum() / self.count()
            return parts[:, rng.choice(len(counts), samples, p=counts / counts.sum())] if len(counts) else parts
        accepted: list[np.ndarray] = []
        found = 0
        while found < samples and len(accepted) < _MAX_DRAWING_ROUNDS:
            parts = snapped(self.values[draw_subsets(len(self.values), self.size, samples, rng)], self.gaps)
            accepted.append(parts[:, self.reference.usable_part(parts)])
            found += accepted[-1].shape[1]
        self.usable_share = found / (samples * len(accepted))
        return np.concatenate(accepted, axis=1)[:, :samples]

    def are_close(self, parts: np.ndarray) -> np.ndarray:
        return self.gaps.are_close(parts[:-1], parts[1:]).any(axis=0)


class CountParts:
    """The parts of a group of counts, each of which is one count above its exposure."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows

    def count(self) -> float:
        return float(self.rows.shape[1])

    def width(self) -> float:
        return len(self.rows)

    def listed(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self.rows, axis=1, return_counts=True)

    def drawn(self, samples: int, rng: np.random.Generator) -> np.ndarray:
        return rng.choice(self.rows, samples, axis=1)

    def are_close(self, parts: np.ndarray) -> np.ndarray:
        return np.zeros(parts.shape[1], dtype=bool)


def count_rows(checked: Checked) -> list[np.ndarray]:
    return [np.stack(group) for group in zip(checked.data, checked.exposures or (), strict=True)]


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

    def are_close(self, parts: SurvivalData) -> np.ndarray:
        return self.gaps.are_close(parts.x[0], parts.longest()) & (len(parts.x) > 1)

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
_MAX_TRAINING_SAMPLES = 10_000_000
_SMALLEST_SUBSET = 30

# Batches of training samples, each as a part for every group and the samples' weights.
Batches = Iterator[tuple[list[Any], np.ndarray]]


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


# The last table is cached, so that the four intrinsic methods share it.
_last_table: dict[Any, TrainingTable] = {}


def training_table(reference: Reference, checked: Checked, *options: Any) -> TrainingTable:
    """Return `_build_table`, which is computed again only if the model, the data or the options have changed."""
    leaves, structure = jax.tree.flatten(checked.model)
    columns = *checked.data, *(checked.events or checked.exposures or ()), np.array(checked.epsilon)
    key = structure, *leaves, checked.sizes, *(column.tobytes() for column in columns), *options
    if (table := _last_table.get(key)) is None:
        _last_table.clear()
        table = _last_table[key] = _build_table(reference, checked, *options)
    return table


def _build_table(
    reference: Reference, checked: Checked, max_samples: int | None, subset_size: int | None, seed: int
) -> TrainingTable:
    """Return the training table, without the samples that diverge.

    For censored data, the limit and all the numbers of samples count distinct samples.
    """
    sources, is_censored = _sources(reference, checked), bool(checked.events)
    width = sum(math.ceil(source.width()) for source in sources)
    budget = reference.censored_budget if is_censored else reference.budget
    max_samples, subset_size = limits(budget, len(sources), width, max_samples, subset_size)
    total = math.prod(source.count() for source in sources)
    total = min(total, sys.float_info.max) if is_censored else total
    is_drawn, columns, tried = total > max_samples, [], 0
    for parts, weights in _drawn(sources, width, subset_size, seed) if is_drawn else _listed(sources, width):
        close = np.any([source.are_close(part) for source, part in zip(sources, parts, strict=True)], axis=0)
        marginals = _censored_marginals if is_censored else _complete_marginals
        columns += [(*found, weights[usable], close[usable]) for usable, found in marginals(reference, parts)]
        tried += len(weights)
    if not columns:
        raise no_usable_sample(is_drawn)
    log_m, error, counts, close = (np.concatenate(arrays, axis=-1) for arrays in zip(*columns, strict=True))
    if is_drawn:
        share_of_parts = math.prod(source.usable_share for source in sources if isinstance(source, SubsetParts))
        share_left_out = 1 - share_of_parts * len(counts) / tried
        left_out = total * share_left_out if share_left_out > 0 else 0.0
    else:
        left_out = total - (len(counts) if is_censored else counts.sum())
    return TrainingTable(log_m, error, counts, close, left_out, total, is_drawn, weighted=is_censored and not is_drawn)


def _sources(reference: Reference, checked: Checked) -> list[Any]:
    """Return the parts of each group."""
    if checked.exposures:
        return list(map(CountParts, count_rows(checked)))
    sizes, gaps = checked.model.training_sizes(len(checked.data)), map(checked.gaps().of, range(len(checked.data)))
    if checked.events:
        return list(map(SequentialParts, checked.data, checked.events, sizes, gaps))
    return [SubsetParts(reference, *own) for own in zip(checked.data, sizes, gaps, strict=True)]


def batch_indices(samples: int, width: int) -> Iterator[np.ndarray]:
    step = max(_BATCH_VALUES // width, 1)
    return (np.arange(start, min(start + step, samples)) for start in range(0, samples, step))


def _listed(sources: list[Any], width: int) -> Batches:
    """Yield batches of every choice of one part from each group, with the product of their weights."""
    listed = [source.listed() for source in sources]
    for index in batch_indices(math.prod(len(weights) for _, weights in listed), width):
        chosen, product = [], np.ones(len(index))
        for parts, weights in listed:
            index, column = np.divmod(index, len(weights))
            chosen.append(_columns(parts, column))
            product *= weights[column]
        yield chosen, product


def _drawn(sources: list[Any], width: int, samples: int, seed: int) -> Batches:
    rng = np.random.default_rng(seed)
    if isinstance(sources[0], SubsetParts):
        # Subsets are drawn all at once, because each drawing lists them or rejects the unusable ones.
        drawn = [source.drawn(samples, rng) for source in sources]
        for index in batch_indices(min(parts.shape[1] for parts in drawn), width):
            yield [parts[:, index] for parts in drawn], np.ones(len(index))
    else:
        for index in batch_indices(samples, width):
            yield [source.drawn(len(index), rng) for source in sources], np.ones(len(index))


def _columns(part: Any, chosen: np.ndarray) -> Any:
    """Return the chosen columns, without the rows that hold only padding."""
    if not isinstance(part, SurvivalData):
        return part[:, chosen]
    x, p, c, q = (array[:, chosen] for array in part)
    return SurvivalData(x, p, c[q.any(axis=1)], q[q.any(axis=1)])


def _complete_marginals(reference: Reference, parts: list[np.ndarray]) -> Iterator[tuple[np.ndarray, Estimate]]:
    """Yield the samples of a batch that do not diverge, with their marginals."""
    if (usable := reference.usable_sample(parts)).any():
        yield usable, reference.training_marginals([part[:, usable] for part in parts])


def _censored_marginals(reference: Reference, parts: list[SurvivalData]) -> Iterator[tuple[np.ndarray, Estimate]]:
    usable = np.any([(part.x[0] < part.longest()) | (len(part.x) == 1) for part in parts], axis=0)
    # Samples of similar width are evaluated together, since padding costs as much as data.
    width = np.frexp(np.sum([np.count_nonzero(part.q, axis=0) for part in parts], axis=0))[1]
    for own in np.unique(width[usable]):
        chosen = usable & (width == own)
        yield chosen, reference.censored_marginals([_columns(part, chosen) for part in parts], TRAINING_TOLERANCE)
