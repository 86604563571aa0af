"""Factorial analysis of variance, its post hoc comparisons, and the tests that share its JZS factor."""

import itertools
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxbf
from jaxbf import FactorialAnova, InputError
from jaxbf._cli import main

STORED = {
    case["name"]: case
    for case in json.loads((Path(__file__).parent / "data" / "factorial_values.json").read_text())
    if "frame" in case
}
FILE = Path(__file__).parent.parent / "docs" / "anxiety.csv"
MIXED, MODEL = pd.read_csv(FILE), FactorialAnova("anxiety ~ group * time", subject="patient")
WIDE = MIXED.pivot(index=["patient", "group", "age"], columns="time", values="anxiety").reset_index()


def stored(name):
    case = STORED[name]
    fixed = [term for term in case["models"][-1]["terms"] if "id" not in term]
    return FactorialAnova(f"y ~ {' + '.join(fixed)}", *case["random"]), pd.DataFrame(case["frame"])


@pytest.fixture(scope="module")
def report():
    return jaxbf.analyze(MODEL, MIXED)


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.extended] * ("mixed" not in n)) for n in STORED])
def test_the_stored_values(name):
    """A separate implementation sampled them, and they agree with R's lmBF within its noise."""
    (model, frame), models = stored(name), STORED[name]["models"]
    names = list(jaxbf.analyze(model, frame).hypotheses)
    first = models[0] if model.subject else {"log_bf": 0, "se": 0}
    for result in (jaxbf.jzs(model, frame), *[jaxbf.reference.jzs(model, frame)] * (len(names) < 6)):
        assert result.error.max() <= 0.01 and result.status == 0
        for one in models:
            terms = {term for term in one["terms"] if "id" not in term}
            at = next((at for at, text in enumerate(names) if set(text.split(" + ")) == terms), 0)
            allowed = result.error[at, 0] + 4 * (one["se"] + first["se"]) + 1e-5
            assert abs(result.log_bf[at, 0] - (one["log_bf"] - first["log_bf"])) <= allowed


def test_a_term_is_judged_across_matched_models(report):
    assert report.hypotheses == ("the subjects alone", "group", "time", "group + time", "group + time + group:time")
    log_m, terms = report["jzs"].log_bf[:, 0], report.to_frame("terms").set_index("term")
    group = special.logsumexp(log_m[[1, 3]]) - special.logsumexp(log_m[[0, 2]])
    assert_allclose(terms.log_bf[["group", "group:time"]], [group, log_m[4] - log_m[3]])
    assert report.recommended == "jzs" and "evidence that time has an effect" in report.conclusion
    assert "inclusion B" in str(report) and "mean of therapy:later" in str(report)
    assert json.loads(json.dumps(report.to_dict(), allow_nan=False))["terms"][2]["term"] == "group:time"


def test_the_f_tests_are_those_of_the_strata():
    frame = MIXED[MIXED.patient > "p03"]
    found = jaxbf.analyze(MODEL, frame).to_frame("terms").set_index("term")
    y = [own.pivot(index="patient", columns="time", values="anxiety").to_numpy() for _, own in frame.groupby("group")]
    assert found.F["group"] == pytest.approx(stats.f_oneway(*(own.mean(axis=1) for own in y)).statistic)
    about = [own - own.mean(axis=1, keepdims=True) for own in y]
    error = sum(((own - own.mean(axis=0)) ** 2).sum() for own in about) / (2 * 35)
    (first, second), share = (own.mean(axis=0) for own in about), 1 / 18 + 1 / 19
    expected = [((first + sign * second) ** 2).sum() / share / 2 / error for sign in (1, -1)]
    assert_allclose(found.F[["time", "group:time"]], expected)
    assert list(found.df2) == [35, 70, 70]


def test_every_form_of_the_table_gives_one_result(report):
    coded = MIXED.assign(time=MIXED.time.map({"before": 0, "during": 4, "later": 8}), group=1 * (MIXED.group > "d"))
    shifted = MIXED.assign(anxiety=MIXED.anxiety * 1e9 + 1e12).sample(frac=1, random_state=0)
    prefixed = WIDE.rename(columns=lambda name: f"anxiety_{name}" if name in ("before", "during", "later") else name)
    read = jaxbf.read(FILE, formula=MODEL.formula, subject="patient")
    for data in (FILE, read, coded, shifted, prefixed, WIDE.drop(columns="age"), MIXED.set_index("patient")):
        assert_allclose(jaxbf.analyze(MODEL, data)["jzs"].log_bf, report["jzs"].log_bf, atol=1e-8)
    with pytest.raises(InputError, match="'age' could be a measurement"):
        jaxbf.analyze(MODEL, WIDE)
    assert jaxbf.analyze(MODEL, WIDE, columns=["before", "during", "later"]).conclusion == report.conclusion


