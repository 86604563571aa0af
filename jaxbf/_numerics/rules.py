"""Gauss rules: their nodes and weights, changes of variable, and the small rules that studies try first."""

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
from jaxbf._engine.settings import EPSILON
from jaxbf._numerics.elementary import ROUGH_ERROR, exp, log, log1p, positive_log, rough_exp

# Nodes and weights of the Gauss–Hermite and Gauss–Laguerre rules.


class Rule(NamedTuple):
    """A quadrature rule, with the weight function divided out of its weights: ∫ f ≈ Σ exp(log_weights) f(nodes).

    >>> import jaxbf
    >>> jaxbf.quadrature.gauss_hermite(3).log_weights.shape
    (3,)
    """

    nodes: np.ndarray
    log_weights: np.ndarray


@functools.cache
def gauss_hermite(order: int) -> Rule:
    """Return the rule on the real line that is exact for exp(−x²) times a polynomial of degree 2·order − 1."""
    nodes, log_weights = _gauss_rule(np.zeros(order), np.sqrt(np.arange(order + 1) / 2))
    return _frozen(nodes, log_weights + 0.5 * math.log(math.pi) + nodes**2)


@functools.cache
def gauss_laguerre(order: int, alpha: float = 0.0) -> Rule:
    """Return the rule on x > 0 that is exact for x^alpha·exp(−x) times a polynomial of degree 2·order − 1."""
    degree = np.arange(order + 1)
    nodes, log_weights = _gauss_rule(2 * degree[:-1] + alpha + 1.0, np.sqrt(degree * (degree + alpha)))
    return _frozen(nodes, log_weights + math.lgamma(alpha + 1) + nodes - alpha * np.log(nodes))


