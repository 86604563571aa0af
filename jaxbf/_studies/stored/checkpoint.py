"""A folder of finished pieces, from which a study resumes."""

import contextlib
import errno
import json
import logging
import re
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np

from jaxbf._errors import CheckpointMismatchError, StorageError
from jaxbf._studies.design import MAX_REPLICATES
from jaxbf._studies.pieces import Arrays, Piece, Span, joined
from jaxbf._studies.results.summary_sums import TALLIES
from jaxbf._studies.stored import storage
from jaxbf._studies.stored.storage import described_cells, upgraded

_MANIFEST = "study.json"
_PIECE = re.compile(r"piece-(\d+)-(\d+)-(\d+)\.npz")
# A write is due after a twentieth of the time so far, within these bounds in seconds.
_INTERVAL = (0.2, 30.0)


class Stored(NamedTuple):
    """The description of a folder's study, and the format in which that study was begun."""

    study: dict[str, Any]
    format: int


class Checkpoint:
    """The writer of a checkpoint folder.

    Use it in a ``with`` block, which holds the folder's lock and writes any pending pieces at the end.
    """

    def __init__(self, folder: Path, study: dict[str, Any]) -> None:
        self.folder, self.study = folder, study
        self.lock = contextlib.ExitStack()
        self.pending: list[Piece] = []
        self.began = self.written = time.monotonic()

    def __enter__(self) -> "Checkpoint":
        # Check before the lock file is touched, so that another study's folder stays exactly as it is.
        self._require_same(stored_study(self.folder))
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self.lock.enter_context(holding(self.folder))
        except BusyError:
            raise StorageError(
                f"Another process is writing to the checkpoint {self.folder}. Wait for it, or use another folder."
            ) from None
        except OSError as error:
            raise StorageError(f"Cannot use {self.folder} as a checkpoint folder: {error.strerror}.") from error
        with contextlib.ExitStack() as on_error:
            on_error.callback(self.lock.close)
            self._require_same(stored_study(self.folder))
            for leftover in self.folder.glob(f"*{storage.TEMPORARY}"):
                leftover.unlink()
            self.stored = stored_study(self.folder) or Stored(self.study, storage.FORMAT)
            if _manifest(self.folder) is None:
                cells = zip(self.stored.study["cells"], self.study["cells"], strict=True)
                self._describe(self.study | {"cells": [stored or cell for stored, cell in cells]})
            on_error.pop_all()
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        try:
            if not isinstance(error, StorageError):
                self.flush()
        finally:
            self.lock.close()

    def close(self) -> None:
        self.flush()
        self.lock.close()

    def _describe(self, study: dict[str, Any]) -> None:
        text = json.dumps({"format": self.stored.format, "study": study}, indent=1)
        storage.write_atomically(self.folder / _MANIFEST, text.encode())

    def _require_same(self, stored: Stored | None) -> None:
        if stored is not None and (found := list(storage.differences(stored.study, self.study))):
            raise self._mismatch("; ".join(found[:6]))

    def _mismatch(self, difference: str) -> CheckpointMismatchError:
        return CheckpointMismatchError(
            f"The checkpoint {self.folder} belongs to a different study: {difference}. "
            "It was left untouched. Repeat the original call, or use another folder."
        )

    def require_same_code(self, compute: Callable[[Span], Arrays]) -> None:
        """Raise an error unless the user's functions give the stored results.

        Functions that trace to the same operations and constants do. Any other may differ in a few replicates alone,
        or only by the version of JAX, so all its stored replicates are computed again, once.
        """
        pairs = enumerate(zip(self.stored.study["cells"], self.study["cells"], strict=True))
        doubtful = {at for at, (stored, cell) in pairs if stored is not None and stored.get("code") != cell.get("code")}
        if not doubtful:
            return
        for span, arrays in stored_pieces(self.folder, self.study, MAX_REPLICATES):
            if span.cell in doubtful and not _are_alike(arrays, compute(span), span.stop - span.start):
                raise self._mismatch("the sampler, the model's functions or a method give other numbers")
        self._describe(self.study)

    def add(self, piece: Piece) -> None:
        if self.pending and piece.span[:2] != (self.pending[-1].span.cell, self.pending[-1].span.stop):
            self.flush()
        self.pending.append(piece)
        now = time.monotonic()
        if now - self.written > min(max((now - self.began) / 20, _INTERVAL[0]), _INTERVAL[1]):
            self.flush()

    def flush(self) -> None:
        if self.pending:
            span = self.pending[0].span._replace(stop=self.pending[-1].span.stop)
            header = {"study": _for_cell(self.study, span.cell), "cells": len(self.study["cells"]), "span": span}
            content = storage.encode(header | {"begun": self.stored.format}, joined([p.arrays for p in self.pending]))
            storage.write_atomically(self.folder / "piece-{:04}-{:010}-{:010}.npz".format(*span), content)
        self.pending, self.written = [], time.monotonic()


