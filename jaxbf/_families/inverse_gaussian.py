"""The integral over λ of an inverse Gaussian likelihood whose means have been integrated out."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.precision import EPSILON
from jaxbf._numerics.adaptive_trapezoid import integrate_peak, sinh_map
from jaxbf._numerics.elementary import exp, log, polynomial
from jaxbf._numerics.maps import DEPTH, Integral
from jaxbf._numerics.quick_rule import QuickRule, log_shape_nodes, summed

_ASYMPTOTIC = 18.0
_SERIES = [[1 / (math.factorial(j) * math.gamma(j + 1 + order)) for j in range(36)] for order in (-0.25, 0.25)]
_FAR_SERIES = [math.prod(((2 * i + 1) ** 2 - 0.25) / (8 * (i + 1)) for i in range(j)) for j in range(24)]


def _log_bessel_sum(log_z: Array) -> Array:
    """Return the log of exp(−z)·(I_(−1/4)(z) + I_(1/4)(z))."""
    near, far = jnp.minimum(log_z, math.log(_ASYMPTOTIC)), jnp.maximum(log_z, math.log(_ASYMPTOTIC))
    half = materialize(0.5 * exp(near))
    series = polynomial(_SERIES[0], half**2) + exp(0.5 * (near - math.log(2))) * polynomial(_SERIES[1], half**2)
    is_near = log_z < math.log(_ASYMPTOTIC)
    factor = materialize(jnp.where(is_near, series, polynomial(_FAR_SERIES, exp(-far))))
    return log(factor) + jnp.where(
        is_near, -0.25 * (near - math.log(2)) - 2 * half, 0.5 * (math.log(2 / math.pi) - far)
    )


def log_precision_integral(counts: Array, log_means: Array, spread: Array, order: int) -> Integral:
    """Return log ∫ λ^(a/2) exp(−λ·spread/2) Π_g (π/2)·mean_g^(−1/2)·exp(−z_g)(I_(−1/4) + I_(1/4))(z_g) dλ/λ.

    Here z_g = λ·count_g / (4·mean_g), a is the sum of the counts, and a count of 0 stands for no block.
    """
    centre, rate, log_f = _integrand(counts, log_means, spread)

    def mapped(w: Array) -> tuple[Array, float]:
        v, log_slope = sinh_map(w)
        return log_f(v) + log_slope, 0.0

    reach = jnp.arcsinh(100 + 2 * DEPTH / rate)
    return _completed(integrate_peak(mapped, -reach, jnp.arcsinh(10.0), 3 * order // 4), counts.sum(), centre)


def quick_precision_integral(counts: Array, log_means: Array, spread: Array, rule: QuickRule) -> Integral:
    """Return `log_precision_integral` by the quick rule.

    Each block lowers the power of λ by a quarter where z is small, and by a half where it is large.
    """
    centre, rate, log_f = _integrand(counts, log_means, spread)
    power = jnp.maximum(counts.sum() - len(counts), 0) / 2 + 0.5
    v, weights = log_shape_nodes(power, rate, rule.with_nodes(0.8))
    v = materialize(v + log(2 * power / counts.sum()))
    log_values = materialize(log_f(v))
    terms = weights * exp(log_values - (top := materialize(log_values.max())))
    value, error = summed(terms, rule)
    # The bend between the two powers can lie among the sparse nodes of the left tail, where `summed` does not see it.
    # The integrand is analytic within π/2 of the real line, so nodes h apart miss about exp(−π²/h) of it there.
    log_z = centre + v + (log(counts / 4) - log_means)[:, None]
    missed = jnp.where((abs(log_z) < 2 + weights).any(axis=0), terms * exp(-(math.pi**2) / weights), 0)
    return _completed(Integral(value + top, error + 2 * missed.sum() / terms.sum()), counts.sum(), centre)


def _integrand(counts: Array, log_means: Array, spread: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
    """Return a centre for log λ, the left tail's decay rate, and the log integrand in log λ less that centre."""
    present, total = counts > 0, counts.sum()
    centre = lax.stop_gradient(jnp.log(total / spread))
    log_rates, constants = jnp.log(jnp.where(present, counts, 1) / 4) - log_means, math.log(math.pi / 2) - log_means / 2

    def log_f(v: Array) -> Array:
        blocks = _log_bessel_sum(materialize(centre + v) + log_rates[:, None]) + constants[:, None]
        return 0.5 * (total * v - spread * jnp.exp(centre) * exp(v)) + jnp.where(present[:, None], blocks, 0).sum(0)

    return centre, total / 2 - present.sum() / 4, log_f


def _completed(found: Integral, total: Array, centre: Array) -> Integral:
    rounding = lax.stop_gradient(8 * EPSILON * total * (4 + abs(centre)))
    return Integral(found.log_value + 0.5 * total * centre, found.error + rounding)
