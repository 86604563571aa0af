"""Running all the replicates of a design on every core, device and host, and resuming from a checkpoint."""

import collections
import contextlib
import io
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from jaxbf._engine.batches import Hardware, find_hardware
from jaxbf._engine.compiling import is_watched
from jaxbf._engine.settings import with_callers_settings
from jaxbf._errors import InputError, StorageError
from jaxbf._studies import storage
from jaxbf._studies.checkpoint import Piece, Span, fill, gaps, stored_pieces, writing
from jaxbf._studies.design import Design
from jaxbf._studies.results.redrawing import code_digest, probe
from jaxbf._studies.results.study import Study
from jaxbf._studies.running.scenario_runner import ScenarioRunner
from jaxbf._studies.tallies import Arrays, joined


def run(
    design: Design,
    replicates: int,
    *,
    memory: int | None = None,
    batch: int | None = None,
    folder: Path | None = None,
    progress: bool | None = False,
) -> Study:
    """Compute the replicates that the checkpoint lacks, and return the study.

    Only process 0 touches the checkpoint, but every process returns the whole result.
    """
    study, hardware, is_first = design.describe(), find_hardware(memory), jax.process_index() == 0
    if folder is not None:
        for described, cell in zip(study["cells"], design.cells, strict=True):
            described |= {"probe": probe(cell), "code": code_digest(cell)}
    kernels = [ScenarioRunner(design, cell, hardware, batch) for cell in design.cells]
    results: list[Arrays] = [{} for _ in kernels]

    def whole(span: Span) -> Arrays:
        return joined([kernels[span.cell](start, stop) for _, start, stop in span.parts(kernels[span.cell].step)])

    def own_share(span: Span) -> Arrays:
        start, stop = (
            span.start + (span.stop - span.start) * process // jax.process_count()
            for process in (jax.process_index(), jax.process_index() + 1)
        )
        return kernels[span.cell](start, stop)

    with deferred(folder is not None) as ending:
        steps = _agree(
            study | {"replicates": replicates}, [_step(k, replicates, len(kernels), hardware, batch) for k in kernels]
        )
        with failing_together(), contextlib.ExitStack() as stack:
            checkpoint = stack.enter_context(writing(folder, study, whole)) if folder and is_first else None
            done = []
            for span, arrays in _shared(stored_pieces(checkpoint.folder, study, replicates) if checkpoint else ()):
                fill(results, span, arrays, replicates)
                done.append(span)
            resumed = sum(span.stop - span.start for span in done)
            bar = stack.enter_context(_progress_bar(is_first and progress, len(kernels) * replicates, resumed))
            missing = gaps(done, len(kernels), replicates)
            spans = (span for gap in missing for span in gap.parts(steps[gap.cell] * jax.process_count()))
            shares = _in_order(with_callers_settings(own_share), spans, hardware.workers)
            for span, share in stack.enter_context(contextlib.closing(shares)):
                messages = exchange({"ending": ending.asked}, share)
                arrays = joined([part for _, part in messages])
                fill(results, span, arrays, replicates)
                if checkpoint:
                    checkpoint.add(span, arrays)
                bar.update(span.stop - span.start)
                if any(header["ending"] for header, _ in messages):
                    ending.asked = True
                    break
        # Nobody leaves before the checkpoint is written and free, since JAX aborts the others when one does.
        if any(header["ending"] for header, _ in exchange({"ending": ending.asked}, {})):
            ending.asked = True
    return Study(study, replicates, results, [cell.stream for cell in design.cells])


def _step(kernel: ScenarioRunner, replicates: int, cells: int, hardware: Hardware, batch: int | None) -> int:
    """Return the number of replicates in one call. On a CPU, even a small study is shared among all the workers."""
    most, calls = kernel.step * len(hardware.devices), -(-hardware.workers // cells)
    return most if batch or not hardware.is_cpu else min(most, max(-(-replicates // calls), 16))


def _progress_bar(progress: bool | None, total: int, initial: int) -> tqdm:
    """Return a progress bar. By default it appears after a second, and only in a terminal or a notebook."""
    shown = is_watched() if progress is None else progress
    return tqdm(
        total=total,
        initial=initial,
        unit=" replicates",
        unit_scale=total >= 10**5,
        disable=not shown,
        leave=False,
        delay=progress is None,
    )


def _agree(study: dict[str, Any], steps: list[int]) -> list[int]:
    """Check that all the processes run the same study, and return for each cell the smallest of their batch sizes."""
    headers = [header for header, _ in exchange({"study": study, "steps": steps}, {})]
    for process, header in enumerate(headers):
        if found := list(storage.differences(header["study"], headers[0]["study"])):
            raise InputError(
                f"Process {process} runs another study than process 0 ({found[0]}); make the same call in all."
            )
    return [min(column) for column in zip(*(header["steps"] for header in headers), strict=True)]


def _shared(pieces: Iterable[Piece]) -> Iterator[Piece]:
    """Yield process 0's pieces on every process."""
    remaining = iter(pieces)
    while True:
        span, arrays = next(remaining, (None, {}))
        header, arrays = exchange({"span": span}, arrays)[0]
        if header["span"] is None:
            return
        yield Span(*header["span"]), arrays


def _in_order(function: Callable[[Span], Arrays], spans: Iterable[Span], workers: int) -> Generator[Piece, None, None]:
    """Yield each span with its result, in order, computed by a pool of threads.

    Only a few spans are submitted ahead, so that memory does not grow with the study.
    """
    pool, waiting = ThreadPoolExecutor(workers), collections.deque[tuple[Span, Future]]()
    try:
        for span in spans:
            waiting.append((span, pool.submit(function, span)))
            if len(waiting) > 2 * workers:
                span, future = waiting.popleft()
                yield span, future.result()
        yield from ((span, future.result()) for span, future in waiting)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


# Messages between the processes of a jax.distributed job. With a single process nothing is sent.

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


# Handling of SIGTERM, with which schedulers stop a job: a study saves its work first, and then ends.


@dataclass
class Termination:
    asked: bool = False


@contextlib.contextmanager
def deferred(has_checkpoint: bool) -> Iterator[Termination]:
    """Put off SIGTERM until the ``with`` block is left, and then end the process. A user's own handler is kept."""
    termination, is_alone = Termination(), jax.process_count() == 1
    # jax.distributed swallows the signal with a handler in C++, where Python still reports the default.
    is_needed = has_checkpoint or jax.distributed.is_initialized()
    is_free = threading.current_thread() is threading.main_thread() and (
        signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    )

    def handle(*_: object) -> None:
        is_first, termination.asked = not termination.asked, True
        # Hosts must leave together, after an exchange, or the others would wait in it.
        if is_first and is_alone:
            raise SystemExit(128 + signal.SIGTERM)

    try:
        if is_needed and is_free:
            signal.signal(signal.SIGTERM, handle)
        yield termination
    except SystemExit:
        if not termination.asked:
            raise
    finally:
        if is_needed and is_free:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if termination.asked:
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(AttributeError, OSError, ValueError):
                stream.flush()
        # Raise the signal again, since an ordinary exit would wait for threads that compile. The exit below is for
        # a container's first process, which the signal does not end.
        if is_free:
            signal.raise_signal(signal.SIGTERM)
        raise SystemExit(128 + signal.SIGTERM)
