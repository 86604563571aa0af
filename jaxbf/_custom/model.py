"""A model from the user's own likelihoods and priors."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._custom import grouped
from jaxbf._custom.coordinates import REAL
from jaxbf._custom.hypothesis import Densities, Hypothesis, densities
from jaxbf._custom.joint import Observations, log_marginal, ruled_out
from jaxbf._numerics.clusters import CLUSTERS, clusters
from jaxbf._numerics.cubature import Cubature
from jaxbf._protocol.mathematics import Marginals, TrainingMarginals
from jaxbf._protocol.model import Model, with_parameters
from jaxbf._protocol.sample import Sample

_LANDMARK_GROUPS = 3


def _static() -> Any:
    return field(metadata={"static": True})


@dataclass(frozen=True)
class CustomModel(Model):
    """The model that `custom_model` returns for hypotheses with shared parameters alone."""

    parts: tuple[Any, ...] = field(metadata={"code": True})
    sizes: tuple[int, ...] = _static()
    nested: bool = _static()
    needs_positive: bool = _static()
    floor: float = _static()
    training_order: int = _static()
    name: str = _static()
    # Whether one training size serves any number of groups. It is wrapped in a tuple to keep it out of the model's
    # description in saved studies, whose format does not include it.
    is_open: tuple[bool] = _static()

    diverges_if_constant = "never"
    order, study_order = 64, 32
    rough_training = True
    title = property(lambda self: self.name)
    positive = property(lambda self: self.needs_positive)
    group_range = property(lambda self: (1, None) if self.is_open[0] else (len(self.sizes),) * 2)
    union = property(lambda self: (len(self.parts) - 1,) if self.nested else None)

    def hypotheses(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(part.name for part in self.parts)

    def training_sizes(self, groups: int) -> tuple[int, ...]:
        return self.sizes * groups if self.is_open[0] else self.sizes

    def is_for_one_sample(self) -> bool:
        return len(self.sizes) == 1 and type(self) is CustomModel

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        return next((at for at, part in enumerate(self.parts) if part.name == family), None)

    def smallest_count(self, n: Any) -> Any:
        return self.floor

    def statistics(self, sample: Sample) -> grouped.Parts:
        x = sample.values.T
        return grouped.Parts(x, 1.0 * sample.mask.T, x[:0], x[:0], jnp.arange(x.shape[1]))

    def log_marginals_at(self, statistics: grouped.Parts, fractions: Array, order: int) -> Marginals:
        parts = self._retraced(statistics).parts
        log_m, error, divergent = lax.map(
            lambda b: _stacked([_whole_marginal(part, statistics, b, order) for part in parts]), fractions
        )
        return Marginals(log_m, error, divergent.any(axis=1))

    def training_marginals(self, statistics: grouped.Parts, features: Sequence[Any]) -> TrainingMarginals:
        values = jnp.stack(jnp.broadcast_arrays(*(value for part in features for value in part))).astype(float)
        sizes = self.training_sizes(len(features))

        @jax.checkpoint
        def one(sample: Array) -> tuple[Array, Array, Array]:
            groups = jnp.split(sample, np.cumsum(sizes)[:-1])
            data = _observations(groups, [np.ones(size, bool) for size in sizes])
            log_m, error, divergent = self._all(data, jnp.ones(()), self.training_order)
            tied = sum((group[:, None] == group[None]).sum() for group in groups) > len(sample)
            # A sample that diverges and has ties is left out. A divergence without ties means that the training size is
            # too small.
            failed = divergent.any()
            return jnp.where(failed, 0, log_m), jnp.where(failed, jnp.inf, error.sum()), ~(failed & tied)

        found = jax.vmap(one)(values.reshape(len(values), -1).T)
        log_m, error, usable = (part.T.reshape(-1, *values.shape[1:]) for part in found)
        rounding = 8 * jnp.finfo(features[0][0].dtype).eps
        return TrainingMarginals(tuple(log_m), error[0] + 1e3 * rounding, usable[0])

    def training_nodes(self) -> int:
        dimensions = [len(part.parameters if isinstance(part, Hypothesis) else part.ranges) for part in self.parts]
        return sum(2 * (self.training_order * 2 ** (3 - d)) ** d for d in dimensions)

    def holds_user_code(self) -> bool:
        return True

    def impossible_value(self, data: Sequence[Any], names: Sequence[str]) -> str | None:
        observations = _observations(list(map(jnp.asarray, data)), [np.ones(len(x), bool) for x in data])
        for part in self._retraced(data).parts:
            if len(found := np.flatnonzero(ruled_out(part, observations))):
                value, group = float(observations.x[found[0]]), names[int(observations.group[found[0]])]
                return (
                    f"The value {value:g} in group {group} has a likelihood of zero (or NaN) under {part.name!r}, "
                    f"whatever the parameters; {len(found)} in all do. Correct the data, or the likelihood."
                )
        return None

    def _retraced(self, data: Any) -> Self:
        parts = tuple(densities(part) if isinstance(part, Hypothesis) else part for part in self.parts)
        return with_parameters(self, {"parts": parts})

    def _all(self, data: Observations, b: Array, order: int) -> Cubature:
        return _stacked([log_marginal(part, data, b, order) for part in self._retraced(data).parts])


def _stacked(found: Sequence[Cubature]) -> Cubature:
    return Cubature(*map(jnp.stack, zip(*found, strict=True)))


def _whole_marginal(hypothesis: Densities, groups: grouped.Parts, b: Array, order: int) -> Cubature:
    """Return log ∫ L^b π for all the data.

    A location can have a peak at each cluster of the data. The adaptive rule follows them all, but it serves at most
    two parameters. The product rule counts further peaks as error.
    """
    if len(hypothesis.ranges) <= 2 and REAL in hypothesis.ranges:
        found = grouped.log_marginal(hypothesis, groups.weighted(b), order)
        return Cubature(found.log_value, found.error, ~(found.tail_mass <= grouped.UNDECAYED))
    return log_marginal(hypothesis, _observations(list(groups.x.T), list(groups.p.T > 0)), b, order)


def _observations(groups: list[Array], masks: list[Any]) -> Observations:
    first = list(zip(groups, masks, strict=True))[:_LANDMARK_GROUPS]
    landmarks = jnp.array([[x[0], x.mean(where=mask)] for x, mask in first]).ravel()
    spreads = jnp.array([x.std(where=mask) for x, mask in lax.stop_gradient(first)])
    labels = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    x, mask = jnp.concatenate(groups), jnp.concatenate(masks)
    medians = clusters(x[:, None], mask[:, None], CLUSTERS)[0][:, 0]
    return Observations(x, jnp.asarray(labels), mask, landmarks, spreads, medians)
