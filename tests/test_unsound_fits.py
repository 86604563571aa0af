"""Fits of other libraries whose estimates or size cannot be taken at face value."""

import lifelines
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.miscmodels.ordinal_model import OrderedModel

import jaxbf

pytestmark = pytest.mark.filterwarnings("ignore")


def table(n=200):
    rng = np.random.default_rng(1)
    d = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "g": rng.choice(list("abc"), n)})
    d["id"], d["y"] = np.repeat(range(n // 5), 5), 0.2 * d.x + rng.normal(size=n)
    d["hit"], d["count"], d["grade"] = rng.binomial(1, 0.5, n), rng.negative_binomial(3, 0.5, n), rng.integers(0, 3, n)
    t, c = rng.exponential(np.exp(-0.25 * d.x)), rng.exponential(2, n)
    return d.assign(t=np.minimum(t, c), e=1 * (t < c), year=2015 + rng.integers(0, 5, n))


D = table()
LIVES = D[["t", "e", "x"]]
APART = D.assign(
    hit=D.hit * (D.g != "c"),
    k=D["count"] * (D.g != "c"),
    top=pd.Categorical(D.grade.where(D.g != "c", 2), ordered=True),
    never=D.grade.where((D.g != "c") | (D.grade < 2), 0),
)
SEPARATED = {
    "GEE": lambda: smf.gee("hit ~ g", "id", APART, family=sm.families.Binomial()).fit(),
    "GLM": lambda: smf.glm("k ~ g", APART, family=sm.families.NegativeBinomial(alpha=0.3)).fit(),
    "negative binomial": lambda: smf.negativebinomial("k ~ g", APART).fit(disp=0, maxiter=200),
    "ordered": lambda: OrderedModel.from_formula("top ~ g", APART, distr="logit").fit(disp=0, method="bfgs"),
    "multinomial": lambda: smf.mnlogit("never ~ g", APART).fit(disp=0, method="bfgs", maxiter=500),
}
SIZE_UNKNOWN = {
    "CRV3": lambda: smf.ols("y ~ x", D).fit(cov_type="cluster-crv3", cov_kwds={"groups": D.id}),
    "jackknife": lambda: smf.ols("y ~ x", D).fit(cov_type="cluster-jk", cov_kwds={"groups": D.id}),
    "weights": lambda: lifelines.CoxPHFitter().fit(LIVES.assign(w=1000), "t", "e", weights_col="w", robust=True),
}


def log_fbf(fit, name="x", **options):
    return float(jaxbf.fbf(jaxbf.Fitted(f"`{name}` = 0", **options), fit).log_bf[1, 0])


@pytest.mark.parametrize("fit", SEPARATED.values(), ids=SEPARATED)
def test_separation_is_refused(fit):
    with pytest.raises(jaxbf.InputError, match="separat"):
        jaxbf.fbf(jaxbf.Fitted(n=40), fit())


@pytest.mark.parametrize("fit", SIZE_UNKNOWN.values(), ids=SIZE_UNKNOWN)
def test_clusters_and_weights_ask_for_the_size(fit):
    with pytest.raises(jaxbf.InputError, match="n="):
        log_fbf(made := fit())
    assert np.isfinite(log_fbf(made, n=40))


def test_least_squares_keeps_its_degrees_of_freedom():
    rows = pd.DataFrame({"x": np.arange(8.0), "y": [0.2, 0.1, 1.9, 1.2, 2.9, 2.2, 2.6, 4.1]})
    exact = jaxbf.fbf(jaxbf.Regression("y ~ x"), rows).log_bf[1, 0]
    fit = smf.ols("y ~ x", rows).fit()
    assert log_fbf(fit) == pytest.approx(exact, abs=1e-8)
    assert jaxbf.reference.check(jaxbf.Fitted("x > 0.3; x = 0"), fit)


def test_a_cox_fit_that_stopped_early_is_refused():
    with pytest.raises(jaxbf.InputError, match="converge"):
        log_fbf(lifelines.CoxPHFitter().fit(LIVES, "t", "e", fit_options={"max_steps": 1}))
    assert log_fbf(lifelines.CoxPHFitter().fit(LIVES, "t", "e")) == pytest.approx(1.658, abs=1e-3)


@pytest.mark.parametrize(("values", "modelled"), [(("no", "yes"), "no"), ((False, True), "False")])
def test_a_fit_of_the_failures_cannot_reverse_a_hypothesis(values, modelled):
    rows = D.assign(cured=np.array(values)[1 * (D.x + D.y > 0)])
    with pytest.raises(jaxbf.InputError, match=modelled):
        jaxbf.analyze(jaxbf.Fitted("x > 0"), smf.glm("cured ~ x", rows, family=sm.families.Binomial()).fit())


def test_calendar_years_do_not_make_a_fit_unsound():
    fits = (lifelines.WeibullAFTFitter().fit(LIVES.assign(year=D.year - base), "t", "e") for base in (0, 2015))
    assert log_fbf(next(fits)) == pytest.approx(log_fbf(next(fits)), abs=0.01)


def test_a_clustered_cox_fit_may_have_a_row_censored_before_any_event():
    rows = D.assign(e=D.e.mask(D.t == D.t.min(), 0))
    fits = (smf.phreg("t ~ x + z", one, status=one.e).fit(groups=one.id) for one in (rows, rows[rows.t > rows.t.min()]))
    assert log_fbf(next(fits), n=40) == pytest.approx(log_fbf(next(fits), n=40), abs=1e-6)


def test_an_unsupported_fit_is_an_input_error():
    gaps = D[["y", "x", "z"]].assign(x=D.x.where(D.index > 20))
    for fit in (
        lifelines.KaplanMeierFitter().fit(D.t, D.e),
        lifelines.WeibullFitter().fit(D.t, D.e),
        sm.MICE("y ~ x + z", sm.OLS, sm.MICEData(gaps)).fit(2, 3),
        sm.BinomialBayesMixedGLM.from_formula("hit ~ x", {"id": "0 + C(id)"}, D).fit_vb(),
    ):
        with pytest.raises(jaxbf.InputError, match=r"FitSummary|no coefficients"):
            jaxbf.fbf(jaxbf.Fitted(n=40), fit)


def test_a_factor_is_tested_as_a_whole_whatever_the_order_of_its_levels():
    rng, times = np.random.default_rng(2), ["t0", "t1", "t2"]
    rows = pd.DataFrame([(i, "ab"[i // 20], t) for i in range(40) for t in times], columns=["id", "group", "time"])
    rows["y"] = rng.normal(0, 0.5, 40)[rows.id] + 2 * ((rows.group == "b") & (rows.time != "t0")) + rng.normal(size=120)
    ordered = (rows.assign(time=pd.Categorical(rows.time, levels)) for levels in (times, times[::-1]))
    fits = (smf.mixedlm("y ~ group * time", one, groups="id").fit() for one in ordered)
    first, second = (jaxbf.analyze(jaxbf.Fitted(n=40), fit, methods="fbf") for fit in fits)
    np.testing.assert_allclose(first["fbf"].log_bf[-1, 1:], second["fbf"].log_bf[-1, 1:], atol=1e-3)
    assert "that group:time has an effect" in first.conclusion


def test_a_coefficient_that_holds_at_a_reference_level_says_so():
    assert "g is a" in jaxbf.analyze(jaxbf.Fitted("x = 0"), smf.ols("y ~ x * g", D).fit(), methods="fbf").conclusion
