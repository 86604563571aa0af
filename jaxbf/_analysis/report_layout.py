"""What a report shows: the short form that answers the question, and the details."""

import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from jaxbf._analysis.outcome import Outcome, contest, two_sided_contest
from jaxbf._display import (
    Block,
    Lead,
    Lines,
    Table,
    as_text,
    count,
    describe_pvalue,
    from_log,
    probability,
    strength,
    with_interval,
)
from jaxbf._inputs.fractions import described
from jaxbf._protocol.capabilities import AveragedTerms, ConventionalPrior
from jaxbf._protocol.reporting import ClassicalTest, Estimate
from jaxbf._result import BayesFactors, pairs

if TYPE_CHECKING:
    pass


MOST_LINES = 35
_TOO_FEW = "too few data"
# The most hypotheses that get a column each, and the most for which the details list every pair.
_ACROSS, _ALL_PAIRS = 4, 24
_GROUPS_NAMED, _TESTS_SHOWN, _FEWEST_HYPOTHESES, _NOTE_WIDTH = 8, 2, 3, 180
_BEST_MODELS, _MEANS_SHOWN = 5, 12
# Notes that only say that a file was laid out as most files are.
_ROUTINE = re.compile(r"Text in (utf-8|ascii), [\w -]+\.|The header is row 1\.|Parquet file\.")


class _Room(NamedTuple):
    """The most effects (and hypotheses or terms) and methods to show, and whether to cut long notes short."""

    rows: int
    methods: int
    cuts_notes: bool


def short_form(report: Outcome, lead: str) -> list[Block]:
    """Return the fullest form that fits. Warnings are never left out, so only very many of them can overrun it."""
    if report.recommended is None:
        # Tables of evidence would be read as the answer that the lead has just withheld.
        others = [f"Warning: {warning}" for warning in report.warnings if warning not in report._objections]
        ending = "For the Bayes factors, which are not to be relied on, see details() or --details."
        return [Lead(lead), _subject(report, _GROUPS_NAMED), Lines([*others, ending])]
    if term_tests(report):
        return _averaged_form(report, lead)
    most, methods = min(max(len(report.hypotheses), len(report.effects), 2), MOST_LINES), len(_results(report))
    rooms = [
        *(_Room(rows, methods, cuts_notes=False) for rows in range(most, 1, -1)),
        *(_Room(2, kept, cuts_notes=True) for kept in range(methods, 0, -1)),
    ]
    for room in rooms:
        if as_text(blocks := _short_form(report, lead, room)).count("\n") < MOST_LINES:
            break
    return blocks


def _short_form(report: Outcome, lead: str, room: _Room) -> list[Block]:
    asked = _term_table if report.model.terms() else _hypothesis_table
    tests = [_test(*entry) for entry in report.classical.items()][: 1 if report.model.terms() else _TESTS_SHOWN]
    notes = [x for x in report.notes if x not in (*report._advice, *report.warnings) and not _ROUTINE.fullmatch(x)]
    if room.cuts_notes:
        notes = [textwrap.shorten(note, _NOTE_WIDTH, placeholder=" …") for note in notes]
    methods = _method_table(report)
    rest = ["more effects"] * (len(report.effects) > room.rows) + ["more methods"] * (len(methods.rows) > room.methods)
    return [
        Lead(lead),
        _subject(report, _GROUPS_NAMED),
        asked(report, max(room.rows, _FEWEST_HYPOTHESES)),
        methods._replace(rows=methods.rows[: room.methods]),
        *_estimate_table("effect", report.effects[: room.rows]),
        Lines(
            [
                *tests,
                *(f"Warning: {warning}" for warning in report.warnings),
                *[f"Note: {' '.join(notes)}"] * bool(notes),
                f"For {', '.join([*rest, 'every pair of hypotheses'])} and all notes, see details() or --details.",
            ]
        ),
    ]


def term_tests(report: Outcome) -> list[tuple[ClassicalTest, Estimate]]:
    with np.errstate(all="ignore"):
        model = report.model
        return model.term_tests(report._data[0]) if isinstance(model, AveragedTerms) and model.terms() else []


