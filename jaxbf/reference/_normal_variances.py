"""Equal variances of normal groups with free means.

A block of k groups with one variance v, N observations and the sum of squares S gives
∫ v^(−(bN − k)/2) exp(−bS / 2v) dv / v. The rest is common to both hypotheses.
"""

from typing import Any

import numpy as np

from jaxbf._protocol.summaries import Summary
from jaxbf.reference import _common_location as location
from jaxbf.reference._integrate import ROUNDING, log_gamma_kernel
from jaxbf.reference._protocol import Estimate, Reference, stack
from jaxbf.reference._special import log_ratio


class NormalVariancesReference(Reference):
    def log_marginals(self, data: Any, b: float) -> Estimate:
        if isinstance(data, Summary):
            groups = location.from_summary(*(getattr(data, column) for column in data.columns))
        else:
            groups = location.from_values(data, log_ratio if self.model.log else np.subtract)
        n, spread = b * groups.n, groups.spread / groups.spread.max(axis=0)
        powers = (n - 1) / 2
        power, own = powers.sum(axis=0), powers.reshape(len(n), -1)[:, 0]
        kernels = log_gamma_kernel(np.append(own, own.sum()))
        contrasts = powers * (np.log((n * spread**2).sum(axis=0) / n * powers / power) - 2 * np.log(spread))
        rounding = ROUNDING * (powers + abs(contrasts) + n / powers).sum(axis=0)
        apart = Estimate(kernels.value[:-1].sum() + contrasts.sum(axis=0), kernels.error[:-1].sum() + rounding)
        return stack(Estimate(kernels.value[-1], kernels.error[-1]), apart)

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        return self.log_marginals(parts, 1.0)
