"""Handling of SIGTERM, with which schedulers stop a job: a study saves its work first, and then ends."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass

import jax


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
