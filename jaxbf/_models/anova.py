"""Do the means of normal groups with one variance differ, and in which order?"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._constraints.statements import Statements, equal_neighbours, of_equalities
from jaxbf._engine.settings import is_traced
from jaxbf._errors import InputError
from jaxbf._families import intervals
from jaxbf._families.constrained import LinearModel
from jaxbf._families.frequentist import CAUTION_LEVEL, pooling_misleads
from jaxbf._families.jzs import T_PANELS, OneEffect, Regions, effect_regions, log_unequal_means, t_statistic, with_t
from jaxbf._families.moments import Moments, NormalData
from jaxbf._families.student import Coordinates, Student
from jaxbf._inputs.published import FromF, FromT, FStatistic, TStatistic, as_groups
from jaxbf._numerics.elementary import arcsinh
from jaxbf._numerics.special import f_tails
from jaxbf._protocol.capabilities import CrossedFactors, TabulatedMarginals, Tabulation
from jaxbf._protocol.mathematics import Marginals
from jaxbf._protocol.model import Arranged, with_parameters
from jaxbf._protocol.reporting import CellData, Estimate, index_if, listed
from jaxbf._protocol.sample import Sample

_NO_JZS = (
    "The JZS factor of Anova tests that all means are equal, and for one or two groups a direction or an interval of "
    "the effect. For other hypotheses use afbf or fbf."
)
_STANDARDISED = "The JZS factor takes the ends of an interval as standardised effects, and not in the unit of the data."
# An interval that lies wholly beyond this many standard deviations was surely meant in the unit of the data.
_LARGEST_EFFECT = 3
_RAW_INTERVAL = (
    f"{_STANDARDISED} These ends are too large for that; divide them by the standard deviation, or use afbf."
)


@dataclass(frozen=True)
class Anova(OneEffect, LinearModel, NormalData, TabulatedMarginals, CrossedFactors):
    """Normal groups with one variance. By default H1: all means are equal. H2: unconstrained.

    The prior is 1/σ. For k groups the default fractions are (k + 1)/(k·n_g), and a training sample is an untied pair
    from one group and a value from each other. One group is by default tested for a mean of 0.

    Args:
        constraints: Hypotheses about the means, such as ``["a > b > c", "a = b = c", "complement"]``.
        groups: Names for groups that have no labels, as in a study. They also go by a, b, c, …

    >>> import jaxbf
    >>> data = jaxbf.NormalSummary([10] * 3, [5.53, 5.03, 4.66], [0.2, 0.34, 0.63], names=("a", "b", "c"))
    >>> jaxbf.afbf(jaxbf.Anova(["a > b > c", "a = b = c", "complement"]), data).posterior().round(2)
    array([0.92, 0.05, 0.03])

    References:
        O'Hagan (1995); Mulder (2014).
    """

    constraints: Any = field(default=None, metadata={"static": True})
    # For each way in which a study's methods read an interval: whether its ends are standardised effects.
    _readings: Any = field(default=frozenset({False}), init=False, repr=False, compare=False, metadata={"static": True})

    title = "Means of normal groups with one variance (ANOVA)"
    compared = "mean"
    overall_test = "F test of equal means"
    diverges_if_constant = "all"

    def _read(self, names: tuple[str, ...]) -> Statements:
        if self.constraints is not None:
            return super()._read(names)  # type: ignore[return-value]
        if len(names) == 1:
            return of_equalities([f"the mean of {listed(names)} is 0"], [np.eye(1, 2)])
        return of_equalities([f"{listed(names)} have the same mean"], [equal_neighbours(len(names))])

    def arranged(self, data: Any, nan_policy: str) -> Arranged:
        if not isinstance(data, TStatistic | FStatistic):
            return Arranged(self, data)
        if isinstance((found := as_groups(self, data)).data, FromT):
            names = [str(at + 1) for at in range(len(found.data.n))]
            regions = effect_regions(self._read(self.group_names(names)))
            if regions is None or regions[0]:
                raise InputError("A t tests its effect against 0; for other constraints give a NormalSummary.")
        return found

    def coefficients(self, groups: int) -> int:
        return groups

    def has_independent_coefficients(self) -> bool:
        return True

    def weighted(self, statistics: Moments, b: Array) -> Moments:
        return statistics.weighted(b)

    def coordinates(self, statistics: Moments) -> Coordinates:
        scale = statistics.unit * _residual(statistics) * lax.rsqrt(statistics.n)
        return Coordinates(
            statistics.origin, jnp.ones_like(scale), statistics.unit * statistics.centre, jnp.diag(scale)
        )

    def student(self, statistics: Moments, b: Any) -> Student:
        n, squares = statistics.n, statistics.n @ (statistics.spread / _residual(statistics)) ** 2
        return Student(jnp.zeros_like(n), jnp.sqrt(squares) * np.eye(len(n)), b * n.sum() - len(n))

    def for_groups(self, names: Sequence[str], covariates: int | None = None) -> Self:
        model = super().for_groups(names, covariates)
        if self.jzs_is_informed() and model.effect_regions() is None:
            raise InputError("effect_prior is the prior of one mean or of the difference of two; choose two groups.")
        return model

    def effect_regions(self) -> tuple[Any, Regions] | None:
        return effect_regions(self._statements)

    def jzs_scale(self, groups: int) -> float:
        return super().jzs_scale(groups) if groups <= 2 else 0.5

    def cell_data(self, data: Any, names: Sequence[str]) -> CellData:
        return CellData({"": names}, {"": np.arange(len(names))}, {}, [group[:, None] for group in data])

    def why_not(self, method: str) -> str | None:
        if method != "jzs" or self._statements is None:
            return super().why_not(method)
        if (found := effect_regions(self._statements)) is None:
            size = self._statements[0].equal.shape[1] - 1
            known = {
                self._statements.index_of(rows, rows[:0]) for rows in (equal_neighbours(size), np.empty((0, size + 1)))
            }
            return None if size > 2 and set(range(len(self._statements))) <= known else _NO_JZS
        ends = [abs(end) for region in found[1] for piece in region for end in piece]
        return _RAW_INTERVAL if _LARGEST_EFFECT < min(ends) < np.inf else None

    def jzs_caution(self) -> str | None:
        return None if self._statements.share_a_boundary else _STANDARDISED

    def jzs_marginals(self, statistics: Moments, scale: Any, order: int) -> Marginals:
        if self.effect_regions():
            return super().jzs_marginals(statistics, scale, order)
        is_free = np.array([[not len(one.equal) for one in self._statements], [False] * len(self._statements)])
        return Marginals(*(is_free * part for part in log_unequal_means(statistics, scale, order)))

    def tabulation(self, n: Any) -> Tabulation | None:
        # The JZS factor depends on t alone, or on F alone if the groups are equal. The others are closed forms.
        has_one_statistic = len(n) <= 2 or (not is_traced(n) and n.min() == n.max())
        return Tabulation(T_PANELS, ("jzs",), reference=0) if has_one_statistic else None

    def invariants(self, statistics: Moments, b: Array) -> list[tuple[Array, ...]]:
        if found := effect_regions(self._statements):
            return [(arcsinh(t_statistic(statistics, found[0])),)]
        n, between = statistics.n, statistics.n @ (statistics.centre - statistics.grand_mean) ** 2
        return [(arcsinh(jnp.sqrt(between * n.sum() / (n @ statistics.spread**2))),)]

    def with_invariants(self, n: Any, *point: np.ndarray) -> Moments:
        if found := effect_regions(self._statements):
            return with_t(n, point[0], found[0])
        centre = np.eye(len(n), 1) * np.sinh(*point) / np.sqrt(n[0] * (1 - 1 / len(n)))
        return Moments(n[:, None], centre, (ones := np.ones_like(centre)), 0 * ones[0], ones[0])

    def row_strata(self, groups: int) -> tuple[int, ...]:
        return tuple(range(groups))

    def training_rows(self, sample: Sample, statistics: Moments, group: Array, place: Array) -> Array:
        residuals = (sample.values[group, place] - statistics.origin) / statistics.unit - statistics.centre[group]
        dummies = (group == np.arange(len(statistics.n))[:, None, None]) * lax.rsqrt(statistics.n)[:, None, None]
        return jnp.concatenate([dummies, residuals[None] / _residual(statistics)])

    def classical_statements(self) -> dict[str, np.ndarray]:
        rows = self._statements.rows
        if rows.shape[1] > 2:
            return {"f_test": equal_neighbours(rows.shape[1] - 1)}
        return {"t_test": rows[:1] / rows[0, 0]} if self._statements.share_a_boundary else {}

    def estimates(self, statistics: Moments, names: Sequence[str], data: Any) -> list[Estimate]:
        if isinstance(data, FromF):
            return []
        k = len(names)
        one, other = (part.tolist() for part in np.triu_indices(k * (k <= intervals.FEW_GROUPS), 1))
        labels = [f"mean of {name}" for name in names] + [
            f"{names[i]} − {names[j]}" for i, j in zip(one, other, strict=True)
        ]
        means = np.eye(k, k + 1)
        return self.coefficient_estimates(statistics, labels, np.vstack([means, means[one] - means[other]]))

    def null_value(self, groups: int) -> float | None:
        return 0.0 if 1 < groups <= intervals.FEW_GROUPS else None

    def plotted(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        return intervals.on_one_axis(estimates[: len(names)], estimates[len(names) :])

    def effects(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        if isinstance(data, FromF):
            return self.r_squared(statistics)
        n, centre, spread = statistics[:3]
        k, freedom = len(names), n.sum() - len(names)
        sd = spread.max() * np.sqrt(n @ (spread / spread.max()) ** 2 / freedom)
        if k == 1:
            found = intervals.standardised(statistics.from_value(0.0)[0] / sd, n[0] ** -0.5, freedom)
            return [*estimates, *intervals.named(["standardised mean"], [found])]
        pairs = intervals.compared(k)
        sizes = intervals.named(
            ["standardised difference" + f", {names[i]} − {names[j]}" * (k > 2) for i, j in pairs],
            [
                intervals.standardised((centre[i] - centre[j]) / sd, np.sqrt(1 / n[i] + 1 / n[j]), freedom)
                for i, j in pairs
            ],
        )
        if k == 2:
            return sizes if isinstance(data, FromT) else [estimates[2], *sizes, *estimates[:2]]
        if k > intervals.FEW_GROUPS:
            means, labels = np.eye(k, k + 1), [f"{names[0]} − {name}" for name in names[1:]]
            estimates = [*estimates, *self.coefficient_estimates(statistics, labels, means[0] - means[1:])]
        return [*self.r_squared(statistics), *estimates, *sizes]

    def claims(self, names: Sequence[str]) -> tuple[str, ...]:
        if self.constraints is not None:
            return super().claims(names)
        differ = f"{listed(names)} do not {'all ' * (len(names) > 2)}have the same mean"
        rival = f"the mean of {listed(names)} is not 0" if len(names) == 1 else differ
        return self.hypotheses(names)[0], rival

    def cautions(self, statistics: Moments, names: Sequence[str]) -> list[str]:
        (used,) = np.nonzero((statistics.n > 1) & (statistics.spread > 0))
        freedom = statistics.n[used] - 1
        variances = statistics.spread[used] ** 2 * (freedom + 1) / freedom
        wide, narrow, names = variances.argmax(), variances.argmin(), [names[at] for at in used.tolist()]
        ratio = variances[wide] / variances[narrow]
        if (
            ratio < 3
            or len(used) * (len(used) - 1) * f_tails(ratio, freedom[wide], freedom[narrow])[1] >= CAUTION_LEVEL
        ):
            return []
        return [
            f"The variance of group {names[wide]} is {ratio:.3g} times that of group {names[narrow]}, but "
            "all hypotheses assume one variance. Transform the data, or compare two groups with TwoNormalMeans."
        ]

    def objections(self, statistics: Moments, names: Sequence[str], data: Any) -> list[str]:
        found = self.cautions(statistics, names)
        return found if found and pooling_misleads(*statistics[:3]) else []

    def for_methods(self, methods: Sequence[str]) -> Self:
        if "jzs" not in methods or not self.jzs_caution():
            return self
        return with_parameters(self, {"_readings": frozenset(method == "jzs" for method in methods)})

    def true_point(self, family: str, parameters: dict[str, Any]) -> Any:
        if family != "Normal":
            return None
        sd = (parameters["sd"] ** 2).mean() ** 0.5
        return parameters["mean"] / sd if True in self._readings else parameters["mean"]

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        found = super().true_hypothesis(family, parameters)
        if found is None or len(self._readings) == 1:
            return found
        # Methods that read the ends differently share a true hypothesis only if both readings give the same one.
        return index_if(found == self._statements.true_at(parameters["mean"]), found)


def _residual(statistics: Moments) -> Array:
    """Return the square root of the residual sum of squares. It serves only as a unit, so it has no gradient."""
    n, spread = lax.stop_gradient((statistics.n, statistics.spread))
    return spread.max() * jnp.sqrt(n @ (spread / spread.max()) ** 2)
