"""Custom models on hard data: the value is right, or else `error` and the status say that it is not.

Each model compiles once, since all its data sets have one padded shape.
"""

import functools
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from rewritten import common_mean
from scipy import integrate, special

import jaxbf
from jaxbf import Hypothesis, Status, reference
from jaxbf._numerics.trapezoid import POINTS, Axis, Value, integrate_line

WAYS = "parameters", "group_parameters"
UNLIKE_SPREADS = [[-1e-5, 0, 5e-6, 1.5e-5], [1, 2, 3.5, 2.5, 4]]
OUTLIER = [[0.3, -1.2, 0.8, 1e5], [1, 2, 3.5, 2.5, 4]]
TWO_CLUSTERS = [[-0.5, 0.4, 1000.2, 999.1], [0.1, 1.3, 1000.6, 1001.5]]
CLUSTERED = [
    TWO_CLUSTERS,
    [[-0.5, 0.4, 0.1, 1.3], [1000.2, 999.1, 1000.6, 1001.5]],
    [[-0.5, 1000.2, 999.1, 1000.9, 0.4], [0.1, 1.3, 0.7, 1001.5]],
    OUTLIER,
    [[0.2, 0.9, 30.5, 31.0], [-0.4, 0.3, 29.0, 30.1]],
]
THREE_CLUSTERS = [[0.1, 0.5, 1000.2, 1000.9, 2000.0, 2000.3], [-0.3, 0.8, 999.5, 1000.1, 1999.2, 2000.8]]


def normal(x, group, mean, sd):
    return stats.norm.logpdf(x, mean, sd)


def cauchy(x, group, mean=0.0):
    return stats.cauchy.logpdf(x, mean)


def flat(**_):
    return 0.0


def sd_prior(sd, **_):
    return -jnp.log(sd)


def by_group(density):
    return lambda x, group, first, second, **rest: density(x, group, jnp.where(group == 0, first, second), **rest)


MEAN, TWO_MEANS, SD = {"mean": "real"}, {"first": "real", "second": "real"}, {"sd": "positive"}


@functools.cache
def normal_means(way):
    if way == "parameters":
        apart = Hypothesis("own means", by_group(normal), sd_prior, SD | TWO_MEANS)
    else:
        apart = Hypothesis("own means", normal, sd_prior, SD, MEAN, flat)
    return jaxbf.custom_model([Hypothesis("one mean", normal, sd_prior, MEAN | SD), apart], (2, 2))


@functools.cache
def cauchy_locations(way):
    if way == "parameters":
        apart = Hypothesis("own locations", by_group(cauchy), flat, TWO_MEANS)
    else:
        apart = Hypothesis("own locations", cauchy, group_parameters=MEAN, log_group_prior=flat)
    return jaxbf.custom_model([Hypothesis("zero", cauchy), Hypothesis("one", cauchy, flat, MEAN), apart], (2, 2))


def exponential_means():
    def density(x, group, mean):
        return -jnp.log(mean) - x / mean

    def prior(mean):
        return -jnp.log(mean)

    apart = Hypothesis("own means", density, group_parameters={"mean": "positive"}, log_group_prior=prior)
    return jaxbf.custom_model([Hypothesis("one mean", density, prior, {"mean": "positive"}), apart], 1, positive=True)


def normal_log_b21(data, b):
    """The closed form: the means integrate as normal densities, and then the sd as a gamma function."""

    def log_m(groups, b):
        n = np.array([len(x) for x in groups])
        df, squares = b * n.sum() - len(n), b * sum(len(x) * np.var(x) for x in groups)
        return special.gammaln(df / 2) - df / 2 * np.log(np.pi * squares) - np.log(b * n).sum() / 2

    return log_m(data, 1) - log_m(data, b) - log_m([np.concatenate(data)], 1) + log_m([np.concatenate(data)], b)


def cauchy_log_bf(data, b):
    """The factors against a location of zero, by Gauss–Legendre rules on pieces that widen away from each value."""

    def log_l(x, mean):
        return -np.log(np.pi * (1 + (np.asarray(x) - mean) ** 2)).sum()

    def log_m(x, b):
        top, steps = max(log_l(x, mean) for mean in x), 10.0 ** np.arange(0, 13)
        edges = np.unique(np.add.outer(x, np.r_[-steps, 0, steps]).round(6))
        pieces = itertools.pairwise(edges)
        parts = [
            integrate.fixed_quad(np.vectorize(lambda u: np.exp(b * (log_l(x, u) - top))), *ends, n=30)[0]
            for ends in pieces
        ]
        return b * top + np.log(sum(parts))

    pooled = np.concatenate(data)
    ratios = [log_m(pooled, 1) - log_m(pooled, b), sum(log_m(x, 1) - log_m(x, b) for x in data)]
    return np.array(ratios) - (1 - b) * log_l(pooled, 0)


def fbf(model, data, b):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxbf.AccuracyWarning)
        return jaxbf.fbf(model, data, b)


