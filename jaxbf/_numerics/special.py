"""Gamma-function relatives: of fixed cost, free of cancellation, and differentiable to any order."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.sums import running_sum
from jaxbf._numerics.elementary import exp, exp_remainder, log, log1p, polynomial
from jaxbf._numerics.rules import gauss_laguerre

LOG_2PI = math.log(2 * math.pi)
# Bound on the error of `log_gamma_tail`; the tests measure it against 50-digit arithmetic.
GAMMA_TAIL_ERROR = 1e-12

_BERNOULLI = [1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510]
_STIRLING = [number / ((2 * k + 1) * (2 * k + 2)) for k, number in enumerate(_BERNOULLI)]
_SHIFT = 8
TAIL_ORDER = 28


@jax.jit
def stirling_remainder(z: Array) -> Array:
    """log Γ(z) − (z − ½) log z + z − ½ log 2π for z > 0, to about 1e-15."""
    y = 1 / (z + _SHIFT)
    rising = math.prod((1 - j * y for j in range(2, _SHIFT)), start=1 - y)
    return y * polynomial(_STIRLING, y * y) + ((z + 0.5) * log1p(_SHIFT / z) - _SHIFT) - log(rising)


@jax.jit
def trigamma_excess(z: Array) -> Array:
    """z²·(ψ′(z) − 1/z), which falls from 1 to ½."""
    y = 1 / (z + _SHIFT)
    series = y * y * (0.5 + y * polynomial(_BERNOULLI, y * y))
    return z * z * sum((1 / ((z + j) ** 2 * (z + j + 1)) for j in range(_SHIFT)), series)


def log_gamma_tail(a: Array, z: Array, upper: Array, order: int = TAIL_ORDER) -> Array:
    """log ∫ t^(a−1) exp(−z(t − 1)) dt over t > 1 where ``upper``, else over t < 1, by Gauss–Laguerre.

    This is an incomplete gamma function times e^z z^(−a). It needs a >= 1, and ``upper`` must pick the
    smaller tail: z > a + 1.
    """
    rule = gauss_laguerre(order)
    # The rate follows the exponential decay far from z = a and the Gaussian one near it.
    square = lax.stop_gradient((z - a) ** 2 + jnp.where(upper, 16 * (a - 0.5), 6.25 * z))
    step = jnp.sqrt(square) / square

    def term(point: Array) -> Array:
        y = point[0] * step
        above = (a - 1) * log1p(y) - z * y
        below = (z - a) * y - z * exp_remainder(-y)
        return exp(point[1] + jnp.where(upper, above, below))

    return log(running_sum(term, np.stack(rule, axis=1)) * step)
