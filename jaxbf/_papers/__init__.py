"""Reproductions of the four papers. They set jaxbf's figures beside the published ones, and explain differences."""

from collections.abc import Callable, Iterator
from decimal import Decimal
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbf._analysis.analyze import analyze
from jaxbf._arguments import check_count
from jaxbf._display import Block, Heading, Table, as_text
from jaxbf._errors import InputError
from jaxbf._factors.methods import fbf
from jaxbf._models.gamma_means import GammaMeans
from jaxbf._models.genexp_shape import GenExpShape
from jaxbf._models.lognormal_variances import LognormalVariances
from jaxbf._models.normal_common_mean import NormalCommonMean
from jaxbf._studies.simulate import simulate
from jaxbf._studies.truths.distributions import Gamma, GenExp, Normal
from jaxbf.classical import f_test, gde1, gde2
from jaxbf.datasets import albumin, ball_bearings, ball_bearings_in_two_groups, hail, moon_example

# The worked examples of the four papers, with our figures beside the published ones.

_ROUNDED_INPUT = "the paper's inputs or integrals are rounded"
_GDE1 = "the paper misprints the variance; ours is free of the unit"
_GDE1_PRINTED = "close, but the published column is not exactly its formula"
_DIVERGENT = "the paper's 2 + 1 training sample diverges; ours is 2 + 2"
_TRUNCATED = "the paper's integrals behave as if truncated"


class Figure(NamedTuple):
    """One figure, ours and the paper's. ``published`` is text, since its last digit sets the tolerance."""

    quantity: str
    ours: float
    published: str
    reason: str = "UNEXPLAINED"
    case: str = ""

    @property
    def places(self) -> int:
        return -int(Decimal(self.published).as_tuple().exponent)

    @property
    def differs(self) -> bool:
        return abs(self.ours - float(self.published)) > 0.5001 * 10**-self.places


def _albumin() -> Iterator[Figure]:
    data = albumin().data
    published = {
        59.2: "28.558 0.034 0.007 0.002",
        59.5: "8.005 0.111 0.021 0.010",
        59.7643: "3.033 0.248 0.050 0.033",
        59.8648: "2.188 0.314 0.069 0.050",
        60.0: "1.466 0.405 0.105 0.084",
        60.1479: "1.000 0.500 0.162 0.142",
        60.5: "0.513 0.661 0.403 0.391",
    }
    for mu0, figures in published.items():
        factor, posterior, second, first = figures.split()
        result, at = fbf(NormalCommonMean(mu0), data), f"mu0 = {mu0:g}"
        yield Figure("FBF B21", np.exp(result.log_bf[1, 0]), factor, case=at)
        yield Figure("P(H1)", result.posterior()[0], posterior, case=at)
        yield Figure("GDE2 p", gde2(data, mu0).pvalue, second, case=at)
        yield Figure("GDE1 p", gde1(data, mu0).pvalue, first, _GDE1, at)
        yield Figure("GDE1 p, as printed", gde1(data, mu0, as_printed=True).pvalue, first, _GDE1_PRINTED, at)


def _hail() -> Iterator[Figure]:
    result = fbf(GammaMeans(), hail().data)
    yield Figure("FBF B21", np.exp(result.log_bf[1, 0]), "0.206")
    yield Figure("P(H1)", result.posterior()[0], "0.829")


def _moon(data: object, published: str, p_reason: str) -> Iterator[Figure]:
    statistic, pvalue, fbf_factor, fbf_posterior, aibf, aibf_posterior = published.split()
    report = analyze(LognormalVariances(), data, methods=("fbf", "aibf"))
    test = f_test(data, alternative="greater")
    # The paper puts the larger variance on top.
    ratio, tail = (test.statistic, test.pvalue) if test.statistic >= 1 else (1 / test.statistic, 1 - test.pvalue)
    yield Figure("F", ratio, statistic, _ROUNDED_INPUT)
    yield Figure("one-sided p", tail, pvalue, p_reason)
    yield Figure("FBF B21", np.exp(report["fbf"].log_bf[1, 0]), fbf_factor, _ROUNDED_INPUT)
    yield Figure("FBF P(H1)", report.posterior("fbf")[0], fbf_posterior, _ROUNDED_INPUT)
    yield Figure("AIBF B21", np.exp(report["aibf"].log_bf[1, 0]), aibf, _DIVERGENT)
    yield Figure("AIBF P(H1)", report.posterior("aibf")[0], aibf_posterior, _DIVERGENT)


