"""The posterior measure of linear hypotheses under a multivariate Student distribution.

It is the density of the equalities, times the probability of the inequalities given them.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._constraints import regions
from jaxbf._constraints.statements import Statement, Statements, blocks_of, forests_of
from jaxbf._engine.settings import EPSILON
from jaxbf._errors import InputError
from jaxbf._families.orderings import log_ordered_means, log_total, stacked_forests
from jaxbf._numerics.elementary import log, log1p
from jaxbf._numerics.matrices import orthogonalised
from jaxbf._numerics.polyhedra import Faces, log_cone, log_polyhedron, log_separated, log_sliced
from jaxbf._numerics.rules import Integral
from jaxbf._numerics.special import stirling_remainder

_EXACT = 3
# A cone with its apex at the centre has the same probability for any degrees of freedom. This value integrates easily.
_EASY = 400.0


class Coordinates(NamedTuple):
    """An affine map from standardised coefficients γ to the model's own.

    The coefficients are ``level``·``constant`` + ``origin`` + ``basis``·γ. ``level`` is the offset of the data. It is
    stored separately, so that it drops out of a contrast exactly.
    """

    level: Any
    constant: Any
    origin: Any
    basis: Any

    def sizes(self, rows: Any) -> Array:
        return lax.stop_gradient(abs(rows[..., :-1] @ self.basis).max(axis=-1))

    def rows(self, rows: Any) -> tuple[Array, Array]:
        """Return the constraints as normals and offsets in γ, divided by `sizes` so that nothing overflows."""
        a, c = rows[..., :-1], rows[..., -1]
        share, normals = a @ self.constant, a @ self.basis
        share = jnp.where(abs(share) > 8 * EPSILON * (abs(a) @ self.constant), share, 0)
        size = self.sizes(rows)
        return normals / size[..., None], ((share * self.level + c) + a @ self.origin) / size


class Student(NamedTuple):
    """A multivariate Student distribution, γ = ``centre`` + ``root``·T.

    T has a density proportional to (1 + |T|²)^(−(freedom + K)/2). Any batch axes come last.
    """

    centre: Any
    root: Any
    freedom: Any

    def standardised(self, normals: Array, offsets: Array) -> tuple[Array, Array]:
        """Return the constraints in terms of T: their normals, and their offsets as a column."""
        offsets = offsets.reshape(-1, *[1] * (self.centre.ndim - 1)) + jnp.tensordot(normals, self.centre, 1)
        return jnp.tensordot(normals, self.root, 1), offsets[:, None]


def from_whitener(whitener: Array, freedom: Any) -> Student:
    """Return the coefficients' distribution, given the upper triangular matrix that orthonormalises [X y]."""
    return Student(-whitener[:-1, -1] / whitener[-1, -1], whitener[:-1, :-1] / whitener[-1, -1], freedom)


def log_constant(count: Any, freedom: Any) -> Array:
    """Return the log normalising constant of the Student density of ``count`` equalities.

    The Γ functions are in Stirling's form, so a large n loses no digits.
    """
    p, half = jnp.asarray(freedom / 2, float), count / 2
    remainders = stirling_remainder(p + half) - stirling_remainder(p)
    return (p - 0.5) * log1p(half / p) + half * (log((p + half) / math.pi) - 1) + remainders


def distances(statements: Statements, coordinates: Coordinates, student: Student) -> tuple[Array, Array]:
    """Return the log volume factor of each hypothesis's equalities, and their squared distance from the centre."""

    def one(rows: Array) -> tuple[Array, Array]:
        found = orthogonalised(*student.standardised(*coordinates.rows(rows)), len(rows))
        return log(found.pivots).sum(axis=0) + log(coordinates.sizes(rows)).sum(), (found.carried[:, 0] ** 2).sum(
            axis=0
        )

    counts = np.array([len(statement.equal) for statement in statements])
    found = (jnp.zeros((len(counts), *student.centre.shape[1:])),) * 2
    for count in np.unique(counts[counts > 0]):
        (own,) = np.nonzero(counts == count)
        parts = jax.vmap(one)(jnp.asarray(np.stack([statements[at].equal for at in own])))
        found = tuple(whole.at[own].set(part) for whole, part in zip(found, parts, strict=True))  # type: ignore[assignment]
    return found


def log_densities(statements: Statements, coordinates: Coordinates, student: Student, centred: bool = False) -> Array:
    log_volume, distance = distances(statements, coordinates, student)
    counts = np.array([len(one.equal) for one in statements], float).reshape(-1, *[1] * (student.centre.ndim - 1))
    fit = 0 if centred else 0.5 * (student.freedom + counts) * log1p(distance)
    return log_constant(counts, student.freedom) - log_volume - fit


