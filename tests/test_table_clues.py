"""Rows and columns whose values show that they are more than they seem, and the options that settle them."""

import dataclasses
import inspect

import jax
import numpy as np
import pandas as pd
import pytest

import jaxbf
from jaxbf._checks import check_user_data

TIMES, SEEN = [3.5, 9.0, 4.5, 12.0, 7.5], [True, False, True, False, True]
Y = np.array([24.1, 25.3, 24.8, 25.9, 24.4, 26.2, 23.7, 25.1])


def checked(model, data, value=None, group=None, **options):
    return check_user_data(model, data, value=value, group=group, **options)


def test_cnsr_follows_its_standard():
    frame = {"AVAL": TIMES, "CNSR": [0, 1, 0, 2, 0]}
    assert jaxbf.read(frame, event="CNSR")["AVAL"].event.tolist() == SEEN
    with pytest.raises(jaxbf.InputError, match="'CNSR' seems to mark censored"):
        jaxbf.read(frame, value="AVAL")


@pytest.mark.parametrize("name", ["zens", "dropout", "V3"])
def test_an_event_column_of_unknown_name_is_asked_about(name):
    frame = {"t": TIMES, name: np.array(SEEN, int)}
    with pytest.raises(jaxbf.InputError, match=f"{name}.*event_value="):
        checked(jaxbf.WeibullShape(), frame, "t", event=name)
    found = checked(jaxbf.WeibullShape(), frame, "t", event=name, event_value=1)
    assert (found.events[0].tolist(), found.warnings) == (SEEN, ())


def test_late_entry():
    entry = np.arange(10.0, 70, 5) + np.sin(range(12))
    frame = pd.DataFrame({"time": entry + 3 + np.cos(range(12)), "entry": entry, "event": [1, 1, 0] * 4})
    with pytest.raises(jaxbf.InputError, match="late entry"):
        jaxbf.read(frame, value="time", event="event")
    with pytest.raises(jaxbf.InputError, match="late entry"):
        checked(jaxbf.WeibullShape(), frame[["time", "entry"]], "time")
    with pytest.raises(jaxbf.InputError, match="'w' is below 'time' in every row"):
        jaxbf.read(frame.rename(columns={"entry": "w"}), value="time", event="event")
    small = frame.rename(columns={"entry": "dose"}).assign(dose=entry / 100)
    assert jaxbf.read(small, value="time", event="event").warnings == []


@pytest.mark.parametrize("index", ["subject", "who", None, ["subject", "site"]])
def test_the_index_matches_pairs(index):
    name = index if isinstance(index, str) else "subject"
    frame = pd.DataFrame({name: list("abcdcadb"), "visit": ["pre"] * 4 + ["post"] * 4, "y": Y, "site": "x"})
    frame = frame.set_index(index) if index else frame.set_index(name).rename_axis(None)
    found = jaxbf.read(frame[["visit", "y"]], value="y", group="visit", paired=True)
    np.testing.assert_allclose(found["pre − post"], Y[:4] - Y[[5, 7, 4, 6]])


@pytest.mark.parametrize("label", ["St. dev.", "Écart-type", "σ"])
@pytest.mark.parametrize("names", [[f"s{at}" for at in range(8)], ["a", "b"] * 4])
def test_a_closing_statistic_is_known_by_its_value(label, names):
    frame = {"who": [*names, label], "y": [*Y, round(Y.std(ddof=1), 2)]}
    assert jaxbf.read(frame, value="y")["y"].tolist() == Y.tolist()
    assert jaxbf.read(frame, formula="y ~ 1")["y"].tolist() == Y.tolist()
    assert len(jaxbf.read(frame, value="y", totals="keep")["y"]) == 9


def test_a_closing_statistic_without_a_label_stops_the_reading():
    frame = {"y": [*Y, round(Y.var(ddof=1), 3)]}
    with pytest.raises(jaxbf.InputError, match=r'Row 8.*totals="drop"'):
        jaxbf.read(frame)
    assert jaxbf.read(frame, totals="drop")["y"].tolist() == Y.tolist()


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        ({"hours": [300, 120, 450, 200], "Quantity": [3, 7, 12, 5]}, {"value": "hours"}),
        ({"hours": [300, 120, 450, 200], "Quantity": [3, 7, 12, 5]}, {}),
        ({"size": [5, 4, 3, 2, 1], "Menge": [3, 7, 12, 5, 2]}, {"value": "size"}),
        ({"g": list("aaabbb"), "y": [1, 5, 2, 2, 1, 5], "Stück": [3, 7, 12, 5, 2, 9]}, {"value": "y", "group": "g"}),
    ],
)
def test_frequencies_under_any_name(frame, options):
    with pytest.raises(jaxbf.InputError, match="may count how often each"):
        jaxbf.read(frame, **options)


def test_a_crosstab_is_no_set_of_rates():
    long = pd.DataFrame({"arm": ["a", "a", "b", "b"], "cured": ["yes", "no"] * 2, "people": [30, 10, 12, 28]})
    wide = long.pivot(index="cured", columns="arm", values="people")
    for frame, roles in [(long, ("people", "arm")), (wide, ()), (wide.reset_index(), (["a", "b"],))]:
        with pytest.raises(jaxbf.InputError, match=r"crosstab.*'cured'"):
            checked(jaxbf.PoissonRates(), frame, *roles)
        assert checked(jaxbf.PoissonRates(), frame, *roles, ignore="cured").names == ("a", "b")
    assert checked(jaxbf.PoissonRates(), long[["arm", "people"]], "people", "arm").warnings == ()


