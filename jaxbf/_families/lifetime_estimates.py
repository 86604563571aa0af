"""Posterior estimates for positive data, which may be censored."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbf._families import effects, intervals
from jaxbf._observations import Censored

_MOST_POINTS = 48


class Scales(NamedTuple):
    """Functions that return posterior quantiles: of one group's mean or scale, and of one group's over another's."""

    of_group: Callable[[int], np.ndarray]
    of_ratio: Callable[[int, int], np.ndarray]


def _inverse_gammas(weights: Any, shapes: Sequence[Any], log_scales: Sequence[Any], power: Any = 1.0) -> Scales:
    """Return scales that are mixtures of exp(log_scale) / G^(1 / power), with a gamma variable G for each group."""
    return Scales(
        lambda i: intervals.inverse_gamma_mixture(weights, shapes[i], log_scales[i], power),
        lambda i, j: effects.gamma_ratio(log_scales[i] - log_scales[j], shapes[j], shapes[i], weights, power),
    )


def _on_grids(found: intervals.SharedAndOwn, middles: Sequence[float]) -> Scales:
    """Return scales whose logs are the groups' own parameters plus these ``middles``."""
    return Scales(
        lambda i: np.exp(middles[i] + found.of_group(i)),
        lambda i, j: np.exp(middles[i] - middles[j] + found.of_difference(i, j)),
    )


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


def times_of(group: Any, most: int = _MOST_POINTS) -> Times:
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


def exponential_means(data: Sequence[Any]) -> Scales:
    totals = [(g.time.sum(), g.event.sum()) if isinstance(g, Censored) else (g.sum(), len(g)) for g in data]
    time, events = np.array(totals, float).T
    return Scales(
        lambda i: time[i] * intervals.gamma_quantiles(events[i], inverse=True),
        lambda i, j: effects.gamma_ratio(np.log(time[i]) - np.log(time[j]), events[j], events[i]),
    )


def weibull(data: Sequence[Any]) -> tuple[np.ndarray, Scales, Callable[[int, int], np.ndarray]]:
    """Return posterior quantiles of the common shape, the scales, and a function for the quantiles of a hazard ratio.

    Given the shape k, scale^k is Σ time^k over a gamma variable.
    """
    from scipy.special import logsumexp

    groups = [times_of(group, 1024) for group in data]

    def log_sums(g: Times, u: np.ndarray) -> np.ndarray:
        return logsumexp(np.exp(u)[:, None] * np.r_[g.x, g.c], axis=1, b=np.r_[g.p, g.q])

    def log_density(u: np.ndarray) -> np.ndarray:
        return sum((g.p.sum() - 1) * u - g.p.sum() * log_sums(g, u) for g in groups)  # type: ignore[return-value]

    u, weights = intervals.posterior_grid(log_density, np.linspace(-30, 8, 39) - np.log(max(g.spread for g in groups)))
    shape = np.exp(u)
    events, logs = [g.p.sum() for g in groups], [g.middle + log_sums(g, u) / shape for g in groups]

    def hazard_ratio(i: int, j: int) -> np.ndarray:
        return effects.gamma_ratio(shape * (logs[j] - logs[i]), events[i], events[j], weights)

    return np.exp(intervals.grid_quantiles(u, weights)), _inverse_gammas(weights, events, logs, shape), hazard_ratio


def _log_gamma_kernel(shape: np.ndarray) -> np.ndarray:
    """Return shape·log(shape) − shape − log Γ(shape), without cancellation."""
    from scipy.special import gammaln

    return np.where(
        shape > 1e4, 0.5 * np.log(shape / (2 * np.pi)) - 1 / (12 * shape), shape * (np.log(shape) - 1) - gammaln(shape)
    )


def _log_gamma_prior(u: np.ndarray) -> np.ndarray:
    """Return the log prior density of u, the log shape."""
    from scipy.special import zeta

    shape = np.exp(u)
    return 0.5 * np.log(np.where(shape > 1e4, 0.5 + 1 / (6 * shape), shape * (shape * zeta(2, shape) - 1)))


