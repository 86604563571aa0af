"""Are lifetimes exponential, Weibull, gamma or lognormal?"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.settings import EPSILON
from jaxbf._families import shared_times
from jaxbf._families.censored import (
    GAMMA,
    LOGNORMAL,
    WEIBULL,
    Reduced,
    log_exponential,
    log_marginal,
    marginals_of,
    quick_gamma,
    quick_lognormal,
)
from jaxbf._families.shapes import log_shape_integral, pair_table, shape_integral_table, tabulated_shape_integral
from jaxbf._families.survival import LifetimeModel, blocks_of, log_exponential_marginal, log_weibull_marginal
from jaxbf._numerics.elementary import log, log1p, log_cosh, log_mean_exp
from jaxbf._numerics.rules import Integral, QuickRule
from jaxbf._numerics.special import LOG_2PI, stirling_remainder
from jaxbf._protocol.capabilities import SharedTimes
from jaxbf._protocol.mathematics import Features, Marginals, SurvivalData, TrainingMarginals
from jaxbf._protocol.reporting import Decisions, index_if
from jaxbf._protocol.sample import Sample


class Logs(NamedTuple):
    """One sample's logs ``y`` less their mean, log(arithmetic mean / geometric mean), and the SD of the logs."""

    y: Array
    mask: Array
    excess: Array
    spread: Array

    def lives(self, b: Array) -> SurvivalData:
        y = self.y[None]
        return SurvivalData(y, b * self.mask[None], y[:, :0], y[:, :0])


@dataclass(frozen=True)
class LifetimeFamily(LifetimeModel, SharedTimes):
    """One positive sample. H1: exponential. H2: Weibull. H3: gamma. H4: lognormal.

    The priors are the reference priors: 1/mean; 1/(shape·scale); √(ψ′(ν) − 1/ν)/mean; and 1/σ. The default
    fraction is 2/n, and a training sample any untied pair. No family holds all the others, so there is no AIBF
    or EIBF; use the FBF, MIBF or GIBF. The data may be right-censored.

    >>> import jaxbf
    >>> jaxbf.fbf(jaxbf.LifetimeFamily(), jaxbf.datasets.ball_bearings().data).posterior().round(2)
    array([0.  , 0.21, 0.43, 0.36])

    References:
        The methods of O'Hagan (1995) and Berger & Pericchi (1996, 2004).
    """

    title = "Family of a lifetime distribution"
    group_range = (1, 1)
    order = 192
    fitted_families = ("exponential", "weibull", "gamma", "lognormal")

    def hypotheses(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(f"the data are {family}" for family in ("exponential", "Weibull", "gamma", "lognormal"))

    def nulls(self, hypotheses: int) -> tuple[int, ...]:
        return (0,)

    def statistics(self, sample: Sample) -> Logs:
        logs = sample.log_ratio(sample.values, lax.stop_gradient(sample.values[:, :1]))
        y, mask, n = (logs - sample.mean(logs)[:, None])[0], sample.mask[0], sample.n[0]
        spread = jnp.sqrt(sample.mean(y[None] ** 2)[0])
        return Logs(y, mask, log_mean_exp(y, mask / n, axis=0), spread)

    def log_marginals(self, statistics: Logs, b: Array, order: int) -> Marginals:
        a = b * statistics.mask.sum()
        gamma = log_shape_integral(a[None], np.ones(1, bool), a * statistics.excess, order)
        # That rule takes half of the order as its nodes, and its terms cancel from a size of a·log a.
        value, error = log_marginal(WEIBULL, statistics.lives(b), 2 * order)
        return self._marginals(statistics, a, Integral(value, error + EPSILON * a * log1p(a)), gamma)

    def quick_table(self, counts: Array, rule: QuickRule) -> Array:
        return shape_integral_table(counts[0], rule)

    def quick_marginals(self, statistics: Logs, b: Array, table: Array, rule: QuickRule) -> Marginals:
        a, weibull = b * statistics.mask.sum(), log_weibull_marginal(blocks_of(statistics.lives(b)), rule)
        gamma = tabulated_shape_integral(table, a, a * statistics.excess, rule)
        return self._marginals(statistics, a, weibull, gamma)

    def _marginals(self, statistics: Logs, a: Array, weibull: Integral, gamma: Integral) -> Marginals:
        # All four marginals are divided by Γ(a)·a^(−a), and the data by their geometric mean.
        common, p = 0.5 * (LOG_2PI - jnp.log(a)) - a + stirling_remainder(a), 0.5 * (a - 1)
        by_scale = 0.5 * (LOG_2PI - jnp.log(p)) + stirling_remainder(p) - p * (1 + log1p(0.5 / p))
        lognormal = by_scale - p * (LOG_2PI + 2 * jnp.log(statistics.spread)) - 0.5 * jnp.log(4 * a)
        log_m = jnp.stack(
            [
                -a * statistics.excess,
                weibull.log_value - common,
                gamma.log_value - 0.5 * a * LOG_2PI - common,
                lognormal - common,
            ]
        )
        return Marginals(
            log_m, jnp.stack([0.0, weibull.error, gamma.error, 0.0]) + 8 * EPSILON * (a + a / p + abs(log_m))
        )

    def censored_marginals(self, lives: SurvivalData, order: int) -> Marginals:
        shaped = (log_marginal(family, lives, order) for family in (WEIBULL, GAMMA, LOGNORMAL))
        return marginals_of(lives, Integral(log_exponential(lives), 0.0), *shaped)

    def quick_censored_marginals(self, lives: SurvivalData, rule: QuickRule) -> Marginals:
        blocks, reduced = blocks_of(lives), Reduced.of(lives)
        shaped = log_weibull_marginal(blocks, rule), *quick_gamma(reduced, rule), *quick_lognormal(reduced, rule)
        return marginals_of(lives, Integral(log_exponential_marginal(blocks), 0.0), *shaped)

    def shared_marginals(self, times: Array, picks: SurvivalData) -> Marginals:
        return shared_times.exponential_or((WEIBULL, GAMMA, LOGNORMAL), times, picks)

    def censored_nodes(self) -> int:
        return 200_000

    def decisions(self, test: str | None, hypotheses: int) -> Decisions:
        return Decisions(0, 1, 1)

    def training_features(self, sample: Sample, statistics: Logs, group: Any, subsets: Array) -> Features:
        untied = subsets[0] != subsets[1]
        half_gap = jnp.where(untied, 0.5 * jnp.abs(sample.log_ratio(*subsets)), 1.0)
        dispersion = 2 * log_cosh(half_gap)
        return Features((dispersion, log(dispersion), log(half_gap)), untied)

    def training_marginals(self, statistics: Logs, features: Sequence[Any]) -> TrainingMarginals:
        # The marginals are multiplied by 4·x1·x2. For a pair, all location–scale families in the logs have the same
        # one.
        table, ((dispersion, log_dispersion, log_half_gap),) = pair_table(1), features
        gamma = table.lookup(0, dispersion) + math.log(2 / math.pi)
        rounding = 8 * jnp.finfo(gamma.dtype).eps * (16 + dispersion + abs(log_dispersion))
        return TrainingMarginals((-dispersion, -log_half_gap, gamma, -log_half_gap), table.errors.max() + rounding)

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        if family in ("Weibull", "Gamma", "GenExp"):
            differs = parameters["shape"][0] != 1
            return index_if((family != "GenExp") | (parameters["shape"][0] == 1), differs * (1 + (family == "Gamma")))
        return {"Exponential": 0, "Lognormal": 3}.get(family)
