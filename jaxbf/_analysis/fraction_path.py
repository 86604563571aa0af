"""The fractions along which a sensitivity curve runs."""

from typing import Any, NamedTuple

import numpy as np

from jaxbf._inputs.fractions import (
    BY_GROUP,
    DEFAULT,
    check_fraction,
    default_fraction,
    named_fractions,
    needs_share_in_each_group,
    total_size,
)
from jaxbf._protocol.model import Model


class FractionPath(NamedTuple):
    """A line through the groups' fractions: at b, the overall training share, they are 1 − (1 − b)·``slope``.

    A slope of 1 gives all groups the common fraction b. Otherwise the line runs from the given fractions by group to 1.
    ``floor`` is the b·n above which the integrals exist, and ``marks`` are named values of b.
    """

    slope: Any
    floor: float
    marks: dict[str, float]

    def at(self, b: Any) -> Any:
        return b if np.ndim(self.slope) == 0 else 1 - (1 - b) * self.slope


def fraction_path(model: Model, n: np.ndarray, through: Any) -> FractionPath:
    if model.counted:
        check_fraction(model, n, None)
    total, floor = total_size(model, n), float(model.smallest_count(n))
    if through is not None and np.ndim(vector := check_fraction(model, n, through)) and (vector < 1).any():
        mark = float(vector @ n / total)
        slope = (1 - vector) / (1 - mark)
        with np.errstate(divide="ignore"):
            lowest = (1 - (1 - model.smallest_group_count / np.maximum(n, 1)) / slope).max()
        name = BY_GROUP if isinstance(through, str) else "the given"
        return FractionPath(slope, max(lowest * total, 0 if needs_share_in_each_group(model) else floor), {name: mark})
    marks = {name: float(b) for name, b in named_fractions(model, n).items() if floor / total < b}
    if not np.ndim(default := default_fraction(model, n)) and default > marks.get("minimal", 1):
        marks = {DEFAULT: float(default)} | marks
    elif "minimal" not in marks:
        # Unequal groups can put the default out of range; twice the smallest b then takes its place.
        marks = {"twice the smallest": min(2 * floor / total, 1.0)} | marks
    return FractionPath(np.float64(1), floor, marks)