def _moon_first() -> Iterator[Figure]:
    data = ball_bearings_in_two_groups().data
    return _moon(data, "1.0773 0.4492 0.3212 0.7569 0.1170 0.8952", _ROUNDED_INPUT)


def _moon_second() -> Iterator[Figure]:
    data = moon_example().data
    return _moon(data, "9.9592 0.0078 53.6465 0.0183 19.9909 0.0476", "the paper seems to have lost a zero")


def _ball_bearings() -> Iterator[Figure]:
    published = {
        "fbf": "0.07182 0.00009 0.00129 0.00009 0.00129 0.99861",
        "eibf": "0.07015 0.00021 0.00295 0.00021 0.00294 0.99685",
        "mibf": "0.07846 0.00031 0.00396 0.00031 0.00394 0.99575",
    }
    report = analyze(GenExpShape(), ball_bearings().data, methods=tuple(published))
    for method, figures in published.items():
        ours = [*np.exp(report[method].log_bf[np.triu_indices(3, 1)]), *report.posterior(method)]
        for name, value, text in zip(
            ("B12", "B13", "B23", "P(H1)", "P(H2)", "P(H3)"), ours, figures.split(), strict=True
        ):
            yield Figure(name, value, text, _TRUNCATED, method.upper())


EXAMPLES: dict[str, Callable[[], Iterator[Figure]]] = {
    "Albumin: common normal mean (Kang, Kim & Lee 2012)": _albumin,
    "Hail: equal gamma means (Kang & Kang 2006)": _hail,
    "Ball bearings in two groups: equal lognormal variances (Moon 2005, example 1)": _moon_first,
    "Equal lognormal variances (Moon 2005, example 2)": _moon_second,
    "Ball bearings: generalized exponential shape (Lee, Kim & Kang 2017)": _ball_bearings,
}


def example_figures(title: str) -> list[Figure]:
    return list(EXAMPLES[title]())


def example_blocks(title: str, figures: list[Figure]) -> list[Block]:
    """Return a heading and a table with a row for each figure."""
    rows = [
        (
            f"{figure.case}: {figure.quantity}" if figure.case else figure.quantity,
            f"{figure.ours:.{figure.places + 1}f}",
            f"{figure.published} ",
            figure.reason if figure.differs else "",
        )
        for figure in figures
    ]
    return [Heading(title), Table(("quantity", "ours", "published", "why they differ"), rows, "lrrl")]


def example_summary(title: str, figures: list[Figure]) -> str:
    """Return a grid of "ours (published)" as text, where a letter points to the reason for a difference."""
    letters: dict[str, str] = {}
    grid: dict[str, dict[str, str]] = {}
    for figure in figures:
        letter = letters.setdefault(figure.reason, chr(ord("a") + len(letters))) if figure.differs else ""
        cell = f"{figure.ours:.{figure.places}f} ({figure.published}){letter or ' '}"
        grid.setdefault(figure.case, {})[figure.quantity] = cell
    rows = [
        ["", *(f"{name} " for name in grid[figures[0].case])],
        *([case, *row.values()] for case, row in grid.items()),
    ]
    # Long cells fit the width only with the quantities running down.
    if len(grid) > 1 and len(rows[0]) > 6:
        rows = [["", *(f"{case} " for case in grid)], *map(list, list(zip(*rows, strict=True))[1:])]
    table = as_text([Table(None, rows, "l" + "r" * (len(rows[0]) - 1))])
    return "\n".join([title, table, *(f"  {letter}: {reason}" for reason, letter in letters.items())])


# The papers' simulation tables, run again and compared cell by cell.

_RECOMPUTED_REPLICATES = 600
# The papers print three decimals.
_ROUNDING_VARIANCE = 1e-6 / 12
# This error in log B moves no posterior by more than 0.00025, and lets most tables avoid compiling finer rules.
_TOLERANCE = 1e-3
_AIBF_OFFSET = (
    "The paper's AIBF posteriors lie about 0.01 below ours. A likely cause, not proven: a coarse rule misses the "
    "narrow peak that a close pair gives the training integral, and such pairs carry the mean but not the median."
)
_TRUNCATED_TABLES = (
    "The paper's figures behave as if its integrals were truncated. Ours are complete, so the target is an "
    "independent recomputation, whose MIBF posteriors are not normalised and so fall short by up to 0.01."
)
_VERDICT_HEADER = ["method", "against", "|z| <= 3", "mean difference", "largest", "verdict"]
_Z = "z is ours minus the paper's, in Monte Carlo standard errors of that difference."


