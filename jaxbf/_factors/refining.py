"""The second stage for a batch: after a quick rule for all data sets, a larger rule for the few where it failed."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbf._engine.batches import RowFunction
from jaxbf._factors.core import MarginalRatios


def misses(evidence: MarginalRatios, tolerance: Any) -> Array:
    """Return which fractions have too large or unknown an error. A factor uses two, so each gets half the tolerance."""
    return ~(evidence.error <= tolerance / 2).all(axis=-1)


def refined(
    evidence: MarginalRatios, larger: RowFunction, places: Array, count: Array, tolerance: Any
) -> MarginalRatios:
    """Return ``evidence`` with its inaccurate entries recomputed by the ``larger`` rule.

    The first ``count`` entries of ``places`` are the rows to recompute. Within them, a fraction that is already
    accurate is left alone, so that a result does not depend on what else was asked for.
    """

    def redo(chunk: Array, evidence: MarginalRatios) -> MarginalRatios:
        own = places[jnp.minimum(chunk * larger.lanes + jnp.arange(larger.lanes), count - 1)]
        old = jax.tree.map(lambda leaf: leaf[own], evidence)
        missed = misses(old, tolerance)

        def update(whole: Array, old: Array, new: Array) -> Array:
            chosen = jnp.expand_dims(missed, range(missed.ndim, old.ndim))
            return whole.at[own].set(jnp.where(chosen, jnp.moveaxis(new, -1, 0), old), mode="promise_in_bounds")

        return jax.tree.map(update, evidence, old, larger.at(own))

    return lax.fori_loop(0, -(-count // larger.lanes), redo, evidence)
