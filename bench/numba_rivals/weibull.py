"""Equal Weibull scales of two censored groups.

The rules are trapezoidal in the log shape. Doubling the shape squares every t^shape, so only the first octave
needs exp. Data sets lie along the last axis, so every inner loop vectorises.
"""

import math

import numba
import numpy as np

from bench.numba_rivals.tools import exp, index, inline, kernel, log, parallel

SIZE, _LANES, _MAX_NODES = 20, 64, 384
_SHAPE, _FIRST_SCALE, _SECOND_SCALE, _END = 1.5, 1.0, 1.5, 1.5
# Nodes in an octave for the fraction and for the whole likelihood, and how far a log integrand is followed.
_COARSE, _FINE, _DEPTH = 3, 6, 13.0
_LOG_2 = math.log(2)


def _gamma_terms(first: int, second: int) -> float:
    def log_ratio(b: float) -> float:
        return math.lgamma(b * first) + math.lgamma(b * second) - math.lgamma(b * (first + second))

    return log_ratio(1) - log_ratio(4 / (first + second)) if min(first, second) > 1 else 0.0


_GAMMA_TERMS = np.array([[_gamma_terms(i, j) for j in range(SIZE + 1)] for i in range(SIZE + 1)])


@inline
def _square(x: float) -> float:
    """Kept clear of subnormal numbers, which are slow."""
    return x * x + 1e-100


@kernel
def _sweep(x: np.ndarray, facts: np.ndarray, start: np.ndarray, b: np.ndarray, chains: int, table: np.ndarray) -> int:
    """Fill ``table`` with both log likelihoods from the log shape ``start`` on, until both integrands have died."""
    lanes, step = x.shape[1], _LOG_2 / chains
    powers, shapes = np.empty((chains, 2 * SIZE + 1, lanes)), np.empty((chains, lanes))
    sums, tops = np.empty((2, lanes)), np.full((2, lanes), -1e300)
    for chain in range(chains):
        for r in range(lanes):
            shapes[chain, r] = exp(start[r] + chain * step)
        for j in range(2 * SIZE + 1):
            for r in range(lanes):
                powers[chain, j, r] = exp(shapes[chain, r] * x[j, r])
    for node in range(_MAX_NODES):
        own, shape, equal, apart, alive = (
            powers[node % chains],
            shapes[node % chains],
            table[0, node],
            table[1, node],
            0,
        )
        for group in range(2):
            total = sums[group]
            for r in range(lanes):
                total[r] = 0.0
            for j in range(group * SIZE, group * SIZE + SIZE, 2):
                one, other = own[j], own[j + 1]
                for r in range(lanes):
                    u, v = one[r], other[r]
                    total[r] += u + v
                    one[r], other[r] = _square(u), _square(v)
        gap = own[2 * SIZE]
        for r in range(lanes):
            equal[r] = shape[r] * facts[2, r] - (facts[0, r] + facts[1, r]) * log(sums[0, r] + gap[r] * sums[1, r])
        for r in range(lanes):
            apart[r] = shape[r] * facts[3, r] - facts[0, r] * log(sums[0, r]) - facts[1, r] * log(sums[1, r])
        for r in range(lanes):
            gap[r], shape[r] = _square(gap[r]), 2 * shape[r]
        for which in range(2):
            for r in range(lanes):
                height = (b[r] * (facts[0, r] + facts[1, r]) - 1 - which) * node * step + b[r] * table[which, node, r]
                tops[which, r] = max(tops[which, r], height)
                alive += height > tops[which, r] - _DEPTH
        if not alive:
            break
    return node + 1


@kernel
def _log_ratio(
    table: np.ndarray, nodes: int, d: np.ndarray, start: np.ndarray, b: np.ndarray, step: float
) -> np.ndarray:
    """log m2/m1 without its gamma functions. Below the first node an integrand is a power of the shape."""
    lanes = len(d)
    found, top, total = -start, np.empty(lanes), np.empty(lanes)
    for which in range(2):
        top[:] = -1e300
        for node in range(nodes):
            for r in range(lanes):
                top[r] = max(top[r], (b[r] * d[r] - 1 - which) * node * step + b[r] * table[which, node, r])
        for r in range(lanes):
            total[r] = exp(b[r] * table[which, 0, r] - top[r]) / (exp((b[r] * d[r] - 1 - which) * step) - 1)
        for node in range(nodes):
            for r in range(lanes):
                total[r] += exp((b[r] * d[r] - 1 - which) * node * step + b[r] * table[which, node, r] - top[r])
        for r in range(lanes):
            found[r] += (2 * which - 1) * (top[r] + log(total[r]))
    return found


@kernel
def _first_that_counts(table: np.ndarray, nodes: int, d: np.ndarray, step: float) -> np.ndarray:
    """The last coarse node below which both integrands of the whole likelihood are negligible."""
    first, top = np.full(len(d), 1.0 * nodes), np.empty(len(d))
    for which in range(2):
        top[:] = -1e300
        for node in range(nodes - 1, -1, -1):
            for r in range(len(d)):
                height = (d[r] - 1 - which) * node * step + table[which, node, r]
                top[r] = max(top[r], height)
                first[r] = min(first[r], node - 1.0) if height > top[r] - _DEPTH else first[r]
    return first


