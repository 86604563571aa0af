"""Studies and plans of correlations, proportions, repeated measures and meta-analyses."""

import numpy as np
import pytest
from helpers import CASES

import jaxbf

pytestmark = pytest.mark.extended
TESTS = ["correlation", "proportions", "repeated", "meta"]
CATEGORIES = CASES["proportions"]._replace(truth=jaxbf.Multinomial([[0.2, 0.3, 0.5], [0.6, 0.2, 0.2]]))


@pytest.mark.exhaustive
@pytest.mark.parametrize("case", [*map(CASES.get, TESTS), CATEGORIES], ids=[*TESTS, "categories"])
def test_a_sequential_study_stops_where_the_method_does(case, tmp_path):
    stop, sizes = jaxbf.StopAt(6, start=8, every=4), (20,) * len(case.sizes)
    study = jaxbf.simulate(case.model, case.truth, sizes, 100, methods="fbf", stop=stop)
    assert study.summary()["true_hypothesis"][0] == ("H2" if case.model.union == () else "H3")
    study.save(tmp_path / "study.npz")
    for replicate, data in enumerate(jaxbf.load_study(tmp_path / "study.npz").data(slice(8))):
        found = jaxbf.accumulate(case.model, data, stop=stop)
        assert found.stopped_at == study.stopped_at["fbf"][replicate]
        assert (abs(found.log_bf[-1] - study.log_bf["fbf"][replicate]) <= study.error["fbf"][replicate] + 1e-9).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "truth", "proposal", "sizes", "test"),
    [
        (jaxbf.Correlation(), jaxbf.CorrelatedNormal(), jaxbf.CorrelatedNormal(correlation=0.2), 12, "t_test"),
        (
            jaxbf.RepeatedMeasures(),
            jaxbf.CorrelatedNormal((0, 0, 0), (1, 2, 1), 0.6),
            jaxbf.CorrelatedNormal((0, 0.2, 0), (1, 2, 1), 0.55),
            12,
            "f_test",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The rate of misleading evidence")
def test_an_exact_test_keeps_its_level_under_a_proposal(model, truth, proposal, sizes, test):
    summary = jaxbf.simulate(model, truth, sizes, 20_000, methods=[test], proposal=proposal).summary()
    assert abs(summary[summary["method"] == test]["rejects"].iloc[0] - 0.05) < 0.008


@pytest.mark.exhaustive
def test_a_plan_counts_subjects():
    case = CASES["repeated"]
    plan = jaxbf.plan_sample_size(case.model, case.truth, replicates=500, max_n=128)
    strong = jaxbf.simulate(case.model, case.truth, plan.n, 4000, methods="fbf").log_bf["fbf"][:, 1, 0] > np.log(10)
    assert plan.sizes == (plan.n,) * 2 and abs(strong.mean() - 0.8) < 0.07
