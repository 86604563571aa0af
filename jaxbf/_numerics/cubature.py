"""Cubature in a few dimensions: Gauss–Hermite products around the modes, and adaptive Gauss–Legendre rules."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxbf._engine.gate import materialize
from jaxbf._engine.settings import EPSILON
from jaxbf._engine.sums import batch_max
from jaxbf._numerics.elementary import exp, log
from jaxbf._numerics.polyhedra import solve_positive
from jaxbf._numerics.rules import gauss_hermite, lower_order
from jaxbf._numerics.trapezoid import NOTHING, Value, or_nothing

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


class Cubature(NamedTuple):
    log_value: Array
    error: Array
    divergent: Array


class _Grid(NamedTuple):
    """A rule's log terms, and its nodes and weights along each axis, in w = asinh(distance)."""

    log_terms: Array
    w: Array
    weights: Array


def integrate_around(log_f: Callable[[list[Array]], Array], modes: Mode, others: Mode, order: int) -> Cubature:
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
    return Cubature(value, lax.stop_gradient(error), unbounded | (at_ends + lost > _UNDECAYED) | ~jnp.isfinite(value))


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


# Adaptive Gauss–Legendre cubature in up to two dimensions, for many integrands that are products of a few factors.
#
# The factors are evaluated once at each node. A matrix product then sums every product over a cell.

# Over a cell this thin along the first axis an integrand is linear, so any error that the rule finds is rounding noise.
THIN = 2.0**-20
# A cell whose error is below this fraction of the tolerance is settled: it is never split again.
_SETTLED = 1 / 16


class Factors(NamedTuple):
    """The factors of each integrand.

    Integrand (a, m) is the product of the factors ``left[a]`` and ``right[m]``. ``need`` weights its error when cells
    are chosen for splitting, so an integrand whose ``need`` is 0 causes no splits.
    """

    left: Any
    right: Any
    need: Any


class Refinement(NamedTuple):
    """The limits of the refinement: nodes per axis of a cell, most splits, and the target mean relative error."""

    nodes: int
    cells: int
    tolerance: float


