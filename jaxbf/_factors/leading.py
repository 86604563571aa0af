"""Which Bayes factor leads a report, a plan or a calibration. It depends on the design, and not on the outcome.

A true Bayes factor reaches k against a true point null with a probability of at most 1/k. The AFBF of an equality has
no such bound, since its denominator ignores the distance from the null. The FBF errs the other way when most of the
data go into its prior, and little is left for the test.
"""

from typing import Any

import numpy as np

from jaxbf._factors.availability import why_unavailable
from jaxbf._inputs.fractions import default_fraction, training_share
from jaxbf._protocol.model import Model, hypothesis_count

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
    first = ["afbf"] * has_only_inequalities(model, len(n))
    if is_default_b and default_share(model, n) > MOST_FOR_PRIOR and not why_unavailable(model, "jzs", n):
        first += ["jzs"] * (not model.jzs_caution())
    return sorted(dict.fromkeys([*first, *_USUAL_ORDER]), key=lambda method: method in model.biased)


def leading_method(model: Model, sizes: Any, is_default_b: bool = True, among: tuple[str, ...] | None = None) -> str:
    """Return the method by which a report on raw data of these sizes concludes, or the best of those ``among``."""
    ranked = ranked_methods(model, np.array(sizes, float), is_default_b)
    return next(m for m in ranked if m in (among or ranked) and not why_unavailable(model, m, sizes))
