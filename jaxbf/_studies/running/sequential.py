"""The stages of a sequential design: one loop over its looks, in which each replicate keeps its own record.

Each method stops by its own evidence, and a replicate is dropped once all its methods have stopped. A replicate for
which the loop's rule is not accurate enough waits at that look, for a later pass with a larger rule.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._analysis.stopping import decided, weakest
from jaxbf._engine.batches import BatchLimits, RowFunction, gathered, rows_first, spread
from jaxbf._engine.gate import Lanewise, materialize
from jaxbf._engine.settings import EPSILON
from jaxbf._factors import core
from jaxbf._factors.core import with_value_status
from jaxbf._protocol.sample import Sample, within_rounding
from jaxbf._result import as_matrices
from jaxbf._studies.running import stages
from jaxbf._studies.tallies import Scoring
from jaxbf._studies.truths.drawing import DataGenerator, masked, weight
from jaxbf._studies.truths.random_numbers import Places

# The paths of this many replicates are kept, for a plot.
PATHS = 100


class Running(NamedTuple):
    """The running statistics of a replicate.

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


class Record(NamedTuple):
    """What a replicate carries from one look to the next.

    Attributes:
        look: Its next look.
        level: The pass that it needs, or -1 once it has stopped.
        ended: For each model and method, the look that decided, the number of looks if none did, or -1 so far.
        results: Those of each method at its last look.
    """

    look: Any
    level: Any
    ended: Any
    results: dict[str, Any]
    running: Running | None


class Loop(NamedTuple):
    """The static settings of a pass. ``block`` is the width in which running statistics draw, or 0 if none are kept."""

    integration: stages.Integration
    methods: tuple[str, ...]
    tests: tuple[str, ...]
    block: int


class Looks(NamedTuple):
    """The arguments of a pass.

    Attributes:
        shared: Those of the integrals, whose setting has a first axis for the looks.
        sizes: The groups' sizes before the first look, and at each of the `room_for` them.
        number: How many looks the design has.
        stop: The look before which the pass ends.
        at_once: How many looks a replicate takes before those that have stopped are dropped.
        level: The number of the pass, and of those for replicates that miss the tolerance or whose data need checking.
        is_drawn: Whether the training samples are a random subset.
    """

    shared: stages.Shared
    stream: DataGenerator
    scoring: Scoring
    sizes: Any
    number: Any
    stop: Any
    at_once: Any
    level: Any
    is_drawn: Any = False


def room_for(looks: int) -> int:
    """Return how many looks the arrays hold. Designs with other numbers, as in a plan, then share their code."""
    return max(1 << (looks - 1).bit_length(), 128)


def _as_sample(first: Array, logged: bool) -> Sample:
    return Sample(first[:, None], jnp.ones((len(first), 1), bool), logged)


def _advanced(
    model: Any, stream: DataGenerator, number: Array, state: Running, block: Sample, new: Array, start: Array
) -> Running:
    """Return the state with the first ``new`` values of the block added, which begins at the positions ``start``."""
    drawn = masked(replace(block, values=materialize(block.values)), new)
    sample = stages.for_model(model, drawn)
    first = materialize(jnp.where(start == 0, sample.values[:, 0], state.first))
    sample = replace(sample, values=materialize(jnp.where(sample.mask, sample.values, first[:, None])))
    terms = model.running_terms(sample, _as_sample(first, sample.logged))
    low, high = jnp.minimum(state.low, sample.values.min(axis=1)), jnp.maximum(state.high, sample.values.max(axis=1))
    faults = with_value_status(model, sample, (low, high, jnp.array(EPSILON)), 0)
    return Running(
        first,
        low,
        high,
        state.sums + jnp.stack([jnp.where(sample.mask, term, 0).sum(axis=1) for term in terms]),
        state.log_likelihoods + stream.log_likelihoods(number, drawn) if stream.proposal else None,
        state.has_fault | (faults != 0),
    )


