"""Training samples as products of a pool of subsets, for models whose subsets are costly and whose products are not.

A sample joins a combination of subsets from all groups but the last with a subset of the last. If the subsets or the
combinations are drawn, the samples are not independent, and the fewer of those draws set the sampling error.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbf._protocol.mathematics import SubsetTable
from jaxbf._training.in_memory import SampleMarginals, averaged
from jaxbf._training.ratios import ModelData
from jaxbf._training.row_subsets import combinations
from jaxbf._training.sampling import Limits
from jaxbf._training.streaming import TrainingAverages

_MOST_SUBSETS, _MOST_DRAWN_SUBSETS, _FEWEST_COMBINATIONS = 4096, 512, 512


class SharedSubsets(NamedTuple):
    """For each group, the places of its subsets' members; the subsets of each sample; and which are no padding."""

    members: tuple[Any, ...]
    left: Any
    right: Any
    real: Any
    drawn: Any
    draws: Any
    total: Any


def _capacity(count: int) -> int:
    """Nearby counts share their compiled code."""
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
    return SharedSubsets(padded, left, right, real, draws < math.inf, float(draws), total)


def subset_table(observed: ModelData, plan: SharedSubsets) -> SubsetTable:
    observed, most, found = observed.with_gaps(), max(map(len, plan.members)), []
    for group, members in enumerate(plan.members):
        values = observed.snapped(group, observed.sample.values[group][members])[0]
        tied = (values[:, None] == values).sum(axis=(0, 1)) > len(values)
        close = observed._replace(without_close=True).snapped(group, values)[1] & jnp.ones_like(tied)
        found.append((jnp.pad(values, ((0, most - len(values)), (0, 0)), mode="edge"), tied, close))
    values, tied, close = (jnp.concatenate(parts, axis=-1) for parts in zip(*found, strict=True))
    return SubsetTable(
        values, np.repeat(np.arange(len(found)), len(plan.right)), tied, close, plan.left, plan.right, plan.real
    )


def average_pool(averages: tuple[str, ...], observed: ModelData, plan: SharedSubsets) -> TrainingAverages:
    log_m, error, usable, close = observed.model.pool_marginals(observed.statistics, subset_table(observed, plan))
    usable = usable & plan.real.ravel()
    diverges = (usable & (error == jnp.inf)).any()
    found = SampleMarginals(log_m.T, jnp.zeros_like(error), jnp.where(diverges, 0, error), usable, close & usable)
    has_pairs = max(map(len, plan.members)) > 1
    training = averaged(
        averages, found, observed.model.union, plan.drawn, has_pairs, plan.real.sum(), plan.total, plan.draws
    )
    return training._replace(error=jnp.where(diverges, jnp.inf, training.error))
