"""Equal scales of Weibull groups with a common shape."""

from jaxbf.reference._protocol import Estimate
from jaxbf.reference._shapes import WEIBULL, LifetimeReference, equal_or_not
from jaxbf.reference._survival import SurvivalData


class WeibullScalesReference(LifetimeReference):
    budget = censored_budget = 100_000

    def censored_marginals(self, groups: list[SurvivalData], tolerance: float) -> Estimate:
        return equal_or_not(WEIBULL, groups, tolerance)
