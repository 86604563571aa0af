"""The compiled stages that a batch of replicates passes through.

- `draw` generates the data and reduces them to statistics.
- `marginal_ratios` integrates with the first quadrature rule, and runs the classical tests.
- `refine` integrates again, with a larger rule, where the error is above the tolerance.
- `average` averages over training samples for the intrinsic factors.
- `finish` forms the Bayes factors and their tallies.

The stages are compiled separately, so that studies of other distributions or methods share some, and so that a stage
that is not needed is not compiled. Each is written for one replicate, and runs on one device with a replicate in each
lane (see `_engine.lanes`). The leaves of ``models`` have a first axis that runs over the study's models.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.batches import BatchLimits, RowFunction, first_row, on_devices, over_chunks
from jaxbf._engine.compiling import CachedJit
from jaxbf._engine.fusion import materialize
from jaxbf._engine.lanes import Varying
from jaxbf._factors import core
from jaxbf._factors.availability import FRACTIONAL
from jaxbf._factors.refining import misses, refined
from jaxbf._inputs.fractions import chosen_fraction, with_whole
from jaxbf._inputs.guards import flag, guard_sample
from jaxbf._numerics.quick_rule import QuickRule
from jaxbf._protocol.mathematics import SurvivalData
from jaxbf._protocol.model import Model
from jaxbf._protocol.quick import quick_tables
from jaxbf._protocol.survival import compacted
from jaxbf._status import Status, has_value
from jaxbf._studies.drawing import draw_replicate, for_model
from jaxbf._studies.summary_sums import tally
from jaxbf._training.scheme import Replicates, TrainingAverages


@jax.tree_util.register_static
@dataclass(frozen=True)
class Variation:
    """A record of which leaves of the statistics and of ``n`` differ between replicates. Group sizes do not."""

    leaves: Varying


class Integration(NamedTuple):
    """The static settings that select the code for the integrals over the whole data.

    Attributes:
        rule: A quick rule, or the order of the full one.
        order: The order for the AFBF's denominator, which has no quick rule.
        methods: The fractional methods that are wanted.
        named_fraction: The name of a fraction that depends on each replicate's events or counts, or None.
        in_place: Whether censored data are still in their drawn order, as the quick rules take them.
        variation: Which leaves of the drawn rows differ between replicates.
    """

    rule: QuickRule | int
    order: int
    methods: tuple[str, ...]
    named_fraction: str | None
    in_place: bool
    variation: Variation


def stage(function: Callable[..., Any], is_heavy: bool | Callable[..., bool] = False) -> CachedJit:
    """Return ``function(*settings, limits, shared, first, count, rows)`` as a compiled program for all devices.

    ``is_heavy``, which can be a function of the settings, says whether the work repays full optimisation.
    """

    def sharded(
        settings: tuple[Any, ...], limits: BatchLimits, devices: Any, shared: Any, spans: Array, rows: Any
    ) -> Any:
        return on_devices(functools.partial(function, *settings, limits), devices, shared, spans, rows)

    sharded.__module__, sharded.__name__ = function.__module__, function.__name__
    return CachedJit(
        sharded,
        "settings",
        "limits",
        "devices",
        is_heavy=lambda own, *_: is_heavy(*own) if callable(is_heavy) else is_heavy,
    )


def _for_each_model(function: Callable[..., Any], *per_model: Any) -> Any:
    """Return the function's results for each model, by a vmap that computes once whatever the models share."""
    if len(jax.tree.leaves(per_model)[0]) > 1:
        return jax.vmap(function)(*per_model)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(*first_row(per_model)))


def _draw(
    keeps_sample: bool, in_place: bool, limits: BatchLimits, shared: Any, first: Array, count: Array, _: None
) -> Any:
    model, stream = first_row(shared[0]), shared[1]

    def one(replicate: Array) -> core.Prepared:
        drawn = for_model(draw_replicate(stream, replicate, model.accepts_logs, in_steps=limits.is_cpu), model)
        sample, status = guard_sample(model, replace(drawn, values=materialize(drawn.values)))
        prepared = core.reduced(model, replace(sample, values=materialize(sample.values)), status, in_place)
        return prepared if keeps_sample else prepared._replace(sample=None)

    rows = RowFunction(one, first + jnp.arange(limits.capacity), limits)
    varying = jax.tree.unflatten(jax.tree.structure(rows.lanewise.shapes), rows.lanewise.varying_results)
    return rows.over(count), Variation(tuple(jax.tree.leaves((varying.statistics, varying.n))))


