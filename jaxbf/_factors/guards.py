"""Statuses for bad input whose values are traced, and so cannot raise the errors of `jaxbf._inputs.checks`.

Bad input is replaced by harmless values, so that it can put no NaN in a neighbour's gradient.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._errors import Status, has_value
from jaxbf._factors.fractions import in_range
from jaxbf._protocol.columns import COLUMNS, columns_of
from jaxbf._protocol.data_kinds import flag, group_status
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample, may_be_noise, within_rounding
from jaxbf._protocol.summaries import Summary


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
    placeholders: Any = {"event": True, "exposure": 1.0, "trials": 2 * harmless, "se": 1.0, "covariates": 0.0}
    columns: dict[str, Any] = {
        field: jnp.where(is_usable, own == 1 if field == "event" else own, placeholders[field])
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
    if columns.keys() <= {"event"}:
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
