"""The sensitivity of the FBF to the fraction b, and of the JZS factor to the scale of its prior."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxbf._analysis.curves import (
    Match,
    TippingPoint,
    conclusion_in_words,
    curve_frame,
    evidence_curve,
    on_line,
    search,
)
from jaxbf._analysis.outcome import NO_CONCLUSION
from jaxbf._arguments import check_count, check_points, check_threshold
from jaxbf._checks import Checked, check_user_data
from jaxbf._display import Block, Heading, Printable, Table, factor_columns, hypothesis_table
from jaxbf._engine.compiling import side_by_side
from jaxbf._engine.settings import in_float64
from jaxbf._errors import InputError, Status
from jaxbf._factors.availability import (
    FRACTIONAL,
    INTRINSIC,
    check_methods,
    require_method,
    require_used,
    usual_method,
    why_unavailable,
)
from jaxbf._factors.fractions import (
    BY_GROUP,
    DEFAULT,
    check_fraction,
    default_fraction,
    named_fractions,
    needs_share_in_each_group,
)
from jaxbf._factors.problem import Problem, failure, raise_or_warn
from jaxbf._families.jzs import with_effect_prior
from jaxbf._protocol.mathematics import defines
from jaxbf._protocol.model import Model
from jaxbf._result import check_prior, pairs, shown_pairs
from jaxbf._training.sampling import Options

if TYPE_CHECKING:
    import pandas as pd

_SCALES = 100


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Printable):
    """The result of `sensitivity`. Axis 0 of every array runs over ``b``.

    For the JZS factor the scale of the prior takes the place of b throughout, and `scale` is another name for ``b``.

    Attributes:
        b: The fractions.
        log_bf, log_bf_slope, log_bf_curvature: log B, shape (points, q, q), and its two derivatives in b.
        posterior, posterior_slope, posterior_curvature: The posterior probabilities and their two derivatives.
        error, status: As in `BayesFactors`.
        smallest_b: The integrals exist above this.
        fractions: O'Hagan's fractions "minimal", "log" and "sqrt", where they are in range.
        log_bf_at: log B at each of those.
        tipping_points: Where the conclusion changes, by rising b.
        matches: For each intrinsic method, where the FBF equals it; empty if nowhere.
        conclusion: Over which range of b the conclusion holds, in words.
        threshold: The Bayes factor from which evidence counts as strong.
        hypotheses: The hypotheses in words.
        group_fractions: With fractions by group, those at each ``b``, shape (points, groups); else None.
        method: As given.

    >>> import jaxbf
    >>> found = jaxbf.sensitivity(jaxbf.NormalVariances(), [[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]], intrinsic=())
    >>> found.log_bf.shape
    (200, 2, 2)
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
    group_fractions: np.ndarray | None = None
    method: str = "fbf"

    @property
    def scale(self) -> np.ndarray | None:
        """The scales of the JZS prior, or None for a fractional method."""
        return self.b if self.method == "jzs" else None

    @property
    def _symbol(self) -> str:
        return "scale" if self.method == "jzs" else "b"

    @property
    def _title(self) -> str:
        varied = "scale of its prior" if self.method == "jzs" else "fraction b"
        return f"Sensitivity of the {self.method.upper()} to the {varied}"

    def to_frame(self) -> "pd.DataFrame":
        """Return a data frame with a row for each fraction."""
        columns, q = {self._symbol: self.b}, len(self.hypotheses)
        for part in ("", "_slope", "_curvature"):
            columns |= {f"log_B{j + 1}{i + 1}{part}": getattr(self, f"log_bf{part}")[:, j, i] for j, i in pairs(q)}
            columns |= {f"posterior_H{i + 1}{part}": getattr(self, f"posterior{part}")[:, i] for i in range(q)}
        return curve_frame(columns, self.error, self.status)

    def _blocks(self) -> list[Block]:
        named = {
            "prior" if self.method == "jzs" else "fraction": self.fractions,
            self._symbol: [f"{b:.4g}" for b in self.fractions.values()],
        }
        factors = factor_columns(np.array(list(self.log_bf_at.values())), shown_pairs(len(self.hypotheses)))
        changes = [(f"{self._symbol} = {point.b:.6g}:", _change(point)) for point in self.tipping_points]
        matches = [
            (
                f"{self.method.upper()} = {method.upper()}:",
                ", ".join(f"{self._symbol} = {m.b:.4g} ({m.hypothesis} against {m.against})" for m in found)
                or f"at no {self._symbol}",
            )
            for method, found in self.matches.items()
        ]
        return [
            Heading(self._title),
            hypothesis_table(self.hypotheses),
            self.conclusion,
            "Each group has its own fraction, and b is the share of all the data." * (self.group_fractions is not None),
            Table.of(named | factors, "lr" + "r" * len(factors)),
            Table(("tipping point", ""), changes, "ll") if changes else "There is no tipping point.",
            Table(None, matches, "ll"),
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
    paired: Any = False,
    b: Any = None,
    points: int | None = None,
    threshold: float = 10.0,
    prior: Any = None,
    intrinsic: Sequence[str] | str | None = None,
    nan_policy: str = "raise",
    order: int | None = None,
    by_group: Any = None,
    method: str | None = None,
    scale: Any = None,
    effect_prior: Any = None,
    **reading: Any,
) -> Sensitivity:
    """Return the FBF over the whole valid range of b, with derivatives by automatic differentiation.

    Args:
        model, data, value, group, paired, prior, nan_policy, order: As in `analyze`.
        b: Fractions at which to report the curve. The search for tipping points covers the whole range anyway.
            "by-group" is short for ``by_group=True``.
        points: How many fractions to report, if ``b`` is not given: 200, or 38 for a model with group parameters.
        threshold: The Bayes factor from which evidence counts as strong.
        intrinsic: The intrinsic factors to match with a fraction; all that apply by default, none for ().
        by_group: True, or a fraction for each group. The curve then runs in a straight line through those
            fractions to 1, and its b is the share of all the data that they take. It is the default where the
            default fractions differ by group.
        method: "fbf" or "afbf"; or "jzs", whose curve runs over the scale of its prior, from 1/32 of the default to 8
            times it.
        scale: For "jzs", the scales at which to report the curve.
        effect_prior: As in `jzs`, whose scale is then varied. With it, or without an FBF, the method is "jzs".

    >>> import jaxbf
    >>> found = jaxbf.sensitivity(jaxbf.NormalVariances(), [[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]], intrinsic=())
    >>> print(f"{found.smallest_b:.3f}")
    0.357

    References:
        O'Hagan (1995).
    """
    model = with_effect_prior(model, effect_prior)
    checked = check_user_data(model, data, nan_policy, paired, value=value, group=group, **reading)
    method = method or usual_method(checked.model)
    model, hypotheses = checked.model, checked.model.hypotheses(checked.names)
    threshold, prior = check_threshold(threshold), check_prior(prior, len(hypotheses))
    b, by_group = (None, True) if isinstance(b, str) and b == BY_GROUP else (b, by_group)
    if method not in (*FRACTIONAL, "jzs"):
        raise InputError(f'method must be "fbf" or "afbf", which have a fraction, or "jzs", and not {method!r}.')
    require_method(model, method, checked.n, checked.is_summary)
    require_used(model, (method,), b if by_group is None else by_group, scale)
    points = None if points is None else check_count(points, "points", 2, 100_000)
    is_jzs = method == "jzs"
    axis = _scales(checked, scale, points) if is_jzs else _fractions(checked, b, by_group, points)
    grid, shown, smallest, fractions, slope = axis
    problem = Problem(checked, Options(order))
    problem.require_estimate()
    targets, curve = side_by_side(
        lambda: _intrinsic_factors(problem, () if is_jzs and intrinsic is None else intrinsic),
        lambda: evidence_curve(problem, prior, method, slope),
        threads=True,
    )
    on_grid, marked = curve(grid), curve(np.array(list(fractions.values())))
    found = on_grid if np.array_equal(shown, grid) else curve(shown)
    raise_or_warn(marked.status[0] | problem.prepared.status.item(), f"The {method.upper()}")
    searched, tipping_points, matches, states = search(curve, grid, on_grid, threshold, prior, targets)
    symbol, default = "scale" if is_jzs else "b", next(iter(fractions.items()))
    conclusion = conclusion_in_words(*default, searched, tipping_points, states, threshold, symbol)
    conclusion = f"{NO_CONCLUSION} {' '.join(faults)}" if (faults := problem.objections()) else conclusion
    if trouble := Status(int(np.bitwise_or.reduce([*on_grid.status, *found.status]))):
        conclusion += f" Some points have a status other than 0: {trouble.describe()}"
    return Sensitivity(
        shown,
        *np.moveaxis(found.log_bf, 1, 0),
        *np.moveaxis(found.posterior, 1, 0),
        found.error,
        found.status,
        smallest,
        fractions,
        dict(zip(fractions, marked.log_bf[:, 0], strict=True)),
        tipping_points,
        matches,
        conclusion,
        threshold,
        hypotheses,
        on_line(shown[:, None], slope) if np.ndim(slope) else None,
        method,
    )  # type: ignore[call-arg]