@kernel
def _block(time: np.ndarray, event: np.ndarray, found: np.ndarray, table: np.ndarray) -> None:
    # The group with the longest time comes first. Logs are taken from each group's longest; the last row is the gap.
    x, facts = np.empty((2 * SIZE + 1, _LANES)), np.empty((4, _LANES))
    logs, start, usable = np.empty(2 * SIZE), np.empty(_LANES), np.empty(_LANES, np.bool_)
    for r in range(_LANES):
        times, flags = time[min(r, len(time) - 1)].ravel(), event[min(r, len(time) - 1)].ravel()
        for j in range(len(times)):
            logs[j] = log(times[j])
        top1, top2, d1, d2, sum1, sum2 = -1e300, -1e300, 0.0, 0.0, 0.0, 0.0
        for j in range(SIZE):
            top1, d1, sum1 = max(top1, logs[j]), d1 + flags[j], sum1 + flags[j] * logs[j]
            top2, d2, sum2 = max(top2, logs[SIZE + j]), d2 + flags[SIZE + j], sum2 + flags[SIZE + j] * logs[SIZE + j]
        within, first = sum1 - d1 * top1 + sum2 - d2 * top2, SIZE * (top2 > top1)
        usable[r] = min(d1, d2) > 1 and within < -1e-11
        for j in range(SIZE):
            x[first + j, r], x[SIZE - first + j, r] = logs[j] - top1, logs[SIZE + j] - top2
        if first:
            d1, d2 = d2, d1
        if not usable[r]:
            d1, d2, within = 10.0, 10.0, -20.0
            x[:, r] = 0.0
        x[2 * SIZE, r] = -abs(top1 - top2) * usable[r]
        facts[0, r], facts[1, r], facts[2, r], facts[3, r] = d1, d2, within + d2 * x[2 * SIZE, r], within
        start[r] = log((d1 + d2) / -facts[2, r]) - 5.5
    d, ones = facts[0] + facts[1], np.ones(_LANES)
    b = 4 / d
    nodes = _sweep(x, facts, start, b, _COARSE, table)
    fraction = _log_ratio(table, nodes, d, start, b, _LOG_2 / _COARSE)
    start += _LOG_2 / _COARSE * _first_that_counts(table, nodes, d, _LOG_2 / _COARSE)
    whole = _log_ratio(table, _sweep(x, facts, start, ones, _FINE, table), d, start, ones, _LOG_2 / _FINE)
    # As bits, since fast math may assume that there is no NaN.
    bits = found.view(np.int64)
    for r in range(len(found)):
        found[r] = whole[r] - fraction[r] + _GAMMA_TERMS[int(facts[0, r]), int(facts[1, r])]
        if not usable[r]:
            bits[r] = 0x7FF8 << 48


@parallel
def fbf(time: np.ndarray, event: np.ndarray) -> np.ndarray:
    """log B21 at the default b, from arrays of shape (data sets, 2, 20). NaN with under two events in a group."""
    found, span = np.empty(len(time)), 8 * _LANES
    for task in numba.prange((len(time) + span - 1) // span):
        table = np.empty((2, _MAX_NODES, _LANES))
        for at in range(task * span, min((task + 1) * span, len(time)), _LANES):
            _block(time[at : at + _LANES], event[at : at + _LANES], found[at : at + _LANES], table)
    return found


@inline
def _uniform(counter: int) -> float:
    """SplitMix64, which has no state to keep a loop from vectorising."""
    z = index(counter + 1) * index(0x9E3779B97F4A7C15)
    z = (z ^ z >> index(30)) * index(0xBF58476D1CE4E5B9)
    z = (z ^ z >> index(27)) * index(0x94D049BB133111EB)
    return (numba.int32(z >> index(33)) + 0.5) * 2.0**-31


@parallel
def draw(first: int, replicates: int) -> tuple[np.ndarray, np.ndarray]:
    time, event = np.empty((replicates, 2 * SIZE)), np.empty((replicates, 2 * SIZE), np.bool_)
    for r in numba.prange(replicates):
        for j in range(time.shape[1]):
            time[r, j] = _uniform(2 * SIZE * (first + numba.int64(r)) + j)
        for j in range(time.shape[1]):
            time[r, j] = log(-log(time[r, j])) / _SHAPE
        for j in range(time.shape[1]):
            life = exp(time[r, j]) * (_FIRST_SCALE if j < SIZE else _SECOND_SCALE)
            time[r, j], event[r, j] = min(life, _END), life < _END
    return time.reshape(replicates, 2, SIZE), event.reshape(replicates, 2, SIZE)


def fbf_study(replicates: int) -> np.ndarray:
    """In chunks that stay in cache."""
    return np.concatenate([fbf(*draw(at, min(8192, replicates - at))) for at in range(0, replicates, 8192)])
