"""Fixed Gauss–Hermite and Gauss–Laguerre rules in logs, as pure JAX functions.

Every integrator takes the log of a positive integrand, applied elementwise to an array of nodes, and returns
the log of the integral. Its error estimate compares with a rule of three quarters the order. Nodes are placed
without gradient, so a derivative is the same rule applied to the derivative of the integrand.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._arguments import check_count, check_order, check_scalar
from jaxbf._engine.settings import in_float64, is_traced
from jaxbf._errors import InputError
from jaxbf._numerics import rules
from jaxbf._numerics.rules import Integral, Rule

__all__ = [
    "Integral",
    "Rule",
    "gauss_hermite",
    "gauss_laguerre",
    "log_integrate_half_line",
    "log_integrate_line",
    "log_integrate_plateau",
]

LogIntegrand = Callable[[Array], Array]


def gauss_hermite(order: int) -> Rule:
    """Return the rule on the real line that is exact for exp(−x²) times a polynomial of degree 2·order − 1.

    >>> import jaxbf
    >>> jaxbf.quadrature.gauss_hermite(2).nodes.round(3)
    array([-0.707,  0.707])
    """
    return rules.gauss_hermite(check_count(order, "order", 1, 4096))


def gauss_laguerre(order: int, alpha: float = 0.0) -> Rule:
    """Return the rule on x > 0 that is exact for x^alpha·exp(−x) times a polynomial of degree 2·order − 1.

    >>> import jaxbf
    >>> jaxbf.quadrature.gauss_laguerre(2).nodes.round(3)
    array([0.586, 3.414])
    """
    return rules.gauss_laguerre(check_count(order, "order", 1, 4096), float(_above(alpha, -1, "alpha")))


@in_float64
def log_integrate_line(
    log_f: LogIntegrand, centre: Any = 0.0, scale: Any = 1.0, *, reach: Any = 1e6, order: int = 128
) -> Integral:
    """Integrate one peak over the real line: Gauss–Hermite under x = centre + scale·sinh(w).

    The outermost nodes lie ``reach`` scales from the centre, which suits tails from Gaussian to x⁻⁴.

    >>> import jaxbf
    >>> print(f"{jaxbf.quadrature.log_integrate_line(lambda x: -x * x).log_value:.4f}")
    0.5724
    """
    points, weights = rules.unit_nodes(order := check_order(order))
    centre, scale, end = lax.stop_gradient(
        (check_scalar(centre, "centre"), _above(scale, 0, "scale"), jnp.arcsinh(_above(reach, 0, "reach")))
    )
    w = end * (2 * points - 1)
    return rules.integrate(log_f(centre + scale * jnp.sinh(w)), 2 * end * weights * scale * jnp.cosh(w), order)


@in_float64
def log_integrate_plateau(
    log_f: LogIntegrand, low: Any, high: Any, *, left_rate: Any = 1.0, right_rate: Any = 1.0, order: int = 128
) -> Integral:
    """Integrate over the real line: Gauss–Hermite under x = w − exp(low − w) + exp(w − high).

    It suits an integrand with features of width about 1 anywhere in [low, high], which outside that range falls at
    least like exp(−rate·distance). The rates can be tiny. jaxbf's own models use this map.

    >>> import jax.numpy as jnp
    >>> import jaxbf
    >>> print(f"{jaxbf.quadrature.log_integrate_plateau(lambda u: 5 * u - jnp.exp(u), -1, 3).log_value:.4f}")
    3.1781
    """
    low = check_scalar(low, "low")
    high = _above(high, low, "high")
    start = low - rules.DEPTH / _above(left_rate, 0, "left_rate")
    stop = high + rules.DEPTH / _above(right_rate, 0, "right_rate")
    points, weights = rules.plateau_nodes(start, low, high, stop, order := check_order(order))
    return rules.integrate(log_f(points), weights, order)


@in_float64
def log_integrate_half_line(log_f: LogIntegrand, rate: Any = 1.0, *, alpha: float = 0.0, order: int = 64) -> Integral:
    """Integrate over x > 0 by Gauss–Laguerre, for x^alpha·exp(−rate·x) times a smooth function.

    >>> import jaxbf
    >>> print(f"{jaxbf.quadrature.log_integrate_half_line(lambda x: -2 * x, rate=2).log_value:.4f}")
    -0.6931
    """
    order, rate = check_order(order), lax.stop_gradient(_above(rate, 0, "rate"))
    pair = gauss_laguerre(order, alpha), gauss_laguerre(rules.lower_order(order), alpha)
    nodes, log_weights = (np.concatenate(part) for part in zip(*pair, strict=True))
    return rules.integrate(log_f(jnp.asarray(nodes) / rate) + log_weights, 1 / rate, order, open_ends=(-1,))


def _above(value: Any, bound: Any, name: str) -> Any:
    value = check_scalar(value, name)
    if is_traced((value, bound)):
        return jnp.where(value > bound, value, jnp.nan)
    if not value > bound:
        raise InputError(f"{name} is {value:g}; give a number above {bound:g}.")
    return value