@pytest.mark.exhaustive
def test_two_factors_in_wide_form_and_repeated_measures_have_the_same_factor():
    model, frame = stored("two within-subject factors, with random slopes")
    wide = frame.assign(cell=frame.b + "_" + frame.a).pivot(index="id", columns="cell", values="y").reset_index()
    expected, named = jaxbf.jzs(model, frame), FactorialAnova("y ~ a * b", "id", within={"a": 2, "b": 3})
    assert_allclose(jaxbf.jzs(named, wide).log_bf, expected.log_bf, atol=1e-8)
    found = jaxbf.compare_subsets(jaxbf.RepeatedMeasures(), frame, method="jzs", group=["a", "b"], subject="id")
    assert (abs(found.log_bf - expected.log_bf[:, -1]) <= found.error + expected.error[:, -1]).all()
    without = jaxbf.jzs(FactorialAnova("y ~ a * b", "id", random_slopes=False), frame)
    assert abs(without.log_bf - expected.log_bf).max() > 0.1


@pytest.mark.extended
@pytest.mark.parametrize("name", ["two factors", "a factor and a covariate"])
def test_a_regression_with_factors_has_the_same_factor(name):
    model, frame = stored(name)
    expected = jaxbf.jzs(model, frame)
    found = jaxbf.compare_subsets(jaxbf.Regression(model.formula), frame, method="jzs")
    assert (abs(found.log_bf - expected.log_bf[:, -1]) <= found.error + expected.error[:, -1]).all()


@pytest.mark.extended
def test_several_values_in_a_cell_with_a_covariate_agree_with_the_reference():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(itertools.product(range(8), "pq", range(3)), columns=["id", "a", "trial"])
    frame = frame.assign(x=rng.normal(size=48), y=rng.normal(size=48) + frame.id / 4).drop([0, 7, 8, 45, 46, 47])
    assert jaxbf.reference.check(FactorialAnova("y ~ a + x", "id"), frame)


def relabelled(**columns):
    return MIXED.assign(**columns)


