"""The averages over training samples that are few enough to hold in memory. The samples may have weights."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._training.averages import AVERAGES
from jaxbf._training.ratios import Ratios
from jaxbf._training.scheme import Correction, TrainingAverages
from jaxbf._training.weighted_averages import Drawing


class SampleMarginals(NamedTuple):
    """The log marginals and log weights of training samples (axis 0). ``close`` flags the nearly tied samples."""

    log_m: Array
    log_weight: Array
    error: Array
    usable: Array
    close: Array


def averaged(
    averages: tuple[str, ...],
    found: SampleMarginals,
    union: Any,
    drawn: Any,
    has_pairs: bool,
    tried: Any,
    total: Any,
    draws: Any = np.inf,
    batches: int = 0,
) -> TrainingAverages:
    """Return the named averages of the training samples in ``found``.

    ``tried`` of the ``total`` samples were evaluated, and the usable fraction among them estimates that of all.
    ``draws`` caps the sample size in the Monte Carlo standard error. The draws are independent, unless ``batches`` is
    given; then only the batches are.
    """
    used, weights = found.usable.sum(), _normalised(found.log_weight, found.usable)
    # Take the weighted mean of the quadrature errors. A coarse rule has a large estimated error for a few samples, so
    # the maximum would overstate it.
    error = lax.stop_gradient(2 * jnp.where(found.usable, weights * found.error, 0).sum())
    corrections = {
        name: _correction(name, found, union, drawn, Drawing(draws, batches), error, has_pairs) for name in averages
    }
    return TrainingAverages(corrections, 0 * error, used, used / tried, total, drawn)


def _series_of(name: str, tile: SampleMarginals, union: Any) -> tuple[Array, np.ndarray]:
    log_m = jnp.where(tile.usable[:, None], tile.log_m, 0)
    values, signs = AVERAGES[name].series(Ratios(tuple(log_m.T), None, 0.0, tile.usable, 0.0), union)
    return jnp.stack(values), signs


def _normalised(log_weights: Array, usable: Array) -> Array:
    weights = jnp.where(usable, jnp.exp(log_weights - jnp.where(usable, log_weights, -1e300).max()), 0)
    return lax.stop_gradient(weights / jnp.maximum(weights.sum(), 1))


def _correction(
    name: str, found: SampleMarginals, union: Any, drawn: Array, most: Drawing, error: Array, has_pairs: bool
) -> Correction:
    (series, signs), average = _series_of(name, found, union), AVERAGES[name]

    def over(usable: Array) -> tuple[Array, ...]:
        weights, count = _normalised(found.log_weight, usable), jnp.clip(usable.sum().astype(float), 1, most.draws)
        return lax.map(lambda logs: average.weighted(logs, weights, most._replace(draws=count)), series)

    value, spread, effective = over(found.usable)
    if name == "mean":
        # The few samples that dominate a mean may be the least accurate, so also weight the errors by contribution.
        shares = lax.map(lambda logs: _normalised(found.log_weight + logs, found.usable), series)
        error = jnp.maximum(error, 2 * (shares @ lax.stop_gradient(jnp.where(found.usable, found.error, 0))).max())
    fragile = jnp.array(False)
    if average.far and has_pairs:
        moved = abs(signs @ lax.stop_gradient(over(found.usable & ~found.close)[0] - value)).mean()
        fragile = (moved > average.far) & (_normalised(found.log_weight, found.usable) @ found.close <= 0.5)
    return Correction(signs @ value, jnp.where(drawn, abs(signs) @ spread, 0), effective.min(), value, error, fragile)
