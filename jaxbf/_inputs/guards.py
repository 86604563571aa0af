"""Statuses for bad input whose values are traced. `checks` raises for the same faults when they are known.

Bad input is replaced by harmless values, so that it can put no NaN in a neighbour's gradient.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._inputs.fractions import in_range
from jaxbf._inputs.kinds import kind_of_sample
from jaxbf._inputs.kinds.base import flag as flag
from jaxbf._inputs.kinds.plain import count_status
from jaxbf._inputs.kinds.summaries import SummaryData
from jaxbf._protocol.model import Model, parameters, with_parameters
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.summaries import Summary
from jaxbf._protocol.ties import within_rounding
from jaxbf._status import Status, has_value


def guard_model(model: Model) -> tuple[Model, Array]:
    """Return the model, with harmless parameters if any is not finite, and its status."""
    finite = jnp.isfinite(jnp.array(list(parameters(model).values()))).all()
    harmless = {name: jnp.where(finite, value, 1.0) for name, value in parameters(model).items()}
    return with_parameters(model, harmless), flag(Status.BAD_PARAMETER, ~finite)


def guard_sample(model: Model, sample: Sample) -> tuple[Sample, Array]:
    """Return the sample, or a harmless one if it is unusable, and its status."""
    kind, values = kind_of_sample(sample), sample.values
    # Zero times infinity is NaN, so one sum finds any value that is not finite. Unlike any(), a sum vectorises.
    status = flag(Status.NOT_FINITE, ~jnp.isfinite((0 * lax.stop_gradient(values)).sum()))
    if model.positive and not sample.logged:
        status |= flag(Status.NOT_POSITIVE, (values <= 0).any())
    extremes = sample.extremes()
    constant = within_rounding(*extremes)
    status |= kind.group_status(model, sample, constant)
    status |= count_status(model, sample)
    status |= kind.value_status(sample, extremes, status == 0)
    # A group that is constant up to rounding becomes exactly so, and keeps its derivatives.
    values = values + lax.stop_gradient(jnp.where(constant[:, None], values[:, :1] - values, 0))
    harmless, is_usable = 1 + np.arange(values.shape[1]) % 7 + 0.5 * np.arange(len(values))[:, None], has_value(status)
    return kind.with_placeholder(replace(sample, values=jnp.where(is_usable, values, harmless)), is_usable), status


def guard_summary(model: Model, summary: Summary) -> tuple[Summary, Array]:
    """Return the summary, or a harmless one if it is unusable, and its status."""
    return SummaryData.guard(model, summary)


def guard_fractions(model: Model, n: Array, fractions: Array) -> tuple[Array, Array]:
    """Return the fractions, with 1 in place of those out of range, and the status of each."""
    valid = jax.vmap(lambda b: in_range(model, n, b))(fractions)
    return jnp.where(valid, fractions.T, 1.0).T, flag(Status.BAD_FRACTION, ~valid)
