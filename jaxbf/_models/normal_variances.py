"""Do normal populations with any means have equal variances?"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxbf._engine.precision import EPSILON
from jaxbf._families import frequentist
from jaxbf._families.moments import Moments, sample_moments, summary_moments
from jaxbf._numerics.elementary import log
from jaxbf._numerics.special import LOG_2PI, stirling_remainder
from jaxbf._protocol.mathematics import Features, Marginals, TrainingMarginals
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.summaries import LognormalSummary, NormalSummary
from jaxbf._protocol.words import ClassicalTest, all_equal, listed


@dataclass(frozen=True)
class NormalVariances(Model):
    """Normal groups, each with its own mean. H1: all variances are equal. H2: each group has its own.

    With ``log=True`` the same is asked of the natural logs of positive data. The prior is 1/σ² for each
    variance, and a training sample one untied pair from each group. The integrals need b·n_i > 1 in every
    group, so if one has half the mean size or less, the default fraction is 2 / n_i by group and not 2k/n.

    >>> import jaxbf
    >>> data = jaxbf.NormalSummary(n=[17] * 3, mean=[0] * 3, variance=[38.8129, 15.5236, 20.0704])
    >>> jaxbf.fbf(jaxbf.NormalVariances(), data).posterior().round(4)
    array([0.8033, 0.1967])
    """

    log: bool = field(default=False, metadata={"static": True})

    title = "Equal variances of groups with any means"
    group_range = (2, None)
    union = (1,)
    smallest_group_count = 1
    positive = accepts_logs = property(lambda self: bool(self.log))
    summary_type = property(lambda self: LognormalSummary if self.log else NormalSummary)

    def hypotheses(self, names: Sequence[str]) -> tuple[str, ...]:
        variance = "log-variance" if self.log else "variance"
        return f"{listed(names)} have the same {variance}", f"{listed(names)} each have their own {variance}"

    def smallest_count(self, n: Any) -> Any:
        return n.sum() / n.min()

    def statistics(self, sample: Sample) -> Moments:
        return sample_moments(sample, sample.log_ratio if self.log else jnp.subtract)

    def summary_statistics(self, summary: Any) -> Moments:
        return summary_moments(*(getattr(summary, column) for column in summary.columns))

    def log_marginals(self, statistics: Moments, b: Array, order: int) -> Marginals:
        n, spread = statistics.n, statistics.spread / lax.stop_gradient(statistics.spread.max())
        powers = 0.5 * (b * n - 1)
        power = powers.sum()

        def stirling(p: Array) -> Array:
            """log Γ(p) without p log p − p, which joins the sums of squares."""
            return 0.5 * (LOG_2PI - log(p)) + stirling_remainder(p)

        contrasts = powers * (jnp.log(powers / power * (n * spread**2).sum() / n) - 2 * jnp.log(spread))
        rounding = 4 * EPSILON * (8 + powers + abs(contrasts) + b * n / powers).sum()
        return Marginals(jnp.stack([stirling(power), (contrasts + stirling(powers)).sum()]), jnp.full(2, rounding))

    def weighted(self, statistics: Moments, b: Array) -> Moments:
        return statistics.weighted(b)

    def training_features(self, sample: Sample, statistics: Moments, group: Any, subsets: Array) -> Features:
        untied = subsets[0] != subsets[1]
        gap = sample.log_ratio(*subsets) if self.log else subsets[0] - subsets[1]
        gap = jnp.where(untied, abs(gap) / lax.stop_gradient(statistics.unit * statistics.spread.max()), 1.0)
        return Features((gap**2, log(gap)), untied)

    def training_marginals(self, statistics: Moments, features: Sequence[Any]) -> TrainingMarginals:
        k, squares, logs = len(features), sum(part[0] for part in features), sum(part[1] for part in features)
        log_m = math.lgamma(k / 2) - k / 2 * log(math.pi * squares), -logs
        return TrainingMarginals(log_m, 8 * jnp.finfo(log_m[0].dtype).eps * (8 * k + abs(log_m[0]) + abs(logs)))

    def classical_tests(self, statistics: Moments) -> dict[str, ClassicalTest]:
        return {"f_test": frequentist.variance_ratio(statistics)} if len(statistics.n) == 2 else {}

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        suited, spread = ("Lognormal", "log_sd") if self.log else ("Normal", "sd")
        return int(not all_equal(parameters[spread])) if family == suited else None
