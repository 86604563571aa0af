"""Sequential designs: each replicate stops where a single call, made look by look, says that it should."""

import jax
import numpy as np
import pytest
from helpers import CASES

import jaxbf
from jaxbf import InputError, StopAt


def first_values(groups, sizes):
    return [jax.tree.map(lambda column, n=n: column[:n], group) for group, n in zip(groups, sizes, strict=True)]


def by_hand(model, groups, looks, method, thresholds):
    """Return the first group's size at the stop, the decision, and log B there."""
    for sizes in looks:
        try:
            log_bf = np.asarray(getattr(jaxbf, method)(model, first_values(groups, sizes)).log_bf)
        except InputError:
            log_bf = np.nan
            continue
        margins = np.where(np.eye(len(log_bf), dtype=bool), np.inf, log_bf).min(axis=1)
        if (reached := margins >= np.log(thresholds)).any():
            return sizes[0], reached.argmax(), log_bf
    return sizes[0], -1, log_bf


def assert_stops_agree(model, truth, sizes, stop, methods=("fbf",), replicates=12, **options):
    study = jaxbf.simulate(model, truth, sizes, replicates, methods=methods, stop=stop, **options)
    for method in methods:
        for r, groups in enumerate(study.data(slice(None))):
            size, decision, log_bf = by_hand(model, groups, study.looks, method, stop.threshold)
            assert (study.stopped_at[method][r], study.decision[method][r]) == (size, decision)
            np.testing.assert_allclose(study.log_bf[method][r], log_bf, atol=max(2e-5, study.error[method][r].max()))
        assert len(set(study.stopped_at[method])) > 1
    return study


def rounded_scores(key, sizes):
    """Scores with so few values that the first looks are often constant."""
    return [1.0 * jax.random.bernoulli(own, 0.3, (n,)) for own, n in zip(jax.random.split(key, 2), sizes, strict=True)]


QUICK = {"anova", "poisson"}
DRAWN = [name for name, case in CASES.items() if case.truth is not None]


@pytest.mark.routinely("anova", "gamma")
@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.extended] * (n not in QUICK)) for n in DRAWN])
def test_every_test_stops_as_its_single_calls_do(name):
    case = CASES[name]
    sizes = 19 if len(case.sizes) == 1 or case.model.data_kind.shares_rows else (16, 19)
    assert_stops_agree(case.model, case.truth, sizes, StopAt(2.5, 5, 3), case.methods()[:1])


@pytest.mark.parametrize(
    "scheme", [jaxbf.CensorAt(0.7), pytest.param(jaxbf.CensorAfter(9), marks=pytest.mark.extended)]
)
def test_censored_data_go_on_past_looks_without_events(scheme):
    truth = jaxbf.Exponential((1, 2))
    assert_stops_agree(jaxbf.ExponentialMeans(), truth, (18, 18), StopAt(2.5, 2, 4), censoring=scheme)


@pytest.mark.exhaustive
def test_a_sampler_with_constant_groups():
    assert_stops_agree(jaxbf.NormalVariances(), rounded_scores, (19, 19), StopAt(3, 3, 4), replicates=30)


@pytest.mark.extended
def test_each_method_stops_by_its_own_evidence():
    study = assert_stops_agree(
        jaxbf.NormalVariances(), jaxbf.Normal(0, (1, 2)), (12, 12), StopAt(3, 4, 4), ("fbf", "mibf")
    )
    assert (study.stopped_at["fbf"] != study.stopped_at["mibf"]).any()


@pytest.fixture(scope="module")
def trial():
    return dict(
        model=jaxbf.Anova(), truth=jaxbf.Normal((0, 0.6)), sizes=(16, 19), methods="fbf", stop=StopAt((4, 6), 5, 3)
    )


def test_a_threshold_for_each_hypothesis(trial):
    assert_stops_agree(trial["model"], trial["truth"], trial["sizes"], trial["stop"])
    one_sided = jaxbf.simulate(**trial | {"stop": StopAt({"H2": 6}, 5, 3)})
    assert set(one_sided.decision["fbf"]) == {-1, 1}


def test_the_summary_describes_the_stops(trial):
    study = jaxbf.simulate(**trial)
    row, n, decision = study.summary().iloc[1], study.stopped_at["fbf"], study.decision["fbf"]
    assert study.looks.tolist() == [[5, 6], [8, 10], [11, 14], [14, 17], [16, 19]]
    assert (row.strong, row.misleading, row.undecided) == tuple((decision == at).mean() for at in (1, 0, -1))
    assert (row.n_mean, row.n_mean_se) == pytest.approx((n.mean(), n.std() / np.sqrt(len(n))))
    assert row.n_q25 == np.quantile(n, 0.25, method="inverted_cdf")
    assert row.undecided_se == pytest.approx(np.sqrt(row.undecided * (1 - row.undecided) / len(n)))
    assert "4 for H1 or 6 for H2" in " ".join(str(study).split())