def hard_groups(seed):
    """Two groups of 2 to 8 values, with unlike spreads, in any unit, and perhaps with an outlier or an offset."""
    rng = np.random.default_rng(seed)
    groups = [rng.normal(rng.normal(), 10 ** rng.uniform(-7, 1), n) for n in (rng.integers(2, 9), rng.integers(5, 9))]
    groups[rng.integers(2)][0] += rng.choice([0, 0, 1e2, 1e5])
    groups[1] += rng.choice([0, 0, 1e3])
    offset, unit = rng.choice([0, 0, 1e4]), 10 ** rng.uniform(-6, 6)
    return [unit * (x + offset) for x in groups]


def assert_right(found, expected, tolerance):
    assert (abs(found.log_bf[1:, 0] - expected) <= np.minimum(found.error[1:, 0], tolerance)).all()
    assert found.status == 0


def test_a_peak_far_wider_than_the_data_and_a_coarse_rule():
    def gaussian(u, sd):
        return Value(-0.5 * (u / sd) ** 2, 0.0, 0.0)

    with jax.enable_x64(True):
        sd = jnp.array([1e-3, 1.0, 1e5, 1e12])
        axis = Axis(jnp.zeros((POINTS, 4)), jnp.ones(4), jnp.inf, 1e14)
        fine, coarse = (jax.jit(lambda n=n: integrate_line(gaussian, sd, axis, n))() for n in (48, 8))
        expected = jnp.log(sd * np.sqrt(2 * np.pi))
        np.testing.assert_allclose(fine.log_value, expected, atol=1e-10)
        # Odd and even nodes agree exactly on a symmetric integrand, which must not pass for convergence.
        miss = abs(coarse.log_value - expected)
        assert (miss > 1e-4).all() and (miss <= coarse.error).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize("way", WAYS)
def test_normal_means_with_unlike_spreads_or_an_outlier(way):
    assert normal_log_b21(UNLIKE_SPREADS, 4 / 9) == pytest.approx(2.5153, abs=5e-5)
    for data in (UNLIKE_SPREADS, OUTLIER):
        assert_right(jaxbf.fbf(normal_means(way), data), normal_log_b21(data, 4 / 9), 1e-5)
    for data in map(hard_groups, range(20)):
        b = 4 / sum(map(len, data))
        assert_right(jaxbf.fbf(normal_means(way), data, b), normal_log_b21(data, b), 1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("way", WAYS)
def test_cauchy_locations_with_clusters(way):
    for data in CLUSTERED:
        assert_right(jaxbf.fbf(cauchy_locations(way), data, 0.5), cauchy_log_bf(data, 0.5), 1e-4)
    # A group's own location is followed to two peaks. A third is reported.
    found = fbf(cauchy_locations(way), THREE_CLUSTERS, 0.5)
    miss = abs(found.log_bf[1:, 0] - cauchy_log_bf(THREE_CLUSTERS, 0.5))
    assert (miss <= found.error[1:, 0]).all()
    assert found.status == (0 if way == "parameters" else Status.INACCURATE)


@pytest.mark.exhaustive
def test_the_product_rule_reports_the_peaks_that_it_misses():
    """A third parameter, which has a proper prior and no effect, leaves the factor as it was."""
    apart = Hypothesis(
        "own locations",
        by_group(lambda x, group, mean, idle: cauchy(x, group, mean)),
        lambda first, second, idle: stats.norm.logpdf(idle),
        TWO_MEANS | {"idle": "real"},
    )
    model = jaxbf.custom_model([Hypothesis("zero", cauchy), apart], (2, 2))
    for data in [*CLUSTERED, THREE_CLUSTERS]:
        for b in (0.3, 0.5):
            found = fbf(model, data, b)
            assert abs(found.log_bf[1, 0] - cauchy_log_bf(data, b)[1]) <= found.error[1, 0]


@pytest.mark.exhaustive
def test_the_reference_on_hard_data():
    for data in (UNLIKE_SPREADS, OUTLIER):
        assert_right(reference.fbf(normal_means("group_parameters"), data), normal_log_b21(data, 4 / 9), 1e-6)
    for data in (TWO_CLUSTERS, OUTLIER, THREE_CLUSTERS):
        assert_right(reference.fbf(cauchy_locations("group_parameters"), data, 0.5), cauchy_log_bf(data, 0.5), 1e-6)


@pytest.mark.extended
@pytest.mark.routinely("exponential")
@pytest.mark.parametrize(
    ("custom", "built_in", "prepare"),
    [
        (exponential_means, jaxbf.ExponentialMeans(), abs),
        (lambda: common_mean(0.0), jaxbf.NormalCommonMean(0.0), np.asarray),
    ],
    ids=["exponential", "normal"],
)
def test_a_copy_of_a_built_in_test_stays_within_its_error(custom, built_in, prepare):
    model, flagged = custom(), 0
    for seed in range(30):
        data = list(map(prepare, hard_groups(seed)))
        b = max(4 / sum(map(len, data)), 0.6)
        found, expected = fbf(model, data, b), fbf(built_in, data, b)
        assert abs(found.log_bf - expected.log_bf)[1, 0] <= (found.error + expected.error)[1, 0], seed
        flagged += found.status != 0
    # An error that is honest only because it is always large would be of no use.
    assert flagged <= 3
