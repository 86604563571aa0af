"""Piecewise polynomials that stand in for smooth one-variable integrals."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from jaxbf._numerics.elementary import polynomial
from jaxbf._numerics.maps import Integral

# Integrals are costly, so they are taken for a high degree on wide panels. Lookups must be cheap, so that
# interpolant is cut into narrow cells of low degree.
_PANEL_POINTS = chebyshev.chebpts1(20)
_CELLS_PER_UNIT, _CELL_POINTS = 16, chebyshev.chebpts1(5) / 2


class Table(NamedTuple):
    """``coefficients[function, power, cell]``, and the error that was measured in each cell."""

    start: int
    coefficients: np.ndarray
    errors: np.ndarray

    def lookup(self, function: int, x: Array) -> Array:
        """One of the tabulated functions; NaN outside the table."""
        cells = self.coefficients.shape[-1]
        cell, offset = self._locate(x)
        inside = jnp.clip(cell, 0, cells - 1).astype(jnp.uint32)
        rows = [
            jnp.asarray(row, x.dtype).at[inside].get(mode="promise_in_bounds") for row in self.coefficients[function]
        ]
        return jnp.where((cell >= 0) & (cell < cells), polynomial(rows, offset), jnp.nan)

    def error_at(self, x: Array) -> Array:
        return jnp.asarray(self.errors, x.dtype).at[self._locate(x)[0]].get(mode="clip")

    def _locate(self, x: Array) -> tuple[Array, Array]:
        place = x * _CELLS_PER_UNIT
        floor = lax.stop_gradient(jnp.floor(place))
        return floor.astype(jnp.int32) - self.start * _CELLS_PER_UNIT, place - floor - 0.5


def tabulate(integrals: Callable[[float], Integral], start: int, stop: int, panel: int) -> Table:
    """Interpolate a vector of log integrals at Chebyshev points, and check at the edges of panels and cells."""
    x = np.arange(start, stop, panel) + panel * (np.append(_PANEL_POINTS, -1.0)[:, None] + 1) / 2

    @jax.enable_x64(True)
    def evaluate(row: np.ndarray) -> list[Integral]:
        return [integrals(point) for point in row]

    # New threads are outside any transformation that is being traced, so the table comes out as numbers.
    with ThreadPoolExecutor(2) as pool:
        values, errors = np.moveaxis(np.array(list(pool.map(evaluate, x))), 2, 0)
    inverse = np.linalg.inv(chebyshev.chebvander(_PANEL_POINTS, len(_PANEL_POINTS) - 1))
    series = np.tensordot(inverse, values[:-1], 1)
    panel_error = (np.abs(chebyshev.chebval(-1.0, series) - values[-1]) + abs(series[-1]) + errors.max(0)).max(1)

    cells = panel * _CELLS_PER_UNIT
    within = 2 * (np.arange(cells) + 0.5 + np.append(_CELL_POINTS, -0.5)[:, None]) / cells - 1
    fine = np.moveaxis(chebyshev.chebval(within, series), 0, 2).reshape(values.shape[-1], len(within), -1)
    coefficients = np.linalg.solve(np.vander(_CELL_POINTS, increasing=True), fine[:, :-1])
    at_edges = np.polynomial.polynomial.polyval(-0.5, np.moveaxis(coefficients, 1, 0))
    errors = np.abs(at_edges - fine[:, -1]).max(0) + panel_error.repeat(cells)
    # An error can pass through zero at an edge, so each cell takes the worst of its neighbourhood.
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(errors, 2), 5).max(1)
    return Table(start, coefficients, 2 * nearby)
