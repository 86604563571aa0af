"""The evidence as a function of the fraction b, of a prior's scale, or of the hypothesised mean."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from jaxbf._arguments import check_points, check_scalar
from jaxbf._checks import check_user_data
from jaxbf._display import Block, Heading, Printable
from jaxbf._engine.compiling import CachedJit
from jaxbf._engine.settings import in_float64, to_numpy
from jaxbf._errors import InputError, Status
from jaxbf._factors import core
from jaxbf._factors.problem import Problem, raise_or_warn
from jaxbf._protocol.model import Model
from jaxbf._result import pairs, posterior
from jaxbf._training.sampling import Options

# The evidence as a function of the fraction b or of a prior's scale, and the points where a conclusion changes.

if TYPE_CHECKING:
    import pandas as pd

# Evaluate a compiled curve at any number of points, and find where it crosses levels.


def in_chunks(function: Callable[[np.ndarray], Any], points: np.ndarray, width: int) -> Any:
    """Return the function's values at the points. Each call gets ``width`` points, so it compiles only once."""
    padded = np.pad(points, (0, -len(points) % width), mode="edge").reshape(-1, width)
    parts = jax.device_get([function(chunk) for chunk in padded])
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(points)], *parts)


def crossings(
    function: Callable[[np.ndarray], np.ndarray], grid: np.ndarray, values: np.ndarray
) -> list[tuple[int, float]]:
    """Return (column, x) wherever a column of ``function`` changes sign. ``values`` is the function on the grid."""
    from scipy.optimize import elementwise

    known = np.isfinite(values)
    rows, columns = np.nonzero(((values[:-1] > 0) != (values[1:] > 0)) & known[:-1] & known[1:])
    if not len(rows):
        return []

    def own_column(x: np.ndarray, column: np.ndarray) -> np.ndarray:
        return function(x)[np.arange(len(x)), column.astype(int)]

    found = elementwise.find_root(
        own_column, (grid[rows], grid[rows + 1]), args=(columns,), tolerances={"fatol": 1e-11}
    )
    # A value within rounding of zero can change its sign when it is computed again.
    nearer = rows + (abs(values[rows + 1, columns]) < abs(values[rows, columns]))
    roots = np.where(found.success, found.x, grid[nearer])
    return sorted(zip(columns.tolist(), roots.tolist(), strict=True), key=lambda root: root[1])


def curve_frame(columns: dict[str, Any], error: np.ndarray, status: np.ndarray) -> "pd.DataFrame":
    """Return a data frame with a row for each point: these columns, the point's largest error, and its status."""
    import pandas as pd

    return pd.DataFrame(columns | {"error": error.max((1, 2)), "status": status})


# The FBF as a function of b, and the JZS factor as one of its scale, with the points at which a conclusion changes.


_CHUNK = 10


def on_line(b: Any, slope: Any) -> Any:
    """Return the groups' fractions at b, the overall training share. They are 1 − (1 − b)·``slope``.

    A slope of 1 gives all groups the common fraction b. Otherwise the line runs from the given fractions by group to 1.
    """
    return b if np.ndim(slope) == 0 else 1 - (1 - b) * slope


class CurvePoints(NamedTuple):
    """Points on the curve. ``log_bf`` and ``posterior`` hold the value and two derivatives on axis 1."""

    log_bf: Any
    posterior: Any
    error: Any
    status: Any


Curve = Callable[[np.ndarray], CurvePoints]


def _with_derivatives(function: Any, x: Array) -> tuple[Any, Any]:
    """Return the function's first result stacked with its two derivatives, and its second result unchanged."""
    one = jnp.ones_like(x)

    def first(x: Array) -> tuple[Any, Any]:
        value, slope, rest = jax.jvp(function, (x,), (one,), has_aux=True)
        return (value, slope), rest

    (value, slope), (_, curvature), rest = jax.jvp(first, (x,), (one,), has_aux=True)
    return jax.tree.map(lambda *parts: jnp.stack(parts), value, slope, curvature), rest


def _ratios(
    model: Model, statistics: Any, n: Array, points: Array, slope: Array, order: int, method: str
) -> core.MarginalRatios:
    """Return the method's one row of ratios at each point, with the two derivatives of its logs."""

    def log_ratio(point: Array) -> tuple[Array, core.MarginalRatios]:
        if method == "jzs":
            evidence = core.jzs_ratios(model, statistics, point, order)
        else:
            evidence = core.marginal_ratios(model, statistics, n, on_line(point, slope)[None], order, method == "afbf")
        return evidence.log_ratio[0], evidence

    stacked, evidence = jax.vmap(lambda point: _with_derivatives(log_ratio, point))(points)
    return core.MarginalRatios(stacked, evidence.error[:, 0], evidence.status[:, 0])


