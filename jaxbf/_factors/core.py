"""The four steps from data to Bayes factors, which single calls, reports and studies all share.

1. `prepare` reduces the data to the model's statistics.
2. `integrals` gives the marginal likelihoods, for the whole likelihood and for its fraction b, and `compare` their
   ratios.
3. A `TrainingScheme` averages the opposite ratio over the training samples, for the intrinsic factors.
4. `bayes_factor` joins them. A fractional factor divides the first ratio by the second, and an intrinsic one
   multiplies the first by the average. The JZS factor has a proper prior, and is a ratio of marginals as it stands.

`single` takes prepared data through the other steps, and `problem.Problem` does so for several methods at once.
`bayes_factor` also takes NumPy arrays, so a call with concrete data need not compile that step.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.batches import RowFunction, gathered
from jaxbf._engine.compiling import under_transformation
from jaxbf._engine.settings import EPSILON, constant, namespace
from jaxbf._errors import Status, has_value
from jaxbf._factors.availability import FRACTIONAL, INTRINSIC, averages_of
from jaxbf._factors.fractions import in_range, with_whole
from jaxbf._numerics.rules import Integral, QuickRule
from jaxbf._protocol.capabilities import (
    ConventionalPrior,
    Tabulation,
    compiled_adjusted,
    compiled_jzs,
    compiled_marginals,
    effective_sizes,
    quick_marginals,
)
from jaxbf._protocol.columns import COLUMNS, columns_of, placeholder, spread_may_be_noise
from jaxbf._protocol.data_kinds import flag, group_status
from jaxbf._protocol.mathematics import Marginals, SurvivalData, survival_data, unsorted_survival_data
from jaxbf._protocol.model import Model, guard_model
from jaxbf._protocol.reporting import ClassicalTest
from jaxbf._protocol.sample import Sample, may_be_noise, within_rounding
from jaxbf._protocol.summaries import Summary
from jaxbf._result import as_matrices, pairs
from jaxbf._training.scheme import ModelData, TrainingAverages, TrainingScheme

# A numerical error above this, relative to max(1, |log B|), is flagged.
TOLERANCE, _ROUGH_TOLERANCE = 1e-3, 0.1
# A mean with a smaller effective sample size than this cannot estimate its own variance.
_FEWEST_EFFECTIVE = 50


class Prepared(NamedTuple):
    """Checked data with their statistics. ``n`` is what the fractions refer to: each group's size, its number of
    events, or its total count.
    """

    sample: Sample | None
    statistics: Any
    n: Any
    status: Any

    def with_model(self, model: Model) -> ModelData:
        """Return what a training scheme takes. Summary statistics have no training samples."""
        assert self.sample is not None
        return ModelData(model, self.sample, self.statistics)


class Integrals(NamedTuple):
    """The log marginal likelihoods with their error, by row and hypothesis, and the status of each row."""

    log_m: Any
    error: Any
    status: Any


class Request(NamedTuple):
    """What selects the code for the integrals over the whole data.

    Attributes:
        rows: The `ratio_rows` that the methods need.
        order: The order of the full rule.
        quick: A quick rule to use in its place, for the rows that have one.
        plan: The tables to use in place of any rule, for the rows that have one.
    """

    rows: tuple[str, ...]
    order: int
    quick: QuickRule | None = None
    plan: Tabulation | None = None


class Setting(NamedTuple):
    """The arguments of those integrals: the fractions 1 and b, the JZS scale, and the tables of a rule or a plan."""

    fractions: Any
    scale: Any = None
    quick_tables: Any = None
    tables: Any = None


class MarginalRatios(NamedTuple):
    """The values of log(m_j / m_i), with error and status, for each fraction (axis 0) and pair of hypotheses."""

    log_ratio: Array
    error: Array
    status: Array


class Factor(NamedTuple):
    """The arrays of one method's `BayesFactors`, with an entry for each of the `pairs`, or `in_matrices`."""

    log_bf: Array
    error: Array
    status: Array

    def in_matrices(self) -> "Factor":
        return Factor(as_matrices(self.log_bf), as_matrices(self.error, 1), self.status)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Method:
    """One method with all its settings. A fractional one has no ``scheme``, and an intrinsic one a ``b`` of 1."""

    name: str = field(metadata={"static": True})
    order: int = field(metadata={"static": True})
    b: Any
    scheme: TrainingScheme | None = None
    scale: Any = None


