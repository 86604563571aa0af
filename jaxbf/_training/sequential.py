"""Sequential training samples of censored groups, and the averages over them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxbf._engine.layout import power_of_two
from jaxbf._engine.sums import batch_max
from jaxbf._errors import InputError
from jaxbf._numerics.elementary import log, log1p
from jaxbf._numerics.polyhedra import BATCHES, MOST_DRAWS, even_uniforms
from jaxbf._protocol.capabilities import SharedTimes, has_double_integrals
from jaxbf._protocol.mathematics import SurvivalData, count_in_use, in_front, log_times, merged
from jaxbf._protocol.model import Model, guard_model
from jaxbf._protocol.sample import Gaps, Sample
from jaxbf._training.averages import SampleMarginals, averaged, in_tiles, joined
from jaxbf._training.sampling import Options
from jaxbf._training.scheme import STATIC, Correction, ModelData, TrainingAverages, TrainingScheme

# Sequential training samples of one censored group (Berger & Pericchi 2004).
#
# Units are drawn without replacement until m events have been drawn, and the censored units drawn before then also
# belong to the sample. Equal censored times are merged, so a sample is its events and a count for each censored time. A
# *slot* is the space for one censored time in a sample's arrays.

# A sample holds at most this many censored times. A longer one is thinned to one in g of them, each with weight g.
MOST_SLOTS = 1024
# Each distinct censored time at least doubles the number of samples, so listed samples never involve more than this.
_MOST_LISTED_TIMES = 24
_FEW_REPEATS = 4


class Group(NamedTuple):
    """One group's log times, each array in ascending order with padding last.

    ``times`` are the distinct values of ``censored``, and ``repeats`` their counts. ``d`` is the number of events, and
    ``close`` the largest gap at which a pair counts as close.
    """

    events: Array
    censored: Array
    times: Array
    repeats: Array
    d: Array
    close: Array


class Part(NamedTuple):
    """One group's part of a sample: log event times ``x``, and log censored times ``c`` with weights ``q``.

    ``thinned`` says whether censored times were dropped to fit the slots.
    """

    x: Array
    c: Array
    q: Array
    log_weight: Array
    thinned: Array


def groups_of(sample: Sample) -> Group:
    """Return each group's sorted log times, stacked on axis 0. Times that are tied up to rounding become equal."""
    gaps = sample.gaps(positive=True)

    def one(values: Array, y: Array, mask: Array, event: Array, own: tuple[Array, ...]) -> Group:
        order = jnp.argsort(lax.stop_gradient(values))
        values, y, mask, event = lax.stop_gradient(values[order]), y[order], mask[order], event[order]
        starts = ~Gaps(*own, gaps.relative).are_tied(values, jnp.roll(values, 1))  # type: ignore[call-arg]
        fixed = lax.stop_gradient(y)
        y = fixed[lax.cummax(jnp.where(starts, np.arange(len(y)), 0))] + (y - fixed)
        (events, censored), (seen, unseen) = jax.vmap(in_front, (None, 0))(y, mask & (event == np.c_[[True, False]]))
        close = jnp.log1p(own[2]) if gaps.relative else own[2]
        return Group(events, censored, *merged(censored, unseen), seen.sum(), close)

    return jax.vmap(one)(sample.values, log_times(sample, sample.values), sample.mask, sample.event, gaps[:3])


def numbered(groups: Group) -> tuple[Array, Group]:
    """Return all the log times in ascending order, and the groups with each time replaced by its index there."""
    width, fixed = groups.events.shape[1], lax.stop_gradient(groups)
    times = jnp.concatenate([groups.events, groups.times], axis=1).ravel()
    is_real = jnp.concatenate([np.arange(width) < groups.d[:, None], groups.repeats > 0], axis=1).ravel()
    order = jnp.argsort(jnp.where(is_real, lax.stop_gradient(times), jnp.inf))
    places = jnp.zeros(len(order)).at[order].set(np.arange(len(order), dtype=float))
    events, distinct = jnp.split(jnp.where(is_real, places, 0).reshape(-1, 2 * width), 2, axis=1)
    below = (fixed.times[:, None] < fixed.censored[..., None]) & (fixed.repeats[:, None] > 0)
    censored = jnp.take_along_axis(distinct, below.sum(axis=2), axis=1, mode="clip")
    rising = times[order[jnp.minimum(np.arange(groups.events.size), is_real.sum() - 1)]]
    return rising, groups._replace(events=events, censored=censored, times=distinct)


