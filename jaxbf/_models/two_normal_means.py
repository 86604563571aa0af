"""Is the first of two normal means below, equal to or above the second? (The Behrens–Fisher problem.)"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._families import frequentist, intervals
from jaxbf._families.moments import Moments, Pairs, TwoSpreads, pair_features
from jaxbf._families.orderings import log_reversed, quick_reversed
from jaxbf._models.normal_mean import NormalMean
from jaxbf._numerics.rules import Integral, QuickRule
from jaxbf._numerics.special import log_cauchy_parts, log_rest, log_whole, outer_tail_table
from jaxbf._numerics.student_product import log_student_product, quick_student_product
from jaxbf._protocol.capabilities import Tabulation
from jaxbf._protocol.mathematics import Features, Marginals, TrainingMarginals
from jaxbf._protocol.model import Model
from jaxbf._protocol.reporting import ClassicalTest, Estimate, side_of_zero
from jaxbf._protocol.sample import Sample


@dataclass(frozen=True)
class TwoNormalMeans(TwoSpreads):
    """Two normal samples with any variances. H1: μ1 < μ2. H2: μ1 = μ2. H3: μ1 > μ2.

    The prior is 1/(σ1 σ2), and a training sample one untied pair from each group. There is no AIBF. The default
    fraction is 2/n_i for group i, and the integrals need b·n_i > 1 in both groups.

    >>> import jaxbf
    >>> jaxbf.afbf(jaxbf.TwoNormalMeans(), [[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]]).posterior().round(2)
    array([0.62, 0.28, 0.1 ])

    References:
        De Santis & Spezzaferri (2001); Mulder (2014).
    """

    title = "Means of two normal populations with any variances"
    group_range = (2, 2)
    union = (0, 2)
    smallest_group_count = 1
    prefers_by_group = True

    def hypotheses(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(
            f"the mean of group {names[0]} {verb} that of group {names[1]}"
            for verb in ("is below", "equals", "is above")
        )

    def smallest_count(self, n: Any) -> Any:
        return n.sum() / n.min()

    def log_marginals(self, statistics: Moments, b: Array, order: int) -> Marginals:
        n, centre, spread = statistics[:3]
        (value,), (error,) = log_student_product(n, centre, spread, b[None], order)
        against = log_reversed(b * n, _first_above(centre), spread, order)
        return _three_marginals(b * n, centre, spread, Integral(value, error), against)

    def quick_table(self, counts: Array, rule: QuickRule) -> Array:
        return outer_tail_table(counts[1], rule)

    def quick_marginals(self, statistics: Moments, b: Array, table: Array, rule: QuickRule) -> Marginals:
        a, centre, spread = b * statistics.n, statistics.centre, statistics.spread
        against = quick_reversed(a, _first_above(centre), spread, table, rule)
        return _three_marginals(a, centre, spread, quick_student_product(a, centre, spread, rule), against)

    def tabulation(self, n: Any) -> Tabulation:
        return Tabulation(self.panels(), ("whole", "fbf"), reference=1)

    def known_part(self, statistics: Moments, b: Array, row: str) -> Sequence[Any]:
        return 0.0, -self.log_length(statistics), 0.0

    def adjusted_marginals(self, statistics: Moments, b: Array, order: int) -> Marginals:
        n, spread = statistics.n, statistics.spread
        (equal,), (error,) = log_student_product(n, jnp.zeros(2), spread, b[None], order)
        half = (log_whole(b * n) + jnp.log(spread)).sum() - np.log(2)
        return Marginals(jnp.stack([half, equal, half]), jnp.full(3, error))

    def for_pairs(self) -> Model:
        return NormalMean(0.0)

    def training_features(self, sample: Sample, statistics: Moments, group: Any, subsets: Array) -> Features:
        return pair_features(statistics, subsets, lambda gap: gap)

    def training_marginals(self, statistics: Moments, features: Sequence[Pairs]) -> TrainingMarginals:
        # Given a pair, a mean has a Cauchy posterior, and so has the difference of two such means.
        first, second = features
        log_m = log_cauchy_parts(first.centre.minus(second.centre), first.gap + second.gap)
        return TrainingMarginals(log_m, 8 * jnp.finfo(log_m[1].dtype).eps * (8 + sum(map(abs, log_m))))

    def classical_tests(self, statistics: Moments) -> dict[str, ClassicalTest]:
        return {"t_test": frequentist.t_test(statistics, statistics.centre[0] - statistics.centre[1])}

    def estimates(self, statistics: Moments, names: Sequence[str], data: Any) -> list[Estimate]:
        from scipy import special

        (means, errors), freedom = statistics.means_and_errors(), statistics.n - 1
        narrow, wide = np.argsort(errors)
        t, weights = intervals.posterior_grid(
            lambda t: -statistics.n[narrow] / 2 * np.log1p(t * t / freedom[narrow]), intervals.spread_about(0, 1, 801)
        )
        about = intervals.mixture_quantiles(
            weights, lambda x: special.stdtr(freedom[wide], (x - errors[narrow] * t) / errors[wide]), 0, errors[wide]
        )
        # The posterior of the difference is symmetric about the difference of the sample means.
        gap = statistics.unit * (statistics.centre[0] - statistics.centre[1]) + (about[2] - about[1]) / 2 * np.array(
            [0, -1, 1]
        )
        return [
            *intervals.student([f"mean of {name}" for name in names], means, errors, freedom),
            *intervals.named([" − ".join(names)], [gap]),
        ]

    def null_value(self, groups: int) -> float | None:
        return 0.0

    def plotted(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        return intervals.on_one_axis(estimates[: len(names)], estimates[len(names) :])

    def effects(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        n, centre, spread = statistics[:3]
        found = intervals.standardised_by_average(centre[0] - centre[1], spread * np.sqrt(n / (n - 1)), n)
        return [estimates[2], *intervals.named(["standardised difference"], [found]), *estimates[:2]]

    def has_orderings(self) -> bool:
        return True

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        return side_of_zero(parameters["mean"][0] - parameters["mean"][1]) if family == "Normal" else None


def _first_above(centre: Array) -> Array:
    """Return the centres, mirrored if the first is the smaller."""
    return jnp.where(centre[0] >= centre[1], centre, -centre)


def _three_marginals(a: Array, centre: Array, spread: Array, equal: Integral, against: Integral) -> Marginals:
    """Return the three marginals, given the integrals for equal means and for the less likely ordering.

    The integral for the other ordering is the whole integral less that one.
    """
    is_above, (less, error) = centre[0] >= centre[1], against
    more = log_rest((log_whole(a) + jnp.log(spread)).sum(), less)
    log_m = jnp.stack([jnp.where(is_above, less, more), equal.log_value, jnp.where(is_above, more, less)])
    return Marginals(log_m, jnp.stack([error, equal.error, error]))
