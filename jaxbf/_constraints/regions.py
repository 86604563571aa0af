"""The geometry of regions, each given by rows (a, c) as the set where every a·θ + c is positive."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from jaxbf._errors import InputError

_CANCELLED, _MOST_PIVOTS = 1e-12, 20_000


def restricted(rows: np.ndarray, equal: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the rows with the equalities substituted in, and an independent subset of the equalities.

    Return None if the equalities contradict each other.
    """
    work, kept = np.vstack([equal, rows]), []
    for at, row in enumerate(work[: len(equal)]):
        if not row[:-1].any():
            if row[-1]:
                return None
            continue
        pivot = abs(row[:-1]).argmax()
        later = at + 1 + np.flatnonzero(work[at + 1 :, pivot])
        work[later] = _difference(work[later], np.outer(work[later, pivot] / row[pivot], row))
        kept.append(at)
    return work[len(equal) :], equal[kept]


def _difference(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the difference, with an exact zero wherever only rounding is left."""
    return np.where(abs(one - other) <= _CANCELLED * abs(other), 0, one - other)


def independent(rows: np.ndarray) -> list[int]:
    """Return the indices of the first rows whose normals span the normals of all."""
    found = restricted(rows[:0, :], np.c_[rows[:, :-1], np.zeros(len(rows))])
    assert found is not None
    return [int(np.flatnonzero((rows[:, :-1] == row[:-1]).all(axis=1))[0]) for row in found[1]]


def comparisons(rows: np.ndarray) -> list[tuple[int, int]] | None:
    """Return the indices (greater, smaller) for each row, or None unless every row just compares two parameters."""
    normals = rows[:, :-1]
    if rows[:, -1].any() or ((normals != 0).sum(axis=1) != 2).any() or normals.sum(axis=1).any():
        return None
    return list(zip(normals.argmax(axis=1).tolist(), normals.argmin(axis=1).tolist(), strict=True))


def exceeds(pairs: Sequence[tuple[int, int]], size: int) -> np.ndarray:
    """Return the transitive closure of the (greater, smaller) pairs, as a boolean matrix."""
    reach = np.zeros((size, size), bool)
    for high, low in pairs:
        reach[high, low] = True
    for middle in {high for high, _ in pairs}:
        reach |= np.outer(reach[:, middle], reach[middle])
    return reach


def is_open(rows: np.ndarray) -> bool:
    """Return whether some point makes every row positive."""
    varies = rows[:, :-1].any(axis=1)
    if (rows[~varies, -1] <= 0).any():
        return False
    if (pairs := comparisons(rows := rows[varies])) is not None:
        return not exceeds(pairs, rows.shape[1] - 1).diagonal().any()
    return _is_feasible(rows[:, np.append(rows[:, :-1].any(axis=0), True)])


def _is_feasible(rows: np.ndarray) -> bool:
    """Return whether every row can exceed an infinitely small margin, by the simplex method with Bland's rule.

    Each step depends on signs alone. A solver with a tolerance would take a slope's bound of 5e-10 for zero when
    another parameter's bound is 5, so its answer would depend on the units.
    """
    # Each line gives one row's slack in terms of the columns' variables, then a constant and a multiple of the margin.
    size = rows.shape[1] - 1
    table, lines, columns = np.c_[rows, -np.ones(len(rows))], np.arange(len(rows)), np.full(size, -1)

    def exchange(line: int, column: int) -> None:
        solved = -table[line] / table[line, column]
        solved[column] = 1 / table[line, column]
        weights, table[:, column] = table[:, column].copy(), 0
        table[:] = _difference(table, -np.outer(weights, solved))
        table[line] = solved
        lines[line], columns[column] = columns[column], lines[line]

    # The parameters may take any value, so each is solved for, and its line is then ignored.
    for column in range(size):
        if (sizes := abs(table[:, column]) * (lines >= 0)).any():
            exchange(int(sizes.argmax()), column)
    for _ in range(_MOST_PIVOTS):
        (short,) = np.nonzero((lines >= 0) & (np.where(table[:, -2] != 0, table[:, -2], table[:, -1]) < 0))
        if not len(short):
            return True
        line = short[lines[short].argmin()]
        if not len(helpful := np.flatnonzero(table[line, :size] > 0)):
            return False
        exchange(line, helpful[columns[helpful].argmin()])
    raise InputError("The constraints are too intricate to tell whether they can all hold; use fewer inequalities.")


def share_a_point(rows: np.ndarray) -> bool:
    """Return whether some point makes every row zero."""
    return not rows[:, -1].any() or restricted(rows[:0], rows) is not None


def opposites(rows: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the pairs of rows that bound one quantity from both sides, scaled so that their normals cancel."""
    units = rows / abs(rows[:, :-1]).max(axis=1, keepdims=True, initial=0)
    return [pair for pair in itertools.combinations(units, 2) if not _difference(pair[0], -pair[1])[:-1].any()]


def is_same_plane(one: np.ndarray, other: np.ndarray) -> bool:
    """Return whether two rows are zero at the same points."""
    found = restricted(one[None], other[None])
    return found is not None and not found[0].any()


def essential(rows: np.ndarray) -> list[int]:
    """Return the indices of the rows of a non-empty region that the other rows do not imply."""
    kept = np.flatnonzero(rows[:, :-1].any(axis=1)).tolist()
    for at in reversed(kept[:]) if len(independent(rows)) < len(kept) else ():
        others = [other for other in kept if other != at]
        kept = kept if is_open(np.vstack([rows[others], -rows[at]])) else others
    return kept


def tidied(rows: np.ndarray) -> np.ndarray:
    """Return the essential rows, with independent ones first."""
    first = independent(rows := rows[essential(rows)])
    return rows[first + [at for at in range(len(rows)) if at not in first]]


def outside(regions: Sequence[np.ndarray], within: np.ndarray) -> Iterator[np.ndarray]:
    """Yield disjoint pieces of the part of ``within`` that lies outside all the regions.

    Adding up their probabilities keeps a small complement precise, where 1 − P would lose every digit.
    """
    regions = [rows for rows in regions if is_open(np.vstack([within, rows]))]
    if not regions:
        yield within
        return
    first, *others = regions
    for at in range(len(first)):
        if is_open(piece := np.vstack([within, first[:at], -first[at]])):
            yield from outside(others, tidied(piece))


def forests(rows: np.ndarray) -> Iterator[np.ndarray]:
    """Yield disjoint pieces of a region of comparisons, each without a cycle among them."""
    pairs, size = comparisons(rows) or [], rows.shape[1] - 1
    if len(independent(rows)) == len(rows):
        yield rows
        return
    # Settle the order of the two parameters that have the most neighbours in common.
    direct, reach = np.zeros((size, size)), exceeds(pairs, size)
    direct[tuple(np.transpose(pairs))] = 1
    while (leaves := (direct + direct.T).sum(axis=0) == 1).any():
        direct[leaves], direct[:, leaves] = 0, 0
    shared = (direct @ direct.T + direct.T @ direct) * ~(reach | reach.T | np.eye(size, dtype=bool))
    row = np.zeros(size + 1)
    row[list(np.unravel_index(shared.argmax(), shared.shape))] = 1, -1
    for side in (row, -row):
        yield from forests(tidied(np.vstack([rows, side])))


def flags(rows: np.ndarray, depth: int) -> list[tuple[int, ...]]:
    """Return the flags of a polyhedron, as tuples of row indices.

    With ``depth`` 1 they are the faces, with 2 each face with each of its edges, and with 3 also each end of that edge.
    """
    if depth == 0:
        return [()]
    found = []
    faces = essential(rows)
    rows = rows * np.isin(np.arange(len(rows)), faces)[:, None]
    for face in faces:
        on_face = restricted(rows, rows[[face]])
        assert on_face is not None
        found += [(face, *rest) for rest in flags(on_face[0], depth - 1)]
    return found