def _averaged_form(report: Outcome, lead: str, is_whole: bool = False) -> list[Block]:
    """Return the form of a report whose hypotheses are sets of terms: the terms, the best models and the cell means."""
    result, posterior = report._leading, report._leading.posterior(report.prior)
    rows = [
        (
            term.name,
            from_log(log_bf),
            f"{strength(log_bf)} {'for' if log_bf > 0 else 'against'}",
            f"F({test.df[0]:g}, {test.df[1]:g}) = {test.statistic:.3g}" if np.isfinite(test.statistic) else "",
            describe_pvalue(test.pvalue) if np.isfinite(test.statistic) else "",
            f"{size.median:.3f}" if np.isfinite(test.statistic) else "",
        )
        for term, log_bf, (test, size) in zip(
            report.model.terms(), report._term_factors(result)[0], term_tests(report), strict=True
        )
    ]
    ranked = np.argsort(-posterior, kind="stable")[: None if is_whole else _BEST_MODELS]
    models = [
        (f"H{at + 1}", report.hypotheses[at], from_log(result.log_bf[at, 0]), probability(posterior[at]))
        for at in ranked
    ]
    means = report._parameters[: None if is_whole else _MEANS_SHOWN]
    notes = [
        x
        for x in report.notes
        if x not in (*report._advice, *report.warnings) and (is_whole or not _ROUTINE.fullmatch(x))
    ]
    rest = ["all the models"] * (len(ranked) < len(posterior)) + ["all the means"] * (
        len(means) < len(report._parameters)
    )
    return [
        Lead(lead),
        _subject(report, len(report.groups) if is_whole else _GROUPS_NAMED),
        Table(("term", "inclusion B", "evidence", "classical test", "", "partial η²"), rows, "lrlllr"),
        Table(("", "most probable models", "B against H1", "posterior"), models, "llrr"),
        *_estimate_table("cell", means),
        *_estimate_table("effect", report.effects * is_whole),
        Lines(
            [
                *(f"Warning: {warning}" for warning in report.warnings),
                *[f"Note: {' '.join(notes)}"] * bool(notes),
                f"H1 is {report.hypotheses[0]}. The error of each log B is at most {result.error.max():.1g}.",
                *[f"For {', '.join([*rest, 'the effects'])} and all notes, see details() or --details."]
                * (not is_whole),
            ]
        ),
    ]


def details(report: Outcome, lead: str) -> list[Block]:
    if term_tests(report):
        return _averaged_form(report, lead, is_whole=True)
    size, results = len(report.hypotheses), _results(report)
    listed = pairs(size) if size <= _ALL_PAIRS else [(size - 1, i) for i in range(size - 1)]
    factors = [
        (name, f"H{j + 1} against H{i + 1}", *_figures(result, j, i), evidence(result, j, i))
        for name, result in results
        for j, i in listed
    ]
    notes = [f"Note: {note}" for note in report.notes if note not in report.warnings]
    posteriors = np.transpose([result.posterior(report.prior) for _, result in results])
    return [
        Lead(lead),
        _subject(report, len(report.groups)),
        _hypothesis_table(report, size),
        *([_term_table(report, size), _terms_by_method(report)] if report.model.terms() else ()),
        _method_table(report),
        *(f"Warning: {warning}" for warning in report.warnings),
        Table(("method", "Bayes factor of", "B", "log B", "error", "evidence"), factors, "llrrrl"),
        "B above 1 favours the hypothesis named first. Logs are natural; error is that of log B."
        + " to_frame() and --csv have the other pairs." * (size > _ALL_PAIRS),
        *(
            [
                Table(
                    ("", *(name for name, _ in results)),
                    [(f"P(H{at + 1} | data)", *map(probability, row)) for at, row in enumerate(posteriors)],
                    "l" + "r" * len(results),
                )
            ]
            * (size > _ACROSS)
        ),
        Table(("method", "based on"), [(name, _basis(report, result)) for name, result in results], "ll"),
        *_estimate_table("effect", report.effects),
        *_estimate_table("parameter", [one for one in report._parameters if one not in report.effects]),
        *[Lines([_test(*entry) for entry in report.classical.items()])] * bool(report.classical),
        *[Lines(notes)] * bool(notes),
    ]


