"""Is the common mean of k normal populations equal to mu0? (Kang, Kim & Lee 2012)"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxbf._engine.settings import EPSILON
from jaxbf._families import frequentist, intervals
from jaxbf._families.moments import CommonMean, Moments, Pairs, pair_features
from jaxbf._numerics import student_product
from jaxbf._numerics.elementary import log, log_hypot
from jaxbf._numerics.rules import Integral
from jaxbf._protocol.capabilities import Tabulation
from jaxbf._protocol.mathematics import Features, Marginals, TrainingMarginals, TrainingRatios
from jaxbf._protocol.reporting import ClassicalTest, Estimate, all_equal, index_if, listed
from jaxbf._protocol.sample import Sample


@dataclass(frozen=True)
class NormalCommonMean(CommonMean):
    """Normal groups with one mean μ and any variances. H1: μ = mu0. H2: μ ≠ mu0.

    The prior is Π 1/σ_i, the default fraction 2k/n, and a training sample one untied pair from each group.

    >>> import jaxbf
    >>> result = jaxbf.fbf(jaxbf.NormalCommonMean(mu0=60.0), jaxbf.datasets.albumin().data)
    >>> result.posterior().round(3)
    array([0.405, 0.595])

    References:
        Kang, Kim & Lee (2012).
    """

    mu0: Any = 0.0

    title = "Common mean of normal populations"
    union = (1,)

    def hypotheses(self, names: Sequence[str]) -> tuple[str, ...]:
        subject = f"the mean of group {names[0]}" if len(names) == 1 else f"the common mean of {listed(names)}"
        return f"{subject} is {float(self.mu0):.15g}", f"{subject} is not {float(self.mu0):.15g}"

    def tabulation(self, n: Any) -> Tabulation | None:
        return Tabulation(self.panels(), ("whole", "fbf"), exact=(0,)) if len(n) == 2 else None

    def known_part(self, statistics: Moments, b: Array, row: str) -> Sequence[Any]:
        return -0.5 * (b * statistics.n * statistics.log_inflation(self.mu0)).sum(), self.log_length(statistics)

    def _marginals(self, statistics: Moments, fractions: Array, integral: Integral) -> Marginals:
        n, spread = statistics.n, statistics.spread
        at_null = -fractions * (n * log_hypot(1.0, statistics.from_value(self.mu0) / spread)).sum()
        error = jnp.stack([4 * EPSILON * (fractions * n.sum() - at_null), integral.error], -1)
        return Marginals(jnp.stack([at_null, integral.log_value], -1), error)

    def training_features(self, sample: Sample, statistics: Moments, group: Any, subsets: Array) -> Features:
        reach = self._reach(statistics)[group]
        from_null = 0.5 * (subsets - self.mu0).sum(0) / statistics.unit
        spread = lax.stop_gradient(statistics.spread[group])

        def weight(gap: Array) -> Array:
            """Return g / (g² + (c − mu0)²), scaled to be near 1."""
            return gap / spread / ((gap / reach) ** 2 + (from_null / reach) ** 2)

        return pair_features(statistics, subsets, weight)

    def training_marginals(self, statistics: Moments, features: Sequence[Pairs]) -> TrainingMarginals | TrainingRatios:
        centres, gaps, weights = zip(*features, strict=True)
        log_scale = lax.stop_gradient((jnp.log(statistics.spread) - 2 * jnp.log(self._reach(statistics))).sum())
        if len(features) <= student_product.MOST_EXPLICIT:
            error = student_product.rounding_error(len(features), gaps[0].dtype)
            return TrainingRatios(student_product.reciprocal(centres, gaps, weights), log_scale, error)
        at_null = sum(log(jnp.where(w > 0, w, 1.0) / gap) for w, gap in zip(weights, gaps, strict=True))
        free = student_product.log_integral(centres, gaps)
        return TrainingMarginals((at_null + log_scale.astype(gaps[0].dtype), free.log_value), free.error)

    def objections(self, statistics: Moments, names: Sequence[str], data: Any) -> list[str]:
        if evidence := frequentist.disagreeing_means(statistics, names):
            return [
                f"The group means disagree ({evidence}), but both hypotheses assume a common mean. "
                "Test the groups apart with NormalMean, or treat them as studies in a MetaAnalysis."
            ]
        return []

    def classical_tests(self, statistics: Moments) -> dict[str, ClassicalTest]:
        return {"gde1": frequentist.gde1(statistics, self.mu0), "gde2": frequentist.gde2(statistics, self.mu0)}

    def null_value(self, groups: int) -> float | None:
        return float(self.mu0)

    def estimates(self, statistics: Any, names: Sequence[str], data: Any) -> list[Estimate]:
        mean = statistics.origin + statistics.unit * intervals.grid_quantiles(*intervals.common_mean(statistics))
        return intervals.named(["common mean"], [mean])

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        if family != "Normal":
            return None
        return index_if(all_equal(parameters["mean"]), 1 * (parameters["mean"][0] != self.mu0))

    def mean_landmarks(self, statistics: Moments) -> tuple[int, Any, Any]:
        return 0, *statistics.means_and_errors()

    def _reach(self, moments: Moments) -> Array:
        return lax.stop_gradient(jnp.hypot(moments.spread, moments.from_value(self.mu0)))
