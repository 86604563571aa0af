"""One method on a part of a data set, without a compilation for each size on the FBF."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxbf._errors import InputError
from jaxbf._factors.evaluate import Options, evaluate
from jaxbf._inputs.checks import Checked, named_fractions
from jaxbf._models.protocol import fewest_values
from jaxbf._status import Status


def require_raw(checked: Checked) -> Checked:
    if checked.is_summary:
        raise InputError("This needs the observations themselves; summary statistics do not hold them.")
    return checked


def on_part(whole: Checked, groups: list[np.ndarray], method: str, b: Any, options: Options) -> tuple[Any, Any, int]:
    """log B, its error and its status. A part without a result gives NaN, not an error."""
    model, n = whole.model, np.array([len(group) for group in groups], dtype=float)
    if (n < fewest_values(model, len(n))).any():
        return np.nan, np.nan, Status.TOO_FEW_VALUES
    fraction = named_fractions(model, n)[b or "minimal"] if b is None or isinstance(b, str) else b
    if method == "fbf" and not model.smallest_count(n) / n.sum() < fraction <= 1:
        return np.nan, np.nan, Status.BAD_FRACTION
    result = evaluate(replace(whole, data=groups, n=n, padded_to=max(whole.sizes)), (method,), b, options)[method]
    return np.asarray(result.log_bf), np.asarray(result.error), int(result.status)
