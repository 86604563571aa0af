"""NormalMean, TwoNormalMeans, NormalVariances and LifetimeFamily."""

import numpy as np
import pytest
from helpers import draw
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxbf
from jaxbf import NormalSummary, reference

MEAN, MEANS, VARIANCES = jaxbf.NormalMean(0), jaxbf.TwoNormalMeans(), jaxbf.NormalVariances()
LIFETIME, LOG_VARIANCES = jaxbf.LifetimeFamily(), jaxbf.NormalVariances(log=True)
X, Y = draw(MEANS)


@pytest.mark.parametrize(
    ("model", "summary", "expected", "tolerance"),
    [
        (VARIANCES, ([50] * 2, [0, 0], [0.861850480490949, 1.2911098633396498]), [0.767286394], 5e-10),
        (VARIANCES, ([17] * 3, [0] * 3, [38.8129, 15.5236, 20.0704]), [0.8032805], 5e-8),
        (MEAN, (100, -0.18874858754, 1.1202393681252965), [0.38757829, 0.59279445, 0.01962726], 5e-9),
        (
            MEANS,
            ([50] * 2, [-0.22537337386, -0.15212380122], [1.5610009892766672, 0.6996022749499814]),
            [0.0928, 0.8509, 0.0563],
            2e-4,
        ),
    ],
)
def test_values_from_the_test_suites_of_bfpack(model, summary, expected, tolerance):
    found = jaxbf.fbf(model, NormalSummary(*summary)).posterior()
    assert_allclose(found[: len(expected)], expected, rtol=0, atol=tolerance)


HARD = {
    "mean, far tail": (MEAN, [X + 1e9], None),
    "mean, at the null": (MEAN, [[-2, -1, 1, 2, 0]], None),
    "mean, b near its limit": (MEAN, [X], 1.001 / 5),
    "mean, large n": (MEAN, NormalSummary(10**7, -0.01, 1), None),
    "means, far apart": (MEANS, [X, Y + 1e7], None),
    "means, equal": (MEANS, [[1, 2, 3, 4, 5], [0, 1, 3, 3, 5, 6]], None),
    "means, narrow first": (MEANS, [X * 1e-6 + 7, Y], None),
    "means, narrow second": (MEANS, [X, Y * 1e-6 - 7], None),
    "means, b near its limit": (MEANS, [X + 3, Y], 1.001 / 5),
    "means, b near both limits": (MEANS, NormalSummary([8, 8], [0, 5], [1, 3]), 1.001 / 8),
    "means, two peaks": (MEANS, NormalSummary([500, 500], [0, 30], [1, 1.01]), None),
    "means, unequal sizes": (MEANS, NormalSummary([3, 10**5], [0, 0.2], [1, 9]), 0.5),
    "means, large n": (MEANS, NormalSummary([10**6, 10**6], [0, 0.1], [1, 9]), None),
    "variances, far apart": (VARIANCES, [X * 1e-9, Y * 1e9], None),
    "variances, b near its limit": (VARIANCES, [X, Y], 1.001 / 5),
    "variances, large offset": (VARIANCES, [X + 1e12, Y], None),
    "variances of logs": (LOG_VARIANCES, [X**30, 1e-200 * Y], None),
    "lifetime, precise": (LIFETIME, [1e6 + 1e-3 * X], None),
    "lifetime, wide": (LIFETIME, [X**80], None),
    "lifetime, near ties": (LIFETIME, [[1, 1 + 1e-13, 1, 2, 3]], None),
    "lifetime, b near its limit": (LIFETIME, [X], 1.001 / 5),
    "lifetime, high outlier": (LIFETIME, [[*np.linspace(1, 1.01, 29), 1e4]], None),
    "lifetime, low outlier": (LIFETIME, [[*np.linspace(1, 1.01, 29), 1e-4]], None),
}


