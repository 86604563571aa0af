"""Logistic, Poisson and Cox regression."""

import dataclasses
import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import agree, everyday_cases
from numpy.testing import assert_allclose

import jaxbf
from jaxbf import InputError, Regression
from jaxbf._cli import main

FAMILIES = pytest.mark.parametrize("family", ["binomial", "poisson", "cox"])


@pytest.mark.extended
@everyday_cases("Regression", where=lambda case: "family" in case["options"])
def test_the_stored_values(case):
    """They are Wald's factors with a fraction by rows, which the AFBF and the FBF of an inequality still are."""
    model, ((_, frame), *extra) = Regression(**case["options"]), case["data"].items()
    data = jaxbf.read(frame, formula=model.formula, **dict(extra))
    b = 1 / len(frame["y"]) if model.family == "poisson" else None
    assert_allclose(agree("afbf", model, data, b).log_bf[:, -1], case["expected"]["afbf"], rtol=0, atol=1e-6)
    assert agree("fbf", model, data, b).log_bf[0, -1] == pytest.approx(case["expected"]["fbf"][0], abs=1e-6)


@pytest.fixture(scope="module")
def frame():
    rng, n = np.random.default_rng(5), 120
    x, z, arm = rng.normal(size=n), rng.normal(size=n), np.tile(["old", "new"], n // 2)
    eta, years = 0.6 * x + 0.5 * (arm == "new"), rng.uniform(1, 3, n)
    return pd.DataFrame(
        {"x": x, "z": z, "arm": arm, "years": years, "relapsed": rng.binomial(1, 0.7, n)}
        | {"binomial": rng.binomial(1, 1 / (1 + np.exp(-eta))), "poisson": rng.poisson(years * np.exp(eta))}
        | {"cox": np.ceil(8 * rng.exponential(np.exp(-eta)))}
    )


def analyzed(family, frame, terms="x + z", **options):
    extra = {"poisson": {"exposure": "years"}, "cox": {"event": "relapsed"}}.get(family, {})
    return jaxbf.analyze(Regression(f"{family} ~ {terms}", family=family, **options), frame, methods="fbf", **extra)


def by_statsmodels(family, frame, terms="x + z"):
    import statsmodels.formula.api as smf

    formula = f"{family} ~ {terms}"
    if family == "cox":
        return smf.phreg(formula, frame, status="relapsed", ties="efron").fit(tol=1e-13)
    model = smf.logit(formula, frame) if family == "binomial" else smf.poisson(formula, frame, exposure=frame.years)
    return model.fit(disp=0, tol=1e-13)


def by_likelihood_ratio(family, frame, terms, fewer):
    """The log FBF against leaving out one coefficient, from two fits of statsmodels."""
    b = 1 / {"binomial": len(frame), "poisson": frame.poisson.sum(), "cox": frame.relapsed.sum()}[family]
    full, reduced = (by_statsmodels(family, frame, own).llf for own in (terms, fewer))
    return np.log(b) / 2 + (1 - b) * (full - reduced)


@pytest.mark.extended
@FAMILIES
@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (5, 2010), (1e9, 3e9), (1e-9, 0)])
def test_the_fit_is_that_of_statsmodels_in_any_unit(frame, family, unit, offset):
    fit, report = by_statsmodels(family, frame), analyzed(family, frame.assign(x=offset + unit * frame.x))
    change = np.array([[1, -offset / unit, 0], [0, 1 / unit, 0], [0, 0, 1]])[-len(fit.params) :, -len(fit.params) :]
    assert_allclose([one.median for one in report.estimates], change @ fit.params, rtol=1e-9)
    assert_allclose(report.covariance, change @ np.asarray(fit.cov_params()) @ change.T, rtol=1e-9)
    expected = [by_likelihood_ratio(family, frame, "x + z", fewer) for fewer in "zx"]
    assert_allclose(report["fbf"].log_bf[-1, :-1], expected, atol=1e-9)
    assert report.warnings == ()


@pytest.mark.extended
def test_a_year_and_its_square(frame):
    plain = analyzed("binomial", frame, "x + I(x**2)")["fbf"]
    found = analyzed("binomial", frame.assign(x=2010 + 5 * frame.x), "x + I(x**2)")["fbf"]
    assert abs(found.log_bf - plain.log_bf)[1, 2] < found.error[1, 2] < 1e-3


