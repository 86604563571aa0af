"""The estimates in a fit of statsmodels or lifelines. Neither library is imported."""

import math
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbf._errors import InputError
from jaxbf._inputs.design.effect_coding import terms_within
from jaxbf._inputs.published import INTERCEPTS, JOINT, FitSummary
from jaxbf._protocol.mathematics import Term
from jaxbf._tables.signs import success_label

_PANELS = "hac-panel", "hac-groupsum", "nw-panel", "nw-groupsum"
# At a maximum, one more step of Newton's method hardly moves the linear predictor. Under separation it moves it by
# about 1, and a standard error for one SD of a predictor is in the hundreds.
_LARGEST_STEP, _LARGEST_ERROR = 0.02, 30.0
_OUTCOME = re.compile(r"(.+)\[(?:T\.)?(.+)\]")
_OWN_SUMMARY = "For any other fit pass jaxbf.FitSummary(estimate, covariance, n, names)."
_PENALISED = (
    "The fit is penalised, so its estimates are shrunk and its covariance is not that of the likelihood. Fit the "
    "model again without a penalty."
)
_UNCONVERGED = "The fit did not converge. Fit it again with more iterations, rescaled predictors or fewer terms."


class Fit(NamedTuple):
    """The estimates of a fit, and what else bears on their reading.

    Attributes:
        freedom: The residual degrees of freedom of a normal linear model, whose posterior is a t distribution.
        outcome: For a response of two labels: its name, the label whose odds are modelled, and the likely success.
    """

    summary: FitSummary
    freedom: float | None = None
    outcome: tuple[str, str, str] | None = None


def read_fit(fit: Any, n: Any) -> Fit:
    """Return the estimates, their covariance and the sample size. An ``n`` that is not None replaces the fit's own."""
    packages, name = {kind.__module__.partition(".")[0] for kind in type(fit).__mro__}, type(fit).__name__
    try:
        if "lifelines" in packages:
            return Fit(_from_lifelines(fit, n))
        if "statsmodels" in packages and hasattr(fit, "params"):
            return _from_statsmodels(fit, n)
    except (AttributeError, IndexError, KeyError, TypeError, NotImplementedError) as error:
        raise InputError(f"Fitted cannot read the coefficients of a {name}. {_OWN_SUMMARY}") from error
    hint = "Call its fit(), and pass the result" if "statsmodels" in packages else "Fit a model first, and pass the fit"
    raise InputError(f"Fitted takes a fit of statsmodels or lifelines, not a {name}. {hint}. {_OWN_SUMMARY}")


def has_variances_only(fit: Any) -> bool:
    """Return whether this is a robust fit of lifelines, which keeps its standard errors but not its covariance."""
    is_robust = getattr(fit, "robust", False) or getattr(fit, "cluster_col", None) is not None
    return bool(is_robust) and hasattr(fit, "standard_errors_")


def _kinds(thing: Any) -> set[str]:
    return {kind.__name__ for kind in type(thing).__mro__}


def _separated(name: str) -> InputError:
    return InputError(
        f"The fit did not converge: the estimate of {name} keeps growing. This is separation, under which a "
        "coefficient has no finite estimate. Remove the term, merge its rare levels, or add data."
    )


def _size(given: Any, own: Any, doubt: str | None) -> Any:
    if given is None and doubt:
        raise InputError(
            f"The sample size of this fit is a matter of judgement: {doubt}. Give it, as in Fitted(constraints, n=…). "
            "The number of independent units, such as subjects, is the usual choice."
        )
    return own if given is None else given


