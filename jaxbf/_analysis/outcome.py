"""What an analysis has found, and the conclusion that follows from it."""

import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from jaxbf._display import GRADES, count, from_log, strength, with_interval
from jaxbf._engine.settings import own_settings
from jaxbf._errors import MethodUnavailableError
from jaxbf._factors.availability import MOST_FOR_PRIOR
from jaxbf._protocol.capabilities import AveragedTerms, ConventionalPrior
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

    def _term_factors(self, result: BayesFactors) -> tuple[np.ndarray, np.ndarray]:
        """Return log B for each term, and its error. Unless it is an average, it sets the full model against one."""
        if not (isinstance(self.model, AveragedTerms) and self.model.terms()):
            return result.log_bf[-1, :-1], result.error[-1, :-1]
        from scipy.special import logsumexp, softmax

        sides = self.model.term_sides()
        # A side that the user's prior rules out wholly keeps equal weights, so that it still has a Bayes factor.
        weights = np.where((sides @ self.prior > 0)[..., None], sides * self.prior, sides)
        with np.errstate(divide="ignore"):
            logs = np.log(weights / weights.sum(axis=2, keepdims=True)) + result.log_bf[:, -1]
        (present, absent), shares = logsumexp(logs, axis=2), softmax(logs, axis=2)
        return present - absent, np.einsum("tj,ji,ti->t", shares[0], result.error, shares[1])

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


# The conclusion of a report: which hypothesis wins, and the sentence that says so.

_TERMS_NAMED, _FRACTIONS_NAMED = 4, 4
NO_CONCLUSION = "No conclusion can be drawn."
_ALL_SPENT = (
    "The data are too few: the prior takes all of them (b = 1), so none are left for the test, and every Bayes factor "
    "is 1. Add data."
)


class Contest(NamedTuple):
    """The hypothesis that the data favour, its best rival, and the log Bayes factor between them with its error."""

    winner: int
    rival: int
    log_bf: float
    error: float

    @property
    def grade(self) -> str:
        return "no" if self.log_bf <= self.error else strength(self.log_bf)


def contest(result: BayesFactors, prior: np.ndarray) -> Contest:
    """Return the hypothesis that fares best against its best rival, among those with a positive prior."""
    allowed = prior > 0 if np.count_nonzero(prior) > 1 else np.ones(len(prior), bool)
    margins = np.where(allowed & ~np.eye(len(prior), dtype=bool), result.log_bf, np.inf)
    winner = int(np.where(allowed, margins.min(axis=1), -np.inf).argmax())
    rival = int(margins[winner].argmin())
    return Contest(winner, rival, float(result.log_bf[winner, rival]), float(result.error[winner, rival]))


def two_sided_contest(report: Outcome, result: BayesFactors) -> Contest | None:
    """For a test of <, = and >, return the contest of the likelier side with the null, by the two-sided factor.

    The side is chosen after the data are seen, so its own factor would overstate the evidence.
    """
    log_bf, sides = report._two_sided(result), report.model.directions()
    if log_bf is None or sides is None or len(report.hypotheses) > 3 or not report.prior.all():
        return None
    side, null = sides[2] if result.log_bf[sides[2], sides[0]] > 0 else sides[0], sides[1]
    return Contest(*((side, null) if log_bf > 0 else (null, side)), abs(log_bf), float(result.error[side, null]))


def _rounded(log_bf: float) -> str:
    """Return a Bayes factor with three digits, or four where three would need an exponent."""
    return from_log(log_bf, 4 if np.log(999) < log_bf < np.log(9999) else 3)


def conclusion(report: Outcome) -> str:
    if report.recommended is None:
        return f"{NO_CONCLUSION} {' '.join(report._objections) or _ALL_SPENT}"
    result, found = report._leading, contest(report._leading, report.prior)
    text = _on_terms(report) if report.model.terms() else _on_hypotheses(report, found)
    sentences = [f"{text}.", *report.model.provisos()]
    likeliest = int(result.posterior(report.prior).argmax())
    if likeliest != found.winner and np.ptp(report.prior[report.prior > 0]):
        sentences.append(f"With your prior probabilities H{likeliest + 1} is still the most probable.")
    return " ".join(sentences + [f"See the warning{'s' * (len(report.warnings) > 1)}."] * bool(report.warnings))


