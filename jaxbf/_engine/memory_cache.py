"""The in-memory cache of compiled code and computed values."""

import contextlib
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
_MOST = 1024
# One call needs a few programs at once, so memory pressure evicts nothing from a cache smaller than this.
_FEWEST = 16


class MemoryCache:
    """A least-recently-used cache. A thread that needs a value that another is computing waits for it.

    While the cache is full or ``is_crowded()`` is true, the older half is evicted before a new value is computed.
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
    """Return whether the process uses more than half of the memory mappings that Linux allows.

    A program can take thousands of mappings, and XLA aborts the process when Linux refuses one more.
    """
    with contextlib.suppress(OSError, ValueError):
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _most_mappings() // 2
    return False