def single(model: Model, prepared: Prepared, method: Method) -> Factor:
    """Return one method's factors from prepared data, for callers that transform the whole computation."""
    scheme, methods = method.scheme, (method.name,)
    fractions = with_whole(model, len(prepared.n), method.b) if scheme is None else jnp.ones(1)
    request = Request(rows := ratio_rows(methods), method.order)
    ratios = compare(integrals(model, prepared.statistics, prepared.n, request, Setting(fractions, method.scale)))
    training = scheme.average(prepared.with_model(model), averages_of(methods), jnp.int64(0)) if scheme else None
    drawn, allowed = scheme and scheme.drawn, allowance(model, method.name)
    return bayes_factor(method.name, rows, prepared.status, ratios, training, drawn, allowed).in_matrices()


def prepare(model: Model, data: Sample | Summary, *, in_place: bool = False) -> Prepared:
    """Guard the data and reduce them to the model's statistics."""
    model, model_status = guard_model(model)
    if isinstance(data, Summary):
        summary, status = guard_summary(model, data)
        n = effective_sizes(model, summary, summary.n)
        return Prepared(None, model.summary_statistics(summary), n, status | model_status)
    sample, status = guard_sample(model, data)
    return reduced(model, sample, status | model_status, in_place)


def reduced(model: Model, sample: Sample, status: Array, in_place: bool = False) -> Prepared:
    """Return a valid sample with its statistics. ``in_place`` leaves censored data unsorted, for a quick rule."""
    sample = replace(sample, keeps_unit=model.keeps_unit)
    statistics = (
        model.statistics(sample)
        if sample.event is None or sample.covariates is not None
        else (unsorted_survival_data if in_place else survival_data)(sample)
    )
    return Prepared(sample, statistics, effective_sizes(model, sample, sample.informative), status)


def classical_tests(model: Model, statistics: Any) -> dict[str, ClassicalTest]:
    is_censored = isinstance(statistics, SurvivalData) and statistics.c.size
    return model.censored_tests(statistics) if is_censored else model.classical_tests(statistics)


def integrals(model: Model, statistics: Any, n: Any, request: Request, setting: Setting) -> Integrals:
    """Return the requested rows of marginals. Concrete arguments have been checked, and give NumPy arrays."""
    rows, parts, (fractions, scale, *_) = request.rows, [], setting
    status: Any
    scale_status: Any
    status, scale_status = np.zeros(len(fractions), np.int32), np.zeros(1, np.int32)
    if traced := under_transformation((model, statistics, n, setting)):
        model = guard_model(model)[0]
        if rows != ("jzs",):
            fractions, status = guard_fractions(model, n, fractions)
        if scale is not None:
            is_valid = (scale > 0) & (scale < np.inf)
            scale, scale_status = jnp.where(is_valid, scale, 1.0), flag(Status.BAD_PARAMETER, ~is_valid)[None]

    def add(found: Marginals, status: Any) -> None:
        log_m, error, divergent = found if traced else jax.device_get(found)
        error = constant(namespace(log_m).broadcast_to(error, log_m.shape))
        parts.append(Integrals(log_m, error, status | flag(Status.DIVERGENT, divergent)))

    # The whole likelihood and its fraction share their nodes, so they are computed together.
    for own, at in (("whole", slice(1 + ("fbf" in rows))), ("afbf", slice(-1, None)), ("jzs", slice(1))):
        if own not in rows:
            continue
        if request.plan and own in request.plan.rows:
            names = zip([own, "fbf"], fractions[at], strict=False)
            each = [looked_up(model, request.plan, setting.tables[row], statistics, b, row)[:2] for row, b in names]
            found = Marginals(*map(jnp.stack, zip(*each, strict=True)))
        elif own == "jzs":
            found = _over_prior(compiled_jzs(model, statistics, scale, request.order), traced)
        elif own == "whole" and request.quick:
            tables = jax.tree.map(lambda table, at=at: table[at], setting.quick_tables)
            found = quick_marginals(model, statistics, fractions[at], tables, request.quick)
        else:
            compiled = compiled_marginals if own == "whole" else compiled_adjusted
            found = compiled(model, statistics, fractions[at], request.order)
        add(found, scale_status if own == "jzs" else status[at])
    return jax.tree.map(lambda *own: namespace(own).concatenate(own), *parts) if len(parts) > 1 else parts[0]


