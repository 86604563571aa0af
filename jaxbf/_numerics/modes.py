"""The modes of a log density in up to three dimensions, by Newton directions and optax's line search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
