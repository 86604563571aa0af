"""Posterior medians and intervals, against the posterior on a plain grid from SciPy's densities."""

import numpy as np
import pytest
from scipy import special, stats

import jaxbf
from jaxbf._checks import check_inputs
from jaxbf._engine.settings import own_settings, to_numpy
from jaxbf._factors.problem import Problem

RNG = np.random.default_rng(5)
DATA = [RNG.gamma(3, 2, 9), RNG.gamma(3, 3, 12)]
CENSORED = [jaxbf.Censored(np.minimum(x, 9), x < 9) for x in DATA]
SHARED, OWN = np.exp(np.linspace(-3, 8, 500))[:, None], np.exp(np.linspace(-1.5, 9, 1500))


def quantiles(grid, mass):
    return np.exp(np.interp([0.5, 0.025, 0.975], (np.cumsum(mass) - mass / 2) / mass.sum(), np.log(grid.ravel())))


def on_a_grid(law, data, log_prior=0.0, log_own_prior=0.0):
    """The quantiles of the shared parameter, and of the first group's own."""
    logs = []
    for group in data:
        time, event = (group.time, group.event) if isinstance(group, jaxbf.Censored) else (group, group > 0)
        logs.append(
            log_own_prior + sum(law.logpdf(x) if seen else law.logsf(x) for x, seen in zip(time, event, strict=True))
        )
    joint = log_prior + logs[0] + sum(special.logsumexp(other, axis=1, keepdims=True) for other in logs[1:])
    mass = np.exp(joint - joint.max())
    return quantiles(SHARED, mass.sum(axis=1)), quantiles(OWN, mass.sum(axis=0))


def estimates(model, data):
    """Without compiling any Bayes factor."""
    checked = check_inputs(model, data)
    with np.errstate(all="ignore"), own_settings():
        statistics = to_numpy(Problem(checked).prepared.statistics)
        return np.array([one[1:] for one in checked.model.estimates(statistics, checked.names, checked.groups())])


GAMMA = (
    stats.gamma(SHARED, scale=OWN / SHARED),
    {"log_prior": 0.5 * np.log(SHARED**2 * special.zeta(2, SHARED) - SHARED)},
)
LAWS = {
    jaxbf.GammaMeans: (*GAMMA, 1),
    jaxbf.WeibullScales: (stats.weibull_min(SHARED, scale=OWN), {}, 1),
    jaxbf.WeibullShape: (stats.weibull_min(SHARED, scale=OWN), {}, 0),
    jaxbf.GenExpShape: (stats.exponweib(SHARED, 1, scale=OWN), {}, 0),
    jaxbf.ExponentialMeans: (stats.expon(scale=OWN + 0 * SHARED), {}, 1),
    jaxbf.InverseGaussianMeans: (stats.invgauss(OWN / SHARED, scale=SHARED), {"log_own_prior": -0.5 * np.log(OWN)}, 1),
}


@pytest.mark.parametrize(
    ("kind", "data"),
    [
        (kind, data)
        for kind in LAWS
        for data in (DATA, CENSORED)
        if data is DATA or kind is not jaxbf.InverseGaussianMeans
    ],
    ids=lambda part: getattr(part, "__name__", "complete" if part is DATA else "censored"),
)
def test_positive_data(kind, data):
    (law, priors, which), data = LAWS[kind], data[: kind.group_range[1]]
    with np.errstate(all="ignore"):
        expected = on_a_grid(law, data, **priors)[which]
    assert estimates(kind(), data)[0] == pytest.approx(expected, rel=3e-3)


def test_normal_data_and_counts():
    (x, y), rng, levels = DATA, np.random.default_rng(0), [0.5, 0.025, 0.975]
    assert estimates(jaxbf.NormalMean(), x)[0, 1:] == pytest.approx(stats.ttest_1samp(x, 0).confidence_interval())
    assert estimates(jaxbf.Anova(), DATA)[2, 1:] == pytest.approx(stats.ttest_ind(x, y).confidence_interval())
    line = stats.linregress(x, y[:9])
    assert estimates(jaxbf.Regression(), (x, y[:9]))[1] == pytest.approx(
        stats.t.ppf(levels, 7, line.slope, line.stderr)
    )
    assert estimates(jaxbf.NormalVariances(), DATA)[0] == pytest.approx(9 * x.var() / stats.chi2.isf(levels, 8))
    assert estimates(jaxbf.PoissonRates(), [jaxbf.Counts(7, 2), [3]])[0] == pytest.approx(
        stats.gamma.ppf(levels, 7.5) / 2
    )
    one, other = (g.mean() + stats.sem(g) * rng.standard_t(len(g) - 1, 2_000_000) for g in DATA)
    assert estimates(jaxbf.TwoNormalMeans(), DATA)[2] == pytest.approx(np.quantile(one - other, levels), abs=0.02)
    mass = np.prod([(g.var() + (g.mean() - OWN) ** 2) ** (-len(g) / 2) for g in DATA], axis=0) * OWN
    assert estimates(jaxbf.NormalCommonMean(), DATA)[0] == pytest.approx(quantiles(OWN, mass), rel=1e-3)
    mu, logs = np.log(OWN)[:, None], [np.log(g) for g in DATA]
    variance = np.exp(np.linspace(-6, 4, 800))
    joint = stats.norm.logpdf(logs[0][:, None, None], mu, variance**0.5).sum(0) - 6 * np.log(
        logs[1].var() + (logs[1].mean() - mu) ** 2
    )
    assert estimates(jaxbf.LognormalVariances(), DATA)[0] == pytest.approx(
        quantiles(variance, np.exp(joint).sum(0)), rel=2e-3
    )


@pytest.mark.parametrize("model", [jaxbf.GammaMeans(), jaxbf.WeibullScales(), jaxbf.InverseGaussianMeans()], ids=repr)
def test_precise_data_give_about_the_normal_interval(model):
    data = [1e6 + 1e-3 * RNG.normal(size=3000) for _ in range(2)]
    median, low, high = estimates(model, data)[0] - 1e6
    assert low < median < high and high - low == pytest.approx(2 * 1.96e-3 / 3000**0.5, rel=0.15)


@pytest.mark.parametrize("model", [jaxbf.NormalCommonMean(), jaxbf.GammaMeans(), jaxbf.Anova()], ids=repr)
def test_extreme_data_give_ordered_intervals(model):
    for data in (
        [1 + 1e-13 * np.arange(4), 5 + 1e-13 * np.arange(4)],
        [1e200 * x for x in DATA],
        [x**60 for x in DATA],
    ):
        median, low, high = estimates(model, data).T
        assert ((low <= median) & (median <= high)).all()
