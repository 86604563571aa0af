"""Each rule for the probability of a region, against closed forms and the SciPy path."""

import math

import jax
import numpy as np
import pytest

import jaxbf
from jaxbf import reference

NAMES = list("abcdefghijkl")


def summary(means, n=10):
    k = len(means)
    return jaxbf.NormalSummary(np.resize(n, k), np.array(means, float), np.linspace(1, 2, k), NAMES[:k])


def assert_agrees(model, data, method="fbf", tolerance=1e-7):
    found, expected = (getattr(path, method)(model, data) for path in (jaxbf, reference))
    assert found.status == 0
    assert (abs(found.log_bf - expected.log_bf) <= found.error + expected.error).all()
    assert (found.error <= tolerance * np.maximum(1, abs(found.log_bf))).all()


@pytest.mark.routinely("a > b > c > d-4", "(a, b) > (c, d)-4")
@pytest.mark.parametrize(
    ("text", "k", "share"),
    [
        ("a > b > c > d", 4, 1 / 24),
        (" > ".join(NAMES), 12, 1 / math.factorial(12)),
        pytest.param("(a, b) > (c, d)", 4, 1 / 6, marks=pytest.mark.extended),
        pytest.param("(a, b) > (c, d, e)", 5, 1 / 10, marks=pytest.mark.extended),
        pytest.param("(a, b, c, d, e, f) > -1000", 6, 1 / 64, marks=pytest.mark.extended),
    ],
)
def test_an_ordering_that_is_obeyed_earns_the_reciprocal_of_its_share(text, k, share):
    found = jaxbf.afbf(jaxbf.Anova([text, "unconstrained"]), summary(-30.0 * np.arange(k)))
    assert abs(found.log_bf[0, 1] + math.log(share)) <= found.error[0, 1] + 1e-12 < 1e-4


@pytest.mark.routinely("[0, 40, 90]")
@pytest.mark.parametrize("means", [[0, 0, 0], [0, 1, 0.5], [0, 40, 90], [90, 40, 0]], ids=str)
@pytest.mark.extended
def test_two_inequalities_from_the_centre_to_the_far_tail(means):
    assert_agrees(jaxbf.Anova(["a > b > c", "-1 < a - b < 1 & c > 0", "complement"]), summary(means, [4, 300, 25]))


@pytest.mark.extended
@pytest.mark.parametrize("means", [[0, 0, 0, 0], [0, 1, 0.5, 0.5], [0, 3, 6, 9]], ids=str)
def test_three_inequalities(means):
    assert_agrees(jaxbf.Anova(["a > b > c > d", "unconstrained"]), summary(means), tolerance=1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["fbf", "afbf"])
@pytest.mark.parametrize("n", [8, 2000])
def test_long_chains_of_means_and_variances(method, n):
    constraints = ["a > b > c > d > e > f", "a = b > c > d > e > f", "unconstrained"]
    data = summary([0.3, 1, 0, 2, -1, 0.5], [n, 3 * n])
    assert_agrees(jaxbf.Anova(constraints), data, method, 1e-5)
    assert_agrees(jaxbf.NormalVariances(constraints=constraints), data, method, 1e-5)


@pytest.mark.exhaustive
def test_six_correlated_inequalities():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 6)) + rng.normal(size=(60, 1))
    y = x @ [0.5, -0.6, 0.3, 0, 0.2, -0.4] + rng.normal(size=60)
    assert_agrees(jaxbf.Regression(constraints=["(x1, x2, x3, x4, x5, x6) > 0", "unconstrained"]), (x, y), "afbf", 1e-4)


def test_nearly_opposed_slopes():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 2)) * [1000, 1]
    assert_agrees(jaxbf.Regression(constraints="x1 > x2 > 0"), (x, x @ [1e-3, -0.1] + rng.normal(size=30)))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "means",
    [
        pytest.param([0, 0, 0, 0], marks=pytest.mark.extended),
        pytest.param([0, 1, 0.5, 0.5], marks=pytest.mark.exhaustive),
        pytest.param([1, 0.5, 0.6, 0, -1], marks=pytest.mark.exhaustive),
    ],
    ids=str,
)
def test_gradients_also_where_the_centre_lies_on_a_corner(means, x64):
    model, means = jaxbf.Anova(" > ".join(NAMES[: len(means)])), np.array(means, float)

    @jax.jit
    def log_bf(means, b):
        data = jaxbf.NormalSummary([10] * len(means), means, [1] * len(means))
        return jaxbf.fbf(model, data, b).log_bf[0, 1]

    slopes, step = jax.jit(jax.grad(log_bf, (0, 1)))(means, 0.3), 1e-4 * np.cos(np.arange(len(means)))
    difference = log_bf(means + step, 0.3 + 1e-4) - log_bf(means - step, 0.3 - 1e-4)
    assert float(slopes[0] @ step + 1e-4 * slopes[1]) == pytest.approx(float(difference) / 2, rel=1e-4)
