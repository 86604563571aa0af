"""Normal groups with one variance, as a regression on their indicators."""

from typing import Any

import numpy as np

from jaxbf._protocol.summaries import Summary
from jaxbf.reference._linear import Design, LinearReference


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
