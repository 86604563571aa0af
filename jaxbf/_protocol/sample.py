"""Raw data in the form that models receive."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.padding import padded_width
from jaxbf._engine.precision import EPSILON, namespace
from jaxbf._numerics.elementary import log_ratio
from jaxbf._protocol.ties import Gaps, find_gaps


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

        A model can count otherwise, by `Model.effective_sizes`.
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
