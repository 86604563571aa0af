"""Statuses for bad input whose values are traced. `checks` raises for the same faults when they are known.

Bad input is replaced by harmless values, so that it can put no NaN in a neighbour's gradient.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.precision import namespace
from jaxbf._inputs.fractions import in_range
from jaxbf._protocol.model import Model, fewest_values, parameters, with_parameters
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.summaries import Summary
from jaxbf._protocol.ties import may_be_noise, within_rounding
from jaxbf._status import Status, has_value


def flag(status: Status, condition: Any) -> Array:
    return namespace(condition).where(condition, np.int32(status), np.int32(0))


def guard_model(model: Model) -> tuple[Model, Array]:
    finite = jnp.isfinite(jnp.array(list(parameters(model).values()))).all()
    harmless = {name: jnp.where(finite, value, 1.0) for name, value in parameters(model).items()}
    return with_parameters(model, harmless), flag(Status.BAD_PARAMETER, ~finite)


def guard_sample(model: Model, sample: Sample) -> tuple[Sample, Array]:
    values, extremes = sample.values, sample.extremes()
    # A sum vectorises where a reduction of flags does not, and 0 times infinity is NaN.
    status = flag(Status.NOT_FINITE, ~jnp.isfinite((0 * lax.stop_gradient(values)).sum()))
    if sample.covariates is not None:
        status |= flag(Status.NOT_FINITE, ~jnp.isfinite(sample.covariates).all())
    if model.positive and not sample.logged:
        status |= flag(Status.NOT_POSITIVE, (values <= 0).any())
    constant = within_rounding(*extremes)
    status |= _guard_groups(model, sample.n, constant) if sample.event is None else _guard_events(model, sample)
    if sample.exposure is None:
        status |= flag(
            Status.ROUNDING_NOISE,
            (status == 0) & may_be_noise(*extremes, sample.logged).any() & (sample.covariates is None),
        )
    else:
        sound = (values >= 0) & (values == jnp.round(values)) & (sample.exposure > 0) & (sample.exposure < jnp.inf)
        status |= flag(Status.BAD_OBSERVATION, (status == 0) & ~sound.all())
    # A group that is constant up to rounding becomes exactly so, and keeps its derivatives.
    values = values + lax.stop_gradient(jnp.where(constant[:, None], values[:, :1] - values, 0))
    harmless, sound = 1 + np.arange(values.shape[1]) % 7 + 0.5 * np.arange(len(values))[:, None], has_value(status)
    event = None if sample.event is None else (sample.event == 1) | ~sound
    exposure = None if sample.exposure is None else jnp.where(sound, sample.exposure, 1.0)
    covariates = None if sample.covariates is None else jnp.where(sound, sample.covariates, 0.0)
    return replace(
        sample, values=jnp.where(sound, values, harmless), event=event, exposure=exposure, covariates=covariates
    ), status


def _guard_events(model: Model, sample: Sample) -> Array:
    seen = sample.mask & (sample.event == 1)
    enough = (seen.sum(axis=1) >= np.array(model.training_sizes(len(seen)))).all()
    status = flag(Status.BAD_OBSERVATION, ~((sample.event == 0) | (sample.event == 1)).all())
    first = jnp.where(seen, lax.stop_gradient(sample.values), jnp.inf).min(axis=1)
    diverges = model.diverges_if_constant != "never" and sample.gaps(True).are_tied(first, sample.extremes()[1]).all()
    return status | flag(Status.TOO_FEW_EVENTS, ~enough) | flag(Status.ZERO_VARIANCE, enough & diverges)


def guard_summary(model: Model, summary: Summary) -> tuple[Summary, Array]:
    columns, spread = jnp.stack(jax.tree.leaves(summary)), summary._spread()
    finite = jnp.isfinite(columns).all()
    status = flag(Status.NOT_FINITE, ~finite) | _guard_groups(model, summary.n, spread == 0)
    status |= flag(Status.BAD_SUMMARY, finite & ~((spread >= 0) & (summary.n % 1 == 0)).all())
    status |= flag(Status.ROUNDING_NOISE, (status == 0) & summary._may_be_noise().any())
    # Three values with mean 2 and a variance, or a sum of logs, of 1.
    return summary._with(list(jnp.where(has_value(status), columns, np.array([[3.0], [2.0], [1.0]])))), status


def guard_fractions(model: Model, n: Array, fractions: Array) -> tuple[Array, Array]:
    valid = jax.vmap(lambda b: in_range(model, n, b))(fractions)
    return jnp.where(valid, fractions.T, 1.0).T, flag(Status.BAD_FRACTION, ~valid)


def _guard_groups(model: Model, n: Array, constant: Array) -> Array:
    status = flag(Status.TOO_FEW_VALUES, (n < fewest_values(model, len(n))).any())
    if model.diverges_if_constant != "never":
        status |= flag(Status.ZERO_VARIANCE, getattr(constant, model.diverges_if_constant)())
    return status
