"""One writer for each checkpoint folder, with a lock that does not outlive its process."""

import contextlib
import errno
import sys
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
            stack.enter_context(filelock.FileLock(path, timeout=0) if _can_lock(path) else _lease(folder / "writer"))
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


def _lease(path: Path) -> filelock.BaseFileLock:
    """Return a lease, which its holder keeps renewing, and which another process takes over after a silence.

    A holder that was only suspended may then resume. That is harmless, since both write the same results, atomically.
    """
    return filelock.SoftFileLease(
        path, timeout=_SILENCE + 3 * _RENEWAL, lease_duration=_SILENCE, heartbeat_interval=_RENEWAL
    )
