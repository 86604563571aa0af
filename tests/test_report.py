import dataclasses
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import CASES, MODELS, draw
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxbf
from jaxbf._checks import check_inputs
from jaxbf._display import from_log

NORMAL = MODELS["normal"]
TWO_GROUPS = jaxbf.NormalSummary([40, 38], [5.1, 4.4], [1.44, 1.69])
FRACTIONAL = ["fbf", "afbf"]


def flat(report):
    return " ".join(str(report).split())


def test_the_report_says_which_way_the_evidence_points():
    x, y = draw(NORMAL)
    report = jaxbf.analyze(jaxbf.NormalCommonMean(-40), {"north": x, "south": y}, prior=[3, 1])
    text, log_bf = flat(report.details()), report["fbf"].log_bf[1, 0]
    assert "the common mean of groups north and south is not -40" in text
    assert f"FBF H2 against H1 {np.exp(log_bf):.4g} {log_bf:.4f}" in text
    assert "extreme for H2" in text and "150 training samples; 0 left out" in text
    assert report.posterior("fbf")[0] == pytest.approx(3 / (3 + np.exp(log_bf)))
    frame = report.to_frame().set_index("method")
    assert (frame.loc["fbf", "log_bf"], frame.loc["mibf", "training_used"]) == (log_bf, 150)
    assert json.loads(json.dumps(report.to_dict(), allow_nan=False))["methods"]["fbf"]["log_bf"][1][0] == log_bf


@pytest.mark.parametrize(("name", "warning"), [("normal", "means disagree"), ("lognormal", "log-means differ")])
def test_contradicted_assumptions(name, warning):
    x, y = draw(NORMAL)
    assert warning in flat(jaxbf.analyze(MODELS[name], [x, y + 100]))
    assert jaxbf.analyze(MODELS[name], [x, y]).warnings == ()


def test_advice_and_missing_methods():
    report = jaxbf.analyze(MODELS["genexp"], draw(MODELS["genexp"]))
    assert list(report) == ["fbf", "mibf", "gibf", "eibf"] and "aibf" not in report
    assert "Prefer the EIBF or the MIBF" in flat(report.details())
    assert report.recommended == "eibf" and "two-sided EIBF = " in report.conclusion
    with pytest.raises(jaxbf.MethodUnavailableError, match="not nested"):
        report["aibf"]


def test_labels_stay_text_in_html():
    html = jaxbf.analyze(NORMAL, dict(zip(["<b>x</b>", "$1$"], draw(NORMAL), strict=True)))._repr_html_()
    assert "&lt;b&gt;x" in html and "<b>" not in html and "$1$" not in html


def test_factors_beyond_the_range_of_a_float():
    assert from_log(5000 * np.log(10) + np.log(2.5)) == "2.500e+5000"
    assert from_log(-5000 * np.log(10) - 1e-9) == "1.000e-5000"


def table(seed=0, n=30):
    """A response that depends on x, and not on z or on w, which is on another scale."""
    x, z, w, noise = np.random.default_rng(seed).normal(size=(4, n))
    return pd.DataFrame({"y": 2 * x + noise, "x": x, "z": z, "w": 100 * w})


def test_the_conclusion_gives_the_direction_the_factor_its_prior_and_the_effect():
    report = jaxbf.analyze(jaxbf.TwoNormalMeans(), TWO_GROUPS)
    assert report.recommended == "fbf" and str(report).startswith(report.conclusion + "\n")
    assert report.conclusion == (
        "There is only weak evidence that the mean of group 1 is above that of group 2 (H3): two-sided FBF = "
        f"{np.exp(report.log_two_sided['fbf']):.3g} in its favour, with a prior from the fractions b = 0.05, 0.0526; "
        "group 1 − group 2 = 0.700, 95% interval 0.127 to 1.27."
    )
    assert "H2 over H1" not in str(report) and "H2 against H1" in report.details()
    welch = stats.ttest_ind_from_stats(5.1, 1.2, 40, 4.4, 1.3, 38, equal_var=False)
    assert f"Welch's t test: t(74.7) = {welch.statistic:.4g}, p = {welch.pvalue:.3g}." in str(report)
    assert report.effects[0].name == "group 1 − group 2" and report.estimates[2].name == "1 − 2"


