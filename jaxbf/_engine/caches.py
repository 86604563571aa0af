"""The caches of compiled code, in memory and on disk."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import secrets
import sys
import threading
import warnings
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np
import platformdirs

# The in-memory cache of compiled code and computed values.

T = TypeVar("T")
_MOST = 1024
# One call needs a few programs at once, so memory pressure evicts nothing from a cache smaller than this.
_FEWEST = 16


class MemoryCache:
    """A least-recently-used cache. A thread that needs a value that another is computing waits for it.

    While the cache is full or ``is_crowded()`` is true, the older half is evicted before a new value is computed.
    """

    def __init__(self, is_crowded: Callable[[], bool] = lambda: False) -> None:
        self.is_crowded, self.lock = is_crowded, threading.Lock()
        self.slots = dict[Hashable, tuple[threading.Lock, list[Any]]]()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self.lock:
            if key not in self.slots:
                self._make_room()
            lock, held = self.slots[key] = self.slots.pop(key, (threading.Lock(), []))
        with lock:
            if not held:
                held.append(make())
            return held[0]

    def _make_room(self) -> None:
        while len(self.slots) >= _MOST or (len(self.slots) >= _FEWEST and self.is_crowded()):
            for key in list(self.slots)[: len(self.slots) // 2]:
                del self.slots[key]


def _most_mappings() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())


def has_many_mappings() -> bool:
    """Return whether the process uses more than half of the memory mappings that Linux allows.

    A program can take thousands of mappings, and XLA aborts the process when Linux refuses one more.
    """
    with contextlib.suppress(OSError, ValueError):
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _most_mappings() // 2
    return False


# The compilation cache on disk, from which later processes load compiled programs and tables.
#
# Loading an entry runs its code, so only files that no other user could have written are read. Any fault is treated as
# a cache miss, so it costs time but never changes a result.

MOST_BYTES = 1 << 29
_ENTRY = re.compile(r"[0-9a-f]{64}(\.[0-9a-f]{8})?")
_turned_off = False


def turn_off() -> None:
    """Turn the disk cache off for the rest of this process."""
    global _turned_off
    _turned_off = True


def folder() -> Path | None:
    """Return the folder of the entries, or None if the cache is off."""
    chosen = os.environ.get("JAXBF_CACHE", "")
    if _turned_off or os.environ.get("JAXBF_NO_CACHE") or chosen.lower() == "off":
        return None
    return (Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("jaxbf", False)) / "programs"


def load(key: str) -> Any:
    """Return what was saved under this key, or None."""
    # Unpickling can raise anything, for example when a user's class is gone.
    with contextlib.suppress(Exception):
        if (path := _path(key)) is None:
            return None
        with path.open("rb") as file:
            checksum, content = file.read(32), file.read()
            if not _is_private(os.fstat(file.fileno())) or checksum != _checksum(path, content):
                return None
        with contextlib.suppress(OSError):
            path.touch()
        return pickle.loads(content)
    return None


def save(key: str, value: Any) -> None:
    """Save the value under this key. The write is atomic, so other processes see the whole entry or none of it."""
    # Under -W error the warning is raised too, and a fault in the cache must not stop the computation.
    with contextlib.suppress(Exception):
        if (path := _path(key)) is None:
            return
        content = pickle.dumps(value)
        path.parent.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.parent.mkdir(mode=0o700, exist_ok=True)
        if _is_private(path.parent.stat()):
            _write(path, _checksum(path, content) + content)
            _trim(path.parent)
        else:
            problem = f"Compiled code is not kept: {path.parent} can be written by other users; delete it."
            warnings.warn(problem, stacklevel=1)


def _write(path: Path, content: bytes) -> None:
    temporary = path.with_suffix(f".{secrets.token_hex(4)}")
    try:
        with open(temporary, "xb", opener=functools.partial(os.open, mode=0o600)) as file:
            file.write(content)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _trim(entries: Path) -> None:
    """Remove the least recently used entries until the others fit in `MOST_BYTES`."""
    found, kept = [], 0
    for path in entries.iterdir():
        with contextlib.suppress(OSError):
            found += [(path.stat(), path)] if _ENTRY.fullmatch(path.name) else []
    for status, path in sorted(found, key=lambda entry: -entry[0].st_mtime_ns):
        if (kept := kept + status.st_size) > MOST_BYTES:
            path.unlink(missing_ok=True)


def _path(key: str) -> Path | None:
    entries = folder()
    return entries and entries / hashlib.sha256(f"{_origin()}\n{key}".encode()).hexdigest()


def _checksum(path: Path, content: bytes) -> bytes:
    """Return a hash of the content and the file's name, so that an entry copied from another key is rejected."""
    return hashlib.sha256(path.name.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _source_digest() -> str:
    digest, sources = hashlib.sha256(), sorted(Path(__file__).parents[1].rglob("*.py"))
    for path in sources:
        digest.update(path.read_bytes())
    # Without sources to read, as in a frozen program, no entry can be shown to come from this version.
    return digest.hexdigest() if sources else secrets.token_hex()


# Read at import, since an upgrade can replace the files under a running process.
_SOURCE = _source_digest()


@functools.cache
def _origin() -> str:
    """Describe all that decides the machine code, apart from the function, its arguments, the device and settings."""
    described = Path("/proc/cpuinfo")
    lines = described.read_text().split("\n\n")[0].splitlines() if described.exists() else []
    cpu = [line for line in lines if line.startswith(("model", "flags", "Features", "CPU part", "cpu family"))]
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    # Where the CPU does not list its features, the host name restricts entries to one machine.
    return repr((_SOURCE, versions, platform.machine(), cpu or platform.node(), os.environ.get("XLA_FLAGS")))
