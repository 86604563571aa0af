"""The evaluation of one method on a part of a data set."""

from typing import Any

import numpy as np

from jaxbf._errors import InputError
from jaxbf._factors.availability import FRACTIONAL, why_unavailable
from jaxbf._factors.problem import Problem
from jaxbf._inputs.checked import Checked
from jaxbf._inputs.fractions import check_fraction
from jaxbf._protocol.model import Model, fewest_values
from jaxbf._status import Status


def require_raw(checked: Checked) -> Checked:
    if checked.is_summary:
        raise InputError("This needs the observations themselves; summary statistics do not hold them.")
    return checked


def on_part(whole: Problem, rows: list[Any], method: str, b: Any) -> tuple[Any, Any, int]:
    """Return log B, its error and its status for these rows of each group. A part without a result gives NaN."""
    model, sizes = whole.model, np.array(list(map(len, rows)))
    if (sizes < fewest_values(model, len(sizes))).any() or why_unavailable(model, method, sizes):
        return np.nan, np.nan, Status.TOO_FEW_VALUES
    part = whole.part(rows)
    if part.checked.events and (part.checked.informative < model.training_sizes(len(sizes))).any():
        return np.nan, np.nan, Status.TOO_FEW_EVENTS
    if method in FRACTIONAL and not has_fraction(model, part.checked.informative, b):
        return np.nan, np.nan, Status.BAD_FRACTION
    result = part.evaluate((method,), b)[method]
    return np.asarray(result.log_bf), np.asarray(result.error), int(result.status)


def has_fraction(model: Model, n: np.ndarray, b: Any) -> bool:
    try:
        check_fraction(model, n, b)
    except InputError:
        return False
    return True
