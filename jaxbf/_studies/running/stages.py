"""The compiled stages that a batch of replicates passes through.

- `draw` generates the data and reduces them to statistics.
- `marginal_ratios` integrates with the first quadrature rule, and runs the classical tests.
- `refine` integrates again, with a larger rule, where the error is above the tolerance.
- `average` averages over training samples for the intrinsic factors.
- `own_methods` runs the user's own functions.
- `finish` forms the Bayes factors and their tallies.

The stages are compiled separately, so that studies of other distributions or methods share some, and so that a stage
that is not needed is not compiled. Each is written for one replicate, and runs on one device with a replicate in each
lane (see `_engine`). The leaves of ``models`` have a first axis that runs over the study's models.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._analysis.stopping import decided
from jaxbf._engine.batches import BatchLimits, RowFunction, first_row, on_devices, over_chunks
from jaxbf._engine.capture import Captured
from jaxbf._engine.compiling import CachedJit
from jaxbf._engine.gate import materialize
from jaxbf._engine.plain import Varying
from jaxbf._factors import core
from jaxbf._factors.availability import INTRINSIC
from jaxbf._factors.refining import misses, refined
from jaxbf._inputs.fractions import chosen_fraction, with_whole
from jaxbf._inputs.guards import flag, guard_sample
from jaxbf._numerics.quick_rule import QuickRule
from jaxbf._protocol.mathematics import SurvivalData
from jaxbf._protocol.model import Model
from jaxbf._protocol.quick import quick_tables
from jaxbf._protocol.survival import compacted
from jaxbf._status import Status, has_value
from jaxbf._studies.own_methods import is_test
from jaxbf._studies.results.summary_sums import tally
from jaxbf._studies.truths.drawing import DataGenerator, draw_weighted, drawn_truth, for_model
from jaxbf._studies.truths.proposals import weight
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
        order: The order for the AFBF's denominator and the JZS factor, which have no quick rule.
        rows: The `core.ratio_rows` that the methods need.
        named_fraction: The name of a fraction that depends on each replicate's events or counts, or None.
        in_place: Whether censored data are still in their drawn order, as the quick rules take them.
        variation: Which leaves of the drawn rows differ between replicates.
    """

    rule: QuickRule | int
    order: int
    rows: tuple[str, ...]
    named_fraction: str | None
    in_place: bool
    variation: Variation


class Tables(NamedTuple):
    """The lookup tables of a quick rule, and the scale and the lookup table of the JZS prior. Each may be None."""

    quick: Any
    scale: Any
    jzs: Any


class Drawn(NamedTuple):
    """One replicate as it is drawn.

    ``weight`` is its likelihood ratio if there is a proposal. ``true`` has each model's `drawn_truth` if design
    priors decide that. Otherwise they are None.
    """

    prepared: core.Prepared
    number: Array
    weight: Array | None
    true: dict[str, Array] | None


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


def as_drawn(prepared: core.Prepared, shared: Any, replicate: Array, log_likelihoods: Array | None) -> Drawn:
    (numbers, models), stream = shared[0], shared[1]
    true = None
    if stream.has_priors:
        true = _for_each_model(lambda _, model: drawn_truth(model, stream, replicate), numbers, models)
    return Drawn(prepared, replicate, None if log_likelihoods is None else weight(log_likelihoods), true)


def variation_of(rows: RowFunction, part: Callable[[Any], Drawn] = lambda drawn: drawn) -> Variation:
    results = jax.tree.structure(rows.lanewise.footprint.shapes)
    varying = part(jax.tree.unflatten(results, rows.lanewise.varying_results))
    return Variation(tuple(jax.tree.leaves((varying.prepared.statistics, varying.prepared.n))))


