"""A check of proportional hazards, by Grambsch and Therneau's test of the Schoenfeld residuals against time's rank."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbf._display import describe_pvalue
from jaxbf._families.frequentist import CAUTION_LEVEL

# A log hazard ratio for one SD of a predictor that drifts by less than this does no harm, however significant it is.
_LEAST_DRIFT = 0.2
# Groups are checked only up to this many, since each takes a column.
_MOST_GROUPS = 20


class Drift(NamedTuple):
    """A hazard ratio that changes with time, in words, and whether it passes through 1."""

    text: str
    crosses: bool


def drift(x: np.ndarray, time: np.ndarray, event: np.ndarray, names: Sequence[str]) -> Drift | None:
    """Return the clearest change over time in the hazard ratio of a column of x, or None if there is none."""
    from scipy import special

    order, sd = np.argsort(-time, kind="stable"), x.std(axis=0)
    z, time, event = ((x - x.mean(axis=0)) / sd)[order], time[order], event[order] == 1
    if event.sum() < 3 or (fit := _fitted(z, time, event)) is None:
        return None
    coefficients, covariance, residuals = fit
    later, earlier = (np.searchsorted(-time[event], -time[event], side) for side in ("left", "right"))
    rank = 0.5 - (later + earlier) / (2 * event.sum())
    if not rank.any():
        return None
    slopes = event.sum() * covariance @ (rank @ residuals) / (rank @ rank)
    pvalues = len(sd) * special.chdtrc(1, slopes**2 * (rank @ rank) / (event.sum() * np.diag(covariance)))
    if not (is_real := (pvalues < CAUTION_LEVEL / 2) & (0.8 * abs(slopes) > _LEAST_DRIFT)).any():
        return None
    # These are the log ratios after a tenth of the events, and after nine tenths.
    early, late = coefficients - 0.4 * slopes, coefficients + 0.4 * slopes
    crosses = is_real & (early * late < 0)
    at = int(np.where(crosses if crosses.any() else is_real, pvalues, np.inf).argmin())
    return Drift(
        f"The hazards are not proportional: the hazard ratio of {names[at]} {'rises' if slopes[at] > 0 else 'falls'} "
        f"with time{', and passes through 1' * bool(crosses[at])} ({describe_pvalue(pvalues[at])}).",
        bool(crosses[at]),
    )


def _fitted(z: np.ndarray, time: np.ndarray, event: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """Return Cox's estimates with Breslow's ties, their covariance and the residuals, for falling times; or None."""
    first, last = np.searchsorted(-time, -time, "left"), np.searchsorted(-time, -time[event], "right") - 1
    coefficients = np.zeros(z.shape[1])
    for _ in range(30):
        hazard = np.exp((eta := z @ coefficients) - eta.max())
        total = hazard.cumsum()[last]
        means, shares = (hazard[:, None] * z).cumsum(axis=0)[last] / total[:, None], np.zeros(len(z))
        shares[event] = 1 / total
        expected = hazard * shares[::-1].cumsum()[::-1][first]
        information = (z.T * expected) @ z - means.T @ means
        if not (np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 1e-6):
            return None
        step = (covariance := np.linalg.inv(information)) @ (z[event] - means).sum(axis=0)
        if abs(step).max() < 1e-6:
            return coefficients, covariance, z[event] - means
        coefficients = coefficients + step / max(abs(step).max(), 1)
    return None


def times_and_events(groups: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return the lifetimes of all the groups end to end, and which are events."""
    times = [getattr(group, "time", group) for group in groups]
    events = [getattr(group, "event", np.ones(len(time))) for group, time in zip(groups, times, strict=True)]
    return np.concatenate(times), np.concatenate(events)


def crossing_groups(groups: Sequence[Any], names: Sequence[str]) -> list[str]:
    """Return an objection if the hazards of groups of lifetimes cross, which no difference of scales describes."""
    if len(names) > _MOST_GROUPS:
        return []
    x = np.repeat(np.eye(len(names))[:, 1:], [len(getattr(group, "time", group)) for group in groups], axis=0)
    found = drift(x, *times_and_events(groups), [f"group {name} to group {names[0]}" for name in names[1:]])
    remedy = "Test each group's shape with WeibullShape, or fit a shape for each group and pass that fit to Fitted."
    return [f"{found.text} {remedy}"] if found and found.crosses else []
