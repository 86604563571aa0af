"""Hypotheses on estimates with a covariance, given as numbers or as fits of statsmodels and lifelines."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import everyday_cases, holds
from numpy.testing import assert_allclose
from scipy import stats

import jaxbf
from jaxbf import FitSummary, Fitted, InputError

COVARIANCE = np.array([[0.04, 0.01], [0.01, 0.09]])
FIT = FitSummary([0.5, 0.2], COVARIANCE, 100, ["a", "b"])


@everyday_cases("Fitted")
def test_the_stored_values(case):
    holds(case)


def test_each_coefficient_is_tested_against_zero():
    report = jaxbf.analyze(Fitted(), FIT)
    z = np.array([0.5 / 0.2, 0.2 / 0.3])
    assert report.hypotheses == ("a = 0", "b = 0", "unconstrained")
    assert_allclose(report["fbf"].log_bf[:2, 2], np.log(100) / 2 - z**2 / 2 * (1 - 1 / 100), atol=1e-12)
    assert_allclose(report["afbf"].log_bf[:2, 2], np.log(100) / 2 - z**2 / 2, atol=1e-12)
    assert_allclose(report.classical["z_test_h1"], [2.5, 2 * stats.norm.sf(2.5)])
    assert_allclose(report.estimates[0][1:], stats.norm(0.5, 0.2).ppf([0.5, 0.025, 0.975]))
    assert_allclose(np.exp(report.log_fit[0]), stats.norm(0.5, 0.2).pdf(0))
    assert_allclose(report.covariance, COVARIANCE)
    assert "normal approximation" in str(report)


@pytest.mark.parametrize("z", [0.0, 3.0, -40.0, 2000.0])
def test_the_error_is_honest_in_the_far_tail(z):
    found = jaxbf.afbf(Fitted(["x1 < 0", "x1 = 0", "unconstrained"]), FitSummary(z, 1.0, 1e7))
    expected = [stats.norm.logcdf(-z) + np.log(2), np.log(1e7) / 2 - z * z / 2]
    assert (abs(found.log_bf[:2, 2] - expected) <= found.error[:2, 2]).all()
    assert found.error.max() < 1e-8 * (1 + z * z)


@pytest.mark.extended
def test_bain_s_fraction_counts_the_constraints():
    assert jaxbf.afbf(Fitted("a > b > 0; a = b"), FIT, b="bain").b == 2 / 100
    assert jaxbf.afbf(Fitted("a > b; a = b"), FIT, b="bain").b == 1 / 100
    with pytest.raises(InputError, match="one of 'minimal'"):
        jaxbf.fbf(jaxbf.Anova(), [[1, 2, 4], [2, 5, 3]], b="bain")


def test_an_interval_is_centred_at_its_middle():
    found = jaxbf.afbf(Fitted(["0 < a < 1.2", "a > 1.2", "unconstrained"]), FIT).log_bf[:2, 2]
    posterior, prior = stats.norm(0.5, 0.2), stats.norm(0.6, 2.0)
    masses = [[law.cdf(1.2) - law.cdf(0), law.sf(1.2)] for law in (posterior, prior)]
    assert_allclose(found, np.log(np.divide(*masses)), atol=1e-9)
    for constraints in ("a = 0; a = 0.2", "0 < a < 1; 1 < a < 2"):
        with pytest.raises(jaxbf.MethodUnavailableError, match="use fbf"):
            jaxbf.afbf(Fitted(constraints), FIT)


def test_an_interval_in_a_linear_model_is_centred_too():
    x, model = np.array([1.2, 0.8, 1.9, 0.4, 1.1]), jaxbf.Anova(["1 < mean < 2", "unconstrained"])
    posterior, prior = stats.t(4, x.mean(), stats.sem(x)), stats.t(1, 1.5, x.std())
    expected = np.log((posterior.cdf(2) - posterior.cdf(1)) / (prior.cdf(2) - prior.cdf(1)))
    for path in (jaxbf, jaxbf.reference):
        assert_allclose(path.afbf(model, x).log_bf[0, 1], expected, atol=1e-9)
    assert not model.for_groups(["1"]).runs_by_default("afbf")


@pytest.mark.exhaustive
def test_long_orderings_agree_with_the_reference():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(5, 8)) / 10
    fit = FitSummary([0.9, 0.5, 0.6, 0.1, -0.4], root @ root.T, 80)
    agreement = jaxbf.reference.check(Fitted("a > b > c > d > e; a = b > c > 0 & 0 < e < 1; unconstrained"), fit)
    assert agreement, agreement
    assert max(row.difference for row in agreement.rows) < 2e-3


@pytest.mark.extended
def test_labels_decide_the_order():
    estimate = pd.Series({"b": 0.2, "a": 0.5})
    covariance = pd.DataFrame(COVARIANCE, index=["a", "b"], columns=["a", "b"])
    expected = jaxbf.afbf(Fitted("a > b > 0"), FIT).log_bf
    for names in (None, ["a", "b"]):
        assert_allclose(jaxbf.afbf(Fitted("a > b > 0"), FitSummary(estimate, covariance, 100, names)).log_bf, expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"covariance": [[0.04, 0.01], [0.02, 0.09]]}, "not symmetric.*for a and b"),
        ({"covariance": [[0.04, 0.07], [0.07, 0.09]]}, "not positive definite.*before b"),
        ({"covariance": [[0.04, 0], [0, -1]]}, "parameter b .* variance -1"),
        ({"covariance": [0.2, 0.3]}, "2 by 2"),
        ({"estimate": [np.nan, 1]}, "parameter a"),
        ({"n": 0}, "n is 0"),
        ({"names": ["a", "a"]}, "a name of its own"),
    ],
)
def test_a_faulty_summary_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        jaxbf.fbf(Fitted("a > 0"), FitSummary(**vars(FIT) | changes))


@pytest.mark.extended
@pytest.mark.usefixtures("x64")
def test_transformations_and_sensitivity():
    def log_bf(estimate, covariance, b):
        return jaxbf.afbf(Fitted(), FitSummary(estimate, covariance, 100, ["a", "b"]), b)

    slopes = jax.jit(jax.grad(lambda *args: log_bf(*args).log_bf[0, 2], (0, 2)))(jnp.array([0.5, 0.2]), COVARIANCE, 0.1)
    assert_allclose([*slopes[0], slopes[1]], [-0.5 / 0.04, 0, -0.5 / 0.1], atol=1e-9)
    batch = jax.vmap(log_bf, (None, 0, None))(jnp.array([0.5, 0.2]), jnp.array([COVARIANCE, 1 - np.eye(2) / 2]), 0.01)
    assert batch.status.tolist() == [0, jaxbf.Status.BAD_SUMMARY]
    curve = jaxbf.sensitivity(Fitted(), FIT, method="afbf", b=[0.1])
    assert_allclose(curve.log_bf_slope[0, 0, 2], -5)


@pytest.fixture(scope="module")
def frame():
    rng, n = np.random.default_rng(3), 160
    x, arm, subject = rng.normal(size=n), np.tile(["old", "new"], n // 2), np.arange(n) // 4
    eta = 0.6 * x + 0.5 * (arm == "new")
    columns = {"y": eta + rng.normal(size=40)[subject] + rng.normal(size=n), "visits": rng.poisson(np.exp(eta))}
    columns |= {"cured": rng.binomial(1, stats.logistic.cdf(eta)), "grade": np.digitize(columns["y"], [-0.5, 1])}
    columns |= {"weeks": rng.exponential(np.exp(-eta)), "relapsed": rng.binomial(1, 0.7, n)}
    return pd.DataFrame(columns | {"x": x, "arm": arm, "subject": subject, "times": rng.integers(1, 4, n)})


def fits(frame):
    import statsmodels.api as sm
    import statsmodels.formula.api as smf
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    terms, binomial = "~ x + C(arm)", sm.families.Binomial()
    return {
        "ols": lambda: (smf.ols(f"y {terms}", frame).fit(), 160),
        "robust": lambda: (smf.ols(f"y {terms}", frame).fit(cov_type="HC3"), 160),
        "glm": lambda: (smf.glm(f"visits {terms}", frame, family=sm.families.Poisson()).fit(), 160),
        "weights": lambda: (
            smf.glm(f"cured {terms}", frame, family=binomial, freq_weights=frame.times).fit(),
            frame.times.sum(),
        ),
        "probit": lambda: (smf.probit(f"cured {terms}", frame).fit(disp=0), 160),
        "ordinal": lambda: (OrderedModel.from_formula(f"grade {terms}", frame).fit(method="bfgs", disp=0), 160),
        "phreg": lambda: (smf.phreg(f"weeks {terms}", frame, status="relapsed").fit(), frame.relapsed.sum()),
        "gee": lambda: (smf.gee(f"y {terms}", "subject", frame).fit(), None),
        "mixed": lambda: (smf.mixedlm(f"y {terms}", frame, groups="subject").fit(), None),
        "cluster": lambda: (
            smf.ols(f"y {terms}", frame).fit(cov_type="cluster", cov_kwds={"groups": frame.subject}),
            None,
        ),
    }


def expected(estimate, covariance, n):
    return jaxbf.afbf(Fitted("a = b; a < 0"), FitSummary(estimate, covariance, n)).log_bf


def by_student(estimate, covariance, fit):
    """The AFBF of old = x against old < 0 for a linear fit, whose prior has one degree of freedom."""
    gap, scale, freedom = estimate @ [1, -1], np.sqrt([1, -1] @ covariance @ [1, -1]), fit.df_resid
    equal = stats.t.logpdf(0, freedom, gap, scale) - stats.t.logpdf(0, 1, 0, scale * np.sqrt(freedom))
    below = stats.t.logcdf(0, freedom, estimate[0], np.sqrt(covariance[0, 0])) + np.log(2)
    return np.subtract.outer([equal, below], [equal, below])


@pytest.mark.routinely("ols", "robust", "glm", "weights", "phreg", "mixed", "cluster")
@pytest.mark.parametrize(
    "kind", ["ols", "robust", "glm", "weights", "probit", "ordinal", "phreg", "gee", "mixed", "cluster"]
)
@pytest.mark.extended
def test_a_fit_of_statsmodels(frame, kind):
    fit, n = fits(frame)[kind]()
    names = list(getattr(fit.params, "index", fit.model.exog_names))
    chosen = [names.index("C(arm)[T.old]"), names.index("x")]
    right = expected(np.asarray(fit.params)[chosen], np.asarray(fit.cov_params())[np.ix_(chosen, chosen)], n or 40)
    if kind in ("ols", "robust"):
        right = by_student(np.asarray(fit.params)[chosen], np.asarray(fit.cov_params())[np.ix_(chosen, chosen)], fit)
    if n is None:
        with pytest.raises(InputError, match=r"matter of judgement.*n="):
            jaxbf.afbf(Fitted(), fit)
    for name in ("C(arm)[T.old]", "arm[old]", "armold", "old"):
        model = Fitted(f"{name} = x; {name} < 0", n=None if n else 40)
        assert_allclose(jaxbf.afbf(model, fit).log_bf, right, atol=1e-9)


def test_a_multinomial_fit(frame):
    import statsmodels.formula.api as smf

    fit = smf.mnlogit("grade ~ x", frame).fit(disp=0)
    found = {one.name: one for one in jaxbf.analyze(Fitted(), fit, methods="fbf").estimates}
    assert_allclose(
        found["2:x"][1:], fit.params.loc["x", 1] + fit.bse.loc["x", 1] * stats.norm.ppf([0.5, 0.025, 0.975])
    )


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore")
def test_fits_of_lifelines(frame):
    import lifelines

    def fitted(fitter, **options):
        return fitter.fit(frame, "weeks", "relapsed", formula="x + arm", **options)

    cox, aft, model = fitted(lifelines.CoxPHFitter()), fitted(lifelines.WeibullAFTFitter()), Fitted("old = x; old < 0")
    for fit, chosen, n in (
        (cox, ["arm[T.old]", "x"], frame.relapsed.sum()),
        (aft, [("lambda_", "arm[T.old]"), ("lambda_", "x")], 160),
    ):
        right = expected(fit.params_[chosen].to_numpy(), fit.variance_matrix_.loc[chosen, chosen].to_numpy(), n)
        assert_allclose(jaxbf.afbf(model, fit).log_bf, right, atol=1e-9)
    robust = fitted(lifelines.CoxPHFitter(), robust=True)
    assert_allclose(jaxbf.analyze(Fitted("x = 0"), robust).classical["z_test_h1"].statistic, robust.summary.z["x"])
    with pytest.raises(InputError, match="not its covariance"):
        jaxbf.afbf(model, robust)
    with pytest.raises(InputError, match="penalised"):
        jaxbf.afbf(model, fitted(lifelines.CoxPHFitter(penalizer=0.1)))
    spared = frame.assign(relapsed=frame.relapsed * (frame.arm == "new"))
    with pytest.raises(InputError, match=r"did not converge.*arm\[T.old\]"):
        jaxbf.afbf(model, lifelines.CoxPHFitter().fit(spared, "weeks", "relapsed", formula="x + arm"))


def test_a_fit_without_a_maximum_is_refused(frame):
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    spared = frame.assign(cured=frame.cured * (frame.arm == "new"))
    with warnings.catch_warnings(action="ignore"):
        faulty = [
            (smf.logit("cured ~ x", frame).fit(maxiter=1, disp=0), "did not converge"),
            (smf.glm("cured ~ x + arm", spared, family=sm.families.Binomial()).fit(), r"arm\[T.old\] keeps growing"),
            (smf.logit("cured ~ x", frame).fit_regularized(alpha=1, disp=0), "penalised"),
            (smf.ols("y ~ x", frame).fit_regularized(alpha=0.1), "penalised"),
            (smf.ols("y ~ x + I(2 * x)", frame).fit(), r"not positive definite.*I\(2 \* x\)"),
            (smf.ols("y ~ x", frame), r"Call its fit\(\)"),
            ([1.0, 2.0], "FitSummary"),
        ]
    for fit, message in faulty:
        with pytest.raises(InputError, match=message):
            jaxbf.analyze(Fitted(), fit)
