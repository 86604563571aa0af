"""The means of multivariate normal rows, from the QR decomposition of their residuals."""

from typing import Any

import numpy as np

from jaxbf.reference._coefficients import CoefficientReference
from jaxbf.reference._linear import triangle_of


class RepeatedMeasuresReference(CoefficientReference):
    def posterior(self, data: Any, b: float) -> tuple[np.ndarray, np.ndarray, float]:
        rows = np.transpose(data)
        (n, size), means = rows.shape, np.mean(data, axis=1)
        return means, triangle_of(rows - means).T / np.sqrt(n), b * n - size
