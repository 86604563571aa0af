"""Is the shape of a Weibull distribution below, at or above 1?"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbf._families import intervals
from jaxbf._families.censored import WEIBULL, marginals_of
from jaxbf._families.scales import weibull_posterior
from jaxbf._families.survival import LifetimeData, ShapeAgainstOne, blocks_of, log_exponential_marginal, log_sides
from jaxbf._numerics.elementary import exp, exp_remainder, log, log1p
from jaxbf._numerics.rules import Integral, QuickRule
from jaxbf._protocol.mathematics import Features, Marginals, SurvivalData, TrainingMarginals
from jaxbf._protocol.reporting import Estimate
from jaxbf._protocol.sample import Sample


@dataclass(frozen=True)
class WeibullShape(ShapeAgainstOne, LifetimeData):
    """One sample from F(x) = 1 − exp(−(x/scale)^shape), perhaps right-censored. H1: shape < 1. H2: = 1. H3: > 1.

    The priors are 1/(shape·scale) and 1/scale, the default fraction 2/d for d events, and a training sample two
    events. The hypotheses are not nested, so there is no AIBF.

    >>> import jaxbf
    >>> int(jaxbf.fbf(jaxbf.WeibullShape(), jaxbf.datasets.ball_bearings().data).posterior().argmax())
    2

    References:
        The methods of O'Hagan (1995) and Berger & Pericchi (1996, 2004).
    """

    title = "Shape of a Weibull distribution"
    _family = WEIBULL
    fitted_families = ("weibull", "exponential")

    def quick_censored_marginals(self, lives: SurvivalData, rule: QuickRule) -> Marginals:
        below, above = map(Integral, *log_sides(blocks := blocks_of(lives), rule))
        return marginals_of(lives, below, Integral(log_exponential_marginal(blocks), 0.0), above)

    def training_features(self, sample: Sample, statistics: SurvivalData, group: Any, subsets: Array) -> Features:
        untied = subsets[0] != subsets[1]
        return Features(jnp.where(untied, abs(sample.log_ratio(*subsets)), 1.0), untied)

    def training_marginals(self, statistics: SurvivalData, features: Sequence[Array]) -> TrainingMarginals:
        # For logs that lie g apart, the shape k has the weight 1 / (4·cosh²(k·g/2)), whose integral is a tanh.
        (gap,) = features
        tail, capped = log1p(exp(-gap)), jnp.minimum(gap, 40.0)
        rise = capped + exp_remainder(capped)
        log_m = log(rise / (2 * (rise + 2) * gap)), -gap - 2 * tail, -gap - tail - log(gap)
        return TrainingMarginals(log_m, 8 * jnp.finfo(gap.dtype).eps * (8 + gap + abs(log_m[2])))

    def estimates(self, statistics: Any, names: Sequence[str], data: Any) -> list[Estimate]:
        return intervals.named(["shape"], weibull_posterior(data)[:1])
