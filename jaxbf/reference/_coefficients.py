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

    log_density, span, nearest = equalities(*standardised(statement.equal), freedom)
    if not statement.is_ordered:
        return Estimate(log_density, 0.0)
    total = summed([log_region_given(*standardised(piece), span, nearest, freedom) for piece in statement.pieces])
    return Estimate(log_density + total.value, total.error)


def equalities(normals: np.ndarray, offsets: np.ndarray, freedom: float) -> tuple[Any, ...]:
    """Return the log density of the equalities, an orthonormal basis of their normals, and their offsets in it.

    The arguments may be stacks.
    """
    span, upper = np.linalg.qr(normals.mT)
    nearest, count = np.linalg.solve(upper.mT, offsets[..., None])[..., 0], offsets.shape[-1]
    log_volume, square = np.log(abs(np.diagonal(upper, axis1=-2, axis2=-1))).sum(axis=-1), (nearest**2).sum(axis=-1)
    if freedom == np.inf:
        return -(square + count * np.log(2 * np.pi)) / 2 - log_volume, span, nearest
    constant = sum(-special.betaln(0.5, (freedom + step) / 2) for step in range(count))
    return constant - log_volume - (freedom + count) / 2 * np.log1p(square), span, nearest


def log_region_given(normals: Any, offsets: Any, span: np.ndarray, nearest: np.ndarray, freedom: float) -> Estimate:
    """Return the log probability of a region, given the `equalities` with this ``span`` and ``nearest``."""
    along, spread = normals @ span, 1.0 if freedom == np.inf else np.hypot.reduce([1, *nearest])
    return log_region(normals - along @ span.T, (offsets - along @ nearest) / spread, freedom + len(nearest))
