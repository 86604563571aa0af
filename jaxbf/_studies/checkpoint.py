"""A folder of finished pieces, from which a study resumes."""

import contextlib
import json
import logging
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxbf._errors import CheckpointMismatchError, StorageError
from jaxbf._studies import locks, storage
from jaxbf._studies.pieces import Piece, Span, joined
from jaxbf._studies.summary_sums import TALLIES

_MANIFEST = "study.json"
_PIECE = re.compile(r"piece-(\d+)-(\d+)-(\d+)\.npz")
# A write is due after a twentieth of the time so far, within these bounds in seconds.
_INTERVAL = (0.2, 30.0)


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
            self.lock.enter_context(locks.holding(self.folder))
        except locks.BusyError:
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
            if _manifest(self.folder) is None:
                text = json.dumps({"format": storage.FORMAT, "study": self.study}, indent=1)
                storage.write_atomically(self.folder / _MANIFEST, text.encode())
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

    def _require_same(self, stored: dict[str, Any] | None) -> None:
        if stored is not None and (found := list(storage.differences(stored, self.study))):
            raise CheckpointMismatchError(
                f"The checkpoint {self.folder} belongs to a different study: {'; '.join(found[:6])}. "
                "It was left untouched. Repeat the original call, or use another folder."
            )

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
            content = storage.encode({"study": self.study, "span": span}, joined([p.arrays for p in self.pending]))
            storage.write_atomically(self.folder / "piece-{:04}-{:010}-{:010}.npz".format(*span), content)
        self.pending, self.written = [], time.monotonic()


def _piece_files(folder: Path) -> list[tuple[Span, Path]]:
    matches = ((_PIECE.fullmatch(path.name), path) for path in folder.glob("piece-*"))
    found = [(Span(*map(int, match.groups())), path) for match, path in matches if match]
    return sorted(found, key=lambda entry: (entry[0].cell, entry[0].start, -entry[0].stop))


def _manifest(folder: Path) -> dict[str, Any] | None:
    try:
        header = json.loads((folder / _MANIFEST).read_bytes())
        study = dict(header["study"])
        header["format"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    storage.check_format(header, folder)
    return study


def stored_study(folder: Path) -> dict[str, Any] | None:
    """Return the description of the folder's study, or None. Each piece repeats it, in case the manifest is damaged."""
    if (study := _manifest(folder)) is not None:
        return study
    for _, path in _piece_files(folder):
        with contextlib.suppress(storage.CorruptError):
            return storage.read(path)[0]["study"]
    if (folder / _MANIFEST).exists() and not (folder / "lock").exists():
        raise StorageError(f"{folder / _MANIFEST} is not a jaxbf checkpoint, and was left alone. Use another folder.")
    return None


def stored_pieces(folder: Path, study: dict[str, Any], replicates: int) -> Iterator[Piece]:
    """Yield the undamaged pieces in order and without overlap. One that runs past ``replicates`` is skipped."""
    reached = (0, 0)
    for span, path in _piece_files(folder):
        if span[:2] < reached or span.stop > replicates:
            continue
        try:
            header, arrays = storage.read(path)
            sound = header["span"] == list(span) and not any(storage.differences(header["study"], study))
        except storage.CorruptError:
            sound = False
        if sound and set(TALLIES[:3]) <= set(arrays):
            reached = (span.cell, span.stop)
            yield Piece(span, arrays)
        else:
            logging.getLogger("jaxbf").warning("%s is damaged or from another study, and is not used.", path)
