"""Exact order statistics without a sort: of a stream that is too long to store, and of the gaps between all pairs.

A pilot sample brackets the wanted ranks. A full pass then counts the values below the bracket, and keeps only those
inside it (Floyd & Rivest 1975). A bracket that misses or overflows is corrected, and the pass repeated.

Values are integer keys in the order of the floats, so that every comparison agrees, whatever the values.

The code is vectorised over the samples. Each sample bisects its own threshold until half of its gaps lie below it, so a
pass over the gaps only compares and counts.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.compaction import FilterBuffer
from jaxbf._engine.gate import as_one_kernel, materialize
from jaxbf._engine.layout import Layout, Target, on_target, power_of_two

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


def advance(search: Search, kept: FilterBuffer, ranks: Array, full: Array, logs: bool, layout: Layout) -> Search:
    """Return the search updated with the result of one pass, which is ``full`` or a pilot.

    ``ranks`` are in rising order, and count from 0 among the values that the pass saw. ``logs`` says that the keys are
    of logs, and not of positive numbers.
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
    values = _ranked(kept.values, searched, jnp.clip(wanted, 0, held[:, None] - 1), search.bracket, logs, layout)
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


def _ranked(keys: Array, held: Array, ranks: Array, bounds: Array, logs: bool, layout: Layout) -> Array:
    """Return, for each row, the keys at these ranks among its first ``held`` entries.

    The search for one rank also finds the next, so two consecutive ranks cost one search.
    """
    stretch = min(layout.stretch, keys.shape[1])
    steps, (least, most) = (
        layout.target.agree(-(-held.max() // stretch)),
        key_range(keys.dtype) + np.array([-1, 1], keys.dtype),
    )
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


# A measure takes two arrays of values, with a column for each sample, and any further data of those samples. It returns
# the gaps, which are positive, and infinite for a pair that does not count.
Measure = Callable[[Array, Array, Any], Array]
# The samples processed at once on a CPU, the gaps that a GPU holds at once, and the pairs in one step of a pass.
_CPU_LANES, _GPU_GAPS, _STRETCH = 32, 1 << 25, 16


def middle_gaps(measure: Measure, n: Any, values: Array, bound: Array, more: Any) -> tuple[Array, Array]:
    """Return the two middle gaps among the first ``n`` values, and the number of gaps that count.

    No gap that counts may exceed ``bound``. ``more`` is passed on to ``measure``. The arguments describe one sample,
    and under vmap the samples become the vectorised axis. The result has no derivative.
    """

    @jax.custom_batching.custom_vmap
    def of_rows(n: Array, rows: Any) -> Any:
        return on_target(functools.partial(_in_chunks, measure), n, rows)

    @of_rows.def_vmap
    def _(size: int, batched: Any, n: Array, rows: Any) -> Any:
        rows = jax.tree.map(lambda x, own: x if own else jnp.broadcast_to(x, (size, *x.shape)), rows, batched[1])
        if batched[0]:
            return lax.map(lambda own: of_rows(*own), (n, rows)), (True, True)
        found = of_rows(n, jax.tree.map(lambda x: lax.collapse(x, 0, 2), rows))
        return jax.tree.map(lambda x: x.reshape(size, -1, *x.shape[1:]), found), (True, True)

    middle, count = of_rows(jnp.int64(n), jax.tree.map(lambda x: x[None], (values, bound, more)))
    return middle[0], count[0]


def _in_chunks(measure: Measure, target: Target, n: Array, rows: Any) -> tuple[Array, Array]:
    size, width = rows[0].shape
    lanes = min(size, _CPU_LANES if target.is_cpu else power_of_two(2 * _GPU_GAPS // width**2))

    def as_columns(x: Array) -> Array:
        x = jnp.pad(x, [(0, -size % lanes)] + [(0, 0)] * (x.ndim - 1), mode="edge")
        return jnp.moveaxis(x.reshape(-1, lanes, *x.shape[1:]), 1, -1)

    def over_chunks(n: Array, chunks: Any) -> Any:
        room = jnp.zeros((width * (width // 2) + _STRETCH, lanes))
        return lax.scan(functools.partial(_of_columns, measure, n), room, chunks)[1]

    run = as_one_kernel(over_chunks) if target.is_cpu else over_chunks
    lower, upper, count = (x.ravel()[:size] for x in run(n, jax.tree.map(as_columns, rows)))
    return jnp.stack([lower, upper], -1), count


def _of_columns(measure: Measure, n: Array, room: Array, columns: Any) -> tuple[Array, Any]:
    values, bound, more = materialize(columns)
    read = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
    write = functools.partial(lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)
    circle, pairs = write(jnp.concatenate([values, values]), values, n), n * (n - 1) // 2

    def list_gaps(step: Array, gaps: Array) -> Array:
        # With the values on a circle, step k pairs each with its (k + 1)th neighbour. Each step overwrites the padding
        # that the one before wrote.
        return write(
            gaps, materialize(measure(values, materialize(read(circle, step + 1, len(values))), more)), step * n
        )

    gaps = lax.fori_loop(jnp.int64(0), n // 2, list_gaps, room)
    gaps = write(gaps, jnp.full((_STRETCH, len(bound)), jnp.inf), pairs)

    def over_gaps(join: Callable[[Array, Array], Array], term: Callable[[Array], Array], start: Any) -> Array:
        def step(number: Array, so_far: Array) -> Array:
            rows = (read(gaps, number * _STRETCH + row, 1)[0] for row in range(_STRETCH))
            return functools.reduce(join, map(term, rows), so_far)

        return lax.fori_loop(jnp.int64(0), -(-pairs // _STRETCH), step, jnp.full(bound.shape, start))

    def count_to(threshold: Array) -> Array:
        return over_gaps(lax.add, lambda gap: (gap <= threshold).astype(jnp.int64), jnp.int64(0))

    count = count_to(bound)
    half = (count + 1) >> 1

    def is_open(state: tuple[Array, Array, Array]) -> Array:
        """Return whether any sample is still bisecting. With ties, no threshold may have exactly half below it."""
        low, high, below = state
        return ((below > half) & (low < 0.5 * (low + high)) & (0.5 * (low + high) < high)).any()

    def bisect(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, below = state
        found = count_to(middle := materialize(0.5 * (low + high)))
        enough = found >= half
        return jnp.where(enough, low, middle), jnp.where(enough, middle, high), jnp.where(enough, found, below)

    _, high, below = lax.while_loop(is_open, bisect, (jnp.zeros_like(bound), bound, count))
    lower = over_gaps(_larger, lambda gap: jnp.where(gap <= high, gap, 0), 0.0)
    upper = over_gaps(_smaller, lambda gap: jnp.where(gap > high, gap, jnp.inf), jnp.inf)
    return gaps, (lower, jnp.where(below > count >> 1, lower, upper), count)


def _larger(one: Array, other: Array) -> Array:
    """Return the elementwise maximum, without the check for NaN that XLA's own maximum makes."""
    return jnp.where(one > other, one, other)


def _smaller(one: Array, other: Array) -> Array:
    return jnp.where(one < other, one, other)
