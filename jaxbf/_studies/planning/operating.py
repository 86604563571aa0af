"""A rate of one scenario at any fraction b, on the same replicates: exactly, and as a smooth function for `grad`."""

import dataclasses
import math
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxbf._analysis.stopping import weakest
from jaxbf._display import Block, Heading, Printable, Table
from jaxbf._engine.batches import find_hardware
from jaxbf._engine.settings import is_traced, own_settings
from jaxbf._errors import AccuracyWarning, InputError
from jaxbf._factors.availability import FRACTIONAL, leading_method
from jaxbf._inputs.fractions import named_fractions
from jaxbf._protocol.model import Model
from jaxbf._result import as_matrices, posterior
from jaxbf._studies.design import Design, Look, make_design, single_truth, unknown_truth
from jaxbf._studies.results.summary import UNKNOWN, Denominator, Rate, shown
from jaxbf._studies.running.runner import run
from jaxbf._studies.running.scenario_runner import ScenarioRunner
from jaxbf._studies.simulate import count_replicates
from jaxbf._training.sampling import Options

CRITERIA = {
    "misleading": "the rate of misleading evidence",
    "strong": "the rate of strong evidence for the truth",
    "wins": "the rate at which the truth is favoured",
    "posterior": "the mean posterior probability of the truth",
}
# Rates of misleading evidence fall about as 1/B. For such a tail, this bandwidth in log B has a bias below 1%.
_WIDEST = 0.5


def check_criterion(criterion: Any) -> str:
    if not isinstance(criterion, str) or criterion not in CRITERIA:
        raise InputError(f"criterion must be one of {', '.join(map(repr, CRITERIA))}, not {criterion!r}.")
    return criterion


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

    def __init__(self, design: Design, name: str, replicates: int) -> None:
        self.design, self.name, self.replicates = design, name, replicates
        self.true, self.cell = single_truth(design), design.cells[0]
        self.cut = {"posterior": None, "wins": 0.0}.get(name, math.log(design.threshold))
        self.true_name = f"H{self.true + 1}" if self.true < self.cell.hypotheses else "the drawn truth"

    def events(self, b: Any = None, is_fresh: bool = False) -> Events:
        """Return the events at this fraction, or at the design's own. Fresh ones come from new replicates."""
        cell = self.cell if b is None else self.cell._replace(looks=(Look(self.cell.sizes, float(b)),))
        design, first = dataclasses.replace(self.design, cells=(cell,)), self.replicates * is_fresh
        (arrays,) = run(design, design.describe(), first + self.replicates, find_hardware())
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


if TYPE_CHECKING:
    import pandas as pd

_FEWEST_EVENTS = 10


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
        self._title = f"{CRITERIA[criterion.name].capitalize()} when {criterion.true_name} holds"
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
            raise InputError(
                "Every replicate failed. Check that the distribution suits the model; simulate() shows why."
            )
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
        import pandas as pd

        return pd.DataFrame(self._table)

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


def criterion_of(
    model: Model,
    truth: Any,
    sizes: Any,
    name: str,
    replicates: int,
    method: str | None,
    order: int | None,
    **options: Any,
) -> Criterion:
    """Return the criterion. Without a method it takes the leading one, which for a given b is fractional."""
    if method is None:
        cell = make_design(model, truth, sizes, methods="fbf", **options).cells[0]
        is_default_b = options["b"] is None
        method = leading_method(cell.models[0], cell.sizes, is_default_b, None if is_default_b else FRACTIONAL)
    design = make_design(model, truth, sizes, methods=[method], options=Options(order), **options)
    if design.cells[0].factors != (method,) or design.cells[0].tests:
        raise InputError(f"method must name one built-in Bayes factor, such as 'fbf', not {method!r}.")
    return Criterion(design, check_criterion(name), count_replicates(design, replicates, 1))


def require_fractional(method: str | None) -> None:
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
    require_fractional(method)
    options = {"seed": seed, "threshold": threshold, "true_hypothesis": true_hypothesis, "censoring": censoring}
    with own_settings():
        asked = criterion_of(
            model, truth, sizes, criterion, replicates, method, order, b=1, proposal=proposal, **options
        )
        found = OperatingCharacteristic(asked)
    if (events := np.nanmax(found._table["ess"])) < _FEWEST_EVENTS and asked.cut is not None:
        warnings.warn(
            f"At no b does the rate rest on more than {events:.3g} events, so the curve is mostly noise. Use more "
            "replicates, or a proposal under which the event is common.",
            AccuracyWarning,
            stacklevel=2,
        )
    return found
