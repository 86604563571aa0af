"""How the stages are compiled when jaxbf, and not the caller, owns the outermost jit."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxbf._numerics.precision import is_traced

# These halve the time to compile on CPU. They are hints: a JAX that lacks one does without.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}
# With this many values, faster code repays the slower compiler.
_LARGE = 20_000
# Studies keep every core busy with a batch of its own, so XLA's threads only get in the way.
_ONE_THREAD = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}


@functools.cache
def compiler_options(one_thread: bool = False, quick: bool = True) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    wanted = (_QUICK if quick else {}) | (_ONE_THREAD if one_thread else {})
    if _accepted(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if _accepted({name: value})}


def _accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _zero() -> jax.Array:
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.float32(0))


def under_transformation(arguments: Any) -> bool:
    """Also true inside a jit whose arguments did not reach us, where every operation gives a tracer."""
    return is_traced(arguments) or is_traced(jax.lax.stop_gradient(_zero()))


def staged(function: Callable[..., Any], *static: str, quick: bool = True) -> Callable[..., Any]:
    """`jax.jit`, with the options that only an outermost jit may have."""
    nested, lock = jax.jit(function, static_argnames=static), threading.RLock()

    @functools.cache
    def outermost(quick: bool) -> Callable[..., Any]:
        return jax.jit(function, static_argnames=static, compiler_options=compiler_options(quick=quick))

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if under_transformation(args):
            return nested(*args)
        # A second thread waits for the first one's compilation, where JAX would trace twice.
        with lock:
            is_small = all(np.size(leaf) < _LARGE for leaf in jax.tree.leaves(args))
            return outermost(quick and is_small)(*args)

    return call


def side_by_side(first: Callable[[], Any], second: Callable[[], Any], threads: bool) -> tuple[Any, Any]:
    """Two results. With ``threads`` their compilations overlap, which needs concrete arguments."""
    if not threads:
        return first(), second()
    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(jax.enable_x64(True)(first))
        other = second()
        return pending.result(), other
