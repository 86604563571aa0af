"""The names of the methods, the conditions under which each exists, and which leads a report or a plan.

A true Bayes factor reaches k against a true point null with a probability of at most 1/k. The AFBF of an equality has
no such bound, since its denominator ignores the distance from the null. The FBF errs the other way when most of the
data go into its prior, and little is left for the test.
"""

from typing import Any, cast

import numpy as np

from jaxbf._errors import InputError, MethodUnavailableError
from jaxbf._factors.fractions import default_fraction, training_share
from jaxbf._protocol.capabilities import ConventionalPrior, RowTraining
from jaxbf._protocol.mathematics import defines
from jaxbf._protocol.model import Model, hypothesis_count

# Each intrinsic method, and the average over training samples that it takes.
INTRINSIC = {"aibf": "mean", "mibf": "median", "gibf": "geometric", "eibf": "mean"}
FRACTIONAL = ("fbf", "afbf")
METHODS = ("fbf", *INTRINSIC, "afbf", "jzs")
_NO_JZS = (
    "The JZS factor is for NormalMean, the analyses of variance, linear regressions, Correlation and Proportions, and "
    "not for {}. Use fbf or afbf, or Anova for a JZS test of two means."
)


def averages_of(methods: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(sorted({INTRINSIC[method] for method in methods if method in INTRINSIC}))


def methods_of(model: Model) -> tuple[str, ...]:
    """Return the methods that a report runs or explains. The AFBF is left out for most models without directions."""
    listed = {
        "afbf": defines(model, "adjusted_marginals") and (model.has_orderings() or model.is_constrained),
        "jzs": isinstance(model, ConventionalPrior),
    }
    return tuple(method for method in METHODS if listed.get(method, True))


def why_unavailable(model: Model, method: str, sizes: Any, is_summary: bool = False) -> str | None:
    """Return why a method does not exist here and which to use instead, or None if it exists.

    ``sizes`` are the sizes of the groups.
    """
    groups = len(sizes)
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}; choose from {', '.join(METHODS)}.")
    name, label = type(model).__name__, method.upper()
    if method != "jzs" and (reason := model.why_not("fbf")):
        return reason
    if method == "afbf" and not defines(model, "adjusted_marginals"):
        return f"The AFBF is for directions of normal means, slopes and variances, and not for {name}; use fbf."
    if method == "jzs" and not isinstance(model, ConventionalPrior):
        return _NO_JZS.format(name)
    if method in INTRINSIC and not defines(model, "training_marginals") and not isinstance(model, RowTraining):
        return f"{name} defines no training marginals, which the intrinsic Bayes factors need; use fbf."
    if (reason := model.why_not(method)) or method not in INTRINSIC:
        return reason
    if is_summary:
        return f"The {label} needs raw data to form training samples; with summary statistics use fbf."
    if model.data_kind.sizes_are_counts and min(sizes) < 2:
        return f"The {label} needs two rows in every group; with totals alone use fbf."
    if groups > model.max_training_groups:
        return f"The {label} of {name} is limited to {model.max_training_groups} groups; use fbf."
    if method == "aibf" and not model.is_constrained and (model.union != (1,) or hypothesis_count(model, groups) != 2):
        other = "eibf or mibf" if model.union else "mibf or gibf"
        return f"The AIBF needs two nested hypotheses, and those of {name} are not nested; use {other}."
    if method == "eibf" and model.union is None:
        return f"The EIBF needs a hypothesis that encompasses all others, and {name} has none; use mibf or gibf."
    return None


def check_methods(methods: Any) -> tuple[str, ...]:
    """Return one or several method names as a tuple, in lower case and without repeats."""
    names = tuple(
        dict.fromkeys(
            str(name).lower() for name in np.atleast_1d(list(methods) if isinstance(methods, set) else methods)
        )
    )
    if not names or not set(names) <= set(METHODS):
        raise InputError(f"methods is {methods!r}; choose one or more from {', '.join(METHODS)}.")
    return names


def require_used(model: Model, methods: tuple[str, ...], b: Any = None, scale: Any = None) -> None:
    """Raise an error if the user gave an option that none of these methods takes."""
    if b is not None and not set(FRACTIONAL) & set(methods):
        raise InputError("b belongs to the FBF, which is not among the methods; add fbf, or omit b.")
    if (scale is not None or is_informed(model)) and "jzs" not in methods:
        name = "effect_prior" if is_informed(model) else "scale"
        raise InputError(f"{name} belongs to the JZS factor, which is not among the methods; add jzs, or omit {name}.")


def is_informed(model: Model) -> bool:
    return isinstance(model, ConventionalPrior) and model.jzs_is_informed()


def usual_method(model: Model) -> str:
    """Return the method of an analysis that takes one, if the user names none."""
    return "jzs" if is_informed(model) or model.why_not("fbf") else "fbf"


def require_method(model: Model, method: str, sizes: Any, is_summary: bool = False) -> None:
    if reason := why_unavailable(model, method, sizes, is_summary):
        raise MethodUnavailableError(reason)


# If the prior takes a larger share of the data than this, the FBF is no evidence for a null hypothesis.
MOST_FOR_PRIOR = 0.5
_USUAL_ORDER = "fbf", "eibf", "mibf", "aibf", "gibf", "jzs", "afbf"


def has_only_inequalities(model: Model, groups: int) -> bool:
    return model.has_orderings() and not model.nulls(hypothesis_count(model, groups))


def default_share(model: Model, n: Any) -> float:
    """Return the share of the data that the default fraction gives to the prior."""
    return training_share(model, n, default_fraction(model, n)) if np.sum(n) else np.inf


def ranked_methods(model: Model, n: Any, is_default_b: bool = True) -> list[str]:
    """Return all the methods in the order in which they are preferred, for groups of these effective sizes."""
    first = ["jzs"] * is_informed(model) + ["afbf"] * has_only_inequalities(model, len(n))
    if is_default_b and default_share(model, n) > MOST_FOR_PRIOR and not why_unavailable(model, "jzs", n):
        first += ["jzs"] * (not cast(ConventionalPrior, model).jzs_caution())
    return sorted(dict.fromkeys([*first, *_USUAL_ORDER]), key=lambda method: method in model.biased)


def leading_method(model: Model, sizes: Any, is_default_b: bool = True, among: tuple[str, ...] | None = None) -> str:
    """Return the method by which a report on raw data of these sizes concludes, or the best of those ``among``."""
    ranked = ranked_methods(model, np.array(sizes, float), is_default_b)
    return next(m for m in ranked if m in (among or ranked) and not why_unavailable(model, m, sizes))
