"""The quick rules for the integral of `student_product`: one for a single peak, and one for two groups far apart."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.precision import EPSILON
from jaxbf._numerics.elementary import exp, log
from jaxbf._numerics.maps import Integral
from jaxbf._numerics.quick_rule import BEND, QuickRule, even_nodes, stretched_nodes, summed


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
    if has_two_peaks := rule.is_second and len(a) == 2 and log_factor is None:
        nodes = _about_two_peaks(a, centre, spread, rule)
    else:
        nodes = _about_one_peak(a, centre, spread, rule, reach)
    offsets, slopes = materialize((list((nodes.origin - centre) / spread), list(nodes.unit / spread)))

    def log_f(x: Any) -> Any:
        return sum(-0.5 * a[g] * rule.log(1 + (offsets[g] + slopes[g] * x) ** 2) for g in range(len(a)))

    top = materialize(jnp.stack([log_f(peak) for peak in nodes.peaks]).max())
    more, more_error = log_factor(nodes.origin + nodes.unit * nodes.x) if log_factor else (0.0, 0.0)
    terms = materialize(nodes.weights * rule.exp(log_f(nodes.x) + more - top))
    value, error = summed(terms, rule, is_smooth=has_two_peaks)
    if log_factor:
        error += (terms * jnp.minimum(more_error, 1e200)).sum() / terms.sum()

    # A group's own peak can hide between the nodes. So the error includes the unresolved part of its mass.
    place, width = materialize(((centre - nodes.origin) / nodes.unit, spread / nodes.unit))
    frequency = materialize(2 * np.pi * width / nodes.spacing)
    hidden = rule.exp(log_f(place) - top - value - frequency**2 / (2 * a + frequency)) * width * lax.rsqrt(a)
    size = sum(abs(offsets[g]) + slopes[g] for g in range(len(a)))
    error += 128 * hidden.sum() + 2 * (rule.epsilon + EPSILON * size) * a.sum() - 4 * EPSILON * top
    # With very heavy tails, the one-peak rule has too few nodes where a widely spread group shapes the integrand.
    error = jnp.where(has_two_peaks | (a.sum() > 2.5), error, jnp.inf)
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
