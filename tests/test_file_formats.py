"""What spreadsheets, SPSS and Stata store beside the numbers, and that no result depends on a file's format."""

import re
import struct
import zipfile
from xml.sax.saxutils import escape

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from openpyxl.workbook.defined_name import DefinedName

import jaxbf

Y = [4.1, 5.3, 4.8, 5.9, 4.4, 6.2]


def write_ods(path, rows):
    """Write rows of numbers, of text, or of pairs of a cell's attributes and the XML that it shows."""

    def cell(entry):
        if isinstance(entry, str):
            entry = ('office:value-type="string"', escape(entry))
        elif not isinstance(entry, tuple):
            entry = (f'office:value-type="float" office:value="{entry}"', f"{entry:.0f}")
        return f"<table:table-cell {entry[0]}><text:p>{entry[1]}</text:p></table:table-cell>"

    spaces = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text"))
    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    with zipfile.ZipFile(path, "w") as archive:
        table = f'<table:table table:name="s">{body}</table:table>'
        archive.writestr("content.xml", f"<office:document-content {spaces}>{table}</office:document-content>")
    return path


def write_xlsx(path, rows, edit=lambda xml: xml):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.defined_names["scores"] = DefinedName("scores", attr_text="Sheet!$A$2:$A$7")
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, edit(content.decode()) if name.endswith("sheet1.xml") else content)
    return path


@pytest.fixture
def write(tmp_path):
    def write(columns, kind="sav", labels=None, **options):
        path = tmp_path / f"data.{kind}"
        getattr(pyreadstat, f"write_{kind}")(pd.DataFrame(columns), path, variable_value_labels=labels, **options)
        return path

    return write


def lists(reading):
    return {name: values.tolist() for name, values in reading.items()}


def test_ods_dates_and_times_are_what_the_cell_stores(tmp_path):
    dates = [(f'office:value-type="date" office:date-value="{year}-05-01"', "01.05") for year in (2023, 2024)]
    times = [(f'office:value-type="time" office:time-value="PT{hours}H30M00S"', "01.30") for hours in (1, 25)]
    path = write_ods(tmp_path / "a.ods", [("day", "took", "y"), *zip(dates * 3, times * 3, Y, strict=True)])
    assert jaxbf.read(path, value="y", group="day").groups == ["2023-05-01 00:00:00", "2024-05-01 00:00:00"]
    assert jaxbf.read(path, value="y", group="took").groups == ["01:30:00", "25:30:00"]
    for column in ("day", "took"):
        with pytest.raises(jaxbf.InputError, match=f"Row 2, column '{column}'.*not a number"):
            jaxbf.read(path, columns=[column])


@pytest.mark.parametrize("gap", ["<text:line-break/>", '<text:s text:c="2"/>', "<text:tab/>"])
def test_ods_gaps_are_kept(tmp_path, gap):
    rows = [("g", "y"), *zip(["low dose", ("", f"low{gap}<text:span>dose</text:span>")] * 3, Y, strict=True)]
    assert lists(jaxbf.read(write_ods(tmp_path / "a.ods", rows))) == {"low dose": Y}
    with pytest.raises(jaxbf.InputError, match=r"Row 8.*not a number"):
        jaxbf.read(write_ods(tmp_path / "a.ods", [*rows, ("low dose", ("", f"1{gap}2"))]))


@pytest.mark.parametrize(
    ("formula", "is_data"),
    [
        ("=MEDIAN(Table1[a])", False),
        ("=QUARTILE(Table1[[#Data],[a]],2)", False),
        ("=TRIMMEAN(A2:A7,0.2)", False),
        ("=MEDIAN(Sheet!A2:A7)", False),
        ("=MEDIAN(scores)", False),
        ("=MEDIAN(Other!A2:A7)", True),
        ("=SUM(Table1[[#This Row],[a]])", True),
        ("=MEDIAN(Table1[b])", True),
        ("=AVERAGE(B8:C8)", True),
    ],
)
def test_a_formula_of_its_own_column_is_no_data(tmp_path, formula, is_data):
    def with_result(xml):
        return re.sub(r"</f><v ?(/>|></v>)", "</f><v>5</v>", xml)

    path = write_xlsx(tmp_path / "a.xlsx", [["a"], *([y] for y in Y), [formula]], with_result)
    assert lists(jaxbf.read(path)) == {"a": Y + [5] * is_data}


