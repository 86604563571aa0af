"""Do gamma populations with one shape have equal means? (Kang & Kang 2006)"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._families import intervals, shared_times
from jaxbf._families.censored import GAMMA, Reduced, equal_or_not, marginals_of, quick_gamma
from jaxbf._families.frequentist import CAUTION_LEVEL, pooling_misleads
from jaxbf._families.scales import EqualScales, InverseGammas, SharedAndOwn, Times, times_of
from jaxbf._families.shapes import between_groups, pair_table, pooled_and_apart
from jaxbf._families.survival import LifetimeModel
from jaxbf._numerics.chebyshev import Panels
from jaxbf._numerics.elementary import Location, log, log1p, log_cosh, log_mean_exp, log_ratio
from jaxbf._numerics.rules import QuickRule
from jaxbf._numerics.special import f_tails
from jaxbf._protocol.capabilities import RunningStatistics, SharedTimes, TabulatedMarginals, Tabulation
from jaxbf._protocol.mathematics import Features, Marginals, SurvivalData, TrainingMarginals
from jaxbf._protocol.reporting import index_by_equality
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.summaries import GammaSummary


class Dispersion(NamedTuple):
    """The statistics of gamma groups.

    ``within`` is each group's Σ log(mean / x), and ``between`` is the increase in their total when the grand mean
    replaces the groups' means. ``rounding`` is the rounding error of ``within`` in data that came as a summary.
    """

    n: Any
    within: Any
    between: Any
    rounding: Any
    log_means: Any


@dataclass(frozen=True)
class GammaMeans(EqualScales, LifetimeModel, TabulatedMarginals, RunningStatistics, SharedTimes):
    """Gamma groups with one unknown shape ν. H1: all means are equal. H2: each group has its own.

    The prior is Π(1/mean)·√(ψ′(ν) − 1/ν), the default fraction 2k/n, and a training sample one pair from each
    group, not all tied. The data may be right-censored.

    >>> import jaxbf
    >>> jaxbf.fbf(jaxbf.GammaMeans(), jaxbf.datasets.hail().data).posterior().round(3)
    array([0.829, 0.171])

    References:
        Kang & Kang (2006).
    """

    title = "Equal means of gamma populations with a common shape"
    compared = "mean"
    diverges_if_constant = "all"
    summary_type = GammaSummary
    order = 192
    study_order = 40
    quick_for = ("censored",)
    fitted_families = ("gamma",)

    def statistics(self, sample: Sample) -> Dispersion:
        anchor = lax.stop_gradient(sample.values[:, :1])
        logs = sample.log_ratio(sample.values, anchor)
        mean_log = sample.mean(logs)
        excess = log_mean_exp(logs - mean_log[:, None], sample.mask / sample.n[:, None], axis=1)
        log_means = sample.log_ratio(anchor[:, 0], anchor[0, 0]) + mean_log + excess
        return Dispersion(sample.n, sample.n * excess, between_groups(sample.n, log_means), jnp.zeros(()), log_means)

    def summary_statistics(self, summary: GammaSummary) -> Dispersion:
        n, log_means = summary.n, log_ratio(summary.mean, summary.mean[0])
        return Dispersion(n, summary._spread(), between_groups(n, log_means), summary._rounding().sum(), log_means)

    def log_marginals(self, statistics: Dispersion, b: Array, order: int) -> Marginals:
        n, by_group, between, rounding, _ = statistics
        within = by_group.sum()
        log_m, error = pooled_and_apart(b * n, b * (within + between), b * within, order)
        # If the values lie close together, their summary has already lost digits to rounding.
        return Marginals(log_m, error + 0.5 * b * n.sum() * rounding / within)

    def tabulation(self, n: Any) -> Tabulation:
        # Each marginal depends on its own dispersion alone. The panels cover shapes from about 0.0001 to a million.
        return Tabulation(Panels(((-15.0, 9.0, 24),), 10), ("whole", "fbf"))

    def invariants(self, statistics: Dispersion, b: Array) -> list[tuple[Array, ...]]:
        n, within, between, *_ = self.weighted(statistics, b) if b.ndim else statistics
        freedom = (n * (1 - 1 / statistics.n)).sum()
        return [(log((within.sum() + between) / freedom),), (log(within.sum() / freedom),)]

    def with_invariants(self, n: Any, *point: np.ndarray) -> Dispersion:
        zeros = np.zeros_like(point[0])
        return Dispersion(n[:, None], (n[:, None] - 1) * np.exp(point), zeros, zeros[:1], np.tile(zeros, (len(n), 1)))

    def censored_marginals(self, lives: SurvivalData, order: int) -> Marginals:
        return equal_or_not(GAMMA, lives, order)

    def quick_censored_marginals(self, lives: SurvivalData, rule: QuickRule) -> Marginals:
        return marginals_of(lives, *quick_gamma(Reduced.of(lives), rule))

    def shared_marginals(self, times: Array, picks: SurvivalData) -> Marginals:
        return shared_times.equal_or_not(GAMMA, times, picks)

    def censored_nodes(self) -> int:
        return 200_000

    def running_terms(self, sample: Sample, first: Sample) -> tuple[Array, ...]:
        logs = sample.log_ratio(sample.values, first.values)
        return logs, jnp.expm1(logs)

    def running_statistics(self, n: Array, sums: Array, first: Sample) -> Dispersion:
        offset = log1p(sums[1] / n)
        log_means = first.log_ratio(first.values[:, 0], first.values[0, 0]) + offset
        return Dispersion(n, n * offset - sums[0], between_groups(n, log_means), jnp.zeros(()), log_means)

    def weighted(self, statistics: Dispersion, b: Array) -> Dispersion:
        n, within, _, rounding, log_means = statistics
        return Dispersion(b * n, b * within, between_groups(b * n, log_means), b.max() * rounding, log_means)

    def training_features(self, sample: Sample, statistics: Dispersion, group: Any, subsets: Array) -> Features:
        excess = log_cosh(0.5 * sample.log_ratio(*subsets))
        mean_log = sample.log_ratio(subsets, lax.stop_gradient(sample.values[0, 0])).mean(0)
        return Features((Location(mean_log + excess), 2 * excess))

    def training_marginals(self, statistics: Dispersion, features: Sequence[Any]) -> TrainingMarginals:
        k, table = len(features), pair_table(len(features))
        within = sum(excess for _, excess in features)
        offsets = [log_mean.minus(features[0][0]) for log_mean, _ in features]
        usable = within > 0
        within = jnp.where(usable, within, 1.0)

        def between() -> Array:
            if k == 2:
                return 4 * log_cosh(0.5 * offsets[1])
            stacked = jnp.stack(jnp.broadcast_arrays(*offsets))
            return 2 * k * log_mean_exp(stacked - stacked.mean(0), 1 / k, axis=0)

        log_m = table.lookup_each(within + between(), within)
        rounding = 64 * k * float(jnp.finfo(within.dtype).eps)
        return TrainingMarginals(log_m, 2 * table.errors.max() + rounding, usable)

    def _posterior(self, statistics: Any, data: Any) -> InverseGammas | SharedAndOwn:
        if isinstance(statistics, SurvivalData):
            return _censored_posterior(data)
        unit = data.mean[0] if isinstance(data, GammaSummary) else data[0][0]
        return _complete_posterior(statistics.n, statistics.within, statistics.log_means + np.log(unit))

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        return index_by_equality(parameters["mean"]) if family in ("Gamma", "Exponential") else None

    def cautions(self, statistics: Dispersion, names: Sequence[str]) -> list[str]:
        # A group's dispersion is close to a χ² with n − 1 degrees of freedom, over twice its shape.
        freedom = statistics.n - 1
        spread = statistics.within / freedom
        wide, narrow = int(np.argmax(spread)), int(np.argmin(spread))
        tail = f_tails(spread[wide] / spread[narrow], freedom[wide], freedom[narrow])[1]
        if len(names) * (len(names) - 1) * tail >= CAUTION_LEVEL:
            return []
        return [
            f"Group {names[wide]} varies far more about its mean than group {names[narrow]}, in relative terms, "
            "but both hypotheses assume a common shape. For two large groups, TwoNormalMeans does not."
        ]

    def objections(self, statistics: Any, names: Sequence[str], data: Any) -> list[str]:
        found = [] if isinstance(statistics, SurvivalData) else self.cautions(statistics, names)
        if not found:
            return []
        # The log of a group's mean has the variance 1 / (shape·n).
        spread = np.sqrt(2 * statistics.within / statistics.n)
        return found if pooling_misleads(statistics.n, statistics.log_means, spread) else []


def _log_gamma_kernel(shape: np.ndarray) -> np.ndarray:
    """Return shape·log(shape) − shape − log Γ(shape), without cancellation."""
    from scipy.special import gammaln

    return np.where(
        shape > 1e4, 0.5 * np.log(shape / (2 * np.pi)) - 1 / (12 * shape), shape * (np.log(shape) - 1) - gammaln(shape)
    )


def _log_gamma_prior(u: np.ndarray) -> np.ndarray:
    """Return the log prior density of u, the log shape."""
    from scipy.special import zeta

    shape = np.exp(u)
    return 0.5 * np.log(np.where(shape > 1e4, 0.5 + 1 / (6 * shape), shape * (shape * zeta(2, shape) - 1)))


def _complete_posterior(n: np.ndarray, within: np.ndarray, log_means: np.ndarray) -> InverseGammas:
    """Return the posterior of the means, for uncensored data.

    Given the shape ν, a mean is ν·Σx over a gamma variable of shape nν.
    """

    def log_density(u: np.ndarray) -> np.ndarray:
        shape = np.exp(u)
        return (
            _log_gamma_prior(u)
            + n.sum() * _log_gamma_kernel(shape)
            - _log_gamma_kernel(n[:, None] * shape).sum(axis=0)
            - shape * within.sum()
        )

    u, weights = intervals.posterior_grid(log_density, np.linspace(-30, 8, 39) + np.log(n.sum() / within.sum()))
    return InverseGammas(n[:, None] * np.exp(u), (log_means + np.log(n))[:, None] + u, weights)


def _censored_posterior(data: Sequence[Any]) -> SharedAndOwn:
    from scipy.special import gammaincc

    def log_density(g: Times, u: np.ndarray, y: np.ndarray) -> np.ndarray:
        shape, excess = np.exp(u), np.log1p(g.p @ np.expm1(g.x) / g.p.sum())
        lasting = np.log(gammaincc(shape[..., None], shape[..., None] * np.exp(g.c - y[..., None]))) @ g.q
        return g.p.sum() * (_log_gamma_kernel(shape) - shape * (np.expm1(excess - y) + y)) + lasting

    groups = [times_of(group, 48) for group in data]
    spread = max(g.spread for g in groups)
    densities, widths = [functools.partial(log_density, g) for g in groups], [spread / g.p.sum() ** 0.5 for g in groups]
    return SharedAndOwn(_log_gamma_prior, densities, [g.middle for g in groups], widths, -2 * np.log(spread))
