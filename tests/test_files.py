"""Files as people save them: the same numbers, or a message with the row and the cell."""

import dataclasses
import io
import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxbf
from jaxbf import InputError
from jaxbf._cli.arguments import parse, with_flags
from jaxbf._tables.files import reading
from jaxbf._tables.options import Options

GROUPS = {"Zürich": [12.5, 13.25, 1011.75, 9], "Genève": [14.5, 0.125, -17.5]}
LONG = "group,value\n" + "".join(f"{name},{value}\n" for name, values in GROUPS.items() for value in values)
WIDE = "Zürich,Genève\n12.5,14.5\n13.25,0.125\n1011.75,-17.5\n9,\n"
SUMMARY = "group,n,mean,sd\nZürich,12,62.3,1.5\nGenève,15,60.25,2\n"
STATISTICS = {"n": [12, 15], "mean": [62.3, 60.25], "sd": [1.5, 2], "variance": [2.25, 4]}


def workbook(text, *other_sheets):
    def typed(cell):
        return float(cell) if cell.lstrip("-")[:1].isdigit() else cell or None

    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["A title"])
    for line in text.splitlines():
        book.active.append([None, *map(typed, line.split(","))])
    for name in other_sheets:
        book.create_sheet(name).append([1])
    book.save(buffer)
    return buffer.getvalue()


