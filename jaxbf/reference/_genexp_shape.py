"""The shape α of the generalized exponential distribution: α < 1, α = 1 or α > 1.

With a = bn, u = log λ and z = −b Σ log(1 − e^(−λx)),

    m_2 = Γ(a) (b Σx)^(−a)
    m_1 = ∫ exp(au − bλ Σx + z) z^(−a) γ(a, z) du,   and m_3 the same with the upper Γ(a, z).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import gammaln

from jaxbf.reference._integrate import (
    FULL_DATA_TOLERANCE,
    NEGLIGIBLE,
    ROUNDING,
    TRAINING_TOLERANCE,
    integrate_peak,
    log_sum,
    power_tail,
)
from jaxbf.reference._protocol import Estimate, Reference, stack
from jaxbf.reference._shapes import GENERALIZED_EXPONENTIAL, around_exponential
from jaxbf.reference._special import log_lower_gamma, log_ratio, log_upper_gamma, scaled_log_cdf
from jaxbf.reference._survival import SurvivalData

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
