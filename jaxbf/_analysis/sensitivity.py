"""How the FBF depends on the fraction b."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxbf._analysis.curves import check_points, crossings, fraction_grid
from jaxbf._analysis.fraction_curve import CurvePoints, FractionCurve
from jaxbf._display import Block, Heading, Printable, Table, from_log, hypothesis_table
from jaxbf._errors import InputError
from jaxbf._factors.evaluate import Options, evaluate, failure, raise_or_warn
from jaxbf._factors.terms import pairs
from jaxbf._inputs import checks
from jaxbf._inputs.frames import check_user_data
from jaxbf._models.protocol import Model
from jaxbf._numerics.precision import in_float64
from jaxbf._result import check_prior
from jaxbf._status import Status

if TYPE_CHECKING:
    import pandas as pd

_POINTS = 200
# b = 1 always gives B = 1, so the search stops just short of it.
_LAST = 1 - 1e-7


class TippingPoint(NamedTuple):
    """``kind`` is "favoured" or "threshold". The labels name the favoured hypothesis, or the one with strong
    evidence (None if there is none), below and above this b."""

    b: float
    kind: str
    below: str | None
    above: str | None


class Match(NamedTuple):
    """A fraction at which the FBF of ``hypothesis`` over ``against`` equals an intrinsic factor."""

    b: float
    hypothesis: str
    against: str


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Printable):
    """The result of `sensitivity`. Axis 0 of every array runs over ``b``.

    Attributes:
        b: The fractions.
        log_bf, log_bf_slope, log_bf_curvature: log B, shape (points, q, q), and its two derivatives in b.
        posterior, posterior_slope, posterior_curvature: The same for the posterior probabilities.
        error, status: As in `BayesFactors`.
        smallest_b: The integrals exist above this.
        fractions: O'Hagan's fractions "minimal", "log" and "sqrt", where they are in range.
        log_bf_at: log B at each of those.
        tipping_points: Where the conclusion changes, by rising b.
        matches: For each intrinsic method, where the FBF equals it; empty if nowhere.
        conclusion: Over which range of b the conclusion holds, in words.
        threshold: The Bayes factor from which evidence counts as strong.
        hypotheses: The hypotheses in words.
    """

    b: np.ndarray
    log_bf: np.ndarray
    log_bf_slope: np.ndarray
    log_bf_curvature: np.ndarray
    posterior: np.ndarray
    posterior_slope: np.ndarray
    posterior_curvature: np.ndarray
    error: np.ndarray
    status: np.ndarray
    smallest_b: float
    fractions: dict[str, float]
    log_bf_at: dict[str, np.ndarray]
    tipping_points: tuple[TippingPoint, ...]
    matches: dict[str, tuple[Match, ...]]
    conclusion: str
    threshold: float
    hypotheses: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each fraction."""
        import pandas as pd

        columns, q = {"b": self.b}, len(self.hypotheses)
        for part in ("", "_slope", "_curvature"):
            columns |= {f"log_B{j + 1}{i + 1}{part}": getattr(self, f"log_bf{part}")[:, j, i] for j, i in pairs(q)}
            columns |= {f"posterior_H{i + 1}{part}": getattr(self, f"posterior{part}")[:, i] for i in range(q)}
        return pd.DataFrame(columns | {"error": self.error.max((1, 2)), "status": self.status})

    def _blocks(self) -> list[Block]:
        both = pairs(len(self.hypotheses))
        rows = [
            (name, f"{b:.4g}", *(from_log(self.log_bf_at[name][pair]) for pair in both))
            for name, b in self.fractions.items()
        ]
        changes = [(f"b = {point.b:.6g}:", _change(point)) for point in self.tipping_points]
        matches = [
            (
                f"FBF = {method.upper()}:",
                ", ".join(f"b = {m.b:.4g} ({m.hypothesis} against {m.against})" for m in found) or "at no b",
            )
            for method, found in self.matches.items()
        ]
        return [
            Heading("Sensitivity of the FBF to the fraction b"),
            hypothesis_table(self.hypotheses),
            self.conclusion,
            Table(("fraction", "b", *(f"B, H{j + 1} against H{i + 1}" for j, i in both)), rows, "lr" + "r" * len(both)),
            Table(("tipping point", ""), changes, "ll") if changes else "There is no tipping point.",
            *([Table(None, matches, "ll")] if matches else []),
        ]


def _change(point: TippingPoint) -> str:
    if point.kind == "favoured":
        return f"the favoured hypothesis changes from {point.below} to {point.above}"
    return f"the evidence for {point.above or point.below} {'becomes' if point.above else 'ceases to be'} strong"


