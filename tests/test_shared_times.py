"""Sequential training samples that share the terms of their times."""

from dataclasses import dataclass

import jax
import numpy as np
import pytest
from helpers import optimised
from numpy.testing import assert_allclose

import jaxbf
from jaxbf import Censored, reference
from jaxbf._protocol.mathematics import SurvivalData
from jaxbf._training.sampling import Options
from jaxbf._training.sequential import sequential_samples
from jaxbf.reference import _protocol
from jaxbf.reference._methods import reference_for

GAMMA, GENEXP, FAMILY = jaxbf.GammaMeans(), jaxbf.GenExpShape(), jaxbf.LifetimeFamily()
MODELS = [pytest.param(model, marks=pytest.mark.extended) for model in (GAMMA, GENEXP, FAMILY)]
SAMPLES, TIMES, SLOTS = 8, 16, 3


def life_test(n, groups, seed=0):
    rng = np.random.default_rng(seed)
    lives, ends = rng.weibull(1.5, (groups, n)), rng.uniform(0, 2.5, (groups, n))
    return list(map(Censored, np.minimum(lives, ends), lives <= ends))


def samples_of(rng, groups, spread, most_censored):
    """The first sample has no censored time, and its events are a close pair in every group."""
    times = np.sort(rng.normal(size=TIMES // 2) * spread).repeat(2) + np.arange(TIMES) % 2 * spread * 1e-4
    x = rng.permuted(np.tile(np.arange(TIMES), (SAMPLES, groups, 1)), axis=2)[..., :2]
    q = rng.integers(1, most_censored + 1, (SAMPLES, groups, SLOTS))
    x[0], q = (2, 3), q * (np.arange(SLOTS) < np.arange(SAMPLES)[:, None, None] % (SLOTS + 1))
    return times, SurvivalData(x, np.ones(x.shape), rng.integers(0, TIMES, q.shape) * (q > 0), 1.0 * q)


@pytest.mark.extended
@pytest.mark.routinely("GenExp")
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("model", [MODELS[0], GENEXP, MODELS[2]], ids=repr)
def test_each_sample_is_within_its_error_of_the_scipy_path(model):
    rng, shared = np.random.default_rng(0), jax.jit(model.shared_marginals)
    for spread, most_censored in ((1, 1), (1e-3, 2), (1e-6, 1), (4, 1), (0.5, 30)):
        times, picks = samples_of(rng, model.group_range[0], spread, most_censored)
        log_m, error, _ = shared(times, picks)
        columns = (
            part.transpose(1, 2, 0) for part in (np.exp(times[picks.x]), picks.p, np.exp(times[picks.c]), picks.q)
        )
        with np.errstate(all="ignore"):
            expected, doubt = reference_for(model).censored_marginals(list(map(_protocol.SurvivalData, *columns)), 1e-7)
        miss, allowed = log_m - expected.T, error + doubt.T
        assert (abs(miss - miss[:, :1]) <= allowed + allowed[:, :1]).all() and error.mean() < 0.01


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "model", [MODELS[1], *(pytest.param(model, marks=pytest.mark.exhaustive) for model in (GAMMA, FAMILY))], ids=repr
)
def test_listed_and_drawn_samples_are_within_their_errors(model):
    data = life_test(5 if model is GAMMA else 11, model.group_range[0], seed=2)
    listed, drawn = jaxbf.analyze(model, data), jaxbf.analyze(model, data, max_training_samples=1)
    assert listed["mibf"].training_total > 128 and not listed["mibf"].subsampled and drawn["mibf"].subsampled
    for method in set(listed) - {"fbf"}:
        expected = getattr(reference, method)(model, data, max_training_samples=10_000).log_bf
        assert (abs(listed[method].log_bf - expected) <= listed[method].error).all()
        assert (abs(drawn[method].log_bf - expected) <= drawn[method].error).all()
        assert listed[method].error.max() < 0.01


@pytest.mark.exhaustive
@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_the_default_error_is_small(model):
    for n in (21, 40):
        report = jaxbf.analyze(model, life_test(n, model.group_range[0], seed=n))
        assert max(found.error.max() for found in report.values()) <= 0.03


@pytest.mark.exhaustive
@pytest.mark.usefixtures("x64")
def test_transformations():
    (data,) = life_test(30, 1)
    direction = np.random.default_rng(1).normal(size=30)

    def log_bf(step):
        return jaxbf.gibf(GENEXP, Censored(data.time * (1 + step * direction), data.event)).log_bf[2, 0]

    steps = np.array([-1e-7, 1e-7, 0.1])
    expected = [log_bf(step) for step in steps]
    assert_allclose(optimised(jax.vmap(log_bf))(steps), expected, atol=1e-9)
    assert_allclose(jax.grad(log_bf)(0.0), (expected[1] - expected[0]) / 2e-7, atol=1e-3)
    assert "callback" not in jax.export.export(jax.jit(jax.grad(log_bf)), platforms=["cuda"])(0.0).mlir_module()


def test_options_and_subclasses_keep_their_meaning():
    @dataclass(frozen=True)
    class Changed(jaxbf.GammaMeans):
        def censored_marginals(self, lives, order):
            return super().censored_marginals(lives.weighted(np.array(0.9)), order)

    assert sequential_samples(GAMMA, Options(max_training_samples=50, subset_size=300), 1e9).budget.shared == (50, 300)
    assert sequential_samples(GAMMA, Options(order=64), 1e9).budget.shared is None
    assert sequential_samples(Changed(), Options(), 1e9).budget.shared is None
    assert sequential_samples(GAMMA, Options(), 100).budget.shared is None
