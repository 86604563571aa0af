"""The geometry of regions, each given by rows (a, c) as the set where every a·θ + c is positive."""

from collections.abc import Iterator, Sequence

import numpy as np

_CANCELLED, _THIN = 1e-12, 1e-9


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
        change = np.outer(work[later, pivot] / row[pivot], row)
        work[later] = np.where(abs(work[later] - change) <= _CANCELLED * abs(change), 0, work[later] - change)
        kept.append(at)
    return work[len(equal) :], equal[kept]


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
    if len(independent(rows)) == len(rows):
        return True
    from scipy.optimize import linprog

    normals, offsets = _about_the_middle(rows)
    # The largest margin by which all can be positive, in the unit of the offsets.
    offsets, size = offsets / (abs(offsets).max() or 1), normals.shape[1]
    found = linprog(
        np.r_[np.zeros(size), -1], np.c_[-normals, np.ones(len(rows))], offsets, bounds=[(None, None)] * size + [(0, 1)]
    )
    return bool(found.success and -found.fun > _THIN)


def share_a_point(rows: np.ndarray) -> bool:
    """Return whether some point makes every row zero."""
    return not rows[:, -1].any() or not _about_the_middle(rows)[1].any()


def _about_the_middle(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return scaled normals, and the offsets from the point that comes nearest to all the boundaries."""
    normals = rows[:, :-1][:, rows[:, :-1].any(axis=0)]
    normals = normals / abs(normals).max(axis=0)
    sizes = abs(normals).max(axis=1)
    normals, offsets = normals / sizes[:, None], rows[:, -1] / sizes
    rest = offsets - normals @ np.linalg.lstsq(normals, offsets)[0]
    return normals, rest * (abs(rest).max() > 1e-13 * abs(offsets).max())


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
