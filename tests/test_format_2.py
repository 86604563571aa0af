"""What format 2 stored opens whole, resumes as it began, and gives today's rates."""

import contextlib
import shutil
import warnings

import numpy as np
import pytest
from format_2 import BEGUN, FOLDER, STUDIES, WHOLE, flat, run
from numpy.testing import assert_allclose

import jaxbf

with np.load(FOLDER / "expected.npz") as archive:
    EXPECTED = dict(archive)


@pytest.mark.parametrize("name", STUDIES)
def test_a_saved_study_and_a_checkpoint_open(name):
    for study in map(jaxbf.load_study, (FOLDER / f"{name}.npz", FOLDER / name)):
        assert study.replicates == BEGUN and "fbf" in str(study)
        if name != "failures":
            np.testing.assert_array_equal(study.log_bf["fbf"], EXPECTED[f"log_bf {name}"][:BEGUN])
    assert_allclose(flat(study.data(3)), EXPECTED[f"data {name}"], rtol=1e-13)


@pytest.mark.extended
@pytest.mark.parametrize("name", ["unequal", "logistic", "several-true", "sequential"])
def test_a_checkpoint_resumes_with_the_defaults_that_it_began_with(name, tmp_path):
    folder = shutil.copytree(FOLDER / name, tmp_path / name)
    has_changed = name in ("unequal", "logistic")
    with pytest.warns(UserWarning, match="earlier default") if has_changed else contextlib.nullcontext():
        study = run(name, WHOLE, checkpoint=folder)
    assert_allclose(study.log_bf["fbf"], EXPECTED[f"log_bf {name}"], rtol=0, atol=1e-9)
    assert jaxbf.load_study(folder).replicates == WHOLE


def test_stored_sums_give_rates_over_all_replicates():
    log_bf = EXPECTED["log_bf failures"][:BEGUN, 1, 0]
    with warnings.catch_warnings(action="ignore"):
        row = jaxbf.load_study(FOLDER / "failures.npz").summary().iloc[1]
    assert np.isnan(log_bf).mean() > 0.5 and row.strong == pytest.approx(np.mean(log_bf >= np.log(10)))


def test_stored_results_count_only_false_hypotheses_as_misleading():
    log_bf = EXPECTED["log_bf several-true"][:BEGUN]
    against_first = (log_bf[:, :, 0] >= np.log(1.5)).any(axis=1).mean()
    by_false = (log_bf[:, 2:, :2] >= np.log(1.5)).any(axis=(1, 2)).mean()
    assert jaxbf.load_study(FOLDER / "several-true.npz").summary().misleading[0] == by_false < against_first
