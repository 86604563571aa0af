"""Equal means of exponential groups. A block with d events and the total time T gives Γ(d) / T^d."""

import numpy as np

from jaxbf.reference._families import exponential
from jaxbf.reference._protocol import Estimate, stack
from jaxbf.reference._shapes import LifetimeReference
from jaxbf.reference._survival import SurvivalData, pooled


class ExponentialMeansReference(LifetimeReference):
    censored_budget = 2_000_000

    def censored_marginals(self, groups: list[SurvivalData], tolerance: float) -> Estimate:
        return stack(exponential(pooled(groups)), Estimate(*np.sum(list(map(exponential, groups)), axis=0)))
