"""Marginals of hypotheses with shared parameters and parameters for each group.

Given the shared parameters, the groups are independent. So an outer rule over the shared parameters integrates a
product of inner integrals, one for each group. The inner integral of a subset is computed once, and serves every
training sample that contains it. A *part* is a group or such a subset.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxbf._custom.hypothesis import REAL, Densities, Range, constrained, coordinates_of, unconstrained
from jaxbf._engine.settings import EPSILON, in_own_settings
from jaxbf._engine.sums import batch_max, sparse_sum
from jaxbf._numerics.cubature import THIN, Factors, integrate_cells
from jaxbf._numerics.student_product import CLUSTERS, clusters, survey
from jaxbf._numerics.trapezoid import POINTS, Axis, Value, find_peak, integrate_line, or_nothing

# An integrand with more than this share of its mass at an end of the range counts as divergent.
UNDECAYED = 0.02
_CHUNK = 64
# The initial cell edges for a shared parameter, in asinh of the scaled distance from the peak. The first array is for
# the first shared parameter, and the other for the second.
_EDGES = np.array([0.0, 1.2, 2.2, 3.0, 3.8, 5.5]), np.array([1.5, 3.5])
# The edges about each further peak, in its own units. They widen by steps, so that the nodes see a long tail.
_OTHER_EDGES = np.array([-256, -32, -4, 0, 4, 32, 256])[:, None]


class Parts(NamedTuple):
    """Data with a column for each part, whose likelihood is Π f(x)^p · Π S(c)^q. A weight of 0 is padding."""

    x: Array
    p: Array
    c: Array
    q: Array
    group: Array

    def weighted(self, b: Any) -> "Parts":
        return self._replace(p=self.p * b, q=self.q * b)

    def landmarks(self) -> tuple[Array, Array, Array]:
        """Return each part's first value, mean and spread, from which the search for the mode starts."""
        x, p = lax.stop_gradient((self.x, self.p))
        mean = (p * x).sum(axis=0) / p.sum(axis=0)
        size = jnp.maximum(abs(x - mean).max(axis=0), 1e-300)
        spread = size * jnp.sqrt((p * ((x - mean) / size) ** 2).sum(axis=0) / p.sum(axis=0))
        return x[0], mean, jnp.where(spread > 1e-14 * abs(mean), spread, jnp.where(mean == 0, 1, 0.1 * abs(mean)))

    def pooled_clusters(self, most: int) -> tuple[Array, Array]:
        """Return the medians and half-ranges of the clusters of all the parts' values together."""
        medians, widths = clusters(self.x.reshape(-1, 1), self.p.reshape(-1, 1) > 0, most)
        return medians[:, 0], widths[:, 0]


def _axis(bounds: Range, first: Array, mean: Array, spread: Array) -> Axis:
    logs, wide = jnp.log(abs(mean)), jnp.log(spread)
    if bounds == REAL:
        tried: list[Any] = [mean, mean - spread, mean + spread, first, logs, -logs, 0, 1, -1]
    elif math.isinf(bounds[1] - bounds[0]):
        tried = [unconstrained(mean, *bounds), logs, wide, 2 * wide, -logs, -3, 0, 3, 8]
    else:
        tried = [unconstrained(mean, *bounds), -12, -5, -2, -1, 0, 2, 5, 12]
    candidates = jnp.nan_to_num(jnp.stack([point + 0 * mean for point in tried]), posinf=0, neginf=0)
    return (
        Axis(candidates, spread, jnp.inf, 1e14 * (spread + 1))
        if bounds == REAL
        else Axis(candidates, 4.0, 1.5, 700.0, True)
    )