def gamma_means(n: np.ndarray, within: np.ndarray, log_means: np.ndarray) -> Scales:
    """Return the posterior of the means, for uncensored data.

    Given the shape ν, a mean is ν·Σx over a gamma variable of shape nν.
    """

    def log_density(u: np.ndarray) -> np.ndarray:
        shape = np.exp(u)
        return (
            _log_gamma_prior(u)
            + n.sum() * _log_gamma_kernel(shape)
            - _log_gamma_kernel(n[:, None] * shape).sum(axis=0)
            - shape * within.sum()
        )

    u, weights = intervals.posterior_grid(log_density, np.linspace(-30, 8, 39) + np.log(n.sum() / within.sum()))
    return _inverse_gammas(weights, list(n[:, None] * np.exp(u)), list((log_means + np.log(n))[:, None] + u))


def censored_gamma_means(data: Sequence[Any]) -> Scales:
    from scipy.special import gammaincc

    def log_density(g: Times) -> Any:
        excess = np.log1p(g.p @ np.expm1(g.x) / g.p.sum())

        def at(u: np.ndarray, y: np.ndarray) -> np.ndarray:
            shape = np.exp(u)
            lasting = np.log(gammaincc(shape[..., None], shape[..., None] * np.exp(g.c - y[..., None]))) @ g.q
            return g.p.sum() * (_log_gamma_kernel(shape) - shape * (np.expm1(excess - y) + y)) + lasting

        return at

    groups = list(map(times_of, data))
    spread = max(g.spread for g in groups)
    found = intervals.shared_and_own(
        _log_gamma_prior,
        list(map(log_density, groups)),
        [spread / g.p.sum() ** 0.5 for g in groups],
        -2 * np.log(spread),
    )
    return _on_grids(found, [g.middle for g in groups])


def genexp_shape(group: Any) -> np.ndarray:
    g = times_of(group, 96)

    def log_cdf(y: np.ndarray) -> np.ndarray:
        """Return log(1 − exp(−exp y))."""
        return np.where(y < -30, y, np.where(y < 0, np.log(-np.expm1(-np.exp(y))), np.log1p(-np.exp(-np.exp(y)))))

    def log_density(u: np.ndarray, own: np.ndarray) -> np.ndarray:
        # A large shape moves the bulk of the data to about log(shape) times the scale, so the rate is shifted to match.
        shape, log_rate = np.exp(u)[..., None], (own + np.log(np.logaddexp(1, u)))[..., None]
        events = (log_rate + g.x - np.exp(log_rate + g.x) + (shape - 1) * log_cdf(log_rate + g.x)) @ g.p
        return g.p.sum() * u + events + np.log(-np.expm1(shape * log_cdf(log_rate + g.c))) @ g.q

    start = min(1 / g.spread, 600) - np.log1p(g.spread)
    found = intervals.shared_and_own(np.zeros_like, [log_density], [g.spread / g.p.sum() ** 0.5], start)
    return np.exp(found.of_shared())


def inverse_gaussian_means(n: np.ndarray, log_means: np.ndarray, within: np.ndarray) -> Scales:
    """Return the posterior of the means, in the unit in which ``log_means`` were taken."""

    def log_density(size: float, log_mean: float) -> Any:
        return lambda u, y: -0.5 * (y + size * np.exp(u - log_mean) * np.expm1(-y) ** 2)

    start = np.log(n.sum() / within.sum())
    widths = np.minimum(np.exp(0.5 * (log_means - start)) / np.sqrt(n), 1)
    found = intervals.shared_and_own(
        lambda u: 0.5 * (n.sum() * u - within.sum() * np.exp(u)), list(map(log_density, n, log_means)), widths, start
    )
    return _on_grids(found, list(log_means))
