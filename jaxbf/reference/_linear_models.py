"""The references of analysis of variance, regressions, correlations, fits and meta-analyses."""

import functools
from typing import Any

import numpy as np
from scipy import linalg, optimize, special

from jaxbf._errors import InputError, Status
from jaxbf._inputs.design.effect_coding import within_subjects
from jaxbf._protocol.summaries import CorrelationSummary, Summary
from jaxbf.reference._factorial import log_models
from jaxbf.reference._integrate import NEGLIGIBLE, ROUNDING, integrate_peak, log_sum, power_tail
from jaxbf.reference._linear import CoefficientReference, Design, LinearReference, log_mixture, one_effect, triangle_of
from jaxbf.reference._protocol import Estimate, Reference, stack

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
        rows = np.vstack([rows for one in statements for rows in (one.equal, *one.pieces)])
        null = -rows[0, -1] / rows[0, 0] if statements.share_a_boundary else 0.0

        def interval(piece: np.ndarray) -> tuple[float, float]:
            ends = np.zeros(len(piece)) if statements.share_a_boundary else -piece[:, -1] / piece[:, 0]
            return ends[piece[:, 0] > 0].max(initial=-np.inf), ends[piece[:, 0] < 0].min(initial=np.inf)

        regions = [[] if len(one.equal) else list(map(interval, one.pieces)) for one in statements]
        gap, size = (design.level - null) + means[0] if len(n) == 1 else means[0] - means[1] - null, 1 / (1 / n).sum()
        root = gap * np.sqrt(size) / residual
        return one_effect(regions, root, size, n.sum() - len(n) + 1, scale, self.model._effect_prior)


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

    def jzs_marginals(self, data: Any, scale: Any) -> Estimate:
        (coding, columns), terms = within_subjects(self.model._cells), len(self.model._statements) - 1
        cell, who = np.indices(np.shape(data)).reshape(2, -1)
        return log_models(coding, columns[cell], np.ravel(data), cell, who, np.eye(terms + 1, terms) == 0, scale, 1.0)


class FittedReference(CoefficientReference):
    def posterior(self, data: Any, b: float) -> tuple[np.ndarray, np.ndarray, float]:
        root = np.linalg.cholesky((data.covariance + data.covariance.T) / 2)
        if not self.model._freedom:
            return data.estimate, root / np.sqrt(b), np.inf
        rank, each = self.model._freedom
        return data.estimate, root * np.sqrt(each * (data.n[0] - rank)), each * (b * data.n[0] - rank)


# A correlation, from the integral over w of (cosh w − ρr)^(−(ν − 1)) inside one over z = atanh ρ.


def _log_cosh(x: Any) -> Any:
    return np.where(abs(x) < 30, np.log1p(2 * np.sinh(x / 2) ** 2), abs(x) - np.log(2))


def _size_and_z(data: Any) -> tuple[float, float]:
    if isinstance(data, CorrelationSummary):
        return data.n[0], np.arctanh(data.r[0])
    x, y = ((own - own.mean()) / np.ptp(own) for own in data)
    x, y = x / np.linalg.norm(x), y / np.linalg.norm(y)
    if not abs(z := np.log(np.linalg.norm(x + y) / np.linalg.norm(x - y))) < 16:
        raise InputError(Status.DIVERGENT.describe())
    return len(x), z


