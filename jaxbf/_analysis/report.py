"""The report that `analyze` returns."""

import functools
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbf._analysis import report_layout
from jaxbf._analysis.conclusion import conclusion, log_two_sided
from jaxbf._display import Block, Document, Printable
from jaxbf._engine.settings import own_settings
from jaxbf._errors import InputError, MethodUnavailableError
from jaxbf._factors.availability import MOST_FOR_PRIOR
from jaxbf._protocol.model import Model
from jaxbf._protocol.reporting import ClassicalTest, Estimate, Estimated, Finding
from jaxbf._result import BayesFactors, pairs

if TYPE_CHECKING:
    import pandas as pd

_NUMBER = re.compile(r"[-+]?[\d.]+")


class _NotComputedError(MethodUnavailableError, KeyError):
    __str__ = MethodUnavailableError.__str__


@dataclass(frozen=True, repr=False, eq=False)
class Report(Printable, Mapping[str, BayesFactors]):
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

    @functools.cached_property
    def conclusion(self) -> str:
        """The answer as a paper would give it: the finding, its Bayes factor with method and prior, and the effect."""
        return conclusion(self)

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
        if self._log_m is None or (directions := self.model.directions()) is None:
            return None
        return log_two_sided(result.log_bf, self._log_m[result.method], directions)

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

    def details(self) -> str:
        """Return the long form of the report, with every method and every pair of hypotheses."""
        return Document.of(report_layout.details(self))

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
                grade = {"evidence": report_layout.evidence(result, j, i)}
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
        """Return each method's evidence for each term: the full model against the one without it."""
        return [
            {"term": term.name, "method": method, "log_bf": float(result.log_bf[-1, at])}
            | {"bayes_factor": _exp(result.log_bf[-1, at]), "error": float(result.error[-1, at])}
            for at, term in enumerate(self.model.terms())
            for method, result in self.items()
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

    def _groups(self) -> list[dict[str, Any]]:
        groups = [{"name": name, "n": n} for name, n in zip(self.groups, self.sizes, strict=True)]
        for group, n, events in zip(groups, self.sizes, self.events or (), strict=False):
            group |= {"events": events, "censored": n - events}
        return groups

    def _blocks(self) -> list[Block]:
        return report_layout.short_form(self)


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
