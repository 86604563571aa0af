"""What jaxbf asks of XLA directly: options, control over fusion, a scalar loop, and compiled code as bytes."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import xla_metadata
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxbf._engine import plain
from jaxbf._engine.tuned.jaxprs import operations

# XLA's options for the CPU, each with its reason. An option that the installed JAX lacks is left out.

# Up to this many operations on single values, code that is not optimised at all is fast enough.
_SLIGHT = 8_000_000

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
    effort = {} if is_heavy else _QUICK | _LEAST if is_slight else _QUICK
    return _available(**_ALWAYS | effort | (_ONE_THREAD if one_thread else {}))


@functools.cache
def _available(**wanted: Any) -> dict[str, Any]:
    if _accepted(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if _accepted({name: value})}


def _accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


# Control over how XLA's CPU compiler fuses and runs the hot loops. Other platforms see none of it.

if not hasattr(xla_metadata, "xla_metadata_call"):
    from jax.experimental import scheduling_groups as xla_metadata  # type: ignore[no-redef]

T = TypeVar("T")


def _not_inlined(function: Callable[..., Any], **attributes: str) -> Callable[..., Any]:
    """Return the function as a call that XLA's CPU compiler keeps apart from the code around it."""
    return xla_metadata.xla_metadata_call(function, inlineable="false", **attributes)  # type: ignore[attr-defined]


def by_platform(name: str, shapes: Callable[..., Any], on_cpu: Callable[..., Any], other: Callable[..., Any]) -> Any:
    """Return a primitive that runs ``on_cpu`` on a CPU and ``other`` elsewhere. ``shapes`` gives its result types.

    The choice is made when the program is lowered, so a program that is exported for a GPU gets the GPU's code.
    """
    primitive = core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_abstract_eval(shapes)
    primitive.def_impl(lambda *args, **params: jax.jit(lambda *args: primitive.bind(*args, **params))(*args))
    mlir.register_lowering(primitive, mlir.lower_fun(other))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu), platform="cpu")
    return primitive


def _through_call(*values: Any) -> Any:
    """Pass the values through a call that is not inlined. XLA would fuse through an optimisation barrier on a CPU."""
    return _not_inlined(lambda *values: values)(*values)


_materialize = by_platform("materialize", lambda *values: values, _through_call, lambda *values: values)
_materialize.def_impl(lambda *values: values)
batching.primitive_batchers[_materialize] = lambda values, axes: (_materialize.bind(*values), axes)


def _materialize_jvp(values: Any, tangents: Any) -> tuple[Any, Any]:
    moving = [tangent for tangent in tangents if type(tangent) is not ad.Zero]
    found = iter(_materialize.bind(*moving))
    return _materialize.bind(*values), [tangent if type(tangent) is ad.Zero else next(found) for tangent in tangents]


ad.primitive_jvps[_materialize] = _materialize_jvp
ad.primitive_transposes[_materialize] = lambda cotangents, *_: cotangents


def materialize(values: T) -> T:
    """Return the values behind a fusion barrier, so that XLA computes them once and not in every loop."""
    leaves, structure = jax.tree.flatten(values)
    return jax.tree.unflatten(structure, _materialize.bind(*map(jnp.asarray, leaves)))


def as_one_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """Return the function in a form that a CPU compiles as one piece of machine code.

    XLA's runtime otherwise dispatches each operation in a loop, which costs more than a tile of 64 values. The
    function may hold loops and elementwise operations, but no sort, scatter or library call. It must
    use all its arguments, which it can then update in place.
    """

    def call(*args: Any) -> T:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)

        traced = [const if isinstance(const, jax.core.Tracer) else None for const in closed.consts]

        def body(traced: list[Any], leaves: list[Any]) -> Any:
            consts = [const if own is None else own for const, own in zip(closed.consts, traced, strict=True)]
            return jax.core.eval_jaxpr(closed.jaxpr, consts, *leaves), traced

        # XLA aborts if it finds an input unused. So those from the closure are handed back too, and a barrier
        # keeps it from putting constants in their place.
        inputs = lax.optimization_barrier((traced, jax.tree.leaves(args)))
        found = _not_inlined(body, xla_cpu_small_call="true")(*inputs)
        return jax.tree.unflatten(jax.tree.structure(shapes), lax.optimization_barrier(found)[0])

    return call


# Stream compaction by a scalar loop on a CPU, where a scatter is slow.


def _in_turn(buffer: Array, count: Array, below: Array, values: Array, low: Array, high: Array) -> tuple[Array, ...]:
    """Append on a CPU. Vector code marks the values in range in bit masks, and a scalar loop visits only those."""
    unsigned, bits = f"uint{8 * values.dtype.itemsize}", math.gcd(values.shape[-1], 64)
    inside = (values - low[..., None]).astype(unsigned) <= (high - low)[..., None].astype(unsigned)
    marks = jnp.where(inside.reshape(*count.shape, -1, bits), np.uint64(1) << np.arange(bits, dtype=np.uint64), 0)
    under, ones = (values < low[..., None]).astype(jnp.int64).reshape(marks.shape), (1,) * values.ndim
    # XLA vectorises a reduction of several arrays, but splits a reduction of one array into slow windows.
    words, under = lax.reduce(
        (marks, under), (np.uint64(0), np.int64(0)), lambda a, b: (a[0] | b[0], a[1] + b[1]), (values.ndim,)
    )
    read = functools.partial(lax.dynamic_slice, allow_negative_indices=False)
    write = functools.partial(lax.dynamic_update_slice, allow_negative_indices=False)

    def one_word(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        *row, column = (
            lax.rem(lax.div(number, math.prod(words.shape[axis + 1 :])), n) for axis, n in enumerate(words.shape)
        )

        def append(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            buffer, filled, word = state
            place = column * bits + lax.population_count((word - 1) & ~word).astype(jnp.int64)
            return write(buffer, read(values, (*row, place), ones), (*row, filled)), filled + 1, word & (word - 1)

        start = state[0], read(state[1], row, ones[1:]).reshape(()), read(words, (*row, column), ones).reshape(())
        buffer, filled, _ = lax.while_loop(lambda state: state[2] != 0, append, start)
        return buffer, write(state[1], filled.reshape(ones[1:]), row)

    return *lax.fori_loop(jnp.int64(0), jnp.int64(words.size), one_word, (buffer, count)), below + under.sum(-1)


def _as_more_rows(args: Any, axes: Any) -> tuple[Any, Any]:
    return _keep.bind(*jax.vmap(lambda *args: args, tuple(axes))(*args)), (0, 0, 0)


_keep = by_platform("keep", lambda *args: args[:3], as_one_kernel(_in_turn), plain.append_within)
batching.primitive_batchers[_keep] = _as_more_rows
append_within = _keep.bind


# Compiled code as bytes, for the cache on disk.

serialized = serialize


def deserialized(code: Any, devices: Any) -> Any:
    content, arguments, results = code
    return deserialize_and_load(content, arguments, results, backend=devices[0].client, execution_devices=list(devices))
