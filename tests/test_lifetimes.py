"""Censored lifetimes and counts on the JAX path."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import optimised
from numpy.testing import assert_allclose
from scipy import stats

import jaxbf
from jaxbf import Censored, Counts, Status, reference
from jaxbf._studies.truths.random_numbers import Places

CASES = json.loads((Path(__file__).parent / "data" / "lifetime_values.json").read_text())
EXPONENTIAL, SHAPE, SCALES = jaxbf.ExponentialMeans(), jaxbf.WeibullShape(), jaxbf.WeibullScales()
POISSON = jaxbf.PoissonRates()
OLD = Censored(np.array([2.0, 5.5, 3.1, 9.0, 1.2]), np.array([1, 1, 1, 0, 0]))
NEW = Censored(np.array([14.0, 30.0, 30.0, 21.0, 4.0]), np.array([1, 0, 0, 1, 1]))
QUICK = ("ExponentialMeans/98-percent-censored", "PoissonRates/rows")
HARD = {
    "five failures and 100 censored": Censored([1.0, 2, 3.5, 4, 4.8] + [5.0] * 100, np.arange(105) < 5),
    "first censored": Censored([0.1, 2.0, 3.3, 4.1, 7.0], [0, 1, 1, 0, 1]),
    "heaped": Censored([10.0] * 4 + [20.0] * 6 + [30.0] * 9, np.arange(19) < 14),
    "six orders": Censored([1e-3, 0.2, 3.0, 50.0, 1e3, 1e3, 20.0], [1, 1, 1, 1, 1, 0, 0]),
}


def slow(*values, **options):
    return pytest.param(*values, marks=pytest.mark.extended, **options)


def slowest(*values, **options):
    return pytest.param(*values, marks=pytest.mark.exhaustive, **options)


def life_test(n, seed=0, groups=2):
    rng = np.random.default_rng(seed)
    lives, ends = rng.weibull(1.5, (groups, n)) * np.arange(1, groups + 1)[:, None], rng.uniform(0, 4, (groups, n))
    return list(map(Censored, np.minimum(lives, ends), lives <= ends))


@pytest.mark.extended
@pytest.mark.routinely("ExponentialMeans", "PoissonRates", "InverseGaussianMeans/two")
@pytest.mark.parametrize("case", [(pytest.param if c["name"] in QUICK else slow)(c, id=c["name"]) for c in CASES])
def test_stored_values(case):
    data = case["groups"]
    data = list(map(Censored, data, case["events"])) if case.get("events") else data
    data = list(map(Counts, data, case["exposures"])) if case.get("exposures") else data
    report = jaxbf.analyze(getattr(jaxbf, case["model"])(), data, methods=list(case["log_bf"]), b="minimal")
    for method, found in report.items():
        lower = np.tril_indices(len(found.log_bf), -1)
        miss = abs(found.log_bf[lower] - case["log_bf"][method])
        assert (miss <= (found.error[lower] if found.subsampled else 1e-8)).all() and found.error.max() <= 0.02


@pytest.mark.parametrize("data", HARD.values(), ids=HARD)
@pytest.mark.parametrize(
    "model", [slow(SHAPE), slowest(jaxbf.GenExpShape()), slowest(jaxbf.LifetimeFamily())], ids=repr
)
def test_inputs_that_break_other_packages(model, data):
    assert_allclose(jaxbf.fbf(model, data).log_bf, reference.fbf(model, data).log_bf, atol=1e-8)


@pytest.mark.exhaustive
@pytest.mark.parametrize("data", HARD.values(), ids=HARD)
def test_intrinsic_factors_of_those_inputs(data):
    assert (agreement := reference.check(SHAPE, data)), agreement


@pytest.mark.exhaustive
@pytest.mark.parametrize("model", [slow(EXPONENTIAL), slowest(SCALES)], ids=repr)
def test_the_paths_agree_on_listed_and_drawn_samples(model):
    assert (agreement := reference.check(model, [OLD, NEW], b="by-group")), agreement
    assert max(row.difference for row in agreement.rows) < 1e-8
    data = life_test(9)
    exact = jaxbf.analyze(model, data)
    for method, found in jaxbf.analyze(model, data, max_training_samples=1).items():
        assert (abs(found.log_bf - exact[method].log_bf) <= found.error).all() and found.error.max() <= 0.02
        assert found.subsampled == (method != "fbf") and not exact[method].subsampled


@pytest.mark.exhaustive
@pytest.mark.parametrize("step", [1e-9, 0.25], ids=["distinct", "heaped"])
def test_the_error_of_drawn_samples_is_four_standard_errors(step):
    data = [Censored(np.ceil(group.time / step) * step, group.event) for group in life_test(12)]
    exact, methods = jaxbf.analyze(EXPONENTIAL, data), ["aibf", "gibf", "mibf"]
    reports = [jaxbf.analyze(EXPONENTIAL, data, max_training_samples=1, subset_size=1000, seed=s) for s in range(60)]
    assert not exact["aibf"].subsampled
    shares = np.array([[(r[m].log_bf - exact[m].log_bf)[1, 0] / r[m].error[1, 0] for m in methods] for r in reports])
    assert abs(shares).max() <= 1
    assert np.sqrt((shares[:, :2] ** 2).mean(axis=0)) == pytest.approx([0.25, 0.25], abs=0.07)


@pytest.mark.exhaustive
def test_drawn_samples_depend_on_no_other_method_and_have_derivatives(x64):
    first, second = life_test(21)
    assert jaxbf.gibf(EXPONENTIAL, [first, second]).log_bf == pytest.approx(
        jaxbf.analyze(EXPONENTIAL, [first, second])["gibf"].log_bf, abs=1e-12
    )

    def log_bf(stretch):
        return jaxbf.gibf(EXPONENTIAL, [Censored(first.time * stretch, first.event), second]).log_bf[1, 0]

    assert_allclose(jax.grad(log_bf)(1.0), (log_bf(1 + 1e-6) - log_bf(1 - 1e-6)) / 2e-6, atol=1e-6)


@pytest.mark.extended
def test_gamma_means_with_censoring():
    data = [OLD, Censored([14.0, 30.0, 21.0], [1, 0, 1])]
    assert_allclose(
        jaxbf.fbf(jaxbf.GammaMeans(), data).log_bf, reference.fbf(jaxbf.GammaMeans(), data).log_bf, atol=1e-8
    )


@pytest.mark.exhaustive
def test_gamma_means_with_thousands_of_censored_times():
    large = life_test(3000)
    found, expected = jaxbf.fbf(jaxbf.GammaMeans(), large), reference.fbf(jaxbf.GammaMeans(), large)
    assert abs(found.log_bf - expected.log_bf)[1, 0] < found.error[1, 0] < 1e-2


@pytest.mark.exhaustive
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("model", [slow(EXPONENTIAL), slowest(SHAPE)], ids=repr)
def test_traced_flags_and_bad_neighbours(model):
    groups = [OLD, NEW][: model.group_range[0]]
    events = np.array([[g.event for g in groups], np.ones((len(groups), 5)), np.zeros((len(groups), 5))], bool)

    def both(events):
        data = [Censored(g.time, flags) for g, flags in zip(groups, events, strict=True)]
        return jaxbf.fbf(model, data), jaxbf.mibf(model, data)

    for found, method in zip(optimised(jax.vmap(both))(events), (jaxbf.fbf, jaxbf.mibf), strict=True):
        expected = [method(model, data).log_bf for data in (groups, [g.time for g in groups])]
        assert_allclose(found.log_bf[:2], expected, atol=1e-9)
        assert list(found.status) == [0, 0, Status.TOO_FEW_EVENTS]


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "method"),
    [
        pytest.param(SHAPE, "fbf", marks=pytest.mark.extended),
        pytest.param(EXPONENTIAL, "aibf", marks=pytest.mark.extended),
        pytest.param(SHAPE, "gibf", marks=pytest.mark.exhaustive),
    ],
    ids=str,
)
def test_influence_matches_the_reference(model, method):
    groups, scipy = [OLD, NEW][: model.group_range[0]], getattr(reference, method)
    found = jaxbf.influence(model, groups, method=method)
    for row in (0, 3):
        ends = [[Censored(OLD.time + step * (np.arange(5) == row), OLD.event), *groups[1:]] for step in (1e-5, -1e-5)]
        assert_allclose(found.slope[row], np.subtract(*(scipy(model, end).log_bf for end in ends)) / 2e-5, atol=1e-6)
        rest = [Censored(np.delete(OLD.time, row), np.delete(OLD.event, row)), *groups[1:]]
        assert_allclose(found.leave_one_out[row], scipy(model, rest).log_bf, atol=1e-8)


@pytest.mark.extended
def test_sensitivity_and_accumulation():
    found = jaxbf.sensitivity(EXPONENTIAL, [OLD, NEW], intrinsic=())
    assert found.fractions["minimal"] == 2 / 6
    assert_allclose(found.log_bf[120], reference.fbf(EXPONENTIAL, [OLD, NEW], found.b[120]).log_bf, atol=1e-9)
    path = jaxbf.accumulate(EXPONENTIAL, [Censored(OLD.time[::-1], OLD.event[::-1]), NEW])
    assert path.status[0] == Status.TOO_FEW_EVENTS
    assert_allclose(path.log_bf[-1], reference.fbf(EXPONENTIAL, [OLD, NEW]).log_bf, atol=1e-9)


def test_the_report_and_the_classical_tests():
    theirs = [stats.CensoredData.right_censored(g.time, g.event == 0) for g in (OLD, NEW)]
    report = jaxbf.analyze(EXPONENTIAL, theirs, methods="fbf")
    assert "1 (n = 5: 3 events, 2 censored)" in str(report) and report.to_dict()["groups"][1]["censored"] == 2
    assert report.classical["log_rank"].pvalue == pytest.approx(stats.logrank(*theirs).pvalue, rel=1e-8)
    (data,) = life_test(40, groups=1)
    theirs = stats.CensoredData.right_censored(data.time, ~data.event)

    def height(**fixed):
        fit = stats.weibull_min(*stats.weibull_min.fit(theirs, floc=0, **fixed))
        return np.where(data.event, fit.logpdf(data.time), fit.logsf(data.time)).sum()

    test = jaxbf.analyze(SHAPE, data, methods="fbf").classical["weibull_lr"]
    assert test.pvalue == pytest.approx(stats.chi2.sf(2 * (height() - height(fc=1)), 1), rel=1e-4)
    test = jaxbf.analyze(POISSON, [Counts(41, 3.0), Counts(15, 2.0), 1 * [9]]).classical["likelihood_ratio"]
    expected = stats.power_divergence([41, 15, 9], np.array([3, 2, 1]) * 65 / 6, lambda_=0)
    assert_allclose(test, expected, rtol=1e-10)


def test_flags_that_censor_nothing_and_values_that_pile_up():
    x = np.array([0.4, 1.1, 1.7, 2.2, *[3.0] * 5])
    report = jaxbf.analyze(SHAPE, Censored(x, np.ones(9)), methods="fbf")
    assert (report["fbf"].log_bf == jaxbf.fbf(SHAPE, x).log_bf).all() and report.events is None
    assert "5 of 9 values pile up at the largest one, 3" in report.warnings[0]
    assert not jaxbf.analyze(SHAPE, Censored(x, x < 3), methods="fbf").warnings


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (SHAPE, Censored([1.0, 2, 3], [0, 0, 1]), "only one event"),
        (SCALES, {"a": OLD, "cold": Censored([5.0, 5], [0, 0])}, "Group cold has no events"),
        (SHAPE, Censored([0.1 + 0.2, 0.3, 0.3, 0.1], [1, 1, 0, 0]), "events are tied"),
        (SHAPE, Censored([0.0, 2, 3], [1, 1, 0]), "zero or negative"),
        (SHAPE, Censored([1.0, 2, 3], [2, 2, 1]), "status == 2"),
        (SHAPE, Censored([1.0, 2, 3], ["F", "F", "S"]), "text"),
        (SHAPE, Censored([1.0, 2, 3], [1, 1]), "3 values but 2"),
        (SHAPE, stats.CensoredData([1.0, 2], left=[0.5]), "left- or interval"),
        (jaxbf.InverseGaussianMeans(), [OLD, NEW], "cannot take censored"),
        (EXPONENTIAL, [Counts([1, 2], 3.0), [1, 2]], "use PoissonRates"),
        (POISSON, [[1.5, 2], [3, 4]], "no whole number"),
        (POISSON, [Counts([1, 2], [1, 0]), [3, 4]], "exposure 0"),
        (POISSON, [[1], [1]], "more than 2"),
    ],
)
@pytest.mark.parametrize("path", [jaxbf, reference], ids=["jax", "scipy"])
def test_refusals(path, model, data, message):
    with pytest.raises(jaxbf.InputError, match=message):
        path.fbf(model, data)


@pytest.mark.extended
@pytest.mark.routinely("censoring0")
@pytest.mark.parametrize(
    ("censoring", "share"),
    [
        (jaxbf.CensorAt(1.0), np.exp(-1)),
        slow(jaxbf.CensorAfter(3), 0.5),
        slow(jaxbf.CensorRandomly(jaxbf.Exponential(3.0)), 0.25),
    ],
)
@pytest.mark.filterwarnings("ignore:.*results failed")
def test_a_censored_study(censoring, share, tmp_path):
    methods = ("fbf", "mibf", "log_rank")
    study = jaxbf.simulate(EXPONENTIAL, jaxbf.Exponential(), (6, 6), 300, censoring=censoring, methods=methods)
    events = np.array([[group.event for group in study.data(r)] for r in range(300)])
    assert 1 - events.mean() == pytest.approx(share, abs=0.03)
    assert ((study.status["fbf"] == Status.TOO_FEW_EVENTS) == ~events.any(axis=2).all(axis=1)).all()
    study.save(tmp_path / "study")
    report = jaxbf.analyze(EXPONENTIAL, jaxbf.load_study(tmp_path / "study").data(7))
    for method in methods[:2]:
        assert_allclose(study.log_bf[method][7], report[method].log_bf, atol=1e-9)
    assert study.pvalue["log_rank"][7] == pytest.approx(report.classical["log_rank"].pvalue)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.*replicates failed")
def test_a_shorter_test_needs_more_units_and_b_can_be_calibrated():
    truth = jaxbf.Exponential((1, 3))
    long, short = (
        jaxbf.plan_sample_size(EXPONENTIAL, truth, censoring=jaxbf.CensorAt(t), replicates=500) for t in (9, 0.5)
    )
    assert short.n > 2 * long.n > 20
    options = {"censoring": jaxbf.CensorAt(2.0), "replicates": 2000}
    b = jaxbf.calibrate(EXPONENTIAL, truth, (20, 20), 0.3, criterion="strong", **options).b
    study = jaxbf.simulate(EXPONENTIAL, truth, (20, 20), methods="fbf", b=b, seed=1, **options)
    assert study.summary()["strong"][1] == pytest.approx(0.3, abs=0.05)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (POISSON, jaxbf.Poisson((2, 3), exposure=(1, 2))),
        (jaxbf.InverseGaussianMeans(), jaxbf.InverseGaussian((1, 2), 3)),
    ],
    ids=repr,
)
def test_studies_of_counts_and_inverse_gaussian_data(model, truth):
    study = jaxbf.simulate(model, truth, (5, 6), 20, methods=("fbf", "aibf"))
    for method, log_bf in study.log_bf.items():
        assert_allclose(log_bf[3], getattr(reference, method)(model, study.data(3)).log_bf, atol=1e-7)
    assert study.summary()["true_hypothesis"][0] == "H2"


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("mean", [0.05, 4.0, 1e6])
def test_draws_follow_their_distribution(mean):
    key, places = np.uint64(0), np.arange(20_000)
    counts = jax.jit(jaxbf.Poisson._draw)(key, Places(places[:5000]), mean, 1.0)
    assert (counts == stats.poisson.ppf(jax.random.uniform(jax.random.key(0), (5000,)), mean)).all()
    logs = jax.jit(jaxbf.InverseGaussian._draw)(key, Places(places), mean, 2.0)
    assert stats.kstest(np.exp(logs), stats.invgauss(mean / 2, scale=2).cdf).pvalue > 0.001


@pytest.mark.extended
@pytest.mark.routinely("WeibullShape", "PoissonRates")
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "name",
    [
        "ExponentialMeans",
        "WeibullShape",
        "WeibullScales",
        "GammaMeans",
        "GenExpShape",
        "LifetimeFamily",
        "PoissonRates",
        "InverseGaussianMeans",
    ],
)
def test_values_and_gradients_lower_for_cuda(name):
    model = getattr(jaxbf, name)()
    groups = [OLD, NEW][: model.group_range[0]]

    def total(times, b):
        complete = name in ("PoissonRates", "InverseGaussianMeans")
        data = times if complete else [Censored(x, g.event) for x, g in zip(times, groups, strict=True)]
        return jaxbf.fbf(model, data, b).log_bf[1, 0] + jaxbf.mibf(model, data).log_bf[1, 0]

    lowered = jax.export.export(jax.jit(jax.value_and_grad(total, (0, 1))), platforms=["cuda"])
    assert "callback" not in lowered([g.time for g in groups], 0.8).mlir_module()
