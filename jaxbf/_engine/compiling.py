"""Functions that are compiled once, and then reused from memory or, in later processes, from the disk cache."""

import contextlib
import functools
import inspect
import sys
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import numpy as np

from jaxbf._engine import caches
from jaxbf._engine.caches import MemoryCache, has_many_mappings
from jaxbf._engine.forks import require_threads
from jaxbf._engine.gate import compiler_options, deserialized, serialized, traced
from jaxbf._engine.plain import Trace
from jaxbf._engine.settings import (
    code_settings,
    default_device,
    in_own_settings,
    is_traced,
    own_settings,
    with_callers_settings,
)

T = TypeVar("T")
# With this many values in one data set, faster code repays the slower compiler.
_LARGE = 20_000
_programs = MemoryCache(has_many_mappings)


class CachedJit:
    """A `jax.jit` whose compiled code is also cached on disk. Under a user's transformation it is an ordinary jit.

    The arguments named in ``static`` and the pytree structure of the others form the cache key, so both need a ``repr``
    that tells different values apart. A static argument named ``devices`` says where a sharded function runs.

    ``is_heavy`` takes the function's arguments, and returns whether the work is long enough to repay full optimisation.
    ``runs_once`` marks a function that runs once for each result and has only short loops. Such a function is not
    optimised at all if it has few operations.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *static: str,
        is_heavy: Callable[..., bool] = lambda *_: False,
        runs_once: bool = False,
    ) -> None:
        self.function, self.is_heavy, self.runs_once = in_own_settings(function), is_heavy, runs_once
        self.name = f"{function.__module__}.{function.__name__}"
        self.parameters = list(inspect.signature(function).parameters)
        self.static, self.nested = static, jax.jit(self.function, static_argnames=static)

    def __call__(self, *args: Any) -> Any:
        require_threads()
        if under_transformation(args):
            return self.nested(*args)
        compiled, leaves = self._ready(args)
        return compiled(*leaves)

    def for_each(self, *args: Any) -> list[Any]:
        """Return the result for each item of the last argument, a list of untraced values with equal shapes."""
        require_threads()
        compiled, leaves = self._ready((*args[:-1], args[-1][0]))
        shared = leaves[: -len(jax.tree.leaves(args[-1][0]))]
        return [compiled(*shared, *jax.tree.leaves(last)) for last in args[-1]]

    def _ready(self, args: tuple[Any, ...]) -> tuple[Any, list[Any]]:
        """Return the compiled code for these arguments, and the leaves that it takes."""
        # Parameters beyond the arguments keep their defaults.
        dynamic = dict(zip(self.parameters[: len(args)], args, strict=True))
        static = {name: dynamic.pop(name) for name in self.static}
        leaves, structure = jax.tree.flatten(dynamic)
        leaves = [leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for leaf in leaves]
        devices = static.get("devices") or (default_device(),)
        key = (*static.values(), structure, *((leaf.shape, leaf.dtype) for leaf in leaves), devices, code_settings())

        def flat(*leaves: Any) -> Any:
            return self.function(**static, **jax.tree.unflatten(structure, leaves))

        def load_or_compile() -> Any:
            kinds = devices[0].device_kind, devices[0].client.platform_version
            text = f"{self.name} {key} {kinds}"
            is_batch = "devices" in static
            is_heavy = self.is_heavy(*args) or (not is_batch and any(leaf.size >= _LARGE for leaf in leaves))
            return _load(text, devices) or self._compile(flat, leaves, text, devices, is_heavy, is_batch)

        return _programs.get((self, key), load_or_compile), leaves

    def _compile(
        self, flat: Callable[..., Any], leaves: list[Any], key: str, devices: Any, is_heavy: bool, is_batch: bool
    ) -> Any:
        with _WAIT.compiling():
            flat.__name__ = self.function.__name__
            traced = jax.jit(flat).trace(*leaves)
            lowered = traced.lower()
            compiled = lowered.compile(
                compiler_options(devices[0].platform, traced, is_heavy, self.runs_once, is_batch)
            )
        # Code that came from JAX's own cache loses its kernels when it is stored again. Once that cache is in use,
        # JAX goes on with it even if it is switched off, so the folder alone decides.
        if jax.config.values["jax_compilation_cache_dir"]:
            return compiled
        # The interface is experimental, and refuses some programs, such as those that call back into Python.
        with contextlib.suppress(Exception):
            if caches.folder() and (code := serialized(compiled)) and "callback" not in (text := lowered.as_text()):
                caches.save(key, (code, "_ffi" in text))
        return compiled


def _load(key: str, devices: Any) -> Any:
    with contextlib.suppress(Exception):
        code, calls_library = caches.load(key)
        if calls_library:
            # JAX initialises LAPACK only when it lowers a call to it. Before that, a loaded program crashes.
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
        return deserialized(code, devices)
    return None


def disk_cached(function: Callable[..., T]) -> Callable[..., T]:
    """Wrap a function so that its result is cached in memory and on disk.

    The result must be a plain value. The arguments' ``repr`` is the cache key, so they must be plain values or pytree
    definitions.
    """
    held = MemoryCache()

    @functools.wraps(function)
    def call(*args: Hashable) -> T:
        def load_or_compute() -> T:
            if (value := caches.load(key := f"{function.__module__}.{function.__name__} {args}")) is None:
                caches.save(key, value := function(*args))
            return value

        return held.get(args, load_or_compute)

    return call


@functools.cache
def _zero() -> jax.Array:
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.float32(0))


def under_transformation(arguments: Any) -> bool:
    """Return whether the caller runs under a JAX transformation, such as jit, vmap or grad.

    It also detects a jit whose tracers are not among ``arguments``, because every operation there gives a tracer.
    """
    return is_traced(arguments) or is_traced(jax.lax.stop_gradient(_zero()))


def side_by_side(first: Callable[[], Any], second: Callable[[], Any], threads: bool) -> tuple[Any, Any]:
    """Return the results of both functions.

    With ``threads`` they run concurrently, so that their compilations overlap. They must then use no traced values.
    """
    if not threads:
        return first(), second()
    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(with_callers_settings(first))
        other = second()
        return pending.result(), other


# A notice that tells a waiting user that jaxbf is compiling.

_PATIENCE = 2.0
# Compilations that follow each other within this many seconds are one wait.
_PAUSE = 1.0


def is_watched() -> bool:
    """Return whether standard error is a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class _Wait:
    def __init__(self) -> None:
        self.lock, self.active, self.began, self.ended, self.told = threading.Lock(), 0, 0.0, -_PAUSE, False

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """Mark a compilation, and print the notice if a user has to wait long for it."""
        with self.lock:
            now = time.monotonic()
            if not self.active and now - self.ended >= _PAUSE:
                self.began, self.told = now, False
            self.active += 1
            timer = threading.Timer(max(self.began + _PATIENCE - now, 0.0), self.tell)
        timer.daemon = True
        if is_watched():
            timer.start()
        try:
            yield
        finally:
            timer.cancel()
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