class PaperTable(NamedTuple):
    """The design of one published simulation table.

    ``keys`` are columns of the table's file, and ``truth`` turns their values into a distribution. ``reasons`` gives
    the known cause of a difference from the paper, by method.
    """

    title: str
    replicates: int
    keys: tuple[str, ...]
    truth: Callable[..., Any]
    models: Callable[[pd.DataFrame], list[Any]]
    reasons: dict[str, str]
    remark: str = ""


def _normal_table(groups: int) -> PaperTable:
    return PaperTable(
        f"Common mean of {groups} normal populations, true mean 0 (Kang, Kim & Lee 2012)",
        1000,
        ("sd",),
        lambda sd: Normal(0, sd),
        lambda cells: [NormalCommonMean(float(mu0)) for mu0 in cells["mu0"].unique()],
        {"aibf": _AIBF_OFFSET},
    )


TABLES = {
    "normal-k2": _normal_table(2),
    "normal-k3": _normal_table(3),
    "gamma": PaperTable(
        "Equal gamma means (Kang & Kang 2006)",
        200,
        ("shape", "means"),
        Gamma,
        lambda _: [GammaMeans()],
        {},
        "No departure is known.",
    ),
    "genexp": PaperTable(
        "Shape of the generalized exponential distribution (Lee, Kim & Kang 2017)",
        1000,
        ("shape",),
        GenExp,
        lambda _: [GenExpShape()],
        dict.fromkeys(["fbf", "eibf", "mibf"], _TRUNCATED_TABLES),
        "The rate is a unit and changes no Bayes factor, so our three rates share their draws.",
    ),
}


def _read(name: str) -> pd.DataFrame:
    with (resources.files("jaxbf._papers") / "data" / f"{name}.csv").open() as file:
        return pd.read_csv(file, dtype=dict.fromkeys(["sd", "means", "shape", "rate", "sizes", "mu0"], str))


def _numbers(text: str) -> list[float]:
    return [float(word) for word in text.split()]


def published(table: str) -> pd.DataFrame:
    if table not in TABLES:
        raise InputError(f"There is no table {table!r}; choose from {', '.join(TABLES)}.")
    return _read(f"published_{table.replace('-', '_')}")


def reproduce(
    table: str, *, replicates: int | None = None, seed: int = 0, progress: bool | None = None
) -> pd.DataFrame:
    """Run one of the papers' simulation tables: "normal-k2", "normal-k3", "gamma" or "genexp".

    Each row is one cell, with hypotheses counted from 1. ``mean``, ``sd_of_posterior`` and ``se`` are ours, and
    ``z`` is the difference from ``published_mean`` in standard errors of that difference. ``replicates``
    defaults to the paper's own number.

    >>> import jaxbf
    >>> jaxbf.reproduce("gamma", replicates=10)["method"].unique().tolist()
    ['fbf', 'aibf', 'mibf']
    """
    return compare(table, published(table), replicates, seed, progress)


def compare(table: str, cells: pd.DataFrame, replicates: int | None, seed: int, progress: bool | None) -> pd.DataFrame:
    """Simulate these cells of a table, and return our results beside the paper's. The cells must form a full grid."""
    paper = TABLES[table]
    truths, sizes = cells[list(paper.keys)].drop_duplicates(), cells[["sizes"]].drop_duplicates()
    study = simulate(
        paper.models(cells),
        [paper.truth(*map(_numbers, row)) for row in truths.itertuples(index=False)],
        [_numbers(text) for text in sizes["sizes"]],
        paper.replicates if replicates is None else check_count(replicates, "replicates", 2),
        seed=seed,
        methods=list(cells["method"].unique()),
        summary_only=True,
        tolerance=_TOLERANCE,
        progress=progress,
    )
    grid = truths.merge(sizes, how="cross")
    grid = grid.merge(cells[["mu0"]].drop_duplicates(), how="cross") if "mu0" in cells else grid
    ours = study.summary()[["scenario", "method", "hypothesis", "mean", "sd_of_posterior", "se", "failed"]]
    ours = ours.join(grid, on="scenario").assign(hypothesis=ours["hypothesis"].str[1:].astype(int))
    theirs = cells.rename(columns={"mean": "published_mean", "sd_of_posterior": "published_sd"})
    found = theirs.merge(ours, on=[*grid.columns, "method", "hypothesis"], validate="many_to_one")
    found["z"] = _z(found, found["published_mean"], found["published_sd"], paper.replicates)
    found = found.assign(table=table)[["table", *cells.columns, "se", "published_mean", "published_sd", "z", "failed"]]
    if table == "genexp":
        keys = found[["shape", "sizes", "method", "hypothesis"]].astype({"shape": float})
        target = keys.merge(_read("recomputed_genexp").astype({"shape": float}), how="left")
        found["recomputed_mean"] = target["mean"]
        found["recomputed_z"] = _z(found, target["mean"], target["sd_of_posterior"], _RECOMPUTED_REPLICATES)
    return found


