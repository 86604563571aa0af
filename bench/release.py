"""The release that this code is compared with, checked out from the repository's history."""

import compileall
import contextlib
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

COMMIT = "d607750"
ROOT = Path(__file__).parent.parent


@contextlib.contextmanager
def both_versions() -> Iterator[dict[str, str]]:
    """The folders from which a new process imports the release and the present code."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", COMMIT, "jaxbf"], cwd=ROOT, stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        # An installed package has its bytecode, so neither version should pay for making it.
        for root in (folder, ROOT):
            compileall.compile_dir(Path(root) / "jaxbf", quiet=1)
        yield {"release": folder, "now": str(ROOT)}
