"""A rate of one scenario at any fraction b, on the same replicates, exactly and smoothed."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxbf._analysis.stopping import weakest
from jaxbf._engine.batches import find_hardware
from jaxbf._errors import InputError
from jaxbf._result import posterior
from jaxbf._studies.design import Design, Look, single_truth, unknown_truth
from jaxbf._studies.rates import UNKNOWN, Denominator, Rate
from jaxbf._studies.runner import run
from jaxbf._studies.scenario_runner import ScenarioRunner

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
        self.true_name = f"H{self.true + 1}" if self.true < len(self.cell.described["prior"]) else "the drawn truth"

    def events(self, b: Any = None, is_fresh: bool = False) -> Events:
        """Return the events at this fraction, or at the design's own. Fresh ones come from new replicates."""
        cell = self.cell if b is None else self.cell._replace(looks=(Look(self.cell.sizes, float(b)),))
        design, first = dataclasses.replace(self.design, cells=(cell,)), self.replicates * is_fresh
        (arrays,) = run(design, design.describe(), first + self.replicates, find_hardware())
        log_bf = arrays["log_bf"][first:, 0, 0]
        weight = arrays["weight"][first:, 0, 0] if "weight" in arrays else np.ones(self.replicates)
        is_drawn = self.true == log_bf.shape[-1]
        true = arrays["true"][first:, 0] if is_drawn else np.full(self.replicates, self.true)
        if (true < 0).all():
            raise unknown_truth(cell)
        known = ~np.isnan(log_bf[:, 1, 0])
        each = posterior(log_bf[known]) if self.cut is None else weakest(log_bf[known])
        margin = each[np.arange(len(each)), true[known]] * (-1 if self.name == "misleading" else 1)
        holds = arrays["holds"][first:, 0][known] if "holds" in arrays else cell.described.get("holds", [None])[0]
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
        n = runner.real_rows(runner.draw(runner.stream_from(0), spans)[0].prepared.n, spans)
        return np.maximum(np.median(n, axis=0), 1)
