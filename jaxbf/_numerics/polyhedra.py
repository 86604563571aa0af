"""The probability of a polyhedron under a normal or Student distribution."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.compiling import disk_cached
from jaxbf._engine.gate import materialize
from jaxbf._engine.settings import EPSILON, in_own_settings, namespace
from jaxbf._numerics.elementary import arctan2, exp, exp_remainder, log, log1p, log_cosh, log_one_minus_exp, magnitude
from jaxbf._numerics.matrices import diagonal
from jaxbf._numerics.rules import DEPTH, Integral, integrate, lower_order, plateau_nodes
from jaxbf._numerics.special import LOG_2PI, log_gamma_kernel, log_normal_survival, log_whole
from jaxbf._numerics.trapezoid import integrate_half_lines

# The probability of a polyhedron in one, two or three dimensions under a spherical Student distribution.
#
# The density is (1 + r²)^(−(ν + d)/2), and the region is normals·x + offsets > 0. By the divergence theorem the
# probability is a signed sum: 1 if the centre is inside, and a term for each face, edge and corner. Each term is an
# angle averaged over the radii beyond the point of that part which is nearest to the centre. No such point lies outside
# the region, so a far tail loses no digits; and no integrand has a step, however thin the region is.

# A centre that lies on a face is moved by this many standard deviations, in a direction that is unlikely to lie in any
# face.
_NUDGE, _ASKEW = 1e-10, np.array([0.8414709848, 0.5403023059, 0.3090169944])


class Faces(NamedTuple):
    """The incidences of a polyhedron's faces, edges and vertices, as indices of its constraint rows.

    ``edges`` pairs each face with each of its edges, and ``ends`` pairs each of those pairs with each end of the edge.
    In two dimensions the edges are corners, and there are no ends.
    """

    edges: Any
    ends: Any


class _Terms(NamedTuple):
    """Terms of the signed sum. Each is weight · (1 + square)^(−ν/2) · the mean of ``values`` over the radii."""

    weight: Array
    square: Array
    values: Array


def _radial_rule(order: int, plateau: Any) -> tuple[Any, Any]:
    """Return nodes and weights for ∫ exp(−x) f(x) dx, evenly spaced in log x down to −``plateau``.

    The second column of weights alternates in sign, which gives the error estimate.
    """
    xp, depth = namespace(plateau), min(14 + order / 5, 40)
    w = xp.linspace(-math.log(1.7 * depth) - plateau, math.log(depth), order)
    x = xp.exp(w - xp.exp(-w - plateau))
    weights = x * (1 + xp.exp(-w - plateau)) * xp.exp(-x)
    return x, xp.stack([weights, weights * (-1.0) ** np.arange(order)], axis=1) / weights.sum()


@functools.partial(jax.custom_jvp, nondiff_argnums=(4,))
def log_polyhedron(normals: Array, offsets: Array, faces: Faces, freedom: Array, order: int) -> Integral:
    """Return the log probability that normals·x + offsets > 0. ``normals`` has a column for each dimension."""
    return _summed(normals, offsets, faces, freedom, order, False)


@log_polyhedron.defjvp
@in_own_settings
def _log_polyhedron_jvp(order: int, point: Any, slopes: Any) -> tuple[Integral, Integral]:
    """Differentiate the sum, with a finer radial rule in three dimensions.

    There, much of the derivative near a corner comes from radii as small as the distance to that corner.
    """
    return jax.jvp(functools.partial(_summed, order=order, is_fine=point[0].shape[1] == 3), point, slopes)


def _summed(normals: Array, offsets: Array, faces: Faces, freedom: Array, order: int, is_fine: bool) -> Integral:
    sizes, dimensions = jnp.linalg.norm(normals, axis=1), normals.shape[1]
    normals, height, unit = normals / sizes[:, None], offsets / sizes, lax.stop_gradient(lax.rsqrt(freedom + 1))
    # The derivative divides by the nudge, and so needs a larger one.
    nudge = 100 * _NUDGE if is_fine else _NUDGE
    is_nudged = (abs(height).min() < 0.01 * nudge * unit) & (dimensions > 1)
    height = height + lax.stop_gradient(is_nudged * nudge * unit * (normals @ _ASKEW[:dimensions]))
    x, weights = _radial_rule(
        order, jnp.maximum(-2.4 * jnp.log(lax.stop_gradient(abs(height)).max() / unit) - 2, 0) if is_fine else 0.0
    )
    rise = jnp.minimum(2 * x / freedom, 80.0)
    growth = materialize(rise + exp_remainder(rise))

    def further(square: Array) -> Array:
        """Return the increase in r² at each radial node."""
        return (1 + square[:, None]) * growth

    face, row = faces.edges.T
    across, side = _projected(normals[face], height[face], normals[row], height[row])
    if dimensions == 3:
        is_tiny = abs(side) < 0.01 * nudge * jnp.minimum(unit, abs(height[face]))
        side = side + lax.stop_gradient(is_tiny * nudge * jnp.minimum(unit, abs(height[face])) * (1 + jnp.sin(row) / 3))
    on_face = _all_positive(side, face, len(height))
    tails = arctan2(jnp.sqrt(further(height**2)), magnitude(height)[:, None])
    terms = [_Terms(-_sign(height) * on_face / math.pi, height**2, tails)]
    if dimensions == 2:
        h, start, square = height[face][:, None], magnitude(side)[:, None], height[face] ** 2 + side**2
        along = jnp.sqrt(start**2 + further(square))
        angles = arctan2(h * further(square) / (along + start), h**2 + along * start)
        terms.append(_Terms(_sign(side) / (2 * math.pi), square, angles))
    if dimensions == 3:
        # The ends are computed from the edges of the same face, so that the two agree however near the projection of
        # the centre lies to a corner.
        edge, other = faces.ends.T
        end = _projected(across[edge], side[edge], across[other], side[other])[1]
        share = jnp.concatenate([2.0 * _all_positive(end, edge, len(side)), -_sign(end)])
        own, start = np.arange(len(side)), jnp.concatenate([jnp.zeros_like(side), magnitude(end)])[:, None]
        h, g = (part[jnp.concatenate([own, edge])][:, None] for part in (height[face], side))
        square = (h**2 + g**2 + start**2)[:, 0]
        gain, nearest = further(square), jnp.sqrt(square)[:, None]
        radius_squared = square[:, None] + gain
        inverse = materialize(1 / jnp.sqrt(radius_squared))
        sine, first = materialize(jnp.sqrt(start**2 + gain) * inverse), start / nearest
        turn = h * g * (h**2 + g**2) / square[:, None] * gain * inverse**2
        angles = arctan2(turn, (g**2 + h**2 * sine * first) * (sine + first))
        # √(1 + r²) / r turns the radial weight of two dimensions into the density of one.
        values = angles * inverse * (jnp.sqrt(1 + square)[:, None] * materialize(exp(0.5 * rise)))
        terms.append(_Terms(share / (2 * math.pi * freedom) * exp(-log_whole(freedom + 1)), square, values))

    weight, square = (jnp.concatenate(parts) for parts in list(zip(*terms, strict=True))[:2])
    mean, embedded_error = jnp.concatenate([materialize(term.values) @ weights for term in terms]).T
    inside, log_scale = (height >= 0).all(), -0.5 * freedom * log1p(square)
    top = lax.stop_gradient(jnp.where(inside, 0, jnp.where(weight != 0, log_scale, -jnp.inf).max()))
    weight = weight * exp(jnp.minimum(log_scale - top, 1.0))
    # ``embedded_error`` is the error of the rule that uses every second node. The full rule is taken to have at least
    # 30% more correct digits.
    rough = abs(embedded_error) * jnp.minimum(8 * exp(0.3 * log(abs(embedded_error / mean))), 1)
    slack = abs(weight) @ (
        jnp.where(embedded_error != 0, rough, 0) + abs(mean) * (exp(-x[-1]) + 8 * EPSILON * (2 + abs(top)))
    )
    return _in_logs(inside + weight @ mean, slack + 4 * EPSILON * inside, top, 4 * nudge * is_nudged * (1 + abs(top)))


def log_sliced(lower: Array, offsets: Array, faces: Faces, freedom: Array, order: int) -> Integral:
    """Return `log_polyhedron` for four triangular ``lower`` rows, as an integral over slices of three dimensions.

    The first variable is sinh v. Given it, the others are Student with a further degree of freedom, and cosh v as wide.
    """
    cut = -jnp.arcsinh(offsets[0] / lower[0, 0])

    def log_f(v: Array) -> tuple[Array, Array]:
        bounded = jnp.clip(v.ravel(), -300, 300)[:, None]
        own = offsets[None, 1:] / jnp.cosh(bounded) + lower[None, 1:, 0] * jnp.tanh(bounded)
        value, error = jax.vmap(lambda row: log_polyhedron(lower[1:, 1:], row, faces, freedom + 1, order))(own)
        return value.reshape(v.shape) - freedom * log_cosh(v), error.reshape(v.shape)

    unit = 1 / (freedom * jnp.maximum(jnp.tanh(cut), 0) + jnp.sqrt(freedom + 1))
    reach = abs(cut) + jnp.arcsinh(abs(offsets / diagonal(lower)).sum()) + 3 + (DEPTH + 4) / freedom
    value, error = integrate_half_lines(log_f, cut, unit[None], reach[None], max(order, 64), (1,))
    return Integral(value[0] - log_whole(freedom + 1), error[0])


def log_cone(normals: Array) -> Integral:
    """Return the log probability of a cone with its apex at the centre and as many faces as dimensions.

    It has a closed form in the angles between the faces.
    """
    dimensions = len(normals)
    units = normals / jnp.linalg.norm(normals, axis=1, keepdims=True)
    one, other = np.triu_indices(dimensions, 1)
    angles = 2 * arctan2(*(jnp.linalg.norm(units[one] + sign * units[other], axis=1) for sign in (1, -1))).sum()
    share = [0.5 + angles, angles / (2 * math.pi), (angles - math.pi) / (4 * math.pi)][dimensions - 1]
    return _in_logs(share, 8 * EPSILON, 0.0, 0.0)


def _in_logs(total: Array, slack: Any, top: Any, more: Any) -> Integral:
    """Return the log of a sum, with its error.

    A sum below its absolute error ``slack`` is raised to it, and one below twice that gets a huge error.
    """
    slack = lax.stop_gradient(slack)
    return Integral(
        top + log(jnp.maximum(total, slack)),
        lax.stop_gradient(jnp.where(total > 2 * slack, 2 * slack / total, 40) + more),
    )


def _projected(normal: Array, height: Array, other: Array, offset: Array) -> tuple[Array, Array]:
    """Project another constraint onto each face, and return its unit normal and its offset there.

    The offset is measured from the projection of the centre onto the face.
    """
    cosine = (normal * other).sum(axis=1)
    across = other - cosine[:, None] * normal
    size = jnp.linalg.norm(across, axis=1)
    return across / size[:, None], (offset - cosine * height) / size


def _all_positive(values: Array, owners: Array, size: int) -> Array:
    return ~((owners == np.arange(size)[:, None]) & (values < 0)).any(axis=1)


def _sign(x: Array) -> Array:
    return jnp.where(x >= 0, 1.0, -1.0)


# The point of a region that is nearest to the centre, and a rule for the scale of a Student distribution.


def solve_positive(matrix: Array, vector: Array) -> Array:
    return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), vector)


def lagrange_multipliers(normals: Array, offsets: Array) -> Array:
    """Return the Lagrange multipliers λ of the point nearest to the origin with normals·x + offsets >= 0.

    That point is λ·normals. The multipliers are found by Murty's pivoting method, without gradient.
    """
    normals, offsets = lax.stop_gradient((normals, offsets))
    gram = normals @ normals.T
    gram += jnp.diag(1e-13 * jnp.diag(gram) + 1e-300)

    def pivot(state: Any) -> Any:
        number, binds, _, _ = state
        found = solve_positive(
            jnp.where(binds[:, None] & binds, gram, jnp.eye(len(gram))), jnp.where(binds, -offsets, 0)
        )
        wrong = jnp.where(binds, found < 0, gram @ found + offsets < -1e-10 * (abs(gram) @ abs(found)))
        return number + 1, binds ^ (wrong & (jnp.cumsum(wrong) == 1)), found, wrong.any()

    start = jnp.int64(0), jnp.zeros(len(gram), bool), jnp.zeros_like(offsets), jnp.array(True)
    return lax.while_loop(lambda state: state[3] & (state[0] < 4 * len(gram) ** 2), pivot, start)[2]


def scale_nodes(freedom: Array, distance: Array, heights: Array, order: int) -> tuple[Array, Array, Array]:
    """Return nodes s, log densities and weights for the mean of P(normals·Z + s·heights > 0) over s² ~ χ².

    The normals have length 1, and ``distance`` is the squared distance to the region. The nodes suit `maps.integrate`.
    """
    a = lax.stop_gradient(freedom / 2)
    edge, unit, depth = (
        jnp.log1p(1 / a) - jnp.log1p(distance),
        jnp.minimum(1.0, 2 * lax.rsqrt(a)),
        DEPTH - 8 + len(heights),
    )
    start, stop = depth / a + jnp.sqrt(2 * depth / a), jnp.log1p(depth / (a + 1) + jnp.sqrt(2 * depth / (a + 1)))
    # The probability keeps changing until s·heights is small. That range needs evenly spaced nodes only if the density
    # of s decays slowly there.
    low = jnp.minimum(jnp.maximum(edge + jnp.log(2 * a * (heights**2).max()), 0.0) + 2, 8 / a + 3 * lax.rsqrt(a))
    v, weights = plateau_nodes(-start / unit, -low / unit, None, stop / unit, order)
    y = lax.stop_gradient(edge) + unit * v
    return jnp.sqrt(freedom) * jnp.exp(0.5 * y), log_gamma_kernel(freedom / 2, y), unit * weights


# The probability of a polyhedron in four or more dimensions under a spherical Student distribution.
#
# This is Genz's separation of variables. Given the scale, the variables are taken one at a time within their bounds,
# under the exponential tilts of Botev (2017), which keep the far tails precise. A fixed lattice integrates over them.

_DEPENDENT, _NO_BOUND = 1e-9, 1e9
# Up to this many dimensions, a smooth periodising map gains more than it costs in the variance of the weights.
_SMOOTH = 5
_STANDARD_ERRORS = 5


@functools.cache
def lattice(least: int, dimensions: int) -> np.ndarray:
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
    points, count = lattice(max(min(order, 512) ** 2 // 8, 64), dimensions - 1), min(max(order // 3, 24), 96)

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


# Uniform draws that cover the cube evenly: Sobol's sequence under independent random digital shifts.
#
# Draw n belongs to shift n mod `BATCHES`. Each draw is uniform, so averages are unbiased, and the spread of the batches
# gives their error.

BATCHES, MOST_DRAWS = 32, 1 << 22
# Further coordinates would gain little from the sequence, so they are drawn independently.
_EVEN_COORDINATES = 48


@disk_cached
def _directions() -> np.ndarray:
    """Return Sobol's direction numbers, with a row for each bit of a point's index.

    In SciPy's order, consecutive points differ by one such row, which is how they are recovered.
    """
    from scipy.stats import qmc

    bits = (MOST_DRAWS // BATCHES).bit_length()
    points = qmc.Sobol(_EVEN_COORDINATES, scramble=False, bits=32).random_base2(bits)
    before, after = ((points[(1 << np.arange(bits)) - back] * 2.0**32).astype(np.uint32) for back in (1, 0))
    return before ^ after


def even_uniforms(key: Array, number: Array, coordinates: int) -> Array:
    """Return draw ``number``, strictly between 0 and 1. Its first coordinates do not depend on how many there are."""
    place, batch = jnp.divmod(number.astype(jnp.uint32), BATCHES)
    shift_key, own_key = jax.random.split(key)
    even = jax.random.bits(shift_key, (BATCHES, _EVEN_COORDINATES), jnp.uint32)[batch]
    for bit, direction in enumerate(_directions()):
        even ^= (place >> bit & 1) * direction
    others = jax.random.bits(jax.random.fold_in(own_key, number), (max(coordinates - len(even), 0),), jnp.uint32)
    return (jnp.concatenate([even[:coordinates], others]) + 0.5) * 2.0**-32
