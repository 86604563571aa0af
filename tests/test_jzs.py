"""The Bayes factors under the conventional priors of Jeffreys, Zellner and Siow."""

import jax
import numpy as np
import pytest
from helpers import everyday_cases, holds
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxbf
from jaxbf import Anova, FStatistic, InputError, NormalMean, Regression, TStatistic

RNG = np.random.default_rng(4)
X, Y = RNG.normal(0.6, size=12), RNG.normal(size=15)
PREDICTORS = RNG.normal(size=(30, 3))
RESPONSE = PREDICTORS @ [0.8, 0.3, 0] + RNG.normal(size=30)


@everyday_cases("NormalMean", "Anova", "Regression", where=lambda case: "jzs" in case["expected"])
def test_the_stored_values(case):
    holds(case)


def over_the_effect(t, n, scale, low, high):
    """The Bayes factor against no effect, from the noncentral t distribution and a truncated Cauchy prior."""
    freedom, size, prior = sum(n) - len(n), 1 / sum(1 / one for one in n), stats.cauchy(0, scale)
    mass = integrate.quad(lambda d: stats.nct.pdf(t, freedom, d * size**0.5) * prior.pdf(d), max(low, -4), min(high, 4))
    return np.log(mass[0] / (prior.cdf(high) - prior.cdf(low)) / stats.t.pdf(t, freedom))


def test_two_groups_have_a_cauchy_prior_on_their_standardised_difference():
    t = stats.ttest_ind(X, Y).statistic
    found = jaxbf.jzs(Anova("a - b > 0; a - b < 0; a = b"), [X, Y], scale=0.4)
    expected = [over_the_effect(t, (12, 15), 0.4, *ends) for ends in ((0, np.inf), (-np.inf, 0))]
    assert_allclose(found.log_bf[:2, 2], expected, atol=1e-7)
    assert found.scale == 0.4 and found.b is None


@pytest.mark.extended
def test_an_interval_is_one_of_the_standardised_effect():
    model, t = Anova("-0.2 < a - b < 0.3; a - b > 0.3; a = b"), stats.ttest_ind(X, Y).statistic
    expected = [over_the_effect(t, (12, 15), 0.5**0.5, *ends) for ends in ((-0.2, 0.3), (0.3, np.inf))]
    for path in (jaxbf, jaxbf.reference):
        assert_allclose(path.jzs(model, [7 * X, 7 * Y]).log_bf[:2, 2], expected, atol=1e-7)
    assert "standardised" in jaxbf.analyze(model, [X, Y]).unavailable["jzs"]
    assert "standardised" in jaxbf.analyze(model, [X, Y], methods="jzs").warnings[0]
    found, checked = (path.jzs(model, TStatistic(900.0, (5e6, 5e6))) for path in (jaxbf, jaxbf.reference))
    assert (abs(found.log_bf - checked.log_bf) <= found.error + checked.error).all() and found.status == 0


@pytest.mark.extended
@pytest.mark.parametrize(("t", "n"), [(0.0, 2), (1e7, 3), (-2.5, 1e7), (170.0, 1e7), (1e5, 1e7), (-300.0, 5000)])
@pytest.mark.parametrize("scale", [0.01, None, 30])
def test_the_error_is_honest(t, n, scale):
    cases = [(NormalMean(0), TStatistic(t, n)), (Anova(), FStatistic(t * t, [n] * 4))]
    for model, data in [*cases, (Regression(), FStatistic(t * t, n + 3, slopes=3))]:
        found, checked = (path.jzs(model, data, scale) for path in (jaxbf, jaxbf.reference))
        assert (abs(found.log_bf - checked.log_bf) <= found.error + checked.error).all()
        assert (found.error <= 1e-5 * np.maximum(1, abs(found.log_bf))).all()


def test_published_statistics_and_summaries_give_the_factors_of_the_data():
    def same(model, data, *others):
        for other in others:
            assert_allclose(jaxbf.jzs(model, other).log_bf, jaxbf.jzs(model, data).log_bf, atol=1e-9)

    same(NormalMean(0.2), X, TStatistic(stats.ttest_1samp(X, 0.2).statistic, 12))
    t, summary = (
        stats.ttest_ind(X, Y).statistic,
        jaxbf.NormalSummary([12, 15], [X.mean(), Y.mean()], sd=[X.std(ddof=1), Y.std(ddof=1)]),
    )
    same(Anova(), [X, Y], TStatistic(t, (12, 15)), FStatistic(t * t, (12, 15)), summary)
    groups = list(RESPONSE.reshape(3, 10))
    same(Anova(), groups, FStatistic(stats.f_oneway(*groups).statistic, [10] * 3))
    model = Regression(constraints="x1 = x2 = x3 = 0")
    f = jaxbf.analyze(model, (PREDICTORS, RESPONSE), methods="fbf").classical["f_test"].statistic
    for method in (jaxbf.jzs, jaxbf.fbf):
        found = method(Regression(), FStatistic(f, 30, slopes=3)).log_bf
        assert_allclose(found, method(model, (PREDICTORS, RESPONSE)).log_bf, atol=1e-9)
    assert [one.name for one in jaxbf.analyze(Anova(), FStatistic(4, [10] * 3)).effects] == ["R²"]


def test_a_report_lists_it_with_the_two_sided_factor():
    report = jaxbf.analyze(NormalMean(0), [X[:12], Y[:12]], paired=True, methods=["afbf", "jzs"], scale=1)
    t = stats.ttest_rel(X[:12], Y[:12]).statistic
    assert_allclose(report.log_two_sided["jzs"], over_the_effect(t, (12,), 1, -np.inf, np.inf), atol=1e-7)
    assert report.recommended == "jzs" and "JZS" in str(report) and "the scale 1" in report.details()
    assert "jzs" in jaxbf.analyze(Anova(), jaxbf.NormalSummary([9, 9], [0, 1], [1, 1]))