def _from_statsmodels(fit: Any, n: Any) -> Fit:
    model, results = fit.model, getattr(fit, "_results", fit)
    kinds = _kinds(model) | _kinds(results)
    is_shrunk = any(kind.startswith(("L1", "Regularized", "Penalized", "GLMGam", "Theil")) for kind in kinds)
    has_penalty = any(getattr(model, name, None) is not None for name in ("cov_pen", "fe_pen"))
    if is_shrunk or has_penalty or getattr(results, "regularized", False) or not hasattr(fit, "cov_params"):
        raise InputError(_PENALISED)
    kinds |= _kinds(getattr(model, "family", None))
    estimate, names = np.asarray(results.params), list(map(str, model.exog_names))
    if estimate.ndim == 2:
        # A multinomial model has a column of coefficients for each outcome but the first.
        outcomes = list(getattr(model, "_ynames_map", {}).values())[1:] or range(1, estimate.shape[1] + 1)
        estimate, names = estimate.ravel("F"), [f"{outcome}:{name}" for outcome in outcomes for name in names]
    if model.exog is not None:
        _require_maximum(model, estimate, names, kinds)
    if not getattr(results, "converged", True) or not (getattr(results, "mle_retvals", None) or {}).get("converged", 1):
        raise InputError(_UNCONVERGED)
    # Variance components, dispersions and thresholds are no coefficients, and are far from normal.
    has_dispersion = names[-1] == "alpha" and bool(getattr(model, "k_extra", None))
    size = model.exog.shape[1] if {"MixedLM", "OrderedModel"} & kinds else len(estimate) - has_dispersion
    names = list(map(str, getattr(fit.params, "index", ()))) if len(names) < size else names
    covariance, (rows, doubt) = _covariance(results, kinds)[:size, :size], _rows(results, kinds)
    summary = FitSummary(estimate[:size], covariance, _size(n, rows, doubt), tuple(names[:size]))
    is_linear = "RegressionModel" in kinds or {"GLM", "Gaussian"} <= kinds
    has_freedom = is_linear and not doubt and not {"QuantReg", "GEE"} & kinds
    return Fit(summary, float(results.df_resid) if has_freedom else None, _outcome(model, kinds))


def _covariance(results: Any, kinds: set[str]) -> np.ndarray:
    try:
        covariance, model = np.asarray(results.cov_params()), results.model
    except ValueError:
        raise InputError("The fit has no covariance, since its information is singular; use fewer terms.") from None
    if "PHReg" in kinds and model.groups is not None and np.isnan(covariance).any():
        # statsmodels gives NaN as the score of a row that is censored before the first event. It is 0.
        scores, cluster = model.score_residuals(results.params), np.unique(model.groups, return_inverse=True)[1]
        sums = np.zeros((cluster.max() + 1, len(covariance)))
        np.add.at(sums, cluster, np.nan_to_num(scores))
        root = np.linalg.solve(model.hessian(results.params), sums.T)
        return root @ root.T
    return covariance


def _outcome(model: Any, kinds: set[str]) -> tuple[str, str, str] | None:
    """Return what `Fit` says of a response of labels. statsmodels models the first, which is "no" or False."""
    names = model.endog_names if "Binomial" in kinds and isinstance(model.endog_names, list) else []
    found = [match for name in names if (match := _OUTCOME.fullmatch(name))]
    if len(found) != 2 or found[0][1] != found[1][1]:
        return None
    return found[0][1], found[0][2], success_label([match[2] for match in found])[0]


def _require_maximum(model: Any, estimate: np.ndarray, names: list[str], kinds: set[str]) -> None:
    """Raise an error under separation, where statsmodels may report convergence once the likelihood is flat."""
    x, y = np.asarray(model.exog, float), np.asarray(model.endog)
    if "GenericZeroInflated" in kinds:
        inflation = model.exog_infl
        _require_none(of_outcomes(inflation, 1.0 * (y == 0)), inflation, names)
        _require_none(of_counts(x, y), x, names[inflation.shape[1] :])
    elif "MNLogit" in kinds:
        _require_none(of_categories(x, y.astype(int)), np.tile(x, model.J - 1), names)
    elif "OrderedModel" in kinds:
        _require_none(of_grades(x, y.astype(int)), x, names)
    elif {"Binomial", "Logit", "Probit", "_Multinomial"} & kinds:
        _require_none(of_outcomes(x, y), x, names)
    elif {"Poisson", "NegativeBinomial", "CountModel", "Tweedie"} & kinds:
        _require_none(of_counts(x, y), x, names)
    elif {"PHReg", "_ConditionalModel"} & kinds:
        # These likelihoods compare rows within sets, which are too many to list.
        with warnings.catch_warnings(action="ignore"):
            information, score = -model.hessian(estimate), model.score(estimate)
        if not np.isfinite(information).all():
            raise InputError(_UNCONVERGED)
        scale = abs(np.diag(information)) ** 0.5 + 1e-300
        step = np.linalg.lstsq(information / scale / scale[:, None], score / scale, rcond=1e-15)[0] / scale
        _require_none(step if np.ptp(x @ step) > _LARGEST_STEP else None, x, names)


