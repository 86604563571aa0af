"""A table gives the data of the clean table, or stops and names the cause. Every guard holds on every route."""

import io

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxbf
from jaxbf._checks import check_user_data
from jaxbf._cli import main

Y = np.array([5, 3, 6, 9, 4, 7, 3, 8, 12, 9, 14, 11, 10, 15, 9, 13.0])
CLEAN = pd.DataFrame({"g": ["low"] * 8 + ["high"] * 8, "y": Y})
GROUPS, FORMULA = {"value": "y", "group": "g"}, {"formula": "y ~ g"}
SUBJECTS = {"who": [f"s{at % 8}" for at in range(16)]}


class OwnLifetimes(jaxbf.Model):
    """A user's test, whose tables are those of lifetimes only because it takes censored data."""

    positive = True

    def censored_marginals(self, lives, order):
        return jaxbf.WeibullScales().censored_marginals(lives, order)


# Each kind of data: its test, the options that name its columns, and any columns of its own.
KINDS = {
    "measurements": (jaxbf.Anova(), GROUPS, {}),
    "lifetimes": (jaxbf.WeibullScales(), GROUPS, {}),
    "own lifetimes": (OwnLifetimes(), GROUPS, {}),
    "counts": (jaxbf.PoissonRates(), GROUPS, {}),
    "pairs": (jaxbf.NormalMean(0), GROUPS | {"subject": "who"}, SUBJECTS),
    "repeated": (jaxbf.RepeatedMeasures(), GROUPS | {"subject": "who", "layout": "matched"}, SUBJECTS),
    "factorial": (jaxbf.FactorialAnova("y ~ g", "who"), FORMULA | {"subject": "who"}, SUBJECTS),
    "outcomes": (jaxbf.Proportions(), GROUPS | {"layout": "counts"}, {"y": 1 * (Y > 8)}),
    "linear": (jaxbf.Regression("y ~ g"), FORMULA, {}),
    "logistic": (jaxbf.Regression("y ~ g", family="binomial"), FORMULA, {"y": 1 * (Y % 2 > 0)}),
    "poisson": (jaxbf.Regression("y ~ g", family="poisson"), FORMULA, {}),
    "cox": (jaxbf.Regression("y ~ g", family="cox"), FORMULA, {}),
    "effects": (jaxbf.MetaAnalysis(), {"value": "y", "se": "se"}, {"se": 1.5}),
}
NUMERIC = [kind for kind in KINDS if kind not in ("outcomes", "logistic")]
LABELLED = [kind for kind in KINDS if kind != "effects"]
LIFETIMES, COUNTS = ["lifetimes", "own lifetimes", "cox"], ["counts", "poisson"]


def relabelled(label):
    return lambda frame: frame.assign(g=[label, *frame.g[1:]])


def with_code(frame):
    more = frame.iloc[[0, -1]].assign(y=999)
    return pd.concat([frame, more.assign(who="s9") if "who" in frame else more], ignore_index=True)


def column(name, values):
    return lambda frame: frame.assign(**{name: values})


# Each trouble: how it changes a table, the kinds that it concerns, its cause, and the options that settle it.
TROUBLES = {
    "a code": (with_code, [*NUMERIC, "outcomes"], "999", {"missing": 999, "nan_policy": "omit"}),
    "a capital": (relabelled("Low"), LABELLED, "'Low'", {"labels": "merge"}),
    "a stray mark": (relabelled("low."), LABELLED, "'low.'", {"labels": "merge"}),
    "a slip": (relabelled("lwo"), LABELLED, "'lwo'", {"labels": "merge"}),
    "frequencies": (column("Freq", Y[::-1]), LABELLED, "'Freq'", {"ignore_counts": True}),
    "events": (column("died", 1 * (Y < 12)), set(NUMERIC) - {"effects"}, "'died'", {"ignore_censoring": True}),
    "relapses": (column("relapsed", 1 * (Y < 12)), LIFETIMES, "'relapsed'", {"ignore": "relapsed"}),
    "late entry": (column("entry", Y / 2), LIFETIMES, "'entry'", {"ignore": "entry"}),
    "exposures": (column("person_years", Y[::-1] + 0.5), COUNTS, "'person_years'", {"ignore": "person_years"}),
}


