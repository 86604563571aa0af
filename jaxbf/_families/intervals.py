"""Posterior medians and 95% intervals, for reports. NumPy and SciPy compute them, so nothing compiles."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbf._protocol.reporting import Estimate

LEVELS = np.array([0.5, 0.025, 0.975])
_DEPTH, _BISECTIONS = 22.0, 44


def named(names: Sequence[str], quantiles: Any) -> list[Estimate]:
    return [Estimate(name, *map(float, row)) for name, row in zip(names, quantiles, strict=True)]


def student(names: Sequence[str], centre: Any, scale: Any, freedom: Any) -> list[Estimate]:
    from scipy import special

    return named(names, centre[:, None] + scale[:, None] * special.stdtrit(np.reshape(freedom, (-1, 1)), LEVELS))


def gamma_quantiles(shape: Any, inverse: bool = False) -> np.ndarray:
    """Return the `LEVELS` quantiles of gamma variables of these shapes, or of their reciprocals, on a last axis."""
    from scipy import special

    shape = np.asarray(shape)[..., None]
    return 1 / special.gammainccinv(shape, LEVELS) if inverse else special.gammaincinv(shape, LEVELS)


def posterior_grid(
    log_density: Callable[[np.ndarray], np.ndarray], start: np.ndarray, count: int = 128
) -> tuple[np.ndarray, np.ndarray]:
    """Return grid points and their posterior probabilities.

    Each round adds ``count`` points where the mass may be, so the grid adapts to peaks of any width.
    """
    x = np.unique(start)
    logs = np.nan_to_num(log_density(x), nan=-np.inf)
    for number in range(12):
        height = np.maximum(logs[1:], logs[:-1]) - logs.max()
        if number > 1 and (np.diff(x) * np.exp(height)).max() < 2 / count * np.trapezoid(np.exp(logs - logs.max()), x):
            break
        share = np.append(0, np.cumsum(np.diff(x) * np.exp(np.maximum(height / 3, -300))))
        new = np.interp((np.arange(count) + 0.382 * (number + 1) % 1) / count * share[-1], share, x)
        x, first = np.unique(np.append(x, new), return_index=True)
        logs = np.append(logs, np.nan_to_num(log_density(new), nan=-np.inf))[first]
    weights = np.exp(logs - logs.max()) * np.gradient(x)
    # One negligible point is retained on each side of a peak, to show where the gap to the next peak begins.
    matters = np.convolve(weights > 1e-9 * weights.sum(), [1, 1, 1], "same") * weights > 0
    return x[matters], weights[matters] / weights[matters].sum()


def spread_about(centres: Any, widths: Any, count: int = 41) -> np.ndarray:
    """Return points that reach a million widths from each centre."""
    return np.ravel(
        np.reshape(centres, (-1, 1)) + np.reshape(widths, (-1, 1)) * np.sinh(np.linspace(-14.5, 14.5, count))
    )


def common_mean(moments: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the `posterior_grid` of the mean that normal groups with their own variances share."""
    n, centre, spread = (part[:, None] for part in moments[:3])
    return posterior_grid(
        lambda mean: -(n / 2 * np.log1p(((mean - centre) / spread) ** 2)).sum(axis=0),
        spread_about(centre, spread / np.sqrt(n)),
        512,
    )