@in_float64
def sensitivity(
    model: Model,
    data: Any,
    *,
    value: Any = None,
    group: Any = None,
    b: Any = None,
    points: int = _POINTS,
    threshold: float = 10.0,
    prior: Any = None,
    intrinsic: Sequence[str] | str | None = None,
    nan_policy: str = "raise",
    order: int | None = None,
) -> Sensitivity:
    """The FBF over the whole valid range of b, with derivatives by automatic differentiation.

    Args:
        model, data, value, group, prior, nan_policy, order: As in `analyze`.
        b: Fractions at which to report the curve. The search for tipping points covers the whole range anyway.
        points: How many fractions to report, if ``b`` is not given.
        threshold: The Bayes factor from which evidence counts as strong.
        intrinsic: The intrinsic factors to match with a fraction; all that apply by default, none for ().
    """
    checked = check_user_data(model, data, value, group, nan_policy)
    model, hypotheses = checked.model, checked.model.hypotheses(checked.names)
    threshold, prior = checks.check_threshold(threshold), check_prior(prior, len(hypotheses))
    floor, total = float(model.smallest_count(checked.n)), checked.n.sum()
    grid = fraction_grid(floor, total, _POINTS)
    shown = fraction_grid(floor, total, checks.check_count(points, "points", 2, 100_000))
    if b is not None:
        shown = np.array([checks.check_fraction(model, checked.n, one) for one in check_points(b, "b")])
    fractions = {name: float(one) for name, one in checks.named_fractions(model, checked.n).items()}
    fractions = {name: one for name, one in fractions.items() if floor / total < one}
    if "minimal" not in fractions:
        # Unequal groups can put the default out of range; twice the smallest b then takes its place.
        fractions = {"twice the smallest": min(2 * floor / total, 1.0)} | fractions
    targets = _intrinsic_factors(checked, intrinsic, order)

    curve = FractionCurve(checked, prior, order)
    on_grid = curve(grid)
    found, marked = (
        on_grid if np.array_equal(shown, grid) else curve(shown),
        curve(np.array(list(fractions.values()))),
    )
    raise_or_warn(marked.status[0], "The FBF")
    searched, tipping_points, matches, states = _search(curve, grid, on_grid, threshold, prior, targets)
    conclusion = _conclusion(*next(iter(fractions.items())), searched, tipping_points, states, threshold)
    if trouble := Status(int(np.bitwise_or.reduce([*on_grid.status, *found.status]))):
        conclusion += f" Some fractions have a status other than 0: {trouble.describe()}"
    return Sensitivity(
        shown,
        *np.moveaxis(found.log_bf, 1, 0),
        *np.moveaxis(found.posterior, 1, 0),
        found.error,
        found.status,
        floor / total,
        fractions,
        dict(zip(fractions, marked.log_bf[:, 0], strict=True)),
        tipping_points,
        matches,
        conclusion,
        threshold,
        hypotheses,
    )  # type: ignore[call-arg]


def _intrinsic_factors(checked: checks.Checked, asked: Any, order: int | None) -> dict[str, np.ndarray]:
    if asked is None:
        groups = len(checked.names)
        asked = [
            m for m in checks.METHODS[1:] if not checks.why_unavailable(checked.model, m, groups, checked.is_summary)
        ]
    if not len(asked):
        return {}
    if "fbf" in (methods := checks.check_methods(asked)):
        raise InputError("intrinsic names the factors to compare the FBF with; choose from aibf, mibf, gibf, eibf.")
    results = evaluate(checked, methods, None, Options(order))
    return {method: np.asarray(r.log_bf) for method, r in results.items() if not failure(r.status)}


def _search(
    curve: FractionCurve,
    grid: np.ndarray,
    on_grid: CurvePoints,
    threshold: float,
    prior: np.ndarray,
    targets: dict[str, np.ndarray],
) -> tuple[tuple[float, float], tuple[TippingPoint, ...], dict[str, tuple[Match, ...]], dict[str, str | None]]:
    """The range searched, its tipping points, the matches, and the state at its lower end."""
    both, cut = pairs(len(prior)), math.log(threshold)
    with np.errstate(all="ignore"):
        levels = [(None, j, i, level) for j, i in both for level in (np.log(prior[i] / prior[j]), cut, -cut)]
    levels += [(method, j, i, log_bf[j, i]) for method, log_bf in targets.items() for j, i in both]  # type: ignore[misc]
    _, rows, columns, heights = map(list, zip(*levels, strict=True))

    # The extrema join the grid, since a level can be crossed twice between two of its points.
    slope = on_grid.log_bf[:, 1].reshape(len(grid), -1)
    at, entry = np.nonzero(slope[:-1] * slope[1:] < 0)
    share = slope[at, entry] / (slope[at, entry] - slope[at + 1, entry])
    extra = np.unique([*np.minimum(grid[at] + share * np.diff(grid)[at], _LAST), _LAST])
    points, order = np.unique([*grid[:-1], *extra], return_index=True)
    found = [np.concatenate([old[:-1], new])[order] for old, new in zip(on_grid, curve(extra), strict=True)]
    # An inaccurate point could invent a crossing.
    values = np.where(found[3][:, None, None] == 0, found[0][:, 0], np.nan)
    if np.isnan(values).all():
        raise InputError(f"No fraction gives a reliable FBF. {Status(int(found[3][0])).describe()}")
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
    return (float(known[0]), 1.0), tipping_points, matches, states[0]


def _state(log_bf: np.ndarray, posterior: np.ndarray, cut: float) -> dict[str, str | None]:
    strong = np.flatnonzero((log_bf >= cut).sum(axis=1) == len(log_bf) - 1)
    return {"favoured": f"H{np.argmax(posterior) + 1}", "threshold": f"H{strong[0] + 1}" if len(strong) else None}


def _conclusion(
    name: str,
    default: float,
    searched: tuple[float, float],
    points: tuple[TippingPoint, ...],
    first: dict[str, str | None],
    threshold: float,
) -> str:
    if default >= 1:
        return "The default fraction is b = 1, which leaves no data for evidence: B = 1. Add data."

    def holds(kind: str) -> tuple[str | None, str]:
        below = [point for point in points if point.kind == kind and point.b <= default]
        above = [point.b for point in points if point.kind == kind and point.b > default]
        span = f"{below[-1].b if below else searched[0]:.4g} < b < {above[0] if above else searched[1]:.4g}"
        return below[-1].above if below else first[kind], span if below or above else f"every b examined, {span}"

    (favoured, span), (strong, strong_span) = holds("favoured"), holds("threshold")
    grade = (
        f"is strong for {strong} (B of {threshold:g} or more)" if strong else f"is not strong (B below {threshold:g})"
    )
    return (
        f"At {'the default' if name == 'minimal' else name} b = {default:.4g}, {favoured} is favoured, and that "
        f"holds for {span}. "
        f"The evidence {grade} for {strong_span}."
    )
