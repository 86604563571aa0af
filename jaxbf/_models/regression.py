"""Which terms of a normal linear regression matter, and how are its coefficients ordered?"""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._constraints.statements import Statements
from jaxbf._engine.settings import EPSILON
from jaxbf._errors import InputError
from jaxbf._families.anova_terms import (
    FIXED_SCALE,
    Products,
    against_last,
    log_term_factors,
    prior_in_words,
    without_each,
)
from jaxbf._families.constrained import LinearModel
from jaxbf._families.gram_matrix import GramMatrix, from_scatter, products, subset_distances, whitener_of
from jaxbf._families.jzs import log_slopes
from jaxbf._families.regression_terms import NORMAL, RegressionTerms, reported_combinations
from jaxbf._families.student import Coordinates, Student, distances, from_whitener
from jaxbf._inputs.design.design_matrix import plain_layout
from jaxbf._inputs.design.effect_coding import MOST_COLUMNS, MOST_TERMS, models_of
from jaxbf._inputs.published import FStatistic, RegressionSummary, as_regression
from jaxbf._models.generalized_regression import FAMILIES
from jaxbf._numerics.rules import Integral
from jaxbf._protocol.capabilities import SufficientStatistics
from jaxbf._protocol.data_kinds import DataKind, RegressionRows
from jaxbf._protocol.mathematics import Marginals, Term
from jaxbf._protocol.model import Arranged
from jaxbf._protocol.reporting import Estimate
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.truth import Scatter


