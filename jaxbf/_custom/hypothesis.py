"""A hypothesis given by the user's own likelihood and prior."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._custom.coordinates import Range, range_of
from jaxbf._custom.truth import HypothesisTruth
from jaxbf._engine.capture import Captured, capture
from jaxbf._errors import InputError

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
        return HypothesisTruth(self.name, self.sampler, self.parameters, self.group_parameters, parameters)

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
