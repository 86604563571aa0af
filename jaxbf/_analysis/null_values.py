"""The evidence as a function of the hypothesised mean, and the means that the data support."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array
from scipy.special import logsumexp

from jaxbf._analysis.curves import crossings, curve_frame, in_chunks
from jaxbf._arguments import check_points, check_scalar
from jaxbf._display import Block, Heading, Printable
from jaxbf._engine.compiling import CachedJit
from jaxbf._engine.settings import in_float64, to_numpy
from jaxbf._errors import InputError
from jaxbf._factors import core
from jaxbf._factors.problem import Problem, raise_or_warn
from jaxbf._inputs.checks import check_user_data
from jaxbf._protocol.model import Model
from jaxbf._training.sampling import Options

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
