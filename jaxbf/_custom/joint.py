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
from jaxbf._numerics.polyhedra import solve_positive
from jaxbf._numerics.rules import gauss_hermite, lower_order
from jaxbf._numerics.student_product import survey
from jaxbf._protocol.mathematics import Marginals

# Product Gauss–Hermite rules around the modes of a log density, in up to three dimensions.

_MOST_STEPS = 60
# Bounds on the gain in log density that a Newton step predicts. The search stops below the first, and counts as
# converged below the second.
_DONE, _CONVERGED = 1e-6, 1e-2


class Mode(NamedTuple):
    """The result of a mode search.

    ``curvature`` is minus the Hessian. ``converged`` is false if the search ended on a slope, a ridge or a kink.
    """

    place: Array
    height: Array
    curvature: Array
    converged: Array


def highest(modes: Mode) -> Mode:
    """Return the highest of several searches' results, among those that converged."""
    return jax.tree.map(lambda leaf: leaf[jnp.argmax(jnp.where(modes.converged, modes.height, -jnp.inf))], modes)


def climb(log_f: Callable[[Array], Array], start: Array, longest_step: Array) -> Mode:
    """Search for a mode of ``log_f`` from ``start``.

    ``longest_step`` bounds a step in each coordinate, which matters where the density has little curvature.
    """
    import optax

    def loss(place: Array) -> Array:
        value = -log_f(place)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def with_slope(place: Array) -> tuple[Array, tuple[Array, Array]]:
        slope, value = jax.jacfwd(lambda place: (loss(place),) * 2, has_aux=True)(place)
        return slope, (value, slope)

    search = optax.scale_by_backtracking_linesearch(max_backtracking_steps=30, decrease_factor=0.5, increase_factor=4)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        number, place, search_state, _, _ = state
        curvature, (value, slope) = jax.jacfwd(with_slope, has_aux=True)(place)
        scale = jnp.maximum(jnp.sqrt(abs(jnp.diag(curvature))), jnp.sqrt(abs(slope) / longest_step) + 1e-150)
        lower = jnp.linalg.cholesky(curvature / jnp.outer(scale, scale))
        is_peak = jnp.isfinite(lower).all()
        direction = -jnp.where(is_peak, jax.scipy.linalg.cho_solve((lower, True), slope / scale), slope / scale) / scale
        gain = jnp.where(is_peak, -0.5 * slope @ direction, jnp.inf)
        # Where the density only levels off, the gain vanishes but the steps stay long.
        mode = Mode(place, -value, curvature, (gain < _CONVERGED) & (abs(direction) < 0.1 * longest_step).all())
        direction = direction / jnp.maximum(1, (abs(direction) / longest_step).max())
        update, search_state = search.update(direction, search_state, place, value=value, grad=slope, value_fn=loss)
        moved = optax.apply_updates(place, update)
        stop = (gain < _DONE) | ~jnp.isfinite(moved).all() | (moved == place).all()
        return number + 1, moved, search_state, mode, stop

    blank = Mode(start, jnp.zeros(()), jnp.eye(len(start)), jnp.array(False))
    first = (0, start, search.init(start), blank, jnp.array(False))
    mode = lax.while_loop(lambda state: (state[0] < _MOST_STEPS) & ~state[4], step, first)[3]
    # A search that nears a singularity can stall in rounding noise. Nearby points tell that from a smooth peak.
    nearby = mode.place + np.array([[-1.0], [-0.1], [0.1], [1.0]]) * lax.rsqrt(jnp.diag(mode.curvature)) / 64
    smooth = (abs(jax.vmap(log_f)(nearby) - mode.height) < _CONVERGED).all()
    return mode._replace(converged=mode.converged & smooth)


# The map is linear over about this many standard deviations.
_LINEAR = 1.5
_PILOT_ORDER, _WIDEST = 14, 14.0
# The integrand is judged not to decay if it is still this high at the ends of the rule, relative to its integral.
_UNDECAYED = 0.04


class _Grid(NamedTuple):
    """A rule's log terms, and its nodes and weights along each axis, in w = asinh(distance)."""

    log_terms: Array
    w: Array
    weights: Array


