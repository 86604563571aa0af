import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import MODELS, draw

import jaxbf
from jaxbf._cli import main
from jaxbf._cli.analyze import _fraction
from jaxbf._papers import published

X, Y = draw(MODELS["normal"])
NORMAL = ["--model", "normal-common-mean", "--mu0", "-1e-1"]


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"group": ["=A1"] * 5 + ["<b>"] * 6, "value": [*X, *Y]}).to_csv("data.csv", index=False)


def test_json_from_standard_input(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO((tmp_path / "data.csv").read_bytes())))
    assert main(["analyze", "-", *NORMAL, "--json", "--b", "5/11", "--prior", "1,3", "--methods", "fbf", "mibf"]) == 0
    found = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    expected = jaxbf.fbf(jaxbf.NormalCommonMean(-0.1), [X, Y], 5 / 11)
    assert list(found["methods"]) == ["fbf", "mibf"] and found["reading"]["form"] == "long"
    np.testing.assert_allclose(found["methods"]["fbf"]["log_bf"], expected.log_bf, atol=1e-12)
    np.testing.assert_allclose(found["methods"]["fbf"]["posterior"], expected.posterior([1, 3]), atol=1e-12)


def test_text_and_files(tmp_path, capsys):
    assert main(["analyze", "data.csv", *NORMAL, "--csv", "out.csv", "--html", "out.html", "--plot", "out.png"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "values from 'value', groups from 'group'" in text and "=A1 (n = 5), <b> (n = 6)" in text
    assert pd.read_csv("out.csv")["groups"][0] == "'=A1, <b>"
    assert "<b>" not in (tmp_path / "out.html").read_text()
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_a_summary_file(tmp_path, capsys):
    (tmp_path / "hail.csv").write_text("n;mean;sum log\n16;13,366;13,803\n17;13,249;20,637\n")
    assert main(["analyze", "hail.csv", "--model", "gamma-means", "--details"]) == 0
    assert "0.2064" in capsys.readouterr().out
    assert main(["analyze", "hail.csv", "--model", "lognormal-variances"]) == 2
    assert "lacks log_mean, log_variance" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "required"),
        (["analyze", "absent.csv", *NORMAL], "absent.csv: No such file"),
        (["analyze", "data.csv", *NORMAL[:2]], "--mu0"),
        (["analyze", "data.csv", "--model", "gamma-means", "--mu0", "0"], "has no --mu0"),
        (["analyze", "data.csv", "--model", "genexp-shape"], "--groups"),
        (["analyze", "data.csv", *NORMAL, "--b", "0.01"], "< b <= 1"),
        (["analyze", "data.csv", *NORMAL, "--prior", "a", "b"], "prior weights"),
        (["analyze", "data.csv", *NORMAL, "--csv", "data.csv"], "is the data file"),
        (["analyze", "data.csv", *NORMAL, "--plot", "absent/out.png"], "Cannot write"),
        (["reproduce", "table-9"], "no table 'table-9'"),
        (["reproduce", "--replicates", "0"], "at least 2"),
    ],
)
def test_an_error_is_one_line(arguments, message, capsys):
    assert main(arguments) != 0
    output = capsys.readouterr()
    assert output.out == "" and output.err.count("\n") == 1 and message in output.err


@pytest.mark.extended
@pytest.mark.everywhere
def test_reproduce(capsys):
    assert main(["reproduce", "examples", "normal-k2", "--replicates", "20", "--csv", "cells.csv"]) == 0
    output, cells = capsys.readouterr(), pd.read_csv("cells.csv")
    assert "28.558" in output.out and "verdict" in output.out and output.err == ""
    assert list(cells)[:10] == [
        "table",
        "sd",
        "sizes",
        "mu0",
        "method",
        "hypothesis",
        "mean",
        "sd_of_posterior",
        "se",
        "published_mean",
    ]
    assert len(cells) == 216 and cells["published_mean"][0] == 0.547
    assert "likely cause" in output.out and "mean of" not in output.out
    assert main(["reproduce", "normal-k2", "--replicates", "20", "--full"]) == 0
    full = capsys.readouterr().out
    assert full.count("P(H1)") == 72 and "0.547" in full and "likely cause" in full


def departing_table(name, **_):
    """A whole table that departs in every method, which makes the longest summary."""
    cells = published(name).assign(table=name, published_mean=0.5, z=9.0, failed=1)
    return cells.assign(recomputed_mean=0.5, recomputed_z=9.0) if name == "genexp" else cells


@pytest.mark.extended
def test_reproduce_is_short_and_shows_progress_on_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr("jaxbf._cli.reproduce.reproduce", departing_table)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(["reproduce"]) == 0
    output = capsys.readouterr()
    lines = output.out.splitlines()
    assert len(lines) <= 80 and max(map(len, lines)) <= 112
    assert output.out.count("departs") == 15 and "No cause is known" in output.out
    assert "28.558 (28.558) " in output.out and "34.9588 (19.9909)c" in output.out
    assert "9 of 9 parts" in output.err and output.err.count("\n") == output.err.count("compiling")


@pytest.mark.parametrize("arguments", [["--version"], ["analyze", "--help"]])
def test_help_does_not_import_jax(arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxbf", *arguments], capture_output=True, text=True, check=True
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "jaxbf" in done.stdout and "argparse" in imported and not imported & {"jax", "numpy"}


def test_a_doubt_in_the_reading_and_a_csv_for_excel(tmp_path, capsys):
    (tmp_path / "coded.csv").write_text("Zürich\n1.5\n2.5\n999\n3.25\n", encoding="utf-8")
    command = ["analyze", "coded.csv", *NORMAL, "--methods", "fbf", "--json", "--csv"]
    assert main([*command, "plain.csv"]) == 2 and "pass --missing alone" in capsys.readouterr().err
    command.insert(2, "--missing")
    assert main([*command, "plain.csv"]) == 0
    assert main([*command, "excel.csv", "--excel"]) == 0
    assert (tmp_path / "excel.csv").read_bytes() == b"\xef\xbb\xbf" + (tmp_path / "plain.csv").read_bytes()


def test_a_fraction_for_each_group():
    assert _fraction("0.4, 1/20") == [0.4, 0.05] and _fraction("by-group") == "by-group"
    with pytest.raises(jaxbf.InputError, match="a number for each group"):
        _fraction("0.4,log")
