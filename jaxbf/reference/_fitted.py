"""Estimates with a normal posterior."""

from typing import Any

import numpy as np

from jaxbf.reference._coefficients import CoefficientReference


class FittedReference(CoefficientReference):
    def posterior(self, data: Any, b: float) -> tuple[np.ndarray, np.ndarray, float]:
        return data.estimate, np.linalg.cholesky((data.covariance + data.covariance.T) / (2 * b)), np.inf
