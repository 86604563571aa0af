"""The integral of a product of Student kernels, by quadrature and, for Cauchy kernels, in closed form."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.settings import EPSILON
from jaxbf._numerics.elementary import Location, exp, log
from jaxbf._numerics.rules import (
    BEND,
    DEPTH,
    Integral,
    QuickRule,
    even_nodes,
    integrate,
    plateau_nodes,
    stretched_nodes,
    summed,
)

# The integral ∫ Π (1 + ((μ − c_i) / s_i)²)^(−b n_i / 2) dμ of a product of Student kernels, by full and quick rules.
#
# It has up to k peaks of any widths, and tails that can be as slow as 1/μ. The line is cut at the peaks. Each piece is
# integrated in the log of the distance from its ends, where a narrow peak and a wide one look alike.

_BISECTIONS = 20
_FEW_GROUPS = 4
_MARGIN = 1.0


class LineNodes(NamedTuple):
    """Quadrature nodes at base + step, with a row for each piece of the line.

    On the two half-lines, far nodes are pulled in to avoid overflow. ``beyond`` is the log of the factor by which they
    were, and the caller must continue the integrand as a power over it. ``log_slope`` is the part of the log Jacobian
    that is not in ``weights``.
    """

    base: Array
    step: Array
    beyond: Array
    weights: Array
    log_slope: Array
    cuts: Array


def log_student_product(n: Array, centre: Array, spread: Array, fractions: Array, order: int) -> Integral:
    """Return the log integral at each fraction b. One set of nodes serves them all, since f_b = (f_1)^b."""
    nodes = line_nodes(n, centre, spread, jnp.full(2, fractions.min() * n.sum() - 1), order)
    log_f = materialize(_log_integrand(n, centre, spread, nodes.base, nodes.step) - n.sum() * nodes.beyond)
    b = fractions[:, None, None]
    top = b * _log_integrand(*lax.stop_gradient((n, centre, spread)), nodes.cuts, 0.0).max()
    value, error = integrate(b * log_f + nodes.log_slope, nodes.weights, order, panels=True, top=top)
    count = fractions * n.sum()
    return Integral(value, error + lax.stop_gradient(2 * EPSILON * count * (1 + 1 / (count - 1))))


def line_nodes(n: Array, centre: Array, spread: Array, tail_rates: Array, order: int) -> LineNodes:
    """Return nodes for this product, or for a similar integrand whose tails fall like |μ|^(−1 − rate).

    ``tail_rates`` holds the rates of the left and the right tail.
    """
    fixed = lax.stop_gradient((n, centre, spread))
    cuts = _cuts(*fixed)
    distance = jnp.hypot(cuts[:, None] - fixed[1], fixed[2])
    log_width = -0.5 * jnp.log((fixed[0] / distance**2).sum(1)) - _MARGIN

    # The two half-lines come first, then the pieces between cuts. Those use a logistic map.
    ends, length = np.array([0, -1]), jnp.diff(cuts)
    log_length = jnp.log(jnp.maximum(length, 1e-300))
    low = jnp.concatenate([log_width[ends], jnp.minimum(log_width[:-1] - log_length, -_MARGIN)])
    high = jnp.concatenate([jnp.log(distance[ends].max(1)) + _MARGIN, jnp.maximum(log_length - log_width[1:], _MARGIN)])
    rate = jnp.concatenate([tail_rates, jnp.ones_like(length)])
    v, weights = plateau_nodes(low - DEPTH, low, high, high + DEPTH / rate, order)

    # Far out the integrand is a pure power, which continues where the distance itself would overflow.
    v, is_tail = materialize(v), np.arange(len(v))[:, None] < 2
    near = jnp.minimum(v, high[:, None] + DEPTH)
    # On a half-line this is the distance from its end, and between cuts the odds of the nearer one.
    odds = materialize(exp(jnp.where(is_tail, near, -jnp.abs(v))))
    share = materialize(jnp.where(is_tail, odds, odds / (1 + odds)))
    lengths, from_left = (
        jnp.concatenate([jnp.ones(2), length])[:, None],
        jnp.where(is_tail, np.arange(len(v))[:, None] == 1, v < 0),
    )
    inner_share = jnp.where(is_tail, 0.0, share)
    left, right = (jnp.concatenate([cuts[ends], inner])[:, None] for inner in (cuts[:-1], cuts[1:]))
    return LineNodes(
        jnp.where(from_left, left, right),
        jnp.where(from_left, share, -share) * lengths,
        jnp.where(is_tail, v - near, 0.0),
        jnp.where(is_tail, weights, weights * inner_share * (1 - inner_share) * lengths),
        jnp.where(is_tail, v, 0.0),
        cuts,
    )


def _log_integrand(n: Array, centre: Array, spread: Array, base: Array, step: Array | float) -> Array:
    """Return the log integrand at base + step.

    The centre is subtracted before the step is added, since a peak can be narrower than the rounding of its place.
    """

    def add_group(total: Array, group: tuple[Array, ...]) -> tuple[Array, None]:
        size, middle, inverse = group
        return total - 0.5 * size * log(1 + (((base - middle) + step) * inverse) ** 2), None

    few = len(n) <= _FEW_GROUPS
    body = add_group if few else jax.checkpoint(add_group)
    return lax.scan(body, jnp.zeros_like(base), (n, centre, 1 / spread), unroll=few)[0]


def _cuts(n: Array, centre: Array, spread: Array) -> Array:
    """Return the sorted points at which the line is cut.

    Each group gives one: the peak within one spread of its centre, or else the centre.
    """
    peak, found = _climb(n, centre, spread, centre, spread)
    cuts = _in_order(jnp.where(found, peak, centre))
    if len(n) < 3:
        return cuts
    # A wide group can hide one more peak between two narrow ones.
    peak, found = _climb(n, centre, spread, 0.5 * (cuts[1:] + cuts[:-1]), 0.5 * jnp.diff(cuts))
    height = jnp.where(found, _log_integrand(n, centre, spread, peak, 0.0), -jnp.inf)
    return _in_order(jnp.append(cuts, peak[jnp.argmax(height)]))


def _climb(n: Array, centre: Array, spread: Array, start: Array, reach: Array) -> tuple[Array, Array]:
    """Return a peak within start ± reach, by bisection on the derivative, and whether it lies inside that range."""

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        place, step = state
        gap = (centre[:, None] - start) - place * reach
        slope = (n[:, None] * gap / (spread[:, None] ** 2 + gap**2)).sum(0)
        return place + jnp.where(slope > 0, step, -step), step / 2

    place, _ = lax.fori_loop(0, _BISECTIONS, halve, (jnp.zeros_like(start), jnp.array(0.5)), unroll=4)
    return start + place * reach, jnp.abs(place) < 0.999


def _in_order(points: Array) -> Array:
    # XLA's sort costs more than the whole integral of two groups.
    return jnp.stack([points.min(), points.max()]) if len(points) == 2 else jnp.sort(points)


class Placed(NamedTuple):
    """Quadrature nodes μ = origin + unit·x, with their weights in x.

    ``spacing`` is the distance in x between the nodes near each group's centre. The integrand is largest at one of the
    ``peaks``, which are values of x.
    """

    origin: Array
    unit: Array
    x: Array
    weights: Array
    spacing: Array
    peaks: list[Any]


def tail_reach(a: Array, rule: QuickRule) -> Array:
    """Return the x beyond which the mass of (1 + x²)^(−a/2) is negligible at the rule's depth, with a margin."""
    return 1.8 * jnp.sqrt(jnp.expm1(jnp.minimum(2 * rule.depth / (a - 1), 200)))