def count_slots(group: Group) -> int:
    return min(group.times.shape[-1], MOST_SLOTS)


def count_parts(group: Group, m: int) -> Array:
    return _event_sets(group, m) * (group.repeats + 1).prod()


def _event_sets(group: Group, m: int) -> Array:
    return group.d if m == 1 else group.d * (group.d - 1) / 2


def listed_part(group: Group, m: int, rank: Array) -> Part:
    """Return the group's part with this rank, with the log of its probability up to a constant."""
    rest, events = jnp.divmod(rank, _event_sets(group, m))
    repeats, slots = group.repeats[:_MOST_LISTED_TIMES], count_slots(group)
    taken = jnp.floor((rest + 0.5) / (jnp.cumprod(repeats + 1) / (repeats + 1))) % (repeats + 1)
    j, size = taken.sum(), group.d + repeats.sum()
    log_weight = gammaln(m + j) + gammaln(size + 1 - m - j) - (gammaln(taken + 1) + gammaln(repeats - taken + 1)).sum()
    # Enumerate the pairs cyclically, as `sampling` does for complete data.
    step, first = jnp.divmod(events, group.d)
    x = group.events[jnp.array([first, (first + step + 1) % group.d][:m]).astype(jnp.int32)]
    return Part(x, group.times[:slots], jnp.pad(taken, (0, slots - len(taken))), log_weight, jnp.array(False))


def drawn_part(group: Group, m: int, uniforms: Array) -> Part:
    """Return a random part, from 2m uniforms and one more for each slot. The first uniforms matter most.

    Give every unit an independent uniform arrival time. That of the m-th event is beta distributed, and is the
    probability with which each censored unit arrives earlier. So the gaps between the indices of those that do are
    geometric.
    """
    slots, censored, left = count_slots(group), group.repeats.sum(), group.d - np.arange(m)
    picks, logs = (uniforms[:m] * left).astype(jnp.int32), log(uniforms[m:])
    events = group.events[picks + (picks >= picks[0]) * np.arange(m)]
    chance = -jnp.expm1((logs[:m] / left).sum())
    weight = jnp.where(censored > slots, jnp.ceil(censored * chance / (0.75 * slots)), 1)
    places = censored - jnp.cumsum(jnp.floor(logs[m:] / log1p(-chance / weight)) + 1)
    times = group.censored[jnp.maximum(places, 0).astype(jnp.int32)]
    # Merging equal times costs more than a few repeated terms, so merge only if there are many repeats.
    merges = batch_max(group.repeats.max() > _FEW_REPEATS)
    c, q = lax.cond(merges, merged, lambda *apart: apart, times, jnp.where(places >= 0, weight, 0))
    return Part(events, c, q, jnp.zeros(()), weight > 1)


# The averages over sequential training samples of censored data.
#
# Each sample needs its own integrals, so far fewer are used than for complete data, and all are held in memory. Their
# number depends on the data, so the choice between listing and drawing them is made at run time.
#
# For small data, some models compute the likelihood terms of each observed time once, and reuse them in every sample
# that contains it. The names with "shared" refer to that. A *slot* is the space for one censored time in a sample.

