"""A fraction for each group."""

import jax
import numpy as np
import pytest
from helpers import MODELS, draw, summary_of
from numpy.testing import assert_allclose

import jaxbf
from jaxbf import reference

several_groups = pytest.mark.parametrize("model", [m for m in MODELS.values() if m.group_range[1] != 1], ids=repr)
VARIANCES = jaxbf.NormalVariances()
# Logs of Bayes factors against the unconstrained model, from an independent computation.
TWO_MEANS = [-1.953035696185, -0.3194087366916, 0.3177231258781]
EQUAL_VARIANCES = -0.9916749807247


@several_groups
def test_both_paths_agree_and_equal_fractions_are_the_common_one(model):
    data = draw(model, (5, 40))
    for b in ("by-group", [0.9, 0.06]):
        found = jaxbf.fbf(model, data, b)
        assert_allclose(found.log_bf, reference.fbf(model, data, b).log_bf, atol=1e-9)
    assert_allclose(jaxbf.fbf(model, summary_of(model, data), b).log_bf, found.log_bf, atol=1e-10)
    assert_allclose(jaxbf.fbf(model, data, [0.5, 0.5]).log_bf, jaxbf.fbf(model, data, 0.5).log_bf, atol=1e-10)


@several_groups
def test_a_fraction_of_a_half_undoes_doubling_a_group(model):
    x, y = draw(model)
    doubled = [x, np.tile(y, 2)]
    difference = jaxbf.fbf(model, doubled, [0.6, 0.3]).log_bf - jaxbf.fbf(model, doubled, [1, 0.5]).log_bf
    assert_allclose(difference, jaxbf.fbf(model, [x, y], 0.6).log_bf, atol=1e-10)


@pytest.mark.parametrize("path", [jaxbf, reference], ids=["jax", "scipy"])
def test_independent_values(path):
    found = path.fbf(jaxbf.TwoNormalMeans(), jaxbf.NormalSummary([5, 40], [12.1, 10.0], [4.2, 1.3]))
    assert_allclose(found.log_bf[1:, 0], np.subtract(TWO_MEANS[1:], TWO_MEANS[0]), atol=1e-8)
    assert_allclose(found.b, [0.4, 0.05])
    found = path.fbf(VARIANCES, jaxbf.NormalSummary([4, 12, 60], [0] * 3, [9.0, 2.5, 1.6]))
    assert found.log_bf[0, 1] == pytest.approx(EQUAL_VARIANCES, abs=1e-8)


def test_the_report_says_which_default_it_took():
    reports = {n: jaxbf.analyze(VARIANCES, jaxbf.NormalSummary([5, n], [0, 0], [4, 1])) for n in (6, 14, 15)}
    for n, report in reports.items():
        assert not report.warnings and "a prior from the fractions b = 0.4, " in report.conclusion
        assert_allclose(report.to_dict()["fbf_by_group"]["b"], [0.4, 2 / n])
    common = jaxbf.fbf(VARIANCES, jaxbf.NormalSummary([5, 14], [0, 0], [4, 1]), "minimal")
    assert common.log_bf[1, 0] == pytest.approx(-1.92, abs=0.005) and reports[14]["fbf"].log_bf[1, 0] > 0


@pytest.mark.extended
@pytest.mark.usefixtures("x64")
def test_derivatives_and_traced_sizes():
    model, b = MODELS["gamma"], np.array([0.5, 0.3])
    slope = jax.jit(jax.grad(lambda b: jaxbf.fbf(model, draw(model), b).log_bf[1, 0]))(b)
    ends = [
        [reference.fbf(model, draw(model), b + side * step).log_bf[1, 0] for step in 1e-5 * np.eye(2)]
        for side in (1, -1)
    ]
    assert_allclose(slope, np.subtract(*ends) / 2e-5, rtol=1e-6)

    def of_size(n):
        return jaxbf.fbf(VARIANCES, jaxbf.NormalSummary([5, n], [0, 0], [4, 1])).log_bf

    assert_allclose(jax.vmap(of_size)(np.array([6.0, 15.0])), [of_size(6), of_size(15)], atol=1e-12)


def test_sensitivity_and_studies():
    data = draw(VARIANCES, (5, 15))
    found = jaxbf.sensitivity(VARIANCES, data, b="by-group", intrinsic=())
    assert_allclose(found.log_bf_at["by-group"], jaxbf.fbf(VARIANCES, data).log_bf, atol=1e-10)
    assert_allclose(found.log_bf[99], reference.fbf(VARIANCES, data, found.group_fractions[99]).log_bf, atol=1e-9)
    assert_allclose(found.group_fractions @ [5, 15], 20 * found.b)
    study = jaxbf.simulate(VARIANCES, jaxbf.Normal(), (5, 15), 20, methods="fbf")
    assert_allclose(study.log_bf["fbf"][7], reference.fbf(VARIANCES, study.data(7), "by-group").log_bf, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "b", "message"),
    [
        (VARIANCES, [0.5] * 3, "3 entries for 2"),
        (VARIANCES, [0.1, 0.9], "must exceed 1"),
        (MODELS["mean"], [0.5], "one number"),
    ],
)
def test_refusals(model, b, message):
    with pytest.raises(jaxbf.InputError, match=message):
        jaxbf.fbf(model, draw(model), b)
