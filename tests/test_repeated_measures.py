"""The test of repeated measures."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import agree, everyday_cases, holds
from numpy.testing import assert_allclose
from scipy import stats

import jaxbf
from jaxbf import InputError, RepeatedMeasures
from jaxbf._cli import main

RNG = np.random.default_rng(1)
Y = 2 * RNG.normal(size=14) + RNG.normal(size=(6, 14)) + np.array([0, 0.5, 1, 0, 0.5, 1])[:, None]
LONG = pd.DataFrame(
    {"subject": np.tile(np.arange(14), 6), "side": np.repeat(["left", "right"], 42), "y": Y.ravel()}
    | {"time": np.tile(np.repeat(["pre", "mid", "post"], 14), 2)}
)
LEFT = LONG[LONG.side == "left"].drop(columns="side")


@everyday_cases("RepeatedMeasures")
def test_the_stored_values(case):
    holds(case)


def test_wide_and_long_forms_agree(tmp_path, capsys):
    model = RepeatedMeasures("pre < mid < post; pre = mid = post")
    wide = dict(zip(["pre", "mid", "post"], Y, strict=False))
    expected, shuffled = jaxbf.afbf(model, wide).log_bf, LEFT.sample(frac=1, random_state=0)
    for data, options in (
        (pd.DataFrame(wide), {}),
        (pd.DataFrame(wide | {"id": np.arange(14) + 1}), {}),
        (shuffled, {"value": "y", "group": "time"}),
        (shuffled.rename(columns={"subject": "who"}), {"value": "y", "group": "time", "subject": "who"}),
        (jaxbf.read(shuffled, value="y", group="time", subject="subject"), {}),
    ):
        assert_allclose(jaxbf.analyze(model, data, methods="afbf", **options)["afbf"].log_bf, expected, atol=1e-9)
    shuffled.to_csv(path := tmp_path / "long.csv", index=False)
    flags = ["--value", "y", "--group", "time", "--subject", "subject", "--hypothesis", model.constraints[0], "--json"]
    assert main(["analyze", str(path), "--model", "repeated-measures", *flags]) == 0
    assert_allclose(json.loads(capsys.readouterr().out)["methods"]["afbf"]["log_bf"], expected, atol=1e-9)


def test_a_subject_with_a_missing_condition():
    expected, roles = jaxbf.fbf(RepeatedMeasures(), list(Y[:3, 1:])).log_bf, {"value": "y", "group": "time"}
    blank = np.where(np.eye(3, 14, -1) * (np.arange(14) == 0), np.nan, Y[:3])
    for data, options in ((LEFT[1:], roles), (LEFT.assign(y=blank.ravel()), roles), (list(blank), {})):
        with pytest.raises(InputError, match=r'(missing|unmatched).*nan_policy="omit"'):
            jaxbf.analyze(RepeatedMeasures(), data, **options)
        report = jaxbf.analyze(RepeatedMeasures(), data, nan_policy="omit", methods="fbf", **options)
        assert_allclose(report["fbf"].log_bf, expected, atol=1e-9)
        assert "mitted" in " ".join(report.notes)


def hotelling(contrasts):
    d, (q, n) = contrasts @ Y, (len(contrasts), 14)
    f = n * d.mean(1) @ np.linalg.solve(np.atleast_2d(np.cov(d)), d.mean(1)) * (n - q) / (q * (n - 1))
    return f, stats.f.sf(f, q, n - q)


@pytest.mark.extended
def test_each_main_effect_and_interaction_is_tested():
    report = jaxbf.analyze(RepeatedMeasures(), LONG.sample(frac=1, random_state=0), value="y", group=["side", "time"])
    assert report.hypotheses == ("without side", "without time", "without side:time", "unconstrained")
    written = "a + b + c = d + e + f; a + d = b + e = c + f; a - d = b - e = c - f; unconstrained"
    assert_allclose(report["fbf"].log_bf, jaxbf.reference.fbf(RepeatedMeasures(written), list(Y)).log_bf, atol=1e-9)
    model = RepeatedMeasures(factors={"side": 2, "time": ["pre", "mid", "post"]})
    assert_allclose(jaxbf.fbf(model, list(Y)).log_bf, report["fbf"].log_bf, atol=1e-9)
    assert_allclose(report.classical["f_test_h2"], hotelling(np.tile(np.diff(np.eye(3), axis=0), 2)))
    assert_allclose(report.classical["t_test_h1"].pvalue, stats.ttest_rel(Y[:3].sum(0), Y[3:].sum(0)).pvalue)
    assert_allclose(jaxbf.compare_subsets(model, list(Y)).log_bf[-2], report["fbf"].log_bf[2, 3], atol=1e-9)


def test_large_differences_between_subjects_cost_no_digits():
    y, effects = np.round(Y[:3] * 1024) / 1024, np.arange(14) ** 2 * 2.0**12
    model = RepeatedMeasures("a = b = c; unconstrained")
    found, expected = jaxbf.fbf(model, list(y + effects)), jaxbf.fbf(model, list(y))
    assert abs(found.log_bf - expected.log_bf).max() <= found.error.max() < 1e-6


@pytest.mark.exhaustive
def test_the_error_is_honest_for_many_subjects():
    y = np.random.default_rng(0).normal(size=(3, 1_000_000)) + np.array([0.0, 0.3, 0.301])[:, None]
    agree("afbf", RepeatedMeasures("a > b > c; a < b = c; a = b = c; unconstrained"), list(y))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxbf.fbf(RepeatedMeasures(), list(Y[:, :5])), "5 subjects for 6 conditions"),
        (lambda: jaxbf.fbf(RepeatedMeasures(), [Y[0], Y[1], Y[0] + Y[1]]), "linear function of the others"),
        (lambda: jaxbf.fbf(RepeatedMeasures(factors={"side": 2, "time": 2}), list(Y)), "each combination"),
        (lambda: jaxbf.analyze(RepeatedMeasures(), LEFT[["y", "time"]], value="y", group="time"), "subject="),
        (lambda: jaxbf.analyze(RepeatedMeasures(), LONG, value="y", group="time"), "stands twice"),
        (lambda: jaxbf.fbf(RepeatedMeasures(), jaxbf.read(LEFT, value="y", group="time")), "must be matched"),
        (lambda: jaxbf.fbf(jaxbf.Anova(), jaxbf.read(LEFT, value="y", group="time", subject="subject")), "Repeated"),
        (lambda: jaxbf.jzs(RepeatedMeasures("a > b"), list(Y)), "use afbf or fbf"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
