"""Enumeration in blocks, the median without a sort, and random subsets."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MODELS, draw
from numpy.testing import assert_allclose

import jaxbf
from jaxbf._factors import evaluate, selection
from jaxbf._factors.plan import Layout, make_plan
from jaxbf._inputs.checks import check_inputs

NORMAL = MODELS["normal"]


@pytest.mark.usefixtures("x64")
def test_selection_is_exact_on_awkward_values():
    @jax.jit
    def ranked(values, rank):
        def split_at(threshold):
            return selection.split(values, threshold, True)

        return selection.select(split_at, rank, len(values), jnp.array(0.0), jnp.array(1e-3), True)

    rng, n = np.random.default_rng(0), 1000
    kinds = [
        rng.normal(size=n),
        rng.standard_cauchy(n) ** 9,
        rng.integers(3, size=n) - 1.0,
        np.full(n, 2.5),
        1 + np.arange(n) * 2.0**-52,
        np.where(rng.random(n) < 0.4, -np.inf, 1e300 * rng.random(n)),
    ]
    for values in kinds:
        for rank in (0, 1, 499, 500, n - 2):
            assert list(ranked(values, rank)) == list(np.sort(values)[rank : rank + 2])


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("stored", [1 << 20, 300], ids=["stored", "recomputed"])
def test_small_blocks_give_the_same_averages(stored):
    data = [np.round(x, 1) for x in draw(NORMAL, (7, 9, 8))]
    checked = check_inputs(NORMAL, data)
    plan = make_plan(checked.sizes, (2, 2, 2), layout=Layout(block=500, batch=500, stored=stored))
    assert plan.blocks > 10
    found = evaluate.train(checked.model, evaluate.prepared_data(checked), 0, plan, ("aibf", "mibf", "gibf"))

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

    assert (found.used, found.left_out) == (len(ratios), 21 * 36 * 28 - len(ratios))
    assert found.left_out > 0
    mean, median, geometric = (found.corrections[name].log_value[0] for name in ("mean", "median", "geometric"))
    assert_allclose(median - mean, np.log(np.median(ratios) / ratios.mean()), atol=1e-12)
    assert_allclose(geometric - mean, np.log(ratios).mean() - np.log(ratios.mean()), atol=1e-12)


@pytest.mark.parametrize("name", ["normal", "gamma"])
def test_a_random_subset_has_an_honest_error(name):
    model = MODELS[name]
    data = [np.round(x, 1) + 0.1 for x in draw(model, (14, 15))]
    exact = jaxbf.analyze(model, data)
    reports = [jaxbf.analyze(model, data, max_training_samples=10, subset_size=3000, seed=s) for s in range(30)]
    assert "random subset" in str(reports[0]).replace("\n", " ")
    for method in ("aibf", "mibf", "gibf"):
        misses = np.array([(r[method].log_bf - exact[method].log_bf)[1, 0] for r in reports])
        errors = np.array([r[method].error[1, 0] for r in reports])
        assert (abs(misses) < errors).all()
        assert 2.5 < errors.mean() / misses.std() < 8
        assert reports[0][method].subsampled and not exact[method].subsampled
    again = jaxbf.analyze(model, data, max_training_samples=10, subset_size=3000, seed=3)
    assert (again["mibf"].log_bf == reports[3]["mibf"].log_bf).all()


def test_the_count_of_training_samples_can_exceed_int64():
    data = draw(NORMAL, (25,) * 9)
    result = jaxbf.gibf(NORMAL, data, subset_size=20_000)
    expected = jaxbf.reference.gibf(NORMAL, data, subset_size=2000)
    assert result.training_total == pytest.approx(math.comb(25, 2) ** 9) and result.training_total > 2**63
    assert abs(result.log_bf - expected.log_bf)[1, 0] < (result.error + expected.error)[1, 0] < 0.3


@pytest.mark.parametrize("name", ["normal", "lognormal"])
def test_five_groups_match_the_reference(name):
    assert jaxbf.reference.check(MODELS[name], draw(NORMAL, (3, 3, 4, 3, 2)))