@functools.cache
def _rule(count: int, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes in the unit cube, and rows of weights.

    The first row is the rule. Each further row gives a mix of the last two Legendre coefficients along one axis, which
    measures the error along it.
    """
    x, w = legendre.leggauss(count)
    index = np.indices((count,) * dimensions).reshape(dimensions, count**dimensions)
    weights, tail = (w[index] / 2).prod(axis=0), 2 * count * legendre.legvander(x, count - 1)[:, -2:] @ [0.8, 0.6]
    return (x[index] + 1) / 2, np.vstack([weights, weights * tail[index]])


def integrate_cells(
    log_f: Callable[[Array, Any], tuple[Array, Value]],
    inputs: Any,
    edges: list[Array],
    factors: Factors,
    refinement: Refinement,
) -> Value:
    """Return the log integral of each product of factors, with its error.

    ``log_f(nodes, inputs)`` gives the log of a factor that all products share, and a row for each other factor.
    ``edges`` cut each axis into the initial cells. The cells are chosen without gradient.
    """
    dimensions, count = len(edges), refinement.nodes
    nodes, weights = _rule(count, dimensions)

    @jax.jit
    def over_cell(cell: Array, inputs: Any) -> tuple[Array, ...]:
        """Return each product's log integral over one cell, and the measures of error that `_Sums` adds up."""
        widths = cell[1] - cell[0]
        common, rows = log_f(cell[0][:, None] + widths[:, None] * nodes, inputs)
        rows = Value(or_nothing(rows.log_value), *(jnp.broadcast_to(part, rows.log_value.shape) for part in rows[1:]))
        rows = rows._replace(log_value=materialize(rows.log_value))
        left, right = (jax.tree.map(lambda part, own=own: part[own].sum(axis=1), rows) for own in factors[:2])
        scaled = []
        for logs, errors, tail_mass in (left._replace(log_value=left.log_value + or_nothing(common)), right):
            terms = materialize(exp(logs - (top := lax.stop_gradient(logs.max(axis=1)))[:, None]))
            tail_mass = tail_mass + _at_ends(lax.stop_gradient(logs) <= NOTHING, cell, edges, count)
            whole, *weighted = lax.stop_gradient([(terms * part) @ weights[0] for part in (1, errors, tail_mass)])
            scaled.append((terms, top, *(part / whole for part in weighted)))
        sums = jnp.einsum("wan,mn->wam", weights[:, None] * scaled[0][0], scaled[1][0])
        top, inherited, tail_mass = (
            one[:, None] + other for one, other in zip(scaled[0][1:], scaled[1][1:], strict=True)
        )
        mass = jnp.where(counts := (sums[0] > 1e-280) & (top > NOTHING), sums[0], 1)
        ratio = lax.stop_gradient(abs(sums[1:]) / mass)
        log_mass = jnp.where(counts, top + log(mass) + jnp.log(widths).sum(), NOTHING)
        is_thin = (widths[:1] <= THIN).any() & (cell[0, :1] == 0).all()
        return (
            log_mass,
            jnp.minimum(3 * ratio * jnp.sqrt(ratio), 1),
            inherited,
            tail_mass,
            is_thin,
            ratio[:1].sum(axis=0),
        )

    shape, fixed = (len(factors.left), len(factors.right)), lax.stop_gradient(inputs)
    cells, used, sums = _refined(lambda cell: over_cell(cell, fixed), edges, factors.need * jnp.ones(shape), refinement)
    log_value = sums.top + log(sums.total)

    @jax.checkpoint
    def share(cell: Array) -> Array:
        log_mass = over_cell(cell, inputs)[0]
        return exp(jnp.minimum(log_mass - log_value, 1.0))

    def add(total: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        # Under vmap the loop runs while any member of the batch has cells left. The others evaluate their first cell
        # again, and discard the result.
        found = lax.cond(batch_max(row[1]), share, lambda _: 0 * total, jnp.where(row[1], row[0], cells[0]))
        return total + jnp.where(row[1], found, 0), None

    again = lax.scan(add, jnp.zeros(shape), (cells, np.arange(len(cells)) < used))[0]
    return Value(
        log_value + _only_slope(log(again)),
        sums.error / sums.total + 4 * sums.noise / jnp.maximum(sums.thin, 1e-300),
        sums.tail_mass / sums.total + (sums.top <= NOTHING),
    )


@jax.custom_jvp
def _only_slope(values: Array) -> Array:
    """Return zeros that have the derivatives of ``values``, so that the values are computed only for derivatives."""
    return jnp.zeros_like(values)


_only_slope.defjvps(lambda tangent, *_: tangent)


class _Sums(NamedTuple):
    """Running sums over the settled cells, in units of exp(top): the mass, and the mass times each error measure."""

    top: Array
    total: Array
    error: Array
    tail_mass: Array
    thin: Array
    noise: Array

    def with_cell(
        self, log_mass: Array, errors: Array, inherited: Any, tail_mass: Any, is_thin: Any, noise: Any
    ) -> "_Sums":
        top = jnp.maximum(self.top, log_mass)
        old, new = materialize((exp(self.top - top), exp(log_mass - top)))
        parts = 1, sum(errors) + inherited + tail_mass, tail_mass, is_thin, is_thin * noise
        return _Sums(top, *(old * so_far + new * part for so_far, part in zip(self[1:], parts, strict=True)))


def _at_ends(is_lost: Array, cell: Array, edges: list[Array], count: int) -> Any:
    """Return 1/(quadrature weight) at nodes next to a boundary or an overflow, and 0 elsewhere.

    It turns a node's mass into a density along that axis, which detects an integrand that has not decayed.
    """
    grid, found = is_lost.reshape(len(is_lost), *[count] * len(edges)), jnp.zeros(())
    for axis, own in enumerate(edges):
        lost = jnp.moveaxis(grid, axis + 1, -1)
        first, last = (
            jnp.broadcast_to(is_end, (*lost.shape[:-1], 1))
            for is_end in (cell[0, axis] == own[0], cell[1, axis] == own[-1])
        )
        beside = jnp.concatenate([first, lost[..., :-1]], -1) | jnp.concatenate([lost[..., 1:], last], -1)
        found += jnp.moveaxis(beside / (_rule(count, 1)[1][0] * (cell[1, axis] - cell[0, axis])), -1, axis + 1).reshape(
            is_lost.shape
        )
    return found


def _refined(
    over_cell: Callable[[Array], Any], edges: list[Array], need: Array, refinement: Refinement
) -> tuple[Array, Any, _Sums]:
    """Refine the cells, and return them (each as two corners), the number in use, and their sums.

    The worst cell is halved along its worst axis. One with a small error is settled at once: it joins the sums, and
    is never halved. The others are evaluated again when the halving ends.
    """
    empty = _Sums(jnp.full(need.shape, NOTHING), *jnp.zeros((5, *need.shape)))
    if not edges:
        return jnp.zeros((1, 2, 0)), 1, empty.with_cell(*over_cell(jnp.zeros((2, 0))))
    corners = [jnp.stack(jnp.meshgrid(*(own[part] for own in edges)), -1) for part in (slice(-1), slice(1, None))]
    first = jnp.stack(corners, -2).reshape(-1, 2, len(edges))
    # The middle comes first, since a cell's error is weighed against the largest mass so far.
    is_real = (first[:, 1] > first[:, 0]).all(axis=1)
    first = first[jnp.argsort(jnp.where(is_real, abs(first).sum(axis=(1, 2)), jnp.inf))]
    most = len(first) + refinement.cells

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        cells, errors, is_open, used, largest, sums = state
        # An error below zero marks a cell that waits to be evaluated.
        waits = is_open & (errors[:, 0] < 0)
        ends = ~waits.any() & ((jnp.maximum(errors, 0).sum() <= refinement.tolerance) | (used == most))
        worst, axis = jnp.divmod(jnp.where(is_open[:, None], errors, -1).argmax(), len(edges))
        middle, splits = cells[worst, :, axis].mean(), ~waits.any() & ~ends
        halved = cells.at[used].set(cells[worst].at[0, axis].set(middle)).at[worst, 1, axis].set(middle)
        cells, at = jnp.where(splits, halved, cells), jnp.where(waits.any(), waits.argmax(), worst)
        log_mass, relative, *_ = found = over_cell(cells[at])
        largest = jnp.maximum(largest, log_mass)
        weights = materialize(jnp.where(log_mass > NOTHING, need * exp(log_mass - largest), 0))
        error = jnp.nan_to_num((relative * weights).sum(axis=(1, 2)) / jnp.maximum(need.sum(), 1))
        settles = ends | (error.sum() <= _SETTLED * refinement.tolerance)
        sums = jax.tree.map(functools.partial(jnp.where, settles), sums.with_cell(*found), sums)
        is_open = is_open.at[at].set(~settles) | (splits & (np.arange(most) == used))
        return cells, errors.at[at].set(jnp.where(ends, errors[at], error)), is_open, used + splits, largest, sums

    start = (
        jnp.pad(first, ((0, refinement.cells), (0, 0), (0, 0))),
        jnp.full((most, len(edges)), -1.0),
        np.arange(most) < is_real.sum(),
        is_real.sum(),
        empty.top,
        empty,
    )
    cells, _, _, used, _, sums = lax.while_loop(lambda state: state[2].any(), step, start)
    return cells, used, sums
