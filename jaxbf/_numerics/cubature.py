"""Product Gauss–Hermite rules around a mode, under a sinh map on each axis, in up to three dimensions."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.precision import EPSILON
from jaxbf._numerics.maps import lower_order
from jaxbf._numerics.modes import Mode, highest
from jaxbf._numerics.projection import solve_positive
from jaxbf._numerics.rules import gauss_hermite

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
