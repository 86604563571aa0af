"""Gram–Schmidt for small matrices. Any further axes come last, where a CPU vectorises over them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbf._numerics.diagonal import diagonal

_UNROLLED = 5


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
    if count > _UNROLLED:
        return lax.fori_loop(0, count, step, state)
    for at in range(count):
        state = step(at, state)
    return state
