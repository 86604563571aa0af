"""Give each data set of a batch the work that it needs: a quick rule for all, and a larger one for the few it fails."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbf._engine.batches import RowFunction
from jaxbf._factors.core import MarginalRatios


def misses(evidence: MarginalRatios, tolerance: Any) -> Array:
    """Which fractions have an error that is too large or unknown. A factor adds the errors of two."""
    return ~(evidence.error <= tolerance / 2).all(axis=-1)


def refined(
    evidence: MarginalRatios, larger: RowFunction, places: Array, count: Array, tolerance: Any
) -> MarginalRatios:
    """The evidence, with what misses the tolerance in the rows at the first ``count`` places computed again.

    A fraction that is accurate stays, so a result does not depend on what else was asked for.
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