def integrate_around(log_f: Callable[[list[Array]], Array], modes: Mode, others: Mode, order: int) -> Marginals:
    """Return the log integral of exp(log_f), its error, and whether it seems to diverge.

    ``log_f`` takes a list of coordinates that broadcast, and gives NaN where it cannot be computed. ``modes`` are the
    results of mode searches from several starts. The rule is centred on the highest. ``others`` are further peaks,
    known only roughly. Any peak that the nodes may miss counts as error.
    """
    best = highest(modes)
    # A search that did not converge, yet got higher than every mode, is heading for a singularity.
    unbounded = ~best.converged | (modes.height > best.height + 0.5).any()
    dimensions = len(best.place)
    axes = _axes(jnp.where(best.converged, best.curvature, jnp.eye(dimensions)))

    def grid(low: Array, high: Array, order: int) -> _Grid:
        rule = gauss_hermite(order)
        half = (high - low)[:, None] / 2
        w = low[:, None] + half * (1 + rule.nodes / rule.nodes[-1])[None]
        weights = half * (np.exp(rule.log_weights) / rule.nodes[-1])[None]
        z, log_weights = (jnp.meshgrid(*jnp.sinh(w), indexing="ij", sparse=True), jnp.log(weights * jnp.cosh(w)))
        points = [best.place[i] + sum(axes[i, j] * z[j] for j in range(i + 1)) for i in range(dimensions)]
        log_weight = sum(jnp.meshgrid(*log_weights, indexing="ij", sparse=True)) + jnp.log(jnp.diag(axes)).sum()
        return _Grid(log_f(points) + log_weight, w, weights)

    widest = jnp.full(dimensions, _WIDEST)
    low, high = _ends(lax.stop_gradient(grid(-widest, widest, _PILOT_ORDER)), order)
    main, check = grid(low, high, order), grid(low, high, lower_order(order))
    value, other = (jax.nn.logsumexp(jnp.where(jnp.isnan(g.log_terms), -jnp.inf, g.log_terms)) for g in (main, check))

    shares = lax.stop_gradient(jnp.exp(main.log_terms - value))
    density = _margins(shares) / main.weights
    at_ends, lost = density[:, np.array([0, -1])].sum(), _beside_gaps(shares)
    peaks = jax.tree.map(lambda *parts: jnp.concatenate(parts), modes, others)
    missed = _unresolved(peaks, best, axes, low, high, order, lax.stop_gradient(value))
    error = 2 * abs(value - other) + 4 * at_ends + 4 * lost + jnp.log1p(4 * missed) + 64 * EPSILON * (8 + abs(value))
    return Marginals(value, lax.stop_gradient(error), unbounded | (at_ends + lost > _UNDECAYED) | ~jnp.isfinite(value))


def _axes(curvature: Array) -> Array:
    """Return a scaled Cholesky factor of the covariance, with weak correlations dropped.

    Ignoring them does no harm near the mode, while keeping them would shear the long tail of one coordinate across the
    others.
    """
    scale = jnp.sqrt(jnp.diag(curvature))
    lower = (
        jnp.linalg.cholesky(solve_positive(curvature / jnp.outer(scale, scale), jnp.eye(len(scale)))) / scale[:, None]
    )
    return _LINEAR * jnp.where(abs(lower) >= jnp.diag(lower)[:, None], lower, 0)


def _margins(shares: Array) -> Array:
    axes = range(shares.ndim)
    return jnp.stack([jnp.nansum(shares, tuple(other for other in axes if other != axis)) for axis in axes])


def _ends(pilot: _Grid, order: int) -> tuple[Array, Array]:
    """Return the limits on each axis: the first pilot nodes beyond all the mass that this order can resolve."""
    margins = _margins(jnp.exp(pilot.log_terms - jnp.nanmax(pilot.log_terms)))
    matters = margins > 10 ** -min(order / 6, 13)
    matters = matters | jnp.pad(matters[:, 1:], ((0, 0), (0, 1))) | jnp.pad(matters[:, :-1], ((0, 0), (1, 0)))
    return jnp.where(matters, pilot.w, -2.0).min(axis=1), jnp.where(matters, pilot.w, 2.0).max(axis=1)


def _beside_gaps(shares: Array) -> Array:
    """Return the mass next to nodes where the integrand is NaN, as an estimate of the mass that is lost there."""
    gaps = jnp.isnan(shares)
    beside = sum(jnp.roll(gaps, side, axis) for axis in range(shares.ndim) for side in (1, -1)) > 0
    return jnp.where(beside & ~gaps, shares, 0).sum()


def _unresolved(modes: Mode, best: Mode, axes: Array, low: Array, high: Array, order: int, log_total: Array) -> Array:
    """Return the share of the integral in other modes that could lie between or beyond the nodes."""

    def share(mode: Mode) -> Array:
        z = jax.scipy.linalg.solve_triangular(axes, mode.place - best.place, lower=True)
        spacing = (high - low) / order * jnp.hypot(1, z) * jnp.sqrt(jnp.diag(axes.T @ mode.curvature @ axes))
        outside = (jnp.arcsinh(z) < low) | (jnp.arcsinh(z) > high)
        log_mass = (
            mode.height
            + 0.5 * len(z) * np.log(2 * np.pi)
            - jnp.log(jnp.diag(jnp.linalg.cholesky(mode.curvature))).sum()
        )
        hidden = mode.converged & (abs(z).max() > 1) & (outside | (spacing > 1.2)).any()
        return jnp.where(hidden, jnp.exp(jnp.minimum(log_mass - log_total, 600.0)), 0)

    return jax.vmap(share)(modes).sum()


# The integrand of a hypothesis, and the starts of the searches for its modes.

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


def log_marginal(hypothesis: Densities, data: Observations, b: Array, order: int) -> Marginals:
    """Return log ∫ L^b π. Hypotheses with fewer than three parameters get more nodes, which cost little there."""
    ranges = hypothesis.ranges
    if not ranges:
        value = b * _terms(hypothesis, data, [])[0]
        return Marginals(value, 64 * EPSILON * abs(value), jnp.array(False))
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
