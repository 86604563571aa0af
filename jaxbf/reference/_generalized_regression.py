"""Logistic, Poisson and Cox regression, fitted by a trust-region method on the QR factors of the predictors."""

import functools
from typing import Any

import numpy as np
from scipy import linalg, optimize, special

from jaxbf._errors import InputError
from jaxbf._status import Status
from jaxbf.reference._coefficients import CoefficientReference
from jaxbf.reference._integrate import ROUNDING
from jaxbf.reference._protocol import Estimate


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
