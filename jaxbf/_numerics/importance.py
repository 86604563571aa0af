"""Integrals in a few dozen dimensions over the logs of variances, by importance sampling on fixed points.

The integrand has one peak. On each axis it falls double-exponentially to the left and exponentially to the right, as
the log of an inverse gamma variable does. The proposal has margins of that shape, joined by a normal copula, and takes
its place and its covariance from Newton's method. Its points are a lattice under fixed random shifts, so the result is
deterministic, and the spread over the shifts gives its error.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.layout import power_of_two
from jaxbf._numerics.elementary import exp, log
from jaxbf._numerics.matrices import cholesky, diagonal
from jaxbf._numerics.polyhedra import lattice
from jaxbf._numerics.rules import Integral

_SHIFTS, _PILOTS, _STANDARD_ERRORS = 16, 2, 5
_NEWTON_STEPS, _DIFFERENCE = 10, 0.02
# Operations that take a CPU core a second or two. Integrands that would need more get fewer points.
_BUDGET = 1 << 32


def standard_points(dimensions: int, order: int, cost: float) -> Array:
    """Return normal quantiles of the lattices, by shift, dimension and point. ``cost`` is the operations for each."""
    least = max(power_of_two(order**2 // 32), 16)
    wanted = least << min(2 * dimensions // 3, 4) * (order > 64)
    points = max(min(wanted, power_of_two(int(_BUDGET * least / (512 * _SHIFTS * cost)))), least // 2)
    shifts = np.random.RandomState(0).random_sample((_SHIFTS, dimensions, 1))
    # The barrier keeps the compiler from computing the quantiles itself, which it does slowly.
    return materialize(
        jax.scipy.special.ndtri((lax.optimization_barrier(lattice(points, dimensions))[None] + shifts) % 1)
    )


def integrate_scales(log_f: Callable[[Array], Array], start: Array, used: Array, normals: Array) -> Integral:
    """Return log ∫ exp(log_f) over the axes that are ``used``. It must not depend on the others.

    ``log_f`` takes points as the columns of a matrix. The search begins at ``start``, which should lie beyond the peak.
    """
    mode, root, distance = _peak(log_f, start, used)
    # A proposal that is wider than the peak makes the weights fall off in its tails. Each dimension pays for that.
    wider, both, identity = 1 + jnp.minimum(1.0 / used.sum(), 0.5), used[:, None] & used[None], np.eye(len(start))

    @jax.checkpoint
    def at_shift(proposal: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (centre, root), (z, is_pilot) = proposal, row
        step, log_slope = _skewed(materialize(centre[:, None] + root @ z))
        log_weight = jnp.where(used[:, None], 0.5 * z * z + log_slope, 0).sum(axis=0)
        logs = materialize(log_f(materialize(mode[:, None] + step)) + log_weight)
        total = jax.nn.logsumexp(logs)

        # A pilot moves the proposal to the integrand's moments, as far as its effective sample size allows.
        shares = lax.stop_gradient(exp(logs - total))
        trust, mean = is_pilot / (1 + 4 * used.sum() * shares @ shares), jnp.where(used, z @ shares, 0)
        covariance = jnp.where(both, wider**2 * ((z * shares[None]) @ z.T - jnp.outer(mean, mean)), identity)
        moved = centre + trust * root @ mean, root @ cholesky(identity + trust * (covariance - identity)).root
        return moved, total + jnp.where(used, jnp.log(math.sqrt(2 * math.pi) * diagonal(root)), 0).sum()

    rows: Any = normals, np.arange(len(normals)) < _PILOTS
    logs = lax.scan(at_shift, (jnp.zeros(len(start)), wider * root), rows)[1][_PILOTS:]
    value = jax.nn.logsumexp(logs) - math.log(len(logs))
    error = _STANDARD_ERRORS * jnp.exp(logs - value).std(ddof=1) / math.sqrt(len(logs))
    # Points that are far from the peak can agree with each other and all be wrong.
    error = jnp.where(distance < 1, error, error + distance)
    return Integral(value - math.log(normals.shape[2]), lax.stop_gradient(error))


def _skewed(w: Array) -> tuple[Array, Array]:
    """Return the map that takes a normal variable nearly to the log of an inverse gamma one, and its log slope."""
    hypot = jnp.sqrt(1 + w * w / 4)
    t = materialize(jnp.where(w > 0, hypot + w / 2, 1 / (hypot - w / 2)))
    share = t * t / (t * t + 2)
    return 2 * log(t) + 0.5 * w * w * share, log(1 / hypot + w * share * (1 + w * (1 - share) / (2 * hypot)))


def _peak(log_f: Callable[[Array], Array], start: Array, used: Array) -> tuple[Array, Array, Array]:
    """Return the peak, a triangular root of the covariance there, and the last step's squared length in that metric."""
    size, both = len(start), used[:, None] & used[None]
    one, other = np.triu_indices(size, 1)
    axes, pair = np.eye(size), np.zeros((size, size), int)
    stencil = _DIFFERENCE * np.hstack([np.zeros((size, 1)), axes, -axes, axes[:, one] + axes[:, other]])
    pair[one, other] = pair[other, one] = 1 + 2 * size + np.arange(len(one))

    def newton(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values = lax.stop_gradient(log_f(materialize(state[0][:, None] + stencil)))
        up, down = values[1 : size + 1] - values[0], values[size + 1 : 2 * size + 1] - values[0]
        slope = jnp.where(used, (up - down) / (2 * _DIFFERENCE), 0)
        own = jnp.where(used, jnp.maximum(abs(up + down) / _DIFFERENCE**2, 0.003 * (1 + abs(slope))), 1)
        mixed = jnp.where(both, (up[:, None] + up[None] - (values[pair] - values[0])) / _DIFFERENCE**2, 0)
        # The reversed order gives a root of the inverse that is lower triangular.
        found = cholesky(jnp.where(axes > 0, own[:, None], mixed)[::-1, ::-1])
        root = jnp.where(found.least > 0.01, found.whitener[::-1, ::-1], axes * lax.rsqrt(own)[None])
        step = root @ (scaled := slope @ root)
        # For the log of an inverse gamma variable, this step reaches the peak at once.
        return state[0] - jnp.log1p(-jnp.minimum(step, 0.85)), root, scaled @ scaled

    return lax.stop_gradient(lax.fori_loop(0, _NEWTON_STEPS, newton, (lax.stop_gradient(start), axes, jnp.zeros(()))))