def _points(whole: core.MarginalRatios | None, parts: core.MarginalRatios, prior: Array, allowed: Any) -> CurvePoints:
    """Return the points that these ratios give. The JZS factor is a ratio as it stands, and so has no ``whole``."""
    rows, before = (("jzs",), ()) if whole is None else (("whole", "fbf"), (whole,))

    def one(part: core.MarginalRatios) -> CurvePoints:
        def near(step: Array) -> tuple[Any, core.Factor]:
            moved = part.log_ratio[0] + step * (part.log_ratio[1] + 0.5 * step * part.log_ratio[2])
            ratios = jax.tree.map(lambda *own: jnp.stack(own), *before, part._replace(log_ratio=moved))
            factor = core.bayes_factor(rows[-1], rows, jnp.int32(0), ratios, None, False, allowed).in_matrices()
            return (factor.log_bf, posterior(factor.log_bf, prior)), factor

        (log_bf, probabilities), factor = _with_derivatives(near, jnp.zeros(()))
        failed = jnp.isnan(log_bf[0]).any()
        return CurvePoints(jnp.where(failed, jnp.nan, log_bf), probabilities, factor.error, factor.status)

    return jax.vmap(one)(parts)


_compiled_ratios, _compiled_points = CachedJit(_ratios, "order", "method"), CachedJit(_points)


def evidence_curve(problem: Problem, prior: np.ndarray, method: str, slope: Any) -> Curve:
    """Return the FBF or the AFBF as a function of the points `on_line`, or the JZS factor as a function of scales."""
    model, prepared, order = problem.model, problem.prepared, problem.options.nodes(problem.model)

    def ratios(points: np.ndarray, method: str) -> core.MarginalRatios:
        return _compiled_ratios(model, prepared.statistics, prepared.n, points, slope, order, method)

    whole, allowed = None, core.allowance(model, method)
    if method != "jzs":
        whole = jax.tree.map(lambda leaf: leaf[0], jax.device_get(ratios(np.ones(_CHUNK), "fbf")))
        whole = whole._replace(log_ratio=whole.log_ratio[0])
    return lambda x: in_chunks(lambda part: _compiled_points(whole, ratios(part, method), prior, allowed), x, _CHUNK)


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


# The evidence as a function of the hypothesised mean, and the means that the data support.

if TYPE_CHECKING:
    import pandas as pd

_MU0_CHUNK = 8
# The search grid, in standard errors from each group's mean.
_OFFSETS = np.sinh(np.r_[-30:-5:5, -5:5.1:0.5, 10:31:5])


@dataclass(frozen=True, repr=False, eq=False)
class Mu0Curve(Printable):
    """The result of `mu0_curve`.

    Attributes:
        mu0: The hypothesised means.
        log_bf, error, status: As in `BayesFactors`, for each of them.
        log_bf_against: log B of "the mean is not mu0" over "the mean is mu0". Where the model has two
            one-sided alternatives, they count equally.
        supported: The intervals of mu0 in which that B is at most ``level``. There can be none or several.
        level, method: As given.
        warnings: Assumptions that the data contradict.

    >>> import jaxbf
    >>> found = jaxbf.mu0_curve(jaxbf.NormalMean(), [1.2, 0.8, 1.9, 0.4])
    >>> len(found.supported)
    1
    """

    mu0: np.ndarray
    log_bf: np.ndarray
    error: np.ndarray
    status: np.ndarray
    log_bf_against: np.ndarray
    supported: tuple[tuple[float, float], ...]
    level: float
    method: str
    warnings: tuple[str, ...]

    def to_frame(self) -> "pd.DataFrame":
        """Return a data frame with a row for each mu0."""
        return curve_frame({"mu0": self.mu0, "log_bf_against": self.log_bf_against}, self.error, self.status)

    def _blocks(self) -> list[Block]:
        spans = " and ".join(
            f"from {_digits(low, high - low)} to {_digits(high, high - low)}" for low, high in self.supported
        )
        rule = f"the {self.method.upper()} against mu0 is at most {self.level:g}"
        return [
            Heading("Means that the data support"),
            f"For mu0 {spans}, {rule}." if spans else f"There is no mu0 for which {rule}.",
            *(f"Warning: {warning}" for warning in self.warnings),
        ]


