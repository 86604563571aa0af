"""XLA's options for the CPU, each with its reason. An option that the installed JAX lacks is left out."""

import enum
import functools
from typing import Any

import jax

from jaxbf._engine.tuned.jaxprs import operations

# Up to this many operations on single values, code that is not optimised at all is fast enough.
_SLIGHT = 8_000_000


class Effort(enum.IntEnum):
    """How hard the compiler works on a program."""

    LEAST, QUICK, FULL = range(3)


# These suit a program that runs for about a millisecond even unoptimised. It compiles in a third of the time.
_LEAST = {
    "xla_backend_optimization_level": 0,
    # Splitting such code into more parts costs more to set up than parallel code generation saves.
    "xla_cpu_parallel_codegen_split_count": 2,
}
# These suit a program that takes less time to run than to compile.
_QUICK = {
    # The older emitters compile twice as fast, and their code is up to three times slower.
    "xla_cpu_use_fusion_emitters": False,
    # LLVM's costliest passes gain little on loops this plain.
    "xla_llvm_disable_expensive_passes": True,
}
_ALWAYS = {
    # If the user has changed these two for the whole process, that would make the long loops many times slower.
    "xla_backend_optimization_level": 3,
    "xla_cpu_use_fusion_emitters": True,
    # Library kernels for reductions cost more to enter than our short arrays take.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # XLA's default is 256 bits, also where the CPU has more.
    "xla_cpu_prefer_vector_width": 512,
}
# Studies keep every core busy with a batch of its own, so XLA's threads only get in the way.
_ONE_THREAD = {
    # Do not split loops, matrix products or code generation over threads.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    # Order the operations to reuse memory, and not to run side by side.
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}


def compiler_options(platform: str, program: Any, is_heavy: bool, runs_once: bool, one_thread: bool) -> dict[str, Any]:
    if platform != "cpu":
        return {}
    is_slight = runs_once and operations(program.jaxpr) <= _SLIGHT
    return _options(Effort.FULL if is_heavy else Effort.LEAST if is_slight else Effort.QUICK, one_thread)


@functools.cache
def _options(effort: Effort, one_thread: bool) -> dict[str, Any]:
    wanted = _ALWAYS | (_QUICK | _LEAST, _QUICK, {})[effort] | (_ONE_THREAD if one_thread else {})
    if _accepted(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if _accepted({name: value})}


def _accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True
