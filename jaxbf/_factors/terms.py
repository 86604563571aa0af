"""What one block of training samples adds to the mean, the geometric mean and the median."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._factors.blocks import Block
from jaxbf._factors.selection import largest
from jaxbf._models.protocol import Model, TrainingMarginals, TrainingRatios
from jaxbf._numerics.elementary import log
from jaxbf._numerics.fusion import materialised, stored, total


def pairs(hypotheses: int) -> list[tuple[int, int]]:
    """(j, i) with j > i, in the order B21, B31, B32, …"""
    return [(j, i) for j in range(hypotheses) for i in range(j)]


class Sums(NamedTuple):
    """Σ x = first·exp(shift) and Σ x² = second·exp(2·shift)."""

    shift: Array
    first: Array
    second: Array


class Terms:
    """The ratios r = m_i / m_j of a block, as logs or, for `TrainingRatios`, as they come."""

    def __init__(self, model: Model, statistics: Any, block: Block, shape: tuple[int, ...]) -> None:
        def compute() -> TrainingMarginals | TrainingRatios:
            found = model.training_marginals(statistics, block.features)
            if not isinstance(found, TrainingRatios):
                return found
            # A product is cheaper than a choice, and the outer masks leave the innermost loop.
            *outer, inner = stored([mask.astype(found.ratio.dtype) for mask in block.masks])
            ratio = found.ratio * (math.prod(outer) * inner)
            return found._replace(ratio=jnp.broadcast_to(ratio, shape))

        marginals = materialised(compute)
        self.shape, self.union = shape, model.union
        self.usable = functools.reduce(jnp.logical_and, block.masks)
        self.count: Any = math.prod(mask.sum() for mask in block.masks)
        self.logs = not isinstance(marginals, TrainingRatios)
        self.log_scale: Any = 0.0
        if isinstance(marginals, TrainingRatios):
            self.values, self.log_scale = [marginals.ratio], marginals.log_scale
        else:
            dtype = jnp.result_type(*marginals.log_m)
            log_m, usable = [jnp.asarray(m, dtype) for m in marginals.log_m], marginals.usable
            if usable is not None:
                self.usable = stored(jnp.broadcast_to(self.usable & usable, shape))
                self.count = total(self.usable.astype(dtype)).astype(jnp.int64)
            self.log_m = [jnp.where(self.usable, m, 0) for m in log_m]
            self.values = stored([self._masked(log_m[i] - log_m[j]) for j, i in pairs(len(log_m))])
        error = marginals.error
        self.error = jnp.where(self.usable, error, 0).max() if np.ndim(error) else error
        self.slack = jnp.where(self.usable, jnp.minimum(error, 50), 0) if model.rough_training else None

    def _masked(self, log_values: Array) -> Array:
        return jnp.where(self.usable, jnp.broadcast_to(log_values, self.shape), -jnp.inf)

    def log_ratios(self) -> list[Array]:
        """log r − log_scale for each pair of hypotheses, with 0 for samples that are left out."""
        if self.logs:
            return [jnp.where(self.usable, values, 0) for values in self.values]
        return [log(jnp.where(self.usable, self.values[0], 1))]

    def has_nan(self) -> Array:
        return jnp.isnan(sum(self._totals))

    @functools.cached_property
    def _totals(self) -> list[Array]:
        return [total(values) for values in self.values]

    def rows(self) -> Array:
        """One row for each pair of hypotheses. Samples that are left out are smaller than all others.

        With ``slack``, the same rows follow raised and then lowered by it, for bounds on the median.
        """
        rows = self.values
        if self.slack is not None:
            rows = [values + side * self.slack for side in (0, 1, -1) for values in rows]
        return jnp.stack(rows).reshape(len(rows), -1)

    def shares(self, squares: bool, slack: Any = 0) -> Sums:
        """Sums of m_i / m_0 for each hypothesis, where m_0 belongs to the encompassing model."""
        assert self.union is not None
        count = self.count.astype(float)
        unit = Sums(jnp.zeros(()), count, count)
        if not self.logs:
            sums = [Sums(jnp.asarray(self.log_scale), self._totals[0], _squares(self.values[0], squares)), unit]
        elif self.union == (1,) and len(self.values) == 1:
            sums = [_exponential_sums(self.values[0] + slack, squares), unit]
        else:
            whole = functools.reduce(jnp.logaddexp, [self.log_m[member] for member in self.union])
            sums = [
                unit if self.union == (i,) else _exponential_sums(self._masked(log_m - whole + slack), squares)
                for i, log_m in enumerate(self.log_m)
            ]
        return Sums(*map(jnp.stack, zip(*sums, strict=True)))


def moments(values: Array, squares: bool) -> tuple[Array, Array]:
    """Σ x and, if wanted, Σ x². Always in float64."""
    return total(values), _squares(values, squares)


def _squares(values: Array, wanted: bool) -> Array:
    return total(values.astype(jnp.float64) ** 2) if wanted else jnp.zeros(())


def _exponential_sums(log_values: Array, squares: bool) -> Sums:
    shift = lax.stop_gradient(jnp.maximum(largest(log_values), jnp.finfo(log_values.dtype).min))
    return Sums(shift.astype(jnp.float64), *moments(jnp.exp(log_values - shift), squares))
