"""The references of the tests of positive data, which integrate over a shape: gamma, inverse Gaussian and lifetimes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from jaxbf._protocol.summaries import GammaSummary
from jaxbf.reference._integrate import (
    CENSORED_TOLERANCE,
    FINEST_TOLERANCE,
    NEGLIGIBLE,
    ROUNDING,
    TRAINING_TOLERANCE,
    Estimate,
    LogIntegrand,
    exp_remainder,
    integrate_from_tail,
    integrate_peak,
    integrate_together,
    log_gamma_peak,
    log_gamma_survival,
    log_lower_gamma,
    log_ratio,
    log_upper_gamma,
    power_tail,
    scaled_log_cdf,
    stack,
    stirling_remainder,
    summed,
    trigamma_excess,
)
from jaxbf.reference._protocol import (
    CommonShapeReference,
    Reference,
    SurvivalData,
    only_column,
    pooled,
    uncensored,
    whole_group,
)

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
        value, error = integrate_peak(log_likelihood, -reach, reach, tolerance)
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
    if side > 0:
        return integrate_peak(log_f, np.zeros_like(events), family.highest, tolerance)
    lower, upper = np.full_like(events, _LOWEST), 0.0 if side < 0 else family.highest
    return integrate_from_tail(log_f, lower, upper, events - len(blocks), events, tolerance)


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
    return only_column(reference.censored_marginals(groups, CENSORED_TOLERANCE))


# Equal means of gamma groups with a common shape ν.
#
# A hypothesis splits the data into blocks that share a mean. With R the remainder of Stirling's formula, N_g = b n_g, N
# = Σ N_g and the dispersion t = Σ log(mean of the block / x), the large terms cancel to
#
#     m = ∫ Π_g [√(2π / (N_g ν)) e^R(N_g ν)] · ν^(N/2) e^(−N R(ν)) · e^(−bνt) · √(ν² ψ′(ν) − ν) d log ν


class GammaMeansReference(CommonShapeReference):
    censored_budget = 600

    def log_marginals(self, data: Any, b: Any) -> Estimate:
        if isinstance(data, GammaSummary):
            n, means = b * data.n, data.mean
            within = (b * np.maximum(data.n * np.log(means) - data.sum_log, 0)).sum()
            pooled = within + dispersion(means, n)
            # That subtraction cancels for large shapes, and m_2 / m_1 inherits the loss.
            lost = ROUNDING * abs(b * data.sum_log).sum() / within
            inherited = lost * (n.sum() * (1 - within / pooled) + len(n))
        else:
            sizes, b = np.array([len(group) for group in data]), np.broadcast_to(b, len(data))
            n, within = b * sizes, b @ [dispersion(group) for group in data]
            pooled, inherited = dispersion(np.concatenate(data), b.repeat(sizes)), 0.0
        unit = n.sum() / within
        equal, unequal = log_marginal(n.sum(keepdims=True), pooled, unit), log_marginal(n, within, unit)
        return only_column(stack(equal, Estimate(unequal.value, unequal.error + inherited)))

    def censored_marginals(self, groups: list[SurvivalData], tolerance: float) -> Estimate:
        return equal_or_not(GAMMA, groups, tolerance)

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        n = np.array([len(part) for part in parts], dtype=float)
        return stack(
            log_training_marginals(n.sum(keepdims=True), dispersion(np.concatenate(parts))),
            log_training_marginals(n, np.sum([dispersion(part) for part in parts], axis=0)),
        )


def dispersion(values: np.ndarray, counts: np.ndarray | None = None) -> Any:
    """Return Σ log(mean / x) along the first axis, as a sum of non-negative terms."""
    weights = np.ones_like(values) if counts is None else counts
    return (weights * exp_remainder(_logs_over_mean(values, weights))).sum(axis=0)


def _logs_over_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    size, largest = weights.sum(axis=0), values.max(axis=0)
    logs = log_ratio(values, largest * ((weights * (values / largest)).sum(axis=0) / size))
    # The mean was rounded, which matters when the values agree in nearly all digits.
    return logs - np.log1p((weights * np.expm1(logs)).sum(axis=0) / size)


def _log_kernel(log_shape: Any, counts: np.ndarray, unit: float) -> np.ndarray:
    """Return the log integrand without e^(−bνt), at ν = unit · exp(log_shape), less (N/2) log(unit)."""
    shape = np.asarray(unit * np.exp(log_shape))
    scaled = shape[..., None] * counts
    blocks = (stirling_remainder(scaled) - np.log(scaled / (2 * np.pi)) / 2).sum(axis=-1)
    return blocks + counts.sum() * (log_shape / 2 - stirling_remainder(shape)) + np.log(trigamma_excess(shape)) / 2


def log_marginal(counts: np.ndarray, rate: float, unit: float) -> Estimate:
    """Return the log marginal of blocks with these counts, where ``rate`` is b·t.

    ``unit`` is a typical shape, the same for both hypotheses. Measuring ν in it keeps the terms small.
    """
    count = counts.sum()

    def log_f(log_shape: np.ndarray, _: Any) -> Estimate:
        value = _log_kernel(log_shape, counts, unit) - rate * unit * np.exp(log_shape)
        return Estimate(value, ROUNDING * (8 * count + len(counts) * abs(np.log(unit)) + 2 * abs(value)))

    # Below the lower end the integrand is a pure power of ν.
    lower = np.array([-np.log(unit * max(rate, count)) - NEGLIGIBLE])
    upper = np.log((3 * count + 2 * NEGLIGIBLE) / (rate * unit))
    return integrate_from_tail(log_f, lower, upper, count - len(counts), count, FINEST_TOLERANCE)


def log_training_marginals(counts: np.ndarray, dispersions: np.ndarray) -> Estimate:
    """Return the log marginals of training samples with these dispersions.

    All samples share their nodes, so the special functions are computed once for each node.
    """
    count = counts.sum()
    rates, inverse = np.unique(dispersions, return_inverse=True)
    # Every peak lies in this span. To its left the integrand falls at least like ν^((N − blocks) / 2).
    first, last = -np.log(rates[-1]) - 1, np.log((3 * count + 2 * NEGLIGIBLE) / rates[0])
    lower = first - 2 * NEGLIGIBLE / (count - len(counts))

    def log_f(log_shape: Any) -> np.ndarray:
        return _log_kernel(log_shape, counts, 1.0) - rates * np.exp(log_shape)

    top = log_f(np.log(0.6 * count / rates))
    breakpoints = [lower, *np.linspace(first, last, int((last - first) / 3) + 2)]
    scaled = integrate_together(lambda log_shape: np.exp(log_f(log_shape) - top), breakpoints)
    error = scaled.error + ROUNDING * (8 * count + abs(top))
    return Estimate((scaled.value + top)[inverse], error[inverse])


# The shape α of the generalized exponential distribution: α < 1, α = 1 or α > 1.
#
# With a = bn, u = log λ and z = −b Σ log(1 − e^(−λx)),
#
#     m_2 = Γ(a) (b Σx)^(−a)
#     m_1 = ∫ exp(au − bλ Σx + z) z^(−a) γ(a, z) du,   and m_3 the same with the upper Γ(a, z).

_CONDENSE_ABOVE = 5000
_BIN_WIDTH = 0.5
_BIN_NODES = 16


class GenExpShapeReference(Reference):
    censored_budget = 600

    def log_marginals(self, data: Any, b: float) -> Estimate:
        values, counts = np.unique(data[0], return_counts=True)
        log_gaps, weights = log_ratio(values - values[0], values[-1]), counts.astype(float)
        if len(values) > _CONDENSE_ABOVE:
            log_gaps, weights = _condense(log_gaps, weights)
        sample = _Sample(log_ratio(values[:1], values[-1]), log_gaps[:, None], b * weights)
        return only_column(_genexp_marginals(sample, b * len(data[0])))

    def censored_marginals(self, groups: list[SurvivalData], tolerance: float) -> Estimate:
        return around_exponential(GENERALIZED_EXPONENTIAL, groups[0], tolerance)

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        (pairs,) = parts
        sample = _Sample(log_ratio(pairs[0], pairs[1]), log_ratio(pairs - pairs[0], pairs[1]), np.ones(2))
        return _genexp_marginals(sample, 2.0)


class _Sample(NamedTuple):
    """Data sets in columns, each in units of its largest value, as the smallest value plus gaps.

    Near ties put the mass at huge λ, where λ times the smallest value must cancel exactly.
    """

    log_smallest: np.ndarray
    log_gaps: np.ndarray
    weights: np.ndarray


def _genexp_marginals(sample: _Sample, a: float) -> Estimate:
    log_x, gaps = np.logaddexp(sample.log_smallest, sample.log_gaps), np.exp(sample.log_gaps)
    smallest, gap_sum = np.exp(sample.log_smallest), sample.weights @ gaps
    total, log_product = a * smallest + gap_sum, sample.weights @ log_x

    def log_f(u: np.ndarray, at: np.ndarray, log_gamma: Callable[[float, np.ndarray], np.ndarray]) -> np.ndarray:
        rate = np.exp(u)
        terms = scaled_log_cdf(u[:, None] + log_x[:, at]) * np.exp(-rate[:, None] * gaps[:, at])
        log_scaled_z = np.log(sample.weights @ terms)
        log_z = log_scaled_z - rate * smallest[at]
        return a * (u - log_scaled_z) - rate * gap_sum[at] + (np.exp(log_z) + log_gamma(a, log_z))

    lower = np.full_like(total, -NEGLIGIBLE)
    term_size = a * (4 + np.log(a) - np.log(gap_sum / a)) - log_product

    def body(log_gamma: Callable[[float, np.ndarray], np.ndarray], decay: np.ndarray) -> Estimate:
        upper = np.log(3 * NEGLIGIBLE * a / decay)
        return integrate_peak(lambda u, at: log_f(u, at, log_gamma), lower, upper, FINEST_TOLERANCE, term_size)

    # Below the lower end z is linear in u, and the integrand of m_1 is a multiple of z^(−a).
    log_z = np.log(-a * lower - log_product)
    tail = power_tail(special.gammaln(a) - log_product + (1 - a) * log_z - np.log(a), a - 1, a, term_size)
    exponential = Estimate(special.gammaln(a) - a * np.log(total), ROUNDING * term_size)
    return stack(summed(body(log_lower_gamma, total), tail), exponential, body(log_upper_gamma, gap_sum))


def _condense(log_gaps: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a few hundred weighted points that give the same sums as the sorted data, to rounding.

    For every λ the summands are analytic in the log gap within π/2 of the real line, so on a narrow bin
    they equal their Chebyshev interpolant. The smallest value, whose gap is 0, stays as it is.
    """
    position = log_gaps[1:] / _BIN_WIDTH
    bins, starts = np.unique(np.floor(position), return_index=True)
    nodes = chebyshev.chebpts1(_BIN_NODES)
    within = np.split(2 * (position - np.floor(position)) - 1, starts[1:])
    moments = [
        (chebyshev.chebvander(points, _BIN_NODES - 1).T * counts).sum(axis=1)
        for points, counts in zip(within, np.split(weights[1:], starts[1:]), strict=True)
    ]
    node_weights = np.array(moments) @ np.linalg.inv(chebyshev.chebvander(nodes, _BIN_NODES - 1))
    node_gaps = _BIN_WIDTH * (bins[:, None] + (nodes + 1) / 2)
    return np.append(log_gaps[0], node_gaps), np.append(weights[0], node_weights)


