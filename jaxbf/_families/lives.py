"""Lifetimes with weights, and the base of the models that need nothing else of their data."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.precision import EPSILON
from jaxbf._protocol.lives import count_in_use, lives_of
from jaxbf._protocol.mathematics import Lives, Marginals
from jaxbf._protocol.model import Model
from jaxbf._protocol.quick import QuickMarginals
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.words import ClassicalTest

HAZARDS = (
    "the shape is below 1 (falling hazard)",
    "the shape is 1 (exponential, constant hazard)",
    "the shape is above 1 (rising hazard)",
)


class LifetimeData(Model, QuickMarginals):
    """Complete data are lifetimes of which none is censored, so `censored_marginals` serves for both."""

    positive = accepts_logs = True
    study_order = 64
    quick_if_censored = True

    def statistics(self, sample: Sample) -> Lives:
        return lives_of(sample)

    def weighted(self, statistics: Lives, b: Array) -> Lives:
        return statistics.weighted(b)

    def log_marginals(self, statistics: Lives, b: Array, order: int) -> Marginals:
        return self.censored_marginals(statistics.weighted(b), order)

    def classical_tests(self, statistics: Lives) -> dict[str, ClassicalTest]:
        return self.censored_tests(statistics)


def extent(lives: Lives) -> tuple[Array, Array, Array]:
    """For each group: the logs of its first and last event, and of its last time of either kind."""
    x, p, c, q = lax.stop_gradient(lives)
    first, last = jnp.where(p > 0, x, jnp.inf).min(axis=1), jnp.where(p > 0, x, -jnp.inf).max(axis=1)
    return first, last, jnp.maximum(last, jnp.where(q > 0, c, -jnp.inf).max(axis=1, initial=-jnp.inf))


def pooled(lives: Lives) -> Lives:
    """One group, with the padding last."""
    return Lives(*_end_to_end(lives.x, lives.p), *_end_to_end(lives.c, lives.q))


def _end_to_end(times: Array, weights: Array) -> tuple[Array, Array]:
    groups, width = times.shape
    if width <= 2:
        return times.T.reshape(1, -1), weights.T.reshape(1, -1)
    counts, places = count_in_use(weights), np.arange(groups * width)
    skipped = jnp.where(places >= jnp.cumsum(counts)[:, None], width - counts[:, None], 0).sum(axis=0)
    source = jnp.minimum(places + skipped, places[-1])[None]
    return times.ravel()[source], jnp.where(places < counts.sum(), weights.ravel()[source], 0)


def rounding(lives: Lives, log_m: Array) -> Array:
    """What the rounding of the logs costs, which is more where they lie close together and far from 0."""
    first, _, top = extent(lives)
    lost = abs(top).max() / jnp.maximum((top - first).max(), 1e-3 * (lives.p.sum() <= len(top)))
    return lax.stop_gradient(8 * EPSILON * (abs(log_m) + (1 + lives.p.sum()) * (8 + jnp.minimum(lost, 1e13))))
