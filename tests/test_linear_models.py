"""ANOVA, regression and constrained variances: stored values, invariances, and every place that they reach."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxbf
from jaxbf import reference
from jaxbf._cli import main

CASES = json.loads((Path(__file__).parent / "data" / "constraint_values.json").read_text())
ORDERED = ["a > b > c", "a = b = c", "a > b = c", "complement"]
RNG = np.random.default_rng(3)
GROUPS = {name: RNG.normal(mean, 1, n) for name, mean, n in [("a", 1, 5), ("b", 0.4, 7), ("c", 0, 4)]}
FRAME = pd.DataFrame({"g": np.resize(list("abc"), 18), "s": np.repeat(["u", "v"], [8, 10]), "x": RNG.normal(size=18)})
FRAME = FRAME.assign(z=RNG.normal(size=18), y=FRAME.x + (FRAME.g == "a") + RNG.normal(size=18))


@pytest.mark.routinely("plant", "unbalanced", "variances, 4", "equivalence", "paired", "one mean")
@pytest.mark.parametrize("path", [jaxbf, reference], ids=["jax", "scipy"])
@pytest.mark.parametrize(
    "case",
    [
        pytest.param(c, id=c["name"], marks=[pytest.mark.extended] * ("two-way" in c["name"] or "insect" in c["name"]))
        for c in CASES
        if c["kind"] != "two_means"
    ],
)
def test_stored_values(case, path):
    constraints, data = [*case["hypotheses"], "unconstrained"], case["data"]
    b = "minimal" if case.get("options") else "by-group"
    if case["kind"] == "linear":
        found = getattr(path, case["method"])(jaxbf.Regression(case["formula"], constraints=constraints), data)
    else:
        model = (jaxbf.Anova if case["kind"] == "means" else jaxbf.NormalVariances)(constraints=constraints)
        summary = jaxbf.NormalSummary(data["n"], data.get("mean", data["n"]), data["variance"], data["names"])
        found = getattr(path, case["method"])(model, summary, b)
    log_bf = found.log_bf[:-1, -1]
    assert log_bf == pytest.approx(case["expected"], abs=case["tolerance"], rel=0)
    if printed := case.get("printed"):
        shown = special.softmax(log_bf) if printed["what"] == "posterior" else log_bf
        assert shown == pytest.approx(printed["values"], abs=printed["tolerance"], rel=0)


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(4))
def test_labels_units_and_orders_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    data = {name: rng.normal(size=rng.integers(1 + (name == "a"), 12)) for name in "abc"}
    expected = jaxbf.analyze(jaxbf.Anova(ORDERED), data)
    labels = {"a": "dose 10", "b": "dose 1", "c": "Ω"}
    unit, order = 10.0 ** rng.integers(-100, 100), [3, 1, 0, 2]
    texts = [text if text == "complement" else text.translate(str.maketrans(labels)) for text in ORDERED]
    changed = {labels[name]: unit * (rng.permutation(data[name]) + 1000) for name in "cab"}
    found = jaxbf.analyze(jaxbf.Anova([texts[at] for at in order]), changed)
    assert list(found) == ["fbf", "afbf"]
    for method in found:
        assert found[method].log_bf == pytest.approx(expected[method].log_bf[np.ix_(order, order)], abs=1e-9)


@pytest.mark.extended
def test_a_factorial_design_does_not_depend_on_labels_units_or_rows():
    model = jaxbf.Regression("y ~ g * s + x")
    expected = jaxbf.analyze(model, FRAME, methods=["fbf", "afbf"])
    changed = FRAME.assign(g=FRAME.g.map({"a": "z", "b": "k", "c": "m"}), s=FRAME.s.map({"u": "2", "v": "1"}))
    changed = changed.assign(x=1e-9 * (FRAME.x + 1e4), y=1e7 * FRAME.y + 1e9).sample(frac=1, random_state=0)
    found = jaxbf.analyze(model, changed, methods=["fbf", "afbf"])
    assert found.hypotheses == ("without g", "without s", "without x", "without g:s", "unconstrained")
    for method in found:
        assert found[method].log_bf == pytest.approx(expected[method].log_bf, abs=1e-9)
    # The main effect is that of a design whose codes sum to zero.
    g, s = pd.get_dummies(FRAME.g).to_numpy(float), np.where(FRAME.s == "u", 1.0, -1.0)[:, None]
    rest = np.c_[g, FRAME.x, (g[:, 1:] - g[:, :1]) * s]
    without, full = (np.linalg.lstsq(x, FRAME.y)[1][0] for x in (rest, np.c_[rest, s]))
    assert found.classical["t_test_h2"].statistic ** 2 == pytest.approx((without / full - 1) * 11)


@pytest.mark.extended
@pytest.mark.routinely("anova", "variances")
@pytest.mark.parametrize(
    ("model", "data"),
    [
        (jaxbf.Anova(), GROUPS),
        pytest.param(
            jaxbf.Regression("y ~ g + x", constraints=["a = b", "x = 1", "unconstrained"]),
            FRAME,
            marks=pytest.mark.extended,
        ),
        pytest.param(
            jaxbf.Anova(), {"a": [1.0], "b": [2.0, 2.0, 2.0], "c": [0.1, 0.7, 1.4]}, marks=pytest.mark.extended
        ),
        pytest.param(jaxbf.Regression("y ~ x + z - 1"), FRAME, marks=pytest.mark.extended),
        pytest.param(
            jaxbf.NormalVariances(constraints=["a = b", "b = c", "unconstrained"]), GROUPS, marks=pytest.mark.extended
        ),
    ],
    ids=["anova", "ancova", "tiny groups", "no intercept", "variances"],
)
def test_all_methods_agree_with_the_reference(model, data):
    agreement = reference.check(model, data)
    assert agreement.agrees and len(set(jaxbf.analyze(model, data)) - {"jzs"}) == 6


@pytest.mark.extended
def test_drawn_sets_of_rows_are_within_their_error():
    listed = jaxbf.analyze(jaxbf.Anova(), GROUPS)
    drawn = jaxbf.analyze(jaxbf.Anova(), GROUPS, max_training_samples=10, subset_size=4000)
    assert listed["mibf"].training_used == 10 * 28 + 21 * 20 + 6 * 35
    for method in ("eibf", "mibf", "gibf"):
        assert (
            drawn[method].subsampled
            and abs(drawn[method].log_bf - listed[method].log_bf)[1, 0] < drawn[method].error[1, 0] < 0.2
        )


@pytest.mark.exhaustive
def test_the_afbf_of_one_and_two_means():
    x, y = GROUPS["a"], GROUPS["b"]
    one = jaxbf.afbf(jaxbf.NormalMean(0.3), x)
    assert one.log_bf == pytest.approx(jaxbf.afbf(jaxbf.Anova("mu < 0.3; mu = 0.3; mu > 0.3"), x).log_bf, abs=1e-10)
    assert one.log_bf[2, 0] == pytest.approx(special.logit(stats.ttest_1samp(x, 0.3, alternative="less").pvalue))
    assert jaxbf.afbf(jaxbf.TwoNormalMeans(), [x, y]).log_bf == pytest.approx(
        reference.afbf(jaxbf.TwoNormalMeans(), [x, y]).log_bf, abs=1e-9
    )


def test_the_f_test_keeps_its_digits_under_an_offset():
    groups = [np.round(x * 1024) / 1024 for x in GROUPS.values()]
    found = jaxbf.analyze(jaxbf.Anova(), [x + 2.0**32 for x in groups], methods="fbf").classical["f_test"]
    assert found == pytest.approx(tuple(stats.f_oneway(*groups)), rel=1e-12)


@pytest.mark.extended
def test_subsets_equal_the_same_hypotheses_as_constraints():
    found = jaxbf.compare_subsets(jaxbf.Regression("y ~ g + x"), FRAME[:-1], inclusion=0.25)
    constraints = ["a = b = c & x = 0", "x = 0", "a = b = c", "unconstrained"]
    expected = jaxbf.fbf(jaxbf.Regression("y ~ g + x", constraints=constraints), FRAME[:-1])
    assert found.log_bf == pytest.approx(expected.log_bf[:, -1], abs=1e-10)
    assert found.inclusion[1] == pytest.approx(expected.posterior([9, 3, 3, 1])[2:].sum())
    assert jaxbf.plots.inclusion(found).get_yticklabels()[0].get_text() == "g"


@pytest.mark.extended
@pytest.mark.routinely("afbf")
@pytest.mark.parametrize("method", ["afbf", "eibf"])
def test_subsets_hold_an_interaction_only_with_its_parts(method):
    found = jaxbf.compare_subsets(jaxbf.Regression("y ~ x * z"), FRAME, method=method)
    assert set(found.to_frame().terms) == {"1", "x", "z", "x + z", "x + z + x:z"}
    expected = getattr(jaxbf, method)(jaxbf.Regression("y ~ x * z", constraints="x:z = 0"), FRAME)
    assert found.log_bf[-2] == pytest.approx(expected.log_bf[0, 1], abs=1e-10)


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (jaxbf.Regression("y ~ x + z + w"), FRAME.assign(w=FRAME.x - 2 * FRAME.z), "w is collinear with x, z"),
        (jaxbf.Regression("y ~ x + w"), FRAME.assign(w=3.0), "w is collinear with Intercept"),
        (jaxbf.Regression("y ~ w"), FRAME.assign(w=FRAME.y * 3), "explain the response exactly"),
        (jaxbf.Regression("y ~ log(x)"), FRAME, r"Row \d+: log\(x\) is nan"),
        (jaxbf.Regression("y ~ age"), FRAME, "no such column"),
        (jaxbf.Regression("y ~ x"), FRAME.assign(x=FRAME.x.mask(FRAME.index == 3)), 'Row 3.*nan_policy="omit"'),
        (jaxbf.Regression("y ~ g * s * x * z"), FRAME, "18 rows for 24 coefficients"),
        (
            jaxbf.Regression("y ~ g", constraints="a > d"),
            FRAME.assign(g=pd.Categorical(FRAME.g, list("abcd"))),
            "no name 'd'",
        ),
        (jaxbf.Regression(), FRAME, "give Regression a formula"),
        (jaxbf.Regression(), (FRAME[["x"]], FRAME.y[1:]), "17 values but 18 rows"),
        (jaxbf.Anova(), {"a": [1.0], "b": [2.0]}, "zero variance"),
        (jaxbf.NormalVariances(constraints="a > 2 * b"), GROUPS, "only be compared"),
    ],
)
def test_refusals(model, data, message):
    with pytest.raises(jaxbf.InputError, match=message):
        jaxbf.fbf(model, data)


@pytest.mark.parametrize(
    "code", ["{open('made', 'w')}", "I(open('made', 'w'))", "np.save('made', x)", "I(x.tofile('made'))"]
)
def test_a_formula_runs_no_code(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(jaxbf.InputError, match="runs no code"):
        jaxbf.fbf(jaxbf.Regression(f"y ~ {code}"), FRAME)
    assert not list(tmp_path.iterdir())


def test_methods_that_do_not_exist_are_named():
    for method, model, message in [
        (jaxbf.afbf, jaxbf.Anova("a = 0; a = 0.2"), "share none"),
        (jaxbf.eibf, jaxbf.Anova("a > b"), "equalities only"),
        (jaxbf.afbf, jaxbf.GammaMeans(), "not for GammaMeans"),
    ]:
        with pytest.raises(jaxbf.MethodUnavailableError, match=message):
            method(model, {name: abs(x) for name, x in GROUPS.items()})


@pytest.mark.extended
def test_formulas_name_and_transform_their_columns():
    frame = FRAME.assign(**{"my x": np.exp(FRAME.x), "dose": FRAME.g.map({"a": 4, "b": 6, "c": 8})})
    frame.loc[len(frame)] = frame.loc[0].mask(frame.columns == "y")
    model = jaxbf.Regression(
        "y ~ C(dose) + log(`my x`)", constraints=["`4` = dose[6]", "log(`my x`) = 1", "unconstrained"]
    )
    found = jaxbf.fbf(model, frame, nan_policy="omit")
    expected = jaxbf.fbf(jaxbf.Regression("y ~ g + x", constraints=["a = b", "x = 1", "unconstrained"]), FRAME)
    assert found.omitted == 1 and found.log_bf == pytest.approx(expected.log_bf, abs=1e-10)


@pytest.mark.extended
@pytest.mark.routinely("afbf")
@pytest.mark.parametrize(("method", "constraints"), [("afbf", "x1 > x2 > 0"), ("gibf", None)])
def test_arrays_under_jit_vmap_and_grad(method, constraints, x64):
    model, x, y = jaxbf.Regression(constraints=constraints), FRAME[["x", "z"]].to_numpy(), FRAME.y.to_numpy()

    def log_bf(x, y):
        return getattr(jaxbf, method)(model, (x, y)).log_bf[0, -1]

    values, slopes = jax.device_get(
        jax.jit(jax.vmap(jax.value_and_grad(log_bf), (0, None)))(np.stack([x, x[:, [0, 0]]]), y)
    )
    step = 1e-6 * np.cos(x)
    assert values[0] == pytest.approx(float(log_bf(x, y))) and np.isnan(values[1])
    assert (slopes[0] * step).sum() == pytest.approx(float(log_bf(x + step, y) - log_bf(x - step, y)) / 2, rel=1e-5)
    assert jax.export.export(jax.jit(jax.grad(log_bf)), platforms=["cuda"])(x, y).platforms == ("cuda",)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "model",
    [
        jaxbf.Anova(["a > b > c > d > e", "(a, b, c, d) > 0", "unconstrained"]),
        jaxbf.NormalVariances(constraints="a > b"),
    ],
    ids=["means", "variances"],
)
def test_orderings_lower_for_cuda(model, x64):
    slope = jax.jit(jax.grad(lambda x: jaxbf.afbf(model, list(x)).log_bf[0, 1]))
    assert jax.export.export(slope, platforms=["cuda"])(np.ones((5, 4))).platforms == ("cuda",)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "data"),
    [
        pytest.param(jaxbf.Anova(ORDERED), GROUPS, marks=pytest.mark.exhaustive),
        pytest.param(jaxbf.Regression("y ~ g + x", constraints="a > b"), FRAME[:-1], marks=pytest.mark.extended),
    ],
    ids=["anova", "ancova"],
)
def test_sensitivity_influence_and_accumulation(model, data):
    whole, curve = jaxbf.afbf(model, data), jaxbf.sensitivity(model, data, method="afbf")
    assert curve.log_bf_at["by-group"] == pytest.approx(whole.log_bf, abs=1e-9) and not curve.status.any()
    assert "AFBF" in jaxbf.plots.sensitivity(curve).get_title()
    found = jaxbf.influence(model, data, method="afbf")
    rest = data[1:] if isinstance(data, pd.DataFrame) else data | {"a": data["a"][1:]}
    assert found.leave_one_out[0] == pytest.approx(jaxbf.afbf(model, rest).log_bf, abs=1e-9)
    assert abs(found.slope.sum(axis=0)).max() < 1e-9 < abs(found.slope).max()
    assert jaxbf.accumulate(model, data, method="afbf").log_bf[-1] == pytest.approx(whole.log_bf, abs=1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "truth", "sizes", "true"),
    [
        (jaxbf.Anova(ORDERED), jaxbf.Normal((1, 0, 0)), (6, 9, 5), "H3"),
        (jaxbf.Anova(), jaxbf.Normal(), (4, 5, 3), "H1"),
        (jaxbf.Regression("y ~ arm + age", groups=["old", "new"]), jaxbf.Linear([0.0], (0, 1)), (5, 6), "H2"),
        (jaxbf.NormalVariances(constraints="a > b"), jaxbf.Normal(0, (1, 2)), (8, 9), "H2"),
    ],
    ids=["ordered", "anova", "ancova", "variances"],
)
def test_studies(model, truth, sizes, true, tmp_path):
    jaxbf.simulate(model, truth, sizes, 20, checkpoint=tmp_path)
    study = jaxbf.load_study(tmp_path)
    assert set(study.summary().true_hypothesis) == {true} and "afbf" in study.log_bf
    report = jaxbf.analyze(model, study.data(7))
    assert set(report) - set(study.log_bf) <= {"jzs"}
    for method, log_bf in study.log_bf.items():
        assert (abs(log_bf[7] - report[method].log_bf) <= study.error[method][7] + report[method].error).all()
    with pytest.raises(jaxbf.CheckpointMismatchError, match="constraints"):
        jaxbf.simulate(jaxbf.Anova("a < b"), jaxbf.Normal(), sizes, 20, checkpoint=tmp_path)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (jaxbf.Anova("a > b > c"), jaxbf.Normal((1, 0.5, 0))),
        (jaxbf.Regression(constraints="x1 > x2"), jaxbf.Linear([0.8, 0.1])),
    ],
    ids=["anova", "regression"],
)
def test_planning_for_an_ordering(model, truth):
    plan = jaxbf.plan_sample_size(model, truth, replicates=2000)
    fresh = jaxbf.simulate(model, truth, plan.sizes, 2000, methods="afbf", seed=1).summary().strong[0]
    assert (plan.method, plan.true_hypothesis) == ("afbf", "H1") and abs(fresh - 0.8) < 0.06


@pytest.mark.exhaustive
def test_the_command_line(tmp_path, capsys):
    FRAME.to_csv(path := tmp_path / "data.csv", index=False)
    with path.open("a") as file:
        file.write(f"Mean,,{FRAME.x.mean()},{FRAME.z.mean()},{FRAME.y.mean()}\n")
    constraints = ["a = b", "x = 1", "unconstrained"]
    flags = ["--formula", "y ~ g + x", *(part for text in constraints for part in ("--hypothesis", text))]
    assert main(["analyze", str(path), *flags, "--json", "--estimates-plot", str(tmp_path / "e.png")]) == 0
    found, expected = (
        json.loads(capsys.readouterr().out),
        jaxbf.analyze(jaxbf.Regression("y ~ g + x", constraints=constraints), FRAME),
    )
    assert found["methods"]["afbf"]["log_bf"] == pytest.approx(expected["afbf"].log_bf, abs=1e-10)
    assert [one["name"] for one in found["estimates"]] == ["g[a]", "g[b]", "g[c]", "x"] and (
        tmp_path / "e.png"
    ).exists()
    assert main(["analyze", str(path), "--formula", "y ~ g + x", "--subsets"]) == 0
    assert "The 4 subsets of 2 terms" in capsys.readouterr().out
    assert main(["analyze", str(path), "--value", "y", "--group", "g", "--hypothesis", "-1<a<q"]) == 2
    assert "no name 'q'" in capsys.readouterr().err
    assert main(["analyze", str(path), "--value", "y", "--group", "g"]) == 0
    listed = capsys.readouterr().out
    assert "--model anova" in listed and "gamma-means" not in listed and "two-normal-means" not in listed
