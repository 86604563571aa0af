"""The probability of a polyhedron in four or more dimensions under a spherical Student distribution.

This is Genz's separation of variables. Given the scale, the variables are taken one at a time within their bounds,
under the exponential tilts of Botev (2017), which keep the far tails precise. A fixed lattice integrates over them.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._numerics.elementary import exp, log, log1p, log_one_minus_exp
from jaxbf._numerics.maps import Integral, integrate, lower_order
from jaxbf._numerics.projection import lagrange_multipliers, scale_nodes, solve_positive
from jaxbf._numerics.special import LOG_2PI, log_normal_survival

_DEPENDENT, _NO_BOUND = 1e-9, 1e9
# Up to this many dimensions, a smooth periodising map gains more than it costs in the variance of the weights.
_SMOOTH = 5
_STANDARD_ERRORS = 5


@functools.cache
def _lattice(least: int, dimensions: int) -> np.ndarray:
    """Return the best of some Korobov lattices with a prime number of points, by its weighted worst-case error."""
    size = next(n for n in range(least, 2 * least) if all(n % d for d in range(2, math.isqrt(n) + 1)))

    def points(base: int) -> np.ndarray:
        return np.outer([pow(base, power, size) for power in range(dimensions)], np.arange(size)) % size / size

    def worst(base: int) -> float:
        x, weights = points(base), 0.85 ** np.arange(dimensions)[:, None] * (1 if dimensions <= _SMOOTH else 0.1)
        return (1 + weights * 2 * math.pi**2 * (x * x - x + 1 / 6)).prod(axis=0).mean()

    return points(min(range(2, size // 2, max(size // 400, 1)), key=worst))


def log_separated(normals: Array, offsets: Array, freedom: Array, order: int) -> Integral:
    """Return the log probability that normals·x + offsets > 0, like `polyhedra.log_polyhedron`.

    The error includes five standard errors over the random shifts of the lattice.
    """
    sizes, (rows, dimensions) = jnp.linalg.norm(normals, axis=1), normals.shape
    normals, heights = normals / sizes[:, None], offsets / sizes
    force = lagrange_multipliers(normals, heights)
    nearest = lax.stop_gradient(force @ normals)
    lower, pivots = _triangular(normals, jnp.where(force > 0, -force, lax.stop_gradient(heights + normals @ nearest)))
    owner = jnp.where(abs(lower) > _DEPENDENT, np.arange(dimensions), 0).max(axis=1)
    slope = lower[np.arange(rows), owner]
    lower, heights = lower / slope[:, None], heights / slope
    points, count = _lattice(max(min(order, 512) ** 2 // 8, 64), dimensions - 1), min(max(order // 3, 24), 96)

    def at_shift(scale: Array, tilt: Array, shift: Array) -> Array:
        u, log_weight = _folded((points + shift[:, None]) % 1)

        def draw(state: tuple[Array, Array], column: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
            (bounds, total), (at, share) = state, column
            low, high = bounds[pivots[at]], None
            if rows > dimensions:
                low = jnp.where(((owner == at) & (slope > 0))[:, None], bounds, -_NO_BOUND).max(axis=0)
                high = jnp.where(((owner == at) & (slope < 0))[:, None], bounds, _NO_BOUND).min(axis=0) - tilt[at]
            z, log_mass = _truncated(low - tilt[at], high, share)
            bounds = bounds - lower[:, at, None] * (z + tilt[at])
            return (bounds, total + log_mass - tilt[at] * (z + tilt[at] / 2)), None

        start = jnp.broadcast_to(-scale * heights[:, None], (rows, u.shape[1])), log_weight
        total = lax.scan(draw, start, (jnp.arange(dimensions), jnp.concatenate([u, u[:1]])))[0][1]
        return jax.nn.logsumexp(total) - jax.nn.logsumexp(log_weight)

    @jax.checkpoint
    def at_scale(row: tuple[Array, Array]) -> Array:
        tilt = _tilt(*lax.stop_gradient((lower[pivots], -row[0] * heights[pivots])))
        return lax.map(functools.partial(at_shift, row[0], tilt), row[1])

    scales, log_density, weights = scale_nodes(freedom, nearest @ nearest, offsets / sizes, count)
    shifts = np.random.RandomState(0).random_sample((count + lower_order(count), 2, dimensions - 1))
    logs = lax.map(at_scale, (scales, shifts)) + log_density[:, None]
    value, error = integrate(jax.nn.logsumexp(logs, axis=1) - math.log(2), weights, count)
    noise = lax.stop_gradient(weights * jnp.diff(jnp.exp(logs - value))[:, 0] / 2)
    return Integral(value, error + _STANDARD_ERRORS * jnp.linalg.norm(noise))


def _triangular(normals: Array, rank: Array) -> tuple[Array, Array]:
    """Return the rows in an orthonormal basis built from them by rising ``rank``, and each variable's pivot row."""

    def take(rest: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        pivot = jnp.where((rest**2).sum(axis=1) > _DEPENDENT**2, rank, jnp.inf).argmin()
        unit = rest[pivot] / jnp.linalg.norm(rest[pivot])
        rest, along = rest - (rest @ unit)[:, None] * unit, rest @ unit
        return rest, (along, pivot)

    columns, pivots = lax.scan(take, normals, length=normals.shape[1])[1]
    return columns.T, pivots


def _tilt(lower: Array, bounds: Array) -> Array:
    """Return Botev's tilts, by Newton's method for the saddle point.

    Any tilts give the right integral, but these make the integrand nearly flat.
    """
    cross = lower @ lower.T - np.eye(len(bounds))

    def hazard(w: Array) -> Array:
        return jnp.where(w > 100, w + 1 / (w + 2 / w), exp(-0.5 * (w * w + LOG_2PI) - log_normal_survival(w)))

    def step(_: int, w: Array) -> Array:
        slope = jnp.clip(jnp.where(w > 100, 1 - 1 / w**2, hazard(w) * (hazard(w) - w)), 1e-200, 1 - 1e-14)
        return w - solve_positive(cross + jnp.diag(1 / slope), w + cross @ hazard(w) - bounds) / slope

    found = jnp.tril(lower, -1).T @ hazard(lax.fori_loop(0, 30, step, jnp.zeros_like(bounds)))
    return jnp.where(jnp.isfinite(found).all(), found, 0)


def _folded(x: Array) -> tuple[Array, Array]:
    """Map lattice points so that the integrand becomes periodic, and return them with their log weights."""
    if len(x) > _SMOOTH:
        return jnp.clip(abs(2 * x - 1), 1e-14, 1 - 1e-14), jnp.zeros(x.shape[1])
    u = x**3 * (10 - 15 * x + 6 * x * x)
    return jnp.clip(u, 1e-14, 1 - 1e-14), 2 * log((x * (1 - x)).prod(axis=0))


def _truncated(low: Array, high: Array | None, share: Array) -> tuple[Array, Array]:
    """Return the upper ``share`` quantile of a normal truncated to the bounds, and the log mass between them."""
    if high is None:
        log_mass = log_normal_survival(low)
        return _upper_quantile(log_mass + log(share)), log_mass
    is_turned, is_empty = low + high < 0, high < low + 1e-12
    low, high = (
        jnp.where(is_empty, 0, jnp.where(is_turned, -high, low)),
        jnp.where(is_empty, 1, jnp.where(is_turned, -low, high)),
    )
    near = log_normal_survival(low)
    gap = jnp.minimum(log_normal_survival(high) - near, -1e-100)
    share = jnp.where(is_turned, 1 - share, share)
    z = _upper_quantile(near + log(share + (1 - share) * exp(gap)))
    return jnp.where(is_turned, -z, z), jnp.where(is_empty, -1e100, near + log_one_minus_exp(gap))


def _upper_quantile(log_p: Array) -> Array:
    near = -jax.scipy.special.ndtri(exp(jnp.clip(log_p, -300, -1e-15)))
    depth = -2 * jnp.minimum(log_p, -300) - LOG_2PI
    square = depth - log(depth)
    for _ in range(2):
        square = depth - log(square) + 2 * log1p((3 / square - 1) / square)
    return jnp.where(log_p > -300, near, jnp.sqrt(square))
