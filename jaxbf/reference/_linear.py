"""The references of linear hypotheses about coefficients: analysis of variance, regressions and fits."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from jaxbf._checks import Checked
from jaxbf._constraints import regions
from jaxbf._constraints.statements import Statement, blocks_of, forests_of
from jaxbf._errors import InputError, Status
from jaxbf._inputs.design.effect_coding import within_subjects
from jaxbf._protocol.summaries import Summary
from jaxbf._training.row_subsets import row_subsets
from jaxbf._training.sampling import Limits
from jaxbf.reference._integrate import ROUNDING, Estimate, stack, summed
from jaxbf.reference._jzs import log_mixture, log_models, one_effect
from jaxbf.reference._protocol import Reference
from jaxbf.reference._regions import interval, log_ordered_means, log_region
from jaxbf.reference._training import TrainingTable, batch_indices, no_usable_sample

# Linear hypotheses about coefficients whose posterior is a given normal or Student distribution.


class Posterior(NamedTuple):
    """The coefficients as centre + root·x, of which the first ``means`` are means, less ``level``.

    The density of x is (1 + |x|²)^(−(ν + d)/2), or standard normal for infinite degrees of freedom ν. ``lost`` is the
    relative rounding error. By default it follows from the condition number of the covariance matrix.
    """

    centre: np.ndarray
    root: np.ndarray
    freedom: float
    means: int = 0
    level: float = 0.0
    lost: float | None = None

    def standardised(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the constraints as normals and offsets in x. The centre and the root may be stacks."""
        share = rows[:, : self.means].sum(axis=1)
        offsets = rows[:, -1] + self.level * np.where(abs(share) > 1e-15, share, 0)
        return rows[:, :-1] @ self.root, offsets + self.centre @ rows[:, :-1].T


class CoefficientReference(Reference):
    def posterior(self, data: Any, b: float) -> Posterior:
        raise NotImplementedError

    def log_marginals(self, data: Any, b: Any, centred: bool = False) -> Estimate:
        posterior, statements = self.posterior(data, b), self.model._statements
        if centred:
            # The hypotheses are then measured from the middles of their intervals, and the estimates are put there.
            statements, posterior = statements.about_middles, posterior._replace(centre=0 * posterior.centre, level=0.0)
        found, root = stack(*(_measure(one, posterior) for one in statements)), posterior.root
        lost = posterior.lost or 64 * ROUNDING * np.linalg.cond(root / np.linalg.norm(root, axis=1, keepdims=True)) ** 2
        return Estimate(found.value, found.error + lost * (8 + abs(found.value)))

    def adjusted_marginals(self, data: Any, b: Any) -> Estimate:
        return self.log_marginals(data, b, True)


def _measure(statement: Statement, posterior: Posterior) -> Estimate:
    """Return the log density of a hypothesis's equalities, plus the log probability of its region given them."""
    log_density, span, nearest = equalities(*posterior.standardised(statement.equal), posterior.freedom)
    if not statement.is_ordered:
        return Estimate(log_density, 0.0)
    freedom = posterior.freedom + len(nearest)
    parts, spread = [], 1.0 if freedom == np.inf else np.hypot.reduce([1, *nearest])
    blocks = blocks_of(statement) if posterior.means == len(posterior.centre) else None
    for piece in statement.pieces:
        if blocks is not None and len(regions.independent(piece)) > 3 and regions.comparisons(piece):
            own = abs(np.diag(posterior.root))
            weights = blocks * (own.max() / own) ** 2
            centres = weights @ posterior.centre / weights.sum(axis=1)
            widths = spread * own.max() / np.sqrt(weights.sum(axis=1))
            parts += [log_ordered_means(pairs, centres, widths, freedom) for pairs in forests_of(statement, [piece])]
        else:
            normals, offsets = posterior.standardised(piece)
            along = normals @ span
            parts.append(log_region(normals - along @ span.T, (offsets - along @ nearest) / spread, freedom))
    total = summed(*parts)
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

    def posterior(self, triangle: np.ndarray, freedom: float) -> Posterior:
        """Return the posterior from the triangle of some rows, where R·β = r + x·√rss. It may be a stack."""
        inverse = np.linalg.inv(triangle[..., :-1, :-1])
        centre = (inverse @ triangle[..., :-1, -1:])[..., 0]
        return Posterior(centre, inverse * abs(triangle[..., -1:, -1:]), freedom, self.means, self.level)


