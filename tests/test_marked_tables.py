"""Events and exposures in files and frames: the right direction, said aloud, or a refusal with its remedy."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxbf
from jaxbf._checks import check_user_data
from jaxbf._cli import main
from jaxbf.plots import _FAMILIES, _fit

DOCS = Path(__file__).parents[1] / "docs"
TIMES, SEEN = [3.5, 9.0, 4.5, 12.0, 7.5], [True, False, True, False, True]
TOTALS = "arm,count,years\nusual,41,212.5\nnew,19,220\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "data.csv").write_text(text)
        return jaxbf.read(tmp_path / "data.csv", **options)

    return read


def coded(name, event, censored):
    return f"time,{name}\n" + "".join(f"{t},{event if e else censored}\n" for t, e in zip(TIMES, SEEN, strict=True))


def lives(reading):
    return {name: (group.time.tolist(), group.event.tolist()) for name, group in reading.items()}


@pytest.mark.parametrize(
    ("name", "event", "censored", "options"),
    [
        ("event", "1", "0", {}),
        ("status", "1.0", "0.0", {}),
        ("relapsed", "TRUE", "FALSE", {}),
        ("died", "T", "F", {}),
        ("uncensored", "1", "0", {}),
        ("censored", "0", "1", {}),
        ("isCensored", "no", "yes", {}),
        ("alive", "0", "1", {}),
        ("not_failed", "0", "1", {}),
        ("State", "F", "S", {}),
        ("outcome", "Failed", "Still running", {}),
        ("status", "2", "1", {"event_value": 2}),
        ("cens", "1", "0", {"censored_value": False}),
        ("note", "", "censored", {"event_value": ""}),
        ("failed", "x", "", {"censored_value": ""}),
    ],
)
def test_codings(read, name, event, censored, options):
    found = read(coded(name, event, censored), event=name, **options)
    assert lives(found) == {"time": (TIMES, SEEN)}
    assert f"{event!r} was taken as an event and {censored!r} as censored" in " ".join(found.notes)


@pytest.mark.parametrize(
    "coding",
    [
        ("status", 2, 1),
        ("cens", 1, 0),
        ("censoring_status", 1, 0),
        ("event_free", 0, 1),
        ("lost", 1, 0),
        ("result", "F", "S"),
        ("status", "F", "F"),
        ("status", "A", "D"),
        ("event", 1, ""),
    ],
)
def test_a_doubtful_coding_is_asked_for(read, coding):
    with pytest.raises(jaxbf.InputError, match="event_value="):
        read(coded(*coding), event=coding[0], nan_policy="omit")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("g,t\na,12+\nb,3\nb,4 +\n", {"a": ([12], [False]), "b": ([3, 4], [True, False])}),
        ("g;t\na;1,5+\na;2,25\n", {"a": ([1.5, 2.25], [False, True])}),
        ("a,b\n1,9+\n2,9+\n3,4\n", {"a": ([1, 2, 3], [True] * 3), "b": ([9, 9, 4], [False, False, True])}),
        ("9+\n4\n9+\n", {"column 1": ([9, 4, 9], [False, True, False])}),
    ],
)
def test_plus_signs(read, text, expected):
    assert lives(read(text)) == expected


def test_labels_keep_their_plus(read):
    assert read("age,y\n65+,1.5\n65+,2.5\n18-64,3\n18-64,4\n").groups == ["65+", "18-64"]
    assert read("young,65+\n1.5,2.5\n3.5,4.5\n")["65+"].tolist() == [2.5, 4.5]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (coded("status", 1, 0), {}, "name it with event="),
        (coded("status", 1, 0), {"event": "status", "event_value": "F"}, "no entry 'F'"),
        (coded("status", "F", "left"), {"event": "status", "event_value": "F"}, "left or interval"),
        (coded("left_censored", 0, 1), {"event": "left_censored"}, "left or interval"),
        (coded("event", 1, 0) + "2,NA\n", {"event": "event"}, "Row 7.*missing event"),
        ("t\n3\n<5\n4\n", {}, "left-censored.*midpoints"),
        ("t\n3\n5-7\n4\n", {}, "interval-censored.*midpoints"),
        ("start,end,event\n1,3,1\n2,5,0\n", {"event": "event", "value": "end"}, "interval censoring"),
        ("t,event\n3+,1\n4,0\n", {"event": "event"}, "Row 2.*says an event"),
        ("t\n3+\n4\n", {"ignore_censoring": True}, "omit ignore_censoring"),
        ("t,event,units\n3,1,1\n9,1,1\n9,0,75\n", {"event": "event", "value": "t"}, "name it with count="),
        (TOTALS, {"count": "count", "exposure": "years"}, "with value="),
        ("arm,count\nusual,41\nnew,19\n", {"count": "count", "group": "arm"}, "with value= instead"),
        (TOTALS.replace("220", "0"), {"exposure": "years"}, "Row 3.*no exposure"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(jaxbf.InputError, match=message):
        read(text, **options)


def test_events_follow_counts_choices_and_omissions(read):
    text = "g,t,event,n\na,1,1,1\nb,2,,1\nb,3,1,1\nb,,0,1\nb,8,0,2\n"
    found = read(text, event="event", count="n", groups="b", nan_policy="omit")
    assert lives(found) == {"b": ([3, 8, 8], [True, False, False])}


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, dict])
def test_frames(make):
    frame = make({"t": TIMES, "relapsed": SEEN})
    checked = check_user_data(jaxbf.WeibullShape(), frame, value="t", event="relapsed")
    assert checked.events[0].tolist() == SEEN and "'True' was taken as an event" in checked.notes[0]


def test_a_row_for_each_group(read):
    found = read(TOTALS, exposure="years")
    assert {name: (*x.count, *x.exposure) for name, x in found.items()} == {"usual": (41, 212.5), "new": (19, 220)}


def test_doubts_depend_on_the_model(read):
    def check(model, reading):
        return check_user_data(model, reading)

    with pytest.raises(jaxbf.InputError, match="name it with value="):
        check(jaxbf.PoissonRates(), read("arm,cases,years\na,4,20\nb,9,30\n", group="arm", count="cases"))
    totals = read(TOTALS, value="count", group="arm")
    assert "exposure=" in totals.warnings[0]
    with pytest.raises(jaxbf.InputError, match="exposure="):
        check(jaxbf.PoissonRates(), totals)
    with pytest.raises(jaxbf.InputError, match="labels with group="):
        check(jaxbf.PoissonRates(), read("arm,count\nusual,41\nnew,19\n"))
    intervals = read("start,end\n1.5,2.5\n3.5,4.5\n2.2,7.1\n")
    assert check(jaxbf.TwoNormalMeans(), intervals).names == ("start", "end")
    with pytest.raises(jaxbf.InputError, match="interval censoring"):
        check(jaxbf.WeibullScales(), intervals)


@pytest.mark.parametrize("name", _FAMILIES)
def test_fits_agree_with_scipy(name):
    x = np.random.default_rng(1).weibull(1.7, 60)
    time, seen, family = np.minimum(x, 1), x < 1, _FAMILIES[name]
    fixed = {"fc": 1} if name == "genexp" else {}
    scipys = getattr(stats, family.scipy_name)
    law = scipys(*scipys.fit(stats.CensoredData.right_censored(time, ~seen), floc=0, **fixed))
    # A second group in another unit shares the shape.
    first, second = _fit(family, [time, 1e6 * time], [seen, seen])
    np.testing.assert_allclose([first.sf(time), second.sf(1e6 * time)], [law.sf(time)] * 2, atol=1e-3)


def test_survival_plot():
    ax = Figure().subplots()
    frame = {"t": [1, 2, 3, 4], "event": [1, 0, 1, 0]}
    assert jaxbf.plots.survival(jaxbf.WeibullShape(), frame, value="t", event="event", ax=ax) is ax
    ax.figure.savefig(io.BytesIO(), format="png")
    steps, ticks, *_, exponential, _ = ax.lines
    np.testing.assert_allclose(steps.get_ydata(), [1, 0.75, 0.75, 0.375, 0.375])
    np.testing.assert_allclose(ticks.get_xydata(), [[2, 0.75], [4, 0.375]])
    np.testing.assert_allclose(exponential.get_ydata(), np.exp(-exponential.get_xdata() / 5), atol=1e-4)


def test_command_line(tmp_path, capsys):
    plot, options = tmp_path / "survival.png", ["--methods", "fbf", "--json", "--groups", "new", "old"]
    options += ["--event", "status", "--count", "units", "--survival-plot", str(plot)]
    assert main(["analyze", str(DOCS / "life_test.csv"), "--model", "exponential-means", *options]) == 0
    frame = pd.read_csv(DOCS / "life_test.csv")
    frame = frame.loc[frame.index.repeat(frame.units)]
    groups = [jaxbf.Censored(part.hours, part.status == "failed") for _, part in frame.groupby("design")]
    expected = jaxbf.fbf(jaxbf.ExponentialMeans(), groups).log_bf
    np.testing.assert_allclose(json.loads(capsys.readouterr().out)["methods"]["fbf"]["log_bf"], expected)
    assert plot.stat().st_size > 10_000


def test_command_line_refuses_rates(capsys):
    options = ["--model", "poisson-rates", "--value", "years", "--group", "arm"]
    assert main(["analyze", str(DOCS / "infections.csv"), *options]) == 2
    assert "Row 2: group usual has the value 58.5" in capsys.readouterr().err
