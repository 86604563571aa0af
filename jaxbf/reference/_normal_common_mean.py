"""The common mean of normal groups: m_2 / m_1 = ∫ f(μ) dμ / f(μ0)."""

from typing import Any

import numpy as np

from jaxbf._protocol.summaries import NormalSummary
from jaxbf.reference import _common_location as location
from jaxbf.reference._protocol import Estimate, Reference, stack


class NormalCommonMeanReference(Reference):
    def log_marginals(self, data: Any, b: float) -> Estimate:
        if isinstance(data, NormalSummary):
            groups = location.from_summary(data.n, data.mean, data.variance)
        else:
            groups = location.from_values(data, np.subtract)
        groups = groups.weighted(b)
        return stack(self._at_mu0(groups, 1.0), location.log_integral(groups, 1.0))

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        groups = location.from_values(parts, np.subtract)
        return stack(self._at_mu0(groups, 1.0), location.log_pair_integrals(groups))

    def _at_mu0(self, groups: location.Groups, b: float) -> Estimate:
        return location.log_height(groups, b, groups.means_from(self.model.mu0))
