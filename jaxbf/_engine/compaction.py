"""Stream compaction: appending to a buffer those values that lie within a range."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbf._engine.gate import append_within


class FilterBuffer(NamedTuple):
    """A buffer of integers, with a row for each range.

    ``count`` is the number of values found in the range. It goes on rising once a row is full, and the row's last
    element is reserved for that overflow. ``below`` counts the values that were under the range.
    """

    values: Array
    count: Array  # type: ignore[assignment]
    below: Array


def empty(buffer: Array) -> FilterBuffer:
    return FilterBuffer(buffer, *jnp.zeros((2, len(buffer)), jnp.int64))


def keep(kept: FilterBuffer, values: Array, low: Array, high: Array) -> FilterBuffer:
    """Return the buffer with each row's ``values`` from ``low`` to ``high`` appended, in their order."""
    return FilterBuffer(*append_within(*kept, values, low, high))
