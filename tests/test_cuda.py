"""Everything lowers for CUDA, with no call back to the host. This needs no GPU, and says nothing of speed."""

import jax
import numpy as np
import pytest
from helpers import CASES, every_case

import jaxbf
from jaxbf._engine.batches import find_hardware
from jaxbf._studies.design import make_design
from jaxbf._studies.scenario_runner import ScenarioRunner

pytestmark = [pytest.mark.extended, pytest.mark.usefixtures("x64")]


# Their integrals search for a peak, and skip the steps that no data set needs.
WITH_CONDITIONALS = [CASES[name] for name in ("exponential", "weibull shape", "weibull scales", "inverse gaussian")]
WITH_CONDITIONALS += [CASES[name] for name in ("anova", "regression", "correlation", "meta")]
FAMILIES = {"binomial": jaxbf.Logistic, "poisson": jaxbf.LogLinear, "cox": jaxbf.ProportionalHazards}


def has_conditionals(case):
    return any(case is other for other in WITH_CONDITIONALS)


def assert_lowers(function, *args, conditionals=False):
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*args)
    assert exported.platforms == ("cuda",)
    # A conditional, or a call that is not inlined, would make a GPU wait for its host.
    for word in ("callback", "inlineable", *(() if conditionals else ("stablehlo.case", "stablehlo.if"))):
        assert word not in exported.mlir_module()


@every_case
def test_the_methods_and_their_gradients(case):
    leaves, structure = jax.tree.flatten((case.model, case.data()))

    def total(leaves, b):
        model, data = structure.unflatten(leaves)
        results = [getattr(jaxbf, method)(model, data) for method in case.methods()[1:]]
        return sum(result.log_bf[1, 0] for result in [jaxbf.fbf(model, data, b), *results])

    assert_lowers(jax.value_and_grad(total, (0, 1)), leaves, np.float64(0.8), conditionals=has_conditionals(case))


def assert_study_lowers(case, censoring=None):
    options = {"methods": case.methods(), "precision": "float32", "censoring": censoring}
    design = make_design(case.model, case.truth, case.sizes, seed=0, **options)
    runner = ScenarioRunner(design, design.cells[0], find_hardware(1 << 33)._replace(is_cpu=False))
    assert_lowers(runner.compose, np.array([[0, 9]]), conditionals=bool(censoring) or has_conditionals(case))
    return runner


@every_case
def test_a_study(case):
    if case.truth is None:
        pytest.skip("Estimates are not drawn.")
    assert assert_study_lowers(case).step > 4096


def test_a_censored_study():
    assert_study_lowers(CASES["weibull scales"], jaxbf.CensorAt(1.0))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_study_of_a_generalized_regression(family):
    design = make_design(jaxbf.Regression(family=family), FAMILIES[family]([0.5, 0]), 30, seed=0, methods=None)
    runner = ScenarioRunner(design, design.cells[0], find_hardware(1 << 33)._replace(is_cpu=False))
    assert_lowers(runner.compose, np.array([[0, 9]]))
