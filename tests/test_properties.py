"""What must hold for every model and method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import CASES, MODELS, draw, every_case, every_model, in_unit, log_bfs, summary_of
from numpy.testing import assert_allclose

import jaxbf
from jaxbf._factors.problem import Problem
from jaxbf._inputs.checks import check_inputs
from jaxbf._protocol.capabilities import Adjustment, Censoring, ConventionalPrior, FractionsByGroup, SummaryInput, has
from jaxbf._protocol.quick import has_quick_rule


def test_the_table_holds_every_built_in_test():
    assert {type(case.model).__name__ for case in CASES.values()} == set(
        name
        for name in jaxbf.__all__
        if name != "Model" and isinstance(getattr(jaxbf, name), type) and issubclass(getattr(jaxbf, name), jaxbf.Model)
    )


@every_case
def test_the_table_has_each_model_s_scheme_and_capabilities(case):
    known = {"summary": SummaryInput, "by-group": FractionsByGroup, "adjustment": Adjustment, "censoring": Censoring}
    known |= {"jzs": ConventionalPrior}
    found = [name for name, capability in known.items() if has(case.model, capability)]
    assert found + ["quick"] * has_quick_rule(case.model, 2, False) == case.capabilities.split()
    if case.scheme is None:
        assert "mibf" not in case.methods()
    else:
        assert type(Problem(check_inputs(case.model, case.data())).training_scheme()).__name__ == case.scheme


@every_model
def test_the_reference_path_agrees(model):
    data = [np.round(group, 1) + 0.1 for group in draw(model)]
    data[0][1] = data[0][0]
    agreement = jaxbf.reference.check(model, data)
    assert agreement, agreement
    assert max(row.difference for row in agreement.rows) < 1e-8


@every_model
@pytest.mark.parametrize("unit", [100, 1e-150, 1e150])
def test_the_unit_does_not_matter(model, unit):
    data = draw(model)
    assert_allclose(log_bfs(in_unit(model, unit), [x * unit for x in data]), log_bfs(model, data), atol=1e-9)


@pytest.mark.parametrize("model", [m for m in MODELS.values() if not m.positive], ids=repr)
def test_a_shift_does_not_matter(model):
    data, shift = [np.round(x * 1024) / 1024 for x in draw(model)], 2.0**40
    shifted = jax.tree.map(lambda mu0: mu0 + shift, model)
    assert_allclose(log_bfs(shifted, [x + shift for x in data]), log_bfs(model, data), atol=1e-10)


@every_model
def test_the_order_of_observations_does_not_matter(model):
    data, rng = draw(model), np.random.default_rng(1)
    assert_allclose(log_bfs(model, [rng.permutation(x) for x in data]), log_bfs(model, data), atol=1e-10)


@pytest.mark.parametrize("model", [m for m in MODELS.values() if m.group_range[1] is None], ids=repr)
@pytest.mark.extended
def test_the_order_of_groups_does_not_matter(model):
    data = draw(model, (4, 4, 4))
    assert_allclose(log_bfs(model, data[::-1]), log_bfs(model, data), atol=1e-10)


@every_model
def test_the_whole_likelihood_leaves_no_evidence(model):
    assert_allclose(jaxbf.fbf(model, draw(model), b=1).log_bf, 0, atol=1e-13)


@pytest.mark.parametrize("model", [m for m in MODELS.values() if m.summary_type], ids=repr)
def test_a_summary_equals_the_raw_data(model):
    data = draw(model)
    assert_allclose(jaxbf.fbf(model, summary_of(model, data)).log_bf, jaxbf.fbf(model, data).log_bf, atol=1e-11)


def test_the_aibf_is_the_eibf_of_nested_hypotheses():
    report = jaxbf.analyze(MODELS["gamma"], draw(MODELS["gamma"]))
    assert (report["aibf"].log_bf == report["eibf"].log_bf).all()


@pytest.mark.usefixtures("x64")
@every_model
@pytest.mark.extended
def test_gradients_match_finite_differences(model):
    data, rng = draw(model), np.random.default_rng(2)
    point = (model, data, np.float64(0.8))
    direction = jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), point)

    methods = next(case for case in CASES.values() if case.model is model).methods()

    def total(model, data, b):
        results = [getattr(jaxbf, method)(model, data) for method in methods[1:]]
        return sum(result.log_bf[-1, 0] for result in [jaxbf.fbf(model, data, b), *results])

    def moved(step):
        model, data, b = jax.tree.map(lambda x, d: x + step * d, point, direction)
        return sum(r.log_bf[-1, 0] for m, r in jaxbf.analyze(model, data, b=b).items() if m in methods)

    gradient = jax.jit(jax.grad(total, (0, 1, 2)))(*point)
    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, direction)))
    assert_allclose(slope, (moved(1e-6) - moved(-1e-6)) / 2e-6, rtol=2e-6)


@pytest.mark.usefixtures("x64")
def test_forward_and_reverse_derivatives_agree_under_vmap():
    x, y = draw(MODELS["normal"])

    def median(mu0):
        return jaxbf.mibf(jaxbf.NormalCommonMean(mu0), (x, y)).log_bf[1, 0]

    grid = jnp.array([0.5, 1.0, 2.0])
    forward = jax.jit(jax.vmap(jax.jacfwd(median)))(grid)
    assert_allclose(jax.jit(jax.grad(lambda grid: jax.vmap(median)(grid).sum()))(grid), forward, rtol=1e-12)
    assert_allclose(forward, [(median(m + 1e-6) - median(m - 1e-6)) / 2e-6 for m in grid], rtol=1e-6)