class CorrelationReference(Reference):
    def log_marginals(self, data: Any, b: float) -> Estimate:
        n, centre = _size_and_z(data)
        return self._marginals(centre, b * n - 1, 1.0)

    def adjusted_marginals(self, data: Any, b: Any) -> Estimate:
        return self._marginals(np.arctanh(self.model.rho0), b * _size_and_z(data)[0] - 1, 1.0)

    def jzs_marginals(self, data: Any, scale: Any) -> Estimate:
        n, centre = _size_and_z(data)
        joint, prior = self._marginals(centre, n - 1, 1 / scale), self._integrals(lambda z: 0 * z, 1 / scale, 0, 1)
        return Estimate(joint.value - prior.value, joint.error + prior.error)

    def _integrals(self, log_likelihood: Any, weight: float, centre: float, size: float) -> Estimate:
        values, regions = self.model._regions()
        cuts = np.arctanh(values)
        reach = abs(cuts).max() + abs(centre) + 1 + NEGLIGIBLE / (2 * weight + size - 1)
        ends = np.r_[cuts, cuts[-1] + reach, cuts[0] - reach]

        def over(low: np.ndarray, high: np.ndarray) -> Estimate:
            if low[0] == high[0]:
                return Estimate(log_likelihood(low)[0], 0.0)
            log_f = lambda z: log_likelihood(z) - 2 * weight * _log_cosh(z)  # noqa: E731
            return log_sum(integrate_peak(log_f, low, high, 1e-12, 8 + size**0.5))

        return stack(*(over(*ends[np.array(region)].T) for region in regions))

    def _marginals(self, centre: float, power: float, weight: float) -> Estimate:
        def log_likelihood(z: Any) -> Any:
            # With 1 − ρr = cosh(z − centre) / (cosh z·cosh centre) taken out, the integrand in log w has one peak.
            log_gap = (_log_cosh(z - centre) - _log_cosh(z) - _log_cosh(centre)).ravel()

            def log_f(y: np.ndarray) -> np.ndarray:
                w = np.exp(y)
                return y - power * np.logaddexp(0, w + 2 * np.log(-np.expm1(-w)) - np.log(2) - log_gap)

            width = (log_gap - np.log1p(power)) / 2
            inner = integrate_peak(log_f, width - NEGLIGIBLE, np.log(40 + 2 * NEGLIGIBLE / power) + 0 * width, 1e-13, 8)
            return inner.value.reshape(np.shape(z)) - power * _log_cosh(z - centre)

        value, error = self._integrals(log_likelihood, weight, centre, power + 1)
        return Estimate(value, error + 1e-12 + 8 * ROUNDING * (power * (1 + abs(centre)) + abs(value)))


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

    def posterior(self, data: Any, b: float) -> tuple[np.ndarray, np.ndarray, float]:
        loss, back = self._likelihood(data)
        found, _, information = _minimum(loss, np.zeros(len(back)), np.eye(len(back)))
        values, vectors = np.linalg.eigh(information)
        return back @ found, back @ vectors / np.sqrt(b * values), np.inf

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


# A random-effects meta-analysis, by adaptive quadrature over u = log τ².


class MetaAnalysisReference(Reference):
    def log_marginals(self, data: Any, b: float) -> Estimate:
        return _marginals(data[0].estimate, data[0].se, b)

    def adjusted_marginals(self, data: Any, b: Any) -> Estimate:
        y, se = data[0].estimate, data[0].se
        (below, at, above), error = _marginals(y - np.average(y, weights=(se.min() / se) ** 2), se, b)
        half = np.logaddexp(below, above) - np.log(2)
        return Estimate(np.array([half, at, half]), np.full(3, error.max()))


def _marginals(y: np.ndarray, se: np.ndarray, b: float) -> Estimate:
    level, sides = y[se.argmin()], np.array([-1.0, 0.0, 1.0])
    y, v, level = (y - level) / se.min(), (se / se.min()) ** 2, level / se.min()

    def log_f(u: np.ndarray) -> np.ndarray:
        total = v + np.exp(u)[..., None]
        precision = (b / total).sum(axis=-1)
        mean = (b * y / total).sum(axis=-1) / precision
        fit = -0.5 * b * (np.log(total) + (y - mean[..., None]) ** 2 / total).sum(axis=-1)
        mean += level
        beside = special.log_ndtr(sides * mean * np.sqrt(precision)) + np.log(2 * np.pi / precision) / 2
        return np.where(sides == 0, -precision * mean**2 / 2, beside) + fit + u - np.log(total).mean(axis=-1)

    lower, upper = (
        np.full(3, -np.log(len(y)) - NEGLIGIBLE),
        np.full(3, np.log((v + y * y).max() + level**2) + 2 * NEGLIGIBLE),
    )
    body = integrate_peak(log_f, lower, upper, 1e-12, 8 + 8 * b * len(y))
    return log_sum(stack(body, power_tail(log_f(upper), (b * len(y) - abs(sides)) / 2, b * len(y), 0)))
