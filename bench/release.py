"""The release that this code is compared with, checked out from the repository's history."""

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
        yield {"release": folder, "now": str(ROOT)}