def _gauss_rule(diagonal: np.ndarray, off: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Golub–Welsch nodes and their log weights.

    The weights come from Christoffel sums, because those of the usual libraries underflow at high orders.
    """
    nodes = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(off[1:-1], -1))
    for _ in range(2):
        previous, current = np.zeros_like(nodes), np.ones_like(nodes)
        squares, log_scale = np.zeros_like(nodes), np.zeros_like(nodes)
        for degree, centre in enumerate(diagonal):
            squares += current**2
            previous, current = (current, ((nodes - centre) * current - off[degree] * previous) / off[degree + 1])
            exponent = np.frexp(np.hypot(previous, current))[1]
            previous, current = np.ldexp(previous, -exponent), np.ldexp(current, -exponent)
            squares, log_scale = np.ldexp(squares, -2 * exponent), log_scale + 2 * exponent
        # A Newton step; the Christoffel–Darboux formula gives the derivative.
        nodes = nodes - off[-1] * previous * current / squares
    return nodes, -np.log(squares) - log_scale * math.log(2)


def _frozen(*arrays: np.ndarray) -> Rule:
    for array in arrays:
        array.flags.writeable = False
    return Rule(*arrays)


# The Gauss–Hermite rule under the change of variable that the built-in models use.
#
# The nodes of a rule of the given order are followed, on the last axis, by those of a rule of three quarters the order.
# The difference between the two is the error estimate. A function that returns nodes returns their weights too.

# An integrand whose log has fallen this far below its peak is negligible in float64.
DEPTH = 36.0


class Integral(NamedTuple):
    """The log of an integral and an estimate of that log's absolute error.

    >>> import jaxbf
    >>> log_value, error = jaxbf.quadrature.log_integrate_line(lambda x: -x * x)
    >>> print(f"{log_value:.4f}", error < 1e-3)
    0.5724 True
    """

    log_value: Any
    error: Any


def lower_order(order: int) -> int:
    return 3 * order // 4


@functools.cache
def unit_nodes(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights of both rules, each scaled so that its nodes span [0, 1]."""
    rules = gauss_hermite(order), gauss_hermite(lower_order(order))
    points = np.concatenate([0.5 + 0.5 * rule.nodes / rule.nodes[-1] for rule in rules])
    return points, np.concatenate([0.5 * np.exp(rule.log_weights) / rule.nodes[-1] for rule in rules])


def plateau_nodes(start: Any, low: Any, high: Any, stop: Any, order: int) -> tuple[Array, Array]:
    """Return nodes from ``start`` to ``stop``: evenly spread on [low, high], and exponentially thinner outside.

    The map is v = w − exp(low − w) + exp(w − high). It turns exponential tails, however slow, into
    double-exponential ones. ``high=None`` is for a right tail that is double-exponential already.
    """
    points, weights = unit_nodes(order)
    start, low, stop = (lax.stop_gradient(jnp.asarray(end))[..., None] for end in (start, low, stop))
    first = low - jnp.log1p(jnp.maximum(low - start, 0.0))
    if high is None:
        last = stop + jnp.exp(low - stop)
    else:
        high = lax.stop_gradient(jnp.asarray(high))[..., None]
        last = high + jnp.log1p(jnp.maximum(stop - high, 0.0))
    w = first + (last - first) * points
    left, right = materialize((exp(low - w), 0.0 if high is None else exp(w - high)))
    return w - left + right, (last - first) * weights * (1 + left + right)


def integrate(
    log_values: Array,
    weights: Any,
    order: int,
    panels: bool = False,
    open_ends: tuple[int, ...] = (0, -1),
    top: Array | None = None,
) -> Integral:
    """Return the log integral and its error, by summing both rules over the last axis.

    With ``panels`` the sum also runs over the axis before it. ``open_ends`` are the nodes beyond which a tail may have
    been cut off. ``top`` is a value near the largest of ``log_values``, if the caller knows one.
    """
    if top is None:
        log_values = materialize(log_values)
        top = jnp.max(log_values, axis=(-2, -1) if panels else -1, keepdims=True)
    top = lax.stop_gradient(top)
    terms = materialize(weights * exp(log_values - top))
    # The sums are written as a matrix product, because XLA does not vectorise reductions.
    is_main = np.arange(terms.shape[-1]) < order
    value, check = jnp.moveaxis(terms @ np.stack([is_main, ~is_main], axis=1).astype(terms.dtype), -1, 0)
    # The two rules share their ends, so only the outermost terms can show that a tail was cut off.
    gap = 2 * jnp.abs(value - check) + order * sum(terms[..., end % order] for end in open_ends)
    top = top[..., 0]
    if panels:
        value, gap, top = value.sum(-1), gap.sum(-1), top[..., 0]
    log_value = top + jnp.log(value)
    return Integral(log_value, lax.stop_gradient(gap / value + 8 * EPSILON * (8 + jnp.abs(log_value))))


# Quick rules: small Gauss–Hermite rules that suffice for most data, with an error estimate that shows when not.
#
# The estimate needs no second rule, and has two parts. One is the amplitude of the integrand's Fourier component near
# the highest frequency that the nodes resolve. It uses both the sine and the cosine, so that it does not vanish by
# accident. The other is the share of the sum in the two outermost terms, which shows a tail that was cut off.
#
# The core is the central range in which the nodes are dense. Beyond it they thin out to cover the tails.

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


def stretched_nodes(core: Any, left: Any, right: Any, order: int) -> tuple[Array, Array]:
    """Return nodes from −``left`` to ``right`` that are as dense in the middle as if they ended at ±``core``."""
    t, weights = even_nodes(order)
    falling, rising = (left - core) * np.exp(-BEND * (1 + t)), (right - core) * np.exp(-BEND * (1 - t))
    return core * t + rising - falling, weights * (core + BEND * (rising + falling))


def right_reach(power: Array, rule: QuickRule) -> Array:
    """Return about how far above its mode the log of exp(power·(u − exp u)) has fallen by the rule's depth."""
    return log1p(rule.depth / power + jnp.sqrt(2 * rule.depth / power))


def log_shape_nodes(power: Array, rate: Array, rule: QuickRule) -> tuple[Array, Array]:
    """Return nodes about the mode of an integrand like exp(power·(u − exp u)) with a left tail like exp(rate·u)."""
    right = right_reach(power, rule)
    left = rule.depth / rate + jnp.sqrt(2 * rule.depth / power)
    return stretched_nodes(right, jnp.maximum(left, right), right, rule.order)


def half_line_nodes(rate: Array, reach: Array, rule: QuickRule) -> tuple[Array, Array]:
    """Return nodes from 0 to ``reach``, for an integrand that decays from 0 at about this rate."""
    t, weights = even_nodes(rule.order)
    first, last = -np.log(rule.depth), log(rate * reach) + 0.2
    w = first + (last - first) * (t + 1) / 2
    decay = materialize(exp(-w))
    points = materialize(exp(w - decay) / rate)
    return points, weights * (last - first) / 2 * (1 + decay) * points


def summed(terms: Array, rule: QuickRule, errors: Array | None = None) -> Integral:
    """Return the log of the sum of the weighted ``terms``, with its error. That is NaN or infinite if they overflow.

    ``errors`` are the terms' own relative errors, and each counts by its term's share.
    """
    terms, angles = materialize(terms), _TURN * np.arange(len(terms))
    waves = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    # Rough rules run in studies, whose compiler options make three sums much faster than a matrix product. Under a
    # user's own jit the product is faster.
    total, real, imaginary = [(terms * wave).sum() for wave in waves] if rule.is_rough else jnp.dot(waves, terms)
    oscillation = jnp.sqrt((real / total) ** 2 + (imaginary / total) ** 2)
    error = rule.floor + 2 * oscillation * jnp.sqrt(oscillation) + 8 * (terms[0] + terms[-1]) / total
    if errors is not None:
        error += (terms * errors).sum() / total
    return Integral(log(total), jnp.where(total > 1e-280, error, jnp.inf))


def log_summed(
    logs: Array, weights: Array, rule: QuickRule, errors: Array | None = None, exponential: Callable = exp
) -> Integral:
    """Return `summed` for an integrand whose ``logs`` are given. The ``exponential`` may be the rule's rough one."""
    logs = materialize(logs)
    top = materialize(logs.max())
    value, error = summed(weights * exponential(logs - top), rule, errors)
    return Integral(value + top, error)


# Replace many points by a few weighted ones that give the same sum of any smooth function.

# On a panel of width 1, these nodes interpolate a function that is analytic within π/2 of it to rounding.
_NODES = chebyshev.chebpts1(20)
_BLOCK = 2048


def condense(points: Array, weights: Array, start: int, stop: int) -> tuple[np.ndarray, Array]:
    """Return Chebyshev nodes on unit panels from ``start`` to ``stop``, and weights that stand in for the points."""

    @jax.checkpoint
    def moments(block: tuple[Array, Array]) -> Array:
        panel = jnp.clip(jnp.floor(lax.stop_gradient(block[0])), start, stop - 1)
        t = 2 * (block[0] - panel) - 1

        def next_degree(last: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            return (last[1], 2 * t * last[1] - last[0]), last[0]

        terms = lax.scan(next_degree, (block[1], block[1] * t), length=len(_NODES))[1]
        return terms @ (panel[:, None] == np.arange(start, stop)).astype(terms.dtype)

    # The points are summed in blocks, which also keeps the rounding error small.
    blocks = tuple(jnp.pad(part, (0, -len(part) % _BLOCK)).reshape(-1, _BLOCK) for part in (points, weights))
    found = lax.map(moments, blocks).sum(axis=0).T @ np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
    return (np.arange(start, stop)[:, None] + (_NODES + 1) / 2).ravel(), found.ravel()


def two_point_bins(points: Array, weights: Array, bins: int = 256) -> tuple[Array, Array, Array]:
    """Bin the points, and return two nodes for each bin, their positive weights, and an error for a sum over them.

    The nodes match their bin's moments of order 0 to 3. The error suits a function whose fourth derivative is about 1
    in units of the points' standard deviation.
    """
    fixed, share = lax.stop_gradient((points, weights / jnp.maximum(weights.sum(), 1e-300)))
    mean = (share * fixed).sum()
    unit = jnp.maximum(jnp.sqrt((share * (fixed - mean) ** 2).sum()), 1e-15 * abs(mean) + 1e-150)
    z = jnp.arcsinh((fixed - mean) / unit)
    low, high = jnp.where(share > 0, z, 0).min(), jnp.where(share > 0, z, 0).max()
    own = jnp.clip((z - low) / (high - low + 1e-9) * bins, 0, bins - 1).astype(jnp.int32)
    total = jax.ops.segment_sum(weights, own, bins)

    def average(terms: Array) -> Array:
        return jax.ops.segment_sum(weights * terms, own, bins) / jnp.where(total > 0, total, 1)

    centre = average((points - mean) / unit)
    variance, third, fourth = (average(((points - mean) / unit - centre[own]) ** power) for power in (2, 3, 4))
    variance = variance + 1e-20
    lean = third / (2 * variance)
    half = jnp.sqrt(variance + lean**2)
    nodes = mean + unit * (centre + lean + np.array([[-1.0], [1.0]]) * half)
    shares = total * (1 + np.array([[1.0], [-1.0]]) * lean / half) / 2
    return nodes.T.ravel(), shares.T.ravel(), lax.stop_gradient((total * fourth).sum() / 4)
