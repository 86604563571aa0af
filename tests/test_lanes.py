"""The vmap that keeps the batch last agrees with JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import tuned_only
from jax import lax

from jaxbf._engine.batches import across_lanes
from jaxbf._engine.gate import Lanewise
from jaxbf._engine.sums import batch_max

pytestmark = pytest.mark.usefixtures("x64")
MATRIX = np.random.default_rng(1).normal(size=(3, 40))


def halvings(x):
    return lax.while_loop(lambda state: state[0] > 0.1, lambda state: (state[0] / 2, state[1] + 1), (x[0, 0] ** 2, 0))


def doublings(size, row):
    return lax.while_loop(lambda state: state[0] > 0.1, lambda state: (state[0] / 2, 2 * state[1]), (size, row))


FUNCTIONS = {
    "reductions": lambda x: (x.sum(), x.max(axis=0), x.min(axis=1), (x > 2).any(), (x > -2).all(axis=1), x.argmax(1)),
    "shapes": lambda x: (jnp.pad(x.T[::3], 1).ravel(), jnp.stack([x[0], MATRIX[0]]), x[::-1, None] * x),
    "products": lambda x: (MATRIX @ x[0], x @ MATRIX.T, MATRIX.T @ x, x @ x.T, jnp.einsum("ij,ij->i", x, x)),
    "long products": lambda x: (
        (long := jnp.tile(x, 5)[:, 7:]) @ long.T,
        long.T[:, 0] @ np.tile(MATRIX, 5).T[7:],
        jnp.einsum("ij,ji->i", long, long.T),
    ),
    "places": lambda x: (x[:, np.array([3, 1])], x[0, x[1].argmax()], x.at[1, 2].set(0), jnp.sort(x), x.cumsum(1)),
    "scan": lambda x: lax.scan(lambda state, row: ((state[1], state[1] + row), state[0]), (MATRIX[0], MATRIX[1]), x),
    "while": halvings,
    "while under vmap": lambda x: jax.vmap(doublings)(abs(x[:, 0]), x),
    "while of a common length": lambda x: jax.vmap(doublings)(np.array([0.3, 1.0, 9.0]), x),
    "cond": lambda x: (lax.cond(x[0, 0] > 0, jnp.sin, jnp.ones_like, x), lax.cond(True, jnp.ones_like, jnp.cos, x)),
    "common count": lambda x: lax.fori_loop(0, batch_max((x > 2).sum()), lambda i, total: total + x[0, i], 0.0),
    "library call": lambda x: jnp.linalg.cholesky(x @ x.T),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_gives_what_vmap_gives(name):
    x = np.random.default_rng(0).normal(size=(3, 40, 5))
    found, expected = jax.jit(lambda x: (across_lanes(FUNCTIONS[name])(x), jax.vmap(FUNCTIONS[name], -1, -1)(x)))(x)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-12, atol=1e-13, strict=True)


def test_it_keeps_custom_derivatives():
    x = np.array([0.5, 2.0])
    steep = jax.custom_jvp(lambda x: x)
    steep.defjvps(lambda tangent, _, x: 7 * tangent)
    assert jax.grad(lambda x: across_lanes(steep)(x).sum())(x).tolist() == [7, 7]


@tuned_only
def test_it_knows_which_results_are_the_same_in_every_lane():
    lanewise = Lanewise(
        lambda pair: (pair[0] + pair[1], 2 * pair[1], batch_max(pair[0] > 0)), (1.0, 1.0), (True, False)
    )
    assert lanewise.varying_results == (True, False, False)