def _subject(report: Outcome, most: int) -> str:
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


def _results(report: Outcome) -> list[tuple[str, BayesFactors]]:
    """Return each result with its name, the one behind the conclusion first."""
    found = [(method.upper(), result) for method, result in report.items()]
    return sorted(found, key=lambda entry: entry[1] is not report._leading)


def _hypothesis_table(report: Outcome, most: int) -> Table:
    posterior, method = report._leading.posterior(report.prior), report._leading.method.upper()
    columns = {"": [f"H{at + 1}" for at in range(len(posterior))], "hypothesis": list(report.hypotheses)}
    # Fit and complexity explain a user's own constraints, and would only distract from the usual null hypothesis.
    if report.log_fit is not None and report.log_complexity is not None and getattr(report.model, "constraints", None):
        columns |= {
            "fit": list(map(from_log, report.log_fit)),
            "complexity": list(map(from_log, report.log_complexity)),
        }
    columns |= {"prior": [f"{p:.3g}" for p in report.prior], f"posterior ({method})": list(map(probability, posterior))}
    rows = list(zip(*columns.values(), strict=True))
    return Table(list(columns), _best(rows, posterior, most, "less probable"), "ll" + "r" * (len(columns) - 2))


def _term_table(report: Outcome, most: int) -> Table:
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


def _terms_by_method(report: Outcome) -> Table:
    results = _results(report)
    rows = [
        (term.name, *(from_log(result.log_bf[-1, at]) for _, result in results))
        for at, term in enumerate(report.model.terms())
    ]
    return Table(("B for the term", *(name for name, _ in results)), rows, "l" + "r" * len(results))


def _best(rows: Sequence[tuple[str, ...]], merits: np.ndarray, most: int, rest: str) -> list[tuple[str, ...]]:
    """Return the rows in their order. If there are too many, the best stay, and a last row counts the others."""
    if len(rows) <= most + 1:
        return list(rows)
    kept = np.sort(np.argsort(-merits, kind="stable")[:most])
    return [*(rows[at] for at in kept), ("…", f"{len(rows) - most} {rest}", *[""] * (len(rows[0]) - 2))]


def _method_table(report: Outcome) -> Table:
    """Return a row for each method. Its Bayes factor sets the winner against the best rival, never two losers."""
    size, rows = len(report.hypotheses), []
    for name, result in _results(report):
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


def _estimate_table(title: str, estimates: Sequence[Estimate]) -> list[Table]:
    rows = [(name, *with_interval(value, low, high)) for name, value, low, high in estimates]
    return [Table((title, "estimate", "95% interval"), rows, "lrl")] * bool(estimates)


def _test(key: str, test: ClassicalTest) -> str:
    freedom = f"({', '.join(f'{round(float(df), 1):.12g}' for df in test.df)})" * bool(test.df)
    return f"{test.name or key}: {test.symbol}{freedom} = {test.statistic:.4g}, {describe_pvalue(test.pvalue)}."


def _figures(result: BayesFactors, j: int, i: int) -> tuple[str, str, str]:
    return from_log(result.log_bf[j, i]), f"{result.log_bf[j, i]:.4f}", f"{result.error[j, i]:.1e}"


def evidence(result: BayesFactors, j: int, i: int) -> str:
    log_bf = result.log_bf[j, i]
    if abs(log_bf) <= result.error[j, i]:
        return "none either way"
    return f"{strength(log_bf)} for H{(j if log_bf > 0 else i) + 1}"


def _basis(report: Outcome, result: BayesFactors) -> str:
    if result.method == "jzs":
        return cast(ConventionalPrior, report.model).jzs_prior(result.scale)
    if result.b is not None:
        return f"fraction{'s by group,' * np.ndim(result.b)} b = {described(result.b)}"
    used, left_out = count(result.training_used), count(result.training_left_out)
    if result.subsampled:
        return f"{used} random training samples of {count(result.training_total)}; about {left_out} left out"
    return f"{used} training samples; {left_out} left out"
