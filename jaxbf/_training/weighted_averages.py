"""The averages of training samples with weights that sum to 1, in NumPy or in JAX.

Each returns the log of the average, four standard errors of that log, and the effective sample size. The last two apply
only if the samples were drawn at random, and are skipped without a `Drawing`. Equal weights may be one number.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.precision import constant, namespace
from jaxbf._engine.sums import batch_max
from jaxbf._numerics.elementary import exp
from jaxbf._training.accumulators import STANDARD_ERRORS, log_midpoint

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


def geometric(logs: Any, weights: Any, drawing: Drawing | None) -> tuple[Any, Any, Any]:
    mean = _weighted_sum(weights, logs)
    return (mean, drawing.error(weights, logs - mean), drawing.draws) if drawing else (mean, 0.0, len(logs))


def mean(logs: Any, weights: Any, drawing: Drawing | None) -> tuple[Any, Any, Any]:
    xp = namespace(logs)
    top = constant(xp.max(logs, where=weights > 0, initial=-1e300))
    terms = exp(jnp.minimum(logs - top, 1.0)) if xp is jnp else np.exp(logs - top)
    value = top + xp.log(total := _weighted_sum(weights, terms))
    if drawing is None:
        return value, 0.0, len(logs)
    relative = lax.stop_gradient(terms / total)
    return value, drawing.error(weights, relative - 1), drawing.draws / (weights @ relative**2)


def _weighted_sum(weights: Any, values: Any) -> Any:
    return weights @ values if np.ndim(weights) else weights * values.sum()


def median(logs: Any, weights: Any, drawing: Drawing | None) -> tuple[Any, Any, Any]:
    if drawing is None:
        # Listed samples with equal weights need no sort. NumPy's partition is vectorised for one rank only, so the
        # upper middle value is found as a minimum. A NaN sorts last, so it propagates through that minimum.
        values = np.partition(logs, lower := (len(logs) - 1) // 2)
        return np.logaddexp(values[lower], values[len(logs) // 2 :].min()) - np.log(2), 0.0, len(logs)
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
    value = log_midpoint(middle)
    ends = around_half(jnp.minimum(drawing.error_of_rank(weights, keys, middle[0]), 0.5 - _ON_THE_HALF))
    return value, lax.stop_gradient(abs(ends - value).max()), drawing.draws
