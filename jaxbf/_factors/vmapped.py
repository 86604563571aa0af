"""The integrals over the whole data under a user's transformation. A vmap over many data sets runs like a study."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbf._engine.batches import BatchLimits, RowFunction, find_hardware, rows_first, rows_last, spread
from jaxbf._engine.layout import power_of_two
from jaxbf._engine.settings import in_own_settings
from jaxbf._errors import has_value
from jaxbf._factors.core import (
    Integrals,
    MarginalRatios,
    Request,
    Setting,
    compare,
    fitted,
    integrals,
    prepare,
    refined,
)
from jaxbf._numerics.rules import FINE
from jaxbf._protocol.capabilities import has_quick_rule, has_table, quick_tables, tabulation_of
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample

# For a smaller batch, the quick rule would not be worth its longer compilation.
_MANY = 256
# The quick rule's error estimate is conservative, so a result within this tolerance is as accurate as a single call.
_TOLERANCE = 2e-10
# A table needs this many terms for that.
_TERMS = 12

StatusAndRatios = tuple[Array, MarginalRatios]


def ratios_of_data(model: Model, data: Any, setting: Setting, request: Request, may_be_quick: bool) -> StatusAndRatios:
    """Return the data's status and the requested rows of marginal ratios."""

    def full(model: Model, data: Any, setting: Setting) -> tuple[Array, Integrals]:
        _, statistics, n, status = prepare(model, data)
        return status, integrals(model, statistics, n, request, setting)

    def one(*args: Any) -> StatusAndRatios:
        status, found = full(*args)
        return status, compare(found)

    batched = jax.custom_batching.custom_vmap(one)

    @batched.def_vmap
    @in_own_settings
    def _(size: int, is_batched: Any, *args: Any) -> tuple[StatusAndRatios, Any]:
        if size < _MANY or not any(jax.tree.leaves(is_batched[1])):
            found = jax.vmap(one, jax.tree.map(lambda own: 0 if own else None, tuple(is_batched)))(*args)
        else:
            status, each = rows_first(_of_batch(size, args, tuple(is_batched), full, request, may_be_quick), size)
            found = status, jax.vmap(compare)(each)
        return found, jax.tree.map(lambda _: True, found)

    # The quick rules have no derivatives, so those come from the full rule.
    differentiable = jax.custom_jvp(lambda *args: batched(*args))

    @differentiable.defjvp
    @in_own_settings
    def _(point: Any, slopes: Any) -> Any:
        return jax.jvp(lambda *args: _batched_like(args, one(*args)), point, slopes)

    return differentiable(model, data, setting)


def _batched_like(args: Any, results: StatusAndRatios) -> StatusAndRatios:
    """Return the results unchanged, but batched by any vmap over an argument, as JAX requires of the JVP rule above."""
    zero = sum(
        0 * jnp.any(leaf != 0).astype(jnp.int32)
        for leaf in jax.tree.leaves(args)
        if jnp.issubdtype(jax.typeof(leaf).dtype, jnp.number)
    )
    return jax.tree.map(lambda leaf: leaf + zero, results)


def _of_batch(size: int, args: Any, is_batched: Any, full: Any, request: Request, may_be_quick: bool) -> Any:
    """Return the statuses and integrals of a vmap's arguments (model, data, setting), with the rows last."""
    (model, data, setting), hardware = args, find_hardware()
    room = BatchLimits(power_of_two(size), hardware.memory, hardware.is_cpu)
    rows = jax.tree.map(lambda leaf, own: rows_last(leaf) if own else jnp.asarray(leaf)[..., None], args, is_batched)
    quick = request
    if may_be_quick and isinstance(data, Sample) and not is_batched[1].mask:
        n, is_alike = 1.0 * data.mask.sum(axis=1), not any(jax.tree.leaves(is_batched[2]))
        is_censored = data.event is not None
        plan = tabulation_of(model, n, request.rows) if is_alike and not is_censored else None
        if plan and len(plan.panels.axes) == 1 and not any(jax.tree.leaves(is_batched[0])):
            plan = plan._replace(panels=plan.panels._replace(terms=_TERMS))
            nodes = model.with_invariants(n, *plan.panels.points())
            at_nodes = RowFunction(
                lambda own: integrals(model, own, n, request, setting), nodes, room._replace(capacity=64)
            )
            tables = fitted(plan, request.rows, *at_nodes.over(at_nodes.capacity))
            quick, setting = request._replace(plan=plan), setting._replace(tables=tables)
        elif has_quick_rule(model, len(n), is_censored) and (is_alike or not has_table(model, is_censored)):
            special = quick_tables(model, n, setting.fractions, FINE) if has_table(model, is_censored) else None
            quick, setting = request._replace(quick=FINE), setting._replace(quick_tables=special)
    if quick == request:
        return RowFunction(lambda row: full(*row), rows, room).over(size)

    def quickly(row: Any) -> tuple[Array, Integrals]:
        _, statistics, n, status = prepare(row[0], row[1], in_place=True)
        own = row[2]._replace(quick_tables=setting.quick_tables, tables=setting.tables)
        return status, integrals(row[0], statistics, n, quick, own)

    status, found = spread(RowFunction(quickly, rows, room).over(size), size)
    larger = RowFunction(lambda row: full(*row)[1], rows, room, few=True)
    return status, refined(found, larger, has_value(status), _TOLERANCE)[0]
