"""Relatives of the gamma function that have a fixed cost, avoid cancellation, and are differentiable to any order."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.sums import running_sum
from jaxbf._numerics.elementary import exp, exp_remainder, log, log1p, log_one_minus_exp, polynomial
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
    """Return log Γ(z) − (z − ½) log z + z − ½ log 2π for z > 0, to about 1e-15."""
    y = 1 / (z + _SHIFT)
    rising = math.prod((1 - j * y for j in range(2, _SHIFT)), start=1 - y)
    return y * polynomial(_STIRLING, y * y) + ((z + 0.5) * log1p(_SHIFT / z) - _SHIFT) - log(rising)


@jax.jit
def trigamma_excess(z: Array) -> Array:
    """Return z²·(ψ′(z) − 1/z), which falls from 1 to ½."""
    y = 1 / (z + _SHIFT)
    series = y * y * (0.5 + y * polynomial(_BERNOULLI, y * y))
    return z * z * sum((1 / ((z + j) ** 2 * (z + j + 1)) for j in range(_SHIFT)), series)


def log_gamma_tail(a: Array, z: Array, upper: Array, order: int = TAIL_ORDER) -> Array:
    """Return log ∫ t^(a−1) exp(−z(t − 1)) dt over t > 1 where ``upper``, else over t < 1, by Gauss–Laguerre.

    This is an incomplete gamma function times e^z z^(−a). ``upper`` must pick the smaller tail, z > a + 1.
    A shape below 1 needs the upper tail and z > 2.
    """
    rule = gauss_laguerre(order)
    # The rate follows the exponential decay far from z = a and the Gaussian one near it.
    square = lax.stop_gradient((z - a) ** 2 + jnp.where(upper, 16 * jnp.maximum(a - 0.5, 0.5), 6.25 * z))
    step = jnp.sqrt(square) / square

    def term(point: Array) -> Array:
        y = point[0] * step
        above = (a - 1) * log1p(y) - z * y
        below = (z - a) * y - z * exp_remainder(-y)
        return exp(point[1] + jnp.where(upper, above, below))

    return log(running_sum(term, np.stack(rule, axis=1)) * step)


def log_gamma_kernel(shape: Array, y: Array) -> Array:
    """Return the log density of y = log(x / mean) under a gamma distribution, free of cancellation at large shapes."""
    return 0.5 * (log(shape) - LOG_2PI) - stirling_remainder(shape) - shape * exp_remainder(y)


def log_gamma_survival(shape: Array, y: Array, order: int = TAIL_ORDER) -> Array:
    """Return log P(log(x / mean) > y) under a gamma distribution of any shape, far into both tails."""
    z = materialize(shape * exp(y))
    upper = z > shape + 2
    # The lower tail takes one step of its recurrence first, since the rule needs a shape of at least 1.
    tail = log_gamma_tail(*materialize((jnp.where(upper, shape, shape + 1), z, upper)), order)
    kernel, tail = materialize((log_gamma_kernel(shape, y), tail))
    below = jnp.where(upper, -1.0, kernel - log(shape) + log1p(z * exp(tail)))
    return jnp.where(
        upper, kernel + tail, log_one_minus_exp(jnp.minimum(materialize(below), -1e-3 * jnp.minimum(shape, 1)))
    )


def log_normal_survival(z: Array) -> Array:
    """Return log P(Z > z) for a standard normal Z. JAX's own function errs by 1e-11 in the far tail."""
    far = jnp.maximum(z, 25.0)
    series = polynomial([1, -1, 3, -15, 105, -945, 10395, -135135], 1 / far**2)
    near = log(0.5 * lax.erfc(jnp.clip(z, -25.0, 25.0) / math.sqrt(2)))
    return jnp.where(z > 25, log(series / far) - 0.5 * (far**2 + LOG_2PI), near)


def log_normal_between(low: Array, high: Array) -> Array:
    """Return log P(low < Z < high) for a standard normal Z, far into both tails."""
    is_turned = low + high < 0
    near = log_normal_survival(jnp.where(is_turned, -high, low))
    return near + log_one_minus_exp(
        jnp.clip(log_normal_survival(jnp.where(is_turned, -low, high)) - near, -800, -1e-100)
    )


def log_beta_kernel(a: Array, b: Array, x: Array) -> Array:
    """Return the log density of x = logit p under a beta distribution, free of cancellation at large shapes."""
    total, y = a + b, x - log(a / b)
    remainders = stirling_remainder(total) - stirling_remainder(a) - stirling_remainder(b)
    # With p = a / total, the kernel is −total·log(p·exp((1 − p)·y) + (1 − p)·exp(−p·y)), whose linear terms cancel.
    up, down, near = b / total * y, -a / total * y, jnp.clip(y, -30, 30)
    excess = (a * exp_remainder(b / total * near) + b * exp_remainder(-a / total * near)) / total
    fall = jnp.where(abs(y) < 30, log1p(excess), jnp.logaddexp(up + log(a / total), down + log(b / total)))
    return 0.5 * (log(a * b / total) - LOG_2PI) + remainders - total * fall
