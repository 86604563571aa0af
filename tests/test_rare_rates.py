"""Design priors, proposals and rates as functions of b. For one normal sample the F distribution gives exact rates."""

import jax
import numpy as np
import pytest
from helpers import optimised
from scipy import special, stats

import jaxbf
from jaxbf import InputError, Normal
from jaxbf._engine.settings import own_settings
from jaxbf._protocol.sample import Sample

MODEL, N = jaxbf.Anova(), 20
# Data that just give a t statistic of about 7 under the null have this mean and spread.
TILTED = [Normal(-0.85, 0.52), Normal(0.85, 0.52)]


def exact_rate(b, threshold):
    """Return the chance under the null that the FBF of one mean against 0 reaches the threshold."""
    constant = np.diff(special.gammaln([N / 2, (N - 1) / 2])) - np.diff(special.gammaln([b * N / 2, (b * N - 1) / 2]))
    return stats.f.sf((N - 1) * np.expm1(2 * (np.log(threshold) - constant[0]) / (N * (1 - b))), 1, N - 1)


def test_a_rate_near_one_in_a_million():
    study = jaxbf.simulate(MODEL, Normal(), N, 100_000, methods="fbf", threshold=2e4, proposal=TILTED, seed=1)
    row, exact = study.summary().iloc[0], exact_rate(2 / N, 2e4)
    assert 5e-7 < exact < 2e-6
    assert row.misleading == pytest.approx(exact, rel=0.05)
    assert abs(row.misleading - exact) < 3 * row.misleading_se < 0.05 * exact
    terms = study.weight["fbf"] * (study.log_bf["fbf"][:, 1, 0] >= np.log(2e4))
    assert (row.misleading, row.misleading_ess) == pytest.approx((terms.mean(), terms.sum() ** 2 / (terms**2).sum()))
    assert f"{row.misleading:.1e}" in str(study)
    assert study.summary(threshold=5e3).misleading[0] == pytest.approx(exact_rate(2 / N, 5e3), rel=0.05)


def test_a_poor_proposal_is_warned_of():
    with pytest.warns(jaxbf.AccuracyWarning, match="effective sample size"):
        study = jaxbf.simulate(MODEL, Normal(), N, methods="fbf", proposal=[Normal(3), Normal(-3)])
    assert "?" in str(study).splitlines()[6]


def test_a_rate_without_events_has_an_exact_interval():
    study = jaxbf.simulate(MODEL, Normal(), N, methods="fbf", threshold=1e6)
    row = study.summary().iloc[0]
    assert (row.misleading, row.misleading_low, row.misleading_high) == pytest.approx((0, 0, 1 - 0.025**0.001))
    assert (row.wins_low, row.wins_high) == pytest.approx(stats.binomtest(round(1000 * row.wins), 1000).proportion_ci())
    assert "0 (< 0.0037)" in str(study)


def skew_normal(shape, mean, sd):
    centre, variance = stats.skewnorm(shape).stats()
    return stats.skewnorm(shape, mean - sd * centre / variance**0.5, sd / variance**0.5)


class Contaminated:
    def cdf(self, x):
        return 0.8 * stats.norm.cdf(x, 1, 2) + 0.2 * stats.norm.cdf(x, 1, 8)

    def logpdf(self, x):
        return np.log(0.8 * stats.norm.pdf(x, 1, 2) + 0.2 * stats.norm.pdf(x, 1, 8))


NEW_LAWS = {
    jaxbf.StudentT(2.5, 1, 2): stats.t(2.5, 1, 2),
    jaxbf.SkewNormal(-4, 1, 2): skew_normal(-4, 1, 2),
    jaxbf.ContaminatedNormal(1, 2, 0.2, 4): Contaminated(),
    jaxbf.Uniform(-1, 4): stats.uniform(-1, 5),
}
LAWS = NEW_LAWS | {
    Normal(1, 2): stats.norm(1, 2),
    jaxbf.Lognormal(1, 2): stats.lognorm(2, scale=np.e),
    jaxbf.Gamma(3, 2): stats.gamma(3, scale=2 / 3),
    jaxbf.GenExp(3, 2): stats.exponweib(3, 1, scale=0.5),
    jaxbf.Weibull(3, 2): stats.weibull_min(3, scale=2),
    jaxbf.Exponential(2): stats.expon(scale=2),
    jaxbf.InverseGaussian(2, 3): stats.invgauss(2 / 3, scale=3),
}


