"""A normal linear regression."""

from typing import Any

import numpy as np

from jaxbf.reference._linear import Design, LinearReference


class RegressionReference(LinearReference):
    def design(self, data: Any) -> Design:
        n, means = np.array([len(rows.y) for rows in data]), self.model._layout.means
        group, level = np.repeat(np.arange(len(n)), n), data[0].y[0] * (means.shape[1] > 0)
        x, y = np.vstack([rows.X for rows in data]), np.concatenate([rows.y for rows in data])
        return Design(np.c_[means[group], x, y - level], group, n, means.shape[1], level)
