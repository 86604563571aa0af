"""A custom model with parameters for each group, or with censoring."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._custom import grouped
from jaxbf._custom.grouped import UNDECAYED, Parts
from jaxbf._custom.model import CustomModel
from jaxbf._engine.compiling import CachedJit
from jaxbf._numerics.adaptive_cubature import Factors
from jaxbf._numerics.sinh_trapezoid import Value
from jaxbf._protocol.capabilities import SharedSubsetTraining
from jaxbf._protocol.mathematics import Marginals, RowMarginals, SubsetTable, SurvivalData

# If a sample has a tie in every group and a larger error than this, it has a singularity that was not resolved.
_UNRESOLVED = 1e-3


@dataclass(frozen=True)
class GroupedModel(CustomModel, SharedSubsetTraining):
    """The model that `custom_model` returns for hypotheses with group parameters."""

    keeps_unit = True
    curve_points = 38

    def weighted(self, statistics: Parts, b: Array) -> Parts:
        return statistics.weighted(b)

    def log_marginals_at(self, statistics: Parts, fractions: Array, order: int) -> Marginals:
        return _marginals(lax.map(lambda b: self._whole(statistics.weighted(b), order), fractions))

    def pool_marginals(self, statistics: Parts, pool: SubsetTable) -> RowMarginals:
        log_m, error, tail_mass = (part.reshape(len(part), -1) for part in self._training(statistics, pool))
        tied, close = (
            (flags[pool.left].any(axis=1)[:, None] | flags[pool.right].any(axis=1)).ravel()
            for flags in (pool.tied, pool.close)
        )
        # A sample that diverges and has ties is left out. A divergence without ties means that the training size is too
        # small.
        failed = ~(tail_mass <= UNDECAYED).all(axis=0)
        all_tied = (pool.tied[pool.left].all(axis=1)[:, None] & pool.tied[pool.right].all(axis=1)).ravel()
        usable = ~(tied & failed) & ~(all_tied & (error > _UNRESOLVED).any(axis=0))
        return RowMarginals(
            jnp.where(usable & ~failed, log_m, 0), jnp.where(failed, jnp.inf, error.sum(axis=0)), usable, close
        )

    def training_nodes(self) -> int:
        return 2670

    def infinite_marginal(self, statistics: Any, fractions: Any, pool: SubsetTable | None, order: int) -> str | None:
        found = np.asarray(_diverging(self, statistics, fractions, pool, order))
        places = [f"the data at b = {np.max(b):.4g}" for b in fractions] + [
            f"a training sample of {', '.join(map(str, self.sizes))} untied value(s) from each group"
        ]
        for place, diverges in zip(places, found, strict=False):
            if diverges.any():
                remedy = "Raise training_sizes" if place is places[-1] else "Raise b if you can"
                return (
                    f"Under {self.parts[diverges.argmax()].name!r} the prior leaves the marginal of {place} infinite: "
                    f"the "
                    f"integral diverges, or has no smooth peak. {remedy}, or take a prior with lighter tails."
                )
        return None

    def _whole(self, groups: Parts, order: int) -> Value:
        return _stacked_groups([grouped.log_marginal(part, groups, order) for part in self._retraced(groups).parts])

    def _training(self, groups: Parts, pool: SubsetTable) -> Value:
        sizes = np.array(self.training_sizes(len(groups.group)))
        subsets = Parts(
            pool.values,
            1.0 * (jnp.arange(len(pool.values))[:, None] < jnp.asarray(sizes)[pool.group]),
            pool.values[:0],
            pool.values[:0],
            jnp.asarray(pool.group),
        )
        # Weight the data as 1.5 training samples: at exactly one, the posterior may be too flat for the mode search.
        typical, factors = (
            groups.weighted(1.5 * sizes / groups.p.sum(axis=0)),
            Factors(pool.left, pool.right, pool.real),
        )
        return _stacked_groups(
            [
                grouped.training_marginals(part, typical, subsets, pool.tied, factors, self.training_order)
                for part in self._retraced(groups).parts
            ]
        )


@dataclass(frozen=True)
class CensoredModel(GroupedModel):
    """The model that `custom_model` returns for hypotheses with survival functions."""

    def censored_marginals(self, lives: SurvivalData, order: int) -> Marginals:
        return _marginals(self._whole(_parts(lives), order))

    def censored_nodes(self) -> int:
        return 500_000


def _parts(lives: SurvivalData) -> Parts:
    return Parts(jnp.exp(lives.x.T), lives.p.T, jnp.exp(lives.c.T), lives.q.T, jnp.arange(len(lives.x)))


def _stacked_groups(values: Sequence[Value]) -> Value:
    return jax.tree.map(lambda *parts: jnp.stack(parts), *values)


def _marginals(found: Value) -> Marginals:
    return Marginals(found.log_value, found.error, ~(found.tail_mass <= UNDECAYED).all(axis=-1))


def _diverges(model: GroupedModel, statistics: Any, fractions: Array, pool: SubsetTable | None, order: int) -> Array:
    """Return which hypotheses diverge: a row for each fraction and, given a table, one for its untied samples."""
    groups = _parts(statistics) if isinstance(statistics, SurvivalData) else statistics
    found = lax.map(lambda b: model._whole(groups.weighted(b), order).tail_mass, fractions)
    if pool is not None:
        untied = pool.real * ~(pool.tied[pool.left].any(axis=1)[:, None] | pool.tied[pool.right].any(axis=1))
        found = jnp.vstack([found, jnp.where(untied, model._training(groups, pool).tail_mass, 0).max(axis=(1, 2))])
    return ~(found <= UNDECAYED)


_diverging = CachedJit(_diverges, "order")
