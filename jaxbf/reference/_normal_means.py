"""One-sided and point hypotheses on one normal mean, on the difference of two, and on a common mean.

Given the data, a group's mean has the kernel [1 + (μ − c)² / g²]^(−a/2), with a = b·n.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from jaxbf.reference import _common_location as location
from jaxbf.reference._common_location import normal_groups
from jaxbf.reference._integrate import (
    FULL_DATA_TOLERANCE,
    NEGLIGIBLE,
    ROUNDING,
    TRAINING_TOLERANCE,
    integrate,
    integrate_peak,
    log_sum,
    power_tail,
)
from jaxbf.reference._jzs import one_effect
from jaxbf.reference._protocol import Estimate, Reference, stack
from jaxbf.reference._special import log_student_tail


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
        return self._marginals(normal_groups(data).weighted(b), FULL_DATA_TOLERANCE)

    def adjusted_marginals(self, data: Any, b: Any) -> Estimate:
        groups = normal_groups(data)
        centred = groups._replace(anchor=np.full(1, self.model.mu0), shift=np.zeros(1))
        return self._marginals(centred.weighted(b), FULL_DATA_TOLERANCE)

    def jzs_marginals(self, data: Any, scale: Any) -> Estimate:
        groups = normal_groups(data)
        n, root = groups.n.flat[0], (groups.means_from(self.model.mu0) / groups.spread).flat[0]
        return one_effect([[(-np.inf, 0)], [], [(0, np.inf)]], root, n, n, scale)

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        return self._marginals(normal_groups(parts), TRAINING_TOLERANCE)

    def _marginals(self, groups: location.Groups, tolerance: float) -> Estimate:
        distance, spread = groups.means_from(self.model.mu0), groups.spread[0]
        sides = _log_beyond(groups.n.flat[0], np.stack([distance[0], -distance[0]]) / spread, tolerance)
        below, above = (Estimate(value + np.log(spread), error) for value, error in zip(*sides, strict=True))
        return stack(below, location.log_height(groups, distance), above)


class TwoNormalMeansReference(Reference):
    """The reference for two normal means, which mixes Student tails over a beta variable.

    Each mean is a normal variable over the root of a χ². The first χ²'s share B of their sum is beta distributed, and
    given B the difference of the means is Student's t. So one integral over u = logit B gives its tail.
    """

    def log_marginals(self, data: Any, b: float) -> Estimate:
        return self._marginals(normal_groups(data).weighted(b))

    def adjusted_marginals(self, data: Any, b: Any) -> Estimate:
        return self._marginals(normal_groups(data).weighted(b)._replace(anchor=np.zeros(2), shift=np.zeros(2)))

    def _marginals(self, groups: location.Groups) -> Estimate:
        freedom = groups.n - 1
        log_f, end = _mixture(groups, freedom)
        grid = np.linspace(-end, end, int(end / 0.02))
        rising = np.diff(log_f(grid)) > 0
        starts, stops = np.transpose(list(pairwise([-end, *grid[1:-1][~rising[:-1] & rising[1:]], end])))
        body = integrate_peak(log_f, starts, stops, FULL_DATA_TOLERANCE, 8 * freedom.sum())
        tails = power_tail(log_f(np.array([-end, end])), freedom / 2, freedom + 1, 0)
        return _three(groups, freedom, log_sum(body, tails), location.log_integral(groups))

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        groups, freedom = normal_groups(parts), np.ones(2)
        log_f, end = _mixture(groups, freedom)
        breakpoints = np.linspace(-end.max(), end.max(), int(end.max() / 4))
        top = np.max([log_f(u) for u in breakpoints], axis=0)
        scaled = integrate(lambda u: np.exp(log_f(u) - top), breakpoints, TRAINING_TOLERANCE)
        return _three(groups, freedom, Estimate(scaled.value + top, scaled.error), location.log_pair_integrals(groups))


def _mixture(groups: location.Groups, freedom: np.ndarray) -> tuple[Any, Any]:
    """Return the log integrand without the beta function, and the |u| beyond which it is a pure exponential."""
    distance, (first, second) = abs(groups.separations()[0, 1]), groups.spread

    def log_f(u: Any) -> np.ndarray:
        share, rest = -np.logaddexp(0, -u), -np.logaddexp(0, u)
        scale = np.hypot(first * np.exp(-share / 2), second * np.exp(-rest / 2))
        return (freedom[0] * share + freedom[1] * rest) / 2 + log_student_tail(freedom.sum(), distance / scale)

    return log_f, 2 * (NEGLIGIBLE + np.log1p(distance * np.sqrt(freedom.sum()) / np.minimum(first, second)))


def _three(groups: location.Groups, freedom: np.ndarray, mixture: Estimate, equal: Estimate) -> Estimate:
    # The kernels' own integrals, over the beta function: Π B(½, ν/2) / B(ν1/2, ν2/2).
    halves = freedom / 2
    whole = np.log(groups.spread).sum(axis=0) + np.log(np.pi / special.poch(halves, 0.5).prod())
    against = mixture.value - special.betaln(*halves)
    along, is_above = np.log1p(-np.exp(against)), groups.separations()[0, 1] < 0
    error = mixture.error + ROUNDING * abs(special.gammaln([*halves, halves.sum()])).sum()
    below, above = np.where(is_above, against, along), np.where(is_above, along, against)
    return stack(Estimate(whole + below, error), equal, Estimate(whole + above, error))


class NormalCommonMeanReference(Reference):
    def log_marginals(self, data: Any, b: float) -> Estimate:
        groups = normal_groups(data).weighted(b)
        return stack(self._at_mu0(groups), location.log_integral(groups))

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        groups = normal_groups(parts)
        return stack(self._at_mu0(groups), location.log_pair_integrals(groups))

    def _at_mu0(self, groups: location.Groups) -> Estimate:
        return location.log_height(groups, groups.means_from(self.model.mu0))
