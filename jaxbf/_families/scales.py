"""The base of the tests of equal scales, such as means or variances, and the posteriors that their reports quote.

NumPy and SciPy compute the posteriors, so nothing compiles.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbf._families.intervals import LEVELS, grid_quantiles, mixture_quantiles, named, posterior_grid, ratios
from jaxbf._observations import Censored
from jaxbf._protocol.model import Model
from jaxbf._protocol.reporting import Estimate, listed

_DEPTH = 22.0
# From this shape on, the log of a gamma variable is normal to more digits than a report shows.
_NORMAL_SHAPE = 1e8


class EqualScales(Model):
    """A test of whether the groups share the positive parameter that is ``compared``, or each have their own."""

    group_range = (2, None)
    union = (1,)

    def hypotheses(self, names: Sequence[str]) -> tuple[str, ...]:
        groups = listed(names)
        return f"{groups} have the same {self.compared}", f"{groups} each have their own {self.compared}"

    def _posterior(self, statistics: Any, data: Any) -> "InverseGammas | SharedAndOwn":
        """Return the posterior of the groups' parameters if each has its own."""
        raise NotImplementedError

    def estimates(self, statistics: Any, names: Sequence[str], data: Any) -> list[Estimate]:
        quantiles = map(self._posterior(statistics, data).of_group, range(len(names)))
        return named([f"{self.compared} of {name}" for name in names], quantiles)

    def effects(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        return [*ratios(f"ratio of {self.compared}s", names, self._posterior(statistics, data).of_ratio), *estimates]


class InverseGammas(NamedTuple):
    """Scales that are exp(``log_scales``) / G^(1 / ``power``), with a gamma variable G for each group.

    ``shapes`` and ``log_scales`` have a row for each group. With ``weights`` the posterior is a mixture, and each row
    and the power may have a value for each component.
    """

    shapes: Any
    log_scales: Any
    weights: np.ndarray = np.ones(1)
    power: Any = 1.0

    def of_group(self, group: int) -> np.ndarray:
        """Return the quantiles of one group's scale."""
        from scipy import special

        shape, log_scale, power = self.shapes[group], self.log_scales[group], self.power
        if len(self.weights) == 1:
            return np.exp(log_scale - np.log(special.gammainccinv(shape, LEVELS)) / power)

        def below(y: np.ndarray) -> np.ndarray:
            return special.gammaincc(shape, np.exp(np.minimum(power * (log_scale - y), 700)))

        return self._quantiles(below, log_scale - np.log(shape) / power, 1 / (power * np.sqrt(shape)))

    def of_ratio(self, first: int, second: int) -> np.ndarray:
        """Return the quantiles of the first group's scale over the second's."""
        from scipy import special

        top, bottom, power = self.shapes[second], self.shapes[first], self.power
        log_factor = self.log_scales[first] - self.log_scales[second]
        centres, widths = log_factor + np.log(top / bottom) / power, np.sqrt(1 / top + 1 / bottom) / power
        is_normal = self._of_heaviest(np.minimum(top, bottom)) > _NORMAL_SHAPE

        def below(y: np.ndarray) -> np.ndarray:
            if is_normal:
                return special.ndtr((y - centres) / widths)
            logit = power * (y - log_factor)
            # The smaller of the two shares keeps its digits.
            share = special.expit(-abs(logit))
            return np.where(logit < 0, special.betainc(top, bottom, share), 1 - special.betainc(bottom, top, share))

        return self._quantiles(below, centres, widths)

    def _of_heaviest(self, values: Any) -> float:
        return np.broadcast_to(values, self.weights.shape)[self.weights.argmax()]

    def _quantiles(self, below: Callable[[np.ndarray], np.ndarray], centres: Any, widths: Any) -> np.ndarray:
        return np.exp(mixture_quantiles(self.weights, below, self._of_heaviest(centres), self._of_heaviest(widths)))


def _conditional_grid(
    log_density: Callable[[np.ndarray], np.ndarray], rows: int, width: float, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return grid points, the distribution function at them, and the log integral, for ``rows`` unimodal densities."""
    low, high = np.full((2, rows, 1), np.arcsinh(600 / width)) * np.array([-1, 1])[:, None, None]
    for shares in [np.linspace(0, 1, 24)] * 3 + [np.linspace(0, 1, count)]:
        w = low + (high - low) * shares
        logs = np.nan_to_num(log_density(width * np.sinh(w)), nan=-1e300, neginf=-1e300) + np.log(np.cosh(w))
        top, step = logs.max(axis=1, keepdims=True), (high - low) * shares[1]
        low = np.where(logs >= top - _DEPTH, w, np.inf).min(axis=1, keepdims=True) - step
        high = np.where(logs >= top - _DEPTH, w, -np.inf).max(axis=1, keepdims=True) + step
    terms = np.exp(logs - top)
    total = terms.sum(axis=1, keepdims=True)
    return width * np.sinh(w), (np.cumsum(terms, axis=1) - terms / 2) / total, (top + np.log(total * step))[:, 0]


class SharedAndOwn:
    """The posterior of a shared parameter on a grid, and given each of its values, that of each group's own parameter.

    The shared one lies near ``start``. A group's own is the log of its scale less its entry in ``middles``, and lies
    near 0. ``own`` holds for each group the points and the distribution function at them, with a row for each shared
    value.
    """

    def __init__(
        self,
        log_prior: Callable[[np.ndarray], np.ndarray],
        groups: Sequence[Callable[..., np.ndarray]],
        middles: Any,
        widths: Any,
        start: float,
    ) -> None:
        def given(shared: np.ndarray, count: int) -> list[tuple[np.ndarray, ...]]:
            return [
                _conditional_grid(functools.partial(group, shared[:, None]), len(shared), width, count)
                for group, width in zip(groups, widths, strict=True)
            ]

        def log_density(shared: np.ndarray) -> np.ndarray:
            return log_prior(shared) + sum(part[2] for part in given(shared, 48))

        self.shared, self.weights = posterior_grid(log_density, start + 2 * np.sinh(np.linspace(-3, 3, 19)), 40)
        self.own = [(own, below) for own, below, _ in given(self.shared, 256)]
        self.middles, self.widths = middles, widths

    def of_group(self, group: int) -> np.ndarray:
        """Return the quantiles of one group's scale."""
        (own, below), width = self.own[group], self.widths[group]
        middle = own[self.weights.argmax(), own.shape[1] // 2]
        points = middle + width * np.sinh(np.linspace(-1, 1, 4001) * np.arcsinh(600 / width))
        mixed = self.weights @ [np.interp(points, *row) for row in zip(own, below, strict=True)]
        return np.exp(self.middles[group] + np.interp(LEVELS, mixed, points))

    def of_ratio(self, first: int, second: int) -> np.ndarray:
        """Return the quantiles of the first group's scale over the second's."""
        if self.widths[first] < self.widths[second]:
            # The sum runs over the narrower density, on whose grid the wider distribution function is smooth.
            return 1 / self.of_ratio(second, first)[[0, 2, 1]]
        (own, below), (other, other_below) = self.own[first], self.own[second]
        width, mass = self.widths[first], np.gradient(other_below, axis=1)
        middle = np.subtract(*(x[self.weights.argmax(), x.shape[1] // 2] for x in (own, other)))
        points = middle + width * np.sinh(np.linspace(-1, 1, 801) * np.arcsinh(600 / width))
        rows = zip(own, below, other, mass, strict=True)
        mixed = self.weights @ [np.interp(points[:, None] + y, x, f) @ p / p.sum() for x, f, y, p in rows]
        return np.exp(self.middles[first] - self.middles[second] + np.interp(LEVELS, mixed, points))


# Lifetimes, which may be censored, in the form that their posteriors need.


class Times(NamedTuple):
    """One group's log event times ``x`` and log censoring times ``c``, with weights ``p`` and ``q``.

    ``middle`` has been subtracted from the logs.
    """

    middle: float
    x: np.ndarray
    p: np.ndarray
    c: np.ndarray
    q: np.ndarray

    @property
    def spread(self) -> float:
        return float(np.sqrt((self.p @ self.x**2 + self.q @ np.maximum(self.c, 0) ** 2) / self.p.sum()))


def times_of(group: Any, most: int) -> Times:
    time, seen = (group.time, group.event) if isinstance(group, Censored) else (group, np.ones(len(group), bool))
    logs = np.log(time)
    middle = logs[seen].mean()
    return Times(middle, *_condensed(logs[seen] - middle, most), *_condensed(logs[~seen] - middle, most))


def _condensed(values: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct values and their weights.

    If there are more than ``most``, they are binned, and each bin becomes two points with its first three moments.
    """
    values, counts = np.unique(values, return_counts=True)
    if len(values) <= most:
        return values, 1.0 * counts
    by_size = (values - values[0]) / np.ptp(values)
    stretch = np.unique(
        np.floor((by_size + np.cumsum(counts) / counts.sum()) * (most // 4 - 0.01)), return_inverse=True
    )[1]
    total = np.bincount(stretch, counts)
    mean = np.bincount(stretch, counts * values) / total
    second, third = (np.bincount(stretch, counts * (values - mean[stretch]) ** power) / total for power in (2, 3))
    skew = 0.5 * third / np.maximum(second, 1e-300)
    reach = np.sqrt(second + skew**2) + 1e-150
    return np.r_[mean + skew - reach, mean + skew + reach], np.r_[
        total * (1 + skew / reach), total * (1 - skew / reach)
    ] / 2


def weibull_posterior(data: Sequence[Any]) -> tuple[np.ndarray, InverseGammas]:
    """Return the posterior quantiles of the common shape, and the posterior of the scales.

    Given the shape k, scale^k is Σ time^k over a gamma variable.
    """
    from scipy.special import logsumexp

    groups = [times_of(group, 1024) for group in data]

    def log_sums(g: Times, u: np.ndarray) -> np.ndarray:
        return logsumexp(np.exp(u)[:, None] * np.r_[g.x, g.c], axis=1, b=np.r_[g.p, g.q])

    def log_density(u: np.ndarray) -> np.ndarray:
        return sum((g.p.sum() - 1) * u - g.p.sum() * log_sums(g, u) for g in groups)  # type: ignore[return-value]

    u, weights = posterior_grid(log_density, np.linspace(-30, 8, 39) - np.log(max(g.spread for g in groups)))
    shape = np.exp(u)
    events, logs = [g.p.sum() for g in groups], np.array([g.middle + log_sums(g, u) / shape for g in groups])
    return np.exp(grid_quantiles(u, weights)), InverseGammas(events, logs, weights, shape)
