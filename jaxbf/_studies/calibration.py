"""Choose the fraction b that meets a target over simulated data, by differentiating through the study."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._analysis.curves import fraction_grid
from jaxbf._arguments import check_count, check_order, check_probability
from jaxbf._display import Block, Heading, Printable
from jaxbf._engine.batches import BatchLimits, RowFunction, find_hardware
from jaxbf._engine.settings import own_settings
from jaxbf._errors import InputError
from jaxbf._factors import core
from jaxbf._inputs.checks import MAX_CELLS
from jaxbf._inputs.fractions import named_fractions
from jaxbf._protocol.model import Model
from jaxbf._result import posterior
from jaxbf._studies import stages
from jaxbf._studies.design import make_design, single_truth
from jaxbf._studies.scenario_runner import ScenarioRunner

if TYPE_CHECKING:
    import pandas as pd

_CRITERIA = {
    "misleading": "the rate of misleading evidence",
    "strong": "the rate of strong evidence for the truth",
    "wins": "the rate at which the truth is favoured",
    "posterior": "the mean posterior probability of the truth",
}
_CHUNK, _SCAN, _MOST_STEPS = 50, 24, 30


class Rate(NamedTuple):
    value: Any
    slope: Any
    se: Any
    failed: Any


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Printable):
    """The result of `calibrate`.

    Attributes:
        b: The fraction that meets the target, or None if none does. Of several, the nearest to the default.
        fitted: The criterion at ``b`` on the replicates that chose it.
        fresh, fresh_se: The criterion at ``b`` on as many new replicates, and its standard error.
        confirmed: Whether ``fresh`` is within three standard errors of the target, both sets' errors counted.
        reachable: The least and the most that the criterion takes over the range of b.
        steps: Gradient steps taken.
        failed: Replicates without a result, which the criterion leaves out.
        target, criterion, true_hypothesis: What was asked for.

    >>> import jaxbf
    >>> found = jaxbf.calibrate(jaxbf.NormalMean(0), jaxbf.Normal(), 10, target=0.02, threshold=3)
    >>> found.confirmed
    True
    """

    b: float | None
    fitted: float
    fresh: float
    fresh_se: float
    confirmed: bool
    reachable: tuple[float, float]
    steps: int
    failed: int
    target: float
    criterion: str
    true_hypothesis: str
    _scan: dict[str, np.ndarray]

    def to_frame(self) -> "pd.DataFrame":
        """Return the criterion and its derivative over the range of b."""
        import pandas as pd

        return pd.DataFrame(self._scan)

    def _blocks(self) -> list[Block]:
        goal = f"{_CRITERIA[self.criterion]} to {self.target:g} when {self.true_hypothesis} holds"
        verdict = (
            f"No b brings {goal}: over the whole range it stays between {self.reachable[0]:.4g} and "
            f"{self.reachable[1]:.4g}. Change the target, the threshold or the sizes."
            if self.b is None
            else f"b = {self.b:.4g} brings {goal}. Fresh replicates give {self.fresh:.4f} (SE {self.fresh_se:.4f}), "
            f"which {'confirms it' if self.confirmed else 'does NOT confirm it; use more replicates'}."
        )
        return [
            Heading("Calibration of b"),
            verdict,
            *[f"Warning: {self.failed:,} replicates failed."] * bool(self.failed),
        ]


def _with_derivatives(order: int, room: BatchLimits, shared: Any, _: Array, count: Array, rows: core.Prepared) -> Any:
    """Return each replicate's log FBF and its derivative in b."""
    model, b = shared

    def one(prepared: core.Prepared) -> Any:
        def log_bf(b: Array) -> Array:
            return core.single(model, prepared, core.Method("fbf", order, b)).log_bf

        return jax.jvp(log_bf, (b,), (jnp.ones_like(b),))

    return RowFunction(one, rows, room).over(count)


_slopes = stages.stage(_with_derivatives, is_heavy=True)


def _rate(log_bf: np.ndarray, slope: np.ndarray, cut: float, criterion: str, true: int) -> Rate:
    known = ~np.isnan(log_bf[:, 1, 0])
    if not known.any():
        return Rate(math.nan, math.nan, math.nan, len(known))
    log_bf, slope = log_bf[known], slope[known, true]
    if criterion == "posterior":
        p = posterior(log_bf)
        outcomes, slopes = p[:, true], p[:, true] * (p * slope).sum(axis=1)
    else:
        # The margin is taken against the closest rival hypothesis, and is positive when the event occurs.
        rivals = np.where(np.arange(slope.shape[1]) == true, np.inf, log_bf[:, true])
        sign, closest = -1 if criterion == "misleading" else 1, (np.arange(len(rivals)), rivals.argmin(axis=1))
        margin = sign * rivals[closest] - cut * (criterion != "wins")
        # A rate is a step function of b, so for its derivative each step is smoothed by a logistic kernel.
        width = 0.4 * margin.std() * len(known) ** -0.2 + 1e-12
        outcomes, slopes = margin >= 0, sign * slope[closest] * (1 - np.tanh(margin / width / 2) ** 2) / (4 * width)
    return Rate(*map(float, (outcomes.mean(), slopes.mean(), outcomes.std() / np.sqrt(known.sum()), (~known).sum())))


