"""The base classes of the true distributions, and the checks on their parameters."""

import math
from collections.abc import Callable
from dataclasses import fields
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._arguments import as_floats
from jaxbf._engine.gate import materialize
from jaxbf._engine.layout import study_width
from jaxbf._engine.settings import is_traced
from jaxbf._errors import InputError
from jaxbf._numerics.elementary import exp, log
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.truth import Truth
from jaxbf._studies.truths.random_numbers import Places, subkey

NOT_DIFFERENTIABLE = (
    "A study cannot run under jit, vmap or grad, and its rates are step functions that have no useful derivative. "
    "For a rate as a differentiable function of b use jaxbf.operating_characteristic; for several values, use a grid."
)
# A loop over a group's values takes at least this many steps when the group fills its width.
_STEPS = 10


class Parameters:
    """A dataclass whose fields are each one number, or one for each group."""

    # The parameters that can be negative. The others are positive.
    _signed: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for name in self._names():
            self._check(name)

    @classmethod
    def _names(cls) -> list[str]:
        return [field.name for field in fields(cls)]  # type: ignore[arg-type]

    def _check(self, name: str) -> None:
        """Check one parameter, and store it as a float or a tuple of floats. Design priors stay as they are."""
        given, subject = getattr(self, name), f"{type(self).__name__}'s {name}"
        if is_traced(given):
            raise InputError(NOT_DIFFERENTIABLE)
        entries = given if isinstance(given, list | tuple) else np.atleast_1d(given)
        priors = {at: entry for at, entry in enumerate(entries) if isinstance(entry, Distribution)}
        for prior in priors.values():
            self._check_prior(name, prior)
        values = as_floats([1.0 if at in priors else x for at, x in enumerate(entries)] if priors else entries, subject)
        if not (len(values) and np.isfinite(values).all() and (name in self._signed or (values > 0).all())):
            wanted = "finite" if name in self._signed else "finite and positive"
            raise InputError(f"{subject} is {given!r}; it must be {wanted}.")
        checked = tuple(priors.get(at, value) for at, value in enumerate(values.tolist()))
        object.__setattr__(self, name, checked if np.ndim(given) else checked[0])

    def _check_prior(self, name: str, prior: "Distribution") -> None:
        raise InputError(f"{type(self).__name__}'s {name} must be a number; only a truth takes a design prior.")

    def _entries(self, name: str) -> tuple[Any, ...]:
        return given if isinstance(given := getattr(self, name), tuple) else (given,)

    def _length(self, name: str, groups: int) -> int:
        """Return how many values the parameter has in a study of this many groups."""
        return groups

    def _groups(self) -> int:
        """Return the number of groups that the parameters describe."""
        return max(len(self._entries(name)) for name in self._names())

    def _by_group(self, groups: int) -> dict[str, np.ndarray]:
        """Return each parameter as an array, with NaN for a value that a design prior draws."""
        return {name: self._numbers(name, groups) + 0.0 for name in self._names()}

    def _numbers(self, name: str, groups: int) -> np.ndarray:
        entries, length = self._entries(name), self._length(name, groups)
        if len(entries) not in (1, length):
            raise InputError(
                f"{type(self).__name__} has {len(entries)} values of {name}, but sizes has {groups} "
                f"group{'s' * (groups > 1)}. Give one value, or one for each group; for a grid, pass a list "
                "of distributions."
            )
        return np.broadcast_to([math.nan if isinstance(entry, Distribution) else entry for entry in entries], length)


