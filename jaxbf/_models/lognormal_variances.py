"""Do lognormal populations with one log-mean have equal variances? (Moon 2005)"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.settings import EPSILON
from jaxbf._families import frequentist, intervals
from jaxbf._families.moments import FromMoments, Moments, Pairs, TwoSpreads, pair_features
from jaxbf._numerics import student_product
from jaxbf._numerics.elementary import log, log1p
from jaxbf._numerics.rules import Integral, QuickRule
from jaxbf._numerics.special import LOG_2PI, stirling_remainder
from jaxbf._numerics.student_product import log_student_product, quick_student_product
from jaxbf._protocol.capabilities import QuickMarginals, Tabulation
from jaxbf._protocol.mathematics import Features, Marginals, TrainingMarginals, TrainingRatios
from jaxbf._protocol.model import Model
from jaxbf._protocol.reporting import ClassicalTest, Estimate, index_by_equality, listed
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.summaries import LognormalSummary


@dataclass(frozen=True)
class LognormalVariances(FromMoments, Model, QuickMarginals, TwoSpreads):
    """Lognormal groups whose logs share one mean. H1: the logs have one variance. H2: each group its own.

    The prior is 1/η for each variance η, and the default fraction (k + 1)/n. A training sample is one untied
    pair from each group: with fewer values its marginal under H2 diverges.

    >>> import jaxbf
    >>> result = jaxbf.fbf(jaxbf.LognormalVariances(), jaxbf.datasets.moon_example().data)
    >>> result.posterior().round(4)
    array([0.0183, 0.9817])

    References:
        Moon (2005).
    """

    title = "Equal variances of lognormal populations with a common log-mean"
    compared = "log-variance"
    group_range = (2, None)
    positive = True
    accepts_logs = True
    summary_type, sufficient_for = LognormalSummary, "Lognormal"
    union = (1,)
    order, study_order = 256, 40

    def hypotheses(self, names: Sequence[str]) -> tuple[str, ...]:
        return (f"{listed(names)} have the same log-variance", f"{listed(names)} each have their own log-variance")

    def default_count(self, groups: int) -> int:
        return groups + 1

    def smallest_count(self, n: Any) -> Any:
        return 1

    def log_marginals_at(self, statistics: Moments, fractions: Array, order: int) -> Marginals:
        return self._marginals(statistics, fractions, log_student_product(*statistics[:3], fractions, order))

    def quick_marginals(self, statistics: Moments, b: Array, table: None, rule: QuickRule) -> Marginals:
        return self._marginals(statistics, b, quick_student_product(b * statistics.n, *statistics[1:3], rule))

    def tabulation(self, n: Any) -> Tabulation | None:
        return Tabulation(self.panels(False), ("whole", "fbf"), reference=0) if len(n) == 2 else None

    def _marginals(self, statistics: Moments, fractions: Array, integral: Integral) -> Marginals:
        n, centre, spread = statistics[:3]
        pooled = (n * (spread**2 + (centre - statistics.grand_mean) ** 2)).sum() / n.sum()
        powers, power = 0.5 * fractions[..., None] * n, 0.5 * fractions * n.sum()
        # Every Γ is in Stirling's form, so that the terms of order n log n cancel analytically.
        equal = (
            power * log1p(-0.5 / power)
            - log(power - 0.5)
            + stirling_remainder(power - 0.5)
            + 0.5 * (1 + LOG_2PI + log(math.pi * pooled))
        )
        contrasts = powers * log(pooled / spread**2)
        free = integral.log_value + (contrasts + 0.5 * (LOG_2PI - log(powers)) + stirling_remainder(powers)).sum(-1)
        rounding = 4 * EPSILON * (8 + powers + jnp.abs(contrasts)).sum(-1) + 2 * EPSILON * power / (power - 0.5)
        return Marginals(jnp.stack([equal, free], -1), jnp.stack([rounding, integral.error], -1))

    def weighted(self, statistics: Moments, b: Array) -> Moments:
        return statistics.weighted(b)

    def training_features(self, sample: Sample, statistics: Moments, group: Any, subsets: Array) -> Features:
        return pair_features(statistics, subsets, lambda gap: gap, sample.log_ratio)

    def training_marginals(self, statistics: Moments, features: Sequence[Pairs]) -> TrainingMarginals | TrainingRatios:
        k = len(features)
        centres, gaps, weights = zip(*features, strict=True)
        offsets = [centre.minus(centres[0]) for centre in centres]
        mean = sum(offsets) / k
        half_squares = sum(gap**2 + (offset - mean) ** 2 for gap, offset in zip(gaps, offsets, strict=True))
        log_scale = math.lgamma(k - 0.5) + 0.5 * math.log(math.pi / k)
        if k <= student_product.MOST_EXPLICIT:
            ratio = student_product.reciprocal(centres, gaps, weights, half_squares ** (k - 1) * jnp.sqrt(half_squares))
            return TrainingRatios(ratio, log_scale, student_product.rounding_error(k, ratio.dtype))
        free = student_product.log_integral(centres, gaps)
        return TrainingMarginals((log_scale - (k - 0.5) * log(half_squares), free.log_value), free.error)

    def estimates(self, statistics: Any, names: Sequence[str], data: Any) -> list[Estimate]:
        weights, logs = _log_half_squares(statistics)
        found = [
            intervals.inverse_gamma_mixture(weights, n / 2, own) for n, own in zip(statistics.n, logs, strict=True)
        ]
        return intervals.named([f"log-variance of {name}" for name in names], found)

    def effects(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        (weights, logs), shape = _log_half_squares(statistics), statistics.n / 2

        def ratio(i: int, j: int) -> np.ndarray:
            return intervals.gamma_ratio(logs[i] - logs[j], shape[j], shape[i], weights)

        return [*intervals.ratios("ratio of log-variances", names, ratio), *estimates]

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        return index_by_equality(parameters["log_sd"]) if family == "Lognormal" else None

    def objections(self, statistics: Moments, names: Sequence[str], data: Any) -> list[str]:
        if evidence := frequentist.disagreeing_means(statistics, names):
            return [
                f"The log-means differ ({evidence}), but both hypotheses assume a common log-mean. This test can "
                "then favour H2 although the variances are equal. Use NormalVariances(log=True) instead "
                "(on the command line, --model normal-variances --log)."
            ]
        return []

    def classical_tests(self, statistics: Moments) -> dict[str, ClassicalTest]:
        return {"f_test": frequentist.variance_ratio(statistics)} if len(statistics.n) == 2 else {}


def _log_half_squares(statistics: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior weights of a grid of common means, and each group's log half sum of squares about them."""
    mean, weights = intervals.common_mean(statistics)
    n, centre, spread = (part[:, None] for part in statistics[:3])
    return weights, np.log(n / 2 * statistics.unit**2 * (spread**2 + (centre - mean) ** 2))
