"""Is the shape of a generalized exponential distribution below, at or above 1? (Lee, Kim & Kang 2017)"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._families import intervals, shared_times
from jaxbf._families.censored import marginals_of
from jaxbf._families.genexp import (
    GENEXP,
    Lifetimes,
    gamma_tail_table,
    lifetimes,
    linear_part,
    log_rate_integrals,
    pair_table,
    quick_censored_sides,
    quick_rate_integrals,
)
from jaxbf._families.scales import SharedAndOwn, times_of
from jaxbf._families.survival import ShapeAgainstOne, blocks_of, log_exponential_marginal
from jaxbf._numerics.rules import Integral, QuickRule
from jaxbf._protocol.capabilities import SharedTimes
from jaxbf._protocol.mathematics import Features, Marginals, SurvivalData, TrainingMarginals
from jaxbf._protocol.reporting import Estimate
from jaxbf._protocol.sample import Sample


@dataclass(frozen=True)
class GenExpShape(ShapeAgainstOne, SharedTimes):
    """One sample from F(x) = (1 − exp(−λx))^α. H1: α < 1. H2: α = 1. H3: α > 1.

    The priors are 1/(αλ) and 1/λ, the default fraction 2/n, and a training sample any untied pair. The
    hypotheses are not nested, so there is no AIBF; use the EIBF or MIBF. The data may be right-censored.

    >>> import jaxbf
    >>> jaxbf.eibf(jaxbf.GenExpShape(), jaxbf.datasets.ball_bearings().data).posterior().round(4)
    array([2.000e-04, 3.300e-03, 9.965e-01])

    References:
        Lee, Kim & Kang (2017).
    """

    title = "Shape of a generalized exponential distribution"
    _family = GENEXP
    study_order = 32
    fitted_families = ("genexp", "exponential")
    biased = ("fbf",)

    def statistics(self, sample: Sample) -> Lifetimes:
        values = sample.values[0]
        return lifetimes(sample.log_ratio(values, lax.stop_gradient(values.min())), sample.mask[0])

    def log_marginals(self, statistics: Lifetimes, b: Array, order: int) -> Marginals:
        return _around_exponential(log_rate_integrals(statistics, b, order))

    def quick_table(self, counts: Array, rule: QuickRule) -> Array:
        return gamma_tail_table(counts[0], rule)

    def quick_marginals(self, statistics: Lifetimes, b: Array, table: Array, rule: QuickRule) -> Marginals:
        return _around_exponential(quick_rate_integrals(statistics, b, table, rule))

    def quick_censored_marginals(self, lives: SurvivalData, rule: QuickRule) -> Marginals:
        below, above = quick_censored_sides(lives, rule)
        return marginals_of(lives, below, Integral(log_exponential_marginal(blocks_of(lives)), 0.0), above)

    def shared_marginals(self, times: Array, picks: SurvivalData) -> Marginals:
        return shared_times.around_exponential(GENEXP, times, picks)

    def censored_nodes(self) -> int:
        return 100_000

    def training_features(self, sample: Sample, statistics: Lifetimes, group: Any, subsets: Array) -> Features:
        untied = subsets[0] != subsets[1]
        gap = jnp.where(untied, jnp.abs(sample.log_ratio(*subsets)), 1.0)
        return Features((gap, linear_part(gap)), untied)

    def training_marginals(self, statistics: Lifetimes, features: Sequence[Any]) -> TrainingMarginals:
        table, ((gap, growth),) = pair_table(), features
        error = 2 * table.error_at(gap) + jnp.finfo(gap.dtype).eps * (128 + 4 * growth)
        return TrainingMarginals((growth + table.lookup(0, gap), 0.0, table.lookup(1, gap)), error)

    def estimates(self, statistics: Any, names: Sequence[str], data: Any) -> list[Estimate]:
        return intervals.named(["shape"], [_shape_quantiles(data[0])])

    def advice(self) -> list[str]:
        return [
            "Prefer the EIBF or the MIBF here. Lee, Kim & Kang (2017) found the FBF biased toward a shape of 1 "
            "or more, and advise against it."
        ]


def _around_exponential(sides: Integral) -> Marginals:
    return Marginals(*(jnp.stack([below, 0.0, above]) for below, above in sides))


def _shape_quantiles(group: Any) -> np.ndarray:
    g = times_of(group, 96)

    def log_cdf(y: np.ndarray) -> np.ndarray:
        """Return log(1 − exp(−exp y))."""
        return np.where(y < -30, y, np.where(y < 0, np.log(-np.expm1(-np.exp(y))), np.log1p(-np.exp(-np.exp(y)))))

    def log_density(u: np.ndarray, own: np.ndarray) -> np.ndarray:
        # A large shape moves the bulk of the data to about log(shape) times the scale, so the rate is shifted to match.
        shape, log_rate = np.exp(u)[..., None], (own + np.log(np.logaddexp(1, u)))[..., None]
        events = (log_rate + g.x - np.exp(log_rate + g.x) + (shape - 1) * log_cdf(log_rate + g.x)) @ g.p
        return g.p.sum() * u + events + np.log(-np.expm1(shape * log_cdf(log_rate + g.c))) @ g.q

    start = min(1 / g.spread, 600) - np.log1p(g.spread)
    found = SharedAndOwn(np.zeros_like, [log_density], [0.0], [g.spread / g.p.sum() ** 0.5], start)
    return np.exp(intervals.grid_quantiles(found.shared, found.weights))
