"""Normal groups with one variance, as a regression on their indicators."""

from typing import Any

import numpy as np
from scipy import linalg

from jaxbf._protocol.summaries import Summary
from jaxbf.reference._jzs import log_mixture, one_effect
from jaxbf.reference._linear import Design, LinearReference, triangle_of
from jaxbf.reference._protocol import Estimate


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
