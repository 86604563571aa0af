"""The examples in the README, the docs and the docstrings, and the notebooks."""

import doctest
import importlib.util
import inspect
import os
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib
import pytest

import jaxbf

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def squeezed(text):
    return " ".join(text.split())


@pytest.mark.extended
@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.name, marks=[pytest.mark.everywhere] * (page.parent == ROOT)) for page in PAGES]
)
def test_page(page, tmp_path, monkeypatch, capsys, request):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\(([^)#:]+)[#)]", text):
        assert (page.parent / target).exists()
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    request.addfinalizer(lambda: jax.config.update("jax_enable_x64", False))
    matplotlib.use("agg")

    names, output = {"__name__": __name__}, ""
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.S):
        expected = code.splitlines() if language == "text" else re.findall(r"# prints (.*)", code)
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
            output = squeezed(capsys.readouterr().out)
        elif language == "sh":
            output = squeezed(subprocess.run(["sh", "-ec", code], check=True, stdout=subprocess.PIPE, text=True).stdout)
        for line in expected:
            assert squeezed(line) in output


def public_objects():
    for name in set(jaxbf.__all__) - {"__version__"}:
        found = getattr(jaxbf, name)
        yield from (getattr(found, inner) for inner in found.__all__) if inspect.ismodule(found) else [found]


def test_the_reference_has_every_public_name_with_an_example():
    names = re.findall(r"^::: (\S+)", (ROOT / "docs" / "reference.md").read_text(encoding="utf-8"), re.M)
    assert set(map(pkgutil.resolve_name, names)) == set(public_objects())
    assert [found for found in public_objects() if ">>> " not in found.__doc__] == []


def modules_with_examples():
    names = [info.name for info in pkgutil.walk_packages(jaxbf.__path__, "jaxbf.") if "__main__" not in info.name]
    return [name for name in names if ">>> " in Path(importlib.util.find_spec(name).origin).read_text("utf-8")]


@pytest.mark.extended
@pytest.mark.parametrize("module", modules_with_examples())
def test_docstrings(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    monkeypatch.setitem(matplotlib.rcParams, "figure.max_open_warning", 0)
    result = doctest.testmod(importlib.import_module(module))
    assert result.failed == 0 < result.attempted


@pytest.mark.extended
@pytest.mark.routinely("1_")
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    (tmp_path / "notebooks").mkdir()
    copy = shutil.copy(path, tmp_path / "notebooks")
    assert '"image/png"' in path.read_text(encoding="utf-8"), "commit notebooks with their outputs"
    subprocess.run(["jupyter", "execute", copy], check=True)