def _require_none(direction: np.ndarray | None, x: np.ndarray, names: list[str]) -> None:
    if direction is not None:
        raise _separated(names[int((abs(direction) * np.ptp(x, axis=0)).argmax())])


def _rows(results: Any, kinds: set[str]) -> tuple[float, str | None]:
    """Return the sample size of a fit of statsmodels, and why it is in doubt if it is."""
    model, kind = results.model, str(getattr(results, "cov_type", "nonrobust")).lower()
    # A fit that has dropped its data still knows how many there were.
    rows = int(results.nobs) if model.endog is None else len(model.endog)
    if {"MixedLM", "GEE"} & kinds:
        return rows, f"it has {rows:,} rows in {len(model.group_labels):,} clusters"
    if "cluster" in kind or kind in _PANELS or getattr(model, "groups", None) is not None:
        return rows, f"its {rows:,} rows are clustered"
    if "PHReg" in kinds:
        return float(np.sum(model.status)), None
    if "Binomial" in kinds and np.any(getattr(model, "var_weights", 1) != 1):
        return rows, f"its {rows:,} rows have weights, which may be numbers of trials"
    frequencies = np.ones(rows) * getattr(model, "freq_weights", 1)
    if _are_sampling_weights(frequencies, kind != "nonrobust"):
        return rows, f"its {rows:,} rows have what seem to be sampling weights"
    # Frequencies and trials count in full, so that the result is that of the single observations.
    return float((frequencies * getattr(model, "n_trials", 1)).sum()), None


def _are_sampling_weights(weights: np.ndarray, is_robust: bool) -> bool:
    """Return whether weights may be no frequencies. A robust covariance does not change with their scale."""
    return bool((weights % 1).any() or (is_robust and (weights != 1).any()))


def _from_lifelines(fit: Any, n: Any) -> FitSummary:
    if not hasattr(fit, "params_") or not hasattr(fit, "variance_matrix_"):
        raise InputError(f"This {type(fit).__name__} holds no coefficients. Pass a Cox or AFT fitter after its fit().")
    if np.any(getattr(fit, "penalizer", 0)):
        raise InputError(_PENALISED)
    labels = list(fit.params_.index)
    names = tuple(":".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in labels)
    covariance, errors = np.asarray(fit.variance_matrix_), np.asarray(fit.standard_errors_)
    covariance = np.diag(errors**2) if has_variances_only(fit) else covariance
    # lifelines only warns if a coefficient grows without bound, and keeps no record of it. The error of an intercept
    # says nothing of that, since it grows with the predictors' offsets.
    spread = np.asarray(getattr(fit, "_norm_std", 0.0))
    sizes = np.sqrt(abs(np.diag(fit.variance_matrix_))) * (spread if spread.shape == errors.shape else 0)
    if (sizes := sizes * [not name.endswith("Intercept") for name in names]).max() > _LARGEST_ERROR:
        raise _separated(names[int(sizes.argmax())])
    weights, is_cox = np.asarray(fit.weights, float), type(fit).__name__.startswith("Cox")
    if is_cox and not _is_at_maximum(fit):
        raise InputError(_UNCONVERGED)
    doubt = "its weights are no frequencies" * _are_sampling_weights(weights, has_variances_only(fit))
    doubt = doubt if getattr(fit, "cluster_col", None) is None else "its rows are clustered"
    own = weights @ np.asarray(fit.event_observed, float) if is_cox else weights.sum()
    return FitSummary(np.asarray(fit.params_), covariance, _size(n, float(own), doubt), names)


def _is_at_maximum(fit: Any) -> bool:
    """Return whether a Cox fit of lifelines has converged, of which it keeps no record.

    It keeps each row's hazard, though. At the maximum, scaling all the coefficients cannot raise the likelihood.
    """
    estimate, rows = np.asarray(fit.params_), getattr(fit, "_predicted_partial_hazards_", None)
    if rows is None or not estimate.any():
        return bool(estimate.any())
    rows = rows.assign(entry=-np.inf if fit.entries is None else np.asarray(fit.entries))
    strata = [own for _, own in rows.groupby(level=list(range(rows.index.nlevels)))] if fit.strata else [rows]
    slope = sum(_efron_slope(*(own[name].to_numpy(float) for name in ("P", "T", "E", "W", "entry"))) for own in strata)
    return not abs(slope) > _LARGEST_STEP * np.sqrt(estimate @ np.linalg.solve(fit.variance_matrix_, estimate))