def test_the_conclusion_heeds_the_prior():
    def conclusion(prior):
        return jaxbf.analyze(jaxbf.TwoNormalMeans(), TWO_GROUPS, prior=prior).conclusion

    assert "With your prior probabilities H2 is still the most probable" in conclusion([1, 20, 1])
    assert "(H3)" not in conclusion([1, 1, 0])


def test_the_two_sided_factor_is_that_of_the_unconstrained_mean():
    x = draw(jaxbf.NormalMean(0), (9,))[0]
    report, n = jaxbf.analyze(jaxbf.NormalMean(1), x, methods="fbf"), len(x)
    t, m = stats.ttest_1samp(x, 1).statistic, 2
    constant = special.gammaln([(n - 1) / 2, m / 2]).sum() - special.gammaln([n / 2, (m - 1) / 2]).sum()
    assert report.log_two_sided["fbf"] == pytest.approx(constant + (n - m) / 2 * np.log1p(t**2 / (n - 1)), abs=1e-10)


@pytest.mark.parametrize(
    "name",
    [name if name in ("normal", "two means") else pytest.param(name, marks=pytest.mark.extended) for name in CASES],
)
def test_every_report_is_short_and_can_be_stored(name):
    report = jaxbf.analyze(CASES[name].model, CASES[name].data(), methods=(method := CASES[name].methods()[0]))
    lines = str(report).splitlines()
    assert lines[0] == report.conclusion and method.upper() in lines[0]
    # The five other methods would take a line each.
    assert len(lines) <= 30
    assert all(one.low <= one.median <= one.high for one in report.effects)
    assert all(test.name and (test.df or test.symbol == "z") for test in report.classical.values())
    assert json.loads(json.dumps(report.to_dict(), allow_nan=False))["conclusion"] == report.conclusion
    copy = pickle.loads(pickle.dumps(report))
    assert str(copy) == str(report) and copy.details() == report.details()


def test_a_crowded_report_keeps_its_warnings_and_its_length():
    counts = np.random.default_rng(0).poisson(np.arange(1, 13)[:, None], (12, 8))
    report = jaxbf.analyze(jaxbf.PoissonRates(), list(counts), methods="fbf")
    crowded = dataclasses.replace(
        report,
        _results=dict.fromkeys(["fbf", "aibf", "mibf", "gibf", "eibf"], report["fbf"]),
        warnings=(*report.warnings, *(f"Trouble {at}." for at in range(9))),
    )
    assert len(str(crowded).splitlines()) <= 35
    assert all(warning in flat(crowded) for warning in crowded.warnings)
    assert "more effects" in str(crowded) and "rate of group 12" in crowded.details()
    assert "do not all have the same rate" in crowded.conclusion


def test_routine_notes_are_left_to_the_details(tmp_path):
    (path := tmp_path / "data.csv").write_text("g,y\na,1.2\na,2.3\na,1.9\n\nb,3.1\nb,4.4\nb,3.3\n")
    report = jaxbf.analyze(jaxbf.TwoNormalMeans(), jaxbf.read(path), methods="fbf")
    assert "-separated" not in str(report) and "-separated" in report.details()
    assert "Skipped 1 empty row" in flat(report)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ z + x", pytest.param("y ~ z + x + w", marks=pytest.mark.extended)])
def test_a_factor_above_one_always_favours_the_term(formula):
    report = jaxbf.analyze(jaxbf.Regression(formula), table(), methods="fbf")
    factors = report.to_frame("terms").set_index("term")["bayes_factor"]
    assert factors["x"] > 1000 and (factors.drop("x") < 3).all()
    assert f"x {factors['x']:.4g} extreme for an effect" in flat(report)
    assert "there is extreme evidence that x has a positive effect (FBF = " in report.conclusion
    assert ("given the other terms" in report.conclusion) == ("+" in formula)


def test_a_paired_conclusion_is_about_the_difference():
    after, before = draw(jaxbf.TwoNormalMeans(), (9, 9))
    report = jaxbf.analyze(jaxbf.NormalMean(1), {"after": after, "before": before}, paired=True, methods="fbf")
    assert "that the mean difference, after − before, is" in report.conclusion


