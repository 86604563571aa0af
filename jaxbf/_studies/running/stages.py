"""The compiled stages that a batch of replicates passes through.

- `draw` generates the statistics, and the data if a method needs them.
- `integrate` reads the marginals from tables, or integrates with the first rule, and runs the classical tests.
- `refine` integrates again, with a larger rule, where the error is above the tolerance.
- `average` averages over training samples for the intrinsic factors.
- `own_methods` runs the user's own functions.
- `finish` forms the Bayes factors and their tallies.

If the marginals are closed forms or in tables, `whole_batch` takes each replicate from its key to its tallies, and
holds nothing in between. Otherwise the stages are compiled separately, so that studies of other distributions or
methods share some, and so that a stage that is not needed is not compiled. Each is written for one replicate, and runs
on one device with a replicate in each lane (see `_engine`). The leaves of ``models`` have a first axis that runs over
the study's models.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.batches import (
    BatchLimits,
    Counter,
    RowFunction,
    first_row,
    on_devices,
    rows_first,
    rows_last,
    spread,
)
from jaxbf._engine.compiling import CachedJit, Captured
from jaxbf._engine.gate import materialize
from jaxbf._errors import Status, has_value
from jaxbf._factors import core
from jaxbf._factors.availability import INTRINSIC
from jaxbf._factors.core import guard_sample
from jaxbf._factors.fractions import chosen_fraction, with_whole
from jaxbf._protocol.capabilities import quick_tables
from jaxbf._protocol.data_kinds import flag
from jaxbf._protocol.mathematics import SurvivalData, compacted
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample
from jaxbf._studies.own_methods import is_test
from jaxbf._studies.tallies import STATUS_BITS, Scoring, assembled, flag_counts, tally_parts
from jaxbf._studies.truths.drawing import DataGenerator, drawn_truth, on_scale, weight
from jaxbf._training.scheme import Replicates, TrainingAverages


class Models(NamedTuple):
    """The models that share a cell's data, stacked on a first axis, with a number for each."""

    numbers: Any
    stacked: Any

    @property
    def first(self) -> Any:
        return first_row(self.stacked)

    def each(self, function: Callable[..., Any], *per_model: Any) -> Any:
        """Return the function's results for each model, by a vmap that computes once whatever the models share."""
        if len(self.numbers) > 1:
            return jax.vmap(lambda _, *own: function(*own))(*self, *per_model)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(self.first, *first_row(per_model)))


class Drawing(NamedTuple):
    """The static settings that select the code for drawing.

    Attributes:
        by_statistics: Whether the model's statistics follow from the truth's, without the data.
        keeps_sample: Whether a method needs the data themselves.
        in_place: Whether censored data stay in their drawn order, as the quick rules take them.
    """

    by_statistics: bool
    keeps_sample: bool
    in_place: bool

    @property
    def has_values(self) -> bool:
        return self.keeps_sample or not self.by_statistics


class Integration(NamedTuple):
    """The static settings that select the code for the integrals over the whole data.

    ``named_fraction`` is the name of a fraction that depends on each replicate's events or counts, or None.
    """

    request: core.Request
    named_fraction: str | None
    in_place: bool


class Shared(NamedTuple):
    """What all the replicates share in their integrals.

    Attributes:
        tolerance: The error in log B above which a result is computed again, or flagged.
        least_error: A floor under the error of a rule that is not the last.
    """

    models: Models
    setting: core.Setting
    tolerance: Any
    least_error: Any = 0.0


class Drawn(NamedTuple):
    """One replicate as it is drawn.

    ``weight`` is its likelihood ratio if there is a proposal. ``true`` has each model's `drawn_truth` if design
    priors decide that. Otherwise they are None.
    """

    prepared: core.Prepared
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
    heavy = is_heavy if callable(is_heavy) else lambda *_: is_heavy
    return CachedJit(sharded, "settings", "limits", "devices", is_heavy=lambda settings, *_: heavy(*settings))


