"""A vmap that keeps the batch on the last axis of every array, where the compiler vectorises it.

`jax.vmap` puts the batch first, so the innermost loops run over two groups or a few nodes. Here the code for one data
set is traced and run again with one more axis at the end. Each position on that axis is a lane: an element of a
vector register on a CPU, and a thread on a GPU. What does not depend on the lane is computed once.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxbf._engine.plain import Varying
from jaxbf._engine.tuned import lane_rules
from jaxbf._engine.tuned.jaxprs import footprint_of
from jaxbf._engine.tuned.lane_rules import Operand, in_lanes, materialize

# The primitives that only call a jaxpr, with the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
}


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
            found = lane_rules.unchanged(equation, [operand.value for operand in operands])
        elif _is_batch_max(equation):
            found = lane_rules.unchanged(equation, [operands[0].value.max(axis=-1)])
        elif name in _CALLS:
            found = _compiled(equation.params[_CALLS[name]], varying, lanes)(*(value for value, _ in operands))
        elif name in _CONTROL_FLOW:
            found = _CONTROL_FLOW[name](equation.params, operands, lanes)
        else:
            found = lane_rules.apply(equation, operands, lanes)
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
