"""Tracing a user's function so that its constants become arguments, and changing one needs no compilation."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxbf._engine.plain import Trace
from jaxbf._engine.precision import is_traced
from jaxbf._engine.tuned.jaxprs import digest


def digest_of(function: Callable[..., Any], *examples: Any) -> str:
    return digest(jax.make_jaxpr(lambda *args: function(*args))(*examples))


def traced(function: Callable[..., Any], *examples: Any) -> Trace:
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
    return Trace(
        lambda numbers, leaves: jax.core.eval_jaxpr(jaxpr, numbers, *leaves),
        list(map(_frozen, numbers)),
        digest(jaxpr),
        shapes,
    )


def _frozen(number: Any) -> Any:
    """Return a copy of a NumPy array, which the user could change in place. JAX arrays need no copy."""
    return number if isinstance(number, jax.Array) or is_traced(number) else np.array(number)