def _over_prior(marginals: Marginals, traced: bool) -> Marginals:
    """Return the one row of marginals under a conventional prior, from the two of `jzs_marginals`."""
    log_m, error, divergent = marginals if traced else jax.device_get(marginals)
    return Marginals(log_m[:1] - log_m[1:], namespace(log_m).broadcast_to(error, log_m.shape).sum(0)[None], divergent)


def compare(found: Integrals) -> MarginalRatios:
    log_m, error, status = found
    error, each = constant(error + 2 * EPSILON * abs(log_m)), pairs(log_m.shape[1])
    if len(each) == 1:
        return MarginalRatios(log_m[:, 1:] - log_m[:, :1], error[:, 1:] + error[:, :1], status)
    j, i = np.transpose(each)
    return MarginalRatios(log_m[:, j] - log_m[:, i], error[:, j] + error[:, i], status)


def marginal_ratios(
    model: Model, statistics: Any, n: Array, fractions: Array, order: int, adjusted: bool = False
) -> MarginalRatios:
    """Return the ratios at one fraction; if ``adjusted``, for the AFBF's denominator."""
    return compare(
        integrals(model, statistics, n, Request(("afbf" if adjusted else "whole",), order), Setting(fractions))
    )


def jzs_ratios(model: Model, statistics: Any, scale: Any, order: int) -> MarginalRatios:
    return compare(integrals(model, statistics, None, Request(("jzs",), order), Setting(np.ones(1), scale)))


def misses(found: Integrals, tolerance: Any) -> Array:
    """Return which rows have too large or unknown an error. A factor uses two rows, so each gets half the tolerance.

    The rows and the hypotheses are the last two axes but for the lanes.
    """
    error = found.error + 2 * EPSILON * abs(found.log_m)
    worst = error.sum(axis=-2) - (error.min(axis=-2) if error.shape[-2] == 3 else 0)
    return ~((worst if error.shape[-2] <= 3 else 2 * error.max(axis=-2)) <= tolerance / 2)


def refined(found: Integrals, larger: RowFunction, is_valid: Array, tolerance: Any) -> tuple[Integrals, Array]:
    """Return a batch's integrals with the ``larger`` rule's where they miss the tolerance, and whether any still does.

    A row that is already accurate is left alone, so that a result does not depend on what else was asked for.
    """

    def update(places: Array, old: Integrals, any_misses: Array) -> tuple[Integrals, Array]:
        new, missed = larger.of(gathered(larger.rows, places)), misses(old, tolerance)
        new = Integrals(*map(jnp.where, (missed[..., None, :], missed[..., None, :], missed), new, old))
        return new, any_misses | misses(new, tolerance).any()

    missed = misses(found, tolerance)
    return larger.redo(is_valid & missed.reshape(-1, missed.shape[-1]).any(axis=0), update, found, jnp.array(False))


def ratio_rows(methods: tuple[str, ...]) -> tuple[str, ...]:
    """Return the rows of ratios that these methods need: for the whole likelihood, and then each method's own."""
    own = tuple(method for method in (*FRACTIONAL, "jzs") if method in methods)
    return own if methods == ("jzs",) else ("whole", *own)


def allowance(model: Model, method: str) -> float:
    """Return the error in log B up to which this method's result is not flagged, however small log B is."""
    return _ROUGH_TOLERANCE * (method == "jzs" and isinstance(model, ConventionalPrior) and model.jzs_is_sampled())


def is_inaccurate(log_bf: Any, error: Any, allowed: Any) -> Any:
    return (
        error > namespace(log_bf, allowed).maximum(TOLERANCE * namespace(log_bf).maximum(1, abs(log_bf)), allowed)
    ).any()


