"""simulate(): what a replicate depends on, and what the summary counts."""

import io
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxbf
from jaxbf._studies.running import runner
from jaxbf._studies.truths.drawing import Law
from jaxbf._studies.truths.random_numbers import Places

MODEL, TRUTH, SIZES = jaxbf.NormalCommonMean(0.0), jaxbf.Normal(mean=0, sd=(1, 3)), (5, 6)
METHODS = ("fbf", "aibf", "mibf", "gde2")


def run(replicates=300, model=MODEL, truth=TRUTH, sizes=SIZES, **options):
    return jaxbf.simulate(model, truth, sizes, replicates, **{"methods": METHODS, "threshold": 3} | options)


@pytest.fixture(scope="module")
def study():
    return run()


def test_a_replicate_is_the_direct_call_on_its_data(study):
    for replicate in (0, 299):
        data = study.data(replicate)
        report = jaxbf.analyze(MODEL, data)
        for method, log_bf in study.log_bf.items():
            allowed = study.error[method][replicate] + report[method].error
            assert (abs(log_bf[replicate] - report[method].log_bf) <= allowed).all() and allowed.max() < 1e-4
        assert_allclose(study.pvalue["gde2"][replicate], jaxbf.gde2(data, 0).pvalue, rtol=1e-10)


@pytest.mark.extended
def test_a_replicate_depends_on_the_seed_and_scenario_alone(study):
    expected = study.log_bf["mibf"]
    assert_allclose(run(70, batch=7).log_bf["mibf"], expected[:70], rtol=0, atol=1e-12)
    grid = run(70, jaxbf.NormalCommonMean([1, 0]), [jaxbf.Normal(2), TRUTH])
    assert grid.scenarios.loc[3, ["true_sd", "mu0"]].tolist() == [(1, 3), 0]
    assert_allclose(grid.log_bf["mibf"][3], expected[:70], rtol=0, atol=1e-12)
    assert_allclose(grid.data(5, scenario=2)[1], study.data(5)[1], rtol=0, atol=0)
    assert grid.summary().groupby("scenario")["true_hypothesis"].first().tolist() == ["H2", "H2", "H2", "H1"]
    assert not np.isin(run(70, seed=1).log_bf["mibf"][:, 1, 0], expected).any()


def test_the_summary_is_that_of_the_replicates(study):
    log_b21 = study.log_bf["aibf"][:, 1, 0]
    for options, odds, threshold in [({}, 1, 3), ({"prior": [4, 1], "threshold": 2}, 0.25, 2)]:
        first, second = study.summary(**options).query("method == 'aibf'").itertuples()
        p = 1 / (1 + odds * np.exp(log_b21))
        assert_allclose([first.mean, first.sd_of_posterior, first.se], [p.mean(), p.std(ddof=1), stats.sem(p)])
        assert_allclose([first.wins, first.strong], [(p > 0.5).mean(), (log_b21 <= -np.log(threshold)).mean()])
        assert first.misleading == second.strong == (log_b21 >= np.log(threshold)).mean() > 0
    assert study.summary(alpha=0.2).query("method == 'gde2'")["rejects"].iloc[0] == (study.pvalue["gde2"] <= 0.2).mean()


@pytest.mark.extended
def test_summary_only_keeps_nothing_that_grows(study):
    lean = run(summary_only=True)
    pd.testing.assert_frame_equal(lean.summary(), study.summary(), rtol=1e-12)
    with pytest.raises(ValueError, match="summary-only"):
        lean.log_bf  # noqa: B018
    # Rare replicates compile larger rules, and tracing those takes memory once.
    run(40_000, summary_only=True, batch=1000)
    tracemalloc.start()
    run(40_000, summary_only=True, batch=1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40_000 * 8 * len(METHODS)


def test_failed_replicates_are_counted_and_shown():
    def sampler(key, sizes):
        x = jax.random.normal(key, (sum(sizes),))
        return jax.numpy.split(jax.numpy.where(x > 2, np.nan, x), [sizes[0]])

    with pytest.warns(jaxbf.AccuracyWarning, match="results failed.*NaN"):
        study = run(100, truth=sampler, methods="fbf", true_hypothesis="H1")
    bad = np.array([np.isnan(np.concatenate(study.data(r))).any() for r in range(100)])
    assert (np.isnan(study.log_bf["fbf"][:, 1, 0]) == bad).all() and 0 < bad.sum() == study.failed["fbf"]
    row = study.summary().iloc[0]
    assert (row["replicates"], row["failed"], row["causes"]) == (100 - bad.sum(), bad.sum(), f"NOT_FINITE: {bad.sum()}")
    assert np.isfinite(row[["mean", "misleading"]].tolist()).all()


@pytest.mark.parametrize(
    ("truth", "expected"),
    [
        (jaxbf.Normal(2, 3), stats.norm(2, 3).cdf),
        (jaxbf.Lognormal(1, 0.5), stats.norm(1, 0.5).cdf),
        (jaxbf.Gamma(3, 6), stats.loggamma(3, np.log(2)).cdf),
        (jaxbf.Gamma(0.001, 1), stats.loggamma(0.001, np.log(1000)).cdf),
        (jaxbf.GenExp(2, 5), lambda y: stats.exponweib(2, 1, scale=0.2).cdf(np.exp(y))),
        (jaxbf.GenExp(1e-5, 1), lambda y: np.exp(1e-5 * np.minimum(y, 0))),
        (jaxbf.Weibull(0.5, 2), stats.gumbel_l(np.log(2), 2).cdf),
    ],
)
@pytest.mark.usefixtures("x64")
def test_draws_follow_their_distribution(truth, expected):
    law = Law.of(truth._describe(1))
    draws = jax.jit(lambda law: law.draw(jax.numpy.uint64(0), Places.first(1, 50_000), None))(law).values[0]
    assert np.isfinite(draws).all() and stats.kstest(np.asarray(draws), expected).pvalue > 0.001


@pytest.mark.extended
def test_the_gpu_layout_and_a_small_memory_give_the_same_replicates(study, monkeypatch):
    hardware = runner.find_hardware(1 << 23)._replace(is_cpu=False)
    monkeypatch.setattr(runner, "find_hardware", lambda _: hardware)
    for method, log_bf in run().log_bf.items():
        assert_allclose(log_bf, study.log_bf[method], rtol=0, atol=1e-12)


def test_progress_is_silent_when_piped(study, capsys, monkeypatch):
    run()
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr("sys.stderr", shown := io.StringIO())
    run(progress=True)
    assert "replicates" in shown.getvalue()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 0}, "replicates must be"),
        ({"sizes": (5, 1)}, "Group 2 has 1 value"),
        ({"sizes": (5, 5, 5)}, "2 values of sd, but sizes has 3"),
        ({"truth": jaxbf.Normal}, "sampler"),
        ({"truth": lambda key, sizes: [np.arange(n) for n in sizes]}, "does not use its key"),
        ({"truth": lambda key, sizes: jax.random.normal(key, (3,))}, "returned groups of sizes"),
        ({"methods": ["gde3"]}, "choose from .*gde1"),
        ({"threshold": 0.1}, "above 1"),
        ({"true_hypothesis": 1}, "'H1', 'H2'"),
        ({"model": [MODEL, jaxbf.GammaMeans()]}, "of one kind"),
        ({"replicates": 10**9}, "summary_only"),
        ({"precision": "half"}, "float32"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jaxbf.InputError, match=message):
        run(**options)


def test_a_distribution_checks_its_parameters():
    with pytest.raises(jaxbf.InputError, match=r"Gamma's shape.*positive"):
        jaxbf.Gamma(shape=0)