def grid_quantiles(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    density = np.exp(_refined(x, np.log(weights / np.gradient(x)), 16))
    x = np.interp(np.arange(len(density)) / 16, np.arange(len(x)), x)
    total = np.append(0, np.cumsum(np.diff(x) * (density[1:] + density[:-1])))
    return np.interp(LEVELS * total[-1], total, x)


def _refined(x: np.ndarray, y: np.ndarray, parts: int) -> np.ndarray:
    """Return the monotone cubic through the points (PCHIP), at ``parts`` even steps in each interval.

    Importing SciPy's would take a fifth of the wait for a first report.
    """
    step, rise = np.diff(x), np.diff(y)
    slope, (left, right) = rise / step, (2 * step[1:] + step[:-1], step[1:] + 2 * step[:-1])
    product = np.maximum(slope[:-1] * slope[1:], 0)
    inner = (left + right) * product / np.where(product > 0, left * slope[1:] + right * slope[:-1], 1)
    # The ends lie far in the tails, where a secant is close enough.
    tangent, t = np.r_[slope[0], inner, slope[-1]], np.arange(parts)[:, None] / parts
    bend = (1 - t) * (tangent[:-1] * step - rise) - t * (tangent[1:] * step - rise)
    return np.append((y[:-1] + t * rise + t * (1 - t) * bend).T, y[-1])


def mixture_quantiles(
    weights: np.ndarray, below: Callable[[np.ndarray], np.ndarray], middle: Any, width: Any
) -> np.ndarray:
    """Return the `LEVELS` quantiles of a mixture, by bisection.

    Given a column of points, ``below`` returns each component's distribution function at them, on a last axis.
    """
    place, step = np.zeros(len(LEVELS)), 16.0
    for _ in range(_BISECTIONS):
        place, step = (
            place + np.where(below(middle + width * np.sinh(place)[:, None]) @ weights < LEVELS, step, -step),
            step / 2,
        )
    return middle + width * np.sinh(place)


def inverse_gamma_mixture(weights: np.ndarray, shape: Any, log_scale: np.ndarray, power: Any = 1.0) -> np.ndarray:
    """Return quantiles of θ, where in each component θ^power is exp(``log_scale``·power) over a gamma variable."""
    from scipy import special

    def below(y: np.ndarray) -> np.ndarray:
        return special.gammaincc(shape, np.exp(np.minimum(power * (log_scale - y), 700)))

    centres, widths = log_scale - np.log(shape) / power, np.ones_like(weights) / (power * np.sqrt(shape))
    return np.exp(mixture_quantiles(weights, below, centres[weights.argmax()], widths[weights.argmax()]))


def conditional_grid(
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


class SharedAndOwn(NamedTuple):
    """The posterior of a shared parameter on a grid, and given each of its values, that of each group's own parameter.

    ``own`` holds for each group the points and the distribution function at them, with a row for each shared value.
    """

    shared: np.ndarray
    weights: np.ndarray
    own: list[tuple[np.ndarray, np.ndarray]]
    widths: Sequence[float]

    def of_shared(self) -> np.ndarray:
        return grid_quantiles(self.shared, self.weights)

    def of_group(self, group: int) -> np.ndarray:
        (own, below), width = self.own[group], self.widths[group]
        middle = own[self.weights.argmax(), own.shape[1] // 2]
        points = middle + width * np.sinh(np.linspace(-1, 1, 4001) * np.arcsinh(600 / width))
        mixed = self.weights @ [np.interp(points, *row) for row in zip(own, below, strict=True)]
        return np.interp(LEVELS, mixed, points)

    def of_difference(self, first: int, second: int) -> np.ndarray:
        """Return the quantiles of the first group's parameter less the second's."""
        if self.widths[first] < self.widths[second]:
            # The sum runs over the narrower density, on whose grid the wider distribution function is smooth.
            return -self.of_difference(second, first)[[0, 2, 1]]
        (own, below), (other, other_below) = self.own[first], self.own[second]
        width, mass = self.widths[first], np.gradient(other_below, axis=1)
        middle = np.subtract(*(x[self.weights.argmax(), x.shape[1] // 2] for x in (own, other)))
        points = middle + width * np.sinh(np.linspace(-1, 1, 801) * np.arcsinh(600 / width))
        rows = zip(own, below, other, mass, strict=True)
        mixed = self.weights @ [np.interp(points[:, None] + y, x, f) @ p / p.sum() for x, f, y, p in rows]
        return np.interp(LEVELS, mixed, points)


def shared_and_own(
    log_prior: Callable[[np.ndarray], np.ndarray],
    groups: Sequence[Callable[..., np.ndarray]],
    widths: Sequence[float],
    start: float,
) -> SharedAndOwn:
    """Return the posterior of a shared parameter near ``start``, and of each group's own parameter near 0."""

    def given(shared: np.ndarray, count: int) -> list[tuple[np.ndarray, ...]]:
        return [
            conditional_grid(lambda own, group=group: group(shared[:, None], own), len(shared), width, count)  # type: ignore[misc]
            for group, width in zip(groups, widths, strict=True)
        ]

    shared, weights = posterior_grid(
        lambda u: log_prior(u) + sum(part[2] for part in given(u, 48)), start + 2 * np.sinh(np.linspace(-3, 3, 19)), 40
    )
    return SharedAndOwn(shared, weights, [(own, below) for own, below, _ in given(shared, 256)], widths)
