"""The inspection of traced functions (jaxprs), and of the constants that they hold."""

import hashlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxbf._engine.plain import Footprint, Trace
from jaxbf._engine.settings import is_traced

# Inspection of traced functions (jaxprs).
#
# Choices that affect speed are based on what a trace shows, so models need not declare their cost.

# What XLA's CPU compiler can put inside one kernel.
_ELEMENTWISE = """
abs add and atan2 bitcast_convert_type broadcast_in_dim ceil clamp concatenate convert_element_type cos
custom_jvp_call div dynamic_slice eq exp expm1 floor gather ge gt integer_pow iota is_finite jit le log log1p
logistic lt max min mul ne neg not or pow reduce_and reduce_max reduce_min reduce_or reduce_precision reduce_sum
rem reshape round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin slice sqrt square
squeeze stack stop_gradient materialize sub tanh transpose unstack xor
"""
_SHORT_LOOP = 4


def _walk(value: Any) -> Iterator[Any]:
    """Yield the equations and constants of a jaxpr, and of those inside it."""
    if isinstance(value, tuple | list):
        for item in value:
            yield from _walk(item)
    elif isinstance(value, core.JaxprEqn):
        yield value
        yield from (atom.val for atom in value.invars if isinstance(atom, core.Literal))
        yield from _walk(list(value.params.values()))
    elif isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        yield from getattr(value, "consts", ())
        jaxpr = getattr(value, "jaxpr", value)
        yield from _walk(jaxpr.eqns)
        yield from (atom.val for atom in jaxpr.outvars if isinstance(atom, core.Literal))


def footprint(function: Callable[[Any], Any], example: Any) -> Footprint:
    return footprint_of(*jax.make_jaxpr(lambda argument: function(argument), return_shape=True)(example))


def footprint_of(jaxpr: Any, shapes: Any) -> Footprint:
    equations = [item for item in _walk(jaxpr) if isinstance(item, core.JaxprEqn)]
    sizes = (math.prod(getattr(result.aval, "shape", ())) for equation in equations for result in equation.outvars)
    is_elementwise = {equation.primitive.name for equation in equations} <= set(_ELEMENTWISE.split())
    return Footprint(shapes, max(sizes, default=1), is_elementwise)


def operations(jaxpr: Any) -> float:
    """Estimate how many values the function reads or computes, assuming that its while loops are short."""

    def of_equation(equation: Any) -> float:
        if inner := [
            part for part in jax.tree.leaves(equation.params) if isinstance(part, core.ClosedJaxpr | core.Jaxpr)
        ]:
            steps = _SHORT_LOOP if equation.primitive.name == "while" else equation.params.get("length", 1)
            return steps * sum(map(operations, inner))
        arrays = equation.invars if equation.primitive.name.startswith(("reduce", "dot")) else equation.outvars
        return max((math.prod(getattr(array.aval, "shape", ())) for array in arrays), default=0)

    return sum(map(of_equation, getattr(jaxpr, "jaxpr", jaxpr).eqns))


def digest(jaxpr: Any) -> str:
    """Return a hash that is equal only for jaxprs with the same operations on the same constants."""
    found = hashlib.sha256(str(jaxpr).encode())
    for item in _walk(jaxpr):
        if isinstance(item, core.JaxprEqn):
            # What a callback computes cannot be seen, so it is hashed by its identity.
            found.update(str(id(item.params["callback"])).encode() if "callback" in item.params else b"")
        elif not isinstance(item, jax.core.Tracer):
            is_key = jax.dtypes.issubdtype(jax.typeof(item).dtype, jax.dtypes.prng_key)
            found.update(np.asarray(jax.random.key_data(item) if is_key else item).tobytes())
    return found.hexdigest()


# Tracing a user's function so that its constants become arguments, and changing one needs no compilation.


def digest_of(function: Callable[..., Any], *examples: Any) -> str:
    return digest(jax.make_jaxpr(lambda *args: function(*args))(*examples))


def traced(function: Callable[..., Any], *examples: Any) -> tuple[list[Any], Trace]:
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    variables, numbers = list(closed.jaxpr.constvars), list(closed.consts)

    def lifted(atom: Any) -> Any:
        if not isinstance(atom, core.Literal):
            return atom
        variables.append(core.Var(atom.aval))
        numbers.append(np.asarray(atom.val, getattr(atom.aval, "dtype", None)))
        return variables[-1]

    def with_lifted(equation: Any) -> Any:
        # Exponents stay constants, so that XLA can turn a slow power into a product or a root.
        stop = 1 if equation.primitive.name == "pow" else len(equation.invars)
        return equation.replace(invars=[*map(lifted, equation.invars[:stop]), *equation.invars[stop:]])

    equations, results = list(map(with_lifted, closed.jaxpr.eqns)), list(map(lifted, closed.jaxpr.outvars))
    jaxpr = closed.jaxpr.replace(constvars=variables, eqns=equations, outvars=results)
    trace = Trace(digest(jaxpr), lambda numbers, leaves: jax.core.eval_jaxpr(jaxpr, numbers, *leaves), shapes)
    return list(map(_frozen, numbers)), trace


def _frozen(number: Any) -> Any:
    """Return a copy of a NumPy array, which the user could change in place. JAX arrays need no copy."""
    return number if isinstance(number, jax.Array) or is_traced(number) else np.array(number)
