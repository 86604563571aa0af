"""Under jit and vmap, and with JAX's default precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MODELS, draw, every_model
from numpy.testing import assert_allclose

import jaxbf
from jaxbf import Status


@pytest.mark.extended
@pytest.mark.routinely("normal", "genexp")
@pytest.mark.usefixtures("x64")
@every_model
def test_one_bad_data_set_does_not_touch_its_neighbours(model):
    sets = [draw(model, seed=seed) for seed in range(5)]
    batch = [np.stack(group) for group in zip(*sets, strict=True)]
    batch[0][1, 2], batch[0][3, 0] = np.nan, -1.0
    for group in batch:
        group[2] = 3.0
    result = jax.jit(jax.vmap(lambda *groups: jaxbf.mibf(model, groups)))(*batch)
    assert list(result.status) == [0, Status.NOT_FINITE, Status.ZERO_VARIANCE, Status.NOT_POSITIVE * model.positive, 0]
    assert (np.isnan(result.log_bf).all(axis=(1, 2)) == (result.status != 0)).all()
    assert "NaN" in result.message
    for row in (0, 4):
        assert_allclose(result.log_bf[row], jaxbf.analyze(model, sets[row])["mibf"].log_bf, atol=1e-10)


@pytest.mark.usefixtures("x64")
def test_nested_vmap_over_fractions_and_null_values():
    data, fractions, grid = (draw(MODELS["normal"]), jnp.array([0.5, 0.01, 1.5, 0.2]), jnp.array([1.0, jnp.nan, 2.0]))

    def one(mu0, b):
        return jaxbf.fbf(jaxbf.NormalCommonMean(mu0), data, b)

    result = jax.vmap(jax.vmap(one, (None, 0)), (0, None))(grid, fractions)
    assert list(result.status[0]) == [0, Status.BAD_FRACTION, Status.BAD_FRACTION, 0]
    assert (result.status[1] == Status.BAD_PARAMETER).all()
    assert_allclose(result.log_bf[2, 3], one(2.0, 0.2).log_bf, atol=1e-12)
    assert_allclose(result.posterior([1, 3])[2, 3], one(2.0, 0.2).posterior([1, 3]), atol=1e-12)


@pytest.mark.usefixtures("x64")
def test_a_jit_that_closes_over_everything():
    model, data = MODELS["normal"], draw(MODELS["normal"])
    assert_allclose(jax.jit(lambda: jaxbf.aibf(model, data).log_bf)(), jaxbf.aibf(model, data).log_bf, atol=1e-12)


def test_default_precision_gives_numpy_float64():
    assert not jax.config.jax_enable_x64
    result = jaxbf.fbf(MODELS["normal"], draw(MODELS["normal"]))
    assert (type(result.log_bf), result.log_bf.dtype) == (np.ndarray, np.float64)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_a_transformation_in_float32_names_the_fix(transform):
    with pytest.raises(jaxbf.PrecisionError, match="jax_enable_x64"):
        transform(lambda b: jaxbf.fbf(MODELS["normal"], draw(MODELS["normal"]), b).log_bf[1, 0])(0.5)
