"""Hypotheses about the estimates of any fitted model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxbf._constraints.statements import of_equalities, read_statements
from jaxbf._engine.precision import EPSILON
from jaxbf._errors import InputError
from jaxbf._families.normal_approximation import NormalApproximation, NormalFit
from jaxbf._families.student import Coordinates
from jaxbf._inputs.fit_summary import FitSummary
from jaxbf._inputs.fits import has_variances_only, summary_of_fit
from jaxbf._inputs.reading import Reading
from jaxbf._numerics.cholesky import cholesky
from jaxbf._numerics.diagonal import diagonal
from jaxbf._protocol.capabilities import Arranged
from jaxbf._protocol.mathematics import Term
from jaxbf._protocol.model import Labels, with_parameters
from jaxbf._protocol.reporting import Estimate

_NO_COVARIANCE = (
    "lifelines keeps the standard errors of a robust fit, but not its covariance, which a hypothesis about several "
    "coefficients needs. Test one coefficient at a time, or pass a fit of statsmodels' PHReg with groups=."
)


@dataclass(frozen=True)
class Fitted(NormalApproximation):
    """Constraints on the estimates of any model. By default each hypothesis sets one of them to 0.

    The data are a `FitSummary`, or a fit of statsmodels or lifelines. The posterior is taken to be normal, with the
    fit's estimates and covariance. The default fraction is 1/n. ``b="bain"`` is J/n, for J independent constraints.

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

    title = "Estimates of a fitted model, by a normal approximation"
    group_range = (1, 1)
    summary_type, table_layout = FitSummary, "estimates"

    def arranged(self, data: Any, nan_policy: str) -> Arranged:
        if isinstance(data, Reading):
            estimate, n, *rows = data.arrays.values()
            data = FitSummary(estimate, np.array(rows), n[0], tuple(data.groups))
        fit = data if isinstance(data, FitSummary) else summary_of_fit(data, self.n)
        names, aliases = fit._coefficients()
        if self.constraints is None:
            statements = of_equalities(
                [f"{name} = 0" for name in names], list(np.eye(len(names), len(names) + 1)[:, None])
            )
        else:
            statements = read_statements(self.constraints, names, aliases)
        is_joint = any(np.vstack([one.equal, *one.pieces])[:, :-1].any(axis=0).sum() > 1 for one in statements)
        if is_joint and has_variances_only(data):
            raise InputError(_NO_COVARIANCE)
        known = {"_names": Labels(names), "_statements": statements, "_has_covariance": not has_variances_only(data)}
        model = with_parameters(self, known)
        return Arranged(model, fit if self.n is None else replace(fit, n=self.n))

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
        return NormalFit(Coordinates(0.0, zeros, summary.estimate, basis), 8 * EPSILON * len(zeros) / least)

    def terms(self) -> tuple[Term, ...]:
        if self.constraints is not None:
            return ()
        return tuple(Term(name, one.equal, ()) for name, one in zip(self._names, self._statements, strict=False))

    def subset_factors(self, statistics: NormalFit, b: Any, adjusted: bool) -> Any:
        if not self._has_covariance:
            raise InputError(_NO_COVARIANCE)
        return super().subset_factors(statistics, b, adjusted)

    def covariance(self, statistics: NormalFit) -> Any:
        return super().covariance(statistics) if self._has_covariance else None

    def estimates(self, statistics: NormalFit, names: Sequence[str], data: Any) -> list[Estimate]:
        return self.coefficient_estimates(statistics, self._names, np.eye(len(self._names), len(self._names) + 1))

    def effects(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        """Return the estimates that the hypotheses are about."""
        rows = np.vstack([rows for one in self._statements for rows in (one.equal, *one.pieces)])
        return [one for at, one in enumerate(estimates) if rows[:, at].any()]

    def plotted(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        return self.effects(statistics, names, data, estimates)

    def null_value(self, groups: int) -> float | None:
        return 0.0