def numbers_of(model, data, **options):
    checked = check_user_data(model, data, **options)
    leaves = ([np.ravel(leaf) for leaf in jax.tree.leaves(one)] for one in checked.groups())
    return {name: np.concatenate(own).tolist() for name, own in zip(checked.names, leaves, strict=True)}


def saved(frame, path):
    (frame.to_csv if path.suffix == ".csv" else frame.to_excel)(path, index=False)
    return path


ROUTES = {
    "csv": lambda model, frame, path, **options: numbers_of(model, saved(frame, path / "a.csv"), **options),
    "xlsx": lambda model, frame, path, **options: numbers_of(model, saved(frame, path / "a.xlsx"), **options),
    "pandas": lambda model, frame, _, **options: numbers_of(model, frame, **options),
    "polars": lambda model, frame, _, **options: numbers_of(model, pl.DataFrame(frame.to_dict("list")), **options),
    "dict": lambda model, frame, _, **options: numbers_of(model, frame.to_dict("list"), **options),
    "read": lambda model, frame, _, **options: numbers_of(model, jaxbf.read(frame, **options)),
}


@pytest.mark.parametrize(("trouble", "kind"), [(t, kind) for t in TROUBLES for kind in KINDS if kind in TROUBLES[t][1]])
def test_every_guard_holds_on_every_route(trouble, kind, tmp_path):
    (change, _, cause, settled), (model, options, own) = TROUBLES[trouble], KINDS[kind]
    clean = CLEAN.assign(**own)
    for route in ROUTES.values():
        if (trouble, kind) != ("frequencies", "outcomes"):
            with pytest.raises(jaxbf.InputError, match=cause):
                route(model, change(clean), tmp_path, **options)
        assert route(model, change(clean), tmp_path, **options, **settled) == route(model, clean, tmp_path, **options)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        return jaxbf.read(tmp_path / "data.csv", **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "arm,yes,no\nnew,1230,10\nold,22,0\n",
        "arm,no,yes\nnew,10,1230\nold,0,22\n",
        "arm,not cured,cured\nnew,10,1230\nold,0,22\n",
        ",arm,yes,no\n0,new,1230,10\n1,old,22,0\n",
        '"","arm","yes","no"\n"1","new",1230,10\n"2","old",22,0\n',
        "arm,n,responders\nnew,1240,1230\nold,22,22\n",
        *(f"arm,responders,{name}\nnew,1230,1240\nold,22,22\n" for name in ("Total N", "n_total", "enrolled")),
        "arm,yes,no,% yes\nnew,1230,10,99.2\nold,22,0,100\n",
        "arm,yes,no,Total N\nnew,1230,10,1240\nold,22,0,22\n",
        *(f"arm,yes,no\nnew,1230,10\nold,22,0\n{name},1252,10\n" for name in ("All patients", "Total (n)", "")),
        'arm,yes,no,remarks\nnew,"1,230",10,two sites\nold,22,0,\n',
        "Count of id,Column Labels\nRow Labels,no,yes,Grand Total\nnew,10,1230,1240\nold,,22,22\nGrand "
        "Total,10,1252,1262\n",
        "dose,yes,no\n50,1230,10\n0,22,0\n",
        "No.,arm,yes,no\n1,new,1230,10\n2,old,22,0\n",
        "arm,0,1\nnew,10,1230\nold,0,22\n",
    ],
)
def test_tables_of_counts_as_people_keep_them(read, text):
    assert [row.tolist() for row in read(text, layout="counts").values()] == [[1230, 10], [22, 0]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("arm,yes (%),no (%)\nnew,80,20\nold,50,50\n", "percentages"),
        ("arm,yes,no,p\nnew,40,10,80\nold,22,28,44\n", "'p' equals a percentage"),
        ("arm,cured,screened\nnew,40,50\nold,22,60\n", "'screened' could hold the trials"),
        ("mg,better,same,worse\n0,9,11,3\n50,10,10,4\n100,11,9,5\n", "'mg' could label the rows"),
        ("arm,centres,yes,no\nnew,3,40,10\nold,5,22,28\n", "'centres' could hold an outcome"),
        ("arm,yes,no\nnew,40,10\nold,22,28\nITT,62,38\n", "'ITT' is the sum"),
        ("arm,yes,no\nnew,40 (80%),10 (20%)\nold,22 (44%),28 (56%)\n", "percent|not a number"),
        ("drug,0,1\nnew,10,40\nold,28,22\n", "header=True"),
        ("arm,yes,no\nnew,40,NA\nold,22,28\n", "'NA' is no count"),
    ],
)
def test_a_doubtful_table_of_counts_stops(read, text, cause):
    with pytest.raises(jaxbf.InputError, match=cause):
        read(text, layout="counts")


