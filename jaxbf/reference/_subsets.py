"""Subsets of one group's values, listed or drawn. Each is a sorted column."""

import itertools
import math

import numpy as np

from jaxbf._protocol.ties import Gaps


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
