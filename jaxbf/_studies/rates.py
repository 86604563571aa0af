"""A rate with its Monte Carlo error, from the sum of its terms and of their squares."""

import math
from typing import NamedTuple

from scipy import special

# A weighted rate that rests on fewer effective replicates than this has an unreliable standard error.
FEWEST_EFFECTIVE = 100
Z = 1.959963984540054


class Rate(NamedTuple):
    """A mean over replicates with its standard error and 95% interval, and the effective sample size behind it."""

    value: float
    se: float
    low: float
    high: float
    ess: float


UNKNOWN = Rate(*[math.nan] * 5)


class Denominator(NamedTuple):
    """The number of replicates with a result, which is an estimate if they are weighted, and the number of all."""

    valid: float
    attempted: float
    is_weighted: bool

    def standard_error(self, total: float, squares: float) -> float:
        count = self.attempted if self.is_weighted else self.valid
        return math.sqrt(max(squares - total**2 / count, 0)) / self.valid

    def rate(self, total: float, squares: float) -> Rate:
        """Return the rate. Without weights its interval is Clopper and Pearson's, which is exact."""
        n = self.valid
        if not n > 0 or math.isnan(total):
            return UNKNOWN
        value = total / n
        if not self.is_weighted:
            low = special.betaincinv(total, n - total + 1, 0.025) if total else 0.0
            high = special.betaincinv(total + 1, n - total, 0.975) if total < n else 1.0
            return Rate(value, self.standard_error(total, total), low, high, total)
        if not squares:
            return Rate(value, 0.0, 0.0, math.nan, 0.0)
        # The estimate is skewed to the right, so its interval is taken on the log scale.
        se = self.standard_error(total, squares)
        factor = math.exp(Z * se / value)
        return Rate(value, se, min(value / factor, 1.0), min(value * factor, 1.0), total**2 / squares)


def shown(rate: float, high: float = math.nan) -> str:
    """Format a rate so that a small one keeps two digits. A rate without any event shows its upper bound."""
    if math.isnan(rate):
        return ""
    if rate == 0:
        return "0" if math.isnan(high) else f"0 (< {high:.2g})"
    return f"{rate:.4f}" if abs(rate) >= 0.001 else f"{rate:.1e}"
