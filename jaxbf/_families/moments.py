"""Means and spreads of normal groups, in coordinates that lose no digits to an offset or a unit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbf._numerics.elementary import Location
from jaxbf._protocol.capabilities import RunningStatistics
from jaxbf._protocol.mathematics import Features
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.summaries import NormalSummary

# Subtraction for normal data, the log of a ratio for lognormal data.
Difference = Callable[[Array, Array], Array]


class Moments(NamedTuple):
    """The sizes, means and spreads of normal groups.

    The means are ``origin`` + ``unit``·``centre``, and ``unit``·``spread`` is the SD with divisor n.

    Marginals are computed with ``unit`` as the unit of length. That rescales an improper prior by a constant,
    which cancels in every default Bayes factor.
    """

    n: Array
    centre: Array
    spread: Array
    origin: Array
    unit: Array

    @property
    def grand_mean(self) -> Array:
        return (self.n * self.centre).sum() / self.n.sum()

    def from_value(self, value: Any) -> Array:
        """Return how far each mean lies above ``value``.

        The value is in the data's unit, and the result in ``unit``.
        """
        return self.centre - (value - self.origin) / self.unit

    def weighted(self, b: Array) -> "Moments":
        return self._replace(n=b * self.n)

    def means_and_errors(self) -> tuple[Array, Array]:
        """Return the group means and their standard errors, in the unit of the data."""
        return self.origin + self.unit * self.centre, self.unit * self.spread / (self.n - 1) ** 0.5


class NormalData(Model, RunningStatistics):
    """A model of normal groups, whose statistics are their `Moments`."""

    summary_type = NormalSummary

    def statistics(self, sample: Sample) -> Moments:
        return sample_moments(sample)

    def summary_statistics(self, summary: NormalSummary) -> Moments:
        return summary_moments(summary.n, summary.mean, summary.variance)

    def running_terms(self, sample: Sample, first: Sample) -> tuple[Array, ...]:
        return moment_terms(sample, first, False)

    def running_statistics(self, n: Array, sums: Array, first: Sample) -> Moments:
        return running_moments(n, sums, first, False)


class Pairs(NamedTuple):
    """Midpoints and half-gaps of pairs, in the coordinates of `Moments`. A tied pair gets a harmless gap of 1."""

    centre: Location
    gap: Array
    weight: Array


def sample_moments(sample: Sample, difference: Difference = jnp.subtract) -> Moments:
    anchor = lax.stop_gradient(sample.values[:, 0])
    deviation = difference(sample.values, anchor[:, None])
    size = lax.stop_gradient(jnp.abs(deviation).max(axis=1))
    size = jnp.where(size > 0, size, 1.0)
    deviation = deviation / size[:, None]
    offset = sample.mean(deviation)
    spread = _root(sample.mean((deviation - offset[:, None]) ** 2))
    return _moments(sample.n, anchor, offset * size, spread * size, difference)


def summary_moments(n: Array, mean: Array, variance: Array) -> Moments:
    anchor = lax.stop_gradient(mean)
    return _moments(n, anchor, mean - anchor, _root(variance * (1 - 1 / n)), jnp.subtract)


def moment_terms(sample: Sample, first: Sample, of_logs: bool) -> tuple[Array, Array]:
    """Return the deviations from each group's first value, and their squares."""
    difference = sample.log_ratio if of_logs else jnp.subtract
    deviation = difference(sample.values, first.values) * (1 / _running_unit(first, of_logs))[:, None]
    return deviation, deviation**2


def running_moments(n: Array, sums: Array, first: Sample, of_logs: bool) -> Moments:
    """Return the moments from the sums of `moment_terms`."""
    offset, unit = sums[0] / n, _running_unit(first, of_logs)
    spread = jnp.sqrt(jnp.maximum(sums[1] / n - offset**2, 0))
    return _moments(n, first.values[:, 0], offset * unit, spread * unit, first.log_ratio if of_logs else jnp.subtract)


def _running_unit(first: Sample, of_logs: bool) -> Array:
    """Return a unit for each group in which the squared deviations neither overflow nor underflow."""
    return jnp.where(of_logs | (first.values[:, 0] == 0), 1.0, abs(first.values[:, 0]))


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
