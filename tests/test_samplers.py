"""A sampler must draw from its key, and from nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxbf
from jaxbf._studies.truths.drawing import Streams, open_stream
from jaxbf._studies.truths.own_truths import Sampler

RNG = np.random.default_rng(0)


def simulate(sampler, replicates=10):
    return jaxbf.simulate(jaxbf.NormalCommonMean(0), sampler, (5, 5), replicates, methods="fbf")


def normal(key):
    return jax.random.normal(key, (5,))


def called_back(draw, key):
    return jax.pure_callback(
        draw, jax.ShapeDtypeStruct((2, 5), float), jax.random.key_data(key), vmap_method="sequential"
    )


@pytest.mark.parametrize(
    ("sampler", "named"),
    [
        (lambda key, _: [normal(key), stats.norm.rvs(size=5, random_state=RNG)], "other values in group 2 for"),
        (lambda key, _: [jnp.asarray(RNG.normal(size=5)) for _ in range(2)], "other values in group 1, 2 for"),
        (lambda key, _: [normal(key), RNG.normal() + normal(key)], "other values in group 2 for"),
        (lambda key, _: [normal(key), jnp.where(normal(key) > 4, RNG.normal(), normal(key))], "other values for"),
        (lambda key, _: list(called_back(lambda _: RNG.normal(size=(2, 5)), key)), "other values"),
        (lambda key, _: [normal(jax.random.key(0)), normal(jax.random.key(1))], "every replicate would be the same"),
        (lambda key, _: [jnp.arange(5.0) + 0 * normal(key)] * 2, "every replicate would be the same"),
    ],
)
def test_a_draw_outside_the_key_is_refused(sampler, named):
    with pytest.raises(jaxbf.InputError, match=rf"{named}.*jax\.random\.split\(key\)"):
        simulate(sampler)


@pytest.mark.extended
def test_a_fixed_group_is_named_and_kept():
    control = np.array([0.3, -1.0, 0.8, 1.4, -0.2])
    with pytest.warns(UserWarning, match="the same group control") as caught:
        study = simulate(lambda key, _: {"treated": normal(key), "control": control})
    assert [warning.filename for warning in caught] == [__file__]
    assert (study.data(7)[1] == control).all() and (study.data(7)[0] != study.data(6)[0]).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "sampler",
    [
        lambda key, _: list(jax.random.bernoulli(key, 0.001, (2, 5)).astype(float)),
        lambda key, _: list(called_back(lambda w: np.random.default_rng(np.asarray(w)).normal(size=(2, 5)), key)),
    ],
    ids=["rare events", "NumPy seeded from the key"],
)
@pytest.mark.usefixtures("x64")
def test_sound_samplers_pass(sampler):
    cell = Sampler(sampler)._describe(2) | {"sizes": [5, 5]}
    assert open_stream(cell, Sampler(sampler), Streams(0), False).source.blank(2, 20).values.shape == (2, 20)
