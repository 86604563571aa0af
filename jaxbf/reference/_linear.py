"""Linear hypotheses in a normal linear model, from the QR decomposition of its rows [X y]."""

from typing import Any, NamedTuple

import numpy as np

from jaxbf._constraints import regions
from jaxbf._constraints.statements import Statement, blocks_of, forests_of
from jaxbf._inputs.checked import Checked
from jaxbf._training.row_subsets import row_subsets
from jaxbf._training.sampling import Limits
from jaxbf.reference._coefficients import equalities, log_region_given
from jaxbf.reference._integrate import ROUNDING
from jaxbf.reference._protocol import Estimate, Reference, stack
from jaxbf.reference._regions import log_ordered_means, summed
from jaxbf.reference._training import TrainingTable, batch_indices, no_usable_sample

_SINGULAR, _CLOSE = 1e-10, 1e-4


class Design(NamedTuple):
    """The rows [X y] of a linear model, the group of each row, and the groups' sizes.

    The first ``means`` columns are the indicators of the means. ``level`` was subtracted from y, and so from those
    means.
    """

    rows: np.ndarray
    group: np.ndarray
    n: np.ndarray
    means: int
    level: float


class LinearReference(Reference):
    def design(self, data: Any) -> Design:
        raise NotImplementedError

    def log_marginals(self, data: Any, b: Any, centred: bool = False) -> Estimate:
        design = self.design(data)
        b = b * np.ones(len(design.n))
        triangle = triangle_of(design.rows * np.sqrt(b[design.group, None]))
        freedom, sizes = b @ design.n - len(triangle) + 1, abs(triangle).max(axis=0)
        lost = 16 * ROUNDING * np.linalg.cond(triangle / sizes) * np.sqrt(design.n.sum())
        statements = self.model._statements
        if centred and not statements.share_a_boundary:
            # The hypotheses are then measured from the middles of their intervals, and the estimates are put there.
            statements, design, centred = statements.about_middles, design._replace(level=0.0), False
            triangle[:-1, -1] = 0
        found = stack(*(self._measure(one, design, triangle, freedom, centred) for one in statements))
        return Estimate(found.value, found.error + lost * (8 + abs(found.value)))

    def adjusted_marginals(self, data: Any, b: Any) -> Estimate:
        return self.log_marginals(data, b, True)

    def _measure(
        self, statement: Statement, design: Design, triangle: np.ndarray, freedom: float, centred: bool
    ) -> Estimate:
        log_density, span, nearest = equalities(*_standardised(statement.equal, design, triangle, centred), freedom)
        if not statement.is_ordered:
            return Estimate(log_density, 0.0)
        parts, spread = [], np.sqrt(1 + nearest @ nearest)
        blocks = blocks_of(statement) if design.means == len(triangle) - 1 else None
        for piece in statement.pieces:
            if blocks is not None and len(regions.independent(piece)) > 3 and regions.comparisons(piece):
                counts = np.diag(triangle)[:-1] ** 2
                centres = blocks @ (np.diag(triangle) * triangle[:, -1])[:-1] / (blocks @ counts) * (not centred)
                widths = spread * abs(triangle[-1, -1]) / np.sqrt(blocks @ counts)
                parts += [
                    log_ordered_means(pairs, centres, widths, freedom + len(nearest))
                    for pairs in forests_of(statement, [piece])
                ]
            else:
                parts.append(log_region_given(*_standardised(piece, design, triangle, centred), span, nearest, freedom))
        total = summed(parts)
        return Estimate(log_density + total.value, total.error)

    def row_table(self, checked: Checked, max_samples: int | None, subset_size: int | None, seed: int) -> TrainingTable:
        """Return the training table. The row numbers come from the JAX path, but nothing computed from them does."""
        design, width = self.design(checked.groups()), max(checked.sizes)
        sets = row_subsets(
            self.model, checked.sizes, width, Limits(max_samples or 200_000, subset_size or 50_000), seed + 1
        )
        group, place = np.divmod(sets.rows[:, : sets.count].T, width)
        chosen, orthonormal, columns = np.cumsum([0, *checked.sizes])[group] + place, np.linalg.qr(design.rows)[0], []
        for batch in batch_indices(sets.count, (len(sets.rows),)):
            least = np.linalg.svd(orthonormal[chosen[batch]], compute_uv=False)[:, -1]
            usable = chosen[batch][least > _SINGULAR]
            triangles = triangle_of(design.rows[usable])
            planes = (_standardised(one.equal, design, triangles, False) for one in self.model._statements)
            log_m = np.array([equalities(*own, 1.0)[0] for own in planes])
            close = triangle_of(orthonormal[usable])[:, -1, -1] ** 2 * len(orthonormal) < _CLOSE**2
            columns.append((log_m, 64 * ROUNDING / least[least > _SINGULAR], close))
        log_m, error, close = (np.concatenate(parts, axis=-1) for parts in zip(*columns, strict=True))
        if not len(close):
            raise no_usable_sample(sets.drawn)
        left_out = np.round(sets.total * (1 - sets.share * len(close) / sets.count))
        return TrainingTable(
            log_m, np.full_like(log_m, error.mean()), np.ones(len(close)), close, left_out, sets.total, sets.drawn
        )


def triangle_of(rows: np.ndarray) -> Any:
    return np.linalg.qr(rows, mode="r")


def _standardised(
    rows: np.ndarray, design: Design, triangle: np.ndarray, centred: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the constraints as normals and offsets in T, where R·β = r + T·√rss. ``triangle`` may be a stack."""
    normals = rows[:, :-1] @ np.linalg.inv(triangle[..., :-1, :-1])
    share = rows[:, : design.means].sum(axis=1)
    offsets = (
        rows[:, -1]
        + design.level * np.where(abs(share) > 1e-15, share, 0)
        + (normals @ triangle[..., :-1, -1:])[..., 0]
    )
    return normals * abs(triangle[..., -1:, -1:]), offsets * (not centred)
