"""Trapezoid rules for integrals over a line, which adapt to the integrand."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.settings import EPSILON
from jaxbf._engine.sums import batch_max
from jaxbf._numerics.elementary import exp, log, log1p, log_cosh, magnitude, polynomial
from jaxbf._numerics.rules import DEPTH, Integral
from jaxbf._numerics.student_product import survey

# Integrals over a line for a whole array of integrands, each with a peak or two of unknown place and width.
#
# An integrand takes points with one more axis in front than the array has. It may give NaN far from its peak.

# Every call of an integrand in a search has this many points.
POINTS = 9
_MOST_STEPS, _DEPTH, NOTHING = 14, 24.0, -1e300
_PROBES = np.array([1.0, 1.5, 2.0, 2.7, 3.6, 5.0, 7.0, 10.0, 40.0])
# The largest log that is safe to exponentiate, and how far a linear tail is extrapolated beyond it.
_SAFE, _FOLLOWED = 550.0, 1e7
# The rule is repeated this many times, with its nodes shifted, if an integrand has a second peak, or if a location has
# such long tails that the spacing of the nodes exceeds the second number.
_PASSES, _COARSEST = 8, 0.4
# The error is judged from the terms' Fourier component at this many radians a node. At π, which compares the odd nodes
# with the even, the component has no phase, and a symmetric integrand would seem exact however coarse the rule.
_FREQUENCY = 0.875 * np.pi


class Value(NamedTuple):
    """A log integral, its error, and the share of it that lies at ends where the integrand has not decayed."""

    log_value: Array
    error: Any
    tail_mass: Any


class Peak(NamedTuple):
    """The result of a search for a peak.

    ``unit`` is about two standard deviations. ``extra`` is the integrand's second output at the peak and at its two
    neighbours, which are ``step`` apart, on axis 0.
    """

    place: Array
    unit: Array
    height: Array
    found: Array
    step: Array
    extra: Any


class Axis(NamedTuple):
    """The range of one variable of integration, and where to look for the peak in it.

    ``candidates`` are the points to try first, on axis 0, and ``half`` is the half-width of the bracket about the best.
    ``widest`` is the largest unit that would miss no detail, and ``reach`` is the distance at which the integral ends.
    ``is_log`` says that the variable is the log of a parameter, so that the integrand overflows far out.
    ``landmarks`` are places, in order on axis 0, where further peaks may lie.
    """

    candidates: Array
    half: Any
    widest: Any
    reach: Any
    is_log: bool = False
    landmarks: Array | None = None


def _in_front(values: Any, like: Array) -> Any:
    return values.reshape(-1, *[1] * like.ndim)


def or_nothing(values: Array) -> Array:
    return jnp.where(abs(values) < -NOTHING, values, NOTHING)


def find_peak(log_f: Callable[[Array], tuple[Array, Any]], axis: Axis) -> Peak:
    """Return the peak of each integrand, without gradient.

    A grid moves outwards while its highest point is at an end, and then shrinks until it resolves the curvature.
    A grid on which the integrand is level grows, since the peak may be far wider than the first guess.
    """
    zero = jnp.zeros(axis.candidates.shape[1:])
    offsets, log_f = _in_front(np.arange(POINTS) - POINTS // 2, zero), jax.jit(log_f)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        number, points, old = state
        values, extra = log_f(points)
        best = (values := or_nothing(materialize(values))).argmax(axis=0)
        around = jnp.clip(best + _in_front(np.arange(-1, 2), zero), 0, POINTS - 1)
        (below, height, above), place, extra = jax.tree.map(
            lambda part: jnp.take_along_axis(part, around, 0), (values, points, extra)
        )
        spacing, bend = points[1] - points[0], 2 * height - below - above
        side = jnp.where(height > NOTHING, (best == POINTS - 1) * 1.0 - (best == 0), 0)
        is_inside = (side == 0) & (height > NOTHING)
        unit = jnp.minimum(2 * spacing * lax.rsqrt(jnp.clip(bend, 1 / 64, 4)), axis.widest)
        drop = height - values.min(axis=0)
        is_level = (drop < 1 / 8) & (height > -1e12) & (16 * spacing < axis.widest)
        found = (number > 0) & is_inside & ~is_level & (bend < 2 + 1e-12 * abs(height))
        new = Peak(place[1], unit, height, found, spacing, extra)
        wider = jnp.minimum(spacing * jnp.clip(2 * lax.rsqrt(drop), 6, 1e4), axis.widest)
        spacing = jnp.where(is_level, wider, jnp.where(is_inside, spacing / 4, spacing * 6))
        spacing = jnp.where(number == 0, axis.half / 4, spacing)
        moves = (number > 0) & ~is_level
        centre = jnp.where(height > NOTHING, place[1] + moves * side * 3 * spacing, points[POINTS // 2])
        return (
            number + 1,
            centre + spacing * offsets,
            jax.tree.map(lambda one, other: jnp.where(old.found, one, other), old, new),
        )

    extra = jax.tree.map(lambda part: jnp.zeros((3, *part.shape[1:])), log_f.eval_shape(axis.candidates)[1])
    start = jnp.int32(0), axis.candidates, Peak(zero, zero, zero, zero > 0, zero, extra)
    return lax.while_loop(lambda state: (state[0] < _MOST_STEPS) & batch_max(~state[2].found.all()), step, start)[2]


def _continued(log_f: Callable[[Array, Any], Value], peak: Array, points: Array, inputs: Any) -> Value:
    """Evaluate ``log_f``, extrapolating it linearly where the parameter would overflow.

    That is exact for a tail that is a power of the parameter. A tail that is not linear is set to `NOTHING`.
    """
    ends = [side * jnp.maximum(_SAFE, side * peak + 100) for side in (-1, 1)]
    anchors = [end - side * back for end, side in zip(ends, (-1, 1), strict=True) for back in (0, 30, 60)]
    found = log_f(jnp.concatenate([jnp.clip(points, *ends), jnp.stack(anchors)]), inputs)
    logs, anchored = jnp.split(materialize(or_nothing(materialize(found.log_value))), [len(points)])
    for end, side, (last, middle, first) in zip(ends, (-1, 1), jnp.split(anchored, 2), strict=True):
        is_straight = (last > NOTHING) & (abs(last - 2 * middle + first) <= 1e-6 * abs(last - middle) + 1e-9)
        is_straight, slope = materialize((is_straight, jnp.where(is_straight, last - middle, 0) / 30))
        beyond = side * (points - end)
        logs = jnp.where(beyond > 0, jnp.where(is_straight, last + slope * beyond, NOTHING), logs)
    return Value(logs, *(part[: len(points)] if jnp.ndim(part) else part for part in found[1:]))


def _other_peaks(log_f: Callable[[Array], Array], peak: Peak, landmarks: Array) -> tuple[Array, Array]:
    """Return the second peak's place, or the first's if it is alone, and the heights of landmarks on any others."""
    heights, is_apart = survey(log_f, landmarks)
    apart = jnp.where(is_apart(peak.place, peak.height) & (heights > peak.height - _DEPTH), heights, NOTHING)
    height = apart.max(axis=0)
    place = jnp.where(height > NOTHING, jnp.where(apart == height, landmarks, -jnp.inf).max(axis=0), peak.place)
    return place, jnp.where(is_apart(place, height), apart, NOTHING)


def _two_peak_map(s: Array, half: Array) -> tuple[Array, Array]:
    """Return the z at which asinh(z − half) + asinh(z + half) = 2s, and log dz/ds. If ``half`` is 0, z is sinh s."""
    sinh = sinh_map(s)[0]
    cosh_squared = 1 + sinh**2
    root = jnp.sqrt(cosh_squared + half**2)
    return sinh * root * lax.rsqrt(cosh_squared), log((cosh_squared + half**2 / cosh_squared) / root)


class _Pass(NamedTuple):
    """One pass of the rule: the log of its sum, and its measures of error as shares of that sum."""

    log_total: Array
    cosine: Array
    sine: Array
    cut: Array
    inherited: Array
    tail_mass: Array


def _summed(found: Value, log_slope: Array, spacing: Array, angles: Array) -> _Pass:
    logs = or_nothing(found.log_value)
    top = lax.stop_gradient((logs + log_slope).max(axis=0))
    total = (terms := exp(logs + log_slope - top)).sum(axis=0)
    shares, logs = lax.stop_gradient((terms / total, logs))
    # Next to an end or an overflow, the mass that is cut off is estimated by the larger of the mapped density and the
    # relative height.
    beyond = jnp.pad(logs == NOTHING, [(1, 1)] + [(0, 0)] * top.ndim, constant_values=True)
    cut = jnp.where(beyond[2:] | beyond[:-2], jnp.maximum(shares / spacing, exp(logs - logs.max(axis=0))), 0)
    waves = (_in_front(wave, top) for wave in materialize((jnp.cos(angles), jnp.sin(angles))))
    cosine, sine, inherited, tail_mass = ((shares * part).sum(axis=0) for part in (*waves, *found[1:]))
    return _Pass(top + log(total), cosine, sine, jnp.minimum(cut.max(axis=0), 1), inherited, tail_mass)


def _averaged(one_pass: Callable[[Array], _Pass], passes: Array, like: Array) -> _Pass:
    """Return the mean of the first ``passes`` passes. The others cost nothing."""
    blank = _Pass(jnp.full(like.shape, NOTHING), *jnp.zeros((5, *like.shape)))
    found = lax.map(lambda at: lax.cond(at < passes, one_pass, lambda _: blank, at), jnp.arange(_PASSES))
    top = lax.stop_gradient(found.log_total.max(axis=0))
    total = (terms := exp(found.log_total - top)).sum(axis=0)
    shares = lax.stop_gradient(terms / total)
    return _Pass(top + log(total / passes), *((shares * part).sum(axis=0) for part in found[1:]))


def integrate_line(log_f: Callable[[Array, Any], Value], inputs: Any, axis: Axis, order: int) -> Value:
    """Return the log integrals by the trapezoid rule, under a sinh map about each integrand's two highest peaks.

    ``log_f(points, inputs)`` must be differentiable in the inputs. Further peaks that the nodes do not resolve count
    as error.
    """
    is_log, (fixed, axis) = axis.is_log, lax.stop_gradient((inputs, axis))
    peak = find_peak(lambda points: (log_f(points, fixed).log_value, None), axis)

    second, further = peak.place, None
    if axis.landmarks is not None:
        second, further = _other_peaks(
            lambda u: materialize(or_nothing(log_f(u, fixed).log_value)), peak, axis.landmarks
        )
    middle, half = materialize(
        ((peak.place + second) / 2, jnp.where(second == peak.place, 0, abs(peak.place - second) / (2 * peak.unit)))
    )
    if is_log:
        log_f, axis = functools.partial(_continued, log_f, peak.place), axis._replace(reach=_FOLLOWED)
    probes = jnp.minimum(_in_front(_PROBES, peak.place), jnp.arcsinh(axis.reach / peak.unit))
    distances = peak.unit * (half + sinh_map(probes)[0])

    def end(side: Array) -> Array:
        excess = or_nothing(log_f(middle + side * distances, fixed).log_value) + probes - (peak.height - _DEPTH)
        last = jnp.where(excess > 0, _in_front(np.arange(1, POINTS + 1), peak.place), 0).max(axis=0)
        probe = jnp.take_along_axis(probes, jnp.minimum(last, POINTS - 1)[None], 0)[0]
        # The last probe is far beyond the others. A tail that falls as a power ends sooner, where its slope says.
        slope = (excess[-3] - excess[-2]) / (probes[-2] - probes[-3])
        sooner = (last == POINTS - 1) & (slope > 0) & (not is_log)
        probe = jnp.where(sooner, jnp.minimum(probe, probes[-2] + excess[-2] / slope + 1), probe)
        return (probe + jnp.arcsinh(sinh_map(probe)[0] + 2 * half)) / 2

    left, right = lax.map(end, jnp.array([-1.0, 1.0]))
    spacing = (left + right) / (order - 1)
    is_hard = (half > 0) | ((spacing > _COARSEST) & peak.found & (not is_log))
    passes = 1 if further is None else jnp.where(batch_max(is_hard.any()), _PASSES, 1)

    def one_pass(at: Any) -> _Pass:
        steps = np.arange(order) + (at + 0.5) / passes - 0.5
        z, log_slope = _two_peak_map(spacing * _in_front(steps, left) - left, half)
        return _summed(log_f(middle + peak.unit * z, inputs), log_slope, spacing, _FREQUENCY * passes * steps)

    rule = one_pass(0) if further is None else _averaged(jax.checkpoint(one_pass), jnp.asarray(passes), left)
    value = jnp.where(rule.log_total > NOTHING, rule.log_total + log(spacing * peak.unit), NOTHING)
    error = 4 * (2 * jnp.hypot(rule.cosine, rule.sine)) ** 1.6 + rule.cut + ~peak.found + rule.inherited
    # The nodes are rounded, which matters at a peak that is narrow and far from zero.
    error += jnp.minimum(EPSILON * abs(peak.place) / jnp.maximum(peak.unit, 1e-300), 1)
    if further is not None and axis.landmarks is not None:
        # The nodes are this far apart at each landmark, in units. A peak there is taken to be as wide as the first.
        z = (axis.landmarks - middle) / peak.unit
        gap = 2 * spacing / passes / (lax.rsqrt(1 + (z - half) ** 2) + lax.rsqrt(1 + (z + half) ** 2))
        is_hidden = (further > NOTHING) & ((gap > 0.25) | (abs(z) > half + 1))
        shares = exp(jnp.minimum(further - lax.stop_gradient(value), 600.0)) * peak.unit
        error += log(1 + 8 * jnp.where(is_hidden, shares, 0).sum(axis=0))
    return Value(value, error, jnp.maximum(rule.cut, rule.tail_mass))


# An adaptive trapezoid rule for one peak of any place and width: a coarse grid finds it, and a fine one sums it.

_GRID, _MOST_PASSES = 16, 12
# On a half line, the nodes are evenly spaced for about this many units.
_EVEN = 4.0
_SINH_SERIES = [1 / math.factorial(k) for k in range(1, 14, 2)]


def integrate_peak(log_f: Callable[[Array], tuple[Array, Any]], low: Array, high: Array, order: int) -> Integral:
    """Return log ∫ exp(log_f) for an array of integrands, between bounds at which they are negligible.

    ``log_f`` maps nodes on a last axis to its values and their errors. Nodes are placed without gradient.
    """
    # The order is rounded up to whole grids. A rule with few nodes cannot resolve a wide range, so the depth to which
    # the peak is followed grows with the order.
    order = -(-order // _GRID) * _GRID
    depth, steps = min(8 + order / 3, DEPTH), np.linspace(0, 1, _GRID)

    @jax.jit
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def values_at(nodes: Array) -> tuple[Array, Array]:
        values, errors = log_f(nodes)
        return jnp.where(values > -1e300, values, -1e300), lax.stop_gradient(errors + jnp.zeros_like(values))

    # One loop serves the coarse passes and then the pieces of the fine grid, so the integrand is compiled once.
    def step(state: Any, row: tuple[Array, Array]) -> tuple[Any, Any]:
        (low, high, done), (shares, is_fine) = state, row
        nodes = low[..., None] + (high - low)[..., None] * shares
        found = lax.cond(is_fine | batch_max(~done.all()), values_at, lambda x: (jnp.zeros_like(x),) * 2, nodes)
        values = lax.stop_gradient(found[0])
        matters = values >= values.max(axis=-1, keepdims=True) - depth
        first = jnp.maximum(jnp.where(matters, steps, 1).min(axis=-1) - steps[1], 0)
        last = jnp.minimum(jnp.where(matters, steps, 0).max(axis=-1) + steps[1], 1)
        ends = (jnp.where(done | is_fine, old, low + (high - low) * new) for old, new in ((low, first), (high, last)))
        return (*ends, done | (last - first > 0.55)), found

    low, high = lax.stop_gradient(jnp.broadcast_arrays(low, high))
    shares = np.concatenate([np.tile(steps, _MOST_PASSES), np.linspace(0, 1, order)]).reshape(-1, _GRID)
    rows: Any = shares, np.arange(len(shares)) >= _MOST_PASSES
    (low, high, _), found = lax.scan(step, (low, high, jnp.zeros(low.shape, bool)), rows)
    values, errors = (jnp.moveaxis(part[_MOST_PASSES:], 0, -2).reshape(*low.shape, order) for part in found)
    top = lax.stop_gradient(values.max(axis=-1))
    terms = exp(values - top[..., None])
    total, embedded_error = jnp.moveaxis(terms @ np.stack([np.ones(order), (-1.0) ** np.arange(order)], axis=1), -1, 0)
    # ``embedded_error`` is the error of the rule that uses every second node. The full rule has twice the nodes, so its
    # relative error is taken to be at most that one to the power 1.4.
    cut = order * (terms[..., 0] + terms[..., -1]) + jnp.where(terms > 0, terms * errors, 0).sum(axis=-1)
    error = 4 * (abs(lax.stop_gradient(embedded_error / total))) ** 1.4 + lax.stop_gradient(cut / total)
    return Integral(top + log(total * (high - low) / (order - 1)), error)


def sinh_map(w: Array) -> tuple[Array, Array]:
    """Return sinh w and the log of its derivative."""
    grown = materialize(exp(w))
    odd = jnp.where(abs(w) < 0.25, w * polynomial(_SINH_SERIES, w * w), 0.5 * (grown - 1 / grown))
    return materialize((odd, log(0.5 * (grown + 1 / grown))))


def integrate_half_lines(
    log_f: Callable[[Array], tuple[Array, Any]],
    cut: Array,
    unit: Array,
    reach: Array,
    order: int,
    signs: tuple[int, ...] = (-1, 1),
) -> Integral:
    """Return log ∫ exp(log_f) on these sides of ``cut``, on the first axis, for an integrand with one peak.

    ``unit`` and ``reach`` have an entry for each side. Within ``unit`` of the cut the nodes crowd towards it, for
    some units they are evenly spaced, and then they thin out. The integrand must be negligible beyond ``reach``.
    """
    unit, reach = lax.stop_gradient((unit, reach))
    sides = np.reshape(1.0 * np.array(signs), (-1, *[1] * unit.ndim))

    def mapped(y: Array) -> tuple[Array, Any]:
        rise = exp(-y)
        w = materialize(y - rise)
        even = materialize(jnp.maximum(w, 0) + log1p(exp(-magnitude(w))))
        distance, log_slope = sinh_map(even / _EVEN)
        values, errors = log_f(jnp.asarray(cut)[..., None] + sides * (_EVEN * unit)[..., None] * distance)
        return values + log(unit[..., None] * (1 + rise)) + (w - even) + log_slope, errors

    return integrate_peak(mapped, jnp.full_like(unit, -3.8), _EVEN * jnp.arcsinh(reach / (_EVEN * unit)) + 1, order)


def integrate_between(log_f: Callable[[Array], tuple[Array, Any]], low: Array, high: Array, order: int) -> Integral:
    """Return log ∫ exp(log_f) over a bounded interval, for integrands with one peak. Nodes crowd towards both ends."""
    half = jnp.asarray(high - low)[..., None] / 2

    def mapped(w: Array) -> tuple[Array, Any]:
        v, log_slope = sinh_map(w)
        values, errors = log_f(jnp.asarray(low)[..., None] + 2 * half / (1 + exp(-2 * v)))
        return values + log(half) + log_slope - 2 * log_cosh(v), errors

    return integrate_peak(mapped, jnp.full(half.shape[:-1], -4.0), jnp.full(half.shape[:-1], 4.0), 2 * order)