# Tracing a user's function with the current values of everything that it reads.
#
# JAX caches a trace by the function's identity, so a global that the function reads would keep its first value.
# `capture` traces it afresh each time, and what it traces to selects the compiled code.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Captured:
    """A traced function as a pytree. It can be called with arguments of the types that it was traced for."""

    numbers: list[Any]
    trace: Trace = field(metadata={"static": True})
    result: Any = field(metadata={"static": True})
    differentiable: tuple[bool, ...] = field(metadata={"static": True})

    def structure(self) -> Any:
        """Return the structure of the function's result, with 0 for each array."""
        return self.result.unflatten([0] * self.result.num_leaves)

    def shapes(self) -> Any:
        """Return the structure of the function's result, with the shape and type of each array."""
        return self.trace.shapes

    def __call__(self, *args: Any) -> Any:
        numbers = [
            number if differentiable else jax.lax.stop_gradient(number)
            for number, differentiable in zip(self.numbers, self.differentiable, strict=True)
        ]
        return self.result.unflatten(self.trace.run(numbers, jax.tree.leaves(args)))


def capture(function: Callable[..., Any], *examples: Any) -> Captured:
    """Trace the function for arguments like ``examples``, and separate its constants from its operations."""
    with own_settings():
        numbers, trace = traced(function, *examples)
    return Captured(numbers, trace, jax.tree.structure(trace.shapes), tuple(map(is_traced, numbers)))
