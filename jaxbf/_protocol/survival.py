"""The conversion of a `Sample` to `SurvivalData`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._protocol.mathematics import SurvivalData
from jaxbf._protocol.sample import Sample


def log_times(sample: Sample, values: Array) -> Array:
    """Return the log times relative to the sample's first value, or in the data's unit if ``sample.keeps_unit``."""
    return sample.log_ratio(values, jnp.ones(()) if sample.keeps_unit else lax.stop_gradient(sample.values[0, 0]))


def survival_data(sample: Sample) -> SurvivalData:
    """Return a sample's lifetimes. Censored times are sorted and merged, so that sums over them can stop early."""
    return compacted(unsorted_survival_data(sample))


def unsorted_survival_data(sample: Sample) -> SurvivalData:
    """Return the lifetimes in the order of the data.

    If there is censoring, each time appears in both ``x`` and ``c``, with a weight of 0 where it does not belong.
    """
    y = log_times(sample, sample.values)
    if sample.event is None:
        return SurvivalData(y, 1.0 * sample.mask, y[:, :0], y[:, :0])
    return SurvivalData(y, 1.0 * (sample.mask & sample.event), y, 1.0 * (sample.mask & ~sample.event))


def compacted(lives: SurvivalData) -> SurvivalData:
    """Convert the result of `unsorted_survival_data` to that of `survival_data`."""
    if not lives.c.size:
        return lives
    x, p = jax.vmap(in_front)(lives.x, lives.p)
    return SurvivalData(x, p, *jax.vmap(merged)(*jax.vmap(in_front)(lives.c, lives.q)))


def in_front(y: Array, weights: Array) -> tuple[Array, Array]:
    """Return the values that have a weight in ascending order, followed by padding, and their weights."""
    order = jnp.argsort(jnp.where(weights > 0, lax.stop_gradient(y), jnp.inf))
    return jnp.where(weights[order] > 0, y[order], y[order[0]]), 1.0 * weights[order]


def count_in_use(weights: Array) -> Array:
    """Return how many entries along the last axis come before the padding."""
    return jnp.where(weights != 0, np.arange(1, weights.shape[-1] + 1), 0).max(axis=-1, initial=0)


def merged(y: Array, weights: Array) -> tuple[Array, Array]:
    """Merge equal neighbours into one value with their total weight. Many units are often censored at once."""
    slots = jnp.cumsum(y != jnp.concatenate([y[:1], y[:-1]]))
    slots = jnp.minimum(slots, jnp.where(weights > 0, slots, 0).max())
    total = jax.ops.segment_sum(weights, slots, len(y), indices_are_sorted=True)
    value = lax.stop_gradient(y[jnp.minimum(jnp.searchsorted(slots, np.arange(len(y))), len(y) - 1)])
    # Each of the equal values keeps its share of the derivative.
    moved = jax.ops.segment_sum(weights * (y - lax.stop_gradient(y)), slots, len(y), indices_are_sorted=True)
    return value + moved / jnp.where(total > 0, total, 1), total
