"""Maximum-likelihood lifetime distributions for plots. No Bayes factor uses them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats


class Family(NamedTuple):
    """A family of lifetime distributions. ``shapes`` turns one positive number into SciPy's shape arguments."""

    title: str
    distribution: Any
    shapes: Callable[[float], tuple[float, ...]]
    # The starting value of the shape, as a function of the standard deviation of the logs.
    start: Callable[[float], float]


FAMILIES = {
    "exponential": Family("exponential", stats.expon, lambda _: (), lambda _: 1.0),
    "weibull": Family("Weibull", stats.weibull_min, lambda shape: (shape,), lambda sd: 1 / sd),
    "gamma": Family("gamma", stats.gamma, lambda shape: (shape,), lambda sd: max(1 / sd**2, 1 / sd)),
    "lognormal": Family("lognormal", stats.lognorm, lambda shape: (shape,), lambda sd: sd),
    "genexp": Family("generalized exponential", stats.exponweib, lambda shape: (shape, 1.0), lambda sd: 1 / sd),
}


def fit(family: Family, times: Sequence[np.ndarray], events: Sequence[np.ndarray]) -> list[Any] | None:
    """Return a fitted SciPy distribution for each group, with a common shape, or None if no maximum was found."""
    logs = [np.log(x) for x in times]
    centres = np.array([x.mean() for x in logs])
    spread = float(np.concatenate([x - x.mean() for x in logs]).std()) or 1.0
    group = np.repeat(np.arange(len(times)), [len(x) for x in times])
    rows, weights = np.unique(np.c_[group, np.concatenate(times), np.concatenate(events)], axis=0, return_counts=True)
    group, time, seen, law = rows[:, 0].astype(int), rows[:, 1], rows[:, 2] == 1, family.distribution

    def parameters(point: np.ndarray) -> tuple[tuple[float, ...], np.ndarray]:
        # Parametrise by medians: they depend far less on the shape than scales do, which keeps the search off a ridge.
        shapes = family.shapes(family.start(spread) * np.exp(point[0]))
        return shapes, np.exp(centres + spread * point[1:]) / law.median(*shapes)

    def loss(point: np.ndarray) -> float:
        shapes, scales = parameters(point)
        total = weights[seen] @ law.logpdf(time[seen], *shapes, scale=scales[group[seen]])
        total += weights[~seen] @ law.logsf(time[~seen], *shapes, scale=scales[group[~seen]])
        return -total / weights[seen].sum() if np.isfinite(total) else 1e100

    with np.errstate(all="ignore"):
        found = optimize.minimize(loss, np.zeros(len(times) + 1), method="BFGS", jac="3-point")
        if not found.success:
            limits = {"xatol": 1e-6, "fatol": 1e-10, "maxfev": 5000}
            found = optimize.minimize(loss, found.x, method="Nelder-Mead", options=limits)
        shapes, scales = parameters(found.x)
    return [law(*shapes, scale=scale) for scale in scales] if found.success and found.fun < 1e100 else None
