"""What the processes of a jax.distributed job tell each other. With one process all of it is free."""

import contextlib
import io
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxbf._errors import InputError, StorageError
from jaxbf._studies import storage
from jaxbf._studies.pieces import Arrays

Message = tuple[dict[str, Any], Arrays]


def exchange(header: dict[str, Any], arrays: Arrays) -> list[Message]:
    """Every process's message, in order. All must call this equally often."""
    if jax.process_count() == 1:
        return [(header, arrays)]
    messages = _all_gathered(storage.encode(header, arrays))
    for process, (other, _) in enumerate(messages):
        if "failure" in other:
            raise _RelayedError(f"Process {process} stopped the study: {other['failure']}")
    return messages


class _RelayedError(StorageError):
    """Another process has failed, and has told all the others."""


@contextlib.contextmanager
def failing_together() -> Iterator[None]:
    """Pass this process's error on, so that the others do not wait for it."""
    try:
        yield
    except (InputError, StorageError) as error:
        if jax.process_count() > 1 and not isinstance(error, _RelayedError):
            _all_gathered(storage.encode({"failure": str(error)}, {}))
        raise


def _all_gathered(content: bytes) -> list[Message]:
    lengths = multihost_utils.process_allgather(np.array([len(content)]), tiled=True)
    # Few distinct lengths mean few compilations.
    padded = np.frombuffer(content.ljust(1 << int(lengths.max()).bit_length(), b"\0"), np.uint8)
    rows = multihost_utils.process_allgather(padded[None], tiled=True)
    return [storage.decode(io.BytesIO(row[:n].tobytes()), "A message") for row, n in zip(rows, lengths, strict=True)]
