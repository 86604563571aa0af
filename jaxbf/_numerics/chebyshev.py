"""Piecewise polynomials that interpolate costly integrals at Chebyshev's points.

`Panels` fit a function of one or two statistics within a study. A `Table` is made once, for training samples.
"""

import functools
import itertools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from jaxbf._engine.batches import across_lanes
from jaxbf._engine.gate import materialize
from jaxbf._engine.settings import in_own_settings, namespace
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


# Integrals are costly, so they are interpolated with a high degree on wide panels in log x. Lookups must be cheap, so
# that interpolant is cut into narrow cells of low degree. The leading bits of x give the cell, with no need for a log.
_PANEL_POINTS = chebyshev.chebpts1(20)
_CELL_BITS, _CELL_POINTS = 5, chebyshev.chebpts1(6) / 2


class Table(NamedTuple):
    """A table of ``coefficients[function, power, cell]`` from x = 2^``start``, with the measured error of each cell."""

    start: int
    coefficients: np.ndarray
    errors: np.ndarray

    def lookup(self, function: int, x: Array) -> Array:
        """Return one of the tabulated functions at a positive x; NaN outside the table."""
        # A loop that holds a lookup is not vectorised, so the cells are found in another.
        cell, offset = materialize(self._locate(x))
        rows = np.pad(self.coefficients[function], ((0, 0), (0, 1)), constant_values=np.nan)
        return polynomial([jnp.asarray(row, x.dtype).at[cell].get(mode="promise_in_bounds") for row in rows], offset)

    def lookup_each(self, *points: Array) -> tuple[Array, ...]:
        """Return each of the tabulated functions at a point of its own."""
        # A loop that holds a lookup is not vectorised, so the points are computed in loops of their own.
        return tuple(self.lookup(function, x) for function, x in enumerate(materialize(points)))

    def error_at(self, x: Array) -> Array:
        return jnp.asarray(self.errors, x.dtype).at[self._locate(x)[0]].get(mode="clip")

    def _locate(self, x: Array) -> tuple[Array, Array]:
        kind = jnp.finfo(x.dtype)
        bits = lax.bitcast_convert_type(lax.stop_gradient(x), f"uint{kind.bits}")
        shift, bias = kind.nmant - _CELL_BITS, kind.maxexp - 1
        cell = (bits >> shift) - np.array((bias + self.start) << _CELL_BITS).astype(bits.dtype)
        # The inverse of the cell's width, and its lower edge.
        scale = lax.bitcast_convert_type((2 * bias + _CELL_BITS - (bits >> kind.nmant)) << kind.nmant, x.dtype)
        edge = lax.bitcast_convert_type(bits >> shift << shift, x.dtype)
        return jnp.minimum(cell, len(self.errors)).astype(jnp.uint32), (x - edge) * scale - 0.5


class TableDefinition(NamedTuple):
    """The definition of a table: a vector of log ``integrals`` as a function of log x.

    log x runs from ``start`` to ``stop`` in panels of this ``width``. Computing the integrals costs a first analysis up
    to a second, so those of the commonest tables ship with the package, in a file called ``name``.
    """

    name: str
    integrals: Callable[[float], Integral]
    start: int
    stop: int
    width: int

    @property
    def path(self) -> Path:
        return Path(__file__).with_name("tables") / f"{self.name}.npy"

    def compute(self) -> np.ndarray:
        """Return the values and their errors, by point, panel and integral.

        The last point of a panel is its lower edge.
        """
        log_x = (
            np.arange(self.start, self.stop, self.width)
            + self.width * (np.append(_PANEL_POINTS, -1.0)[:, None] + 1) / 2
        )

        @in_own_settings
        def evaluate(row: np.ndarray) -> list[Integral]:
            return [jax.device_get(self.integrals(point)) for point in row]

        # New threads are outside any transformation that is being traced, so the table comes out as numbers.
        with ThreadPoolExecutor(2) as pool:
            return np.moveaxis(np.array(list(pool.map(evaluate, log_x))), 2, 0)


def tabulate(panels: TableDefinition) -> Table:
    """Return the table for these panels, with its errors measured at the edges of the cells."""
    start, stop, panel = panels.start, panels.stop, panels.width
    values, errors = np.load(panels.path) if panels.path.exists() else panels.compute()
    inverse = np.linalg.inv(chebyshev.chebvander(_PANEL_POINTS, len(_PANEL_POINTS) - 1))
    series = np.tensordot(inverse, values[:-1], 1)
    panel_error = (np.abs(chebyshev.chebval(-1.0, series) - values[-1]) + abs(series[-1]) + errors.max(0)).max(1)

    first, last = math.ceil(start / math.log(2)), math.floor(stop / math.log(2))
    octave, cell = np.divmod(np.arange((last - first) << _CELL_BITS), 1 << _CELL_BITS)
    mantissa = 1 + (cell + 0.5 + np.append(_CELL_POINTS, -0.5)[:, None]) / (1 << _CELL_BITS)
    place = (np.log(np.ldexp(mantissa, first + octave)) - start) / panel
    own = place[len(place) // 2].astype(int)
    fine = chebyshev.chebval(2 * (place - own) - 1, np.moveaxis(series[:, own], 2, 1)[:, :, None], tensor=False)
    coefficients = np.linalg.solve(np.vander(_CELL_POINTS, increasing=True), fine[:, :-1])
    at_edges = np.polynomial.polynomial.polyval(-0.5, np.moveaxis(coefficients, 1, 0))
    errors = np.abs(at_edges - fine[:, -1]).max(0) + panel_error[own]
    # An error can pass through zero at an edge, so each cell takes the worst of its neighbourhood.
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(errors, 2), 5).max(1)
    return Table(first, coefficients, 2 * nearby)
