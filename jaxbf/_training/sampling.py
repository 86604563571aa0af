"""The rule that decides whether a data set uses all its training samples or a random subset."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxbf._engine.precision import is_traced

MAX_TRAINING_SAMPLES = 10_000_000
SUBSET_SIZE = 1_000_000


class Limits(NamedTuple):
    """The limits on the number of training samples.

    If there are at most ``listed``, all are used. Otherwise ``drawn`` are drawn, in blocks of about ``block`` values.
    """

    listed: int
    drawn: int
    block: int | None = None


class SampleCounts(NamedTuple):
    """Sample counts that are passed at run time, so that changing them does not recompile.

    ``counts`` is the number of subsets of each group, or all ones if the samples are ``drawn``.
    """

    sizes: Any
    counts: Any
    drawn: Any
    subset_size: Any


class SamplingBounds(NamedTuple):
    """Bounds on the sample counts. They are fixed at compile time, and one program serves all counts within them.

    ``plan`` gives the exact counts, if those are known at compile time. Derivatives then work in forward and reverse
    mode, and to any order.
    """

    subset_sizes: tuple[int, ...]
    most_listed: int
    most_drawn: int
    block: int | None
    precision: str
    plan: SampleCounts | None


def count_samples(sizes: tuple[int, ...], subset_sizes: tuple[int, ...]) -> float:
    return math.prod(float(count) for count in map(math.comb, sizes, subset_sizes))


def sequential_bound(times: Any, events: Any, m: int) -> float:
    """Return an upper bound on the number of one censored group's sequential samples, from the inputs not traced."""
    if is_traced(events):
        return max(math.comb(d, m) * 2.0 ** min(len(events) - d, 1000) for d in (m, m + 1, m + 2, len(events)))
    repeats = np.ones((~events).sum()) if is_traced(times) else np.unique(times[~events], return_counts=True)[1]
    return math.comb(events.sum(), m) * math.exp(min(np.log1p(repeats).sum(), 100)) * (1 - 1e-9)


def sample_counts(sizes: tuple[int, ...], subset_sizes: tuple[int, ...], limits: Limits) -> SampleCounts:
    counts = tuple(map(math.comb, sizes, subset_sizes))
    drawn = math.prod(counts) > limits.listed
    return SampleCounts(sizes, (1,) * len(sizes) if drawn else counts, drawn, limits.drawn)


def bounds_of_counts(plan: SampleCounts, subset_sizes: tuple[int, ...]) -> SamplingBounds:
    listed, drawn = (0, plan.subset_size) if plan.drawn else (math.prod(plan.counts), 0)
    return SamplingBounds(subset_sizes, listed, drawn, None, "float64", plan)


def bounds_of_width(
    width: int, subset_sizes: tuple[int, ...], limits: Limits, precision: str = "float64"
) -> SamplingBounds:
    """Return bounds that cover groups of any sizes up to ``width``."""
    most = math.prod(math.comb(width, size) for size in subset_sizes)
    drawn = limits.drawn if most > limits.listed else 0
    return SamplingBounds(
        subset_sizes, min(most, limits.listed), drawn, limits.block if drawn else None, precision, None
    )
