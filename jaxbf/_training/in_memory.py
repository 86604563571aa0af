"""The averages over training samples that are few enough to hold in memory. The samples may have weights."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.precision import constant, namespace
from jaxbf._training.averages import AVERAGES, by_pair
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
    tile = Ratios(tuple(jnp.where(found.usable[:, None], found.log_m, 0).T), None, 0.0, found.usable, 0.0)

    def with_error(name: str) -> Correction:
        (series, signs), own = series_of(name, tile, union), error
        if name == "mean":
            # The few samples that dominate a mean may be the least accurate, so also weight the errors by contribution.
            shares = lax.map(lambda logs: _normalised(found.log_weight + logs, found.usable), series)
            own = jnp.maximum(error, 2 * (shares @ lax.stop_gradient(jnp.where(found.usable, found.error, 0))).max())
        sampling = found.log_weight, drawn, Drawing(draws, batches)
        whole = correction(name, series, signs, found.usable, found.close if has_pairs else None, sampling)
        return whole._replace(error=own)

    return TrainingAverages({name: with_error(name) for name in averages}, 0 * error, used, used / tried, total, drawn)


def series_of(name: str, tile: Ratios, union: Any) -> tuple[Any, np.ndarray]:
    """Return the logs of the series that an average needs, in rows, and their `Series.signs`."""
    xp, (values, signs) = namespace(tile), AVERAGES[name].series(tile, union)
    return xp.stack(values) if tile.ratio is None else xp.log(values[0])[None], signs


def _normalised(log_weights: Any, usable: Array) -> Array:
    weights = jnp.where(usable, jnp.exp(log_weights - jnp.where(usable, log_weights, -1e300).max()), 0)
    return lax.stop_gradient(weights / jnp.maximum(weights.sum(), 1))


def correction(name: str, series: Any, signs: np.ndarray, usable: Any, close: Any, sampling: Any = None) -> Correction:
    """Return one average of `series_of`. If ``close`` is None, close pairs are not checked.

    In JAX, ``sampling`` is the log weights, whether the samples were drawn, and how. In NumPy they count equally.
    """
    log_weight, drawn, (draws, batches) = sampling or (None, False, (0, 0))
    xp, average = namespace(series), AVERAGES[name]

    def over(chosen: Any) -> Any:
        if xp is np:
            rows = series if chosen.all() else series[:, chosen]
            return np.transpose([average.weighted(row, 1 / max(len(row), 1), None) for row in rows])
        weights, count = _normalised(log_weight, chosen), jnp.clip(chosen.sum().astype(float), 1, draws)
        return lax.map(lambda logs: average.weighted(logs, weights, Drawing(count, batches)), series)

    (value, spread, effective), fragile = over(usable), xp.array(False)
    if average.far and close is not None:
        shift = by_pair(signs, constant(over(usable & ~close)[0] - value))
        fragile = average.is_fragile(shift, close.mean() if xp is np else _normalised(log_weight, usable) @ close)
    error = xp.where(drawn, by_pair(abs(signs), spread), 0)
    return Correction(by_pair(signs, value), error, effective.min(), value, None, fragile)
