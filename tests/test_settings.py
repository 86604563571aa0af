"""The user's JAX settings and devices change no result."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import strict
from numpy.testing import assert_allclose

import jaxbf
from jaxbf import quadrature, reference

pytestmark = pytest.mark.usefixtures("x64")
MODEL, DATA = jaxbf.NormalCommonMean(0), np.array([1.0, 2.5, 1.7, 0.4, -0.3])


def test_calls_and_transformations_under_strict_promotion():
    def chance(x):
        return jaxbf.fbf(MODEL, x).posterior([1, 3])[1]

    def expected(x):
        return 1 / (1 + np.exp(-reference.fbf(MODEL, x).log_bf[1, 0]) / 3)

    step = 1e-5 * np.eye(5)[0]
    with strict():
        assert_allclose([chance(DATA), jax.jit(chance)(DATA)], expected(DATA))
        assert_allclose(jax.vmap(chance)(np.stack([DATA, DATA + 1])), [expected(DATA), expected(DATA + 1)])
        assert_allclose(jax.grad(chance)(DATA)[0], (expected(DATA + step) - expected(DATA - step)) / 2e-5, rtol=1e-5)


def test_posterior_under_strict_promotion():
    result = jaxbf.BayesFactors(jnp.log(jnp.array([[[1, 0.5], [2, 1]]] * 3, jnp.float32)), 0.0, 0)
    with strict():
        for found in (result.posterior([1, 3]), jax.jit(result.posterior)(np.array([1, 3]))):
            assert_allclose(found, [[1 / 7, 6 / 7]] * 3, rtol=1e-6)


@pytest.mark.parametrize(
    ("integrate", "mass"),
    [
        (lambda a: quadrature.log_integrate_line(lambda x: -a * x**2, 0, 1), np.sqrt(np.pi / 2)),
        (lambda a: quadrature.log_integrate_plateau(lambda x: -a * x**2, -2, 2), np.sqrt(np.pi / 2)),
        (lambda a: quadrature.log_integrate_half_line(lambda x: -a * x, 2), 0.5),
    ],
)
def test_quadrature_under_strict_promotion(integrate, mass):
    with strict():
        value, slope = jax.jit(jax.value_and_grad(jax.jit(lambda a: integrate(a)[0])))(2.0)
    assert_allclose([value, slope], [np.log(mass), -0.5 if mass == 0.5 else -0.25], rtol=1e-6)


def test_a_study_under_strict_promotion():
    with strict():
        study = jaxbf.simulate(MODEL, jaxbf.Normal(), 5, 50, methods="fbf", tolerance=1e-9)
        assert_allclose(study.log_bf["fbf"][7], reference.fbf(MODEL, study.data(7)).log_bf, atol=1e-9)


@pytest.mark.parametrize("partitionable", [True, False])
def test_the_random_subset_is_that_of_format_1(partitionable):
    """The value is from version 0.1.0 under JAX's defaults."""
    with jax.threefry_partitionable(partitionable):
        result = jaxbf.gibf(
            jaxbf.NormalMean(0), np.sin(np.arange(40.0)) + 0.3, max_training_samples=100, subset_size=200, seed=3
        )
    assert result.subsampled and result.log_bf[1, 0] == pytest.approx(3.334693553423317, abs=1e-10)


@pytest.mark.parametrize("platform", ["tpu", "METAL"])
def test_devices_without_float64_are_refused(monkeypatch, platform):
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [SimpleNamespace(platform=platform)])
    for call in (lambda: jaxbf.fbf(MODEL, DATA), lambda: jaxbf.simulate(MODEL, jaxbf.Normal(), 5)):
        with pytest.raises(jaxbf.InputError, match=f"{platform} device lacks.*JAX_PLATFORMS=cpu"):
            call()
