"""Equal means of gamma groups with a common shape ν.

A hypothesis splits the data into blocks that share a mean. With R the remainder of Stirling's formula,
N_g = b n_g, N = Σ N_g and the dispersion t = Σ log(mean of the block / x), the large terms cancel to

    m = ∫ Π_g [√(2π / (N_g ν)) e^R(N_g ν)] · ν^(N/2) e^(−N R(ν)) · e^(−bνt) · √(ν² ψ′(ν) − ν) d log ν
"""

from typing import Any

import numpy as np

from jaxbf._protocol.summaries import GammaSummary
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
from jaxbf.reference._protocol import CommonShapeReference, Estimate, stack
from jaxbf.reference._shapes import GAMMA, equal_or_not
from jaxbf.reference._special import exp_remainder, log_ratio, stirling_remainder, trigamma_excess
from jaxbf.reference._survival import SurvivalData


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
