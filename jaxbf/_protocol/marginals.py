"""A model's marginal likelihoods at several fractions, compiled."""

from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxbf._engine.compiling import CachedJit
from jaxbf._protocol.capabilities import ConventionalPrior
from jaxbf._protocol.mathematics import Marginals, SurvivalData
from jaxbf._protocol.model import Model


def has_double_integrals(model: Model) -> bool:
    """Return whether the model's marginals for censored data need double integrals, judging by their node count."""
    return model.censored_nodes() > 1000


def _marginals(model: Model, statistics: Any, fractions: Array, order: int) -> Marginals:
    """Return the marginals at each fraction. Axis 1 of ``fractions``, if it has one, runs over the groups."""
    if isinstance(statistics, SurvivalData):
        return jax.vmap(lambda b: model.censored_marginals(statistics.weighted(b), order))(fractions)
    if fractions.ndim == 1:
        return model.log_marginals_at(statistics, fractions, order)
    found = jax.vmap(lambda b: model.log_marginals_at(model.weighted(statistics, b), jnp.ones(1), order))(fractions)
    return jax.tree.map(lambda leaf: leaf[:, 0] if leaf.ndim > 1 else leaf, found)


def _adjusted(model: Model, statistics: Any, fractions: Array, order: int) -> Marginals:
    if fractions.ndim == 1:
        return jax.vmap(lambda b: model.adjusted_marginals(statistics, b, order))(fractions)
    return jax.vmap(lambda b: model.adjusted_marginals(model.weighted(statistics, b), jnp.ones(()), order))(fractions)


def _conventional(model: Model, statistics: Any, scale: Any, order: int) -> Marginals:
    return cast(ConventionalPrior, model).jzs_marginals(statistics, scale, order)


def _is_heavy(model: Model, statistics: Any, *_: Any) -> bool:
    return isinstance(statistics, SurvivalData) and has_double_integrals(model)


# Lookup tables are also built with `compiled_marginals`, so that one compilation serves them and the user's data.
compiled_marginals = CachedJit(_marginals, "order", is_heavy=_is_heavy, runs_once=True)
compiled_adjusted = CachedJit(_adjusted, "order", runs_once=True)
compiled_jzs = CachedJit(_conventional, "order", runs_once=True)
