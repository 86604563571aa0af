"""Tracing a user's function with the current values of everything that it reads.

JAX caches a trace by the function's identity, so a global that the function reads would keep its first value. `capture`
traces it afresh each time. The operations in the trace select the compiled code. Its constants are passed as arguments,
so changing one needs no compilation.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxbf._engine.jaxprs import digest
from jaxbf._engine.precision import is_traced
from jaxbf._engine.settings import own_settings


@dataclass(frozen=True)
class _Operations:
    digest: str
    result: Any
    differentiable: tuple[bool, ...]
    jaxpr: Any = field(compare=False, repr=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Captured:
    """A traced function as a pytree. It can be called with arguments of the types that it was traced for."""

    numbers: list[Any]
    operations: _Operations = field(metadata={"static": True})

    def structure(self) -> Any:
        """Return the structure of the function's result, with 0 for each array."""
        return self.operations.result.unflatten([0] * self.operations.result.num_leaves)

    def shapes(self) -> Any:
        """Return the structure of the function's result, with the shape and type of each array."""
        return self.operations.result.unflatten([variable.aval for variable in self.operations.jaxpr.outvars])

    def __call__(self, *args: Any) -> Any:
        operations = self.operations
        numbers = [
            number if differentiable else jax.lax.stop_gradient(number)
            for number, differentiable in zip(self.numbers, operations.differentiable, strict=True)
        ]
        return operations.result.unflatten(jax.core.eval_jaxpr(operations.jaxpr, numbers, *jax.tree.leaves(args)))


def capture(function: Callable[..., Any], *examples: Any) -> Captured:
    """Trace the function for arguments like ``examples``, and separate its constants from its operations."""
    with own_settings():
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
    operations = _Operations(digest(jaxpr), jax.tree.structure(shapes), tuple(map(is_traced, numbers)), jaxpr)
    return Captured(list(map(_frozen, numbers)), operations)


def _frozen(number: Any) -> Any:
    """Return a copy of a NumPy array, which the user could change in place. JAX arrays need no copy."""
    return number if isinstance(number, jax.Array | jax.core.Tracer) else np.array(number)