def true_of(models: Models, stream: DataGenerator, replicate: Array) -> dict[str, Array] | None:
    return models.each(lambda model: drawn_truth(model, stream, replicate)) if stream.has_priors else None


def for_model(model: Model, sample: Sample) -> Sample:
    sample = model.data_kind.drawn(on_scale(sample, model.accepts_logs))
    return replace(sample, values=materialize(sample.values))


def reduced(model: Model, sample: Sample, in_place: bool) -> core.Prepared:
    sample, status = guard_sample(model, for_model(model, sample))
    return core.reduced(model, replace(sample, values=materialize(sample.values)), status, in_place)


def _drawn(how: Drawing, is_cpu: bool, models: Models, stream: DataGenerator, replicate: Array, seen: Any) -> Drawn:
    sample, likelihoods = None, None
    if how.has_values:
        values = stream.values(replicate, stream.needed(seen) if is_cpu else None)
        sample, likelihoods = stream.observed(replicate, values, seen, is_cpu)
    if how.by_statistics:
        statistics, n = models.first.from_sufficient(stream.statistics(replicate))
        prepared = core.Prepared(sample and for_model(models.first, sample), statistics, n, jnp.int32(0))
    else:
        prepared = reduced(models.first, sample, how.in_place)  # type: ignore[arg-type]
    prepared = prepared if how.keeps_sample else prepared._replace(sample=None)
    return Drawn(prepared, None if likelihoods is None else weight(likelihoods), true_of(models, stream, replicate))


def _draw(how: Drawing, limits: BatchLimits, shared: Any, first: Array, count: Array, numbers: Any) -> Drawn:
    """Return the replicates from ``first`` on, or those with these ``numbers``, as far as a look has seen them."""
    models, stream, seen = shared
    one = functools.partial(_drawn, how, limits.is_cpu, models, stream, seen=seen)
    return RowFunction(one, Counter(first) if numbers is None else numbers, limits).over(count)


def integrals_of(how: Integration, shared: Shared, statistics: Any, n: Array) -> core.Integrals:
    """Return one replicate's integrals for each model."""
    setting = shared.setting
    if how.in_place and not how.request.quick and isinstance(statistics, SurvivalData):
        statistics = compacted(statistics)
    if how.named_fraction:
        model = shared.models.first
        setting = setting._replace(fractions=with_whole(model, len(n), chosen_fraction(model, n, how.named_fraction)))
    found = shared.models.each(lambda model: core.integrals(model, statistics, n, how.request, setting))
    if how.request.quick or how.request.plan:
        return found
    # The two sums behind an error estimate may agree by accident, so every rule but the last has a floor on it.
    return found._replace(error=jnp.maximum(found.error, shared.least_error))


def classical_of(tests: tuple[str, ...], models: Models, statistics: Any) -> Array:
    """Return the statistic and the p-value of each model's tests."""

    def of_model(model: Model) -> Array:
        found = core.classical_tests(model, statistics) if tests else {}
        return jnp.array([tuple(found[name]) for name in tests]).reshape(-1, 2)

    return models.each(of_model)


def is_missed(found: core.Integrals, status: Array, tolerance: Any) -> Array:
    """Return whether one replicate is valid and misses the tolerance."""
    return core.misses(jax.tree.map(lambda leaf: leaf[..., None], found), tolerance).any() & has_value(status)


def _integrate(
    how: Integration | None,
    tests: tuple[str, ...],
    limits: BatchLimits,
    shared: Shared,
    _: Array,
    count: Array,
    rows: Any,
) -> Any:
    """Return each row's integrals, if a rule is given, and its classical tests, and whether any row misses."""

    def one(row: core.Prepared) -> Any:
        found = how and materialize(integrals_of(how, shared, row.statistics, row.n))
        missed = 1.0 * is_missed(found, row.status, shared.tolerance) if found else jnp.ones(())
        return (found, classical_of(tests, shared.models, row.statistics)), missed

    function = RowFunction(one, rows, limits)
    (found, classical), missed = function.over(count, _summed, jnp.zeros(function.lanes))
    return spread(found, limits.capacity), classical, missed.sum() > 0