def _ratios(
    how: Integration, model: Model, row: tuple[Any, Array], fractions: Array, tables: Any
) -> core.MarginalRatios:
    statistics, n = row

    def marginal_ratios(b: Array, adjusted: bool) -> core.MarginalRatios:
        if isinstance(how.rule, QuickRule) and not adjusted:
            return core.quick_marginal_ratios(model, statistics, n, b, tables, how.rule)
        data = compacted(statistics) if how.in_place and isinstance(statistics, SurvivalData) else statistics
        return core.marginal_ratios(
            model, data, n, b, how.order if isinstance(how.rule, QuickRule) else how.rule, adjusted
        )

    if how.named_fraction:
        fractions = with_whole(model, len(n), chosen_fraction(model, n, how.named_fraction))
    return core.ratios_for_methods(how.methods, marginal_ratios, fractions)


def _marginal_ratios(
    how: Integration, tests: tuple[str, ...], limits: BatchLimits, shared: Any, _: Array, count: Array, rows: Any
) -> Any:
    """Return each row's marginal likelihood ratios and p-values, and whether the ratios miss the tolerance."""
    numbers, models, fractions, tables, tolerance = shared

    def one(row: Any) -> Any:
        def of_model(_: Array, model: Model) -> Any:
            found = core.classical_tests(model, row[0]) if tests else {}
            return _ratios(how, model, row, fractions, tables), jnp.array([found[name].pvalue for name in tests])

        ratios, pvalues = _for_each_model(of_model, numbers, models)
        return ratios, pvalues, misses(ratios, tolerance).any()

    return RowFunction(one, rows, limits, how.variation.leaves).over(count)


def _refine(how: Integration, limits: BatchLimits, shared: Any, _: Array, count: Array, rows: Any) -> Any:
    """Integrate again the rows at the first ``count`` indices. Return all the ratios, and which rows still miss."""
    (numbers, models, fractions, tables, tolerance, least_error), (drawn, ratios, places) = shared, rows

    def one(row: Any) -> core.MarginalRatios:
        found = _for_each_model(lambda _, model: _ratios(how, model, row, fractions, tables), numbers, models)
        # The two sums behind an error estimate may agree by accident, so every rule but the last has a floor on it.
        return found._replace(error=jnp.maximum(found.error, least_error))

    ratios = refined(ratios, RowFunction(one, drawn, limits, how.variation.leaves, few=True), places, count, tolerance)
    return ratios, misses(ratios, tolerance).any(axis=(1, 2))


def _average(
    averages: tuple[str, ...],
    variants: int,
    limits: BatchLimits,
    shared: Any,
    first: Array,
    count: Array,
    rows: core.Prepared,
) -> TrainingAverages:
    """Return each row's averages over its training samples."""
    models, scheme = shared
    assert rows.sample is not None
    return scheme.average_replicates(
        models, Replicates(rows.sample, rows.statistics, first, count), averages, limits, variants
    )


def _finish(
    methods: tuple[str, ...], keeps_rows: bool, limits: BatchLimits, shared: Any, _: Array, count: Array, rows: Any
) -> Any:
    """Return the Bayes factors of each row, if ``keeps_rows``, and their tallies."""
    drawn, tolerance, *tallying = shared

    def factor(method: str, status: Array, ratios: core.MarginalRatios, training: Any) -> core.Factor:
        found = core.bayes_factor(method, status, ratios, training, drawn)
        error = found.error if method in FRACTIONAL else ratios.error[0]
        missed = flag(Status.INACCURATE, has_value(found.status) & (error > tolerance).any())
        return found._replace(status=found.status | missed)

    def one(row: Any) -> Any:
        status, *per_model = row

        def of_model(ratios: core.MarginalRatios, pvalues: Array, training: Any) -> dict[str, Array]:
            factors = [factor(method, status, ratios, training) for method in methods]
            stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *factors)
            return stacked._asdict() | {"pvalue": jnp.where(has_value(status), pvalues, jnp.nan)}

        found = materialize(_for_each_model(of_model, *per_model))
        return found if keeps_rows else {}, tally(jax.tree.map(lambda x: x[None], found), np.ones(1, bool), *tallying)

    def chunk(places: Array, real: Array, totals: Any) -> tuple[Any, Any]:
        found, terms = results.at(places)
        # Each lane keeps its own sums, so that adding to them is elementwise.
        totals = jax.tree.map(lambda total, term: total + jnp.where(real, term, 0), totals, terms)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), found), totals

    results = RowFunction(one, rows, limits)
    totals = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape, results.lanes)), results.lanewise.shapes[1])
    found, totals = over_chunks(chunk, jnp.arange(limits.capacity), count, results.lanes, totals)
    return found, jax.tree.map(lambda leaf: leaf.sum(axis=-1)[None], totals)


draw, refine, finish = stage(_draw), stage(_refine), stage(_finish)
marginal_ratios = stage(_marginal_ratios, is_heavy=lambda how, _: not isinstance(how.rule, QuickRule))
average = stage(_average, is_heavy=True)
tables = CachedJit(quick_tables, "rule")
