"""Adaptive Gauss–Legendre cubature in up to two dimensions, for many integrands that are products of a few factors.

The factors are evaluated once at each node. A matrix product then sums every product over a cell.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxbf._engine.gate import materialize
from jaxbf._engine.sums import batch_max
from jaxbf._numerics.elementary import exp, log
from jaxbf._numerics.trapezoid import NOTHING, Value, or_nothing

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
    count: int,
    most_splits: int,
    tolerance: float,
) -> Value:
    """Return the log integral of each product of factors, with its error.

    ``log_f(nodes, inputs)`` gives the log of a factor that all products share, and a row for each other factor.
    ``edges`` cut each axis into the initial cells. The cells are chosen without gradient. Each has ``count`` nodes
    per axis, and they are split at most ``most_splits`` times, until the mean relative error meets the ``tolerance``.
    """
    nodes, weights = _rule(count, len(edges))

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
    need = factors.need * jnp.ones(shape)
    cells, used, sums = _refined(lambda cell: over_cell(cell, fixed), edges, need, most_splits, tolerance)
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
    over_cell: Callable[[Array], Any], edges: list[Array], need: Array, most_splits: int, tolerance: float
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
    most = len(first) + most_splits

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        cells, errors, is_open, used, largest, sums = state
        # An error below zero marks a cell that waits to be evaluated.
        waits = is_open & (errors[:, 0] < 0)
        ends = ~waits.any() & ((jnp.maximum(errors, 0).sum() <= tolerance) | (used == most))
        worst, axis = jnp.divmod(jnp.where(is_open[:, None], errors, -1).argmax(), len(edges))
        middle, splits = cells[worst, :, axis].mean(), ~waits.any() & ~ends
        halved = cells.at[used].set(cells[worst].at[0, axis].set(middle)).at[worst, 1, axis].set(middle)
        cells, at = jnp.where(splits, halved, cells), jnp.where(waits.any(), waits.argmax(), worst)
        log_mass, relative, *_ = found = over_cell(cells[at])
        largest = jnp.maximum(largest, log_mass)
        weights = materialize(jnp.where(log_mass > NOTHING, need * exp(log_mass - largest), 0))
        error = jnp.nan_to_num((relative * weights).sum(axis=(1, 2)) / jnp.maximum(need.sum(), 1))
        settles = ends | (error.sum() <= _SETTLED * tolerance)
        sums = jax.tree.map(functools.partial(jnp.where, settles), sums.with_cell(*found), sums)
        is_open = is_open.at[at].set(~settles) | (splits & (np.arange(most) == used))
        return cells, errors.at[at].set(jnp.where(ends, errors[at], error)), is_open, used + splits, largest, sums

    start = (
        jnp.pad(first, ((0, most_splits), (0, 0), (0, 0))),
        jnp.full((most, len(edges)), -1.0),
        np.arange(most) < is_real.sum(),
        is_real.sum(),
        empty.top,
        empty,
    )
    cells, _, _, used, _, sums = lax.while_loop(lambda state: state[2].any(), step, start)
    return cells, used, sums
