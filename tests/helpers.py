"""One table of all the built-in tests, which drives the tests that they share."""

import contextlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbf
from jaxbf._checks import check_inputs
from jaxbf._engine import gate
from jaxbf._factors import availability


class Case(NamedTuple):
    """A model, a truth for it, its scheme of training samples for complete data, and its capabilities.

    ``stands_for_scheme`` marks the one model whose every method goes through each transformation. A model without
    training samples has no scheme, and ``given`` holds data of a form that only it takes.
    """

    model: Any
    truth: Any
    scheme: str | None
    capabilities: str
    stands_for_scheme: bool = False
    given: Any = None

    @property
    def sizes(self):
        return (6,) if self.model.is_for_one_sample() else (6, 6) if self.model.data_kind.shares_rows else (5, 6)

    def data(self, seed=0):
        if self.given is not None:
            return self.given
        groups = draw(self.model, self.sizes, seed)
        if self.model.data_kind.has_predictors:
            # Rows that both groups share would make training samples singular, and the intrinsic factors jump there.
            return [jaxbf.Rows(np.sin(np.outer(len(y) * np.arange(1, len(y) + 1), [1.0, 2.3])), y) for y in groups]
        return [np.round(3 * y) for y in groups] if self.model.data_kind.sizes_are_counts else groups

    def study(self, replicates=8):
        methods = self.methods() if self.stands_for_scheme else [m for m in self.methods() if m != "mibf"]
        return jaxbf.simulate(self.model, self.truth, self.sizes, replicates, methods=methods)

    def methods(self):
        """Every method if the model stands for its scheme. The others add only their own marginals to the MIBF."""
        methods = methods_of(check_inputs(self.model, self.data()).model, len(self.sizes))
        return [m for m in methods if m != "aibf" and (self.stands_for_scheme or m in ("fbf", "afbf", "mibf", "jzs"))]


GROUPS, ROWS = "GroupSubsets", "RowSubsets"
CASES = {
    "normal": Case(jaxbf.NormalCommonMean(1.5), jaxbf.Normal(1.5), GROUPS, "summary by-group quick", True),
    "gamma": Case(jaxbf.GammaMeans(), jaxbf.Gamma(2), GROUPS, "summary by-group censoring"),
    "lognormal": Case(jaxbf.LognormalVariances(), jaxbf.Lognormal(), GROUPS, "summary by-group quick"),
    "genexp": Case(jaxbf.GenExpShape(), jaxbf.GenExp(), GROUPS, "censoring quick", True),
    "mean": Case(jaxbf.NormalMean(1.5), jaxbf.Normal(), GROUPS, "summary adjustment jzs"),
    "two means": Case(jaxbf.TwoNormalMeans(), jaxbf.Normal((0, 1)), GROUPS, "summary by-group adjustment quick"),
    "variances": Case(jaxbf.NormalVariances(), jaxbf.Normal(0, (1, 2)), GROUPS, "summary by-group adjustment"),
    "lifetime": Case(jaxbf.LifetimeFamily(), jaxbf.Weibull(2), GROUPS, "censoring quick"),
    "exponential": Case(jaxbf.ExponentialMeans(), jaxbf.Exponential(), GROUPS, "by-group censoring quick"),
    "weibull shape": Case(jaxbf.WeibullShape(), jaxbf.Weibull(2), GROUPS, "by-group censoring quick"),
    "weibull scales": Case(jaxbf.WeibullScales(), jaxbf.Weibull(2), GROUPS, "by-group censoring quick"),
    "inverse gaussian": Case(jaxbf.InverseGaussianMeans(), jaxbf.InverseGaussian(), GROUPS, "by-group quick"),
    "poisson": Case(jaxbf.PoissonRates(), jaxbf.Poisson(4), GROUPS, "by-group"),
    "anova": Case(jaxbf.Anova(), jaxbf.Normal(), ROWS, "summary by-group adjustment jzs", True),
    "regression": Case(jaxbf.Regression(), jaxbf.Linear([0.5, 0.2]), ROWS, "summary by-group adjustment jzs"),
    "fitted": Case(
        jaxbf.Fitted("a > b"), None, None, "summary adjustment", given=jaxbf.FitSummary(np.ones(2), np.eye(2), 9.0)
    ),
    "correlation": Case(
        jaxbf.Correlation(0.1), jaxbf.CorrelatedNormal(correlation=0.5), None, "summary adjustment jzs"
    ),
    "proportions": Case(
        jaxbf.Proportions(),
        jaxbf.Bernoulli((0.2, 0.7)),
        None,
        "summary adjustment jzs",
        given=np.array([[3.0, 9], [8, 2]]),
    ),
    "repeated": Case(jaxbf.RepeatedMeasures(), jaxbf.CorrelatedNormal((0, 0.5), 1, 0.5), None, "adjustment jzs"),
    "factorial": Case(
        jaxbf.FactorialAnova("y ~ g * t", "id", within="t", term="g:t"),
        jaxbf.CellMeans([[0, 0], [0, 1]], 1, 0.5),
        None,
        "jzs",
    ),
    "meta": Case(
        jaxbf.MetaAnalysis(),
        jaxbf.RandomEffects(0.5, 0.2, (0.2, 0.4)),
        None,
        "adjustment",
        given=jaxbf.Effects(np.arange(4.0), np.ones(4)),
    ),
}
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
# Estimates are not drawn, so `Fitted` has no study. The regressions that it stands for have.
STUDIES = {name: case for name, case in CASES.items() if case.truth is not None}
tuned_only = pytest.mark.skipif(not gate.IS_OPEN, reason="the version gate is shut")
# The tests on plain groups whose training samples are pairs.
MODELS = {name: case.model for name, case in list(CASES.items())[:8]}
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


def everyday_cases(*models, where=lambda case: True):
    """Parametrise a test by the stored values of these models, which a separate implementation computed."""
    cases = json.loads((Path(__file__).parent / "data" / "everyday_values.json").read_text())
    chosen = [case for case in cases if case["model"] in models and where(case)]
    return pytest.mark.parametrize("case", chosen, ids=[case["name"] for case in chosen])


def holds(case):
    """Assert that a stored case's values hold, and that the two paths agree within their error estimates."""
    model, ((form, data), *extra) = getattr(jaxbf, case["model"])(**case["options"]), case["data"].items()
    if form == "frame":
        data = jaxbf.read(data, formula=model.formula, **dict(extra))
    elif form != "groups":
        data = np.array(data) if form == "table" else getattr(jaxbf, {"fit": "FitSummary"}.get(form, "Effects"))(*data)
    for method, expected in case["expected"].items():
        found, checked = (getattr(path, method)(model, data) for path in (jaxbf, jaxbf.reference))
        assert_allclose(found.log_bf[:, -1], expected, rtol=0, atol=1e-6)
        assert (abs(found.log_bf - checked.log_bf) <= found.error + checked.error).all()
        assert found.status == checked.status == 0 and found.error.max() < 1e-6


def agree(method, model, data, *arguments):
    """Assert that the two paths agree within their error estimates, that these are small, and return JAX's result."""
    found, checked = (getattr(path, method)(model, data, *arguments) for path in (jaxbf, jaxbf.reference))
    assert (abs(found.log_bf - checked.log_bf) <= found.error + checked.error).all(), (found, checked)
    assert (found.error + checked.error <= 1e-4 * np.maximum(1, abs(found.log_bf))).all(), (found, checked)
    return found


def optimised(function):
    """`jax.jit` as users have it. The tests' default skips optimisation, which long loops cannot afford."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 3})


@contextlib.contextmanager
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield
