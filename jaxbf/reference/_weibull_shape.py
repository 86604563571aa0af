"""The shape of a Weibull distribution: below, at or above 1."""

from jaxbf.reference._lives import Lives
from jaxbf.reference._protocol import Estimate
from jaxbf.reference._shapes import WEIBULL, LifetimeReference, around_exponential


class WeibullShapeReference(LifetimeReference):
    budget = censored_budget = 100_000

    def censored_marginals(self, groups: list[Lives], tolerance: float) -> Estimate:
        return around_exponential(WEIBULL, groups[0], tolerance)
