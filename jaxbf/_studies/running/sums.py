"""Running statistics: the stage that adds a look's new observations to the sums from the look before."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.batches import BatchLimits, RowFunction, first_row
from jaxbf._engine.gate import materialize
from jaxbf._engine.precision import EPSILON
from jaxbf._factors import core
from jaxbf._inputs.kinds import kind_of_sample
from jaxbf._inputs.kinds.plain import count_status
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.ties import within_rounding
from jaxbf._studies.running import stages
from jaxbf._studies.truths.drawing import (
    Block,
    DataGenerator,
    draw_values,
    for_model,
    log_likelihoods,
    masked,
    on_scale,
)


class Running(NamedTuple):
    """What a replicate carries from one look to the next.

    Attributes:
        first, low, high: Each group's first, least and greatest value.
        sums: The sums of the model's `running_terms`.
        log_likelihoods: Those under the truth and the laws of a proposal, if there is one.
        has_fault: Whether some value was not one that the model takes.
    """

    first: Any
    low: Any
    high: Any
    sums: Any
    log_likelihoods: Any
    has_fault: Any


def nothing_seen(model: Model, stream: DataGenerator, rows: int) -> Running:
    """Return the state of this many replicates before their first look."""
    blank, zeros = stream.blank(model), np.zeros((rows, len(stream.n)))
    terms = jax.eval_shape(lambda sample: model.running_terms(sample, sample), blank)
    likelihoods = np.zeros((rows, 1 + len(stream.proposal))) if stream.proposal else None
    sums = np.zeros((rows, len(terms), len(stream.n)))
    return Running(zeros, zeros + np.inf, zeros - np.inf, sums, likelihoods, np.zeros(rows, bool))


def _added(
    model: Model, stream: DataGenerator, replicate: Array, state: Running, block: Block, wanted: Array
) -> Running:
    """Return the state with the block's values added, as far as they lie below the sizes ``wanted``."""
    drawn = masked(draw_values(stream, replicate, block=block), wanted - block.start)
    drawn = replace(drawn, values=materialize(drawn.values))
    sample = for_model(on_scale(drawn, model.accepts_logs), model)
    first = materialize(jnp.where(block.start == 0, sample.values[:, 0], state.first))
    sample = replace(sample, values=materialize(jnp.where(sample.mask, sample.values, first[:, None])))
    terms = model.running_terms(sample, _as_sample(first, sample.logged))
    low, high = jnp.minimum(state.low, sample.values.min(axis=1)), jnp.maximum(state.high, sample.values.max(axis=1))

    def summed(term: Array) -> Array:
        return jnp.where(sample.mask, term, 0).sum(axis=1)

    faults = kind_of_sample(sample).value_status(sample, (low, high, jnp.array(EPSILON)), jnp.array(True))
    faults |= count_status(model, sample)
    return Running(
        first,
        low,
        high,
        state.sums + jnp.stack(list(map(summed, terms))),
        state.log_likelihoods + log_likelihoods(stream, replicate, drawn) if stream.proposal else None,
        state.has_fault | (faults != 0),
    )


def _as_sample(first: Array, logged: bool) -> Sample:
    return Sample(first[:, None], jnp.ones((len(first), 1), bool), logged)


def _advance(width: int, limits: BatchLimits, shared: Any, _: Array, count: Array, rows: Any) -> Any:
    """Return the replicates at the next look, their states, and which of them need their whole sample checked.

    ``rows`` has the numbers and the states of the replicates at the look before, and the places of those that go on.
    """
    ((_, models), stream, before, seen), (numbers, states, places) = shared, rows
    model = first_row(models)
    logged = model.accepts_logs and stream.draws_logs

    def one(row: tuple[Array, Running]) -> Any:
        replicate, state = row

        def add(step: Array, state: Running) -> Running:
            return _added(model, stream, replicate, state, Block(before + step * width, width), seen)

        state = materialize(lax.fori_loop(0, -(-(seen - before).max() // width), add, state))
        statistics = model.running_statistics(1.0 * seen, state.sums, _as_sample(state.first, logged))
        is_doubtful = state.has_fault | ~jnp.isfinite((0 * state.sums).sum())
        if model.diverges_if_constant != "never":
            is_doubtful |= within_rounding(state.low, state.high, EPSILON).any()
        if model.positive and not logged:
            is_doubtful |= (state.low <= 0).any()
        prepared = core.Prepared(None, statistics, model.running_sizes(1.0 * seen, state.sums), jnp.int32(0))
        return stages.as_drawn(prepared, shared, replicate, state.log_likelihoods), state, is_doubtful

    function = RowFunction(one, (numbers, states), limits)
    return *function.over(count, places), stages.variation_of(function, lambda found: found[0])


def _hold(limits: BatchLimits, stream: DataGenerator, first: Array, count: Array, _: None) -> Sample:
    """Return the whole samples of a sampler or of ready data sets, from which the looks then take their blocks."""

    def one(replicate: Array) -> Sample:
        return draw_values(stream, replicate)

    return RowFunction(one, first + jnp.arange(limits.capacity), limits).over(count)


advance, hold = stages.stage(_advance), stages.stage(_hold)
