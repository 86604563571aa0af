"""Errors name the group, the cause and the remedy."""

import numpy as np
import pytest
from helpers import MODELS, draw

import jaxbf

NORMAL, GAMMA, LOGNORMAL, GENEXP = (MODELS[name] for name in ("normal", "gamma", "lognormal", "genexp"))
GOOD = [1.0, 2.0, 4.0]


@pytest.mark.parametrize(
    ("model", "data", "options", "message"),
    [
        (NORMAL, {"a": GOOD, "b": [1, np.nan, 2]}, {}, "Group b .* NaN.*nan_policy"),
        (NORMAL, [GOOD, [1, np.inf, 2]], {"nan_policy": "omit"}, "Group 2 .* infinite"),
        (GAMMA, [[0, 1, 2], GOOD], {}, "Group 1 .* zero or negative"),
        (GENEXP, [-1, 1, 2], {}, "zero or negative"),
        (LOGNORMAL, [GOOD, [3]], {}, "Group 2 has 1 value, but needs at least two"),
        (NORMAL, [GOOD, [2, 2, 2]], {}, "Group 2 has zero variance"),
        (GAMMA, [[1, 1], [2, 2]], {}, "Groups 1, 2 have zero variance"),
        (GAMMA, GOOD, {}, "at least 2 groups"),
        (GENEXP, [GOOD, GOOD], {}, "exactly 1 group"),
        (GAMMA, [GOOD, GOOD], {"b": 0.3}, r"2/6 = 0.333333 < b <= 1"),
        (NORMAL, GOOD, {"b": 1.1}, "outside the range"),
        (NORMAL, GOOD, {"b": "half"}, "'minimal', 'log', 'sqrt'"),
        (NORMAL, GOOD, {"prior": [1, -1]}, "prior weights"),
        (NORMAL, GOOD, {"prior": [1, 1, 1]}, "give 2 finite weights"),
        (NORMAL, np.ones((2, 3)), {}, "ambiguous"),
        (NORMAL, ["1", "2"], {}, "not a real number"),
        (NORMAL, GOOD, {"methods": ["bic"]}, "choose one or more"),
        (NORMAL, GOOD, {"methods": "mibf", "b": 0.9}, "b belongs to the FBF"),
        (GENEXP, GOOD, {"methods": ["aibf"]}, "not nested; use eibf or mibf"),
        (NORMAL, jaxbf.NormalSummary(5, 1, 2), {"methods": "mibf"}, "needs raw data.*use fbf"),
        (NORMAL, jaxbf.NormalSummary(5, 1, -2), {}, "no data set can have"),
        (GAMMA, jaxbf.GammaSummary([5, 5], [1, 1], [1, -1]), {}, "Group 1 .* no data set can have"),
        (GAMMA, jaxbf.NormalSummary(5, 1, 2), {}, "GammaSummary"),
        (jaxbf.NormalCommonMean(np.nan), GOOD, {}, "mu0 is nan"),
        (jaxbf.GammaMeans, [GOOD, GOOD], {}, r"GammaMeans\(\)"),
    ],
)
def test_refusals(model, data, options, message):
    with pytest.raises(ValueError, match=message):
        jaxbf.analyze(model, data, **options)


def test_omitted_values_are_counted():
    x, y = draw(NORMAL)
    report = jaxbf.analyze(NORMAL, [[*x, np.nan, None], y], nan_policy="omit")
    assert report["mibf"].omitted == 2 and "2 missing values were omitted" in str(report)
    assert (report["fbf"].log_bf == jaxbf.fbf(NORMAL, [x, y]).log_bf).all()


@pytest.mark.parametrize("convert", [list, np.float32, np.int8, np.uint8, tuple])
def test_ordinary_containers_and_types(convert):
    data = [[100, 3, 120, 7], [9, 1, 127]]
    expected = jaxbf.fbf(NORMAL, [np.array(x, float) for x in data]).log_bf
    assert (jaxbf.fbf(NORMAL, [convert(x) for x in data]).log_bf == expected).all()


def test_one_constant_gamma_group_is_fine():
    data = [[2.0] * 5, draw(GAMMA)[1]]
    assert jaxbf.reference.check(GAMMA, data)
    assert "common shape" in jaxbf.analyze(GAMMA, data).warnings[0]


def test_too_few_nodes_are_never_silent():
    with pytest.warns(jaxbf.AccuracyWarning, match="raise `order`"):
        result = jaxbf.fbf(NORMAL, draw(NORMAL), order=8)
    assert result.status == jaxbf.Status.INACCURATE
