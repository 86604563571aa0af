import io

import numpy as np
import pandas as pd
import pytest
from helpers import MODELS, draw
from matplotlib.figure import Figure

import jaxbf
from jaxbf import plots

MODEL = MODELS["normal"]
# Two dollar signs around this would be a syntax error in mathtext.
DATA = dict(zip(["$\\frac", "{$"], draw(MODEL), strict=True))
CELLS = pd.DataFrame({"table": "gamma", "method": ["fbf", "mibf"], "mean": [0.5, 0.7], "published_mean": 0.6})
CASES = {
    "sensitivity": (lambda: jaxbf.sensitivity(MODEL, DATA), lambda r: r.log_bf[:, 1, 0] / np.log(10)),
    "mu0_curve": (lambda: jaxbf.mu0_curve(MODEL, DATA), lambda r: r.log_bf[:, 1, 0] / np.log(10)),
    "accumulation": (lambda: jaxbf.accumulate(MODEL, DATA), lambda r: r.log_bf[:, 1, 0] / np.log(10)),
    "influence": (lambda: jaxbf.influence(MODEL, DATA), lambda r: (r.log_bf - r.leave_one_out)[:5, 1, 0]),
    "planning": (lambda: jaxbf.plan_sample_size(MODEL, jaxbf.Normal(0)), lambda r: r.to_frame()["strong"]),
    "study": (lambda: CELLS, lambda _: [-0.1]),
}


def rendered(plot, result):
    ax = Figure().subplots()
    assert plot(result, ax=ax) is ax
    ax.figure.savefig(io.BytesIO(), format="png")
    return ax


@pytest.mark.parametrize("name", CASES)
def test_a_plot_shows_its_result(name):
    compute, heights = CASES[name]
    result = compute()
    np.testing.assert_allclose(rendered(getattr(plots, name), result).lines[0].get_ydata(), heights(result))


def test_posterior_bars():
    report = jaxbf.analyze(MODEL, DATA)
    assert rendered(plots.posteriors, report).patches[0].get_width() == pytest.approx(report.posterior("fbf")[0])


def test_the_direction_is_labelled_even_when_the_factor_overflows():
    summary = jaxbf.NormalSummary([10**6, 10**6], [9, 9], [1, 1])
    ax = rendered(plots.sensitivity, jaxbf.sensitivity(MODEL, summary))
    assert any(text.get_text().startswith("↑ favours H2") for text in ax.texts) and ax.get_ylim()[1] > 1e6


def test_a_group_named_with_an_underscore_is_in_the_legend():
    ax = jaxbf.plots.survival(jaxbf.ExponentialMeans(), {"_under": [1.0, 2.5, 4.0], "over": [2.0, 3.5, 7.0]})
    assert any("_under" in text.get_text() for text in ax.get_legend().get_texts())


def test_large_means_do_not_squash_their_difference():
    report = jaxbf.analyze(jaxbf.TwoNormalMeans(), {"a": [1001, 1003, 1002], "b": [990, 993, 991]}, methods="fbf")
    ax = jaxbf.plots.estimates(report)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a − b"]
    assert ax.get_xscale() == "linear" and ax.get_xlim()[0] <= 0
