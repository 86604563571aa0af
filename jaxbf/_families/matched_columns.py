"""The means and the covariance of normal columns whose rows belong together."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._protocol.capabilities import RunningStatistics, SufficientStatistics
from jaxbf._protocol.data_kinds import MatchedRows
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.truth import Scatter


class CrossProducts(NamedTuple):
    """The columns' means are ``origin`` + ``unit``·``centre``. ``products`` is their covariance in those units."""

    n: Any
    origin: Any
    unit: Any
    centre: Any
    products: Any


class MatchedColumns(Model, RunningStatistics, SufficientStatistics):
    """A model whose statistics follow from the `CrossProducts` of its columns, with divisor n.

    Attributes:
        takes_differences: Whether each column but the first is taken less the first. Large differences between the
            subjects then cost no digits.
    """

    data_kind = MatchedRows()
    sufficient_for = "CorrelatedNormal"
    takes_differences: ClassVar[bool] = False

    def from_products(self, found: CrossProducts) -> Any:
        raise NotImplementedError

    def from_sufficient(self, drawn: Scatter) -> tuple[Any, Array]:
        mean, root = self._columns(drawn.mean[0]), self._columns(drawn.root[0])
        n, ones = jnp.full(len(mean), drawn.n[0]), jnp.ones(len(mean))
        return self.from_products(CrossProducts(n, mean, ones, 0 * ones, root @ root.T / drawn.n[0])), n

    def _columns(self, values: Array) -> Array:
        return jnp.concatenate([values[:1], values[1:] - values[:1]]) if self.takes_differences else values

    def statistics(self, sample: Sample) -> Any:
        origin = lax.stop_gradient((columns := self._columns(sample.values))[:, 0])
        unit = lax.stop_gradient(abs(columns - origin[:, None]).max(axis=1))
        unit = jnp.where(unit > 0, unit, 1.0)
        centre = sample.mean(scaled := (columns - origin[:, None]) / unit[:, None])
        about = jnp.where(sample.mask, scaled - centre[:, None], 0)
        return self.from_products(CrossProducts(sample.n, origin, unit, centre, about @ about.T / sample.n[0]))

    def running_terms(self, sample: Sample, first: Sample) -> tuple[Array, ...]:
        deviation = self._columns(sample.values) - self._columns(first.values)
        return deviation, *(deviation * row[None] for row in deviation)

    def running_statistics(self, n: Array, sums: Array, first: Sample) -> Any:
        centre = sums[0] / n
        products = sums[1:] / n[0] - centre[:, None] * centre[None]
        return self.from_products(
            CrossProducts(n, self._columns(first.values)[:, 0], np.ones(len(n)), centre, products)
        )
