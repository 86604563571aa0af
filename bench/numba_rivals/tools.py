"""What the kernels share: log and exp that vectorise, table look-up, and selection."""

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from bench.rival_tables import FIRST, SHIFT

_FAST: dict[str, Any] = {"fastmath": True, "error_model": "numpy"}
kernel = numba.njit(nogil=True, **_FAST)
inline = numba.njit(forceinline=True, **_FAST)
parallel = numba.njit(parallel=True, **_FAST)
index = numba.uint64

_LOG_2 = float(np.log(2))
_PILOT, _MARGIN = 1024, 48


def _bitcast(source: Any, target: Any) -> Any:
    @intrinsic
    def cast(_context: Any, _value: Any) -> Any:
        return target(source), lambda context, builder, _, args: builder.bitcast(
            args[0], context.get_value_type(target)
        )

    return cast


_bits, _float = _bitcast(numba.float64, numba.int64), _bitcast(numba.int64, numba.float64)


@inline
def exp_parts(x: float) -> tuple[float, float]:
    """s and p with exp(x) = s (1 + p), to 2e-10. The floor keeps products clear of subnormal numbers."""
    x = max(x, -300.0)
    k = np.floor(x * (1 / _LOG_2) + 0.5)
    r = x - k * _LOG_2
    p = 1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * (1 / 40320))))
    return _float(_bits(k + (2.0**52 + 1023)) << 52), r + r * r * (0.5 + r * (1 / 6 + r * p))


@inline
def exp(x: float) -> float:
    scale, p = exp_parts(x)
    return scale + scale * p


@inline
def log(x: float) -> float:
    """To 1e-12, for a positive normal number."""
    k = index(_bits(x) + 0x00095F6200000000) >> index(52)
    m = _float(_bits(x) - ((numba.int64(k) - 1023) << 52))
    s = (m - 1) / (m + 1)
    q = s * s
    series = 2 + q * (2 / 3 + q * (2 / 5 + q * (2 / 7 + q * (2 / 9 + q * (2 / 11 + q * (2 / 13))))))
    return numba.float64(numba.int32(numba.int64(k) - 1023)) * _LOG_2 + s * series


@inline
def lookup(table: np.ndarray, x: float) -> float:
    """In a flattened table, for x within its range."""
    at = index(4 * ((_bits(x) >> SHIFT) - FIRST))
    return table[at] + x * (table[at + index(1)] + x * (table[at + index(2)] + x * table[at + index(3)]))


@inline
def _partition(values: np.ndarray, start: int, stop: int, pivot: float) -> int:
    """Lomuto's, without a branch to mispredict."""
    split = index(start)
    for i in range(index(start), index(stop)):
        value = values[i]
        values[i] = values[split]
        values[split] = value
        split += index(value < pivot)
    return numba.int64(split)


@kernel
def _select(values: np.ndarray, rank: int) -> float:
    """Leaves no larger value before the rank and no smaller one after it. Values are not negative."""
    start, stop = 0, len(values)
    while stop - start > 1:
        a, b, c = values[start], values[(start + stop) // 2], values[stop - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        split = _partition(values, start, stop, pivot)
        if split == start:
            split = _partition(values, start, stop, _float(_bits(pivot) + 1))
            if rank < split or split == start:
                return pivot
        start, stop = (start, split) if rank < split else (split, stop)
    return values[rank]


@kernel
def neighbours(values: np.ndarray, lower: int, upper: int) -> tuple[float, float]:
    """The values of two ranks that are equal or adjacent."""
    high = _select(values, upper)
    low = high if lower == upper else values[0]
    for i in range(upper):
        low = max(low, values[i])
    return low, high


@kernel
def middle(values: np.ndarray, kept: np.ndarray) -> tuple[float, float]:
    """The two middle values, from those that a pilot sample brackets; from all, if the bracket (3 SD) misses."""
    count, pilot = len(values), kept[:_PILOT]
    if count > 4 * _PILOT:
        state = index(1)
        for s in range(_PILOT):
            state = state * index(6364136223846793005) + index(1442695040888963407)
            pilot[s] = values[(state >> index(32)) * index(count) >> index(32)]
        high = _select(pilot, _PILOT // 2 + _MARGIN)
        low = _select(pilot[: _PILOT // 2 + _MARGIN], _PILOT // 2 - _MARGIN)
        below, inside, first, width = 0, index(0), _bits(low), index(_bits(high) - _bits(low))
        for i in range(count):
            below += values[i] < low
        # Positive floats are ordered as their bits, so one unsigned comparison tests both ends.
        source, target = values.view(np.int64), kept.view(np.int64)
        for i in range(count):
            bits = source[i]
            target[inside] = bits
            inside += index(index(bits - first) <= width)
        if below <= (count - 1) // 2 and count // 2 - below < numba.int64(inside):
            return neighbours(kept[: numba.int64(inside)], (count - 1) // 2 - below, count // 2 - below)
    return neighbours(values, (count - 1) // 2, count // 2)


@kernel
def pairs(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Midpoints and half distances."""
    count, row = len(x) * (len(x) - 1) // 2, 0
    c, g = np.empty(count), np.empty(count)
    for i in range(len(x)):
        for j in range(i):
            c[row], g[row] = 0.5 * (x[i] + x[j]), 0.5 * abs(x[i] - x[j])
            row += 1
    return c, g


@kernel
def excesses(x: np.ndarray) -> np.ndarray:
    """(x − y)² / 4xy, in the order of `pairs`."""
    found, halves, row = np.empty(len(x) * (len(x) - 1) // 2), np.empty(len(x)), index(0)
    for i in range(len(x)):
        halves[i] = 0.5 / x[i]
        for j in range(i):
            found[row] = (x[i] - x[j]) ** 2 * halves[i] * halves[j]
            row += index(1)
    return found
