"""Whether a regression's likelihood has a maximum, by the linear programme of Albert and Anderson (1984).

It has none if the coefficients can move in a direction that lowers no row's likelihood and raises some. An optimiser
cannot tell, since it stops once the likelihood is flat. Each function returns such a direction, or None.
"""

import numpy as np

# A direction for all the rows is one for a part of them too, so a part of this size can clear the data cheaply.
_FIRST_ROWS = 2000


def of_outcomes(x: np.ndarray, share: np.ndarray) -> np.ndarray | None:
    """Return the direction for successes and failures, given each row's share of successes."""
    return _direction(np.vstack([x[share >= 1], -x[share <= 0]]), x[(share > 0) & (share < 1)])


def of_counts(x: np.ndarray, counts: np.ndarray) -> np.ndarray | None:
    return _direction(-x[counts == 0], x[counts > 0])


def of_grades(x: np.ndarray, grade: np.ndarray) -> np.ndarray | None:
    """Return the direction of the slopes for ordered outcomes 0, 1, …, whose thresholds move too."""
    cuts = np.eye(top := grade.max())
    below, above = grade < top, grade > 0
    rows = np.vstack([np.c_[-x[below], cuts[grade[below]]], np.c_[x[above], -cuts[grade[above] - 1]]])
    found = _direction(rows, rows[:0])
    return None if found is None else found[: x.shape[1]]


def of_categories(x: np.ndarray, category: np.ndarray) -> np.ndarray | None:
    """Return the direction for unordered outcomes 0, 1, …, with the coefficients of each but the first in turn."""
    unit = np.eye(category.max() + 1)[:, 1:]
    gaps = (unit[category][:, None] - unit[None])[np.arange(len(unit)) != category[:, None]]
    rows = (gaps[:, :, None] * np.repeat(x, len(unit) - 1, axis=0)[:, None]).reshape(len(gaps), -1)
    return _direction(rows, rows[:0])


def _direction(rising: np.ndarray, fixed: np.ndarray) -> np.ndarray | None:
    """Return a d with rising·d >= 0, not all 0, and fixed·d = 0."""
    from scipy import optimize

    if not len(rising):
        return None
    scale = np.maximum(abs(np.vstack([rising, fixed])).max(axis=0), 1e-300)
    _, values, vectors = np.linalg.svd(np.vstack([rising, fixed]) / scale, full_matrices=False)
    # In orthonormal columns, the tolerances do not depend on the predictors' units or offsets.
    is_used = values > 1e-11 * values[0]
    back = (vectors[is_used].T / values[is_used]) / scale[:, None] * np.sqrt(len(rising) + len(fixed))
    for step in dict.fromkeys([max((len(rising) + len(fixed)) // _FIRST_ROWS, 1), 1]):
        up, held = (np.unique(rows[::step], axis=0) @ back for rows in (rising, fixed))
        found = optimize.linprog(-up.sum(axis=0), -up, np.zeros(len(up)), held, np.zeros(len(held)), (-1, 1))
        is_complete = step == 1 or np.linalg.matrix_rank(np.vstack([up, held]), 1e-8) == back.shape[1]
        if not found.success or (is_complete and (up @ found.x).max() < 1e-4):
            return None
    return back @ found.x
