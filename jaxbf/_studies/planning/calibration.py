"""Choose the fraction b, or the threshold, at which a rate over simulated data meets a target."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbf._arguments import check_count, check_probability
from jaxbf._display import Block, Heading, Printable
from jaxbf._engine.settings import own_settings
from jaxbf._errors import AccuracyWarning, InputError
from jaxbf._factors.availability import MOST_FOR_PRIOR
from jaxbf._protocol.model import Model
from jaxbf._studies.design import MAX_REPLICATES
from jaxbf._studies.planning.operating import (
    CRITERIA,
    Criterion,
    Events,
    OperatingCharacteristic,
    criterion_of,
    require_fractional,
)
from jaxbf._studies.results.summary import FEWEST_EFFECTIVE, UNKNOWN, Rate, Z, shown
from jaxbf._studies.simulate import count_replicates

if TYPE_CHECKING:
    import pandas as pd

_CHUNK, _MOST_STEPS, _FEWEST_EVENTS = 50, 30, 10


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Printable):
    """The result of `calibrate`.

    Attributes:
        b: The fraction that meets the target, or None if none was found. Of several it is the nearest to the default,
            preferably between that and ½. If the threshold is solved for, it is the fraction that was used.
        b_interval: A 95% interval for the solved ``b`` that reflects the Monte Carlo error.
        threshold, threshold_interval: The threshold, and the same interval if it was solved for.
        fitted: The criterion at the solution, on the replicates that chose it.
        fresh, fresh_se: The criterion at the solution on as many new replicates, and its standard error.
        confirmed: Whether ``fresh`` is within three standard errors of the target, both sets' errors counted.
        reachable: The least and the most that the criterion takes over the range of what is solved for.
        steps: Newton steps taken.
        failed: Replicates without a result, which a rate counts as undecided.
        warning: Why the replicates are too few for this target, or "" if they are not.
        target, criterion, true_hypothesis, method: What was asked for.

    >>> import jaxbf
    >>> found = jaxbf.calibrate(jaxbf.NormalMean(0), jaxbf.Normal(), 10, target=0.02, threshold=3)
    >>> found.confirmed
    True
    """

    b: Any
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
    b_interval: tuple[float, float] | None = None
    threshold: float | None = None
    threshold_interval: tuple[float, float] | None = None
    warning: str = ""
    method: str = "fbf"
    _others: tuple[float, ...] = ()

    def to_frame(self) -> "pd.DataFrame":
        """Return the criterion over the range of b, with its derivative, or over the range of the threshold."""
        import pandas as pd

        return pd.DataFrame(self._scan)

    def _blocks(self) -> list[Block]:
        goal = f"{CRITERIA[self.criterion]} to {self.target:g} when {self.true_hypothesis} holds"
        name = "b" if "b" in self._scan else "threshold"
        value, interval = (self.b, self.b_interval) if name == "b" else (self.threshold, self.threshold_interval)
        if interval is not None:
            verdict = (
                f"{'b =' if name == 'b' else 'A threshold of'} {value:.4g} brings {goal}. Monte Carlo error leaves it "
                f"between {interval[0]:.4g} and {interval[1]:.4g} (95%). Fresh replicates give {shown(self.fresh)} "
                f"(SE {shown(self.fresh_se)}), "
                f"which {'confirms it' if self.confirmed else 'does NOT confirm it; use more replicates'}."
            )
            verdict += "".join(f" The target is also met near b = {b:.2g}." for b in dict.fromkeys(self._others))
        elif self.warning:
            verdict = f"These replicates cannot tell whether some {name} brings {goal}."
        else:
            verdict = (
                f"No {name} brings {goal}: over the whole range it stays between {self.reachable[0]:.4g} and "
                f"{self.reachable[1]:.4g}. Change the target, {'the threshold' if name == 'b' else 'b'} or the sizes."
            )
        cautions = [self.warning] * bool(self.warning) + [f"{self.failed:,} replicates failed."] * bool(self.failed)
        return [
            Heading(f"Calibration of {'the ' * (name != 'b')}{name} for the {self.method.upper()}"),
            verdict,
            *(f"Warning: {c}" for c in cautions),
        ]


def calibrate(
    model: Model,
    truth: Any,
    sizes: Any,
    target: float,
    *,
    criterion: str = "misleading",
    threshold: float | None = 10.0,
    true_hypothesis: str | None = None,
    replicates: int = 4000,
    seed: int = 0,
    order: int | None = None,
    censoring: Any = None,
    solve: str = "b",
    b: Any = None,
    method: str | None = None,
    proposal: Any = None,
) -> Calibration:
    """Find the b, or the threshold, at which a criterion equals ``target``, and check it on fresh replicates.

    Args:
        model, truth, sizes, threshold, true_hypothesis, seed, order, censoring, proposal: As in `simulate`, for one
            scenario. A small target needs many replicates, or a proposal.
        target: The wanted value, between 0 and 1.
        criterion: The rate of "misleading" or of "strong" evidence, the rate at which the truth "wins", or its
            mean "posterior" probability. Prior weights are equal.
        replicates: The number for the fit, rounded up to a multiple of 50. As many again are drawn for the check.
        solve: "b", or "threshold", which ``threshold=None`` also asks for.
        b: The fraction at which to solve for the threshold. By default it is the model's own.
        method: The Bayes factor, by default that of a report's conclusion. To solve for b it must be "fbf" or "afbf".

    >>> import jaxbf
    >>> found = jaxbf.calibrate(jaxbf.NormalMean(0), jaxbf.Normal(), 10, target=0.02, threshold=3)
    >>> round(found.b, 1)
    0.5
    """
    target, solve = check_probability(target, "target"), "threshold" if threshold is None else solve
    if solve not in ("b", "threshold"):
        raise InputError(f'solve must be "b" or "threshold", not {solve!r}.')
    if solve == "b":
        require_fractional(method)
        if b is not None:
            raise InputError('calibrate solves for b, so omit b=, or pass solve="threshold".')
    elif criterion in ("wins", "posterior"):
        raise InputError(f'The criterion {criterion!r} has no threshold; solve for b, or use "misleading" or "strong".')
    count = -(-check_count(replicates, "replicates", 100, MAX_REPLICATES // 2) // _CHUNK) * _CHUNK
    options = {"seed": seed, "true_hypothesis": true_hypothesis, "censoring": censoring, "proposal": proposal}
    options |= {"b": 1 if solve == "b" else b, "threshold": 10.0 if threshold is None else threshold}
    with own_settings():
        asked = criterion_of(model, truth, sizes, criterion, count, method, order, **options)
        count_replicates(asked.design, 2 * count, 1)
        found, fitted = (_solve_b if solve == "b" else _solve_threshold)(asked, target)
    if caution := _too_few(asked, target, fitted):
        warnings.warn(caution, AccuracyWarning, stacklevel=2)
    return replace(found, warning=caution, method=asked.cell.factors[0])


def _too_few(asked: Criterion, target: float, fitted: Rate) -> str:
    rarer = min(target, 1 - target)
    if asked.cell.stream.proposal and fitted.ess < FEWEST_EFFECTIVE:
        return (
            f"The solution rests on an effective sample size of {fitted.ess:.3g}. Use more replicates, or a proposal "
            "under which the event happens about half the time."
        )
    if asked.cell.stream.proposal or asked.cut is None or rarer * asked.replicates >= _FEWEST_EVENTS:
        return ""
    return (
        f"{asked.replicates:,} replicates are too few for a target of {target:g}, at which only "
        f"{rarer * asked.replicates:.2g} events are expected among them. Use about {100 / rarer:,.0f} replicates, or "
        "pass a proposal= under which the event is common."
    )


def _result(
    asked: Criterion, target: float, fitted: Rate, fresh: Rate, failed: int, scan: dict[str, np.ndarray], **solved: Any
) -> tuple[Calibration, Rate]:
    confirmed = bool(abs(fresh.value - target) <= 3 * math.hypot(fresh.se, fitted.se))
    reachable = float(np.nanmin(scan["value"])), float(np.nanmax(scan["value"]))
    solved.setdefault("steps", 0)
    found = Calibration(
        fitted=float(fitted.value),
        fresh=float(fresh.value),
        fresh_se=float(fresh.se),
        confirmed=confirmed,
        reachable=reachable,
        failed=int(failed),
        target=target,
        criterion=asked.name,
        true_hypothesis=asked.true_name,
        _scan=scan,
        **solved,
    )
    return found, fitted


def _solve_b(asked: Criterion, target: float) -> tuple[Calibration, Rate]:
    curve, threshold = OperatingCharacteristic(asked), asked.design.threshold
    scan = curve._table
    grid, rates = scan["b"], scan["value"]
    if not len(brackets := np.flatnonzero((rates[:-1] - target) * (rates[1:] - target) <= 0)):
        unseen = UNKNOWN._replace(ess=np.nanmax(scan["ess"]))
        return _result(asked, target, unseen, UNKNOWN, scan["failed"].min(), scan, b=None, threshold=threshold)
    middles = np.sqrt(grid[brackets] * grid[brackets + 1])
    # A fraction below the default holds less than a training sample, and one above a half leaves little for the test.
    is_avoided = (grid[brackets + 1] < curve.default_b) | (grid[brackets] > MOST_FOR_PRIOR)
    at = brackets[np.lexsort((abs(np.log(middles / curve.default_b)), is_avoided))[0]]
    others = tuple(float(b) for b in middles[abs(brackets - at) > 2][[0, -1]]) if (abs(brackets - at) > 2).any() else ()
    b, events, steps = _descend(asked, curve, target, grid[at], grid[at + 1], rates[at] < rates[at + 1])
    fitted, fresh = events.rate(asked.cut), asked.events(b, is_fresh=True).rate(asked.cut)
    # The interval reaches, on each side, to where the curve has moved by the Monte Carlo error of the rate.
    ends = []
    for end in curve.bounds:
        points = b + (end - b) * np.geomspace(1e-6, 1, 2000)
        is_far = abs(curve._at(points, np) - curve._at(np.float64(b), np)) > Z * fitted.se
        ends.append(float(points[is_far.argmax()] if is_far.any() else end))
    solved = {"b": b, "b_interval": tuple(ends), "threshold": threshold, "steps": steps, "_others": others}
    return _result(asked, target, fitted, fresh, events.failed, scan, **solved)


def _descend(
    asked: Criterion, curve: OperatingCharacteristic, target: float, low: float, high: float, rising: bool
) -> tuple[float, Events, int]:
    """Return the best b, its events and the number of steps, from Newton's method on rate − target.

    The slope is that of the smoothed curve. A step that would leave the bracket is replaced by bisection.
    """
    b, visited = (low + high) / 2, []
    for _ in range(_MOST_STEPS):
        found = (events := asked.events(b)).rate(asked.cut)
        miss, slope = found.value - target, curve._slope(np.float64(b))
        visited.append((abs(miss), float(b), events))
        if abs(miss) <= 0.05 * found.se:
            break
        low, high = (low, b) if (miss > 0) == rising else (b, high)
        b = b - miss / slope if slope else math.nan
        b = b if low < b < high else (low + high) / 2
    return *min(visited, key=lambda visit: visit[0])[1:], len(visited) - 1


def _solve_threshold(asked: Criterion, target: float) -> tuple[Calibration, Rate]:
    events, b = asked.events(), asked.cell.looks[0].b if asked.cell.factors[0] in ("fbf", "afbf") else None
    if not len(events.margin):
        raise InputError("Every replicate failed. Check that the distribution suits the model; simulate() shows why.")
    cuts = np.linspace(0, min(max(events.margin.max(), 0) + 1, 700), 60)
    value, se = np.array([events.rate(cut)[:2] for cut in cuts]).T
    scan, cut = {"threshold": np.exp(cuts), "value": value, "se": se}, events.cut_for(target)
    if not 0 < cut < 700:
        return _result(asked, target, UNKNOWN._replace(ess=events.rate(0).ess), UNKNOWN, events.failed, scan, b=b)
    fitted, fresh = events.rate(cut), asked.events(is_fresh=True).rate(cut)
    low, high = (events.cut_for(rate) if rate > 0 else math.inf for rate in target + Z * fitted.se * np.array([1, -1]))
    solved = {"b": b, "threshold": math.exp(cut), "threshold_interval": (math.exp(max(low, 0)), float(np.exp(high)))}
    return _result(asked, target, fitted, fresh, events.failed, scan, **solved)
