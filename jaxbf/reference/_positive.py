"""The references of the tests of positive data: gamma, inverse Gaussian, and lifetimes of several families."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import gammaln, ive

from jaxbf._protocol.summaries import GammaSummary
from jaxbf.reference._integrate import (
    CENSORED_TOLERANCE,
    FULL_DATA_TOLERANCE,
    NEGLIGIBLE,
    ROUNDING,
    TRAINING_TOLERANCE,
    integrate,
    integrate_each,
    integrate_peak,
    log_gamma_kernel,
    log_sum,
    power_tail,
)
from jaxbf.reference._protocol import CommonShapeReference, Estimate, Reference, SurvivalData, pooled, stack
from jaxbf.reference._shapes import (
    GAMMA,
    GENERALIZED_EXPONENTIAL,
    LOGNORMAL,
    WEIBULL,
    LifetimeReference,
    around_exponential,
    equal_or_not,
    exponential,
    over_shape,
)
from jaxbf.reference._special import (
    exp_remainder,
    log_lower_gamma,
    log_ratio,
    log_upper_gamma,
    scaled_log_cdf,
    stirling_remainder,
    trigamma_excess,
)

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
        return stack(equal, Estimate(unequal.value, unequal.error + inherited))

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
    size, largest = weights.sum(axis=0), values.max(axis=0)
    logs = log_ratio(values, largest * ((weights * (values / largest)).sum(axis=0) / size))
    # The mean was rounded, which matters when the values agree in nearly all digits.
    logs -= np.log1p((weights * np.expm1(logs)).sum(axis=0) / size)
    return (weights * exp_remainder(logs)).sum(axis=0)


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

    def log_f(log_shape: np.ndarray) -> np.ndarray:
        return _log_kernel(log_shape, counts, unit) - rate * unit * np.exp(log_shape)

    # Below the lower end the integrand is a pure power of ν.
    lower = np.array([-np.log(unit * max(rate, count)) - NEGLIGIBLE])
    upper = np.array([np.log((3 * count + 2 * NEGLIGIBLE) / (rate * unit))])
    term_size = 8 * count + len(counts) * abs(np.log(unit))
    body = integrate_peak(log_f, lower, upper, FULL_DATA_TOLERANCE, term_size)
    return log_sum(body, power_tail(log_f(lower), count - len(counts), count, NEGLIGIBLE * count))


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
    scaled = integrate(lambda log_shape: np.exp(log_f(log_shape) - top), breakpoints, TRAINING_TOLERANCE)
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
        marginals = _marginals(sample, b * len(data[0]), FULL_DATA_TOLERANCE)
        return Estimate(marginals.value[:, 0], marginals.error[:, 0])

    def censored_marginals(self, groups: list[SurvivalData], tolerance: float) -> Estimate:
        return around_exponential(GENERALIZED_EXPONENTIAL, groups[0], tolerance)

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        (pairs,) = parts
        sample = _Sample(log_ratio(pairs[0], pairs[1]), log_ratio(pairs - pairs[0], pairs[1]), np.ones(2))
        return _marginals(sample, 2.0, TRAINING_TOLERANCE)


class _Sample(NamedTuple):
    """Data sets in columns, each in units of its largest value, as the smallest value plus gaps.

    Near ties put the mass at huge λ, where λ times the smallest value must cancel exactly.
    """

    log_smallest: np.ndarray
    log_gaps: np.ndarray
    weights: np.ndarray


def _marginals(sample: _Sample, a: float, tolerance: float) -> Estimate:
    log_x, gaps = np.logaddexp(sample.log_smallest, sample.log_gaps), np.exp(sample.log_gaps)
    smallest, gap_sum = np.exp(sample.log_smallest), sample.weights @ gaps
    total, log_product = a * smallest + gap_sum, sample.weights @ log_x

    def log_f(u: np.ndarray, log_gamma: Callable[[float, np.ndarray], np.ndarray]) -> np.ndarray:
        rate = np.exp(u)
        terms = scaled_log_cdf(u[..., None, :] + log_x) * np.exp(-rate[..., None, :] * gaps)
        log_scaled_z = np.log(sample.weights @ terms)
        log_z = log_scaled_z - rate * smallest
        return a * (u - log_scaled_z) - rate * gap_sum + (np.exp(log_z) + log_gamma(a, log_z))

    lower = np.full_like(total, -NEGLIGIBLE)
    term_size = a * (4 + np.log(a) - np.log(gap_sum / a)) - log_product

    def body(log_gamma: Callable[[float, np.ndarray], np.ndarray], decay: np.ndarray) -> Estimate:
        upper = np.log(3 * NEGLIGIBLE * a / decay)
        return integrate_peak(lambda u: log_f(u, log_gamma), lower, upper, tolerance, term_size)

    # Below the lower end z is linear in u, and the integrand of m_1 is a multiple of z^(−a).
    log_z = np.log(-a * lower - log_product)
    tail = power_tail(gammaln(a) - log_product + (1 - a) * log_z - np.log(a), a - 1, a, term_size)
    pieces = stack(body(log_lower_gamma, total), tail)
    exponential = Estimate(gammaln(a) - a * np.log(total), ROUNDING * term_size)
    return stack(log_sum(pieces), exponential, body(log_upper_gamma, gap_sum))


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
        value, error = _both([x[:, None] for x in data], b, CENSORED_TOLERANCE)
        return Estimate(value[:, 0], error[:, 0])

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
    n, largest = weights.sum(axis=0), x.max(axis=0)
    logs = log_ratio(x, largest)
    mean = np.log((weights * np.exp(logs)).sum(axis=0) / n)
    # A second pass restores the digits that matter when the values nearly agree.
    mean += np.log1p((weights * np.expm1(logs - mean)).sum(axis=0) / n)
    spread = (weights * np.expm1(logs - mean) ** 2 * (unit / x)).sum(axis=0)
    return np.stack([n, mean + log_ratio(largest, unit), spread])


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
    body = integrate_each(log_f, lower, np.log(4 + 2 * NEGLIGIBLE / power), tolerance)
    height = log_f(lower[None], np.arange(len(lower)))
    tail = power_tail(height.value, power - len(n) / 4, power, 0)
    return log_sum(stack(body), Estimate(tail.value, tail.error + height.error))


def _log_bessel_sum(log_z: np.ndarray) -> np.ndarray:
    """Return the log of e^(−z) (I_(−1/4)(z) + I_(1/4)(z)). For tiny z it is continued as a pure power."""
    clipped = np.clip(log_z, -2 * NEGLIGIBLE, _LOG_ASYMPTOTIC)
    direct = np.log(ive(-0.25, np.exp(clipped)) + ive(0.25, np.exp(clipped))) - (log_z - clipped) / 4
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
        found = _four(x[:, None], count, Estimate(value + count / 2 * np.log(unit), error), FULL_DATA_TOLERANCE)
        return Estimate(found.value[:, 0], found.error[:, 0])

    def censored_marginals(self, groups: list[SurvivalData], tolerance: float) -> Estimate:
        shaped = (over_shape(family, groups, tolerance) for family in (WEIBULL, GAMMA, LOGNORMAL))
        return stack(exponential(groups[0]), *shaped)

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        (pairs,) = parts
        return _four(pairs, 2.0, log_training_marginals(np.array([2.0]), dispersion(pairs)), TRAINING_TOLERANCE)


def _four(x: np.ndarray, count: float, of_gamma: Estimate, tolerance: float) -> Estimate:
    """Return the marginals of the four families for each column of ``x``, given the integral for the gamma family."""
    logs = log_ratio(x, x[0])
    logs -= logs.mean(axis=0)
    largest, power = logs.max(axis=0), (count - 1) / 2
    (of_rate, of_variance), errors = log_gamma_kernel(np.array([count, power]))
    of_rate -= count

    def log_weibull(log_shape: np.ndarray) -> np.ndarray:
        shape = np.exp(log_shape)
        mean = np.exp(shape[..., None] * (logs - largest).T).mean(axis=-1)
        return (count - 1) * log_shape - count * (shape * largest + np.log(mean))

    lower = -np.log(abs(logs).max(axis=0)) - NEGLIGIBLE
    upper = np.log((3 * np.log(len(x)) + 3 + 2 * NEGLIGIBLE / count) / largest)
    body = integrate_peak(log_weibull, lower, upper, tolerance, count * (1 + np.log(len(x)) + abs(np.log(largest))))
    weibull = log_sum(stack(body, power_tail(log_weibull(lower), count - 1, count, 0)))
    lognormal = of_variance - power * (1 + np.log(np.pi * count * logs.var(axis=0) / power)) - np.log(4 * count) / 2
    found = stack(
        Estimate(of_rate - count * dispersion(x) / len(x), errors[0]),
        Estimate(of_rate + weibull.value, errors[0] + weibull.error),
        Estimate(of_gamma.value - count / 2 * np.log(2 * np.pi), of_gamma.error),
        Estimate(lognormal, errors[1]),
    )
    return Estimate(found.value, found.error + ROUNDING * (count + abs(found.value)))
