"""Labelled prior weights."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxbf

WEIGHTS = {"H2": 10, "h3": 4, "H1": 1}
MARGINALS = np.array([1.0, 2.0, 5.0])
RESULT = jaxbf.BayesFactors(np.log(MARGINALS[:, None] / MARGINALS), 0.0, 0)
EXPECTED = np.array([1, 20, 20]) / 41


@pytest.mark.parametrize(
    "prior", [WEIGHTS, pd.Series(WEIGHTS), pd.Series([1, 10, 4]), pd.Series([1, 10, 4], list("cab"))]
)
def test_labels_are_matched(prior):
    assert_allclose(RESULT.posterior(prior), EXPECTED)


@pytest.mark.usefixtures("x64")
def test_traced_weights_are_matched():
    assert_allclose(jax.jit(lambda weight: RESULT.posterior(WEIGHTS | {"H2": weight}))(10.0), EXPECTED)


@pytest.mark.parametrize(
    "prior",
    [
        {"H1": 1, "H2": 1},
        WEIGHTS | {"H3": 1},
        pd.Series([1, 2, 3], ["H0", "H1", "H2"]),
        pd.Series([3, 1, 2]).sort_values(),
    ],
)
def test_other_labels_are_refused(prior):
    with pytest.raises(jaxbf.InputError, match="one for each of H1, H2, H3"):
        RESULT.posterior(prior)


def test_reports_and_studies_match_labels():
    model, prior = jaxbf.NormalCommonMean(0), pd.Series({"H2": 3, "H1": 1})
    assert_allclose(jaxbf.analyze(model, [1.0, 2.5, 1.7, 0.4], methods="fbf", prior=prior).prior, [0.25, 0.75])
    labelled, plain = (jaxbf.simulate(model, jaxbf.Normal(), 5, 50, methods="fbf", prior=p) for p in (prior, None))
    odds = 3 * np.exp(plain.log_bf["fbf"][:, 1, 0])
    for summary in (labelled.summary(), plain.summary(prior=prior)):
        assert summary["mean"][1] == pytest.approx((odds / (1 + odds)).mean())
