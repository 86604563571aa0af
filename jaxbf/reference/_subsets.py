"""One group's part of a training sample: a subset, or for censored data the units drawn until enough have failed."""

import itertools
import math

import numpy as np
from scipy.special import betaln, gammaln

from jaxbf._protocol.ties import Gaps
from jaxbf.reference._survival import SurvivalData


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