def test_the_success_is_found_by_its_name():
    rows = pd.DataFrame({"arm": ["new"] * 50 + ["old"] * 50, "cured": np.repeat(["yes", "no"] * 2, [40, 10, 22, 28])})
    model, vague = jaxbf.Proportions("new > old"), rows.replace({"yes": "up", "no": "down"})
    for table in (pd.crosstab(rows.arm, rows.cured), pd.crosstab(rows.arm, 1 * (rows.cured == "yes"))):
        assert check_user_data(model, table).data.counts.tolist() == [[40, 10], [22, 28]]
    table, logistic = (
        pd.crosstab(vague.arm, vague.cured),
        jaxbf.Regression("cured ~ arm", constraints="new > old", family="binomial"),
    )
    for own, data in ((model, table), (model, vague), (logistic, vague)):
        with pytest.raises(jaxbf.InputError, match="event_value="):
            check_user_data(own, data)
    assert check_user_data(model, table, event_value="up").data.counts.tolist() == [[40, 10], [22, 28]]
    assert check_user_data(jaxbf.Proportions(), table).names == ("new", "old")


LOGS, ERRORS = np.log([0.62, 0.71, 1.2]), np.log([0.91 / 0.42, 1.01 / 0.5, 2.88 / 0.5]) / 3.919928


@pytest.mark.parametrize(
    "text",
    [
        "study,OR,lower,upper\nA,0.62,0.42,0.91\nB,0.71,0.50,1.01\nC,1.20,0.50,2.88\n",
        "study,estimate,ci.lb,ci.ub,weight\nA,0.62,0.42,0.91,45\nB,0.71,0.50,1.01,45\nC,1.20,0.50,2.88,10\n",
        "Study;Hazard ratio;95% CI\nA;0.62;0.42-0.91\nB;0.71;0.50–1.01\nC;1.20;0.50 to 2.88\n",
        'Trial,Year,RR (95% CI)\nA,2001,"0.62 (0.42, 0.91)"\nB,2004,0.71 [0.50; 1.01]\nC,2009,1.20 (0.50-2.88)\n',
    ],
)
def test_ratios_with_their_intervals(read, text):
    found = read(text, layout="effects")
    assert found.groups == list("ABC")
    assert_allclose([found["estimate"], found["se"]], [LOGS, ERRORS], rtol=1e-6)


def test_differences_with_their_intervals(read):
    found = read("study,MD (90% CI)\nA,-1.5 (-2.5 to -0.5)\nB,0.5 (-1.5 to 2.5)\n", layout="effects")
    assert_allclose([found["estimate"], found["se"]], [[-1.5, 0.5], np.array([1, 2]) / 1.644854], rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("study,events_control,n_control,events_drug,n_drug\nA,11,139,4,123\nB,29,303,0,306\n", {}),
        ("trial,tpos,tneg,cpos,cneg\nA,4,119,11,128\nB,0,306,29,274\n", {}),
        ("study,aspirin,placebo\nA,4/123,11/139\nB,0/306,29/303\n", {}),
        ("study,p,q,r,s\nA,4,123,11,139\nB,0,306,29,303\n", {"columns": list("pqrs")}),
    ],
)
def test_two_by_two_tables(read, text, options):
    found, cells = read(text, layout="effects", **options), np.array([[4, 119, 11, 128], [0.5, 306.5, 29.5, 274.5]])
    assert_allclose(found["estimate"], np.log(cells[:, 0] * cells[:, 3] / cells[:, 1] / cells[:, 2]))
    assert_allclose(found["se"] ** 2, (1 / cells).sum(axis=1))


