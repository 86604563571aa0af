"""Uniform draws that cover the cube evenly: Sobol's sequence under independent random digital shifts.

Draw n belongs to shift n mod `BATCHES`. Each draw is uniform, so averages are unbiased, and the spread of the
batches gives their error.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.compiling import disk_cached

BATCHES, MOST_DRAWS = 32, 1 << 22
# Further coordinates would gain little from the sequence, so they are drawn independently.
_EVEN_COORDINATES = 48


@disk_cached
def _directions() -> np.ndarray:
    """Return Sobol's direction numbers, with a row for each bit of a point's index.

    In SciPy's order, consecutive points differ by one such row, which is how they are recovered.
    """
    from scipy.stats import qmc

    bits = (MOST_DRAWS // BATCHES).bit_length()
    points = qmc.Sobol(_EVEN_COORDINATES, scramble=False, bits=32).random_base2(bits)
    before, after = ((points[(1 << np.arange(bits)) - back] * 2.0**32).astype(np.uint32) for back in (1, 0))
    return before ^ after


def even_uniforms(key: Array, number: Array, coordinates: int) -> Array:
    """Return draw ``number``, strictly between 0 and 1. Its first coordinates do not depend on how many there are."""
    place, batch = jnp.divmod(number.astype(jnp.uint32), BATCHES)
    shift_key, own_key = jax.random.split(key)
    even = jax.random.bits(shift_key, (BATCHES, _EVEN_COORDINATES), jnp.uint32)[batch]
    for bit, direction in enumerate(_directions()):
        even ^= (place >> bit & 1) * direction
    others = jax.random.bits(jax.random.fold_in(own_key, number), (max(coordinates - len(even), 0),), jnp.uint32)
    return (jnp.concatenate([even[:coordinates], others]) + 0.5) * 2.0**-32
