"""The censoring schemes of a study. Their parameters are passed at run time, so new values need no compilation."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._errors import InputError
from jaxbf._protocol.sample import Sample
from jaxbf._studies.truths.parameters import Distribution, Parameters
from jaxbf._studies.truths.random_numbers import Places

_SHORT_ROW = 40


@dataclass(frozen=True)
class CensorAt(Parameters):
    """Type I censoring: the test ends at this time, which is one for all groups or one for each.

    >>> import jaxbf
    >>> model, scheme = jaxbf.ExponentialMeans(), jaxbf.CensorAt(1.5)
    >>> study = jaxbf.simulate(model, jaxbf.Exponential(), (20, 20), 10, methods="fbf", censoring=scheme)
    >>> [int(group.event.sum()) for group in study.data(0)]
    [20, 16]
    """

    time: Any


@dataclass(frozen=True)
class CensorAfter(Parameters):
    """Type II censoring: each group's test ends at this failure. A number below 1 is a share of the group.

    >>> import jaxbf
    >>> model, scheme = jaxbf.ExponentialMeans(), jaxbf.CensorAfter(5)
    >>> study = jaxbf.simulate(model, jaxbf.Exponential(), (20, 20), 10, methods="fbf", censoring=scheme)
    >>> [int(group.event.sum()) for group in study.data(0)]
    [5, 5]
    """

    failures: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(r > 1 and r % 1 for r in np.atleast_1d(self.failures)):
            raise InputError(f"failures is {self.failures!r}; give a whole number, or a share below 1.")


@dataclass(frozen=True)
class CensorRandomly:
    """Random censoring: each unit's censoring time is drawn from this distribution, such as ``Exponential(100)``.

    >>> import jaxbf
    >>> model, scheme = jaxbf.ExponentialMeans(), jaxbf.CensorRandomly(jaxbf.Exponential(2))
    >>> study = jaxbf.simulate(model, jaxbf.Exponential(), (20, 20), 10, methods="fbf", censoring=scheme)
    >>> [int(group.event.sum()) for group in study.data(0)]
    [14, 15]
    """

    times: Distribution

    def __post_init__(self) -> None:
        if not (isinstance(self.times, Distribution) and self.times._logs):
            raise InputError(f"CensorRandomly needs a distribution of positive times, not {self.times!r}.")
        if self.times._priors(1):
            raise InputError("CensorRandomly's distribution needs numbers; only a truth takes a design prior.")


def describe_censoring(scheme: Any, groups: int) -> dict[str, Any]:
    if not isinstance(scheme, CensorAt | CensorAfter | CensorRandomly):
        raise InputError(
            "censoring must be jaxbf.CensorAt(time), jaxbf.CensorAfter(failures) or "
            f"jaxbf.CensorRandomly(distribution), not {scheme!r}."
        )
    own = scheme.times if isinstance(scheme, CensorRandomly) else scheme
    return {"scheme": type(own).__name__, "parameters": {k: v.tolist() for k, v in own._by_group(groups).items()}}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Censoring:
    """A scheme as arrays: each group's time or number of failures, or the law of the censoring times."""

    scheme: str = field(metadata={"static": True})
    limit: Any

    @property
    def needs_whole_groups(self) -> bool:
        """Whether the end of the test depends on every lifetime, even those that a look has not seen."""
        return self.scheme == "CensorAfter"

    def apply(self, sample: Sample, key: Array, n: Array | None) -> Sample:
        values = sample.values
        if self.needs_whole_groups:
            size, first = sample.n[:, None], self.limit[:, None]
            rank = jnp.minimum(jnp.where(first < 1, jnp.ceil(first * size - 1e-9), first), size).astype(jnp.int32) - 1
            end = _ranked(jnp.where(sample.mask, values, jnp.inf), rank)
        elif self.scheme == "CensorAt":
            end = (jnp.log(self.limit) if sample.logged else self.limit)[:, None]
        else:
            end = self.limit.draw(key, Places.first(len(values), values.shape[1]), n).values
            end = end if sample.logged else jnp.exp(end)
        event = (values <= end) & (True if sample.event is None else sample.event)
        values = jnp.minimum(values, end)
        return replace(sample, values=jnp.where(sample.mask, values, values[:, :1]), event=event)


def _ranked(values: Array, rank: Array) -> Array:
    """Return the value with this rank in each row. For short rows, comparing all pairs vectorises and beats a sort."""
    if values.shape[1] > _SHORT_ROW:
        return jnp.take_along_axis(jnp.sort(values, axis=1), rank, axis=1)
    below = (values[:, None, :] < values[:, :, None]).sum(axis=2)
    return jnp.where(below <= rank, values, -jnp.inf).max(axis=1, keepdims=True)
