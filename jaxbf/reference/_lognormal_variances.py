"""Equal variances of lognormal groups with a common log-mean.

On the logs, with S_i and T the sums of squares about the group's mean and the grand mean,

    m_1 = √(π / n) · Γ((bn − 1) / 2) · T^(−(bn − 1) / 2)
    m_2 = Π_i [Γ(b n_i / 2) · S_i^(−b n_i / 2)] · ∫ f(μ) dμ
"""

from typing import Any

import numpy as np
from scipy.special import gammaln

from jaxbf._protocol.summaries import LognormalSummary
from jaxbf.reference import _common_location as location
from jaxbf.reference._integrate import ROUNDING
from jaxbf.reference._protocol import Estimate, Reference, stack
from jaxbf.reference._special import log_ratio


class LognormalVariancesReference(Reference):
    def log_marginals(self, data: Any, b: float) -> Estimate:
        if isinstance(data, LognormalSummary):
            groups = location.from_summary(data.n, data.log_mean, data.log_variance)
        else:
            groups = location.from_values(data, log_ratio)
        groups = groups.weighted(b)
        return _marginals(groups, 1.0, location.log_integral(groups, 1.0))

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        groups = location.from_values(parts, log_ratio)
        return _marginals(groups, 1.0, location.log_pair_integrals(groups))


def _marginals(groups: location.Groups, b: float, integral: Estimate) -> Estimate:
    """Return both marginals times T^(bn / 2), which keeps the terms small."""
    n, size = groups.n, groups.n.sum(axis=0)
    means = groups.means_from(groups.anchor[0])
    within = n * groups.spread**2
    total = (within + n * (means - (n * means).sum(axis=0) / size) ** 2).sum(axis=0)
    count = b * size
    equal = np.stack([np.log(np.pi * total / size) / 2, gammaln((count - 1) / 2)])
    unequal = np.concatenate([gammaln(b * n / 2), b * n / 2 * log_ratio(total, within)])
    return stack(
        Estimate(equal.sum(axis=0), ROUNDING * (abs(equal).sum(axis=0) + count / (count - 1))),
        Estimate(unequal.sum(axis=0) + integral.value, ROUNDING * abs(unequal).sum(axis=0) + integral.error),
    )
