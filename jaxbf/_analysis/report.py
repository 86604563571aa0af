"""The report that `analyze` returns."""

import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbf._analysis.outcome import Outcome, conclusion
from jaxbf._analysis.report_layout import details, evidence, short_form, term_tests
from jaxbf._display import Block, Document, Printable
from jaxbf._errors import InputError
from jaxbf._protocol.reporting import Estimate
from jaxbf._result import BayesFactors, pairs

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Report(Printable, Outcome):
    """A mapping from method names to `BayesFactors`, which prints as text and as HTML.

    It prints the `conclusion`, the posterior probabilities, a row for each method, the `effects` and the warnings.
    `details` has the rest.

    Attributes:
        model: The test.
        groups: The names of the groups, in order.
        sizes: Their sizes.
        hypotheses: The hypotheses in words.
        prior: Prior probabilities of the hypotheses.
        unavailable: Why each of the other methods has no result.
        warnings: Assumptions that the data contradict, and results whose status is not 0.
        notes: Advice, dropped values and random subsets.
        classical: Frequentist tests of the same question, by name.
        events: For censored data, the observed failures in each group; else None.
        log_fit, log_complexity: For constraints, the log of each hypothesis's measure under the posterior, and under
            the fractional prior of the `recommended` method. Their difference is log B against the unconstrained
            model. They are None for other tests and methods.

    >>> import jaxbf
    >>> report = jaxbf.analyze(jaxbf.NormalVariances(), [[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]])
    >>> list(report)
    ['fbf', 'aibf', 'mibf', 'gibf', 'eibf']
    """

    @functools.cached_property
    def conclusion(self) -> str:
        """The answer as a paper would give it: the finding, its Bayes factor with method and prior, and the effect."""
        return conclusion(self)

    def details(self) -> str:
        """Return the long form of the report, with every method and every pair of hypotheses."""
        return Document.of(details(self, self.conclusion))

    def posterior(self, method: str | None = None) -> Any:
        """Return the posterior probabilities under the report's prior, by one method or else the `recommended` one.

        Without either, the result is None.
        """
        method = method or self.recommended
        return None if method is None else self[method].posterior(self.prior)

    def to_frame(self, rows: str = "factors") -> "pd.DataFrame":
        """Return a data frame of the "factors", the "hypotheses", the "estimates" or a regression's "terms".

        The factors have a row for each method and pair of hypotheses, with ``log_bf`` for ``hypothesis`` over
        ``against``. Each row also holds those hypotheses in words and, in its last columns, all the estimates.
        """
        import pandas as pd

        tables = {
            "factors": self._factor_rows,
            "hypotheses": self._hypothesis_rows,
            "estimates": lambda: [one._asdict() for one in self._all_estimates()],
            "terms": self._term_rows,
        }
        if rows not in tables:
            raise InputError(f"rows must be one of {', '.join(map(repr, tables))}, not {rows!r}.")
        return pd.DataFrame(tables[rows]())

    def _all_estimates(self) -> list[Estimate]:
        return list({one.name: one for one in (*self.effects, *self._parameters)}.values())

    def _factor_rows(self) -> list[dict[str, Any]]:
        estimates = {
            f"{part}: {name}": value
            for name, *values in self._all_estimates()
            for part, value in zip(("estimate", "low", "high"), values, strict=True)
        }
        rows = []
        for method, result in self.items():
            posterior = {f"posterior_H{i + 1}": p for i, p in enumerate(self.posterior(method))}
            two_sided = {} if (found := self._two_sided(result)) is None else {"log_two_sided": found}
            for j, i in pairs(len(self.hypotheses)):
                log_bf = float(result.log_bf[j, i])
                pair = {"method": method, "hypothesis": f"H{j + 1}", "against": f"H{i + 1}", "log_bf": log_bf}
                size = {"log10_bf": log_bf / math.log(10), "error": float(result.error[j, i])}
                grade = {"evidence": evidence(result, j, i)}
                words: dict[str, Any] = {"hypothesis_text": self.hypotheses[j], "against_text": self.hypotheses[i]}
                words |= {"bayes_factor": _exp(log_bf)}
                rows.append(pair | size | grade | posterior | _details(result) | words | two_sided | estimates)
        return rows

    def _hypothesis_rows(self) -> list[dict[str, Any]]:
        columns: dict[str, Any] = {"text": self.hypotheses, "prior": self.prior}
        columns |= {f"posterior_{method}": self.posterior(method) for method in self}
        if self.log_fit is not None and self.log_complexity is not None:
            columns |= {"fit": list(map(_exp, self.log_fit)), "complexity": list(map(_exp, self.log_complexity))}
        return [
            {"hypothesis": f"H{at + 1}"} | {name: column[at] for name, column in columns.items()}
            for at in range(len(self.hypotheses))
        ]

    def _term_rows(self) -> list[dict[str, Any]]:
        """Return each method's evidence for each term, and the term's classical test if it has one of its own."""
        factors = {method: self._term_factors(result) for method, result in self.items()}
        classical = [
            {"F": float(test.statistic), "df1": float(test.df[0]), "df2": float(test.df[1]), "p": float(test.pvalue)}
            | {"partial_eta_squared": size.median}
            for test, size in term_tests(self)
        ]
        return [
            {"term": term.name, "method": method, "log_bf": float(log_bf[at])}
            | {"bayes_factor": _exp(log_bf[at]), "error": float(error[at])}
            | (classical[at] if classical else {})
            for at, term in enumerate(self.model.terms())
            for method, (log_bf, error) in factors.items()
        ]

    def to_dict(self) -> dict[str, Any]:
        """Return the report as plain Python values that are valid in strict JSON."""

        def entry(result: BayesFactors) -> dict[str, Any]:
            figures = {"log_bf": result.log_bf, "error": result.error, "posterior": result.posterior(self.prior)}
            return figures | _details(result) | {"message": result.message, "log_two_sided": self._two_sided(result)}

        return plain(
            {
                "model": type(self.model).__name__,
                "conclusion": self.conclusion,
                "recommended": self.recommended,
                "hypotheses": self.hypotheses,
                "groups": self._groups(),
                "prior": self.prior,
                "methods": {method: entry(result) for method, result in self.items()},
                "fbf_by_group": self.fbf_by_group and entry(self.fbf_by_group),
                "unavailable": self.unavailable,
                "log_fit": self.log_fit,
                "log_complexity": self.log_complexity,
                "terms": self._term_rows(),
                "classical": {
                    key: test._asdict() | {"name": test.name, "df": test.df} for key, test in self.classical.items()
                },
                "effects": [effect._asdict() for effect in self.effects],
                "estimates": [estimate._asdict() for estimate in self.estimates],
                "warnings": self.warnings,
                "notes": self.notes,
            }
        )

    def _blocks(self) -> list[Block]:
        return short_form(self, self.conclusion)


def _exp(log_value: float) -> float:
    return math.exp(log_value) if log_value < 709 else math.inf


def plain(value: Any) -> Any:
    """Return the value ready for JSON: arrays become lists, and NaN and infinity become None."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _details(result: BayesFactors) -> dict[str, Any]:
    return {
        "b": math.nan if result.b is None else np.asarray(result.b).tolist(),
        "training_used": int(result.training_used),
        "training_left_out": float(result.training_left_out),
        "training_total": float(result.training_total),
        "subsampled": result.subsampled,
        "omitted": int(result.omitted),
        "status": int(result.status),
        "scale": math.nan if result.scale is None else float(result.scale),
    }
