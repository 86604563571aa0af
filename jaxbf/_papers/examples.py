"""The worked examples of the four papers, with our figures beside the published ones."""

from collections.abc import Callable, Iterator
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from jaxbf._analysis.analyze import analyze
from jaxbf._display import Block, Heading, Table, as_text
from jaxbf._factors.methods import fbf
from jaxbf._models.gamma_means import GammaMeans
from jaxbf._models.genexp_shape import GenExpShape
from jaxbf._models.lognormal_variances import LognormalVariances
from jaxbf._models.normal_common_mean import NormalCommonMean
from jaxbf.classical import f_test, gde1, gde2
from jaxbf.datasets import albumin, ball_bearings, ball_bearings_in_two_groups, hail, moon_example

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