class LinearReference(CoefficientReference):
    def design(self, data: Any) -> Design:
        raise NotImplementedError

    def posterior(self, data: Any, b: Any) -> Posterior:
        design = self.design(data)
        b = b * np.ones(len(design.n))
        triangle = triangle_of(design.rows * np.sqrt(b[design.group, None]))
        found = design.posterior(triangle, b @ design.n - len(triangle) + 1)
        return found._replace(lost=_lost(triangle, design.n.sum()))

    def row_table(self, checked: Checked, max_samples: int | None, subset_size: int | None, seed: int) -> TrainingTable:
        """Return the training table. The row numbers come from the JAX path, but nothing computed from them does."""
        design, width = self.design(checked.groups()), max(checked.sizes)
        sets = row_subsets(
            self.model, checked.sizes, width, Limits(max_samples or 200_000, subset_size or 50_000), seed + 1
        )
        group, place = np.divmod(sets.rows[:, : sets.count].T, width)
        chosen, orthonormal, columns = np.cumsum([0, *checked.sizes])[group] + place, np.linalg.qr(design.rows)[0], []
        for batch in batch_indices(sets.count, len(sets.rows)):
            least = np.linalg.svd(orthonormal[chosen[batch]], compute_uv=False)[:, -1]
            usable = chosen[batch][least > _SINGULAR]
            posteriors = design.posterior(triangle_of(design.rows[usable]), 1.0)
            planes = (posteriors.standardised(one.equal) for one in self.model._statements)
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


def _lost(triangle: np.ndarray, rows: float) -> float:
    """Return the relative rounding error of a fit to this many rows."""
    return 16 * ROUNDING * np.linalg.cond(triangle / abs(triangle).max(axis=0)) * np.sqrt(rows)


# Analysis of variance, regression, repeated measures and fitted models.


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
        rows = statements.rows
        null = -rows[0, -1] / rows[0, 0] if statements.share_a_boundary else 0.0

        def of_effect(piece: np.ndarray) -> tuple[float, float]:
            ends = np.zeros(len(piece)) if statements.share_a_boundary else -piece[:, -1] / piece[:, 0]
            return interval(piece[:, 0], ends)

        intervals = [[] if len(one.equal) else list(map(of_effect, one.pieces)) for one in statements]
        gap, size = (design.level - null) + means[0] if len(n) == 1 else means[0] - means[1] - null, 1 / (1 / n).sum()
        root = gap * np.sqrt(size) / residual
        return one_effect(intervals, root, size, n.sum() - len(n) + 1, scale, self.model._effect_prior)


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
        if (effects := self.model._layout.effects) is not None:
            x, y, zeros = design.rows[:, :-1] @ effects.matrix, design.rows[:, -1], np.zeros(len(design.rows), int)
            terms = len(self.model.terms())
            return log_models(effects.coding, x[:, 1:], y, zeros, zeros, np.eye(terms + 1, terms) == 0, scale, 1.0)
        (rows,), triangle = design.n, triangle_of(design.rows)[1:, 1:]

        def against_intercept(equal: np.ndarray) -> Estimate:
            free = linalg.null_space(equal[:, 1:-1]) if len(equal) else np.eye(len(triangle) - 1)
            if not (count := free.shape[1]):
                return Estimate(0.0, 0.0)
            *fitted, residual = triangle_of(np.c_[triangle[:, :-1] @ free, triangle[:, -1]])[:, -1]
            value, error = log_mixture(np.full(count, rows), np.square(fitted) / residual**2, rows - 1, scale)
            return Estimate(value, error + _lost(triangle, rows) * (8 + abs(value)))

        return stack(*(against_intercept(one.equal) for one in self.model._statements))


class RepeatedMeasuresReference(CoefficientReference):
    def posterior(self, data: Any, b: float) -> Posterior:
        rows = np.transpose(data)
        (n, size), means = rows.shape, np.mean(data, axis=1)
        return Posterior(means, triangle_of(rows - means).T / np.sqrt(n), b * n - size)

    def jzs_marginals(self, data: Any, scale: Any) -> Estimate:
        (coding, columns), terms = within_subjects(self.model._cells), len(self.model._statements) - 1
        cell, who = np.indices(np.shape(data)).reshape(2, -1)
        return log_models(coding, columns[cell], np.ravel(data), cell, who, np.eye(terms + 1, terms) == 0, scale, 1.0)


class FittedReference(CoefficientReference):
    def posterior(self, data: Any, b: float) -> Posterior:
        root = np.linalg.cholesky((data.covariance + data.covariance.T) / 2)
        if not self.model._freedom:
            return Posterior(data.estimate, root / np.sqrt(b), np.inf)
        rank, each = self.model._freedom
        return Posterior(data.estimate, root * np.sqrt(each * (data.n[0] - rank)), each * (b * data.n[0] - rank))


# Logistic, Poisson and Cox regression, fitted by a trust-region method on the QR factors of the predictors.


