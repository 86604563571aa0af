"""Derivatives in b, tipping points, the curve in mu0, influence and accumulation, against the SciPy path."""

import numpy as np
import pytest
from helpers import MODELS, draw, every_model
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from test_stored_values import CASES, model_of

import jaxbf
from jaxbf import datasets, reference

NORMAL, GAMMA, LOGNORMAL = MODELS["normal"], MODELS["gamma"], MODELS["lognormal"]


@pytest.mark.extended
@pytest.mark.routinely("normal", "gamma")
@every_model
def test_derivatives_match_differences_of_the_reference(model):
    data = draw(model, (10, 10))
    # b·n and b·n/2 are whole numbers at the first two.
    fractions, h = [0.4, 0.6, 0.537], 2e-3
    found = jaxbf.sensitivity(
        model, data, b=fractions, intrinsic=(), prior=np.arange(1, 9)[: len(jaxbf.fbf(model, data).log_bf)]
    )
    for row, b in enumerate(fractions):
        results = [reference.fbf(model, data, b + step * h) for step in (-2, -1, 0, 1, 2)]
        weights = np.arange(1, len(results[0].log_bf) + 1)
        for name, values in [
            ("log_bf", [r.log_bf for r in results]),
            ("posterior", [r.posterior(weights) for r in results]),
        ]:
            slope = np.tensordot([1, -8, 0, 8, -1], values, 1) / (12 * h)
            curvature = np.tensordot([-1, 16, -30, 16, -1], values, 1) / (12 * h * h)
            assert_allclose(getattr(found, name)[row], values[2], rtol=0, atol=1e-8)
            assert_allclose(getattr(found, f"{name}_slope")[row], slope, rtol=0, atol=1e-6)
            assert_allclose(getattr(found, f"{name}_curvature")[row], curvature, rtol=0, atol=1e-4)


def is_small(case):
    """Other shapes cost a compilation each."""
    return len(case["groups"]) <= 2 and max(map(len, case["groups"])) <= 32


@pytest.mark.extended
@pytest.mark.routinely("gamma, ordinary", "genexp, ball", "normal, one group", "normal, three")
@pytest.mark.parametrize(
    "case",
    [pytest.param(case, id=case["name"], marks=[] if is_small(case) else pytest.mark.extended) for case in CASES],
)
def test_derivatives_are_finite_on_hard_cases(case):
    found = jaxbf.sensitivity(model_of(case), case["groups"], intrinsic=())
    assert np.isfinite(found.to_frame()).all(axis=None) and not found.status.any()


def test_tipping_points_are_roots_of_the_reference():
    model, data = jaxbf.NormalCommonMean(0.5), draw(NORMAL, (10, 10))
    found = jaxbf.sensitivity(model, data, threshold=3, prior=[2, 1])

    def log_b21(b):
        return reference.fbf(model, data, b).log_bf[1, 0]

    grid = 0.05 + np.geomspace(5e-5, 0.9499, 40)
    values = np.array([log_b21(b) for b in grid])
    expected = sorted(
        (brentq(lambda b, level=level: log_b21(b) - level, grid[i], grid[i + 1], xtol=1e-13), kind)
        for level, kind in [(np.log(2), "favoured"), (np.log(3), "threshold"), (-np.log(3), "threshold")]
        for i in np.flatnonzero(np.diff(values > level))
    )
    assert len(expected) >= 4
    assert [point.kind for point in found.tipping_points] == [kind for _, kind in expected]
    assert_allclose([point.b for point in found.tipping_points], [b for b, _ in expected], rtol=1e-7)
    assert found.matches["mibf"]
    assert_allclose([log_b21(m.b) for m in found.matches["mibf"]], reference.mibf(model, data).log_bf[1, 0], atol=1e-7)
    assert f"H2 is favoured, and that holds for {expected[-4][0]:.4g} < b < {expected[-1][0]:.4g}" in found.conclusion


def test_b_equal_to_one_is_no_tipping_point():
    found = jaxbf.sensitivity(LOGNORMAL, datasets.moon_example().data, threshold=100, intrinsic=())
    assert (found.tipping_points, found.b[-1], len(found.b)) == ((), 1, 200)
    assert "There is no tipping point" in str(found) and "every b examined" in found.conclusion


def test_the_supported_means_of_the_albumin_data():
    data = datasets.albumin().data
    ((low, high),) = jaxbf.mu0_curve(NORMAL, data).supported
    assert low == pytest.approx(60.1479, abs=5e-5)
    assert reference.fbf(jaxbf.NormalCommonMean(high), data).log_bf[1, 0] == pytest.approx(0, abs=1e-8)
    assert jaxbf.mu0_curve(NORMAL, data, level=0.01).supported == ()
    with pytest.raises(jaxbf.InputError, match="has no mu0"):
        jaxbf.mu0_curve(GAMMA, draw(GAMMA))


def test_groups_far_apart_support_two_intervals():
    x = draw(NORMAL)[1]
    found = jaxbf.mu0_curve(NORMAL, [x, 1000 - x], method="mibf", level=100, mu0=[3.0])
    assert len(found.supported) == 2 and "disagree" in found.warnings[0]
    assert_allclose(found.supported[0], 1000 - np.array(found.supported[1][::-1]), atol=1e-6)
    assert_allclose(found.log_bf[0], jaxbf.mibf(jaxbf.NormalCommonMean(3), [x, 1000 - x]).log_bf, atol=1e-10)


def test_influence():
    x, y = draw(GAMMA, (2, 6))
    found, step = jaxbf.influence(GAMMA, {"x": x, "y": y}), 1e-5 * np.eye(6)[3]
    difference = reference.fbf(GAMMA, [x, y + step]).log_bf - reference.fbf(GAMMA, [x, y - step]).log_bf
    assert (found.group[5], found.position[5], found.value[5]) == ("y", 3, y[3])
    assert_allclose(found.slope[5], difference / 2e-5, atol=1e-7)
    assert_allclose(found.leave_one_out[5], reference.fbf(GAMMA, [x, np.delete(y, 3)]).log_bf, atol=1e-10)
    assert np.isnan(found.leave_one_out[:2]).all() and "For 2 observations" in str(found)


def test_accumulation_compiles_once(compilations):
    x, y = draw(NORMAL, (150, 75))
    jaxbf.accumulate(NORMAL, [x, y], steps=1)
    compilations.clear()
    found = jaxbf.accumulate(NORMAL, [x, y], steps=500)
    assert not compilations and list(found.n) == list(range(4, 226))
    assert list(found.sizes[86]) == [60, 30]
    assert_allclose(found.log_bf[86], reference.fbf(NORMAL, [x[:60], y[:30]]).log_bf, atol=1e-10)
