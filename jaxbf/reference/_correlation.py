"""A correlation, from the integral over w of (cosh w − ρr)^(−(ν − 1)) inside one over z = atanh ρ."""

from typing import Any

import numpy as np

from jaxbf._errors import InputError
from jaxbf._protocol.summaries import CorrelationSummary
from jaxbf._status import Status
from jaxbf.reference._integrate import NEGLIGIBLE, ROUNDING, integrate_peak
from jaxbf.reference._protocol import Estimate, Reference, stack


def _log_cosh(x: Any) -> Any:
    return np.where(abs(x) < 30, np.log1p(2 * np.sinh(x / 2) ** 2), abs(x) - np.log(2))


def _size_and_z(data: Any) -> tuple[float, float]:
    if isinstance(data, CorrelationSummary):
        return data.n[0], np.arctanh(data.r[0])
    x, y = ((own - own.mean()) / np.ptp(own) for own in data)
    x, y = x / np.linalg.norm(x), y / np.linalg.norm(y)
    if not abs(z := np.log(np.linalg.norm(x + y) / np.linalg.norm(x - y))) < 16:
        raise InputError(Status.DIVERGENT.describe())
    return len(x), z


class CorrelationReference(Reference):
    def log_marginals(self, data: Any, b: float) -> Estimate:
        n, centre = _size_and_z(data)
        return self._marginals(centre, b * n - 1, 1.0)

    def adjusted_marginals(self, data: Any, b: Any) -> Estimate:
        return self._marginals(np.arctanh(self.model.rho0), b * _size_and_z(data)[0] - 1, 1.0)

    def jzs_marginals(self, data: Any, scale: Any) -> Estimate:
        n, centre = _size_and_z(data)
        joint, (mass, error) = self._marginals(centre, n - 1, 1 / scale), self._sides(lambda z: 0 * z, 1 / scale, 0, 1)
        return Estimate(joint.value - np.insert(mass, 1, 0), joint.error + np.insert(error, 1, 0))

    def _sides(self, log_likelihood: Any, weight: float, centre: float, size: float) -> Estimate:
        cut = np.arctanh(self.model.rho0)
        reach = abs(cut) + abs(centre) + 1 + NEGLIGIBLE / (2 * weight + size - 1)
        ends = np.array([cut - reach, cut]), np.array([cut, cut + reach])
        return integrate_peak(lambda z: log_likelihood(z) - 2 * weight * _log_cosh(z), *ends, 1e-12, 8 + size**0.5)

    def _marginals(self, centre: float, power: float, weight: float) -> Estimate:
        def log_likelihood(z: Any) -> Any:
            # With 1 − ρr = cosh(z − centre) / (cosh z·cosh centre) taken out, the integrand in log w has one peak.
            log_gap = (_log_cosh(z - centre) - _log_cosh(z) - _log_cosh(centre)).ravel()

            def log_f(y: np.ndarray) -> np.ndarray:
                w = np.exp(y)
                return y - power * np.logaddexp(0, w + 2 * np.log(-np.expm1(-w)) - np.log(2) - log_gap)

            width = (log_gap - np.log1p(power)) / 2
            inner = integrate_peak(log_f, width - NEGLIGIBLE, np.log(40 + 2 * NEGLIGIBLE / power) + 0 * width, 1e-13, 8)
            return inner.value.reshape(np.shape(z)) - power * _log_cosh(z - centre)

        (below, above), errors = self._sides(log_likelihood, weight, centre, power + 1)
        at_null = log_likelihood(np.arctanh([self.model.rho0]))[0]
        moved = 1e-12 + 8 * ROUNDING * (power * (1 + abs(centre)) + abs(at_null))
        return stack(Estimate(below, errors[0] + moved), Estimate(at_null, moved), Estimate(above, errors[1] + moved))
