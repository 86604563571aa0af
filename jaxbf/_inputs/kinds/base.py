"""What every kind of data can do, and the checks on groups that all kinds share."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from jax import Array

from jaxbf._engine.precision import namespace
from jaxbf._errors import InputError
from jaxbf._protocol.model import Model, fewest_values
from jaxbf._status import Status

MAX_CELLS = 50_000_000


class DataKind(ABC):
    """A kind of data. Its methods take ``data``, which is a list of float64 groups or a summary of vectors.

    Attributes:
        is_complete: Whether every value was observed exactly. A report questions the fit of such data only.
    """

    is_complete: ClassVar[bool] = True

    @abstractmethod
    def check(self, model: Model, names: tuple[str, ...], data: Any, epsilon: Any) -> None:
        """Raise an error if the model's integrals do not exist for these concrete data."""

    @abstractmethod
    def pack(self, data: Any, epsilon: Any, width: int | None = None) -> Any:
        """Return the data as the compiled code takes them: a padded `Sample`, or a summary."""

    @abstractmethod
    def may_be_noise(self, data: Any, epsilon: Any) -> np.ndarray:
        """Return, for each group, whether its spread is no more than rounding could leave."""

    def effective_sizes(self, data: Any, n: Any) -> Any:
        """Return what counts as each group's size in a fraction. By default that is its number of values, ``n``."""
        return n

    def user_groups(self, data: Any) -> Any:
        """Return the groups as a user would pass them."""
        return data

    def event_counts(self) -> tuple[int, ...] | None:
        """Return each group's number of observed failures for a report, or None if nothing is censored."""
        return None

    def notes(self, names: tuple[str, ...], data: Any) -> tuple[str, ...]:
        """Return the sentences that a report adds about data of this kind."""
        return ()


def flag(status: Status, condition: Any) -> Array:
    """Return the status where the condition holds, and 0 elsewhere."""
    return namespace(condition).where(condition, np.int32(status), np.int32(0))


def check_spread(model: Model, names: tuple[str, ...], constant: np.ndarray) -> None:
    """Raise an error if the groups that are constant make an integral diverge."""
    if model.diverges_if_constant != "never" and getattr(constant, model.diverges_if_constant)():
        which = [name for name, flat in zip(names, constant, strict=True) if flat]
        subject = f"Group {which[0]} has" if len(which) == 1 else f"Groups {', '.join(which)} have"
        raise InputError(
            f"{subject} zero variance (constant: all values are equal, up to rounding), so an integral diverges. "
            "Record more digits, or add data."
        )


def group_status(model: Model, n: Array, constant: Array) -> Array:
    """Return the status for groups that are too small, or that are constant where the model needs a spread."""
    status = flag(Status.TOO_FEW_VALUES, (n < fewest_values(model, len(n))).any())
    if model.diverges_if_constant != "never":
        status |= flag(Status.ZERO_VARIANCE, getattr(constant, model.diverges_if_constant)())
    return status
