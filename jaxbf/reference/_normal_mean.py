"""One-sided and point hypotheses on one normal mean.

Given the data, a group's mean has the kernel [1 + (μ − c)² / g²]^(−a/2), with a = b·n.
"""

from typing import Any

import numpy as np

from jaxbf._protocol.summaries import NormalSummary
from jaxbf.reference import _common_location as location
from jaxbf.reference._integrate import (
    FULL_DATA_TOLERANCE,
    NEGLIGIBLE,
    TRAINING_TOLERANCE,
    integrate_peak,
    log_sum,
    power_tail,
)
from jaxbf.reference._jzs import one_effect
from jaxbf.reference._protocol import Estimate, Reference, stack


def normal_groups(data: Any) -> location.Groups:
    if isinstance(data, NormalSummary):
        return location.from_summary(data.n, data.mean, data.variance)
    return location.from_values(data, np.subtract)


def _log_beyond(count: float, z: np.ndarray, tolerance: float) -> Estimate:
    """Return log ∫ (1 + x²)^(−count/2) dx over x > z, with x = sinh w."""

    def log_f(w: np.ndarray) -> np.ndarray:
        return (1 - count) * np.log1p(2 * np.sinh(w / 2) ** 2)

    lower = np.arcsinh(z)
    upper = np.maximum(lower, 0) + NEGLIGIBLE / 2
    body = integrate_peak(log_f, lower, upper, tolerance, count * (1 + np.maximum(lower, 0)))
    return log_sum(stack(body, power_tail(log_f(upper), count - 1, count, 0)))


class NormalMeanReference(Reference):
    def log_marginals(self, data: Any, b: float) -> Estimate:
        return self._marginals(normal_groups(data), b, FULL_DATA_TOLERANCE)

    def adjusted_marginals(self, data: Any, b: Any) -> Estimate:
        groups = normal_groups(data)
        centred = groups._replace(anchor=np.full(1, self.model.mu0), shift=np.zeros(1))
        return self._marginals(centred, b, FULL_DATA_TOLERANCE)

    def jzs_marginals(self, data: Any, scale: Any) -> Estimate:
        groups = normal_groups(data)
        n, root = groups.n.flat[0], (groups.means_from(self.model.mu0) / groups.spread).flat[0]
        return one_effect([[(-np.inf, 0)], [], [(0, np.inf)]], root, n, n, scale)

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        return self._marginals(normal_groups(parts), 1.0, TRAINING_TOLERANCE)

    def _marginals(self, groups: location.Groups, b: float, tolerance: float) -> Estimate:
        distance, spread = groups.means_from(self.model.mu0), groups.spread[0]
        sides = _log_beyond(b * groups.n.flat[0], np.stack([distance[0], -distance[0]]) / spread, tolerance)
        below, above = (Estimate(value + np.log(spread), error) for value, error in zip(*sides, strict=True))
        return stack(below, location.log_height(groups, b, distance), above)
