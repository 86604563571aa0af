"""Integrals over a line for a whole array of integrands, each with one peak of unknown place and width.

An integrand takes points with one more axis in front than the array has. It may give NaN far from its peak.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.fusion import materialize
from jaxbf._engine.sums import batch_max
from jaxbf._numerics.adaptive_trapezoid import sinh_map
from jaxbf._numerics.elementary import exp, log

# Every call of an integrand in a search has this many points.
POINTS = 9
_MOST_STEPS, _DEPTH, NOTHING = 14, 24.0, -1e300
_PROBES = np.array([1.0, 1.5, 2.0, 2.7, 3.6, 5.0, 7.0, 10.0, 40.0])
# The largest log that is safe to exponentiate, and how far a linear tail is extrapolated beyond it.
_SAFE, _FOLLOWED = 550.0, 1e7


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
    """

    candidates: Array
    half: Any
    widest: Any
    reach: Any
    is_log: bool = False


def _in_front(values: Any, like: Array) -> Any:
    return values.reshape(-1, *[1] * like.ndim)


def or_nothing(values: Array) -> Array:
    return jnp.where(abs(values) < -NOTHING, values, NOTHING)


def find_peak(log_f: Callable[[Array], tuple[Array, Any]], axis: Axis) -> Peak:
    """Return the peak of each integrand, without gradient.

    A grid moves outwards while its highest point is at an end, and then shrinks until it resolves the curvature.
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
        new = Peak(place[1], unit, height, (number > 0) & is_inside & (bend < 2 + 1e-12 * abs(height)), spacing, extra)
        spacing = jnp.where(number == 0, axis.half / 4, jnp.where(is_inside, spacing / 4, spacing * 6))
        centre = jnp.where(height > NOTHING, place[1] + (number > 0) * side * 3 * spacing, points[POINTS // 2])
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


def integrate_line(log_f: Callable[[Array, Any], Value], inputs: Any, axis: Axis, order: int) -> Value:
    """Return the log integrals by the trapezoid rule, under a sinh map about each peak.

    ``log_f(points, inputs)`` must be differentiable in the inputs.
    """
    is_log, (fixed, axis) = axis.is_log, lax.stop_gradient((inputs, axis))
    peak = find_peak(lambda points: (log_f(points, fixed).log_value, None), axis)
    if is_log:
        log_f, axis = functools.partial(_continued, log_f, peak.place), axis._replace(reach=_FOLLOWED)
    probes = jnp.minimum(_in_front(_PROBES, peak.place), jnp.arcsinh(axis.reach / peak.unit))
    distances = peak.unit * sinh_map(probes)[0]

    def end(side: Array) -> Array:
        matters = or_nothing(log_f(peak.place + side * distances, fixed).log_value) + probes > peak.height - _DEPTH
        last = jnp.where(matters, _in_front(np.arange(1, POINTS + 1), peak.place), 0).max(axis=0)
        return jnp.take_along_axis(probes, jnp.minimum(last, POINTS - 1)[None], 0)[0]

    left, right = lax.map(end, jnp.array([-1.0, 1.0]))
    spacing = (left + right) / (order - 1)
    sinh, log_slope = sinh_map(spacing * _in_front(np.arange(order), left) - left)
    logs, errors, tail_mass = log_f(peak.place + peak.unit * sinh, inputs)
    logs = or_nothing(logs)
    top = lax.stop_gradient((logs + log_slope).max(axis=0))
    total = (terms := exp(logs + log_slope - top)).sum(axis=0)
    shares, logs = lax.stop_gradient((terms / total, logs))
    embedded_error = abs((_in_front((-1.0) ** np.arange(order), left) * shares).sum(axis=0))
    # Next to an end or an overflow, the mass that is cut off is estimated by the larger of the mapped density and the
    # relative height.
    beyond = jnp.pad(logs == NOTHING, [(1, 1)] + [(0, 0)] * left.ndim, constant_values=True)
    cut = jnp.where(beyond[2:] | beyond[:-2], jnp.maximum(shares / spacing, exp(logs - logs.max(axis=0))), 0).max(
        axis=0
    )
    error = 4 * embedded_error * jnp.sqrt(embedded_error) + cut + ~peak.found + (shares * errors).sum(axis=0)
    value = jnp.where(top > NOTHING, top + log(total * spacing * peak.unit), NOTHING)
    return Value(value, error, jnp.maximum(cut, (shares * tail_mass).sum(axis=0)))