def _by_sums(width: int, looks: Looks, look: Array, number: Array, state: Running, whole: Any) -> Any:
    """Return the running statistics at this look, what they give, and whether the whole sample must be checked."""
    model, stream, before, seen = looks.shared.models.first, looks.stream, looks.sizes[look], looks.sizes[look + 1]

    def add(step: Any, state: Running) -> Running:
        start = before + step * width
        index = start[:, None] + np.arange(width)[None]
        if whole is None:
            block = stream.values(number, places=Places(index))
        else:
            block = jax.tree.map(lambda leaf: leaf.at[np.arange(len(index))[:, None], index].get(mode="clip"), whole)
        return _advanced(model, stream, number, state, block, seen - start, start)

    state = materialize(lax.fori_loop(0, -(-(seen - before).max() // width), add, state))
    logged = stream.blank(model).logged
    is_doubtful = state.has_fault | ~jnp.isfinite((0 * state.sums).sum())
    if model.diverges_if_constant != "never":
        is_doubtful |= getattr(within_rounding(state.low, state.high, EPSILON), model.diverges_if_constant)()
    if model.positive and not logged:
        is_doubtful |= (state.low <= 0).any()
    statistics = model.running_statistics(1.0 * seen, state.sums, _as_sample(state.first, logged))
    prepared = core.Prepared(None, statistics, model.running_sizes(1.0 * seen, state.sums), jnp.int32(0))
    return state, prepared, state.log_likelihoods, is_doubtful


def _one_look(how: Loop, looks: Looks, is_cpu: bool, row: Any) -> tuple[Record, Array]:
    """Return a replicate's record after a look, and each hypothesis's evidence there for the methods that saw it."""
    look, number, record, whole, of_values = row
    shared = looks.shared._replace(setting=jax.tree.map(lambda leaf: leaf[look], looks.shared.setting))
    last, running, is_doubtful = looks.number - 1, record.running, jnp.array(False)
    if how.block:
        running, prepared, likelihoods, is_doubtful = _by_sums(how.block, looks, look, number, running, whole)
    else:
        sample, likelihoods = looks.stream.observed(number, whole, looks.sizes[look + 1], is_cpu)
        prepared = stages.reduced(shared.models.first, sample, how.integration.in_place)
    found = materialize(stages.integrals_of(how.integration, shared, prepared.statistics, prepared.n))
    classical = stages.classical_of(how.tests, shared.models, prepared.statistics)
    drawn = stages.Drawn(prepared, None if likelihoods is None else weight(likelihoods), None)
    settings = shared.models, looks.is_drawn, shared.tolerance
    results = stages.results_of(how.methods, settings, drawn, found, classical, of_values)
    margins = materialize(weakest(as_matrices(results["log_bf"])))
    results["decision"], factors = decided(margins, looks.scoring.log_thresholds), margins.shape[1]

    own, if_missed, if_doubtful = looks.level
    missed = stages.is_missed(found, prepared.status, shared.tolerance)
    level = jnp.where(is_doubtful, if_doubtful, jnp.where(missed, if_missed, own))
    is_due = (record.level == own) & (record.look == look)
    is_due, is_done = materialize((is_due, is_due & (level == own)))
    is_open = materialize((record.ended < 0) & is_done)
    is_decided = jnp.concatenate([results["decision"] >= 0, results["pvalue"] <= looks.scoring.alpha], axis=1)
    ended = jnp.where(is_open & is_decided, look, jnp.where(is_open & (look == last), last + 1, record.ended))

    def latest(name: str) -> Array:
        part = slice(None) if name == "weight" else slice(factors, None) if name in _OF_TESTS else slice(factors)
        return jnp.where(
            is_open[:, part].reshape(results[name].shape[:2] + (1,) * (results[name].ndim - 2)),
            results[name],
            record.results[name],
        )

    new = Record(
        record.look + is_done,
        jnp.where(is_due, jnp.where((ended >= 0).all(), -1, level), record.level),
        ended,
        {name: latest(name) for name in results},
        jax.tree.map(lambda new, old: jnp.where(is_done, new, old), running, record.running),
    )
    new = jax.tree.map(lambda new, old: new.astype(old.dtype), new, record)
    return new, jnp.where(is_open[:, :factors, None], margins, np.nan)


_OF_TESTS = "pvalue", "statistic"


def first_records(model: Any, stream: DataGenerator, counts: tuple[int, int, int, int], is_running: bool) -> Record:
    """Return the record before the first look, for these numbers of models, factors, tests and pairs of hypotheses."""
    (models, factors, tests, pairs), zeros, running = counts, np.zeros(len(stream.n)), None
    results = {name: np.zeros((models, factors, pairs)) for name in ("log_bf", "error")}
    results |= {name: np.zeros((models, factors), np.int32) for name in ("status", "decision")}
    results |= {name: np.zeros((models, tests)) for name in _OF_TESTS}
    results |= {"weight": np.zeros((models, factors + tests))} if stream.proposal else {}
    if is_running:
        terms = jax.eval_shape(lambda sample: model.running_terms(sample, sample), stream.blank(model))
        likelihoods = np.zeros(1 + len(stream.proposal)) if stream.proposal else None
        running = Running(zeros, zeros + np.inf, zeros - np.inf, np.zeros((len(terms), len(zeros))), likelihoods, False)
    record = Record(np.int32(0), np.int32(0), np.full((models, factors + tests), -1, np.int32), results, running)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[..., None], record)


def _run_looks(how: Loop, limits: BatchLimits, looks: Looks, first: Array, count: Array, rows: Any) -> Any:
    """Run one pass, and return the records, the paths, and the next pass that some replicate needs."""
    (records, paths, of_values, slots), stream, own = rows, looks.stream, looks.level[0]
    numbers, last = first + jnp.arange(limits.capacity), looks.number
    records = spread(records, limits.capacity)
    records = records._replace(level=jnp.where(numbers < first + count, records.level, -1))
    of_values = of_values if slots is None else spread(gathered(of_values, slots), limits.capacity)

    def whole(row: tuple[Array, Array]) -> Any:
        """Return the sample as far as these looks see it, unless the running statistics can draw their own blocks."""
        if how.block and stream.source.draws_blocks:
            return None
        return stream.values(row[0], stream.needed(looks.sizes[row[1]]) if limits.is_cpu else None)

    samples = Lanewise(whole, (numbers[0], numbers[0]), (True, False))
    example = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape, 2), leaf.dtype), samples.footprint.shapes)
    function = RowFunction(
        lambda row: _one_look(how, looks, limits.is_cpu, row),
        (numbers[:1], numbers, records, example, of_values),
        limits,
    )

    def is_waiting(records: Record) -> Array:
        return (records.level == own) & (records.look < looks.stop)

    def one_round(state: tuple[Record, Array]) -> tuple[Record, Array]:
        begin = jnp.where(is_waiting(state[0]), state[0].look, last).min().astype(int)
        end = jnp.minimum(begin + looks.at_once, looks.stop)

        def update(places: Array, record: Record, paths: Array) -> tuple[Record, Array]:
            number, extra = first + places, gathered(of_values, places)
            sample = materialize(samples((number, end), function.lanes))

            def take(look: Array, state: tuple[Record, Array]) -> tuple[Record, Array]:
                record, margins = function.of((look[None], number, state[0], sample, extra))

                def traced() -> Array:
                    at = state[1].at[number[:PATHS], look]
                    return at.set(
                        jnp.fmax(at.get(mode="clip"), rows_first(margins[..., :PATHS], len(number[:PATHS]))),
                        mode="drop",
                    )

                return record, lax.cond(number[0] < PATHS, traced, lambda: state[1]) if limits.is_cpu else traced()

            return lax.fori_loop(begin, end, take, (record, paths))

        return function.redo(is_waiting(state[0]) & (state[0].look < end), update, *state)

    records, paths = lax.while_loop(lambda state: is_waiting(state[0]).any(), one_round, (records, paths))
    needed = jnp.where((records.level >= 0) & (records.look < looks.stop), records.level, _NO_PASS).min()
    return records, paths, needed


