"""One method on a part of a data set."""

from typing import Any

import numpy as np

from jaxbf._errors import InputError
from jaxbf._factors.evaluate import Problem
from jaxbf._inputs.checks import Checked
from jaxbf._inputs.fractions import chosen_fraction, in_range
from jaxbf._protocol.model import fewest_values
from jaxbf._status import Status


def require_raw(checked: Checked) -> Checked:
    if checked.is_summary:
        raise InputError("This needs the observations themselves; summary statistics do not hold them.")
    return checked


def on_part(whole: Problem, groups: list[np.ndarray], method: str, b: Any) -> tuple[Any, Any, int]:
    """log B, its error and its status. A part without a result gives NaN, not an error."""
    model, n = whole.model, np.array([len(group) for group in groups], dtype=float)
    if (n < fewest_values(model, len(n))).any():
        return np.nan, np.nan, Status.TOO_FEW_VALUES
    fraction = np.asarray(chosen_fraction(model, n, b))
    if method == "fbf" and not in_range(model, n, fraction):
        return np.nan, np.nan, Status.BAD_FRACTION
    result = whole.part(groups).evaluate((method,), b)[method]
    return np.asarray(result.log_bf), np.asarray(result.error), int(result.status)
