"""Marginal likelihoods of many training samples that are made of the same few times.

The samples share one lattice in the shape. At each shape, the nodes for the scale lie at fixed places around a sample's
longest time, and they crowd together as the shape grows, so that the closest pair is resolved as well as any. A time's
log density or log survival at those nodes then depends on that time and the longest alone. It is computed once for each
such pair, as a row of a table, and a sample's log likelihood is a sum of rows. A tile is a batch of samples. A part of
a sample is a set of times that share a scale: one group, or all pooled.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.layout import power_of_two
from jaxbf._engine.settings import EPSILON
from jaxbf._engine.sums import batch_max
from jaxbf._families.censored import GAMMA, Family, pooled
from jaxbf._numerics.elementary import exp, log, log1p
from jaxbf._numerics.rules import Integral
from jaxbf._protocol.mathematics import Marginals, SurvivalData, count_in_use

# One step handles this many shapes for this many samples, so that its arrays fit in the cache.
_SHAPES, _TILE = 4, 64
# Nodes for the scale: for a pair of events, and for more. They are evenly spaced within `_EVEN` widths of the centre.
_PAIR_SCALES, _SCALES, _EVEN = 32, 48, 3.0
# A table is filled in at most this many pieces, and those beyond the last row in use are skipped.
_PIECES = 64
# Logs that are not tied differ by at least this.
_LEAST_SPREAD = 1e-17
# A low order makes the gamma survival function cheap. The error estimates cannot see what that costs, so a fixed amount
# is added to them.
_ORDER, _LEAST_ERROR = 32, 1e-4
_NOTHING = -1e200


class Samples(NamedTuple):
    """Training samples in tiles, whose ``picks`` index two tables: one for events, and one for censored times.

    The first ``counts`` rows of each table are in use, and ``gaps`` are their values of log(time / longest time). A
    sample's ``spread`` is the range of log times that makes its likelihood fall off at large shapes. ``places``
    restores the caller's order of the samples.
    """

    picks: SurvivalData
    spread: Array
    gaps: Array
    counts: Array
    places: Array


class Lattice(NamedTuple):
    """Log shapes ``s``, with their log weights and the largest spread of a sample that still needs each one."""

    s: Array
    log_weight: Array
    widest: Array


def _top(picks: SurvivalData) -> Array:
    events, censored = picks.x.max(-1), jnp.where(picks.q > 0, picks.c, 0).max(-1)
    return jnp.maximum(events, censored)[..., None]


def _range(times: Array) -> Array:
    return lax.stop_gradient(jnp.maximum(times[-1] - times[0], _LEAST_SPREAD))


def _spread(times: Array, picks: SurvivalData) -> Array:
    """Return each sample's largest distance, in logs, from a group's first event to its last time.

    A sample for which that is 0 diverges and is discarded later, so it gets a harmless value.
    """
    spread = lax.stop_gradient(times[_top(picks)[..., 0]] - times[picks.x.min(2)]).max(1)
    return jnp.where(spread > 0, spread, _range(times))


def _arranged(times: Array, picks: SurvivalData, spread: Array) -> Samples:
    # A tile's cost is set by its longest sample and by its narrowest, so similar samples are put together.
    order = jnp.argsort(count_in_use(picks.q[:, 0]) + spread / (2 * _range(times)), stable=False)
    tiles = order.reshape(-1, min(_TILE, power_of_two(len(order) // 4)))
    picks, spread = jax.tree.map(lambda leaf: leaf[tiles], (picks, spread))
    # The tables hold just the pairs of times that occur.
    (longest, own), top = np.tril_indices(len(times)), _top(picks)
    pairs, first = len(own), top * (top + 1) // 2
    x, c = first + jnp.where(picks.p > 0, picks.x, top), jnp.where(picks.q > 0, pairs + first + picks.c, 2 * pairs)
    occurs = jnp.zeros(2 * pairs, jnp.int32).at[x].set(1).at[c].set(1, mode="drop").reshape(2, -1)
    row, room = jnp.cumsum(occurs, axis=1) - 1, min(pairs, max(x.size, c.size))
    gaps = times[own] - lax.stop_gradient(times)[longest]
    gaps = jnp.zeros((2, room)).at[np.arange(2)[:, None], jnp.where(occurs, row, room)].add(gaps, mode="drop")
    x, c = (jnp.maximum(row.ravel().at[pair].get(mode="clip"), 0) for pair in (x, c))
    places = jnp.zeros_like(order).at[order].set(jnp.arange(len(order)))
    return Samples(picks._replace(x=x, c=c), spread, gaps, row[:, -1] + 1, places)


def _where_wanted(function: Callable[[Any], Any], pieces: Any, wanted: Any) -> Any:
    """Apply the function to the wanted pieces, use zeros for the others, and concatenate the results."""
    function = jax.jit(jax.checkpoint(function, prevent_cse=False))
    like = function.eval_shape(jax.tree.map(lambda leaf: leaf[0], pieces))
    found = lax.map(
        lambda row: lax.cond(row[1], function, lambda _: jax.tree.map(jnp.zeros_like, like), row[0]),
        (pieces, batch_max(wanted)),
    )
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), found)


def _table(function: Callable[[Array], Any], gaps: Array, count: Array) -> Any:
    size = max(-(-len(gaps) // _PIECES), 32)
    gaps = jnp.pad(gaps, (0, -len(gaps) % size)).reshape(-1, size)
    return _where_wanted(function, gaps, np.arange(len(gaps)) * size < count)


def _weighted_rows(table: Array, rows: Array, weights: Array) -> Array:
    return weights[..., None] * table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


@jax.custom_jvp
def _plus_rows(start: Array, table: Array, rows: Array, weights: Array) -> Array:
    """Return ``start`` plus the weighted rows of the table that each column selects.

    The loop stops at the last nonzero weight. JAX cannot reverse such a loop, so the derivative is written out.
    """
    count = batch_max(count_in_use(weights.T).max())
    return lax.fori_loop(0, count, lambda i, so_far: so_far + _weighted_rows(table, rows[i], weights[i]), start)


@_plus_rows.defjvp
def _plus_rows_jvp(point: Any, slopes: Any) -> tuple[Array, Array]:
    return _plus_rows(*point), slopes[0] + _weighted_rows(slopes[1], *point[2:]).sum(0)


def _waves(count: int) -> np.ndarray:
    """Return three rows of weights: ones, and a cosine and a sine with a period of three nodes."""
    angle = 2 * np.pi / 3 * np.arange(count)
    return np.stack([np.ones(count), np.cos(angle), np.sin(angle)])


def _integral(log_unit: Array, total: Array, cosine: Array, sine: Array, lost: Array) -> Integral:
    """Return the log of a trapezoid sum, with an error estimated from its Fourier transform.

    The rule's error is the integrand's transform at a period of one node. The modulus of the transform at three nodes
    cannot vanish by an accident of phase, and its cube estimates the size at one node.
    """
    square = (cosine / total) ** 2 + (sine / total) ** 2
    return Integral(log_unit + log(total), lax.stop_gradient(square * jnp.sqrt(square) + lost / total))


def _scale_nodes(families: Sequence[Family], which: Array, s: Array, count: int) -> tuple[Array, Array]:
    """Return a row of nodes in log(longest time / scale) for each shape, and their log weights."""
    bounds = [lambda s, own=family: (*own.place(s), *own.ends(s)) for family in families]
    centre, unit, *ends = materialize(lax.switch(which, bounds, s[:, None]))
    low, high = materialize([jnp.arcsinh((end - centre) / (_EVEN * unit)) for end in ends])
    grown, width = materialize(exp(low + (high - low) * np.linspace(0, 1, count))), 0.5 * _EVEN * unit
    return centre + width * (grown - 1 / grown), log(width * (grown + 1 / grown) * (high - low) / (count - 1))


def _over_scale(families: Sequence[Family], which: Array, samples: Samples, nodes: Lattice) -> Integral:
    """Return the integrals over the scale at a few shapes, with axes for the samples, their parts and the shapes."""
    scales = _SCALES if samples.picks.x.shape[-1] > 2 else _PAIR_SCALES
    y, log_weight = materialize(_scale_nodes(families, which, nodes.s, scales))

    def logs(is_event: bool, gaps: Array) -> Array:
        def term(family: Family) -> Array:
            function = family.density if is_event else family.survival
            values = function(nodes.s[:, None], y + gaps[:, None, None], _ORDER)
            return jnp.where(values > _NOTHING, values, _NOTHING)

        return lax.switch(which, [functools.partial(term, family) for family in families])

    def densities(gaps: Array) -> tuple[Array, Array]:
        # Each row is shifted to peak at 0, so that no sample has to search for its own maximum before exponentiating.
        peaks = lax.stop_gradient((values := materialize(logs(True, gaps))).max(axis=-1))
        return (values - peaks[..., None]).reshape(len(gaps), -1), peaks

    density, peaks = _table(densities, samples.gaps[0], samples.counts[0])
    survival = _table(lambda gaps: logs(False, gaps).reshape(len(gaps), -1), samples.gaps[1], samples.counts[1])
    # The tails that are cut off count as twice the first and the last term.
    sums = np.concatenate([_waves(scales), 2 * np.isin(np.arange(scales), (0, scales - 1))[None]])

    def tile(picks: SurvivalData) -> Integral:
        x, p, c, q = (leaf.reshape(-1, leaf.shape[-1]).T for leaf in picks)
        events, peak = (
            functools.reduce(jnp.add, map(functools.partial(_weighted_rows, table), x, p)) for table in (density, peaks)
        )
        terms = exp(_plus_rows(events + log_weight.ravel(), survival, c, q))
        total, cosine, sine, cut = (sums @ terms.reshape(-1, scales).T).reshape(len(sums), -1, _SHAPES)
        return _integral(peak, total + 1e-280, cosine, sine, cut)

    found = _where_wanted(tile, samples.picks, samples.spread.min(1) <= nodes.widest[0])
    return jax.tree.map(lambda leaf: leaf.reshape(samples.spread.size, -1, _SHAPES), found)


def _over_shape(families: Sequence[Family], samples: Samples, joins: np.ndarray, which: Array, lattice: Lattice) -> Any:
    """Return the integral over the shape for each row of ``joins`` and each sample.

    A row of ``joins`` indicates the parts whose likelihoods are multiplied.
    """
    spread, waves = samples.spread.ravel(), _waves(len(lattice.s)).T

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def add(so_far: Any, nodes: Lattice, waves: Array, is_first: Array, following: Array) -> tuple[Array, Array]:
        values, errors = (
            jnp.stack([sum(found[:, part].T for part in np.flatnonzero(row)) for row in joins], axis=1)
            for found in _over_scale(families, which, samples, nodes)
        )
        serves = spread <= nodes.widest[:, None, None]
        values = jnp.where(serves, values + nodes.log_weight[:, None, None], _NOTHING)
        top = lax.stop_gradient(jnp.maximum(so_far[0], values.max(0)))
        terms, is_end = materialize(exp(values - top)), is_first[:, None, None] | (spread > following[:, None, None])
        lost = jnp.where(serves, terms * (errors + 2 * is_end), 0).sum(0)
        return top, so_far[1] * exp(so_far[0] - top) + jnp.concatenate([jnp.tensordot(waves.T, terms, 1), lost[None]])

    def step(so_far: tuple[Array, Array], row: Any) -> tuple[Any, None]:
        return lax.cond(batch_max(least <= row[0].widest[0]), add, lambda so_far, *_: so_far, so_far, *row), None

    least, rows = spread.min(), (lattice, waves, np.arange(len(waves)) == 0, jnp.append(lattice.widest[1:], 0))
    start = jnp.full((len(joins), len(spread)), _NOTHING), jnp.zeros((4, len(joins), len(spread)))
    top, sums = lax.scan(step, start, jax.tree.map(lambda leaf: leaf.reshape(-1, _SHAPES, *leaf.shape[1:]), rows))[0]
    return _integral(top, *sums)


def _all_shapes(family: Family, times: Array, events: int) -> Lattice:
    """Return a lattice over all shapes.

    It is even in the log shape, except towards a shape of 0, where the integrand is a power and needs few nodes.
    """
    # The likelihood falls off at a shape near 1/spread, or 1/spread² for the gamma. More events make its peak narrower.
    power, step = 2 if family is GAMMA else 1, 0.3 * min(1, (2 / (events - 1)) ** 0.4)
    count = _SHAPES * math.ceil((16 - math.log(_LEAST_SPREAD)) / (_SHAPES * step))
    t, start = -2.4 + power * (step * np.arange(count) - 0.3), -log(_range(times))
    if family is GAMMA:
        # The gamma's tail changes its power at a shape of 1. So the nodes stay evenly spaced down to there, or until
        # the remaining mass is small.
        start = jnp.minimum(start, 0) + jnp.maximum(2 * start - 14, 0)
    s = start + (t - np.exp(-t))
    reach = (15 + 3 * events) * exp(-s)
    widest = jnp.maximum(reach, 2 * jnp.sqrt(reach)) if power == 2 else reach
    return Lattice(s, np.log(power * step * (1 + np.exp(-t))) + family.log_prior(s), widest)


def _one_side(family: Family, times: Array, is_above: bool) -> Lattice:
    """Return a lattice of shapes below or above 1, for a family with a Gumbel limit.

    The nodes approach 1 double-exponentially.
    """
    step, size = 0.3, log1p(_range(times))
    w = -2.4 + step * np.arange(_SHAPES * math.ceil((14 - math.log(_LEAST_SPREAD)) / (_SHAPES * step)))
    t, log_weight = w - np.exp(-w), np.log(step * (1 + np.exp(-w)))
    if is_above:
        s = exp(t - size)
        return Lattice(s, log_weight + t - size + family.log_prior(s), 20 / s)
    s = jnp.asarray(np.maximum(-3 * np.logaddexp(0, t - 1), -50))
    log_weight += math.log(3) - np.logaddexp(0, 1 - t)
    return Lattice(s, log_weight + family.log_prior(s), jnp.where(s > -11 - size, jnp.inf, 0.0))


def _marginals(
    families: Sequence[Family],
    lattices: Sequence[Lattice],
    times: Array,
    parts: SurvivalData,
    spread: Array,
    joins: Any,
) -> Marginals:
    """Return the samples' marginals on each lattice.

    One loop runs over the lattices, so that everything except the families' terms is compiled once.
    """
    samples = _arranged(times, parts, spread)

    def one(number: Array) -> Integral:
        lattice = lax.switch(number, [lambda own=own: own for own in lattices])
        return _over_shape(families, samples, joins, number, lattice)

    found = lax.map(one, np.arange(len(lattices)))
    log_m, error = (leaf.reshape(-1, len(spread)).T[samples.places] for leaf in found)
    # The rounding of the logs costs more where they lie close together and far from 0.
    lost = jnp.minimum(abs(times).max() / spread, 1e13)[:, None] * (1 + parts.x.shape[-1])
    return Marginals(log_m, error + _LEAST_ERROR + lax.stop_gradient(8 * EPSILON * (abs(log_m) + lost)))


def _with_exponential(found: Marginals, place: int, times: Array, picks: SurvivalData) -> Marginals:
    """Insert the closed-form exponential marginal of one group as column ``place`` of the marginals."""
    top, events = lax.stop_gradient(times[_top(picks)]), picks.x.shape[-1]
    x, c = times[picks.x] - top, jnp.minimum(times[picks.c] - top, 1.0)
    total = materialize(jnp.exp(x).sum(-1) + (picks.q * jnp.exp(c)).sum(-1))
    log_m = materialize(math.lgamma(events) + x.sum(-1) - events * jnp.log(total))
    columns = zip(found[:2], (log_m, lax.stop_gradient(8 * EPSILON * (8 + abs(log_m)))), strict=True)
    return Marginals(*(jnp.concatenate([old[:, :place], new, old[:, place:]], axis=1) for old, new in columns))


def equal_or_not(family: Family, times: Array, picks: SurvivalData) -> Marginals:
    """Return each sample's marginals with one scale for all the groups, and with a scale for each.

    ``picks`` has a first axis for the samples, and holds indices into ``times``, which are sorted.
    """

    def stacked(whole: Array, apart: Array) -> Array:
        return jnp.concatenate([whole, jnp.pad(apart, ((0, 0), (0, 0), (0, whole.shape[2] - apart.shape[2])))], axis=1)

    # The pooled groups are one more part of a sample, so both hypotheses read the same tables.
    parts = jax.tree.map(stacked, jax.vmap(pooled)(picks), picks)
    lattices = [_all_shapes(family, times, parts.x.shape[2])]
    is_pooled = np.arange(parts.x.shape[1]) == 0
    return _marginals([family], lattices, times, parts, _spread(times, picks), np.stack([is_pooled, ~is_pooled]))


def around_exponential(family: Family, times: Array, picks: SurvivalData) -> Marginals:
    lattices = [_one_side(family, times, is_above) for is_above in (False, True)]
    found = _marginals([family], lattices, times, picks, _spread(times, picks), np.ones((1, 1)))
    return _with_exponential(found, 1, times, picks)


def exponential_or(families: Sequence[Family], times: Array, picks: SurvivalData) -> Marginals:
    lattices = [_all_shapes(family, times, picks.x.shape[2]) for family in families]
    found = _marginals(families, lattices, times, picks, _spread(times, picks), np.ones((1, 1)))
    return _with_exponential(found, 0, times, picks)
