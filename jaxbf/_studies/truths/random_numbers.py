"""The random numbers of the stored formats. Each is computed from its key and its position (``place``) alone.

They are those of `jax.random` with partitionable Threefry keys. JAX's own code for a CPU is a loop over the rounds,
which XLA does not fuse. Here a key is one 64-bit number, so that a whole draw is one vectorised loop.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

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
    return _as_uniform(_bits(key, place, count))


def _bits(key: Array, place: Any, count: int) -> Array:
    return subkey(key, count * place + np.arange(count).reshape(-1, *[1] * place.ndim))


def _as_uniform(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits >> 12 | np.uint64(0x3FF << 52), jnp.float64) - 1 + 2.0**-53


def normal(first: Array, second: Array) -> Array:
    """Return a standard normal value from two uniforms, by Box and Muller's transform."""
    return jnp.sqrt(-2 * log(first)) * cosine_of_half_turn(second)


def cosine_of_half_turn(uniform: Array) -> Array:
    """Return cos(π·u) for u between 0 and 1."""
    t = 0.5 - uniform
    return t * polynomial(_SINE, t * t)


def normal_pair(key: Array, number: Any) -> tuple[Array, Array]:
    """Return both values of Box and Muller's transform. A bit that the angle does not use gives the sine's sign."""
    first, second = (subkey(key, 2 * number + at) for at in range(2))
    radius, turn = materialize(jnp.sqrt(-2 * log(_as_uniform(first)))), _as_uniform(second)
    sine = cosine_of_half_turn(abs(0.5 - turn))
    return materialize((radius * cosine_of_half_turn(turn), radius * jnp.where(second & 1 == 1, sine, -sine)))


class Places(NamedTuple):
    """Positions within groups, which run along the last axis of ``index``.

    Attributes:
        is_old: Whether the streams are those of formats 1 and 2, which keep one value of each normal pair.
        in_pairs: Whether the positions are whole pairs, so that no pair need be computed twice.
    """

    index: Any
    is_old: bool = False
    in_pairs: bool = False

    @classmethod
    def first(cls, groups: int, width: int, is_old: bool = False) -> "Places":
        return cls(np.tile(np.arange(width), (groups, 1)), is_old, width % 2 == 0)

    def normals(self, key: Array) -> Array:
        """Return a standard normal value for each position."""
        if self.is_old:
            return normal(*uniforms(key, self.index, 2))
        if not self.in_pairs:
            return jnp.where(self.index & 1 == 0, *normal_pair(key, self.index >> 1))
        pairs = jnp.stack(normal_pair(key, self.index[..., ::2] >> 1), axis=-1)
        return pairs.reshape(*pairs.shape[:-2], -1)


# A normal value is at most `_REACH` in size. The series is in z / √(1 + (z / `_BEND`)²), in which it converges faster.
_REACH, _BEND, _TERMS = 8.6, 6.0, 32
_TOP = _REACH / math.hypot(1, _REACH / _BEND)


@functools.lru_cache(maxsize=4096)
def _gamma_series(a: float) -> np.ndarray:
    """Return the series for the quantiles of a gamma distribution with a shape of at least 1.

    Each is the exact quantile of a normal value that differs from the given one by less than 1e-8.
    """
    from scipy import special

    x = chebyshev.chebpts1(_TERMS)
    z = _TOP * x / np.sqrt(1 - (_TOP * x / _BEND) ** 2)
    if a < 1e4:
        below, above = special.gammaincinv(a, special.ndtr(z)), special.gammainccinv(a, special.ndtr(-z))
        logs = np.log(np.where(z < 0, below, above) / a)
    else:
        # SciPy loses the tails of large shapes, where Temme's (1992) expansion is exact to every digit that counts.
        eta = z / math.sqrt(a)
        eta += polynomial([-1 / 3, 1 / 36, 1 / 1620, -7 / 6480, 5 / 18144], eta) / a - 7 * (1 / 405 + eta / 2592) / a**2
        logs = polynomial([0, 1, -1 / 6, 1 / 36, -1 / 270, 1 / 4320, 1 / 17010, -139 / 5443200], eta)
    series = chebyshev.cheb2poly(chebyshev.chebfit(x, logs / (1 + (z / _BEND) ** 2), _TERMS - 1))
    return np.pad(series, (0, _TERMS - len(series)))


def gamma_tables(shapes: Any) -> np.ndarray:
    """Return what `log_gamma` needs for an array of shapes, on a first axis.

    That is a series and, if some shape is below 1, the power that turns a value for shape + 1 into one for the shape.
    """
    own = np.ravel(shapes).astype(float)
    rows = np.array([_gamma_series(shape + (shape < 1)) for shape in own.tolist()]).T
    return np.vstack([rows, *[(own < 1) / own] * bool((own < 1).any())]).reshape(-1, *np.shape(shapes))


def log_gamma(z: Array, uniform: Callable[[], Array], table: Any) -> Array:
    """Return the log of a gamma value of mean 1, as a rising function of a normal value.

    Below a shape of 1 the quantiles bend too sharply for a series, so a value for shape + 1 is multiplied by a uniform
    to the power 1 / shape. Nothing is rejected, so common random numbers keep working.
    """
    growth = 1 + z * z * _BEND**-2
    found = growth * polynomial(list(table[:_TERMS]), materialize(z / (_TOP * jnp.sqrt(growth))))
    return found if len(table) == _TERMS else found + log(uniform()) * table[-1] + materialize(jnp.log1p(table[-1]))
