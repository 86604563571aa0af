"""One writer for each checkpoint folder, with a lock that does not outlive its process."""

import contextlib
import errno
import secrets
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import filelock

# In seconds: how often a lease is renewed, and after what silence its holder counts as dead.
_RENEWAL, _SILENCE = 1.0, 20.0


class BusyError(Exception):
    """A live process holds the folder."""


@contextlib.contextmanager
def holding(folder: Path) -> Iterator[None]:
    """Hold the folder's lock within a ``with`` block. Raise `BusyError` if another process has it."""
    with contextlib.ExitStack() as stack:
        try:
            path = folder / "lock"
            stack.enter_context(filelock.FileLock(path, timeout=0) if _can_lock(path) else _lease(folder / "lease"))
        except filelock.Timeout:
            raise BusyError from None
        yield


def _can_lock(path: Path) -> bool:
    """Return whether the file system supports file locks.

    Without flock, filelock either raises or leaves a marker that no other host can tell to be stale.
    """
    if sys.platform != "win32":
        import fcntl

        with path.open("a+b") as file:
            try:
                fcntl.flock(file.fileno(), fcntl.LOCK_SH | fcntl.LOCK_NB)
            except OSError as error:
                return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)
    return True


@contextlib.contextmanager
def _lease(path: Path) -> Iterator[None]:
    """Hold a lease: a file that its holder keeps rewriting, so that others can see that the holder is alive.

    Watching for changes needs no agreement between the hosts' clocks. A holder that was only suspended may resume after
    another has taken over. That is harmless, since both write the same results, and write them atomically.
    """
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        _outwait(path)
    released = threading.Event()

    def renew() -> None:
        while True:
            with contextlib.suppress(OSError):
                path.write_text(secrets.token_hex(8))
            if released.wait(_RENEWAL):
                return

    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield
    finally:
        released.set()
        renewer.join()
        path.unlink(missing_ok=True)


def _outwait(path: Path) -> None:
    # If the file goes, its holder has finished.
    with contextlib.suppress(FileNotFoundError):
        seen, deadline = path.read_bytes(), time.monotonic() + _SILENCE
        while time.monotonic() < deadline:
            time.sleep(_RENEWAL / 4)
            if path.read_bytes() != seen:
                raise BusyError
