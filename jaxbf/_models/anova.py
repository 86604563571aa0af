"""Do the means of normal groups with one variance differ, and in which order?"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._constraints.statements import Statements, equal_neighbours, of_equalities
from jaxbf._families import effects, intervals
from jaxbf._families.frequentist import CAUTION_LEVEL
from jaxbf._families.linear import LinearModel
from jaxbf._families.moments import Moments, NormalData
from jaxbf._families.student import Coordinates, Student
from jaxbf._numerics.tails import f_tails
from jaxbf._protocol.reporting import Estimate, all_equal, listed
from jaxbf._protocol.sample import Sample


@dataclass(frozen=True)
class Anova(LinearModel, NormalData):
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

    title = "Means of normal groups with one variance (ANOVA)"
    overall_test = "F test of equal means"
    diverges_if_constant = "all"

    def _read(self, names: tuple[str, ...]) -> Statements:
        if self.constraints is not None:
            return super()._read(names)  # type: ignore[return-value]
        if len(names) == 1:
            return of_equalities([f"the mean of {listed(names)} is 0"], [np.eye(1, 2)])
        return of_equalities([f"{listed(names)} have the same mean"], [equal_neighbours(len(names))])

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

    def row_strata(self, groups: int) -> tuple[int, ...]:
        return tuple(range(groups))

    def training_rows(self, sample: Sample, statistics: Moments, group: Array, place: Array) -> Array:
        residuals = (sample.values[group, place] - statistics.origin) / statistics.unit - statistics.centre[group]
        dummies = (group == np.arange(len(statistics.n))[:, None, None]) * lax.rsqrt(statistics.n)[:, None, None]
        return jnp.concatenate([dummies, residuals[None] / _residual(statistics)])

    def classical_statements(self) -> dict[str, np.ndarray]:
        rows = np.vstack([part for one in self._statements for part in (one.equal, *one.pieces)])
        if rows.shape[1] > 2:
            return {"f_test": equal_neighbours(rows.shape[1] - 1)}
        return {"t_test": rows[:1] / rows[0, 0]} if self._statements.share_a_boundary else {}

    def estimates(self, statistics: Moments, names: Sequence[str], data: Any) -> list[Estimate]:
        k = len(names)
        one, other = (part.tolist() for part in np.triu_indices(k * (k <= effects.FEW_GROUPS), 1))
        labels = [f"mean of {name}" for name in names] + [
            f"{names[i]} − {names[j]}" for i, j in zip(one, other, strict=True)
        ]
        means = np.eye(k, k + 1)
        return self.coefficient_estimates(statistics, labels, np.vstack([means, means[one] - means[other]]))

    def null_value(self, groups: int) -> float | None:
        return 0.0 if 1 < groups <= effects.FEW_GROUPS else None

    def plotted(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        return effects.on_one_axis(estimates[: len(names)], estimates[len(names) :])

    def effects(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        n, centre, spread = statistics[:3]
        k, freedom = len(names), n.sum() - len(names)
        sd = spread.max() * np.sqrt(n @ (spread / spread.max()) ** 2 / freedom)
        if k == 1:
            found = effects.standardised(statistics.from_value(0.0)[0] / sd, n[0] ** -0.5, freedom)
            return [*estimates, *intervals.named(["standardised mean"], [found])]
        pairs = effects.compared(k)
        sizes = intervals.named(
            ["standardised difference" + f", {names[i]} − {names[j]}" * (k > 2) for i, j in pairs],
            [
                effects.standardised((centre[i] - centre[j]) / sd, np.sqrt(1 / n[i] + 1 / n[j]), freedom)
                for i, j in pairs
            ],
        )
        if k == 2:
            return [estimates[2], *sizes, *estimates[:2]]
        if k > effects.FEW_GROUPS:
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

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        if family != "Normal":
            return None
        return self._statements.true_at(parameters["mean"], all_equal(parameters["sd"]))


def _residual(statistics: Moments) -> Array:
    """Return the square root of the residual sum of squares. It serves only as a unit, so it has no gradient."""
    n, spread = lax.stop_gradient((statistics.n, statistics.spread))
    return spread.max() * jnp.sqrt(n @ (spread / spread.max()) ** 2)