@pytest.mark.parametrize(
    ("model", "frame", "cause"),
    [
        (MODEL, relabelled(group=["therapy", *MIXED.group[1:]]), "'p01' has group = .* in two groups"),
        (MODEL, relabelled(patient=np.arange(120) // 6), "start again"),
        (MODEL, WIDE.drop(columns="age").assign(patient=np.arange(40) // 2), "stands twice"),
        (MODEL, relabelled(group="control"), "'group' needs two levels"),
        (MODEL, relabelled(anxiety=MIXED.age), "constant within each subject"),
        (MODEL, relabelled(anxiety=MIXED.age + (MIXED.time == "later")), "exactly"),
        (MODEL, WIDE.drop(columns="age").assign(later=[np.nan, *WIDE.later[1:]]), "'later'.*is missing"),
        (
            FactorialAnova("age ~ group * time"),
            MIXED[(MIXED.group == "control") | (MIXED.time != "later")],
            "group = 'therapy' and time = 'later' is empty",
        ),
        (FactorialAnova("anxiety ~ group:time + time", "patient"), MIXED, "without group"),
        (FactorialAnova("anxiety ~ time + patient", "patient"), MIXED, "names the subjects"),
        (FactorialAnova("anxiety ~ group + age + I(2 * age)"), MIXED, "follows from the other"),
        (FactorialAnova("anxiety ~ group + sleep"), relabelled(sleep=np.arange(120) % 5), r"C\(sleep\)"),
        (FactorialAnova("anxiety ~ time", "patient", term="group"), MIXED, "terms are time"),
        (
            FactorialAnova("anxiety ~ a * b * c * d * e"),
            relabelled(**{name: np.arange(120) >> at & 1 for at, name in enumerate("abcde")}),
            "31 terms, above the limit of 15",
        ),
        (jaxbf.RepeatedMeasures(), WIDE.drop(columns="age"), "FactorialAnova"),
        (jaxbf.RepeatedMeasures(), MIXED.drop(columns="age"), "FactorialAnova"),
    ],
)
def test_bad_input_names_its_cause(model, frame, cause):
    options = {"value": "anxiety", "group": ["group", "time"], "subject": "patient"} if "time" in frame else {}
    with pytest.raises(InputError, match=cause):
        if isinstance(model, FactorialAnova):
            jaxbf.analyze(model, frame)
        else:
            jaxbf.analyze(model, frame, **options or {"group": "group"})


def test_pairs_are_t_tests_with_corrected_odds():
    found, therapy = jaxbf.pairwise(MODEL, MIXED, "time"), WIDE[WIDE.group == "therapy"]
    assert [(one.first, one.second) for one in found.comparisons] == list(itertools.combinations(WIDE.columns[3:], 2))
    assert found.comparisons[1].t == pytest.approx(stats.ttest_rel(WIDE.before, WIDE.later).statistic)
    expected = jaxbf.reference.jzs(jaxbf.Anova(), (WIDE.before - WIDE.later).to_numpy()).log_bf[1, 0]
    assert found.log_bf[1] == pytest.approx(expected)
    assert_allclose(np.exp(found.log_posterior_odds - found.log_bf), (1 - 0.5 ** (2 / 3)) / 0.5 ** (2 / 3))
    columns = {name: WIDE[name].to_numpy() for name in WIDE.columns[3:]}
    assert_allclose(jaxbf.pairwise(jaxbf.RepeatedMeasures(), columns).log_bf, found.log_bf)

    later = jaxbf.pairwise(MODEL, MIXED, "group", by="time").to_frame().iloc[2]
    test = stats.ttest_ind(WIDE[WIDE.group == "control"].later, therapy.later)
    assert (later["at"], later.paired) == ("later", False)
    assert_allclose([later.t, later.low, later.high], [test.statistic, *test.confidence_interval()])
    alone = jaxbf.pairwise(jaxbf.Anova(), WIDE, "group", value="later", group="group")
    assert alone.log_bf[0] == pytest.approx(later.log_bf) and "control − therapy" in str(alone)
    with pytest.raises(InputError, match="choose from group, time"):
        jaxbf.pairwise(MODEL, MIXED, "dose")


def test_the_command_line(report, capsys, tmp_path):
    words = ["analyze", str(FILE), "--formula", MODEL.formula, "--subject", "patient"]
    assert main([*words, "--interaction-plot", str(tmp_path / "means.png")]) == 0
    assert report.conclusion in capsys.readouterr().out and (tmp_path / "means.png").stat().st_size
    assert main([*words, "--pairwise", "time", "--by", "group"]) == 0
    assert "before − later" in capsys.readouterr().out


def test_the_plot_shows_the_cell_means(report):
    from matplotlib.figure import Figure

    lines = jaxbf.plots.interaction(report, ax=Figure().subplots()).lines
    assert_allclose([line.get_ydata() for line in lines], WIDE.groupby("group")[["before", "during", "later"]].mean())


@pytest.mark.extended
def test_sensitivity_has_the_derivative_in_the_scale():
    model, frame = stored("one within-subject factor")
    found = jaxbf.sensitivity(model, frame, scale=[0.5, 1.0])
    above, below = (jaxbf.jzs(model, frame, scale).log_bf[1, 0] for scale in (1.01, 0.99))
    assert found.log_bf_slope[1, 1, 0] == pytest.approx((above - below) / 0.02, abs=2e-3)
    assert not found.status.any()


TERM = FactorialAnova("y ~ group * time", "id", within="time", term="time:group")


@pytest.mark.extended
def test_a_study_of_a_term_draws_what_an_analysis_sees():
    truths = [jaxbf.CellMeans([[0, 1, 2], [1, 2, end]], 2, 0.6) for end in (3, 5)]
    study = jaxbf.simulate(TERM, truths, (9, 12), 1000, methods=["jzs", "f_test"])
    summary = study.summary().query("method == 'f_test' and hypothesis == 'H2'")
    assert list(summary.true_hypothesis) == ["H1", "H2"]
    power = stats.ncf.sf(stats.f.isf(0.05, 2, 38), 2, 38, 4 * (2 / 3) / (1 / 9 + 1 / 12) / (4 * 0.4))
    assert (abs(summary.rejects - [0.05, power]) < 4 * summary.rejects_se).all()
    assert not study.status["jzs"].any()
    for r in range(3):
        single = jaxbf.jzs(TERM, study.data(r, scenario=1))
        assert (abs(single.log_bf - study.log_bf["jzs"][1, r]) <= single.error + study.error["jzs"][1, r]).all()


@pytest.mark.extended
@pytest.mark.usefixtures("x64")
def test_the_gradient_in_the_data_matches_differences():
    model, (x, y) = FactorialAnova("y ~ a"), np.random.default_rng(0).normal(size=(2, 6))

    def log_bf(shift):
        return jaxbf.jzs(model, [x, y + shift]).log_bf[1, 0]

    exact = [jaxbf.jzs(jaxbf.Anova(), [x, y + shift], 0.5**0.5).log_bf[1, 0] for shift in (1, 1.001, 0.999)]
    assert_allclose(jax.value_and_grad(log_bf)(1.0), [exact[0], (exact[1] - exact[2]) / 0.002], atol=1e-3)
