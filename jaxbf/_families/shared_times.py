"""Marginal likelihoods of many training samples that are made of the same few times.

The samples share one lattice in the shape. At each shape, the nodes for the scale lie at fixed places around a
sample's longest time, and they crowd together as the shape grows, so that the closest pair is resolved as well as
any. A time's log density or log survival at those nodes then depends on that time and the longest alone. It is
computed once for each such pair, and a sample's log likelihood is a sum of rows.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.fusion import stored
from jaxbf._engine.layout import power_of_two
from jaxbf._engine.sums import batch_max, sparse_sum
from jaxbf._families.censored import GAMMA, Family, Terms, log_exponential, softplus
from jaxbf._families.lives import pooled, rounding
from jaxbf._numerics.elementary import exp, log, log1p
from jaxbf._numerics.maps import Integral
from jaxbf._protocol.lives import count_in_use
from jaxbf._protocol.mathematics import Lives, Marginals

# A step takes this many shapes for this many samples, which stays in the cache.
_SHAPES, _TILE = 4, 64
_SCALES = 32
# The nodes for the scale are evenly spaced within about this many widths of their centre.
_EVEN = 3.0
# The table is filled in at most this many pieces, and those beyond the last row in use are skipped.
_PIECES = 64
# Logs that are not tied differ by at least this.
_LEAST_SPREAD = 1e-17
# A low order, whose gamma survival is cheap and has digits to spare.
_ORDER = 32
_NOTHING = -1e200
# What that order and the far tails may cost, which no sum over the nodes shows.
_LEAST_ERROR = 1e-4


class Rows(NamedTuple):
    """For each of the first ``count`` rows of a table, the log of a time over a longest time."""

    gaps: Array
    count: Array


class Samples(NamedTuple):
    """Tiles of samples, as `Lives` of logs and as `Lives` of rows in the tables for events and censored times.

    ``spread`` is the longest reach of a group from its first event, and ``places`` restores the caller's order.
    """

    lives: Lives
    picks: Lives
    spread: Array
    tables: tuple[Rows, Rows]
    whole_range: Array
    places: Array


class Lattice(NamedTuple):
    """Log shapes, the logs of their weights in the trapezoid rule, and the largest spread that each one serves."""

    s: Array
    log_weight: Array
    widest: Array


def arranged(times: Array, picks: Lives) -> Samples:
    """``picks`` has a first axis for the samples, and holds places in ``times``, which rise."""
    fixed, top = lax.stop_gradient(times), jnp.maximum(picks.x.max(2), jnp.where(picks.q > 0, picks.c, 0).max(2))
    whole_range = jnp.maximum(fixed[-1] - fixed[0], _LEAST_SPREAD)
    spread = (fixed[top] - fixed[picks.x.min(2)]).max(1)
    spread = jnp.where(spread > 0, spread, whole_range)
    # A tile costs as much as its longest sample and its narrowest, so like ones go together.
    order = jnp.argsort(count_in_use(picks.q).max(1) + spread / (2 * whole_range), stable=False)
    size = min(_TILE, power_of_two(len(order) // 4))
    picks, top, spread = jax.tree.map(lambda leaf: leaf[order.reshape(-1, size)], (picks, top, spread))
    (x, events), (c, censored) = (_rows(times, top[..., None], *part) for part in (picks[:2], picks[2:]))
    lives = picks._replace(x=times[picks.x], c=times[picks.c])
    places = jnp.zeros_like(order).at[order].set(jnp.arange(len(order)))
    return Samples(lives, picks._replace(x=x, c=c), spread, (events, censored), whole_range, places)


def _rows(times: Array, top: Array, picks: Array, weights: Array) -> tuple[Array, Rows]:
    """The row of each pick, in a table of just those pairs that occur."""
    longest, own = np.tril_indices(len(times))
    pair = jnp.where(weights > 0, top * (top + 1) // 2 + picks, len(own))
    occurs = jnp.zeros(len(own), jnp.int32).at[pair].set(1, mode="drop")
    row, room = jnp.cumsum(occurs) - 1, min(len(own), picks.size)
    gaps = times[own] - lax.stop_gradient(times)[longest]
    gaps = jnp.zeros(room).at[jnp.where(occurs, row, room)].add(gaps, mode="drop")
    return jnp.append(row, 0)[pair], Rows(gaps, occurs.sum())


def _table(function: Callable[[Array], Any], rows: Rows) -> Any:
    size = max(-(-len(rows.gaps) // _PIECES), 16)
    gaps = jnp.pad(rows.gaps, (0, -len(rows.gaps) % size)).reshape(-1, size)
    return _first(function, gaps, np.arange(len(gaps)) * size < batch_max(rows.count), 0.0)


def _first(function: Callable[[Any], Any], pieces: Any, wanted: Array, blank: float) -> Any:
    """The function of the wanted pieces, end to end."""
    function = jax.jit(jax.checkpoint(function, prevent_cse=False))
    like = function.eval_shape(jax.tree.map(lambda leaf: leaf[0], pieces))  # type: ignore[attr-defined]

    def skip(_: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.full(leaf.shape, blank), like)

    found = lax.map(lambda row: lax.cond(row[1], function, skip, row[0]), (pieces, wanted))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), found)


def _waves(count: int) -> np.ndarray:
    """The rows that sum evenly spaced terms as they are, and under a wave with a period of three nodes."""
    angle = 2 * np.pi / 3 * np.arange(count)
    return np.stack([np.ones(count), np.cos(angle), np.sin(angle)])


def _aliasing(total: Array, cosine: Array, sine: Array) -> Array:
    """The trapezoid rule errs by the integrand's Fourier transform at a period of one node.

    Its size at three nodes has no phase that could hide it. Three times the frequency at least cubes that size.
    """
    square = lax.stop_gradient((cosine / total) ** 2 + (sine / total) ** 2)
    return square * jnp.sqrt(square)


def _over_scale(terms: Terms, samples: Samples, s: Array) -> Callable[[Lives, Lives], Integral]:
    """Fill the tables for these shapes. The function then integrates a tile, with a row for each part of a sample."""
    s = s[:, None]
    (centre, unit), ends = terms.place(s), terms.ends(s)
    low, high = (jnp.arcsinh((end - centre) / (_EVEN * unit)) for end in ends)
    grown = exp(low + (high - low) * np.linspace(0, 1, _SCALES))
    width = 0.5 * _EVEN * unit
    origin = centre + width * (grown - 1 / grown)
    origin, log_weight = stored((origin, log(width * (grown + 1 / grown) * (high - low) / (_SCALES - 1))))

    def logs(function: Any, gaps: Array) -> Array:
        values = function(s, origin + gaps[:, None, None], _ORDER)
        return stored(jnp.where(values > _NOTHING, values, _NOTHING))

    def densities(gaps: Array) -> tuple[Array, Array]:
        # Rows that peak at 0 spare each sample the search for its own peak. The events share the nodes' weights.
        values = logs(terms.density, gaps) + log_weight / samples.picks.x.shape[-1]
        peaks = lax.stop_gradient(values.max(axis=-1))
        return (values - peaks[..., None]).reshape(len(gaps), -1), peaks

    density, peaks = _table(densities, samples.tables[0])
    survival = _table(lambda gaps: logs(terms.survival, gaps).reshape(len(gaps), -1), samples.tables[1])
    sums = np.concatenate([_waves(_SCALES), np.isin(np.arange(_SCALES), (0, _SCALES - 1))[None]])

    def integrate(_: Lives, picks: Lives) -> Integral:
        def rows(table: Array, index: Array) -> Array:
            return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

        events, peak = (sum(rows(table, index) for index in picks.x.T) for table in (density, peaks))
        censored = sparse_sum(lambda c, q: q[:, None] * rows(survival, c), picks.c.T, picks.q.T, events)
        found = sums @ exp(events + censored).reshape(-1, _SCALES).T
        total, cosine, sine, cut = found.reshape(len(sums), -1, _SHAPES)
        total += 1e-280
        return Integral(peak + log(total), _aliasing(total, cosine, sine) + 2 * lax.stop_gradient(cut / total))

    return integrate


def _over_shape(family: Family, samples: Samples, lattice: Lattice) -> Integral:
    shape, waves = samples.spread.shape, _waves(len(lattice.s)).T

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add(so_far: Any, nodes: Lattice, waves: Array, is_first: Array, following: Array) -> tuple[Array, Array]:
        if family.terms is None:
            over_scale = lambda lives, _: family.over_scale(nodes.s, lives, _ORDER)  # noqa: E731
        else:
            over_scale = _over_scale(family.terms, samples, nodes.s)

        def tile(both: tuple[Lives, Lives]) -> tuple[Array, ...]:
            value, error = over_scale(*jax.tree.map(lambda leaf: leaf.reshape(-1, leaf.shape[-1]), both))
            return tuple(part.reshape(shape[1], -1, _SHAPES).sum(1) for part in (value, error + jnp.zeros_like(value)))

        wanted = batch_max(samples.spread.min(1) <= nodes.widest[0])
        values, errors = (part.T for part in _first(tile, (samples.lives, samples.picks), wanted, _NOTHING))
        serves = samples.spread.ravel() <= nodes.widest[:, None]
        values = jnp.where(serves, values + (nodes.log_weight + family.log_prior(nodes.s))[:, None], _NOTHING)
        top = lax.stop_gradient(jnp.maximum(so_far[0], values.max(0)))
        terms = stored(exp(values - top))
        # The tails that are cut off count as errors of the first and last terms.
        is_end = is_first[:, None] | (samples.spread.ravel() > following[:, None])
        lost = jnp.where(serves, lax.stop_gradient(terms) * (errors + 2 * is_end), 0).sum(0)
        return top, so_far[1] * exp(so_far[0] - top) + jnp.concatenate([waves.T @ terms, lost[None]])

    def step(so_far: tuple[Array, Array], row: Any) -> tuple[Any, None]:
        wanted = batch_max(samples.spread.min() <= row[0].widest[0])
        return lax.cond(wanted, add, lambda so_far, *_: so_far, so_far, *row), None

    rows = lattice, waves, np.arange(len(waves)) == 0, jnp.append(lattice.widest[1:], 0)
    start = jnp.full(math.prod(shape), _NOTHING), jnp.zeros((4, math.prod(shape)))
    steps = jax.tree.map(lambda leaf: leaf.reshape(-1, _SHAPES, *leaf.shape[1:]), rows)
    top, (total, cosine, sine, lost) = lax.scan(step, start, steps)[0]
    return Integral(top + log(total), _aliasing(total, cosine, sine) + lax.stop_gradient(lost / total) + _LEAST_ERROR)


def _steps(first: float, last: float, step: float) -> np.ndarray:
    return first + step * np.arange(_SHAPES * math.ceil((last - first) / (_SHAPES * step)))


def _all_shapes(family: Family, samples: Samples) -> Lattice:
    """Even in the log shape, but for a tail toward 0 that is a power of the shape, and so needs few nodes."""
    groups, events = samples.picks.x.shape[-2:]
    # The likelihood ends at a shape near 1 over the spread, or its square. More events make its peak narrower.
    power, freedom = 2 if family is GAMMA else 1, groups * (events - 1)
    step = 0.3 * power * min(1, (2 / freedom) ** 0.4)
    t = _steps(-2.4 - 0.3 * power, 8 + power * (8 - math.log(_LEAST_SPREAD)), step)
    start = -log(samples.whole_range)
    s = jnp.maximum(start, power * start) + (t - np.exp(-t))
    reach = (18 + 3 * freedom) * exp(-s)
    return Lattice(s, np.log(step * (1 + np.exp(-t))), jnp.maximum(reach, 2 * jnp.sqrt(reach)) if power == 2 else reach)


def _either_side(samples: Samples) -> Lattice:
    """Of a shape of 1, with a row for each side, in a family with a Gumbel limit."""
    step, size = 0.3, log1p(samples.whole_range)
    w = _steps(-2.4, 12 - math.log(_LEAST_SPREAD), step)
    t, log_weight = w - np.exp(-w), np.log(step * (1 + np.exp(-w)))
    below, above = -3 * softplus(t - 1), exp(t - size)
    return Lattice(
        jnp.stack([below, above]),
        jnp.stack([log_weight + math.log(3) - softplus(1 - t), log_weight + t - size]),
        jnp.stack([jnp.where(below > -11 - size, jnp.inf, 0), 20 / above]),
    )


def log_marginal(family: Family, samples: Samples) -> Integral:
    """With one shape and a scale for each group."""
    return _over_shape(family, samples, _all_shapes(family, samples))


def exponential(samples: Samples) -> Integral:
    """With one mean for all the groups."""
    value = lax.map(jax.vmap(lambda lives: log_exponential(lives)[0]), samples.lives).ravel()
    return Integral(value, jnp.zeros_like(value))


def marginals_of(samples: Samples, *found: Integral) -> Marginals:
    """With a row for each sample, in the caller's order."""
    log_m, error = (jnp.stack(part, axis=1) for part in zip(*found, strict=True))
    lives = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), samples.lives)
    return Marginals(log_m[samples.places], (error + jax.vmap(rounding)(lives, log_m))[samples.places])


def equal_or_not(family: Family, times: Array, picks: Lives) -> Marginals:
    both = (arranged(times, own) for own in (jax.vmap(pooled)(picks), picks))
    found = [marginals_of(samples, log_marginal(family, samples))[:2] for samples in both]
    return Marginals(*(jnp.concatenate(part, axis=1) for part in zip(*found, strict=True)))


def around_exponential(family: Family, times: Array, picks: Lives) -> Marginals:
    samples = arranged(times, picks)
    value, error = lax.map(functools.partial(_over_shape, family, samples), _either_side(samples))
    return marginals_of(samples, Integral(value[0], error[0]), exponential(samples), Integral(value[1], error[1]))
