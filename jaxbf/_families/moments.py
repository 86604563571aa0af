"""The means, spreads and covariances of normal data."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._numerics.chebyshev import Panels
from jaxbf._numerics.elementary import Location, arcsinh, log
from jaxbf._numerics.rules import Integral, QuickRule
from jaxbf._numerics.student_product import log_student_product, quick_student_product
from jaxbf._protocol.capabilities import QuickMarginals, RunningStatistics, SufficientStatistics, TabulatedMarginals
from jaxbf._protocol.data_kinds import MatchedRows
from jaxbf._protocol.mathematics import Features, Marginals
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.summaries import NormalSummary
from jaxbf._protocol.truth import Scatter

# Means and spreads of normal groups, in coordinates that lose no digits to an offset or a unit.

# Subtraction for normal data, the log of a ratio for lognormal data.
Difference = Callable[[Array, Array], Array]


class Moments(NamedTuple):
    """The sizes, means and spreads of normal groups.

    The means are ``origin`` + ``unit``·``centre``, and ``unit``·``spread`` is the SD with divisor n.

    Marginals are computed with ``unit`` as the unit of length. That rescales an improper prior by a constant,
    which cancels in every default Bayes factor.
    """

    n: Any
    centre: Any
    spread: Any
    origin: Any
    unit: Any

    @property
    def grand_mean(self) -> Array:
        return (self.n * self.centre).sum() / self.n.sum()

    def from_value(self, value: Any) -> Array:
        """Return how far each mean lies above ``value``.

        The value is in the data's unit, and the result in ``unit``.
        """
        return self.centre - (value - self.origin) / self.unit

    def log_inflation(self, value: Any) -> Array:
        """Return the log of each group's mean square about ``value`` over that about its own mean."""
        return materialize(log(1 + materialize((self.from_value(value) / self.spread) ** 2)))

    def weighted(self, b: Array) -> "Moments":
        return self._replace(n=b * self.n)

    def means_and_errors(self) -> tuple[Array, Array]:
        """Return the group means and their standard errors, in the unit of the data."""
        return self.origin + self.unit * self.centre, self.unit * self.spread / (self.n - 1) ** 0.5


class NormalData(Model, RunningStatistics, SufficientStatistics):
    """A model whose statistics are the `Moments` of its groups or, if it is ``sufficient_for`` them, of their logs."""

    summary_type: ClassVar[Any] = NormalSummary
    sufficient_for = "Normal"

    @property
    def _of_logs(self) -> bool:
        return self.sufficient_for == "Lognormal"

    def _difference(self, sample: Sample) -> Difference:
        return sample.log_ratio if self._of_logs else jnp.subtract

    def statistics(self, sample: Sample) -> Moments:
        anchor = lax.stop_gradient(sample.values[:, 0])
        deviation = self._difference(sample)(sample.values, anchor[:, None])
        size = lax.stop_gradient(jnp.abs(deviation).max(axis=1))
        size = jnp.where(size > 0, size, 1.0)
        deviation = deviation / size[:, None]
        offset = sample.mean(deviation)
        spread = _root(sample.mean((deviation - offset[:, None]) ** 2))
        return _moments(sample.n, anchor, offset * size, spread * size, self._difference(sample))

    def summary_statistics(self, summary: Any) -> Moments:
        n, mean, variance = (getattr(summary, column) for column in summary.columns)
        anchor = lax.stop_gradient(mean)
        return _moments(n, anchor, mean - anchor, _root(variance * (1 - 1 / n)), jnp.subtract)

    def from_sufficient(self, drawn: Scatter) -> tuple[Moments, Array]:
        n, mean, spread = drawn.n, drawn.mean[:, 0], drawn.root[:, 0, 0] * lax.rsqrt(drawn.n)
        # The unit only has to keep products of a few lengths in range.
        unit = materialize(spread.sum())
        return Moments(n, (mean - mean[0]) / unit, spread / unit, mean[0], unit), n

    def running_terms(self, sample: Sample, first: Sample) -> tuple[Array, ...]:
        """Return the deviations from each group's first value, and their squares."""
        deviation = self._difference(sample)(sample.values, first.values) * (1 / self._running_unit(first))[:, None]
        return deviation, deviation**2

    def running_statistics(self, n: Array, sums: Array, first: Sample) -> Moments:
        offset, unit = sums[0] / n, self._running_unit(first)
        spread = jnp.sqrt(jnp.maximum(sums[1] / n - offset**2, 0))
        return _moments(n, first.values[:, 0], offset * unit, spread * unit, self._difference(first))

    def _running_unit(self, first: Sample) -> Array:
        """Return a unit for each group in which the squared deviations neither overflow nor underflow."""
        return jnp.where(self._of_logs | (first.values[:, 0] == 0), 1.0, abs(first.values[:, 0]))


