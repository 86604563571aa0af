"""A model and its data, once they have been checked."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxbf._engine.precision import namespace
from jaxbf._protocol.model import Model
from jaxbf._protocol.observations import Censored, Counts, Rows
from jaxbf._protocol.summaries import Summary
from jaxbf._protocol.ties import Gaps, find_gaps, may_be_noise


@dataclass(frozen=True)
class Checked:
    """A model with float64 leaves, and its data: a list of float64 groups, or a summary of vectors.

    ``events`` has each group's flags if a value is or may be censored, and ``exposures`` theirs for counts.
    ``covariates`` has theirs for a regression.
    """

    model: Model
    data: Any
    names: tuple[str, ...]
    n: Any
    omitted: int = 0
    notes: tuple[str, ...] = ()
    epsilon: Any = None
    events: list[Any] | None = None
    exposures: list[Any] | None = None
    covariates: list[Any] | None = None

    @property
    def informative(self) -> Any:
        """What takes the place of each group's size in fractions: its events, or its total count."""
        parts = self.data if self.exposures else self.events
        return self.n if parts is None else namespace(parts).array([part.sum() for part in parts], dtype=float)

    def groups(self) -> Any:
        """As a user could have passed them: a list, or a summary."""
        if self.covariates:
            return list(map(Rows, self.covariates, self.data))
        if self.exposures:
            return list(map(Counts, self.data, self.exposures))
        return list(map(Censored, self.data, self.events)) if self.events else self.data

    def rows(self, chosen: list[Any]) -> "Checked":
        """These rows of each group, unchecked."""

        def taken(parts: Any) -> Any:
            return parts and [part[rows] for part, rows in zip(parts, chosen, strict=True)]

        data, events = taken(self.data), taken(self.events)
        n, events = np.array(list(map(len, data)), float), events if events and not all(map(all, events)) else None
        return replace(
            self, data=data, n=n, events=events, exposures=taken(self.exposures), covariates=taken(self.covariates)
        )

    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([group.min() for group in self.data]), np.array([group.max() for group in self.data])

    def may_be_noise(self) -> np.ndarray:
        if self.model.counted or self.covariates:
            return np.zeros(len(self.names), bool)
        return self.data._may_be_noise() if self.is_summary else may_be_noise(*self.extremes(), self.epsilon)

    def gaps(self) -> Gaps:
        return find_gaps(*self.extremes(), self.n, self.epsilon, self.model.positive)

    @property
    def is_summary(self) -> bool:
        return isinstance(self.data, Summary)

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(int(size) for size in self.n)
