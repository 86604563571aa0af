import io
import json
import os
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import MODELS, draw

import jaxbf
from jaxbf._cli import cache, main
from jaxbf._cli.cache import configure_cache

X, Y = draw(MODELS["normal"])
NORMAL = ["--model", "normal-common-mean", "--mu0", "-1e-1"]


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The command's cache settings would outlast the test.
    for module in ("jaxbf._cli.cache", "jaxbf._cli.reproduce"):
        monkeypatch.setattr(f"{module}.configure_cache", lambda _: None)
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
    assert main(["analyze", "hail.csv", "--model", "gamma-means"]) == 0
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


@pytest.mark.parametrize("arguments", [["--version"], ["analyze", "--help"]])
def test_help_does_not_import_jax(arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxbf", *arguments], capture_output=True, text=True, check=True
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "jaxbf" in done.stdout and "argparse" in imported and not imported & {"jax", "numpy"}


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_the_cache_is_private_or_unused(tmp_path, monkeypatch):
    settings, folder = {}, tmp_path / "cache"
    monkeypatch.delenv("JAXBF_NO_CACHE", raising=False)
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda *_, **__: folder)
    configure_cache(True)
    assert not folder.exists() and settings == {"jax_enable_compilation_cache": False}
    configure_cache(False)
    assert folder.stat().st_mode & 0o777 == 0o700 and settings.pop("jax_compilation_cache_dir") == str(folder)
    folder.chmod(0o777)
    with pytest.warns(UserWarning, match="other users"):
        configure_cache(False)
    assert "jax_compilation_cache_dir" not in settings
