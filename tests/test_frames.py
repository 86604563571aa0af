import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import MODELS, draw

import jaxbf
from jaxbf._checks import check_user_data

MODEL = MODELS["normal"]
X, Y = draw(MODEL)
VALUES, PADDED = [*X, *Y], [*X, None]


def labelled(first, second):
    return [first] * 5 + [second] * 6


@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
def test_long_and_wide_frames(library):
    expected = jaxbf.fbf(MODEL, [X, Y]).log_bf
    for labels in (("z", "a"), (20, 3)):
        frame = library.DataFrame({"g": labelled(*labels), "v": VALUES})
        report = jaxbf.analyze(MODEL, frame, value="v", group="g")
        assert report.groups == tuple(map(str, labels)) and (report["fbf"].log_bf == expected).all()
    wide = library.DataFrame({"z": PADDED, "a": Y})
    assert (jaxbf.analyze(MODEL, wide)["fbf"].log_bf == expected).all()
    assert jaxbf.analyze(MODEL, wide["a"], methods="fbf").groups == ("a",)
    assert (jaxbf.accumulate(MODEL, frame, value="v", group="g").log_bf[-1] == expected).all()
    with pytest.raises(jaxbf.InputError, match="'g' could hold labels or data"):
        jaxbf.analyze(MODEL, frame)


def test_categories_keep_their_order_of_appearance():
    frame = pd.DataFrame({"g": pd.Categorical(labelled("z", "a"), ["unused", "a", "z"]), "v": VALUES})
    assert jaxbf.analyze(MODEL, frame, value="v", group="g").groups == ("z", "a")


@pytest.mark.parametrize(
    "first",
    [
        np.ma.masked_equal([1, 7, -999, 4], -999),
        pd.array([1, 7, None, 4], dtype="Int64"),
        pd.Series([1, 7, None, 4], dtype="Float32"),
        pl.Series([1, 7, None, 4]),
    ],
    ids=lambda values: type(values).__name__,
)
def test_masks_and_nulls_are_missing_values(first):
    with pytest.raises(jaxbf.InputError, match=r"Group 1 .*missing"):
        jaxbf.fbf(MODEL, [first, Y])
    result = jaxbf.fbf(MODEL, [first, Y], nan_policy="omit")
    assert result.omitted == 1 and (result.log_bf == jaxbf.fbf(MODEL, [[1, 7, 4], Y]).log_bf).all()


@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
def test_a_missing_label_is_reported(library):
    frame = library.DataFrame({"g": [*labelled(1, 2), None], "v": [*VALUES, 3.0]})
    with pytest.raises(jaxbf.InputError, match=r"missing label in 1 row.*position 11"):
        jaxbf.analyze(MODEL, frame, value="v", group="g")
    report = jaxbf.analyze(MODEL, frame, value="v", group="g", nan_policy="omit")
    assert (report.groups, report.sizes) == (("1", "2"), (5, 6)) and "missing label" in report.notes[0]


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"g": labelled("a", "b"), "v": VALUES}, {}, "pass value= and group="),
        ({"g": labelled("a", "b"), "v": VALUES}, {"value": "w", "group": "g"}, "no column 'w'"),
        ({"v": VALUES, "censored": labelled(True, False)}, {"value": "v"}, "name it with event="),
        ({"x": [1.5, None, 2.5, 3.5], "y": Y[:4]}, {}, "Group x .*missing"),
    ],
)
def test_refusals(columns, options, message):
    with pytest.raises(jaxbf.InputError, match=message):
        jaxbf.analyze(MODEL, pd.DataFrame(columns), **options)


def groups_of(data, value=None, group=None, nan_policy="raise", count=None):
    checked = check_user_data(MODEL, data, nan_policy, value=value, group=group, count=count)
    return [(name, values.tolist()) for name, values in zip(checked.names, checked.data, strict=True)]


LIBRARIES = pytest.mark.parametrize(
    "make", [pd.DataFrame, pl.DataFrame, pa.table, dict], ids=lambda make: make.__module__
)
SMALL = {"g": ["z", "z", "a", "a"], "v": [1.5, 2.5, 4.0, 3.0]}
Z, A = ("z", [1.5, 2.5]), ("a", [4, 3])


@LIBRARIES
def test_null_labels_totals_and_counts(make):
    frame = make({"g": [*SMALL["g"], None], "v": [*SMALL["v"], 9.0]})
    with pytest.raises(jaxbf.InputError, match=r'missing label.*nan_policy="omit"'):
        groups_of(frame, "v", "g")
    assert groups_of(frame, "v", "g", "omit") == [Z, A]
    assert groups_of(make({"g": [*SMALL["g"], "Total"], "v": [*SMALL["v"], 11.0]}), "v", "g") == [Z, A]
    frame = make(SMALL | {"freq": [2, 1, 1, 1]})
    with pytest.raises(jaxbf.InputError, match="count="):
        groups_of(frame, "v", "g")
    assert groups_of(frame, "v", "g", count="freq") == [("z", [1.5, 1.5, 2.5]), A]
    with pytest.raises(jaxbf.InputError, match="is no count"):
        groups_of(make(SMALL | {"freq": [2, -1, 1, 1]}), "v", "g", count="freq")


def test_groupby():
    grouped = pd.DataFrame(SMALL).groupby("g")
    assert groups_of(grouped) == groups_of(grouped["v"]) == groups_of(grouped[["v"]], "v") == [A, Z]
    assert groups_of(pl.DataFrame(SMALL).group_by("g")) == [Z, A]
    with pytest.raises(jaxbf.InputError, match="Select one column"):
        jaxbf.fbf(MODEL, grouped)


@pytest.mark.parametrize("make", [lambda v: pd.Series(v, dtype="Int64"), pl.Series, pa.array, list])
def test_long_integers_beside_a_null(make):
    with pytest.raises(jaxbf.InputError, match="too long for float64"):
        groups_of([make([2**53 + 1, 2**53 + 3, None])], nan_policy="omit")


def test_a_null_is_no_mark_of_censoring():
    frame = pd.DataFrame(SMALL | {"censored": pd.array([False, None, False, False], dtype="boolean")})
    assert groups_of(frame, "v", "g") == [Z, A]


def test_a_code_for_missing_values_stops():
    with pytest.raises(jaxbf.InputError, match=r"Row 2.*999.*may be a code"):
        groups_of(pd.DataFrame({"v": [1.5, 2.5, 999, 3.5]}))


@pytest.mark.parametrize(
    "frame", [pd.DataFrame({"v": np.float32([1.1, 2.2])}), pl.DataFrame({"v": np.float32([1.1, 2.2])})]
)
def test_float32_is_kept(frame):
    assert jaxbf.read(frame)["v"].dtype == np.float32


def test_statistics_named_in_the_index():
    frame = pd.DataFrame({"z": [1.5, 2.5, 4.25, 3.0], "a": [4.0, 3.5, 6.5, 2.25]})
    expected = groups_of(frame)
    assert jaxbf.read(frame.describe()).arrays["mean"].tolist() == frame.mean().tolist()
    frame.loc["mean"] = frame.mean()
    assert groups_of(frame) == expected


def test_a_mapping_may_hold_more_than_the_table():
    assert groups_of(SMALL | {"site": "north", "year": 2020, "limits": [0.5, 9]}, "v", "g") == [Z, A]
    with pytest.raises(jaxbf.InputError, match="'g' has 4 entries and column 'v' has 2"):
        groups_of(SMALL | {"v": [1.5, 2.5]}, "v", "g")