class TwoSpreads(NormalData, QuickMarginals, TabulatedMarginals):
    """A model whose marginals for two groups depend on the ratio of their variances and on Welch's t alone.

    Apart from that, each is a power of the root of the summed variances.
    """

    order = 256

    def weighted(self, statistics: Moments, b: Array) -> Moments:
        return statistics.weighted(b)

    def panels(self) -> Panels:
        return Panels(((-9.0, 9.0, 24), (-4.5, 4.5, 24) if self.directions() else (0.0, 4.5, 12)), 8)

    def invariants(self, statistics: Moments, b: Array) -> list[tuple[Array, ...]]:
        (first, second), (n1, n2) = statistics.spread**2, statistics.n
        t = (statistics.centre[0] - statistics.centre[1]) * lax.rsqrt(first * (1 / n1) + second * (1 / n2))
        return [(log(materialize(first / second)), arcsinh(t if self.directions() else abs(t)))]

    def with_invariants(self, n: Any, *point: np.ndarray) -> Moments:
        variances = 1 / (1 + np.exp(np.outer([-1, 1], point[0])))
        centre = np.eye(2, 1) * np.sinh(point[1]) * np.sqrt((1 / n) @ variances)
        return Moments(n[:, None], centre, np.sqrt(variances), 0 * point[0], np.ones_like(point[0]))

    @staticmethod
    def log_length(statistics: Moments) -> Array:
        return 0.5 * log((statistics.spread**2).sum())


class CommonMean(TwoSpreads):
    """A model of groups with one mean and any variances, which integrates a product of Student kernels over it."""

    study_order = 40

    def smallest_count(self, n: Any) -> Any:
        return 1

    def _marginals(self, statistics: Moments, fractions: Array, integral: Integral) -> Marginals:
        """Return the marginals at these fractions, given that integral."""
        raise NotImplementedError

    def log_marginals_at(self, statistics: Moments, fractions: Array, order: int) -> Marginals:
        return self._marginals(statistics, fractions, log_student_product(*statistics[:3], fractions, order))

    def quick_marginals(self, statistics: Moments, b: Array, table: None, rule: QuickRule) -> Marginals:
        return self._marginals(statistics, b, quick_student_product(b * statistics.n, *statistics[1:3], rule))


class Pairs(NamedTuple):
    """Midpoints and half-gaps of pairs, in the coordinates of `Moments`. A tied pair gets a harmless gap of 1."""

    centre: Location
    gap: Array
    weight: Array


def _root(square: Array) -> Array:
    """Return the square root, with a derivative of 0 at 0, because an ANOVA may include a constant group."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def _moments(n: Array, anchor: Array, offset: Array, spread: Array, difference: Difference) -> Moments:
    # The narrowest group needs the most digits, so the origin is placed in it.
    origin = jnp.where(spread == spread.min(), anchor, -jnp.inf).max()
    centre = difference(anchor, origin) + offset
    unit = lax.stop_gradient((jnp.abs(centre) + spread).max())
    return Moments(n, centre / unit, spread / unit, origin, unit)


def pair_features(
    moments: Moments, pairs: Array, weight: Callable[[Array], Any], difference: Difference = jnp.subtract
) -> Features:
    """Return the `Pairs` of one group. ``weight`` turns the half-gap into the model's own factor for the pair."""
    first, second = pairs
    untied = first != second
    gap = jnp.where(untied, 0.5 * jnp.abs(difference(first, second)) / moments.unit, 1.0)
    centre = 0.5 * (difference(first, moments.origin) + difference(second, moments.origin)) / moments.unit
    return Features(Pairs(Location(centre), gap, jnp.where(untied, weight(gap), 0.0)), untied)


# The means and the covariance of normal columns whose rows belong together.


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
