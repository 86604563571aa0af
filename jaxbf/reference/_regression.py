"""A normal linear regression."""

from typing import Any

import numpy as np
from scipy import linalg

from jaxbf._protocol.summaries import Summary
from jaxbf.reference._integrate import ROUNDING
from jaxbf.reference._jzs import log_mixture
from jaxbf.reference._linear import Design, LinearReference, triangle_of
from jaxbf.reference._protocol import Estimate, stack


class RegressionReference(LinearReference):
    def design(self, data: Any) -> Design:
        if isinstance(data, Summary):
            # These few rows have the cross products of a regression with this R².
            rows = np.eye(len(self.model._layout.names) + 1)
            rows[1, -1] = np.sqrt(data.odds[0])  # type: ignore[attr-defined]
            return Design(rows, np.zeros(len(rows), int), data.n, 1, 0.0)
        n, means = np.array([len(rows.y) for rows in data]), self.model._layout.means
        group, level = np.repeat(np.arange(len(n)), n), data[0].y[0] * (means.shape[1] > 0)
        x, y = np.vstack([rows.X for rows in data]), np.concatenate([rows.y for rows in data])
        return Design(np.c_[means[group], x, y - level], group, n, means.shape[1], level)

    def jzs_marginals(self, data: Any, scale: Any) -> Estimate:
        design = self.design(data)
        (rows,), triangle = design.n, triangle_of(design.rows)[1:, 1:]
        lost = 16 * ROUNDING * np.linalg.cond(triangle / abs(triangle).max(axis=0)) * np.sqrt(rows)

        def against_intercept(equal: np.ndarray) -> Estimate:
            free = linalg.null_space(equal[:, 1:-1]) if len(equal) else np.eye(len(triangle) - 1)
            if not (count := free.shape[1]):
                return Estimate(0.0, 0.0)
            *fitted, residual = triangle_of(np.c_[triangle[:, :-1] @ free, triangle[:, -1]])[:, -1]
            value, error = log_mixture(np.full(count, rows), np.square(fitted) / residual**2, rows - 1, scale)
            return Estimate(value, error + lost * (8 + abs(value)))

        return stack(*(against_intercept(one.equal) for one in self.model._statements))
