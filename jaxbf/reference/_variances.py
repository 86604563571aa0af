"""Equal and ordered variances of normal groups, and of lognormal groups with a common log-mean.

A block of k groups with one variance v, N observations and the sum of squares S gives
∫ v^(−(bN − k)/2) exp(−bS / 2v) dv / v. The rest is common to all hypotheses.

On the logs, with S_i and T the sums of squares about the group's mean and the grand mean,

    m_1 = √(π / n) · Γ((bn − 1) / 2) · T^(−(bn − 1) / 2)
    m_2 = Π_i [Γ(b n_i / 2) · S_i^(−b n_i / 2)] · ∫ f(μ) dμ
"""

from typing import Any

import numpy as np
from scipy.special import gammaln

from jaxbf._constraints.statements import blocks_of, forests_of
from jaxbf.reference import _common_location as location
from jaxbf.reference._integrate import ROUNDING, log_gamma_kernel
from jaxbf.reference._protocol import Estimate, Reference, stack
from jaxbf.reference._regions import log_ordered_variances, summed
from jaxbf.reference._special import log_ratio


class NormalVariancesReference(Reference):
    def log_marginals(self, data: Any, b: float, centred: bool = False) -> Estimate:
        groups = location.normal_groups(data, log_ratio if self.model.log else np.subtract)
        n, spread = b * groups.n, groups.spread / groups.spread.max(axis=0)
        own, squares, k = (n.reshape(len(n), -1)[:, 0] - 1) / 2, n * spread**2, len(n)

        def marginal(blocks: Any, statement: Any = None) -> Estimate:
            distinct = np.unique(blocks, axis=0)
            powers, kernels = distinct @ own, log_gamma_kernel(distinct @ own)
            contrasts = (powers * np.log(powers / own.sum() / (distinct @ squares / squares.sum(axis=0)).T)).T
            error = kernels.error.sum() + ROUNDING * (abs(contrasts).sum(axis=0) + (own + 2 + 1 / own).sum())
            ordered = Estimate(0.0, 0.0)
            if statement and statement.is_ordered:
                variances = np.ones(k) if centred else blocks @ squares / (blocks @ own)
                forests = forests_of(statement, statement.pieces)
                ordered = summed([log_ordered_variances(pairs, variances, blocks @ own) for pairs in forests])
            return Estimate(kernels.value.sum() + contrasts.sum(axis=0) + ordered.value, error + ordered.error)

        apart = marginal(np.eye(k))
        if self.model.constraints is None:
            return stack(marginal(np.ones((k, k))), apart)
        found = stack(*(marginal(blocks_of(statement), statement) for statement in self.model._statements))
        return Estimate(found.value - apart.value, found.error + apart.error)

    def adjusted_marginals(self, data: Any, b: Any) -> Estimate:
        return self.log_marginals(data, b, True)

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        return self.log_marginals(parts, 1.0)


class LognormalVariancesReference(Reference):
    def log_marginals(self, data: Any, b: float) -> Estimate:
        groups = location.normal_groups(data, log_ratio).weighted(b)
        return _marginals(groups, location.log_integral(groups))

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        groups = location.normal_groups(parts, log_ratio)
        return _marginals(groups, location.log_pair_integrals(groups))


def _marginals(groups: location.Groups, integral: Estimate) -> Estimate:
    """Return both marginals times T^(bn / 2), which keeps the terms small."""
    n, size = groups.n, groups.n.sum(axis=0)
    means = groups.means_from(groups.anchor[0])
    within = n * groups.spread**2
    total = (within + n * (means - (n * means).sum(axis=0) / size) ** 2).sum(axis=0)
    equal = np.stack([np.log(np.pi * total / size) / 2, gammaln((size - 1) / 2)])
    unequal = np.concatenate([gammaln(n / 2), n / 2 * log_ratio(total, within)])
    return stack(
        Estimate(equal.sum(axis=0), ROUNDING * (abs(equal).sum(axis=0) + size / (size - 1))),
        Estimate(unequal.sum(axis=0) + integral.value, ROUNDING * abs(unequal).sum(axis=0) + integral.error),
    )
