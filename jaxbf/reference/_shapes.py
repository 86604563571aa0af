"""The integral over the shape of a lifetime family, and the hypotheses that lifetime tests share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxbf.reference import _families
from jaxbf.reference._integrate import (
    CENSORED_TOLERANCE,
    TRAINING_TOLERANCE,
    LogIntegrand,
    integrate_each,
    log_sum,
    power_tail,
)
from jaxbf.reference._protocol import CommonShapeReference, Estimate, Reference, stack
from jaxbf.reference._special import trigamma_excess
from jaxbf.reference._survival import SurvivalData, pooled, uncensored, whole_group

# Below this log shape every integrand is a pure power of the shape.
_LOWEST = -60.0


class Family(NamedTuple):
    """A lifetime family. ``highest`` is a log shape far above the peak for the closest pair that is not tied."""

    over_scale: Callable[[SurvivalData, float], LogIntegrand]
    highest: float = 100.0
    log_prior: Callable[[np.ndarray], Any] = np.zeros_like


WEIBULL = Family(_families.weibull)
LOGNORMAL = Family(_families.lognormal)
GAMMA = Family(_families.gamma, log_prior=lambda s: np.log(trigamma_excess(np.exp(s))) / 2)
GENERALIZED_EXPONENTIAL = Family(_families.generalized_exponential, highest=1e24)


def over_shape(family: Family, blocks: list[SurvivalData], tolerance: float, side: int = 0) -> Estimate:
    """Return the log marginal of blocks that share a shape and have a scale each.

    ``side`` selects the shapes: 0 for all, −1 for those below 1, and 1 for those above.
    """
    integrands = [family.over_scale(block, tolerance) for block in blocks]

    def log_f(s: np.ndarray, owner: np.ndarray) -> Estimate:
        value, error = np.sum([integrand(s, owner) for integrand in integrands], axis=0)
        return Estimate(value + family.log_prior(s), error)

    events = np.sum([block.p.sum(axis=0) for block in blocks], axis=0)
    lower = np.full_like(events, 0.0 if side > 0 else _LOWEST)
    body = integrate_each(log_f, lower, np.full_like(events, 0.0 if side < 0 else family.highest), tolerance)
    if side > 0:
        return body
    height = log_f(lower[None], np.arange(len(lower)))
    tail = power_tail(height.value, events - len(blocks), events, 0)  # type: ignore[arg-type]
    return log_sum(stack(body), Estimate(tail.value, tail.error + height.error))


def around_exponential(family: Family, lives: SurvivalData, tolerance: float) -> Estimate:
    """Return the log marginals for a shape below, at and above 1."""
    below, above = (over_shape(family, [lives], tolerance, side) for side in (-1, 1))
    return stack(below, _families.exponential(lives), above)


def equal_or_not(family: Family, groups: list[SurvivalData], tolerance: float) -> Estimate:
    """Return the log marginals with one scale for all the groups, and with a scale for each."""
    return stack(over_shape(family, [pooled(groups)], tolerance), over_shape(family, groups, tolerance))


class LifetimeReference(CommonShapeReference):
    """A reference that treats complete data as survival data in which nothing is censored."""

    def log_marginals(self, data: Any, b: Any) -> Estimate:
        return whole_data_marginals(self, data, [np.ones(len(x), dtype=bool) for x in data], b)

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        return self.censored_marginals(list(map(uncensored, parts)), TRAINING_TOLERANCE)


def whole_data_marginals(reference: Reference, times: list[np.ndarray], events: list[np.ndarray], b: Any) -> Estimate:
    groups = list(map(whole_group, times, events, np.broadcast_to(b, len(times))))
    value, error = reference.censored_marginals(groups, CENSORED_TOLERANCE)
    return Estimate(value[:, 0], error[:, 0])