def calibrate(
    model: Model,
    truth: Any,
    sizes: Any,
    target: float,
    *,
    criterion: str = "misleading",
    threshold: float = 10.0,
    true_hypothesis: str | None = None,
    replicates: int = 4000,
    seed: int = 0,
    order: int | None = None,
    censoring: Any = None,
) -> Calibration:
    """Find the b at which a criterion of the FBF equals ``target``, and check it on fresh replicates.

    Args:
        model, truth, sizes, threshold, true_hypothesis, seed, order, censoring: As in `simulate`, for one scenario.
        target: The wanted value, between 0 and 1.
        criterion: The rate of "misleading" or of "strong" evidence, the rate at which the truth "wins", or its
            mean "posterior" probability. Prior weights are equal.
        replicates: The number for the fit, rounded up to a multiple of 50. As many again are drawn for the check.

    >>> import jaxbf
    >>> found = jaxbf.calibrate(jaxbf.NormalMean(0), jaxbf.Normal(), 10, target=0.02, threshold=3)
    >>> round(found.b, 1)
    0.1
    """
    if criterion not in _CRITERIA:
        raise InputError(f"criterion must be one of {', '.join(map(repr, _CRITERIA))}, not {criterion!r}.")
    target = check_probability(target, "target")
    with own_settings():
        design = make_design(
            model,
            truth,
            sizes,
            seed=seed,
            methods="fbf",
            b=1,
            threshold=threshold,
            true_hypothesis=true_hypothesis,
            censoring=censoring,
        )
        true, model, cell = single_truth(design), design.models[0], design.cells[0]
        chunks = -(-check_count(replicates, "replicates", 100, max(MAX_CELLS // sum(cell.sizes), 100)) // _CHUNK)
        kernel, count = ScenarioRunner(design, cell, find_hardware()), chunks * _CHUNK
        settings = (design.order if order is None else check_order(order),)

        def study(first: int) -> Callable[[float], Rate]:
            edges = [*range(first, first + count, kernel.room.capacity), first + count]
            drawn = [(spans := kernel.spans(*ends), kernel.draw(spans)[0]) for ends in itertools.pairwise(edges)]

            def rate(b: float) -> Rate:
                shared = kernel.model, np.float64(b)
                found = [(kernel.run(_slopes, settings, shared, spans, rows), spans) for spans, rows in drawn]
                log_bf, slope = np.concatenate([kernel.real_rows(*part) for part in found], axis=1)
                return _rate(log_bf, slope, math.log(design.threshold), criterion, true)

            return rate

        fitting, checking = study(0), study(count)
        # Events and counts vary, so the range of b is that of a typical replicate.
        spans = kernel.spans(0, min(count, kernel.room.capacity))
        n = np.maximum(np.median(kernel.real_rows(kernel.draw(spans)[0].n, spans), axis=0), 1)
        scan = _scanned(fitting, fraction_grid(float(model.smallest_count(n)), n.sum(), _SCAN))
        default = named_fractions(model, n)["minimal"]
        grid, rates = scan["b"], scan["value"]
        if np.isnan(rates).all():
            raise InputError(
                "Every replicate failed. Check that the distribution suits the model; simulate() shows why."
            )
        brackets = np.flatnonzero((rates[:-1] - target) * (rates[1:] - target) <= 0)
        b, steps, fitted, fresh = None, 0, *[Rate(math.nan, math.nan, math.nan, scan["failed"].min())] * 2
        if len(brackets):
            at = brackets[np.argmin(abs(np.log(np.sqrt(grid[brackets] * grid[brackets + 1]) / default)))]
            b, fitted, steps = _descend(fitting, target, grid[at], grid[at + 1], rates[at] < rates[at + 1])
            fresh = checking(b)
    confirmed = bool(abs(fresh.value - target) <= 3 * math.hypot(fresh.se, fitted.se))
    reachable = float(np.nanmin(rates)), float(np.nanmax(rates))
    figures = fitted.value, fresh.value, fresh.se, confirmed, reachable, steps, int(fitted.failed)
    return Calibration(b, *figures, target, criterion, f"H{true + 1}", scan)


def _scanned(rate: Callable[[float], Rate], grid: np.ndarray) -> dict[str, np.ndarray]:
    """Return the criterion over the grid, with more points around its extremes.

    The grid stops just short of b = 1, where the FBF is always 1.
    """
    found = {b: rate(b) for b in np.minimum(grid, 1 - 1e-6)}
    for _ in range(3):
        points = sorted(found)
        values = np.nan_to_num([found[b].value for b in points], nan=0.5)
        for at in {int(values.argmin()), int(values.argmax())} - {0, len(points) - 1}:
            found |= {b: rate(b) for b in ((points[at] + points[at + side]) / 2 for side in (-1, 1))}
    columns = np.array([found[b] for b in sorted(found)]).T
    return {"b": np.array(sorted(found))} | dict(zip(Rate._fields, columns, strict=True))


def _descend(
    rate: Callable[[float], Rate], target: float, low: float, high: float, rising: bool
) -> tuple[float, Rate, int]:
    """Return the best b, its rate and the number of steps, from Newton's method on rate − target.

    A step that would leave the bracket from ``low`` to ``high`` is replaced by bisection.
    """
    b, visited = (low + high) / 2, []
    for _ in range(_MOST_STEPS):
        found = rate(b)
        miss = found.value - target
        visited.append((abs(miss), float(b), found))
        if abs(miss) <= 0.05 * found.se:
            break
        low, high = (low, b) if (miss > 0) == rising else (b, high)
        b = b - miss / found.slope if found.slope else math.nan
        b = b if low < b < high else (low + high) / 2
    return *min(visited)[1:], len(visited) - 1