SAVINGS = {
    "clean": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": lambda text: text.encode("cp1252"),
    "old Mac lines": lambda text: text.replace("\n", "\r"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": lambda text: text.replace(",", "\t").replace(".", ","),
    "declared separator": lambda text: "sep=|\n" + text.replace(",", "|"),
    "stray spaces": lambda text: text.replace(",", " , ").replace("\n", " \n"),
    "tabs after commas": lambda text: text.replace(",", ",\t"),
    "quotes": lambda text: "".join('"' + line.replace(",", '","') + '"\n' for line in text.splitlines()),
    "header case": lambda text: text.replace("group,value", "GROUP,Value").replace("n,mean,sd", "N,Mean,Std. Dev."),
    "title": lambda text: "Results, March 2024\n\n" + text,
    "empty rows": lambda text: text.replace("\n", "\n,\n\n"),
    "trailing delimiters": lambda text: text.replace("\n", ",,\n"),
    "thousands and minus signs": lambda text: text.replace("1011.75", '"1,011.75"').replace("-", "−"),
    "full-width digits": lambda text: text.replace("1011.75", "１０１１．７５").replace("-", "－"),
    "workbook": workbook,
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        found = jaxbf.read(tmp_path / "data", **options)
        return dataclasses.replace(found, arrays={name: values.tolist() for name, values in found.arrays.items()})

    return read


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("text", [LONG, WIDE, SUMMARY], ids=["long", "wide", "summary"])
def test_savings_read_alike(read, text, saving):
    found = read(SAVINGS[saving](text))
    assert (found.groups, found.arrays) == (list(GROUPS), STATISTICS if text is SUMMARY else GROUPS)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (LONG.split("\n", 1)[1], {}, GROUPS),
        (LONG.replace(",", "  "), {}, GROUPS),
        (LONG + LONG, {"groups": ["Genève"]}, {"Genève": 2 * GROUPS["Genève"]}),
        ("1.5\n2\n\n3e2\n", {}, {"column 1": [1.5, 2, 300]}),
        ("Wert\n1,5\n2,25\n3\n", {}, {"Wert": [1.5, 2.25, 3]}),
        ("1.5,2.5\n3.5,4.5\n5.5\n", {}, {"column 1": [1.5, 3.5, 5.5], "column 2": [2.5, 4.5]}),
        ("group,value\n2,15\n1,17\n2,13\n1,11\n", {}, {"2": [15, 13], "1": [17, 11]}),
        ("control,treatment\n1.5,2.5\n3.5,4.5\n", {}, {"control": [1.5, 3.5], "treatment": [2.5, 4.5]}),
        ("control,5\n1.5,2.5\n3.5,4.5\n", {}, {"control": [1.5, 3.5], "5": [2.5, 4.5]}),
        ("10 mg,20 mg\n1.5,2.5\n3.5,NA\n", {}, {"10 mg": [1.5, 3.5], "20 mg": [2.5]}),
        ("26,28\n1.5,2.5\n3.5,4.5\n", {"header": True}, {"26": [1.5, 3.5], "28": [2.5, 4.5]}),
        (",lab,mass\n0,a,1.5\n1,b,2\n2,a,3\n3,b,4\n", {}, {"a": [1.5, 3], "b": [2, 4]}),
        ("kV,t\n26,1.5\n26,2\n28,3\n28,4\n", {"group": "KV", "value": "2"}, {"26": [1.5, 2], "28": [3, 4]}),
        ("time,censored\n1.5,0\n2,0\n", {}, {"time": [1.5, 2]}),
        ("time,status\n1.5,0\n2,1\n", {"ignore_censoring": True}, {"time": [1.5, 2]}),
        ('x\n"1,234"\n987\n', {"decimal": "."}, {"x": [1234, 987]}),
    ],
)
def test_other_forms(read, text, options, expected):
    assert read(text, **options).arrays == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LONG.replace("13.25", '"1,234"'), "Row 3, column 'value': '1,234' is ambiguous"),
        (LONG.replace("13.25", "1,234"), "Row 3 .* more cells"),
        (LONG.replace("13.25", '"13,25"'), "Row 3.*another decimal mark"),
        (LONG.replace("12.5", "<0.5"), "Row 2.*'<0.5' .* left-censored"),
        (LONG.replace("13.25", "12*"), r"Row 3.*'12\*' .* censored"),
        (LONG.replace("13.25", "13 mm"), "Row 3.*'13 mm' is not a number"),
        (LONG.replace("13.25", "1e999"), "Row 3.*beyond the range"),
        (LONG.replace("13.25", ""), "Row 3.*missing value.*nan_policy="),
        (LONG.replace("Genève,14.5", ",14.5"), "Row 6.*missing label"),
        (LONG.replace("Genève,14.5", '"Genève,14.5'), "Row 6 opens a quote"),
        (LONG.encode("utf-16-be"), "encoding="),
        (WIDE.replace("13.25", ""), "Row 3, column 'Zürich'.*missing value"),
        ("<0.5\n1.5\n2.5\n", "Row 1.*'<0.5'"),
        ("value\nabout 1.5\n2\n3\n", "Row 2.*'about 1.5'"),
        ("length\n12 mm\n13 mm\n", "Row 2.*'12 mm'"),
        ("a,b\nx,12 mm\nx,13 mm\n", "Row 2.*'12 mm'"),
        ("a;b\n1.234;2.345\n987;1.001\n", "Row 2.*'1.234' is ambiguous"),
        ("1,15\n1,17\n2,13\n2,11\n", "two columns or be a decimal mark"),
        ("kV,t\n26,1.5\n26,2\n28,3\n28,4\n", "'kV' could hold labels or data"),
        ("26,28\n1.5,2.5\n3.5,4.5\n", "header=True or header=False"),
        ("12,62.3,12.9\n15,60.3,7.8\n", "n, mean and spread"),
        ("g,x,y\na,1.5,2\na,2.5,3\n", "which column holds the observations"),
        ("time,status\n1.5,0\n2,1\n", "'status' seems to mark censored"),
        ("time,note\n1.5,\n2,censored\n", "'note' seems to mark censored"),
        ("a,a\n1.5,2.5\n3.5,4.5\n", "Two groups are named 'a'"),
        (SUMMARY.replace("1.5", "-1.5"), "Row 2.*cannot be a group's sd"),
        (SUMMARY + "Total,27,61,2\n", "seems to sum up"),
        ("", "no data"),
        ("group,value\n", "no numbers"),
        (b"\x1f\x8b\x08\x00\x01", "compressed"),
        (b"PK\x03\x04 cut", "damaged workbook"),
        (workbook(LONG, "Other"), "sheet=.*'Other'"),
        (workbook(LONG.replace("13.25", "=1+1")), "formula in C4"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_limits(read, monkeypatch):
    monkeypatch.setattr("jaxbf._tables.files.rows.MAX_CELLS", 10)
    with pytest.raises(InputError, match=r"At row 6 .* limit"):
        read(LONG)
    monkeypatch.setattr(reading, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="above the limit"):
        read(LONG)


FILES = Path(__file__).parent / "data" / "files"
OLD_NEW = {"old": [4.1, 5.3, 4.8, 5.9, 4.4], "new": [6.2, 7.1, 5.8, 6.6, 7.4]}
PAIRS = "old,new\n" + "".join(f"{old},{new}\n" for old, new in zip(*OLD_NEW.values(), strict=True))
REFUSED = ["frame.rds"]
SUMMARIES = {
    "summary_in_rows.csv": {"n": [20, 22], "mean": [4.5, 6.1], "sd": [1.2, 1.4]},
    "summary_plus_minus.csv": {"n": [20, 22], "mean": [4.5, 5.1], "sd": [1.2, 1.4]},
    "summary_suffixed_names.csv": {"n": [20, 22, 25], "mean": [450.2, 510.7, 480.1], "sd": [61.2, 71.4, 66]},
}


def lists(found):
    return {name: values[~np.isnan(values)].tolist() for name, values in found.arrays.items()}


@pytest.mark.parametrize("case", json.loads((FILES / "expected.json").read_text()), ids=lambda case: case["file"])
def test_files_as_people_keep_them(case):
    arguments = parse(["analyze", str(FILES / case["file"]), *case["args"]])
    options = {field.name: getattr(arguments, field.name) for field in dataclasses.fields(Options)}
    if case["file"] in SUMMARIES:
        assert SUMMARIES[case["file"]].items() <= lists(jaxbf.read(arguments.file, **options)).items()
    elif "groups" in case and case["file"] not in REFUSED:
        assert lists(jaxbf.read(arguments.file, **options)) == case["groups"]
    else:
        with pytest.raises(InputError) as refusal:
            jaxbf.read(arguments.file, **options)
        assert any(word in with_flags(str(refusal.value)) for word in case["mention"])


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("code_999.csv", {"missing": 999, "nan_policy": "omit"}, OLD_NEW),
        ("filtered_rows.xlsx", {"hidden": "skip"}, OLD_NEW),
        ("filtered_rows.xlsx", {"hidden": "include", "groups": "old"}, {"old": [4.1, 5.3, 48, 4.8, 5.9, 4.4]}),
        (
            "frequency_column.csv",
            {"count": "count"},
            {"hours": np.repeat([100, 200, 300, 400, 500], [3, 7, 12, 5, 1]).tolist()},
        ),
        ("three_header_rows.csv", {}, OLD_NEW),
    ],
)
def test_options_settle_doubts(name, options, expected):
    assert {name: values.tolist() for name, values in jaxbf.read(FILES / name, **options).items()} == expected


