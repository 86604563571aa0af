"""Integrals of the Student kernel (1 + x²)^(−a/2), for any a > 1, in logs."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.precision import EPSILON
from jaxbf._numerics.chebyshev import Panels
from jaxbf._numerics.elementary import log, log1p, log_hypot, magnitude
from jaxbf._numerics.maps import DEPTH, Integral, integrate, plateau_nodes
from jaxbf._numerics.quick_rule import QuickRule
from jaxbf._numerics.special import stirling_remainder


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