def test_subsets_are_compared_through_the_intercept():
    found = jaxbf.compare_subsets(Regression(), (PREDICTORS, RESPONSE), method="jzs", scale=0.5)
    for included, log_bf in zip(found.included[1:], found.log_bf[1:] - found.log_bf[0], strict=True):
        model = Regression(constraints=" = ".join([*(f"x{at + 1}" for at in range(included.sum())), "0"]))
        assert_allclose(log_bf, jaxbf.reference.jzs(model, (PREDICTORS[:, included], RESPONSE), 0.5).log_bf[1, 0])


def test_sensitivity_runs_over_the_scale():
    curve = jaxbf.sensitivity(Anova(), TStatistic(2.2, (40, 40)), method="jzs", scale=[0.5 - 1e-4, 0.5, 0.5 + 1e-4])
    low, middle, high = curve.log_bf[:, 1, 0]
    assert_allclose(middle, jaxbf.jzs(Anova(), TStatistic(2.2, (40, 40)), 0.5).log_bf[1, 0])
    assert_allclose(curve.log_bf_slope[1, 1, 0], (high - low) / 2e-4, rtol=1e-6)
    assert_allclose(curve.log_bf_curvature[1, 1, 0], (high - 2 * middle + low) / 1e-8, rtol=1e-4)
    (point,) = curve.tipping_points
    assert abs(jaxbf.jzs(Anova(), TStatistic(2.2, (40, 40)), point.b).log_bf[1, 0]) < 1e-8
    assert "At the default scale = 0.7071" in str(curve) and curve.to_frame()["scale"][1] == curve.scale[1] == 0.5


@pytest.mark.extended
@pytest.mark.usefixtures("x64")
def test_transformations():
    def log_bf(t, scale):
        return jaxbf.jzs(NormalMean(0), TStatistic(t, 20), scale).log_bf[2, 1]

    for t in (0.0, -1.5):
        steps = [(log_bf(t + a, 0.7 + b) - log_bf(t - a, 0.7 - b)) / 2e-5 for a, b in 1e-5 * np.eye(2)]
        assert_allclose(jax.jit(jax.grad(log_bf, (0, 1)))(t, 0.7), steps, rtol=1e-6)
    batch = jax.vmap(lambda scale: jaxbf.jzs(Anova(), [X, Y], scale))(np.array([0.5, -1.0]))
    assert batch.status.tolist() == [0, jaxbf.Status.BAD_PARAMETER]


@pytest.mark.extended
@pytest.mark.routinely("model0")
@pytest.mark.parametrize(
    ("model", "truth", "sizes"),
    [
        (Anova(), jaxbf.Normal((0.5, 0)), (30, 24)),
        pytest.param(NormalMean(0), jaxbf.Normal(0.4), 30, marks=pytest.mark.extended),
        pytest.param(Regression(), jaxbf.Linear([0.5, 0]), 30, marks=pytest.mark.extended),
    ],
)
def test_a_sequential_study_stops_where_the_method_does(model, truth, sizes):
    stop = jaxbf.StopAt(5, start=10, every=5)
    study = jaxbf.simulate(model, truth, sizes, 200, methods="jzs", stop=stop, scale=0.6)
    for replicate in range(6):
        found = jaxbf.accumulate(model, study.data(replicate), method="jzs", stop=stop, scale=0.6)
        assert (found.stopped_at, found.decision) == (
            study.stopped_at["jzs"][replicate],
            study.decision["jzs"][replicate],
        )
        assert (abs(found.log_bf[-1] - study.log_bf["jzs"][replicate]) <= study.error["jzs"][replicate] + 1e-9).all()


@pytest.mark.exhaustive
def test_a_study_integrates_what_lies_beyond_its_table():
    study = jaxbf.simulate(Anova(), jaxbf.Normal((1e9, 0)), (9, 9), 20, methods=["fbf", "jzs"])
    assert_allclose(study.log_bf["jzs"][3], jaxbf.jzs(Anova(), study.data(3)).log_bf, atol=1e-5)
    assert "jzs" not in jaxbf.simulate(Anova("a > b"), jaxbf.Normal(), (9, 9), 20).log_bf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxbf.jzs(jaxbf.TwoNormalMeans(), [X, Y]), "Anova for a JZS test"),
        (lambda: jaxbf.jzs(Anova("a > b > c"), [X, Y, X]), "use afbf"),
        (lambda: jaxbf.jzs(Anova("a = b"), [X, Y, X]), "use afbf"),
        (lambda: jaxbf.jzs(Anova("40 < mean < 60"), X), "standardised effects"),
        (lambda: jaxbf.jzs(Regression("y ~ g - 1"), {"y": X, "g": ["a", "b"] * 6}), "needs an intercept"),
        (lambda: jaxbf.jzs(Regression(constraints="x1 > 0"), (X, X**2)), "use afbf"),
        (lambda: jaxbf.jzs(Anova(), [X, Y], scale=0), "positive"),
        (lambda: jaxbf.jzs(Anova(), FStatistic(3, [5, 6, 7])), "unequal groups"),
        (lambda: jaxbf.jzs(Anova("a > b"), FStatistic(3, [5, 5])), "TStatistic for a direction"),
        (lambda: jaxbf.analyze(Anova(), [X, Y], methods="fbf", scale=1), "add jzs"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
