"""A study's rates are over all its replicates, against the hypotheses that are false, and from its own sampler."""

import jax
import numpy as np
import pytest

import jaxbf

FEW_EVENTS = {"model": jaxbf.ExponentialMeans(), "truth": jaxbf.Exponential((1, 100)), "censoring": jaxbf.CensorAt(1)}


def failing(replicates=500, **options):
    with pytest.warns(jaxbf.AccuracyWarning, match="fail"):
        return jaxbf.simulate(sizes=(20, 20), replicates=replicates, methods="fbf", **FEW_EVENTS, **options)


@pytest.mark.extended
def test_a_replicate_without_a_result_is_not_strong():
    study = failing()
    overall = np.mean(study.log_bf["fbf"][:, 1, 0] >= np.log(10))
    assert study.summary().strong[1] == pytest.approx(overall) and 0.1 < overall < 0.25
    assert failing(summary_only=True).summary().strong[1] == pytest.approx(overall)


@pytest.mark.extended
def test_an_operating_characteristic_counts_every_replicate():
    rate = jaxbf.operating_characteristic(sizes=(20, 20), criterion="strong", replicates=500, **FEW_EVENTS)(0.05)
    assert 0.1 < rate < 0.25


@pytest.mark.extended
def test_a_sequential_run_without_a_result_is_undecided():
    study = failing(stop=jaxbf.StopAt(10, start=5, every=5))
    row = study.summary().iloc[1]
    assert row.undecided == pytest.approx(np.mean(study.decision["fbf"] == -1)) and row.undecided > 0.7


@pytest.mark.extended
def test_a_users_test_without_a_result_does_not_reject():
    def half(groups):
        return {"pvalue": jax.numpy.where(groups[0][0] > 0, 0.01, np.nan)}

    with pytest.warns(jaxbf.AccuracyWarning, match="half"):
        study = jaxbf.simulate(jaxbf.Anova(), jaxbf.Normal(), (20, 20), 500, methods=["fbf", half])
    assert 200 < study.failed["half"] < 300
    assert study.summary().rejects.iloc[-1] == pytest.approx(1 - study.failed["half"] / 500)


@pytest.mark.extended
def test_only_a_false_hypothesis_can_mislead():
    study = jaxbf.simulate(jaxbf.Regression(), jaxbf.Linear([0, 0, 0.5]), 100, 500, methods="fbf", threshold=3)
    by_false = (study.log_bf["fbf"][:, 2:, :2] >= np.log(3)).any(axis=(1, 2)).mean()
    assert study.summary().misleading[0] == pytest.approx(by_false) and by_false < 0.02


def test_anova_knows_its_truth_when_the_variances_differ():
    study = jaxbf.simulate(jaxbf.Anova(), jaxbf.Normal(0, (1, 3)), (20, 20), 500, methods="fbf")
    assert study.summary().true_hypothesis[0] == "H1"


@pytest.mark.extended
def test_the_limits_of_an_interval_mean_one_thing():
    study = jaxbf.simulate(jaxbf.Anova("-0.2 < a - b < 0.2"), jaxbf.Normal((1, 0), 15), (300, 300), 50, methods="jzs")
    row = study.summary().iloc[0]
    assert row.true_hypothesis == "H1" and row.misleading == 0


@pytest.mark.extended
def test_a_rate_whose_weights_miss_part_of_the_truth_is_marked():
    stop, proposal = jaxbf.StopAt(10, start=10, every=5), [jaxbf.Normal((-0.3, 0.3)), jaxbf.Normal((0.3, -0.3))]
    study = jaxbf.simulate(jaxbf.Anova(), jaxbf.Normal(), (200, 200), 2000, methods="fbf", stop=stop, proposal=proposal)
    assert not study.summary().strong_reliable[0] and "?" in str(study)


def with_rare_outliers(size):
    def sampler(key, sizes):
        one, other = jax.random.split(key)
        return jax.random.normal(one, sizes) + size * (jax.random.uniform(other) < 0.004)

    return jaxbf.Anova(), sampler


def with_noisy_predictor(error):
    def sampler(key, sizes):
        z = jax.random.normal(key, (3, sizes[0]))
        return [jaxbf.Rows((z[0] + error * z[1])[:, None], 0.5 * z[0] + z[2])]

    return jaxbf.Regression(), sampler


@pytest.mark.extended
@pytest.mark.parametrize("scenario", [with_rare_outliers, with_noisy_predictor])
def test_a_checkpoint_never_resumes_under_a_changed_sampler(scenario, tmp_path):
    def run(constant, replicates):
        return jaxbf.simulate(*scenario(constant), 20, replicates, methods="fbf", checkpoint=tmp_path)

    run(0.0, 1000)
    assert run(0.0, 1100).replicates == 1100
    with pytest.raises(jaxbf.CheckpointMismatchError, match="sampler"):
        run(3.0, 1100)


def test_a_checkpoint_grows_linearly_with_its_grid(tmp_path):
    def size(cells):
        truths, folder = [jaxbf.Normal((0, d)) for d in np.linspace(0, 1, cells)], tmp_path / str(cells)
        jaxbf.simulate(jaxbf.Anova(), truths, (20, 20), 500, methods="fbf", summary_only=True, checkpoint=folder)
        return sum(path.stat().st_size for path in folder.iterdir())

    assert size(40) < 4.2 * size(10)


def test_a_huge_grid_or_number_of_groups_is_refused_at_once():
    with pytest.raises(jaxbf.InputError, match="10,000"):
        jaxbf.simulate(jaxbf.Anova(), [jaxbf.Normal()] * 200, [(n, n) for n in range(5, 105)], 10, methods="fbf")
    with pytest.raises(jaxbf.InputError, match="500"):
        jaxbf.simulate(jaxbf.Anova(), jaxbf.Normal(), (5,) * 501, 10, methods="fbf")
