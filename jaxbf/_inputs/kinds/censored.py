"""Right-censored lifetimes: times, each with an indicator of whether the failure was seen."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._arguments import as_floats
from jaxbf._engine.precision import is_traced
from jaxbf._errors import InputError
from jaxbf._inputs.kinds.auxiliary import AuxiliaryData, one_for_each, totals
from jaxbf._inputs.kinds.base import flag
from jaxbf._inputs.kinds.plain import PlainData, group_extremes
from jaxbf._observations import Censored
from jaxbf._protocol.mathematics import defines
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.ties import find_gaps
from jaxbf._status import Status


class CensoredLifetimes(AuxiliaryData):
    """Lifetimes of which some are censored or, if the indicators are traced, may be. Only events count in fractions."""

    container, field, is_complete = Censored, "event", False

    @classmethod
    def recognizes(cls, group: object) -> bool:
        return isinstance(group, Censored) or _is_from_scipy(group)

    @classmethod
    def as_container(cls, group: object) -> object:
        return _from_scipy(group) if _is_from_scipy(group) else group

    @staticmethod
    def values_in(container: Censored) -> Any:
        return container.time

    @staticmethod
    def read_column(container: object, size: int, name: str) -> Any:
        """Return 1 for an event, 0 for a censored value, and NaN where the indicator is missing."""
        if not isinstance(container, Censored):
            return np.ones(size)
        given = container.event
        if not is_traced(given):
            cells = np.asarray(given)
            if cells.dtype.kind in "US":
                raise InputError(
                    f"Group {name} has text as its event flags; compare it first, as in event = status == 'F'."
                )
            if cells.dtype.kind in "bO" and not np.ma.is_masked(given) and cells.ndim == 1:
                given = (
                    1 * cells
                    if cells.dtype == bool
                    else [int(x) if isinstance(x, bool | np.bool_) else x for x in cells]
                )
        flags = one_for_each(as_floats(given, f"Group {name}'s event"), size, name, "event flags")
        if not is_traced(flags) and len(others := np.setdiff1d(flags[~np.isnan(flags)], [0, 1])):
            raise InputError(
                f"Group {name} has the event flag {others[0]:g}. Give True or 1 where the failure was seen, and False "
                "or 0 where the unit was still running. For R's coding 1 and 2, pass status == 2."
            )
        return flags

    def simplified(self) -> PlainData:
        """Return plain data if nothing is censored. Otherwise concrete indicators become booleans."""
        if self.has_traced_column():
            return self
        events = [flags == 1 for flags in self.columns]
        return PlainData() if all(seen.all() for seen in events) else CensoredLifetimes(events)

    def require_model(self, model: Model) -> None:
        if not defines(model, "censored_marginals"):
            raise InputError(
                f"{type(model).__name__} cannot take censored values. For lifetimes use ExponentialMeans, "
                "WeibullScales or GammaMeans to compare groups, WeibullShape, GenExpShape or LifetimeFamily for "
                'one group, and Regression with family="cox" for predictors.'
            )

    def check(self, model: Model, names: tuple[str, ...], data: list[np.ndarray], epsilon: np.ndarray) -> None:
        low, high = group_extremes(data)
        for name, events, needed in zip(names, totals(self.columns), model.training_sizes(len(high)), strict=True):
            if events < needed:
                raise InputError(
                    f"Group {name} has {'no events' if not events else 'only one event'} (observed failures), and "
                    f"{type(model).__name__} needs at least {needed} in each group: only events make its integrals "
                    "converge. Test more units, or test longer"
                    f"{'; ExponentialMeans needs one event in each group' * bool(events and len(high) > 1)}."
                )
        first = np.array([x[flags].min() for x, flags in zip(data, self.columns, strict=True)])
        gaps = find_gaps(low, high, np.array(list(map(len, data)), float), epsilon, model.positive)
        if model.diverges_if_constant != "never" and gaps.are_tied(first, high).all():
            raise InputError(
                f"In group {', '.join(names)} all events are tied and no censored time lies above them (zero "
                "variance), so an integral diverges. Record the times more finely, or add data."
            )

    def effective_sizes(self, data: list[Any], n: Any) -> Any:
        return totals(self.columns)

    def event_counts(self) -> tuple[int, ...]:
        return tuple(map(int, totals(self.columns)))

    @classmethod
    def group_status(cls, model: Model, sample: Sample, constant: Array) -> Array:
        seen = sample.mask & (sample.event == 1)
        enough = (seen.sum(axis=1) >= np.array(model.training_sizes(len(seen)))).all()
        status = flag(Status.BAD_OBSERVATION, ~((sample.event == 0) | (sample.event == 1)).all())
        first = jnp.where(seen, lax.stop_gradient(sample.values), jnp.inf).min(axis=1)
        diverges = (
            model.diverges_if_constant != "never" and sample.gaps(True).are_tied(first, sample.extremes()[1]).all()
        )
        return status | flag(Status.TOO_FEW_EVENTS, ~enough) | flag(Status.ZERO_VARIANCE, enough & diverges)

    @classmethod
    def with_placeholder(cls, sample: Sample, is_usable: Array) -> Sample:
        return replace(sample, event=(sample.event == 1) | ~is_usable)


def _is_from_scipy(group: object) -> bool:
    """Return whether this is SciPy's ``CensoredData``. It goes by name, since importing scipy.stats takes a second."""
    return any(kind.__name__ == "CensoredData" for kind in type(group).__mro__)


def _from_scipy(data: Any) -> Censored:
    # SciPy has no public way to read the values back from its container.
    if len(data._left) or len(data._interval):
        raise InputError(
            "The data hold left- or interval-censored values, and jaxbf takes right censoring alone. For narrow "
            "intervals use their midpoints; otherwise use a tool for interval-censored data."
        )
    time = np.concatenate([data._uncensored, data._right])
    return Censored(time, np.arange(len(time)) < len(data._uncensored))
