"""The four steps from data to Bayes factors, which single calls, reports and studies all share.

1. `prepare` reduces the data to the model's statistics.
2. `marginal_ratios` gives log(m_j / m_i) for the whole likelihood, and for its fraction b.
3. A `TrainingScheme` averages the opposite ratio over the training samples, for the intrinsic factors.
4. `bayes_factor` joins them. A fractional factor divides the first ratio by the second, and an intrinsic one
   multiplies the first by the average. The JZS factor has a proper prior, and is a ratio of marginals as it stands.

`single` runs these steps in order. The last also takes NumPy arrays, so for one result it needs no compilation.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.precision import EPSILON, constant, namespace
from jaxbf._factors.availability import FRACTIONAL, INTRINSIC, averages_of
from jaxbf._inputs.fractions import with_whole
from jaxbf._inputs.guards import flag, guard_fractions, guard_model, guard_sample, guard_summary
from jaxbf._numerics.quick_rule import QuickRule
from jaxbf._protocol.capabilities import effective_sizes
from jaxbf._protocol.marginals import compiled_adjusted, compiled_jzs, compiled_marginals
from jaxbf._protocol.mathematics import Marginals, SurvivalData
from jaxbf._protocol.model import Model
from jaxbf._protocol.quick import quick_marginals
from jaxbf._protocol.reporting import ClassicalTest
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.summaries import Summary
from jaxbf._protocol.survival import survival_data, unsorted_survival_data
from jaxbf._result import pairs
from jaxbf._status import Status, has_value
from jaxbf._training.ratios import ModelData
from jaxbf._training.scheme import TrainingAverages, TrainingScheme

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
    n: Array
    status: Array

    def with_model(self, model: Model) -> ModelData:
        """Return what a training scheme takes. Summary statistics have no training samples."""
        assert self.sample is not None
        return ModelData(model, self.sample, self.statistics)


class MarginalRatios(NamedTuple):
    """The values of log(m_j / m_i), with error and status, for each fraction (axis 0) and pair of hypotheses."""

    log_ratio: Array
    error: Array
    status: Array


class Factor(NamedTuple):
    """The arrays of one method's `BayesFactors`."""

    log_bf: Array
    error: Array
    status: Array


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

    def ratios_at(b: Array, adjusted: bool) -> MarginalRatios:
        return marginal_ratios(model, prepared.statistics, prepared.n, b, method.order, adjusted)

    def conventional() -> MarginalRatios:
        return jzs_ratios(model, prepared.statistics, method.scale, method.order)

    ratios = ratios_in_rows(rows := ratio_rows(methods), ratios_at, fractions, conventional)
    training = scheme.average(prepared.with_model(model), averages_of(methods), jnp.int64(0)) if scheme else None
    return bayes_factor(method.name, rows, prepared.status, ratios, training, scheme and scheme.drawn)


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


def marginal_ratios(
    model: Model, statistics: Any, n: Array, fractions: Array, order: int, adjusted: bool = False
) -> MarginalRatios:
    """Return the ratios of the marginal likelihoods at each fraction; if ``adjusted``, for the AFBF's denominator."""
    model, _ = guard_model(model)
    fractions, status = guard_fractions(model, n, fractions)
    return compare((compiled_adjusted if adjusted else compiled_marginals)(model, statistics, fractions, order), status)


def quick_marginal_ratios(
    model: Model, statistics: Any, n: Array, fractions: Array, tables: Any, rule: QuickRule
) -> MarginalRatios:
    """Return `marginal_ratios` by the model's quick rule. The error is large or NaN where that rule fails."""
    model, _ = guard_model(model)
    fractions, status = guard_fractions(model, n, fractions)
    tables = jax.tree.map(lambda table: table[: len(fractions)], tables)
    return compare(quick_marginals(model, statistics, fractions, tables, rule), status)


