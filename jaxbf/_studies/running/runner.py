"""Running all the replicates of a design on every core, device and host, and resuming from a checkpoint."""

import collections
import contextlib
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
from tqdm import tqdm

from jaxbf._engine.batches import Hardware
from jaxbf._engine.compile_notice import is_watched
from jaxbf._engine.settings import with_callers_settings
from jaxbf._errors import InputError
from jaxbf._studies.design import Design
from jaxbf._studies.pieces import Arrays, Piece, Results, Span, gaps, joined
from jaxbf._studies.running import hosts, termination
from jaxbf._studies.running.scenario_runner import ScenarioRunner
from jaxbf._studies.stored import storage
from jaxbf._studies.stored.checkpoint import Checkpoint, stored_pieces


def run(
    design: Design,
    study: dict[str, Any],
    replicates: int,
    hardware: Hardware,
    batch: int | None = None,
    folder: Path | None = None,
    progress: bool | None = False,
) -> list[Arrays]:
    """Compute the replicates that the checkpoint lacks, and return the arrays of each cell.

    Only process 0 touches the checkpoint, but every process returns the whole result.
    """
    kernels = [ScenarioRunner(design, cell, hardware, batch) for cell in design.cells]
    results, is_first = Results(len(kernels), replicates), jax.process_index() == 0
    with termination.deferred(folder is not None) as ending, contextlib.ExitStack() as stack:
        steps = _agree(
            study | {"replicates": replicates}, [_step(k, replicates, len(kernels), hardware, batch) for k in kernels]
        )
        stack.enter_context(hosts.failing_together())
        checkpoint = stack.enter_context(Checkpoint(folder, study)) if folder and is_first else None
        if checkpoint:
            checkpoint.require_same_code(lambda span: _whole(kernels[span.cell], span))
        done = []
        for piece in _shared(stored_pieces(checkpoint.folder, study, replicates) if checkpoint else ()):
            results.add(piece)
            done.append(piece.span)
        resumed = sum(span.stop - span.start for span in done)
        bar = stack.enter_context(progress_bar(progress if is_first else False, len(kernels) * replicates, resumed))

        def own_share(span: Span) -> Arrays:
            start, stop = (
                span.start + (span.stop - span.start) * process // jax.process_count()
                for process in (jax.process_index(), jax.process_index() + 1)
            )
            return kernels[span.cell](start, stop)

        spans = (
            Span(gap.cell, start, min(start + step, gap.stop))
            for gap in gaps(done, len(kernels), replicates)
            for step in [steps[gap.cell] * jax.process_count()]
            for start in range(gap.start, gap.stop, step)
        )
        for span, arrays in stack.enter_context(
            contextlib.closing(_in_order(with_callers_settings(own_share), spans, hardware.workers))
        ):
            messages = hosts.exchange({"ending": ending.asked}, arrays)
            piece = Piece(span, joined([part for _, part in messages]))
            results.add(piece)
            if checkpoint:
                checkpoint.add(piece)
            bar.update(span.stop - span.start)
            if any(header["ending"] for header, _ in messages):
                ending.asked = True
                break
        if checkpoint:
            checkpoint.close()
        # Nobody leaves before the checkpoint is written and free, since JAX aborts the others when one does.
        if any(header["ending"] for header, _ in hosts.exchange({"ending": ending.asked}, {})):
            ending.asked = True
    return results.arrays


def _whole(kernel: ScenarioRunner, span: Span) -> Arrays:
    starts = range(span.start, span.stop, kernel.step)
    return joined([kernel(start, min(start + kernel.step, span.stop)) for start in starts])


def _step(kernel: ScenarioRunner, replicates: int, cells: int, hardware: Hardware, batch: int | None) -> int:
    """Return the number of replicates in one call. On a CPU, even a small study is shared among all the workers."""
    most, calls = kernel.step * len(hardware.devices), -(-hardware.workers // cells)
    return most if batch or not hardware.is_cpu else min(most, max(-(-replicates // calls), 16))


def progress_bar(progress: bool | None, total: int, initial: int = 0) -> tqdm:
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
    headers = [header for header, _ in hosts.exchange({"study": study, "steps": steps}, {})]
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
        header, arrays = hosts.exchange({"span": span}, arrays)[0]
        if header["span"] is None:
            return
        yield Piece(Span(*header["span"]), arrays)


def _in_order(
    function: Callable[[Span], Arrays], spans: Iterable[Span], workers: int
) -> Generator[tuple[Span, Arrays], None, None]:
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
