"""Models from the user's own likelihoods, and from their own marginals."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import draw
from jax.scipy import special, stats
from numpy.testing import assert_allclose

import jaxbf
from jaxbf import Hypothesis, Status, protocol


def gamma(x, group, shape, first, second):
    return stats.gamma.logpdf(x, shape, scale=jnp.where(group == 0, first, second) / shape)


def shape_prior(shape):
    return 0.5 * jnp.log(special.polygamma(1, shape) - 1 / shape)


GAMMA = jaxbf.custom_model(
    [
        Hypothesis(
            "equal means",
            lambda x, group, shape, mean: gamma(x, group, shape, mean, mean),
            lambda shape, mean: shape_prior(shape) - jnp.log(mean),
            {"shape": "positive", "mean": "positive"},
        ),
        Hypothesis(
            "two means",
            gamma,
            lambda shape, first, second: shape_prior(shape) - jnp.log(first) - jnp.log(second),
            dict.fromkeys(["shape", "first", "second"], "positive"),
        ),
    ],
    training_sizes=(2, 2),
    nested=True,
    positive=True,
)


def normal(x, group, first, second, mean=1.5):
    return stats.norm.logpdf(x, mean, jnp.where(group == 0, first, second))


def scale_prior(first, second, mean=None):
    return -jnp.log(first) - jnp.log(second)


SCALES = {"first": "positive", "second": "positive"}
FREE_MEAN = Hypothesis("any mean", normal, scale_prior, {"mean": "real"} | SCALES)
NORMAL = jaxbf.custom_model([Hypothesis("mean 1.5", normal, scale_prior, SCALES), FREE_MEAN], (2, 2), nested=True)


def coin(x, group, p=0.5):
    return x * jnp.log(p) + (1 - x) * jnp.log1p(-p)


def coin_model(log_prior, bounds=(0, 1)):
    return jaxbf.custom_model(
        [Hypothesis("fair", coin, lambda: 0.0, {}), Hypothesis("biased", coin, log_prior, {"p": bounds})],
        2,
        nested=True,
    )


COIN = coin_model(lambda p: -jnp.log(p) - jnp.log1p(-p))
TOSSES = np.repeat([1.0, 0.0], [14, 6])


def coin_fbf(b, heads=14.0, tails=6.0):
    def log_ratio(b):
        return special.gammaln(b * heads) + special.gammaln(b * tails) - special.gammaln(b * 20) + b * 20 * np.log(2)

    return log_ratio(1.0) - log_ratio(b)


@pytest.mark.parametrize(
    ("custom", "built_in"),
    [
        pytest.param(GAMMA, jaxbf.GammaMeans(), marks=pytest.mark.exhaustive),
        pytest.param(NORMAL, jaxbf.NormalCommonMean(1.5), marks=pytest.mark.extended),
    ],
    ids=["gamma", "normal"],
)
def test_built_in_models_rewritten(custom, built_in):
    for seed in range(3):
        data = draw(built_in, (5, 6), seed)
        if seed == 2:
            data[0][1], data[1][1] = data[0][0], data[1][0]
        report = jaxbf.analyze(custom, data)
        for method, expected in jaxbf.analyze(built_in, data).items():
            found = report[method]
            difference = abs(found.log_bf - expected.log_bf)[1, 0]
            assert difference <= min(found.error[1, 0], 0.03)
            assert found.training_used == expected.training_used
        assert abs(report["fbf"].log_bf - jaxbf.fbf(built_in, data).log_bf)[1, 0] < 1e-4


@pytest.mark.exhaustive
def test_moons_training_sample_is_divergent():
    def one_scale(x, group, mean, scale):
        return stats.norm.logpdf(x, mean, scale)

    equal = Hypothesis("equal", one_scale, lambda mean, scale: -jnp.log(scale), {"mean": "real", "scale": "positive"})
    data = [np.log(x[:4]) for x in jaxbf.datasets.moon_example().data.values()]
    with pytest.raises(jaxbf.InputError, match="diverges"):
        jaxbf.aibf(jaxbf.custom_model([equal, FREE_MEAN], (2, 1), nested=True), data)


@pytest.mark.usefixtures("x64")
@pytest.mark.extended
def test_a_bounded_parameter_and_gradients():
    def log_b21(b, x):
        return jaxbf.fbf(COIN, x, b).log_bf[1, 0]

    value, (in_b, in_x) = jax.jit(jax.value_and_grad(log_b21, (0, 1)))(0.3, TOSSES)
    assert_allclose([value, in_b], jax.value_and_grad(coin_fbf)(0.3), atol=1e-7)
    assert_allclose(in_x, jax.grad(lambda x: coin_fbf(0.3, 14 + x, 6 - x))(0.0), atol=1e-7)
    # Pairs of equal tosses diverge under Haldane's prior, and every other pair gives the ratio 1/4.
    result = jaxbf.mibf(COIN, TOSSES)
    assert result.training_used == 14 * 6
    assert_allclose(result.log_bf[1, 0], special.betaln(14, 6) + 18 * np.log(2), atol=1e-6)


@pytest.mark.extended
def test_trouble_is_never_silent():
    with pytest.raises(jaxbf.InputError, match="diverges"):
        jaxbf.fbf(COIN, np.ones(20))
    with pytest.warns(jaxbf.AccuracyWarning):
        assert jaxbf.fbf(NORMAL, draw(NORMAL), order=12).status == Status.INACCURATE
    with pytest.raises(jaxbf.InputError, match="diverges"):
        jaxbf.fbf(NORMAL, draw(NORMAL), b=0.9 / 11)


@pytest.mark.exhaustive
def test_a_study_and_a_sensitivity_curve():
    def tosses(key, sizes):
        return jax.random.bernoulli(key, 0.6, sizes)

    study = jaxbf.simulate(COIN, tosses, 20, 10, methods="fbf", b=0.5)
    heads = study.data(3)[0].sum()
    with jax.enable_x64(True):
        assert_allclose(study.log_bf["fbf"][3, 1, 0], coin_fbf(0.5, heads, 20 - heads), atol=1e-6)
        assert_allclose(
            jaxbf.sensitivity(COIN, TOSSES, b=[0.3]).log_bf_slope[0, 1, 0], jax.grad(coin_fbf)(0.3), atol=1e-6
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((coin, lambda p: 0.0, {"p": "unit"}), "real.*positive.*bounds"),
        ((coin, lambda p: 0.0, dict.fromkeys("abcd", "real")), "at most 3"),
        ((coin, lambda q: 0.0, {"p": (0, 1)}), r"log_prior .* function of \(p\)"),
        ((lambda x, group, p: np.log(p), lambda p: 0.0, {"p": (0, 1)}), "JAX function"),
        ((lambda x, group, p: jnp.ones(2), lambda p: 0.0, {"p": (0, 1)}), "one number"),
    ],
)
def test_a_faulty_hypothesis(arguments, message):
    with pytest.raises(jaxbf.InputError, match=message):
        Hypothesis("faulty", *arguments)


@dataclass(frozen=True)
class ExponentialMean(protocol.Model):
    mean: float = 1.0
    positive, union, group_range, diverges_if_constant = True, (1,), (1, 1), "never"

    def hypotheses(self, names):
        return f"the mean is {self.mean:g}", "the mean is free"

    def training_sizes(self, groups):
        return (1,)

    def smallest_count(self, n):
        return 0

    def log_marginals(self, sample, b, order):
        count, total = b * sample.n[0], b * (sample.n * sample.mean(sample.values))[0]
        log_m = [-count * jnp.log(self.mean) - total / self.mean, special.gammaln(count) - count * jnp.log(total)]
        return protocol.Marginals(jnp.stack(log_m), 1e-13)

    def training_marginals(self, sample, features):
        ((x,),) = features
        return protocol.TrainingMarginals((-jnp.log(self.mean) - x / self.mean, -jnp.log(x)), 1e-14)


def test_the_protocol():
    (x,) = draw(ExponentialMean())
    full = np.log(24) - 5 * np.log(x.sum() / 2) + x.sum() / 2
    report = jaxbf.analyze(ExponentialMean(2.0), x)
    assert_allclose(report["aibf"].log_bf[1, 0], full + np.log(np.mean(x / 2 * np.exp(-x / 2))))
    assert_allclose(report["mibf"].log_bf[1, 0], full + np.log(np.median(x / 2 * np.exp(-x / 2))))


def test_a_model_that_hides_its_numbers_from_jax_is_refused():
    class Hidden(protocol.Model):
        def __init__(self):
            self.mean = 2.0

    with pytest.raises(jaxbf.InputError, match="frozen dataclass"):
        jaxbf.fbf(Hidden(), [1, 2, 3])


def test_a_value_that_the_likelihood_rules_out_is_named():
    def poisson(x, group, rate=2.0):
        return jax.scipy.stats.poisson.logpmf(x, rate)

    fixed = jaxbf.Hypothesis("fixed", poisson, lambda: 0.0, {})
    free = jaxbf.Hypothesis("free", poisson, lambda rate: -0.5 * jnp.log(rate), {"rate": "positive"})
    with pytest.raises(jaxbf.InputError, match="value -1 in group 1 has a likelihood of zero"):
        jaxbf.fbf(jaxbf.custom_model([fixed, free], 1), [3, 1, -1, 2])
