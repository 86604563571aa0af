"""A rate with its Monte Carlo error, from the sum of its terms and of their squares."""

import math
from typing import NamedTuple

from scipy import special

# A weighted rate that rests on fewer effective replicates than this has an unreliable standard error.
FEWEST_EFFECTIVE = 100
# A mean weight this far from 1 is off whatever its standard error. An event with this share of the squared weights
# holds the largest of them.
_FAR, _HOLDS_LARGEST = 0.1, 0.01
Z = 1.959963984540054


class Rate(NamedTuple):
    """A mean over replicates with its standard error and 95% interval, and the effective sample size behind it.

    A weighted rate is not ``reliable`` if that size is small, or if it holds the largest of weights that are off.
    """

    value: float
    se: float
    low: float
    high: float
    ess: float
    reliable: bool = True


UNKNOWN = Rate(math.nan, math.nan, math.nan, math.nan, math.nan)


class Denominator(NamedTuple):
    """The number of all replicates, which every rate is over, and if they are weighted the sums of w and w²."""

    replicates: float
    weights: tuple[float, float] | None = None

    def standard_error(self, total: float, squares: float) -> float:
        return math.sqrt(max(squares - total**2 / self.replicates, 0)) / self.replicates

    @property
    def missing_weight(self) -> float:
        """Return how far the weights' mean falls short of 1, or 0 if it is near enough.

        A proposal that seldom draws some of the truth's data leaves their weight out of the rates and of their errors.
        """
        if self.weights is None:
            return 0.0
        missing = 1 - self.weights[0] / self.replicates
        return missing if abs(missing) > min(max(3 * self.standard_error(*self.weights), 0.01), _FAR) else 0.0

    def rate(self, total: float, squares: float) -> Rate:
        """Return the rate. Without weights its interval is Clopper and Pearson's, which is exact."""
        n = self.replicates
        if math.isnan(total):
            return UNKNOWN
        value = total / n
        if self.weights is None:
            low = special.betaincinv(total, n - total + 1, 0.025) if total else 0.0
            high = special.betaincinv(total + 1, n - total, 0.975) if total < n else 1.0
            return Rate(value, self.standard_error(total, total), low, high, total)
        if not squares:
            return Rate(value, 0.0, 0.0, math.nan, 0.0, False)
        # The estimate is skewed to the right, so its interval is taken on the log scale.
        se, ess = self.standard_error(total, squares), total**2 / squares
        factor = math.exp(Z * se / value)
        # What is missing lies beyond the largest weights, so it does not touch a rare event with small ones.
        missing = self.missing_weight * (squares > _HOLDS_LARGEST * self.weights[1])
        low, high = value / factor + min(missing, 0), value * factor + max(missing, 0)
        return Rate(
            value, se, min(max(low, 0.0), 1.0), min(high, 1.0), ess, bool(ess >= FEWEST_EFFECTIVE and not missing)
        )


def shown(rate: float, high: float = math.nan) -> str:
    """Format a rate so that a small one keeps two digits. A rate without any event shows its upper bound."""
    if math.isnan(rate):
        return ""
    if rate == 0:
        return "0" if math.isnan(high) else f"0 (< {high:.2g})"
    return f"{rate:.4f}" if abs(rate) >= 0.001 else f"{rate:.1e}"
