"""The shape of a Weibull distribution: below, at or above 1."""

from jaxbf.reference._protocol import Estimate
from jaxbf.reference._shapes import WEIBULL, LifetimeReference, around_exponential
from jaxbf.reference._survival import SurvivalData


class WeibullShapeReference(LifetimeReference):
    budget = censored_budget = 100_000

    def censored_marginals(self, groups: list[SurvivalData], tolerance: float) -> Estimate:
        return around_exponential(WEIBULL, groups[0], tolerance)
