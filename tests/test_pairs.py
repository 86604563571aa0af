"""Paired data."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxbf
from jaxbf._cli import main

BEFORE, AFTER = np.array([5.1, 4.3, 6.2, 5.8, 4.9, 5.5]), np.array([4.6, 4.4, 5.1, 5.0, 4.1, 5.3])
LONG = pd.DataFrame(
    {"id": [*range(6), *range(5, -1, -1)], "time": np.repeat(["before", "after"], 6), "score": [*BEFORE, *AFTER[::-1]]}
)
ROLES = {"value": "score", "group": "time"}


def test_every_form_gives_the_test_of_the_differences(tmp_path, capsys):
    expected = jaxbf.analyze(jaxbf.NormalMean(0), BEFORE - AFTER)["mibf"].log_bf
    wide = pd.DataFrame({"before": BEFORE, "after": AFTER})
    for data, options in [
        ([BEFORE, AFTER], {"paired": True}),
        (wide, {"paired": True}),
        (LONG, ROLES | {"paired": "id"}),
        (LONG, ROLES | {"paired": True}),
        (jaxbf.read(LONG, subject="id", **ROLES), {}),
    ]:
        assert jaxbf.analyze(jaxbf.TwoNormalMeans(), data, **options)["mibf"].log_bf == pytest.approx(expected)
    for frame in (wide, LONG):
        frame.to_csv(tmp_path / "pairs.csv", index=False)
        assert main(["analyze", str(tmp_path / "pairs.csv"), "--paired", "--json"]) == 0
        found = json.loads(capsys.readouterr().out)
        assert (
            found["methods"]["mibf"]["log_bf"] == pytest.approx(expected)
            and found["groups"][0]["name"] == "before − after"
        )


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([BEFORE, AFTER[1:]], {}, "unmatched values: 6 in group 1, 5 in group 2"),
        (LONG[1:], ROLES, "'0' is unmatched: it has no row in group before"),
        (LONG[1:].drop(columns="id"), ROLES, "unmatched: there are 5 in before and 6 in after"),
        (LONG.assign(id=LONG.id // 2), ROLES, "stands twice"),
        (pd.DataFrame({"x": BEFORE, "y": [*AFTER[:-1], np.nan]}), {}, "Row 5, column 'y'.*unmatched"),
        ([BEFORE + 1e6, BEFORE + 1e6 + 0.1], {}, "zero variance"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(jaxbf.InputError, match=message):
        jaxbf.analyze(jaxbf.NormalMean(0), data, paired=True, **options)


def test_unmatched_rows_can_be_omitted():
    report = jaxbf.analyze(jaxbf.NormalMean(0), LONG[1:], paired="id", nan_policy="omit", **ROLES)
    assert report.sizes == (5,) and any("Omitted 1 unmatched" in note for note in report.notes)
