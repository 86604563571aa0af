"""Where a likelihood may have further peaks: at the clusters of the data, if the density has heavy tails."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

CLUSTERS = 8
# A dip in the log density that is shallower than this does not part two peaks.
_VALLEY = 0.5


def clusters(x: Array, is_real: Array, most: int) -> tuple[Array, Array]:
    """Split each column at its widest gaps, and return the clusters' medians, in order, and their half-ranges.

    A gap counts for more if it has many values on both sides, so that outliers do not use up the clusters. A column
    with fewer values than clusters repeats some.
    """
    x, n = jnp.sort(jnp.where(is_real, lax.stop_gradient(x), jnp.inf), axis=0), is_real.sum(axis=0)
    below = np.arange(1, len(x))[:, None]
    gaps = jnp.where(below < n, jnp.diff(x, axis=0) * below * (n - below), -1)
    cuts = jnp.sort(jnp.minimum(jnp.argsort(-gaps, axis=0)[: most - 1] + 1, n), axis=0)
    first, last = jnp.minimum(jnp.vstack([0 * n, cuts]), n - 1), jnp.vstack([cuts, n]) - 1
    low, middle, high = (
        jnp.where(n > 0, jnp.take_along_axis(x, jnp.maximum(at, 0), 0), 0) for at in (first, (first + last) // 2, last)
    )
    return middle, (high - low) / 2


def survey(log_f: Callable[[Array], Array], places: Array) -> tuple[Array, Callable[[Array, Array], Array]]:
    """Return ``log_f`` at places that are in order on axis 0, and a test of which of them lie on other peaks.

    The test takes the place and height of a peak. It is true where a valley lies between that peak and the place.
    """
    points = jnp.concatenate([places, (places[1:] + places[:-1]) / 2])
    values = log_f(points)
    heights = values[: len(places)]

    def is_apart(place: Array, height: Array) -> Array:
        is_between = (points[:, None] - place) * (points[:, None] - places) < 0
        lowest = jnp.where(is_between, values[:, None], jnp.inf).min(axis=0)
        # Far out in a tail, rounding alone makes valleys.
        return (lowest < jnp.minimum(heights, height) - _VALLEY) & (abs(heights) < 1e10)

    return heights, is_apart
