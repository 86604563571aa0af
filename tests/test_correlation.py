"""The test of a correlation."""

import numpy as np
import pandas as pd
import pytest
from helpers import agree, everyday_cases, holds
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxbf
from jaxbf import Correlation, CorrelationSummary, InputError

X, NOISE = np.random.default_rng(0).normal(size=(2, 25))
Y = 0.5 * X + NOISE


@everyday_cases("Correlation")
@pytest.mark.extended
def test_the_stored_values(case):
    holds(case)


@pytest.mark.extended
@pytest.mark.parametrize("scale", [1 / 3, 1, 2])
def test_the_two_sided_factor_has_a_closed_form(scale):
    (r, p), n, a = stats.pearsonr(X, Y), len(X), 1 / scale
    expected = special.betaln(0.5, a + (n - 1) / 2) - special.betaln(0.5, a)
    expected += np.log(special.hyp2f1((n - 1) / 2, (n - 1) / 2, a + n / 2, r * r))
    for data in ([X, Y], [1e9 + X, 1e-9 * Y], CorrelationSummary(r, n)):
        report = jaxbf.analyze(Correlation(), data, scale=scale)
        assert_allclose([report.log_two_sided["jzs"], report.classical["t_test"].pvalue], [expected, p], rtol=1e-6)
    assert_allclose(report.effects[1][1:], [r, *stats.pearsonr(X, Y).confidence_interval()])


def test_the_posterior_interval_leaves_its_share_on_each_side():
    estimate = jaxbf.analyze(Correlation(), [X, Y]).estimates[0]
    for rho0, share in zip(estimate[1:], (0.5, 0.025, 0.975), strict=True):
        odds = np.exp(jaxbf.jzs(Correlation(rho0), [X, Y]).log_bf[0, 2]) * (1 + rho0) / (1 - rho0)
        assert_allclose(odds / (1 + odds), share, atol=1e-4)


@pytest.mark.extended
@pytest.mark.routinely("0.9999")
@pytest.mark.parametrize(
    ("r", "n", "rho0"), [(0.001, 1e7, 0), (0.3, 1e7, 0.2995), (-0.999999, 5000, 0.5), (0.9999, 4, 0)]
)
def test_the_error_is_honest(r, n, rho0):
    for method in ("fbf", "jzs"):
        agree(method, Correlation(rho0), CorrelationSummary(r, n))


def test_a_missing_value_takes_its_pair_with_it(tmp_path):
    frame = pd.DataFrame({"height": X, "weight": np.where(np.arange(25) == 3, np.nan, Y), "note": "a"})
    frame.to_csv(path := tmp_path / "pairs.csv", index=False)
    expected, names = jaxbf.fbf(Correlation(), [np.delete(X, 3), np.delete(Y, 3)]).log_bf, ["height", "weight"]
    for data in ([frame.height, frame.weight], jaxbf.read(path, columns=names, nan_policy="omit")):
        assert_allclose(jaxbf.fbf(Correlation(), data, nan_policy="omit").log_bf, expected)
    for data in (frame, path):
        assert_allclose(jaxbf.analyze(Correlation(), data, value=names, nan_policy="omit")["fbf"].log_bf, expected)
        with pytest.raises(InputError, match="missing"):
            jaxbf.analyze(Correlation(), data, value=names)


@pytest.mark.exhaustive
def test_curves_follow_whole_pairs():
    fewer = jaxbf.fbf(Correlation(), [X[1:], Y[1:]]).log_bf
    assert_allclose(jaxbf.influence(Correlation(), [X, Y]).leave_one_out[[0, 25]], [fewer, fewer])
    curve = jaxbf.sensitivity(Correlation(), [X, Y])
    assert (curve.smallest_b, curve.fractions["sqrt"]) == (1 / 25, 5 / 25)
    assert_allclose(curve.log_bf_at["sqrt"], jaxbf.reference.fbf(Correlation(), [X, Y], 0.2).log_bf, atol=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxbf.fbf(Correlation(), [X, 3 - 0.1 * X]), r"\|r\| = 1"),
        (lambda: jaxbf.jzs(Correlation(), CorrelationSummary(1, 20)), "r = 1 is perfect"),
        (lambda: jaxbf.fbf(Correlation(), CorrelationSummary(1.2, 20)), "between -1 and 1"),
        (lambda: jaxbf.fbf(Correlation(), [X, Y[1:]]), "25 in 1, 24 in 2"),
        (lambda: jaxbf.fbf(Correlation(), [X[:2], Y[:2]]), "2 pairs"),
        (lambda: jaxbf.fbf(Correlation(), [X, 0 * X]), "zero variance"),
        (lambda: jaxbf.fbf(Correlation(), [pd.Series(X), pd.Series(Y)[::-1]]), "different indexes"),
        (lambda: Correlation(1), "strictly between"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    "constraints",
    [
        "rho > 0; rho = 0",
        pytest.param("-0.1 < rho < 0.1; r > 0.3; complement; rho = 0.2", marks=pytest.mark.exhaustive),
        pytest.param("0 < rho < 0.1; unconstrained", marks=pytest.mark.exhaustive),
    ],
)
@pytest.mark.extended
def test_constraints_agree_with_the_reference(constraints):
    model = jaxbf.Correlation(constraints)
    assert model == jaxbf.Correlation(constraints=constraints)
    for n, r in ((8, 0.5), (3000, 0.05), (3000, -0.6)):
        data = jaxbf.CorrelationSummary(r=r, n=n)
        for method in ("fbf", "jzs"):
            found, true = (getattr(path, method)(model, data) for path in (jaxbf, jaxbf.reference))
            assert (abs(found.log_bf - true.log_bf) <= found.error + true.error).all()
            assert found.error.max() < 1e-6


@pytest.mark.exhaustive
def test_a_one_sided_design_counts_no_evidence_for_the_other_side():
    one_sided, truth = jaxbf.Correlation("rho > 0; rho = 0"), jaxbf.CorrelatedNormal(0.0, 1.0, 0.3)
    own, usual = (jaxbf.simulate(m, truth, 40, 200, methods="jzs") for m in (one_sided, jaxbf.Correlation()))
    np.testing.assert_allclose(own.log_bf["jzs"][:, 0, 1], usual.log_bf["jzs"][:, 2, 1], atol=2e-5)
    assert own.summary().loc[0, "hypothesis"] == "H1"
    assert (
        "the correlation satisfies rho > 0"
        in jaxbf.analyze(one_sided, jaxbf.CorrelationSummary(r=0.6, n=40)).conclusion
    )
    with pytest.raises(jaxbf.InputError, match="strictly between"):
        jaxbf.Correlation("rho > 1")
