"""The rules that apply each of JAX's primitives to arrays with an extra last axis for the lanes.

A primitive without a rule here, or whose rule returns None, goes through `jax.vmap`. That is always correct, but costs
a transposition.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxbf._engine.tuned import xla

_ELEMENTWISE = frozenset(
    """abs add add_any and asinh atan atan2 ceil clamp convert_element_type copy cos cosh div eq erf erf_inv erfc exp
    expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or population_count
    pow reduce_precision rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh
    sqrt square stop_gradient sub tanh xor""".split()  # noqa: SIM905
)
# Their parameters count axes from the front, so an extra last axis changes nothing.
_ALONG_AXES = frozenset(
    """argmax argmin concatenate cummax cummin cumprod cumsum
    rev split squeeze stack unstack""".split()  # noqa: SIM905
)
_REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_prod": lax.mul,
    "reduce_sum": lax.add,
}
# A reduction of up to _FEW values is written out term by term. XLA splits one of more than _WINDOW values into slow
# parts, so it is cut into slices of _PIECE values here. LLVM unrolls those, and can then vectorise over the lanes.
_FEW, _WINDOW, _PIECE = 4, 32, 20
# Beyond this length there would be too many slices to compile.
_SLICED = 8 * _PIECE


class Operand(NamedTuple):
    """A value, which has a last axis for the lanes if it ``varies`` between them."""

    value: Any
    varies: bool


def materialize(values: Any) -> Any:
    """Return the values behind `fusion.materialize`, and also stop a loop that reads them from overwriting them.

    XLA's older code emitters run a loop that works in place one element at a time. XLA reuses an operand's memory only
    for a result of the same shape, so the values are stored with an extra axis.
    """
    held = xla.materialize(jax.tree.map(lambda leaf: lax.expand_dims(leaf, [0]), values))
    return jax.tree.map(lambda leaf: lax.squeeze(leaf, [0]), held)


def _before_spreading(value: Array, shape: tuple[int, ...]) -> Array:
    """Materialize a value before a large broadcast, since XLA would otherwise compute it again for each copy."""
    return materialize(value) if math.prod(shape) > _FEW * value.size else value


def in_lanes(operand: Operand, lanes: int) -> Array:
    """Return the value with a last axis for the lanes, by broadcasting it if it does not vary."""
    value, shape = operand.value, np.shape(operand.value)
    return value if operand.varies else lax.broadcast_in_dim(value, (*shape, lanes), range(len(shape)))


def unchanged(equation: Any, values: list[Any]) -> list[Any]:
    """Return the results of the equation for values that have no axis for the lanes."""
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
    """Return the results of an equation in which some operands vary between the lanes."""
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
        value = _before_spreading(value, shape) if varies else value
        return lax.broadcast_in_dim(value, shape, [*range(np.ndim(value) - varies), *[len(shape) - 1] * varies])

    return _bind(equation, [whole(*operand) for operand in operands])


def _reduce(equation: Any, operands: list[Operand], lanes: int) -> Array:
    return _reduced(equation.primitive.name, operands[0].value, equation.params["axes"])


def _reduced(name: str, value: Array, axes: tuple[int, ...]) -> Array:
    lengths = [value.shape[axis] for axis in axes]
    if 0 < math.prod(lengths) <= _FEW:
        # Slices fuse with what comes before and after them, so this saves a kernel.
        parts = [value]
        for axis in sorted(axes, reverse=True):
            parts = [lax.index_in_dim(part, at, axis, False) for part in parts for at in range(part.shape[axis])]
        return functools.reduce(_REDUCTIONS[name], parts)
    if value.dtype == bool:
        # XLA does not vectorise a reduction of booleans.
        count = materialize(materialize(value.astype(float)).sum(axes))
        return count > 0 if name in ("reduce_or", "reduce_max") else count == math.prod(lengths)
    if _WINDOW < max(lengths, default=0) <= _SLICED:
        axis = axes[lengths.index(max(lengths))]
        ends = [*range(0, value.shape[axis], _PIECE), value.shape[axis]]
        parts = [lax.slice_in_dim(value, *pair, axis=axis) for pair in itertools.pairwise(ends)]
        return functools.reduce(_REDUCTIONS[name], (_reduced(name, part, axes) for part in parts))
    return getattr(lax, name)(value, axes)


def _bitcast(equation: Any, operands: list[Operand], lanes: int) -> Any:
    is_same_width = equation.invars[0].aval.shape == equation.outvars[0].aval.shape
    return _bind(equation, [operands[0].value]) if is_same_width else None


def _broadcast(equation: Any, operands: list[Operand], lanes: int) -> Array:
    shape, dimensions = equation.params["shape"], equation.params["broadcast_dimensions"]
    return lax.broadcast_in_dim(
        _before_spreading(operands[0].value, (*shape, lanes)), (*shape, lanes), (*dimensions, len(shape))
    )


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
    # XLA does not vectorise a loop that also slices an array at an index that is only known at run time.
    return materialize(
        _bind(equation, [operands[0].value, *place], slice_sizes=(*equation.params["slice_sizes"], lanes))
    )


def _dynamic_update(equation: Any, operands: list[Operand], lanes: int) -> Any:
    place = _common_place(operands[2:])
    return place and _bind(equation, [in_lanes(operands[0], lanes), materialize(in_lanes(operands[1], lanes)), *place])


def _gather(equation: Any, operands: list[Operand], lanes: int) -> Any:
    """Gather all the lanes together if the indices are the same in every lane, and otherwise return None."""
    (array, indices), numbers = operands, equation.params["dimension_numbers"]
    if indices.varies:
        return None
    numbers = numbers._replace(offset_dims=(*numbers.offset_dims, equation.outvars[0].aval.ndim))
    sizes = (*equation.params["slice_sizes"], lanes)
    return materialize(_bind(equation, [array.value, indices.value], dimension_numbers=numbers, slice_sizes=sizes))


def _dot(equation: Any, operands: list[Operand], lanes: int) -> Array:
    """Return a dot product in every lane.

    A matrix that the lanes share, times a vector, becomes one matrix product. Every other case becomes a sum of
    elementwise products.
    """
    (summed, paired), dtype = equation.params["dimension_numbers"], equation.outvars[0].aval.dtype
    if not operands[0].varies and equation.invars[1].aval.ndim == 1 and summed[1]:
        return lax.dot_general(operands[0].value, operands[1].value, (summed, paired))
    operands = [Operand(jnp.asarray(value, dtype), varies) for value, varies in operands]
    if len(summed[0]) != 1 or operands[0].value.shape[summed[0][0]] <= _SLICED:
        return _sum_of_products(operands, summed, paired, lanes)
    # XLA would store all the products of a long sum, so it is taken piece by piece, with the pieces on a paired axis.
    axes = [axis for (axis,) in summed]
    cut = [Operand(_in_pieces(value, axis), varies) for (value, varies), axis in zip(operands, axes, strict=True)]
    paired = [(axis, *(one + (one > axis) for one in own)) for axis, own in zip(axes, paired, strict=True)]
    return _reduced("reduce_sum", _sum_of_products(cut, [(axis + 1,) for axis in axes], paired, lanes), (0,))


def _in_pieces(value: Array, axis: int) -> Array:
    """Return the array with this axis padded with zeros and split in two, of which the second has _PIECE values."""
    padding = [(0, -length % _PIECE * (at == axis)) for at, length in enumerate(value.shape)]
    return jnp.pad(value, padding).reshape(*value.shape[:axis], -1, _PIECE, *value.shape[axis + 1 :])


def _sum_of_products(operands: list[Operand], summed: Any, paired: Any, lanes: int) -> Array:
    shapes = [value.shape[: value.ndim - varies] for value, varies in operands]
    main = int(not operands[0].varies or (operands[1].varies and math.prod(shapes[1]) > math.prod(shapes[0])))
    free = [
        [axis for axis in range(len(shapes[side])) if axis not in (*summed[side], *paired[side])] for side in (0, 1)
    ]
    # The larger varying operand keeps its order in memory, and the other operand's free axes go in front of it.
    other, ahead = 1 - main, len(free[1 - main])
    places = {main: {axis: ahead + axis for axis in range(len(shapes[main]))}}
    places[other] = {axis: place for place, axis in enumerate(free[other])} | {
        axis: ahead + twin
        for axis, twin in zip((*summed[other], *paired[other]), (*summed[main], *paired[main]), strict=True)
    }
    shape = (*(shapes[other][axis] for axis in free[other]), *shapes[main], lanes)

    def spread(side: int) -> Array:
        (value, varies), order = operands[side], sorted(places[side], key=places[side].__getitem__)
        value = value.transpose([*order, *[len(order)] * varies])
        return lax.broadcast_in_dim(
            materialize(value), shape, [*sorted(places[side].values()), *[len(shape) - 1] * varies]
        )

    product = spread(0) * spread(1)
    found = _reduced("reduce_sum", product, tuple(places[0][axis] for axis in summed[0]))
    wanted = [*(places[0][axis] for axis in (*paired[0], *free[0])), *(places[1][axis] for axis in free[1])]
    return materialize(found).transpose([*(sorted(wanted).index(place) for place in wanted), len(wanted)])


_RULES: dict[str, Callable[[Any, list[Operand], int], Any]] = {
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _broadcast,
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "pad": _pad,
    "reshape": _reshape,
    "slice": _slice,
    "materialize": lambda equation, operands, _: materialize([value for value, _ in operands]),
    "transpose": _transpose,
} | dict.fromkeys(_REDUCTIONS, _reduce)
