"""Fitting a model's marginals as functions of its invariants, and reading them from the fit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.precision import EPSILON, namespace
from jaxbf._numerics.maps import Integral
from jaxbf._protocol.mathematics import Marginals
from jaxbf._protocol.quick import Tabulation


def _tabulated(plan: Tabulation, hypotheses: int) -> list[int]:
    return [at for at in range(hypotheses) if at != plan.reference and at not in plan.exact]


def fitted(plan: Tabulation, rows: tuple[str, ...], log_m: Any, error: Any, status: Any) -> dict[str, Any]:
    """Return the tables by row, from the marginals at the plan's points, by row, hypothesis and point."""
    xp, own = namespace(log_m), np.array(_tabulated(plan, log_m.shape[1]))
    error = xp.where(status[:, None] == 0, error, np.inf)
    if plan.reference is not None:
        log_m, error = log_m - log_m[:, plan.reference, None], error + error[:, plan.reference, None]
    with np.errstate(all="ignore"):
        tables = plan.panels.fit(Integral(log_m[:, own], error[:, own]))
    return {row: table for row, table in zip(rows, tables, strict=True) if row in plan.rows}


def looked_up(model: Any, plan: Tabulation, table: Array, statistics: Any, b: Array, row: str) -> Marginals:
    """Return one row's marginals. Their error is infinite or NaN where the table does not serve."""
    hypotheses = len(table) + len(plan.exact) + (plan.reference is not None)
    points, known = model.invariants(statistics, b), model.known_part(statistics, b, row) or [0.0] * hypotheses
    found = [Integral(0.0, 0.0)] * hypotheses
    for at, own in zip(_tabulated(plan, hypotheses), jax.tree.map(jnp.asarray, list(table)), strict=True):
        found[at] = plan.panels.look_up(own, *points[at % len(points)])
    log_m = jnp.stack([part + value for part, (value, _) in zip(known, found, strict=True)])
    return Marginals(log_m, jnp.stack([error for _, error in found]) + 64 * EPSILON * (8 + abs(log_m)))
