"""Messages between the processes of a jax.distributed job. With a single process nothing is sent."""

import contextlib
import io
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxbf._errors import InputError, StorageError
from jaxbf._studies.pieces import Arrays
from jaxbf._studies.stored import storage

Message = tuple[dict[str, Any], Arrays]


def exchange(header: dict[str, Any], arrays: Arrays) -> list[Message]:
    """Send a message, and return those of all the processes in order. All must call this equally often."""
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
    lengths = _stacked(np.array(len(content)))
    # Few distinct lengths mean few compilations.
    padded = np.frombuffer(content.ljust(1 << int(lengths.max()).bit_length(), b"\0"), np.uint8)
    rows = _stacked(padded)
    return [storage.decode(io.BytesIO(row[:n].tobytes()), "A message") for row, n in zip(rows, lengths, strict=True)]


def _stacked(own: np.ndarray) -> np.ndarray:
    """Return the arrays of all the processes, gathered through one device of each.

    JAX's process_allgather would need the same number of devices on every host.
    """
    of_process = {device.process_index: device for device in reversed(jax.devices())}
    mesh = Mesh(np.array([of_process[process] for process in range(jax.process_count())]), ("hosts",))
    parts = jax.make_array_from_single_device_arrays(
        (mesh.size, *own.shape),
        NamedSharding(mesh, PartitionSpec("hosts")),
        [jax.device_put(own[None], of_process[jax.process_index()])],
    )
    return np.asarray(jax.jit(_same, out_shardings=NamedSharding(mesh, PartitionSpec()))(parts).addressable_data(0))


def _same(array: jax.Array) -> jax.Array:
    return array
