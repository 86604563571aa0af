"""Special functions: relatives of the gamma function, and the tails of distributions."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.settings import EPSILON, namespace
from jaxbf._engine.sums import running_sum
from jaxbf._numerics.chebyshev import Panels
from jaxbf._numerics.elementary import (
    exp,
    exp_remainder,
    log,
    log1p,
    log_hypot,
    log_one_minus_exp,
    magnitude,
    polynomial,
)
from jaxbf._numerics.rules import DEPTH, Integral, QuickRule, gauss_laguerre, integrate, plateau_nodes, unit_nodes

# Relatives of the gamma function that have a fixed cost, avoid cancellation, and are differentiable to any order.

LOG_2PI = math.log(2 * math.pi)
# Bound on the error of `log_gamma_tail`; the tests measure it against 50-digit arithmetic.
GAMMA_TAIL_ERROR = 1e-12

_BERNOULLI = [1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510]
_STIRLING = [number / ((2 * k + 1) * (2 * k + 2)) for k, number in enumerate(_BERNOULLI)]
_SHIFT = 8
TAIL_ORDER = 28
_SERIES_TERMS, _FRACTION_TERMS = 40, 16


@jax.jit
def stirling_remainder(z: Array) -> Array:
    """Return log Γ(z) − (z − ½) log z + z − ½ log 2π for z > 0, to about 1e-15."""
    y = 1 / (z + _SHIFT)
    rising = math.prod((1 - j * y for j in range(2, _SHIFT)), start=1 - y)
    return y * polynomial(_STIRLING, y * y) + ((z + 0.5) * log1p(_SHIFT / z) - _SHIFT) - log(rising)


def log_gamma(z: Array) -> Array:
    return (z - 0.5) * log(z) - z + 0.5 * LOG_2PI + stirling_remainder(z)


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


@jax.jit
def log_gamma_survival_by_series(shape: Array, y: Array, kernel: Array) -> Array:
    """Return `log_gamma_survival` within `gamma_series_error`, given `log_gamma_kernel`.

    The lower tail is a power series and the upper one Legendre's continued fraction, both evaluated without a division.
    """
    z = materialize(shape * exp(y))
    upper = z > shape + 2
    near, far = jnp.minimum(z, shape + 2), jnp.maximum(z, shape + 2) - shape
    above = below = jnp.ones_like(shape)
    for k in range(_SERIES_TERMS, 0, -1):
        below = below * (shape + k)
        above = below + near * above
    top, bottom = jnp.ones_like(far), far + (2 * _FRACTION_TERMS + 1)
    for k in range(_FRACTION_TERMS, 0, -1):
        top, bottom = bottom, (far + (2 * k - 1)) * bottom + k * (shape - k) * top
    ratio = materialize(jnp.where(upper, top, above) / jnp.where(upper, bottom, below * shape))
    return jnp.where(upper, kernel, 0) + log(materialize(jnp.where(upper, ratio, 1 - exp(kernel) * ratio)))


def gamma_series_error(shape: Array) -> Array:
    """Return a bound on the error of `log_gamma_survival_by_series`. A test measures it."""
    return 8e-9 + 2e-13 / shape + 4 * exp(-0.5 * _SERIES_TERMS**2 / (shape + 0.4 * _SERIES_TERMS))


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


# The special functions behind the classical tests, as fixed rules.
#
# JAX's own versions lack derivatives or are wrong for some arguments. These take NumPy or JAX arrays, so a report needs
# no compilation for them.

_LAGUERRE_ORDER = 96
_HERMITE_ORDER = 256


def normal_two_sided(z: Any) -> Any:
    """Return P(|Z| > |z|)."""
    erfc: Any = jax.lax.erfc if namespace(z) is jnp else math.erfc
    return erfc(abs(z) / math.sqrt(2))


def f_tails(statistic: Any, top: Any, bottom: Any) -> tuple[Any, Any]:
    """Return P(F < statistic) and P(F > statistic) for one statistic and these degrees of freedom."""
    xp = namespace(statistic, top, bottom)
    rule, a, b = gauss_laguerre(_LAGUERRE_ORDER), top / 2, bottom / 2
    mode, log_f = xp.log(a / b), xp.log(xp.clip(statistic, 1e-300, 1e300))

    def log_density(shift: Any) -> Any:
        """Return the log density of log F, up to a constant. It is concave, and 0 at its mode."""
        near = xp.log1p(a / (a + b) * xp.expm1(xp.clip(shift, -1, 1)))
        far = xp.logaddexp(0, mode + shift) - xp.logaddexp(0, mode)
        return a * shift - (a + b) * xp.where(abs(shift) < 1, near, far)

    def tail(start: Any, side: Any) -> Any:
        share = xp.exp(-xp.logaddexp(0, -mode - start))
        rate = abs(a - (a + b) * share) + 4 * xp.sqrt((a + b) * share * (1 - share) + 1e-300)
        return xp.exp(rule.log_weights + log_density(start + side * rule.nodes / rate)).sum() / rate

    above = log_f > 0
    outer = tail(log_f, xp.where(above, 1.0, -1.0)) / (tail(0.0, 1.0) + tail(0.0, -1.0))
    return xp.where(above, 1 - outer, outer), xp.where(above, outer, 1 - outer)


def hypergeometric(c: Any, p: Any) -> Any:
    """Return p·₂F₁(1, 2; c; 1 − p) for vectors c > 1 and 0 < p <= 1, from Euler's integral in the logit."""
    xp = namespace(c, p)
    points, weights = (part[:_HERMITE_ORDER] for part in unit_nodes(_HERMITE_ORDER))
    c, p = c[:, None], p[:, None]
    start = -xp.log(c) - DEPTH
    length = xp.log(1 / p + 1) + DEPTH / (c - 1) - start
    v = start + length * points
    rest = -xp.logaddexp(0, v)
    log_terms = v + c * rest + xp.log(p) - 2 * xp.log(p + (1 - p) * xp.exp(rest))
    return ((c - 1) * length * weights * xp.exp(log_terms)).sum(axis=1)


