"""Do inverse Gaussian populations with one λ have equal means?"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.settings import namespace
from jaxbf._families.frequentist import f_test
from jaxbf._families.scales import EqualScales, SharedAndOwn
from jaxbf._families.shapes import FEW_VALUES_ERROR, log_few_values, log_precision_integral, quick_precision_integral
from jaxbf._numerics.elementary import Location, exp, log1p, log_cosh, log_mean_exp
from jaxbf._numerics.rules import QuickRule
from jaxbf._protocol.capabilities import QuickMarginals, RunningStatistics
from jaxbf._protocol.mathematics import Features, Marginals, TrainingMarginals
from jaxbf._protocol.reporting import ClassicalTest, all_equal, index_by_equality
from jaxbf._protocol.sample import Sample


class Reciprocals(NamedTuple):
    """Each group's size, the log of its mean in a common unit, and Σ (1/x − 1/mean) in that unit."""

    n: Any
    log_mean: Any
    within: Any


@dataclass(frozen=True)
class InverseGaussianMeans(EqualScales, QuickMarginals, RunningStatistics):
    """Inverse Gaussian groups with one unknown λ. H1: all means are equal. H2: each group has its own.

    The prior is (1/λ)·Π mean^(−3/2), the default fraction 2/n_i for group i, and a training sample one pair from each
    group, not all tied. The data must be complete.

    >>> import jaxbf
    >>> data = jaxbf.datasets.ball_bearings_in_two_groups().data
    >>> int(jaxbf.fbf(jaxbf.InverseGaussianMeans(), data).posterior().argmax())
    0

    References:
        The methods of O'Hagan (1995) and Berger & Pericchi (1996).
    """

    title = "Equal means of inverse Gaussian populations with a common λ"
    compared = "mean"
    positive = accepts_logs = True
    diverges_if_constant = "all"
    prefers_by_group = True

    def smallest_count(self, n: Any) -> Any:
        return len(n) / 2

    def statistics(self, sample: Sample) -> Reciprocals:
        anchor = lax.stop_gradient(sample.values[:, :1])
        offset, within = _dispersion(sample.log_ratio(sample.values, anchor), 1.0 * sample.mask)
        log_anchor = sample.log_ratio(anchor[:, 0], anchor[0, 0])
        return Reciprocals(sample.n, log_anchor + offset, within * jnp.exp(-log_anchor))

    def running_terms(self, sample: Sample, first: Sample) -> tuple[Array, ...]:
        logs = sample.log_ratio(sample.values, first.values)
        return jnp.expm1(logs), jnp.expm1(-logs)

    def running_statistics(self, n: Array, sums: Array, first: Sample) -> Reciprocals:
        excess, log_first = sums[0] / n, first.log_ratio(first.values[:, 0], first.values[0, 0])
        return Reciprocals(n, log_first + jnp.log1p(excess), (sums[1] + sums[0] / (1 + excess)) * jnp.exp(-log_first))

    def weighted(self, statistics: Reciprocals, b: Array) -> Reciprocals:
        return Reciprocals(b * statistics.n, statistics.log_mean, b * statistics.within)

    def log_marginals(self, statistics: Reciprocals, b: Array, order: int) -> Marginals:
        n, log_mean, within = self.weighted(statistics, b)
        grand, between = _dispersion(log_mean, n)
        # One vmap computes both hypotheses: under H1 the first block has all the data, and the others are empty.
        counts = jnp.stack([jnp.where(np.arange(len(n)) == 0, n.sum(), 0), n])
        means, spreads = jnp.stack([jnp.full_like(n, grand), log_mean]), within.sum() + jnp.stack([between, 0])
        return Marginals(*jax.vmap(functools.partial(log_precision_integral, order=order))(counts, means, spreads))

    def quick_marginals(self, statistics: Reciprocals, b: Array, table: None, rule: QuickRule) -> Marginals:
        n, log_mean, within = self.weighted(statistics, b)
        grand, between = _dispersion(log_mean, n)
        equal = quick_precision_integral(n.sum()[None], grand[None], within.sum() + between, rule)
        return Marginals(
            *map(jnp.stack, zip(equal, quick_precision_integral(n, log_mean, within.sum(), rule), strict=True))
        )

    def training_features(self, sample: Sample, statistics: Reciprocals, group: Any, subsets: Array) -> Features:
        half_gap = 0.5 * sample.log_ratio(*subsets)
        log_mean = sample.log_ratio(subsets, lax.stop_gradient(sample.values[0, 0])).mean(0) + log_cosh(half_gap)
        return Features((Location(log_mean), 2 * jnp.sinh(half_gap) ** 2))

    def training_marginals(self, statistics: Reciprocals, features: Sequence[Any]) -> TrainingMarginals:
        # The prior depends on the unit, so the means must stay in the same unit as those of the whole data.
        origin, groups = jax.tree.map(jnp.zeros_like, features[0][0]), len(features)
        log_means = [own.minus(origin).astype(float) for own, _ in features]
        usable = functools.reduce(jnp.logical_or, (spread > 0 for _, spread in features))
        inverses = [exp(-log_mean) for log_mean in log_means]
        within = sum(jnp.where(usable, own[1], 1) * inverse for own, inverse in zip(features, inverses, strict=True))
        gaps = [jnp.expm1(log_mean - log_means[0]) for log_mean in log_means]
        excess = sum(gaps) / groups
        between = sum(2 * ((gap - excess) / (1 + excess)) ** 2 * own for gap, own in zip(gaps, inverses, strict=True))
        equal = log_few_values(2 * groups, [log_means[0] + log1p(excess)], within + between)
        error = (groups + 1) * FEW_VALUES_ERROR + 64 * groups * float(jnp.finfo(features[0][1].dtype).eps)
        return TrainingMarginals((equal, log_few_values(2, log_means, within)), error, usable)

    def training_nodes(self) -> int:
        return 10_000

    def classical_tests(self, statistics: Reciprocals) -> dict[str, ClassicalTest]:
        """Return the analysis of reciprocals, which is the likelihood ratio test with its exact F distribution."""
        (n, log_mean, within), xp = statistics, namespace(statistics)
        means = xp.exp(log_mean)
        between = (n * (means / ((n * means).sum() / n.sum()) - 1) ** 2 / means).sum()
        statistic = between / (len(n) - 1) / (within.sum() / (n.sum() - len(n)))
        return {"likelihood_ratio": f_test(statistic, len(n) - 1.0, n.sum() - len(n)).named("Analysis of reciprocals")}

    def _posterior(self, statistics: Reciprocals, data: Any) -> SharedAndOwn:
        n, log_means, within = statistics

        def log_prior(u: np.ndarray) -> np.ndarray:
            """Return the part of the log density that depends on u = log λ alone."""
            return 0.5 * (n.sum() * u - within.sum() * np.exp(u))

        def log_density(size: float, log_mean: float) -> Any:
            return lambda u, y: -0.5 * (y + size * np.exp(u - log_mean) * np.expm1(-y) ** 2)

        start = np.log(n.sum() / within.sum())
        widths = np.minimum(np.exp(0.5 * (log_means - start)) / np.sqrt(n), 1)
        densities = list(map(log_density, n, log_means))
        return SharedAndOwn(log_prior, densities, log_means + np.log(data[0][0]), widths, start)

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        return (
            index_by_equality(parameters["mean"], all_equal(parameters["shape"]))
            if family == "InverseGaussian"
            else None
        )


def _dispersion(logs: Array, weights: Array) -> tuple[Array, Array]:
    """Return the log of the mean and Σ w·(1/x − 1/mean) along the last axis.

    The sum is written with non-negative terms, so nothing cancels.
    """
    share = weights / weights.sum(axis=-1, keepdims=True)
    centre = (share * logs).sum(axis=-1)
    log_mean = centre + log_mean_exp(logs - centre[..., None], share, axis=-1)
    return log_mean, 4 * (weights * jnp.sinh(0.5 * (logs - log_mean[..., None])) ** 2).sum(axis=-1) * jnp.exp(-log_mean)
