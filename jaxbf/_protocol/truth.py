"""What a study asks of whatever it draws its data from."""

import abc
from typing import Any, NamedTuple

from jax import Array


class Truth(abc.ABC):
    """A distribution, a user's sampler, or ready data sets. A study knows each through these members alone."""

    @abc.abstractmethod
    def _describe(self, groups: int) -> dict[str, Any]:
        """Return the plain values by which a stored study knows the truth, and which decide its random numbers."""

    def _source(self, sizes: tuple[int, ...], width: int) -> Any:
        """Return the `Source` of groups that are padded to this width, or None if the truth is called for them."""
        return None

    def _groups(self) -> int:
        """Return the number of groups that the truth describes."""
        return 1

    def _for_sizes(self, sizes: tuple[int, ...]) -> "Truth":
        """Return the truth of a scenario with these sizes."""
        return self

    def _assumed(self, groups: int) -> tuple[str, dict[str, Any]] | None:
        """Return the family and the parameters by which a model tells the true hypothesis, if they are fixed."""
        return None


class Scatter(NamedTuple):
    """The sufficient statistics of normal rows, for each of several independent blocks (axis 0).

    ``mean`` has the mean of each column, and ``root``·``root``′ their cross products about those means.
    """

    n: Array
    mean: Array
    root: Array


class Totals(NamedTuple):
    """Each group's size and the sum of its values, or for lifetimes the log of their mean, with any exposure."""

    n: Array
    total: Array
    exposure: Any = None