@pytest.mark.parametrize("last", ["24.5,33.1\n", "4.9,6.62\n", "4.9,6.62\n0.72,0.65\n"])
def test_unlabelled_totals_stop_the_reading(read, last):
    with pytest.raises(InputError, match=r"Row 7.*totals=.drop"):
        read(PAIRS + last)
    assert read(PAIRS + last, totals="drop").arrays == OLD_NEW
    assert read(PAIRS + last, totals="keep").arrays["old"][5] == float(last.split(",")[0])


def test_subtotals_are_dropped(read):
    blocks = [
        "".join(f"{name},{v}\n" for v in values) + f"{name} total,{sum(values):.1f}\n"
        for name, values in OLD_NEW.items()
    ]
    found = read("group,value\n" + "".join(blocks) + "Grand total,57.6\n")
    assert found.arrays == OLD_NEW and "row(s) 7, 13, 14" in " ".join(found.notes)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x\n4.1\n5.3\n4.8\n5.9\n4.4\n4.9\n", {"x": [4.1, 5.3, 4.8, 5.9, 4.4, 4.9]}),
        ("x\n1\n2\n3\n6\n", {"x": [1, 2, 3, 6]}),
        ("who,x\nAnn,1.5\nBo,2.5\nCy,2\nMax,2.5\n", {"x": [1.5, 2.5, 2, 2.5]}),
        ("g,x\ngood,1.5\ngood,2.5\naverage,2\naverage,7\n", {"good": [1.5, 2.5], "average": [2, 7]}),
        ("patient,control\n12,15\n19,11\n14,18\n17,13\n", {"patient": [12, 19, 14, 17], "control": [15, 11, 18, 13]}),
        ("spray,count\nA,3\nA,5\nB,9\nB,7\n", {"A": [3, 5], "B": [9, 7]}),
        ("x\n1.234\n2\n3.456\n", {"x": [1.234, 2, 3.456]}),
    ],
)
def test_clean_files_pay_nothing_for_the_guesses(read, text, expected):
    found = read(text)
    assert (found.arrays, found.warnings) == (expected, [])


