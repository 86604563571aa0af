"""The report that `analyze` returns."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbf._display import Block, Heading, Printable, Table, count, from_log, probability, strength
from jaxbf._engine.settings import own_settings
from jaxbf._errors import MethodUnavailableError
from jaxbf._families.frequentist import describe_pvalue
from jaxbf._inputs.fractions import described
from jaxbf._protocol.model import Model
from jaxbf._protocol.reporting import ClassicalTest, Estimate
from jaxbf._result import BayesFactors, pairs, shown_pairs

if TYPE_CHECKING:
    import pandas as pd

_ACROSS = 4


class _NotComputedError(MethodUnavailableError, KeyError):
    __str__ = MethodUnavailableError.__str__


@dataclass(frozen=True, repr=False, eq=False)
class Report(Printable, Mapping[str, BayesFactors]):
    """A mapping from method names to `BayesFactors`, which prints as text and as HTML.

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
        fbf_by_group: The FBF with a fraction for each group, if the default b is too small for a group; else None.
        events: For censored data, the observed failures in each group; else None.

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
    fbf_by_group: BayesFactors | None = None
    events: tuple[int, ...] | None = None
    _estimate: Callable[[], list[Estimate]] = list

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

    @functools.cached_property
    def estimates(self) -> tuple[Estimate, ...]:
        """Return the posterior median and 95% interval of each tested parameter, under the widest hypothesis."""
        with np.errstate(all="ignore"), own_settings():
            return tuple(self._estimate())

    def posterior(self, method: str = "fbf") -> np.ndarray:
        """Return one method's posterior probabilities under the report's prior."""
        return self[method].posterior(self.prior)

    def to_frame(self) -> "pd.DataFrame":
        """Return a data frame with a row for each method and pair of hypotheses.

        ``log_bf`` is for ``hypothesis`` over ``against``.
        """
        import pandas as pd

        rows = []
        for method, result in self.items():
            posterior = {f"posterior_H{i + 1}": p for i, p in enumerate(self.posterior(method))}
            for j, i in pairs(len(self.hypotheses)):
                log_bf = float(result.log_bf[j, i])
                pair = {"method": method, "hypothesis": f"H{j + 1}", "against": f"H{i + 1}", "log_bf": log_bf}
                size = {"log10_bf": log_bf / math.log(10), "error": float(result.error[j, i])}
                rows.append(pair | size | {"evidence": _evidence(result, j, i)} | posterior | _details(result))
        return pd.DataFrame(rows)

    def to_dict(self) -> dict[str, Any]:
        """Return the report as plain Python values that are valid in strict JSON."""

        def entry(result: BayesFactors) -> dict[str, Any]:
            figures = {"log_bf": result.log_bf, "error": result.error, "posterior": result.posterior(self.prior)}
            return figures | _details(result) | {"message": result.message}

        return plain(
            {
                "model": type(self.model).__name__,
                "hypotheses": self.hypotheses,
                "groups": self._groups(),
                "prior": self.prior,
                "methods": {method: entry(result) for method, result in self.items()},
                "fbf_by_group": self.fbf_by_group and entry(self.fbf_by_group),
                "unavailable": self.unavailable,
                "classical": {name: test._asdict() for name, test in self.classical.items()},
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
        labels = [f"H{i + 1}" for i in range(len(self.hypotheses))]
        form = "{name} (n = {n:,}: {events:,} events, {censored:,} censored)" if self.events else "{name} (n = {n:,})"
        sizes = ", ".join(form.format(**group) for group in self._groups())
        stated = [
            (f"{h}:", text, f"(prior {p:.3g})") for h, text, p in zip(labels, self.hypotheses, self.prior, strict=True)
        ]
        shown = [(method.upper(), result) for method, result in self.items()]
        shown[1:1] = [("FBF by group", self.fbf_by_group)] if self.fbf_by_group else []
        posteriors = [(name, *map(probability, r.posterior(self.prior)), _basis(r)) for name, r in shown]
        factors = [
            (name, f"H{j + 1} against H{i + 1}", *_figures(result, j, i), _evidence(result, j, i))
            for name, result in shown
            for j, i in shown_pairs(len(labels))
        ]
        tests = [
            f"{name}: statistic {t.statistic:.4g}, {describe_pvalue(t.pvalue)}" for name, t in self.classical.items()
        ]
        estimates = list(map(_estimate_row, self.estimates))
        return [
            Heading(self.model.title),
            f"Group{'s' * (len(self.groups) > 1)}: {sizes}",
            Table(None, stated, "lll"),
            *(f"Warning: {warning}" for warning in self.warnings),
            Table(("method", "Bayes factor of", "B", "log B", "error", "evidence"), factors, "llrrrl"),
            "B above 1 favours the hypothesis named first. Logs are natural; error is that of log B.",
            *_posterior_tables(labels, posteriors),
            *(
                [Table(("under the widest hypothesis", "posterior median", "95% interval"), estimates, "lrl")]
                if estimates
                else []
            ),
            *([f"Classical tests. {'; '.join(tests)}."] if tests else []),
            *(f"Note: {note}" for note in self.notes),
        ]


def _posterior_tables(labels: list[str], rows: list[tuple[str, ...]]) -> list[Table]:
    """Return the tables of posterior probabilities. With many hypotheses, each gets a row instead of a column."""
    if len(labels) <= _ACROSS:
        return [Table(("method", *(f"P({h} | data)" for h in labels), "based on"), rows, f"l{'r' * len(labels)}l")]
    methods, *probabilities, bases = zip(*rows, strict=True)
    turned = [(f"P({label} | data)", *row) for label, row in zip(labels, probabilities, strict=True)]
    return [
        Table(("", *methods), turned, "l" + "r" * len(methods)),
        Table(("method", "based on"), list(zip(methods, bases, strict=True)), "ll"),
    ]


def _estimate_row(estimate: Estimate) -> tuple[str, str, str]:
    """Format an estimate with enough digits to tell the ends of its interval apart."""
    name, median, low, high = estimate
    ratio = abs(median) / (high - low) if high > low else 0
    digits = min(4 + int(math.log10(ratio)), 16) if 1 < ratio < math.inf else 4
    return name, f"{median:.{digits}g}", f"{low:.{digits}g} to {high:.{digits}g}"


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
    }


def _figures(result: BayesFactors, j: int, i: int) -> tuple[str, str, str]:
    return from_log(result.log_bf[j, i]), f"{result.log_bf[j, i]:.4f}", f"{result.error[j, i]:.1e}"


def _evidence(result: BayesFactors, j: int, i: int) -> str:
    log_bf = result.log_bf[j, i]
    if abs(log_bf) <= result.error[j, i]:
        return "none either way"
    return f"{strength(log_bf)} for H{(j if log_bf > 0 else i) + 1}"


def _basis(result: BayesFactors) -> str:
    if result.b is not None:
        return f"fraction{'s by group,' * np.ndim(result.b)} b = {described(result.b)}"
    used, left_out = count(result.training_used), count(result.training_left_out)
    if result.subsampled:
        return f"{used} random training samples of {count(result.training_total)}; about {left_out} left out"
    return f"{used} training samples; {left_out} left out"
