"""Training samples built from a shared table of subsets, for models in which a subset is costly to integrate but
subsets are cheap to combine.

A sample joins a combination of subsets from all groups but the last with a subset of the last. If the subsets or the
combinations are drawn at random, the samples are not independent. The smaller of those two numbers of draws then
determines the sampling error.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._protocol.capabilities import SharedSubsetTraining
from jaxbf._protocol.mathematics import SubsetTable
from jaxbf._protocol.model import Model
from jaxbf._training.in_memory import SampleMarginals, averaged
from jaxbf._training.ratios import ModelData
from jaxbf._training.row_subsets import combinations
from jaxbf._training.sampling import Limits
from jaxbf._training.scheme import TrainingAverages, TrainingScheme

_MOST_SUBSETS, _MOST_DRAWN_SUBSETS, _FEWEST_COMBINATIONS = 4096, 512, 512


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SharedSubsets(TrainingScheme):
    """The samples of a model that integrates each subset once.

    Attributes:
        members: For each group, the places of its subsets' members.
        left, right: The subsets that each sample joins, as in `SubsetTable`.
        real: Which samples are not padding.
        draws: The fewest independent draws behind the samples, or infinity if they are listed.
    """

    members: tuple[Any, ...]
    left: Any
    right: Any
    real: Any
    draws: Any

    def average(self, data: ModelData, averages: tuple[str, ...], seed: Array) -> TrainingAverages:
        return _average_shared(averages, data, self)

    def cost(self, model: Model) -> float:
        return self.real.size * model.training_nodes()


def _capacity(count: int) -> int:
    """Round a count up to a power of two, so that similar counts share their compiled code."""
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
    return SharedSubsets(total, draws < math.inf, padded, left, right, real, float(draws))


def subset_table(model_data: ModelData, scheme: SharedSubsets) -> SubsetTable:
    model_data, most, found = model_data.with_gaps(), max(map(len, scheme.members)), []
    for group, members in enumerate(scheme.members):
        values = model_data.snapped(group, model_data.sample.values[group][members])[0]
        tied = (values[:, None] == values).sum(axis=(0, 1)) > len(values)
        close = model_data._replace(without_close=True).snapped(group, values)[1] & jnp.ones_like(tied)
        found.append((jnp.pad(values, ((0, most - len(values)), (0, 0)), mode="edge"), tied, close))
    values, tied, close = (jnp.concatenate(parts, axis=-1) for parts in zip(*found, strict=True))
    return SubsetTable(
        values, np.repeat(np.arange(len(found)), len(scheme.right)), tied, close, scheme.left, scheme.right, scheme.real
    )


def _average_shared(averages: tuple[str, ...], model_data: ModelData, scheme: SharedSubsets) -> TrainingAverages:
    log_m, error, usable, close = cast(SharedSubsetTraining, model_data.model).pool_marginals(
        model_data.statistics, subset_table(model_data, scheme)
    )
    usable = usable & scheme.real.ravel()
    diverges = (usable & (error == jnp.inf)).any()
    found = SampleMarginals(log_m.T, jnp.zeros_like(error), jnp.where(diverges, 0, error), usable, close & usable)
    has_pairs = max(map(len, scheme.members)) > 1
    training = averaged(
        averages, found, model_data.model.union, scheme.drawn, has_pairs, scheme.real.sum(), scheme.total, scheme.draws
    )
    return training._replace(error=jnp.where(diverges, jnp.inf, training.error))