# Integrals of the Student kernel (1 + x²)^(−a/2), for any a > 1, in logs.


def log_whole(a: Array) -> Array:
    """Return the log integral over the whole line, log B(½, (a − 1)/2).

    Stirling's formula keeps it precise for large a.
    """
    p = 0.5 * (a - 1)
    return 0.5 * (1 + jnp.log(math.pi / p)) - p * log1p(0.5 / p) + stirling_remainder(p) - stirling_remainder(p + 0.5)


def log_outer_tail(a: Array, z: Array, order: int) -> Integral:
    """Return the log integral over x > z, for z >= 0.

    With x = sinh(w) the integrand is cosh(w)^(1 − a), which is integrated in the log of w − asinh z.
    """
    freedom, log_cosh = a - 1, log_hypot(1.0, z)
    slope = z * jnp.exp(-log_cosh)
    rate = lax.stop_gradient(freedom * slope + jnp.sqrt(freedom) * jnp.exp(-log_cosh))
    depth = DEPTH / freedom
    reach = 1.2 * jnp.minimum(depth + jnp.sqrt(2 * depth), depth / jnp.maximum(slope, 1e-300))
    low = -log(jnp.maximum(rate, 1.0)) - 1
    v, weights = plateau_nodes(low - DEPTH, low, None, log(reach), order)
    y = jnp.exp(v)
    fall = y + log1p(0.5 * (1 - slope[..., None]) * jnp.expm1(-2 * y))
    value, error = integrate(v - freedom[..., None] * fall, weights, order, top=-log(rate)[..., None])
    rounding = 4 * EPSILON * (freedom * (1 + log_cosh) + a / freedom)
    return Integral(value - freedom * log_cosh, error + lax.stop_gradient(rounding))


def _panels(rule: QuickRule) -> Panels:
    """Return the panels of the table. They are in asinh(z·√a), so that they reach beyond a t statistic of 10⁸."""
    return Panels(((0.0, 20.0, 40),), round(rule.depth / 3.4) + 2)


def outer_tail_table(a: Array, rule: QuickRule) -> Array:
    """Return a table of `log_outer_tail` for this power, less its leading term."""

    def integral(y: Array) -> Integral:
        z = jnp.sinh(y) * lax.rsqrt(a)
        value, error = log_outer_tail(a, z, 2 * rule.order)
        return Integral(value + (a - 1) * log_hypot(1.0, z), error)

    return _panels(rule).tabulate(integral)


def tabulated_outer_tail(table: Array, a: Array, z: Array, rule: QuickRule) -> Integral:
    """Return `log_outer_tail` from the table for this power. Beyond the table the leading term is all that changes."""
    t = materialize(jnp.minimum(z * jnp.sqrt(a), 2e8))
    value, error = _panels(rule).look_up(table, materialize(log(t + jnp.sqrt(1 + t * t))))
    return Integral(value - 0.5 * (a - 1) * log(1 + z * z), error + 4 * EPSILON * a)


def log_rest(whole: Array, part: Array) -> Array:
    """Return log(whole − part) from logs, for a part of at most about half."""
    return whole + log1p(-jnp.exp(part - whole))


def log_halves(a: Array, z: Array, outer_tail: Callable[[Array, Array], Integral]) -> tuple[Array, Array, Array]:
    """Return the log integrals below and above z, and the error of the smaller, which ``outer_tail(a, |z|)`` gives."""
    outer, error = outer_tail(a, magnitude(z))
    inner = log_rest(log_whole(a), outer)
    return jnp.where(z >= 0, inner, outer), jnp.where(z >= 0, outer, inner), error


def log_cauchy_parts(centre: Array, width: Array) -> tuple[Array, Array, Array]:
    """Return the logs of π·P(X < 0), π times the density at 0, and π·P(X > 0), for a Cauchy variable X."""
    return (
        log(jnp.arctan2(width, centre)),
        log(width) - 2 * log_hypot(width, centre),
        log(jnp.arctan2(width, -centre)),
    )
