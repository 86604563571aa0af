"""The four stages from data to Bayes factors. Direct calls, reports and studies all compose these.

They are compiled separately, since only the training stage depends on the sizes of the groups.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._factors.plan import Plan
from jaxbf._factors.terms import pairs
from jaxbf._factors.training import AVERAGES, Training, average_ratios
from jaxbf._inputs.guards import flag, guard_fractions, guard_model, guard_sample, guard_summary
from jaxbf._models.protocol import Marginals, Model, compiled_marginals
from jaxbf._numerics.precision import EPSILON
from jaxbf._sample import Sample
from jaxbf._status import ADVISORY, Status
from jaxbf._summaries import Summary

# A numerical error above this, relative to max(1, |log B|), is flagged.
_TOLERANCE, _ROUGH_TOLERANCE = 1e-3, 0.1
# A mean that rests on fewer samples than this cannot estimate its own variance.
_FEWEST_EFFECTIVE = 50


class Prepared(NamedTuple):
    sample: Sample | None
    statistics: Any
    n: Array
    status: Array


class Evidence(NamedTuple):
    """log(m_j / m_i), its error and its status for each fraction (axis 0) and pair of hypotheses."""

    log_ratio: Array
    error: Array
    status: Array


class Factor(NamedTuple):
    """The arrays of one method's `BayesFactors`."""

    log_bf: Array
    error: Array
    status: Array


def prepare(model: Model, data: Sample | Summary) -> Prepared:
    """Guard the data and reduce them to the model's statistics."""
    model, model_status = guard_model(model)
    if isinstance(data, Summary):
        summary, status = guard_summary(model, data)
        return Prepared(None, model.summary_statistics(summary), summary.n, status | model_status)
    sample, status = guard_sample(model, data)
    return Prepared(sample, model.statistics(sample), sample.n, status | model_status)


def weigh(model: Model, statistics: Any, n: Array, fractions: Array, order: int) -> Evidence:
    """Ratios of marginal likelihoods at each fraction."""
    model, _ = guard_model(model)
    fractions, status = guard_fractions(model, n, fractions)
    return compare(compiled_marginals(model, statistics, fractions, order), status)


def compare(marginals: Marginals, status: Any) -> Evidence:
    log_m, error, divergent = marginals
    error = lax.stop_gradient(jnp.broadcast_to(error, log_m.shape) + 2 * EPSILON * jnp.abs(log_m))
    j, i = np.transpose(pairs(log_m.shape[1]))
    status = jnp.broadcast_to(status | flag(Status.DIVERGENT, divergent), len(log_m))
    return Evidence(log_m[:, j] - log_m[:, i], error[:, j] + error[:, i], status)


def train(model: Model, prepared: Prepared, seed: Array, plan: Plan, methods: tuple[str, ...]) -> Training:
    """The averages over training samples that these methods need."""
    averages = tuple(sorted({AVERAGES[method] for method in methods if method != "fbf"}))
    return average_ratios(plan, averages, guard_model(model)[0], prepared.sample, prepared.statistics, seed)


def fractional(status: Array, evidence: Evidence, row: Any = 1) -> Factor:
    """The FBF, from evidence whose first fraction is 1."""
    log_bf = evidence.log_ratio[0] - evidence.log_ratio[row]
    status |= jnp.where(status == 0, evidence.status[0] | evidence.status[row], 0)
    return _factor(log_bf, evidence.error[0] + evidence.error[row], 0.0, status)


def intrinsic(status: Array, evidence: Evidence, training: Training, method: str, subsampled: bool) -> Factor:
    """An intrinsic factor, from evidence whose first fraction is 1."""
    log_correction, sampling_error, effective, weighted = training.corrections[AVERAGES[method]]
    own = evidence.status[0] | flag(Status.NO_TRAINING_SAMPLE, training.used == 0)
    own |= flag(Status.DIVERGENT, training.error == jnp.inf)
    own |= flag(Status.UNRELIABLE_SUBSET, subsampled & (training.used > 0) & (effective < _FEWEST_EFFECTIVE))
    own_error = training.error
    if weighted is not None:
        # Rough training marginals have a tolerance of their own, and their error is reported like sampling's.
        own |= flag(Status.INACCURATE, (weighted > _ROUGH_TOLERANCE).any() & jnp.isfinite(own_error))
        own_error, sampling_error = 0 * own_error, sampling_error + weighted
    error = evidence.error[0] + own_error + 8 * EPSILON * (8 + jnp.abs(log_correction))
    status |= jnp.where(status == 0, own, 0)
    return _factor(evidence.log_ratio[0] + log_correction, error, sampling_error, status)


def single(model: Model, prepared: Prepared, b: Array, method: str, plan: Plan | None, order: int) -> Factor:
    """One method from start to finish, for callers that transform it whole. The FBF has no plan."""
    evidence = weigh(model, prepared.statistics, prepared.n, jnp.array([1.0] if plan else [1.0, b]), order)
    if plan is None:
        return fractional(prepared.status, evidence)
    training = train(model, prepared, jnp.int64(0), plan, (method,))
    return intrinsic(prepared.status, evidence, training, method, plan.subsampled)


def _factor(log_bf: Array, error: Array, sampling_error: Any, status: Array) -> Factor:
    fatal = np.int32(~ADVISORY & 0xFFFF)
    status |= flag(Status.OUT_OF_RANGE, (status & fatal == 0) & ~jnp.isfinite(log_bf + error).all())
    failed = status & fatal != 0
    status |= flag(Status.INACCURATE, ~failed & (error > _TOLERANCE * jnp.maximum(1, jnp.abs(log_bf))).any())
    lower, error = (_lower_triangle(part) for part in (log_bf, lax.stop_gradient(error + sampling_error)))
    return Factor(jnp.where(failed, jnp.nan, lower - lower.T), jnp.where(failed, jnp.nan, error + error.T), status)


def _lower_triangle(entries: Array) -> Array:
    size = (1 + int(np.sqrt(1 + 8 * len(entries)))) // 2
    index = np.zeros((size, size), dtype=int)
    index[np.tril_indices(size, -1)] = np.arange(len(entries))
    return jnp.where(np.tri(size, k=-1, dtype=bool), entries[index], 0.0)
