"""A hypothesis at given parameters, as the truth of a study."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxbf._arguments import check_points
from jaxbf._custom.coordinates import Range
from jaxbf._errors import InputError
from jaxbf._protocol.truth import Truth


class HypothesisTruth(Truth):
    """A sampler that knows its hypothesis, by name, and its parameters."""

    def __init__(
        self,
        name: str,
        draw: Callable[..., Any],
        shared: Mapping[str, Range],
        own: Mapping[str, Range],
        values: dict[str, Any],
    ) -> None:
        if set(values) != set(ranges := {**shared, **own}):
            raise InputError(
                f"Give {name!r} a value for each of {', '.join(ranges)}, not for {', '.join(values) or 'none'}."
            )
        self.__name__, self._draw, self._values = name, draw, {key: check_points(values[key], key) for key in ranges}
        for key, (low, high) in ranges.items():
            if not ((low < self._values[key]) & (self._values[key] < high)).all() or (
                key in shared and len(self._values[key]) > 1
            ):
                raise InputError(
                    f"{key} is {values[key]!r}; give one number{' or one for each group' * (key in own)} between "
                    f"{low:g} and {high:g}."
                )

    def __repr__(self) -> str:
        return f"{self.__name__!r} at {', '.join(f'{name}={values.tolist()}' for name, values in self._values.items())}"

    def _describe(self, groups: int) -> dict[str, Any]:
        parameters = {name: values.tolist() for name, values in self._by_group(groups).items()}
        return {"family": "sampler", "parameters": parameters, "name": self.__name__}

    def _assumed(self, groups: int) -> tuple[str, dict[str, Any]]:
        return self.__name__, self._by_group(groups)

    def _groups(self) -> int:
        return max([2, *map(len, self._values.values())])

    def _by_group(self, groups: int) -> dict[str, np.ndarray]:
        if odd := [name for name, values in self._values.items() if len(values) not in (1, groups)]:
            raise InputError(
                f"{odd[0]} has {len(self._values[odd[0]])} values for {groups} group(s); give one, or one for each."
            )
        return {name: np.broadcast_to(values, groups) for name, values in self._values.items()}

    def __call__(self, key: Array, sizes: tuple[int, ...]) -> list[Array]:
        values = self._by_group(len(sizes))

        def group(at: int) -> Array:
            own = {name: found[at] for name, found in values.items()}
            return jax.vmap(lambda key: self._draw(key, at, **own))(
                jax.random.split(jax.random.fold_in(key, at), sizes[at])
            )

        return list(map(group, range(len(sizes))))
