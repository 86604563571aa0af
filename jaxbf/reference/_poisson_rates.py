"""Equal rates of Poisson counts. A block with the count y and the exposure e gives Γ(y + ½) / e^(y + ½)."""

from typing import Any

import numpy as np

from jaxbf.reference._integrate import ROUNDING
from jaxbf.reference._protocol import Estimate, Reference, stack
from jaxbf.reference._special import log_gamma_peak, log_ratio


class PoissonRatesReference(Reference):
    """The reference for Poisson rates. A group or a part has its counts in row 0 and its exposures in row 1."""

    def log_marginals(self, data: Any, b: Any) -> Estimate:
        return _marginals(*(b * np.transpose([group.sum(axis=1) for group in data])))

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        return _marginals(*np.stack(parts, axis=1))


def _marginals(counts: np.ndarray, exposures: np.ndarray) -> Estimate:
    """Return both log marginals over (r / e)^(total count), with r the pooled rate, which keeps the terms small."""
    count, exposure = counts.sum(axis=0, keepdims=True), exposures.sum(axis=0, keepdims=True)
    log_rate = log_ratio(count + 0.5, exposure)

    def blocks(y: np.ndarray, e: np.ndarray) -> Estimate:
        a = y + 0.5
        terms = np.broadcast_arrays(
            a * log_ratio(a, (count + 0.5) * (e / exposure)), -log_gamma_peak(a), (log_rate - 1) / 2
        )
        return Estimate(np.sum(terms, axis=(0, 1)), ROUNDING * (np.abs(terms).sum(axis=0) + a + 8).sum(axis=0))

    return stack(blocks(count, exposure), blocks(counts, exposures))
