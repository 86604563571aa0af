"""Effects and their intervals, against closed forms and draws from the posterior."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxbf
from jaxbf._checks import check_inputs
from jaxbf._engine.settings import own_settings, to_numpy
from jaxbf._factors.problem import Problem

LEVELS = [0.5, 0.025, 0.975]
DRAWS = 400_000
_RNG = np.random.default_rng(5)
A, B = _RNG.gamma(3, 2, 9), _RNG.gamma(3, 3, 12)


def effects(model, data):
    """Each effect's estimate and interval by its name, without compiling any Bayes factor."""
    checked = check_inputs(model, data)
    with np.errstate(all="ignore"), own_settings():
        given = to_numpy(Problem(checked).prepared.statistics), checked.names, checked.groups()
        return {one.name: one[1:] for one in checked.model.effects(*given, checked.model.estimates(*given))}


def test_ratios_with_an_f_distribution():
    found = effects(jaxbf.NormalVariances(), {"a": A, "b": B})["ratio of variances, a / b"]
    assert_allclose(found, A.var(ddof=1) / B.var(ddof=1) * stats.f.ppf(LEVELS, 11, 8), rtol=1e-6)
    counts = {"a": jaxbf.Counts([3, 4], [1.0, 2.0]), "b": jaxbf.Counts([9, 11], [2.0, 2.0])}
    found = effects(jaxbf.PoissonRates(), counts)["rate ratio, a / b"]
    assert_allclose(found, 7.5 / 3 / (20.5 / 4) * stats.f.ppf(LEVELS, 15, 41), rtol=1e-6)
    lives = {name: jaxbf.Censored(np.minimum(x, 9), x < 9) for name, x in {"a": A, "b": B}.items()}
    (d, time), (other_d, other_time) = ((x.event.sum(), x.time.sum()) for x in lives.values())
    found = effects(jaxbf.ExponentialMeans(), lives)["hazard ratio, a / b"]
    assert_allclose(found, d / time / (other_d / other_time) * stats.f.ppf(LEVELS, 2 * d, 2 * other_d), rtol=1e-6)


def test_standardised_differences():
    rng = np.random.default_rng(0)
    variances = [len(x) * x.var() / rng.chisquare(len(x) - 1, DRAWS) for x in (A, B)]
    difference = rng.normal(A.mean() - B.mean(), np.sqrt(variances[0] / 9 + variances[1] / 12))
    found = effects(jaxbf.TwoNormalMeans(), [A, B])["standardised difference"]
    assert_allclose(found, np.quantile(difference / np.sqrt(sum(variances) / 2), LEVELS), atol=0.008)
    # With one variance, the posterior interval is the confidence interval from the noncentral t distribution.
    found = np.array(effects(jaxbf.Anova(), [A, B])["standardised difference"]) / np.sqrt(1 / 9 + 1 / 12)
    assert_allclose(stats.nct.sf(stats.ttest_ind(A, B).statistic, 19, found), LEVELS, atol=1e-6)


_SHARED, _OWN = np.exp(np.linspace(-2, 6, 120))[:, None], np.exp(np.linspace(-1, 9, 700))
_GAMMA = stats.gamma(_SHARED, scale=_OWN / _SHARED), 0.5 * np.log(_SHARED**2 * special.zeta(2, _SHARED) - _SHARED), 0
_WEIBULL = stats.weibull_min(_SHARED, scale=_OWN), 0, 0
_INVERSE_GAUSSIAN = stats.invgauss(_OWN / _SHARED, scale=_SHARED), 0, -0.5 * np.log(_OWN)


@pytest.mark.parametrize(
    ("model", "name", "posterior", "end"),
    [
        (jaxbf.GammaMeans(), "ratio of means", _GAMMA, np.inf),
        (jaxbf.GammaMeans(), "ratio of means", _GAMMA, 9),
        (jaxbf.WeibullScales(), "hazard ratio", _WEIBULL, 9),
        (jaxbf.InverseGaussianMeans(), "ratio of means", _INVERSE_GAUSSIAN, np.inf),
    ],
    ids=["gamma", "censored gamma", "censored Weibull", "inverse Gaussian"],
)
def test_ratios_against_draws_from_a_grid(model, name, posterior, end):
    (law, log_prior, log_own_prior), rng = posterior, np.random.default_rng(0)
    with np.errstate(all="ignore"):
        logs = [log_own_prior + sum(map(law.logpdf, x[x < end])) for x in (A, B)]
        if end < np.inf:
            logs = [own + (x >= end).sum() * law.logsf(end) for own, x in zip(logs, (A, B), strict=True)]
        totals = [special.logsumexp(own, axis=1, keepdims=True) for own in logs]
    sizes = rng.multinomial(DRAWS, special.softmax(np.nan_to_num(log_prior + sum(totals), nan=-np.inf)).ravel())
    draws, step = [], np.log(_OWN[1] / _OWN[0])
    for at in np.flatnonzero(sizes):
        first, second = (rng.choice(_OWN, sizes[at], p=special.softmax(own[at])) for own in logs)
        log_ratio = np.log(first / second) + step * rng.uniform(-0.5, 0.5, sizes[at])
        draws.append(log_ratio * (-_SHARED[at] if name == "hazard ratio" else 1))
    data = [A, B] if end == np.inf else [jaxbf.Censored(np.minimum(x, end), x < end) for x in (A, B)]
    found = effects(model, data)[f"{name}, 1 / 2"]
    assert_allclose(np.log(found), np.quantile(np.concatenate(draws), LEVELS), atol=0.012)


def test_an_ancova_gives_adjusted_means_and_r_squared():
    rng, n = np.random.default_rng(0), 30
    level, x = np.arange(n) % 3, rng.normal(200, 10, n)
    y = 50 * x + 300 * level + rng.normal(0, 400, n)
    found = effects(jaxbf.Regression("y ~ g + x"), pd.DataFrame({"y": y, "g": np.array(list("abc"))[level], "x": x}))
    design = np.column_stack([np.eye(3)[level], x])
    beta, (residual,), *_ = np.linalg.lstsq(design, y)
    covariance = np.linalg.inv(design.T @ design) * residual / (n - 4)
    rows = {"adjusted mean of b": [0, 1, 0, x.mean()], "c − a": [-1, 0, 1, 0], "slope of x": [0, 0, 0, 1]}
    for name, row in rows.items():
        assert_allclose(found[name], stats.t.ppf(LEVELS, n - 4, row @ beta, np.sqrt(row @ covariance @ row)))
    share, *ends = found["R²"]
    assert share == pytest.approx(1 - residual / (n * y.var()))
    f, shifts = share / (1 - share) * (n - 4) / 3, n * np.array(ends) / (1 - np.array(ends))
    assert_allclose(stats.ncf.cdf(f, 3, n - 4, shifts), [0.975, 0.025], atol=1e-8)


def test_a_slope_under_an_interaction_says_where_it_holds():
    rng, level = np.random.default_rng(0), np.arange(30) % 2
    x, y = rng.normal(size=(2, 30))
    found = effects(jaxbf.Regression("y ~ g * x"), pd.DataFrame({"y": y, "g": np.array(list("ab"))[level], "x": x}))
    assert found["slope of x at the first level of g"][0] == pytest.approx(np.polyfit(x[::2], y[::2], 1)[0])
