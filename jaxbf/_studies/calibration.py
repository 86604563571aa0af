"""A rate of one scenario at any fraction b or threshold, and the b or the threshold at which it meets a target.

All take the same replicates. The rate is given exactly, and as a smooth function for `grad`.
"""

import math
import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxbf._analysis.stopping import weakest
from jaxbf._arguments import check_count, check_probability
from jaxbf._display import Block, Heading, Printable, Table
from jaxbf._engine.batches import find_hardware
from jaxbf._engine.settings import is_traced, own_settings
from jaxbf._errors import AccuracyWarning, InputError
from jaxbf._factors.availability import FRACTIONAL, MOST_FOR_PRIOR, leading_method
from jaxbf._factors.fractions import named_fractions
from jaxbf._protocol.model import Model
from jaxbf._result import as_matrices, posterior
from jaxbf._studies.design import MAX_REPLICATES, Look, make_design, single_truth, unknown_truth
from jaxbf._studies.results.summary import FEWEST_EFFECTIVE, UNKNOWN, Denominator, Rate, Z, as_frame, shown
from jaxbf._studies.running.runner import run
from jaxbf._studies.running.scenario_runner import ScenarioRunner
from jaxbf._studies.simulate import count_replicates
from jaxbf._training.sampling import Options

if TYPE_CHECKING:
    import pandas as pd

_CHUNK, _MOST_STEPS, _FEWEST_EVENTS = 50, 30, 10
_ALL_FAILED = "Every replicate failed. Check that the distribution suits the model; simulate() shows why."
_CRITERIA = {
    "misleading": "the rate of misleading evidence",
    "strong": "the rate of strong evidence for the truth",
    "wins": "the rate at which the truth is favoured",
    "posterior": "the mean posterior probability of the truth",
}
# Rates of misleading evidence fall about as 1/B. For such a tail, this bandwidth in log B has a bias below 1%.
_WIDEST = 0.5


class Events(NamedTuple):
    """What the replicates with a result say of a criterion.

    ``margin`` is the log Bayes factor that the threshold is set against, and for "posterior" the probability itself.
    """

    margin: np.ndarray
    weight: np.ndarray
    denominator: Denominator
    failed: int

    def rate(self, cut: float | None) -> Rate:
        """Return the rate of margins that reach the cut, or their mean if there is no cut."""
        if not len(self.margin):
            return UNKNOWN
        terms = self.weight * (self.margin if cut is None else self.margin >= cut)
        found = self.denominator.rate(terms.sum(), terms @ terms)
        return (
            found if cut is not None else found._replace(se=self.denominator.standard_error(terms.sum(), terms @ terms))
        )

    def smoothed(self, cut: float | None) -> float:
        """Return the rate with each step replaced by the integral of a Gaussian kernel of the fourth order."""
        distance = self.margin[np.isfinite(self.margin)] - (cut or 0)
        if cut is None or not len(distance):
            return self.rate(cut).value
        # Margins often pile up at one end of their range, so the kernel must not reach that far.
        width = min(2 * distance.std() * len(distance) ** (-1 / 9), _WIDEST, distance.max() / 3, -distance.min() / 3)
        if not width > 0:
            return self.rate(cut).value
        u = np.clip((self.margin - cut) / width, -40, 40)
        steps = special.ndtr(u) + u * np.exp(-u * u / 2) / math.sqrt(8 * math.pi)
        return float(np.clip(self.weight @ steps / self.denominator.replicates, 0, 1))

    def cut_for(self, rate: float) -> float:
        """Return the largest cut at which the rate is at least this, or -inf if there is none."""
        order = np.argsort(-self.margin)
        at = np.searchsorted(self.weight[order].cumsum() / self.denominator.replicates, rate * (1 - 1e-12))
        return float(self.margin[order[at]]) if at < len(order) else -math.inf