# Equal means of inverse Gaussian groups with a common λ.
#
# For blocks that share a mean, with sizes n_g, means c_g, z_g = λ n_g / 4c_g and V = Σ (1/x − 1/c_g),
#
#     m = ∫ λ^(n/2) e^(−λV/2) Π_g [(π/2) c_g^(−1/2) e^(−z_g) (I_(−1/4)(z_g) + I_(1/4)(z_g))] d log λ

# From here on two terms of the asymptotic series are exact to rounding; SciPy gives up at about 1e9.
_LOG_ASYMPTOTIC = 18.0
# The relative error of SciPy's Bessel functions.
_BESSEL_ERROR = 1e-13


class InverseGaussianMeansReference(CommonShapeReference):
    budget = 15_000

    def log_marginals(self, data: Any, b: Any) -> Estimate:
        return only_column(_both([x[:, None] for x in data], b, CENSORED_TOLERANCE))

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        return _both(parts, 1.0, TRAINING_TOLERANCE)


def _both(groups: list[np.ndarray], b: Any, tolerance: float) -> Estimate:
    weights = [np.full_like(x, own) for x, own in zip(groups, np.broadcast_to(b, len(groups)), strict=True)]
    unit = groups[0][0]
    equal = [_statistics(np.concatenate(groups), np.concatenate(weights), unit)]
    apart = [_statistics(x, own, unit) for x, own in zip(groups, weights, strict=True)]
    value, error = _marginal(apart, tolerance)
    # The prior of each additional mean depends on the unit, which differs from one sample to the next.
    of_unit = (1 - len(groups)) * np.log(unit) / 2
    return stack(_marginal(equal, tolerance), Estimate(value + of_unit, error + ROUNDING * abs(of_unit)))


