"""What a process keeps in memory of the code and values that it has made."""

import contextlib
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
_MOST = 1024
# One call needs a few programs at once, which stay however crowded the process is.
_FEWEST = 16


class MemoryCache:
    """Values by key, less those unused longest. A thread that needs one that is being made waits for it.

    While ``is_crowded()`` holds, the older half goes before a new value is made.
    """

    def __init__(self, is_crowded: Callable[[], bool] = lambda: False) -> None:
        self.is_crowded, self.lock = is_crowded, threading.Lock()
        self.slots = dict[Hashable, tuple[threading.Lock, list[Any]]]()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self.lock:
            if key not in self.slots:
                self._make_room()
            lock, held = self.slots[key] = self.slots.pop(key, (threading.Lock(), []))
        with lock:
            if not held:
                held.append(make())
            return held[0]

    def _make_room(self) -> None:
        while len(self.slots) >= _MOST or (len(self.slots) >= _FEWEST and self.is_crowded()):
            for key in list(self.slots)[: len(self.slots) // 2]:
                del self.slots[key]


def _most_mappings() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())


def has_many_mappings() -> bool:
    """A program takes up to thousands of memory mappings, and XLA aborts the process when Linux refuses one more."""
    with contextlib.suppress(OSError, ValueError):
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _most_mappings() // 2
    return False
