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
    """Chebyshev nodes on unit panels from ``start`` to ``stop``, and their weights."""

    @jax.checkpoint
    def moments(block: tuple[Array, Array]) -> Array:
        panel = jnp.clip(jnp.floor(lax.stop_gradient(block[0])), start, stop - 1)
        t = 2 * (block[0] - panel) - 1

        def next_degree(last: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            return (last[1], 2 * t * last[1] - last[0]), last[0]

        terms = lax.scan(next_degree, (block[1], block[1] * t), length=len(_NODES))[1]
        return terms @ (panel[:, None] == np.arange(start, stop)).astype(terms.dtype)

    # In blocks, which also keeps the rounding of the sums small.
    blocks = tuple(jnp.pad(part, (0, -len(part) % _BLOCK)).reshape(-1, _BLOCK) for part in (points, weights))
    found = lax.map(moments, blocks).sum(axis=0).T @ np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
    return (np.arange(start, stop)[:, None] + (_NODES + 1) / 2).ravel(), found.ravel()