def _efron_slope(hazard: np.ndarray, time: np.ndarray, event: np.ndarray, weight: np.ndarray, entry: Any) -> float:
    """Return the derivative of Efron's partial likelihood in a common factor of the log hazards."""
    terms, is_event = weight * hazard * np.stack([np.ones_like(hazard), np.log(hazard)]), event > 0
    times, tie, deaths = np.unique(time[is_event], return_inverse=True, return_counts=True)

    def from_each_time(ends: np.ndarray) -> np.ndarray:
        sums = np.c_[terms[:, (order := np.argsort(ends))][:, ::-1].cumsum(axis=1)[:, ::-1], [0, 0]]
        return sums[:, np.searchsorted(ends[order], times)]

    at_risk, tied = from_each_time(time) - from_each_time(entry), [np.bincount(tie, x[is_event]) for x in terms]
    own = np.sort(tie)
    gone = (np.arange(len(own)) - np.searchsorted(own, own)) / deaths[own]
    total, moment = (at_risk[part][own] - gone * tied[part][own] for part in (0, 1))
    mean_weight = (np.bincount(tie, weight[is_event]) / deaths)[own]
    return float(weight[is_event] @ np.log(hazard[is_event]) - mean_weight @ (moment / total))


# Whether a regression's likelihood has a maximum, by the linear programme of Albert and Anderson (1984).
#
# It has none if the coefficients can move in a direction that lowers no row's likelihood and raises some. An optimiser
# cannot tell, since it stops once the likelihood is flat. Each function returns such a direction, or None.

# A direction for all the rows is one for a part of them too, so a part of this size can clear the data cheaply.
_FIRST_ROWS = 2000


def of_outcomes(x: np.ndarray, share: np.ndarray) -> np.ndarray | None:
    """Return the direction for successes and failures, given each row's share of successes."""
    return _direction(np.vstack([x[share >= 1], -x[share <= 0]]), x[(share > 0) & (share < 1)])


def of_counts(x: np.ndarray, counts: np.ndarray) -> np.ndarray | None:
    return _direction(-x[counts == 0], x[counts > 0])


def of_grades(x: np.ndarray, grade: np.ndarray) -> np.ndarray | None:
    """Return the direction of the slopes for ordered outcomes 0, 1, …, whose thresholds move too."""
    cuts = np.eye(top := grade.max())
    below, above = grade < top, grade > 0
    rows = np.vstack([np.c_[-x[below], cuts[grade[below]]], np.c_[x[above], -cuts[grade[above] - 1]]])
    found = _direction(rows, rows[:0])
    return None if found is None else found[: x.shape[1]]


def of_categories(x: np.ndarray, category: np.ndarray) -> np.ndarray | None:
    """Return the direction for unordered outcomes 0, 1, …, with the coefficients of each but the first in turn."""
    unit = np.eye(category.max() + 1)[:, 1:]
    gaps = (unit[category][:, None] - unit[None])[np.arange(len(unit)) != category[:, None]]
    rows = (gaps[:, :, None] * np.repeat(x, len(unit) - 1, axis=0)[:, None]).reshape(len(gaps), -1)
    return _direction(rows, rows[:0])


