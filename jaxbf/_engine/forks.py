"""A guard against computing in a forked child, where JAX would wait for ever for threads that were not copied.

This module does not import JAX, so that `import jaxbf` can install the guard without loading JAX.
"""

import os
import sys

_has_lost_threads = False


def watch() -> None:
    """Register a hook that records, in a forked child, whether JAX had already started."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)


def _note_fork() -> None:
    global _has_lost_threads
    # The threads start with the first backend. Every public way to ask for one would start it.
    _has_lost_threads = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def require_threads() -> None:
    """Raise RuntimeError if this process was forked after JAX had started."""
    if _has_lost_threads:
        raise RuntimeError(
            "This process was forked after JAX had started, so JAX would hang in it. Start workers with spawn: "
            'multiprocessing.get_context("spawn").Pool(), or '
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")). '
            "simulate() needs no pool to use every core."
        )