def _summed(totals: Any, terms: Any, is_real: Array) -> Any:
    """Add a chunk's terms. Each lane keeps its own sums, so that adding to them is elementwise."""
    return jax.tree.map(lambda total, term: total + jnp.where(is_real, term, 0), totals, terms)


def _refine(how: Integration, limits: BatchLimits, shared: Shared, _: Array, count: Array, rows: Any) -> Any:
    """Integrate again the rows that miss the tolerance. Return all the integrals, and whether any still misses."""
    (_, statistics, n, status), found = rows
    larger = RowFunction(lambda row: integrals_of(how, shared, *row), (statistics, n), limits, few=True)
    return core.refined(found, larger, has_value(status) & (jnp.arange(limits.capacity) < count), shared.tolerance)


def _average(
    averages: tuple[str, ...], limits: BatchLimits, shared: Any, first: Array, count: Array, rows: Any
) -> TrainingAverages:
    """Return each row's averages over its training samples."""
    (models, scheme), (prepared, numbers) = shared, rows
    numbers = first + jnp.arange(limits.capacity) if numbers is None else numbers
    sample, statistics = rows_first(prepared[:2], limits.capacity)
    replicates = Replicates(sample, statistics, numbers, count)
    return rows_last(scheme.average_replicates(models.stacked, replicates, averages, limits, len(models.numbers)))


def _own_methods(limits: BatchLimits, methods: list[Captured], _: Array, count: Array, samples: Any) -> Any:
    """Return the arrays of the user's Bayes factors, and those of the user's tests, for each row."""

    def one(sample: Any) -> Any:
        return [[method(sample) for method in methods if is_test(method) == kind] for kind in (False, True)]

    return RowFunction(one, samples, limits).over(count)


class OfValues(NamedTuple):
    """What the methods that need the data themselves found: the training averages, and the user's own results."""

    training: Any = None
    own: Any = ((), ())


def results_of(
    methods: tuple[str, ...], shared: Any, drawn: Drawn, found: core.Integrals, classical: Array, of_values: OfValues
) -> dict[str, Array]:
    """Return one replicate's results by model and method."""
    (models, is_drawn, tolerance), status, (own_factors, own_tests) = shared, drawn.prepared.status, of_values.own

    def factor(model: Model, method: str, ratios: core.MarginalRatios, training: Any) -> core.Factor:
        allowed = core.allowance(model, method)
        found = core.bayes_factor(method, core.ratio_rows(methods), status, ratios, training, is_drawn, allowed)
        error = ratios.error[0] if method in INTRINSIC else found.error
        missed = flag(Status.INACCURATE, has_value(found.status) & (error > jnp.maximum(tolerance, allowed)).any())
        return found._replace(status=found.status | missed)

    def own_factor(found: dict[str, Array]) -> core.Factor:
        own = jnp.where(has_value(status), found["status"], status)
        log_bf, error = (jnp.where(has_value(own), found[name], np.nan) for name in ("log_bf", "error"))
        return core.Factor(log_bf, error, own)

    def of_model(model: Model, found: core.Integrals, classical: Array, training: Any) -> dict[str, Array]:
        ratios = core.compare(found)
        factors = [factor(model, method, ratios, training) for method in methods] + list(map(own_factor, own_factors))
        tests = [classical, *(jnp.stack([test["statistic"], test["pvalue"]])[None] for test in own_tests)]
        statistic, pvalue = jnp.where(has_value(status), jnp.concatenate(tests), np.nan).T
        results = jax.tree.map(lambda *leaves: jnp.stack(leaves), *factors)._asdict()
        results |= {"pvalue": pvalue, "statistic": statistic}
        return results | (
            {} if drawn.weight is None else {"weight": jnp.full(len(factors) + len(pvalue), drawn.weight)}
        )

    return materialize(models.each(of_model, found, classical, of_values.training))


