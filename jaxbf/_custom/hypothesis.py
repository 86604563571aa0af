"""A hypothesis given by the user's own likelihood and prior: its parameters, and its use as a study's truth."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._arguments import check_points
from jaxbf._engine.compiling import Captured, capture
from jaxbf._errors import InputError
from jaxbf._protocol.truth import Truth

# A parameter's range, and its coordinate on the real line.

Range = tuple[float, float]
REAL = -math.inf, math.inf
_KINDS = {"real": REAL, "positive": (0.0, math.inf)}


def range_of(name: str, kind: Any) -> tuple[float, float]:
    try:
        low, high = map(float, _KINDS[kind] if isinstance(kind, str) else kind)
    except (KeyError, TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise InputError(f'Parameter {name!r} is {kind!r}; give "real", "positive", or bounds (low, high).')
    return low, high


def constrained(u: Array, low: float, high: float) -> tuple[Array, Array | float]:
    """Return the parameter at this coordinate on the real line, and the log Jacobian."""
    if math.isinf(low) and math.isinf(high):
        return u, 0.0
    if math.isinf(low) or math.isinf(high):
        return (low + jnp.exp(u) if math.isinf(high) else high - jnp.exp(u)), u
    value = jnp.where(u < 0, low + (high - low) * jax.nn.sigmoid(u), high - (high - low) * jax.nn.sigmoid(-u))
    return value, math.log(high - low) + jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)


def unconstrained(value: Array, low: float, high: float) -> Array:
    """Return a value's coordinate on the real line, or NaN if the value is outside the range."""
    if math.isinf(low) and math.isinf(high):
        return value
    if math.isinf(high - low):
        return jnp.log(value - low if math.isinf(high) else high - value)
    return jnp.log((value - low) / (high - value))


def coordinates_of(values: Array, low: float, high: float) -> Array:
    """Return the coordinates of data values, in the same order. Those outside the range are put near its ends."""
    found = unconstrained(jnp.clip(values, low, high), low, high)
    return jnp.nan_to_num(found, posinf=30.0, neginf=-30.0)


# A hypothesis at given parameters, as the truth of a study.


class HypothesisTruth(Truth):
    """A sampler that knows its hypothesis, by name, and its parameters."""

    def __init__(self, hypothesis: "Hypothesis", draw: Callable[..., Any], values: dict[str, Any]) -> None:
        name, shared, own = hypothesis.name, hypothesis.parameters, hypothesis.group_parameters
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


# A hypothesis given by the user's own likelihood and prior.

