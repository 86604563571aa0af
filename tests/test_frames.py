import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import MODELS, draw

import jaxbf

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
        ({"v": VALUES, "censored": labelled(True, False)}, {"value": "v"}, "assume complete data"),
        ({"x": [1.5, None, 2.5, 3.5], "y": Y[:4]}, {}, "Group x .*missing"),
    ],
)
def test_refusals(columns, options, message):
    with pytest.raises(jaxbf.InputError, match=message):
        jaxbf.analyze(MODEL, pd.DataFrame(columns), **options)