@dataclass(frozen=True)
class Regression(RegressionTerms, LinearModel, SufficientStatistics):
    """A linear, logistic, Poisson or Cox regression.

    By default each hypothesis leaves out one term, and the last is unconstrained.

    A linear regression has the prior 1/σ. For K coefficients the default fractions are (K + 1)/(J·n_g), where the J
    groups are the combinations of factor levels that occur. A training sample is any K + 1 rows whose [X y] is
    nonsingular. The other families approximate each marginal about the maximum of its own likelihood.

    Args:
        formula: Such as ``"y ~ dose * site + log(weight)"``, for a frame or a file. The first factor takes a mean for
            each level in place of the intercept. Without a formula the data are ``(X, y)``, an intercept is added,
            and the slopes are x1, x2, …
        constraints: Hypotheses about the coefficients, such as ``["x1 > x2 > 0", "complement"]``.
        intercept: False leaves it out, for arrays. In a formula write ``- 1``.
        family: "binomial" for binary outcomes or `Trials`, "poisson" for counts or `Counts`, and "cox" for lifetimes,
            which may be `Censored`. A table names the extra column with ``trials=``, ``exposure=`` or ``event=``.

    >>> import jaxbf
    >>> frame = {"y": [1.2, 2.3, 2.8, 4.4, 4.9, 6.3], "x": [1, 2, 3, 4, 5, 6]}
    >>> report = jaxbf.analyze(jaxbf.Regression("y ~ x"), frame)
    >>> report.hypotheses, int(report.posterior("fbf").argmax())
    (('without x', 'unconstrained'), 1)

    References:
        O'Hagan (1995); Berger & Pericchi (1996).
    """

    title = "Normal linear regression"
    overall_test = "F test of all the terms"
    data_kind = RegressionRows(DataKind())
    summary_type = RegressionSummary
    truth = sufficient_for = "Linear"

    def __new__(cls, *args: Any, **options: Any) -> Any:
        # Each family has other capabilities, and so is a class of its own.
        if (family := options.get("family")) not in (*NORMAL, *FAMILIES):
            raise InputError(f'family is {family!r}; choose "binomial", "poisson" or "cox", or omit it.')
        return object.__new__(cls) if family in NORMAL else FAMILIES[str(family)](*args, **options)

    def arranged(self, data: Any, nan_policy: str) -> Arranged:
        return self._from_f(data) if isinstance(data, FStatistic) else super().arranged(data, nan_policy)

    def _from_f(self, data: FStatistic) -> Arranged:
        if self.formula is not None or self.constraints is not None or not self.intercept:
            raise InputError("An F tests all the slopes at once; give Regression() without a formula or constraints.")
        summary, slopes = as_regression(data)
        layout = plain_layout(None, ("1",), slopes, True)
        together = Term("the set of predictors", np.vstack([term.rows for term in layout.terms]), ())
        return Arranged(self._with(replace(layout, terms=(together,), is_of_table=True)), summary)

    def coefficients(self, groups: int) -> int:
        return len(self._layout.names)

    def has_independent_coefficients(self) -> bool:
        return self._layout.means.shape[1] == len(self._layout.names)

    def statistics(self, sample: Sample) -> GramMatrix:
        return products(sample, self._layout.means)

    def from_sufficient(self, drawn: Scatter) -> tuple[GramMatrix, Array]:
        return from_scatter(drawn, self._layout.means), drawn.n

    def summary_statistics(self, summary: RegressionSummary) -> GramMatrix:
        # Any orthonormal predictors will do, with the response along the first.
        size = len(self._layout.names) + 1
        whitener = jnp.eye(size).at[1, -1].set(-jnp.sqrt(summary.odds[0]))
        return GramMatrix(summary.n, jnp.eye(size)[None], whitener, jnp.zeros(size - 1), jnp.ones(size - 1), False)

    def weighted(self, statistics: GramMatrix, b: Array) -> GramMatrix:
        return statistics._replace(n=b * statistics.n, gram=b[:, None, None] * statistics.gram)

    def coordinates(self, statistics: GramMatrix) -> Coordinates:
        return statistics.coordinates(self._layout.means.shape[1])

    def student(self, statistics: GramMatrix, b: Any) -> Student:
        return from_whitener(whitener_of(statistics.gram.sum(axis=0)), b * statistics.n.sum() - len(self._layout.names))

    def rounding(self, statistics: GramMatrix, log_m: Array, b: Any) -> Array:
        # The error grows as the columns come close to collinear.
        rows, lost = statistics.n.sum(), abs(statistics.whitener).max()
        growth = jnp.sqrt(1 + rows * (1 + abs(log_m))) + abs(log_m)
        return lax.stop_gradient(4 * EPSILON * lost * jnp.sqrt(rows) * growth)

    def diverges(self, statistics: GramMatrix) -> Any:
        return statistics.is_collinear

    def why_not(self, method: str) -> str | None:
        if method != "jzs" or self._layout is None:
            return super().why_not(method)
        if self._layout.effects is not None:
            if len(self._layout.names) > MOST_COLUMNS or len(self._layout.terms) > MOST_TERMS:
                return f"With factors, the JZS factor takes up to {MOST_COLUMNS} coefficients and {MOST_TERMS} terms."
            if self.constraints is not None:
                return "With factors, the JZS factor only leaves out terms; for constraints use afbf or fbf."
            return None
        if self._layout.means.shape != (1, 1):
            return (
                "The JZS factor of a regression needs an intercept, every term within an interaction, and no product "
                "of a factor and a number. Use afbf or fbf, or FactorialAnova for such a product."
            )
        if self._statements.is_ordered or any(one.equal[:, [0, -1]].any() for one in self._statements):
            return (
                "The JZS factor of a regression only leaves out slopes or equates them; for the rest use afbf or fbf."
            )
        return None

    def jzs_is_sampled(self) -> bool:
        return self._layout.effects is not None

    def jzs_scale(self, groups: int) -> float:
        return FIXED_SCALE if self.jzs_is_sampled() else 2**0.5 / 4

    def _models(self, statistics: GramMatrix, included: np.ndarray, scale: Any, order: int) -> Integral:
        """Return the JZS factors of a regression with factors, from its columns in an analysis of variance's coding."""
        effects, gram = self._layout.effects, statistics.gram.sum(axis=0)
        matrix = np.pad(effects.matrix, (0, 1))
        matrix[-1, -1] = 1
        # The columns were scaled, and those of the factors must get their own unit back.
        units = jnp.concatenate([jnp.ones(self._layout.means.shape[1]), statistics.size])
        units = jnp.where(np.isin(np.arange(len(units)), [*self._layout.slopes, len(units) - 1]), 1, units)
        columns = jax.scipy.linalg.solve_triangular(statistics.whitener, units[:, None] * matrix)
        products = columns.T @ gram @ columns
        found = Products(rows := statistics.n.sum(), products[None], 0 * products, rows)
        return log_term_factors(effects.coding, found, included, scale, 1.0, order)

    def jzs_prior(self, scale: Any) -> str:
        if self.jzs_is_sampled():
            return prior_in_words(self._layout.effects.coding, scale)
        return f"Zellner and Siow's prior with the scale {float(scale):.3g}"

    def jzs_marginals(self, statistics: GramMatrix, scale: Any, order: int) -> Marginals:
        if self.jzs_is_sampled():
            log_m, error = self._models(statistics, without_each(len(self.terms())), scale, order)
            return Marginals(jnp.stack([log_m, 0 * log_m]), jnp.stack([error, 0 * error]), statistics.is_collinear)
        size, equal = len(self._layout.names), [one.equal for one in self._statements]
        tested = Statements.of_rows([*equal, np.eye(size, size + 1)[1:]])
        *rises, most = distances(tested, self.coordinates(statistics), self.student(statistics, 1.0))[1]
        counts = size - 1.0 - np.array(list(map(len, equal)))
        log_m, error = self._against_intercept(statistics, jnp.stack(rises), most, counts, scale, order)
        return Marginals(jnp.stack([log_m, 0 * log_m]), jnp.stack([error, 0 * error]), statistics.is_collinear)

    def jzs_subset_factors(self, statistics: GramMatrix, scale: Any, order: int) -> Integral:
        if self.jzs_is_sampled():
            return against_last(self._models(statistics, models_of([one.within for one in self.terms()]), scale, order))
        fit = self.coordinates(statistics), self.student(statistics, 1.0)
        rises, omitted, lost = subset_distances(self.terms(), *fit)
        log_m, error = self._against_intercept(statistics, rises, rises[0], omitted[0] - omitted, scale, order)
        error += lax.stop_gradient(lost * (8 + abs(log_m - log_m[-1]) + abs(log_m)))
        return Integral(jnp.where(statistics.is_collinear, jnp.nan, log_m - log_m[-1]), error + error[-1])

    def _against_intercept(
        self, statistics: GramMatrix, rises: Array, most: Array, counts: Any, scale: Any, order: int
    ) -> Integral:
        """Return the JZS factors of submodels, whose residual sums of squares are 1 + ``rises`` times the full one's.

        ``most`` is that rise for the intercept alone, and ``counts`` are the submodels' numbers of slopes.
        """
        odds = jnp.maximum(most - rises, 0) / (1 + rises)
        value, error = log_slopes(odds, 1.0 * counts, statistics.n.sum(), scale, order)
        largest = lax.stop_gradient(statistics.n.sum() * jnp.log1p(most))
        return Integral(value, error + self.rounding(statistics, largest, 1.0))

    def row_strata(self, groups: int) -> tuple[int, ...]:
        return self._layout.strata

    def training_rows(self, sample: Sample, statistics: GramMatrix, group: Array, place: Array) -> Array:
        columns = statistics.columns(
            self._layout.means, group, sample.covariates[group, place], sample.values[group, place]
        )
        return jnp.einsum("rli,ij->jrl", columns, statistics.whitener)

    def effects(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        if not estimates:
            return self.r_squared(statistics)
        rows = reported_combinations(self._layout, data)
        found = self.quoted(statistics, rows.contrasts | rows.slopes | rows.means) or estimates
        return [*self.r_squared(statistics) * (self._layout.means.shape[1] > 0), *found]


# Without this, help() would show the arguments of __new__, which only passes them on.
Regression.__new__.__signature__ = inspect.signature(Regression.__init__)  # type: ignore[attr-defined]
