"""The Cholesky factor of a small matrix. It uses elementwise operations only, which a study vectorises."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize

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
