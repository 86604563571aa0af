"""How each of JAX's primitives acts on arrays that have one more axis at the end, for the lanes.

A primitive without a rule here goes through `jax.vmap`. That is always right, and costs a transposition.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxbf._engine.fusion import stored

_ELEMENTWISE = frozenset(
    """abs add add_any and asinh atan atan2 ceil clamp convert_element_type copy cos cosh div eq erf erf_inv erfc exp
    expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or population_count
    pow reduce_precision rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh
    sqrt square stop_gradient sub tanh xor""".split()  # noqa: SIM905
)
# Their parameters count axes from the front, so a last axis more changes nothing.
_ALONG_AXES = frozenset(
    """argmax argmin concatenate cummax cummin cumprod cumsum reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rev split squeeze stack unstack""".split()  # noqa: SIM905
)


class Operand(NamedTuple):
    """A value, which has a last axis for the lanes if it ``varies`` between them."""

    value: Any
    varies: bool


def in_lanes(operand: Operand, lanes: int) -> Array:
    """The value with a last axis for the lanes, whether it varies or not."""
    value, shape = operand.value, np.shape(operand.value)
    return value if operand.varies else lax.broadcast_in_dim(value, (*shape, lanes), range(len(shape)))


def unchanged(equation: Any, values: list[Any]) -> list[Any]:
    """The results of the equation as it stands."""
    name = equation.primitive.name
    if name in _ELEMENTWISE or name in _ALONG_AXES or name in _RULES:
        return _bind(equation, values)
    inputs = [core.Var(atom.aval) for atom in equation.invars]
    about = jax.make_jaxpr(_nothing)().jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    alone = core.Jaxpr([], inputs, equation.outvars, [equation.replace(invars=inputs)], equation.effects, about)
    return jax.core.eval_jaxpr(alone, [], *values)


def _nothing() -> None:
    pass


def apply(equation: Any, operands: list[Operand], lanes: int) -> list[Any]:
    """The results of an equation of which some operands vary."""
    name = equation.primitive.name
    if name in _ELEMENTWISE:
        return _elementwise(equation, operands, lanes)
    if name in _ALONG_AXES:
        return _bind(equation, [in_lanes(operand, lanes) for operand in operands])
    if name in _RULES and (found := _RULES[name](equation, operands, lanes)) is not None:
        return found if isinstance(found, list) else [found]
    axes = tuple(-1 if operand.varies else None for operand in operands)
    return jax.vmap(lambda *values: unchanged(equation, list(values)), axes, -1)(*(value for value, _ in operands))


def _bind(equation: Any, values: list[Any], **changes: Any) -> list[Any]:
    found = equation.primitive.bind(*values, **(equation.params | changes))
    return list(found) if equation.primitive.multiple_results else [found]


def _elementwise(equation: Any, operands: list[Operand], lanes: int) -> list[Any]:
    shape = (*equation.outvars[0].aval.shape, lanes)
    takes_scalars = equation.primitive.name not in ("select_n", "clamp")

    def whole(value: Any, varies: bool) -> Any:
        if (varies and np.shape(value) == shape) or (takes_scalars and not np.ndim(value)):
            return value
        return lax.broadcast_in_dim(value, shape, [*range(np.ndim(value) - varies), *[len(shape) - 1] * varies])

    return _bind(equation, [whole(*operand) for operand in operands])


def _bitcast(equation: Any, operands: list[Operand], lanes: int) -> Any:
    is_same_width = equation.invars[0].aval.shape == equation.outvars[0].aval.shape
    return _bind(equation, [operands[0].value]) if is_same_width else None


def _broadcast(equation: Any, operands: list[Operand], lanes: int) -> Array:
    shape, dimensions = equation.params["shape"], equation.params["broadcast_dimensions"]
    return lax.broadcast_in_dim(operands[0].value, (*shape, lanes), (*dimensions, len(shape)))


def _reshape(equation: Any, operands: list[Operand], lanes: int) -> Array | None:
    is_plain = equation.params["dimensions"] is None
    return lax.reshape(operands[0].value, (*equation.params["new_sizes"], lanes)) if is_plain else None


def _transpose(equation: Any, operands: list[Operand], lanes: int) -> Array:
    return lax.transpose(operands[0].value, (*equation.params["permutation"], operands[0].value.ndim - 1))


def _slice(equation: Any, operands: list[Operand], lanes: int) -> Array:
    start, limit, strides = (equation.params[name] for name in ("start_indices", "limit_indices", "strides"))
    return lax.slice(operands[0].value, (*start, 0), (*limit, lanes), strides and (*strides, 1))


def _pad(equation: Any, operands: list[Operand], lanes: int) -> Array | None:
    array, filling = operands
    return (
        None if filling.varies else lax.pad(array.value, filling.value, (*equation.params["padding_config"], (0,) * 3))
    )


def _common_place(indices: list[Operand]) -> list[Any] | None:
    if not indices or any(index.varies for index in indices):
        return None
    return [*(index.value for index in indices), np.zeros((), jax.typeof(indices[0].value).dtype)]


def _dynamic_slice(equation: Any, operands: list[Operand], lanes: int) -> Any:
    if (place := _common_place(operands[1:])) is None:
        return None
    # XLA does not vectorise a loop that also slices an array at a place that it must read first.
    return stored(_bind(equation, [operands[0].value, *place], slice_sizes=(*equation.params["slice_sizes"], lanes)))


def _dynamic_update(equation: Any, operands: list[Operand], lanes: int) -> Any:
    place = _common_place(operands[2:])
    return place and _bind(equation, [in_lanes(operands[0], lanes), stored(in_lanes(operands[1], lanes)), *place])


def _gather(equation: Any, operands: list[Operand], lanes: int) -> Any:
    """At the same places in every lane, whole rows of lanes are taken."""
    (array, indices), numbers = operands, equation.params["dimension_numbers"]
    if indices.varies:
        return None
    numbers = numbers._replace(offset_dims=(*numbers.offset_dims, equation.outvars[0].aval.ndim))
    sizes = (*equation.params["slice_sizes"], lanes)
    return stored(_bind(equation, [array.value, indices.value], dimension_numbers=numbers, slice_sizes=sizes))


def _dot(equation: Any, operands: list[Operand], lanes: int) -> Array:
    """A matrix product if one side is common to the lanes, and otherwise a sum of elementwise products."""
    (summed, paired), dtype = equation.params["dimension_numbers"], equation.outvars[0].aval.dtype
    free = [
        [axis for axis in range(atom.aval.ndim) if axis not in (*summed[side], *paired[side])]
        for side, atom in enumerate(equation.invars)
    ]
    left, right = (jnp.asarray(value, dtype) for value, _ in operands)
    if not operands[0].varies:
        return lax.dot_general(left, right, (summed, paired))
    if not operands[1].varies:
        found = lax.dot_general(right, left, (summed[::-1], paired[::-1]))
        moved = range(len(paired[0]), len(paired[0]) + len(free[1]))
        return jnp.moveaxis(found, moved, [axis + len(free[0]) for axis in moved])
    left, right = (
        part.transpose(*summed[side], *paired[side], *free[side], part.ndim - 1)
        for side, part in enumerate((left, right))
    )
    shared = len(summed[0]) + len(paired[0])
    left = jnp.expand_dims(left, range(shared + len(free[0]), shared + len(free[0]) + len(free[1])))
    return (left * jnp.expand_dims(right, range(shared, shared + len(free[0])))).sum(range(len(summed[0])), dtype)


_RULES: dict[str, Callable[[Any, list[Operand], int], Any]] = {
    "batch_max": lambda equation, operands, _: _bind(equation, [operands[0].value.max(axis=-1)]),
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _broadcast,
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "pad": _pad,
    "reshape": _reshape,
    "slice": _slice,
    "stored": lambda equation, operands, _: _bind(equation, [value for value, _ in operands]),
    "transpose": _transpose,
}
