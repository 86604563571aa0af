"""The pieces that a study is assembled from, and the folder of finished ones from which it resumes."""

import contextlib
import errno
import itertools
import json
import logging
import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np

from jaxbf._errors import CheckpointMismatchError, StorageError
from jaxbf._studies import storage
from jaxbf._studies.design import MAX_REPLICATES
from jaxbf._studies.storage import described_cells, upgraded
from jaxbf._studies.tallies import TALLIES, Arrays, joined

_MANIFEST = "study.json"
_PIECE = re.compile(r"piece-(\d+)-(\d+)-(\d+)\.npz")
# A write is due after a twentieth of the time so far, within these bounds in seconds.
_INTERVAL = (0.2, 30.0)


class Span(NamedTuple):
    cell: int
    start: int
    stop: int

    def parts(self, step: int) -> Iterator["Span"]:
        return (Span(self.cell, start, min(start + step, self.stop)) for start in range(self.start, self.stop, step))


# The results for one span: some of the `TALLIES` and, unless the study is summary-only, a row for each replicate.
Piece = tuple[Span, Arrays]


def gaps(done: Sequence[Span], cells: int, replicates: int) -> Iterator[Span]:
    """Yield the spans that remain to be computed. Those in ``done`` must not overlap."""
    by_cell = {cell: list(own) for cell, own in itertools.groupby(sorted(done), lambda span: span.cell)}
    for cell in range(cells):
        cursor = 0
        for span in [*by_cell.get(cell, ()), Span(cell, replicates, replicates)]:
            if cursor < span.start:
                yield Span(cell, cursor, span.start)
            cursor = span.stop


def fill(results: list[Arrays], span: Span, piece: Arrays, replicates: int) -> None:
    """Add a piece to the arrays of its cell. The pieces can come in any order."""
    arrays = results[span.cell]
    for name, part in piece.items():
        if name not in arrays:
            arrays[name] = np.zeros(part.shape if name in TALLIES else (replicates, *part.shape[1:]), part.dtype)
        if name in TALLIES:
            arrays[name] += part
        else:
            arrays[name][span.start : span.stop] = part


class Stored(NamedTuple):
    """The description of a folder's study, and the format in which that study was begun."""

    study: dict[str, Any]
    format: int


class Checkpoint:
    """The writer of a checkpoint folder whose study was begun in the format ``version``."""

    def __init__(self, folder: Path, study: dict[str, Any], version: int) -> None:
        self.folder, self.study, self.version = folder, study, version
        self.pending: list[Piece] = []
        self.began = self.written = time.monotonic()

    def add(self, span: Span, arrays: Arrays) -> None:
        if self.pending and span[:2] != ((last := self.pending[-1][0]).cell, last.stop):
            self.flush()
        self.pending.append((span, arrays))
        now = time.monotonic()
        if now - self.written > min(max((now - self.began) / 20, _INTERVAL[0]), _INTERVAL[1]):
            self.flush()

    def flush(self) -> None:
        if self.pending:
            spans, parts = zip(*self.pending, strict=True)
            span = spans[0]._replace(stop=spans[-1].stop)
            header = {"study": _for_cell(self.study, span.cell), "cells": len(self.study["cells"]), "span": span}
            content = storage.encode(header | {"begun": self.version}, joined(parts))
            storage.write_atomically(self.folder / "piece-{:04}-{:010}-{:010}.npz".format(*span), content)
        self.pending, self.written = [], time.monotonic()


@contextlib.contextmanager
def writing(folder: Path, study: dict[str, Any], compute: Callable[[Span], Arrays]) -> Iterator[Checkpoint]:
    """Hold the folder's lock within a ``with`` block, and write any pending pieces at its end."""
    # Check before the lock file is touched, so that another study's folder stays exactly as it is.
    _require_same(folder, study)
    with _locked(folder):
        stored = _require_same(folder, study)
        for leftover in folder.glob(f"*{storage.TEMPORARY}"):
            leftover.unlink()
        cells = [there or here for there, here in zip(stored.study["cells"], study["cells"], strict=True)]
        if _manifest(folder) is None:
            _describe(folder, study | {"cells": cells}, stored.format)
        if doubtful := {at for at, cell in enumerate(cells) if cell.get("code") != study["cells"][at].get("code")}:
            _require_same_results(folder, study, doubtful, compute)
            _describe(folder, study, stored.format)
        checkpoint = Checkpoint(folder, study, stored.format)
        try:
            yield checkpoint
        except StorageError:
            checkpoint.pending.clear()
            raise
        finally:
            checkpoint.flush()


def _describe(folder: Path, study: dict[str, Any], version: int) -> None:
    storage.write_atomically(folder / _MANIFEST, json.dumps({"format": version, "study": study}, indent=1).encode())


def _require_same(folder: Path, study: dict[str, Any]) -> Stored:
    """Return the study that the folder holds, which must be this one. A new folder takes it."""
    if (stored := stored_study(folder)) and (found := list(storage.differences(stored.study, study))):
        raise _mismatch(folder, "; ".join(found[:6]))
    return stored or Stored(study, storage.FORMAT)


def _require_same_results(
    folder: Path, study: dict[str, Any], cells: set[int], compute: Callable[[Span], Arrays]
) -> None:
    """Raise an error unless the user's functions give the stored results in these cells.

    Functions that trace to the same operations and constants do. Any other may differ in a few replicates alone,
    or only by the version of JAX, so all its stored replicates are computed again, once.
    """
    for span, arrays in stored_pieces(folder, study, MAX_REPLICATES):
        if span.cell in cells and not _are_alike(arrays, compute(span), span.stop - span.start):
            raise _mismatch(folder, "the sampler, the model's functions or a method give other numbers")


def _mismatch(folder: Path, difference: str) -> CheckpointMismatchError:
    return CheckpointMismatchError(
        f"The checkpoint {folder} belongs to a different study: {difference}. "
        "It was left untouched. Repeat the original call, or use another folder."
    )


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
            yield span, upgraded(arrays, cells[span.cell], header["format"])
        else:
            logging.getLogger("jaxbf").warning("%s is damaged or from another study, and is not used.", path)


# One writer for each checkpoint folder, with a lock that does not outlive its process.

# In seconds: how often a lease is renewed, and after what silence its holder counts as dead.
_RENEWAL, _SILENCE = 1.0, 20.0


def _locked(folder: Path) -> filelock.AcquireReturnProxy:
    """Take the folder's lock, and return the context that releases it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / "lock"
        return (filelock.FileLock(path, timeout=0) if _can_lock(path) else _lease(folder / "writer")).acquire()
    except filelock.Timeout:
        raise StorageError(
            f"Another process is writing to the checkpoint {folder}. Wait for it, or use another folder."
        ) from None
    except OSError as error:
        raise StorageError(f"Cannot use {folder} as a checkpoint folder: {error.strerror}.") from error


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