def _draw(
    keeps_sample: bool, in_place: bool, limits: BatchLimits, shared: Any, first: Array, count: Array, numbers: Any
) -> tuple[Drawn, Variation]:
    """Return the replicates from ``first`` on, or those with these ``numbers`` as far as a look has seen them."""
    (_, models), seen = shared[0], shared[2]
    model, stream = first_row(models), cast(DataGenerator, shared[1])

    def one(replicate: Array) -> Drawn:
        drawn, log_likelihoods = draw_weighted(stream, replicate, model.accepts_logs, seen, limits.is_cpu)
        sample, status = guard_sample(model, replace(for_model(drawn, model), values=materialize(drawn.values)))
        prepared = core.reduced(model, replace(sample, values=materialize(sample.values)), status, in_place)
        return as_drawn(
            prepared if keeps_sample else prepared._replace(sample=None), shared, replicate, log_likelihoods
        )

    rows = RowFunction(one, first + jnp.arange(limits.capacity) if numbers is None else numbers, limits)
    return rows.over(count), variation_of(rows)


def _ratios(
    how: Integration, model: Model, row: tuple[Any, Array], fractions: Array, tables: Tables
) -> core.MarginalRatios:
    (statistics, n), order = row, how.order if isinstance(how.rule, QuickRule) else how.rule

    def marginal_ratios(b: Array, adjusted: bool) -> core.MarginalRatios:
        if isinstance(how.rule, QuickRule) and not adjusted:
            return core.quick_marginal_ratios(model, statistics, n, b, tables.quick, how.rule)
        data = compacted(statistics) if how.in_place and isinstance(statistics, SurvivalData) else statistics
        return core.marginal_ratios(model, data, n, b, order, adjusted)

    if how.named_fraction:
        fractions = with_whole(model, len(n), chosen_fraction(model, n, how.named_fraction))
    conventional = functools.partial(core.jzs_ratios, model, statistics, tables.scale, order, tables.jzs)
    return core.ratios_in_rows(how.rows, marginal_ratios, fractions, conventional)


def _marginal_ratios(
    how: Integration, tests: tuple[str, ...], limits: BatchLimits, shared: Any, _: Array, count: Array, rows: Any
) -> Any:
    """Return each row's marginal likelihood ratios and classical tests, and whether the ratios miss the tolerance."""
    numbers, models, fractions, tables, tolerance = shared

    def one(row: Any) -> Any:
        def of_model(_: Array, model: Model) -> Any:
            found = core.classical_tests(model, row[0]) if tests else {}
            return _ratios(how, model, row, fractions, tables), jnp.array(
                [tuple(found[name]) for name in tests]
            ).reshape(-1, 2)

        ratios, classical = _for_each_model(of_model, numbers, models)
        return ratios, classical, misses(ratios, tolerance).any()

    return RowFunction(one, rows, limits, how.variation.leaves).over(count)


def _refine(how: Integration, limits: BatchLimits, shared: Any, _: Array, count: Array, rows: Any) -> Any:
    """Integrate again the rows at the first ``count`` indices. Return all the ratios, and which rows still miss."""
    (numbers, models, fractions, tables, tolerance, least_error), (drawn, ratios, places) = shared, rows
    tables = tables._replace(jzs=None)

    def one(row: Any) -> core.MarginalRatios:
        found = _for_each_model(lambda _, model: _ratios(how, model, row, fractions, tables), numbers, models)
        # The two sums behind an error estimate may agree by accident, so every rule but the last has a floor on it.
        return found._replace(error=jnp.maximum(found.error, least_error))

    ratios = refined(ratios, RowFunction(one, drawn, limits, how.variation.leaves, few=True), places, count, tolerance)
    return ratios, misses(ratios, tolerance).any(axis=(1, 2))


def _average(
    averages: tuple[str, ...], variants: int, limits: BatchLimits, shared: Any, _: Array, count: Array, rows: Drawn
) -> TrainingAverages:
    """Return each row's averages over its training samples."""
    (models, scheme), (sample, statistics) = shared, rows.prepared[:2]
    assert sample is not None
    replicates = Replicates(sample, statistics, rows.number, count)
    return scheme.average_replicates(models, replicates, averages, limits, variants)


