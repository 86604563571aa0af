"""Piecewise Chebyshev series for a function of one statistic, which compiled code builds for each scenario."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jaxbf._engine.batches import across_lanes
from jaxbf._engine.gate import materialize
from jaxbf._numerics.maps import Integral


class Panels(NamedTuple):
    """A range from ``start`` to ``stop``, cut into ``number`` equal panels with a series of ``terms`` terms on each."""

    start: float
    stop: float
    number: int
    terms: int

    def tabulate(self, integral: Callable[[Array], Integral]) -> Array:
        """Return a table with a row for each panel: the coefficients of its series, and then their error.

        Any axes of the integral itself come first.
        """
        shares = (np.arange(self.number)[:, None] + (chebyshev.chebpts1(self.terms) + 1) / 2) / self.number
        found = across_lanes(integral)(jnp.asarray(self.start + (self.stop - self.start) * shares.ravel()))
        values, errors = (part.reshape(*part.shape[:-1], *shares.shape) for part in found)
        series = values @ _from_values(self.terms)
        # Interpolation can triple the error of the values.
        error = 2 * abs(series[..., -2:]).sum(axis=-1) + 3 * errors.max(axis=-1)
        return jnp.concatenate([series, error[..., None]], axis=-1)

    def look_up(self, table: Array, x: Array) -> Integral:
        """Return the tabulated function at x, with an error that is infinite outside the panels."""
        place = (x - self.start) * (self.number / (self.stop - self.start))
        inside = (place >= 0) & (place <= self.number)
        panel = materialize(jnp.where(inside, jnp.minimum(jnp.floor(place), self.number - 1), 0))
        index = materialize(panel.astype(jnp.int32))
        *series, error = materialize([column.at[index].get(mode="promise_in_bounds") for column in table.T])
        return Integral(series_at(series, 2 * (place - panel) - 1), jnp.where(inside, error, jnp.inf))


def series_at(coefficients: list[Array], x: Array) -> Array:
    """Evaluate a Chebyshev series at x in [−1, 1], by Clenshaw's recurrence."""
    later, current = jnp.zeros(()), coefficients[-1]
    for coefficient in coefficients[-2:0:-1]:
        later, current = current, coefficient - later + 2 * x * current
    return coefficients[0] - later + x * current


@functools.cache
def _from_values(terms: int) -> np.ndarray:
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(terms), terms - 1)).T