def quick_student_product(
    a: Array,
    centre: Array,
    spread: Array,
    rule: QuickRule,
    log_factor: Callable[[Array], Integral] | None = None,
    reach: tuple[Array, Array] | None = None,
) -> Integral:
    """Return the log of ∫ Π (1 + ((μ − centre) / spread)²)^(−a/2) dμ, where a = b·n, with its error.

    ``log_factor`` gives the log of a further factor of the integrand as a function of μ. If that makes the tails
    heavier, ``reach`` says how far they extend to each side.
    """
    if has_peaks := rule.is_second and len(a) > 1 and log_factor is None:
        nodes = _about_each_peak(a, centre, spread, rule)
    else:
        nodes = _about_one_peak(a, centre, spread, rule, reach)
    offsets, slopes = materialize((list((nodes.origin - centre) / spread), list(nodes.unit / spread)))

    def log_f(x: Any) -> Any:
        return sum(-0.5 * a[g] * rule.log(1 + (offsets[g] + slopes[g] * x) ** 2) for g in range(len(a)))

    top = materialize(jnp.stack([log_f(peak) for peak in nodes.peaks]).max())
    more, more_error = log_factor(nodes.origin + nodes.unit * nodes.x) if log_factor else (0.0, 0.0)
    terms = materialize(nodes.weights * rule.exp(log_f(nodes.x) + more - top))
    value, error = summed(terms, rule, jnp.minimum(more_error, 1e200) if log_factor else None)

    # A group's own peak can hide between the nodes. So the error includes the unresolved part of its mass.
    place, width = materialize(((centre - nodes.origin) / nodes.unit, spread / nodes.unit))
    frequency = materialize(2 * np.pi * width / nodes.spacing)
    hidden = rule.exp(log_f(place) - top - value - frequency**2 / (2 * a + frequency)) * width * lax.rsqrt(a)
    size = sum(abs(offsets[g]) + slopes[g] for g in range(len(a)))
    error += 128 * hidden.sum() + 2 * (rule.epsilon + EPSILON * size) * a.sum() - 4 * EPSILON * top
    # With very heavy tails, the one-peak rule has too few nodes where a widely spread group shapes the integrand.
    error = jnp.where(has_peaks | (a.sum() > 2.5), error, jnp.inf)
    return Integral(value + top + log(nodes.unit), error)


