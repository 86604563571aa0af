"""The search for the fractions at which the conclusion changes, or the FBF equals an intrinsic factor."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxbf._analysis.curves import crossings
from jaxbf._analysis.fraction_curve import Curve, CurvePoints
from jaxbf._errors import InputError
from jaxbf._result import pairs
from jaxbf._status import Status

# b = 1 always gives B = 1, so the search stops just short of it.
_SHORT = 1 - 1e-7


class TippingPoint(NamedTuple):
    """A fraction b, or a scale of the JZS prior, at which the conclusion changes.

    If ``kind`` is "favoured", ``below`` and ``above`` name the favoured hypothesis on either side of b. If it is
    "threshold", they name the hypothesis with strong evidence, or are None if there is none.
    """

    b: float
    kind: str
    below: str | None
    above: str | None


class Match(NamedTuple):
    """A fraction at which the FBF of ``hypothesis`` over ``against`` equals an intrinsic factor."""

    b: float
    hypothesis: str
    against: str


def search(
    curve: Curve,
    grid: np.ndarray,
    on_grid: CurvePoints,
    threshold: float,
    prior: np.ndarray,
    targets: dict[str, np.ndarray],
) -> tuple[tuple[float, float], tuple[TippingPoint, ...], dict[str, tuple[Match, ...]], dict[str, str | None]]:
    """Return the range of b searched, the tipping points, the matches, and the conclusion at the lowest b."""
    both, cut = pairs(len(prior)), math.log(threshold)
    with np.errstate(all="ignore"):
        levels = [(None, j, i, level) for j, i in both for level in (np.log(prior[i] / prior[j]), cut, -cut)]
    levels += [(method, j, i, log_bf[j, i]) for method, log_bf in targets.items() for j, i in both]  # type: ignore[misc]
    _, rows, columns, heights = map(list, zip(*levels, strict=True))

    # Add the curve's extrema to the grid, since a level can be crossed twice between two grid points.
    slope = on_grid.log_bf[:, 1].reshape(len(grid), -1)
    at, entry = np.nonzero(slope[:-1] * slope[1:] < 0)
    share = slope[at, entry] / (slope[at, entry] - slope[at + 1, entry])
    last = _SHORT * grid[-1]
    extra = np.unique([*np.minimum(grid[at] + share * np.diff(grid)[at], last), last])
    points, order = np.unique([*grid[:-1], *extra], return_index=True)
    found = [np.concatenate([old[:-1], new])[order] for old, new in zip(on_grid, curve(extra), strict=True)]
    # Ignore inaccurate points, which could produce a false crossing.
    values = np.where(found[3][:, None, None] == 0, found[0][:, 0], np.nan)
    if np.isnan(values).all():
        raise InputError(f"No point of the curve gives a reliable Bayes factor. {Status(int(found[3][0])).describe()}")
    roots = crossings(
        lambda b: curve(b).log_bf[:, 0, rows, columns] - heights, points, values[:, rows, columns] - heights
    )

    known = points[np.isfinite(values[:, 1, 0])]
    edges = np.unique([known[0], *(b for column, b in roots if levels[column][0] is None), known[-1]])
    middle = curve((edges[:-1] + edges[1:]) / 2)
    states = [
        _state(log_bf[0], posterior[0], cut) for log_bf, posterior in zip(middle.log_bf, middle.posterior, strict=True)
    ]
    tipping_points = tuple(
        TippingPoint(float(b), kind, below[kind], above[kind])
        for b, (below, above) in zip(edges[1:-1], itertools.pairwise(states), strict=True)
        for kind in below
        if below[kind] != above[kind]
    )
    matches = {
        method: tuple(Match(b, f"H{rows[c] + 1}", f"H{columns[c] + 1}") for c, b in roots if levels[c][0] == method)
        for method in targets
    }
    return (float(known[0]), float(grid[-1])), tipping_points, matches, states[0]


def _state(log_bf: np.ndarray, posterior: np.ndarray, cut: float) -> dict[str, str | None]:
    strong = np.flatnonzero((log_bf >= cut).sum(axis=1) == len(log_bf) - 1)
    return {"favoured": f"H{np.argmax(posterior) + 1}", "threshold": f"H{strong[0] + 1}" if len(strong) else None}


def conclusion_in_words(
    name: str,
    default: float,
    searched: tuple[float, float],
    points: tuple[TippingPoint, ...],
    first: dict[str, str | None],
    threshold: float,
    symbol: str,
) -> str:
    if symbol == "b" and default >= 1:
        return "The default fraction is b = 1, which leaves no data for evidence: B = 1. Add data."

    def holds(kind: str) -> tuple[str | None, str]:
        below = [point for point in points if point.kind == kind and point.b <= default]
        above = [point.b for point in points if point.kind == kind and point.b > default]
        span = f"{below[-1].b if below else searched[0]:.4g} < {symbol} < {above[0] if above else searched[1]:.4g}"
        return below[-1].above if below else first[kind], span if below or above else f"every {symbol} examined, {span}"

    (favoured, span), (strong, strong_span) = holds("favoured"), holds("threshold")
    grade = (
        f"is strong for {strong} (B of {threshold:g} or more)" if strong else f"is not strong (B below {threshold:g})"
    )
    return (
        f"At {'the default' if name in ('minimal', 'default') else name} {symbol} = {default:.4g}, {favoured} is "
        f"favoured, and that holds for {span}. "
        f"The evidence {grade} for {strong_span}."
    )