def test_xlsx_rows_need_not_state_their_numbers(tmp_path):
    def edit(xml):
        return re.sub(r' r="\w+"', "", xml.replace('<row r="3"', '<row hidden="1"'))

    path = write_xlsx(tmp_path / "a.xlsx", [["a"], *([y] for y in Y)], edit)
    assert lists(jaxbf.read(path, hidden="skip")) == {"a": Y[:1] + Y[2:]}


@pytest.mark.parametrize(("kind", "style", "day"), [("sav", "DATE11", 86400.0), ("dta", "%td", 1.0)])
def test_a_far_date_spoils_no_other_column(write, kind, style, day):
    columns = {"y": Y, "far": [day] * 5 + [4e6 * day], "near": [day, 2 * day] * 3}
    path = write(columns, kind, variable_format={"far": style, "near": style})
    first, second = ("1582-10-15", "1582-10-16") if kind == "sav" else ("1960-01-02", "1960-01-03")
    assert lists(jaxbf.read(path, value="y", group="near")) == {first: Y[::2], second: Y[1::2]}


def test_spss_times_go_past_24_hours(write):
    path = write({"y": Y, "at": [3600.0, 90000.0] * 3}, variable_format={"at": "TIME8"})
    assert lists(jaxbf.read(path, value="y", group="at")) == {"01:00:00": Y[::2], "25:00:00": Y[1::2]}


@pytest.mark.parametrize("encoding", ["cp1252", "latin-1"])
def test_the_encoding_of_a_labelled_file(write, encoding):
    path = write({"y": Y, "g": ["GenXve"] * 6})
    path.write_bytes(path.read_bytes().replace(b"GenXve", "Genève".encode("cp1252")))
    assert jaxbf.read(path, encoding=encoding).groups == ["Genève"]
    with pytest.raises(jaxbf.InputError, match="encoding="):
        jaxbf.read(path)


FIVE = [1, 2, 3, 4, 5, 3, 2, 4]
POINTS = dict(enumerate(["never", "seldom", "sometimes", "often", "always"], start=1))


@pytest.mark.parametrize("kind", ["sav", "dta"])
@pytest.mark.parametrize("labels", [{-1: "Don't know", -2: "No answer"}, POINTS | {8: "Refused", 9: "Not asked"}])
def test_labelled_codes_off_the_scale_are_missing(write, kind, labels):
    path = write({"y": FIVE + list(labels)[-2:]}, kind, {"y": labels})
    assert lists(jaxbf.read(path, value="y", nan_policy="omit")) == {"y": FIVE}
    with pytest.raises(jaxbf.InputError, match=r"Row 9.*missing"):
        jaxbf.read(path, value="y")
    assert len(jaxbf.read(path, value="y", missing=[])["y"]) == 10


@pytest.mark.parametrize("labels", [{6: "Don't know"}, {8: "vet ikke"}, POINTS | {-1: "ei tiedä"}])
def test_one_sign_of_a_missing_answer_stops_the_reading(write, labels):
    with pytest.raises(jaxbf.InputError, match="may stand for a missing answer"):
        jaxbf.read(write({"y": FIVE + list(labels)[-1:]}, labels={"y": labels}), value="y")


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        (FIVE, POINTS),
        ([*FIVE, 10], {1: "not at all", 10: "very much"}),
        ([-3, -1, 0, 1, 2, 3], {-3: "against", 0: "neutral", 3: "for"}),
        ([20, 31, 44, 52, 90], {90: "90 or older"}),
    ],
)
def test_the_points_of_a_scale_are_data(write, values, labels):
    found = jaxbf.read(write({"y": values}, labels={"y": labels}), value="y")
    assert (lists(found), found.warnings) == ({"y": values}, [])


def test_codes_that_share_a_label_stay_apart(write):
    path = write({"g": [1, 2, 3] * 2, "y": Y}, labels={"g": {1: "Hill", 2: "Central", 3: "Central", 4: "Hill"}})
    assert lists(jaxbf.read(path)) == {"Hill": Y[::3], "Central (2)": Y[1::3], "Central (3)": Y[2::3]}
    # The first level is the reference of a regression.
    assert jaxbf.read(path, formula="y ~ g")._levels == {"g": ["Hill", "Central (2)", "Central (3)"]}


