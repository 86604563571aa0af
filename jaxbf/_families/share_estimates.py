"""Shares, their differences and ratios, and Cramér's V, for reports. NumPy and SciPy compute them."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxbf._families import effects, intervals
from jaxbf._protocol.reporting import Estimate


def shares(shapes: np.ndarray, names: Sequence[str], categories: Sequence[str]) -> list[Estimate]:
    """Return each group's share of each category, or of the first of two, given the Dirichlet posteriors' shapes."""
    from scipy import special

    cells = [
        (row, column) for column in range(len(categories) if len(categories) > 2 else 1) for row in range(len(names))
    ]
    return intervals.named(
        [f"share of {categories[column]}" + f" in {names[row]}" * (len(names) > 1) for row, column in cells],
        [special.betaincinv(shapes[cell], shapes[cell[0]].sum() - shapes[cell], intervals.LEVELS) for cell in cells],
    )


def comparisons(shapes: np.ndarray, names: Sequence[str]) -> list[Estimate]:
    """Return the differences, odds ratios and ratios of the groups' shares, given the beta posteriors' shapes."""
    from scipy import special

    def contrast(
        first: int, second: int, link: Callable[..., np.ndarray], inverse: Callable[..., np.ndarray]
    ) -> np.ndarray:
        """Return the quantiles of link(first share) − link(second share)."""
        spans = [np.ptp(link(special.betaincinv(*shapes[at], [0.16, 0.84]))) for at in (first, second)]
        if spans[0] < spans[1]:
            # The sum runs over the narrower posterior, on whose grid the wider distribution function is smooth.
            return -contrast(second, first, link, inverse)[[0, 2, 1]]
        z = np.linspace(-5, 5, 401)
        other, weights = (
            link(special.betaincinv(*shapes[second], special.ndtr(z)).clip(1e-300, 1 - 1e-16)),
            np.exp(-z * z / 2),
        )
        middle = link(special.betaincinv(*shapes[first], 0.5)) - other[200]

        def below(x: np.ndarray) -> np.ndarray:
            return special.betainc(*shapes[first], inverse(x + other).clip(0, 1))

        return intervals.mixture_quantiles(weights / weights.sum(), below, middle, spans[0])

    pairs = effects.compared(len(names))
    labels = [f"difference in shares, {names[i]} − {names[j]}" for i, j in pairs]
    return [
        *intervals.named(labels, [contrast(*pair, np.asarray, np.asarray) for pair in pairs]),
        *effects.ratios("odds ratio", names, lambda i, j: np.exp(contrast(i, j, special.logit, special.expit))),
        *effects.ratios("ratio of shares", names, lambda i, j: np.exp(contrast(i, j, np.log, np.exp))),
    ]


def cramers_v(counts: np.ndarray) -> list[Estimate]:
    """Return the observed Cramér's V, with the confidence interval from the noncentral χ² distribution."""
    from scipy import special

    counts = counts[:, counts.any(axis=0)]
    if min(counts.shape) < 2:
        return []
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    statistic, freedom = ((counts - expected) ** 2 / expected).sum(), np.prod(np.subtract(counts.shape, 1))
    most, ends = counts.sum() * (min(counts.shape) - 1), np.full(2, 0.5)
    for step in 0.5 ** np.arange(2, 40):
        shift = most * ends**2
        # SciPy's series is slow for a large noncentrality, where Patnaik's central approximation is accurate.
        far = special.chdtr(
            (freedom + shift) ** 2 / (freedom + 2 * shift), statistic * (freedom + shift) / (freedom + 2 * shift)
        )
        below = np.where(shift > 1e4, far, special.chndtr(min(statistic, 1e5), freedom, np.minimum(shift, 1e4)))
        ends = ends + np.where(below > [0.975, 0.025], step, -step)
    observed, (low, high) = float(np.sqrt(statistic / most)), np.round(ends, 10).tolist()
    return [Estimate("Cramér's V", observed, min(low, observed), max(high, observed))]
