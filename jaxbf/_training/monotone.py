"""A shortcut for the median when each training sample is a pair whose ratios are monotone in the pair's gap.

Only the marginals of the two pairs with the middle gaps are then needed.
"""

import functools
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._numerics.selection import middle_gaps
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.ties import Gaps
from jaxbf._training.accumulators import log_midpoint
from jaxbf._training.averages import AVERAGES
from jaxbf._training.ratios import ModelData
from jaxbf._training.sampling import SampleCounts, SamplingBounds
from jaxbf._training.scheme import Correction, TrainingAverages

# All gaps are held in memory, and more than this many do not fit the CPU's cache.
_MOST_PAIRS = 1 << 16
_TRAINING = {"_monotone_training", "training_sizes", "training_features", "training_marginals"}


def needs_middle_only(model: Model, bounds: SamplingBounds, averages: tuple[str, ...]) -> bool:
    """Return whether the shortcut applies. A subclass that changes the training samples does not inherit it."""
    owner = next(kind for kind in type(model).__mro__ if _TRAINING & set(vars(kind)))
    is_monotone = vars(owner).get("_monotone_training", False)
    return is_monotone and averages == ("median",) and not bounds.most_drawn and bounds.most_listed <= _MOST_PAIRS


def median_of_middle(model_data: ModelData, plan: SampleCounts) -> TrainingAverages:
    sample = model_data.sample
    low, high, _ = sample.extremes()
    gaps = sample.gaps(model_data.model.positive).of(0)
    measure = functools.partial(_gap, replace(sample, values=None, mask=None, epsilon=None), gaps.relative)  # type: ignore[arg-type]
    bound = 1.001 * sample.log_ratio(high[0], low[0])
    middle, used = middle_gaps(measure, plan.sizes[0], sample.values[0], bound, gaps[:3])

    # Represent each middle pair by the logs (gap, 0), which have the same ratios.
    logs = model_data._replace(sample=replace(sample, logged=True))
    tile = logs.ratios([logs.group_features(0, jnp.stack([middle, jnp.zeros(2)]))], jnp.array(True))
    series, signs = AVERAGES["median"].series(tile, model_data.model.union)
    anchor = jnp.stack(series) if tile.ratio is None else jnp.log(jnp.stack(series))
    value = jnp.where(signs != 0, signs * log_midpoint(anchor), 0).sum(axis=1) + tile.log_scale
    correction = Correction(value, jnp.zeros_like(value), used.astype(float), anchor, None, np.False_)
    return TrainingAverages({"median": correction}, jnp.max(tile.error), used, used / plan.counts[0])


def _gap(kind: Sample, relative: bool, one: Array, other: Array, gaps: Any) -> Array:
    is_tied = Gaps(*gaps, relative).are_tied(one, other)  # type: ignore[call-arg]
    return jnp.where(is_tied, jnp.inf, abs(kind.log_ratio(one, other)))