@pytest.mark.parametrize("truth", NEW_LAWS, ids=repr)
@pytest.mark.extended
def test_the_laws_for_robustness(truth):
    study = jaxbf.simulate(MODEL, truth, N, 500, methods="fbf")
    assert stats.kstest(np.ravel(study.data(slice(None))), NEW_LAWS[truth].cdf).pvalue > 0.001


@pytest.mark.parametrize("truth", LAWS, ids=repr)
def test_the_densities_behind_the_weights(truth):
    x = np.array([[0.01, 0.7, 3.5]])
    with own_settings():
        found = jax.jit(truth._log_densities)(Sample(x, x > 0), truth._by_group(1))
    np.testing.assert_allclose(found, LAWS[truth].logpdf(x), rtol=1e-10)


@pytest.mark.extended
@pytest.mark.routinely("model0")
@pytest.mark.parametrize(
    ("model", "truth", "proposal", "options"),
    [
        (MODEL, Normal(), [jaxbf.StudentT(8, (0, 0.5)), Normal((0.5, 0))], {"stop": jaxbf.StopAt(3, 4, 4)}),
        (jaxbf.PoissonRates(), jaxbf.Poisson(2), [jaxbf.Poisson((1.6, 2.4)), jaxbf.Poisson((2.4, 1.6))], {}),
        (jaxbf.Regression(), jaxbf.Linear([0]), [jaxbf.Linear([0.3]), jaxbf.Linear([-0.3])], {}),
        (
            jaxbf.ExponentialMeans(),
            jaxbf.Exponential(),
            [jaxbf.Exponential((0.8, 1.3)), jaxbf.Exponential((1.3, 0.8))],
            {"censoring": jaxbf.CensorAfter(9), "stop": jaxbf.StopAt(3, 6, 3)},
        ),
    ],
)
def test_weighted_rates_are_those_of_plain_studies(model, truth, proposal, options):
    options |= {"methods": "fbf", "threshold": 3, "true_hypothesis": "H1"}
    plain = jaxbf.simulate(model, truth, (12, 12), 40_000, seed=1, **options).summary().iloc[-1]
    weighted = jaxbf.simulate(model, truth, (12, 12), 40_000, proposal=proposal, **options).summary().iloc[-1]
    for rate in ("misleading", "wins"):
        assert (
            abs(weighted[rate] - plain[rate]) < 4 * np.hypot(weighted[f"{rate}_se"], plain[f"{rate}_se"]) < plain[rate]
        )


@pytest.mark.parametrize(
    ("truth", "proposal", "message"),
    [
        (Normal(), jaxbf.Gamma(2), "does not cover"),
        (Normal(), [jaxbf.Uniform(-5, 5)], "does not cover"),
        (Normal(), jaxbf.Poisson(2), "counts"),
        (jaxbf.Poisson(2), jaxbf.Poisson(2, 3), "exposures"),
        (lambda key, sizes: [jax.random.normal(key, sizes)], Normal(), "built-in"),
        (Normal(), Normal(Normal()), "without design priors"),
    ],
)
def test_bad_proposals(truth, proposal, message):
    with pytest.raises(InputError, match=message):
        jaxbf.simulate(MODEL, truth, N, proposal=proposal)


