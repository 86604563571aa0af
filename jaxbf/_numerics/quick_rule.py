"""One small Gauss–Hermite rule for ordinary data, which knows when the data are not ordinary.

Its error estimate needs no second rule. It is the size of the integrand's fastest oscillation that the nodes can
still see, in both phases so that it does not vanish by accident, and the weight of the outermost terms.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.fusion import materialize
from jaxbf._engine.precision import EPSILON
from jaxbf._numerics.elementary import ROUGH_ERROR, exp, log, log1p, positive_log, rough_exp
from jaxbf._numerics.maps import Integral, Nodes
from jaxbf._numerics.rules import gauss_hermite

# The oscillation turns by this angle from node to node. The rule's error is one of 2π, which for an analytic integrand
# is smaller by a power above 2; the estimate takes the power 1.5.
_TURN = 0.9 * np.pi
# How fast the nodes thin out beyond the core.
BEND = 4.0


class QuickRule(NamedTuple):
    """The number of nodes, the fall in the log integrand that they cover, and the least error that they claim.

    A rule that ``is_rough`` also takes its logs and exponentials with fewer digits. One that ``is_second``
    gets the data that a smaller rule failed on, and so may place its nodes with more care.
    """

    order: int
    depth: float
    floor: float
    is_rough: bool
    is_second: bool = False

    @property
    def epsilon(self) -> float:
        """The error of one such log or exponential."""
        return ROUGH_ERROR if self.is_rough else EPSILON

    def exp(self, x: Array) -> Array:
        return rough_exp(x) if self.is_rough else exp(x)

    def log(self, x: Array) -> Array:
        """Of a positive and finite number."""
        return positive_log(x, self.is_rough)

    def with_nodes(self, share: float) -> "QuickRule":
        """The rule with this share of its nodes, for an integrand that is easier or harder than most."""
        return self._replace(order=round(share * self.order))


# A study tries these two in turn. They have the same depth, and so share their tables.
ROUGH, SECOND = QuickRule(40, 19.0, 1e-6, True), QuickRule(80, 19.0, 1e-6, True, True)
# This one is for a user's vmap, whose results are as accurate as those of single calls.
FINE = QuickRule(80, 34.0, 1e-12, False)


@functools.cache
def even_nodes(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and weights of the rule, scaled so that the points span [−1, 1]."""
    nodes, log_weights = gauss_hermite(order)
    return nodes / nodes[-1], np.exp(log_weights) / nodes[-1]


def stretched_nodes(core: Any, left: Any, right: Any, order: int) -> Nodes:
    """Nodes from −``left`` to ``right``, as dense in the middle as if they ended at ±``core``."""
    t, weights = even_nodes(order)
    falling, rising = (left - core) * np.exp(-BEND * (1 + t)), (right - core) * np.exp(-BEND * (1 - t))
    return Nodes(core * t + rising - falling, weights * (core + BEND * (rising + falling)))


def right_reach(power: Array, rule: QuickRule) -> Array:
    """How far above its mode exp(power·(u − exp u)) has fallen by the rule's depth."""
    return log1p(rule.depth / power + jnp.sqrt(2 * rule.depth / power))


def log_shape_nodes(power: Array, rate: Array, rule: QuickRule) -> Nodes:
    """Nodes about the mode of an integrand like exp(power·(u − exp u)), whose left tail falls like exp(rate·u)."""
    right = right_reach(power, rule)
    left = rule.depth / rate + jnp.sqrt(2 * rule.depth / power)
    return stretched_nodes(right, jnp.maximum(left, right), right, rule.order)


def half_line_nodes(rate: Array, reach: Array, rule: QuickRule) -> Nodes:
    """Nodes from 0 to ``reach``, for an integrand that falls from 0 at about this rate."""
    t, weights = even_nodes(rule.order)
    first, last = -np.log(rule.depth), log(rate * reach) + 0.2
    w = first + (last - first) * (t + 1) / 2
    decay = materialize(exp(-w))
    points = materialize(exp(w - decay) / rate)
    return Nodes(points, weights * (last - first) / 2 * (1 + decay) * points)


def summed(terms: Array, rule: QuickRule, is_smooth: bool = False) -> Integral:
    """The log of the sum of a vector of weighted values. Its error is NaN or infinite if they overflow.

    An integrand ``is_smooth`` if the nodes were placed for each of its singularities. Its error then falls faster.
    """
    terms, angles = materialize(terms), _TURN * np.arange(len(terms))
    waves = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    # A study's compiler options make the sums much faster than the product. A user's own jit has it the other way.
    total, real, imaginary = [(terms * wave).sum() for wave in waves] if rule.is_rough else jnp.dot(waves, terms)
    oscillation = jnp.sqrt((real / total) ** 2 + (imaginary / total) ** 2)
    aliased = 4 * oscillation**2 if is_smooth else 2 * oscillation * jnp.sqrt(oscillation)
    error = rule.floor + aliased + 8 * (terms[0] + terms[-1]) / total
    return Integral(log(total), jnp.where(total > 1e-280, error, jnp.inf))
