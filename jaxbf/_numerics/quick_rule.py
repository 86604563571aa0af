"""Quick rules: small Gauss–Hermite rules that suffice for most data, with an error estimate that shows when not.

The estimate needs no second rule, and has two parts. One is the amplitude of the integrand's Fourier component near the
highest frequency that the nodes resolve. It uses both the sine and the cosine, so that it does not vanish by accident.
The other is the share of the sum in the two outermost terms, which shows a tail that was cut off.

The core is the central range in which the nodes are dense. Beyond it they thin out to cover the tails.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.gate import materialize
from jaxbf._engine.precision import EPSILON
from jaxbf._numerics.elementary import ROUGH_ERROR, exp, log, log1p, positive_log, rough_exp
from jaxbf._numerics.maps import Integral, Nodes
from jaxbf._numerics.rules import gauss_hermite

# The measured Fourier component advances by this angle from node to node. The rule's error is the component at 2π. For
# an analytic integrand that is about the measured one to a power above 2; to be safe, the estimate takes the power 1.5.
_TURN = 0.9 * np.pi
# How fast the nodes thin out beyond the core.
BEND = 4.0


class QuickRule(NamedTuple):
    """The settings of a quick rule.

    ``order`` is the number of nodes, ``depth`` the fall in the log integrand that they cover, and ``floor`` the least
    error that the rule reports. A rule that ``is_rough`` computes its logs and exponentials with fewer digits. One that
    ``is_second`` gets the data that a smaller rule failed on, and so may place its nodes with more care.
    """

    order: int
    depth: float
    floor: float
    is_rough: bool
    is_second: bool = False

    @property
    def epsilon(self) -> float:
        """Return the error of one of this rule's logs or exponentials."""
        return ROUGH_ERROR if self.is_rough else EPSILON

    def exp(self, x: Array) -> Array:
        return rough_exp(x) if self.is_rough else exp(x)

    def log(self, x: Array) -> Array:
        """Return the log of a positive and finite number, to this rule's precision."""
        return positive_log(x, self.is_rough)

    def with_nodes(self, share: float) -> "QuickRule":
        """Return the rule with its number of nodes scaled by ``share``, for an easier or a harder integrand."""
        return self._replace(order=round(share * self.order))


# A study tries these two in turn. They have the same depth, and so share their tables.
ROUGH, SECOND = QuickRule(40, 19.0, 1e-6, True), QuickRule(80, 19.0, 2e-7, True, True)
# This one is for a user's vmap, whose results are as accurate as those of single calls.
FINE = QuickRule(80, 34.0, 1e-12, False)


@functools.cache
def even_nodes(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss–Hermite points, which are nearly evenly spaced, and their weights, scaled to span [−1, 1]."""
    nodes, log_weights = gauss_hermite(order)
    return nodes / nodes[-1], np.exp(log_weights) / nodes[-1]


def stretched_nodes(core: Any, left: Any, right: Any, order: int) -> Nodes:
    """Return nodes from −``left`` to ``right`` that are as dense in the middle as if they ended at ±``core``."""
    t, weights = even_nodes(order)
    falling, rising = (left - core) * np.exp(-BEND * (1 + t)), (right - core) * np.exp(-BEND * (1 - t))
    return Nodes(core * t + rising - falling, weights * (core + BEND * (rising + falling)))


def right_reach(power: Array, rule: QuickRule) -> Array:
    """Return about how far above its mode the log of exp(power·(u − exp u)) has fallen by the rule's depth."""
    return log1p(rule.depth / power + jnp.sqrt(2 * rule.depth / power))


def log_shape_nodes(power: Array, rate: Array, rule: QuickRule) -> Nodes:
    """Return nodes about the mode of an integrand like exp(power·(u − exp u)) with a left tail like exp(rate·u)."""
    right = right_reach(power, rule)
    left = rule.depth / rate + jnp.sqrt(2 * rule.depth / power)
    return stretched_nodes(right, jnp.maximum(left, right), right, rule.order)


def half_line_nodes(rate: Array, reach: Array, rule: QuickRule) -> Nodes:
    """Return nodes from 0 to ``reach``, for an integrand that decays from 0 at about this rate."""
    t, weights = even_nodes(rule.order)
    first, last = -np.log(rule.depth), log(rate * reach) + 0.2
    w = first + (last - first) * (t + 1) / 2
    decay = materialize(exp(-w))
    points = materialize(exp(w - decay) / rate)
    return Nodes(points, weights * (last - first) / 2 * (1 + decay) * points)


def summed(terms: Array, rule: QuickRule, is_smooth: bool = False) -> Integral:
    """Return the log of the sum of the weighted ``terms``, with its error. That is NaN or infinite if they overflow.

    Set ``is_smooth`` if the nodes were placed to resolve each of the integrand's singularities. The error then falls
    faster, so the estimate takes the power 2.
    """
    terms, angles = materialize(terms), _TURN * np.arange(len(terms))
    waves = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    # Rough rules run in studies, whose compiler options make three sums much faster than a matrix product. Under a
    # user's own jit the product is faster.
    total, real, imaginary = [(terms * wave).sum() for wave in waves] if rule.is_rough else jnp.dot(waves, terms)
    oscillation = jnp.sqrt((real / total) ** 2 + (imaginary / total) ** 2)
    aliased = 4 * oscillation**2 if is_smooth else 2 * oscillation * jnp.sqrt(oscillation)
    error = rule.floor + aliased + 8 * (terms[0] + terms[-1]) / total
    return Integral(log(total), jnp.where(total > 1e-280, error, jnp.inf))
