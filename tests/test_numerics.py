"""Rules, special functions and closed forms, against SciPy and high-precision arithmetic."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxbf
from jaxbf import quadrature
from jaxbf._numerics import elementary, polyhedra, student_product
from jaxbf._numerics import special as gamma

pytestmark = pytest.mark.usefixtures("x64")


def test_each_batch_of_even_uniforms_fills_every_stratum():
    draws = jax.vmap(lambda n: polyhedra.even_uniforms(jax.random.key(0), n, 60))(np.arange(64 * polyhedra.BATCHES))
    strata = np.sort(np.floor(64 * np.reshape(draws, (64, polyhedra.BATCHES, 60))), axis=0)
    assert (strata[..., :48] == np.arange(64)[:, None, None]).all()
    assert stats.kstest(np.ravel(draws[:, 48:]), "uniform").pvalue > 0.01
    assert stats.kstest(np.ravel(draws[: polyhedra.BATCHES]), "uniform").pvalue > 0.01


def test_rules_integrate_polynomials_exactly():
    x, log_w = quadrature.gauss_hermite(20)
    assert_allclose(np.exp(log_w - x**2) @ x**38, special.gamma(19.5), rtol=1e-13)
    x, log_w = quadrature.gauss_laguerre(20, alpha=0.5)
    assert_allclose(np.exp(log_w - x) @ x**39.5, special.gamma(40.5), rtol=1e-13)


@pytest.mark.parametrize(
    ("integral", "expected"),
    [
        (
            lambda a: quadrature.log_integrate_line(lambda x: -a * jnp.log1p(x * x)),
            lambda a: special.betaln(0.5, a - 0.5),
        ),
        (lambda a: quadrature.log_integrate_plateau(lambda u: a * u - jnp.exp(u), -2, 4), special.gammaln),
        (lambda a: quadrature.log_integrate_half_line(lambda x: 2 * jnp.log(x) - a * x, a), lambda a: np.log(2 / a**3)),
    ],
)
def test_integrators_and_their_derivatives(integral, expected):
    found, slope = jax.jit(lambda a: jax.jvp(integral, (a,), (1.0,)))(3.0)
    assert abs(found.log_value - expected(3.0)) <= found.error < 1e-8
    assert_allclose(slope.log_value, (expected(3 + 1e-5) - expected(3 - 1e-5)) / 2e-5, rtol=1e-7)


def test_a_cut_off_tail_shows_in_the_error():
    found = quadrature.log_integrate_line(lambda x: -0.6 * jnp.log1p(x * x))
    assert 0.01 < abs(found.log_value - special.betaln(0.5, 0.1)) < found.error


def test_the_series_for_the_gamma_survival_function_are_within_their_bound():
    shape = np.geomspace(1e-6, 1e4, 41)[:, None]
    y = np.log1p(2 / shape) + np.linspace(-5, 2, 400) / np.sqrt(shape + 1)
    found = jax.jit(lambda: gamma.log_gamma_survival_by_series(shape, y, gamma.log_gamma_kernel(shape, y)))()
    bound = np.asarray(jax.jit(gamma.gamma_series_error)(shape))
    assert (abs(found - np.log(special.gammaincc(shape, shape * np.exp(y)))) <= bound).all()
    assert bound[(shape > 1e-3) & (shape < 20)].max() < 1e-8


def test_log():
    x = np.exp(np.random.default_rng(0).uniform(-700, 700, 1000) * np.logspace(-10, 0, 1000))
    assert_allclose(jax.jit(elementary.log)(x), np.log(x), rtol=5e-16)
    assert_allclose(elementary.log(jnp.array([0.0, np.inf, -1.0, np.nan])), [-np.inf, np.inf, np.nan, np.nan])


@mp.workdps(50)
def test_gamma_relatives():
    z = np.logspace(-8, 14, 45)
    stirling = [mp.loggamma(x) - (x - 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2 for x in map(mp.mpf, z)]
    assert_allclose(jax.jit(gamma.stirling_remainder)(z), np.float64(stirling), rtol=1e-15, atol=4e-15)
    excess = [x * x * mp.psi(1, x) - x for x in map(mp.mpf, z)]
    assert_allclose(jax.jit(gamma.trigamma_excess)(z), np.float64(excess), rtol=1e-14)


@mp.workdps(50)
def test_incomplete_gamma_tails():
    a = np.repeat([1.0001, 2, 7.5, 300], 7)
    z = a * np.tile([1e-6, 0.3, 0.9, 1, 1.1, 3, 100], 4) + np.tile([0, 0, 0, 1, 1, 1, 1], 4)
    expected = [
        mp.log(mp.gammainc(s, x) if x > s + 1 else mp.gammainc(s, 0, x)) + x - s * mp.log(x)
        for s, x in zip(map(mp.mpf, a), map(mp.mpf, z), strict=True)
    ]
    assert_allclose(
        jax.jit(gamma.log_gamma_tail)(a, z, z > a + 1), np.float64(expected), rtol=0, atol=gamma.GAMMA_TAIL_ERROR
    )


@mp.workdps(150)
@pytest.mark.parametrize("groups", [4, 20])
def test_the_recursion_is_within_its_error_of_the_residues(groups):
    rng = np.random.default_rng(0)
    gaps = 10 ** rng.uniform(-3, 3, (groups, 12))
    centres = rng.normal(size=gaps.shape) * np.logspace(-2, 3, 12)
    found = jax.jit(lambda c, g: student_product.log_integral([elementary.Location(x) for x in c], list(g)))(
        centres, gaps
    )
    for c, g, value, error in zip(centres.T, gaps.T, *found, strict=True):
        poles = list(map(mp.mpc, c, g))
        residues = [1 / mp.fprod((p - q if q != p else 1) * (p - q.conjugate()) for q in poles) for p in poles]
        assert abs(value - float(mp.log((2j * mp.pi * sum(residues)).real))) <= error
    assert np.median(found.error) < 1e-9


@pytest.mark.parametrize(("top", "bottom"), [(1, 1), (1, 7.3), (1, 1e6), (14, 9), (3e5, 4e5), (200, 2)])
def test_f_tails(top, bottom):
    for p in (1e-30, 1e-4, 0.3, 0.5):
        low, high = stats.f.ppf(p, top, bottom), 1 / stats.f.ppf(p, bottom, top)
        assert_allclose(gamma.f_tails(low, top, bottom)[0], stats.f.cdf(low, top, bottom), rtol=1e-8)
        assert_allclose(gamma.f_tails(high, top, bottom)[1], stats.f.sf(high, top, bottom), rtol=1e-8)


@mp.workdps(50)
def test_hypergeometric():
    c, p = np.repeat([1.5, 2, 3, 8.5, 500], 4), np.tile([1e-12, 0.01, 0.6, 1], 5)
    expected = [y * mp.hyp2f1(1, 2, x, 1 - mp.mpf(y)) for x, y in zip(c, p, strict=True)]
    assert_allclose(gamma.hypergeometric(c, p), np.float64(expected), rtol=1e-9)


def test_classical_tests_of_one_and_two_groups():
    x, y = np.random.default_rng(0).lognormal(size=(2, 9))
    assert_allclose(jaxbf.gde2(x, 1.0).pvalue, stats.ttest_1samp(x, 1.0).pvalue, rtol=1e-10)
    ratio = np.log(y[:6]).var(ddof=1) / np.log(x).var(ddof=1)
    assert_allclose(jaxbf.f_test([x, y[:6]]), [ratio, 2 * min(stats.f.sf(ratio, 5, 8), stats.f.cdf(ratio, 5, 8))])
    assert_allclose(jaxbf.gde1([100 * x, 100 * y], 100), jaxbf.gde1([x, y], 1), rtol=1e-12)
    slope = jax.jit(jax.grad(lambda x: jaxbf.gde2([x, y], 1.0).pvalue))(x)[0]
    step = 1e-6 * np.eye(9)[0]
    assert_allclose(
        slope, (jaxbf.gde2([x + step, y], 1).pvalue - jaxbf.gde2([x - step, y], 1).pvalue) / 2e-6, rtol=1e-6
    )