MOST_PARAMETERS, MOST_OF_EACH_KIND = 3, 2


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """One hypothesis of a `custom_model`. Its functions are JAX functions of single numbers.

    Attributes:
        name: The hypothesis in words.
        log_likelihood: ``(x, group, **parameters)``: the log density of one observation x, from the group with this
            index. It gets the shared parameters and that group's own. Keep its constants.
        log_prior: ``(**shared)``: the log prior density of the shared parameters, which may be improper.
        parameters: The shared ones: for each name "real", "positive", or bounds ``(low, high)``. At most two, or
            three in a model without group parameters and censoring.
        group_parameters: Up to two more, of which each group has its own copy.
        log_group_prior: ``(**parameters)``: the log prior density of one group's copy, given the shared ones.
        log_survival: ``(x, group, **parameters)``: log P(X > x). It allows right-censored data.
        sampler: ``(key, group, **parameters)``: one random observation. It allows `at`.

    >>> import jax.numpy as jnp
    >>> import jaxbf
    >>> own_means = jaxbf.Hypothesis(
    ...     "own means",
    ...     log_likelihood=lambda x, group, mean: -jnp.log(mean) - x / mean,
    ...     log_prior=lambda: 0.0,
    ...     parameters={},
    ...     group_parameters={"mean": "positive"},
    ...     log_group_prior=lambda mean: -jnp.log(mean),
    ... )
    >>> own_means.group_parameters
    {'mean': (0.0, inf)}
    """

    name: str
    log_likelihood: Callable[..., Any]
    log_prior: Callable[..., Any] = lambda: 0.0
    parameters: Mapping[str, Any] = field(default_factory=dict)
    group_parameters: Mapping[str, Any] = field(default_factory=dict)
    log_group_prior: Callable[..., Any] | None = None
    _: KW_ONLY
    log_survival: Callable[..., Any] | None = None
    sampler: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        for kind, most in (("parameters", MOST_PARAMETERS), ("group_parameters", MOST_OF_EACH_KIND)):
            if not isinstance(given := getattr(self, kind), Mapping) or len(given) > most:
                raise InputError(
                    f"The {kind} of {self.name!r} must map at most {most} names to their ranges. "
                    "Give the groups their own with group_parameters, integrate others out by hand, or subclass "
                    "jaxbf.Model."
                )
            object.__setattr__(self, kind, {name: range_of(name, bounds) for name, bounds in given.items()})
        if both := set(self.parameters) & set(self.group_parameters):
            raise InputError(f"{both.pop()!r} is both a shared and a group parameter of {self.name!r}; keep one.")
        if bool(self.group_parameters) != (self.log_group_prior is not None):
            raise InputError(
                f"Give {self.name!r} both group_parameters and log_group_prior, or neither. A flat prior returns 0.0."
            )
        with jax.enable_x64(True):
            for what, (data, names) in self._signatures().items():
                try:
                    values = dict.fromkeys(names, np.float64(1))
                    shape = jax.eval_shape(functools.partial(getattr(self, what)), *data.values(), **values).shape
                except (TypeError, AttributeError) as error:
                    raise InputError(
                        f"The {what} of {self.name!r} must be a JAX function of ({', '.join([*data, *names])}) "
                        f"that returns one number: {str(error).splitlines()[0]}"
                    ) from error
                if shape != ():
                    raise InputError(f"The {what} of {self.name!r} must return one number, not shape {shape}.")

    def at(self, **parameters: Any) -> HypothesisTruth:
        """Return this hypothesis as the truth of a study. A group parameter is one number, or one for each group."""
        if self.sampler is None:
            raise InputError(
                f"{self.name!r} has no sampler; give it one, or pass a function sampler(key, sizes) as the truth."
            )
        return HypothesisTruth(self, self.sampler, parameters)

    def _signatures(self) -> dict[str, tuple[dict[str, Any], list[str]]]:
        """Return, for each given function, examples of its leading arguments and the names of its parameters."""
        names, observation = [*self.parameters, *self.group_parameters], {"x": np.float64(1), "group": np.int64(0)}
        found = {
            "log_likelihood": (observation, names),
            "log_prior": ({}, list(self.parameters)),
            "log_group_prior": ({}, names),
            "log_survival": (observation, names),
        }
        if self.sampler is not None:
            found["sampler"] = {"key": jax.eval_shape(jax.random.key, 0), "group": np.int64(0)}, names
        return {what: signature for what, signature in found.items() if what in _NEEDED or getattr(self, what)}  # type: ignore[misc]


_NEEDED = "log_likelihood", "log_prior"
jax.tree_util.register_static(Hypothesis)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Densities:
    """A hypothesis whose functions have been traced, with the current values of the variables that they read.

    The functions take the parameters by position, the shared ones first.
    """

    log_likelihood: Captured
    log_prior: Captured
    log_group_prior: Any
    log_survival: Any
    name: str = field(metadata={"static": True})
    ranges: tuple[Range, ...] = field(metadata={"static": True})
    own_ranges: tuple[Range, ...] = field(metadata={"static": True})


def densities(hypothesis: Hypothesis) -> Densities:
    signatures = hypothesis._signatures()

    def by_position(what: str) -> Any:
        (data, names), function = signatures[what], getattr(hypothesis, what)

        def call(*args: Any) -> Array:
            return jnp.asarray(function(*args[: len(data)], **dict(zip(names, args[len(data) :], strict=True))), float)

        return capture(call, *data.values(), *[np.float64(1)] * len(names))

    functions = (
        by_position(what) if what in signatures else None for what in (*_NEEDED, "log_group_prior", "log_survival")
    )
    ranges = (tuple(kind.values()) for kind in (hypothesis.parameters, hypothesis.group_parameters))
    return Densities(*functions, hypothesis.name, *ranges)  # type: ignore[arg-type, call-arg]
