"""The means and the covariance of normal columns whose rows belong together."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._protocol.capabilities import RunningStatistics
from jaxbf._protocol.data_kinds import MatchedRows
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample


class CrossProducts(NamedTuple):
    """The columns' means are ``origin`` + ``unit``·``centre``. ``products`` is their covariance in those units."""

    n: Array
    origin: Array
    unit: Array
    centre: Array
    products: Array


class MatchedColumns(Model, RunningStatistics):
    """A model whose statistics follow from the `CrossProducts` of its columns, with divisor n.

    Attributes:
        takes_differences: Whether each column but the first is taken less the first. Large differences between the
            subjects then cost no digits.
    """

    data_kind = MatchedRows()
    takes_differences: ClassVar[bool] = False

    def from_products(self, found: CrossProducts) -> Any:
        raise NotImplementedError

    def _columns(self, sample: Sample) -> Array:
        values = sample.values
        return jnp.concatenate([values[:1], values[1:] - values[:1]]) if self.takes_differences else values

    def statistics(self, sample: Sample) -> Any:
        origin = lax.stop_gradient((columns := self._columns(sample))[:, 0])
        unit = lax.stop_gradient(abs(columns - origin[:, None]).max(axis=1))
        unit = jnp.where(unit > 0, unit, 1.0)
        centre = sample.mean(scaled := (columns - origin[:, None]) / unit[:, None])
        about = jnp.where(sample.mask, scaled - centre[:, None], 0)
        return self.from_products(CrossProducts(sample.n, origin, unit, centre, about @ about.T / sample.n[0]))

    def running_terms(self, sample: Sample, first: Sample) -> tuple[Array, ...]:
        deviation = self._columns(sample) - self._columns(first)
        return deviation, *(deviation * row[None] for row in deviation)

    def running_statistics(self, n: Array, sums: Array, first: Sample) -> Any:
        centre = sums[0] / n
        products = sums[1:] / n[0] - centre[:, None] * centre[None]
        return self.from_products(CrossProducts(n, self._columns(first)[:, 0], np.ones(len(n)), centre, products))  # type: ignore[arg-type]