@pytest.mark.parametrize("case", HARD)
def test_hard_cases_match_the_reference(case):
    model, data, b = HARD[case]
    for method, found in jaxbf.analyze(model, data, b=b).items():
        expected = getattr(reference, method)(model, data, **({"b": b} if method in ("fbf", "afbf") else {}))
        difference = abs(found.log_bf - expected.log_bf)
        assert (difference <= 1e-8 * np.maximum(1, abs(expected.log_bf))).all()
        assert (difference <= found.error + expected.error).all()
        status = jaxbf.Status.ROUNDING_NOISE if case == "variances, large offset" else 0
        assert (found.status, found.training_used) == (status, expected.training_used)


def test_lifetime_marginals_from_scipys_densities():
    families = [
        (lambda k, scale: stats.weibull_min.logpdf(X, k, scale=scale), lambda k: 1.0),
        (lambda k, scale: stats.gamma.logpdf(X, k, scale=scale / k), lambda k: k * np.sqrt(special.zeta(2, k) - 1 / k)),
        (lambda k, scale: stats.lognorm.logpdf(X, k, scale=scale), lambda k: 1.0),
    ]
    k, scale = np.meshgrid(np.exp(np.arange(-6, 5, 0.05)), np.exp(np.sinh(np.arange(-6, 6, 0.02))))
    slope = np.hypot(1, np.log(scale))

    def log_marginals(b):
        exponential = integrate.quad(lambda s: np.exp(b * stats.expon.logpdf(X, scale=s).sum()) / s, 0, np.inf)[0]
        with np.errstate(all="ignore"):
            others = [
                np.exp(b * density(k[..., None], scale[..., None]).sum(-1)) * prior(k) * slope
                for density, prior in families
            ]
        return np.log([exponential, *map(np.nansum, others)])

    expected = log_marginals(1) - log_marginals(0.9)
    assert_allclose(jaxbf.fbf(LIFETIME, X, 0.9).log_bf[:, 0], expected - expected[0], atol=1e-5)


@pytest.mark.parametrize(("model", "data"), [(MEAN, [Y + 9]), (MEANS, [Y + 9, Y**0.5])], ids=["one", "two"])
def test_one_sided_results_mirror_each_other(model, data):
    """The number of training samples is odd: the mean of two middle ratios is not symmetric."""
    above, below = jaxbf.analyze(model, data), jaxbf.analyze(model, [-x for x in data])
    for method in above:
        assert above[method].log_bf[2, 0] > 2
        assert_allclose(above[method].log_bf, below[method].log_bf[::-1, ::-1], atol=1e-10)
    expected = stats.ttest_ind(*data, equal_var=False) if len(data) == 2 else stats.ttest_1samp(*data, 0)
    assert_allclose(above.classical["t_test"], [expected.statistic, expected.pvalue], rtol=1e-8)


def test_a_default_fraction_out_of_range_is_explained():
    data = draw(MEANS, (3, 12))
    with pytest.raises(jaxbf.InputError, match=r"0.333333 < b <= 1.*such as 0.6667"):
        jaxbf.fbf(MEANS, data, "minimal")
    assert "At by-group b = 0.2667" in jaxbf.sensitivity(VARIANCES, data, intrinsic=()).conclusion


def test_variances_of_logs_is_the_remedy_for_unequal_log_means():
    data = [X, 1e4 * Y]
    assert "NormalVariances(log=True)" in jaxbf.analyze(jaxbf.LognormalVariances(), data, methods="fbf").warnings[0]
    assert_allclose(jaxbf.mibf(LOG_VARIANCES, data).log_bf, jaxbf.mibf(VARIANCES, [np.log(X), np.log(Y)]).log_bf)


def test_only_sound_methods_are_offered_for_lifetimes():
    assert list(jaxbf.analyze(LIFETIME, X)) == ["fbf", "mibf", "gibf"]


@pytest.mark.exhaustive
def test_a_study_of_four_hypotheses():
    study = jaxbf.simulate(LIFETIME, jaxbf.Weibull(2), 5, 50)
    assert set(study.summary()["true_hypothesis"]) == {"H2"} and not any(study.failed.values())
    for method, expected in jaxbf.analyze(LIFETIME, study.data(7)).items():
        assert (abs(study.log_bf[method][7] - expected.log_bf) <= study.error[method][7] + expected.error).all()
