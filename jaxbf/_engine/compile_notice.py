"""A notice that tells a waiting user that jaxbf is compiling."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

_PATIENCE = 2.0
# Compilations that follow each other within this many seconds are one wait.
_PAUSE = 1.0


def is_watched() -> bool:
    """Return whether standard error is a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class _Wait:
    def __init__(self) -> None:
        self.lock, self.active, self.began, self.ended, self.told = threading.Lock(), 0, 0.0, -_PAUSE, False

    def join(self) -> float:
        """Register a compilation, and return the seconds until the wait is long enough for the notice."""
        with self.lock:
            now = time.monotonic()
            if not self.active and now - self.ended >= _PAUSE:
                self.began, self.told = now, False
            self.active += 1
            return max(self.began + _PATIENCE - now, 0.0)

    def leave(self) -> None:
        with self.lock:
            self.active, self.ended = self.active - 1, time.monotonic()

    def tell(self) -> None:
        from tqdm import tqdm

        with self.lock:
            if not self.told:
                # Write through tqdm, so that a progress bar moves aside.
                tqdm.write("jaxbf: compiling. Later calls reuse this code.", sys.stderr)
            self.told = True


_WAIT = _Wait()


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Mark a compilation, and print the notice if a user has to wait long for it."""
    timer = threading.Timer(_WAIT.join(), _WAIT.tell)
    timer.daemon = True
    if is_watched():
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
        _WAIT.leave()
