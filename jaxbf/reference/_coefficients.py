"""Linear hypotheses about coefficients whose posterior is a given normal or Student distribution."""

from typing import Any

import numpy as np
from scipy import special

from jaxbf._constraints.statements import Statement
from jaxbf.reference._integrate import ROUNDING
from jaxbf.reference._protocol import Estimate, Reference, stack
from jaxbf.reference._regions import log_region, summed


class CoefficientReference(Reference):
    def posterior(self, data: Any, b: float) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the centre, a root and the degrees of freedom: the coefficients are centre + root·x.

        The density of x is (1 + |x|²)^(−(ν + d)/2), or standard normal for infinite degrees of freedom ν.
        """
        raise NotImplementedError

    def log_marginals(self, data: Any, b: Any, centred: bool = False) -> Estimate:
        (centre, root, freedom), statements = self.posterior(data, b), self.model._statements
        if centred:
            statements, centre = statements.about_middles, 0 * centre
        found = stack(*(_measure(one, centre, root, freedom) for one in statements))
        lost = 64 * ROUNDING * np.linalg.cond(root / np.linalg.norm(root, axis=1, keepdims=True)) ** 2
        return Estimate(found.value, found.error + lost * (8 + abs(found.value)))

    def adjusted_marginals(self, data: Any, b: Any) -> Estimate:
        return self.log_marginals(data, b, True)


def _measure(statement: Statement, centre: np.ndarray, root: np.ndarray, freedom: float) -> Estimate:
    def standardised(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return rows[:, :-1] @ root, rows[:, :-1] @ centre + rows[:, -1]

    normals, offsets = standardised(statement.equal)
    span, upper = np.linalg.qr(normals.T)
    nearest, count, spread = np.linalg.solve(upper.T, offsets), len(offsets), 1.0
    if freedom == np.inf:
        log_density = -(nearest @ nearest + count * np.log(2 * np.pi)) / 2
    else:
        constant = sum(-special.betaln(0.5, (freedom + step) / 2) for step in range(count))
        log_density, spread = (
            constant - (freedom + count) / 2 * np.log1p(nearest @ nearest),
            np.hypot.reduce([1, *nearest]),
        )
    log_density -= np.log(abs(np.diag(upper))).sum()
    if not statement.is_ordered:
        return Estimate(log_density, 0.0)
    total = summed(
        [
            log_region(
                normals - normals @ span @ span.T, (offsets - normals @ span @ nearest) / spread, freedom + count
            )
            for normals, offsets in map(standardised, statement.pieces)
        ]
    )
    return Estimate(log_density + total.value, total.error)
