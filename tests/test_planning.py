"""Planning and calibration, against the exact distribution of one normal group's FBF."""

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxbf

MODEL = jaxbf.NormalCommonMean(0)


def chance_of_reaching(threshold, n, effect, b=None):
    """P(B21 >= threshold). B21 is a function of the t statistic, which is noncentral t."""
    count = 2 if b is None else b * n
    constant = special.betaln(0.5, (n - 1) / 2) - special.betaln(0.5, (count - 1) / 2)
    t_squared = (n - 1) * np.expm1(2 * (np.log(threshold) - constant) / (n - count))
    return stats.ncf.sf(t_squared, 1, n - 1, n * effect**2) if effect else stats.f.sf(t_squared, 1, n - 1)


@pytest.mark.extended
def test_the_planned_size_is_the_exact_one_within_its_interval(compilations):
    plan = jaxbf.plan_sample_size(MODEL, jaxbf.Normal(0.5), replicates=8000)
    exact = next(n for n in range(3, 200) if chance_of_reaching(10, n, 0.5) >= 0.8)
    low, high = plan.n_interval
    assert low <= exact <= high <= low + 4 and plan.sizes == (plan.n,)
    sizes = plan.to_frame().query("n > 2")
    expected = np.array([chance_of_reaching(10, n, 0.5) for n in sizes["n"]])
    assert (abs(sizes["strong"] - expected) <= 4 * np.sqrt(expected * (1 - expected) / 8000)).all()
    compilations.clear()
    assert jaxbf.plan_sample_size(MODEL, jaxbf.Normal(0.45), probability=0.7).n != plan.n
    assert not compilations


@pytest.mark.extended
def test_a_size_out_of_reach():
    plan = jaxbf.plan_sample_size(MODEL, jaxbf.Normal(0), max_n=30)
    assert (plan.n, plan.true_hypothesis) == (None, "H1") and "No size up to n = 30" in str(plan)
    assert plan.misleading == pytest.approx(chance_of_reaching(10, 30, 0), abs=4 * plan.misleading_se)


@pytest.mark.extended
def test_failed_replicates_are_named_as_the_cause():
    def sampler(key, sizes):
        fails, values = jax.random.split(key)
        return jax.numpy.where(jax.random.bernoulli(fails, 0.3), np.nan, 3 + jax.random.normal(values, sizes))

    with pytest.warns(jaxbf.AccuracyWarning, match="replicates failed at n = 16.*NaN"):
        plan = jaxbf.plan_sample_size(MODEL, sampler, true_hypothesis="H2", max_n=16)
    assert plan.n is None and plan.failed == pytest.approx(0.3, abs=0.03)
    assert "max_n" not in str(plan) and "NaN" in str(plan)


def test_a_truth_outside_the_model_must_be_named():
    with pytest.raises(jaxbf.InputError, match="true_hypothesis="):
        jaxbf.plan_sample_size(MODEL, jaxbf.Gamma())


@pytest.mark.extended
def test_calibration_meets_the_exact_rate():
    found = jaxbf.calibrate(MODEL, jaxbf.Normal(0), 20, 0.02, threshold=3, replicates=20_000)
    assert found.confirmed and 0 < found.steps < 10 and found.fresh != found.fitted
    assert chance_of_reaching(3, 20, 0, found.b) == pytest.approx(0.02, abs=3 * found.fresh_se)
    scan = found.to_frame().query("0.06 < b < 0.08").iloc[0]
    slope = (chance_of_reaching(3, 20, 0, scan["b"] + 1e-6) - chance_of_reaching(3, 20, 0, scan["b"])) / 1e-6
    assert scan["slope"] == pytest.approx(slope, rel=0.25)


def test_a_target_out_of_reach():
    found = jaxbf.calibrate(MODEL, jaxbf.Normal(0), 20, 0.2, threshold=3, replicates=20_000)
    most = -optimize.minimize_scalar(lambda b: -chance_of_reaching(3, 20, 0, b), bounds=(0.06, 0.6)).fun
    assert found.b is None and not found.confirmed and "No b" in str(found)
    assert found.reachable[1] == pytest.approx(most, abs=0.004)
