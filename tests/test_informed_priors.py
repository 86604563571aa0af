"""The JZS factor under a t or normal prior with any location, and the factor of a replication."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxbf
from jaxbf import Anova, InputError, TStatistic

STORED = [
    case for case in json.loads((Path(__file__).parent / "data" / "factorial_values.json").read_text()) if "t" in case
]
OOSTERWIJK, ONE_SIDED = jaxbf.StudentT(df=3, mean=0.35, scale=0.102), Anova("a = b; a > b")


@pytest.mark.parametrize("case", [STORED[0], *(pytest.param(one, marks=pytest.mark.extended) for one in STORED[1:])])
def test_the_stored_values(case):
    prior = (jaxbf.StudentT if "df" in case["prior"] else jaxbf.Normal)(**case["prior"])
    model, data = ONE_SIDED if case["positive"] else Anova(), TStatistic(case["t"], case["n"])
    for path in (jaxbf, jaxbf.reference):
        result = path.jzs(model, data, effect_prior=prior)
        assert abs(result.log_bf[1, 0] - case["log_bf"]) <= result.error[1, 0] + 1e-9 < 1e-7


@pytest.mark.parametrize("prior", [jaxbf.StudentT(0.5, 1, 0.05), jaxbf.StudentT(200, -2, 0.01), OOSTERWIJK])
def test_priors_that_conflict_with_the_data_agree_with_the_reference(prior):
    for data in (TStatistic(-30, (2, 2)), TStatistic(0, (10**5, 10**5)), TStatistic(40, (500, 500))):
        found, true = (path.jzs(ONE_SIDED, data, effect_prior=prior) for path in (jaxbf, jaxbf.reference))
        assert (abs(found.log_bf - true.log_bf) <= found.error + true.error).all() and found.error.max() < 1e-6


@pytest.mark.parametrize("sd", [1e-3, 1e-5])
def test_the_reference_averages_the_noncentral_t_over_a_narrow_prior(sd):
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    density = np.average(stats.nct.pdf(2.2, 29, (0.4 + sd * nodes) * 30**0.5), weights=weights)
    found = jaxbf.reference.jzs(Anova(), TStatistic(2.2, 30), effect_prior=jaxbf.Normal(0.4, sd))
    assert abs(found.log_bf[1, 0] - np.log(density / stats.t.pdf(2.2, 29))) <= found.error[1, 0] < 1e-9


def test_a_report_goes_by_the_prior_and_its_plot_agrees():
    from matplotlib.figure import Figure

    report = jaxbf.analyze(ONE_SIDED, TStatistic(1.86, (76, 10)), effect_prior=OOSTERWIJK)
    assert report.recommended == "jzs" and "t(3) prior with the location 0.35" in report.conclusion
    posterior, prior = (
        line.get_data() for line in jaxbf.plots.prior_posterior(report, ax=Figure().subplots()).lines[:2]
    )
    zero = np.searchsorted(prior[0], 0)
    assert np.log(prior[1][zero] / posterior[1][zero]) == pytest.approx(report["jzs"].log_bf[1, 0], abs=1e-3)


@pytest.mark.extended
def test_studies_use_the_prior():
    truth = jaxbf.Normal((0.4, 0))
    for prior in (OOSTERWIJK, jaxbf.StudentT(df=3, mean=0.8, scale=0.102)):
        study = jaxbf.simulate(ONE_SIDED, truth, (30, 30), 50, effect_prior=prior)
        single = [jaxbf.jzs(ONE_SIDED, study.data(r), effect_prior=prior).log_bf for r in range(3)]
        assert_allclose(study.log_bf["jzs"][:3], single, atol=1e-5)


@pytest.mark.exhaustive
def test_plans_use_the_prior():
    plan = jaxbf.plan_sample_size(ONE_SIDED, jaxbf.Normal((0.4, 0)), effect_prior=OOSTERWIJK, replicates=500)
    assert plan.method == "jzs" and 100 < plan.n < 160


def test_a_replication_adds_what_both_studies_have_beyond_the_first():
    first, second = np.random.default_rng(0).normal([[[0.5], [0]]], 1, (2, 2, 15))
    found = jaxbf.replication(Anova(), dict(zip("ab", first, strict=True)), {"b": second[1], "a": second[0]})
    both, alone = (jaxbf.jzs(Anova(), list(data)).log_bf for data in (np.hstack([first, second]), first))
    assert_allclose(found.log_bf, both - alone, atol=1e-10)
    with pytest.raises(InputError, match="both as a TStatistic"):
        jaxbf.replication(Anova(), TStatistic(2, (9, 9)), list(second))


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (jaxbf.GammaMeans(), {}, "not for GammaMeans"),
        (Anova(), {"scale": 1}, "omit scale"),
        (Anova(), {"methods": "fbf"}, "add jzs"),
        (Anova(), {"effect_prior": jaxbf.Gamma(2)}, "give jaxbf.StudentT"),
        (Anova(), {"effect_prior": jaxbf.Normal((0, 1))}, "with numbers"),
        (Anova("a = b = c"), {}, "choose two groups"),
    ],
)
def test_bad_input(model, options, cause):
    groups = [[1.0, 2, 4], [2.0, 3, 7], [3.0, 5, 6]][: 2 + bool(getattr(model, "constraints", None))]
    with pytest.raises(InputError, match=cause):
        jaxbf.analyze(model, groups, **{"effect_prior": OOSTERWIJK} | options)
