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

import jaxbf
from jaxbf._catalogue import CLASSES
from jaxbf._errors import StorageError
from jaxbf._factors.availability import INTRINSIC
from jaxbf._studies.design import describe_picks
from jaxbf._studies.tallies import COMPARED, OUTCOMES, SUMS, Arrays, Scoring, extra_tallies, plain_outcomes, tally
from jaxbf._studies.truths.drawing import Law, family_name, several_true

FORMAT = 3
# These keys of a study's description change how results are shown, or follow from the others.
_NOT_COMPARED = "true", "grid", "labels", "picks", "null", "holds", "code"
_LIMITS = "max_training_samples", "subset_size"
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
        for key in [key for key in stored | asked if key not in (*_NOT_COMPARED, *_LIMITS)]:
            yield from differences(stored.get(key), asked.get(key), f"{path} {key}".strip())
        if isinstance(stored.get("cells"), list) and isinstance(asked.get("cells"), list):
            yield from dict.fromkeys(_other_limits(stored, asked))
    elif isinstance(stored, list) and isinstance(asked, list) and any(isinstance(x, dict) for x in stored):
        if len(stored) != len(asked):
            yield f"the number of {path} is {len(stored)} there and {len(asked)} here"
        for index, pair in enumerate(zip(stored, asked, strict=False)):
            # A cell is None if neither the manifest nor any piece describes it.
            yield from differences(*pair, f"{path}[{index}]" if len(stored) > 1 else "") if pair[0] is not None else ()
    elif path.endswith("probe") and stored is not None and asked is not None:
        if not is_same_probe(stored, asked):
            yield "the sampler or the model's functions give other numbers"
    elif stored != asked:
        yield f"{path} is {stored} there and {asked} here"


def is_same_probe(stored: list[float | None], found: list[float | None]) -> bool:
    one, other = np.array(stored, float), np.array(found, float)
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-6, atol=0, equal_nan=True)


def _other_limits(stored: dict[str, Any], asked: dict[str, Any]) -> Iterator[str]:
    """Yield the differences in the limits on training samples, in the cells whose methods use them."""
    for there, here in zip(stored["cells"], asked["cells"], strict=False):
        if there is not None and here is not None and set((asked | here)["methods"]) & set(INTRINSIC):
            for key in _LIMITS:
                yield from differences((stored | there).get(key), (asked | here).get(key), key)


# Bringing what formats 1 and 2 stored up to the current format.


def described_cells(study: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the description of each cell, with the keys that it takes from the study."""
    shared = {key: value for key, value in study.items() if key != "cells"}
    return [shared | cell | ({} if "picks" in cell else _picks(shared | cell)) for cell in study["cells"]]


def _model(cell: dict[str, Any]) -> Any:
    """Return the cell's model, set up again, or None if it is not built in."""
    if cell["model"] not in CLASSES.values():
        return None
    fields = {name: value for name, value in cell["model_parameters"][0].items() if not name.startswith("_")}
    fields |= {name: fields[name].split("; ") for name in ("constraints", "groups") if name in fields}
    slopes = len(cell["parameters"].get("slopes", ())) or None
    try:
        names = [str(group + 1) for group in range(len(cell["sizes"]))]
        return getattr(jaxbf, cell["model"])(**fields).for_groups(names, slopes)
    except (TypeError, ValueError):
        return None


def _picks(cell: dict[str, Any]) -> dict[str, Any]:
    """Return what the classical tests pick. Format 1 does not say, so a built-in model is asked."""
    if (model := _model(cell)) is None:
        return {"picks": [[None] * 3] * len(cell["tests"]), "null": None}
    return describe_picks(model, cell["tests"], 0, len(cell["prior"]))


def with_several_true(study: dict[str, Any], version: int) -> dict[str, Any]:
    """Return the description with the key "holds", which formats 1 and 2 lack."""

    def holds(cell: dict[str, Any]) -> dict[str, Any]:
        if len(cell["prior"]) < 3 or not family_name(cell) or (model := _model(cell)) is None:
            return {}
        law = Law.of(cell)
        found = several_true([model] * len(cell["true"]), None if law.priors else law.family._as_assumed(law.values))
        # A true hypothesis that the user named stays the only one.
        return {"holds": found} if found and cell["true"][0] is not None and found[0][cell["true"][0]] else {}

    return study if version >= 3 else study | {"cells": [cell | holds(study | cell) for cell in study["cells"]]}


def upgraded(arrays: Arrays, cell: dict[str, Any], version: int) -> Arrays:
    """Return a piece of this format with the arrays that its cell has today. What it did not record is NaN."""
    arrays = _with_all_arrays(arrays, cell)
    if version < 3:
        below = np.tril_indices(len(cell["prior"]), -1)
        arrays |= {name: arrays[name][..., *below] for name in ("log_bf", "error") if name in arrays}
    if version >= 3 or "holds" not in cell:
        return arrays
    # These formats counted evidence for one true hypothesis over another as misleading.
    if "log_bf" in arrays:
        return arrays | tally(arrays, Scoring.of(cell), extra_tallies(cell))
    for name, at in (("sums", (SUMS.index("beaten"),)), ("outcomes", (OUTCOMES.index("beaten"), slice(None)))):
        if name in arrays:
            arrays[name][..., *at] = np.nan
    return arrays


def _with_all_arrays(arrays: Arrays, cell: dict[str, Any]) -> Arrays:
    extra, added = extra_tallies(cell), {}
    if "pvalue" in arrays and "statistic" not in arrays:
        added["statistic"] = np.full_like(arrays["pvalue"], np.nan)
    if "outcomes" in extra and "outcomes" not in arrays:
        added["outcomes"] = plain_outcomes(arrays, cell)
    if "differences" in extra and "differences" not in arrays:
        (models, factors, hypotheses, _), tests = arrays["sums"].shape, len(cell["tests"])
        pairs = (factors + tests) * (factors + tests - 1) // 2
        added["differences"] = np.full((models, pairs, hypotheses, COMPARED, 2), np.nan)
        added["pairs"] = np.full((models, pairs), np.nan)
    return arrays | added
