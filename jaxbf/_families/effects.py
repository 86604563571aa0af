"""Effect sizes for reports: standardised differences, ratios and R², each with a 95% interval."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxbf._families import intervals
from jaxbf._protocol.reporting import ClassicalTest, Estimate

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
    return intervals.named([f"{what}, {names[i]} / {names[j]}" for i, j in pairs], [quantiles(*pair) for pair in pairs])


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

    return np.exp(intervals.mixture_quantiles(weights, below, centres[weights.argmax()], widths[weights.argmax()]))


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
    return intervals.mixture_quantiles(weights, lambda x: special.ndtr((x - means) / sds), means[middle], width)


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
