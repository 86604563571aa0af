"""Control over how XLA's CPU compiler fuses and runs the hot loops. Other platforms see none of it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental import xla_metadata
from jax.extend import core
from jax.interpreters import ad, batching, mlir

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