def _reweighted(a: Array, centre: Array, spread: Array, point: Any) -> tuple[Array, Array]:
    """Return the next point of a fixed-point iteration towards a peak, and the total of its weights.

    The point is a weighted mean of the centres, as in iteratively reweighted least squares.
    """
    precisions = [power / (s * s + (c - point) ** 2) for power, c, s in zip(a, centre, spread, strict=True)]
    total = jnp.asarray(sum(precisions))
    return materialize((sum(p * c for p, c in zip(precisions, centre, strict=True)) / total, total))


def _about_one_peak(
    a: Array, centre: Array, spread: Array, rule: QuickRule, reach: tuple[Array, Array] | None
) -> Placed:
    """Return nodes for an integrand with one peak.

    With x = sinh v the integrand is like cosh(v)^(1 − Σa), so the nodes in v depend only on the powers and ``reach``.
    """
    total, peak = a.sum(), (a / spread * centre).sum() / (a / spread).sum()
    for _ in range(2):
        peak, precision = _reweighted(a, centre, spread, peak)
    width = materialize(jnp.sqrt(total / precision))
    left = right = jnp.arcsinh(tail_reach(total, rule))
    core = jnp.minimum(jnp.arcsinh(np.sqrt(7.5 * rule.depth) * lax.rsqrt(total)), right)
    if reach is not None:
        left, right = materialize([jnp.maximum(right, log(2 * own / width)) for own in reach])
    v, weights = stretched_nodes(core, left, right, rule.order)
    grown = materialize(exp(v))
    place = materialize((centre - peak) / width)
    distance = materialize(jnp.sqrt(1 + place**2))
    own = materialize(rule.log(abs(place) + distance))
    stretch = BEND * (1 - core / jnp.maximum(left, right)) * own
    spacing = 1.1 * even_nodes(rule.order)[1].min() * distance * jnp.sqrt(core**2 + stretch**2)
    # A peak near the last node, or beyond it, is not seen at all.
    spacing = jnp.where(own < 0.7 * right, spacing, jnp.inf)
    return Placed(
        peak, width, *materialize((0.5 * (grown - 1 / grown), 0.5 * (grown + 1 / grown) * weights)), spacing, [0.0]
    )


