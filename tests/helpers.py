"""Every model with a small data set that suits it."""

import numpy as np
import pytest

import jaxbf
from jaxbf._factors import availability

MODELS = {
    "normal": jaxbf.NormalCommonMean(1.5),
    "gamma": jaxbf.GammaMeans(),
    "lognormal": jaxbf.LognormalVariances(),
    "genexp": jaxbf.GenExpShape(),
    "mean": jaxbf.NormalMean(1.5),
    "two means": jaxbf.TwoNormalMeans(),
    "variances": jaxbf.NormalVariances(),
    "lifetime": jaxbf.LifetimeFamily(),
}
TRUTHS = {
    jaxbf.NormalCommonMean: jaxbf.Normal(1.5),
    jaxbf.GammaMeans: jaxbf.Gamma(2),
    jaxbf.LognormalVariances: jaxbf.Lognormal(),
    jaxbf.GenExpShape: jaxbf.GenExp(),
    jaxbf.NormalMean: jaxbf.Normal(),
    jaxbf.TwoNormalMeans: jaxbf.Normal((0, 1)),
    jaxbf.NormalVariances: jaxbf.Normal(0, (1, 2)),
    jaxbf.LifetimeFamily: jaxbf.Weibull(2),
}
every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def draw(model, sizes=(5, 6), seed=0):
    rng = np.random.default_rng(seed)
    return [rng.gamma(2, size=size) for size in sizes[: model.group_range[1]]]


def methods_of(model, groups=2):
    return [m for m in availability.methods_of(model) if not availability.why_unavailable(model, m, [9] * groups)]


def log_bfs(model, data, **options):
    return np.array([result.log_bf for result in jaxbf.analyze(model, data, **options).values()])


def in_unit(model, unit):
    """The same hypotheses after the data are multiplied by ``unit``."""
    return type(model)(model.mu0 * unit) if hasattr(model, "mu0") else model


def summary_of(model, data):
    n = [len(group) for group in data]
    if model.summary_type is jaxbf.GammaSummary:
        return jaxbf.GammaSummary(n, [x.mean() for x in data], [np.log(x).sum() for x in data])
    if model.summary_type is jaxbf.LognormalSummary:
        data = [np.log(x) for x in data]
    return model.summary_type(n, [x.mean() for x in data], [x.var(ddof=1) for x in data])
