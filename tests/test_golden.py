"""What release d607750 computed and stored, for each way of forming training samples."""

import json
import shutil

import numpy as np
import pytest
from golden import CASES, FOLDER, METHODS, RESUMED, STORED, TRUTHS, draws

import jaxbf

pytestmark = pytest.mark.filterwarnings("ignore::jaxbf.AccuracyWarning")
VALUES = json.loads((FOLDER / "values.json").read_text())
every_case = pytest.mark.parametrize(
    ("name", "how"),
    [
        pytest.param(name, how, marks=[pytest.mark.extended] * (name == "shared-subsets"))
        for name in CASES
        for how in ("listed", "drawn")
    ],
)


def test_a_seed_keeps_its_data():
    for truth, expected in zip(TRUTHS, VALUES["draws"], strict=True):
        np.testing.assert_allclose(draws(truth), expected, rtol=1e-13, atol=1e-13)


@pytest.mark.extended
@pytest.mark.routinely("group", "row", "sequential")
@every_case
def test_an_analysis_keeps_its_numbers(name, how):
    report = CASES[name].analyze(how)
    for method, expected in VALUES[f"{name}-{how}"].items():
        # Drawn samples are the same ones, so their sampling error is no excuse.
        assert abs(report[method].log_bf[1, 0] - expected["log_bf"]) <= min(expected["error"], 1e-7)
        assert report[method].training_used == expected["used"]


@pytest.mark.extended
@pytest.mark.routinely("group-subsets-drawn", "row-subsets-drawn", "sequential-drawn")
@pytest.mark.filterwarnings("ignore:This checkpoint was begun with an earlier default")
@every_case
def test_a_checkpoint_resumes(name, how, tmp_path):
    whole = jaxbf.load_study(FOLDER / f"{name}-{how}.npz")
    resumed = CASES[name].simulate(how, RESUMED, shutil.copytree(FOLDER / f"{name}-{how}", tmp_path / "work"))
    for method in METHODS:
        np.testing.assert_array_equal(resumed.log_bf[method][:STORED], whole.log_bf[method][:STORED])
        np.testing.assert_allclose(resumed.log_bf[method], whole.log_bf[method], rtol=0, atol=1e-7)
        np.testing.assert_array_equal(resumed.status[method], whole.status[method])
