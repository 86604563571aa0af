"""Estimates for reports: posterior medians with 95% intervals, and effect sizes."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxbf._protocol.reporting import ClassicalTest, Estimate

# Posterior medians and 95% intervals, for reports. NumPy and SciPy compute them, so nothing compiles.

LEVELS = np.array([0.5, 0.025, 0.975])
_BISECTIONS = 44


def named(names: Sequence[str], quantiles: Any) -> list[Estimate]:
    return [Estimate(name, *map(float, row)) for name, row in zip(names, quantiles, strict=True)]


def student(names: Sequence[str], centre: Any, scale: Any, freedom: Any) -> list[Estimate]:
    from scipy import special

    return named(names, centre[:, None] + scale[:, None] * special.stdtrit(np.reshape(freedom, (-1, 1)), LEVELS))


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


# Effect sizes for reports: standardised differences, ratios and R², each with a 95% interval.

# With more groups than this, each is compared with the first alone.
FEW_GROUPS = 4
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
