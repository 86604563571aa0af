"""The integrals over the whole data under a user's transformation. A vmap over many data sets runs like a study."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbf._engine.batches import BatchLimits, RowFunction, find_hardware
from jaxbf._engine.layout import power_of_two
from jaxbf._engine.settings import in_own_settings
from jaxbf._factors import core
from jaxbf._factors.refining import misses, refined
from jaxbf._numerics.quick_rule import FINE
from jaxbf._protocol.model import Model
from jaxbf._protocol.quick import has_quick_rule, has_table, quick_tables
from jaxbf._protocol.sample import Sample
from jaxbf._status import has_value

# For a smaller batch, the quick rule would not be worth its longer compilation.
_MANY = 256
# The quick rule's error estimate is conservative, so a result within this tolerance is as accurate as a single call.
_TOLERANCE = 2e-10

StatusAndRatios = tuple[Array, core.MarginalRatios]


def ratios_of_data(
    model: Model, data: Any, fractions: Array, scale: Any, rows: tuple[str, ...], order: int | None
) -> StatusAndRatios:
    """Return the data's status and these rows of marginal ratios. An ``order`` of None is the model's own."""

    def one(model: Model, data: Any, fractions: Array, scale: Any) -> StatusAndRatios:
        _, statistics, n, status = core.prepare(model, data)
        marginal_ratios = functools.partial(core.marginal_ratios, model, statistics, n)
        conventional = functools.partial(core.jzs_ratios, model, statistics, scale, order or model.order)
        return status, core.ratios_in_rows(
            rows, lambda b, adjusted: marginal_ratios(b, order or model.order, adjusted), fractions, conventional
        )

    batched = jax.custom_batching.custom_vmap(one)

    @batched.def_vmap
    @in_own_settings
    def _(size: int, is_batched: Any, *args: Any) -> tuple[StatusAndRatios, Any]:
        if size < _MANY or not any(jax.tree.leaves(is_batched[1])):
            found = jax.vmap(one, jax.tree.map(lambda own: 0 if own else None, tuple(is_batched)))(*args)
        else:
            found = _Batch(size, args, tuple(is_batched)).marginal_ratios(one, rows, order is None and "whole" in rows)
        return found, jax.tree.map(lambda _: True, found)

    # The quick rules have no derivatives, so those come from the full rule.
    differentiable = jax.custom_jvp(lambda *args: batched(*args))

    @differentiable.defjvp
    @in_own_settings
    def _(point: Any, slopes: Any) -> Any:
        return jax.jvp(lambda *args: _batched_like(args, one(*args)), point, slopes)

    return differentiable(model, data, fractions, scale)


def _batched_like(args: Any, results: StatusAndRatios) -> StatusAndRatios:
    """Return the results unchanged, but batched by any vmap over an argument, as JAX requires of the JVP rule above."""
    zero = sum(
        0 * jnp.any(leaf != 0).astype(jnp.int32)
        for leaf in jax.tree.leaves(args)
        if jnp.issubdtype(jax.typeof(leaf).dtype, jnp.number)
    )
    return jax.tree.map(lambda leaf: leaf + zero, results)


class _Batch:
    """The arguments (model, data, fractions, scale) of a vmap, of which some leaves have a first axis."""

    def __init__(self, size: int, args: tuple[Any, ...], is_batched: tuple[Any, ...]) -> None:
        self.size, self.args, self.is_batched, hardware = size, args, is_batched, find_hardware()
        self.room = BatchLimits(power_of_two(size), hardware.memory, hardware.is_cpu)

    def rows_of(self, function: Any, few: bool = False) -> RowFunction:
        (leaves, structure), flags = jax.tree.flatten(self.args), jax.tree.leaves(self.is_batched)

        def of_row(own: list[Any]) -> Any:
            return function(
                *jax.tree.unflatten(structure, [a if b is None else b for a, b in zip(leaves, own, strict=True)])
            )

        return RowFunction(
            of_row, [leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)], self.room, few=few
        )

    def over(self, function: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[: self.size], self.rows_of(function).over(self.size))

    def marginal_ratios(self, full: Any, rows: tuple[str, ...], may_be_quick: bool) -> StatusAndRatios:
        (model, data, fractions, _), is_batched = self.args, self.is_batched
        if not (may_be_quick and isinstance(data, Sample) and not is_batched[1].mask):
            return self.over(full)
        if not has_quick_rule(model, len(data.mask), data.event is not None) or (has_table(model) and is_batched[2]):
            return self.over(full)
        tables = quick_tables(model, 1.0 * data.mask.sum(axis=1), fractions, FINE) if has_table(model) else None

        def quickly(model: Model, data: Sample, fractions: Array, scale: Any) -> StatusAndRatios:
            _, statistics, n, status = core.prepare(model, data, in_place=True)

            def marginal_ratios(b: Array, adjusted: bool) -> core.MarginalRatios:
                if adjusted:
                    return core.marginal_ratios(model, statistics, n, b, model.order, True)
                return core.quick_marginal_ratios(model, statistics, n, b, tables, FINE)

            conventional = functools.partial(core.jzs_ratios, model, statistics, scale, model.order)
            return status, core.ratios_in_rows(rows, marginal_ratios, fractions, conventional)

        status, evidence = self.over(quickly)
        missed = has_value(status) & misses(evidence, _TOLERANCE).any(axis=1)
        places = jnp.zeros(self.size, int).at[jnp.where(missed, jnp.cumsum(missed) - 1, self.size)]
        larger = self.rows_of(lambda *args: full(*args)[1], few=True)
        return status, refined(
            evidence, larger, places.set(jnp.arange(self.size), mode="drop"), missed.sum(), _TOLERANCE
        )
