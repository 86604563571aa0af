"""Logs, exponentials and their relatives, without cancellation and in a form that XLA vectorises.

JAX 0.10 calls the C library once an element for a float64 log on CPU, which dominates every kernel here. The
longer functions are jitted so that each is traced once.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.settings import in_own_settings

_SQRT_HALF_BITS, _ONE_BITS, _TWO_TO_52_BITS = 0x3FE6A09E667F3BCD, 0x3FF << 52, 0x433 << 52
# Chebyshev interpolants of (log(1 + x) − x) / x² for 1 + x from √½ to √2, as polynomials. A series in (m − 1)/(m + 1)
# would be shorter, but XLA gives each division whose result is used twice a loop of its own.
# fmt: off
_LOG_SERIES = [
    -0.5, 0.3333333333333326, -0.24999999999992914, 0.2000000000003205, -0.16666666668629757, 0.1428571428268799,
    -0.1249999978954668, 0.11111111107647632, -0.10000011277649974, 0.09090921328672855, -0.0833299913609137,
    0.076916546465268, -0.07148420480023412, 0.06682375886233116, -0.062025600107261776, 0.05686585537339873,
    -0.05669643772565927, 0.06444421108963665, -0.0594377125876568, 0.026259864395059444,
]
_ROUGH_LOG_SERIES = [
    -0.5000000005545165, 0.33333332792999204, -0.24999971698140327, 0.2000005738825762, -0.16669006307204182,
    0.14285624989907217, -0.1243226805928479, 0.11037689258302641, -0.10769472428395056, 0.10589881969443307,
    -0.06020956499496654,
]
# fmt: on
# The absolute error of a rough log, and the relative error of `rough_exp`.
ROUGH_ERROR = 3e-10
_ATAN_SERIES = [(-1) ** k / (2 * k + 1) for k in range(20)]
_EXP_SERIES = [1 / math.factorial(k) for k in range(2, 14)]
# log 2 in two parts, of which the first times an exponent is exact.
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10


def polynomial(coefficients: Sequence[Any], x: Any) -> Any:
    """Return the polynomial at x by Horner's rule. The coefficients start with the constant term.

    A long one is split into its even and odd terms, which a CPU evaluates at the same time.
    """
    if len(coefficients) > 5:
        return _horner(coefficients[::2], x * x) + x * _horner(coefficients[1::2], x * x)
    return _horner(coefficients, x)


def _horner(coefficients: Sequence[Any], x: Array) -> Array:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


@jax.custom_jvp
@jax.jit
def exp(x: Array) -> Array:
    """Return exp(x), within two units in the last place and twice as fast as XLA's. It is inf from x = 709.44."""
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    scale, excess = _exp_parts(x)
    return (1 + excess) * scale


def _exp_parts(x: Array, series: Sequence[float] = _EXP_SERIES) -> tuple[Array, Array]:
    """Return ``scale``, a power of two, and ``excess``, such that exp(x) = scale·(1 + excess)."""
    x = lax.clamp(-709.1, x, 710.0)
    power = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = x - power * _LOG_2_HIGH - power * _LOG_2_LOW
    scale = lax.bitcast_convert_type(lax.bitcast_convert_type(power + (2.0**52 + 1023), jnp.int64) << 52, jnp.float64)
    return scale, rest + rest * rest * polynomial(series, rest)


exp.defjvps(lambda tangent, value, _: tangent * value)


@jax.jit
def rough_exp(x: Array) -> Array:
    """Return exp(x) for float64 x, with a relative error of `ROUGH_ERROR`. It has no derivative."""
    scale, excess = _exp_parts(x, _EXP_SERIES[:7])
    return scale + scale * excess


