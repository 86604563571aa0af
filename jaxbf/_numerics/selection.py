"""Exact order statistics of a stream that is too long to store, without a sort.

A pilot sample brackets the wanted ranks. A full pass then counts the values below the bracket, and keeps only those
inside it (Floyd & Rivest 1975). A bracket that misses or overflows is corrected, and the pass repeated.

Values are integer keys in the order of the floats, so that every comparison agrees, whatever the values.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.sums import FilterBuffer, batch_max

# After this many interpolated thresholds, every second one bisects the keys, which bounds the number of passes.
_INTERPOLATED_PASSES = 14
# A bracket's half-width in ranks of the pilot is this times the square root of the pilot's size. That is 2.3 standard
# deviations for a random pilot. An enumerated pilot is balanced over each group's subsets, and misses less often.
_MARGIN = 1.15


def to_keys(values: Array, signed: bool = True) -> Array:
    bits = lax.bitcast_convert_type(values, jnp.int64 if values.dtype == jnp.float64 else jnp.int32)
    return _flip_negatives(bits) if signed else bits


def from_keys(keys: Array) -> Array:
    return lax.bitcast_convert_type(_flip_negatives(keys), jnp.float64 if keys.dtype == jnp.int64 else jnp.float32)


def _flip_negatives(bits: Array) -> Array:
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def key_range(dtype: np.dtype) -> np.ndarray:
    """Return the least and the greatest valid key. The integers just outside that range stand for no value."""
    return np.array([np.iinfo(dtype).min + 1, np.iinfo(dtype).max - 1], dtype)


class Search(NamedTuple):
    """The state of a search for order statistics. Axis 0 runs over the streams.

    Attributes:
        bracket: The least and the greatest key that the next pass keeps.
        known: Keys between which the first unsolved rank is known to lie.
        found, solved: The key at each wanted rank, and whether it is final.
    """

    bracket: Array
    known: Array
    found: Array
    solved: Array


def new_search(streams: int, ranks: int, dtype: np.dtype) -> Search:
    whole = jnp.tile(key_range(dtype), (streams, 1))
    return Search(whole, whole, jnp.zeros((streams, ranks), dtype), jnp.zeros((streams, ranks), bool))


def advance(search: Search, kept: FilterBuffer, ranks: Array, full: Array, logs: bool, stretch: int) -> Search:
    """Return the search updated with the result of one pass, which is ``full`` or a pilot.

    ``ranks`` are in rising order, and count from 0 among the values that the pass saw. ``logs`` says that the keys are
    of logs, and not of positive numbers. One step of a search reads ``stretch`` keys.
    """
    held = jnp.minimum(kept.count, kept.values.shape[1] - 1)
    low, high = search.bracket.T
    complete = full & ((kept.count == held) | (low == high))
    places = ranks - kept.below[:, None]
    covered = (places >= 0) & (places < kept.count[:, None])
    solved = search.solved | (covered & complete[:, None])
    first = jnp.where(solved, np.iinfo(np.int64).max, places).min(axis=1)

    # After an incomplete pass, the buffer holds a sample of the values in the bracket.
    share, margin = held / jnp.maximum(kept.count, 1), _MARGIN * jnp.sqrt(held.astype(float)) + 2
    last = jnp.where(full, first, places[:, -1])
    ends = jnp.stack([first * share - margin, last * share + margin], axis=1).astype(jnp.int64)
    wanted = jnp.where(complete[:, None], places, ends[:, np.minimum(np.arange(len(ranks)), 1)])
    searched = jnp.where(search.solved.all(axis=1), 0, held)
    values = _ranked(kept.values, searched, jnp.clip(wanted, 0, held[:, None] - 1), search.bracket, logs, stretch)
    values = jnp.where((low == high)[:, None], low[:, None], values)

    narrower = jnp.where((ends > 0) & (ends < held[:, None] - 1), values[:, :2], search.bracket)
    # Only ties can keep a bracket from shrinking. The tied value is then counted alone.
    tied = jnp.where(values[:, 1] == high, high, values[:, 0])
    narrower = jnp.where(full & (narrower == search.bracket).all(axis=1, keepdims=True), tied[:, None], narrower)
    known = jnp.where((solved != search.solved).any(axis=1, keepdims=True), key_range(low.dtype), search.known)
    under, over = jnp.stack([known[:, 0], low - 1], axis=1), jnp.stack([high + 1, known[:, 1]], axis=1)
    missed = (full & ((first < 0) | (first >= kept.count)))[:, None]
    known = jnp.where(missed, jnp.where(first[:, None] < 0, under, over), search.bracket)
    # A solved stream gets a bracket that lets no more values into the buffer.
    bracket = jnp.where(solved.all(axis=1, keepdims=True), key_range(low.dtype)[0], jnp.where(missed, known, narrower))
    return Search(bracket, known, jnp.where(solved & ~search.solved, values, search.found), solved)


class _Split(NamedTuple):
    """A split at a threshold: how many keys are at most it, the largest of those, and the smallest of the others."""

    count: Array  # type: ignore[assignment]
    below: Array
    above: Array


def _merge(one: tuple[Array, ...], other: tuple[Array, ...]) -> tuple[Array, ...]:
    return lax.add(one[0], other[0]), lax.max(one[1], other[1]), lax.min(one[2], other[2])


def _ranked(keys: Array, held: Array, ranks: Array, bounds: Array, logs: bool, stretch: int) -> Array:
    """Return, for each row, the keys at these ranks among its first ``held`` entries.

    The search for one rank also finds the next, so two consecutive ranks cost one search.
    """
    stretch = min(stretch, keys.shape[1])
    steps, (least, most) = batch_max(-(-held.max() // stretch)), key_range(keys.dtype) + np.array([-1, 1], keys.dtype)
    empty = np.zeros((), keys.dtype)[()], least, most

    def split(row: Array, held: Array, threshold: Array) -> _Split:
        def add(step: Array, so_far: tuple[Array, ...]) -> tuple[Array, ...]:
            part = lax.dynamic_slice_in_dim(row, step * stretch, stretch, allow_negative_indices=False)
            part = jnp.where(jnp.arange(stretch) < held - step * stretch, part, most)
            under = part <= threshold
            terms = under.astype(keys.dtype), jnp.where(under, part, least), jnp.where(under, most, part)
            return _merge(so_far, tuple(lax.reduce(terms, empty, _merge, (0,))))

        return _Split(*lax.fori_loop(0, steps, add, empty))

    def select(row: Array, held: Array, rank: Array, bounds: Array) -> Array:
        def step(state: tuple[Array, Array, _Split, Array]) -> tuple[Array, Array, _Split, Array]:
            low, count_low, upper, passes = state
            share = (rank + 0.5 - count_low) / jnp.maximum(upper.count - count_low - 1, 1)
            threshold = _between(low, upper.below, share, logs)
            bisect = (passes >= _INTERPOLATED_PASSES) & (passes % 2 == 0)
            threshold = jnp.where(bisect, (low >> 1) + (upper.below >> 1), threshold)
            threshold = jnp.where(upper.below == most - 1, most, threshold)
            threshold = jnp.where((count_low == rank) | (low == least + 1), low, threshold)
            found = split(row, held, jnp.clip(threshold, low, upper.below - 1))
            enough = found.count > rank
            upper = _Split(*(jnp.where(enough, new, old) for new, old in zip(found, upper, strict=True)))
            low = jnp.where(enough, jnp.where(found.count == rank + 1, found.below, low), found.above)
            return low, jnp.where(enough, count_low, found.count), upper, passes + 1

        start: Any = bounds[0], empty[0], _Split(held.astype(keys.dtype), bounds[1], most), jnp.int32(0)
        count, value, following = lax.while_loop(lambda state: (state[0] < state[2].below) & (held > 0), step, start)[2]
        return jnp.stack([value, jnp.where(count > rank + 1, value, following)])

    def next_rank(last: tuple[Array, Array], rank: Array) -> tuple[tuple[Array, Array], Array]:
        step = rank - last[0]
        is_known = (step == 0) | (step == 1)
        pair = jax.vmap(select)(keys, jnp.where(is_known, 0, held), rank, bounds)
        pair = jnp.where(is_known[:, None], last[1], pair)
        return (jnp.where(is_known, last[0], rank), pair), jnp.where(step == 1, pair[:, 1], pair[:, 0])

    return lax.scan(next_rank, (jnp.full_like(held, -9), bounds), ranks.T)[1].T


def _between(low: Array, high: Array, share: Array, logs: bool) -> Array:
    """Interpolate between two keys, linearly in the log of the value.

    The key of a positive number is already nearly linear in its log.
    """
    if logs:
        return to_keys(from_keys(low) + share.astype(from_keys(low).dtype) * (from_keys(high) - from_keys(low)))
    return low + (share * (high - low)).astype(low.dtype)
