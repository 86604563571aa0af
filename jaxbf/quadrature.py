"""Fixed Gauss–Hermite and Gauss–Laguerre rules in logs, as pure JAX functions.

Every integrator takes the log of a positive integrand and returns the log of the integral, with the
difference from a rule of three quarters the order as its error. Nodes are placed without gradient, so a
derivative is the same rule applied to the derivative of the integrand.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._numerics.elementary import log
from jaxbf._numerics.precision import in_float64

__all__ = [
    "Integral",
    "Rule",
    "gauss_hermite",
    "gauss_laguerre",
    "log_integrate_half_line",
    "log_integrate_line",
]


class Rule(NamedTuple):
    """Nodes, and log weights with the weight function divided out: ∫ f ≈ Σ exp(log_weights) f(nodes)."""

    nodes: np.ndarray
    log_weights: np.ndarray


class Integral(NamedTuple):
    """The log of an integral and an estimate of that log's absolute error."""

    log_value: Array
    error: Array
