"""Estimates for reports: posterior medians with 95% intervals, and effect sizes."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbf._observations import Censored
from jaxbf._protocol.reporting import ClassicalTest, Estimate

# Posterior medians and 95% intervals, for reports. NumPy and SciPy compute them, so nothing compiles.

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


# Effect sizes for reports: standardised differences, ratios and R², each with a 95% interval.

# With more groups than this, each is compared with the first alone.
FEW_GROUPS = 4
# From this shape on, the log of a gamma variable is normal to more digits than a report shows.
_NORMAL_SHAPE = 1e8
_MOST_STRETCH = 5


def compared(groups: int) -> list[tuple[int, int]]:
    """Return the pairs of groups that a report compares."""
    return (
        list(itertools.combinations(range(groups), 2)) if groups <= FEW_GROUPS else [(0, j) for j in range(1, groups)]
    )


def ratios(what: str, names: Sequence[str], quantiles: Callable[[int, int], Any]) -> list[Estimate]:
    """Return a ratio for each compared pair of groups. ``quantiles(i, j)`` gives those of group i over group j."""
    pairs = compared(len(names))
    return named([f"{what}, {names[i]} / {names[j]}" for i, j in pairs], [quantiles(*pair) for pair in pairs])


def on_one_axis(means: list[Estimate], differences: list[Estimate]) -> list[Estimate]:
    """Return the means and their differences, or only the differences if the means are too far off to share an axis."""

    def span(estimates: list[Estimate]) -> float:
        return max(0, *(one.high for one in estimates)) - min(0, *(one.low for one in estimates))

    is_squashed = differences and span(means + differences) > _MOST_STRETCH * span(differences)
    return differences if is_squashed else means + differences


def gamma_ratio(log_factor: Any, top: Any, bottom: Any, weights: Any = 1.0, power: Any = 1.0) -> np.ndarray:
    """Return the quantiles of exp(``log_factor``)·(G / G′)^(1 / ``power``), for gamma variables of these two shapes.

    With ``weights`` it is a mixture, and each other argument may have a value for each component.
    """
    from scipy import special

    log_factor, top, bottom, weights, power = np.broadcast_arrays(
        *map(np.atleast_1d, (log_factor, top, bottom, weights, power))
    )
    centres, widths = log_factor + np.log(top / bottom) / power, np.sqrt(1 / top + 1 / bottom) / power

    def below(y: np.ndarray) -> np.ndarray:
        if np.minimum(top, bottom)[weights.argmax()] > _NORMAL_SHAPE:
            return special.ndtr((y - centres) / widths)
        logit = power * (y - log_factor)
        # The smaller of the two shares keeps its digits.
        share = special.expit(-abs(logit))
        return np.where(logit < 0, special.betainc(top, bottom, share), 1 - special.betainc(bottom, top, share))

    return np.exp(mixture_quantiles(weights, below, centres[weights.argmax()], widths[weights.argmax()]))


def _sd_nodes(freedom: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return values of σ over its estimate, and their posterior probabilities."""
    from scipy import special

    z = np.linspace(-6, 6, count)
    weights = np.exp(-z * z / 2)
    return np.sqrt(freedom / special.chdtri(freedom, special.ndtr(z))), weights / weights.sum()


def _normal_mixture(weights: np.ndarray, means: np.ndarray, sds: np.ndarray) -> np.ndarray:
    from scipy import special

    middle = weights.argmax()
    width = sds[middle] + np.sqrt(weights @ (means - means[middle]) ** 2)
    return mixture_quantiles(weights, lambda x: special.ndtr((x - means) / sds), means[middle], width)


def standardised(difference: float, error: float, freedom: float) -> np.ndarray:
    """Return the posterior quantiles of a difference over σ, given it and its standard error in units of the SD."""
    sd, weights = _sd_nodes(freedom, 801)
    return _normal_mixture(weights, difference / sd, np.full_like(sd, error))


