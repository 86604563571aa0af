"""The probability of a polyhedron in one, two or three dimensions under a spherical Student distribution.

The density is (1 + r²)^(−(ν + d)/2), and the region is normals·x + offsets > 0. By the divergence theorem the
probability is a signed sum: 1 if the centre is inside, and a term for each face, edge and corner. Each term is an angle
averaged over the radii beyond the point of that part which is nearest to the centre. No such point lies outside the
region, so a far tail loses no digits; and no integrand has a step, however thin the region is.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.precision import EPSILON, namespace
from jaxbf._engine.settings import in_own_settings
from jaxbf._numerics.elementary import arctan2, exp, exp_remainder, log, log1p, magnitude
from jaxbf._numerics.maps import Integral
from jaxbf._numerics.student_tail import log_whole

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
