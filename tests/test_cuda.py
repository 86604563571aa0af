"""Everything lowers for CUDA, with no call back to the host. This needs no GPU, and says nothing of speed."""

import jax
import numpy as np
import pytest
from helpers import TRUTHS, draw, every_model, methods_of

import jaxbf
from jaxbf._engine.batches import find_hardware
from jaxbf._studies.design import make_design
from jaxbf._studies.scenario_runner import ScenarioRunner

pytestmark = [pytest.mark.extended, pytest.mark.usefixtures("x64")]


def assert_lowers(function, *args):
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*args)
    assert exported.platforms == ("cuda",)
    # A conditional, or a call that is not inlined, would make a GPU wait for its host.
    for word in ("callback", "stablehlo.case", "stablehlo.if", "inlineable"):
        assert word not in exported.mlir_module()


@every_model
def test_every_method_and_its_gradient(model):
    def total(model, data, b):
        results = [getattr(jaxbf, method)(model, data) for method in methods_of(model)[1:]]
        return sum(result.log_bf[1, 0] for result in [jaxbf.fbf(model, data, b), *results])

    assert_lowers(jax.value_and_grad(total, (0, 1, 2)), model, draw(model), np.float64(0.8))


@every_model
def test_the_study_kernel(model):
    sizes = tuple(map(len, draw(model)))
    design = make_design(model, TRUTHS[type(model)], sizes, seed=0, methods=None, precision="float32")
    hardware = find_hardware(1 << 33)._replace(is_cpu=False)
    kernel = ScenarioRunner(design, design.cells[0], hardware)
    assert kernel.step > 4096
    assert_lowers(kernel.compose, np.array([[0, 9]]))
