"""The integral ∫ Π (1 + ((μ − c_i) / s_i)²)^(−b n_i / 2) dμ of a product of Student kernels, by full and quick rules.

It has up to k peaks of any widths, and tails that can be as slow as 1/μ. The line is cut at the peaks. Each piece is
integrated in the log of the distance from its ends, where a narrow peak and a wide one look alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.precision import EPSILON
from jaxbf._numerics.elementary import exp, log
from jaxbf._numerics.maps import DEPTH, Integral, integrate, plateau_nodes
from jaxbf._numerics.quick_rule import BEND, QuickRule, even_nodes, stretched_nodes, summed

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
        nodes = (_about_two_peaks if len(a) == 2 else _across_peaks)(a, centre, spread, rule)
    else:
        nodes = _about_one_peak(a, centre, spread, rule, reach)
    offsets, slopes = materialize((list((nodes.origin - centre) / spread), list(nodes.unit / spread)))

    def log_f(x: Any) -> Any:
        return sum(-0.5 * a[g] * rule.log(1 + (offsets[g] + slopes[g] * x) ** 2) for g in range(len(a)))

    top = materialize(jnp.stack([log_f(peak) for peak in nodes.peaks]).max())
    more, more_error = log_factor(nodes.origin + nodes.unit * nodes.x) if log_factor else (0.0, 0.0)
    terms = materialize(nodes.weights * rule.exp(log_f(nodes.x) + more - top))
    value, error = summed(terms, rule, is_smooth=has_peaks)
    if log_factor:
        error += (terms * jnp.minimum(more_error, 1e200)).sum() / terms.sum()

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


def _across_peaks(a: Array, centre: Array, spread: Array, rule: QuickRule) -> Placed:
    """Return nodes that are even from below the lowest centre to above the highest, and thin out fast beyond.

    Three or more groups can have a peak each, and no change of variable with a closed form follows them all.
    """
    (t, weights), margin = even_nodes(round(2.2 * rule.order)), spread * jnp.minimum(3 * lax.rsqrt(a), 1.5)
    ends = (
        jnp.minimum(centre.min() - margin.min(), (centre - margin / 2).min()),
        jnp.maximum(centre.max() + margin.min(), (centre + margin / 2).max()),
    )
    middle, unit = materialize(((ends[0] + ends[1]) / 2, ends[1] - ends[0]))
    # The ends lie at x = ±½, which t reaches near ±0.65.
    core, far = 0.7, jnp.maximum(spread.max() / unit, 0.5) * tail_reach(a.sum(), rule) + 0.7
    rise = materialize(log(2 * far) - core)
    grown = materialize(exp(core * t + jnp.maximum(rise, 0) * t**11))
    slope = weights * (core + 11 * jnp.maximum(rise, 0) * t**10) * 0.5 * (grown + 1 / grown)
    place, widest = materialize(((centre - middle) / unit, weights.min() * 1.25 * (core + 0.15 * jnp.maximum(rise, 0))))
    return Placed(middle, unit, *materialize((0.5 * (grown - 1 / grown), slope)), widest + 0 * place, list(place))


def _about_two_peaks(a: Array, centre: Array, spread: Array, rule: QuickRule) -> Placed:
    """Return nodes placed in v = asinh x + asinh y, where x and y measure μ from each peak in units of its width.

    That resolves both peaks however far apart they lie, and x follows from v as the root of a quadratic.
    """

    def climb(_: int, peaks: Array) -> Array:
        return jnp.clip(_reweighted(a, centre, spread, peaks)[0], centre - spread, centre + spread)

    peaks = materialize(lax.fori_loop(0, 5, climb, centre))
    widths = materialize(spread * lax.rsqrt(jnp.maximum(a / 2, 1)))
    ratio, shift = materialize((widths[0] / widths[1], (peaks[0] - peaks[1]) / widths[1]))

    # The core ends a few widths beyond the peaks, and the nodes go further if one group has a heavy tail.
    far = (spread.max() + abs(centre[0] - centre[1]) * jnp.where(a.min() < 4, 0.5, 0)) * tail_reach(
        jnp.maximum(a.min(), jnp.minimum(a.sum(), 4)), rule
    )
    ends = jnp.stack([peaks.min() - far, (peaks - 3 * widths).min(), (peaks + 3 * widths).max(), peaks.max() + far])
    scaled = materialize((ends[:, None] - peaks) / widths)
    first, low, high, last = materialize((jnp.sign(scaled) * log(abs(scaled) + jnp.sqrt(1 + scaled**2))).sum(axis=1))
    low, high = jnp.maximum(low - 2, first), jnp.minimum(high + 2, last)
    middle, core = (low + high) / 2, (high - low) / 2
    v, weights = stretched_nodes(core, middle - first, last - middle, rule.order)

    grown = materialize(exp(middle + v))
    shrunk = materialize(1 / grown)
    leading = materialize(1 + ratio * (ratio + grown + shrunk))
    x = materialize(
        (0.5 * (grown - shrunk) * jnp.sqrt(shift**2 + leading) - shift * (ratio + 0.5 * (grown + shrunk))) / leading
    )

    def slope(x: Array) -> Array:
        """Return the derivative of x in v."""
        one, other = materialize((jnp.sqrt(1 + x * x), jnp.sqrt(1 + (ratio * x + shift) ** 2)))
        return one * other / (other + ratio * one)

    spacing = 1.5 * weights[rule.order // 2] * slope((centre - peaks[0]) / widths[0])
    return Placed(peaks[0], widths[0], x, materialize(weights * slope(x)), spacing, [0.0, -shift / ratio])