class Criterion:
    """One criterion of a design with one scenario and one method."""

    def __init__(self, name: Any, replicates: int, method: str | None, *scenario: Any, **options: Any) -> None:
        """Make the design. Without a method it takes the leading one, which for a given b is fractional."""
        if not isinstance(name, str) or name not in _CRITERIA:
            raise InputError(f"criterion must be one of {', '.join(map(repr, _CRITERIA))}, not {name!r}.")
        if method is None:
            cell, is_default_b = make_design(*scenario, methods="fbf", **options).cells[0], options["b"] is None
            method = leading_method(cell.models[0], cell.sizes, is_default_b, None if is_default_b else FRACTIONAL)
        self.design = design = make_design(*scenario, methods=[method], **options)
        self.name, self.cell = name, design.cells[0]
        if self.cell.factors != (method,) or self.cell.tests:
            raise InputError(f"method must name one built-in Bayes factor, such as 'fbf', not {method!r}.")
        self.replicates, self.true = count_replicates(design, replicates), single_truth(design)
        self.cut = {"posterior": None, "wins": 0.0}.get(name, math.log(design.threshold))
        self.true_name = f"H{self.true + 1}" if self.true < self.cell.hypotheses else "the drawn truth"

    def events(self, b: Any = None, is_fresh: bool = False) -> Events:
        """Return the events at this fraction, or at the design's own. Fresh ones come from new replicates."""
        cell = self.cell if b is None else self.cell._replace(looks=(Look(self.cell.sizes, float(b)),))
        design, first = replace(self.design, cells=(cell,)), self.replicates * is_fresh
        (arrays,) = run(design, first + self.replicates)._arrays
        log_bf = as_matrices(arrays["log_bf"][first:, 0, 0])
        weight = arrays["weight"][first:, 0, 0] if "weight" in arrays else np.ones(self.replicates)
        is_drawn = self.true == log_bf.shape[-1]
        true = arrays["true"][first:, 0] if is_drawn else np.full(self.replicates, self.true)
        if (true < 0).all():
            raise unknown_truth(cell)
        known = ~np.isnan(log_bf[:, 1, 0])
        each = posterior(log_bf[known]) if self.cut is None else weakest(log_bf[known])
        margin = each[np.arange(len(each)), true[known]] * (-1 if self.name == "misleading" else 1)
        holds = arrays["holds"][first:, 0][known] if "holds" in arrays else cell.holds and cell.holds[0]
        if self.name == "misleading" and holds is not None:
            holds = np.broadcast_to(holds, each.shape)
            is_against = ~holds[:, :, None] & holds[:, None]
            margin = np.where(holds.any(axis=1), np.where(is_against, log_bf[known], -np.inf).max(axis=(1, 2)), margin)
        margin = np.where(true[known] < 0, 0.0 if self.cut is None else -np.inf, margin)
        # A rate is over all the replicates, and a mean posterior probability over those that have one.
        count = self.replicates - (weight[~known].sum() if self.cut is None else 0)
        weights = (float(weight.sum()), float(weight @ weight)) if "weight" in arrays else None
        return Events(margin, weight[known], Denominator(count, weights), int((~known).sum()))

    def typical_sizes(self) -> np.ndarray:
        """Return the sizes that fractions refer to. Events and counts vary, so their medians are taken."""
        runner = ScenarioRunner(self.design, self.cell, find_hardware())
        spans = runner.spans(0, min(self.replicates, runner.room.capacity))
        n = runner.real_rows(runner.draw(spans, 0).prepared.n, spans)
        return np.maximum(np.median(n, axis=0), 1)


