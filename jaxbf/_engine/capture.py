"""Tracing a user's function with the current values of everything that it reads.

JAX caches a trace by the function's identity, so a global that the function reads would keep its first value. `capture`
traces it afresh each time, and what it traces to selects the compiled code.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax

from jaxbf._engine.gate import traced
from jaxbf._engine.plain import Trace
from jaxbf._engine.settings import is_traced, own_settings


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