def test_batches_checkpoints_and_summaries_change_nothing(trial, tmp_path):
    whole = jaxbf.simulate(**trial, replicates=300)
    jaxbf.simulate(**trial, replicates=70, batch=32, checkpoint=tmp_path / "run")
    resumed = jaxbf.simulate(**trial, replicates=300, batch=37, checkpoint=tmp_path / "run")
    resumed.save(tmp_path / "saved.npz")
    for other in (resumed, jaxbf.load_study(tmp_path / "run"), jaxbf.load_study(tmp_path / "saved.npz")):
        np.testing.assert_array_equal(other.stopped_at["fbf"], whole.stopped_at["fbf"])
        np.testing.assert_allclose(other._arrays[0]["paths"], whole._arrays[0]["paths"])
    brief = jaxbf.simulate(**trial, replicates=300, summary_only=True)
    np.testing.assert_allclose(brief.summary().select_dtypes("number"), whole.summary().select_dtypes("number"))
    with pytest.raises(jaxbf.CheckpointMismatchError, match="thresholds"):
        jaxbf.simulate(**trial | {"stop": StopAt(4, 5, 3)}, checkpoint=tmp_path / "run")


def test_the_paths_end_at_the_stops(trial):
    study = jaxbf.simulate(**trial, replicates=120)
    ends = [
        line for line in jaxbf.plots.paths(study).lines if len(line.get_xdata()) == 1 and line.get_marker() != "None"
    ]
    assert [line.get_xdata()[0] for line in ends] == study.stopped_at["fbf"][:100].tolist()


@pytest.mark.extended
def test_a_classical_test_stops_at_its_first_rejection(trial):
    from scipy import stats

    study = jaxbf.simulate(**trial | {"methods": ("fbf", "f_test")}, replicates=20)
    for r, groups in enumerate(study.data(slice(None))):
        rejecting = [n[0] for n in study.looks if stats.ttest_ind(*first_values(groups, n)).pvalue <= 0.05]
        assert (study.stopped_at["f_test"][r], study.decision["f_test"][r]) == (
            (*rejecting, 16)[0],
            1 if rejecting else -1,
        )


@pytest.mark.exhaustive
def test_a_plan_finds_the_largest_size():
    model, truth, stop = jaxbf.NormalMean(0), jaxbf.Normal(0.7), StopAt(10, 8, 4)
    plan = jaxbf.plan_sample_size(model, truth, stop=stop)
    row = jaxbf.simulate(model, truth, plan.sizes, 8000, seed=1, stop=stop).summary().iloc[2]
    assert row.strong == pytest.approx(0.8, abs=0.035)
    assert plan.n_mean == pytest.approx(row.n_mean, rel=0.05)
    assert plan.n < jaxbf.plan_sample_size(model, truth).n


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stop": 10}, "StopAt"),
        ({"stop": StopAt(10, 50)}, "never has more than 16"),
        ({"stop": StopAt(10, 1), "sizes": (16, 16)}, "at least 2"),
        ({"stop": StopAt((3, 10, 30))}, "3 thresholds for 2 hypotheses"),
        ({"b": 0.1}, "first look"),
        ({"threshold": 3}, "omit threshold"),
        ({"threshold": [3, 10], "stop": None}, r"summary\(threshold"),
    ],
)
def test_bad_designs(trial, options, message):
    with pytest.raises(InputError, match=message):
        jaxbf.simulate(**trial | options)


def test_a_lower_bound_on_b21_is_explained():
    with pytest.raises(InputError, match=r"StopAt\(\(6, 10\)\)"):
        StopAt((1 / 6, 10))


TRIAL = {"arm": list("aaaaaabbabbb"), "y": [5.1, 4.6, 5.5, 4.9, 5.3, 4.4, 7.2, 6.1, 5.0, 7.7, 6.9, 7.4]}


@pytest.mark.parametrize("formula", [None, pytest.param("y ~ arm", marks=pytest.mark.extended)])
def test_a_real_trial_is_followed_row_by_row(formula):
    model, options = (jaxbf.Regression(formula), {}) if formula else (jaxbf.Anova(), {"value": "y", "group": "arm"})
    whole = jaxbf.accumulate(model, TRIAL, arrival="rows", **options)
    assert whole.sizes.tolist() == [[6, 1], [6, 2], [7, 2], [7, 3], [7, 4], [7, 5]]
    expected = jaxbf.fbf(jaxbf.Anova(), [[*TRIAL["y"][:6], 5.0], [7.2, 6.1]]).log_bf
    np.testing.assert_allclose(whole.log_bf[2], expected, atol=1e-9)
    stopped = jaxbf.accumulate(model, TRIAL, arrival="rows", stop=StopAt(100), **options)
    last = (whole.log_bf[:, 1, 0] >= np.log(100)).argmax()
    assert 0 < last < 5
    assert (stopped.sizes.tolist(), stopped.decision) == (whole.sizes[: last + 1].tolist(), 1)
    spaced = jaxbf.accumulate(model, TRIAL, arrival="rows", stop=StopAt(1e30, start=3, every=4), **options)
    assert (spaced.sizes.tolist(), spaced.decision) == ([[6, 1], [7, 2], [7, 5]], -1)


def test_accumulating_a_replicate_stops_where_its_study_did(trial):
    study = jaxbf.simulate(**trial, replicates=8)
    found = [jaxbf.accumulate(trial["model"], groups, stop=trial["stop"]) for groups in study.data(slice(None))]
    assert [one.stopped_at for one in found] == study.stopped_at["fbf"].tolist()
    with pytest.raises(InputError, match="separate arrays"):
        jaxbf.accumulate(trial["model"], study.data(0), arrival="rows")
