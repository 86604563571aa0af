"""Linear hypotheses in a normal linear model or a Student posterior, and their JZS factors."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from jaxbf._constraints import regions
from jaxbf._constraints.statements import Statement, blocks_of, forests_of
from jaxbf._inputs.checked import Checked
from jaxbf._training.row_subsets import row_subsets
from jaxbf._training.sampling import Limits
from jaxbf.reference._integrate import FULL_DATA_TOLERANCE, ROUNDING, integrate_peak
from jaxbf.reference._protocol import Estimate, Reference, stack
from jaxbf.reference._regions import log_ordered_means, log_region, summed
from jaxbf.reference._special import exp_remainder, log_gamma_peak, log_student_tail
from jaxbf.reference._training import TrainingTable, batch_indices, no_usable_sample

# Linear hypotheses in a normal linear model, from the QR decomposition of its rows [X y].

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


# Linear hypotheses about coefficients whose posterior is a given normal or Student distribution.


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


# JZS factors from the eigenvalues of a linear model's effects, by adaptive quadrature over u = log g.


def log_mixture(
    values: Any, squares: Any, freedom: float, scale: float, more: Callable[..., Any] | None = None
) -> Estimate:
    """Return log B for effects that are N(0, g) against none.

    ``values`` are the eigenvalues of their information, and ``squares`` the sums of squares along those directions,
    over the residual one. ``freedom`` is that of the model without the effects. ``more(g)`` is added to the log
    integrand.
    """

    def log_f(u: np.ndarray) -> np.ndarray:
        growth = np.exp(u)[..., None] * values
        gain, left = (squares * growth / (1 + growth)).sum(axis=-1), (squares / (1 + growth)).sum(axis=-1)
        log_ratio = (freedom * np.log1p(gain / (1 + left)) - np.log1p(growth).sum(axis=-1)) / 2
        log_prior = np.log(scale / np.sqrt(2 * np.pi)) - (u + scale**2 * np.exp(-u)) / 2
        return log_prior + log_ratio + (more(np.exp(u)) if more else 0)

    size = freedom * np.log1p(np.sum(squares))
    ends = np.log([scale**2 / 200]), np.log([scale**2 + (1 + freedom * np.sum(squares)) / np.min(values)]) + 55
    value, error = integrate_peak(log_f, *ends, FULL_DATA_TOLERANCE if more is None else 1e-11, 8 + size)
    return Estimate(value[0], error[0] + 16 * ROUNDING * (size + np.sqrt(freedom * size)))


def one_effect(
    regions: Sequence[Sequence[tuple[float, float]]], root: float, size: float, freedom: float, scale: float, prior: Any
) -> Estimate:
    """Return the log marginals of regions of one effect, each a list of intervals; no interval means that it is 0.

    ``root`` is the signed root of the effect's sum of squares over the residual one, and ``size`` its information.
    """
    if prior is not None:
        law = stats.norm(prior.mean, scale) if prior.df is None else stats.t(prior.df, prior.mean, scale)
        return stack(*(_informed(pieces, root, size, freedom, law) for pieces in regions))

    def piece(low: float, high: float) -> Estimate:
        def log_share(g: np.ndarray) -> np.ndarray:
            z = root * np.sqrt(g * size / (1 + g * size + root**2))
            if {low, high} - {0, -np.inf, np.inf}:
                ends = np.multiply.outer([low, high], np.sqrt(size + 1 / g).ravel())
                return _log_between(ends[0], ends[1], z.ravel(), freedom).reshape(g.shape)
            tail = log_student_tail(freedom, abs(z))
            return np.where((z > 0) == (high > 0), np.log1p(-np.exp(tail)), tail)

        return log_mixture(
            np.array([size]), np.array([root**2]), freedom, scale, None if high == -low == np.inf else log_share
        )

    def region(pieces: Sequence[tuple[float, float]]) -> Estimate:
        if not pieces:
            return Estimate(0.0, 0.0)
        value, error = summed([piece(*ends) for ends in pieces])
        return Estimate(value - np.log(np.diff(np.arctan(np.array(pieces) / scale)).sum() / np.pi), error + 1e-11)

    return stack(*map(region, regions))


def _informed(pieces: Sequence[tuple[float, float]], root: float, size: float, freedom: float, law: Any) -> Estimate:
    """Return the log of the prior mean of the noncentral t density over the central one, by quadrature over δ."""
    if not pieces:
        return Estimate(0.0, 0.0)

    def log_f(delta: np.ndarray) -> np.ndarray:
        pull = (delta * root * np.sqrt(size * freedom / (1 + root**2))).ravel()
        peak = 2 * np.arcsinh(pull / (2 * freedom))
        ends = peak - 100 / freedom - 8, peak + 8
        inner = integrate_peak(
            lambda y: pull * np.exp(y / 2) - freedom / 2 * exp_remainder(y),
            *ends,
            1e-12,
            8 + abs(pull) * np.exp(peak / 2),
        )
        return (
            inner.value.reshape(delta.shape)
            + log_gamma_peak(np.array(freedom / 2))
            - size * delta**2 / 2
            + law.logpdf(delta)
        )

    # Narrow pieces follow the prior, the likelihood and the way between them, and each has a rule of two orders.
    observed, width = root * np.sqrt(freedom / size), np.sqrt((1 + root**2) / size)
    cuts = np.r_[observed + width * np.arange(-40, 41), law.ppf(special.expit(np.arange(-24, 25) / 2)), 0]
    cuts = np.r_[cuts, np.linspace(law.median(), observed, 100)]
    cuts = np.clip(cuts, min(observed - 40 * width, 2 * law.median()), max(observed + 40 * width, 2 * law.median()))
    parts, masses = list[list[float]](), []
    for low, high in pieces:
        near = [
            end + side * np.geomspace(1e-10, 40, 60) * width for end, side in ((low, 1), (high, -1)) if np.isfinite(end)
        ]
        edges = np.unique(np.clip(np.concatenate([cuts, *near]), low, high))
        half = np.diff(edges)[:, None] / 2
        rules = map(special.roots_legendre, (16, 10))
        parts.append([special.logsumexp(log_f(edges[:-1, None] + half * (1 + x)), b=half * w) for x, w in rules])
        far, close = law.logsf([high, low]) if low > law.median() else law.logcdf([low, high])
        masses.append(close + np.log(-np.expm1(far - close)))
    value, check = special.logsumexp(parts, axis=0) - special.logsumexp(masses)
    return Estimate(value, abs(value - check) + 1e-10 * (1 + abs(value)))


def _log_between(low: np.ndarray, high: np.ndarray, z: np.ndarray, freedom: float) -> np.ndarray:
    """Return log P(low < Z + z·χ < high), by quadrature over the log of χ² / freedom."""

    def log_f(y: np.ndarray) -> np.ndarray:
        a, b = (end - z * np.sqrt(freedom) * np.exp(y / 2) for end in (low, high))
        near, far = special.log_ndtr(np.where(a > 0, -a, b)), special.log_ndtr(np.where(a > 0, -b, a))
        return near + np.log(-np.expm1(far - near)) - freedom / 2 * exp_remainder(y)

    reach = np.maximum(np.where(np.isfinite(low), low**2, 0), np.where(np.isfinite(high), high**2, 0))
    ends = -100 / freedom - 8 - 2 * np.log1p(z * z), np.log1p(reach / freedom) + 6
    return integrate_peak(log_f, *ends, 1e-11, 8 + reach + freedom * z * z).value + log_gamma_peak(
        np.array(freedom / 2)
    )
