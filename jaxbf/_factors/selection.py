"""Exact order statistics without a sort: a secant search on how many values lie below a threshold.

Values are compared as integer keys, which XLA reduces much faster than floats. Each pass also finds the
nearest values on both sides of the threshold, so the bracket always ends on actual values and ties end the
search at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

# Later, every second threshold bisects the keys, which bounds the passes whatever the values.
_SECANT_PASSES = 14
_NOISY_COUNT = 12


class Split(NamedTuple):
    """How many keys are at most a threshold, the largest of them, and the smallest of the others."""

    count: Array  # type: ignore[assignment]
    below: Array
    above: Array


class _Search(NamedTuple):
    low: Array
    count_low: Array
    upper: Split
    threshold: Array
    last_place: Array
    last_count: Array
    spacing: Array
    passes: Array


def to_keys(values: Array, signed: bool = True) -> Array:
    """Integers in the same order as the floats."""
    bits = lax.bitcast_convert_type(values, jnp.int64 if values.dtype == jnp.float64 else jnp.int32)
    return _flip_negatives(bits) if signed else bits


def from_keys(keys: Array) -> Array:
    return lax.bitcast_convert_type(_flip_negatives(keys), jnp.float64 if keys.dtype == jnp.int64 else jnp.float32)


def _flip_negatives(bits: Array) -> Array:
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def largest(values: Array) -> Array:
    """The maximum, without gradient."""
    return from_keys(split(lax.stop_gradient(values).ravel(), to_keys(jnp.array(jnp.inf, values.dtype)), True).below)


def split(values: Array, threshold: Array, signed: bool) -> Split:
    """One pass over the values. The threshold and the result are keys."""
    # Tied to the threshold, or XLA would store the keys before the search.
    keys = to_keys(lax.optimization_barrier((values, threshold))[0], signed)
    least, most = (jnp.array(end, keys.dtype) for end in (jnp.iinfo(keys.dtype).min, jnp.iinfo(keys.dtype).max))
    under = keys <= threshold
    count, below, above = lax.reduce(
        (under.astype(keys.dtype), jnp.where(under, keys, least), jnp.where(under, most, keys)),
        (jnp.zeros_like(least), least, most),
        lambda one, other: (one[0] + other[0], jnp.maximum(one[1], other[1]), jnp.minimum(one[2], other[2])),
        tuple(range(keys.ndim)),
    )
    return Split(count.astype(jnp.int64), below, above)


def merge(splits: Split) -> Split:
    """The split of several blocks together."""
    return Split(splits.count.sum(0), splits.below.max(0), splits.above.min(0))


def select(
    split_at: Callable[[Array], Split], rank: Array, total: int, guess: Array, spacing: Array, logs: bool
) -> tuple[Array, Array]:
    """The values with this rank (from 0) and the next, among ``total``.

    ``guess`` is a first threshold, and ``spacing`` the typical gap between neighbours there, both as logs.
    ``logs`` says whether the values are logs already, or positive numbers.
    """
    dtype = guess.dtype

    def place_of(key: Array) -> Array:
        value = from_keys(key).astype(jnp.float64)
        return value if logs else jnp.log(value)

    def key_at(place: Array) -> Array:
        return to_keys((place if logs else jnp.exp(place)).astype(dtype))

    def step(search: _Search) -> _Search:
        found = split_at(search.threshold)
        enough = found.count > rank
        upper = Split(*(jnp.where(enough, new, old) for new, old in zip(found, search.upper, strict=True)))
        low = jnp.where(enough, jnp.where(found.count == rank + 1, found.below, search.low), found.above)
        count_low = jnp.where(enough, search.count_low, found.count)

        place, moved = place_of(search.threshold), found.count - search.last_count
        secant = (place - search.last_place) / moved
        spacing = jnp.where((jnp.abs(moved) >= _NOISY_COUNT) & (secant > 0), secant, search.spacing)
        spacing = jnp.where(moved == 0, 4 * spacing, spacing)
        stepped = key_at(place + (rank + 1 - found.count) * spacing)
        width = upper.count - count_low
        share = (rank + 0.5 - count_low) / jnp.maximum(width - 1, 1)
        between = low + (share * (upper.below.astype(float) - low.astype(float))).astype(low.dtype)
        outside = (stepped < low) | (stepped >= upper.below)
        threshold = jnp.where(outside | (width < _NOISY_COUNT), between, stepped)
        bisect = (search.passes >= _SECANT_PASSES) & (search.passes % 2 == 0)
        threshold = jnp.where(bisect, (low >> 1) + (upper.below >> 1), threshold)
        threshold = jnp.where(found.count == rank, low, jnp.clip(threshold, low, upper.below - 1))
        return _Search(low, count_low, upper, threshold, place, found.count, spacing, search.passes + 1)

    first, zero = key_at(guess), jnp.zeros((), jnp.int64)
    least, most = (jnp.full_like(first, end) for end in (jnp.iinfo(first.dtype).min, jnp.iinfo(first.dtype).max))
    start = _Search(least, zero, Split(zero + total, most, most), first, jnp.array(jnp.nan), zero - 1, spacing, zero)
    count, value, following = lax.while_loop(lambda search: search.low < search.upper.below, step, start).upper
    return from_keys(value), from_keys(jnp.where(count > rank + 1, value, following))
