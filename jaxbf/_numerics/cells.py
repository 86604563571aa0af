"""One adaptive Gauss–Legendre rule in up to two dimensions for many integrands, which are products of a few factors.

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

from jaxbf._engine.sums import batch_max
from jaxbf._numerics.elementary import exp, log
from jaxbf._numerics.lines import NOTHING, Value, or_nothing

# Over a cell this thin along the first axis an integrand is straight, and whatever else the rule finds is rounding.
THIN = 2.0**-20


class Factors(NamedTuple):
    """Product (a, m) has the factors ``left[a]`` and ``right[m]``. With a ``need`` of 0 it asks for no cells."""

    left: Any
    right: Any
    need: Any


class Refinement(NamedTuple):
    """The nodes on each axis of a cell, the most cells, and the mean relative error at which halving them ends."""

    nodes: int
    cells: int
    tolerance: float


@functools.cache
def _rule(count: int, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes in the unit cube, and rows of weights: the rule, and for each axis its last two Legendre coefficients."""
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
    """``log_f(nodes, inputs)`` gives the log of a factor that all products have, and a row for each of the others.

    ``edges`` cut each axis into the first cells. The cells are chosen without gradient.
    """
    dimensions, count = len(edges), refinement.nodes
    nodes, weights = _rule(count, dimensions)

    @jax.jit
    def over_cell(cell: Array, inputs: Any) -> tuple[Array, ...]:
        """Each product's log integral, its relative errors along each axis, those that it inherits, and its noise."""
        widths = cell[1] - cell[0]
        common, rows = log_f(cell[0][:, None] + widths[:, None] * nodes, inputs)
        rows = Value(or_nothing(rows.log_value), *(jnp.broadcast_to(part, rows.log_value.shape) for part in rows[1:]))
        left, right = (jax.tree.map(lambda part, own=own: part[own].sum(axis=1), rows) for own in factors[:2])
        scaled = []
        for logs, errors, undecayed in (left._replace(log_value=left.log_value + or_nothing(common)), right):
            terms = exp(logs - (top := lax.stop_gradient(logs.max(axis=1)))[:, None])
            shares = lax.stop_gradient(terms * weights[0] / (terms @ weights[0])[:, None])
            undecayed = undecayed + _at_ends(lax.stop_gradient(logs) <= NOTHING, cell, edges, count)
            scaled.append((terms, top, (shares * errors).sum(axis=1), (shares * undecayed).sum(axis=1)))
        sums = jnp.einsum("wan,mn->wam", weights[:, None] * scaled[0][0], scaled[1][0])
        top, inherited, undecayed = (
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
            undecayed,
            is_thin,
            ratio[:1].sum(axis=0),
        )

    shape = len(factors.left), len(factors.right)
    fixed = lax.stop_gradient(inputs)
    cells, used = _refined(lambda cell: over_cell(cell, fixed)[:2], edges, factors.need * jnp.ones(shape), refinement)

    @jax.checkpoint
    def add(state: tuple[Array, ...], cell: Array) -> tuple[Array, ...]:
        log_mass, errors, inherited, undecayed, is_thin, noise = over_cell(cell, inputs)
        top = lax.stop_gradient(jnp.maximum(state[0], log_mass))
        old, new = exp(state[0] - top), exp(log_mass - top)
        parts = 1, errors.sum(axis=0) + inherited + undecayed, undecayed, is_thin, is_thin * noise
        return top, *(old * so_far + new * part for so_far, part in zip(state[1:], parts, strict=True))

    def step(state: tuple[Array, ...], row: tuple[Array, Array]) -> tuple[Any, None]:
        # Under vmap all go on as long as any has cells, and the others repeat their first to no effect.
        added = lax.cond(batch_max(row[1]), add, lambda state, _: state, state, jnp.where(row[1], row[0], cells[0]))
        return jax.tree.map(functools.partial(jnp.where, row[1]), added, state), None

    start = jnp.full(shape, NOTHING), *jnp.zeros((5, *shape))
    top, total, error, undecayed, thin, noise = lax.scan(step, start, (cells, np.arange(len(cells)) < used))[0]
    return Value(
        top + log(total),
        *lax.stop_gradient(
            (error / total + 4 * noise / jnp.maximum(thin, 1e-300), undecayed / total + (top <= NOTHING))
        ),
    )


def _at_ends(is_lost: Array, cell: Array, edges: list[Array], count: int) -> Any:
    """For nodes beside an overflow or an end of the range, what turns their share into a density along that axis."""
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
) -> tuple[Array, Any]:
    """The cells, each as its two corners, and how many are in use. The worst is halved along its worst axis."""
    if not edges:
        return jnp.zeros((1, 2, 0)), 1
    corners = [jnp.stack(jnp.meshgrid(*(own[part] for own in edges)), -1) for part in (slice(-1), slice(1, None))]
    first = jnp.stack(corners, -2).reshape(-1, 2, len(edges))
    # The middle comes first, since a cell's error is weighed against the largest mass so far.
    is_real = (first[:, 1] > first[:, 0]).all(axis=1)
    first = first[jnp.argsort(jnp.where(is_real, abs(first).sum(axis=(1, 2)), jnp.inf))]
    most = len(first) + refinement.cells

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        cells, errors, used, largest = state
        # An error below zero marks a cell that waits to be evaluated.
        waits = (errors[:, 0] < 0) & (np.arange(most) < used)
        worst, axis = jnp.divmod(errors.argmax(), len(edges))
        middle, splits = cells[worst, :, axis].mean(), ~waits.any()
        halved = cells.at[used].set(cells[worst].at[0, axis].set(middle)).at[worst, 1, axis].set(middle)
        cells, at = jnp.where(splits, halved, cells), jnp.where(splits, worst, waits.argmax())
        log_mass, relative = over_cell(cells[at])
        largest = jnp.maximum(largest, log_mass)
        found = (relative * jnp.where(log_mass > NOTHING, need * exp(log_mass - largest), 0)).sum(
            axis=(1, 2)
        ) / jnp.maximum(need.sum(), 1)
        return cells, errors.at[at].set(jnp.nan_to_num(found)), used + splits, largest

    def goes_on(state: tuple[Any, ...]) -> Array:
        errors = jnp.where((np.arange(most) < state[2])[:, None], state[1], 0)
        return (errors < 0).any() | ((errors.sum() > refinement.tolerance) & (state[2] < most))

    start = (
        jnp.pad(first, ((0, refinement.cells), (0, 0), (0, 0))),
        jnp.full((most, len(edges)), -1.0),
        is_real.sum(),
        jnp.full(need.shape, NOTHING),
    )
    cells, _, used, _ = lax.while_loop(goes_on, step, start)
    return cells, used
