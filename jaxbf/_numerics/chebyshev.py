"""Piecewise polynomials that interpolate a function of one or two statistics at Chebyshev's points."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jaxbf._engine.batches import across_lanes
from jaxbf._engine.gate import materialize
from jaxbf._engine.settings import namespace
from jaxbf._numerics.elementary import polynomial
from jaxbf._numerics.rules import Integral


class Panels(NamedTuple):
    """A grid of equal panels. Each of the ``axes`` is (start, stop, panels), and has ``terms`` points in each panel."""

    axes: tuple[tuple[float, float, int], ...]
    terms: int

    def points(self) -> np.ndarray:
        """Return the points at which `fit` needs the function, with a row for each axis."""
        cells = np.indices([number for *_, number in self.axes]).reshape(len(self.axes), -1, 1)
        within = (chebyshev.chebpts1(self.terms) + 1)[np.indices([self.terms] * len(self.axes))] / 2
        start, stop, number = np.array(self.axes).T[..., None, None]
        return (start + (stop - start) * (cells + within.reshape(len(cells), 1, -1)) / number).reshape(len(cells), -1)

    def fit(self, found: Integral) -> Any:
        """Return a table with a row for each panel: the coefficients of its polynomial, and then their error.

        The values at the `points` are on the last axis. The error is measured by the highest terms of the Chebyshev
        series, and not by the distance from a second fit, which could be small by accident.
        """
        xp, (to_powers, to_highest) = namespace(found), _matrices(self.terms, len(self.axes))
        values, errors = (part.reshape(*part.shape[:-1], -1, len(to_powers)) for part in found)
        # The first value is taken out, since a large constant would cost the other coefficients digits.
        first = values[..., :1]
        error = 2 * abs((values - first) @ to_highest).sum(axis=-1, keepdims=True) + 2 * errors.max(-1, keepdims=True)
        powers = (values - first) @ to_powers + first * np.eye(1, to_powers.shape[1])
        return xp.concatenate([powers, error], axis=-1)

    def tabulate(self, integral: Callable[..., Integral]) -> Array:
        return self.fit(across_lanes(integral)(*jnp.asarray(self.points())))

    def look_up(self, table: Array, *point: Array) -> Integral:
        """Return the tabulated function at a point, with an error that is infinite outside the panels."""
        index: Any = 0
        within, inside = [], jnp.array(True)
        for x, (start, stop, number) in zip(point, self.axes, strict=True):
            place = (x - start) * (number / (stop - start))
            panel = jnp.where(place > 0, jnp.minimum(jnp.floor(place), number - 1), 0)
            index, inside = index * number + panel, inside & (place >= 0) & (place <= number)
            within.append(2 * (place - panel) - 1)
        index, within, outside = materialize((index.astype(jnp.uint32), within, jnp.where(inside, 0.0, jnp.inf)))
        # One loop that reads each coefficient as it needs it is five times as fast as gathering them first.
        *powers, error = (table[:, at].at[index].get(mode="promise_in_bounds") for at in range(table.shape[1]))
        if len(within) == 2:
            ends = itertools.accumulate(range(self.terms - 1, 0, -1), initial=0)
            powers = [polynomial(powers[start:stop], within[1]) for start, stop in itertools.pairwise(ends)]
        return materialize(Integral(polynomial(powers, within[0]), error + outside))


@functools.cache
def _matrices(terms: int, axes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrices that turn a panel's values into the powers that are kept, and into the highest terms.

    In two dimensions only the terms up to a total degree are kept, and all the others count as error.
    """
    to_series = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(terms), terms - 1)).T
    to_powers = np.array(
        [np.pad(chebyshev.cheb2poly(row), (0, terms - 1 - at)) for at, row in enumerate(np.eye(terms))]
    )
    to_series, to_powers = (functools.reduce(np.kron, [matrix] * axes) for matrix in (to_series, to_powers))
    degree = np.indices([terms] * axes).sum(axis=0).ravel()
    kept = degree <= terms - axes
    return to_series[:, kept] @ to_powers[np.ix_(kept, kept)], to_series[:, degree >= terms + axes - 3]
