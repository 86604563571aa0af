"""Small matrices by elementwise operations, with any further axes last, where a CPU vectorises them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize


def diagonal(matrix: Any) -> Any:
    """Return the diagonal over the first two axes, of a NumPy or a JAX array."""
    return matrix[np.diag_indices(min(matrix.shape[:2]))]


_UNROLLED = 4


class Cholesky(NamedTuple):
    """The factors of a positive definite matrix A: ``root``·``root``′ = A, and ``whitener``′·A·``whitener`` = I.

    ``least`` is the smallest share of a variable's variance that the earlier ones leave unexplained. It is NaN or not
    positive if the matrix is not positive definite.
    """

    root: Array
    whitener: Array
    least: Array


def cholesky(matrix: Array) -> Cholesky:
    size, place = len(matrix), np.arange(len(matrix))

    def step(at: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, whitener = state
        scale = lax.rsqrt(rest[at, at])
        row, column = materialize((jnp.where(place >= at, rest[at] * scale, 0), whitener[:, at] * scale))
        later = jnp.where(place > at, row, 0)
        rest = jnp.where(place[:, None] == at, row[None], rest - later[:, None] * later[None])
        return materialize((rest, jnp.where(place == at, column[:, None], whitener - column[:, None] * later[None])))

    state = matrix, jnp.eye(size)
    if size > _UNROLLED:
        state = lax.fori_loop(0, size, step, state)
    for at in range(size * (size <= _UNROLLED)):
        state = step(at, state)
    shares = (state[0] ** 2 * np.eye(size)).sum(axis=0) / (matrix * np.eye(size)).sum(axis=0)
    # A minimum does not reliably pass a NaN on, and a sum does.
    return Cholesky(state[0].T, state[1], lax.stop_gradient(shares.min() + 0 * shares.sum()))


_UNROLLED_COLUMNS = 5


class Orthogonal(NamedTuple):
    """The result of Gram–Schmidt.

    The original rows equal ``lower`` times orthonormal rows, plus ``rest``. ``carried`` is a second array that has
    undergone the same row operations.
    """

    lower: Array
    rest: Array
    carried: Array

    @property
    def pivots(self) -> Array:
        return diagonal(self.lower)


def orthogonalised(rows: Array, carried: Array, count: int, tiny: float = 0.0) -> Orthogonal:
    """Project the first ``count`` rows out of the later ones, so that ``carried[:count]`` becomes lower⁻¹·carried."""
    place = jnp.arange(len(rows)).reshape(-1, *[1] * (rows.ndim - 1))
    column = jnp.arange(count).reshape(1, -1, *[1] * (rows.ndim - 2))

    def step(at: int, state: Orthogonal) -> Orthogonal:
        lower, rest, carried = state
        square = (rest[at] ** 2).sum(axis=0)
        # A row whose norm is at most ``tiny`` is not normalised, so its pivot is its squared norm.
        scale = lax.rsqrt(jnp.where(square > tiny**2, square, 1))
        unit, own = rest[at] * scale, carried[at] * scale
        along = jnp.where(place >= at, (rest * unit).sum(axis=1, keepdims=True), 0)
        carried = jnp.where(place == at, own, carried - along * own)
        return Orthogonal(jnp.where(column == at, along, lower), rest - along * unit, carried)

    state = Orthogonal(jnp.zeros((len(rows), count, *rows.shape[2:])), rows, carried)
    if count > _UNROLLED_COLUMNS:
        return lax.fori_loop(0, count, step, state)
    for at in range(count):
        state = step(at, state)
    return state