@pytest.mark.extended
@pytest.mark.routinely("cox")
@FAMILIES
def test_a_factor_gives_a_ratio(frame, family):
    fit, report = by_statsmodels(family, frame, "arm + x"), analyzed(family, frame, "arm + x", constraints="new = old")
    name = {"binomial": "odds", "poisson": "rate", "cox": "hazard"}[family]
    assert [one.name for one in report.effects] == [f"{name} ratio, old / new", f"{name} ratio for x"]
    assert_allclose([one[2:] for one in report.effects], np.exp(np.asarray(fit.conf_int())[-2:]), rtol=1e-8)
    assert_allclose(report["fbf"].log_bf[1, 0], by_likelihood_ratio(family, frame, "arm + x", "x"), atol=1e-9)
    assert "approximation" in report.details()


@pytest.mark.extended
def test_outcomes_can_be_labels_booleans_or_successes_of_trials(frame):
    frame, model = frame.round(0), Regression("binomial ~ x + z", family="binomial", constraints="x > 0; x = 0")
    expected, is_one = jaxbf.fbf(model, frame).log_bf, frame.binomial == 1
    totals = frame.groupby(["x", "z"], as_index=False).agg(binomial=("binomial", "sum"), tries=("binomial", "size"))
    for data in (
        frame.assign(binomial=is_one),
        frame.assign(binomial=np.where(is_one, "case", "control")),
        jaxbf.read(frame.assign(binomial=2 - frame.binomial), formula=model.formula, event_value=1),
        jaxbf.read(totals, formula=model.formula, trials="tries"),
        (frame[["x", "z"]].to_numpy(), is_one.to_numpy()),
        (totals[["x", "z"]].to_numpy(), jaxbf.Trials(totals.binomial, totals.tries)),
    ):
        assert_allclose(jaxbf.fbf(model, data).log_bf, expected, atol=1e-9)
    with pytest.raises(jaxbf.InputError, match=r"'down' and 'up'.*event_value"):
        jaxbf.fbf(model, frame.assign(binomial=np.where(is_one, "up", "down")))


@pytest.mark.extended
@FAMILIES
def test_separation_names_its_term(frame, family):
    is_new = frame.arm == "new"
    spared = frame.assign(**{name: frame[name] * is_new for name in ("binomial", "poisson", "relapsed")})
    with pytest.raises(InputError, match=r"The term arm .* separation"):
        analyzed(family, spared, "arm + x")


def test_complete_separation_and_an_outlier(frame):
    with pytest.raises(InputError, match=r"The term z\b.* separat"):
        analyzed("binomial", frame.assign(binomial=frame.z > 0.2))
    far = frame.assign(x=np.where(frame.index == frame.binomial.idxmax(), 1e4, frame.x))
    rest = analyzed("binomial", frame.drop(frame.binomial.idxmax()))
    assert_allclose(analyzed("binomial", far).covariance, rest.covariance, rtol=1e-6)


def test_warnings(frame):
    rng = np.random.default_rng(0)
    cases = {
        "events for 2 coefficients": ("binomial", frame.assign(binomial=frame.binomial * (frame.index < 20))),
        "overdispersed": ("poisson", frame.assign(poisson=rng.negative_binomial(1, 0.2, len(frame)))),
        "likelihood-ratio statistics disagree (x:": (
            "binomial",
            frame.assign(binomial=frame.x + frame.years / 3 > 0.6),
        ),
    }
    for words, (family, data) in cases.items():
        assert [words in warning for warning in analyzed(family, data).warnings] == [True]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: Regression("y ~ x", family="logit"), 'choose "binomial"'),
        (lambda f: jaxbf.fbf(Regression("poisson ~ x", family="binomial"), f[["poisson", "x"]]), "Row .*needs 0 and 1"),
        (lambda f: jaxbf.fbf(Regression("years ~ x", family="poisson"), f[["years", "x"]]), "needs counts"),
        (lambda f: jaxbf.fbf(Regression("arm ~ x"), f), 'family="binomial"'),
        (lambda f: jaxbf.analyze(Regression("cox ~ x"), f, event="relapsed"), 'family="cox"'),
        (lambda f: jaxbf.fbf(Regression(family="poisson"), (f.x, jaxbf.Trials(f.binomial, 3))), 'family="binomial"'),
        (
            lambda f: jaxbf.fbf(Regression(family="binomial"), (f.x, jaxbf.Trials(f.poisson, 2))),
            "successes in 2 trials",
        ),
        (lambda f: jaxbf.fbf(Regression(family="cox"), (f.x, jaxbf.Censored(f.cox, 0 * f.x))), "Every lifetime"),
        (lambda f: jaxbf.fbf(Regression("binomial ~ x + I(2 * x)", family="binomial"), f), "collinear"),
        (lambda f: jaxbf.mibf(Regression("binomial ~ x", family="binomial"), f), "use fbf"),
        (lambda f: jaxbf.simulate(Regression(), jaxbf.Linear([1]), 20, censoring=jaxbf.CensorAt(1)), 'family="cox"'),
    ],
)
def test_bad_input(frame, call, message):
    with pytest.raises(InputError, match=message):
        call(frame)


