"""Do Weibull populations with one shape have equal scales?"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbf._families import intervals
from jaxbf._families.censored import WEIBULL, equal_or_not, marginals_of
from jaxbf._families.maximum_likelihood import crossing_groups
from jaxbf._families.scales import EqualScales, InverseGammas, weibull_posterior
from jaxbf._families.survival import (
    FEW_LIFETIMES_ERROR,
    LifetimeData,
    blocks_of,
    log_few_lifetimes,
    log_weibull_marginal,
)
from jaxbf._numerics.elementary import Location
from jaxbf._numerics.rules import QuickRule
from jaxbf._protocol.mathematics import Features, Marginals, SurvivalData, TrainingMarginals, log_times
from jaxbf._protocol.reporting import Estimate, all_equal, index_by_equality
from jaxbf._protocol.sample import Sample


@dataclass(frozen=True)
class WeibullScales(EqualScales, LifetimeData):
    """Weibull groups with one unknown shape, perhaps right-censored. H1: equal scales. H2: each group its own.

    The prior is (1/shape)·Π 1/scale, the default fraction 2/d for a group with d events, and a training sample two
    events from each group.

    >>> import jaxbf
    >>> data = jaxbf.datasets.ball_bearings_in_two_groups().data
    >>> int(jaxbf.fbf(jaxbf.WeibullScales(), data).posterior().argmax())
    0

    References:
        The methods of O'Hagan (1995) and Berger & Pericchi (1996, 2004).
    """

    title = "Equal scales of Weibull populations with a common shape"
    compared = "scale"
    diverges_if_constant = "all"
    prefers_by_group = True
    fitted_families = ("weibull",)

    def censored_marginals(self, lives: SurvivalData, order: int) -> Marginals:
        return equal_or_not(WEIBULL, lives, order)

    def quick_censored_marginals(self, lives: SurvivalData, rule: QuickRule) -> Marginals:
        found = (log_weibull_marginal(blocks_of(lives, pooled), rule) for pooled in (True, False))
        return marginals_of(lives, *found)

    def training_features(self, sample: Sample, statistics: SurvivalData, group: Any, subsets: Array) -> Features:
        return Features((Location(log_times(sample, subsets[0])), sample.log_ratio(subsets[1], subsets[0])))

    def training_marginals(self, statistics: SurvivalData, features: Sequence[Any]) -> TrainingMarginals:
        usable = functools.reduce(jnp.logical_or, (gap != 0 for _, gap in features))
        gaps = [jnp.where(usable, gap, 1).astype(float) for _, gap in features]
        firsts = [first.minus(features[0][0]).astype(float) for first, _ in features]
        equal = log_few_lifetimes([[*firsts, *(first + gap for first, gap in zip(firsts, gaps, strict=True))]])
        error = 2 * FEW_LIFETIMES_ERROR + 64 * len(features) * float(jnp.finfo(features[0][1].dtype).eps)
        return TrainingMarginals((equal, log_few_lifetimes([[0 * gap, gap] for gap in gaps])), error, usable)

    def training_nodes(self) -> int:
        return 5000

    def estimates(self, statistics: Any, names: Sequence[str], data: Any) -> list[Estimate]:
        shape, scales = weibull_posterior(data)
        found = [*map(scales.of_group, range(len(names))), shape]
        return intervals.named([*(f"scale of {name}" for name in names), "common shape"], found)

    def effects(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        _, scales = weibull_posterior(data)
        # A group's hazard is in inverse proportion to its scale to the power of the shape.
        powers = InverseGammas(scales.shapes, scales.power * scales.log_scales, scales.weights)
        hazards = intervals.ratios("hazard ratio", names, lambda i, j: powers.of_ratio(j, i))
        return [*hazards, *intervals.ratios("ratio of scales", names, scales.of_ratio), *estimates]

    def plotted(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        return estimates[:-1]

    def objections(self, statistics: Any, names: Sequence[str], data: Any) -> list[str]:
        return crossing_groups(data, names)

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        if family == "Exponential":
            return index_by_equality(parameters["mean"])
        return index_by_equality(parameters["scale"], all_equal(parameters["shape"])) if family == "Weibull" else None