def bayes_factor(
    method: str,
    rows: tuple[str, ...],
    status: Array,
    ratios: MarginalRatios,
    training: TrainingAverages | None,
    drawn: Any,
    allowed: Any = 0.0,
) -> Factor:
    """Return one method's factors, from ratios with these `ratio_rows`. ``drawn`` is that of the training scheme."""
    if training is not None and method in INTRINSIC:
        return _intrinsic(status, ratios, training, method, drawn)
    log_ratio, error, own = (part[rows.index(method)] for part in ratios)
    if method in FRACTIONAL:
        log_ratio, error, own = ratios.log_ratio[0] - log_ratio, ratios.error[0] + error, ratios.status[0] | own
    return _factor(log_ratio, error, 0.0, _unless(status, own), allowed)


def _intrinsic(status: Array, ratios: MarginalRatios, training: TrainingAverages, method: str, drawn: Any) -> Factor:
    """Return an intrinsic factor, from ratios whose first fraction is 1."""
    correction = training.corrections[INTRINSIC[method]]
    sampling_error, weighted = correction.sampling_error, correction.error
    drawn = drawn if training.drawn is None else training.drawn
    own = ratios.status[0] | flag(Status.NO_TRAINING_SAMPLE, training.used == 0)
    own |= flag(Status.DIVERGENT, training.error == np.inf)
    own |= flag(
        Status.UNRELIABLE_SUBSET, drawn & (training.used > 0) & (correction.effective_count < _FEWEST_EFFECTIVE)
    )
    own |= flag(Status.CLOSE_PAIRS, correction.fragile)
    own_error = training.error
    if weighted is not None:
        # Rough training marginals have their own tolerance, so their error is reported with the sampling error.
        own |= flag(Status.INACCURATE, (weighted > _ROUGH_TOLERANCE).any() & (own_error < np.inf))
        own_error, sampling_error = 0 * own_error, sampling_error + weighted
    error = ratios.error[0] + own_error + 8 * EPSILON * (8 + abs(correction.log_value))
    return _factor(ratios.log_ratio[0] + correction.log_value, error, sampling_error, _unless(status, own))


def _unless(status: Array, later: Array) -> Array:
    """Combine two statuses. If the first says that the data were bad, ignore the later one, which then describes only
    the placeholder values that replaced them.
    """
    return namespace(status, later).where(has_value(status), status | later, status)


def _factor(log_bf: Array, error: Array, sampling_error: Any, status: Array, allowed: Any = 0.0) -> Factor:
    xp = namespace(log_bf, error, sampling_error, status)
    status = status | flag(Status.OUT_OF_RANGE, has_value(status) & ~xp.isfinite(log_bf + error).all())
    failed = ~has_value(status)
    status = status | flag(Status.INACCURATE, ~failed & is_inaccurate(log_bf, error, allowed))
    return Factor(xp.where(failed, np.nan, log_bf), xp.where(failed, np.nan, constant(error + sampling_error)), status)


# Fitting a model's marginals as functions of its invariants, and reading them from the fit.


def _tabulated(plan: Tabulation, hypotheses: int) -> list[int]:
    return [at for at in range(hypotheses) if at != plan.reference and at not in plan.exact]


def fitted(plan: Tabulation, rows: tuple[str, ...], log_m: Any, error: Any, status: Any) -> dict[str, Any]:
    """Return the tables by row, from the marginals at the plan's points, by row, hypothesis and point."""
    xp, own = namespace(log_m), np.array(_tabulated(plan, log_m.shape[1]))
    error = xp.where(status[:, None] == 0, error, np.inf)
    if plan.reference is not None:
        log_m, error = log_m - log_m[:, plan.reference, None], error + error[:, plan.reference, None]
    with np.errstate(all="ignore"):
        tables = plan.panels.fit(Integral(log_m[:, own], error[:, own]))
    return {row: table for row, table in zip(rows, tables, strict=True) if row in plan.rows}


