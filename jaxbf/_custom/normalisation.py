"""A check that the hypotheses' densities are normalised alike. A constant missing from one shifts its factors."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from jaxbf._custom.coordinates import constrained
from jaxbf._custom.hypothesis import Densities
from jaxbf._engine.compiling import CachedJit
from jaxbf._families.intervals import posterior_grid

_POINTS = 1024


@CachedJit
def _log_density(hypothesis: Densities, x: Array) -> Array:
    """Return the first group's log density, at arbitrary parameters chosen so that no constant is 1 by chance."""
    ranges = hypothesis.ranges + hypothesis.own_ranges
    values = [constrained(0.4 + 0.15 * at + 0 * x[0], *bounds)[0] for at, bounds in enumerate(ranges)]
    return jax.vmap(lambda one: hypothesis.log_likelihood(one, np.int64(0), *values))(x)


def _totals(hypothesis: Densities) -> list[float]:
    """Return the density's total mass on five supports: the real line, x > 0, (0, 1), the counts, and {0, 1}."""

    def log_density(x: np.ndarray) -> np.ndarray:
        found = np.asarray(_log_density(hypothesis, np.resize(x, _POINTS)))[: len(x)]
        return np.where(found < np.inf, found, -np.inf)

    def integral(log_f: object) -> float:
        assert callable(log_f)
        if not np.isfinite(log_f(start := np.linspace(-30, 30, _POINTS))).any():
            return np.nan
        u, weights = posterior_grid(log_f, start, 512)
        top = weights.argmax()
        return float(np.exp(log_f(u[[top]])[0]) * np.gradient(u)[top] / weights[top]) if len(u) > 50 else np.nan

    counts = np.exp(log_density(np.arange(_POINTS, dtype=float)))
    return [
        integral(lambda u: log_density(np.sinh(u)) + np.log(np.cosh(u))),
        integral(lambda u: log_density(np.exp(u)) + u),
        integral(lambda u: log_density(1 / (1 + np.exp(-u))) - np.logaddexp(0, u) - np.logaddexp(0, -u)),
        counts.sum(),
        counts[:2].sum(),
    ]


def unequal_constants(hypotheses: Sequence[Densities]) -> str | None:
    """Return a warning if one density integrates to 1 and another does not. A constant that all lack is harmless."""
    with np.errstate(all="ignore"):
        totals = np.transpose(list(map(_totals, hypotheses)))
    is_one = abs(totals - 1) < np.array([1e-3, 1e-3, 1e-3, 1e-9, 1e-9])[:, None]
    for own, ones in zip(totals, is_one, strict=True) if not is_one.all(axis=1).any() else ():
        if ones.any() and (is_off := abs(own - 1) > 0.01).any():
            return (
                f"The density of {hypotheses[is_off.argmax()].name!r} integrates to {own[is_off.argmax()]:.3g} at "
                f"trial "
                f"parameters, and that of {hypotheses[ones.argmax()].name!r} to 1. That shifts every Bayes factor. "
                f"Keep "
                "all the constants of each log_likelihood."
            )
    return None
