"""Which terms of a normal linear regression matter, and how are its coefficients ordered?"""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._constraints.statements import Statements, of_equalities, read_statements
from jaxbf._engine.precision import EPSILON, namespace
from jaxbf._errors import InputError
from jaxbf._families.gram_matrix import GramMatrix, products, whitener_of
from jaxbf._families.jzs import log_slopes
from jaxbf._families.linear import LinearModel
from jaxbf._families.student import Coordinates, Student, distances, from_whitener
from jaxbf._families.sweeps import subset_distances
from jaxbf._formula.parsing import read_formula
from jaxbf._inputs.design.combinations import quotable_combinations, reported_combinations, unlike_scales
from jaxbf._inputs.design.design_matrix import Layout, arranged_table, plain_layout, require_full_rank
from jaxbf._inputs.design.reference_levels import reference_warnings, require_plain_cells, terms_at_zero
from jaxbf._inputs.design.responses import as_outcomes, as_recorded
from jaxbf._inputs.published import FStatistic, RegressionSummary, as_regression
from jaxbf._numerics.maps import Integral
from jaxbf._protocol.capabilities import Arranged
from jaxbf._protocol.mathematics import Marginals, Term
from jaxbf._protocol.model import with_parameters
from jaxbf._protocol.observations import Rows
from jaxbf._protocol.reporting import Estimate, Estimated
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.summaries import Summary
from jaxbf._tables.reading import Reading

_NORMAL = None, "normal", "gaussian"


