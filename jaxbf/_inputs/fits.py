"""The estimates in a fit of statsmodels or lifelines. Neither library is imported."""

import warnings
from typing import Any

import numpy as np

from jaxbf._errors import InputError
from jaxbf._inputs.fit_summary import FitSummary

_CLUSTERED = ("cluster", "hac-panel", "hac-groupsum", "nw-panel", "nw-groupsum")
# At a maximum, one more step of Newton's method hardly moves the linear predictor. Under separation it moves it by
# about 1, and a standard error for one SD of a predictor is in the hundreds.
_LARGEST_STEP, _LARGEST_ERROR = 0.02, 30.0


def summary_of_fit(fit: Any, n: Any) -> FitSummary:
    """Return the estimates, their covariance and the sample size. An ``n`` that is not None replaces the fit's own."""
    packages = {kind.__module__.partition(".")[0] for kind in type(fit).__mro__}
    if "lifelines" in packages:
        return _from_lifelines(fit, n)
    if "statsmodels" in packages and hasattr(fit, "params"):
        return _from_statsmodels(fit, n)
    hint = "Call its fit(), and pass the result" if "statsmodels" in packages else "Fit a model first, and pass the fit"
    raise InputError(
        f"Fitted takes a fit of statsmodels or lifelines, not a {type(fit).__name__}. {hint}. For any other fit pass "
        "jaxbf.FitSummary(estimate, covariance, n, names)."
    )


def has_variances_only(fit: Any) -> bool:
    """Return whether this is a robust fit of lifelines, which keeps its standard errors but not its covariance."""
    is_robust = getattr(fit, "robust", False) or getattr(fit, "cluster_col", None) is not None
    return bool(is_robust) and hasattr(fit, "standard_errors_")


def _kinds(thing: Any) -> set[str]:
    return {kind.__name__ for kind in type(thing).__mro__}


def _penalised() -> InputError:
    return InputError(
        "The fit is penalised, so its estimates are shrunk and its covariance is not that of the likelihood. Fit the "
        "model again without a penalty."
    )


def _unconverged(name: str | None = None) -> InputError:
    cause = f": the estimate of {name} keeps growing, as under separation" if name else ""
    return InputError(
        f"The fit did not converge{cause}. Fit it again with more iterations, rescaled predictors or fewer terms."
    )


def _size(given: Any, own: Any, doubt: str | None) -> Any:
    if given is None and doubt:
        raise InputError(
            f"The sample size of this fit is a matter of judgement: {doubt}. Give it, as in Fitted(constraints, n=…). "
            "The number of independent units, such as subjects, is the usual choice."
        )
    return own if given is None else given


def _from_statsmodels(fit: Any, n: Any) -> FitSummary:
    model, results = fit.model, getattr(fit, "_results", fit)
    kinds = _kinds(model) | _kinds(results)
    is_shrunk = any(kind.startswith(("L1", "Regularized", "Penalized", "GLMGam", "Theil")) for kind in kinds)
    if is_shrunk or getattr(results, "regularized", False) or getattr(model, "cov_pen", None) is not None:
        raise _penalised()
    if getattr(model, "fe_pen", None) is not None or not hasattr(fit, "cov_params"):
        raise _penalised()
    if not getattr(results, "converged", True) or not (getattr(results, "mle_retvals", None) or {}).get("converged", 1):
        raise _unconverged()
    estimate, names = np.asarray(results.params), list(map(str, model.exog_names))
    try:
        covariance = np.asarray(results.cov_params())
    except ValueError:
        raise InputError("The fit has no covariance, since its information is singular; use fewer terms.") from None
    if estimate.ndim == 2:
        # A multinomial model has a column of coefficients for each outcome but the first.
        outcomes = list(getattr(model, "_ynames_map", {}).values())[1:] or range(1, estimate.shape[1] + 1)
        estimate, names = estimate.ravel("F"), [f"{outcome}:{name}" for outcome in outcomes for name in names]
    elif {"Binomial", "Poisson", "Logit", "Probit", "PHReg"} & (kinds | _kinds(getattr(model, "family", None))):
        _require_maximum(model, estimate, names, kinds)
    # Variance components, dispersions and thresholds are no coefficients, and are far from normal.
    is_cut = bool({"MixedLM", "OrderedModel"} & kinds)
    size = (
        model.exog.shape[1]
        if is_cut
        else len(estimate) - (names[-1] == "alpha" and bool(getattr(model, "k_extra", None)))
    )
    names = list(map(str, getattr(fit.params, "index", ()))) if len(names) < size else names
    return FitSummary(estimate[:size], covariance[:size, :size], _size(n, *_rows(results, kinds)), tuple(names[:size]))


