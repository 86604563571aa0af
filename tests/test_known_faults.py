"""Faults that are reported against other Bayes factor packages.

Units are in test_properties.py, and numeric labels and missing values in test_frames.py.
"""

import json

import numpy as np
import pytest
from helpers import MODELS, draw, every_model
from numpy.testing import assert_allclose

import jaxbf


@pytest.mark.extended
@pytest.mark.routinely("normal", "gamma")
@every_model
def test_large_samples_and_overwhelming_evidence(model):
    rng = np.random.default_rng(0)
    data = [np.int32(1 + scale * rng.gamma(9, size=100_000) ** power) for scale, power in [(1e3, 1), (1e4, 2)]]
    data = data[: model.group_range[1]]
    report = jaxbf.analyze(model, data, methods="fbf")
    result, expected = report["fbf"], jaxbf.reference.fbf(model, data)
    assert result.status == 0 and abs(result.log_bf).max() > 1000
    assert_allclose(result.log_bf, expected.log_bf, rtol=1e-8, atol=1e-8)
    assert result.posterior().sum() == pytest.approx(1) and result.posterior().max() > 0.99
    assert "inf" not in str(report) and "nan" not in str(report)
    assert None not in json.loads(json.dumps(report.to_dict()))["methods"]["fbf"]["log_bf"][1]


@pytest.mark.exhaustive
@pytest.mark.parametrize("shape", [0.01, 1.0, 1e12])
def test_condensed_lifetimes_give_the_reference_value(shape):
    data = np.random.default_rng(0).gamma(shape, size=100_000).clip(1e-300)
    result, expected = jaxbf.fbf(jaxbf.GenExpShape(), data), jaxbf.reference.fbf(jaxbf.GenExpShape(), data)
    assert_allclose(result.log_bf, expected.log_bf, rtol=1e-8, atol=1e-8)


@pytest.mark.extended
def test_training_samples_of_a_large_sample_are_counted_without_overflow():
    result = jaxbf.mibf(MODELS["normal"], draw(MODELS["normal"], (100_000, 100_000)), subset_size=1000)
    assert (result.status, result.training_total) == (0, pytest.approx((100_000 * 99_999 / 2) ** 2))


@every_model
def test_constant_data_get_a_plain_message(model):
    with pytest.raises(jaxbf.InputError, match=r"zero variance \(constant"):
        jaxbf.analyze(model, [(1, 1)] * model.group_range[0])


@pytest.mark.extended
@pytest.mark.routinely("normal", "gamma")
@every_model
def test_no_jump_where_formulas_switch(model):
    """The data go from nearly tied to spread over many decades, which passes every switch."""
    data, spreads = draw(model), np.geomspace(1e-5, 12, 700)
    model = type(model)(1.0) if hasattr(model, "mu0") else model
    curve = np.array([jaxbf.fbf(model, [x**spread for x in data]).log_bf[-1, 0] for spread in spreads])
    # A jump of size d shows as 70·d in the ninth difference, in which the smooth curve has died out.
    assert abs(np.diff(curve, 9)).max() < 70 * 1e-7


@pytest.mark.parametrize(("shape", "favoured"), [(0.2, 0), (9.0, 2)])
def test_one_sided_results_point_the_right_way(shape, favoured):
    data = np.random.default_rng(0).gamma(shape, size=23)
    report = jaxbf.analyze(jaxbf.GenExpShape(), data)
    assert all(result.log_bf[favoured, 2 - favoured] > 8 for result in report.values())
    assert_allclose(report["fbf"].log_bf, jaxbf.reference.fbf(jaxbf.GenExpShape(), data).log_bf, atol=1e-9)


def test_a_field_that_holds_a_log_says_so():
    report = jaxbf.analyze(jaxbf.GammaMeans(), jaxbf.datasets.hail().data)
    row, entry = report.to_frame().iloc[0], report.to_dict()["methods"]["fbf"]
    assert_allclose([np.exp(row["log_bf"]), 10 ** row["log10_bf"]], 0.20636, atol=5e-6)
    assert all(name.startswith("log") for name in [*row.index, *entry, *vars(report["fbf"])] if "bf" in name)


def test_an_inverse_gaussian_with_a_shape_of_one_is_not_exponential():
    shape = {"shape": np.ones(1)}
    assert jaxbf.LifetimeFamily().true_hypothesis("InverseGaussian", shape) is None
    assert jaxbf.LifetimeFamily().true_hypothesis("Gamma", shape) == 0