def _for_cell(study: dict[str, Any], cell: int) -> dict[str, Any]:
    return study | {"cells": [study["cells"][cell]]}


def _are_alike(stored: Arrays, found: Arrays, replicates: int) -> bool:
    """Return whether two runs of the same replicates agree, within what another release or device could change."""
    if "log_bf" in stored:
        allowed = {"log_bf": 1e-9 + np.nan_to_num(stored["error"] + found["error"]), "pvalue": 1e-9}
    else:
        allowed = {"sums": 1e-6 * replicates + 1e-4, "rejections": 0.5}
        # A count can change by rounding, so of the factors only the sums of posterior probabilities are compared.
        stored, found = ({**own, "sums": own["sums"][..., :3]} for own in (stored, found))
    return all(
        np.isclose(stored[name], found[name], 1e-7, atol, equal_nan=True).all() for name, atol in allowed.items()
    )


def _piece_files(folder: Path) -> list[tuple[Span, Path]]:
    matches = ((_PIECE.fullmatch(path.name), path) for path in folder.glob("piece-*"))
    found = [(Span(*map(int, match.groups())), path) for match, path in matches if match]
    return sorted(found, key=lambda entry: (entry[0].cell, entry[0].start, -entry[0].stop))


def _manifest(folder: Path) -> Stored | None:
    try:
        header = json.loads((folder / _MANIFEST).read_bytes())
        found = Stored(dict(header["study"]), header["format"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    storage.check_format(header, folder)
    return found


def stored_study(folder: Path) -> Stored | None:
    """Return the folder's study, or None.

    If the manifest is damaged, the pieces describe their own cells. A cell without a piece is then None.
    """
    if (found := _manifest(folder)) is not None:
        return found
    for span, path in _piece_files(folder):
        with contextlib.suppress(storage.CorruptError):
            header = storage.read(path)[0]
            if header["format"] < 3:
                return Stored(header["study"], header["format"])
            found = found or Stored(header["study"] | {"cells": [None] * header["cells"]}, header["begun"])
            if span.cell < len(found.study["cells"]):
                found.study["cells"][span.cell] = header["study"]["cells"][0]
    if found is not None:
        return found
    if (folder / _MANIFEST).exists() and not (folder / "lock").exists():
        raise StorageError(f"{folder / _MANIFEST} is not a jaxbf checkpoint, and was left alone. Use another folder.")
    return None


def stored_pieces(folder: Path, study: dict[str, Any], replicates: int) -> Iterator[Piece]:
    """Yield the undamaged pieces in order, without overlap, and upgraded. One past ``replicates`` is skipped."""
    reached, cells = (0, 0), described_cells(study)
    for span, path in _piece_files(folder):
        if span[:2] < reached or span.stop > replicates:
            continue
        try:
            header, arrays = storage.read(path)
            own = study if header["format"] < 3 or span.cell >= len(cells) else _for_cell(study, span.cell)
            sound = header["span"] == list(span) and not any(storage.differences(header["study"], own))
            sound &= span.cell < len(cells)
        except storage.CorruptError:
            sound = False
        if sound and set(TALLIES[:3]) <= set(arrays):
            reached = (span.cell, span.stop)
            yield Piece(span, upgraded(arrays, cells[span.cell], header["format"]))
        else:
            logging.getLogger("jaxbf").warning("%s is damaged or from another study, and is not used.", path)


# One writer for each checkpoint folder, with a lock that does not outlive its process.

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