def test_hidden_columns_and_messages_in_python(tmp_path):
    book = openpyxl.Workbook()
    for row in [("old", "new", "scratch"), *zip(*OLD_NEW.values(), [1.5, 9.5, 2.5, 0.5, 3.25], strict=True)]:
        book.active.append(row)
    book.active.column_dimensions["C"].hidden = True
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(InputError, match=r'scratch. is hidden.*hidden="skip"'):
        jaxbf.read(tmp_path / "book.xlsx")
    assert lists(jaxbf.read(tmp_path / "book.xlsx", hidden="skip")) == OLD_NEW


@pytest.mark.parametrize(
    "name", ["sheet.ods", "table.xls", "table.parquet", "table.dta", "labels_and_missing_code.sav"]
)
def test_limits_and_damage_in_every_format(name, read, monkeypatch):
    content = (FILES / name).read_bytes()
    with pytest.raises(InputError, match="damaged"):
        read(content[: len(content) // 3])
    monkeypatch.setattr("jaxbf._tables.options.MAX_CELLS", 8)
    with pytest.raises(InputError, match="passes the limit"):
        read(content)


def test_repeated_rows_count_before_they_are_expanded(read):
    buffer = io.BytesIO()
    with zipfile.ZipFile(FILES / "sheet.ods") as source, zipfile.ZipFile(buffer, "w") as target:
        target.writestr(
            "content.xml",
            source.read("content.xml").replace(
                b"<table:table-row", b'<table:table-row table:number-rows-repeated="999999999"', 1
            ),
        )
    with pytest.raises(InputError, match="passes the limit"):
        read(buffer.getvalue())


def test_a_missing_reader_gives_the_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"jaxbf\[files\]"):
        jaxbf.read(FILES / "table.dta")


@pytest.mark.parametrize("writer", ["to_parquet", "to_stata"])
def test_float32_is_kept(writer, tmp_path):
    getattr(pd.DataFrame(OLD_NEW, dtype="float32"), writer)(tmp_path / "data")
    found = jaxbf.read(tmp_path / "data")
    assert found.groups == ["old", "new"] and found["old"].dtype == np.float32


@pytest.mark.parametrize("last", ["SD,0.72,0.65", "Median,4.8,6.6", "Average:,5,7"])
def test_one_sign_of_a_summary_row_stops_the_reading(read, last):
    rows = [f"s{at},{row}" for at, row in enumerate(PAIRS.split())]
    with pytest.raises(InputError, match=r"Row 7.*totals=.drop"):
        read("\n".join([*rows, last]), columns=["old", "new"])