def _z(ours: pd.DataFrame, mean: pd.Series, sd: pd.Series, replicates: int) -> pd.Series:
    return (ours["mean"] - mean) / np.sqrt(ours["se"] ** 2 + sd**2 / replicates + _ROUNDING_VARIANCE)


def table_blocks(found: pd.DataFrame) -> list[Block]:
    paper, methods = TABLES[found["table"].iloc[0]], list(found["method"].unique())
    keys = list(found.columns[1 : found.columns.get_loc("method")])
    rows = []
    for (*scenario, hypothesis), cells in found.groupby([*keys, "hypothesis"], sort=False):
        figures = [(f"{c.mean:.3f}", f"{c.published_mean:.3f}", f"{c.z:+.1f}") for c in cells.itertuples()]
        rows.append([*scenario, f"P(H{hypothesis})", *(text for triple in figures for text in triple)])
    header = [*keys, "mean of", *(text for method in methods for text in (f"  {method.upper()}", "paper", "z"))]
    failed = f"Failed replicates: {found['failed'].max()} at most in a cell."
    return [
        Heading(paper.title),
        Table(header, rows, "l" * (len(keys) + 1) + "rrr" * len(methods)),
        _Z,
        Table(_VERDICT_HEADER, _verdicts(found), "llrrrl"),
        " ".join(filter(None, [*dict.fromkeys(paper.reasons.values()), paper.remark, failed])),
    ]


def verdict_summary(tables: list[pd.DataFrame]) -> str:
    """Return a line for each table and method, where a letter points to the reason for a difference."""
    letters: dict[str, str] = {}
    rows = []
    for found in tables:
        name = found["table"].iloc[0]
        for method, against, *figures, verdict in _verdicts(found):
            reason = TABLES[name].reasons.get(method.lower()) if against == "paper" else None
            reason = reason or (None if verdict == "agrees" else "No cause is known beyond Monte Carlo error.")
            letter = letters.setdefault(reason, chr(ord("a") + len(letters))) if reason else ""
            rows.append([name, method, against, *figures, verdict, letter])
    notes = [f"{letter}: {reason}" for reason, letter in letters.items()]
    if failed := max(found["failed"].max() for found in tables):
        notes.append(f"Failed replicates: {failed} at most in a cell.")
    title = f"Simulation tables: {sum(map(len, tables)):,} mean posterior probabilities (--full prints each)"
    blocks: list[Block] = [title, Table(["table", *_VERDICT_HEADER, "why"], rows, "lllrrrll"), _Z, *notes]
    return "\n".join(as_text([block]) for block in blocks)


def _verdicts(found: pd.DataFrame) -> list[list[str]]:
    return [
        [method.upper(), against, *_verdict(cells["mean"] - cells[mean], cells[z])]
        for against, mean, z in [("paper", "published_mean", "z"), ("recomputation", "recomputed_mean", "recomputed_z")]
        if z in found
        for method, cells in found.groupby("method", sort=False)
    ]


def _verdict(difference: pd.Series, z: pd.Series) -> list[str]:
    within = z.abs() <= 3
    verdict = "agrees" if within.mean() >= 0.95 else "mostly agrees" if within.mean() >= 0.85 else "departs"
    return [f"{within.sum()} of {len(z)}", f"{difference.mean():+.4f}", f"{difference.abs().max():.3f}", verdict]
