"""The stopping rule of a sequential design, for real trials and simulated ones."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbf._arguments import as_floats, check_count, check_hypothesis
from jaxbf._engine.settings import namespace
from jaxbf._errors import InputError
from jaxbf._protocol.mathematics import fewest_values
from jaxbf._protocol.model import Model


@dataclass(frozen=True)
class StopAt:
    """Stop sampling once the Bayes factor of one hypothesis against every other reaches the threshold.

    Args:
        threshold: One Bayes factor, or one for each hypothesis, in order or as in ``{"H1": 6, "H2": 10}``. Sampling
            never stops for a hypothesis whose threshold is infinite or left out.
        start: The first group's size at the first look. By default that is the least with a Bayes factor.
        every: The first group's growth from one look to the next. The last look is always at the full sizes.

    >>> import jaxbf
    >>> rule = jaxbf.StopAt(10, start=10, every=5)
    >>> study = jaxbf.simulate(jaxbf.Anova(), jaxbf.Normal((0, 1)), (22, 44), 100, methods="fbf", stop=rule)
    >>> study.looks.tolist()
    [[10, 20], [15, 30], [20, 40], [22, 44]]

    References:
        Schönbrodt & Wagenmakers (2018).
    """

    threshold: Any = 10.0
    start: int | None = None
    every: int = 1

    def __post_init__(self) -> None:
        given = self.threshold
        values = as_floats(np.atleast_1d(list(given.values()) if isinstance(given, Mapping) else given), "threshold")
        if not ((values > 1).all() and np.isfinite(values).any()):
            raise InputError(
                f"StopAt's threshold is {given!r}; give Bayes factors above 1, at least one of them finite. Each "
                "counts in favour of its own hypothesis, so bounds of 1/6 and 10 on B21 are StopAt((6, 10))."
            )
        object.__setattr__(self, "every", check_count(self.every, "StopAt's every"))
        if self.start is not None:
            object.__setattr__(self, "start", check_count(self.start, "StopAt's start"))

    def _thresholds(self, hypotheses: int) -> np.ndarray:
        """Return the threshold of each hypothesis."""
        if isinstance(self.threshold, Mapping):
            named = {check_hypothesis(label, hypotheses): value for label, value in self.threshold.items()}
            return np.array([named.get(at, math.inf) for at in range(hypotheses)], float)
        if np.ndim(self.threshold) and len(self.threshold) != hypotheses:
            raise InputError(
                f"StopAt has {len(self.threshold)} thresholds for {hypotheses} hypotheses. Give one for all, or one "
                "for each hypothesis. To compare stopping rules, give simulate a list of them."
            )
        return np.broadcast_to(np.array(self.threshold, float), hypotheses)

    def _looks(self, model: Model, sizes: tuple[int, ...]) -> list[tuple[int, ...]]:
        """Return the groups' sizes at each look. The others grow in proportion to the first, rounded up."""
        full = sizes[0]

        def at(first: int) -> tuple[int, ...]:
            return tuple(-(-first * size // full) for size in sizes)

        least = next((n for n in range(1, full) if is_enough(model, np.array(at(n)))), full)
        if self.start is not None and self.start > full:
            raise InputError(
                f"StopAt's start is {self.start}, but the first group never has more than {full} values. Lower "
                "start, or raise the sizes, which are the largest that the design may reach."
            )
        if self.start is not None and self.start < least:
            raise InputError(
                f"StopAt's start is {self.start}, at which {type(model).__name__} has no Bayes factor yet. Give at "
                f"least {least}, or omit start."
            )
        return [at(n) for n in (*range(self.start or least, full, self.every), full)]


def check_stop(stop: Any) -> StopAt | None:
    if not (stop is None or isinstance(stop, StopAt)):
        raise InputError(f"stop must be a rule such as jaxbf.StopAt(10, start=10, every=5), not {stop!r}.")
    return stop


def is_enough(model: Model, sizes: np.ndarray) -> bool:
    """Return whether groups of these sizes can have a Bayes factor with the default fraction."""
    fills_groups = (sizes >= fewest_values(model, len(sizes))).all()
    return bool(fills_groups and (model.data_kind.sizes_are_counts or sizes.sum() >= model.default_count(len(sizes))))


def weakest(log_bf: Any) -> Any:
    """Return each hypothesis's log Bayes factor against its best rival, over any leading axes."""
    xp = namespace(log_bf)
    return xp.where(xp.broadcast_to(np.eye(log_bf.shape[-1], dtype=bool), log_bf.shape), np.inf, log_bf).min(axis=-1)


def decided(margins: Any, log_thresholds: Any) -> Any:
    """Return the index of the hypothesis whose `weakest` Bayes factor reaches its threshold, or -1."""
    xp = namespace(margins)
    indices = xp.broadcast_to(np.arange(margins.shape[-1], dtype=np.int32), margins.shape)
    return xp.where(margins >= xp.broadcast_to(log_thresholds, margins.shape), indices, -1).max(axis=-1)
