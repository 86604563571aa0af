"""The report that `analyze` returns: the short form that answers the question, the details, and the data frames."""

import functools
import itertools
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxbf._analysis.outcome import Outcome, conclusion, contest, two_sided_contest
from jaxbf._display import (
    Block,
    Document,
    Lead,
    Lines,
    Printable,
    Table,
    as_text,
    count,
    describe_pvalue,
    for_or_against,
    from_log,
    probability,
    strength,
    with_interval,
)
from jaxbf._errors import InputError
from jaxbf._factors.fractions import described
from jaxbf._protocol.capabilities import AveragedTerms, ConventionalPrior
from jaxbf._protocol.reporting import ClassicalTest, Estimate
from jaxbf._result import BayesFactors, pairs

if TYPE_CHECKING:
    import pandas as pd

MOST_LINES = 35
_TOO_FEW = "too few data"
# The most hypotheses that get a column each, and the most for which the details list every pair.
_ACROSS, _ALL_PAIRS = 4, 24
_GROUPS_NAMED, _TESTS_SHOWN, _FEWEST_HYPOTHESES, _NOTE_WIDTH = 8, 2, 3, 180
_BEST_MODELS, _MEANS_SHOWN = 5, 12
# Notes that only say that a file was laid out as most files are.
_ROUTINE = re.compile(r"Text in (utf-8|ascii), [\w -]+\.|The header is row 1\.|Parquet file\.")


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
        return Document.of(_long_form(self))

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
            "hypotheses": self._hypothesis_columns,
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
                grade = {"evidence": _evidence(result, j, i)}
                words: dict[str, Any] = {"hypothesis_text": self.hypotheses[j], "against_text": self.hypotheses[i]}
                words |= {"bayes_factor": _exp(log_bf)}
                rows.append(pair | size | grade | posterior | _details(result) | words | two_sided | estimates)
        return rows

    def _hypothesis_columns(self) -> dict[str, Any]:
        labels = [f"H{at + 1}" for at in range(len(self.hypotheses))]
        columns = {"hypothesis": labels, "text": self.hypotheses, "prior": self.prior}
        columns |= {f"posterior_{method}": self.posterior(method) for method in self}
        if self.log_fit is not None and self.log_complexity is not None:
            columns |= {"fit": list(map(_exp, self.log_fit)), "complexity": list(map(_exp, self.log_complexity))}
        return columns

    def _term_rows(self) -> list[dict[str, Any]]:
        """Return each method's evidence for each term, and the term's classical test if it has one of its own."""
        factors = {method: self._term_factors(result) for method, result in self.items()}
        classical = [
            {"F": float(test.statistic), "df1": float(test.df[0]), "df2": float(test.df[1]), "p": float(test.pvalue)}
            | {"partial_eta_squared": size.median}
            for test, size in _term_tests(self)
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
        return _fullest_form(self)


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


# The printed forms of a report, and their tables.


def _fullest_form(report: Report) -> list[Block]:
    """Return the fullest form that fits. Warnings are never left out, so only very many of them can overrun it."""
    if report.recommended is None:
        # Tables of evidence would be read as the answer that the lead has just withheld.
        others = [f"Warning: {warning}" for warning in report.warnings if warning not in report._objections]
        ending = "For the Bayes factors, which are not to be relied on, see details() or --details."
        return [Lead(report.conclusion), _subject(report, _GROUPS_NAMED), Lines([*others, ending])]
    if _term_tests(report):
        return _averaged_form(report)
    most, methods = min(max(len(report.hypotheses), len(report.effects), 2), MOST_LINES), len(report)
    forms = itertools.chain(
        (_short_form(report, rows, methods, cuts_notes=False) for rows in range(most, 1, -1)),
        (_short_form(report, 2, kept, cuts_notes=True) for kept in range(methods, 0, -1)),
    )
    for blocks in forms:
        if as_text(blocks).count("\n") < MOST_LINES:
            break
    return blocks


def _short_form(report: Report, most_rows: int, most_methods: int, cuts_notes: bool) -> list[Block]:
    """Return the form with at most so many effects (and hypotheses or terms) and methods. It may cut long notes."""
    asked = _term_table if report.model.terms() else _hypothesis_table
    tests = [_test(*entry) for entry in report.classical.items()][: 1 if report.model.terms() else _TESTS_SHOWN]
    methods = _method_table(report)
    rest = ["more effects"] * (len(report.effects) > most_rows) + ["more methods"] * (len(methods.rows) > most_methods)
    return [
        Lead(report.conclusion),
        _subject(report, _GROUPS_NAMED),
        asked(report, max(most_rows, _FEWEST_HYPOTHESES)),
        methods._replace(rows=methods.rows[:most_methods]),
        _estimate_table("effect", report.effects[:most_rows]),
        Lines([*tests, *_remarks(report, cuts_notes=cuts_notes), _see_details(*rest, "every pair of hypotheses")]),
    ]


def _remarks(report: Report, cuts_notes: bool = False, with_routine: bool = False) -> list[str]:
    """Return a line for each warning, and one with the notes that concern these data."""
    notes = [
        textwrap.shorten(note, _NOTE_WIDTH, placeholder=" …") if cuts_notes else note
        for note in report.notes
        if note not in (*report._advice, *report.warnings) and (with_routine or not _ROUTINE.fullmatch(note))
    ]
    return [f"Warning: {warning}" for warning in report.warnings] + [f"Note: {' '.join(notes)}"] * bool(notes)


def _see_details(*left_out: str) -> str:
    return f"For {', '.join(left_out)} and all notes, see details() or --details."


def _term_tests(report: Report) -> list[tuple[ClassicalTest, Estimate]]:
    with np.errstate(all="ignore"):
        model = report.model
        return model.term_tests(report._data[0]) if isinstance(model, AveragedTerms) and model.terms() else []


def _averaged_form(report: Report, is_whole: bool = False) -> list[Block]:
    """Return the form of a report whose hypotheses are sets of terms: the terms, the best models and the cell means."""
    result, posterior = report._leading, report._leading.posterior(report.prior)
    terms = [
        (term.name, from_log(log_bf), for_or_against(log_bf), *_f_test(*tested))
        for term, log_bf, tested in zip(
            report.model.terms(), report._term_factors(result)[0], _term_tests(report), strict=True
        )
    ]
    ranked = np.argsort(-posterior, kind="stable")[: None if is_whole else _BEST_MODELS]
    models = [
        (f"H{at + 1}", report.hypotheses[at], from_log(result.log_bf[at, 0]), probability(posterior[at]))
        for at in ranked
    ]
    means = report._parameters[: None if is_whole else _MEANS_SHOWN]
    rest = ["all the models"] * (len(ranked) < len(posterior))
    rest += ["all the means"] * (len(means) < len(report._parameters))
    ending = [f"H1 is {report.hypotheses[0]}. The error of each log B is at most {result.error.max():.1g}."]
    ending += [] if is_whole else [_see_details(*rest, "the effects")]
    return [
        Lead(report.conclusion),
        _subject(report, len(report.groups) if is_whole else _GROUPS_NAMED),
        Table(("term", "inclusion B", "evidence", "classical test", "", "partial η²"), terms, "lrlllr"),
        Table(("", "most probable models", "B against H1", "posterior"), models, "llrr"),
        _estimate_table("cell", means),
        _estimate_table("effect", report.effects * is_whole),
        Lines([*_remarks(report, with_routine=is_whole), *ending]),
    ]


def _f_test(test: ClassicalTest, size: Estimate) -> tuple[str, str, str]:
    if not np.isfinite(test.statistic):
        return "", "", ""
    return (
        f"F({test.df[0]:g}, {test.df[1]:g}) = {test.statistic:.3g}",
        describe_pvalue(test.pvalue),
        f"{size.median:.3f}",
    )


def _long_form(report: Report) -> list[Block]:
    if _term_tests(report):
        return _averaged_form(report, is_whole=True)
    size, results = len(report.hypotheses), _results(report)
    listed = pairs(size) if size <= _ALL_PAIRS else [(size - 1, i) for i in range(size - 1)]
    factors = [
        (name, f"H{j + 1} against H{i + 1}", *_figures(result, j, i), _evidence(result, j, i))
        for name, result in results.items()
        for j, i in listed
    ]
    bases = [(name, _basis(report, result)) for name, result in results.items()]
    return [
        Lead(report.conclusion),
        _subject(report, len(report.groups)),
        _hypothesis_table(report, size),
        *([_term_table(report, size), _terms_by_method(report)] if report.model.terms() else ()),
        _method_table(report),
        *(f"Warning: {warning}" for warning in report.warnings),
        Table(("method", "Bayes factor of", "B", "log B", "error", "evidence"), factors, "llrrrl"),
        "B above 1 favours the hypothesis named first. Logs are natural; error is that of log B."
        + " to_frame() and --csv have the other pairs." * (size > _ALL_PAIRS),
        *([_posteriors_by_method(report)] if size > _ACROSS else ()),
        Table(("method", "based on"), bases, "ll"),
        _estimate_table("effect", report.effects),
        _estimate_table("parameter", [one for one in report._parameters if one not in report.effects]),
        Lines([_test(*entry) for entry in report.classical.items()]),
        Lines([f"Note: {note}" for note in report.notes if note not in report.warnings]),
    ]


def _subject(report: Report, most: int) -> str:
    form = "{name} (n = {n:,}: {events:,} events, {censored:,} censored)" if report.events else "{name} (n = {n:,})"
    groups = report._groups()
    if report.model.data_kind.shares_rows:
        names = f" ({', '.join(report.groups)})" * (len(groups) <= most and report.groups != ("1", "2"))
        return f"{report.model.title}. Data: {report.sizes[0]:,} subjects with {len(groups)} values each{names}."
    if len(groups) > most:
        return f"{report.model.title}. {len(groups)} groups, n = {sum(report.sizes):,}."
    if report.groups in (("1",), ("all",)):
        form = "n = {n:,}: {events:,} events, {censored:,} censored" if report.events else "n = {n:,}"
    sizes = ", ".join(form.format(**group) for group in groups)
    return f"{report.model.title}. {'Groups: ' if len(groups) > 1 else 'Data: '}{sizes}."


def _results(report: Report) -> dict[str, BayesFactors]:
    """Return each result by its name, the one behind the conclusion first."""
    return {method.upper(): report[method] for method in (report._leading.method, *report)}


def _hypothesis_table(report: Report, most: int) -> Table:
    posterior, method = report._leading.posterior(report.prior), report._leading.method.upper()
    columns: dict[str, Any] = {"": [f"H{at + 1}" for at in range(len(posterior))], "hypothesis": report.hypotheses}
    # Fit and complexity explain a user's own constraints, and would only distract from the usual null hypothesis.
    if report.log_fit is not None and report.log_complexity is not None and getattr(report.model, "constraints", None):
        columns |= {"fit": map(from_log, report.log_fit), "complexity": map(from_log, report.log_complexity)}
    columns |= {"prior": [f"{p:.3g}" for p in report.prior], f"posterior ({method})": map(probability, posterior)}
    table = Table.of(columns, "ll" + "r" * (len(columns) - 2))
    return table._replace(rows=_best(table.rows, posterior, most, "less probable"))


def _term_table(report: Report, most: int) -> Table:
    """Return the evidence for each term of a regression: the full model against the one without that term."""
    result, terms = report._leading, report.model.terms()
    log_bf, posterior = result.log_bf[-1, :-1], result.posterior(report.prior)
    rows = [
        (
            term.name,
            from_log(log_bf[at]),
            f"{strength(log_bf[at])} for {'an' if log_bf[at] > 0 else 'no'} effect"
            if log_bf[at] > 0 or report._is_trusted(result, at)
            else _TOO_FEW,
            f"H{at + 1}: {probability(posterior[at])}",
        )
        for at, term in enumerate(terms)
    ]
    header = "term", f"{result.method.upper()} for the term", "evidence", "P(model without it | data)"
    full = "", "", "the full model", f"H{len(terms) + 1}: {probability(posterior[-1])}"
    return Table(header, [*_best(rows, log_bf, most, "with less support"), full], "lrll")


def _terms_by_method(report: Report) -> Table:
    factors = {name: map(from_log, result.log_bf[-1, :-1]) for name, result in _results(report).items()}
    names = [term.name for term in report.model.terms()]
    return Table.of({"B for the term": names, **factors}, "l" + "r" * len(factors))


def _posteriors_by_method(report: Report) -> Table:
    columns = {name: map(probability, result.posterior(report.prior)) for name, result in _results(report).items()}
    labels = [f"P(H{at + 1} | data)" for at in range(len(report.hypotheses))]
    return Table.of({"": labels, **columns}, "l" + "r" * len(columns))


def _best(rows: Sequence[Sequence[str]], merits: np.ndarray, most: int, rest: str) -> list[Sequence[str]]:
    """Return the rows in their order. If there are too many, the best stay, and a last row counts the others."""
    if len(rows) <= most + 1:
        return list(rows)
    kept = np.sort(np.argsort(-merits, kind="stable")[:most])
    return [*(rows[at] for at in kept), ("…", f"{len(rows) - most} {rest}", *[""] * (len(rows[0]) - 2))]


def _method_table(report: Report) -> Table:
    """Return a row for each method. Its Bayes factor sets the winner against the best rival, never two losers."""
    size, rows = len(report.hypotheses), []
    for name, result in _results(report).items():
        both_ways, posterior = two_sided_contest(report, result), result.posterior(report.prior)
        found, row = both_ways or contest(result, report.prior), {"method": name}
        if size <= _ACROSS:
            row |= {f"P(H{at + 1})": probability(p) for at, p in enumerate(posterior)}
        row |= {"favours": f"H{found.winner + 1}" + f" over H{found.rival + 1}" * (not both_ways)}
        row |= {"two-sided B" if both_ways else "B": from_log(found.log_bf)}
        grade = "none" if found.grade == "no" else found.grade
        row |= {"evidence": grade if report._is_trusted(result, found.winner) else _TOO_FEW}
        rows.append(row | {"error of log B": f"{found.error:.0e}"})
    align = "".join("l" if name in ("method", "favours", "evidence") else "r" for name in rows[0])
    return Table(list(rows[0]), [list(row.values()) for row in rows], align)


def _estimate_table(title: str, estimates: Sequence[Estimate]) -> Table:
    rows = [(name, *with_interval(value, low, high)) for name, value, low, high in estimates]
    return Table((title, "estimate", "95% interval"), rows, "lrl")


def _test(key: str, test: ClassicalTest) -> str:
    freedom = f"({', '.join(f'{round(float(df), 1):.12g}' for df in test.df)})" * bool(test.df)
    return f"{test.name or key}: {test.symbol}{freedom} = {test.statistic:.4g}, {describe_pvalue(test.pvalue)}."


def _figures(result: BayesFactors, j: int, i: int) -> tuple[str, str, str]:
    return from_log(result.log_bf[j, i]), f"{result.log_bf[j, i]:.4f}", f"{result.error[j, i]:.1e}"


def _evidence(result: BayesFactors, j: int, i: int) -> str:
    log_bf = result.log_bf[j, i]
    if abs(log_bf) <= result.error[j, i]:
        return "none either way"
    return f"{strength(log_bf)} for H{(j if log_bf > 0 else i) + 1}"


def _basis(report: Report, result: BayesFactors) -> str:
    if result.method == "jzs":
        return cast(ConventionalPrior, report.model).jzs_prior(result.scale)
    if result.b is not None:
        return f"fraction{'s by group,' * np.ndim(result.b)} b = {described(result.b)}"
    used, left_out = count(result.training_used), count(result.training_left_out)
    if result.subsampled:
        return f"{used} random training samples of {count(result.training_total)}; about {left_out} left out"
    return f"{used} training samples; {left_out} left out"
