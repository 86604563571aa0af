"""Enumeration in tiles, the median without a sort, and random subsets."""

import functools
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MODELS, draw
from numpy.testing import assert_allclose
from scipy import special

import jaxbf
from jaxbf._checks import check_inputs
from jaxbf._engine.layout import Target
from jaxbf._factors.problem import Problem
from jaxbf._families import shapes, survival
from jaxbf._protocol.mathematics import Marginals, TrainingMarginals
from jaxbf._training import group_subsets
from jaxbf._training.scheme import ModelData
from jaxbf._training.streaming import StreamingAverages

NORMAL = MODELS["normal"]


@dataclass(frozen=True)
class Identity(jaxbf.Model):
    """Its log training ratios are the data, and its other marginals cancel."""

    group_range, union, diverges_if_constant = (1, 1), (1,), "never"

    def hypotheses(self, names):
        return "one", "other"

    def training_sizes(self, groups):
        return (1,)

    def smallest_count(self, n):
        return 0

    def log_marginals(self, sample, b, order):
        return Marginals(jnp.zeros(2), 0.0)

    def training_marginals(self, sample, features):
        return TrainingMarginals((features[0][0], 0.0), 0.0)


@pytest.mark.parametrize("in_memory_up_to", [0, 1 << 19])
@pytest.mark.parametrize("n", [70_000, 70_001])
def test_the_median_is_exact_on_awkward_values(n, in_memory_up_to, monkeypatch):
    """More values than the buffer holds. The last kinds mislead the pilot, which takes every few lanes."""
    monkeypatch.setattr(group_subsets, "MOST_RATIOS", in_memory_up_to)
    rng, place = np.random.default_rng(0), np.arange(n)
    kinds = [
        rng.normal(size=n),
        rng.standard_cauchy(n) ** 9,
        rng.integers(3, size=n) - 1.0,
        np.where(place < n // 2, -2.0, 3.0),
        np.full(n, 2.5),
        1 + place * 2.0**-52,
        np.where(rng.random(n) < 0.4, -1e300, 1e300 * rng.random(n)),
        *(rng.random(n) + side * 9 * (place % -(-n // 64) % 2 == 0) * (rng.random(n) < 0.9) for side in (1, -1)),
        *(rng.random(n) + side * 9 * np.isin(place % 1094, np.arange(27) * 1094 // 27) for side in (1, -1)),
    ]
    for values in kinds:
        middle = np.sort(values)[[(n - 1) // 2, n // 2]]
        assert_allclose(
            jaxbf.mibf(Identity(), values).log_bf[1, 0], np.logaddexp(*middle) - np.log(2), rtol=1e-15, atol=3e-16
        )


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("is_cpu", [True, False], ids=["cpu", "gpu"])
def test_each_layout_gives_the_averages_of_the_closed_form(is_cpu):
    data = [np.round(x, 1) for x in draw(NORMAL, (7, 9, 8))]
    problem = Problem(check_inputs(NORMAL, data))
    scheme = problem.training_scheme(traced=True)
    plan, scope = scheme.counts, scheme.bounds

    @jax.jit
    def train(observed):
        streaming = StreamingAverages(scope, ("geometric", "mean", "median"), Target(is_cpu), observed)
        run = functools.partial(streaming.run, observed, plan, jnp.int64(0))
        return streaming.as_kernel(run)(streaming.buffer())[0]

    found = train(ModelData(problem.model, *problem.prepared[:2]))

    c, g = np.zeros((2, 3, 21, 36, 28))
    for axis, x in enumerate(data):
        i, j = np.triu_indices(len(x), 1)
        shape = np.roll([-1, 1, 1], axis)
        c[axis], g[axis] = (x[i] + x[j]).reshape(shape) / 2, abs(x[i] - x[j]).reshape(shape) / 2
    c, g = c[:, (g > 0).all(0)], g[:, (g > 0).all(0)]
    one, other = [0, 0, 1], [1, 2, 2]
    top = (g[one] * g[other] * (c[one] - c[other]) ** 2).sum(0) + (g[one] + g[other]).prod(0) * g.sum(0)
    integral = np.pi * top / g.prod(0) / ((c[one] - c[other]) ** 2 + (g[one] + g[other]) ** 2).prod(0)
    ratios = 1 / (g**2 + (c - 1.5) ** 2).prod(0) / integral

    assert found.used == len(ratios) < 21 * 36 * 28
    mean, median, geometric = (found.corrections[name].log_value[0] for name in ("mean", "median", "geometric"))
    assert_allclose(median - mean, np.log(np.median(ratios) / ratios.mean()), atol=1e-12)
    assert_allclose(geometric - mean, np.log(ratios).mean() - np.log(ratios.mean()), atol=1e-12)


@pytest.mark.extended
@pytest.mark.routinely("normal")
@pytest.mark.parametrize("name", ["normal", "gamma"])
def test_a_random_subset_has_an_honest_error(name):
    model = MODELS[name]
    data = [np.round(x, 1) + 0.1 for x in draw(model, (14, 15))]
    exact = jaxbf.analyze(model, data)
    reports = [jaxbf.analyze(model, data, max_training_samples=10, subset_size=3000, seed=s) for s in range(30)]
    assert "random subset" in reports[0].details().replace("\n", " ")
    for method in ("aibf", "mibf", "gibf"):
        misses = np.array([(r[method].log_bf - exact[method].log_bf)[1, 0] for r in reports])
        errors = np.array([r[method].error[1, 0] for r in reports])
        assert (abs(misses) < errors).all()
        assert 2.5 < errors.mean() / misses.std() < 8
        assert reports[0][method].subsampled and not exact[method].subsampled
    again = jaxbf.analyze(model, data, max_training_samples=10, subset_size=3000, seed=3)
    assert (again["mibf"].log_bf == reports[3]["mibf"].log_bf).all()


@pytest.mark.extended
def test_the_count_of_training_samples_can_exceed_int64():
    data = draw(NORMAL, (25,) * 9)
    result = jaxbf.gibf(NORMAL, data, subset_size=20_000)
    expected = jaxbf.reference.gibf(NORMAL, data, subset_size=2000)
    assert result.training_total == pytest.approx(math.comb(25, 2) ** 9) and result.training_total > 2**63
    assert abs(result.log_bf - expected.log_bf)[1, 0] < (result.error + expected.error)[1, 0] < 0.3


@pytest.mark.parametrize("name", ["normal", pytest.param("lognormal", marks=pytest.mark.extended)])
def test_five_groups_match_the_reference(name):
    assert jaxbf.reference.check(MODELS[name], draw(NORMAL, (3, 3, 4, 3, 2)))


def tied_and_close(model, sizes):
    """Rounded data, to which a few pairs are added that are nearly tied."""
    data = [np.round(x, 1) + 0.1 for x in draw(model, sizes)]
    return [np.append(x, x[:2] * (1 + 1e-9)) for x in data]


@pytest.mark.extended
@pytest.mark.routinely("lognormal")
@pytest.mark.parametrize(("name", "sizes"), [("normal", (19, 4, 21)), ("lognormal", (22, 5)), ("genexp", (70,))])
def test_samples_in_memory_give_what_the_streaming_loop_does(name, sizes, monkeypatch):
    model, data = MODELS[name], tied_and_close(MODELS[name], sizes)
    monkeypatch.setattr(group_subsets, "MOST_RATIOS", 1 << 30)
    found = jaxbf.analyze(model, data)
    monkeypatch.setattr(group_subsets, "MOST_RATIOS", 0)
    for method, expected in jaxbf.analyze(model, data).items():
        assert (abs(found[method].log_bf - expected.log_bf) <= expected.error).all()
        assert_allclose(found[method].error, expected.error, rtol=1e-6)
        assert (found[method].status, found[method].training_left_out) == (expected.status, expected.training_left_out)


@pytest.mark.extended
@pytest.mark.usefixtures("x64")
def test_a_mapped_median_and_a_study_give_that_of_one_analysis():
    model, data = MODELS["genexp"], np.round(np.random.default_rng(0).gamma(2, size=(5, 9)), 1) + 0.1
    mapped = jax.jit(jax.vmap(lambda x: jaxbf.mibf(model, x, order=128)))(data)
    study = jaxbf.simulate(model, jaxbf.GenExp(0.3), 11, 5, methods="mibf", order=128)
    for row, x in enumerate(data):
        expected = jaxbf.mibf(model, x)
        assert (abs(mapped.log_bf[row] - expected.log_bf) <= mapped.error[row] + expected.error).all()
        assert mapped.training_left_out[row] == expected.training_left_out
        assert_allclose(study.log_bf["mibf"][row], jaxbf.mibf(model, study.data(row)).log_bf, atol=1e-10)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("groups", [2, pytest.param(3, marks=pytest.mark.exhaustive), 5])
def test_the_fixed_rules_for_training_samples_keep_their_error(groups):
    rng, step = np.random.default_rng(groups), 0.04
    s = np.arange(-30, 6, step)[:, None]
    for blocks, size in ((1, 2 * groups), (groups, 2)):
        y = rng.normal(size=(blocks, size, 50)) * np.exp(rng.normal(size=(blocks, size, 50)) * np.linspace(0, 5, 50))
        centred = y - y.mean(axis=1, keepdims=True)
        k = np.exp(s) / np.sqrt((centred**2).sum(axis=(0, 1)))
        logs = blocks * (size - 1) * np.log(k) - size * sum(special.logsumexp(k[:, None] * c, axis=1) for c in centred)
        true = special.logsumexp(logs, axis=0) + np.log(step) + blocks * special.gammaln(size)
        found = jax.jit(survival.log_few_lifetimes)([list(block) for block in y])
        assert abs(found - true).max() < survival.FEW_LIFETIMES_ERROR

        log_means = np.linspace(-10, 20, 50) + rng.normal(size=(blocks, 50))
        z = size / 2 * np.exp(s - log_means[:, None])
        bessel = np.log(np.pi / 2 * (special.ive(-0.25, z) + special.ive(0.25, z))) - log_means[:, None] / 2
        true = special.logsumexp(groups * (s + np.log(2)) - np.exp(s) + bessel.sum(axis=0), axis=0) + np.log(step)
        found = jax.jit(shapes.log_few_values, static_argnums=0)(size, list(log_means), np.ones(50))
        assert abs(found - true).max() < blocks * shapes.FEW_VALUES_ERROR
