"""Lifetimes with weights, and the base of the models that need nothing else of their data."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.precision import EPSILON
from jaxbf._protocol.mathematics import Marginals, SurvivalData
from jaxbf._protocol.model import Model
from jaxbf._protocol.quick import QuickMarginals
from jaxbf._protocol.reporting import ClassicalTest
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.survival import count_in_use, survival_data

HAZARDS = (
    "the shape is below 1 (falling hazard)",
    "the shape is 1 (exponential, constant hazard)",
    "the shape is above 1 (rising hazard)",
)


class LifetimeData(Model, QuickMarginals):
    """A model of lifetimes.

    Complete data are treated as having no censored times, so `censored_marginals` serves both.
    """

    positive = accepts_logs = True
    study_order = 64
    quick_if_censored = True

    def statistics(self, sample: Sample) -> SurvivalData:
        return survival_data(sample)

    def weighted(self, statistics: SurvivalData, b: Array) -> SurvivalData:
        return statistics.weighted(b)

    def log_marginals(self, statistics: SurvivalData, b: Array, order: int) -> Marginals:
        return self.censored_marginals(statistics.weighted(b), order)

    def classical_tests(self, statistics: SurvivalData) -> dict[str, ClassicalTest]:
        return self.censored_tests(statistics)


def extent(lives: SurvivalData) -> tuple[Array, Array, Array]:
    """Return the logs of each group's first event, last event, and last time of either kind."""
    x, p, c, q = lax.stop_gradient(lives)
    first, last = jnp.where(p > 0, x, jnp.inf).min(axis=1), jnp.where(p > 0, x, -jnp.inf).max(axis=1)
    return first, last, jnp.maximum(last, jnp.where(q > 0, c, -jnp.inf).max(axis=1, initial=-jnp.inf))


def pooled(lives: SurvivalData) -> SurvivalData:
    """Return the data as one group, with the padding last."""
    return SurvivalData(*_end_to_end(lives.x, lives.p), *_end_to_end(lives.c, lives.q))


def _end_to_end(times: Array, weights: Array) -> tuple[Array, Array]:
    groups, width = times.shape
    if width <= 2:
        return times.T.reshape(1, -1), weights.T.reshape(1, -1)
    counts, places = count_in_use(weights), np.arange(groups * width)
    skipped = jnp.where(places >= jnp.cumsum(counts)[:, None], width - counts[:, None], 0).sum(axis=0)
    source = jnp.minimum(places + skipped, places[-1])[None]
    return times.ravel()[source], jnp.where(places < counts.sum(), weights.ravel()[source], 0)


def rounding(lives: SurvivalData, log_m: Array, shape: float | None = None) -> Array:
    """Return the error due to rounding the log times, which the shape magnifies.

    A shape that is not fixed is large where the times lie close together.
    """
    first, _, top = extent(lives)
    width = jnp.maximum((top - first).max(), 1e-3 * (lives.p.sum() <= len(top))) if shape is None else 1 / shape
    lost = abs(top).max() / width
    return lax.stop_gradient(8 * EPSILON * (abs(log_m) + (1 + lives.p.sum()) * (8 + jnp.minimum(lost, 1e13))))
