"""Raw data in the form that models receive, and the rule for when two values count as tied."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.layout import padded_width
from jaxbf._engine.settings import EPSILON, namespace
from jaxbf._numerics.elementary import log_ratio

# The rule for when two values count as tied, and when as close. It takes both NumPy and JAX arrays.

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


def group_extremes(groups: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's least value, and its greatest."""
    return np.array([group.min() for group in groups]), np.array([group.max() for group in groups])


def epsilon_of(values: Any) -> float:
    """Return the machine epsilon of the values' original type. Types coarser than float32 count as float32."""
    first = values[0] if isinstance(values, list | tuple) and len(values) else values
    is_single = str(getattr(first, "dtype", "")).lower().startswith(("float32", "float16", "bfloat16"))
    return float(np.finfo(np.float32).eps) if is_single else EPSILON


# Raw data in the form that models receive.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sample:
    """The groups as the rows of one padded array, so that their sizes are data and cause no recompilation.

    Attributes:
        values: Shape (groups, width). Padding repeats a value of the same group.
        mask: True where a value is an observation.
        logged: Whether ``values`` holds the logs of the data. Studies draw logs for models that set
            ``accepts_logs``, because draws with a small shape underflow.
        epsilon: For each group, the relative precision of the type that it came in; None for float64.
        event: Where a value is an observed failure and not censored; None for complete data.
        exposure: The exposure of each value if the data are counts, and otherwise None.
        covariates: The predictors of each value, on a last axis, for a regression, and otherwise None.
        keeps_unit: Whether logs of lifetimes stay in the data's own unit. Otherwise the first value is the unit.
        trials: The number of trials behind each value if the data are successes out of several, and otherwise None.
        se: The standard error of each value if the data are the effects of studies, and otherwise None.

    >>> import numpy as np
    >>> import jaxbf
    >>> jaxbf.protocol.Sample(np.array([[1.0, 2.0, 1.0]]), mask=np.array([[True, True, False]])).n
    array([2.])
    """

    values: Array
    mask: Array
    logged: bool = field(default=False, metadata={"static": True})
    epsilon: Any = None
    event: Any = None
    exposure: Any = None
    covariates: Any = None
    keeps_unit: bool = field(default=False, metadata={"static": True})
    trials: Any = None
    se: Any = None

    @property
    def n(self) -> Array:
        """The size of each group, as floats."""
        return self.mask.sum(axis=1).astype(self.values.dtype)

    @property
    def informative(self) -> Array:
        """The effective size of each group in fractions: its values, events or trials, or its total count.

        A model can count otherwise, by the mixin `OwnSizes`.
        """
        is_totalled = self.exposure is not None and self.covariates is None
        terms = self.values if is_totalled else self.event if self.trials is None else self.trials
        return self.n if terms is None else jnp.where(self.mask, terms, 0).sum(axis=1).astype(self.values.dtype)

    def mean(self, terms: Array) -> Array:
        """Return the mean over each group of ``terms``, which is shaped like ``values``."""
        return jnp.where(self.mask, terms, 0).sum(axis=1) / self.n

    def extremes(self) -> tuple[Array, Array, Any]:
        """Return each group's least value, its greatest value, and its precision."""
        values = jax.lax.stop_gradient(self.values)
        return (
            values.min(axis=1),
            values.max(axis=1),
            jnp.full(len(values), EPSILON if self.epsilon is None else self.epsilon),
        )

    def gaps(self, positive: bool) -> Gaps:
        """Return the differences below which two values of a group count as tied."""
        low, high, epsilon = self.extremes()
        return find_gaps(low, high, self.n, epsilon, positive and not self.logged)

    def log_ratio(self, top: Array, bottom: Array) -> Array:
        """Return the log of the ratio of two of these data's values, with full precision when they are close."""
        return top - bottom if self.logged else log_ratio(top, bottom)


def pack(groups: Sequence[Any], width: int | None = None, epsilon: Any = None) -> Sample:
    """Return the groups padded into a `Sample`.

    NumPy groups get a rounded-up width, so that similar sizes share code.
    """
    sizes = np.array([len(group) for group in groups])
    xp = namespace(list(groups))
    width = width or (padded_width(int(sizes.max())) if xp is np else int(sizes.max()))
    values = xp.stack([xp.pad(group, (0, width - len(group))) for group in groups])
    mask = np.arange(width)[None, :] < sizes[:, None]
    return Sample(xp.where(mask, values, values[:, :1]), mask, False, epsilon)  # type: ignore[arg-type]