def test_no_message_advises_dropping_the_censoring():
    with pytest.raises(jaxbf.InputError, match=r"no test for censored pairs, .* independent groups\.$"):
        jaxbf.read({"a": ["1", "2+", "4"], "b": [3, 5, 2]}, paired=True)
    with pytest.raises(jaxbf.InputError, match=r"censored value\. To read it as one, omit ignore_censoring=True\.$"):
        jaxbf.read({"a": ["1", "2+", "4"]}, ignore_censoring=True)


def test_functions_take_what_read_takes():
    assert {"source", "value", "totals", "sheet"} < set(inspect.signature(jaxbf.read).parameters)
    frame = pd.DataFrame({"g": list("ababababac"), "y": [*Y, 999, 20]})
    options = {"value": "y", "group": "g", "groups": ["b", "a"], "missing": 999, "nan_policy": "omit"}
    report = jaxbf.analyze(jaxbf.Anova(), frame, methods="fbf", **options)
    assert report.groups == ("b", "a")
    np.testing.assert_allclose(report["fbf"].log_bf, jaxbf.fbf(jaxbf.Anova(), [Y[1::2], Y[::2]]).log_bf)
    for function in (jaxbf.sensitivity, jaxbf.influence, jaxbf.accumulate, jaxbf.mu0_curve, jaxbf.plots.survival):
        with pytest.raises(jaxbf.InputError, match="There is no group 'z'"):
            function(jaxbf.Anova(), frame, **options | {"groups": ["z"]})
    with pytest.raises(jaxbf.InputError, match="There is no file 'absent'"):
        jaxbf.analyze(jaxbf.Anova(), "absent")
    with pytest.raises(TypeError, match="'grops'"):
        jaxbf.analyze(jaxbf.Anova(), frame, grops=["a"])


def test_a_summary_takes_standard_deviations():
    summary = jaxbf.NormalSummary([12, 15], [4.1, 5.0], sd=[1.5, 2], names=("a", "b"))
    assert summary.variance.tolist() == [2.25, 4] and dataclasses.replace(summary, names=None).variance[0] == 2.25
    assert jaxbf.NormalSummary(12, 4.1, 2.25, ("a",)).names == ("a",)
    assert jax.grad(lambda sd: jaxbf.NormalSummary(12, 4.1, sd=sd).variance)(1.5) == 3
    for wrong in ({}, {"sd": 1, "variance": 1}, {"sd": -1}):
        with pytest.raises(jaxbf.InputError, match="sd"):
            jaxbf.NormalSummary(12, 4.1, **wrong)


def test_ignoring_every_column_is_refused():
    with pytest.raises(jaxbf.InputError, match="No column holds observations"):
        jaxbf.read({"a": Y}, layout="matched", ignore="a")


def test_a_small_last_group_is_no_list_of_statistics():
    assert jaxbf.read({"g": list("aaaabbbb"), "y": [4, 2, 2, 1, 9, 2, 1, 1]}, value="y", group="g").groups == ["a", "b"]


def test_no_message_advises_dropping_the_events_from_a_regression():
    with pytest.raises(jaxbf.InputError, match="cannot allow for censoring"):
        jaxbf.analyze(jaxbf.Regression("t ~ x"), pd.DataFrame({"t": TIMES, "x": Y[:5], "dead": SEEN}), event="dead")


@pytest.mark.parametrize("options", [{"value": "y", "group": "g"}, {"formula": "y ~ g"}])
def test_a_label_with_stray_marks_stops(options):
    for label in ("low.", "**low**", "<b>low</b>&nbsp;", "\uff4cow"):
        with pytest.raises(jaxbf.InputError, match="spell them alike"):
            jaxbf.read({"g": [label, *["low"] * 3, *["high"] * 4], "y": Y}, **options)
    assert jaxbf.read({"g": ["A+", "A-", "A", "B"] * 2, "y": Y}, **options).warnings == []


@pytest.mark.parametrize(
    "above", ["# Exported: 2025-07-27\n# Source: registry, north\n", "Results 2025\n\n", "Trial\nSite: north\n"]
)
@pytest.mark.parametrize(
    ("model", "text"),
    [
        (jaxbf.MetaAnalysis(), "study,OR (95% CI)\nA,0.62 (0.42-0.91)\nB,0.71 (0.50-1.01)\nC,1.20 (0.50-2.88)\n"),
        (jaxbf.Proportions(), "arm,cured\n" + "new,yes\n" * 7 + "new,no\nold,yes\n" * 3 + "old,no\n" * 8),
    ],
    ids=["ratios", "labels"],
)
def test_lines_above_a_table_without_plain_numbers_are_skipped(tmp_path, above, model, text):
    def log_bf(content):
        (path := tmp_path / "table.csv").write_text(content)
        return jaxbf.analyze(model, path, methods="fbf")["fbf"].log_bf

    assert (log_bf(above + text) == log_bf(text)).all()