def _about_each_peak(a: Array, centre: Array, spread: Array, rule: QuickRule) -> Placed:
    """Return nodes that resolve each group's peak, however far apart they lie.

    The nodes are a function of v that takes a logistic step from each peak to the next, and is exponential beyond the
    outer ones. Near a peak it is then the peak's width times sinh v, as for a single one.
    """

    def climb(_: int, peaks: Array) -> Array:
        return jnp.clip(_reweighted(a, centre, spread, peaks)[0], centre - spread, centre + spread)

    peaks = materialize(lax.fori_loop(0, 5, climb, centre))
    widths = materialize(spread * lax.rsqrt(jnp.maximum(a / 4, 1)))
    # A peak is also as narrow as the other groups make it there.
    widths = materialize(jnp.hypot(peaks[:, None] - peaks, widths).min(axis=1))
    places, own = materialize(_sorted_by_first(peaks, widths))
    gaps = jnp.diff(places)
    # These are exp v at the middle of each step, and at the last peak. It is 1 at the first.
    middles, at_peak = [], jnp.ones(())
    for gap, left, right in zip(gaps, own[:-1], own[1:], strict=True):
        middles.append(at_peak * (1 + 2 * gap / left))
        at_peak = middles[-1] * (1 + 2 * gap / right)
    middles, at_peak = materialize((middles, at_peak))

    # The core ends a few widths beyond the peaks. A heavy tail falls slowly until it is far from all of them.
    ends, heavy = own[np.array([0, -1])], gaps.sum() * jnp.where(a.min() < 4, 0.5, 0)
    far = (spread.max() + heavy) * tail_reach(jnp.maximum(a.min(), jnp.minimum(a.sum(), 4)), rule)
    beyond = jnp.stack([places[0] - (peaks - 2 * widths).min(), (peaks + 2 * widths).max() - places[-1]])
    beyond = jnp.maximum(beyond, heavy / 8)
    near, reach = materialize(log(2 * jnp.stack([beyond, jnp.maximum(far, beyond)]) / ends))
    low, high = materialize((-near[0] - 0.5, log(at_peak) + near[1] + 0.5))
    # The nodes are evenly spaced, since the outer peaks need them as densely as the inner ones.
    first, last = materialize(log(2 + jnp.maximum(reach - near, 0)))
    order = rule.order * (len(a) + 1) // 2
    step = (high - low + first + last) / (order - 1)
    w = low - first + step * np.arange(order)
    left = materialize(exp(low - w))
    right = materialize(materialize(exp(low - high)) / left)
    grown, weights = materialize((exp(w - left + right), step * (1 + left + right)))

    falling, rising = 0.5 * ends[0] / grown, 0.5 * ends[1] / at_peak * grown
    x, slope = rising - falling, rising + falling
    for gap, at_middle in zip(gaps, middles, strict=True):
        inverse = materialize(1 / (grown + at_middle))
        x, slope = x + gap * grown * inverse, slope + gap * (grown * inverse) * (at_middle * inverse)
    # With longer steps, as for peaks hundreds of SDs apart, the error estimate is not reliable.
    spacing = jnp.where(step < 0.28, 1.1 * step * jnp.hypot(widths, centre - peaks), jnp.inf)
    return Placed(places[0], jnp.ones(()), *materialize((x, weights * slope)), spacing, list(peaks - places[0]))


