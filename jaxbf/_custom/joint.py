"""The marginal likelihood of a hypothesis with up to three parameters in all, by one product rule."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._custom.hypothesis import REAL, Densities, constrained, coordinates_of, unconstrained
from jaxbf._engine.settings import EPSILON, in_own_settings
from jaxbf._numerics.cubature import Cubature, Mode, climb, highest, integrate_around
from jaxbf._numerics.student_product import survey

_CLIMBS, _LONGEST_LOG_STEP = 4, 3.0


class Observations(NamedTuple):
    """The data as flat vectors, with starting points for the mode search.

    ``landmarks`` has the first value and the mean of each of the first few groups, and ``spreads`` their SDs.
    ``medians`` are those of the clusters of all the values.
    """

    x: Array
    group: Array
    mask: Array
    landmarks: Array
    spreads: Array
    medians: Array


def _candidates(data: Observations, low: float, high: float) -> Array:
    """Return starting coordinates to try. They include extreme values and the data's, where singularities lie."""
    logs = jnp.log(abs(data.landmarks))
    if math.isinf(low) and math.isinf(high):
        found = jnp.concatenate([data.landmarks, data.medians, logs, jnp.zeros(1)])
    elif math.isinf(low) or math.isinf(high):
        spreads = jnp.log(data.spreads)
        found = jnp.concatenate([logs, spreads, 2 * spreads[:1], -logs[:1], np.array([-60.0, -3, 0, 3, 8])])
    else:
        inside = unconstrained(data.landmarks, low, high)
        found = jnp.concatenate([inside, np.array([-25.0, -5, -2, 0, 2, 5, 25])])
    return jnp.where(jnp.isfinite(found), found, 0.0)


def _terms(hypothesis: Densities, data: Observations, points: Any) -> tuple[Array, Array]:
    """Return the log likelihood and the log prior at coordinates that broadcast against each other.

    They are not broadcast first, so a term in the first parameter alone is computed once for each of its nodes.
    """
    shape = jnp.broadcast_shapes((), *(u.shape for u in points))
    pairs = [constrained(u, *bounds) for u, bounds in zip(points, hypothesis.ranges, strict=True)]

    def at_points(function: Callable[..., Any]) -> Array:
        return jnp.vectorize(function)(*(value for value, _ in pairs)) if pairs else function()

    def add(total: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        x, group, is_real = row
        return total + jnp.where(is_real, at_points(functools.partial(hypothesis.log_likelihood, x, group)), 0), None

    likelihood = lax.scan(jax.checkpoint(add, prevent_cse=False), jnp.zeros(shape), data[:3])[0]
    return likelihood, jnp.broadcast_to(at_points(hypothesis.log_prior) + sum(slope for _, slope in pairs), shape)


@jax.jit
def ruled_out(hypothesis: Densities, data: Observations) -> Array:
    """Return, for each observation, whether its likelihood is zero or NaN at all candidate parameter values."""
    axes = [constrained(_candidates(data, *bounds), *bounds)[0] for bounds in hypothesis.ranges + hypothesis.own_ranges]
    points = jnp.meshgrid(*axes, indexing="ij", sparse=True)
    return lax.map(lambda row: ~(jnp.vectorize(hypothesis.log_likelihood)(*row, *points) > -jnp.inf).any(), data[:2])


@jax.custom_jvp
def _terms_at_nodes(hypothesis: Densities, data: Observations, points: Any, safe: Array) -> tuple[Array, Array]:
    return _terms(hypothesis, data, points)


@_terms_at_nodes.defjvp
@in_own_settings
def _terms_at_nodes_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Differentiate with overflowing nodes moved to a safe point, since even a zero weight would pass NaN back."""
    hypothesis, data, points, safe = primals
    terms = _terms(hypothesis, data, points)
    points = [jnp.where(abs(terms[0] + terms[1]) < 1e100, u, centre) for u, centre in zip(points, safe, strict=True)]
    return terms, jax.jvp(lambda hypothesis, data: _terms(hypothesis, data, points), primals[:2], tangents[:2])[1]


def _other_peaks(log_density: Callable[[Array], Array], best: Mode, hypothesis: Densities, data: Observations) -> Mode:
    """Return the peaks that appear when one parameter at a time moves from the mode to each cluster of the data.

    They are taken to have the mode's shape, and ``converged`` is false for the places that are not on another peak.
    """
    places = jnp.stack([coordinates_of(data.medians, *bounds) for bounds in hypothesis.ranges])

    def along(is_moved: Array, places: Array) -> tuple[Array, Array, Array]:
        def moved(u: Array) -> Array:
            return jnp.where(is_moved[:, None], u, best.place[:, None])

        heights, is_apart = survey(lambda u: jnp.nan_to_num(log_density(moved(u)), nan=-jnp.inf), places)
        return moved(places).T, heights, is_apart(best.place @ is_moved, best.height)

    place, height, is_apart = map(jnp.concatenate, jax.vmap(along)(jnp.eye(len(places), dtype=bool), places))
    return Mode(place, height, jnp.broadcast_to(best.curvature, (len(place), *best.curvature.shape)), is_apart)


def log_marginal(hypothesis: Densities, data: Observations, b: Array, order: int) -> Cubature:
    """Return log ∫ L^b π. Hypotheses with fewer than three parameters get more nodes, which cost little there."""
    ranges = hypothesis.ranges
    if not ranges:
        value = b * _terms(hypothesis, data, [])[0]
        return Cubature(value, 64 * EPSILON * abs(value), jnp.array(False))
    settled, fixed, fixed_b = lax.stop_gradient((hypothesis, data, b))

    def log_density(points: Array) -> Array:
        likelihood, prior = _terms(settled, fixed, points)
        return fixed_b * likelihood + prior

    # Start the mode searches from the best candidates with different locations, where other modes are likeliest.
    is_real = np.array([bounds == REAL for bounds in ranges])
    grid = jnp.stack(jnp.meshgrid(*(_candidates(fixed, *bounds) for bounds in ranges), indexing="ij"))
    grid = jnp.moveaxis(grid, 1 + int(is_real.argmax()), 1)
    grid = grid.reshape(*grid.shape[:2], -1)
    heights = jnp.nan_to_num(log_density(grid), nan=-jnp.inf, neginf=-jnp.inf)
    rows = lax.top_k(heights.max(axis=1), min(_CLIMBS, len(heights)))[1]
    longest = jnp.where(is_real, 10 * (1 + abs(fixed.landmarks).max()), _LONGEST_LOG_STEP)
    modes = jax.vmap(lambda start: climb(log_density, start, longest))(grid[:, rows, heights.argmax(axis=1)[rows]].T)

    def log_integrand(points: list[Array]) -> Array:
        likelihood, prior = _terms_at_nodes(hypothesis, data, points, modes.place[modes.height.argmax()])
        finite, empty = jnp.isfinite(likelihood + prior), likelihood + prior == -jnp.inf
        return jnp.where(finite, b * jnp.where(finite, likelihood, 0) + prior, jnp.where(empty, -jnp.inf, jnp.nan))

    others = _other_peaks(log_density, highest(modes), settled, fixed)
    return integrate_around(log_integrand, modes, others, order * (4, 2, 1)[len(ranges) - 1])
