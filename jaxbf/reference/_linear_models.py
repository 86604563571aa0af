"""Analysis of variance, regression, repeated measures and fitted models."""

from typing import Any

import numpy as np
from scipy import linalg

from jaxbf._protocol.summaries import Summary
from jaxbf.reference._coefficients import CoefficientReference
from jaxbf.reference._integrate import ROUNDING
from jaxbf.reference._jzs import log_mixture, one_effect
from jaxbf.reference._linear import Design, LinearReference, triangle_of
from jaxbf.reference._protocol import Estimate, stack


class AnovaReference(LinearReference):
    def design(self, data: Any) -> Design:
        if isinstance(data, Summary):
            # Two artificial rows for each group reproduce its cross products.
            n, mean, variance = (getattr(data, column) for column in data.columns)
            between = np.sqrt(n)[:, None] * np.c_[np.eye(len(n)), mean - mean[0]]
            within = np.c_[np.zeros((len(n), len(n))), np.sqrt((n - 1) * variance)]
            return Design(np.vstack([between, within]), np.tile(np.arange(len(n)), 2), n, len(n), mean[0])
        n, y = np.array(list(map(len, data))), np.concatenate(data)
        group = np.repeat(np.arange(len(n)), n)
        return Design(np.c_[np.eye(len(n))[group], y - y[0]], group, n, len(n), y[0])

    def jzs_marginals(self, data: Any, scale: Any) -> Estimate:
        design, statements = self.design(data), self.model._statements
        n, triangle = design.n, triangle_of(design.rows)
        means, residual = triangle[:-1, -1] / np.diag(triangle)[:-1], abs(triangle[-1, -1])
        if len(n) > 2:
            contrasts = linalg.helmert(len(n))
            values, vectors = np.linalg.eigh(contrasts @ (np.diag(n) - np.outer(n, n) / n.sum()) @ contrasts.T)
            squares = values * (vectors.T @ contrasts @ means / residual) ** 2
            is_free = np.array([not len(one.equal) for one in statements])
            return Estimate(*(is_free * part for part in log_mixture(values, squares, n.sum() - 1, scale)))
        rows = np.vstack([rows for one in statements for rows in (one.equal, *one.pieces)])
        null = -rows[0, -1] / rows[0, 0] if statements.share_a_boundary else 0.0

        def interval(piece: np.ndarray) -> tuple[float, float]:
            ends = np.zeros(len(piece)) if statements.share_a_boundary else -piece[:, -1] / piece[:, 0]
            return ends[piece[:, 0] > 0].max(initial=-np.inf), ends[piece[:, 0] < 0].min(initial=np.inf)

        regions = [[] if len(one.equal) else list(map(interval, one.pieces)) for one in statements]
        gap, size = (design.level - null) + means[0] if len(n) == 1 else means[0] - means[1] - null, 1 / (1 / n).sum()
        return one_effect(regions, gap * np.sqrt(size) / residual, size, n.sum() - len(n) + 1, scale)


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


class RepeatedMeasuresReference(CoefficientReference):
    def posterior(self, data: Any, b: float) -> tuple[np.ndarray, np.ndarray, float]:
        rows = np.transpose(data)
        (n, size), means = rows.shape, np.mean(data, axis=1)
        return means, triangle_of(rows - means).T / np.sqrt(n), b * n - size


class FittedReference(CoefficientReference):
    def posterior(self, data: Any, b: float) -> tuple[np.ndarray, np.ndarray, float]:
        root = np.linalg.cholesky((data.covariance + data.covariance.T) / 2)
        if not self.model._freedom:
            return data.estimate, root / np.sqrt(b), np.inf
        rank, each = self.model._freedom
        return data.estimate, root * np.sqrt(each * (data.n[0] - rank)), each * (b * data.n[0] - rank)
