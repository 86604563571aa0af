"""Data sets that the user has made already, as the truth of a study."""

import hashlib
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxbf._errors import InputError
from jaxbf._inputs.kinds import kinds_of

_FORMS = (
    "Give an array of shape (data sets, groups, size), or a tuple with an array of shape (data sets, size) for each "
    "group, or with a Censored, Counts or Rows of such arrays."
)


@dataclass(frozen=True, eq=False)
class ReadyData:
    """The groups of many data sets. Each group is an array or a container of arrays, with the data sets on axis 0."""

    groups: tuple[Any, ...]

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.groups)[0])

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(jax.tree.leaves(group)[0].shape[1] for group in self.groups)

    def cut(self, sizes: tuple[int, ...]) -> "ReadyData":
        """Return the first values of each group. One group is split into several if their sizes add up to its own."""
        if len(self.groups) == 1 < len(sizes) and self.sizes[0] == sum(sizes):
            groups, starts = self.groups * len(sizes), np.cumsum([0, *sizes[:-1]]).tolist()
        elif len(sizes) == len(self.groups) and all(np.less_equal(sizes, self.sizes)):
            groups, starts = self.groups, [0] * len(sizes)
        else:
            raise InputError(
                f"The ready data sets have groups of sizes {self.sizes}, which cannot give sizes {sizes}. Omit sizes, "
                f"or ask for no more than that. {_FORMS}"
            )

        def part(group: Any, start: int, size: int) -> Any:
            return jax.tree.map(lambda leaf: leaf[:, start : start + size], group)

        return ReadyData(tuple(map(part, groups, starts, sizes)))

    def digest(self) -> str:
        """Return a hash of the values, by which a checkpoint or a saved study recognises them."""
        found = hashlib.sha256()
        for leaf in jax.tree.leaves(self.groups):
            found.update(np.ascontiguousarray(leaf).data)
        return found.hexdigest()


def _is_group(given: Any) -> bool:
    return hasattr(given, "__array__") or bool(kinds_of([given]))


def are_groups(given: Any) -> bool:
    """Return whether a list or a tuple holds the groups of ready data sets, and so is one truth and not a grid."""
    return bool(given) and all(_is_group(one) and np.ndim(one) != 3 for one in given)


def as_truth(given: Any) -> Any:
    """Return `ReadyData` if the truth comes as arrays, and otherwise the truth as it is."""
    is_several = isinstance(given, list | tuple) and are_groups(given)
    if not is_several and not _is_group(given):
        return given
    if not is_several and np.ndim(given) == 3:
        given, is_several = list(np.moveaxis(np.asarray(given), 1, 0)), True
    groups = tuple(map(_checked_group, given if is_several else [given]))
    if len({len(leaf) for leaf in jax.tree.leaves(groups)}) > 1:
        raise InputError(f"The groups hold different numbers of ready data sets. {_FORMS}")
    return ReadyData(groups)


def _checked_group(group: Any) -> Any:
    try:
        arrays = _copied(group)
    except (TypeError, ValueError):
        raise InputError(f"Ready data sets must be arrays of numbers. {_FORMS}") from None
    shape = jax.tree.leaves(arrays)[0].shape[:2]
    parts = jax.tree.leaves(arrays := jax.tree.map(lambda x: x if x.ndim else np.broadcast_to(x, shape), arrays))
    if len(shape) < 2 or not all(shape) or any(part.shape[:2] != shape for part in parts):
        shapes = " and ".join(str(part.shape) for part in parts)
        raise InputError(f"A group of the ready data sets has the shape {shapes}. {_FORMS}")
    return arrays


def _copied(part: Any) -> Any:
    """Return a copy in float64, so that the study keeps its data if the user's array changes later."""
    if kinds_of([part]):
        return type(part)(**{name: _copied(own) for name, own in vars(part).items() if name != "names"})
    return np.ma.filled(np.ma.array(part, float, copy=True), np.nan)
