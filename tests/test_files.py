"""Files as people save them: the same numbers, or a message with the row and the cell."""

import io

import openpyxl
import pytest

from jaxbf._errors import InputError
from jaxbf._files import reading, table
from jaxbf._files.options import ReadOptions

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
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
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
    "workbook": workbook,
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        found = reading.read_file(str(tmp_path / "data"), ReadOptions(**options))
        return found._replace(arrays={name: values.tolist() for name, values in found.arrays.items()})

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
        (LONG.replace("12.5", "<0.5"), "Row 2.*'<0.5' .* censored"),
        (LONG.replace("13.25", "12+"), r"Row 3.*'12\+' .* censored"),
        (LONG.replace("13.25", "13 mm"), "Row 3.*'13 mm' is not a number"),
        (LONG.replace("13.25", "1e999"), "Row 3.*beyond the range"),
        (LONG.replace("13.25", ""), "Row 3.*missing value.*--nan-policy omit"),
        (LONG.replace("Genève,14.5", ",14.5"), "Row 6.*missing label"),
        (LONG.replace("Genève,14.5", '"Genève,14.5'), "Row 6 opens a quote"),
        (LONG.encode().replace("ève,14".encode(), b"\xe8ve,14"), "Row 6 is not UTF-8"),
        (WIDE.replace("13.25", ""), "Row 3, column 'Zürich'.*missing value"),
        ("<0.5\n1.5\n2.5\n", "Row 1.*'<0.5'"),
        ("value\nabout 1.5\n2\n3\n", "Row 2.*'about 1.5'"),
        ("length\n12 mm\n13 mm\n", "Row 2.*'12 mm'"),
        ("a,b\nx,12 mm\nx,13 mm\n", "Row 2.*'12 mm'"),
        ("a;b\n1.234;2.345\n987;1.001\n", "Row 2.*'1.234' is ambiguous"),
        ("1,15\n1,17\n2,13\n2,11\n", "two columns or be a decimal mark"),
        ("kV,t\n26,1.5\n26,2\n28,3\n28,4\n", "'kV' could hold numeric labels or data"),
        ("26,28\n1.5,2.5\n3.5,4.5\n", "--header or --no-header"),
        ("12,62.3,12.9\n15,60.3,7.8\n", "n, mean and spread"),
        ("g,x,y\na,1.5,2\na,2.5,3\n", "which column holds the observations"),
        ("time,status\n1.5,0\n2,1\n", "'status' seems to mark censored"),
        ("time,note\n1.5,\n2,censored\n", "'note' seems to mark censored"),
        ("a,a\n1.5,2.5\n3.5,4.5\n", "Two groups are named 'a'"),
        (SUMMARY.replace("1.5", "-1.5"), "Row 2.*cannot be a group's sd"),
        (SUMMARY + "Total,27,61,2\n", "seems to sum up"),
        ("", "no data"),
        ("group,value\n", "no numbers"),
        (b"\x1f\x8b\x08\x00\x01", "neither text nor"),
        (b"PK\x03\x04 cut", "damaged workbook"),
        (workbook(LONG, "Other"), "--sheet.*'Other'"),
        (workbook(LONG.replace("13.25", "=1+1")), "formula in C4"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_limits(read, monkeypatch):
    monkeypatch.setattr(table, "MAX_CELLS", 10)
    with pytest.raises(InputError, match=r"At row 6 .* limit"):
        read(LONG)
    monkeypatch.setattr(reading, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="above the limit"):
        read(LONG)
