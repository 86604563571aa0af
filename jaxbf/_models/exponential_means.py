"""Do exponential populations have equal means?"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._families import intervals
from jaxbf._families.censored import log_exponential, pooled, rounding
from jaxbf._families.maximum_likelihood import crossing_groups
from jaxbf._families.scales import EqualScales, InverseGammas
from jaxbf._families.survival import LifetimeData, blocks_of, log_exponential_marginal
from jaxbf._numerics.elementary import Location, exp, log
from jaxbf._numerics.rules import QuickRule
from jaxbf._observations import Censored
from jaxbf._protocol.capabilities import RunningStatistics, SufficientStatistics
from jaxbf._protocol.mathematics import Features, Marginals, SurvivalData, TrainingMarginals, log_times
from jaxbf._protocol.reporting import Estimate, index_by_equality
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.truth import Totals


@dataclass(frozen=True)
class ExponentialMeans(EqualScales, LifetimeData, RunningStatistics, SufficientStatistics):
    """Exponential groups, perhaps right-censored. H1: all means are equal. H2: each group has its own.

    The prior is Π 1/mean, the default fraction 1/d for a group with d events, and a training sample one event from
    each group.

    >>> import jaxbf
    >>> old, new = jaxbf.Censored([2, 5, 3, 9], [1, 1, 1, 0]), jaxbf.Censored([14, 30, 30, 21], [1, 0, 0, 1])
    >>> jaxbf.fbf(jaxbf.ExponentialMeans(), [old, new]).log_bf[1, 0].round(3).item()
    0.99

    References:
        The methods of O'Hagan (1995) and Berger & Pericchi (1996, 2004).
    """

    title = "Equal means of exponential populations"
    compared = "mean life"
    diverges_if_constant = "never"
    smallest_size = 1
    prefers_by_group = True
    sufficient_for = "Exponential"
    fitted_families = ("exponential",)

    def training_sizes(self, groups: int) -> tuple[int, ...]:
        return (1,) * groups

    def smallest_count(self, n: Any) -> Any:
        return 0

    def running_terms(self, sample: Sample, first: Sample) -> tuple[Array, ...]:
        return (exp(sample.log_ratio(sample.values, first.values)),)

    def running_statistics(self, n: Array, sums: Array, first: Sample) -> SurvivalData:
        """Return n events at each group's mean, which have the likelihood of the lifetimes themselves."""
        log_means = (first.log_ratio(first.values[:, 0], first.values[0, 0]) + log(sums[0] / n))[:, None]
        return SurvivalData(log_means, n[:, None], log_means[:, :0], log_means[:, :0])

    def from_sufficient(self, drawn: Totals) -> tuple[SurvivalData, Array]:
        log_means = (drawn.total - drawn.total[0])[:, None]
        return SurvivalData(log_means, drawn.n[:, None], log_means[:, :0], log_means[:, :0]), drawn.n

    def censored_marginals(self, lives: SurvivalData, order: int) -> Marginals:
        log_m = jnp.stack([log_exponential(pooled(lives)), log_exponential(lives)])
        return Marginals(log_m, rounding(lives, log_m, 1.0))

    def quick_censored_marginals(self, lives: SurvivalData, rule: QuickRule) -> Marginals:
        log_m = jnp.stack([log_exponential_marginal(blocks_of(lives, is_pooled)) for is_pooled in (True, False)])
        return Marginals(log_m, rounding(lives, log_m, 1.0))

    def training_features(self, sample: Sample, statistics: SurvivalData, group: Any, subsets: Array) -> Features:
        return Features(Location(log_times(sample, subsets[0])))

    def training_marginals(self, statistics: SurvivalData, features: Sequence[Location]) -> TrainingMarginals:
        logs = [x.minus(features[0]) for x in features]
        top = lax.stop_gradient(functools.reduce(jnp.maximum, logs))
        equal = math.lgamma(len(logs)) + sum(x - top for x in logs) - len(logs) * log(sum(exp(x - top) for x in logs))
        return TrainingMarginals((equal, 0.0), 8 * jnp.finfo(equal.dtype).eps * (8 * len(logs) + abs(equal)))

    def _posterior(self, statistics: Any, data: Any) -> InverseGammas:
        totals = [(g.time.sum(), g.event.sum()) if isinstance(g, Censored) else (g.sum(), len(g)) for g in data]
        time, events = np.array(totals, float).T
        return InverseGammas(events, np.log(time))

    def effects(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        ratio = self._posterior(statistics, data).of_ratio
        hazards = intervals.ratios("hazard ratio", names, lambda i, j: ratio(j, i))
        return [*hazards, *estimates, *intervals.ratios("ratio of mean lives", names, ratio)]

    def objections(self, statistics: Any, names: Sequence[str], data: Any) -> list[str]:
        return crossing_groups(data, names)

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        if family not in ("Exponential", "Gamma", "Weibull"):
            return None
        is_exponential = family == "Exponential" or (parameters["shape"] == 1).all()
        return index_by_equality(parameters["scale" if family == "Weibull" else "mean"], is_exponential)
