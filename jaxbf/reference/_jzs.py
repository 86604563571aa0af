"""JZS factors from the eigenvalues of a linear model's effects, by adaptive quadrature over u = log g."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from jaxbf.reference._integrate import FULL_DATA_TOLERANCE, ROUNDING, integrate_peak
from jaxbf.reference._protocol import Estimate, stack
from jaxbf.reference._regions import summed
from jaxbf.reference._special import exp_remainder, log_gamma_peak, log_student_tail


def log_mixture(
    values: Any, squares: Any, freedom: float, scale: float, more: Callable[..., Any] | None = None
) -> Estimate:
    """Return log B for effects that are N(0, g) against none.

    ``values`` are the eigenvalues of their information, and ``squares`` the sums of squares along those directions,
    over the residual one. ``freedom`` is that of the model without the effects. ``more(g)`` is added to the log
    integrand.
    """

    def log_f(u: np.ndarray) -> np.ndarray:
        growth = np.exp(u)[..., None] * values
        gain, left = (squares * growth / (1 + growth)).sum(axis=-1), (squares / (1 + growth)).sum(axis=-1)
        log_ratio = (freedom * np.log1p(gain / (1 + left)) - np.log1p(growth).sum(axis=-1)) / 2
        log_prior = np.log(scale / np.sqrt(2 * np.pi)) - (u + scale**2 * np.exp(-u)) / 2
        return log_prior + log_ratio + (more(np.exp(u)) if more else 0)

    size = freedom * np.log1p(np.sum(squares))
    ends = np.log([scale**2 / 200]), np.log([scale**2 + (1 + freedom * np.sum(squares)) / np.min(values)]) + 55
    value, error = integrate_peak(log_f, *ends, FULL_DATA_TOLERANCE if more is None else 1e-11, 8 + size)
    return Estimate(value[0], error[0] + 16 * ROUNDING * (size + np.sqrt(freedom * size)))


def one_effect(
    regions: Sequence[Sequence[tuple[float, float]]], root: float, size: float, freedom: float, scale: float
) -> Estimate:
    """Return the log marginals of regions of one effect, each a list of intervals; no interval means that it is 0.

    ``root`` is the signed root of the effect's sum of squares over the residual one, and ``size`` its information.
    """

    def piece(low: float, high: float) -> Estimate:
        def log_share(g: np.ndarray) -> np.ndarray:
            z = root * np.sqrt(g * size / (1 + g * size + root**2))
            if {low, high} - {0, -np.inf, np.inf}:
                ends = np.multiply.outer([low, high], np.sqrt(size + 1 / g).ravel())
                return _log_between(ends[0], ends[1], z.ravel(), freedom).reshape(g.shape)
            tail = log_student_tail(freedom, abs(z))
            return np.where((z > 0) == (high > 0), np.log1p(-np.exp(tail)), tail)

        return log_mixture(
            np.array([size]), np.array([root**2]), freedom, scale, None if high == -low == np.inf else log_share
        )

    def region(pieces: Sequence[tuple[float, float]]) -> Estimate:
        if not pieces:
            return Estimate(0.0, 0.0)
        value, error = summed([piece(*ends) for ends in pieces])
        return Estimate(value - np.log(np.diff(np.arctan(np.array(pieces) / scale)).sum() / np.pi), error + 1e-11)

    return stack(*map(region, regions))


def _log_between(low: np.ndarray, high: np.ndarray, z: np.ndarray, freedom: float) -> np.ndarray:
    """Return log P(low < Z + z·χ < high), by quadrature over the log of χ² / freedom."""

    def log_f(y: np.ndarray) -> np.ndarray:
        a, b = (end - z * np.sqrt(freedom) * np.exp(y / 2) for end in (low, high))
        near, far = special.log_ndtr(np.where(a > 0, -a, b)), special.log_ndtr(np.where(a > 0, -b, a))
        return near + np.log(-np.expm1(far - near)) - freedom / 2 * exp_remainder(y)

    reach = np.maximum(np.where(np.isfinite(low), low**2, 0), np.where(np.isfinite(high), high**2, 0))
    ends = -100 / freedom - 8 - 2 * np.log1p(z * z), np.log1p(reach / freedom) + 6
    return integrate_peak(log_f, *ends, 1e-11, 8 + reach + freedom * z * z).value + log_gamma_peak(
        np.array(freedom / 2)
    )