def _own_methods(limits: BatchLimits, methods: list[Captured], _: Array, count: Array, samples: Any) -> Any:
    """Return the arrays of the user's Bayes factors, and those of the user's tests, for each row."""

    def one(sample: Any) -> Any:
        return [[method(sample) for method in methods if is_test(method) == kind] for kind in (False, True)]

    return RowFunction(one, samples, limits).over(count)


class Output(NamedTuple):
    """What `finish` returns: the rows or not, and the tallies with these extra ones, or None for no tallies."""

    rows: bool
    tallies: tuple[str, ...] | None


def _finish(
    methods: tuple[str, ...], output: Output, limits: BatchLimits, shared: Any, _: Array, count: Array, rows: Any
) -> Any:
    """Return the results of each row, and their tallies. A look of a sequential design gets its decisions instead."""
    drawn, tolerance, scoring = shared

    def factor(method: str, status: Array, ratios: core.MarginalRatios, training: Any) -> core.Factor:
        found = core.bayes_factor(method, core.ratio_rows(methods), status, ratios, training, drawn)
        error = ratios.error[0] if method in INTRINSIC else found.error
        missed = flag(Status.INACCURATE, has_value(found.status) & (error > tolerance).any())
        return found._replace(status=found.status | missed)

    def own_factor(status: Array, found: dict[str, Array]) -> core.Factor:
        status = jnp.where(has_value(status), found["status"], status)
        log_bf, error = (jnp.where(has_value(status), found[name], np.nan) for name in ("log_bf", "error"))
        return core.Factor(log_bf, error, status)

    def one(row: Any) -> Any:
        status, weight, true, (own_factors, own_tests), *per_model = row

        def of_model(ratios: core.MarginalRatios, classical: Array, training: Any) -> dict[str, Array]:
            factors = [factor(method, status, ratios, training) for method in methods]
            factors += [own_factor(status, found) for found in own_factors]
            stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *factors)
            tests = [classical, *(jnp.stack([test["statistic"], test["pvalue"]])[None] for test in own_tests)]
            statistic, pvalue = jnp.where(has_value(status), jnp.concatenate(tests), np.nan).T
            found = stacked._asdict() | {"pvalue": pvalue, "statistic": statistic}
            return found if weight is None else found | {"weight": jnp.full(len(factors) + len(pvalue), weight)}

        found = materialize(_for_each_model(of_model, *per_model)) | (true or {})
        if output.tallies is None:
            return found | {"decision": decided(found["log_bf"], scoring.log_thresholds)}, {}
        return found if output.rows else {}, tally(jax.tree.map(lambda x: x[None], found), scoring, output.tallies)

    def chunk(places: Array, real: Array, totals: Any) -> tuple[Any, Any]:
        found, terms = results.at(places)
        # Each lane keeps its own sums, so that adding to them is elementwise.
        totals = jax.tree.map(lambda total, term: total + jnp.where(real, term, 0), totals, terms)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), found), totals

    results = RowFunction(one, rows, limits)
    totals = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape, results.lanes)), results.lanewise.footprint.shapes[1])
    found, totals = over_chunks(chunk, jnp.arange(limits.capacity), count, results.lanes, totals)
    return found, jax.tree.map(lambda leaf: leaf.sum(axis=-1)[None], totals)


draw, refine, own_methods, finish = stage(_draw), stage(_refine), stage(_own_methods), stage(_finish)
marginal_ratios = stage(_marginal_ratios, is_heavy=lambda how, _: not isinstance(how.rule, QuickRule))
average = stage(_average, is_heavy=True)
tables = CachedJit(quick_tables, "rule")


@CachedJit
def jzs_table(model: Model, n: Array, scale: Any) -> Any:
    return model.jzs_table(n, scale)
