"""Bayes factors for every subset of a regression's terms."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxbf._analysis.report import plain
from jaxbf._arguments import check_probability
from jaxbf._checks import check_user_data
from jaxbf._constraints.statements import MOST_HYPOTHESES
from jaxbf._display import Block, Heading, Printable, Table, for_or_against, from_log, probability
from jaxbf._engine.compiling import CachedJit
from jaxbf._engine.settings import in_float64
from jaxbf._errors import InputError, Status
from jaxbf._factors import core
from jaxbf._factors.availability import FRACTIONAL, INTRINSIC, check_methods, require_method, require_used, usual_method
from jaxbf._factors.fractions import check_fraction
from jaxbf._factors.problem import Problem, raise_or_warn
from jaxbf._inputs.design.effect_coding import all_subsets, subsets_of
from jaxbf._protocol.capabilities import TermSubsets
from jaxbf._protocol.model import Model
from jaxbf._training.sampling import Options

if TYPE_CHECKING:
    import pandas as pd

MOST_TERMS, _SHOWN = 15, 10


@dataclass(frozen=True, repr=False, eq=False)
class Subsets(Printable):
    """The result of `compare_subsets`. Axis 0 of each array but ``inclusion`` runs over the subsets.

    Attributes:
        terms: The names of the terms.
        included: Which terms each subset holds, shape (subsets, terms). The last holds them all.
        log_bf, error: log B of each subset against that last one, and its estimated absolute error.
        prior, posterior: The probability of each subset.
        inclusion: The posterior probability of each term.
        status, method, b: As in `BayesFactors`.
        notes: Omitted rows, and what may be wrong with the data.

    >>> import jaxbf
    >>> frame = {"y": [1.2, 2.3, 2.8, 4.4, 4.9, 6.3], "x": [1, 2, 3, 4, 5, 6], "z": [3, 1, 4, 1, 5, 2]}
    >>> jaxbf.compare_subsets(jaxbf.Regression("y ~ x + z"), frame).included.shape
    (4, 2)
    """

    terms: tuple[str, ...]
    included: np.ndarray
    log_bf: np.ndarray
    error: np.ndarray
    prior: np.ndarray
    posterior: np.ndarray
    inclusion: np.ndarray
    status: int
    method: str
    b: Any
    notes: tuple[str, ...]

    @property
    def log_inclusion_bf(self) -> np.ndarray:
        """For each term, the log of its inclusion Bayes factor: its posterior odds of inclusion over its prior odds."""
        from scipy.special import logsumexp

        def log_mean(chosen: np.ndarray) -> float:
            return logsumexp(self.log_bf[chosen], b=self.prior[chosen]) - np.log(self.prior[chosen].sum())

        return np.array([log_mean(held) - log_mean(~held) for held in self.included.T])

    @property
    def inclusion_bf(self) -> np.ndarray:
        """Each term's inclusion Bayes factor. One beyond the range of a float is infinite."""
        with np.errstate(over="ignore"):
            return np.exp(self.log_inclusion_bf)

    def to_frame(self) -> "pd.DataFrame":
        """Return a data frame with a row for each subset, the most probable first."""
        import pandas as pd

        names = [self._name(row) or "1" for row in range(len(self.log_bf))]
        columns = {"terms": names, "log_bf": self.log_bf, "error": self.error}
        frame = pd.DataFrame(columns | {"prior": self.prior, "posterior": self.posterior})
        return frame.iloc[self._ranked()].reset_index(drop=True)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain Python values that are valid in strict JSON."""
        inclusion = dict(zip(self.terms, self.inclusion, strict=True))
        figures = {"method": self.method, "b": self.b, "status": self.status, "inclusion": inclusion}
        figures |= {"log_inclusion_bf": dict(zip(self.terms, self.log_inclusion_bf, strict=True))}
        return plain(figures | {"subsets": self.to_frame().to_dict("records"), "notes": self.notes})

    def _ranked(self) -> np.ndarray:
        return np.argsort(-self.log_bf - np.log(self.prior), kind="stable")

    def _name(self, row: int) -> str:
        return " + ".join(term for term, held in zip(self.terms, self.included[row], strict=True) if held)

    def _blocks(self) -> list[Block]:
        terms = {
            "term": self.terms,
            "P(included)": map(probability, self.prior @ self.included),
            "P(included | data)": map(probability, self.inclusion),
            "inclusion Bayes factor": map(from_log, log_inclusion_bf := self.log_inclusion_bf),
            "evidence": map(for_or_against, log_inclusion_bf),
        }
        rows = self._ranked()[:_SHOWN]
        best = {
            "most probable": [self._name(row) or "no term" for row in rows],
            "B against all terms": map(from_log, self.log_bf[rows]),
            "error of log B": [f"{error:.1e}" for error in self.error[rows]],
            "P(subset | data)": map(probability, self.posterior[rows]),
        }
        return [
            Heading(f"The {len(self.log_bf):,} subsets of {len(self.terms)} terms, by the {self.method.upper()}"),
            *[f"Warning: {Status(self.status).describe()}"] * bool(self.status),
            Table.of(terms, "lrrrl"),
            Table.of(best, "lrrr"),
            *(f"Note: {note}" for note in self.notes),
        ]


@functools.lru_cache(maxsize=4)
def _listed(within: tuple[tuple[int, ...], ...]) -> tuple[np.ndarray, Any]:
    """Return the subsets that respect marginality, as rows of flags, and an index that picks them from all subsets.

    A subset respects marginality if it includes an interaction only together with the terms within it.
    """
    allowed = subsets_of(within) if any(within) else slice(None)
    (included := all_subsets(len(within))[allowed]).flags.writeable = False
    return included, allowed


@functools.lru_cache(maxsize=4)
def _prior(within: tuple[tuple[int, ...], ...], share: float) -> tuple[np.ndarray, ...]:
    held = np.ascontiguousarray(_listed(within)[0].T, float)
    log_prior = held.sum(axis=0) * np.log(share / (1 - share))
    weights = np.exp(log_prior - log_prior.max())
    (prior := weights / weights.sum()).flags.writeable = False
    return prior, log_prior, held


def _subset_factors(model: Any, statistics: Any, sample: Any, setting: Any, method: str) -> Any:
    """Return the factors of all subsets. ``setting`` is the fraction, or the scale of the JZS prior."""
    if method == "jzs":
        return model.jzs_subset_factors(statistics, setting, model.order)
    return model.subset_factors(statistics, setting, method == "afbf", sample)


_compiled = CachedJit(_subset_factors, "method")


@in_float64
def compare_subsets(
    model: Model,
    data: Any,
    *,
    method: str | None = None,
    b: Any = None,
    inclusion: float = 0.5,
    nan_policy: str = "raise",
    seed: int = 0,
    scale: Any = None,
    **reading: Any,
) -> Subsets:
    """Return Bayes factors for all subsets of up to 15 `Regression` terms, and each term's inclusion probability.

    The intercept is always in. A subset holds an interaction only with the terms within it. All subsets share the
    fractions and the training samples of the full model.

    Args:
        model: A `Regression` without constraints, or a `FactorialAnova`.
        data: Its frame, or ``(X, y)``.
        method: Any method: by default the FBF, or the JZS factor if that is the only one. The intrinsic ones take up to
            eight terms.
        b: The fraction, as in `fbf`.
        inclusion: The prior probability of each term. The default makes all subsets equally probable.
        nan_policy, seed: As in `aibf`.
        scale: As in `jzs`.

    >>> import jaxbf
    >>> frame = {"y": [1.2, 2.3, 2.8, 4.4, 4.9, 6.3], "x": [1, 2, 3, 4, 5, 6], "z": [3, 1, 4, 1, 5, 2]}
    >>> found = jaxbf.compare_subsets(jaxbf.Regression("y ~ x + z"), frame)
    >>> found.terms[found.inclusion.argmax()]
    'x'

    References:
        Berger & Pericchi (1996).
    """
    checked = check_user_data(model, data, nan_policy, **reading)
    method, *others = check_methods(method or usual_method(checked.model))
    terms, share = checked.model.terms(), check_probability(inclusion, "inclusion")
    if others or not terms:
        raise InputError("This takes one method, and a model such as Regression that has terms and no constraints.")
    require_used(checked.model, (method,), b, scale)
    most = MOST_HYPOTHESES.bit_length() - 1 if method in INTRINSIC else MOST_TERMS
    if len(terms) > most:
        raise InputError(
            f"There are {len(terms)} terms, above the limit of {most} for the {method.upper()}; leave some out."
        )
    included, allowed = _listed(within := tuple(term.within for term in terms))
    problem = Problem(checked, Options(seed=seed, scale=scale))
    problem.require_estimate()
    if faults := problem.objections():
        raise InputError(" ".join(faults))
    require_method(checked.model, method, checked.n, checked.is_summary)
    if method not in INTRINSIC:
        b = check_fraction(checked.model, checked.informative, b) if method in FRACTIONAL else None
        sample, statistics = problem.prepared[:2]
        found = _compiled(problem.model, statistics, sample, problem.scale if b is None else b, method)
        log_bf, error = (np.asarray(part)[allowed if len(part) > len(included) else ...] for part in found)
        is_rough = bool(core.is_inaccurate(log_bf, error, core.allowance(checked.model, method)))
        status = int(problem.prepared.status) | Status.INACCURATE * is_rough
        status |= Status.DIVERGENT * (not np.isfinite(log_bf).all())
    else:
        problem.model = cast(TermSubsets, problem.model).with_subsets(included)
        result = problem.evaluate((method,))[method]
        log_bf, error, status = result.log_bf[:, -1], result.error[:, -1], int(result.status)
    raise_or_warn(status, f"The {method.upper()}")
    prior, log_prior, held = _prior(within, share)
    posterior = np.exp((logs := log_prior + log_bf) - logs.max())
    posterior /= posterior.sum()
    notes = (*checked.notes, *[f"Omitted {checked.omitted:,} row(s) with a missing value."] * bool(checked.omitted))
    names = tuple(term.name for term in terms)
    return Subsets(
        names, included, log_bf, error, prior, posterior, np.minimum(held @ posterior, 1), int(status), method, b, notes
    )
