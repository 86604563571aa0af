"""Gradients are right, and all lowers for CUDA with no call back to the host. That says nothing of a GPU's speed."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from helpers import CASES, STUDIES, strict

import jaxbf
from jaxbf._engine import layout
from jaxbf._engine.batches import find_hardware
from jaxbf._studies.design import make_design
from jaxbf._studies.running.scenario_runner import ScenarioRunner

pytestmark = [pytest.mark.extended, pytest.mark.usefixtures("x64")]


# Their integrals search for a peak, and skip the steps that no data set needs.
WITH_CONDITIONALS = [CASES[name] for name in ("exponential", "weibull shape", "weibull scales", "inverse gaussian")]
WITH_CONDITIONALS += [CASES[name] for name in ("lifetime", "anova", "regression", "correlation", "meta")]
FAMILIES = {"binomial": jaxbf.Logistic, "poisson": jaxbf.LogLinear, "cox": jaxbf.ProportionalHazards}


def has_conditionals(case):
    return any(case is other for other in WITH_CONDITIONALS)


def assert_waits_for_no_host(traced, conditionals=False):
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    # A conditional, or a call that is not inlined, would make a GPU wait for its host.
    for word in ("callback", "inlineable", *(() if conditionals else ("stablehlo.case", "stablehlo.if"))):
        assert word not in text


def assert_lowers(function, *args, conditionals=False):
    assert_waits_for_no_host(jax.jit(function).trace(*args), conditionals)


@pytest.fixture
def gpu_layout(monkeypatch):
    """JAX keeps traces apart by the default device, so naming one keeps these from the other tests."""
    monkeypatch.setattr(layout, "default_device", lambda: SimpleNamespace(platform="gpu"))
    with jax.default_device(jax.devices()[0]):
        yield


@pytest.mark.routinely("normal", "anova", "exponential", "meta")
@pytest.mark.parametrize("case", [pytest.param(case, id=name) for name, case in CASES.items() if name != "factorial"])
@pytest.mark.usefixtures("gpu_layout")
def test_the_gradient_matches_differences(case):
    """One trace, under strict promotion, serves CUDA and the CPU. `test_properties` differentiates the CPU's loops."""
    methods, rng = case.methods(), np.random.default_rng(2)
    point, structure = jax.tree.flatten((case.model, case.data(), np.float64(0.8)))
    # Counts and sample sizes stay whole numbers, and a covariance stays symmetric.
    direction = [rng.normal(size=np.shape(x)) * (not np.ndim(x) or (x % 1 != 0).any()) for x in point]

    def total(point):
        model, data, b = structure.unflatten(point)
        results = [jaxbf.fbf(model, data, b), *(getattr(jaxbf, method)(model, data) for method in methods[1:])]
        return sum(result.log_bf[-1, 0] for result in results)

    def moved(step):
        with jax.default_device(None):
            return total([x + step * d for x, d in zip(point, direction, strict=True)])

    with strict():
        traced = jax.jit(jax.grad(total)).trace(point)
    assert_waits_for_no_host(traced, has_conditionals(case))
    slope = sum(map(np.vdot, traced.lower().compile()(point), direction))
    assert slope == pytest.approx(float(moved(1e-6) - moved(-1e-6)) / 2e-6, rel=2e-6)


@pytest.mark.parametrize("name", ["normal", "anova", "meta"])
def test_batches_of_gradients_trace_under_strict_promotion(name):
    """Around a jit, JAX runs the rules for derivatives and batches after jaxbf's call has returned."""
    case, data = CASES[name], CASES[name].data()
    total = jax.jit(lambda data: sum(getattr(jaxbf, m)(case.model, data).log_bf[1, 0] for m in case.methods()[:2]))
    with strict():
        slopes = jax.eval_shape(jax.vmap(jax.grad(total)), jax.tree.map(lambda x: np.stack([x, x]), data))
    for slope, x in zip(jax.tree.leaves(slopes), jax.tree.leaves(data), strict=True):
        assert (slope.shape, slope.dtype) == ((2, *np.shape(x)), np.float64)


def assert_study_lowers(case, censoring=None):
    options = {"methods": case.methods(), "precision": "float32", "censoring": censoring}
    design = make_design(case.model, case.truth, case.sizes, seed=0, **options)
    return lowered(design, conditionals=bool(censoring) or has_conditionals(case))


def lowered(design, conditionals=False):
    """Lower every program that a study of this design may run. The tables are fitted beforehand, on the CPU."""
    runner = ScenarioRunner(design, design.cells[0], find_hardware(1 << 33)._replace(is_cpu=False))
    on_cpu = ScenarioRunner(design, design.cells[0], find_hardware())
    settings = {repr(look): on_cpu._setting(look) for look in design.cells[0].looks}
    runner._setting = lambda look, *_: settings[repr(look)]
    run = runner.look_by_look if design.cells[0].stop else runner.at_once if runner.whole_room else runner.by_stages
    assert_lowers(lambda spans: run(spans, 0), np.array([[0, 9]]), conditionals=conditionals)
    return runner


def test_a_batch_in_one_program_and_a_sequential_design():
    assert lowered(make_design(jaxbf.Anova(), jaxbf.Normal(), (9, 9), seed=0, methods="fbf")).whole_room
    lowered(make_design(jaxbf.Anova(), jaxbf.Normal(), (9, 9), seed=0, methods="fbf", stop=jaxbf.StopAt(3)))


@pytest.mark.routinely("normal", "anova", "poisson", "weibull scales", "factorial")
@pytest.mark.parametrize("case", STUDIES.values(), ids=STUDIES)
def test_a_study(case):
    assert assert_study_lowers(case).step > 4096


def test_a_censored_study():
    assert_study_lowers(CASES["weibull scales"], jaxbf.CensorAt(1.0))


@pytest.mark.routinely("binomial")
@pytest.mark.parametrize("family", FAMILIES)
def test_a_study_of_a_generalized_regression(family):
    design = make_design(jaxbf.Regression(family=family), FAMILIES[family]([0.5, 0]), 30, seed=0, methods=None)
    lowered(design)
