"""Hypotheses about the estimates of any fitted model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxbf._constraints.statements import of_equalities, read_statements
from jaxbf._engine.settings import EPSILON
from jaxbf._errors import InputError
from jaxbf._families.constrained import CoefficientModel, NormalApproximation, NormalFit
from jaxbf._families.student import Coordinates, Student
from jaxbf._inputs.fits import Fit, FitTerms, has_variances_only, read_fit
from jaxbf._inputs.published import FitSummary
from jaxbf._numerics.matrices import cholesky, diagonal
from jaxbf._protocol.data_kinds import FitEstimates
from jaxbf._protocol.mathematics import Term
from jaxbf._protocol.model import Arranged, Labels, with_parameters
from jaxbf._protocol.reporting import ClassicalTest, Estimate, Estimated
from jaxbf._tables.reading import Reading

_NO_COVARIANCE = (
    "lifelines keeps the standard errors of a robust fit, but not its covariance, which a hypothesis about several "
    "coefficients needs. Test one coefficient at a time, or pass a fit of statsmodels' PHReg with groups=."
)


@dataclass(frozen=True, repr=False)
class _Wording:
    """What only a report shows. All instances are equal, so that fits with other names share compiled code."""

    terms: list[str] = field(compare=False)
    coded: FitTerms = field(compare=False)
    provisos: list[str] = field(compare=False)

    def __repr__(self) -> str:
        return "Wording"


@dataclass(frozen=True)
class Fitted(NormalApproximation):
    """Constraints on the estimates of any model. By default each hypothesis sets one term to 0.

    The data are a `FitSummary`, or a fit of statsmodels or lifelines. The posterior is taken to be normal, with the
    fit's estimates and covariance. The default fraction is 1/n. ``b="bain"`` is J/n, for J independent constraints.
    A normal linear fit with K coefficients keeps its t posterior, and the default fraction (K + 1)/n of `Regression`.

    Args:
        constraints: Hypotheses about the estimates, such as ``"a > b > 0"``. A name such as C(arm)[T.new] can also be
            written arm[new] or new.
        n: The sample size, in place of the fit's own. Mixed and clustered models need it.

    >>> import jaxbf
    >>> fit = jaxbf.FitSummary({"dose": 0.5, "age": 0.02}, [[0.01, 0], [0, 0.01]], n=100)
    >>> jaxbf.fbf(jaxbf.Fitted(), fit).posterior().round(2)
    array([0.  , 0.91, 0.09])

    References:
        Gu, Mulder & Hoijtink (2018).
    """

    constraints: Any = field(default=None, metadata={"static": True})
    n: float | None = field(default=None, kw_only=True, metadata={"static": True})
    _names: Any = field(default=None, init=False, repr=False, compare=False, metadata={"static": True})
    _has_covariance: bool = field(default=True, init=False, repr=False, compare=False, metadata={"static": True})

    # For a t posterior: the rank, and the degrees of freedom for each further observation.
    _freedom: Any = field(default=None, init=False, repr=False, compare=False, metadata={"static": True})
    _terms: Any = field(default=None, init=False, repr=False, compare=False, metadata={"static": True})
    _wording: Any = field(default=None, init=False, repr=False, compare=False, metadata={"static": True})

    title = property(lambda self: "Estimates of a fitted model" + ", by a normal approximation" * (not self._freedom))
    overall_test = property(lambda self: "F test" if self._freedom else "Wald test of all the terms")
    test_keys = property(lambda self: ("t", "f") if self._freedom else ("z", "wald"))
    group_range = (1, 1)
    summary_type = FitSummary
    data_kind = FitEstimates()

    def arranged(self, data: Any, nan_policy: str) -> Arranged:
        if isinstance(data, Reading):
            estimate, n, *rows = data.arrays.values()
            data = FitSummary(estimate, np.array(rows), n[0], tuple(data.groups))
        fit, freedom, outcome = Fit(data) if isinstance(data, FitSummary) else read_fit(data, self.n)
        fit, (names, aliases) = fit if self.n is None else replace(fit, n=self.n), fit._coefficients()
        coded = FitTerms(names, not isinstance(data, FitSummary))
        if self.constraints is None:
            terms = coded.terms()
            statements = of_equalities(list(map(_without, terms)), [term.rows for term in terms])
        else:
            terms, statements = [], read_statements(self.constraints, names, aliases)
        rows = [np.vstack([one.equal, *one.pieces]) for one in statements]
        if has_variances_only(data) and any(own[:, :-1].any(axis=0).sum() > 1 for own in rows):
            raise InputError(_NO_COVARIANCE)
        if outcome and outcome[1] != outcome[2] and statements.has_direction:
            raise InputError(
                f"The fit models the odds of {outcome[0]} being {outcome[1]!r}, and not {outcome[2]!r}, so its "
                "coefficients may have the opposite sign to what the hypotheses mean. Fit it again with a response of "
                "1 and 0, where 1 is the outcome that you mean."
            )
        if freedom is not None and not fit.n > len(names):
            raise InputError(f"n is {fit.n:g}, and a linear fit with {len(names)} coefficients needs more; correct it.")
        known = {
            "_names": Labels(names),
            "_statements": statements,
            "_has_covariance": not has_variances_only(data),
            "_freedom": freedom and (len(names), freedom / (fit.n - len(names))),
            "_terms": tuple(term[2:] for term in terms),
            "_wording": _Wording([term.name for term in terms], coded, _provisos(coded, terms, rows, outcome)),
        }
        return Arranged(with_parameters(self, known), fit)

    def for_groups(self, names: Sequence[str], covariates: int | None = None) -> Self:
        if self._names is None:
            raise InputError("Fitted takes estimates, and no raw data. For a study use Regression with a family.")
        return self

    def training_sizes(self, groups: int) -> tuple[int, ...]:
        return (1,)

    def summary_statistics(self, summary: FitSummary) -> NormalFit:
        matrix, zeros = summary._correlations(), jnp.zeros_like(summary.estimate)
        root, _, least = cholesky((matrix + matrix.T) / 2)
        basis = jnp.sqrt(diagonal(summary.covariance))[:, None] * root
        return NormalFit(
            Coordinates(0.0, zeros, summary.estimate, basis), 8 * EPSILON * len(zeros) / least, n=summary.n[0]
        )

    def default_count(self, groups: int) -> int:
        return self.smallest_count(None) + 1

    def smallest_count(self, n: Any) -> Any:
        return self._freedom[0] if self._freedom else 0

    def student(self, statistics: NormalFit, b: Any) -> Student:
        if not self._freedom:
            return super().student(statistics, b)
        rank, each = self._freedom
        root = jnp.sqrt(each * (statistics.n - rank)) * jnp.eye(rank)
        return Student(jnp.zeros(rank), root, each * (b * statistics.n - rank))

    def classical_test(self, *figures: Any) -> ClassicalTest:  # type: ignore[override]
        return (CoefficientModel if self._freedom else NormalApproximation).classical_test(self, *figures)

    def advice(self) -> list[str]:
        return CoefficientModel.advice(self) if self._freedom else super().advice()

    def provisos(self) -> list[str]:
        return self._wording.provisos

    def terms(self) -> tuple[Term, ...]:
        own = zip(self._wording.terms, self._statements, self._terms, strict=False) if self._wording else ()
        return tuple(Term(name, one.equal, *rest) for name, one, rest in own)

    def subset_factors(self, statistics: NormalFit, b: Any, adjusted: bool, sample: Any) -> Any:
        if not self._has_covariance:
            raise InputError(_NO_COVARIANCE)
        return super().subset_factors(statistics, b, adjusted, sample)

    def covariance(self, statistics: NormalFit) -> Any:
        return super().covariance(statistics) if self._has_covariance else None

    def estimates(self, statistics: NormalFit, names: Sequence[str], data: Any) -> list[Estimate]:
        return self.coefficient_estimates(statistics, self._names, np.eye(len(self._names), len(self._names) + 1))

    def effects(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        """Return the estimates that the hypotheses are about."""
        rows = self._statements.rows
        return [one._replace(name=self._title(at)) for at, one in enumerate(estimates) if rows[:, at].any()]

    def _title(self, at: int) -> str:
        where = self._wording.coded.held(at)
        return self._names[at] + f" where {where}" * bool(where)

    def quoted_rows(self, found: Estimated) -> dict[str, np.ndarray]:
        coded, unit = self._wording.coded, np.eye(len(self._names), len(self._names) + 1)
        averages = {
            f"average {name}": coded.average(at) for at, name in enumerate(self._names) if coded.held(at, ("T",))
        }
        return {self._title(at): row for at, row in enumerate(unit)} | (averages if self.terms() else {})

    def is_slope(self, row: np.ndarray) -> bool:
        return not any(part.column for part in self._wording.coded.parts[row.argmax()])

    def plotted(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        return self.effects(statistics, names, data, estimates)

    def null_value(self, groups: int) -> float | None:
        return 0.0


def _without(term: Term) -> str:
    return f"{term.name} = 0" if np.count_nonzero(term.rows) == 1 else f"without {term.name}"


def _provisos(coded: FitTerms, terms: list[Term], rows: list[np.ndarray], outcome: Any) -> list[str]:
    """Return which outcome the odds are of, and where the tested coefficients hold if that is not everywhere."""
    found = ["The odds are those of {} being {!r}.".format(*outcome)] if outcome else []
    if terms:
        places = zip(terms, (coded.held(own[0], ("number",)) for own in coded.columns.values()), strict=True)
        return found + [f"The effect of {term.name} is tested where {where}." for term, where in places if where]
    # A constraint that also uses an interaction has chosen its own level.
    alone = {
        int(at) for row in np.vstack(rows) for at in np.flatnonzero(row[:-1]) if not coded.is_adjusted(int(at), row)
    }
    return found + [f"{coded.names[at]} holds only where {where}." for at in sorted(alone) if (where := coded.held(at))]