class GeneralizedRegressionReference(CoefficientReference):
    def _likelihood(self, data: Any) -> tuple[Any, np.ndarray]:
        """Return the loss in orthonormal coefficients, and the matrix that gives the model's from them."""
        means, family = self.model._layout.means, self.model.family
        x = np.vstack([np.c_[np.tile(own, (len(rows.X), 1)), rows.X] for own, rows in zip(means, data, strict=True)])
        parts = [
            list(vars(rows.y).values()) if hasattr(rows.y, "__dict__") else [rows.y, 0 * rows.y + 1] for rows in data
        ]
        y, extra = (np.concatenate(own) for own in zip(*parts, strict=True))
        q, r = np.linalg.qr(x - x.mean(axis=0) * (family == "cox"))
        return functools.partial(_LOSSES[family], q * np.sqrt(len(q)), y, extra), np.linalg.inv(r) * np.sqrt(len(q))

    def posterior(self, data: Any, b: float) -> Posterior:
        loss, back = self._likelihood(data)
        found, _, information = _minimum(loss, np.zeros(len(back)), np.eye(len(back)))
        values, vectors = np.linalg.eigh(information)
        return Posterior(back @ found, back @ vectors / np.sqrt(b * values), np.inf)

    def log_marginals(self, data: Any, b: Any, centred: bool = False) -> Estimate:
        """Replace each Wald statistic by the likelihood ratio. The AFBF's denominator undoes that."""
        (loss, back), found = self._likelihood(data), super().log_marginals(data, b, centred)
        estimate, least, information = _minimum(loss, np.zeros(len(back)), np.eye(len(back)))

        def change(rows: np.ndarray) -> float:
            if not len(rows):
                return 0.0
            normals, offsets = rows[:, :-1] @ back, rows[:, -1]
            miss = normals @ estimate + offsets
            wald = miss @ np.linalg.solve(normals @ np.linalg.solve(information, normals.T), miss)
            return wald / 2 - (
                _minimum(loss, np.linalg.lstsq(normals, -offsets)[0], linalg.null_space(normals))[1] - least
            )

        changes = np.array([change(one.equal) for one in self.model._statements])
        return Estimate(found.value + (1 if centred else b) * changes, found.error + 64 * ROUNDING * abs(least))


def _minimum(loss: Any, start: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """Return the place, the value and the Hessian of the minimum over ``start`` plus the span of ``free``."""

    def within(c: np.ndarray) -> tuple[Any, ...]:
        value, gradient, information = loss(start + free @ c)
        return value, gradient @ free, free.T @ information @ free

    found = np.zeros(free.shape[1])
    if len(found):
        options = {"jac": True, "hess": lambda c: within(c)[2], "method": "trust-exact"}
        found = optimize.minimize(lambda c: within(c)[:2], found, **options).x
        for _ in range(4):
            _, gradient, information = within(found)
            found = found - (step := np.linalg.lstsq(information, gradient, rcond=0)[0])
        values = np.linalg.eigvalsh(information)
        if not (abs(step).max() < 1e-8 and values[0] > 1e-13 * values[-1]):
            raise InputError(Status.DIVERGENT.describe())
    return start + free @ found, within(found)[0], within(found)[2]


def _binomial(x: np.ndarray, y: np.ndarray, trials: np.ndarray, c: np.ndarray) -> tuple[Any, ...]:
    """Return minus the log likelihood, with its first two derivatives, as the next two functions do."""
    eta = x @ c
    p, q = special.expit(eta), special.expit(-eta)
    value = -(y * special.log_expit(eta) + (trials - y) * special.log_expit(-eta)).sum()
    return value, ((trials - y) * p - y * q) @ x, (x.T * trials * p * q) @ x


def _poisson(x: np.ndarray, y: np.ndarray, exposure: np.ndarray, c: np.ndarray) -> tuple[Any, ...]:
    mean = exposure * np.exp(np.minimum(x @ c, 300))
    return mean.sum() - y @ x @ c, (mean - y) @ x, (x.T * mean) @ x


def _cox(x: np.ndarray, time: np.ndarray, event: np.ndarray, c: np.ndarray) -> tuple[Any, ...]:
    # The moments of (1, x) over a risk set hold its total hazard, and the sums behind both derivatives.
    eta, ones_and_x = x @ c - (x @ c).max(), np.c_[np.ones(len(x)), x]
    value, gradient, information = -eta @ event, -(1.0 * event) @ x, np.zeros((len(c), len(c)))
    order, at_risk = np.argsort(-time), np.zeros((len(c) + 1,) * 2)

    def moments(rows: np.ndarray) -> np.ndarray:
        return (ones_and_x[rows].T * np.exp(eta[rows])) @ ones_and_x[rows]

    for rows in np.split(order, np.flatnonzero(np.diff(time[order])) + 1):
        at_risk, tied = at_risk + moments(rows), rows[event[rows] == 1]
        for gone in range(len(tied)):
            left = at_risk - gone / len(tied) * moments(tied) if gone else at_risk
            mean = left[0, 1:] / left[0, 0]
            value, gradient = value + np.log(left[0, 0]), gradient + mean
            information += left[1:, 1:] / left[0, 0] - np.outer(mean, mean)
    return value, gradient, information


_LOSSES = {"binomial": _binomial, "poisson": _poisson, "cox": _cox}
