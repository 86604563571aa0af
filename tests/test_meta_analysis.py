"""The test of a meta-analysis's mean effect."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import agree, everyday_cases, holds
from numpy.testing import assert_allclose

import jaxbf
from jaxbf import Effects, InputError, MetaAnalysis
from jaxbf._cli import main

Y, SE = np.array([0.42, -0.18, 0.55, 0.31, 0.9, 0.1]), np.array([0.15, 0.12, 0.25, 0.10, 0.4, 0.2])
FRAME = pd.DataFrame({"study": list("ABCDEF"), "yi": Y, "sei": SE})


@everyday_cases("MetaAnalysis")
def test_the_stored_values(case):
    holds(case)


def test_the_report():
    from statsmodels.stats.meta_analysis import combine_effects

    report, classical = jaxbf.analyze(MetaAnalysis(), Effects(Y, SE)), combine_effects(Y, SE**2, method_re="dl")
    assert_allclose(report.classical["z_test"].statistic, classical.mean_effect_re / classical.sd_eff_w_re)
    assert_allclose(report.classical["q_test"], tuple(classical.test_homogeneity()), rtol=1e-8)
    for end, share in zip(report.estimates[0][1:], (0.5, 0.025, 0.975), strict=True):
        assert_allclose(jaxbf.afbf(MetaAnalysis(), Effects(Y - end, SE)).posterior([1, 0, 1])[0], share, atol=2e-4)
    assert_allclose(jaxbf.fbf(MetaAnalysis(), Effects(1e-120 * Y, 1e-120 * SE)).log_bf, report["fbf"].log_bf)


@pytest.mark.parametrize(
    ("y", "se", "b"),
    [
        (Y, SE, 1.01 / 6),
        (1e6 + Y, SE, None),
        (1e5 * Y, SE, None),
        (Y, np.geomspace(1e-5, 100, 6), None),
        (0 * Y, SE, None),
    ],
)
def test_the_error_is_honest(y, se, b):
    agree("fbf", MetaAnalysis(), Effects(y, se), b)


@pytest.mark.exhaustive
def test_the_error_is_honest_for_many_studies():
    rng = np.random.default_rng(0)
    found = agree("afbf", MetaAnalysis(), Effects(rng.normal(1, 0.3, 20_000), rng.uniform(0.1, 0.3, 20_000)))
    assert found.log_bf[2, 1] > 1e4


def test_files_and_the_forest_plot(tmp_path, capsys):
    expected, path = jaxbf.afbf(MetaAnalysis(), Effects(Y, SE)).log_bf, tmp_path / "studies.csv"
    FRAME.rename(columns={"sei": "vi"}).assign(vi=SE**2).to_csv(path, index=False)
    command = ["analyze", str(path), "--model", "meta-analysis", "--json", "--forest-plot", str(tmp_path / "f.png")]
    assert main(command) == 2 and "named as variances" in capsys.readouterr().err
    assert main([*command, "--variance", "vi"]) == 0 and (tmp_path / "f.png").exists()
    assert_allclose(json.loads(capsys.readouterr().out)["methods"]["afbf"]["log_bf"], expected)
    assert_allclose(jaxbf.afbf(MetaAnalysis(), jaxbf.read(FRAME, value="yi", se="sei")).log_bf, expected)
    report = jaxbf.analyze(MetaAnalysis(), Effects(np.where(Y < 0, np.nan, Y), SE, FRAME.study), nan_policy="omit")
    ax = jaxbf.plots.forest(report)
    assert [label.get_text() for label in ax.get_yticklabels()][:6] == [*"ACDEF", "mean effect"]
    assert_allclose(ax.collections[1].get_offsets()[:, 0], Y[Y > 0])
    ax.figure.clear()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (Effects([0.3], [0.1]), "at least two studies"),
        (Effects(FRAME.yi, FRAME.sei.rename("vi")), "named as variances"),
        (Effects(Y, SE - 0.1), "index 3 is 0"),
        (Effects(Y, SE[1:]), "5 standard errors"),
        (Y, "Effects"),
        (FRAME.replace("F", "Overall"), "pool the others"),
        (FRAME[["study", "yi"]], "standard errors"),
    ],
)
def test_bad_input(data, message):
    with pytest.raises(InputError, match=message):
        jaxbf.analyze(MetaAnalysis(), data)