# The closed form of I = ∫ Π 1 / (g_i² + (c_i − μ)²) dμ, for centres c_i and half-gaps g_i > 0.

MOST_EXPLICIT = 3
# Columns are scaled differently from rows, so that the two triangles of P in `log_integral` round differently.
_SKEW = 1.0371


def rounding_error(groups: int, dtype: np.dtype) -> float:
    """Return the relative rounding error of I when there is no cancellation."""
    return float(jnp.finfo(dtype).eps) * 64 * groups


def reciprocal(centres: Sequence[Location], gaps: Sequence[Array], weights: Sequence[Array], over: Any = 1.0) -> Array:
    """Return Π weights / (over · I · Π g_i), for at most `MOST_EXPLICIT` groups."""
    factor, last = math.prod(weights[:-1]), weights[-1]

    def square(i: int, j: int) -> Array:
        return centres[i].minus(centres[j]) ** 2 + (gaps[i] + gaps[j]) ** 2

    if len(gaps) == 1:
        return last / (math.pi * over)
    if len(gaps) == 2:
        return factor / math.pi * last * (square(0, 1) / ((gaps[0] + gaps[1]) * over))
    g1, g2, g3 = gaps
    d12, d13, d23 = square(0, 1), square(0, 2), square(1, 2)
    # The terms are grouped so that many depend on the first two groups alone, and can move out of the loop over the
    # third. The division does not involve the weights, so models that differ only in them share it.
    product = g1 * g2
    bottom = product * d12 + g3 * (4 * product * (g1 + g2) + 4 * product * g3 + g1 * d13 + g2 * d23)
    return factor * d12 / math.pi * last * (d13 / (bottom * over) * d23)


def log_integral(centres: Sequence[Location], gaps: Sequence[Array]) -> Integral:
    """Return log I for any number of groups.

    With a_i = g_i + i·c_i and P_ij = ([i = j = 1] + P_(i−1)j + P_i(j−1)) / (a_i + conj a_j), I = 2π Re P_kk. Each step
    computes one anti-diagonal. Taking the groups by rising g keeps this stable, except for twenty or more groups far
    apart. So the two triangles of P, which are conjugate in exact arithmetic, are computed separately, and their
    disagreement is the error. P_ii is real, and its imaginary slot carries the value from the lower triangle.
    """
    groups = len(gaps)
    stacked = jax.tree.map(lambda *parts: jnp.stack(jnp.broadcast_arrays(*parts)), *zip(gaps, centres, strict=True))
    g, places = _sorted_by_first(*stacked)
    c = places.minus(jax.tree.map(lambda part: part[0], places))
    # Scaling row and column i by this keeps P near 1.
    scale = lax.stop_gradient(jnp.sqrt(g * g + c * c))

    def shifted(first: Array | float, rest: Array) -> Array:
        return jnp.concatenate([jnp.broadcast_to(first, rest.shape[1:])[None].astype(rest.dtype), rest[:-1]])

    rows = np.arange(groups).reshape((groups,) + (1,) * (g.ndim - 1))

    def next_diagonal(state: tuple[Array, Array], diagonal: Array) -> tuple[tuple[Array, Array], None]:
        column, right = jnp.clip(diagonal - rows.ravel(), 0, groups - 1), diagonal - 2 * rows
        real, imag = (scale * shifted(0.0, part) for part in state)
        above = jnp.where(right == -1, imag, real), jnp.where(right == -1, 0, imag)
        real, imag = (_SKEW * scale[column] * part for part in state)
        left = real, jnp.where(right == 1, 0, imag)
        real, imag, x, y = above[0] + left[0], above[1] + left[1], g + g[column], c - c[column]
        inverse = jnp.where(diagonal - rows < groups, 1 / (x * x + y * y), 0)
        real, imag = (
            jnp.where(right == 0, 2 * above[0] * x, real * x + imag * y),
            jnp.where(right == 0, 2 * left[0] * x, imag * x - real * y),
        )
        return (real * inverse, imag * inverse), None

    start = shifted(0.5 * g[0], jnp.zeros_like(g))
    (upper, lower), _ = lax.scan(next_diagonal, (start, start), jnp.arange(1, 2 * groups - 1))
    value = log(2 * math.pi * _SKEW ** (1 - groups) * upper[-1]) - 2 * log(scale).sum(0)
    error = 128 * jnp.abs(lower[-1] / upper[-1] - 1) + rounding_error(groups, g.dtype)
    return Integral(value, lax.stop_gradient(error + 4 * jnp.finfo(g.dtype).eps * jnp.abs(value)))


