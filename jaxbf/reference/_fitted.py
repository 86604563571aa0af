"""Estimates with a normal posterior, or with a t posterior if they come from a normal linear fit."""

from typing import Any

import numpy as np

from jaxbf.reference._coefficients import CoefficientReference


class FittedReference(CoefficientReference):
    def posterior(self, data: Any, b: float) -> tuple[np.ndarray, np.ndarray, float]:
        root = np.linalg.cholesky((data.covariance + data.covariance.T) / 2)
        if not self.model._freedom:
            return data.estimate, root / np.sqrt(b), np.inf
        rank, each = self.model._freedom
        return data.estimate, root * np.sqrt(each * (data.n[0] - rank)), each * (b * data.n[0] - rank)
