"""The base of the regressions: their formula, their coefficients, and the terms that they test."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from jaxbf._constraints.statements import Statements, of_equalities, read_statements
from jaxbf._engine.settings import namespace
from jaxbf._errors import InputError
from jaxbf._families.constrained import CoefficientModel
from jaxbf._formula import read_formula
from jaxbf._inputs.design.combinations import (
    quotable_combinations,
    reference_warnings,
    reported_combinations,
    require_plain_cells,
    terms_at_zero,
    unlike_scales,
)
from jaxbf._inputs.design.design_matrix import Layout, arranged_table, as_recorded, plain_layout
from jaxbf._inputs.published import RegressionSummary
from jaxbf._observations import Rows
from jaxbf._protocol.columns import as_outcomes
from jaxbf._protocol.mathematics import Term
from jaxbf._protocol.model import Arranged, with_parameters
from jaxbf._protocol.reporting import Estimate, Estimated
from jaxbf._tables.reading import Reading

NORMAL = None, "normal", "gaussian"


@dataclass(frozen=True)
class RegressionTerms(CoefficientModel):
    """A regression of any family. ``truth`` names the truth whose parameters are its coefficients."""

    formula: str | None = field(default=None, metadata={"static": True})
    constraints: Any = field(default=None, kw_only=True, metadata={"static": True})
    intercept: bool = field(default=True, kw_only=True, metadata={"static": True})
    family: str | None = field(default=None, kw_only=True, metadata={"static": True})
    _layout: Any = field(default=None, init=False, repr=False, compare=False, metadata={"static": True})

    subject = "the coefficients"
    diverges_if_constant = "never"
    truth: ClassVar[str]

    def __post_init__(self) -> None:
        super().__post_init__()
        # Stored studies of linear regressions name no family.
        object.__setattr__(self, "family", None if self.family in NORMAL else self.family)
        if self.formula is not None and not self.intercept:
            raise InputError('intercept=False is for arrays. In a formula write "- 1".')
        if self.formula is not None:
            read_formula(self.formula, ())

    def arranged(self, data: Any, nan_policy: str) -> Arranged:
        if isinstance(data, tuple | list) and len(data) == 2 and not isinstance(data[0], Rows):
            data = Rows(*data)
        if not isinstance(data, Reading):
            return Arranged(self, _recorded(data, self.data_kind.column == "trials"))
        layout, arranged, question = arranged_table(self, data)
        model, cautions = self._with(layout), reference_warnings(layout, self.constraints or ())
        require_plain_cells(layout, self.constraints or ())
        if question and model._statements.has_direction:
            raise InputError(question)
        for caution in cautions:
            warnings.warn(caution, stacklevel=5)
        return arranged._replace(model=model, notes=(*arranged.notes, *cautions))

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

    def estimates(self, statistics: Any, names: Sequence[str], data: Any) -> list[Estimate]:
        if isinstance(data, RegressionSummary):
            return []
        titles = self._layout.titles
        return self.coefficient_estimates(statistics, titles, np.eye(len(titles), len(titles) + 1))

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


def _recorded(data: Any, takes_booleans: bool) -> Any:
    """Return one `Rows` or several, with float32 values as they were recorded."""
    if isinstance(data, Rows):
        return Rows(as_recorded(data.X), as_recorded(as_outcomes(data.y) if takes_booleans else data.y))
    if isinstance(data, Mapping):
        return {name: _recorded(part, takes_booleans) for name, part in data.items()}
    return [_recorded(part, takes_booleans) for part in data] if isinstance(data, list | tuple) else data
