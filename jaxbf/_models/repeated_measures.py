"""Do the means of several conditions differ, when each subject is measured in all of them?"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._constraints.statements import equal_neighbours, of_equalities
from jaxbf._engine.settings import EPSILON
from jaxbf._errors import InputError
from jaxbf._families import intervals
from jaxbf._families.anova_terms import (
    FIXED_SCALE,
    against_last,
    balanced,
    log_term_factors,
    prior_in_words,
    without_each,
)
from jaxbf._families.constrained import CoefficientModel
from jaxbf._families.moments import CrossProducts, MatchedColumns
from jaxbf._families.student import Coordinates, Student
from jaxbf._inputs.design.effect_coding import (
    MOST_COLUMNS,
    MOST_TERMS,
    as_factors,
    condition_codes,
    condition_names,
    factorial_terms,
    level_contrasts,
    models_of,
    within_subjects,
)
from jaxbf._numerics.matrices import cholesky, diagonal
from jaxbf._numerics.rules import Integral
from jaxbf._protocol.capabilities import ConventionalPrior, CrossedFactors
from jaxbf._protocol.mathematics import Marginals, Term
from jaxbf._protocol.model import Arranged, Model, with_parameters
from jaxbf._protocol.reporting import CellData, ClassicalTest, Estimate, Estimated
from jaxbf._protocol.truth import Scatter

# A condition counts as determined by the others if they leave less than this share of its variance.
_SINGULAR = 1e-13


class MeanVector(NamedTuple):
    """The number of subjects, and the means with a root of their covariance. ``least`` is that of its `Cholesky`."""

    n: Array
    coordinates: Coordinates
    least: Array


@dataclass(frozen=True)
class RepeatedMeasures(CoefficientModel, MatchedColumns, ConventionalPrior, CrossedFactors):
    """Subjects who are each measured in p conditions. By default H1: all means are equal. H2: unconstrained.

    The data are a column for each condition. They are multivariate normal with any covariance, so sphericity is not
    assumed. The default fraction is (p + 1)/n. If the conditions cross several factors, each default hypothesis leaves
    out one main effect or interaction. The JZS factor is that of `FactorialAnova`, and does assume sphericity.

    Args:
        constraints: Hypotheses about the means, such as ``"before > during > after"``.
        factors: The levels of each within-subject factor, or their number, as in ``{"side": 2, "time": 3}``. Columns
            are matched with the levels in their names; if they have none, the last factor varies fastest. Labels such
            as "left:early", or several columns of labels in long form, show the factors without this.

    >>> import jaxbf
    >>> before, after = [5.1, 6.3, 4.8, 7.0, 5.9, 6.4], [4.2, 5.9, 4.1, 6.1, 5.6, 5.2]
    >>> jaxbf.afbf(jaxbf.RepeatedMeasures("a > b; a = b"), [before, after]).posterior().round(2)
    array([0.99, 0.01])

    References:
        Mulder & Gu (2022).
    """

    constraints: Any = field(default=None, metadata={"static": True})
    factors: Any = field(default=None, kw_only=True, metadata={"static": True})
    _terms: Any = field(default=(), init=False, repr=False, compare=False, metadata={"static": True})
    _cells: Any = field(default=None, init=False, repr=False, compare=False, metadata={"static": True})

    title = "Means of repeated measures, with any covariance"
    compared = "mean"
    overall_test = "Hotelling's test of equal means"
    group_range = (2, None)
    takes_differences = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "factors", as_factors(self.factors))

    def arranged(self, data: Any, nan_policy: str) -> Arranged:
        factors = self.factors or as_factors(getattr(data, "factors", ()) or None)
        return Arranged(with_parameters(self, {"factors": factors}), data)

    def group_names(self, names: Sequence[str]) -> tuple[str, ...]:
        return condition_names(self.factors, super().group_names(names))

    def for_groups(self, names: Sequence[str], covariates: int | None = None) -> Self:
        model, names = super().for_groups(names, covariates), self.group_names(names)
        if self.constraints is not None:
            return model
        terms = factorial_terms(self.factors, names)
        texts = [f"without {term.name}" for term in terms] or ["all the conditions have the same mean"]
        statements = of_equalities(texts, [term.rows for term in terms] or [equal_neighbours(len(names))])
        labels = tuple((term.name, term.within) for term in terms)
        cells = tuple(tuple(own.tolist()) for own in condition_codes(self.factors, names)[1].values())
        return with_parameters(model, {"_statements": statements, "_terms": labels, "_cells": cells})

    def for_pairs(self) -> Model:
        raise InputError('The table was read as differences of pairs; for RepeatedMeasures add layout="matched".')

    def terms(self) -> tuple[Term, ...]:
        own = zip(self._terms, self._statements or (), strict=False)
        return tuple(Term(name, statement.equal, within) for (name, within), statement in own)

    def fewest_groups(self) -> int:
        return max(2, len(self.groups or ()), math.prod(len(levels) for _, levels in self.factors or ()))

    def training_sizes(self, groups: int) -> tuple[int, ...]:
        return (groups + 1,) * groups

    def default_count(self, groups: int) -> int:
        return groups + 1

    def smallest_count(self, n: Any) -> Any:
        return len(n)

    def why_too_few(self, n: Any) -> str | None:
        if n[0] > len(n):
            return None
        return (
            f"There are {n[0]:g} subjects for {len(n)} conditions. Their covariance needs more subjects than "
            "conditions; add subjects, or average over some conditions."
        )

    def from_products(self, found: CrossProducts) -> MeanVector:
        root, _, least = cholesky(found.products)
        size, is_first = len(root), np.arange(len(root)) == 0
        # The columns were the first condition and the differences from it, so the first is added back to the others.
        root = found.unit[:, None] * jnp.where(least > _SINGULAR, root, np.eye(size))
        means = found.origin + found.unit * found.centre
        basis = root + ~is_first[:, None] * root[:1]
        return MeanVector(found.n[0], Coordinates(means[0], jnp.ones(size), ~is_first * means, basis), least)

    def coordinates(self, statistics: MeanVector) -> Coordinates:
        return statistics.coordinates

    def student(self, statistics: MeanVector, b: Any) -> Student:
        size = len(statistics.coordinates.basis)
        return Student(jnp.zeros(size), jnp.eye(size), b * statistics.n - size)

    def rounding(self, statistics: MeanVector, log_m: Array, b: Array) -> Array:
        basis, n = statistics.coordinates.basis, b * statistics.n
        lost = 1 / statistics.least + abs(basis[0, 0] / diagonal(basis)).max()
        return lax.stop_gradient(8 * EPSILON * lost * (len(basis) + jnp.sqrt(n * (1 + abs(log_m))) + abs(log_m)))

    def diverges(self, statistics: MeanVector) -> Any:
        return ~(statistics.least > _SINGULAR)

    def why_no_estimate(self, statistics: MeanVector) -> str | None:
        if not self.diverges(statistics):
            return None
        return (
            "One condition is a linear function of the others, as a total or a constant shift is, so their covariance "
            "is singular. Leave that condition out."
        )

    def why_not(self, method: str) -> str | None:
        if method != "jzs":
            return super().why_not(method)
        if self.constraints is not None:
            return "The JZS factor of RepeatedMeasures tests its terms, and no constraints; use afbf or fbf."
        is_large = self._cells and (len(self._cells[0]) > MOST_COLUMNS or len(self._terms) > MOST_TERMS)
        return f"The JZS factor takes up to {MOST_COLUMNS} conditions and {MOST_TERMS} terms." if is_large else None

    def jzs_scale(self, groups: int) -> float:
        return FIXED_SCALE

    def jzs_prior(self, scale: Any) -> str:
        return f"{prior_in_words(within_subjects(self._cells)[0], scale)}, which assumes sphericity"

    def jzs_is_sampled(self) -> bool:
        return True

    def _models(self, statistics: MeanVector, included: np.ndarray, scale: Any, order: int) -> Integral:
        (coding, columns), (_, _, means, basis), n = within_subjects(self._cells), statistics.coordinates, statistics.n
        unit = lax.stop_gradient(abs(basis).max())
        drawn = Scatter(n[None], means[None] / unit, basis[None] * jnp.sqrt(n) / unit)
        return log_term_factors(coding, balanced(coding, columns[None], drawn), included, scale, 1.0, order)

    def jzs_marginals(self, statistics: MeanVector, scale: Any, order: int) -> Marginals:
        log_m, error = self._models(statistics, without_each(len(self._statements) - 1), scale, order)
        return Marginals(jnp.stack([log_m, 0 * log_m]), jnp.stack([error, 0 * error]), self.diverges(statistics))

    def jzs_subset_factors(self, statistics: MeanVector, scale: Any, order: int) -> Integral:
        return against_last(self._models(statistics, models_of([within for _, within in self._terms]), scale, order))

    def cell_data(self, data: Any, names: Sequence[str]) -> CellData:
        levels, codes = condition_codes(self.factors, self.group_names(names))
        return CellData(levels, {}, codes, [np.transpose(data)])

    def classical_statements(self) -> dict[str, np.ndarray]:
        return {"f_test": equal_neighbours(self._statements[0].equal.shape[1] - 1)}

    def classical_test(self, square: Any, sign: Any, count: int, freedom: Any, is_signed: bool) -> ClassicalTest:
        # Hotelling's test of q contrasts has n − q degrees of freedom, where the posterior has n − p.
        size = self._statements[0].equal.shape[1] - 1
        return super().classical_test(square, sign, count, freedom + size - count, is_signed)

    def estimates(self, statistics: MeanVector, names: Sequence[str], data: Any) -> list[Estimate]:
        means, pairs = np.eye(len(names), len(names) + 1), intervals.compared(len(names))
        labels = [*(f"mean of {name}" for name in names), *(f"{names[i]} − {names[j]}" for i, j in pairs)]
        return self.coefficient_estimates(
            statistics, labels, np.vstack([means, *(means[i] - means[j] for i, j in pairs)])
        )

    def combinations(self, statistics: MeanVector, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return each combination's own posterior, with n − 1 degrees of freedom as in a paired t interval.

        The joint posterior has only n − p, so an interval from it would widen with every other condition.
        """
        centre, scale, freedom = super().combinations(statistics, rows)
        return centre, scale * np.sqrt(freedom / (statistics.n - 1)), float(statistics.n - 1)

    def quoted_rows(self, found: Estimated) -> dict[str, np.ndarray]:
        return level_contrasts(self.factors, found.names) if self._terms else {}

    def effects(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        n, pairs = statistics.n, intervals.compared(len(names))
        gaps = [data[i] - data[j] for i, j in pairs]
        sizes = intervals.named(
            [f"standardised difference, {names[i]} − {names[j]}" for i, j in pairs],
            [intervals.standardised(gap.mean() / gap.std(ddof=1), n**-0.5, n - 1) for gap in gaps],
        )
        return [*estimates[len(names) :], *estimates[: len(names)], *sizes]

    def plotted(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        return intervals.on_one_axis(estimates[: len(names)], estimates[len(names) :])

    def null_value(self, groups: int) -> float | None:
        return 0.0

    def claims(self, names: Sequence[str]) -> tuple[str, ...]:
        if self.constraints is not None or self._terms:
            return super().claims(names)
        return self.hypotheses(names)[0], "the conditions do not all have the same mean"

    def true_point(self, family: str, parameters: dict[str, Any]) -> Any:
        return parameters["mean"] if family in ("Normal", "CorrelatedNormal") else None