class OperatingCharacteristic(Printable):
    """The result of `operating_characteristic`: a pure JAX function of b, in float32 or float64.

    It is NaN outside its ``bounds``.

    Attributes:
        bounds: The least and the greatest b.
        default_b: The model's minimal fraction at these sizes.

    >>> import jaxbf
    >>> rate = jaxbf.operating_characteristic(jaxbf.NormalMean(0), jaxbf.Normal(), 10, threshold=3, replicates=4000)
    >>> list(rate.to_frame())
    ['b', 'value', 'slope', 'se', 'failed', 'smoothed', 'bias', 'ess']
    """

    def __init__(self, criterion: Criterion) -> None:
        from scipy.interpolate import PchipInterpolator

        model, n = criterion.cell.models[0], criterion.typical_sizes()
        self._floor, self.default_b = (
            float(model.smallest_count(n) / model.data_kind.total_size(n)),
            float(named_fractions(model, n)["minimal"]),
        )
        if not self._floor + 0.1 / model.data_kind.total_size(n) < 0.98:
            raise InputError("These sizes leave no range for b; use larger groups.")
        self._title = f"{_CRITERIA[criterion.name].capitalize()} when {criterion.true_name} holds"
        # The nodes are close where b is of use, and further apart towards its ends.
        ends = special.logit(
            self._share(
                np.array([*(self._floor + np.array([1e-3, 0.1]) / model.data_kind.total_size(n)), 0.99, 1 - 1e-6])
            )
        )
        parts = zip(ends, ends[1:], (1.0, 0.25, 1.0), strict=False)
        self._nodes = np.unique(np.concatenate([np.linspace(a, z, int((z - a) / step) + 2) for a, z, step in parts]))
        fractions = self._floor + (1 - self._floor) * special.expit(self._nodes)
        self.bounds = float(fractions[0]), 1.0

        rows = []
        for b in fractions:
            rate = (events := criterion.events(b)).rate(criterion.cut)
            rows.append((rate.value, rate.se, events.failed, events.smoothed(criterion.cut), rate.ess))
        value, se, failed, smoothed, ess = np.array(rows).T
        if (known := ~np.isnan(value)).sum() < 2:
            raise InputError(_ALL_FAILED)
        # Rates span many orders of magnitude, so their logs are interpolated. The offset keeps those of 0 finite.
        self._offset = 0.01 * smoothed[smoothed > 0].min(initial=1.0)
        self._nodes, self.bounds = self._nodes[known], (float(fractions[known][0]), 1.0)
        self._cubics = PchipInterpolator(self._nodes, np.log(smoothed[known] + self._offset)).c
        self._table = {"b": fractions, "value": value, "slope": self._slope(fractions), "se": se, "failed": failed}
        self._table |= {"smoothed": smoothed, "bias": smoothed - value, "ess": ess}

    def _share(self, b: Any) -> Any:
        return (b - self._floor) / (1 - self._floor)

    def _at(self, b: Any, xp: Any) -> Any:
        is_inside = (b >= self.bounds[0] * (1 - 1e-6)) & (b <= 1)
        share = xp.where(is_inside, xp.minimum(self._share(b), 1 - 1e-7), 0.5)
        nodes = xp.asarray(self._nodes)
        x = xp.clip(xp.log(share) - xp.log1p(-share), nodes[0], nodes[-1])
        cell = xp.clip(xp.searchsorted(nodes, x) - 1, 0, len(nodes) - 2)
        step, (cubic, square, linear, constant) = x - nodes[cell], xp.asarray(self._cubics)[:, cell]
        rate = xp.exp(((cubic * step + square) * step + linear) * step + constant) - self._offset
        return xp.where(is_inside, xp.maximum(rate, 0), np.nan)

    def _slope(self, b: Any) -> Any:
        step = 1e-4 * np.minimum(b - self._floor, 1 - b)
        lower = np.maximum(b - step, self.bounds[0])
        return (self._at(b + step, np) - self._at(lower, np)) / (b + step - lower)

    def __call__(self, b: Any) -> Array:
        """Return the smoothed rate at b, which is one number or an array."""
        if not is_traced(b) and not np.all((np.asarray(b) >= self.bounds[0] * (1 - 1e-6)) & (np.asarray(b) <= 1)):
            raise InputError(f"b is {b}; give a fraction from {self.bounds[0]:.6g} to 1.")
        return self._at(jnp.asarray(b) * 1.0, jnp)

    def to_frame(self) -> "pd.DataFrame":
        """Return each node in b with the raw ``value``, its ``se``, the ``smoothed`` rate and its ``bias``."""
        return as_frame(self._table)

    def _blocks(self) -> list[Block]:
        table = self._table
        wanted = np.geomspace(self.default_b, 0.8, 7) if self.default_b < 0.8 else [self.default_b]
        rows = [
            [f"{table['b'][at]:.3g}", *(shown(table[name][at]) for name in ("smoothed", "value", "se", "slope"))]
            for at in np.unique([abs(table["b"] - b).argmin() for b in wanted])
        ]
        failed = f"Up to {table['failed'].max():,.0f} replicates failed. A rate counts them as undecided."
        shown_rows = Table(("b", "smoothed", "unsmoothed", "se", "slope"), rows, "rrrrr")
        return [Heading(self._title), shown_rows, *[failed] * bool(self._table["failed"].any())]


