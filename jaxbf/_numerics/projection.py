"""The point of a region that is nearest to the centre, and a rule for the scale of a Student distribution."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbf._numerics.maps import DEPTH, plateau_nodes
from jaxbf._numerics.special import log_gamma_kernel


def solve_positive(matrix: Array, vector: Array) -> Array:
    return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), vector)


def lagrange_multipliers(normals: Array, offsets: Array) -> Array:
    """Return the Lagrange multipliers λ of the point nearest to the origin with normals·x + offsets >= 0.

    That point is λ·normals. The multipliers are found by Murty's pivoting method, without gradient.
    """
    normals, offsets = lax.stop_gradient((normals, offsets))
    gram = normals @ normals.T
    gram += jnp.diag(1e-13 * jnp.diag(gram) + 1e-300)

    def pivot(state: Any) -> Any:
        number, binds, _, _ = state
        found = solve_positive(
            jnp.where(binds[:, None] & binds, gram, jnp.eye(len(gram))), jnp.where(binds, -offsets, 0)
        )
        wrong = jnp.where(binds, found < 0, gram @ found + offsets < -1e-10 * (abs(gram) @ abs(found)))
        return number + 1, binds ^ (wrong & (jnp.cumsum(wrong) == 1)), found, wrong.any()

    start = jnp.int64(0), jnp.zeros(len(gram), bool), jnp.zeros_like(offsets), jnp.array(True)
    return lax.while_loop(lambda state: state[3] & (state[0] < 4 * len(gram) ** 2), pivot, start)[2]


def scale_nodes(freedom: Array, distance: Array, heights: Array, order: int) -> tuple[Array, Array, Array]:
    """Return nodes s, log densities and weights for the mean of P(normals·Z + s·heights > 0) over s² ~ χ².

    The normals have length 1, and ``distance`` is the squared distance to the region. The nodes suit `maps.integrate`.
    """
    a = lax.stop_gradient(freedom / 2)
    edge, unit, depth = (
        jnp.log1p(1 / a) - jnp.log1p(distance),
        jnp.minimum(1.0, 2 * lax.rsqrt(a)),
        DEPTH - 8 + len(heights),
    )
    start, stop = depth / a + jnp.sqrt(2 * depth / a), jnp.log1p(depth / (a + 1) + jnp.sqrt(2 * depth / (a + 1)))
    # The probability keeps changing until s·heights is small. That range needs evenly spaced nodes only if the density
    # of s decays slowly there.
    low = jnp.minimum(jnp.maximum(edge + jnp.log(2 * a * (heights**2).max()), 0.0) + 2, 8 / a + 3 * lax.rsqrt(a))
    v, weights = plateau_nodes(-start / unit, -low / unit, None, stop / unit, order)
    y = lax.stop_gradient(edge) + unit * v
    return jnp.sqrt(freedom) * jnp.exp(0.5 * y), log_gamma_kernel(freedom / 2, y), unit * weights
