"""Summary statistics, which stand in for the raw data in the fractional Bayes factors."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._arguments import as_floats
from jaxbf._errors import InputError
from jaxbf._inputs.kinds.base import DataKind, check_spread, flag, group_status
from jaxbf._protocol.model import Model
from jaxbf._protocol.summaries import Summary
from jaxbf._status import Status, has_value


class SummaryData(DataKind):
    """Data that come as a `Summary`, with one entry for each group in each of its columns."""

    @staticmethod
    def read(model: Model, summary: Summary) -> tuple[Summary, tuple[str, ...]]:
        """Return the summary with float64 vectors as its columns, and the names of its groups."""
        if model.summary_type is None or not isinstance(summary, model.summary_type):
            wanted = f"raw data or a {model.summary_type.__name__}" if model.summary_type else "the raw data"
            raise InputError(f"{type(model).__name__} cannot use a {type(summary).__name__}; pass {wanted}.")
        given = {column: getattr(summary, column) for column in summary.columns}
        columns = {
            column: as_floats(values if isinstance(values, list | tuple) or np.ndim(values) else [values], column)
            for column, values in given.items()
        }
        names = summary._labels() or tuple(str(index + 1) for index in range(len(columns["n"])))
        if {len(values) for values in columns.values()} != {len(names)}:
            lengths = ", ".join(f"{len(values)} for {column}" for column, values in columns.items())
            raise InputError(f"The summary needs one entry for each of {len(names)} groups, but has {lengths}.")
        return summary._with(list(columns.values())), names

    def check(self, model: Model, names: tuple[str, ...], data: Summary, epsilon: None) -> None:
        with np.errstate(all="ignore"):
            spread = data._spread()
        for index, name in enumerate(names):
            row = {column: getattr(data, column)[index] for column in data.columns}
            if not (np.isfinite(list(row.values())).all() and row["n"].is_integer() and spread[index] >= 0):
                raise InputError(
                    f"Group {name} has statistics that no data set can have "
                    f"({', '.join(f'{column} = {value:g}' for column, value in row.items())}). "
                    f"All must be finite, n whole, and {data.constraint}."
                )
        check_spread(model, names, spread == 0)

    def pack(self, data: Summary, epsilon: None, width: int | None = None) -> Summary:
        return data

    def may_be_noise(self, data: Summary, epsilon: None) -> np.ndarray:
        return data._may_be_noise()

    @staticmethod
    def guard(model: Model, summary: Summary) -> tuple[Summary, Array]:
        """Return the summary, or a harmless one if it is unusable, and its status."""
        columns, spread = jnp.stack(jax.tree.leaves(summary)), summary._spread()
        finite = jnp.isfinite(columns).all()
        status = flag(Status.NOT_FINITE, ~finite) | group_status(model, summary.n, spread == 0)
        status |= flag(Status.BAD_SUMMARY, finite & ~((spread >= 0) & (summary.n % 1 == 0)).all())
        status |= flag(Status.ROUNDING_NOISE, (status == 0) & summary._may_be_noise().any())
        # The harmless summary describes three values with mean 2 and a variance, or a sum of logs, of 1.
        return summary._with(list(jnp.where(has_value(status), columns, np.array([[3.0], [2.0], [1.0]])))), status
