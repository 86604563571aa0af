"""The format of checkpoints and saved studies: NumPy archives with a JSON header. See docs/formats.md."""

import hashlib
import io
import json
import os
import secrets
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxbf._errors import StorageError
from jaxbf._studies.pieces import Arrays

FORMAT = 3
# These keys of a study's description change how results are shown, or follow from the others.
_NOT_COMPARED = "true", "grid", "labels", "picks", "null", "holds", "code"
TEMPORARY = ".jaxbf-partial"


class CorruptError(StorageError):
    """The bytes are not those that were written."""


def _digest(arrays: Arrays) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {list(array.shape)}\n".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _text(text: str) -> np.ndarray:
    return np.frombuffer(text.encode(), np.uint8)


def encode(header: dict[str, Any], arrays: Arrays) -> bytes:
    members: dict[str, Any] = arrays | {"header": _text(json.dumps({"format": FORMAT} | header, allow_nan=False))}
    buffer = io.BytesIO()
    np.savez(buffer, **members, sha256=_text(_digest(members)))
    return buffer.getvalue()


def decode(file: BinaryIO, name: object) -> tuple[dict[str, Any], Arrays]:
    try:
        with np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        whole = arrays.pop("sha256").tobytes().decode() == _digest(arrays)
        header = json.loads(arrays.pop("header").tobytes())
    except MemoryError:
        raise
    except Exception:  # Damaged bytes can raise nearly anything in zipfile and NumPy.
        whole = False
    if not whole:
        raise CorruptError(f"{name} is damaged, or is not a saved jaxbf study.")
    check_format(header, name)
    return header, arrays


def read(path: Path) -> tuple[dict[str, Any], Arrays]:
    try:
        with path.open("rb") as file:
            return decode(file, path)
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(f"Cannot read {path}: {error.strerror}.") from error


def check_format(header: dict[str, Any], name: object) -> None:
    if header["format"] not in range(1, FORMAT + 1):
        raise StorageError(f"{name} has format {header['format']}, which this jaxbf cannot read; upgrade jaxbf.")


def write_atomically(path: Path, content: bytes) -> None:
    """Write a file so that it is either unchanged or complete, whenever the process or the machine stops."""
    temporary = path.with_name(f"{path.name}.{secrets.token_hex(4)}{TEMPORARY}")
    try:
        try:
            with temporary.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            _replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise StorageError(
            f"Cannot write {path}: {error.strerror}. What was stored before is intact. Free some space or "
            "mend the path, and run the same call again."
        ) from error


def _replace(temporary: Path, path: Path) -> None:
    """Rename the file, retrying for five seconds: Windows refuses while a virus scanner has either file open."""
    for attempt in range(9):
        try:
            temporary.replace(path)
            return
        except PermissionError:
            time.sleep(0.01 * 2**attempt)
    temporary.replace(path)


def differences(stored: Any, asked: Any, path: str = "") -> Iterator[str]:
    """Yield, in words, each difference between two descriptions of a study."""
    if isinstance(stored, dict) and isinstance(asked, dict):
        for key in [key for key in stored | asked if key not in _NOT_COMPARED]:
            yield from differences(stored.get(key), asked.get(key), f"{path} {key}".strip())
    elif isinstance(stored, list) and isinstance(asked, list) and any(isinstance(x, dict) for x in stored):
        if len(stored) != len(asked):
            yield f"the number of {path} is {len(stored)} there and {len(asked)} here"
        for index, pair in enumerate(zip(stored, asked, strict=False)):
            # A cell is None if neither the manifest nor any piece describes it.
            yield from differences(*pair, f"{path}[{index}]" if len(stored) > 1 else "") if pair[0] is not None else ()
    elif path.endswith("probe") and stored is not None and asked is not None:
        stored, asked = np.array(stored, float), np.array(asked, float)
        if stored.shape != asked.shape or not np.allclose(stored, asked, rtol=1e-6, atol=0, equal_nan=True):
            yield "the sampler or the model's functions give other numbers"
    elif stored != asked:
        yield f"{path} is {stored} there and {asked} here"
