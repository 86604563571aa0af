"""What a formula and its constraints are taken to mean, and the warnings where a table leaves doubt."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxbf
from jaxbf import reference
from jaxbf._checks import check_inputs
from jaxbf._formula import read_formula
from jaxbf._inputs.design.design_matrix import as_recorded


def table(seed=0, rows=60):
    """Return an unbalanced design in which every combination of a, b and c occurs."""
    rng = np.random.default_rng(seed)
    cells = np.array(list(itertools.product(["high", "low", "none"], ["north", "south"], ["old", "young"])))
    frame = pd.DataFrame(cells[np.r_[0:12, 0:12, rng.integers(12, size=rows - 24)]], columns=list("abc"))
    frame = frame.assign(x=rng.normal(5, 1, rows).round(2), z=rng.normal(size=rows).round(2))
    return frame.assign(y=(frame.x * 0.3 + (frame.a == "high") * (frame.b == "south") + rng.normal(size=rows)).round(2))


FRAME = table()
# Several triples of these points lie on a line.
LINE = pd.DataFrame({"x": np.arange(1, 9) / 10, "y": [0.3, 0.4, 0.5, 0.9, 0.7, 1.2, 1.5, 1]})


def dummies(*columns):
    return pd.get_dummies(FRAME[list(columns)].agg(":".join, axis=1)).to_numpy(float)


def cautions(formula, data, constraints=None):
    """Return the warnings that a report would hold, joined. Nothing is computed."""
    with warnings.catch_warnings(action="ignore"):
        return " ".join(check_inputs(jaxbf.Regression(formula, constraints=constraints), data).warnings)


def log_bf(formula, data, constraints=None, method="fbf"):
    with warnings.catch_warnings(action="ignore"):
        return getattr(reference, method)(jaxbf.Regression(formula, constraints=constraints), data).log_bf[:, -1]


def design(formula, data):
    """Return the columns [X y] of a regression."""
    with warnings.catch_warnings(action="ignore"):
        checked = check_inputs(jaxbf.Regression(formula), data)
    parts = zip(checked.model._layout.means, checked.groups(), strict=True)
    return np.vstack([np.c_[np.tile(means, (len(rows.y), 1)), rows.X, rows.y] for means, rows in parts])


def residual(x, y):
    return ((y - x @ np.linalg.lstsq(x, y)[0]) ** 2).sum()


def log_odds(x, contrast):
    """Return the posterior log odds that a contrast is positive, which is its AFBF against the complement."""
    y, freedom = FRAME.y.to_numpy(), len(x) - x.shape[1]
    variance = residual(x, y) / freedom * contrast @ np.linalg.solve(x.T @ x, contrast)
    return special.logit(stats.t.cdf(contrast @ np.linalg.lstsq(x, y)[0] / variance**0.5, freedom))


OVEN = FRAME.a.map({"high": 1, "low": 2, "none": 5})


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("y ~ c + a:b", [dummies("c"), dummies("a", "b")]),
        ("y ~ a + a:b:c", [dummies("a", "b", "c")]),
        ("y ~ a + b:c + a:b:c", [dummies("a", "b", "c")]),
        ("y ~ a:b + c:b", [dummies("a", "b"), dummies("c", "b")]),
        ("y ~ x + a:b:x", [np.ones(60), dummies("a", "b") * FRAME[["x"]].to_numpy()]),
        ("y ~ C(oven) + oven:x", [dummies("a"), OVEN * FRAME.x]),
        ("y ~ C(oven) + I(oven * x)", [dummies("a"), OVEN * FRAME.x]),
        ("y ~ C(a) + a:x", [dummies("a"), dummies("a") * FRAME[["x"]].to_numpy()]),
        ("y ~ x + x**2", [np.ones(60), FRAME.x, FRAME.x**2]),
        ("y ~ log(x)^2 + z:x^0.5", [np.ones(60), np.log(FRAME.x) ** 2, FRAME.z * FRAME.x**0.5]),
        ("y ~ ((a+b+c))^20", [dummies("a", "b", "c")]),
        ("y ~ a*b*a", [dummies("a", "b")]),
    ],
)
def test_a_formula_spans_its_terms(formula, columns):
    found, x = design(formula, FRAME.assign(oven=OVEN)), np.column_stack(columns)
    assert found.shape[1] - 1 == np.linalg.matrix_rank(x)
    assert residual(found[:, :-1], found[:, -1]) == pytest.approx(residual(x, FRAME.y.to_numpy()), rel=1e-9)


def test_a_main_effect_is_averaged_over_a_nested_interaction():
    equal = " = ".join(
        "(" + " + ".join(f"{a}:{b}:{c}" for b in ("north", "south") for c in ("old", "young")) + ")"
        for a in ("high", "low", "none")
    )
    assert log_bf("y ~ a + a:b:c", FRAME)[0] == pytest.approx(log_bf("y ~ a:b:c", FRAME, equal)[0], abs=1e-9)


def test_terms_are_counted_before_they_are_expanded():
    columns = tuple(f"x{at}" for at in range(40))
    sums = [f"({one} + {other})" for one, other in zip(columns[::2], columns[1::2], strict=True)]
    for right in (".^20", "*".join(sums), ":".join(sums), f"(({' + '.join(columns)}))**9", "(.^2)^2"):
        with pytest.raises(jaxbf.InputError, match="limit of 1,000 terms"):
            read_formula(f"y ~ {right}", columns)
    assert len(read_formula("y ~ .^999999999", columns[:4]).terms) == 15
    assert [one.name for one in read_formula("y ~ .^2", ("y", "x")).variables] == ["y", "x"]


@pytest.mark.parametrize("formula", ["y ~ x + x:x", "y ~ z*x*x", "y - z ~ x", "y**2 ~ x", "y ~ (x + z)**0.5"])
def test_arithmetic_that_would_vanish_is_refused(formula):
    with pytest.raises(jaxbf.InputError, match=r"I\("):
        cautions(formula, FRAME)


def test_a_level_under_an_interaction_and_its_average():
    cells, model = dummies("a", "b"), jaxbf.Regression("y ~ a * b", constraints="high > low")
    report = jaxbf.analyze(model, FRAME, methods="afbf")
    assert report["afbf"].log_bf[0, 1] == pytest.approx(log_odds(cells, np.array([1, 1, -1, -1, 0, 0])))
    found = log_bf("y ~ a * b", FRAME, "high:north > low:north", "afbf")
    assert found[0] == pytest.approx(log_odds(cells, np.array([1, 0, -1, 0, 0, 0]))) and not report.warnings
    found = log_bf("y ~ a * b", FRAME, "average(high) > average(a[low])", "afbf")
    assert found[0] == pytest.approx(log_odds(cells, np.array([1, 1, -1, -1, 0, 0])))
    lines = np.c_[dummies("b"), dummies("b") * (FRAME[["x"]].to_numpy() - FRAME.x.mean())]
    for text, contrast in [("average(x) > 0", [0, 0, 1, 1]), ("average(north) > average(south)", [1, -1, 0, 0])]:
        assert log_bf("y ~ b * x", FRAME, text, "afbf")[0] == pytest.approx(log_odds(lines, np.array(contrast)))


@pytest.mark.parametrize(
    ("formula", "constraints", "message"),
    [
        ("y ~ a * b", "south > north", None),
        ("y ~ a * x", "high = low", None),
        ("y ~ a * x", "x > 0", None),
        ("y ~ a + b", "high > 2", "b is north"),
        ("y ~ x", "Intercept > 0", "as in center(x)"),
        ("y ~ center(x)", "Intercept > 0", None),
        ("y ~ b + a", "low > 0", "reference level high"),
        ("y ~ b + a", "low > high; none > low", None),
        ("y ~ b + a", "low = none = 0", None),
        ("y ~ a + b + x", "high > low & x > 0 & south > 0", None),
        ("y ~ a * center(x)", "high > low", None),
        ("y ~ a * b * x", "average(high) > average(low) > 1", None),
        ("y ~ c + a:b", "low:south > high:north", None),
    ],
)
def test_a_constraint_that_rests_on_a_first_level_names_it(formula, constraints, message):
    found = cautions(formula, FRAME, constraints)
    assert message in found if message else not found


def test_a_numeric_reference_level_is_not_taken_for_a_number():
    frame = FRAME.assign(oven=OVEN)
    with pytest.raises(jaxbf.InputError, match="1 is both a number and a label"):
        cautions("y ~ b + C(oven) + x", frame, "`2` > 1")
    assert not cautions("y ~ b + C(oven) + x", frame, "x > 1; `2` > `1`")


def test_levels_keep_the_order_of_their_table(tmp_path):
    order, model = ["none", "low", "high"], "y ~ b + a"
    ordered = FRAME.assign(a=pd.Categorical(FRAME.a, order, ordered=True))
    ordered.to_parquet(tmp_path / "doses.parquet")
    coded = FRAME.assign(a=ordered.a.cat.codes.astype(float))
    labels = {"a": dict(enumerate(order))}
    pytest.importorskip("pyreadstat").write_sav(coded, tmp_path / "doses.sav", variable_value_labels=labels)
    expected = log_bf(model, FRAME, "low > none")
    for data in (ordered, *(jaxbf.read(path, formula=model) for path in tmp_path.iterdir())):
        assert log_bf(model, data, "low > 0") == pytest.approx(expected)


@pytest.mark.parametrize(
    "written",
    [
        lambda x: f"{x}%",
        lambda x: f"${x},000",
        lambda x: f"{x},5 €",
        lambda x: f"USD {x}",
        lambda x: f"-{x}.5 kg/m2",
        str,
        lambda x: f"{x}/03/2021",
        lambda x: f"{x} Mar 2021",
        lambda x: pd.Timestamp(2021, 3, x),
        lambda x: np.timedelta64(x, "D"),
    ],
)
def test_measurements_do_not_silently_become_a_factor(written):
    frame = FRAME.assign(w=[written(at % 6 + 1) for at in range(60)])
    assert not cautions("y ~ C(w)", frame)
    with pytest.raises(jaxbf.InputError, match=r"For a slope.*write C\(w\)"):
        cautions("y ~ w", frame)


@pytest.mark.parametrize("levels", [["18-25", "26-35", "36+"], ["T1", "T2", "T3"], ["1st", "2nd", "3rd"]])
def test_labels_with_digits_are_a_factor(levels):
    assert not cautions("y ~ w", FRAME.assign(w=levels * 20))


def test_a_formula_has_the_guards_of_groups():
    censored = FRAME.assign(censored=np.arange(60) % 2)
    assert not cautions("y ~ a + censored", censored)
    assert not jaxbf.read(censored, formula="y ~ a", ignore_censoring=True).warnings
    with pytest.raises(jaxbf.InputError, match='family="cox"'):
        jaxbf.analyze(jaxbf.Regression("y ~ a"), censored.assign(y=np.exp(FRAME.y)), event="censored")
    closed = pd.concat([FRAME[["a", "y"]], pd.DataFrame({"a": ["Mean"], "y": [FRAME.y.mean()]})], ignore_index=True)
    assert log_bf("y ~ a", closed) == pytest.approx(log_bf("y ~ a", FRAME))
    with pytest.raises(jaxbf.InputError, match="'Mean' seems to label"):
        cautions("y ~ a", closed.assign(y=[*FRAME.y, 7.0]))


def test_a_column_of_counts_is_questioned_or_used():
    frame = pd.DataFrame({"arm": np.repeat(["old", "new"], 3), "y": [1, 2, 3] * 2, "count": [9, 4, 1, 2, 5, 8]})
    with pytest.raises(jaxbf.InputError, match="'count' may count"):
        cautions("y ~ arm", frame)
    expected = log_bf("y ~ arm", frame.loc[frame.index.repeat(frame["count"]), ["arm", "y"]])
    assert log_bf("y ~ arm", jaxbf.read(frame, formula="y ~ arm", count="count")) == pytest.approx(expected)


def test_arrays_without_an_intercept_give_the_formula_s_result():
    found = reference.fbf(jaxbf.Regression(intercept=False), (FRAME[["x", "z"]].to_numpy(), FRAME.y.to_numpy()))
    assert found.log_bf[:, -1] == pytest.approx(log_bf("y ~ x + z - 1", FRAME))


def test_a_tiny_slope_keeps_its_bounds():
    large = FRAME.assign(x=FRAME.x * 1e9)
    for text in ("x > 0 & x > 0.5{} & 0 < z < 5", "0 < x < 0.6{} & 0 < z < 1"):
        found = log_bf("y ~ x + z", large, text.format("e-9"))
        assert found == pytest.approx(log_bf("y ~ x + z", FRAME, text.format("")), abs=1e-8)


def test_float32_hides_no_singular_training_sample(tmp_path):
    single, expected = LINE.astype(np.float32), log_bf("y ~ x", LINE, method="mibf")
    single.to_stata(tmp_path / "line.dta", write_index=False)
    assert expected[0] == pytest.approx(-1.86, abs=0.005)
    for data in (single, single / 3, single * 2.54, single + 1000, jaxbf.read(tmp_path / "line.dta", formula="y ~ x")):
        assert log_bf("y ~ x", data, method="mibf") == pytest.approx(expected, abs=1e-9)
    for data in ((single[["x"]], single.y), (single.x.to_numpy(), single.y.to_numpy())):
        assert log_bf(None, data, method="mibf") == pytest.approx(expected, abs=1e-9)


@pytest.mark.extended
def test_float32_on_the_compiled_path():
    found = jaxbf.mibf(jaxbf.Regression("y ~ x"), LINE.astype(np.float32))
    assert found.log_bf[:, -1] == pytest.approx(log_bf("y ~ x", LINE, method="mibf"), abs=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_restoring_float32_moves_no_value_beyond_its_rounding(seed):
    rng = np.random.default_rng(seed)
    for size, unit in itertools.product((3, 200), 10.0 ** np.arange(-30, 30, 7)):
        values = (unit * (rng.normal(size=size) + rng.choice([0, 1e5]))).astype(np.float32)
        assert (abs(as_recorded(values) - values) <= 2 * np.spacing(abs(values))).all()
        assert len(np.unique(as_recorded(values))) == len(np.unique(values))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("formula", "constraints"),
    [
        ("y ~ a * b + x", None),
        ("y ~ c + a:b", None),
        ("y ~ a + a:b:c", None),
        ("y ~ b * x + a + x**2", None),
        ("y ~ b + a + x", "{high} > {low} > {none}"),
        ("y ~ b + a", "{low} > 0"),
        ("y ~ a * b", "{high} > {low}"),
        ("y ~ a * b + x", "average({high}) > average({low}) & x > 0"),
        ("y ~ a * x", "average({high}) = average({low}); average(x) > 0"),
    ],
)
def test_rows_names_and_units_change_nothing_without_a_warning(formula, constraints, seed):
    frame, rng = table(seed + 1), np.random.default_rng(seed)
    levels = ["high", "low", "none", "north", "south", "old", "young"]
    # The new names reverse each factor's order, except that "low" stays in the middle.
    names = {level: f"{letter}{level}" for level, letter in zip(levels, "utsrqpo", strict=True)}
    changed = frame.replace(names).assign(x=frame.x * 10.0 ** rng.integers(-9, 10)).sample(frac=1, random_state=seed)
    before = constraints and constraints.format(**dict(zip(levels, levels, strict=True)))
    after = constraints and constraints.format(**names)
    is_same = log_bf(formula, changed, after) == pytest.approx(log_bf(formula, frame, before), abs=1e-7)
    assert is_same != bool(cautions(formula, frame, before))