def _sum_of_terms(hypothesis: Densities, parts: Parts, points: list[Array]) -> Array:
    """Return each part's log likelihood plus its log group prior. The parts run along the last axis but one.

    The points are not broadcast first, so a term in a shared parameter alone is computed once for each of its nodes.
    """
    pairs = [
        constrained(u, *bounds) for u, bounds in zip(points, hypothesis.ranges + hypothesis.own_ranges, strict=True)
    ]
    values, like = (
        [value for value, _ in pairs],
        jnp.zeros(jnp.broadcast_shapes((len(parts.group), 1), *(u.shape for u in points))),
    )

    def term(function: Any, x: Array, weight: Array) -> Array:
        found = jnp.vectorize(function)(x[:, None], parts.group[:, None], *values)
        # Far from the mode, the derivative with respect to the weight would overflow, and it is not needed.
        is_near, weighted = abs(found) < 1e12, lax.stop_gradient(weight[:, None] * found)
        found = jnp.where(is_near, weight[:, None] * jnp.where(is_near, found, 0), weighted)
        return like + jnp.where(weight[:, None] > 0, found, 0)

    total = sparse_sum(functools.partial(term, hypothesis.log_likelihood), parts.x, parts.p, like)
    if len(parts.c):
        total += sparse_sum(functools.partial(term, hypothesis.log_survival), parts.c, parts.q, like)
    if hypothesis.own_ranges:
        total += jnp.vectorize(hypothesis.log_group_prior)(*values) + sum(
            slope for _, slope in pairs[len(hypothesis.ranges) :]
        )
    return total


_terms = jax.custom_jvp(jax.jit(_sum_of_terms))