def _digits(end: float, length: float) -> str:
    extra = math.log10(abs(end) / length) if 0 < length < abs(end) < math.inf else 0
    return f"{end:.{min(5 + int(extra), 17)}g}"


def _factors(model: Model, prepared: core.Prepared, mu0: Array, method: core.Method) -> core.Factor:
    def one(mu0: Array) -> core.Factor:
        return core.single(jax.tree.map(lambda _: mu0, model), prepared, method)

    return jax.vmap(one)(mu0)


_compiled = CachedJit(_factors)


@in_float64
def mu0_curve(
    model: Model,
    data: Any,
    *,
    value: Any = None,
    group: Any = None,
    mu0: Any = None,
    level: float = 1.0,
    method: str = "fbf",
    b: Any = None,
    nan_policy: str = "raise",
    order: int | None = None,
    scale: Any = None,
    **reading: Any,
) -> Mu0Curve:
    """Return the Bayes factor over a range of mu0, and the set of mu0 against which it is at most ``level``.

    Args:
        model: A test of a mean, whose own ``mu0`` is ignored.
        data, value, group, b, nan_policy, order, scale: As in `analyze`.
        mu0: Where to report the curve. The supported set is searched over the whole line anyway.
        level: 1 keeps the means that the data favour; 10 keeps all without strong evidence against them.
        method: The name of the Bayes factor, such as "fbf".

    >>> import jaxbf
    >>> found = jaxbf.mu0_curve(jaxbf.NormalMean(), [1.2, 0.8, 1.9, 0.4])
    >>> [round(float(end), 2) for end in found.supported[0]]
    [0.34, 1.81]
    """
    checked = check_user_data(model, data, nan_policy, value=value, group=group, **reading)
    problem = Problem(checked, Options(order, scale=scale))
    model, prepared = problem.model, problem.prepared
    statistics = to_numpy(prepared.statistics)
    if (landmarks := model.mean_landmarks(statistics)) is None:
        raise InputError(f"{type(model).__name__} has no mu0; use NormalCommonMean or NormalMean.")
    if not (level := float(check_scalar(level, "level"))) > 0:
        raise InputError(f"level is {level:g}; give a positive Bayes factor, such as 1 or 10.")
    method = (chosen := problem.method(method, b)).name
    null, centres, errors = landmarks

    def factors(points: np.ndarray) -> Any:
        return in_chunks(lambda x: _compiled(model, prepared, x, chosen), points, _MU0_CHUNK)

    def against(log_bf: np.ndarray) -> np.ndarray:
        others = np.delete(log_bf[:, :, null], null, axis=1)
        return logsumexp(others, axis=1) - math.log(others.shape[1])

    def excess(points: np.ndarray) -> np.ndarray:
        return against(factors(points).log_bf)[:, None] - math.log(level)

    raise_or_warn(factors(centres[:1]).status[0], f"The {method.upper()}")
    grid, values = _with_minima(excess, np.unique(centres[:, None] + errors[:, None] * _OFFSETS))
    ends = [-math.inf] * int(values[0, 0] <= 0) + [x for _, x in crossings(excess, grid, values)]
    ends += [math.inf] * (len(ends) % 2)
    if mu0 is None:
        inner = [end for end in ends if math.isfinite(end)]
        low, high = min([*(centres - errors), *inner]), max([*(centres + errors), *inner])
        mu0 = np.linspace(low - (high - low) / 4, high + (high - low) / 4, 200)
    log_bf, error, status = factors(mu0 := check_points(mu0, "mu0"))
    supported, cautions = tuple(zip(ends[::2], ends[1::2], strict=True)), tuple(problem.objections())
    return Mu0Curve(mu0, log_bf, error, status, against(log_bf), supported, level, method, cautions)


def _with_minima(function: Any, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the grid and its values, refined around each positive local minimum, which could hide a short supported
    interval.
    """
    values = function(grid)
    for _ in range(6):
        y = values[:, 0]
        dips = 1 + np.flatnonzero((y[1:-1] > 0) & (y[1:-1] <= y[:-2]) & (y[1:-1] < y[2:]))
        if len(dips):
            extra = np.linspace(grid[dips - 1], grid[dips + 1], _MU0_CHUNK + 2)[1:-1].ravel()
            grid, order = np.unique([*grid, *extra], return_index=True)
            values = np.concatenate([values, function(extra)])[order]
    known = np.isfinite(values[:, 0])
    return grid[known], values[known]