@dataclass(frozen=True)
class Regression(LinearModel):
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

    formula: str | None = field(default=None, metadata={"static": True})
    constraints: Any = field(default=None, kw_only=True, metadata={"static": True})
    intercept: bool = field(default=True, kw_only=True, metadata={"static": True})
    family: str | None = field(default=None, kw_only=True, metadata={"static": True})
    _layout: Any = field(default=None, init=False, repr=False, compare=False, metadata={"static": True})

    title = "Normal linear regression"
    subject = "the coefficients"
    overall_test = "F test of all the terms"
    diverges_if_constant = "never"
    has_covariates = True
    summary_type: ClassVar[type[Summary] | None] = RegressionSummary
    # The name of the truth whose parameters are this model's coefficients.
    truth: ClassVar[str] = "Linear"

    def __new__(cls, *args: Any, **options: Any) -> "Regression":
        # Each family has other capabilities, and so is a class of its own.
        from jaxbf._models.generalized_regression import FAMILIES

        family = options.get("family")
        if family not in (*_NORMAL, *FAMILIES):
            raise InputError(f'family is {family!r}; choose "binomial", "poisson" or "cox", or omit it.')
        kind = Regression if family in _NORMAL else FAMILIES[str(family)]
        if "family" not in options or kind is cls:
            return object.__new__(cls)
        if cls.__module__.startswith("jaxbf."):
            return kind(*args, **options)
        if family not in _NORMAL:
            raise InputError(f"{cls.__name__} is a subclass of the linear regression, and takes no family.")
        return object.__new__(cls)

    def __post_init__(self) -> None:
        super().__post_init__()
        # Stored studies of linear regressions name no family.
        object.__setattr__(self, "family", None if self.family in _NORMAL else self.family)
        if self.formula is not None and not self.intercept:
            raise InputError('intercept=False is for arrays. In a formula write "- 1".')
        if self.formula is not None:
            read_formula(self.formula, ())

    def table_formula(self) -> str | None:
        return self.formula

    def arranged(self, data: Any, nan_policy: str) -> Arranged:
        if isinstance(data, FStatistic) and self.summary_type:
            return self._from_f(data)
        if isinstance(data, tuple | list) and len(data) == 2 and not isinstance(data[0], Rows):
            data = Rows(*data)
        if not isinstance(data, Reading):
            return Arranged(self, _recorded(data, self.values_are == "successes"))
        layout, arranged, question = arranged_table(self, data)
        model, cautions = self._with(layout), reference_warnings(layout, self.constraints or ())
        require_plain_cells(layout, self.constraints or ())
        if question and model._statements.has_direction:
            raise InputError(question)
        for caution in cautions:
            warnings.warn(caution, stacklevel=5)
        return arranged._replace(model=model, notes=(*arranged.notes, *cautions))

    def _from_f(self, data: FStatistic) -> Arranged:
        if self.formula is not None or self.constraints is not None or not self.intercept:
            raise InputError("An F tests all the slopes at once; give Regression() without a formula or constraints.")
        summary, slopes = as_regression(data)
        layout = plain_layout(None, ("1",), slopes, True)
        together = Term("the set of predictors", np.vstack([term.rows for term in layout.terms]), ())
        return Arranged(self._with(replace(layout, terms=(together,), is_of_table=True)), summary)

    def for_groups(self, names: Sequence[str], covariates: int | None = None) -> Self:
        if covariates is None and self._layout and self._layout.is_of_table and not self.formula:
            return self
        if covariates is None:
            raise InputError(
                "Regression needs predictors: a formula and a frame, or the arrays (X, y). In a study take "
                f"jaxbf.{self.truth} as the truth, or a sampler that returns jaxbf.Rows(X, y)."
            )
        layout = self._layout
        if layout and layout.is_of_table and layout.means.shape == (len(names), len(layout.names) - covariates):
            return self
        return self._with(plain_layout(self.formula, self.group_names(names), covariates, self.intercept))

    def _coded(self, layout: Layout) -> Layout:
        """Return the coefficients that the model estimates, given those of a linear regression."""
        return layout

    def _with(self, layout: Layout) -> Self:
        layout = self._coded(layout)
        if self.constraints is not None:
            statements = read_statements(self.constraints, layout.names, layout.aliases)
        elif layout.terms:
            statements = of_equalities(
                [f"without {term.name}" for term in layout.terms], [term.rows for term in layout.terms]
            )
        else:
            statements = of_equalities([f"{layout.names[0]} = 0"], [np.eye(1, 2)])
        return with_parameters(self, {"_layout": layout, "_statements": statements})

    def require_fit(self, data: Sequence[Any], covariates: Sequence[Any]) -> None:
        require_full_rank(self._layout, data, covariates)

    def coefficients(self, groups: int) -> int:
        return len(self._layout.names)

    def has_independent_coefficients(self) -> bool:
        return self._layout.means.shape[1] == len(self._layout.names)

    def statistics(self, sample: Sample) -> GramMatrix:
        return products(sample, self._layout.means)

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
        if self._layout.means.shape != (1, 1):
            return (
                "The JZS factor of a regression needs an intercept and numbers as its predictors, since each factor "
                "would need a prior of its own. Use afbf or fbf, or Anova for one factor."
            )
        if self._statements.is_ordered or any(one.equal[:, [0, -1]].any() for one in self._statements):
            return (
                "The JZS factor of a regression only leaves out slopes or equates them; for the rest use afbf or fbf."
            )
        return None

    def jzs_scale(self, groups: int) -> float:
        return 2**0.5 / 4

    def jzs_prior(self, scale: Any) -> str:
        return f"Zellner and Siow's prior with the scale {float(scale):.3g}"

    def jzs_marginals(self, statistics: GramMatrix, scale: Any, order: int, table: Any) -> Marginals:
        size, equal = len(self._layout.names), [one.equal for one in self._statements]
        tested = Statements.of_rows([*equal, np.eye(size, size + 1)[1:]])
        *rises, most = distances(tested, self.coordinates(statistics), self.student(statistics, 1.0))[1]
        counts = size - 1.0 - np.array(list(map(len, equal)))
        log_m, error = self._against_intercept(statistics, jnp.stack(rises), most, counts, scale, order)
        return Marginals(jnp.stack([log_m, 0 * log_m]), jnp.stack([error, 0 * error]), statistics.is_collinear)

    def jzs_subset_factors(self, statistics: GramMatrix, scale: Any, order: int) -> Integral:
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

    def terms(self) -> tuple[Term, ...]:
        return self._layout.terms if self.constraints is None else ()

    def with_subsets(self, included: np.ndarray) -> Self:
        none = self.terms()[0].rows[:0]
        dropped = [[term.rows for term, held in zip(self.terms(), row, strict=True) if not held] for row in included]
        return with_parameters(
            self, {"_statements": Statements.of_rows([np.vstack([none, *rows]) for rows in dropped])}
        )

    def classical_statements(self) -> dict[str, np.ndarray]:
        return {"f_test": np.vstack([term.rows for term in self._layout.terms])} if self._layout.terms else {}

    def estimates(self, statistics: GramMatrix, names: Sequence[str], data: Any) -> list[Estimate]:
        if isinstance(data, RegressionSummary):
            return []
        titles = self._layout.titles
        return self.coefficient_estimates(statistics, titles, np.eye(len(titles), len(titles) + 1))

    def effects(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        if not estimates:
            return self.r_squared(statistics)
        rows = reported_combinations(self._layout, data)
        found = self.quoted(statistics, rows.contrasts | rows.slopes | rows.means) or estimates
        return [*self.r_squared(statistics) * (self._layout.means.shape[1] > 0), *found]

    def null_value(self, groups: int) -> float | None:
        return 0.0

    def plotted(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        if not estimates:
            return []
        rows = reported_combinations(self._layout, data)
        return self.quoted(statistics, rows.contrasts | rows.slopes) or estimates

    def quoted_rows(self, found: Estimated) -> dict[str, np.ndarray]:
        return quotable_combinations(self._layout, found.data) if found.estimates else {}

    def is_slope(self, row: np.ndarray) -> bool:
        return bool(row[list(self._layout.slopes)].sum() > 0 and not np.delete(row, self._layout.slopes).any())

    def provisos(self) -> list[str]:
        return terms_at_zero(self._layout.codings) if self.terms() else []

    def cautions_on_values(self, data: Sequence[Any], names: Sequence[str]) -> list[str]:
        return [] if self.constraints is None else unlike_scales(self._layout, self._statements, data)

    def true_point(self, family: str, parameters: dict[str, Any]) -> Any:
        if family != self.truth:
            return None
        means = parameters["mean"]
        means = means[1:] - means[0] if self._layout.with_intercept else means[: self._layout.means.shape[1]]
        return namespace(means).concatenate([means, parameters["slopes"]])


# Without this, help() would show the arguments of __new__, which only passes them on.
Regression.__new__.__signature__ = inspect.signature(Regression.__init__)  # type: ignore[attr-defined]


def _recorded(data: Any, takes_booleans: bool) -> Any:
    """Return one `Rows` or several, with float32 values as they were recorded."""
    if isinstance(data, Rows):
        return Rows(as_recorded(data.X), as_recorded(as_outcomes(data.y) if takes_booleans else data.y))
    if isinstance(data, Mapping):
        return {name: _recorded(part, takes_booleans) for name, part in data.items()}
    return [_recorded(part, takes_booleans) for part in data] if isinstance(data, list | tuple) else data