STUDIES = "study,effect,se\nA,0.42,0.15\nB,0.05,0.12\nC,0.55,0.25\nD,0.31,0.10\nE,-0.02,0.2\n"


@pytest.mark.parametrize("label", ["Weighted mean", "All studies", "Gesamt", ""])
def test_a_pooled_row_is_no_study(read, label):
    assert read(f"{STUDIES}{label},0.24,0.09\n", layout="effects").groups == list("ABCDE")


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (f"{STUDIES}F,0.24,0.09\n", {}, "pool the others"),
        (f"{STUDIES}A,0.40,0.15\n", {}, "'A' is a study with several rows"),
        (STUDIES.replace(",se", ",SE(z)"), {"variance": "SE(z)"}, "named as standard errors"),
        *((f"study,{name},se\nA,0.62,0.15\nB,0.71,0.12\n", {}, "ratios=True") for name in ("aOR", "Risk ratio (RR)")),
        ("study,OR,lower,upper\nA,0.62,0.042,0.91\nB,0.71,0.50,1.01\n", {}, "Row 2.*far from the middle"),
    ],
)
def test_a_doubtful_table_of_studies_stops(read, text, options, cause):
    with pytest.raises(jaxbf.InputError, match=cause):
        read(text, layout="effects", **options)


WIDE = pd.DataFrame(np.random.default_rng(3).normal(5, 1, (8, 4)).round(2), columns=["t1", "t2", "t3", "t4"])
NAMED = WIDE.assign(subject=[101, 105, 103, 110, 111, 120, 121, 125], arm=["a", "b"] * 4)
LONG = NAMED.melt(["subject", "arm"], var_name="time", value_name="score")
REPEATED = {
    "wide": WIDE,
    "wide with subjects": NAMED,
    "wide with names": WIDE.assign(name=list("ABCDEFGH")),
    "wide with a mean": WIDE.assign(mean=WIDE.mean(axis=1).round(2)),
    "long": LONG,
    "long with ages": LONG.assign(age=LONG.subject % 50 + 20),
}


@pytest.mark.parametrize("route", ["csv", "pandas", "polars"])
@pytest.mark.parametrize("frame", REPEATED.values(), ids=REPEATED)
def test_repeated_measures_need_no_options(frame, route, tmp_path):
    assert ROUTES[route](jaxbf.RepeatedMeasures(), frame, tmp_path) == WIDE.to_dict("list")


@pytest.mark.parametrize("route", ["csv", "pandas", "polars"])
def test_a_wide_table_may_name_its_subjects(route, tmp_path):
    frame = WIDE.assign(code=range(101, 109))
    assert ROUTES[route](jaxbf.RepeatedMeasures(), frame, tmp_path, subject="code") == WIDE.to_dict("list")


def test_a_column_that_describes_the_subjects_is_no_condition():
    with pytest.raises(jaxbf.InputError, match="'age' could be a measurement"):
        check_user_data(jaxbf.RepeatedMeasures(), NAMED.assign(age=[31, 45, 28, 52, 39, 61, 33, 47]))


