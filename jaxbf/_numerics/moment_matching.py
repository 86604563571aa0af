"""Replace many points by a few weighted ones that give the same sum of any smooth function."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

# On a panel of width 1, these nodes interpolate a function that is analytic within π/2 of it to rounding.
_NODES = chebyshev.chebpts1(20)
_BLOCK = 2048


def condense(points: Array, weights: Array, start: int, stop: int) -> tuple[np.ndarray, Array]:
    """Return Chebyshev nodes on unit panels from ``start`` to ``stop``, and weights that stand in for the points."""

    @jax.checkpoint
    def moments(block: tuple[Array, Array]) -> Array:
        panel = jnp.clip(jnp.floor(lax.stop_gradient(block[0])), start, stop - 1)
        t = 2 * (block[0] - panel) - 1

        def next_degree(last: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            return (last[1], 2 * t * last[1] - last[0]), last[0]

        terms = lax.scan(next_degree, (block[1], block[1] * t), length=len(_NODES))[1]
        return terms @ (panel[:, None] == np.arange(start, stop)).astype(terms.dtype)

    # The points are summed in blocks, which also keeps the rounding error small.
    blocks = tuple(jnp.pad(part, (0, -len(part) % _BLOCK)).reshape(-1, _BLOCK) for part in (points, weights))
    found = lax.map(moments, blocks).sum(axis=0).T @ np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
    return (np.arange(start, stop)[:, None] + (_NODES + 1) / 2).ravel(), found.ravel()


def two_point_bins(points: Array, weights: Array, bins: int = 256) -> tuple[Array, Array, Array]:
    """Bin the points, and return two nodes for each bin, their positive weights, and an error for a sum over them.

    The nodes match their bin's moments of order 0 to 3. The error suits a function whose fourth derivative is about 1
    in units of the points' standard deviation.
    """
    fixed, share = lax.stop_gradient((points, weights / jnp.maximum(weights.sum(), 1e-300)))
    mean = (share * fixed).sum()
    unit = jnp.maximum(jnp.sqrt((share * (fixed - mean) ** 2).sum()), 1e-15 * abs(mean) + 1e-150)
    z = jnp.arcsinh((fixed - mean) / unit)
    low, high = jnp.where(share > 0, z, 0).min(), jnp.where(share > 0, z, 0).max()
    own = jnp.clip((z - low) / (high - low + 1e-9) * bins, 0, bins - 1).astype(jnp.int32)
    total = jax.ops.segment_sum(weights, own, bins)

    def average(terms: Array) -> Array:
        return jax.ops.segment_sum(weights * terms, own, bins) / jnp.where(total > 0, total, 1)

    centre = average((points - mean) / unit)
    variance, third, fourth = (average(((points - mean) / unit - centre[own]) ** power) for power in (2, 3, 4))
    variance = variance + 1e-20
    lean = third / (2 * variance)
    half = jnp.sqrt(variance + lean**2)
    nodes = mean + unit * (centre + lean + np.array([[-1.0], [1.0]]) * half)
    shares = total * (1 + np.array([[1.0], [-1.0]]) * lean / half) / 2
    return nodes.T.ravel(), shares.T.ravel(), lax.stop_gradient((total * fourth).sum() / 4)