class _Axis(NamedTuple):
    """The points to search and to show, the bound below them, the named points, and the slope of `on_line`."""

    grid: np.ndarray
    shown: np.ndarray
    smallest: float
    marks: dict[str, float]
    slope: Any = 1.0


def _fractions(checked: Checked, b: Any, by_group: Any, points: int | None) -> _Axis:
    model, n = checked.model, checked.informative
    if model.data_kind.sizes_are_counts:
        check_fraction(model, n, None)
    if by_group is None and b is None and defines(model, "weighted") and np.ndim(default_fraction(model, n)):
        by_group = DEFAULT
    slope, floor, marks = _line(model, n, BY_GROUP if by_group is True else None if by_group is False else by_group)
    grid = _fraction_grid(floor, total := model.data_kind.total_size(n), model.curve_points)
    shown = grid if points is None else _fraction_grid(floor, total, points)
    if b is not None:
        for one in (shown := check_points(b, "b")):
            check_fraction(model, n, on_line(one, slope))
    return _Axis(grid, shown, floor / total, marks, slope)


def _line(model: Model, n: np.ndarray, through: Any) -> tuple[Any, float, dict[str, float]]:
    """Return the slope of a line through these fractions, the b·n above which the integrals exist, and named b's."""
    total, floor = model.data_kind.total_size(n), float(model.smallest_count(n))
    if through is not None and np.ndim(vector := check_fraction(model, n, through)) and (vector < 1).any():
        mark = float(vector @ n / total)
        slope = (1 - vector) / (1 - mark)
        with np.errstate(divide="ignore"):
            lowest = (1 - (1 - model.smallest_group_count / np.maximum(n, 1)) / slope).max()
        name = BY_GROUP if isinstance(through, str) else "the given"
        return slope, max(lowest * total, 0 if needs_share_in_each_group(model) else floor), {name: mark}
    marks = {name: float(b) for name, b in named_fractions(model, n).items() if floor / total < b}
    if not np.ndim(default := default_fraction(model, n)) and default > marks.get("minimal", 1):
        marks = {DEFAULT: float(default)} | marks
    elif "minimal" not in marks:
        # Unequal groups can put the default out of range; twice the smallest b then takes its place.
        marks = {"twice the smallest": min(2 * floor / total, 1.0)} | marks
    return 1.0, floor, marks