def test_factors_are_matched_by_the_names_of_their_levels():
    frame = WIDE.set_axis(["left_easy", "right_easy", "left_hard", "right_hard"], axis=1)
    model = jaxbf.RepeatedMeasures(factors={"hand": ["left", "right"], "load": ["easy", "hard"]})
    rows = {term.name: term.rows[0, :-1].tolist() for term in check_user_data(model, frame).model.terms()}
    assert (rows["hand"], rows["load"]) == ([-1, 1, -1, 1], [-1, -1, 1, 1])
    with pytest.raises(jaxbf.InputError, match="not which factor is which"):
        check_user_data(jaxbf.RepeatedMeasures(factors={"hand": 2, "load": 2}), frame)
    long = LONG.assign(hand=LONG.time.isin(["t1", "t3"]), load=LONG.time < "t3")
    found = check_user_data(jaxbf.RepeatedMeasures(), long.drop(columns="time")).model
    assert [term.name for term in found.terms()] == ["hand", "load", "hand:load"]


def test_series_are_not_paired_by_their_places():
    data = {"sleep": WIDE.t1, "mood": WIDE.t2.sort_values()}
    for model, options in ((jaxbf.Correlation(), {"value": list(data)}), (jaxbf.Regression("mood ~ sleep"), {})):
        with pytest.raises(jaxbf.InputError, match="different indexes"):
            check_user_data(model, data, **options)


@pytest.mark.parametrize(
    ("formula", "family", "columns", "options", "cause"),
    [
        ("y ~ x", None, {"x": [f"{5 * (at % 4)}%" for at in range(16)]}, {}, "'x' holds numbers written as text"),
        ("y ~ site", None, {"site": np.arange(16) % 4}, {}, r"C\(site\)"),
        ("y ~ x %in% g", None, {"x": np.sin(Y)}, {}, "x:g"),
        ("y ~ g", "poisson", {"log_offset": np.log(Y)}, {"exposure": "log_offset"}, "named as a log"),
        ("y ~ g", "cox", {"retained": Y > 8}, {"event": "retained"}, "event_value="),
        ("tstop ~ g", "cox", {"tstart": 2.0 * (Y > 8), "tstop": Y, "died": Y < 12}, {"event": "died"}, "late entry"),
    ],
)
def test_a_doubtful_regression_stops(formula, family, columns, options, cause):
    with pytest.raises(jaxbf.InputError, match=cause):
        check_user_data(jaxbf.Regression(formula, family=family), CLEAN.assign(**columns), **options)


def test_a_mean_under_one_column_stops(read):
    with pytest.raises(jaxbf.InputError, match=r"Row 10.*average"):
        read("y\n5.1\n4.2\n5.9\n5.0\n4.4\n5.8\n4.6\n6.1\n5.1375\n")


@pytest.mark.parametrize(
    ("text", "model"),
    [
        ("arm,yes,no\nnew,40,10\nold,22,28\n", "proportions"),
        (STUDIES, "meta-analysis"),
        (LONG.to_csv(index=False), "repeated-measures"),
        (NAMED.to_csv(index=False), "repeated-measures"),
    ],
    ids=["counts", "studies", "long", "wide"],
)
def test_the_command_line_lists_the_test_for_each_kind_of_table(text, model, monkeypatch, capsys):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    assert main(["analyze", "-"]) == 0
    assert f"--model {model}" in capsys.readouterr().out


def test_the_command_line_spells_options_as_flags_and_leaves_labels_alone(tmp_path, capsys):
    saved(CLEAN.assign(g=["Value=a", *["value=a"] * 7, *["b"] * 8]), path := tmp_path / "a.csv")
    assert main(["analyze", str(path), "--model", "anova"]) == 2
    assert "from 'value=a'. If they are one label, spell them alike or pass --labels merge;" in capsys.readouterr().err


def test_a_formula_finds_its_columns_in_any_case(read):
    assert read(CLEAN.rename(columns=str.upper).to_csv(index=False), formula="y ~ g")["y"].tolist() == Y.tolist()


def test_valid_utf_8_is_never_taken_for_a_code_page(read):
    assert read("g,y\n" + "Lose 👨‍💻 ✅,1.5\n" * 9 + "b,2.5\n" * 2).groups == ["Lose 👨‍💻 ✅", "b"]
