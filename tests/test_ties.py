"""Values that differ only by rounding, and close pairs."""

import jax
import numpy as np
import pytest
from helpers import MODELS, draw, every_model, in_unit, log_bfs
from numpy.testing import assert_allclose

import jaxbf
from jaxbf import Status, reference

DIFFERENCES = np.subtract((12.7, 15.4, 12.9, 15.2, 14.6, 13.4), (12.4, 15.1, 11.8, 14.6, 13.2, 12.9))
SECOND = [0.3, 0.3, 1.2, 0.7, 1.6, 0.5]
CLOSE = [0.3001, 0.3, 1.1, 0.6, 1.4, 0.5]
AT_PAIR = jaxbf.NormalCommonMean(0.3)
both_paths = pytest.mark.parametrize("path", [jaxbf, reference], ids=["jax", "scipy"])


@both_paths
def test_rounding_ties_are_ties(path):
    assert np.exp(path.aibf(AT_PAIR, DIFFERENCES).log_bf[1, 0]) == pytest.approx(2.005, abs=5e-4)
    found = path.aibf(jaxbf.GammaMeans(), [[0.1 + 0.2, 0.3, 0.9, 1.4, 0.6, 1.1], SECOND])
    assert np.exp(found.log_bf[1, 0]) == pytest.approx(0.374, abs=5e-4) and found.status == 0
    with pytest.raises(jaxbf.InputError, match="Group 1 has zero variance"):
        path.fbf(jaxbf.NormalVariances(), [[0.1 + 0.2, *[0.3] * 5], SECOND])


@both_paths
def test_float32_has_its_own_last_place(path):
    x = np.float32([0.3, 0.3, 1.1, 0.6, 1.4, 0.5])
    x[0] = np.nextafter(x[0], np.float32(1))
    assert np.exp(path.aibf(AT_PAIR, x).log_bf[1, 0]) == pytest.approx(2.005, abs=5e-4)


@pytest.mark.usefixtures("x64")
def test_traced_calls_have_the_same_rules():
    noise = np.tile(np.subtract((12.7, 15.4, 12.9), (12.4, 15.1, 12.6)), 2)
    found = jax.jit(jax.vmap(lambda x: jaxbf.aibf(AT_PAIR, x)))(
        np.array([DIFFERENCES, CLOSE, [0.1 + 0.2] + [0.3] * 5, noise])
    )
    assert list(found.status) == [0, Status.CLOSE_PAIRS, Status.ZERO_VARIANCE, Status.ROUNDING_NOISE]
    assert_allclose(np.exp(found.log_bf[:2, 1, 0]), [2.005, 756], rtol=1e-3)


def test_a_group_that_may_be_noise_is_named():
    data = {"fixed": np.subtract((12.7, 15.4, 12.9), (12.4, 15.1, 12.6)), "free": SECOND}
    report = jaxbf.analyze(jaxbf.NormalVariances(), data)
    assert any("rounding noise" in warning and "group fixed" in warning for warning in report.warnings)
    with pytest.warns(jaxbf.AccuracyWarning, match="rounding noise"):
        jaxbf.fbf(jaxbf.NormalVariances(), data)
    assert reference.fbf(jaxbf.NormalVariances(), data).status == Status.ROUNDING_NOISE


def test_a_close_pair_is_named():
    with pytest.warns(jaxbf.AccuracyWarning, match="close pairs.*MIBF"):
        assert np.exp(jaxbf.aibf(AT_PAIR, CLOSE).log_bf[1, 0]) == pytest.approx(756, abs=0.5)
    report = jaxbf.analyze(AT_PAIR, CLOSE)
    assert "0.3 and 0.3001 in group 1" in report.warnings[0] and report.warnings[0].startswith("AIBF, EIBF")
    assert "disagree" in report.warnings[1] and report["mibf"].status == 0
    assert reference.aibf(AT_PAIR, CLOSE).status == Status.CLOSE_PAIRS


def test_close_pairs_that_pull_a_gibf_or_lie_in_the_last_group():
    data = [draw(AT_PAIR)[0], [1.0, 1 + 1e-9, 2.0, 2 + 1e-9, 0.4]]
    report = jaxbf.analyze(jaxbf.NormalVariances(), data)
    assert [method for method, result in report.items() if result.status == Status.CLOSE_PAIRS] == ["gibf"]
    assert reference.gibf(jaxbf.NormalVariances(), data).status == Status.CLOSE_PAIRS
    many = [np.linspace(-1, 2, 40) ** 3, [*np.linspace(-2, 3, 30), 0.3, 0.3 + 1e-8]]
    assert jaxbf.analyze(AT_PAIR, many)["aibf"].status == Status.CLOSE_PAIRS


@pytest.mark.extended
def test_clean_data_rarely_warn_and_a_study_counts_them():
    study = jaxbf.simulate(jaxbf.NormalCommonMean(0), jaxbf.Normal(), (5, 6), 3000)
    rows = study.summary().set_index("method").query("hypothesis == 'H1'")
    flagged = np.flatnonzero(study.status["aibf"] == Status.CLOSE_PAIRS)
    assert 0 < rows.loc["aibf", "close_pairs"] == len(flagged) < 0.03 * 3000 and rows["failed"].sum() == 0
    assert reference.aibf(jaxbf.NormalCommonMean(0), study.data(flagged[0])).status == Status.CLOSE_PAIRS


@every_model
@pytest.mark.parametrize("seed", range(5))
def test_an_offset_or_a_unit_moves_no_factor_of_rounded_data(model, seed):
    rng = np.random.default_rng(seed)
    data = [np.round(x, 1) + 0.1 for x in draw(model, (9, 12), seed)]
    data[0][:2] = 1.5
    expected = log_bfs(model, data)
    offsets = [np.round(rng.uniform(0, 100, len(x)), 1) for x in data]
    noisy = [(x + offset) - offset for x, offset in zip(data, offsets, strict=True)]
    assert any((x != y).any() for x, y in zip(noisy, data, strict=True))
    assert_allclose(log_bfs(model, noisy), expected, atol=1e-8)
    unit = rng.uniform(0.01, 100)
    assert_allclose(log_bfs(in_unit(model, unit), [x * unit for x in noisy]), expected, atol=1e-8)


@pytest.mark.extended
def test_the_paths_agree_on_rounding_ties_of_a_random_subset():
    data = [np.round(x, 1) + 0.1 + offset - offset for x in draw(AT_PAIR, (9, 12)) for offset in [np.arange(len(x))]]
    exact = jaxbf.aibf(MODELS["normal"], data)
    for path in (jaxbf, reference):
        found = path.aibf(MODELS["normal"], data, max_training_samples=10, subset_size=5000)
        assert abs(found.log_bf - exact.log_bf)[1, 0] < found.error[1, 0] < 0.2