# Unless the user sets the number of draws, it is doubled until the sampling error is at most this target.
_TARGET, _FEWEST_DRAWS = 0.019, 4096
# Samples are made in blocks of at most this many, and of about this many slots.
_BLOCK, _BLOCK_SLOTS = 2048, 1 << 18
# Terms are shared up to these limits: the number of groups, their padded length, and the product of the two.
_SHARED_GROUPS, _SHARED_WIDTH, _SHARED_TIMES = 4, 160, 256
# With shared terms each block builds its own tables, so blocks are larger. This target includes the quadrature error.
_SHARED_BLOCK, _SHARED_TARGET = 8192, 0.029
_MOST_SEQUENTIAL_NODES = 200_000_000
# Beyond this many samples, those that need double integrals get fewer nodes.
_FEW_COSTLY, _ROUGH_ORDER = 128, 32
_DRAWN_ORDER = 64
# The most samples that are listed, and the most that are drawn, when terms are shared.
_SHARED_LISTED, _SHARED_DRAWN = 1 << 14, 1 << 17
# A replicate of a study gets far fewer training samples than one analysis.
_STUDY_NODES = 102_400


class Budget(NamedTuple):
    """The limits on the number of sequential samples, and the quadrature orders for them.

    If there are at most ``listed`` samples, all are used. Otherwise ``drawn`` are drawn; if ``enough`` is true, drawing
    stops early once the averages are precise. Drawn samples need less accuracy, so they have their own ``drawn_order``.
    If the data are small enough to share terms, ``shared`` replaces ``listed`` and ``drawn``, and the orders are
    unused.
    """

    listed: int
    drawn: int
    enough: bool
    order: int
    drawn_order: int
    lanes: int
    shared: tuple[int, int] | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SequentialSamples(TrainingScheme):
    """The samples of censored data. The data decide how many there are, and so whether they are drawn."""

    budget: Budget = field(metadata=STATIC)

    def average(self, data: ModelData, averages: tuple[str, ...], seed: Array) -> TrainingAverages:
        return _average_sequential(self.budget, averages, guard_model(data.model)[0], data.sample, seed)

    def repays_optimising(self, sample: Sample) -> bool:
        return self.budget.shared is None or not _is_small(*sample.values.shape)

    def cost(self, model: Model) -> float:
        return 8 * self.budget.drawn * model.censored_nodes()


def sequential_samples(model: Model, options: Options, count: float | None) -> SequentialSamples:
    """Return the scheme for data with at most ``count`` samples, or for a study's replicates if that is None."""
    budget = _budget(model, options, count)
    return SequentialSamples(0.0, bool(count is not None and count > budget.listed), budget)