def _fraction_grid(floor: float, total: float, points: int) -> np.ndarray:
    """Return fractions from just above floor / total to 1, spaced geometrically at first and then almost evenly."""
    excess = np.geomspace(1e-3, total - floor, 4000)
    position = np.log(excess) + 6 * excess / excess[-1]
    grid = (floor + np.interp(np.linspace(position[0], position[-1], points), position, excess)) / total
    return np.append(grid[:-1], 1.0)


def _scales(checked: Checked, scale: Any, points: int | None) -> _Axis:
    groups = len(checked.names)
    shown = None if scale is None else check_points(scale, "scale")
    # This refuses a prior that has no scale, and a scale that is not positive.
    Options(scale=1.0 if shown is None else shown.min()).prior_scale(checked.model, groups)
    default = float(Options().prior_scale(checked.model, groups))
    grid, spread = (np.geomspace(default / 32, 8 * default, count) for count in (_SCALES, points or _SCALES))
    marks = {"default": default, "wide": 2**0.5 * default, "ultrawide": 2 * default}
    return _Axis(grid, spread if shown is None else shown, 0.0, marks)


def _intrinsic_factors(problem: Problem, asked: Any) -> dict[str, np.ndarray]:
    checked = problem.checked
    if asked is None:
        asked = [m for m in INTRINSIC if not why_unavailable(checked.model, m, checked.n, checked.is_summary)]
    if not len(asked):
        return {}
    if set(methods := check_methods(asked)) - set(INTRINSIC):
        raise InputError("intrinsic names the factors to compare the FBF with; choose from aibf, mibf, gibf, eibf.")
    results = problem.evaluate(methods)
    return {method: np.asarray(r.log_bf) for method, r in results.items() if not failure(r.status)}
