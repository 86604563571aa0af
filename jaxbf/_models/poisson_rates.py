"""Do Poisson counts have equal rates?"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.settings import namespace
from jaxbf._families import intervals
from jaxbf._families.frequentist import chi_square, overdispersion
from jaxbf._families.scales import EqualScales, InverseGammas
from jaxbf._numerics.elementary import log
from jaxbf._numerics.special import LOG_2PI, stirling_remainder
from jaxbf._protocol.capabilities import RunningStatistics, SufficientStatistics
from jaxbf._protocol.data_kinds import EventCounts
from jaxbf._protocol.mathematics import Features, Marginals, TrainingMarginals
from jaxbf._protocol.reporting import ClassicalTest, Estimate, index_by_equality
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.truth import Totals


class Exposed(NamedTuple):
    count: Array  # type: ignore[assignment]
    exposure: Array


@dataclass(frozen=True)
class PoissonRates(EqualScales, RunningStatistics, SufficientStatistics):
    """Groups of counts with exposures. H1: all rates are equal. H2: each group has its own.

    The prior is Π rate^(−1/2), the default fraction 1 over each group's total count, and a training sample one row
    from each group. Totals alone suffice for the FBF.

    >>> import jaxbf
    >>> totals = [jaxbf.Counts(41, exposure=28010), jaxbf.Counts(15, exposure=19017)]
    >>> jaxbf.fbf(jaxbf.PoissonRates(), totals).log_bf[1, 0].round(3).item()
    0.625

    References:
        The methods of O'Hagan (1995) and Berger & Pericchi (1996).
    """

    title = "Equal rates of Poisson counts"
    compared = "rate"
    data_kind = EventCounts()
    smallest_size = 1
    diverges_if_constant = "never"
    sufficient_for = "Poisson"
    prefers_by_group = True

    def training_sizes(self, groups: int) -> tuple[int, ...]:
        return (1,) * groups

    def smallest_count(self, n: Any) -> Any:
        return 0

    def statistics(self, sample: Sample) -> Exposed:
        return Exposed(sample.n * sample.mean(sample.values), sample.n * sample.mean(sample.exposure))

    def running_terms(self, sample: Sample, first: Sample) -> tuple[Array, ...]:
        return sample.values, sample.exposure

    def running_statistics(self, n: Array, sums: Array, first: Sample) -> Exposed:
        return Exposed(sums[0], sums[1])

    def running_sizes(self, n: Array, sums: Array) -> Array:
        return sums[0]

    def from_sufficient(self, drawn: Totals) -> tuple[Exposed, Array]:
        return Exposed(drawn.total, drawn.exposure), drawn.total

    def weighted(self, statistics: Exposed, b: Array) -> Exposed:
        return Exposed(b * statistics.count, b * statistics.exposure)

    def log_marginals(self, statistics: Exposed, b: Array, order: int) -> Marginals:
        (equal, apart), error = _log_marginals(list(b * statistics.count), list(b * statistics.exposure))
        return Marginals(jnp.stack([equal, apart]), jnp.full(2, error))

    def training_features(self, sample: Sample, statistics: Exposed, group: Any, subsets: Any) -> Features:
        return Features((subsets.count[0], subsets.exposure[0]))

    def training_marginals(self, statistics: Exposed, features: Sequence[Any]) -> TrainingMarginals:
        return TrainingMarginals(*_log_marginals(*zip(*features, strict=True)))

    def classical_tests(self, statistics: Exposed) -> dict[str, ClassicalTest]:
        (count, exposure), xp = statistics, namespace(statistics)
        expected = exposure * count.sum() / exposure.sum()
        statistic = 2 * (count * xp.log(xp.where(count > 0, count / expected, 1))).sum()
        return {"likelihood_ratio": chi_square("Likelihood ratio test", statistic, len(count) - 1)}

    def estimates(self, statistics: Any, names: Sequence[str], data: Any) -> list[Estimate]:
        from scipy import special

        rates = special.gammaincinv(statistics.count[:, None] + 0.5, intervals.LEVELS) / statistics.exposure[:, None]
        return intervals.named([f"rate of {name}" for name in names], rates)

    def effects(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        inverse_rates = InverseGammas(statistics.count + 0.5, np.log(statistics.exposure))
        return [*intervals.ratios("rate ratio", names, lambda i, j: inverse_rates.of_ratio(j, i)), *estimates]

    def objections(self, statistics: Exposed, names: Sequence[str], data: Any) -> list[str]:
        # A group without any count says nothing about the variance.
        used = [group for group in data if group.count.any()] or data
        means = np.concatenate([group.exposure * group.count.sum() / group.exposure.sum() for group in used])
        if evidence := overdispersion(np.concatenate([group.count for group in used]), means, len(means) - len(used)):
            return [
                f"The counts are overdispersed: within the groups {evidence}. The Bayes factor then overstates the "
                "evidence for a difference, and the intervals are too narrow. Pass a negative binomial fit to "
                "Fitted, or use TwoNormalMeans for two large groups with equal exposures."
            ]
        return []

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        return index_by_equality(parameters["rate"]) if family == "Poisson" else None


def _log_marginals(counts: Sequence[Any], exposures: Sequence[Any]) -> tuple[Any, Array]:
    """Return the log marginals with one rate and with a rate for each group, and their error.

    A count y with exposure e contributes Γ(y + ½) / e^(y + ½). Stirling's form lets the large terms cancel
    analytically.
    """
    total, exposure = sum(counts, start=jnp.array(0.5, counts[0].dtype)), sum(exposures[1:], start=exposures[0])
    rate = total / exposure

    def block(a: Array, exposure: Array) -> Array:
        return (
            a * log(a / (rate * exposure))
            - 0.5 * log(a * rate)
            + 0.5 * (LOG_2PI - 1)
            + stirling_remainder(a)
            + log(rate)
        )

    terms = [block(y + 0.5, e) for y, e in zip(counts, exposures, strict=True)]
    error = 8 * jnp.finfo(rate.dtype).eps * (total + sum(abs(term) + 8 for term in terms))
    return (block(total, exposure), sum(terms)), error
