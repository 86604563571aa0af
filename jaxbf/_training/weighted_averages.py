"""The averages of training samples with weights that sum to 1.

Each returns the log of the average, four standard errors of that log, and the effective sample size. The last two apply
only if the samples were drawn at random.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.sums import batch_max
from jaxbf._numerics.elementary import exp
from jaxbf._training.accumulators import STANDARD_ERRORS

# A cumulative weight this close to one half counts as exactly one half.
_ON_THE_HALF = 1e-11


class Drawing(NamedTuple):
    """A description of how the samples were drawn: there are ``draws`` of them, with equal weights.

    If ``batches`` is 0, the draws are independent. Otherwise they form that many interleaved, independent batches.
    """

    draws: Array
    batches: int

    def error(self, weights: Array, centred: Array) -> Array:
        """Return four standard errors of the weighted mean of these centred values."""
        weights, centred = lax.stop_gradient((weights, centred))
        if not self.batches:
            return STANDARD_ERRORS * jnp.sqrt(weights @ centred**2 / self.draws)
        sums = (weights * centred).reshape(-1, self.batches).sum(axis=0)
        return STANDARD_ERRORS * jnp.sqrt(sums @ sums * self.batches / (self.batches - 1))

    def error_of_rank(self, weights: Array, keys: Array, middle: Array) -> Array:
        """Return four standard errors of the total weight below the median."""
        if not self.batches:
            return 0.5 * STANDARD_ERRORS / jnp.sqrt(self.draws)
        errors = [self.error(weights, below - weights @ below) for below in (keys < middle, keys <= middle)]
        # All batches may agree by chance, so allow for one more draw below the median in a quarter of them.
        return jnp.maximum(*errors) + 0.25 * self.batches / self.draws


def geometric(logs: Array, weights: Array, drawing: Drawing) -> tuple[Array, Array, Array]:
    mean = weights @ logs
    return mean, drawing.error(weights, logs - mean), drawing.draws


def mean(logs: Array, weights: Array, drawing: Drawing) -> tuple[Array, Array, Array]:
    top = lax.stop_gradient(jnp.where(weights > 0, logs, -1e300).max())
    terms = exp(jnp.minimum(logs - top, 1.0))
    relative = lax.stop_gradient(terms / (total := weights @ terms))
    return top + jnp.log(total), drawing.error(weights, relative - 1), drawing.draws / (weights @ relative**2)


def median(logs: Array, weights: Array, drawing: Drawing) -> tuple[Array, Array, Array]:
    keys = jnp.where(weights > 0, lax.stop_gradient(logs), jnp.inf)

    def ranking(length: int) -> Array:
        return jnp.append(jnp.argsort(keys[:length], stable=False), jnp.arange(length, len(logs)))

    # Sorting is slow and most of a long buffer is often unused, so sort only a prefix that covers the used part.
    lengths = sorted({min(1 << power, len(logs)) for power in (12, 14, 16, 17, 62)})
    last = batch_max(jnp.where(weights > 0, jnp.arange(len(logs)), 0).max())
    order = lax.switch((last >= np.array(lengths)).sum(), [lambda n=n: ranking(n) for n in lengths])
    below = jnp.cumsum(lax.stop_gradient(weights)[order])

    def around_half(reach: Any) -> Array:
        # Counting by a matrix product compiles to far less code than a binary search.
        ranks = (below < 0.5 + np.array([[-1], [1]]) * reach).astype(float) @ jnp.ones(len(below))
        return logs[order[ranks.astype(int)]]

    middle = around_half(_ON_THE_HALF)
    value = jnp.logaddexp(*middle) - np.log(2)
    ends = around_half(jnp.minimum(drawing.error_of_rank(weights, keys, middle[0]), 0.5 - _ON_THE_HALF))
    return value, lax.stop_gradient(abs(ends - value).max()), drawing.draws
