"""The statistics that a study draws, and the data that it makes from them, have their exact laws."""

import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxbf
from jaxbf._studies.truths.drawing import Streams, open_stream
from jaxbf._studies.truths.random_numbers import gamma_tables, log_gamma, normal_pair

pytestmark = pytest.mark.usefixtures("x64")
COUNT = 20_000


def drawn(truth, sizes):
    """Many replicates' statistics, and their data."""
    stream = open_stream(truth._describe(len(sizes)) | {"sizes": list(sizes)}, None, Streams(1), False)
    both = jax.jit(jax.vmap(lambda number: (stream.statistics(number), stream.sample(number, False))))
    return jax.device_get(both(np.arange(COUNT)))


def follows(values, law):
    return stats.kstest(np.ravel(values), law.cdf).pvalue > 1e-4


def has_frequencies(counts, law):
    """Spreading each count over its step of the distribution function gives a uniform value."""
    return follows(law.cdf(counts) - np.random.default_rng(0).random(counts.shape) * law.pmf(counts), stats.uniform)


@pytest.mark.parametrize("shape", [1, 1.001, 1.5, 4.5, 99.5, 9999, 10_001, 3e6])
def test_the_gamma_quantiles_are_exact_far_into_both_tails(shape):
    z = np.array([-8.57, -7, -4.4, -1, 0, 0.3, 2, 5.1, 8.57])
    logs = np.asarray(log_gamma(jax.numpy.asarray(z), None, gamma_tables(shape)))
    for own, log_x in zip(z, logs, strict=True):
        # The density is integrated in the log, from the value out to where it has vanished.
        def density(y):
            return mpmath.exp(shape * (y - mpmath.exp(y) + mpmath.log(shape)) - mpmath.loggamma(shape))

        with mpmath.workdps(30):
            steps = np.array([0, 0.3, 1, 3, 10, 50] if own < 0 else [0, 0.03, 0.1, 0.3, 1, 3, 8]) / np.sqrt(shape)
            tail = abs(mpmath.quad(density, (log_x + np.copysign(steps, own)).tolist()))
        assert abs(special.ndtri(float(tail)) + abs(own)) < 1e-8


@pytest.mark.parametrize("shape", [1e-3, 0.3, 0.999])
def test_small_shapes_follow_their_law(shape):
    rng = np.random.default_rng(0)
    z, uniform = jax.numpy.asarray(rng.normal(size=200_000)), jax.numpy.asarray(rng.random(200_000))
    assert follows(log_gamma(z, lambda: uniform, gamma_tables(shape)), stats.loggamma(shape, -np.log(shape)))


def test_both_values_of_a_pair_are_normal_and_independent():
    first, second = jax.jit(normal_pair)(np.uint64(7), np.arange(2_000_000))
    assert follows(first**2 + second**2, stats.chi2(2)) and follows(
        np.arctan2(first, second), stats.uniform(-np.pi, 2 * np.pi)
    )
    for values in (first, -first, second, -second):
        assert stats.binomtest(int((values > 4).sum()), len(values), stats.norm.sf(4)).pvalue > 1e-4


def test_normal_groups():
    (_, mean, root), sample = drawn(jaxbf.Normal((1, -2, 5), (2, 0.5, 1)), sizes := (2, 17, 1))
    for at, (n, mu, sd) in enumerate(zip(sizes, (1, -2, 5), (2, 0.5, 1), strict=True)):
        x = sample.values[:, at, :n]
        assert_allclose(x.mean(axis=1), mean[:, at, 0], atol=1e-13)
        assert_allclose(n * x.var(axis=1), root[:, at, 0, 0] ** 2, rtol=1e-9, atol=1e-12)
        assert follows(x, stats.norm(mu, sd)) and follows(x[:, -1], stats.norm(mu, sd))
        assert follows(mean[:, at], stats.norm(mu, sd / n**0.5))
        assert n == 1 or follows((root[:, at] / sd) ** 2, stats.chi2(n - 1))


