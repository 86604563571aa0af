"""The smallest sample that is likely to give strong evidence for the truth."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxbf._analysis.stopping import StopAt, check_stop
from jaxbf._arguments import check_count, check_points, check_probability
from jaxbf._checks import require_few_groups
from jaxbf._display import Block, Heading, Printable
from jaxbf._engine.settings import own_settings
from jaxbf._errors import ADVISORY, AccuracyWarning, InputError, Status
from jaxbf._factors.availability import check_methods, leading_method
from jaxbf._families.jzs import with_effect_prior
from jaxbf._protocol.mathematics import fewest_values
from jaxbf._protocol.model import Model, check_model
from jaxbf._studies.design import MAX_REPLICATES, Design, make_design, single_truth, unknown_truth
from jaxbf._studies.results.study import status_counts
from jaxbf._studies.results.summary import MethodTotals, Z, as_frame
from jaxbf._studies.running.runner import run
from jaxbf._studies.truths.drawing import Streams, open_stream
from jaxbf._studies.truths.own_truths import ReadyData, as_truth
from jaxbf._training.sampling import Options

if TYPE_CHECKING:
    import pandas as pd


class Outcome(NamedTuple):
    """The simulated result at one sample size.

    ``strong``, ``misleading`` and ``failed`` are shares of all the replicates. ``strong_low`` and ``strong_high`` are
    the ends of the 95% Wilson interval of ``strong``. ``n_mean`` is the first group's mean size at the stop.
    """

    n: int
    sizes: tuple[int, ...]
    strong: float
    strong_low: float
    strong_high: float
    misleading: float
    failed: float
    n_mean: float


@dataclass(frozen=True, repr=False, eq=False)
class SampleSizePlan(Printable):
    """The result of `plan_sample_size`. A size that ``max_n`` does not reach is None.

    Attributes:
        n: The planned size of a group whose allocation is 1.
        sizes: The planned size of each group.
        n_interval: A 95% interval for ``n`` that reflects the Monte Carlo error.
        strong, strong_se: The chance of strong evidence for the truth at ``n``, or else at ``max_n``.
        misleading, misleading_se: The chance of strong evidence against it, at the same size.
        probability, threshold, true_hypothesis, replicates, method: What was asked for.
        failed: The share of replicates without a result at the same size. They count as not strong.
        n_mean: For a sequential design, the first group's mean size at the stop. ``n`` is then the largest size.

    >>> import jaxbf
    >>> plan = jaxbf.plan_sample_size(jaxbf.NormalMean(0), jaxbf.Normal(mean=1), replicates=1000)
    >>> plan.true_hypothesis, plan.method
    ('H3', 'fbf')
    """

    n: int | None
    sizes: tuple[int, ...] | None
    n_interval: tuple[int | None, int | None]
    strong: float
    strong_se: float
    misleading: float
    misleading_se: float
    probability: float
    threshold: float
    true_hypothesis: str
    replicates: int
    method: str
    _outcomes: tuple[Outcome, ...]
    failed: float = 0.0
    _causes: str = ""
    n_mean: float | None = None
    _is_assurance: bool = False

    def to_frame(self) -> "pd.DataFrame":
        """Return a table with a row for each size that was simulated."""
        return as_frame(self._outcomes)

    def _blocks(self) -> list[Block]:
        largest, failed = self._outcomes[-1], max(outcome.failed for outcome in self._outcomes)
        chance = f"an assurance of {self.probability:.4g}" if self._is_assurance else f"a {self.probability:.4g} chance"
        goal = f"{chance} that the {self.method.upper()} reaches {self.threshold:g}"
        goal += f" for the true {self.true_hypothesis}"
        low, high = (f"over {largest.n}" if end is None else end for end in self.n_interval)
        if self.sizes is None and self.failed and self._causes != Status.TOO_FEW_EVENTS.describe():
            verdict = (
                f"No size up to n = {largest.n:,} gives {goal}, and {100 * self.failed:.3g}% of the replicates "
                "failed at that size. Mend that first: check that the distribution suits the model."
            )
        elif self.sizes is None:
            verdict = f"No size up to n = {largest.n:,} gives {goal}. Raise max_n, or ask for less."
        else:
            verdict = (
                f"{'Sizes' if self.n_mean is None else 'Largest sizes of'} {', '.join(map(str, self.sizes))} are the "
                f"smallest that give {goal}. "
                f"Monte Carlo error leaves n = {self.n} between {low} and {high} (95%)."
            )
        return [
            Heading("Sample size"),
            verdict,
            *[f"On average, sampling stops when the first group has {self.n_mean or 0:.1f} values."]
            * (self.n_mean is not None),
            f"At that size the evidence is strong for the truth with chance {self.strong:.3f} (SE "
            f"{self.strong_se:.3f}), "
            f"and strong against it with chance {self.misleading:.4f} (SE {self.misleading_se:.4f}), "
            f"from {self.replicates:,} replicates.",
            *[f"Warning: up to {failed:.2%} of the replicates failed; they count as not strong. {self._causes}"]
            * bool(failed),
        ]


def plan_sample_size(
    model: Model,
    truth: Any,
    *,
    probability: float = 0.8,
    threshold: float = 10.0,
    allocation: Any = None,
    method: str | None = None,
    b: str | None = None,
    true_hypothesis: str | None = None,
    replicates: int = 4000,
    seed: int = 0,
    max_n: int = 4096,
    censoring: Any = None,
    stop: StopAt | None = None,
    scale: float | None = None,
    effect_prior: Any = None,
) -> SampleSizePlan:
    """Find the smallest n at which the evidence for the true hypothesis is strong with this probability.

    The search doubles n and then bisects, so it assumes that the chance grows with n. Each replicate has the same
    random numbers at every size, which keeps the simulated curve smooth. If the truth has design priors, the chance is
    averaged over them, and is called the assurance.

    Args:
        model, truth, threshold, true_hypothesis, replicates, seed, censoring, scale, effect_prior: As in `simulate`. A
            sampler must draw the values of a group independently, since it is asked for more than are used.
        probability: The wanted chance of strong evidence.
        allocation: Relative group sizes: (1, 2) plans n and 2n. By default equal groups, as many as ``truth``
            describes.
        method: One Bayes factor: by default that by which a report on data of the planned size concludes. The
            intrinsic ones are far slower.
        b: "minimal", "log" or "sqrt". A number would not follow n.
        max_n: Where the search gives up.
        stop: A `StopAt` rule. The plan is then the largest size that the sequential design must allow for.

    >>> import jaxbf
    >>> plan = jaxbf.plan_sample_size(jaxbf.NormalMean(0), jaxbf.Normal(mean=1), replicates=1000)
    >>> plan.sizes
    (17,)
    """
    model = with_effect_prior(check_model(model), effect_prior, scale)
    probability = check_probability(probability, "probability")
    replicates = check_count(replicates, "replicates", 100, MAX_REPLICATES)
    if len(methods := check_methods(method or "fbf")) > 1 or not (b is None or isinstance(b, str)):
        raise InputError('Give one method, and for b one of "minimal", "log" or "sqrt": a number would not follow n.')
    if isinstance(truth := as_truth(truth), ReadyData):
        raise InputError("A plan must draw samples of any size, so its truth cannot be ready data sets; use simulate.")
    stop, groups = check_stop(stop), max(model.fewest_groups(), truth._groups())
    shares = np.ones(groups) if allocation is None else check_points(allocation, "allocation")
    require_few_groups(len(shares))
    if (shares <= 0).any():
        raise InputError(f"allocation is {allocation!r}; give a positive number for each group.")
    smallest = math.ceil((np.maximum(fewest_values(model, len(shares)), 2) / shares).max())
    with own_settings():
        cell = truth._describe(len(shares)) | {"sizes": [smallest] * len(shares)}
        bound = open_stream(cell, truth, Streams(0, is_nested=True), True).bound(model)
    smallest = max(smallest, math.ceil(bound.default_count(len(shares)) / shares.sum()))
    smallest = max(smallest, math.ceil(stop.start / shares[0])) if stop and stop.start else smallest
    max_n, outcomes = check_count(max_n, "max_n", smallest, 1 << 20), dict[int, Outcome]()
    flags, true_names = set[Status](), dict[int, str]()

    def sizes_at(n: int) -> tuple[int, ...]:
        return tuple(math.ceil(n * share - 1e-9) for share in shares)

    def method_at(n: int) -> str:
        # A sequential design must keep one method for all its looks.
        return methods[0] if method else leading_method(bound, sizes_at(max_n if stop else n), b is None)

    options: dict[str, Any] = {"seed": seed, "b": b, "censoring": censoring, "stop": stop, "threshold": threshold}
    options |= {"true_hypothesis": true_hypothesis, "options": Options(scale=scale)}

    def design_at(n: int) -> Design:
        return make_design(model, truth, [sizes_at(n)], methods=method_at(n), summary_only=True, nested=True, **options)

    def outcome(n: int) -> Outcome:
        if n not in outcomes:
            study = run(design := design_at(n), replicates)
            totals = MethodTotals(study._cells[0], study._arrays[0], 0, 0)
            strong, beaten = (totals.rate(name, true).value for name in ("strong", "beaten"))
            (succeeded, failed, _), found = status_counts(study._arrays)
            if totals.true_name is None and succeeded:
                raise unknown_truth(design.cells[0])
            flags.update(found)
            sizes, true_names[n] = design.cells[0].sizes, totals.true_name or "hypothesis"
            n_mean = totals.stopping().get("n_mean", sizes[0])
            outcomes[n] = Outcome(n, sizes, strong, *_wilson(strong, replicates), beaten, failed / replicates, n_mean)
        return outcomes[n]

    with own_settings():
        # The smallest sizes may have a method of their own, which need not be compiled unless they suffice.
        start = next(n for n in range(smallest, max_n + 1) if method_at(n) == method_at(max_n))
        true = single_truth(first := design_at(start))
        n, low, high = (
            _first(lambda n, field=field: getattr(outcome(n), field) >= probability, smallest, start, max_n)  # type: ignore[misc]
            for field in ("strong", "strong_high", "strong_low")
        )
    final, causes = outcomes[n or max_n], Status(sum(flags)) & ~ADVISORY
    if final.failed:
        warnings.warn(
            f"{100 * final.failed:.3g}% of the replicates failed at n = {final.n:,}, and count as not strong. "
            f"{causes.describe()}",
            AccuracyWarning,
            stacklevel=2,
        )
    strong_se, misleading_se = (math.sqrt(p * (1 - p) / replicates) for p in (final.strong, final.misleading))
    return SampleSizePlan(
        n,
        final.sizes if n else None,
        (low, high),
        float(final.strong),
        strong_se,
        float(final.misleading),
        misleading_se,
        probability,
        float(threshold if stop is None else _true_threshold(stop, first.cells[0].hypotheses, true)),
        true_names[final.n],
        replicates,
        method_at(final.n),
        tuple(sorted(outcomes.values())),
        float(final.failed),
        causes.describe() if causes else "",
        None if stop is None else float(final.n_mean),
        first.cells[0].stream.has_priors,
    )


def _true_threshold(stop: StopAt, hypotheses: int, true: int) -> float:
    """Return the threshold of the true hypothesis, or the lowest if design priors decide which that is."""
    thresholds = stop._thresholds(hypotheses)
    return thresholds[true] if true < hypotheses else thresholds.min()


def _first(holds: Callable[[int], bool], smallest: int, start: int, largest: int) -> int | None:
    below, above = smallest - 1, start
    while not holds(above):
        if above == largest:
            return None
        below, above = above, min(1 << above.bit_length(), largest)
    while above - below > 1:
        middle = (below + above) // 2
        below, above = (below, middle) if holds(middle) else (middle, above)
    return above


def _wilson(share: float, n: int) -> tuple[float, float]:
    centre, half = share + Z**2 / (2 * n), Z * math.sqrt(share * (1 - share) / n + (Z / (2 * n)) ** 2)
    return (centre - half) / (1 + Z**2 / n), (centre + half) / (1 + Z**2 / n)