@pytest.mark.parametrize(("kind", "options"), [("sav", {"variable_measure": {"x": "scale"}}), ("dta", {})])
def test_a_scale_with_labelled_ends_is_a_number(write, kind, options):
    x = [1] * 6 + [2, 3, 4] + [5] * 6
    path = write({"x": x, "y": np.sin(range(15))}, kind, {"x": {1: "not at all", 5: "very much"}}, **options)
    found = jaxbf.read(path, formula="y ~ x")
    assert (found["x"].tolist(), found.warnings) == (x, [])


def test_a_fully_labelled_scale_stops_unless_the_formula_decides(write):
    path = write({"x": FIVE, "y": np.sin(range(8))}, labels={"x": POINTS}, variable_measure={"x": "scale"})
    with pytest.raises(jaxbf.InputError, match=r"a factor or a scale.*I\(x\)"):
        jaxbf.read(path, formula="y ~ x")
    assert jaxbf.read(path, formula="y ~ I(x)")["x"].tolist() == FIVE
    assert jaxbf.read(path, formula="y ~ C(x)").warnings == []


@pytest.fixture
def weighted(write):
    def weighted(weights):
        columns = {"g": ["a long label of a group"] * 6, "y": Y, "wt": weights}
        path = write(columns, column_labels=["Group", None, "People"], missing_ranges={"y": [99]})
        content = bytearray(path.read_bytes())
        # The long text takes three of the records that the header counts.
        struct.pack_into("<i", content, 76, 5)
        path.write_bytes(content)
        return path

    return weighted


def test_spss_weights_must_be_settled(weighted):
    path, expected = weighted([2, 1, 0, 3, 1, 1]), np.repeat(Y, [2, 1, 0, 3, 1, 1]).tolist()
    for options, name in [({}, "a long label of a group"), ({"formula": "y ~ 1"}, "y")]:
        with pytest.raises(jaxbf.InputError, match=r"weights its rows by 'wt'.*count=.*ignore_counts"):
            jaxbf.read(path, **options)
        assert jaxbf.read(path, count="wt", **options)[name].tolist() == expected
    assert list(lists(jaxbf.read(path, ignore_counts=True)).values()) == [Y]


@pytest.mark.parametrize("seed", range(4))
def test_no_result_changes_with_the_format(tmp_path, write, seed):
    random = np.random.default_rng(seed)
    names, codes = ["Genève", "low dose", "north"], random.permutation(np.arange(24) % 3)
    x, y = (random.normal(size=(2, 24)) * 10.0 ** random.integers(-1, 4, (2, 1))).round(4)
    frame = pd.DataFrame({"g": np.array(names)[codes], "x": x, "y": y})
    rows, labels = [list(frame), *frame.to_numpy().tolist()], {"g": dict(enumerate(names))}
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame.to_csv(tmp_path / "b.csv", index=False, sep=";", decimal=",", encoding="cp1252")
    frame.to_parquet(tmp_path / "a.parquet")
    paths = [tmp_path / name for name in ("a.csv", "b.csv", "a.parquet")]
    paths += [write_xlsx(tmp_path / "a.xlsx", rows), write_ods(tmp_path / "a.ods", rows)]
    paths += [write(frame.assign(g=codes), kind, labels) for kind in ("sav", "dta")]
    for model, options in [(jaxbf.Regression("y ~ g + x"), {}), (jaxbf.Anova(), {"value": "y", "group": "g"})]:
        expected = jaxbf.analyze(model, frame, methods="fbf", **options)
        for path in paths:
            found = jaxbf.analyze(model, path, methods="fbf", **options)
            assert (found.groups, found.warnings) == (expected.groups, expected.warnings), path.name
            np.testing.assert_array_equal(found["fbf"].log_bf, expected["fbf"].log_bf, path.name)


def test_a_hidden_column_of_counts_is_not_read_unseen(tmp_path):
    book = openpyxl.Workbook()
    for row in [["arm", "cured", "same", "worse"], ["new", 30, 11, 4], ["old", 17, 20, 9]]:
        book.active.append(row)
    book.active.column_dimensions["D"].hidden = True
    book.save(path := tmp_path / "counts.xlsx")
    with pytest.raises(jaxbf.InputError, match="'worse' is hidden"):
        jaxbf.read(path, layout="counts")
    assert jaxbf.read(path, layout="counts", hidden="skip")["new"].tolist() == [30, 11]