def _require_fractional(method: str | None) -> None:
    if method not in (None, *FRACTIONAL):
        raise InputError(f"Only a fractional Bayes factor has a b; method must be 'fbf' or 'afbf', not {method!r}.")


def operating_characteristic(
    model: Model,
    truth: Any,
    sizes: Any,
    criterion: str = "misleading",
    *,
    threshold: float = 10.0,
    true_hypothesis: str | None = None,
    replicates: int = 20_000,
    seed: int = 0,
    method: str | None = None,
    proposal: Any = None,
    censoring: Any = None,
    order: int | None = None,
) -> OperatingCharacteristic:
    """Return a rate of the study as a pure function of b, which `jax.jit`, `jax.grad`, `jax.vmap` and optax can take.

    The study runs once, on the same replicates at about 60 values of b. At each, a kernel smooths the step of every
    replicate at the threshold. The function interpolates those rates, and so costs next to nothing.

    Args:
        model, truth, sizes, threshold, true_hypothesis, replicates, seed, proposal, censoring, order: As in `simulate`,
            for one scenario.
        criterion: The rate of "misleading" or of "strong" evidence, the rate at which the truth "wins", or its
            mean "posterior" probability. Prior weights are equal.
        method: "fbf" or "afbf". By default it is the AFBF if no hypothesis has an equality, as in a report.

    >>> import jax
    >>> import jaxbf
    >>> rate = jaxbf.operating_characteristic(jaxbf.NormalMean(0), jaxbf.Normal(), 10, threshold=3, replicates=4000)
    >>> round(float(rate(0.3)), 2), bool(jax.grad(rate)(0.3) < 0)
    (0.03, True)
    """
    _require_fractional(method)
    options = {"seed": seed, "true_hypothesis": true_hypothesis, "censoring": censoring, "proposal": proposal}
    options |= {"b": 1, "threshold": threshold, "options": Options(order)}
    with own_settings():
        asked = Criterion(criterion, replicates, method, model, truth, sizes, **options)
        found = OperatingCharacteristic(asked)
    if (events := np.nanmax(found._table["ess"])) < _FEWEST_EVENTS and asked.cut is not None:
        warnings.warn(
            f"At no b does the rate rest on more than {events:.3g} events, so the curve is mostly noise. Use more "
            "replicates, or a proposal under which the event is common.",
            AccuracyWarning,
            stacklevel=2,
        )
    return found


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
    failed: int
    target: float
    criterion: str
    true_hypothesis: str
    _scan: dict[str, np.ndarray]
    steps: int = 0
    b_interval: tuple[float, float] | None = None
    threshold: float | None = None
    threshold_interval: tuple[float, float] | None = None
    warning: str = ""
    method: str = "fbf"
    _others: tuple[float, ...] = ()

    def to_frame(self) -> "pd.DataFrame":
        """Return the criterion over the range of b, with its derivative, or over the range of the threshold."""
        return as_frame(self._scan)

    def _blocks(self) -> list[Block]:
        goal = f"{_CRITERIA[self.criterion]} to {self.target:g} when {self.true_hypothesis} holds"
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
        _require_fractional(method)
        if b is not None:
            raise InputError('calibrate solves for b, so omit b=, or pass solve="threshold".')
    elif criterion in ("wins", "posterior"):
        raise InputError(f'The criterion {criterion!r} has no threshold; solve for b, or use "misleading" or "strong".')
    count = -(-check_count(replicates, "replicates", 100, MAX_REPLICATES // 2) // _CHUNK) * _CHUNK
    options = {"seed": seed, "true_hypothesis": true_hypothesis, "censoring": censoring, "proposal": proposal}
    options |= {"b": 1 if solve == "b" else b, "threshold": 10.0 if threshold is None else threshold}
    with own_settings():
        asked = Criterion(criterion, count, method, model, truth, sizes, options=Options(order), **options)
        count_replicates(asked.design, 2 * count)
        fitted, fresh, failed, scan, solved = (_solve_b if solve == "b" else _solve_threshold)(asked, target)
    if caution := _too_few(asked, target, fitted):
        warnings.warn(caution, AccuracyWarning, stacklevel=2)
    return Calibration(
        fitted=float(fitted.value),
        fresh=float(fresh.value),
        fresh_se=float(fresh.se),
        confirmed=bool(abs(fresh.value - target) <= 3 * math.hypot(fresh.se, fitted.se)),
        reachable=(float(np.nanmin(scan["value"])), float(np.nanmax(scan["value"]))),
        failed=int(failed),
        target=target,
        criterion=criterion,
        true_hypothesis=asked.true_name,
        _scan=scan,
        warning=caution,
        method=asked.cell.factors[0],
        **solved,
    )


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


# The fitted and the fresh rate, the failed replicates, the scan, and the fields of `Calibration` that were solved for.
_Solution = tuple[Rate, Rate, int, dict[str, np.ndarray], dict[str, Any]]


def _solve_b(asked: Criterion, target: float) -> _Solution:
    curve, threshold = OperatingCharacteristic(asked), asked.design.threshold
    scan = curve._table
    grid, rates = scan["b"], scan["value"]
    if not len(brackets := np.flatnonzero((rates[:-1] - target) * (rates[1:] - target) <= 0)):
        unseen = UNKNOWN._replace(ess=np.nanmax(scan["ess"]))
        return unseen, UNKNOWN, scan["failed"].min(), scan, {"b": None, "threshold": threshold}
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
    return fitted, fresh, events.failed, scan, solved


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


def _solve_threshold(asked: Criterion, target: float) -> _Solution:
    events, b = asked.events(), asked.cell.looks[0].b if asked.cell.factors[0] in ("fbf", "afbf") else None
    if not len(events.margin):
        raise InputError(_ALL_FAILED)
    cuts = np.linspace(0, min(max(events.margin.max(), 0) + 1, 700), 60)
    value, se = np.array([events.rate(cut)[:2] for cut in cuts]).T
    scan, cut = {"threshold": np.exp(cuts), "value": value, "se": se}, events.cut_for(target)
    if not 0 < cut < 700:
        return UNKNOWN._replace(ess=events.rate(0).ess), UNKNOWN, events.failed, scan, {"b": b}
    fitted, fresh = events.rate(cut), asked.events(is_fresh=True).rate(cut)
    low, high = (events.cut_for(rate) if rate > 0 else math.inf for rate in target + Z * fitted.se * np.array([1, -1]))
    solved = {"b": b, "threshold": math.exp(cut), "threshold_interval": (math.exp(max(low, 0)), float(np.exp(high)))}
    return fitted, fresh, events.failed, scan, solved
