"""A vmap that keeps the batch on the last axis of every array, where the compiler vectorises it.

`jax.vmap` puts the batch first, so the innermost loops run over two groups or a few nodes. Here the code for one data
set is traced and run again with one more axis at the end. Each position on that axis is a lane: an element of a
vector register on a CPU, and a thread on a GPU. What does not depend on the lane is computed once.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxbf._engine.plain import Varying
from jaxbf._engine.tuned import xla
from jaxbf._engine.tuned.jaxprs import footprint_of

# The primitives that only call a jaxpr, with the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
}


class Operand(NamedTuple):
    """A value, which has a last axis for the lanes if it ``varies`` between them."""

    value: Any
    varies: bool


class Lanewise:
    """The twin of `plain.Lanewise`. It traces the function once."""

    def __init__(self, function: Callable[[Any], Any], example: Any, varying: Varying | None = None) -> None:
        self.traced, shapes = jax.make_jaxpr(lambda argument: function(argument), return_shape=True)(example)
        own = (True,) * len(self.traced.in_avals) if varying is None else varying
        self.inputs = (False,) * len(self.traced.consts) + own
        # What is the same in every lane, such as a table, is held once and does not limit their number.
        known, equations = _varying_variables(self.traced.jaxpr, self.inputs), self.traced.jaxpr.eqns
        self.footprint = footprint_of(
            [one for one in equations if not known.isdisjoint(_variables(one.invars))], shapes
        )

    @property
    def varying_results(self) -> Varying:
        return _varying(self.traced.jaxpr, self.inputs)

    def __call__(self, argument: Any, lanes: int) -> Any:
        jaxpr, results = self.traced.jaxpr, jax.tree.structure(self.footprint.shapes)

        @jax.custom_jvp
        def run(*values: Any) -> list[Array]:
            if lanes == 1:
                alone = (value[..., 0] if varies else value for value, varies in zip(values, self.inputs, strict=True))
                return [jnp.asarray(result)[..., None] for result in _plainly(jaxpr, *alone)]
            found = _evaluate(jaxpr, list(map(Operand, values, self.inputs)), lanes)
            return [in_lanes(result, lanes) for result in found]

        @run.defjvp
        def _(values: Any, tangents: Any) -> Any:
            # The lane rules ignore custom derivatives, so differentiation goes through JAX's own vmap.
            axes = tuple(-1 if varies else None for varies in self.inputs)
            return jax.jvp(jax.vmap(functools.partial(_plainly, jaxpr), axes, -1, axis_size=lanes), values, tangents)

        return jax.tree.unflatten(results, run(*self.traced.consts, *jax.tree.leaves(argument)))


def _plainly(jaxpr: Any, *values: Any) -> list[Any]:
    count = len(jaxpr.constvars)
    return jax.core.eval_jaxpr(jaxpr, values[:count], *values[count:])


def _evaluate(jaxpr: Any, inputs: Sequence[Operand], lanes: int) -> list[Operand]:
    """Run a jaxpr over the lanes, and return its results. ``inputs`` are its constants and then its arguments."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    arguments, results = set(jaxpr.invars), set(_variables(jaxpr.outvars))

    def read(atom: Any) -> Operand:
        return Operand(atom.val, False) if isinstance(atom, core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        operands, name = list(map(read, equation.invars)), equation.primitive.name
        varying = tuple(operand.varies for operand in operands)
        if (
            name == "add"
            and equation.outvars[0] in results
            and any(atom in arguments for atom in _variables(equation.invars))
        ):
            # A loop's running total would otherwise be updated in place, which XLA's older emitters do not vectorise.
            operands = [Operand(materialize(value) if varies else value, varies) for value, varies in operands]
        if not any(varying):
            found = _bind(equation, [operand.value for operand in operands])
        elif _is_batch_max(equation):
            found = _bind(equation, [operands[0].value.max(axis=-1)])
        elif name in _CALLS:
            found = _compiled(equation.params[_CALLS[name]], varying, lanes)(*(value for value, _ in operands))
        elif name in _CONTROL_FLOW:
            found = _CONTROL_FLOW[name](equation.params, operands, lanes)
        else:
            found = _apply(equation, operands, lanes)
        known.update(zip(equation.outvars, map(Operand, found, _varying_after(equation, varying)), strict=True))
    return list(map(read, jaxpr.outvars))


def _is_batch_max(equation: Any) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"] == "batch_max"


def _variables(atoms: list[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _call(jaxpr: Any, values: Sequence[Any], varying: Varying, lanes: int, wanted: Varying = ()) -> list[Any]:
    """Return the results of a jaxpr. Those that ``wanted`` marks get an axis for the lanes even if they do not vary."""
    constants = [Operand(value, False) for value in getattr(jaxpr, "consts", ())]
    found = _evaluate(getattr(jaxpr, "jaxpr", jaxpr), [*constants, *map(Operand, values, varying)], lanes)
    return _spread(found, wanted + (False,) * (len(found) - len(wanted)), lanes)


def _spread(operands: Sequence[Operand], wanted: Varying, lanes: int) -> list[Any]:
    return [in_lanes(one, lanes) if varies else one.value for one, varies in zip(operands, wanted, strict=True)]


@functools.lru_cache(maxsize=256)
def _compiled(jaxpr: Any, varying: Varying, lanes: int) -> Callable[..., list[Any]]:
    """Return the jaxpr as a jitted function over lanes, so that one called often, such as a log, is lowered once."""
    return jax.jit(lambda *values: _call(jaxpr, values, varying, lanes))


def _scan_state(params: dict[str, Any]) -> tuple[int, int]:
    """Return where the carried values start and stop among the operands of a scan."""
    if "ft_in" in params:
        constants, carried, _ = map(len, params["ft_in"].unpack())
    else:
        constants, carried = params["num_consts"], params["num_carry"]
    return constants, constants + carried


def _scan(params: dict[str, Any], operands: list[Operand], lanes: int) -> list[Any]:
    body, (first, last) = params["jaxpr"], _scan_state(params)
    varying = _settled(body, tuple(operand.varies for operand in operands), first, last)
    values = _spread(operands, varying, lanes)

    def step(state: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        # XLA does not vectorise a loop that also slices an array at an index that is only known at run time.
        row = materialize(row) if row and params["unroll"] < params["length"] else row
        found = _call(body, [*values[:first], *state, *row], varying, lanes, varying[first:last])
        return found[: last - first], found[last - first :]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    state, rows = lax.scan(step, values[first:last], values[last:], **options)
    return [*state, *rows]


def _while(params: dict[str, Any], operands: list[Operand], lanes: int) -> list[Any]:
    tested, first = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    varying, ends_apart = _settled_while(params, tuple(operand.varies for operand in operands))
    values = _spread(operands, varying, lanes)

    def goes_on(state: list[Any]) -> Array:
        return _call(params["cond_jaxpr"], values[:tested] + state, varying[:tested] + varying[first:], lanes)[0]

    def step(state: list[Any]) -> list[Any]:
        found = _call(params["body_jaxpr"], values[tested:first] + state, varying[tested:], lanes, varying[first:])
        if not ends_apart and not params["cond_jaxpr"].out_avals[0].ndim:
            return found
        # Under a vmap inside the function, the condition also has that vmap's axes, which come first in the state.
        active = goes_on(state)
        leading = range(active.ndim - ends_apart)
        return [
            lax.select(lax.broadcast_in_dim(active, new.shape, [*leading, *[new.ndim - 1] * ends_apart]), new, old)
            for new, old in zip(found, state, strict=True)
        ]

    return lax.while_loop(lambda state: jnp.any(goes_on(state)), step, values[first:])


def _cond(params: dict[str, Any], operands: list[Operand], lanes: int) -> list[Any]:
    (index, *values), varying = (value for value, _ in operands), tuple(operand.varies for operand in operands)
    wanted = _varying_of_branches(params["branches"], varying)
    branches = [functools.partial(_call, one, values, varying[1:], lanes, wanted) for one in params["branches"]]
    if not varying[0]:
        return lax.switch(index, branches)
    cases = zip(*(branch() for branch in branches), strict=True)
    return [lax.select_n(jnp.broadcast_to(index, own[0].shape), *own) for own in cases]


_CONTROL_FLOW = {"scan": _scan, "while": _while, "cond": _cond}


def _varying(jaxpr: Any, inputs: Varying) -> Varying:
    """Return which results differ between the lanes, given which arguments do."""
    return _among(getattr(jaxpr, "jaxpr", jaxpr).outvars, _varying_variables(jaxpr, inputs))


@functools.lru_cache(maxsize=1024)
def _varying_variables(jaxpr: Any, inputs: Varying) -> set[Any]:
    plain = getattr(jaxpr, "jaxpr", jaxpr)
    variables = [*plain.constvars, *plain.invars]
    known = {one for one, varies in zip(variables[len(variables) - len(inputs) :], inputs, strict=True) if varies}
    for equation in plain.eqns:
        found = _varying_after(equation, _among(equation.invars, known))
        known.update(one for one, varies in zip(equation.outvars, found, strict=True) if varies)
    return known


def _among(atoms: list[Any], known: set[Any]) -> Varying:
    return tuple(not isinstance(atom, core.Literal) and atom in known for atom in atoms)


def _varying_after(equation: Any, inputs: Varying) -> Varying:
    name, params = equation.primitive.name, equation.params
    if not any(inputs) or _is_batch_max(equation):
        return (False,) * len(equation.outvars)
    if name in _CALLS:
        return _varying(params[_CALLS[name]], inputs)
    if name == "scan":
        first, last = _scan_state(params)
        inputs = _settled(params["jaxpr"], inputs, first, last)
        return inputs[first:last] + _varying(params["jaxpr"], inputs)[last - first :]
    if name == "while":
        return _settled_while(params, inputs)[0][params["cond_nconsts"] + params["body_nconsts"] :]
    if name == "cond":
        return _varying_of_branches(params["branches"], inputs)
    return inputs if name == "materialize" else (True,) * len(equation.outvars)


def _settled(body: Any, inputs: Varying, first: int, last: int) -> Varying:
    """Return which inputs of a loop's body vary between the lanes, by iterating to a fixed point.

    The inputs from ``first`` to ``last`` are the loop's state, which varies if any step can make it vary.
    """
    state = tuple(old or new for old, new in zip(inputs[first:last], _varying(body, inputs), strict=False))
    return (
        inputs if state == inputs[first:last] else _settled(body, inputs[:first] + state + inputs[last:], first, last)
    )


def _settled_while(params: dict[str, Any], inputs: Varying) -> tuple[Varying, bool]:
    """Return which inputs of a while loop vary, and whether the lanes can leave the loop at different steps."""
    tested, first = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    inputs = inputs[:tested] + _settled(params["body_jaxpr"], inputs[tested:], first - tested, len(inputs) - tested)
    (ends_apart,) = _varying(params["cond_jaxpr"], inputs[:tested] + inputs[first:])
    return (inputs[:first] + (True,) * (len(inputs) - first) if ends_apart else inputs), ends_apart


def _varying_of_branches(branches: Any, inputs: Varying) -> Varying:
    return tuple(inputs[0] or any(own) for own in zip(*(_varying(one, inputs[1:]) for one in branches), strict=True))


# The rules that apply each of JAX's primitives to arrays with an extra last axis for the lanes.
#
# A primitive without a rule here, or whose rule returns None, goes through `jax.vmap`. That is always correct, but
# costs a transposition.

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


def materialize(values: Any) -> Any:
    """Return the values behind `xla.materialize`, and also stop a loop that reads them from overwriting them.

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


def _apply(equation: Any, operands: list[Operand], lanes: int) -> list[Any]:
    """Return the results of an equation in which some operands vary between the lanes."""
    name = equation.primitive.name
    if name in _ELEMENTWISE:
        return _elementwise(equation, operands, lanes)
    if name in _ALONG_AXES:
        return _bind(equation, [in_lanes(operand, lanes) for operand in operands])
    if name in _RULES and (found := _RULES[name](equation, operands, lanes)) is not None:
        return found if isinstance(found, list) else [found]
    axes = tuple(-1 if operand.varies else None for operand in operands)
    return jax.vmap(lambda *values: _bind(equation, list(values)), axes, -1)(*(value for value, _ in operands))


def _bind(equation: Any, values: list[Any], **changes: Any) -> list[Any]:
    """Return the results of the equation's own primitive for these values, with any changes to its parameters."""
    with equation.ctx.manager:
        found = equation.primitive.bind(*values, **equation.primitive.get_bind_params(equation.params | changes))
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