def _statistics(x: np.ndarray, weights: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Return n, log c and V of a block. V is computed as a sum of non-negative terms."""
    logs = _logs_over_mean(x, weights)
    spread = (weights * np.expm1(logs) ** 2 * (unit / x)).sum(axis=0)
    return np.stack([weights.sum(axis=0), log_ratio(x.max(axis=0), unit) - logs.max(axis=0), spread])


def _marginal(blocks: list[np.ndarray], tolerance: float) -> Estimate:
    n, log_mean, spread = np.stack(blocks, axis=1)
    power = n.sum(axis=0) / 2
    # The variable of integration is log λ less this origin, which is the peak of the first two factors.
    origin = np.log(2 * power / spread.sum(axis=0))
    log_z = origin + np.log(n / 4) - log_mean

    def log_f(v: np.ndarray, owner: np.ndarray) -> Estimate:
        of_means = _log_bessel_sum(v + log_z[:, None, owner]) + np.log(np.pi / 2) - log_mean[:, None, owner] / 2
        terms = power[owner] * origin[owner], power[owner] * (v - np.exp(v)), *of_means
        return Estimate(sum(terms), ROUNDING * (8 * power[owner] + sum(map(abs, terms))) + len(n) * _BESSEL_ERROR)

    # Below the lower end the integrand is a pure power of λ, up to terms in √z.
    lower = -np.maximum(log_z.max(axis=0), 0) - 2 * NEGLIGIBLE
    return integrate_from_tail(log_f, lower, np.log(4 + 2 * NEGLIGIBLE / power), power - len(n) / 4, power, tolerance)


def _log_bessel_sum(log_z: np.ndarray) -> np.ndarray:
    """Return the log of e^(−z) (I_(−1/4)(z) + I_(1/4)(z)). For tiny z it is continued as a pure power."""
    clipped = np.clip(log_z, -2 * NEGLIGIBLE, _LOG_ASYMPTOTIC)
    direct = np.log(special.ive(-0.25, np.exp(clipped)) + special.ive(0.25, np.exp(clipped))) - (log_z - clipped) / 4
    return np.where(log_z < _LOG_ASYMPTOTIC, direct, (np.log(2 / np.pi) - log_z) / 2 + 3 / 32 * np.exp(-log_z))


# Exponential and Weibull lifetimes, and the choice among four families.


class ExponentialMeansReference(LifetimeReference):
    censored_budget = 2_000_000

    def censored_marginals(self, groups: list[SurvivalData], tolerance: float) -> Estimate:
        return stack(exponential(pooled(groups)), Estimate(*np.sum(list(map(exponential, groups)), axis=0)))


class WeibullShapeReference(LifetimeReference):
    budget = censored_budget = 100_000

    def censored_marginals(self, groups: list[SurvivalData], tolerance: float) -> Estimate:
        return around_exponential(WEIBULL, groups[0], tolerance)


class WeibullScalesReference(LifetimeReference):
    budget = censored_budget = 100_000

    def censored_marginals(self, groups: list[SurvivalData], tolerance: float) -> Estimate:
        return equal_or_not(WEIBULL, groups, tolerance)


class LifetimeFamilyReference(Reference):
    censored_budget = 600

    def log_marginals(self, data: Any, b: float) -> Estimate:
        (x,) = data
        count, spread = b * len(x), dispersion(x)
        unit = len(x) / spread
        value, error = log_marginal(np.array([count]), b * spread, unit)
        of_gamma = Estimate(value + count / 2 * np.log(unit), error)
        return only_column(_four(x[:, None], b, of_gamma))

    def censored_marginals(self, groups: list[SurvivalData], tolerance: float) -> Estimate:
        shaped = (over_shape(family, groups, tolerance) for family in (WEIBULL, GAMMA, LOGNORMAL))
        return stack(exponential(groups[0]), *shaped)

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        (pairs,) = parts
        return _four(pairs, 1.0, log_training_marginals(np.array([2.0]), dispersion(pairs)))


def _four(x: np.ndarray, b: float, of_gamma: Estimate) -> Estimate:
    """Return the marginals of the four families for each column of ``x``, given the integral for the gamma family."""
    lives, count = uncensored(x, b), b * len(x)
    power, variance = (count - 1) / 2, log_ratio(x, x[0]).var(axis=0)
    lognormal = -log_gamma_peak(np.array(power)) - power * (1 + np.log(np.pi * count * variance / power))
    found = stack(
        exponential(lives),
        over_shape(WEIBULL, [lives], FINEST_TOLERANCE),
        Estimate(of_gamma.value - count / 2 * np.log(2 * np.pi), of_gamma.error),
        Estimate(lognormal - np.log(4 * count) / 2, ROUNDING * (8 + count / power)),
    )
    return Estimate(found.value, found.error + ROUNDING * (count + abs(found.value)))
