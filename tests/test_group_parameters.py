"""Custom models with parameters for each group, survival functions and samplers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import optimised
from jax.scipy import stats
from rewritten import common_mean, gamma_means

import jaxbf
from jaxbf import Hypothesis, reference

RNG = np.random.default_rng(11)
POSITIVE = {"mean": "positive"}
CENSORED = [jaxbf.Censored([2, 5, 3, 9], [1, 1, 1, 0]), jaxbf.Censored([14, 30, 30, 21], [1, 0, 0, 1])]


def exponential(x, group, mean):
    return -jnp.log(mean) - x / mean


def exponential_means(log_prior=lambda mean: -jnp.log(mean), sizes=1):
    extras = {
        "log_survival": lambda x, group, mean: -x / mean,
        "sampler": lambda key, group, mean: mean * jax.random.exponential(key),
    }
    same = Hypothesis("one mean", exponential, lambda mean: -jnp.log(mean), POSITIVE, **extras)
    apart = Hypothesis("own means", exponential, group_parameters=POSITIVE, log_group_prior=log_prior, **extras)
    return jaxbf.custom_model([same, apart], sizes, nested=True, positive=True)


def assert_matches(custom, built_in, data, tolerance, methods=None, **options):
    # The two kinds of model have different defaults for unequal groups.
    options = {"b": "minimal" if "fbf" in (methods or "fbf") else None} | options
    found = jaxbf.analyze(custom, data, methods=methods, **options)
    for method, expected in jaxbf.analyze(built_in, data, methods=methods, b=options["b"]).items():
        assert abs(found[method].log_bf - expected.log_bf)[1, 0] <= min(found[method].error[1, 0], tolerance)
        assert found[method].status == expected.status
        assert found[method].subsampled or found[method].training_used == expected.training_used
    return found


@pytest.mark.exhaustive
def test_every_method_for_any_number_of_groups():
    data = [RNG.exponential(mean, n) for mean, n in ((1, 5), (3, 7), (1e-3, 4))]
    assert len(assert_matches(exponential_means(), jaxbf.ExponentialMeans(), data, 1e-6)) == 5


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("custom", "built_in"),
    [(gamma_means, jaxbf.GammaMeans()), (lambda: common_mean(3.0), jaxbf.NormalCommonMean(3.0))],
    ids=["gamma", "normal"],
)
def test_the_papers_tests_rewritten(custom, built_in):
    rng, model = np.random.default_rng(1), custom()
    skewed, noise = rng.gamma(2, size=(2, 10)), rng.normal(size=(2, 10))
    for data in (skewed, noise + np.array([[5], [15]]), (20 + 3 * noise).round(), skewed + np.array([[0], [14]])):
        assert_matches(model, built_in, list(data), 1e-6, "fbf")
        assert not assert_matches(model, built_in, list(data), 1e-5)["mibf"].subsampled
    assert_matches(model, built_in, list(1000 + 0.1 * rng.normal(size=(2, 60))), 1e-5, "fbf")
    assert_matches(model, built_in, list(rng.normal(size=(5, 40)) + 10 * np.arange(1, 6)[:, None]), 1e-6, "fbf")


@pytest.mark.exhaustive
def test_drawn_samples_and_fractions_by_group():
    data = [RNG.exponential(mean, 40) for mean in (1, 2, 1.5)]
    found = assert_matches(
        exponential_means(),
        jaxbf.ExponentialMeans(),
        data,
        0.3,
        max_training_samples=1000,
        subset_size=1000,
        b=[0.1, 0.3, 0.5],
    )
    assert found["gibf"].subsampled


def normal(x, group, mean, sd, shift=0.0, scale=1.0):
    return stats.norm.logpdf(x, mean + shift, sd * scale)


def own_sds(**shared):
    return Hypothesis(
        "own SDs",
        normal,
        group_parameters={"mean": "real", "sd": "positive"},
        log_group_prior=lambda sd, **_: -jnp.log(sd),
        **shared,
    )


ONE_SD = Hypothesis(
    "one SD", normal, lambda sd: -jnp.log(sd), {"sd": "positive"}, {"mean": "real"}, lambda mean, sd: 0.0
)


@pytest.mark.exhaustive
def test_two_parameters_for_each_group():
    data = [RNG.normal(mean, sd, 8) for mean, sd in ((0, 1), (50, 3), (-5, 2))]
    model = jaxbf.custom_model([ONE_SD, own_sds()], 2, nested=True)
    assert_matches(model, jaxbf.NormalVariances(), data, 1e-3, ["fbf", "gibf"])


@pytest.mark.exhaustive
def test_two_shared_parameters_beside_two_for_each_group():
    """The groups' own parameters absorb the shift and the scale, whose priors are proper."""

    def log_prior(shift, scale):
        return stats.norm.logpdf(shift) + stats.norm.logpdf(jnp.log(scale)) - jnp.log(scale)

    apart = own_sds(log_prior=log_prior, parameters={"shift": "real", "scale": "positive"})
    data = list(np.random.default_rng(2).normal([[0], [5]], [[1], [3]], (2, 8)))
    model = jaxbf.custom_model([ONE_SD, apart], 2, nested=True)
    # Four nested rules get few nodes each. At the least fraction the tails are long, and the result says so.
    with pytest.warns(jaxbf.AccuracyWarning, match="has not converged"):
        found = jaxbf.fbf(model, data)
    miss = abs(found.log_bf - jaxbf.fbf(jaxbf.NormalVariances(), data).log_bf)[1, 0]
    assert miss <= min(found.error[1, 0], 1e-3)


