"""A random-effects meta-analysis, by adaptive quadrature over u = log τ²."""

from typing import Any

import numpy as np
from scipy import special

from jaxbf.reference._integrate import NEGLIGIBLE, integrate_peak, log_sum, power_tail
from jaxbf.reference._protocol import Estimate, Reference, stack


class MetaAnalysisReference(Reference):
    def log_marginals(self, data: Any, b: float) -> Estimate:
        return _marginals(data[0].estimate, data[0].se, b)

    def adjusted_marginals(self, data: Any, b: Any) -> Estimate:
        y, se = data[0].estimate, data[0].se
        (below, at, above), error = _marginals(y - np.average(y, weights=(se.min() / se) ** 2), se, b)
        half = np.logaddexp(below, above) - np.log(2)
        return Estimate(np.array([half, at, half]), np.full(3, error.max()))


def _marginals(y: np.ndarray, se: np.ndarray, b: float) -> Estimate:
    level, sides = y[se.argmin()], np.array([-1.0, 0.0, 1.0])
    y, v, level = (y - level) / se.min(), (se / se.min()) ** 2, level / se.min()

    def log_f(u: np.ndarray) -> np.ndarray:
        total = v + np.exp(u)[..., None]
        precision = (b / total).sum(axis=-1)
        mean = (b * y / total).sum(axis=-1) / precision
        fit = -0.5 * b * (np.log(total) + (y - mean[..., None]) ** 2 / total).sum(axis=-1)
        mean += level
        beside = special.log_ndtr(sides * mean * np.sqrt(precision)) + np.log(2 * np.pi / precision) / 2
        return np.where(sides == 0, -precision * mean**2 / 2, beside) + fit + u - np.log(total).mean(axis=-1)

    lower, upper = (
        np.full(3, -np.log(len(y)) - NEGLIGIBLE),
        np.full(3, np.log((v + y * y).max() + level**2) + 2 * NEGLIGIBLE),
    )
    body = integrate_peak(log_f, lower, upper, 1e-12, 8 + 8 * b * len(y))
    return log_sum(stack(body, power_tail(log_f(upper), (b * len(y) - abs(sides)) / 2, b * len(y), 0)))