def test_fit_and_complexity_of_constraints():
    data = dict(zip("abc", np.random.default_rng(0).normal([[1], [0.5], [0]], 1, (3, 8)), strict=True))
    report = jaxbf.analyze(jaxbf.Anova(["a > b", "a > b > c", "unconstrained"]), data, methods=FRACTIONAL)
    frame = report.to_frame("hypotheses")
    means, variance = np.mean(list(data.values()), axis=1), np.var(list(data.values()), axis=1, ddof=1).mean()
    assert frame.fit[0] == pytest.approx(stats.t.cdf((means[0] - means[1]) / np.sqrt(variance / 4), 21))
    assert_allclose(frame.complexity, [1 / 2, 1 / 6, 1])
    assert_allclose(np.log(frame.fit / frame.complexity), report["afbf"].log_bf[:, 2], atol=1e-12)
    assert "complexity" in str(report)


def test_an_inclusion_factor_is_the_change_in_the_odds():
    found = jaxbf.compare_subsets(jaxbf.Regression("y ~ z + w"), table(), inclusion=0.2)
    assert_allclose(found.inclusion_bf, found.inclusion / (1 - found.inclusion) / 0.25)
    assert f"{found.inclusion_bf[0]:.4g}" in str(found)


def test_a_frame_holds_hypotheses_factors_and_estimates():
    report = jaxbf.analyze(jaxbf.TwoNormalMeans(), TWO_GROUPS)
    row = report.to_frame().query("method == 'afbf' and hypothesis == 'H3' and against == 'H2'").iloc[0]
    assert (row.hypothesis_text, row.against_text) == (report.hypotheses[2], report.hypotheses[1])
    assert row.bayes_factor == pytest.approx(np.exp(report["afbf"].log_bf[2, 1]))
    assert row["estimate: group 1 − group 2"] == pytest.approx(0.7)
    assert list(report.to_frame("estimates").name) == [effect.name for effect in report.effects]
    with pytest.raises(jaxbf.InputError, match="rows must be one of"):
        report.to_frame("effects")


def test_overdispersion_is_found_and_seldom_invented():
    rng, model = np.random.default_rng(0), jaxbf.PoissonRates()

    def share_warned(counts):
        groups = [[jaxbf.Counts(x, np.ones(len(x))) for x in pair] for pair in counts]
        return np.mean([bool(model.objections(None, "ab", pair)) for pair in groups])

    assert share_warned(rng.poisson([[0.5], [6]], (500, 2, 20))) <= 0.01
    assert share_warned(counts := rng.negative_binomial(0.7, 0.2, (100, 2, 30))) >= 0.95
    assert "overdispersed" in jaxbf.analyze(model, list(counts[0]), methods="fbf").warnings[0]


def test_a_response_with_two_values():
    report = jaxbf.analyze(jaxbf.TwoNormalMeans(), [[0, 1, 1, 0, 1], [1, 0, 0, 0, 1, 0]], methods="fbf")
    assert "only two values, 0 and 1" in report.warnings[0] and report.conclusion.endswith("See the warning.")


@pytest.mark.parametrize(("constraint", "warns"), [("x > w", True), ("x > z", False), ("x > 0 & w > 0", False)])
def test_an_ordering_of_slopes_on_unlike_scales(constraint, warns):
    checked = check_inputs(jaxbf.Regression("y ~ x + z + w", constraints=constraint), table())
    assert ("unlike scales" in "".join(checked.model.cautions_on_values(checked.groups(), checked.names))) == warns


def test_hypotheses_are_not_taken_for_the_log_option():
    with pytest.raises(jaxbf.InputError, match="constraints="):
        jaxbf.NormalVariances("a > b")


def test_a_model_for_counts_can_report_on_a_summary():
    class Totals(jaxbf.Model):
        counted, summary_type, diverges_if_constant = True, jaxbf.NormalSummary, "never"

        def hypotheses(self, names):
            return "one", "other"

        def smallest_count(self, n):
            return 0

        def summary_statistics(self, summary):
            return summary.mean

        def log_marginals(self, statistics, b, order):
            return jaxbf.protocol.Marginals(b * statistics, 1e-14)

    report = jaxbf.analyze(Totals(), jaxbf.NormalSummary([10, 10], [1, 3], [1, 1]), methods="fbf", b=0.5)
    assert report["fbf"].log_bf[1, 0] == pytest.approx(1)
