"""The papers' worked examples, against figures that were recomputed independently."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbf
from jaxbf import datasets
from jaxbf._papers import EXAMPLES

MU0 = [59.2, 59.5, 59.7643, 59.8648, 60.0, 60.1479, 60.5]


def test_albumin():
    data = datasets.albumin().data
    factors = [np.exp(jaxbf.fbf(jaxbf.NormalCommonMean(mu0), data).log_bf[1, 0]) for mu0 in MU0]
    assert_allclose(factors, [28.558, 8.005, 3.033, 2.188, 1.466, 1.000, 0.513], rtol=0, atol=5e-4)
    second = [jaxbf.gde2(data, mu0).pvalue for mu0 in MU0]
    assert_allclose(second, [0.007, 0.021, 0.050, 0.069, 0.105, 0.162, 0.403], rtol=0, atol=5e-4)
    first = [jaxbf.gde1(data, mu0).pvalue for mu0 in MU0]
    assert_allclose(first, [0.0011, 0.0066, 0.0253, 0.0400, 0.0706, 0.1237, 0.3684], rtol=0, atol=5e-5)
    printed = [jaxbf.gde1(data, mu0, as_printed=True).pvalue for mu0 in MU0]
    assert_allclose(printed, [0.0017, 0.0091, 0.0317, 0.0485, 0.0824, 0.1393, 0.3876], rtol=0, atol=5e-5)


def test_hail():
    assert np.exp(jaxbf.fbf(jaxbf.GammaMeans(), datasets.hail().data).log_bf[1, 0]) == pytest.approx(0.20636, abs=5e-6)


@pytest.mark.parametrize(
    ("dataset", "expected", "rounding"),
    [
        (datasets.ball_bearings_in_two_groups, [0.32113, 0.20755, 0.20814], 5e-6),
        (datasets.moon_example, [53.6463, 34.9588, 29.9211], 5e-5),
    ],
)
def test_moon(dataset, expected, rounding):
    report = jaxbf.analyze(jaxbf.LognormalVariances(), dataset().data, methods=("fbf", "aibf", "mibf"))
    assert_allclose([np.exp(result.log_bf[1, 0]) for result in report.values()], expected, rtol=0, atol=rounding)


def test_ball_bearings():
    report = jaxbf.analyze(jaxbf.GenExpShape(), datasets.ball_bearings().data, methods=("fbf", "eibf", "mibf"))
    found = np.array([np.exp(result.log_bf[np.triu_indices(3, 1)]) for result in report.values()])
    expected = [[0.065903, 0.0000853, 0.0012945], [0.064804, 0.0002136, 0.0032957], [0.073382, 0.0003544, 0.0048299]]
    assert (abs(found - expected) <= [5e-7, 5e-8, 5e-8]).all()


def test_every_departure_from_a_paper_has_a_reason():
    departures = [figure for example in EXAMPLES.values() for figure in example() if figure.differs]
    assert departures
    assert [figure for figure in departures if figure.reason == "UNEXPLAINED"] == []