class Output(NamedTuple):
    """Whether the rows are returned, and the tallies beyond the first three."""

    rows: bool
    tallies: tuple[str, ...]


def tallied(
    results: Callable[[Any], Any], rows: Any, output: Output, scoring: Scoring, limits: BatchLimits, count: Array
) -> Any:
    """Return the ``results`` of each row if they are kept, and their tallies. A "missed" row is left out of those."""

    def one(row: Any) -> Any:
        found = results(row)
        terms = tally_parts(jax.tree.map(lambda leaf: leaf[None], found), scoring, output.tallies)
        kept = {name: own for name, own in found.items() if output.rows or name == "missed"}
        return kept, (terms, found["status"], 1.0 * found.get("missed", jnp.array(False)))

    def add(totals: Any, terms: Any, is_real: Array) -> Any:
        counts = materialize(is_real & (terms[2] == 0))
        status = materialize(jnp.where(counts, terms[1], 0))

        def with_flags() -> Array:
            return totals[1] + flag_counts(rows_first(status, len(counts)))

        # A flag is rare, and counting each of them would cost a CPU more than all the rest.
        flags = lax.cond(status.max() > 0, with_flags, lambda: totals[1]) if limits.is_cpu else with_flags()
        return _summed(totals[0], terms[0], counts), flags

    function = RowFunction(one, rows, limits)
    terms, status, _ = function.lanewise.footprint.shapes[1]
    totals = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape, function.lanes)), terms)
    found, (totals, flags) = function.over(count, add, (totals, np.zeros((*status.shape, STATUS_BITS))))
    return found, assembled(_over_lanes(totals), flags)


def _over_lanes(totals: Any) -> Any:
    """Return each array's sum over the lanes. They are summed as one, since a GPU starts two kernels for a sum."""
    leaves, structure = jax.tree.flatten(totals)
    rows = [leaf.reshape(-1, leaf.shape[-1]) for leaf in leaves]
    sums = jnp.split(jnp.concatenate(rows) @ np.ones(rows[0].shape[1]), np.cumsum(list(map(len, rows)))[:-1])
    shaped = [own.reshape(leaf.shape[:-1]) for own, leaf in zip(sums, leaves, strict=True)]
    return jax.tree.unflatten(structure, shaped)


def _finish(
    methods: tuple[str, ...], output: Output, limits: BatchLimits, shared: Any, _: Array, count: Array, rows: Any
) -> Any:
    def results(row: Any) -> dict[str, Array]:
        return results_of(methods, shared[0], *row) | (row[0].true or {})

    return tallied(results, rows, output, shared[1], limits, count)


class Batch(NamedTuple):
    """The static settings of `whole_batch`."""

    drawing: Drawing
    integration: Integration
    methods: tuple[str, ...]
    tests: tuple[str, ...]
    output: Output
    may_miss: bool


def _whole_batch(how: Batch, limits: BatchLimits, shared: Any, first: Array, count: Array, _: None) -> Any:
    own, stream, scoring = shared

    def results(replicate: Array) -> dict[str, Array]:
        drawn = materialize(_drawn(how.drawing, limits.is_cpu, own.models, stream, replicate, None))
        _, statistics, n, status = drawn.prepared
        found = materialize(integrals_of(how.integration, own, statistics, n))
        classical, settings = classical_of(how.tests, own.models, statistics), (own.models, False, own.tolerance)
        missed = {"missed": is_missed(found, status, own.tolerance)} if how.may_miss else {}
        return results_of(how.methods, settings, drawn, found, classical, OfValues()) | (drawn.true or {}) | missed

    return tallied(results, Counter(first), how.output, scoring, limits, count)


whole_batch = stage(_whole_batch)
draw, refine, own_methods, finish = stage(_draw), stage(_refine), stage(_own_methods), stage(_finish)
integrate = stage(_integrate, is_heavy=lambda how, _: bool(how) and not (how.request.quick or how.request.plan))
average = stage(_average, is_heavy=True)
tables = CachedJit(quick_tables, "rule")