def _budget(model: Model, options: Options, count: float | None) -> Budget:
    """Return the budget for data with at most ``count`` samples, or for a study's replicates if that is None."""
    most = min(max((_STUDY_NODES if count is None else _MOST_SEQUENTIAL_NODES) // model.censored_nodes(), 128), 1 << 19)
    is_costly = has_double_integrals(model)
    listed = min(most, 1 << 16) if options.max_training_samples is None else options.limits(model).listed
    drawn = most if options.subset_size is None else options.limits(model).drawn
    if drawn > MOST_DRAWS:
        raise InputError(f"For censored data subset_size is limited to {MOST_DRAWS:,}.")
    if is_costly and count is not None and count <= min(listed, _FEW_COSTLY):
        return Budget(min(listed, _FEW_COSTLY), 0, False, options.nodes(model), options.nodes(model), 1)
    order = _ROUGH_ORDER if is_costly and options.order is None else options.nodes(model)
    drawn_order = min(order, _DRAWN_ORDER) if options.order is None else order
    listed, enough = min(listed, MOST_DRAWS), options.subset_size is None
    budget = Budget(listed, drawn, enough, order, drawn_order, 2 if is_costly else 256)
    if options.order is not None or not can_share(model):
        return budget
    # Shared terms are cheaper. A single analysis spends the saving on more samples, and a study just runs faster.
    if count is not None:
        listed = _SHARED_LISTED if options.max_training_samples is None else listed
        drawn = _SHARED_DRAWN if enough else drawn
    return budget._replace(shared=(listed, drawn))


def can_share(model: Model) -> bool:
    """Return whether the model can share terms. A subclass that overrides `censored_marginals` alone cannot."""
    return isinstance(model, SharedTimes) and not model.holds_user_code()


def _average_sequential(
    budget: Budget, averages: tuple[str, ...], model: Model, sample: Sample, seed: Array
) -> TrainingAverages:
    groups, (m,) = groups_of(sample), set(model.training_sizes(len(sample.values)))
    is_shared = budget.shared is not None and _is_small(*sample.values.shape)
    if budget.shared and is_shared:
        budget = budget._replace(listed=budget.shared[0], drawn=budget.shared[1])
        times, groups = numbered(groups)
    counts = lax.stop_gradient(jax.vmap(lambda group: count_parts(group, m))(groups))
    total = counts.prod()
    drawn = total > budget.listed
    wanted, counts = jnp.where(drawn, budget.drawn, total), jnp.where(drawn, 1, counts)
    key = jax.random.wrap_key_data(jnp.stack([seed >> 32, seed]).astype(jnp.uint32), impl="threefry2x32")

    def parts(number: Array, is_drawn: bool) -> Part:
        if is_drawn:
            uniforms = even_uniforms(key, number, (2 * m + slots) * len(counts)).reshape(-1, len(counts))
            return jax.vmap(lambda group, own: drawn_part(group, m, own))(groups, uniforms.T)
        ranks = jnp.floor((number + 0.5) / (jnp.cumprod(counts) / counts)) % counts
        return jax.vmap(lambda group, rank: listed_part(group, m, rank))(groups, ranks)

    def marginals(part: Part) -> SampleMarginals:
        rough, fine = (
            functools.partial(_marginals, model, groups, order=n) for n in (budget.drawn_order, budget.order)
        )
        return fine(part) if budget.drawn_order == budget.order else lax.cond(drawn, rough, fine, part)

    @jax.jit
    @jax.checkpoint
    def block(numbers: Array) -> SampleMarginals:
        found = lax.cond(drawn, *(jax.vmap(lambda n, kind=kind: parts(n, kind)) for kind in (True, False)), numbers)  # type: ignore[misc]
        if is_shared:
            return _shared_marginals(model, groups, times, found)
        return _by_length(marginals, found, numbers < wanted, budget.lanes)

    def summary(names: tuple[str, ...], found: SampleMarginals, tried: Array) -> TrainingAverages:
        return averaged(names, found, model.union, drawn, m > 1, tried, total, batches=BATCHES)

    def step(state: Any, start: Array) -> tuple[Any, Any]:
        so_far, tried, training, precise = state
        active = (start + np.arange(size) < wanted) & ~precise
        found = lax.cond(batch_max(active[0]), block, lambda _: blank, start + np.arange(size))
        found = found._replace(usable=found.usable & active, close=found.close & active)
        tried = jnp.where(active[0], jnp.minimum(start + size, wanted).astype(int), tried)
        if may_stop:
            update = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
            so_far, end = jax.tree.map(update, so_far, lax.stop_gradient(found)), start + size
            is_due = active[0] & ((end >= wanted) | drawn & (end >= _FEWEST_DRAWS) & (end & (end - 1) == 0))
            training = lax.cond(batch_max(is_due), every, lambda *_: training, so_far, tried)
            precise |= is_due & _is_precise(training, is_shared)
        return (so_far, tried, training, precise), found

    slots, most = count_slots(groups), max(budget.listed, budget.drawn)
    largest = _SHARED_BLOCK if is_shared else min(_BLOCK, _BLOCK_SLOTS // (slots * len(counts)))
    size = max(power_of_two(min(largest, most)), BATCHES, budget.lanes)
    starts, may_stop = jnp.arange(0, most, size), budget.enough and budget.drawn > _FEWEST_DRAWS
    blank = jax.tree.map(jnp.zeros_like, block.eval_shape(np.arange(size)))
    so_far = jax.tree.map(lambda leaf: jnp.zeros((len(starts) * size * may_stop, *leaf.shape[1:]), leaf.dtype), blank)
    # Every average must be precise, so that a result does not depend on which others were asked for.
    every = jax.jit(functools.partial(summary, ("geometric", "median", "mean")[: 2 + bool(model.union)]))
    training = jax.tree.map(jnp.zeros_like, every.eval_shape(so_far, jnp.int64(0))) if may_stop else None
    (_, tried, training, _), found = lax.scan(step, (so_far, jnp.int64(0), training, jnp.array(False)), starts)
    again = summary(averages, joined(found), tried)
    if training is None:
        return again
    return _known(training._replace(corrections={name: training.corrections[name] for name in averages}), again)


@jax.custom_jvp
def _known(value: TrainingAverages, again: TrainingAverages) -> TrainingAverages:
    """Return ``value``, which the loop computed, with the derivatives of ``again``, the same result recomputed.

    ``again`` is compiled only if derivatives are taken.
    """
    return value


_known.defjvp(lambda point, slopes: (_known(*point), slopes[1]))


def _is_precise(training: TrainingAverages, is_shared: bool) -> Array:
    def within_target(own: Correction) -> Array:
        if not is_shared or own.error is None:
            return own.sampling_error.max() <= _TARGET
        # More draws cannot reduce the quadrature error, so it counts for at most half of the target.
        return own.sampling_error.max() + jnp.minimum(own.error, _SHARED_TARGET / 2) <= _SHARED_TARGET

    return functools.reduce(jnp.logical_and, map(within_target, training.corrections.values()))


def _is_small(groups: int, width: int) -> bool:
    return groups <= _SHARED_GROUPS and width <= _SHARED_WIDTH and groups * width <= _SHARED_TIMES


def _by_length(marginals: Callable[[Part], SampleMarginals], parts: Part, active: Array, lanes: int) -> SampleMarginals:
    """Return the samples' marginals, tile by tile. A tile costs as much as its longest sample, so sort by length."""
    order = jnp.argsort(jnp.where(active, count_in_use(parts.q).sum(axis=1), parts.q[0].size + 1))
    tiles, active = jax.tree.map(lambda leaf: leaf[order].reshape(-1, lanes, *leaf.shape[1:]), (parts, active))
    return jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], in_tiles(jax.vmap(marginals), tiles, active[:, 0]))


def _usable_and_close(model: Model, groups: Group, part: Part) -> tuple[Array, Array]:
    x, c, q = lax.stop_gradient(part[:3])
    gap, top = abs(x[:, -1] - x[:, 0]), jnp.where(q > 0, c, -jnp.inf).max(axis=1)
    usable = model.diverges_if_constant == "never" or ((gap > 0) | (top > x[:, 0])).any()
    return jnp.asarray(usable), ((gap > 0) & (gap <= groups.close)).any()


def _shared_marginals(model: Any, groups: Group, times: Array, parts: Part) -> SampleMarginals:
    """Return the samples' marginals from shared terms. ``parts`` holds indices into ``times``, not the times."""
    x, c, q = lax.stop_gradient((parts.x.astype(jnp.int32), parts.c.astype(jnp.int32), parts.q))
    marks = jax.vmap(functools.partial(_usable_and_close, model, groups))(parts._replace(x=times[x], c=times[c]))
    log_m, error, _ = model.shared_marginals(times, SurvivalData(x, jnp.ones(x.shape), c, q))
    return SampleMarginals(log_m, parts.log_weight.sum(axis=1), 2 * error.max(axis=1), *marks)


def _marginals(model: Model, groups: Group, part: Part, order: int) -> SampleMarginals:
    (x, c, q), (usable, close) = part[:3], _usable_and_close(model, groups, part)
    x = x + jnp.where(usable, 0.0, np.arange(x.shape[1]))
    log_m, error, _ = model.censored_marginals(SurvivalData(x, jnp.ones_like(x), c, q), order)
    error = 2 * jnp.max(error) + part.thinned.any() * 2 / MOST_SLOTS
    return SampleMarginals(log_m, part.log_weight.sum(), error, usable, close)
