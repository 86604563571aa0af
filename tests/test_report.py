import json

import numpy as np
import pytest
from helpers import MODELS, draw

import jaxbf
from jaxbf._display import from_log

NORMAL = MODELS["normal"]


def flat(report):
    return " ".join(str(report).split())


def test_the_report_says_which_way_the_evidence_points():
    x, y = draw(NORMAL)
    report = jaxbf.analyze(jaxbf.NormalCommonMean(-40), {"north": x, "south": y}, prior=[3, 1])
    text, log_bf = flat(report), report["fbf"].log_bf[1, 0]
    assert "the common mean of groups north and south is not -40" in text
    assert f"FBF H2 against H1 {np.exp(log_bf):.4g} {log_bf:.4f}" in text
    assert "extreme for H2" in text and "150 training samples; 0 left out" in text
    assert report.posterior("fbf")[0] == pytest.approx(3 / (3 + np.exp(log_bf)))
    frame = report.to_frame().set_index("method")
    assert (frame.loc["fbf", "log_bf"], frame.loc["mibf", "training_used"]) == (log_bf, 150)
    assert json.loads(json.dumps(report.to_dict(), allow_nan=False))["methods"]["fbf"]["log_bf"][1][0] == log_bf


@pytest.mark.parametrize(("name", "warning"), [("normal", "means disagree"), ("lognormal", "log-means differ")])
def test_contradicted_assumptions(name, warning):
    x, y = draw(NORMAL)
    assert warning in flat(jaxbf.analyze(MODELS[name], [x, y + 100]))
    assert jaxbf.analyze(MODELS[name], [x, y]).warnings == ()


def test_advice_and_missing_methods():
    report = jaxbf.analyze(MODELS["genexp"], draw(MODELS["genexp"]))
    assert list(report) == ["fbf", "mibf", "gibf", "eibf"] and "aibf" not in report
    assert "Prefer the EIBF or the MIBF" in flat(report)
    with pytest.raises(jaxbf.MethodUnavailableError, match="not nested"):
        report["aibf"]


def test_labels_stay_text_in_html():
    html = jaxbf.analyze(NORMAL, dict(zip(["<b>x</b>", "$1$"], draw(NORMAL), strict=True)))._repr_html_()
    assert "&lt;b&gt;x" in html and "<b>" not in html and "$1$" not in html


def test_factors_beyond_the_range_of_a_float():
    assert from_log(5000 * np.log(10) + np.log(2.5)) == "2.500e+5000"
    assert from_log(-5000 * np.log(10) - 1e-9) == "1.000e-5000"
