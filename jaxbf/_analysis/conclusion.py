"""The conclusion of a report: which method to go by, which hypothesis wins, and the sentence that says so."""

from collections.abc import Collection
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxbf._display import GRADES, from_log, strength
from jaxbf._protocol.model import Model
from jaxbf._protocol.reporting import listed
from jaxbf._result import BayesFactors

if TYPE_CHECKING:
    from jaxbf._analysis.report import Report

_PREFERENCE = ("fbf", "afbf", "eibf", "mibf", "aibf", "gibf", "jzs")
_TERMS_NAMED = 4


def recommended_method(model: Model, computed: Collection[str]) -> str:
    """Return the one of the computed methods that docs/choosing.md recommends for this test."""
    order = [method for method in ("afbf",) * model.has_orderings() + _PREFERENCE if method in computed]
    return next((method for method in order if method not in model.biased), order[0])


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


def log_two_sided(log_bf: np.ndarray, log_m: np.ndarray, directions: tuple[int, int, int]) -> float:
    """Return log B of a difference in either direction against none, given the marginals of the whole likelihood.

    It averages the two one-sided factors, with the prior probabilities that the method gives the directions. Their
    odds are the ratio of the marginals over the Bayes factor.
    """
    below, equal, above = directions
    log_odds = log_m[above] - log_m[below] - log_bf[above, below]
    weighted = log_bf[[below, above], equal] - np.logaddexp(0, [log_odds, -log_odds])
    return float(np.logaddexp(*weighted))


def rounded(log_bf: float) -> str:
    """Return a Bayes factor with three digits, or four where three would need an exponent."""
    return from_log(log_bf, 4 if np.log(999) < log_bf < np.log(9999) else 3)


def conclusion(report: "Report") -> str:
    result = report._leading
    found = contest(result, report.prior)
    method = result.method.upper() + " with a fraction for each group" * (result is not report[result.method])
    parts = (_on_terms if len(report.model.terms()) > 1 else _on_hypotheses)(report, found, method)
    if (two_sided := report._two_sided(result)) is not None:
        side = "a difference in either direction" if two_sided > 0 else "no difference"
        parts.append(f"the two-sided {result.method.upper()} is {rounded(abs(two_sided))} in favour of {side}")
    likeliest = int(result.posterior(report.prior).argmax())
    if likeliest != found.winner and np.ptp(report.prior[report.prior > 0]):
        parts.append(f"with your prior probabilities H{likeliest + 1} is still the most probable")
    return "; ".join(parts) + f", but see the warning{'s' * (len(report.warnings) > 1)}" * bool(report.warnings) + "."


def _on_hypotheses(report: "Report", found: Contest, method: str) -> list[str]:
    claims, groups = report.model.claims(report.groups), listed(report.groups)
    winner, rival = claims[found.winner], claims[found.rival]
    if len(report.groups) > 1 and winner.startswith(groups) and rival.startswith(groups):
        rival = "they" + rival.removeprefix(groups)
    return [
        f"There is {'only ' * (found.grade == 'weak')}{found.grade} evidence that {winner} (H{found.winner + 1}): "
        f"the {method} is {rounded(found.log_bf)} against the best rival, that {rival} (H{found.rival + 1})"
    ]


def _on_terms(report: "Report", found: Contest, method: str) -> list[str]:
    """Return the clauses for a regression. They first say which terms matter, since that is what it is asked."""
    result = report._leading
    names, log_bf = [term.name for term in report.model.terms()], result.log_bf[-1, :-1]
    order, moderate = np.argsort(-abs(log_bf), kind="stable"), np.log(GRADES[1][0])

    def graded(chosen: np.ndarray) -> str:
        terms = [f"{names[at]} ({result.method.upper()} {rounded(log_bf[at])})" for at in order if chosen[at]]
        if len(terms) > _TERMS_NAMED + 1:
            terms[_TERMS_NAMED:] = [f"{len(terms) - _TERMS_NAMED} more terms"]
        return " and ".join(filter(None, [", ".join(terms[:-1]), *terms[-1:]]))

    verdicts = {
        "support an effect of": log_bf >= moderate,
        "speak against an effect of": log_bf <= -moderate,
        "are undecided about": abs(log_bf) < moderate,
    }
    clauses = [f"{verdict} {graded(chosen)}" for verdict, chosen in verdicts.items() if chosen.any()]
    models = [*(f"the model without {name}" for name in names), "the full model"]
    return [
        f"Given the other terms, the data {'; they '.join(clauses)}",
        f"{models[found.winner]} (H{found.winner + 1}) fares best: its {method} is {rounded(found.log_bf)} against the "
        f"best rival, {models[found.rival]} (H{found.rival + 1})",
    ]
