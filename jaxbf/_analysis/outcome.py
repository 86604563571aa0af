"""What an analysis has found, apart from the words and tables in which a report shows it."""

import functools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbf._engine.settings import own_settings
from jaxbf._errors import MethodUnavailableError
from jaxbf._factors.availability import MOST_FOR_PRIOR
from jaxbf._protocol.model import Model
from jaxbf._protocol.reporting import ClassicalTest, Estimate, Estimated, Finding
from jaxbf._result import BayesFactors

_NUMBER = re.compile(r"[-+]?[\d.]+")


class _NotComputedError(MethodUnavailableError, KeyError):
    __str__ = MethodUnavailableError.__str__


@dataclass(frozen=True, repr=False, eq=False)
class Outcome(Mapping[str, BayesFactors]):
    """The results of `analyze`, whose attributes `Report` describes."""

    model: Model
    groups: tuple[str, ...]
    sizes: tuple[int, ...]
    hypotheses: tuple[str, ...]
    prior: np.ndarray
    _results: dict[str, BayesFactors]
    unavailable: dict[str, str]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    classical: dict[str, ClassicalTest]
    # The result that the conclusion and the tables go by, and the share of the data that its prior takes.
    _leading: BayesFactors
    _share: float
    # The warnings that make a conclusion void.
    _objections: tuple[str, ...]
    events: tuple[int, ...] | None = None
    log_fit: np.ndarray | None = None
    log_complexity: np.ndarray | None = None
    # The statistics and the groups, from which the estimates are computed when they are first asked for.
    _data: tuple[Any, Any] = (None, None)
    # For tests of <, = and >, each method's log marginals of the whole likelihood.
    _log_m: dict[str, np.ndarray] | None = None
    # The notes that concern the methods and not these data, which only the details show.
    _advice: tuple[str, ...] = ()

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __getitem__(self, method: str) -> BayesFactors:
        if method not in self._results:
            raise _NotComputedError(
                self.unavailable.get(method, f"The report holds {', '.join(self)}, not {method!r}.")
            )
        return self._results[method]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def recommended(self) -> str | None:
        """The method by which the report concludes, or None if the data allow no conclusion."""
        return None if self._objections or self._share >= 1 - 1e-12 else self._leading.method

    @property
    def fbf_by_group(self) -> BayesFactors | None:
        """The FBF if it has a fraction for each group, and otherwise None."""
        return self["fbf"] if "fbf" in self._results and np.ndim(self["fbf"].b) else None

    @property
    def log_two_sided(self) -> dict[str, float]:
        """For a test of <, = and >, each method's log B of a difference in either direction against none."""
        return {method: found for method, result in self.items() if (found := self._two_sided(result)) is not None}

    def _is_trusted(self, result: BayesFactors, hypothesis: int) -> bool:
        """Return whether a factor can be evidence for this hypothesis. It favours a null if few data are left."""
        is_null = hypothesis in self.model.nulls(len(self.hypotheses))
        return not (is_null and result.method != "jzs" and self._share > MOST_FOR_PRIOR)

    def _finding(self, hypothesis: int) -> Finding:
        known = Estimated(self._data[0], self._labels, self._data[1], list(self._parameters), list(self.effects))
        with np.errstate(all="ignore"), own_settings():
            return self.model.finding(known, hypothesis)

    def _two_sided(self, result: BayesFactors) -> float | None:
        """Return log B of a difference in either direction against none.

        It averages the two one-sided factors, with the prior probabilities that the method gives the directions. Their
        odds are the ratio of the marginals of the whole likelihood over the Bayes factor.
        """
        if self._log_m is None or (directions := self.model.directions()) is None:
            return None
        (below, equal, above), log_m = directions, self._log_m[result.method]
        log_odds = log_m[above] - log_m[below] - result.log_bf[above, below]
        return float(np.logaddexp(*(result.log_bf[[below, above], equal] - np.logaddexp(0, [log_odds, -log_odds]))))

    @functools.cached_property
    def estimates(self) -> tuple[Estimate, ...]:
        """The posterior median and 95% interval of each tested parameter, under the widest hypothesis."""
        return self._estimated(self.model.estimates, self.groups)

    @property
    def covariance(self) -> np.ndarray | None:
        """The covariance matrix of the `estimates` if the test rests on a normal approximation, and otherwise None."""
        return self.model.covariance(self._data[0])

    @functools.cached_property
    def effects(self) -> tuple[Estimate, ...]:
        """The effects as a paper would report them, such as differences, ratios and R², each with a 95% interval."""
        return self._estimated(self.model.effects, self._labels, list(self._parameters))

    @property
    def _labels(self) -> tuple[str, ...]:
        """The groups' names for a table or a plot, where "1 − 2" would read as arithmetic."""
        noun = self.model.data_kind.group_noun
        return tuple(f"{noun} {name}" if _NUMBER.fullmatch(name) else name for name in self.groups)

    @functools.cached_property
    def _parameters(self) -> tuple[Estimate, ...]:
        """The `estimates`, named with the `_labels`."""
        return self.estimates if self._labels == self.groups else self._estimated(self.model.estimates, self._labels)

    def _plotted(self) -> tuple[Estimate, ...]:
        return self._estimated(self.model.plotted, self._labels, list(self._parameters))

    def _estimated(self, function: Any, names: tuple[str, ...], *more: Any) -> tuple[Estimate, ...]:
        with np.errstate(all="ignore"), own_settings():
            return tuple(function(self._data[0], names, self._data[1], *more))

    def _groups(self) -> list[dict[str, Any]]:
        groups = [{"name": name, "n": n} for name, n in zip(self.groups, self.sizes, strict=True)]
        for group, n, events in zip(groups, self.sizes, self.events or (), strict=False):
            group |= {"events": events, "censored": n - events}
        return groups