_NO_PASS = 1 << 20


def _conclude(output: stages.Output, limits: BatchLimits, looks: Looks, first: Array, count: Array, rows: Any) -> Any:
    """Return each replicate's results at its stop if they are kept, and the tallies."""
    (records, paths), scoring, last = rows, looks.scoring, looks.number - 1
    _, negative, positive = scoring.picks.T

    def results(row: tuple[Array, Record]) -> dict[str, Array]:
        number, (_, _, ended, found, _) = row
        picked = jnp.where(found["statistic"] < 0, negative[None], positive[None]).astype(jnp.int32)
        decision = jnp.concatenate([found["decision"], jnp.where(found["pvalue"] <= scoring.alpha, picked, -1)], 1)
        stopped_at = jnp.asarray(looks.sizes)[1:, 0][jnp.minimum(ended, last)].astype(jnp.int32)
        true = stages.true_of(looks.shared.models, looks.stream, number) or {}
        return found | {"decision": decision, "stopped_at": stopped_at} | true

    numbers = first + jnp.arange(limits.capacity)
    found, tallies = stages.tallied(results, (numbers, records._replace(running=None)), output, scoring, limits, count)
    # The weights, and their squares, of the replicates that each look decided, and then of the undecided.
    own, ended = records.results, records.ended
    has_result = ~jnp.isnan(jnp.concatenate([own["log_bf"][:, :, 0], own["pvalue"]], axis=1))
    weights = (has_result & (numbers < first + count)) * own.get("weight", 1.0)
    model, method, _ = np.indices(ended.shape, sparse=True)
    stops = (
        jnp.zeros((*ended.shape[:2], len(looks.sizes), 2))
        .at[model, method, ended]
        .add(jnp.stack([weights, weights**2], -1))
    )
    is_own = (first <= jnp.arange(PATHS)) & (jnp.arange(PATHS) < first + count)
    paths = jnp.where(is_own[:, None, None], jnp.moveaxis(paths, (0, 1), (2, 3)), 0)
    return found, tallies | {"stops": stops, "paths": paths}


run_looks, conclude = stages.stage(_run_looks), stages.stage(_conclude)
