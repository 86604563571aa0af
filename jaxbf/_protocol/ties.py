"""The rule for when two values count as tied, and when as close. It takes both NumPy and JAX arrays."""

from typing import Any, NamedTuple

import numpy as np

from jaxbf._engine.precision import EPSILON, namespace

# Values are tied within this many units in the last place, or within this share of their group's range.
_LAST_PLACES, _SHARE = 4, 1e-11


class Gaps(NamedTuple):
    """Each group's relative precision, and the largest gaps at which a pair counts as tied and as close.

    If ``relative`` is true, as for positive data, the gaps are fractions of the pair's smaller value.
    """

    epsilon: Any
    tied: Any
    close: Any
    relative: Any

    def of(self, group: Any) -> "Gaps":
        return Gaps(self.epsilon[group], self.tied[group], self.close[group], self.relative)

    def are_tied(self, one: Any, other: Any) -> Any:
        return within_rounding(one, other, self.epsilon) | self._within(one, other, self.tied)

    def are_close(self, one: Any, other: Any) -> Any:
        return self._within(one, other, self.close) & ~self.are_tied(one, other)

    def _within(self, one: Any, other: Any, gap: Any) -> Any:
        return abs(one - other) <= (gap * namespace(one, other).minimum(one, other) if self.relative else gap)


def find_gaps(low: Any, high: Any, n: Any, epsilon: Any, relative: bool) -> Gaps:
    """Return the thresholds for ties and close pairs, from each group's extremes.

    They are set so that continuous data have about three close pairs over all the groups.
    """
    xp = namespace(low, high, n)
    span = xp.log(high) - xp.log(low) if relative else 2 * (high / 2 - low / 2)
    tied, close = _SHARE * span, span * xp.minimum(3 / xp.maximum(n * (n - 1), 1), 0.05) / len(n)
    return Gaps(epsilon, tied, xp.expm1(xp.minimum(close, 0.05)) if relative else close, relative)


def within_rounding(one: Any, other: Any, epsilon: Any) -> Any:
    xp = namespace(one, other)
    power_of_two = (xp.maximum(abs(one), abs(other)).view(np.int64) & (0x7FF << 52)).view(np.float64)
    return abs(one - other) <= _LAST_PLACES * epsilon * power_of_two


def may_be_noise(low: Any, high: Any, epsilon: Any, logged: bool = False) -> Any:
    """Return whether a group varies, but by no more than the rounding error that a subtraction can leave."""
    xp = namespace(low, high)
    size = 1.0 if logged else xp.maximum(abs(low), abs(high))
    return ~within_rounding(low, high, epsilon) & (high - low <= xp.maximum(_SHARE, 64 * epsilon) * size)


def epsilon_of(values: Any) -> float:
    """Return the machine epsilon of the values' original type. Types coarser than float32 count as float32."""
    first = values[0] if isinstance(values, list | tuple) and len(values) else values
    is_single = str(getattr(first, "dtype", "")).lower().startswith(("float32", "float16", "bfloat16"))
    return float(np.finfo(np.float32).eps) if is_single else EPSILON