def log_measures(
    statements: Statements, coordinates: Coordinates, student: Student, order: int, centred: bool, independent: bool
) -> Integral:
    """Return the log measure of each hypothesis, relative to the unconstrained one.

    If ``centred``, the distribution is first moved to a point on all the boundaries. ``independent`` says that the
    basis and the root are diagonal.
    """
    value = log_densities(statements, coordinates, student, centred)
    error = 64 * EPSILON * (8 + len(student.centre) + abs(value))
    if not statements.is_ordered:
        return Integral(value, error)
    owners, parts = [], []
    for kind, pieces in _sorted_pieces(statements, independent).items():
        owners += [piece[0] for piece in pieces]
        if kind == "forest":
            function: Callable[..., Integral] = functools.partial(_log_forest, coordinates, student, order, centred)
            inputs: Any = (
                stacked_forests([piece[1] for piece in pieces]),
                *(np.array([piece[at] for piece in pieces]) for at in (2, 3)),
            )
        else:
            function = functools.partial(_log_region, coordinates, student, order, centred, *kind[:2])  # type: ignore[index]
            inputs = jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *(piece[1:] for piece in pieces))
        is_cheap = kind != "forest" and kind[1] <= _EXACT  # type: ignore[index]
        parts.append(jax.vmap(function)(*inputs) if is_cheap else lax.map(lambda own, f=function: f(*own), inputs))
    total = log_total(owners, Integral(*map(jnp.concatenate, zip(*parts, strict=True))), len(statements))
    return Integral(value + total.log_value, error + total.error)


@functools.lru_cache(maxsize=64)
def _sorted_pieces(statements: Statements, independent: bool) -> dict[Hashable, list[tuple[Any, ...]]]:
    """Group the pieces by shape, since pieces of one shape share compiled code.

    Each entry is the index of the piece's hypothesis, followed by its inputs.
    """
    kinds = defaultdict(list)
    for owner, statement in enumerate(statements):
        for kind, *inputs in _pieces(statement, independent) if statement.is_ordered else ():
            kinds[kind].append((owner, *inputs))
    return kinds


def _pieces(statement: Statement, independent: bool) -> Iterator[tuple[Any, ...]]:
    blocks, count = blocks_of(statement) if independent else None, len(statement.equal)
    rest = list(statement.pieces)
    # Four independent inequalities are quicker to integrate by slices.
    long = [
        blocks is not None
        and len(rows) > _EXACT + 1
        and len(regions.independent(rows)) > _EXACT
        and regions.comparisons(rows)
        for rows in rest
    ]
    try:
        forests = forests_of(statement, [rows for rows, is_long in zip(rest, long, strict=True) if is_long])
    except InputError:
        pass  # With too many forests, the regions are integrated whole below.
    else:
        yield from (("forest", pairs, blocks, count) for pairs in forests)
        rest = [rows for rows, is_long in zip(rest, long, strict=True) if not is_long]
    for rows in rest:
        rank = len(regions.independent(rows))
        faces = _faces(rows, rank)
        yield (count, rank, len(rows), *map(len, faces)), np.vstack([statement.equal, rows]), faces


def _faces(rows: np.ndarray, rank: int) -> Faces:
    edges = regions.flags(rows, 2) if 2 <= rank <= _EXACT else []
    ends = [(edges.index(flag[:2]), edges.index(flag[::2])) for flag in (regions.flags(rows, 3) if rank == 3 else ())]
    return Faces(*(np.array(part, int).reshape(-1, 2) for part in (edges, ends)))


def _log_region(
    coordinates: Coordinates,
    student: Student,
    order: int,
    centred: bool,
    count: int,
    rank: int,
    rows: Array,
    faces: Faces,
) -> Integral:
    given = orthogonalised(*student.standardised(*coordinates.rows(rows)), count)
    normals = orthogonalised(given.rest[count:], given.carried[count:], rank).lower
    offsets = given.carried[count:, 0] * lax.rsqrt(1 + (given.carried[:count] ** 2).sum())
    offsets, freedom = (jnp.zeros_like(offsets), jnp.array(_EASY)) if centred else (offsets, student.freedom + count)
    if rank == len(normals) == _EXACT + 1:
        return log_sliced(normals, offsets, _faces(np.eye(_EXACT, _EXACT + 1), _EXACT), freedom, order)
    if rank > _EXACT:
        return log_separated(normals, offsets, freedom, order)
    return (
        log_cone(normals)
        if centred and len(normals) == rank
        else log_polyhedron(normals, offsets, faces, freedom, order)
    )


def _log_forest(
    coordinates: Coordinates, student: Student, order: int, centred: bool, forest: Any, blocks: Array, count: Array
) -> Integral:
    scale = jnp.diag(coordinates.basis)
    unit = lax.stop_gradient(abs(scale).max())
    own, precision = (
        (coordinates.origin + scale * student.centre) / unit,
        (scale / unit * jnp.diag(student.root)) ** -2.0,
    )
    centre = blocks @ (precision * own) / (blocks @ precision)
    spread = 1.0 if centred else 1 + precision @ (own - centre) ** 2
    return log_ordered_means(
        forest, centre, jnp.sqrt(spread / (blocks @ precision)), None if centred else student.freedom + count, order
    )