def _require_maximum(model: Any, estimate: np.ndarray, names: list[str], kinds: set[str]) -> None:
    """Raise an error under separation, where statsmodels may report convergence once the likelihood is flat."""
    if "GEE" in kinds or len(estimate) != model.exog.shape[1]:
        return
    with warnings.catch_warnings(action="ignore"):
        information, score = -model.hessian(estimate), model.score(estimate)
    scale = abs(np.diag(information)) ** 0.5 + 1e-300
    if not np.isfinite(information).all():
        raise _unconverged()
    step = np.linalg.lstsq(information / scale / scale[:, None], score / scale, rcond=1e-15)[0] / scale
    moves = abs(step) * np.ptp(model.exog, axis=0)
    predictor = model.exog @ step
    if (np.ptp(predictor) if "PHReg" in kinds else abs(predictor).max()) > _LARGEST_STEP:
        raise _unconverged(names[int(moves.argmax())])


def _rows(results: Any, kinds: set[str]) -> tuple[float, str | None]:
    """Return the sample size of a fit of statsmodels, and why it is in doubt if it is."""
    model, rows = results.model, len(results.model.endog)
    if {"MixedLM", "GEE"} & kinds:
        return rows, f"it has {rows:,} rows in {len(model.group_labels):,} clusters"
    if str(getattr(results, "cov_type", "")).lower() in _CLUSTERED or getattr(model, "groups", None) is not None:
        return rows, f"its {rows:,} rows are clustered"
    if "PHReg" in kinds:
        return float(np.sum(model.status)), None
    if "Binomial" in _kinds(getattr(model, "family", None)) and np.any(getattr(model, "var_weights", 1) != 1):
        return rows, f"its {rows:,} rows have weights, which may be numbers of trials"
    # Frequencies and trials count in full, so that the result is that of the single observations.
    each = np.ones(rows) * getattr(model, "freq_weights", 1) * getattr(model, "n_trials", 1)
    return float(each.sum()), None


def _from_lifelines(fit: Any, n: Any) -> FitSummary:
    if not hasattr(fit, "params_") or not hasattr(fit, "variance_matrix_"):
        raise InputError(f"This {type(fit).__name__} holds no coefficients. Pass a Cox or AFT fitter after its fit().")
    if np.any(getattr(fit, "penalizer", 0)):
        raise _penalised()
    labels = list(fit.params_.index)
    names = tuple(":".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in labels)
    covariance, errors = np.asarray(fit.variance_matrix_), np.asarray(fit.standard_errors_)
    is_clustered = getattr(fit, "cluster_col", None) is not None
    covariance = np.diag(errors**2) if has_variances_only(fit) else covariance
    # lifelines only warns if a coefficient grows without bound, and keeps no record of it.
    spread = np.asarray(getattr(fit, "_norm_std", 0.0))
    sizes = np.sqrt(abs(np.diag(fit.variance_matrix_))) * (spread if spread.shape == errors.shape else 0)
    if sizes.max() > _LARGEST_ERROR:
        raise _unconverged(names[int(sizes.argmax())])
    weights, is_cox = np.asarray(fit.weights, float), type(fit).__name__.startswith("Cox")
    doubt = "its rows are clustered" if is_clustered else "its weights are no frequencies" * bool((weights % 1).any())
    own = weights @ np.asarray(fit.event_observed, float) if is_cox else weights.sum()
    return FitSummary(np.asarray(fit.params_), covariance, _size(n, float(own), doubt), names)