def _direction(rising: np.ndarray, fixed: np.ndarray) -> np.ndarray | None:
    """Return a d with rising·d >= 0, not all 0, and fixed·d = 0."""
    from scipy import optimize

    if not len(rising):
        return None
    scale = np.maximum(abs(np.vstack([rising, fixed])).max(axis=0), 1e-300)
    _, values, vectors = np.linalg.svd(np.vstack([rising, fixed]) / scale, full_matrices=False)
    # In orthonormal columns, the tolerances do not depend on the predictors' units or offsets.
    is_used = values > 1e-11 * values[0]
    back = (vectors[is_used].T / values[is_used]) / scale[:, None] * np.sqrt(len(rising) + len(fixed))
    for step in dict.fromkeys([max((len(rising) + len(fixed)) // _FIRST_ROWS, 1), 1]):
        up, held = (np.unique(rows[::step], axis=0) @ back for rows in (rising, fixed))
        found = optimize.linprog(-up.sum(axis=0), -up, np.zeros(len(up)), held, np.zeros(len(held)), (-1, 1))
        is_complete = step == 1 or np.linalg.matrix_rank(np.vstack([up, held]), 1e-8) == back.shape[1]
        if not found.success or (is_complete and (up @ found.x).max() < 1e-4):
            return None
    return back @ found.x


# The terms of a fitted model, read from the names that formulas give to coefficients, such as g[T.b]:x.

_COLUMN = re.compile(r"(.+)\[(?:([TSHD])\.)?(.*)\]")


class _Part(NamedTuple):
    """One variable of a coefficient. ``coding`` is "T" for differences from a reference level, "S" for contrasts that
    sum to zero, "levels" for a column for each level, and "number" for a covariate or a basis of it.
    """

    variable: str
    column: str
    coding: str


def _parts(name: str, is_of_formula: bool) -> tuple[_Part, ...]:
    def part(text: str) -> _Part:
        found = _COLUMN.fullmatch(text)
        # A user's own names, such as beta[1] and beta[2], need not belong together.
        if not found or not (found[2] or is_of_formula):
            return _Part(text, "", "number")
        if found[2] or found[3].startswith("."):
            return _Part(found[1], found[3], "T" if found[2] == "T" else "S")
        is_basis = found[1].endswith(")") and not found[1].startswith("C(")
        return _Part(found[1], found[3], "number" if is_basis else "levels")

    return tuple(map(part, JOINT.split(name)))


class FitTerms:
    """The coefficients of a fit, grouped by the variables that they belong to."""

    def __init__(self, names: Sequence[str], is_of_formula: bool) -> None:
        self.names, self.parts = names, [_parts(name, is_of_formula) for name in names]
        self.columns: dict[tuple[str, ...], list[int]] = {}
        for at, parts in enumerate(self.parts):
            self.columns.setdefault(tuple(part.variable for part in parts), []).append(at)

    def _wider(self, at: int) -> list[tuple[int, list[_Part]]]:
        """Return the coefficients of the interactions that hold this one, each with its further variables."""
        own = {part[:2] for part in self.parts[at]}
        return [
            (other, [part for part in parts if part[:2] not in own])
            for other, parts in enumerate(self.parts)
            if own < {part[:2] for part in parts}
        ]

    def held(self, at: int, codings: tuple[str, ...] = ("T", "number")) -> str:
        """Return where a coefficient holds, as in "time is at its reference level", or "" if it holds everywhere."""
        places = {
            part.variable: "0" if part.coding == "number" else "at its reference level"
            for _, more in self._wider(at)
            for part in more
            if part.coding in codings
        }
        return " and ".join(f"{variable} is {place}" for variable, place in places.items())

    def is_adjusted(self, at: int, row: np.ndarray) -> bool:
        """Return whether a constraint uses an interaction that holds this coefficient."""
        return any(row[other] for other, _ in self._wider(at))

    def average(self, at: int) -> np.ndarray:
        """Return the row of a coefficient averaged over the levels of the factors that it interacts with."""
        row = np.eye(1, len(self.names) + 1, at)[0]
        for other, more in self._wider(at):
            if all(part.coding == "T" for part in more):
                row[other] = math.prod(1 / (1 + len(self._levels(part.variable))) for part in more)
        return row

    def _levels(self, variable: str) -> set[str]:
        return {
            part.column for parts in self.parts for part in parts if (part.variable, part.coding) == (variable, "T")
        }

    def terms(self) -> list[Term]:
        """Return the terms. A factor is tested as a whole, and on average over the factors that it interacts with."""
        found = []
        for (variables, columns), within in zip(self.columns.items(), terms_within(self.columns), strict=True):
            rows = np.array(list(map(self.average, columns)))
            # A column for each level takes the place of the intercept, so the question is whether they differ.
            if len(rows) > 1 and all(part.coding == "levels" for part in self.parts[columns[0]]):
                rows = rows[1:] - rows[0]
            name = self.names[columns[0]] if len(columns) == 1 else ":".join(variables)
            found.append(Term(name, rows, within, variables[-1] in INTERCEPTS))
        return found
