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
from jaxbf._families.moments import CommonMean, Moments, Pairs, pair_features
from jaxbf._families.scales import EqualScales, InverseGammas
from jaxbf._numerics import student_product
from jaxbf._numerics.elementary import log, log1p
from jaxbf._numerics.rules import Integral
from jaxbf._numerics.special import LOG_2PI, stirling_remainder
from jaxbf._protocol.capabilities import Tabulation
from jaxbf._protocol.mathematics import Features, Marginals, TrainingMarginals, TrainingRatios
from jaxbf._protocol.reporting import ClassicalTest, index_by_equality
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.summaries import LognormalSummary


@dataclass(frozen=True)
class LognormalVariances(EqualScales, CommonMean):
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
    positive = True
    accepts_logs = True
    summary_type, sufficient_for = LognormalSummary, "Lognormal"

    def default_count(self, groups: int) -> int:
        return groups + 1

    def tabulation(self, n: Any) -> Tabulation | None:
        return Tabulation(self.panels(), ("whole", "fbf"), reference=0) if len(n) == 2 else None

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

    def _posterior(self, statistics: Moments, data: Any) -> InverseGammas:
        # Given the common mean, a variance is half the group's sum of squares about it over a gamma variable.
        mean, weights = intervals.common_mean(statistics)
        n, centre, spread = (part[:, None] for part in statistics[:3])
        return InverseGammas(n / 2, np.log(n / 2 * statistics.unit**2 * (spread**2 + (centre - mean) ** 2)), weights)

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
