"""The averages of samples that have weights, which sum to 1. Each gives its log and, for ``count`` equal draws, four
standard errors and how many draws in effect carry it."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.sums import batch_max
from jaxbf._factors.tallies import STANDARD_ERRORS

# A cumulative weight this near to one half lies on it.
_ON_THE_HALF = 1e-11


def geometric(logs: Array, weights: Array, count: Array) -> tuple[Array, Array, Array]:
    mean = weights @ logs
    return mean, STANDARD_ERRORS * jnp.sqrt(lax.stop_gradient(weights @ (logs - mean) ** 2) / count), count


def mean(logs: Array, weights: Array, count: Array) -> tuple[Array, Array, Array]:
    top = lax.stop_gradient(jnp.where(weights > 0, logs, -1e300).max())
    terms = jnp.exp(jnp.minimum(logs - top, 1.0))
    spread = lax.stop_gradient(weights @ terms**2 / (weights @ terms) ** 2)
    return (
        top + jnp.log(weights @ terms),
        STANDARD_ERRORS * jnp.sqrt(jnp.maximum(spread - 1, 0) / count),
        count / spread,
    )


def median(logs: Array, weights: Array, count: Array) -> tuple[Array, Array, Array]:
    reach = jnp.minimum(0.5 * STANDARD_ERRORS / jnp.sqrt(count), 0.5 - _ON_THE_HALF)
    levels = 0.5 + jnp.array([-_ON_THE_HALF, _ON_THE_HALF, -reach, reach])
    keys = jnp.where(weights > 0, lax.stop_gradient(logs), jnp.inf)

    def places(length: int) -> Array:
        order = jnp.argsort(keys[:length], stable=False)
        return order[jnp.searchsorted(jnp.cumsum(lax.stop_gradient(weights)[order]), levels)]

    # Most of a long buffer is often unused, and a sort is slow.
    lengths = sorted({min(1 << power, len(logs)) for power in (10, 14, 16, 17, 19, 62)})
    last = batch_max(jnp.where(weights > 0, jnp.arange(len(logs)), 0).max())
    found = logs[lax.switch((last >= np.array(lengths)).sum(), [lambda n=n: places(n) for n in lengths])]
    value = jnp.logaddexp(found[0], found[1]) - np.log(2)
    return value, lax.stop_gradient(abs(found[2:] - value).max()), count
