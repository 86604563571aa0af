"""Groups whose observations carry more than a value."""

from dataclasses import dataclass
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Censored:
    """One group of right-censored lifetimes. A pytree.

    Attributes:
        time: When each unit failed, or was last seen running.
        event: True (or 1) where the failure was seen, and False (or 0) where the unit was still running.
    """

    time: Any
    event: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Counts:
    """One group of counts. A pytree.

    Attributes:
        count: The events in each row, or one total.
        exposure: The time, area or number at risk behind each count, or one number for all.
    """

    count: Any
    exposure: Any = 1.0
