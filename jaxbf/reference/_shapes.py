"""The integrals over the shape of a lifetime family."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxbf.reference._integrate import (
    CENSORED_TOLERANCE,
    NEGLIGIBLE,
    ROUNDING,
    TRAINING_TOLERANCE,
    LogIntegrand,
    integrate_each,
    log_sum,
    power_tail,
)
from jaxbf.reference._protocol import (
    CommonShapeReference,
    Estimate,
    Reference,
    SurvivalData,
    pooled,
    stack,
    uncensored,
    whole_group,
)
from jaxbf.reference._special import exp_remainder, log_gamma_peak, log_gamma_survival, scaled_log_cdf, trigamma_excess

# Lifetime families, each as log ∫ L d(log scale) at given log shapes s.
#
# Densities are those of log x, so they do not depend on the unit. Each family's function takes one group, and returns
# the integrand for the integral over s.

# A term is a log density or log survival, as a function of s and of y = log x less the family's own origin.
Term = Callable[[np.ndarray, np.ndarray], np.ndarray]

_VALUES_AT_ONCE = 100_000
# The logs of two positive floats always differ by less than this.
_WIDEST_RANGE = 1500.0


def weibull(lives: SurvivalData, tolerance: float) -> LogIntegrand:
    """Return the Weibull integrand Γ(d) β^(d − 1) Π x^(βp) / (Σ t^β)^d, with d = Σ p and t over all the times."""
    x, p, c, q = lives.in_logs(lives.longest())
    logs, weights = np.concatenate([x, c]), np.concatenate([p, q])
    events, log_product = p.sum(axis=0), (p * x).sum(axis=0)

    def log_f(s: np.ndarray, owner: np.ndarray) -> Estimate:
        d, shape = events[owner], np.exp(s)
        total = _sum_rows(lambda row: np.exp(shape * row), logs[:, owner], weights[:, owner], s.size)
        terms = special.gammaln(d), (d - 1) * s, shape * log_product[owner], -d * np.log(total)
        return Estimate(sum(terms), ROUNDING * (d + sum(map(abs, terms))))

    return log_f


def exponential(lives: SurvivalData) -> Estimate:
    columns = lives.x.shape[1]
    value, error = weibull(lives, 0.0)(np.zeros((1, columns)), np.arange(columns))
    return Estimate(value[0], error[0])


def gamma(lives: SurvivalData, tolerance: float) -> LogIntegrand:
    """Return the gamma integrand. The origin is mean · (1 + 1/ν), where the survival function drops."""

    def density(s: np.ndarray, y: np.ndarray) -> np.ndarray:
        return log_gamma_peak(np.exp(s)) - np.exp(s) * exp_remainder(y + np.logaddexp(0, -s))

    def survival(s: np.ndarray, y: np.ndarray) -> np.ndarray:
        return log_gamma_survival(np.exp(s), y + np.logaddexp(0, -s))

    return _over_scale(lives, density, survival, lambda s: 1 / np.sqrt(1 + np.exp(s)), tolerance)


def lognormal(lives: SurvivalData, tolerance: float) -> LogIntegrand:
    """Return the lognormal integrand. The shape is 1/σ, and the origin is the median."""

    def density(s: np.ndarray, y: np.ndarray) -> np.ndarray:
        return s - ((np.exp(s) * y) ** 2 + np.log(2 * np.pi)) / 2

    return _over_scale(lives, density, lambda s, y: special.log_ndtr(-np.exp(s) * y), lambda s: np.exp(-s), tolerance)


def generalized_exponential(lives: SurvivalData, tolerance: float) -> LogIntegrand:
    """Return the integrand for F = (1 − e^(−z))^α with z = λx.

    The origin is z = 1 + log(1 + α), where the survival function drops.
    """

    def origin(s: np.ndarray) -> np.ndarray:
        return 1 + np.logaddexp(0, s)

    def pieces(s: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return z, s − z without the cancellation at huge shapes, and log(−log F)."""
        log_z, excess = np.log(origin(s)) + y, -1 - np.logaddexp(0, -s) - origin(s) * np.expm1(y)
        return np.exp(log_z), excess, excess + np.log(scaled_log_cdf(log_z))

    def density(s: np.ndarray, y: np.ndarray) -> np.ndarray:
        z, excess, level = pieces(s, y)
        return excess - np.log(special.exprel(-z)) - np.exp(level)

    def survival(s: np.ndarray, y: np.ndarray) -> np.ndarray:
        level = pieces(s, y)[2]
        return np.where(level < -NEGLIGIBLE, level, np.log(-np.expm1(-np.exp(level))))

    return _over_scale(lives, density, survival, lambda s: 1 / origin(s), tolerance)


def _over_scale(
    lives: SurvivalData, density: Term, survival: Term, width: Callable[[np.ndarray], np.ndarray], tolerance: float
) -> LogIntegrand:
    """Return a function of the log shape that integrates the likelihood over the scale.

    The variable of integration is y of the first event, in units of the ``width`` of the density's finest feature.
    """
    x, p, c, q = lives.in_logs(lives.x.min(axis=0))
    events, censored = p.sum(axis=0), q.sum(axis=0)

    def log_f(log_shapes: np.ndarray, owner: np.ndarray) -> Estimate:
        shapes, columns = log_shapes.ravel(), np.tile(owner, len(log_shapes))
        unit = width(shapes)

        def log_likelihood(v: np.ndarray, which: np.ndarray) -> Estimate:
            s, y, own = shapes[which], v * unit[which], columns[which]
            of_events = _sum_rows(lambda row: density(s, y + row), x[:, own], p[:, own], y.size)
            of_censored = _sum_rows(lambda row: survival(s, y + row), c[:, own], q[:, own], y.size)
            size = abs(of_events) + 16 * abs(of_censored) + events[own] * (8 + abs(np.log(unit[which]))) + censored[own]
            return Estimate(of_events + of_censored + np.log(unit[which]), ROUNDING * size)

        # At large scales the likelihood falls like scale^(−shape · events).
        reach = (_WIDEST_RANGE + 2 * NEGLIGIBLE / events[columns]) * (1 + np.exp(-shapes)) / unit
        value, error = integrate_each(log_likelihood, -reach, reach, tolerance)
        return Estimate(value.reshape(log_shapes.shape), error.reshape(log_shapes.shape))

    return log_f


def _sum_rows(term: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, weights: np.ndarray, points: int) -> Any:
    """Return Σ weight · term(row), a few rows at a time to bound the memory."""
    step = max(_VALUES_AT_ONCE // points, 1)
    chunks = (slice(start, start + step) for start in range(0, len(rows), step))
    return sum((weights[own, None] * term(rows[own, None])).sum(axis=0) for own in chunks)


# The integral over the shape of a lifetime family, and the hypotheses that lifetime tests share.

# Below this log shape every integrand is a pure power of the shape.
_LOWEST = -60.0


class Family(NamedTuple):
    """A lifetime family. ``highest`` is a log shape far above the peak for the closest pair that is not tied."""

    over_scale: Callable[[SurvivalData, float], LogIntegrand]
    highest: float = 100.0
    log_prior: Callable[[np.ndarray], Any] = np.zeros_like


WEIBULL = Family(weibull)
LOGNORMAL = Family(lognormal)
GAMMA = Family(gamma, log_prior=lambda s: np.log(trigamma_excess(np.exp(s))) / 2)
GENERALIZED_EXPONENTIAL = Family(generalized_exponential, highest=1e24)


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
    return stack(below, exponential(lives), above)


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
