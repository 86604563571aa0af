"""Summary statistics, which stand in for the raw data in the fractional Bayes factors."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._errors import InputError
from jaxbf._inputs.kinds.base import DataKind, check_spread, flag, group_status
from jaxbf._protocol.model import Model
from jaxbf._protocol.summaries import Summary
from jaxbf._status import Status, has_value


class SummaryData(DataKind):
    """Data that come as a `Summary`."""

    @staticmethod
    def read(model: Model, summary: Summary) -> tuple[Summary, tuple[str, ...]]:
        """Return the summary with float64 arrays as its columns, and the names of its groups."""
        if model.summary_type is None or not isinstance(summary, model.summary_type):
            name = model.summary_type.__name__ if model.summary_type else ""
            wanted = f"raw data or a {name}" if name and not model.data_kind.has_predictors else "the raw data"
            raise InputError(f"{type(model).__name__} cannot use a {type(summary).__name__}; pass {wanted}.")
        return summary._as_arrays()

    def check(self, model: Model, names: tuple[str, ...], data: Summary, epsilon: None) -> None:
        with np.errstate(all="ignore"):
            data._require_possible(names)
            spread = data._spread()
        check_spread(model, names, spread == 0)

    def pack(self, data: Summary, epsilon: None, width: int | None = None) -> Summary:
        return data

    def may_be_noise(self, data: Summary, epsilon: None) -> np.ndarray:
        return data._may_be_noise()

    @staticmethod
    def guard(model: Model, summary: Summary) -> tuple[Summary, Array]:
        """Return the summary, or a harmless one if it is unusable, and its status."""
        columns, spread = jax.tree.leaves(summary), summary._spread()
        finite = jnp.array([jnp.isfinite(column).all() for column in columns]).all()
        status = flag(Status.NOT_FINITE, ~finite) | group_status(model, summary.n, spread == 0)
        status |= flag(Status.BAD_SUMMARY, finite & ~((spread >= 0) & summary._is_whole()).all())
        status |= flag(Status.ROUNDING_NOISE, (status == 0) & summary._may_be_noise().any())
        pairs = zip(columns, summary._harmless(), strict=True)
        return summary._with([jnp.where(has_value(status), *pair) for pair in pairs]), status
