"""What a report concludes under default settings, on data that are hard for one method or another."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import jaxbf
from bench.conclusions import DESIGNS, strong_rate

LOW = np.array([5.1, 4.8, 5.6, 5.0, 4.7, 5.3, 4.9, 5.2])
OVERDISPERSED = {"a": [2, 31, 8, 0, 14, 55, 3, 9, 21, 7], "b": [40, 3, 18, 72, 5, 11, 27, 1, 46, 22]}
LOGISTIC, POISSON = (jaxbf.Regression("y ~ x", family=family) for family in ("binomial", "poisson"))


def long(groups):
    return pd.DataFrame([(name, y) for name, values in groups.items() for y in values], columns=["x", "y"])


def quantiles(n, law=stats.norm):
    return law.ppf((np.arange(n) + 0.5) / n)


def log_fbf(model, data, **options):
    return float(jaxbf.analyze(model, data, methods="fbf", **options)["fbf"].log_bf[-1, 0])


@pytest.mark.extended
@pytest.mark.routinely("NormalMean", "Proportions")
@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_a_true_null_is_seldom_strongly_rejected(design):
    with warnings.catch_warnings(action="ignore"):
        assert strong_rate(design, design.null, design.sizes[1], 1000) <= 0.04
        assert strong_rate(design, design.effect, design.sizes[-1], 20) >= 0.3


def test_three_values_are_no_strong_evidence():
    report = jaxbf.analyze(jaxbf.NormalMean(0), [1.0, 1.9, 2.7], methods=["afbf", "fbf", "jzs"])
    assert report.recommended == "jzs" and "only weak evidence" in report.conclusion
    assert "two-sided JZS" in report.conclusion and "Cauchy" in report.conclusion


def test_noise_in_six_conditions_is_no_strong_evidence():
    model = jaxbf.RepeatedMeasures("a = b = c = d = e = f; complement")
    noise = np.random.default_rng(0).normal(size=(40, 6, 8))
    conclusions = [jaxbf.analyze(model, list(one)).conclusion for one in noise]
    assert not any("strong evidence" in text or "extreme" in text for text in conclusions)


@pytest.mark.extended
def test_data_that_went_into_the_prior_are_no_evidence_for_a_null():
    rng = np.random.default_rng(1)
    y = rng.normal(0, 2, (8, 1)) + 0.2 * np.arange(6) + rng.normal(size=(8, 6))
    assert jaxbf.analyze(jaxbf.RepeatedMeasures(), list(y.T)).recommended == "jzs"
    report = jaxbf.analyze(jaxbf.RepeatedMeasures(), list(y.T), methods="fbf")
    assert "evidence that" not in report.conclusion.split("(H1)")[0] or report["fbf"].log_bf[1, 0] > 0
    paired = stats.ttest_rel(y[:, 0], y[:, 1]).confidence_interval()
    assert_allclose(report.effects[0][2:], paired, rtol=1e-8)


def test_two_studies_give_no_conclusion():
    report = jaxbf.analyze(jaxbf.MetaAnalysis(), jaxbf.Effects([0.50, 0.52], se=[0.05, 0.05]))
    assert report.recommended is None and "too few" in report.conclusion


def test_a_sparse_table_is_judged_by_a_proper_prior():
    report = jaxbf.analyze(jaxbf.Proportions(), 4 * np.eye(5, dtype=int))
    assert report.recommended == "jzs" and report["jzs"].log_bf[1, 0] == pytest.approx(np.log(1.9e6), abs=0.05)


@pytest.mark.parametrize("hypotheses", ["high > low; high = low", "high > low"])
def test_the_posterior_is_the_one_that_is_printed(hypotheses):
    report = jaxbf.analyze(jaxbf.Anova(hypotheses), {"low": LOW, "high": LOW[::-1] + 0.2}, methods=["fbf", "afbf"])
    assert report.recommended == ("fbf" if "=" in hypotheses else "afbf")
    assert_allclose(report.posterior(), report[report.recommended].posterior())


def test_the_default_fraction_is_continuous_in_the_sizes():
    found = [
        jaxbf.fbf(jaxbf.NormalVariances(), jaxbf.NormalSummary([100, n], [0, 0], [1, 1.8])).log_bf[1, 0]
        for n in range(100, 400)
    ]
    assert abs(np.diff(found)).max() < 0.05 and found[-1] > np.log(10)


def test_a_huge_reference_group_does_not_erase_the_evidence():
    totals = [jaxbf.Counts(20, exposure=50), jaxbf.Counts(100_000, exposure=500_000)]
    assert np.exp(jaxbf.fbf(jaxbf.PoissonRates(), totals).log_bf[1, 0]) == pytest.approx(8, rel=0.05)
    assert np.exp(jaxbf.fbf(jaxbf.PoissonRates(), totals, b="minimal").log_bf[1, 0]) == pytest.approx(0.30, abs=0.01)
    lives = [2 * quantiles(20, stats.expon), quantiles(20_000, stats.expon)]
    assert np.exp(jaxbf.fbf(jaxbf.ExponentialMeans(), lives).log_bf[1, 0]) == pytest.approx(41, rel=0.05)


def test_subjects_without_a_rare_event_do_not_erase_the_evidence():
    found = [log_fbf(jaxbf.Proportions(), {"drug": [5, n - 5], "placebo": [18, n - 18]}) for n in (10**4, 10**6)]
    assert found[0] == pytest.approx(found[1], abs=0.05) and found[0] > np.log(3)


def test_outcomes_that_never_occur_do_not_count():
    table = np.array([[20, 10, 0, 0, 0, 0], [10, 20, 0, 0, 0, 0]])
    padded, plain = (jaxbf.analyze(jaxbf.Proportions(), one, methods="fbf") for one in (table, table[:, :2]))
    assert padded.classical["chi_square"].pvalue == pytest.approx(0.00982, abs=1e-5)
    assert_allclose(padded["fbf"].log_bf, plain["fbf"].log_bf, atol=1e-12)


@pytest.mark.extended
def test_a_predictor_that_nearly_separates_has_an_effect():
    x = np.linspace(-2, 2, 60)
    y = 1 * (x > 0)
    y[29], y[30] = 1, 0
    report = jaxbf.analyze(LOGISTIC, pd.DataFrame({"x": x, "y": y}))
    assert "extreme evidence that x has a positive effect" in report.conclusion
    assert np.log(1e14) < report["fbf"].log_bf[1, 0] < np.log(1e16)


@pytest.mark.extended
def test_a_poisson_regression_agrees_with_the_exact_test_of_rates():
    counts = {"a": [0] * 29 + [1], "b": [1, 0, 1, 1, 0, 1, 0, 1, 1, 0] * 3}
    assert log_fbf(POISSON, long(counts)) == pytest.approx(log_fbf(jaxbf.PoissonRates(), counts), abs=1)


@pytest.mark.extended
def test_a_poisson_regression_is_the_same_for_rows_and_their_totals():
    rows = pd.DataFrame({"x": np.repeat(["a", "b"], 200), "y": np.repeat([1, 0, 1, 0], [10, 190, 23, 177]), "t": 1.0})
    totals = rows.assign(site=np.arange(400) % 2).groupby(["x", "site"], as_index=False)[["y", "t"]].sum()
    found = [log_fbf(POISSON, table[["x", "y", "t"]], exposure="t") for table in (rows, totals)]
    assert found[0] == pytest.approx(found[1], abs=1e-8)


@pytest.mark.extended
def test_subsets_of_a_logistic_regression_are_refitted():
    rng = np.random.default_rng(3)
    table = pd.DataFrame(rng.normal(size=(120, 2)), columns=["a", "b"])
    table["y"] = 1 * (rng.random(120) < 1 / (1 + np.exp(-4 * table.a - 1.2 * table.b)))
    found = jaxbf.compare_subsets(jaxbf.Regression("y ~ a + b", family="binomial"), table)
    bic = {terms: smf.logit(f"y ~ {terms}", table).fit(disp=0).bic for terms in ("1", "a", "b", "a + b")}
    expected = np.logaddexp(-bic["a"] / 2, -bic["a + b"] / 2) - np.logaddexp(-bic["1"] / 2, -bic["b"] / 2)
    assert found.log_inclusion_bf[0] == pytest.approx(expected, abs=0.6)


@pytest.mark.extended
def test_under_an_interaction_a_level_means_its_average():
    cells = ("high", "north", 2), ("low", "north", 0), ("high", "south", -1), ("low", "south", 2)
    table = pd.DataFrame([(d, s, m + y) for d, s, m in cells for y in LOW], columns=["dose", "site", "y"])

    def log_bf(hypothesis, table):
        return jaxbf.afbf(jaxbf.Regression("y ~ dose * site", constraints=hypothesis), table).log_bf[0, 1]

    assert log_bf("high > low", table) == pytest.approx(log_bf("high > low", table.replace({"north": "top"})))
    assert log_bf("high > low", table) < -5 and log_bf("high:north > low:north", table) > 5


@pytest.mark.parametrize(
    ("model", "data", "cause"),
    [
        (jaxbf.PoissonRates(), OVERDISPERSED, "negative binomial"),
        (POISSON, long(OVERDISPERSED), "negative binomial"),
        (jaxbf.LognormalVariances(), np.exp([0.5 * quantiles(20), 3 + 0.5 * quantiles(20)]), r"NormalVariances"),
    ],
    ids=["rates", "regression", "lognormal"],
)
def test_an_answer_that_its_own_check_voids_is_no_conclusion(model, data, cause):
    report = jaxbf.analyze(model, list(data) if isinstance(data, np.ndarray) else data, methods="fbf")
    assert report.recommended is None and cause in report.conclusion and report.posterior() is None


@pytest.mark.extended
def test_hazards_that_cross_give_no_conclusion():
    times = np.r_[quantiles(80, stats.weibull_min(0.5)), quantiles(80, stats.weibull_min(3))]
    table = pd.DataFrame({"x": np.repeat(["a", "b"], 80), "y": times, "died": 1})
    report = jaxbf.analyze(jaxbf.Regression("y ~ x", family="cox"), table, event="died")
    assert report.recommended is None and "proportional" in report.conclusion


def test_events_at_one_time_have_an_exact_factor():
    groups = [jaxbf.Censored([20.0] * d + [3.0, 7.5, 11.0], [True] * d + [False] * 3) for d in (5, 16)]
    found, checked = (path.fbf(jaxbf.ExponentialMeans(), groups) for path in (jaxbf, jaxbf.reference))
    assert found.error[1, 0] < 1e-6 and found.log_bf[1, 0] == pytest.approx(checked.log_bf[1, 0], abs=1e-6)


def test_a_correlation_is_not_called_a_difference():
    x = quantiles(30)
    report = jaxbf.analyze(jaxbf.Correlation(), [x, x + np.sin(9 * x)])
    assert (
        "correlation" in report.conclusion and "two-sided" in report.conclusion and "95% interval" in report.conclusion
    )
    assert "difference" not in str(report)


@pytest.mark.extended
def test_an_odds_ratio_is_drawn_where_its_table_puts_it():
    report = jaxbf.analyze(LOGISTIC, long({"a": [1] * 10 + [0] * 32, "b": [1] * 28 + [0] * 14}))
    assert report.effects[0][1] == pytest.approx(6.4)
    axes = [one for one in jaxbf.plots.estimates(report).figure.axes if one.get_xscale() == "log"]
    assert any(np.isclose(line.get_xdata(), 6.4).any() for one in axes for line in one.lines)