@functools.partial(_terms.defjvp, symbolic_zeros=True)
@in_own_settings
def _terms_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Differentiate the terms, with each node that overflows moved to the best node of its part.

    Masking such a node is not enough, because even a zero weight passes NaN back in reverse mode.
    """
    moves = [
        not isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves((tangents[0], tangents[1].x, tangents[1].c))
    ]
    tangents = jax.tree.map(
        lambda leaf: np.zeros(leaf.shape, leaf.dtype) if isinstance(leaf, SymbolicZero) else leaf, tangents[:2]
    )
    fixed, parts, points = lax.stop_gradient(primals)
    if not any(moves):
        # The terms are linear in the weights, so a derivative in b needs no such care.
        weights, changes = ((own.p, own.q) for own in (primals[1], tangents[1]))
        return jax.jvp(lambda p, q: _sum_of_terms(fixed, parts._replace(p=p, q=q), points), weights, changes)
    found, slope = jax.jvp(
        lambda x, c: _sum_of_terms(fixed, parts._replace(x=x, c=c), points), (parts.x, parts.c), (parts.x, parts.c)
    )
    # A backward pass can overflow where a forward one does not, if a product of the parameters nearly does.
    logs = sum(abs(u) for u, bounds in zip(points, fixed.ranges + fixed.own_ranges, strict=True) if bounds != REAL)
    room = 640 + 2 * abs(jnp.log(abs(parts.x).max(axis=0) + (parts.x == 0).all(axis=0)))[:, None]
    is_sound = (abs(found) < 1e12) & (abs(slope) < 1e100) & (logs < room)

    def by_part(array: Array) -> Array:
        return jnp.moveaxis(jnp.broadcast_to(array, found.shape), -2, 0).reshape(len(parts.group), -1)

    best = by_part(jnp.where(is_sound, found, -jnp.inf)).argmax(axis=1)[:, None]
    any_sound = by_part(is_sound).any(axis=1)[:, None]
    points = [
        jnp.where(is_sound, u, jnp.where(any_sound, jnp.take_along_axis(by_part(u), best, 1), 0.0)) for u in points
    ]
    moved, slope = jax.jvp(
        lambda hypothesis, parts: _sum_of_terms(hypothesis, parts, points), primals[:2], tangents[:2]
    )
    return jnp.where(is_sound, moved, found), jnp.where(is_sound, slope, 0)


def _over_own(hypothesis: Densities, parts: Parts, shared: list[Array], order: int) -> Value:
    """Return each part's integral over its group parameters, at shared coordinates that broadcast to (parts, nodes)."""
    marks, ranges = [mark[:, None] for mark in parts.landmarks()], hypothesis.own_ranges
    # Integrate a location innermost, because it has no long tails once the scale is fixed.
    nesting = sorted(range(len(ranges)), key=lambda at: ranges[at] == REAL)
    # Of two nested rules, the outer has the longer tails and gets more nodes.
    nodes = [max(order * 3 // 4, 40)] if len(ranges) < 2 else [max(order * share // 16, 24) for share in (9, 7)]

    medians = clusters(parts.x, parts.p > 0, CLUSTERS)[0]

    def over(chosen: dict[int, Array], inputs: Any) -> Value:
        points = [*shared, *(chosen[at] for at in sorted(chosen))]
        if len(chosen) == len(ranges):
            return Value(_terms(*inputs, points), 0.0, 0.0)
        at, shape = nesting[len(chosen)], jnp.broadcast_shapes(marks[0].shape, *(u.shape for u in points))
        axis = _axis(ranges[at], *(jnp.broadcast_to(mark, shape) for mark in marks))
        if at == nesting[-1] and len(parts.x) > 1:
            places = coordinates_of(medians, *ranges[at]).reshape(len(medians), *[1] * (len(shape) - 2), -1, 1)
            axis = axis._replace(landmarks=places)
        return integrate_line(lambda u, inputs: over(chosen | {at: u}, inputs), inputs, axis, nodes[len(chosen)])

    return over({}, (hypothesis, parts))


def _over_own_in_chunks(hypothesis: Densities, parts: Parts, shared: list[Array], order: int) -> Value:
    """Return `_over_own` in chunks of parts that fit the cache. Chunks whose weights are all 0 are skipped."""
    if len(parts.group) <= _CHUNK or len(parts.group) % _CHUNK:
        return _over_own(hypothesis, parts, shared, order)

    @jax.jit
    def over(chunk: Parts) -> Value:
        return Value(*jnp.broadcast_arrays(*_over_own(hypothesis, chunk, shared, order)))

    chunks = jax.tree.map(lambda leaf: jnp.stack(jnp.split(leaf, len(parts.group) // _CHUNK, axis=-1)), parts)
    blank = jax.tree.map(jnp.zeros_like, over.eval_shape(jax.tree.map(lambda leaf: leaf[0], chunks)))
    found = lax.map(lambda chunk: lax.cond(batch_max(chunk.p.any()), over, lambda _: blank, chunk), chunks)
    return jax.tree.map(jnp.concatenate, found)


def _without_padding(parts: Parts, factors: Factors) -> Parts:
    """Set the weights to 0 in chunks that no training sample needs, so that those chunks are skipped."""
    if len(parts.group) % _CHUNK:
        return parts
    needed = jnp.zeros(len(parts.group), bool).at[factors.left].max(factors.need.any(axis=1)[:, None])
    needed = needed.at[factors.right].max(factors.need.any(axis=0)[:, None])
    return parts._replace(p=parts.p * needed.reshape(-1, _CHUNK).any(axis=1).repeat(_CHUNK))


def _log_prior(hypothesis: Densities, shared: list[Array]) -> Array:
    def at(shared: list[Array]) -> Array:
        pairs = [constrained(u, *bounds) for u, bounds in zip(shared, hypothesis.ranges, strict=True)]
        return jnp.vectorize(hypothesis.log_prior)(*(value for value, _ in pairs)) + sum(slope for _, slope in pairs)

    if not shared:
        return hypothesis.log_prior()[None]
    is_sound = abs(found := lax.stop_gradient(at(shared))) < 1e12
    return jnp.where(is_sound, at([jnp.where(is_sound, u, 0.0) for u in shared]), found)


class _Frame(NamedTuple):
    """The change of variables for the shared coordinates, which are ``origin`` + ``axes``·sinh(w).

    ``edges`` bound the initial cells in w, and ``found`` is false if there is no smooth peak.
    """

    origin: Array
    axes: Array
    edges: list[Array]
    found: Any


def _shared_order(hypothesis: Densities) -> list[int]:
    """Return the order of the shared parameters. A location comes first, since it can have several modes."""
    return sorted(range(len(hypothesis.ranges)), key=lambda at: hypothesis.ranges[at] != REAL)


def _frame(hypothesis: Densities, groups: Parts, order: int) -> _Frame:
    """Return a frame centred on the highest peak of these groups' integrand, with extra cells for other peaks."""
    hypothesis, groups = lax.stop_gradient((hypothesis, groups))
    if not (shared := _shared_order(hypothesis)):
        return _Frame(jnp.zeros(0), jnp.zeros((0, 0)), [], True)
    first, means, spreads = groups.landmarks()
    axes = [_axis(hypothesis.ranges[at], first[0], means.mean(), spreads.mean()) for at in shared]

    def height(*points: Array) -> Array:
        placed = [jnp.broadcast_to(points[shared.index(at)], points[-1].shape).ravel() for at in range(len(shared))]
        own = _over_own(hypothesis, groups, [u[None] for u in placed], order).log_value
        return (own.sum(axis=0) + _log_prior(hypothesis, placed)).reshape(points[-1].shape)

    def profile(u: Array) -> tuple[Array, Any]:
        if len(shared) == 1:
            return height(u), None
        second = find_peak(
            lambda v: (height(u, v), None), axes[1]._replace(candidates=axes[1].candidates[:, None, None] + 0 * u)
        )
        return second.height, (second.place, second.unit, 1.0 * second.found)

    # With group parameters, each group can produce a peak, so further searches start from the groups' means.
    bounds = hypothesis.ranges[shared[0]]
    extra = 0 if not hypothesis.own_ranges else 8 if bounds == REAL and len(shared) == 1 else 2
    ranked = (
        jnp.argsort(means)[np.arange(extra * POINTS) * len(means) // max(extra * POINTS, 1)].reshape(extra, POINTS).T
    )
    starts = jnp.c_[axes[0].candidates, jnp.nan_to_num(unconstrained(means, *bounds), posinf=0, neginf=0)[ranked]]
    half = jnp.append(
        axes[0].half, (spreads if bounds == REAL else jnp.minimum(spreads / abs(means), 4))[ranked].min(axis=0)
    )
    # So can each cluster of the data, under a density with heavy tails.
    if bounds == REAL or not hypothesis.own_ranges:
        most = CLUSTERS // 2 if hypothesis.own_ranges else 2 * CLUSTERS // len(shared)
        medians, widths = groups.pooled_clusters(most)
        widths = jnp.where(widths > 0, widths, spreads.min() / 64)
        starts = jnp.c_[starts, jnp.tile(coordinates_of(medians, *bounds), (POINTS, 1))]
        half = jnp.append(half, widths if bounds == REAL else jnp.minimum(widths / abs(medians), 4))
    peaks = find_peak(profile, axes[0]._replace(candidates=starts, half=half))
    best = jax.tree.map(
        lambda part: part[..., jnp.where(peaks.found, peaks.height, peaks.height - 0.5).argmax()], peaks
    )
    is_apart = peaks.found & (abs(peaks.place - best.place) > 2 * best.unit)
    is_repeat = jnp.tril(is_apart & (abs(peaks.place[:, None] - peaks.place) < peaks.unit), -1).any(axis=1)
    others = jnp.where(
        is_apart & ~is_repeat, jnp.arcsinh((peaks.place - best.place + _OTHER_EDGES * peaks.unit) / best.unit), 0
    )

    def edges(inner: Any, axis: Axis, unit: Array) -> Array:
        end = jnp.arcsinh(axis.reach / unit)
        return jnp.sort(jnp.clip(jnp.r_[-end, inner, end], -end, end))

    cuts = edges(jnp.r_[jnp.array([*-_EDGES[0][1:], *_EDGES[0], THIN]), others.ravel()], axes[0], best.unit)
    if len(shared) == 1:
        return _Frame(best.place[None], best.unit[None, None], [cuts], best.found)
    place, (_, unit, _), (_, found, _) = best.extra
    # Ignore a weak correlation. It does no harm near the peak, and a shear would drag a long tail across the other
    # axis.
    shear = (place[2] - place[0]) / (2 * best.step) * best.unit
    matrix = jnp.array([[best.unit, 0], [jnp.where(abs(shear) > 2 * unit, shear, 0), unit]])
    inner = np.r_[-_EDGES[1], _EDGES[1]]
    if hypothesis.ranges[shared[1]] == REAL:
        # A second location can have several peaks too.
        medians = groups.pooled_clusters(CLUSTERS)[0]
        is_apart = survey(lambda v: or_nothing(height(best.place, v)), medians)[1](place[1], best.height)
        inner = jnp.r_[
            inner, jnp.where(is_apart, jnp.arcsinh((medians - place[1]) / unit + _OTHER_EDGES), inner[0]).ravel()
        ]
    second = edges(inner, axes[1], unit)
    return _Frame(jnp.stack([best.place, place[1]]), matrix, [cuts, second], best.found & (found > 0))


def _integrated(
    hypothesis: Densities, parts: Parts, frame: _Frame, factors: Factors, order: int, digits: float, most_cells: int
) -> Value:
    shared = _shared_order(hypothesis)

    def log_f(w: Array, inputs: Any) -> tuple[Array, Value]:
        points = frame.origin[:, None] + frame.axes @ jnp.sinh(w)
        placed = [points[shared.index(at)] for at in range(len(shared))]
        common = _log_prior(inputs[0], placed) + jnp.log(jnp.diag(frame.axes)[:, None] * jnp.cosh(w)).sum(axis=0)
        return common, _over_own_in_chunks(inputs[0], inputs[1], [u[None] for u in placed], order)

    depth = len(shared) + len(hypothesis.own_ranges)
    nodes, most_splits = 12 if depth < 4 else 8, most_cells >> 3 * max(depth - 2, 0)
    tolerance = 10 ** -min(digits + order / 16, 11)
    value, error, tail_mass = integrate_cells(
        log_f, (hypothesis, parts), frame.edges, factors, nodes, most_splits, tolerance
    )
    # Densities are written with terms that cancel, so they lose more than a few units in the last place.
    rounding = 4096 * EPSILON * (abs(lax.stop_gradient(value)) + lax.stop_gradient(parts.p).sum())
    # The nodes are rounded too, which matters at a peak that is narrow and far from zero.
    rounding += EPSILON * jnp.minimum(abs(frame.origin) / jnp.diag(frame.axes), 1 / EPSILON).sum()
    return Value(value, error + rounding, tail_mass + (1 - frame.found))


def log_marginal(hypothesis: Densities, groups: Parts, order: int) -> Value:
    """Return log ∫ L π, for data with any weights."""
    factors = Factors(np.arange(len(groups.group))[None], np.zeros((1, 0), int), 1.0)
    found = _integrated(hypothesis, groups, _frame(hypothesis, groups, order), factors, order, 4, 4 * order)
    return jax.tree.map(lambda part: part[0, 0], found)


def training_marginals(
    hypothesis: Densities, groups: Parts, subsets: Parts, tied: Array, factors: Factors, order: int
) -> Value:
    """Return the log marginals of the training samples that ``factors`` forms from these subsets.

    ``groups`` are all the data, weighted to about one training sample. They serve to locate the peak.
    """
    frame, shared, singular = _frame(hypothesis, groups, order), _shared_order(hypothesis), jnp.zeros_like(tied)
    if hypothesis.own_ranges and REAL in hypothesis.ranges:
        # A subset without spread may be fitted exactly where the shared location equals its value.
        points = [subsets.x[0][:, None], *frame.origin[1:, None, None]]
        placed = [points[shared.index(at)] for at in range(len(shared))]
        singular = _over_own(*lax.stop_gradient((hypothesis, subsets, placed)), order).tail_mass[:, 0] > UNDECAYED

    def count(flags: Array) -> Array:
        return flags[factors.left].sum(axis=1)[:, None] + flags[factors.right].sum(axis=1)

    # Do not refine for samples that may diverge, because they would use up all the cells.
    need = factors.need * ((count(singular) == 0) & (count(~tied) > 0))
    subsets = _without_padding(subsets, factors)
    found = _integrated(hypothesis, subsets, frame, factors._replace(need=need), order, 3, 16 * order)
    return found._replace(tail_mass=found.tail_mass + count(singular))