@pytest.mark.exhaustive
def test_censored_data():
    assert_matches(exponential_means(), jaxbf.ExponentialMeans(), CENSORED, 1e-6)


@pytest.mark.exhaustive
def test_the_reference():
    assert reference.check(exponential_means(), CENSORED).agrees
    tied = [[1.0, 1.0, 2.5], [14.0, 15.5, 17.0]]
    assert reference.check(common_mean(3.0), tied).agrees
    assert reference.fbf(gamma_means(), tied).log_bf == pytest.approx(
        reference.fbf(jaxbf.GammaMeans(), tied).log_bf, abs=1e-5
    )


@pytest.mark.exhaustive
def test_a_prior_that_leaves_a_marginal_infinite_is_named():
    data = [RNG.exponential(size=5), RNG.exponential(size=6)]
    flat = exponential_means(lambda mean: 0.0)
    with pytest.raises(
        jaxbf.InputError, match=r"Under 'own means' the prior leaves the marginal of the data at b = 0\.18"
    ):
        jaxbf.fbf(flat, data)
    with pytest.raises(jaxbf.InputError, match=r"Under 'own means'.* training sample"):
        jaxbf.aibf(flat, data)


@pytest.mark.exhaustive
def test_more_priors_that_leave_a_marginal_infinite():
    data = [RNG.exponential(size=5), RNG.exponential(size=6)]
    flat = exponential_means(lambda mean: 0.0)
    with pytest.raises(jaxbf.InputError, match=r"Under 'own means' an integral diverges"):
        reference.fbf(flat, data)
    # The lognormal paper's training sample: one value of a group is fitted exactly where the mean meets it.
    with pytest.raises(jaxbf.InputError, match=r"Under 'the mean is free'.* training sample of 2, 1"):
        jaxbf.aibf(common_mean(3.0, (2, 1)), data)


@pytest.mark.exhaustive
def test_derivatives_and_cuda(x64):
    data = RNG.gamma(3, size=(2, 5))

    def slopes(model):
        def total(x, b):
            return jaxbf.fbf(model, list(x), b).log_bf[1, 0] + jaxbf.gibf(model, list(x)).log_bf[1, 0]

        return optimised(jax.grad(total, (0, 1)))

    custom = slopes(gamma_means())
    for found, expected in zip(custom(data, 0.5), slopes(jaxbf.GammaMeans())(data, 0.5), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4)
    assert jax.export.export(custom, platforms=["cuda"])(data, 0.5).platforms == ("cuda",)


@pytest.mark.extended
@pytest.mark.routinely("fbf")
@pytest.mark.parametrize("method", ["fbf", "mibf"])
def test_a_study(method, tmp_path):
    model = exponential_means()
    truth = model.parts[1].at(mean=(1, 4))
    study = jaxbf.simulate(model, truth, (5, 6), 8, methods=["fbf", method], b=0.2, checkpoint=tmp_path)
    assert set(study.summary().true_hypothesis) == {"H2"} and study.scenarios.true_mean[0] == (1, 4)
    for method, found in study.log_bf.items():
        assert found[3] == pytest.approx(
            jaxbf.analyze(jaxbf.ExponentialMeans(), study.data(3), b=0.2)[method].log_bf, abs=1e-5
        )


@pytest.mark.exhaustive
def test_planning_and_sensitivity():
    model, data = exponential_means(), [[1.2, 0.4, 2.9, 1.1, 0.2], [3.1, 7.5, 4.4, 0.9, 6.0, 2.2]]
    plan = jaxbf.plan_sample_size(model, model.parts[1].at(mean=(1, 4)), replicates=300)
    assert abs(plan.n - jaxbf.plan_sample_size(jaxbf.ExponentialMeans(), jaxbf.Exponential((1, 4))).n) <= 3
    found, expected = (
        jaxbf.sensitivity(one, data, b=[0.2, 0.6], intrinsic=()) for one in (model, jaxbf.ExponentialMeans())
    )
    assert found.log_bf_curvature == pytest.approx(expected.log_bf_curvature, rel=1e-5)


def test_a_density_that_lacks_a_constant_under_one_hypothesis():
    def normal(constant):
        return lambda x, group, mean: constant - (x - mean) ** 2 / 2

    whole, bare = (
        Hypothesis(name, normal(c), lambda mean: 0.0, {"mean": "real"})
        for name, c in (("whole", -0.9189385332), ("bare", 0))
    )
    with pytest.warns(jaxbf.AccuracyWarning, match=r"'bare' integrates to 2\.51"):
        jaxbf.custom_model([whole, bare], 1)
    assert jaxbf.custom_model([bare, bare], 1).title


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Hypothesis("h", exponential, group_parameters=POSITIVE), "both group_parameters and log_group_prior"),
        (
            lambda: Hypothesis("h", exponential, lambda mean: 0.0, POSITIVE, POSITIVE, lambda mean: 0.0),
            "both a shared and a group",
        ),
        (lambda: Hypothesis("h", exponential, group_parameters=dict.fromkeys("abc", "real")), "at most 2"),
        (
            lambda: Hypothesis("h", exponential, group_parameters=POSITIVE, log_group_prior=lambda: 0.0),
            r"function of \(mean\)",
        ),
        (lambda: exponential_means().parts[0].at(mean=(1, 2)), "give one number between"),
        (lambda: jaxbf.fbf(common_mean(0.0), jaxbf.Censored([1, 2, 3], [1, 1, 0])), "cannot take censored"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(jaxbf.InputError, match=message):
        make()