def test_a_family_survives_copying():
    model = Regression("y ~ x", family="cox")
    assert pickle.loads(pickle.dumps(model)) == model
    with pytest.raises(InputError, match="call Regression"):
        dataclasses.replace(model, family="normal")
    assert dataclasses.replace(Regression("y ~ x"), family="cox") == model


@pytest.mark.extended
def test_subsets_and_the_command_line(frame, tmp_path, capsys):
    model = Regression("binomial ~ x + z", family="binomial")
    expected = jaxbf.fbf(dataclasses.replace(model, constraints="x = z = 0; z = 0; x = 0; unconstrained"), frame)
    assert_allclose(jaxbf.compare_subsets(model, frame).log_bf, expected.log_bf[:, -1], atol=1e-9)
    frame.to_csv(path := tmp_path / "trial.csv", index=False)
    flags = ["--formula", "cox ~ x + z", "--family", "cox", "--event", "relapsed", "--methods", "fbf", "--json"]
    assert main(["analyze", str(path), *flags]) == 0
    found = json.loads(capsys.readouterr().out)
    assert_allclose(found["methods"]["fbf"]["log_bf"], analyzed("cox", frame)["fbf"].log_bf, atol=1e-9)


@pytest.mark.extended
@pytest.mark.routinely("binomial")
@pytest.mark.usefixtures("x64")
@FAMILIES
def test_derivatives_in_the_predictors(frame, family):
    y = jaxbf.Censored(frame.cox.values, frame.relapsed.values) if family == "cox" else frame[family].values
    x, direction = frame[["x", "z"]].values, np.random.default_rng(0).normal(size=(len(frame), 2))

    @jax.jit
    def log_bf(step):
        return jaxbf.fbf(Regression(family=family), (x + step * direction, y)).log_bf[2, 0]

    assert_allclose(jax.jit(jax.grad(log_bf))(0.0), (log_bf(1e-5) - log_bf(-1e-5)) / 2e-5, rtol=1e-6)


@pytest.mark.extended
@pytest.mark.routinely("binomial")
@pytest.mark.parametrize(
    ("family", "truth", "options"),
    [
        ("binomial", jaxbf.Logistic([0.8, 0], mean=-0.5), {}),
        pytest.param("poisson", jaxbf.LogLinear([0.8, 0], mean=3), {}, marks=pytest.mark.extended),
        pytest.param(
            "cox", jaxbf.ProportionalHazards([0.8, 0]), {"censoring": jaxbf.CensorAt(1.5)}, marks=pytest.mark.extended
        ),
    ],
)
def test_a_study(family, truth, options):
    model = Regression(family=family)
    study = jaxbf.simulate(model, truth, 120, 2000, methods=["fbf", "z_test_h2"], **options)
    assert_allclose(study.log_bf["fbf"][7], jaxbf.fbf(model, study.data(7)).log_bf, atol=1e-8)
    assert study.summary()["true_hypothesis"][0] == "H2"
    assert abs((study.pvalue["z_test_h2"] < 0.05).mean() - 0.05) < 0.02
    slopes = [jaxbf.analyze(model, data, methods="fbf").estimates[-2].median for data in study.data(slice(20))]
    assert abs(np.mean(slopes) - 0.8) < 0.15


@pytest.mark.extended
def test_separation_is_a_status_in_a_study():
    from scipy.optimize import linprog

    def is_separated(rows):
        signed = (2 * rows.y - 1)[:, None] * np.c_[np.ones(len(rows.y)), rows.X]
        return linprog(-signed.sum(axis=0), -signed, 0 * rows.y, bounds=(-1, 1)).fun < -1e-7

    with pytest.warns(jaxbf.AccuracyWarning, match="separate the outcomes"):
        study = jaxbf.simulate(Regression(family="binomial"), jaxbf.Logistic([2, 0]), 14, 300, methods="fbf")
    expected = [is_separated(rows) for (rows,) in study.data(slice(300))]
    assert (study.status["fbf"] == jaxbf.Status.DIVERGENT).tolist() == expected and 10 < sum(expected) < 200
    # Near separation, the normal approximation is a poor start for the refits.
    for at in np.flatnonzero(~np.array(expected))[:60]:
        exact = jaxbf.reference.fbf(Regression(family="binomial"), study.data(int(at)))
        assert_allclose(study.log_bf["fbf"][at], exact.log_bf, atol=1e-7)
