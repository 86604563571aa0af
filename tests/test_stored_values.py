"""The JAX path on ordinary and hard cases whose values are known from dense panels."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxbf

CASES = json.loads((Path(__file__).parent / "data" / "reference_values.json").read_text())
# How well the stored values are known.
STORED_ERROR = 2e-11
MODELS = {"gamma": jaxbf.GammaMeans(), "lognormal": jaxbf.LognormalVariances(), "genexp": jaxbf.GenExpShape()}


def model_of(case):
    return jaxbf.NormalCommonMean(case["mu0"]) if "mu0" in case else MODELS[case["family"]]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_stored_values(case):
    report = jaxbf.analyze(model_of(case), case["groups"], b=case["b"], methods=list(case["log_bf"]))
    for method, expected in case["log_bf"].items():
        result = report[method]
        below = np.tril_indices(len(result.log_bf), -1)
        difference = abs(result.log_bf[below] - expected)
        assert (difference <= 1e-8 * np.maximum(1, np.abs(expected))).all()
        assert (difference <= result.error[below] + STORED_ERROR).all()
        assert (result.log_bf == -result.log_bf.T).all()
        assert (result.status, result.method, result.subsampled) == (0, method, False)
