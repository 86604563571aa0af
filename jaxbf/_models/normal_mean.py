"""Is the mean of one normal population below, at or above mu0?"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.settings import EPSILON
from jaxbf._families import frequentist, intervals
from jaxbf._families.jzs import SIGNS, T_PANELS, OneEffect, Regions, t_statistic, with_t
from jaxbf._families.moments import Moments, NormalData, pair_features
from jaxbf._inputs.published import FStatistic, TStatistic, as_groups
from jaxbf._numerics.elementary import arcsinh, log, log_hypot
from jaxbf._numerics.special import log_cauchy_parts, log_halves, log_outer_tail
from jaxbf._protocol.capabilities import TabulatedMarginals, Tabulation
from jaxbf._protocol.mathematics import Features, Marginals, TrainingMarginals
from jaxbf._protocol.model import Arranged
from jaxbf._protocol.reporting import ClassicalTest, Estimate, side_of_zero
from jaxbf._protocol.sample import Sample


@dataclass(frozen=True)
class NormalMean(OneEffect, NormalData, TabulatedMarginals):
    """One normal sample with unknown variance. H1: μ < mu0. H2: μ = mu0. H3: μ > mu0.

    The prior is 1/σ, the default fraction 2/n, and a training sample any untied pair. There is no AIBF.

    >>> import jaxbf
    >>> data = jaxbf.NormalSummary(n=100, mean=-0.18874858754, variance=1.1202393681252965)
    >>> jaxbf.fbf(jaxbf.NormalMean(0), data).posterior().round(4)
    array([0.3876, 0.5928, 0.0196])

    References:
        O'Hagan (1995); Mulder (2014).
    """

    mu0: Any = 0.0

    title = "Mean of a normal population"
    group_range = (1, 1)
    union = (0, 2)

    def hypotheses(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(f"the mean is {side}{float(self.mu0):.15g}" for side in ("below ", "", "above "))

    def claims(self, names: Sequence[str]) -> tuple[str, ...]:
        # Paired data arrive as one group that is named for its two parts.
        subject = f"the mean difference, {names[0]}," if " − " in names[0] else "the mean"
        return tuple(text.replace("the mean", subject) for text in self.hypotheses(names))

    def arranged(self, data: Any, nan_policy: str) -> Arranged:
        return as_groups(self, data, self.mu0) if isinstance(data, TStatistic | FStatistic) else Arranged(self, data)

    def smallest_count(self, n: Any) -> Any:
        return 1

    def log_marginals(self, statistics: Moments, b: Array, order: int) -> Marginals:
        return self._at(self._distance(statistics), statistics, b, order)

    def adjusted_marginals(self, statistics: Moments, b: Array, order: int) -> Marginals:
        return self._at(jnp.zeros(()), statistics, b, order)

    def effect_regions(self) -> tuple[Any, Regions]:
        return self.mu0, SIGNS

    def tabulation(self, n: Any) -> Tabulation:
        return Tabulation(T_PANELS, ("whole", "fbf", "afbf", "jzs"), reference=1)

    def invariants(self, statistics: Moments, b: Array) -> list[tuple[Array, ...]]:
        return [(arcsinh(t_statistic(statistics, self.mu0)),)]

    def with_invariants(self, n: Any, *point: np.ndarray) -> Moments:
        return with_t(n, point[0], self.mu0)

    def known_part(self, statistics: Moments, b: Array, row: str) -> Sequence[Any] | None:
        return None if row == "jzs" else (0.0, -log(statistics.spread[0]), 0.0)

    def _distance(self, statistics: Moments) -> Array:
        return -statistics.from_value(self.mu0)[0] / statistics.spread[0]

    def _at(self, z: Array, statistics: Moments, b: Array, order: int) -> Marginals:
        """Return the three marginals when mu0 lies ``z`` SDs above the sample mean."""
        a, spread = b * statistics.n[0], statistics.spread[0]
        below, above, error = log_halves(a, z, functools.partial(log_outer_tail, order=order))
        at_null = -a * log_hypot(1.0, z) - jnp.log(spread)
        return Marginals(
            jnp.stack([below, at_null, above]), jnp.stack([error, 4 * EPSILON * (a + abs(at_null)), error])
        )

    def training_features(self, sample: Sample, statistics: Moments, group: Any, subsets: Array) -> Features:
        pairs, untied = pair_features(statistics, subsets, lambda gap: gap)
        return Features((0.5 * (subsets - self.mu0).sum(0) / statistics.unit, pairs.gap), untied)

    def training_marginals(self, statistics: Moments, features: Sequence[Any]) -> TrainingMarginals:
        log_m = log_cauchy_parts(*features[0])
        return TrainingMarginals(log_m, 8 * jnp.finfo(log_m[1].dtype).eps * (8 + sum(map(abs, log_m))))

    def classical_tests(self, statistics: Moments) -> dict[str, ClassicalTest]:
        return {"t_test": frequentist.t_test(statistics, statistics.from_value(self.mu0)[0])}

    def null_value(self, groups: int) -> float | None:
        return float(self.mu0)

    def estimates(self, statistics: Moments, names: Sequence[str], data: Any) -> list[Estimate]:
        return intervals.student(["mean"], *statistics.means_and_errors(), statistics.n - 1)

    def effects(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        n = statistics.n[0]
        size = statistics.from_value(self.mu0)[0] / statistics.spread[0] * np.sqrt(1 - 1 / n)
        found = intervals.standardised(size, n**-0.5, n - 1)
        return [*estimates, *intervals.named([f"standardised difference from {float(self.mu0):.15g}"], [found])]

    def has_orderings(self) -> bool:
        return True

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        return side_of_zero(parameters["mean"][0] - self.mu0) if family == "Normal" else None

    def mean_landmarks(self, statistics: Moments) -> tuple[int, Any, Any]:
        return 1, *statistics.means_and_errors()
