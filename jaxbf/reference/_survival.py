"""Lifetimes, perhaps right-censored, as weighted events and weighted censored times."""

from typing import Any, NamedTuple

import numpy as np

from jaxbf.reference._special import log_ratio


class SurvivalData(NamedTuple):
    """One group, with a column for each data set. Its likelihood is Π f(x)^p · Π S(c)^q.

    Columns are padded with censored times of weight 0 that are not above all the others.
    """

    x: np.ndarray
    p: np.ndarray
    c: np.ndarray
    q: np.ndarray

    def longest(self) -> np.ndarray:
        return np.concatenate([self.x, self.c]).max(axis=0)

    def in_logs(self, unit: np.ndarray) -> "SurvivalData":
        return self._replace(x=log_ratio(self.x, unit), c=log_ratio(self.c, unit))


def whole_group(times: np.ndarray, events: np.ndarray, b: Any) -> SurvivalData:
    """Return one group as a single column, with its likelihood raised to the power b."""
    (x, p), (c, q) = (np.unique(times[chosen], return_counts=True) for chosen in (events, ~events))
    return SurvivalData(x[:, None], b * p[:, None], c[:, None], b * q[:, None])


def uncensored(part: np.ndarray) -> SurvivalData:
    return SurvivalData(part, np.ones_like(part), part[:0], part[:0])


def pooled(groups: list[SurvivalData]) -> SurvivalData:
    return SurvivalData(*map(np.concatenate, zip(*groups, strict=True)))
