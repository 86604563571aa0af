"""The test of proportions and tables of counts."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import agree, everyday_cases, holds
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxbf
from jaxbf import InputError, Proportions
from jaxbf._cli import main

TABLE = np.array([[31, 9], [19, 36]])
ROWS = pd.DataFrame({"arm": np.repeat(["a", "b"], [40, 55]), "cured": np.repeat(["yes", "no"] * 2, TABLE.ravel())})


@everyday_cases("Proportions")
@pytest.mark.extended
def test_the_stored_values(case):
    holds(case)


@pytest.mark.extended
def test_every_form_of_the_data_gives_one_result():
    model, is_cured = Proportions("a > b; a = b"), ROWS.cured == "yes"
    totals = pd.DataFrame({"arm": ["a", "b"], "cured": [31, 19], "n": [40, 55]})
    counted = ROWS.value_counts().reset_index().sort_values("arm")
    for data in (
        TABLE.tolist(),
        {"a": [31, 9], "b": [19, 36]},
        np.array([[31, 9, 40], [19, 36, 55], [50, 45, 95]]),
        pd.crosstab(ROWS.arm, ROWS.cured)[["yes", "no"]],
        pd.crosstab(ROWS.arm, is_cured, margins=True),
        jaxbf.Trials([31, 19], [40, 55]),
        {"a": jaxbf.Trials(31, 40), "b": jaxbf.Trials([9, 10], [25, 30])},
        [is_cured[:40], is_cured[40:]],
        [1.0 * is_cured.values[:40], 1.0 * is_cured.values[40:]],
        [ROWS.arm, ROWS.cured],
        ROWS,
        totals,
        counted,
        jaxbf.read(totals, value="cured", group="arm", trials="n"),
    ):
        assert_allclose(jaxbf.afbf(model, data).log_bf, jaxbf.afbf(model, TABLE).log_bf, atol=1e-10)
    report = jaxbf.analyze(model, ROWS, value="cured", group="arm", event_value="no")
    assert_allclose(report["afbf"].log_bf, jaxbf.afbf(model, TABLE[:, ::-1]).log_bf, atol=1e-10)
    assert "the shares of no" in report.conclusion


@pytest.mark.parametrize(
    "text",
    [
        "arm,yes,no\na,31,9\nb,19,36\n",
        "arm,yes,no,Total\na,31,9,40\nb,19,36,55\nTotal,50,45,95\n",
        ",yes,no\nAll,50,45\na,31,9\nb,19,36\n",
        "group;cured;total\n1;31;40\n2;19;55\n",
        ROWS.to_csv(),
    ],
    ids=range(5),
)
def test_files(text, tmp_path, capsys):
    (path := tmp_path / "table.csv").write_text(text)
    assert main(["analyze", str(path), "--model", "proportions", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert_allclose(found["methods"]["jzs"]["log_bf"][1][0], 7.34432731348)
    assert not found["warnings"]


def test_three_categories_from_labels():
    frame = ROWS.assign(cured=np.where(ROWS.index % 3 == 0, "partly", ROWS.cured))
    report, table = jaxbf.analyze(Proportions(), frame), pd.crosstab(frame.arm, frame.cured)
    assert_allclose(report["fbf"].log_bf, jaxbf.fbf(Proportions(), table).log_bf)
    assert_allclose(report.classical["chi_square"], stats.chi2_contingency(table)[:2])
    assert_allclose(report.effects[0].median, stats.contingency.association(table))


@pytest.mark.extended
def test_one_share_against_a_number():
    model = Proportions("share < 0.6; share = 0.6; 0.6 < share < 0.7; unconstrained")
    posterior = stats.beta(32, 10)
    expected = [posterior.cdf(0.6) / 0.6, posterior.pdf(0.6), (posterior.cdf(0.7) - posterior.cdf(0.6)) / 0.1]
    assert_allclose(jaxbf.jzs(model, [[31, 9]]).log_bf[:3, 3], np.log(expected), atol=1e-9)
    agree("afbf", model, jaxbf.Trials(31, 40))


def test_the_effects_are_posterior_quantiles():
    rng, report = np.random.default_rng(0), jaxbf.analyze(Proportions(), TABLE)
    one, other = (rng.beta(*(row + 0.5), 400_000) for row in TABLE)
    draws = one - other, np.exp(special.logit(one) - special.logit(other)), one / other, one, other
    assert_allclose([one[1:] for one in report.effects], np.quantile(draws, [0.5, 0.025, 0.975], axis=1).T, rtol=0.01)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "table",
    [
        [[0, 5], [0, 900], [3, 0]],
        [[1_500_000, 2_000_000], [1_502_000, 2_000_000], [1_499_000, 2_000_000]],
        [[2000, 90_000], [50_000, 50_000], [70_000, 3]],
    ],
)
def test_the_error_is_honest(table):
    model = Proportions("a > b > c; a = b < c; a < 0.3 & b > 0.2; a = b = 0.43; unconstrained")
    for method in ("fbf", "jzs"):
        agree(method, model, np.array(table))


@pytest.mark.usefixtures("x64")
def test_a_bad_count_under_vmap_gets_a_status():
    found = jax.vmap(lambda table: jaxbf.fbf(Proportions(), table))(np.array([TABLE, TABLE / 2, -TABLE]))
    assert [bool(status & jaxbf.Status.BAD_SUMMARY) for status in found.status] == [False, True, True]
    assert_allclose(found.log_bf[0], jaxbf.fbf(Proportions(), TABLE).log_bf)


def test_a_row_that_may_be_a_total():
    with pytest.raises(InputError, match="sum of the others"):
        jaxbf.fbf(Proportions(), [[31, 9], [19, 36], [50, 45]])


@pytest.mark.parametrize(
    ("constraints", "data", "message"),
    [
        (None, [[3, -1], [2, 2]], "row 1, column 2 is -1, which is negative"),
        (None, [[0.3, 0.7], [0.5, 0.5]], "no whole number"),
        (None, pd.DataFrame({"yes": [3, 1.5], "no": [1, 1]}, index=["a", "b"]), "is no count"),
        (None, pd.DataFrame({"yes": [3, 2, 6], "no": [1, 1, 2]}, index=["a", "b", "Total"]), "not the sum"),
        (None, jaxbf.Trials([5, 9], [8, 8]), "at least as large"),
        (None, [[3, 4]], "a share to be set against"),
        (None, [[3, 4], [1, 2, 3]], "differ in length"),
        ("a > b", [[3, 4, 5], [1, 2, 4]], "3 categories"),
        ("a > 2 * b", TABLE, "logistic regression"),
        ("a = 60", [[3, 4]], "between 0 and 1"),
    ],
)
def test_bad_input(constraints, data, message):
    with pytest.raises(InputError, match=message):
        jaxbf.fbf(Proportions(constraints), data)