def looked_up(model: Any, plan: Tabulation, table: Array, statistics: Any, b: Array, row: str) -> Marginals:
    """Return one row's marginals. Their error is infinite or NaN where the table does not serve."""
    hypotheses = len(table) + len(plan.exact) + (plan.reference is not None)
    points, known = model.invariants(statistics, b), model.known_part(statistics, b, row) or [0.0] * hypotheses
    found = [Integral(0.0, 0.0)] * hypotheses
    for at, own in zip(_tabulated(plan, hypotheses), jax.tree.map(jnp.asarray, list(table)), strict=True):
        found[at] = plan.panels.look_up(own, *points[at % len(points)])
    log_m = jnp.stack([part + value for part, (value, _) in zip(known, found, strict=True)])
    return Marginals(log_m, jnp.stack([error for _, error in found]) + 64 * EPSILON * (8 + abs(log_m)))


# Statuses for bad input. Compiled code cannot raise the errors of `jaxbf._checks`, and the same program serves data
# that passed those, data under a user's transformation, and those of a study. In the first it can find only
# rounding noise, which is a warning.
#
# Bad input is replaced by harmless values, so that it can put no NaN in a neighbour's gradient.


def guard_sample(model: Model, sample: Sample) -> tuple[Sample, Array]:
    """Return the sample, or a harmless one if it is unusable, and its status."""
    values = sample.values
    # Zero times infinity is NaN, so one sum finds any value that is not finite. Unlike any(), a sum vectorises.
    status = flag(Status.NOT_FINITE, ~jnp.isfinite((0 * lax.stop_gradient(values)).sum()))
    if model.positive and not sample.logged:
        status |= flag(Status.NOT_POSITIVE, (values <= 0).any())
    if sample.covariates is not None:
        status |= flag(Status.NOT_FINITE, ~jnp.isfinite(sample.covariates).all())
    extremes = sample.extremes()
    constant = within_rounding(*extremes)
    status = with_value_status(model, sample, extremes, status | model.data_kind.status(model, sample, constant))
    # A group that is constant up to rounding becomes exactly so, and keeps its derivatives.
    values = values + lax.stop_gradient(jnp.where(constant[:, None], values[:, :1] - values, 0))
    harmless, is_usable = 1 + np.arange(values.shape[1]) % 7 + 0.5 * np.arange(len(values))[:, None], has_value(status)
    columns: dict[str, Any] = {
        field: jnp.where(is_usable, own == 1 if field == "event" else own, placeholder(field, harmless))
        for field, own in columns_of(sample).items()
    }
    return replace(sample, values=jnp.where(is_usable, values, harmless), **columns), status


def with_value_status(model: Model, sample: Sample, extremes: tuple[Array, Array, Any], status: Any) -> Array:
    """Return the status with the flag for impossible observations and, if nothing else is wrong, that for noise."""
    kind, columns = model.data_kind, columns_of(sample)
    faults = [] if kind.is_continuous else kind.faults(model, sample.values, columns.get("trials", 1))
    found = [sample.mask & fault.found for fault in faults]
    found += [~COLUMNS[field].is_valid(own) for field, own in columns.items() if field in COLUMNS]
    status |= flag(Status.BAD_OBSERVATION, sum(each.any() for each in found) > 0)
    if spread_may_be_noise(columns):
        status |= flag(Status.ROUNDING_NOISE, (status == 0) & may_be_noise(*extremes, sample.logged).any())
    return status


def guard_summary(model: Model, summary: Summary) -> tuple[Summary, Array]:
    """Return the summary, or a harmless one if it is unusable, and its status."""
    columns, spread = jax.tree.leaves(summary), summary._spread()
    finite = jnp.array([jnp.isfinite(column).all() for column in columns]).all()
    status = flag(Status.NOT_FINITE, ~finite) | group_status(model, summary.n, spread == 0)
    status |= flag(Status.BAD_SUMMARY, finite & ~((spread >= 0) & summary._is_whole()).all())
    status |= flag(Status.ROUNDING_NOISE, (status == 0) & summary._may_be_noise().any())
    pairs = zip(columns, summary._harmless(), strict=True)
    return summary._with([jnp.where(has_value(status), *pair) for pair in pairs]), status


def guard_fractions(model: Model, n: Array, fractions: Array) -> tuple[Array, Array]:
    """Return the fractions, with 1 in place of those out of range, and the status of each."""
    valid = jax.vmap(lambda b: in_range(model, n, b))(fractions)
    return jnp.where(valid, fractions.T, 1.0).T, flag(Status.BAD_FRACTION, ~valid)
