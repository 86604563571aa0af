"""Every worked example of the four papers, ours beside the published figure."""

from collections.abc import Callable, Iterator
from decimal import Decimal
from typing import NamedTuple

import numpy as np

import jaxbf
from jaxbf import datasets
from jaxbf._display import Block, Heading, Table

_ROUNDED_INPUT = "the paper's inputs or integrals are rounded"
_GDE1 = "the paper misprints the variance; ours is free of the unit"
_GDE1_PRINTED = "close, but the published column is not exactly its formula"
_DIVERGENT = "the paper's 2 + 1 training sample diverges; ours is 2 + 2"
_TRUNCATED = "the paper's integrals behave as if truncated"


class Figure(NamedTuple):
    """``published`` is text, since its last digit sets how closely we can agree."""

    quantity: str
    ours: float
    published: str
    reason: str = "UNEXPLAINED"

    @property
    def places(self) -> int:
        return -int(Decimal(self.published).as_tuple().exponent)

    @property
    def differs(self) -> bool:
        return abs(self.ours - float(self.published)) > 0.5001 * 10**-self.places


def albumin() -> Iterator[Figure]:
    data = datasets.albumin().data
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
        result, at = jaxbf.fbf(jaxbf.NormalCommonMean(mu0), data), f"mu0 = {mu0:g}:"
        yield Figure(f"{at} FBF B21", np.exp(result.log_bf[1, 0]), factor)
        yield Figure(f"{at} P(H1)", result.posterior()[0], posterior)
        yield Figure(f"{at} GDE2 p", jaxbf.gde2(data, mu0).pvalue, second)
        yield Figure(f"{at} GDE1 p", jaxbf.gde1(data, mu0).pvalue, first, _GDE1)
        yield Figure(f"{at} GDE1 p, as printed", jaxbf.gde1(data, mu0, as_printed=True).pvalue, first, _GDE1_PRINTED)


def hail() -> Iterator[Figure]:
    result = jaxbf.fbf(jaxbf.GammaMeans(), datasets.hail().data)
    yield Figure("FBF B21", np.exp(result.log_bf[1, 0]), "0.206")
    yield Figure("P(H1)", result.posterior()[0], "0.829")


def _moon(data: object, published: str, p_reason: str) -> Iterator[Figure]:
    statistic, pvalue, fbf, fbf_posterior, aibf, aibf_posterior = published.split()
    report = jaxbf.analyze(jaxbf.LognormalVariances(), data, methods=("fbf", "aibf"))
    test = jaxbf.f_test(data, alternative="greater")
    if test.statistic < 1:
        test = jaxbf.f_test(list(data.values())[::-1], alternative="greater")  # type: ignore[attr-defined]
    yield Figure("F", test.statistic, statistic, _ROUNDED_INPUT)
    yield Figure("F test p, one-sided", test.pvalue, pvalue, p_reason)
    yield Figure("FBF B21", np.exp(report["fbf"].log_bf[1, 0]), fbf, _ROUNDED_INPUT)
    yield Figure("FBF P(H1)", report.posterior("fbf")[0], fbf_posterior, _ROUNDED_INPUT)
    yield Figure("AIBF B21", np.exp(report["aibf"].log_bf[1, 0]), aibf, _DIVERGENT)
    yield Figure("AIBF P(H1)", report.posterior("aibf")[0], aibf_posterior, _DIVERGENT)


def moon_first() -> Iterator[Figure]:
    data = datasets.ball_bearings_in_two_groups().data
    return _moon(data, "1.0773 0.4492 0.3212 0.7569 0.1170 0.8952", _ROUNDED_INPUT)


def moon_second() -> Iterator[Figure]:
    data = datasets.moon_example().data
    return _moon(data, "9.9592 0.0078 53.6465 0.0183 19.9909 0.0476", "the paper seems to have lost a zero")


def ball_bearings() -> Iterator[Figure]:
    published = {
        "fbf": "0.07182 0.00009 0.00129 0.00009 0.00129 0.99861",
        "eibf": "0.07015 0.00021 0.00295 0.00021 0.00294 0.99685",
        "mibf": "0.07846 0.00031 0.00396 0.00031 0.00394 0.99575",
    }
    report = jaxbf.analyze(jaxbf.GenExpShape(), datasets.ball_bearings().data, methods=tuple(published))
    for method, figures in published.items():
        ours = [*np.exp(report[method].log_bf[np.triu_indices(3, 1)]), *report.posterior(method)]
        for name, value, text in zip(
            ("B12", "B13", "B23", "P(H1)", "P(H2)", "P(H3)"), ours, figures.split(), strict=True
        ):
            yield Figure(f"{method.upper()} {name}", value, text, _TRUNCATED)


EXAMPLES: dict[str, Callable[[], Iterator[Figure]]] = {
    "Albumin: common normal mean (Kang, Kim & Lee 2012)": albumin,
    "Hail: equal gamma means (Kang & Kang 2006)": hail,
    "Ball bearings in two groups: equal lognormal variances (Moon 2005, example 1)": moon_first,
    "Equal lognormal variances (Moon 2005, example 2)": moon_second,
    "Ball bearings: generalized exponential shape (Lee, Kim & Kang 2017)": ball_bearings,
}


def example_blocks(title: str) -> list[Block]:
    rows = [
        (
            figure.quantity,
            f"{figure.ours:.{figure.places + 1}f}",
            f"{figure.published} ",
            figure.reason if figure.differs else "",
        )
        for figure in EXAMPLES[title]()
    ]
    return [Heading(title), Table(("quantity", "ours", "published", "why they differ"), rows, "lrrl")]