@functools.partial(jax.jit, static_argnums=1)
def one_minus_exp(x: Array, is_rough: bool) -> Array:
    """Return 1 − exp(x) for float64 x, without losing relative precision near zero. It has no derivative."""
    scale, excess = _exp_parts(x, _EXP_SERIES[: 7 if is_rough else None])
    return (1 - scale) - scale * excess


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """Return the natural log, within two units in the last place."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    edge = lax.select(x == 0, lax.full_like(x, -jnp.inf), lax.select(x > 0, x, lax.full_like(x, jnp.nan)))
    return lax.select((x > 0) & (x < jnp.inf), _positive_log(x, _LOG_SERIES), edge)


@functools.partial(jax.jit, static_argnums=1)
def positive_log(x: Array, is_rough: bool) -> Array:
    """Return the log of a positive, finite float64 number; if ``is_rough``, to `ROUGH_ERROR`. It has no derivative."""
    return _positive_log(x, _ROUGH_LOG_SERIES if is_rough else _LOG_SERIES)


def _positive_log(x: Array, series: Sequence[float]) -> Array:
    bits = lax.bitcast_convert_type(x, jnp.int64)
    # AVX2 has no signed shift and no conversion to float for 64-bit integers, so both are avoided.
    biased = lax.shift_right_logical(bits + (_ONE_BITS - _SQRT_HALF_BITS), jnp.int64(52))
    exponent = lax.bitcast_convert_type(biased | _TWO_TO_52_BITS, jnp.float64) - (2.0**52 + 1023)
    excess = lax.bitcast_convert_type(bits - (biased << 52) + _ONE_BITS, jnp.float64) - 1
    return exponent * math.log(2) + (excess + excess * excess * polynomial(series, excess))


log.defjvps(lambda tangent, _, x: tangent / x)


@jax.custom_jvp
@jax.jit
def log1p(x: Array) -> Array:
    """Return log(1 + x) for finite x > −1."""
    # XLA simplifies (1 + x) − 1 to x, which the maximum prevents.
    rounded = jnp.maximum(1 + x, 0.0)
    return log(rounded) + (x - (rounded - 1)) / rounded


log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


@jax.custom_jvp
@jax.jit
def arctan2(y: Array, x: Array) -> Array:
    """Return the angle of the point (x, y) for x >= 0."""
    size = abs(y)
    # Turn by a multiple of π/4, to within π/8 of the axis.
    is_steep, is_flat = size * (math.sqrt(2) - 1) > x, size <= x * (math.sqrt(2) - 1)
    top = jnp.where(is_flat, size, jnp.where(is_steep, -x, size - x))
    t = top / jnp.where(is_flat, x, jnp.where(is_steep, size, size + x))
    angle = t * polynomial(_ATAN_SERIES, t * t) + jnp.where(is_flat, 0, jnp.where(is_steep, math.pi / 2, math.pi / 4))
    return jnp.where(y < 0, -angle, angle)


@arctan2.defjvp
@in_own_settings
def _arctan2_jvp(point: Any, slopes: Any) -> tuple[Array, Array]:
    size = lax.stop_gradient(abs(point[0]) + point[1])
    y, x = point[0] / size, point[1] / size
    return arctan2(*point), (x * slopes[0] - y * slopes[1]) / (size * (x * x + y * y))


def magnitude(x: Array) -> Array:
    """Return |x| with derivative 1 at zero, so that formulas that are split at zero have correct derivatives there."""
    return jnp.where(x >= 0, x, -x)


@jax.custom_jvp
@jax.jit
def log_ratio(top: Array, bottom: Array) -> Array:
    """Return log(top / bottom) for positive float64 numbers, however close or far apart they are."""
    high, low = (lax.bitcast_convert_type(x, jnp.int64) for x in jnp.broadcast_arrays(top, bottom))
    # The bits are nearly a log to base 2, so this many halvings bring the ratio within a factor 1.5 of 1.
    halvings = (high - low + (1 << 51)) >> 52
    shift = (low & (0x7FF << 52)) - _ONE_BITS
    above, below = (lax.bitcast_convert_type(x - shift, jnp.float64) for x in (high - (halvings << 52), low))
    value = halvings.astype(jnp.int32) * math.log(2) + log1p((above - below) / below)
    return jnp.where((top > 0) & (bottom > 0), value, jnp.nan)


log_ratio.defjvp(in_own_settings(lambda x, slopes: (log_ratio(*x), slopes[0] / x[0] - slopes[1] / x[1])))


def arcsinh(x: Array) -> Array:
    """Return asinh x to an absolute error near that of float64, which is what the coordinate of a table needs."""
    return jnp.sign(x) * log(materialize(abs(x) + jnp.sqrt(1 + x * x)))


def log_hypot(x: Array | float, y: Array) -> Array:
    """Return log √(x² + y²) without overflow."""
    size = lax.stop_gradient(jnp.maximum(jnp.abs(x), jnp.abs(y)))
    return log(size) + 0.5 * log((x / size) ** 2 + (y / size) ** 2)


@jax.jit
def exp_remainder(x: Array) -> Array:
    """Return exp(x) − 1 − x, with full relative precision near zero."""
    small = jnp.abs(x) < 0.25
    near = jnp.where(small, x, 0.0)
    return jnp.where(small, near * near * polynomial(_EXP_SERIES, near), exp(x) - 1 - x)


@jax.jit
def log_one_minus_exp(x: Array) -> Array:
    """Return log(1 − exp(x)) for x < 0, with full relative precision at both ends."""
    return jnp.where(x > -0.7, log(-x - exp_remainder(jnp.maximum(x, -0.7))), log1p(-exp(jnp.minimum(x, -0.7))))


def log_mean_exp(centred: Array, weights: Any, axis: int) -> Array:
    """Return log Σ w·exp(x), where Σ w = 1 and Σ w·x = 0. It is precise for tiny x, and does not overflow."""
    top = lax.stop_gradient(jnp.max(centred, axis=axis, keepdims=True))
    huge = top > 30
    shifted = centred - jnp.where(huge, top, 0.0)
    total = jnp.sum(materialize(weights * jnp.where(huge, exp(shifted), exp_remainder(shifted))), axis, keepdims=True)
    return jnp.where(huge, top + log(jnp.where(huge, total, 1.0)), log1p(total)).squeeze(axis)


@jax.jit
def log_cosh(x: Array) -> Array:
    """Return log cosh x, with full relative precision near zero."""
    size = magnitude(x)
    capped = jnp.minimum(size, 20.0)
    rise = capped + exp_remainder(capped)
    return log1p(0.5 * rise * rise / (1 + rise)) + (size - capped)


class Location(NamedTuple):
    """A number that is only used in differences. In float32 it keeps its rounding error in ``low``."""

    high: Array
    low: Array | None = None

    def minus(self, other: "Location") -> Array:
        difference = self.high - other.high
        return difference if self.low is None or other.low is None else difference + (self.low - other.low)

    def narrowed(self) -> "Location":
        high = lax.reduce_precision(self.high, exponent_bits=8, mantissa_bits=23)
        return Location(high.astype(jnp.float32), (self.high - high).astype(jnp.float32))