@pytest.mark.extended
def test_a_design_prior_is_drawn_for_each_replicate_and_kept(tmp_path):
    truth = Normal(mean=Normal(0.2, 0.4), sd=jaxbf.Lognormal(-1, 0.1))
    study = jaxbf.simulate(jaxbf.NormalMean(0), truth, N, 2000, methods="fbf")
    mean, sd = study.parameters["mean"], study.parameters["sd"]
    assert stats.kstest(mean[:, 0], stats.norm(0.2, 0.4).cdf).pvalue > 0.001
    assert stats.kstest(((np.array(study.data(slice(None)))[:, 0] - mean) / sd).ravel(), "norm").pvalue > 0.001
    own = study.log_bf["fbf"][np.arange(2000), np.where(mean[:, 0] > 0, 2, 0)]
    row = study.summary().iloc[0]
    assert row.assurance == (np.sort(own)[:, 1] >= np.log(10)).mean()
    assert row.misleading == (own.min(axis=1) <= -np.log(10)).mean() > 0
    assert row.true_hypothesis == "H1 or H3"
    study.save(tmp_path / "prior.npz")
    np.testing.assert_array_equal(jaxbf.load_study(tmp_path / "prior.npz").parameters["mean"], mean)


@pytest.mark.exhaustive
def test_design_priors_on_one_group_and_on_a_slope():
    study = jaxbf.simulate(MODEL, Normal((0, Normal(0.5, 0.1))), (8, 8), 200, methods="fbf")
    assert not study.parameters["mean"][:, 0].any()
    assert set(study.summary().true_hypothesis) == {"H2"}
    study = jaxbf.simulate(jaxbf.Regression(), jaxbf.Linear([Normal(1, 1)], sd=1e-3), 12, 20, methods="fbf")
    fitted = [np.polyfit(rows.X[:, 0], rows.y, 1)[0] for (rows,) in study.data(slice(None))]
    np.testing.assert_allclose(fitted, study.parameters["slopes"][:, 0], atol=0.01)


@pytest.mark.exhaustive
def test_a_plan_gives_assurance():
    model, truth = jaxbf.NormalMean(0), Normal(Normal(0.6, 0.25))
    plan = jaxbf.plan_sample_size(model, truth)
    assert "assurance" in str(plan)
    assert plan.n > jaxbf.plan_sample_size(model, Normal(0.6)).n
    check = jaxbf.simulate(model, truth, plan.sizes, 8000, seed=1, methods="fbf")
    assert check.summary().assurance[0] == pytest.approx(0.8, abs=0.03)


@pytest.mark.parametrize(
    "make", [lambda: Normal(sd=Normal(1, 0.1)), lambda: Normal(Normal((0, 1))), lambda: jaxbf.CensorAt(jaxbf.Gamma())]
)
def test_bad_design_priors(make):
    with pytest.raises(InputError, match="design prior"):
        make()


@pytest.mark.extended
def test_a_rate_and_its_slope_in_b():
    rate = jaxbf.operating_characteristic(MODEL, Normal(), N, "misleading", threshold=3, replicates=100_000)
    derivative = optimised(jax.grad(rate))
    for b in (0.1, 0.2, 0.6):
        slope = (exact_rate(b + 1e-5, 3) - exact_rate(b - 1e-5, 3)) / 2e-5
        assert float(rate(b)) == pytest.approx(exact_rate(b, 3), rel=0.06)
        assert float(derivative(b)) == pytest.approx(slope, rel=0.1, abs=0.003)
    assert np.isnan(jax.jit(rate)(0.01))
    with pytest.raises(InputError, match="give a fraction from"):
        rate(0.01)


@pytest.mark.exhaustive
def test_calibrating_a_rare_rate():
    with pytest.warns(jaxbf.AccuracyWarning, match="too few"):
        assert "No b" not in str(jaxbf.calibrate(MODEL, Normal(), N, target=1e-5, threshold=1000))
    found = jaxbf.calibrate(MODEL, Normal(), N, 1e-5, threshold=1000, proposal=TILTED, replicates=20_000)
    assert exact_rate(0.2695, 1000) == pytest.approx(1e-5, rel=1e-3)
    assert found.b_interval[0] < 0.2695 < found.b_interval[1] < 0.29
    assert found.confirmed


def test_calibrating_the_threshold():
    found = jaxbf.calibrate(MODEL, Normal(), N, 0.01, solve="threshold", b=0.2, replicates=20_000)
    low, high = found.threshold_interval
    assert exact_rate(0.2, high) < 0.01 < exact_rate(0.2, low) < 0.013
    assert low < found.threshold < high