def _sorted_by_first(g: Array, others: Any) -> tuple[Array, Any]:
    """Sort ``g`` and a pytree of ``others`` by ``g`` along axis 0, with an odd–even sorting network.

    The network vectorises over training samples, which XLA's sort does not.
    """
    rows = np.arange(len(g))
    partners = jnp.array([np.clip(((rows + turn) ^ 1) - turn, 0, len(g) - 1) for turn in rows])

    def exchange(state: tuple, partner: Array) -> tuple[tuple, None]:
        is_first = (rows < partner).reshape((len(g),) + (1,) * (g.ndim - 1))
        mine, theirs = state[0], state[0][partner]
        swap = jnp.where(is_first, theirs < mine, theirs > mine)
        return jax.tree.map(lambda part: jnp.where(swap, part[partner], part), state), None

    return lax.scan(exchange, (g, others), partners)[0]


# Where a likelihood may have further peaks: at the clusters of the data, if the density has heavy tails.

CLUSTERS = 8
# A dip in the log density that is shallower than this does not part two peaks.
_VALLEY = 0.5


def clusters(x: Array, is_real: Array, most: int) -> tuple[Array, Array]:
    """Split each column at its widest gaps, and return the clusters' medians, in order, and their half-ranges.

    A gap counts for more if it has many values on both sides, so that outliers do not use up the clusters. A column
    with fewer values than clusters repeats some.
    """
    x, n = jnp.sort(jnp.where(is_real, lax.stop_gradient(x), jnp.inf), axis=0), is_real.sum(axis=0)
    below = np.arange(1, len(x))[:, None]
    gaps = jnp.where(below < n, jnp.diff(x, axis=0) * below * (n - below), -1)
    cuts = jnp.sort(jnp.minimum(jnp.argsort(-gaps, axis=0)[: most - 1] + 1, n), axis=0)
    first, last = jnp.minimum(jnp.vstack([0 * n, cuts]), n - 1), jnp.vstack([cuts, n]) - 1
    low, middle, high = (
        jnp.where(n > 0, jnp.take_along_axis(x, jnp.maximum(at, 0), 0), 0) for at in (first, (first + last) // 2, last)
    )
    return middle, (high - low) / 2


def survey(log_f: Callable[[Array], Array], places: Array) -> tuple[Array, Callable[[Array, Array], Array]]:
    """Return ``log_f`` at places that are in order on axis 0, and a test of which of them lie on other peaks.

    The test takes the place and height of a peak. It is true where a valley lies between that peak and the place.
    """
    points = jnp.concatenate([places, (places[1:] + places[:-1]) / 2])
    values = log_f(points)
    heights = values[: len(places)]

    def is_apart(place: Array, height: Array) -> Array:
        is_between = (points[:, None] - place) * (points[:, None] - places) < 0
        lowest = jnp.where(is_between, values[:, None], jnp.inf).min(axis=0)
        # Far out in a tail, rounding alone makes valleys.
        return (lowest < jnp.minimum(heights, height) - _VALLEY) & (abs(heights) < 1e10)

    return heights, is_apart