def standardised_by_average(difference: float, sds: np.ndarray, n: np.ndarray) -> np.ndarray:
    """Return the posterior quantiles of a difference of two means over the root of their average variance."""
    (first, down), (second, across) = (_sd_nodes(size - 1, 101) for size in n)
    first, second = np.meshgrid((first * sds[0]) ** 2, (second * sds[1]) ** 2, indexing="ij")
    unit, error = np.sqrt((first + second) / 2).ravel(), np.sqrt(first / n[0] + second / n[1]).ravel()
    return _normal_mixture(np.outer(down, across).ravel(), difference / unit, error / unit)


def r_squared(test: ClassicalTest, rows: float) -> Estimate:
    """Return the observed R² behind an F test, with the confidence interval from the noncentral F distribution.

    A posterior under flat priors would overstate it further, by about the number of coefficients over n.
    """
    from scipy import special

    f, top, bottom = float(test.statistic), *map(float, test.df)

    def below(share: np.ndarray) -> np.ndarray:
        shift = rows * share / (1 - share)
        # SciPy's series is slow for a large noncentrality, where Patnaik's central approximation is accurate.
        far = special.fdtr((top + shift) ** 2 / (top + 2 * shift), bottom, f * top / (top + shift))
        near = special.ncfdtr(top, bottom, np.minimum(shift, 1e4), f)
        return np.where((shift > 1e4) | np.isnan(near), far, near)

    ends, observed = np.full(2, 0.5), top * f / (top * f + bottom)
    for step in 0.5 ** np.arange(2, 46):
        ends = ends + np.where(below(ends) > [0.975, 0.025], step, -step)
    low, high = np.round(ends, 12).tolist()
    return Estimate("R²", observed, min(low, observed), max(high, observed))


# Posterior estimates for positive data, which may be censored.

_MOST_POINTS = 48


class Scales(NamedTuple):
    """Functions that return posterior quantiles: of one group's mean or scale, and of one group's over another's."""

    of_group: Callable[[int], np.ndarray]
    of_ratio: Callable[[int, int], np.ndarray]


def _inverse_gammas(weights: Any, shapes: Sequence[Any], log_scales: Sequence[Any], power: Any = 1.0) -> Scales:
    """Return scales that are mixtures of exp(log_scale) / G^(1 / power), with a gamma variable G for each group."""
    return Scales(
        lambda i: inverse_gamma_mixture(weights, shapes[i], log_scales[i], power),
        lambda i, j: gamma_ratio(log_scales[i] - log_scales[j], shapes[j], shapes[i], weights, power),
    )


def _on_grids(found: SharedAndOwn, middles: Sequence[float]) -> Scales:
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
        lambda i: time[i] * gamma_quantiles(events[i], inverse=True),
        lambda i, j: gamma_ratio(np.log(time[i]) - np.log(time[j]), events[j], events[i]),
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

    u, weights = posterior_grid(log_density, np.linspace(-30, 8, 39) - np.log(max(g.spread for g in groups)))
    shape = np.exp(u)
    events, logs = [g.p.sum() for g in groups], [g.middle + log_sums(g, u) / shape for g in groups]

    def hazard_ratio(i: int, j: int) -> np.ndarray:
        return gamma_ratio(shape * (logs[j] - logs[i]), events[i], events[j], weights)

    return np.exp(grid_quantiles(u, weights)), _inverse_gammas(weights, events, logs, shape), hazard_ratio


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

    u, weights = posterior_grid(log_density, np.linspace(-30, 8, 39) + np.log(n.sum() / within.sum()))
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
    found = shared_and_own(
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
    found = shared_and_own(np.zeros_like, [log_density], [g.spread / g.p.sum() ** 0.5], start)
    return np.exp(found.of_shared())


def inverse_gaussian_means(n: np.ndarray, log_means: np.ndarray, within: np.ndarray) -> Scales:
    """Return the posterior of the means, in the unit in which ``log_means`` were taken."""

    def log_density(size: float, log_mean: float) -> Any:
        return lambda u, y: -0.5 * (y + size * np.exp(u - log_mean) * np.expm1(-y) ** 2)

    start = np.log(n.sum() / within.sum())
    widths = np.minimum(np.exp(0.5 * (log_means - start)) / np.sqrt(n), 1)
    found = shared_and_own(
        lambda u: 0.5 * (n.sum() * u - within.sum() * np.exp(u)), list(map(log_density, n, log_means)), widths, start
    )
    return _on_grids(found, list(log_means))
