"""Sequential training samples of one censored group (Berger & Pericchi 2004).

Units are drawn without replacement until m events have been drawn, and the censored units drawn before then also belong
to the sample. Equal censored times are merged, so a sample is its events and a count for each censored time. A *slot*
is the space for one censored time in a sample's arrays.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxbf._engine.sums import batch_max
from jaxbf._numerics.elementary import log, log1p
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.survival import in_front, log_times, merged
from jaxbf._protocol.ties import Gaps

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
    # Enumerate the pairs cyclically, as `subset_sources` does for complete data.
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