def jzs_ratios(model: Model, statistics: Any, scale: Any, order: int, table: Any = None) -> MarginalRatios:
    """Return one row with the ratios of the marginal likelihoods under the model's conventional prior."""
    model, status = guard_model(model)[0], jnp.int32(0)
    if scale is not None:
        is_valid = (scale > 0) & (scale < np.inf)
        scale, status = jnp.where(is_valid, scale, 1.0), flag(Status.BAD_PARAMETER, ~is_valid)
    return compare_with_prior(compiled_jzs(model, statistics, scale, order, table), status)


def compare_with_prior(marginals: Marginals, status: Any) -> MarginalRatios:
    (joint, prior), error = marginals.log_m, namespace(marginals).broadcast_to(marginals.error, marginals.log_m.shape)
    return compare(Marginals((joint - prior)[None], (error[0] + error[1])[None], marginals.divergent), status)


def ratio_rows(methods: tuple[str, ...]) -> tuple[str, ...]:
    """Return the rows of ratios that these methods need: for the whole likelihood, and then each method's own."""
    own = tuple(method for method in (*FRACTIONAL, "jzs") if method in methods)
    return own if methods == ("jzs",) else ("whole", *own)


def ratios_in_rows(
    rows: tuple[str, ...],
    ratios_at: Callable[[Array, bool], MarginalRatios],
    fractions: Any,
    conventional: Callable[[], MarginalRatios],
) -> MarginalRatios:
    """Return these `ratio_rows`. ``ratios_at`` takes fractions, and whether they are for the AFBF's denominator."""
    parts = [ratios_at(fractions[: 1 + ("fbf" in rows)], False)] if "whole" in rows else []
    parts += [ratios_at(fractions[1:], True)] if "afbf" in rows else []
    parts += [conventional()] if "jzs" in rows else []
    return jax.tree.map(lambda *own: namespace(own).concatenate(own), *parts) if len(parts) > 1 else parts[0]


def compare(marginals: Marginals, status: Any) -> MarginalRatios:
    (log_m, error, divergent), xp = marginals, namespace(marginals)
    error = constant(xp.broadcast_to(error, log_m.shape) + 2 * EPSILON * abs(log_m))
    status = xp.broadcast_to(status | flag(Status.DIVERGENT, divergent), len(log_m))
    j, i = np.transpose(pairs(log_m.shape[1]))
    return MarginalRatios(log_m[:, j] - log_m[:, i], error[:, j] + error[:, i], status)


def bayes_factor(
    method: str,
    rows: tuple[str, ...],
    status: Array,
    ratios: MarginalRatios,
    training: TrainingAverages | None,
    drawn: Any,
) -> Factor:
    """Return one method's factors, from ratios with these `ratio_rows`. ``drawn`` is that of the training scheme."""
    if training is not None and method in INTRINSIC:
        return _intrinsic(status, ratios, training, method, drawn)
    log_ratio, error, own = (part[rows.index(method)] for part in ratios)
    if method in FRACTIONAL:
        log_ratio, error, own = ratios.log_ratio[0] - log_ratio, ratios.error[0] + error, ratios.status[0] | own
    return _factor(log_ratio, error, 0.0, _unless(status, own))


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


def _factor(log_bf: Array, error: Array, sampling_error: Any, status: Array) -> Factor:
    xp = namespace(log_bf, error, sampling_error, status)
    status = status | flag(Status.OUT_OF_RANGE, has_value(status) & ~xp.isfinite(log_bf + error).all())
    failed = ~has_value(status)
    status = status | flag(Status.INACCURATE, ~failed & (error > TOLERANCE * xp.maximum(1, abs(log_bf))).any())
    lower, error = (_lower_triangle(part) for part in (log_bf, constant(error + sampling_error)))
    return Factor(xp.where(failed, np.nan, lower - lower.T), xp.where(failed, np.nan, error + error.T), status)


def _lower_triangle(entries: Array) -> Array:
    size = (1 + int(np.sqrt(1 + 8 * len(entries)))) // 2
    index = np.zeros((size, size), dtype=int)
    index[np.tril_indices(size, -1)] = np.arange(len(entries))
    return namespace(entries).where(np.tri(size, k=-1, dtype=bool), entries[index], 0.0)
