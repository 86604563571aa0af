"""The random numbers of stored format 1. Each is computed from its key and its position (``place``) alone.

They are those of `jax.random` with partitionable Threefry keys. JAX's own code for a CPU is a loop over the rounds,
which XLA does not fuse. Here a key is one 64-bit number, so that a whole draw is one vectorised loop.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._numerics.elementary import log, polynomial

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
# sin(πt) / t as a series in t², to float64 precision for |t| <= 1/2.
_SINE = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]


def joined_key(words: Array) -> Array:
    """Return a key as one 64-bit number, given its two 32-bit words."""
    return words[0].astype(jnp.uint64) << 32 | words[1].astype(jnp.uint64)


def key_words(key: Array) -> Array:
    """Return the two 32-bit words of a key, which is the form that JAX uses."""
    return jnp.stack([key >> 32, key]).astype(jnp.uint32)


@jax.jit
def _threefry(key: Array, counter: Array) -> Array:
    keys = [(key >> 32).astype(jnp.uint32), key.astype(jnp.uint32)]
    keys.append(keys[0] ^ keys[1] ^ np.uint32(0x1BD11BDA))
    x, y = keys[0], keys[1] + counter
    for block in range(5):
        for turn in _ROTATIONS[block % 2]:
            x = lax.add(x, y)
            y = lax.bitwise_xor(
                lax.shift_left(y, np.uint32(turn)) | lax.shift_right_logical(y, np.uint32(32 - turn)), x
            )
        x, y = x + keys[(block + 1) % 3], y + (keys[(block + 2) % 3] + np.uint32(block + 1))
    return x.astype(jnp.uint64) << 32 | y.astype(jnp.uint64)


def subkey(key: Array, number: Any) -> Array:
    """Return the key that `jax.random.fold_in` gives, which is also the one with this index from `jax.random.split`."""
    return materialize(_threefry(*jnp.broadcast_arrays(key, jnp.asarray(number).astype(jnp.uint32))))


def uniforms(key: Array, place: Any, count: int = 1) -> Array:
    """Return ``count`` uniforms, on axis 0, for the observation at each position. They are never 0 or 1."""
    bits = subkey(key, count * place + np.arange(count).reshape(-1, *[1] * place.ndim))
    return lax.bitcast_convert_type(bits >> 12 | np.uint64(0x3FF << 52), jnp.float64) - 1 + 2.0**-53


def normal(first: Array, second: Array) -> Array:
    """Return a standard normal value from two uniforms, by Box and Muller's transform."""
    return jnp.sqrt(-2 * log(first)) * cosine_of_half_turn(second)


def cosine_of_half_turn(uniform: Array) -> Array:
    """Return cos(π·u) for u between 0 and 1."""
    t = 0.5 - uniform
    return t * polynomial(_SINE, t * t)