@pytest.mark.parametrize("rows", [3, 12])
def test_a_regression_with_few_rows_or_many(rows):
    (_, _, root), sample = drawn(jaxbf.Linear([0.5, -1, 0], mean=2, sd=3, correlation=0.4), (rows,))
    x, y = sample.covariates[:, 0, :rows], sample.values[:, 0, :rows]
    centred = (columns := np.concatenate([x, y[..., None]], 2)) - columns.mean(axis=1, keepdims=True)
    assert_allclose(centred.swapaxes(1, 2) @ centred, root[:, 0] @ root[:, 0].swapaxes(1, 2), atol=1e-10)
    whitened = np.dstack(
        [x @ np.linalg.inv(np.linalg.cholesky(0.6 * np.eye(3) + 0.4)).T, (y - 2 - x @ [0.5, -1, 0]) / 3]
    )
    flat = whitened.reshape(COUNT, -1)
    assert follows(flat, stats.norm) and follows((flat**2).sum(axis=1), stats.chi2(4 * rows))
    assert abs(np.cov(flat.T) - np.eye(4 * rows)).max() < 6 / COUNT**0.5


def test_correlated_columns():
    _, sample = drawn(jaxbf.CorrelatedNormal((0, 1), (1, 2), -0.6), (5, 5))
    x, y = sample.values[:, 0, :5], sample.values[:, 1, :5]
    assert follows(x, stats.norm) and follows(y - 1 + 1.2 * x, stats.norm(0, 1.6))


def test_exponential_groups():
    totals, sample = drawn(jaxbf.Exponential((2, 0.1)), (1, 9))
    assert_allclose(np.log(sample.values[:, 1, :9].mean(axis=1)), totals.total[:, 1], atol=1e-13)
    assert follows(np.exp(totals.total[:, 1]), stats.gamma(9, scale=0.1 / 9))
    assert follows(sample.values[:, 0, 0], stats.expon(scale=2)) and follows(
        sample.values[:, 1, :9], stats.expon(scale=0.1)
    )


@pytest.mark.parametrize(
    ("truth", "each", "total"),
    [
        (jaxbf.Poisson((0.02, 300), 2), stats.poisson([0.04, 600]), stats.poisson([0.04 * 7, 600 * 7])),
        (jaxbf.Bernoulli((0.02, 0.7)), stats.bernoulli([0.02, 0.7]), stats.binom(7, [0.02, 0.7])),
    ],
    ids=["poisson", "bernoulli"],
)
def test_counts(truth, each, total):
    totals, sample = drawn(truth, (7, 7))
    counts = sample.values[:, :, :7]
    assert (counts.sum(axis=2) == totals.total).all() and has_frequencies(totals.total, total)
    assert all(has_frequencies(counts[..., at], each) for at in (0, 3, 6))
    assert abs(np.corrcoef(counts[:, 1].T) - np.eye(7)).max() < 5 / COUNT**0.5


@pytest.mark.extended
@pytest.mark.parametrize(
    ("model", "truth", "sizes"),
    [
        (jaxbf.NormalCommonMean(0), jaxbf.Normal(0.3, (1, 3)), (5, 6)),
        (jaxbf.Anova(), jaxbf.Normal((0, 1)), (5, 6)),
        (jaxbf.PoissonRates(), jaxbf.Poisson(4), (5, 6)),
    ],
    ids=["table", "closed form", "totals"],
)
def test_a_replicate_is_the_same_whatever_the_methods(model, truth, sizes):
    alone, beside = (jaxbf.simulate(model, truth, sizes, 4200, methods=m) for m in (["fbf"], ["fbf", "gibf"]))
    assert_allclose(alone.log_bf["fbf"], beside.log_bf["fbf"], rtol=0, atol=1e-12)
    for method in ("fbf", "gibf"):
        direct = getattr(jaxbf, method)(model, alone.data(4150))
        assert (abs(direct.log_bf - beside.log_bf[method][4150]) <= direct.error + beside.error[method][4150]).all()
