"""Piecewise polynomials that stand in for smooth one-variable integrals."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._numerics.elementary import polynomial
from jaxbf._numerics.maps import Integral

_CELLS_PER_UNIT = 8
_POINTS = np.cos(np.pi * (np.arange(6) + 0.5) / 6) / 2


class Table(NamedTuple):
    """``coefficients[function, power, cell]``, and the error that was measured in each cell."""

    start: int
    coefficients: np.ndarray
    errors: np.ndarray

    def lookup(self, function: int, x: Array) -> Array:
        """One of the tabulated functions; NaN outside the table."""
        cells = self.coefficients.shape[-1]
        cell, offset = self._locate(x)
        rows = [jnp.asarray(row, x.dtype).at[cell].get(mode="clip") for row in self.coefficients[function]]
        return jnp.where((cell >= 0) & (cell < cells), polynomial(rows, offset), jnp.nan)

    def error_at(self, x: Array) -> Array:
        return jnp.asarray(self.errors, x.dtype).at[self._locate(x)[0]].get(mode="clip")

    def _locate(self, x: Array) -> tuple[Array, Array]:
        place = x * _CELLS_PER_UNIT
        floor = lax.stop_gradient(jnp.floor(place))
        return floor.astype(jnp.int32) - self.start * _CELLS_PER_UNIT, place - floor - 0.5


def tabulate(integrals: Callable[[Array], Integral], start: int, stop: int) -> Table:
    """Interpolate a vector of log integrals at Chebyshev points, and check at the edges of the cells."""
    cells = np.arange((stop - start) * _CELLS_PER_UNIT)
    x = start + (cells[:, None] + 0.5 + np.append(_POINTS, -0.5)) / _CELLS_PER_UNIT

    def evaluate() -> Integral:
        with jax.enable_x64(True), jax.default_device(jax.local_devices()[0]):
            batches = x.reshape(stop - start, -1)
            return jax.device_get(jax.jit(lambda x: lax.map(jax.vmap(integrals), x))(batches))

    # A new thread is outside any transformation that is being traced, so the table comes out as numbers.
    with ThreadPoolExecutor(1) as pool:
        values, errors = pool.submit(evaluate).result()
    values = np.moveaxis(np.reshape(values, (*x.shape, -1)), (2, 1, 0), (0, 1, 2))
    coefficients = np.linalg.solve(np.vander(_POINTS, increasing=True), values[:, :-1])
    at_edges = np.polynomial.polynomial.polyval(-0.5, np.moveaxis(coefficients, 1, 0))
    errors = np.abs(at_edges - values[:, -1]).max(0) + np.reshape(errors, (len(cells), -1)).max(1)
    # An error can pass through zero at an edge, so each cell takes the worst of its neighbourhood.
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(errors, 2), 5).max(1)
    return Table(start, coefficients, 2 * nearby)