class Parametric(Parameters, Truth):
    """A built-in truth. It has a likelihood, and its parameters can have design priors."""

    # Whether it draws the logs of its values.
    _logs: ClassVar[bool] = False
    # The width to which a study pads a group of some size.
    _width = staticmethod(study_width)
    # How its sufficient statistics are drawn, if it has any.
    _sufficient: ClassVar[Any] = None

    def _describe(self, groups: int) -> dict[str, Any]:
        """Return the truth as plain values. A parameter that a design prior draws is None."""
        values = self._by_group(groups).items()
        parameters = {name: [None if np.isnan(x) else x for x in own.tolist()] for name, own in values}
        priors = [{"of": name, "places": at} | prior._describe(1) for name, at, prior in self._priors(groups)]
        # The stored formats call a truth that draws whole rows a "sampler".
        name = type(self).__name__
        family = {"family": name} if isinstance(self, Distribution) else {"family": "sampler", "name": name}
        return family | {"parameters": parameters} | ({"priors": priors} if priors else {})

    def _assumed(self, groups: int) -> tuple[str, dict[str, Any]] | None:
        return None if self._priors(groups) else self._as_assumed(self._by_group(groups))

    @classmethod
    def _sample(cls, key: Array, values: dict[str, Any], places: Places, n: Any) -> Sample:
        """Return the values at these places of each group, with an arbitrary mask.

        If the sizes ``n`` are given, the places begin at 0, and those beyond the sizes need not be drawn.
        """
        raise NotImplementedError

    @classmethod
    def _columns(cls, values: dict[str, Any], groups: int) -> dict[str, tuple[int, ...]]:
        """Return the further fields that `_sample` fills, each with the shape of one value's entry."""
        return {}

    @classmethod
    def _tables(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Return further arrays that `_sample` finds among the values. They are computed once, with NumPy."""
        return {}

    def _check_prior(self, name: str, prior: "Distribution") -> None:
        subject = f"The design prior of {type(self).__name__}'s {name}"
        if prior._groups() > 1 or prior._priors(1):
            raise InputError(
                f"{subject} is {prior!r}, but its own parameters must be single numbers. For a draw for each group, "
                f"give a prior for each, as in {name}=(prior, prior)."
            )
        if name not in self._signed and (prior._support(1)[0] < 0 or prior._is_discrete):
            raise InputError(
                f"{subject} is {prior!r}, which can draw values that are not positive. Use a distribution such as "
                "Lognormal, Gamma or Uniform."
            )

    def _require_within(self, name: str, low: float, high: float, wanted: str) -> None:
        for entry in self._entries(name):
            least, most = entry._support(1) if isinstance(entry, Distribution) else (entry, entry)
            if not (np.all(low <= least) and np.all(most <= high)):
                raise InputError(f"{type(self).__name__}'s {name} is {entry!r}; it must be {wanted}.")

    def _priors(self, groups: int) -> list[tuple[str, list[int], "Distribution"]]:
        """Return each design prior with its parameter's name, and the places in that parameter that share its draw."""
        return [
            (name, [at] if len(entries) > 1 else list(range(self._length(name, groups))), entry)
            for name in self._names()
            for entries in [self._entries(name)]
            for at, entry in enumerate(entries)
            if isinstance(entry, Distribution)
        ]

    @classmethod
    def _as_assumed(cls, values: dict[str, Any]) -> tuple[str, dict[str, Any]]:
        """Return the family and the parameters by which a model tells which hypothesis is true."""
        return cls.__name__, values

    @classmethod
    def _log_densities(cls, sample: Sample, values: dict[str, Array]) -> Array:
        """Return the log density of each of the sample's values, up to a term that no parameter or family changes."""
        raise NotImplementedError

    def _why_not_covering(self, truth: "Parametric", groups: int) -> str | None:
        """Return why this proposal cannot draw all the data that the truth can, or None if it can."""
        return None

    def _why_not_comparable(self, truth: "Parametric", groups: int) -> str | None:
        """Return why this proposal has no likelihood ratio with the truth, or None if it has one."""
        return None if type(truth) is type(self) else "it draws another kind of data"


class Distribution(Parametric):
    """The base class of the distributions of single values.

    Positive distributions are drawn as logs, since their values underflow when the shape is small.
    """

    _logs: ClassVar[bool] = True
    _is_discrete: ClassVar[bool] = False
    # It takes a group's key, some `Places` in the group and the group's parameters, and returns the values there.
    _draw: ClassVar[Callable[..., Array]]
    # It takes values as `_draw` gives them and the parameters, and returns their log density on that scale.
    _log_density: ClassVar[Callable[..., Array]]

    def _support(self, groups: int) -> tuple[Any, Any]:
        """Return the least and the greatest possible value, for all groups or for each."""
        return 0.0 if self._logs or self._is_discrete else -math.inf, math.inf

    @classmethod
    def _log_densities(cls, sample: Sample, values: dict[str, Array]) -> Array:
        x, parameters = sample.values, [values[name][:, None] for name in cls._names()]
        if sample.logged == cls._logs:
            return cls._log_density(x, *parameters)
        if sample.logged:
            return cls._log_density(exp(x), *parameters) + x
        logs = log(jnp.where(x > 0, x, 1.0))
        return jnp.where(x > 0, cls._log_density(logs, *parameters) - logs, -np.inf)

    def _why_not_covering(self, truth: Any, groups: int) -> str | None:
        (low, high), (true_low, true_high) = self._support(groups), truth._support(groups)
        if np.all(low <= true_low) and np.all(high >= true_high):
            return None
        return (
            f"it draws values from {np.max(low):g} to {np.min(high):g}, and the truth from {np.min(true_low):g} to "
            f"{np.max(true_high):g}"
        )

    def _why_not_comparable(self, truth: Parametric, groups: int) -> str | None:
        if not isinstance(truth, Distribution):
            return "it draws no predictors"
        return None if self._is_discrete == truth._is_discrete else "only one of the two draws counts"

    @classmethod
    def _sample(cls, key: Array, values: dict[str, Any], places: Places, n: Any) -> Sample:
        found = cls._draw_groups(key, jnp.stack([values[name] for name in cls._names()]), places, n)
        return Sample(found, found, cls._logs)

    @classmethod
    def _draw_groups(cls, key: Array, parameters: Array, places: Places, n: Any, draw: Any = None) -> Array:
        """Return a row of values for each group. With the sizes ``n``, a loop draws only the blocks that cover them."""
        keys, width, draw = subkey(key, np.arange(parameters.shape[1])), places.index.shape[1], draw or cls._draw
        if n is None:
            return draw(keys[:, None], places, *parameters[:, :, None])
        block = block_length(width)

        def fill_group(group: Array, values: Array) -> Array:
            own_key, own = keys[group], materialize(parameters[:, group])

            def fill(step: Array, values: Array) -> Array:
                index = materialize(step * block + np.arange(block))
                found = draw(own_key, Places(index, places.is_old, block % 2 == 0), *own)
                return lax.dynamic_update_slice(values, found[None], (group, step * block))

            return lax.fori_loop(0, -(-n[group] // block), fill, values)

        return lax.fori_loop(0, len(keys), fill_group, jnp.zeros((len(keys), width)))


def block_length(width: int) -> int:
    """Return the largest power of two that divides the width into at least `_STEPS` equal parts, or else 1."""
    return min(width & -width, 1 << max((width // _STEPS).bit_length() - 1, 0))
