"""Evaluate a compiled curve at any number of points, and find where it crosses levels."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def in_chunks(function: Callable[[np.ndarray], Any], points: np.ndarray, width: int) -> Any:
    """Return the function's values at the points. Each call gets ``width`` points, so it compiles only once."""
    padded = np.pad(points, (0, -len(points) % width), mode="edge").reshape(-1, width)
    parts = jax.device_get([function(chunk) for chunk in padded])
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(points)], *parts)


def crossings(
    function: Callable[[np.ndarray], np.ndarray], grid: np.ndarray, values: np.ndarray
) -> list[tuple[int, float]]:
    """Return (column, x) wherever a column of ``function`` changes sign. ``values`` is the function on the grid."""
    from scipy.optimize import elementwise

    known = np.isfinite(values)
    rows, columns = np.nonzero(((values[:-1] > 0) != (values[1:] > 0)) & known[:-1] & known[1:])
    if not len(rows):
        return []

    def own_column(x: np.ndarray, column: np.ndarray) -> np.ndarray:
        return function(x)[np.arange(len(x)), column.astype(int)]

    found = elementwise.find_root(
        own_column, (grid[rows], grid[rows + 1]), args=(columns,), tolerances={"fatol": 1e-11}
    )
    # A value within rounding of zero can change its sign when it is computed again.
    nearer = rows + (abs(values[rows + 1, columns]) < abs(values[rows, columns]))
    roots = np.where(found.success, found.x, grid[nearer])
    return sorted(zip(columns.tolist(), roots.tolist(), strict=True), key=lambda root: root[1])


def fraction_grid(floor: float, total: float, points: int) -> np.ndarray:
    """Return fractions from just above floor / total to 1, spaced geometrically at first and then almost evenly."""
    excess = np.geomspace(1e-3, total - floor, 4000)
    position = np.log(excess) + 6 * excess / excess[-1]
    grid = (floor + np.interp(np.linspace(position[0], position[-1], points), position, excess)) / total
    return np.append(grid[:-1], 1.0)
