"""The base of the normal linear models: y = Xβ + ε with K coefficients, under the prior 1/σ."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.precision import EPSILON
from jaxbf._families import effects
from jaxbf._families.coefficients import CoefficientModel
from jaxbf._families.student import from_whitener, log_densities
from jaxbf._numerics.matrices import orthogonalised
from jaxbf._protocol.capabilities import ConventionalPrior, RowTraining
from jaxbf._protocol.mathematics import RowMarginals
from jaxbf._protocol.reporting import Estimate

# A training sample is usable if its least singular value exceeds the first. The second is the bound for near ties.
_SINGULAR, _CLOSE = 1e-10, 1e-4


class LinearModel(CoefficientModel, RowTraining, ConventionalPrior):
    """A normal linear model. ``b`` is one number, or one for each group."""

    prefers_by_group = True

    def coefficients(self, groups: int) -> int:
        raise NotImplementedError

    def training_sizes(self, groups: int) -> tuple[int, ...]:
        return (1,) * groups

    def default_count(self, groups: int) -> int:
        return self.coefficients(groups) + 1

    def smallest_count(self, n: Any) -> Any:
        return self.coefficients(len(n))

    def row_marginals(self, statistics: Any, rows: Array) -> RowMarginals:
        identity = jnp.broadcast_to(np.eye(len(rows))[..., None], rows.shape)
        found = orthogonalised(rows, identity, len(rows), 0.01 * _SINGULAR)
        least = jax.lax.stop_gradient(
            jnp.minimum(found.pivots.min(axis=0), (found.carried**2).sum(axis=(0, 1)) ** -0.5)
        )
        usable = least > _SINGULAR
        student = from_whitener(jnp.where(usable, found.carried, identity).swapaxes(0, 1), 1.0)
        log_m = log_densities(self._statements, self.coordinates(statistics), student)
        is_close = usable & (found.pivots[-1] ** 2 * statistics.n.sum() < _CLOSE**2)
        return RowMarginals(log_m, jnp.where(usable, 16 * EPSILON * len(rows) / least, 0), usable, is_close)

    def training_nodes(self) -> int:
        size = self._statements[0].equal.shape[1]
        return 640 + size**3 + sum(size * len(one.equal) * (size + len(one.equal)) for one in self._statements) // 2

    def r_squared(self, statistics: Any) -> list[Estimate]:
        """Return the share of the variance that the overall F test concerns, or nothing if there is no such test."""
        test = self.classical_tests(statistics).get("f_test")
        return [] if test is None else [effects.r_squared(test, statistics.n.sum())]
