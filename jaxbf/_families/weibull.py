"""The integrals of Weibull and exponential lifetimes over the shape, by the quick rules.

With the scales integrated out, the integrand in s = log k, for the shape k, is the product over the groups of
Γ(a)·k^(a − 1)·exp(k·Σ p·y) / T(k)^a. Here y are the logs of the times, a = Σ p counts the events, and T = Σ w·exp(k·y).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.sums import batch_max, leading_sum
from jaxbf._numerics.elementary import exp, log, log1p
from jaxbf._numerics.maps import Integral
from jaxbf._numerics.quick_rule import QuickRule, half_line_nodes, log_shape_nodes, right_reach, summed
from jaxbf._numerics.special import LOG_2PI, stirling_remainder
from jaxbf._protocol.mathematics import SurvivalData
from jaxbf._protocol.survival import count_in_use

_NEWTON_STEPS = 3


class Blocks(NamedTuple):
    """The groups under one hypothesis. If ``pooled`` they share a scale, and sums run over all of them.

    ``y`` are the log times less the largest in their block, and ``slope`` is Σ p·y for each block.
    """

    y: Array
    weights: Array
    events: Array
    slope: Array
    longest: Array
    pooled: bool

    def over_groups(self, sums: Array) -> Array:
        return sums.sum(axis=0, keepdims=True) if self.pooled else sums

    def log_integrand(self, s: Array, rule: QuickRule) -> Array:
        """Return the log integrand at a vector of log shapes, without the factors Γ(a)."""
        shape = materialize(exp(s))

        def terms(y: Array, weights: Array) -> Array:
            return (weights[:, None] * rule.exp(shape[:, None] * y[:, None])).sum(axis=-1)

        totals = materialize(self.over_groups(leading_sum(terms, (self.y, self.weights), self.longest)))
        logs = sum(a * log(total) for a, total in zip(self.events, totals, strict=True))
        return (self.events - 1).sum() * s + self.slope.sum() * shape - logs

    def pull(self, s: Array) -> tuple[Array, Array]:
        """Return the pull, and the derivative of its log. The log integrand's derivative in s is Σ(a − 1) − pull."""
        scaled = materialize(exp(s)) * self.y
        powers = materialize(self.weights * exp(scaled))
        total, first, second = (self.over_groups((powers * scaled**j).sum(axis=-1)) for j in range(3))
        pull = (self.events * first / total).sum() - exp(s) * self.slope.sum()
        return pull, 1 + (self.events * (second / total - (first / total) ** 2)).sum() / pull

    def log_constant(self) -> Array:
        a = self.events
        return ((a - 0.5) * log(a) - a + 0.5 * LOG_2PI + stirling_remainder(a)).sum()


def blocks_of(lives: SurvivalData, pooled: bool = False) -> Blocks:
    weights = lives.p + lives.q if lives.q.size else lives.p
    top = lives.x.max() if pooled else lives.x.max(axis=1, keepdims=True)
    y, axis = materialize(lives.x - top), (0, 1) if pooled else 1
    events, slope = (part.sum(axis=axis).reshape(-1) for part in (lives.p, lives.p * y))
    return Blocks(y, *materialize((weights, events, slope)), batch_max(count_in_use(weights).max()), pooled)


def log_exponential_marginal(blocks: Blocks) -> Array:
    """Return the log marginal of exponential lifetimes, which is the log integrand at a shape of 1."""
    totals = blocks.over_groups((blocks.weights * exp(blocks.y)).sum(axis=-1))
    return blocks.log_constant() + (blocks.slope - blocks.events * log(totals)).sum()


def log_weibull_marginal(blocks: Blocks, rule: QuickRule) -> Integral:
    """Return the log integral over all shapes."""
    rate = (blocks.events - 1).sum()

    # With few events the integrand has a long plateau. One more power of the shape moves the mode to its edge.
    def newton(_: int, s: Array) -> Array:
        pull, steepness = blocks.pull(s)
        return s + log((rate + 1) / pull) / steepness

    mode = lax.fori_loop(0, _NEWTON_STEPS, newton, log(-2 * (rate + 1) / blocks.slope.sum()))
    v, weights = log_shape_nodes(rate + 1, rate, rule.with_nodes(0.6))
    return _integral(blocks, mode + v, weights, rule)


def log_sides(blocks: Blocks, rule: QuickRule) -> Integral:
    """Return the log integrals over the shapes below and above 1.

    The side that contains the mode is found by subtracting the other side from the whole.
    """
    # The difference can have several times the relative error of its two terms. Both are far more accurate than the
    # rule's error floor, so the floor is lowered.
    rule = rule._replace(floor=rule.floor / 4)
    whole, rate, (pull, steepness) = (
        log_weibull_marginal(blocks, rule),
        blocks.events.sum() - 1,
        blocks.pull(jnp.zeros(())),
    )
    is_rising, fall = pull < rate, abs(rate - pull) + jnp.sqrt(pull * steepness)
    free_reach = jnp.where(is_rising, rule.depth / rate + jnp.sqrt(2 * rule.depth / rate), right_reach(pull, rule))
    reach = jnp.minimum(free_reach, rule.depth / abs(rate - pull))
    # Above 1 the integrand falls exponentially in the shape itself, and below 1 in its log.
    step, weights = half_line_nodes(fall, jnp.where(is_rising, reach, exp(reach) - 1), rule.with_nodes(1.1))
    s, weights = jnp.where(is_rising, -step, log1p(step)), jnp.where(is_rising, weights, weights / (1 + step))
    small = _integral(blocks, s, weights, rule)
    share = exp(small.log_value - whole.log_value)
    large = whole.log_value + log1p(-share), (whole.error + share * small.error) / abs(1 - share)
    return Integral(
        *(jnp.where(is_rising, jnp.stack(pair), jnp.stack(pair[::-1])) for pair in zip(small, large, strict=True))
    )


def _integral(blocks: Blocks, s: Array, weights: Array, rule: QuickRule) -> Integral:
    log_values = materialize(blocks.log_integrand(materialize(s), rule))
    top = materialize(log_values.max())
    value, error = summed(weights * rule.exp(log_values - top), rule)
    return Integral(value + top + blocks.log_constant(), error + rule.epsilon * blocks.events.sum())