def _prior_in_words(report: Outcome) -> str:
    result = report._leading
    if result.method == "jzs":
        return cast(ConventionalPrior, report.model).jzs_prior(result.scale)
    if result.b is None:
        return f"a prior from {count(result.training_used)} training samples"
    if np.size(result.b) > _FRACTIONS_NAMED:
        return f"a prior from fractions by group, b = {result.b.min():.3g} to {result.b.max():.3g}"
    fractions = ", ".join(f"{b:.3g}" for b in np.atleast_1d(result.b))
    return f"a prior from the fraction{'s' * np.ndim(result.b)} b = {fractions}"


def _effects(effects: Sequence[Estimate]) -> str:
    shown = ((name, *with_interval(value, low, high, 3)) for name, value, low, high in effects)
    return "; ".join(f"{name} = {value}, 95% interval {ends}" for name, value, ends in shown)


def _evidence(grade: str) -> str:
    return f"{'only ' * (grade == 'weak')}{grade} evidence"


def _too_few(report: Outcome) -> str:
    return f"the prior takes {report._share:.0%} of the data, which leaves too few to show that an effect is absent"


def _on_hypotheses(report: Outcome, found: Contest) -> str:
    result, claims, model = report._leading, report.model.claims(report.groups), report.model
    name = result.method.upper()
    if both_ways := two_sided_contest(report, result):
        found, factor = both_ways, f"two-sided {name} = {_rounded(both_ways.log_bf)} in its favour"
    elif len(claims) == 2 and model.nulls(2) and not model.has_orderings():
        factor = f"{name} = {_rounded(found.log_bf)} in its favour"
    else:
        factor = (
            f"{name} = {_rounded(found.log_bf)} against the next best, that {claims[found.rival]} (H{found.rival + 1})"
        )
    direction, effects = report._finding(found.winner)
    claim = f"{claims[found.winner]} (H{found.winner + 1})"
    if not report._is_trusted(result, found.winner):
        text = f"The data cannot tell whether {claim}: {_too_few(report)} ({factor})"
    else:
        text = f"There is {_evidence(found.grade)} that {claim}: {factor}, with {_prior_in_words(report)}"
    is_open = found.winner not in model.nulls(len(claims)) and not model.has_orderings()
    if direction and is_open and found.grade != "no":
        return f"{text}; {direction} ({_effects(effects)})"
    return f"{text}; {_effects(effects)}" if effects else text


def _on_terms(report: Outcome) -> str:
    """Return what the data say of each term, given the others: first the effects, then their absence, then the rest."""
    result, terms, moderate = report._leading, report.model.terms(), np.log(GRADES[1][0])
    log_bf, name = report._term_factors(result)[0], result.method.upper()
    order = np.argsort(-abs(log_bf), kind="stable").tolist()
    # That an intercept is not 0 answers nobody's question.
    order = [at for at in order if not terms[at].is_intercept] or order
    effects = [at for at in order if log_bf[at] >= moderate]
    nulls = [at for at in order if log_bf[at] <= -moderate and report._is_trusted(result, at)]
    undecided = [at for at in order if at not in (*effects, *nulls)]

    def figures(at: int, finding: Finding | None) -> str:
        factor = f"{name} = {_rounded(log_bf[at])} for {'it' if at in effects else 'an effect'}"
        return f"({factor}; {_effects(finding.effects)})" if finding and finding.effects else f"({factor})"

    def clause(at: int) -> str:
        finding = report._finding(at) if at in effects or len(order) == 1 else None
        if at in undecided:
            return f"{terms[at].name} {figures(at, finding)}"
        kind = "no" if at in nulls else f"a {finding.direction}" if finding and finding.direction else "an"
        return f"{strength(log_bf[at])} evidence that {terms[at].name} has {kind} effect {figures(at, finding)}"

    def joined(chosen: list[int], rest: str) -> str:
        shown = chosen if len(chosen) <= _TERMS_NAMED + 1 else chosen[:_TERMS_NAMED]
        parts = [*map(clause, shown), *[f"{rest}{len(chosen) - len(shown)} more terms"] * (shown != chosen)]
        return ", and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))

    clauses = [
        *[f"there is {joined(effects, 'evidence for ')}"] * bool(effects),
        *[f"there is {joined(nulls, 'evidence against ')}"] * bool(nulls),
        *[f"the data are undecided about {joined(undecided, '')}"] * bool(undecided),
        *[_too_few(report)] * any(log_bf[at] < 0 and not report._is_trusted(result, at) for at in undecided),
    ]
    basis = " and across matched models" if isinstance(report.model, AveragedTerms) else " and given the other terms"
    return f"With {_prior_in_words(report)}{basis * (len(order) > 1)}, {'; '.join(clauses)}"
