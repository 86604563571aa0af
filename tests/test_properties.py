"""What must hold for every model and method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import CASES, MODELS, draw, every_case, in_unit, log_bfs, summary_of
from numpy.testing import assert_allclose

import jaxbf
from jaxbf._checks import check_inputs
from jaxbf._factors.core import allowance
from jaxbf._factors.problem import Problem
from jaxbf._protocol.capabilities import ConventionalPrior, has_quick_rule
from jaxbf._protocol.mathematics import defines


def test_the_table_holds_every_built_in_test():
    assert {type(case.model).__name__ for case in CASES.values()} == set(
        name
        for name in jaxbf.__all__
        if name != "Model" and isinstance(getattr(jaxbf, name), type) and issubclass(getattr(jaxbf, name), jaxbf.Model)
    )


@every_case
def test_the_table_has_each_model_s_scheme_and_capabilities(case):
    known = {"summary": "summary_statistics", "by-group": "weighted", "adjustment": "adjusted_marginals"}
    known |= {"censoring": "censored_marginals"}
    found = [name for name, member in known.items() if defines(case.model, member)]
    found += ["jzs"] * isinstance(case.model, ConventionalPrior)
    assert found + ["quick"] * has_quick_rule(case.model, 2, False) == case.capabilities.split()
    if case.scheme is None:
        assert "mibf" not in case.methods()
    else:
        assert type(Problem(check_inputs(case.model, case.data())).training_scheme()).__name__ == case.scheme


def mapped(function, data):
    """The data with the function applied to every array, each of which has a row for each observation."""
    return jax.tree.map(lambda x: function(np.asarray(x)), data)


def in_other_unit(case, unit):
    """The data and the hypotheses in another unit. Counts have none, but their exposures do."""
    data = case.data()
    if isinstance(data, jaxbf.FitSummary):
        return case.model, jaxbf.FitSummary(data.estimate * unit, data.covariance * unit**2, data.n)
    if case.model.data_kind.sizes_are_counts:
        return case.model, [jaxbf.Counts(x, np.full(len(x), unit)) for x in data]
    return in_unit(case.model, unit), mapped(lambda x: x * unit, data)


def cases_but(*names):
    return pytest.mark.parametrize("case", [pytest.param(c, id=name) for name, c in CASES.items() if name not in names])


@pytest.mark.extended
@every_case
def test_the_reference_path_agrees_despite_ties(case):
    data = case.data()
    if case.given is None:
        data = mapped(lambda x: np.round(x, 1) + 0.1 * (not case.model.data_kind.sizes_are_counts), data)
        data[0] = mapped(lambda x: x[[0, 0, *range(2, len(x))]], data[0])
    agreement = jaxbf.reference.check(case.model, data)
    assert agreement, agreement
    is_sampled = bool(allowance(check_inputs(case.model, data).model, "jzs"))
    assert all(row.difference < (0.005 if is_sampled and row.method == "jzs" else 1e-8) for row in agreement.rows)


@pytest.mark.extended
@cases_but("proportions")
def test_the_unit_does_not_matter(case):
    for unit in (100, 1e-150, 1e150):
        assert_allclose(log_bfs(*in_other_unit(case, unit)), log_bfs(case.model, case.data()), atol=1e-9)


@pytest.mark.parametrize("model", [m for m in MODELS.values() if not m.positive], ids=repr)
def test_a_shift_does_not_matter(model):
    data, shift = [np.round(x * 1024) / 1024 for x in draw(model)], 2.0**40
    shifted = jax.tree.map(lambda mu0: mu0 + shift, model)
    assert_allclose(log_bfs(shifted, [x + shift for x in data]), log_bfs(model, data), atol=1e-10)


@pytest.mark.extended
@cases_but("fitted")
def test_the_order_of_observations_does_not_matter(case):
    data = case.data()
    shuffled = mapped(lambda x: x[np.roll(np.arange(len(x))[::-1], 2)], data)
    assert_allclose(log_bfs(case.model, shuffled), log_bfs(case.model, data), atol=1e-10)


@pytest.mark.extended
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if len(case.sizes) > 1 and name != "regression"])
def test_the_order_of_groups_does_not_matter(name):
    model, data = CASES[name].model, CASES[name].data()
    if isinstance(data, jaxbf.FitSummary):
        expected = jaxbf.fbf(model, jaxbf.FitSummary({"a": 1.0, "b": 2.0}, np.diag([1.0, 3]), 9)).log_bf
        found = jaxbf.fbf(model, jaxbf.FitSummary({"b": 2.0, "a": 1.0}, np.diag([3.0, 1]), 9)).log_bf
    else:
        # With an even number of training samples, exchanging two hypotheses changes the median slightly.
        data = draw(model, (6, 3)) if name == "two means" else data
        expected, found = log_bfs(model, data), log_bfs(model, data[::-1])
    # Exchanging two means exchanges "below" and "above".
    assert_allclose(found[:, ::-1, ::-1] if name == "two means" else found, expected, atol=1e-10)


@cases_but("factorial")
def test_the_whole_likelihood_leaves_no_evidence(case):
    assert_allclose(jaxbf.fbf(case.model, case.data(), b=1).log_bf, 0, atol=1e-13)


@pytest.mark.parametrize("model", [m for m in MODELS.values() if m.summary_type], ids=repr)
def test_a_summary_equals_the_raw_data(model):
    data = draw(model)
    assert_allclose(jaxbf.fbf(model, summary_of(model, data)).log_bf, jaxbf.fbf(model, data).log_bf, atol=1e-11)


def test_the_aibf_is_the_eibf_of_nested_hypotheses():
    report = jaxbf.analyze(MODELS["gamma"], draw(MODELS["gamma"]))
    assert (report["aibf"].log_bf == report["eibf"].log_bf).all()


@pytest.mark.extended
@pytest.mark.usefixtures("x64")
def test_forward_and_reverse_derivatives_agree_under_vmap():
    x, y = draw(MODELS["normal"])

    def median(mu0):
        return jaxbf.mibf(jaxbf.NormalCommonMean(mu0), (x, y)).log_bf[1, 0]

    grid = jnp.array([0.5, 1.0, 2.0])
    forward = jax.jit(jax.vmap(jax.jacfwd(median)))(grid)
    assert_allclose(jax.jit(jax.grad(lambda grid: jax.vmap(median)(grid).sum()))(grid), forward, rtol=1e-12)
    assert_allclose(forward, [(median(m + 1e-6) - median(m - 1e-6)) / 2e-6 for m in grid], rtol=1e-6)
