"""The integral over a location μ that normal groups with their own variances share.

With c_i the mean of group i and g_i its root mean square deviation, the integrand is

    f(μ) = Π_i [1 + (μ − c_i)² / g_i²]^(−b n_i / 2).

The line is cut into cells, one around each mean. In each, μ = c + w sinh(s), with w the distance from c
to the nearest pole of f. That makes log f smooth on a scale of 1 in s, whatever the means and spreads.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxbf._protocol.summaries import Summary
from jaxbf.reference._integrate import (
    FULL_DATA_TOLERANCE,
    NEGLIGIBLE,
    ROUNDING,
    TRAINING_TOLERANCE,
    integrate,
    integrate_peak,
    log_sum,
    power_tail,
)
from jaxbf.reference._protocol import Estimate, require_finite

Difference = Callable[[Any, Any], np.ndarray]

_SCAN_STEP = 0.05


class Groups(NamedTuple):
    """Normal groups, as arrays whose first axis runs over the groups and whose second, if any, over training samples.

    A mean is an observation, ``anchor``, plus a ``shift``: as one float it would lose the digits that matter under a
    large offset. ``difference`` subtracts two observations on the scale on which they are normal.
    """

    n: np.ndarray
    anchor: np.ndarray
    shift: np.ndarray
    spread: np.ndarray
    difference: Difference

    def weighted(self, b: Any) -> "Groups":
        """Return the groups whose likelihood is Π L_g^(b_g)."""
        return self._replace(n=b * self.n)

    def means_from(self, origin: Any) -> np.ndarray:
        return self.difference(self.anchor, origin) + self.shift

    def separations(self) -> np.ndarray:
        """Return the matrix whose entry [i, j] is c_j − c_i."""
        return self.difference(self.anchor[None], self.anchor[:, None]) + (self.shift - self.shift[:, None])


def normal_groups(data: Any, difference: Difference = np.subtract) -> Groups:
    """Return the `Groups` of a summary, of raw data, or of the parts of training samples."""
    if isinstance(data, Summary):
        n, mean, variance = (getattr(data, column) for column in data.columns)
        return Groups(n, mean, np.zeros_like(mean), np.sqrt(variance) * np.sqrt((n - 1) / n), np.subtract)
    rows = []
    for values in data:
        anchor = np.sort(values, axis=0)[len(values) // 2]
        offsets = difference(values, anchor)
        unit = abs(offsets).max(axis=0)  # Squares of the offsets themselves may overflow.
        scaled = offsets / unit
        rows.append((np.full_like(unit, len(values)), anchor, unit * scaled.mean(0), unit * scaled.std(0)))
    n, anchor, shift, spread = np.stack(rows, axis=1)
    return Groups(n, anchor, shift, spread, difference)


def log_height(groups: Groups, distances: np.ndarray) -> Estimate:
    """Return log f at a point, given its distances to the means."""
    value = -(groups.n * np.log(np.hypot(1, distances / groups.spread))).sum(axis=0)
    return Estimate(value, ROUNDING * (groups.n.sum(axis=0) + abs(value)))


class _Cells(NamedTuple):
    """The cells of the line. In cell j, f = f(c_j) · Π_i [floor_ij² + (start_ij + slope_ij sinh s)²]^(−b n_i / 2)."""

    floor: np.ndarray
    start: np.ndarray
    slope: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    leftmost: np.ndarray
    rightmost: np.ndarray
    log_weight: np.ndarray
    term_size: np.ndarray


def _cut_into_cells(groups: Groups, log_reach: float) -> _Cells:
    """Return a cell around each mean. The outer two end exp(log_reach) times as far out as the farthest pole."""
    separation, spread = groups.separations(), groups.spread[:, None]
    to_pole = np.hypot(spread, separation)
    width = to_pole.min(axis=0)
    # Where means are equal, the first group takes the left side and the last takes the right.
    index = np.arange(len(width)).reshape(-1, *[1] * (width.ndim - 1))
    on_left = (separation > 0) | ((separation == 0) & (index[:, None] < index))
    on_right = (separation < 0) | ((separation == 0) & (index[:, None] > index))
    outermost = np.log(2 * to_pole.max(axis=0) / width) + log_reach
    require_finite(np.cosh(outermost))

    def end(neighbours: np.ndarray) -> np.ndarray:
        halfway = np.where(neighbours, abs(separation), np.inf).min(axis=0) / 2
        return np.minimum(np.arcsinh(halfway / width), outermost)

    log_centre = -(groups.n[:, None] * np.log(to_pole / spread)).sum(axis=0)
    return _Cells(
        floor=spread / to_pole,
        start=separation / to_pole,
        slope=width / to_pole,
        lower=-end(on_left),
        upper=end(on_right),
        leftmost=on_left.sum(axis=0).argmin(axis=0),
        rightmost=on_right.sum(axis=0).argmin(axis=0),
        log_weight=log_centre + np.log(width),
        term_size=groups.n.sum(axis=0) + abs(log_centre) + abs(np.log(width)),
    )


def log_integral(groups: Groups) -> Estimate:
    """Return log ∫ f dμ for one data set."""
    cells = _cut_into_cells(groups, NEGLIGIBLE)

    def log_f(s: np.ndarray, cell: Any) -> np.ndarray:
        position = cells.start.T[cell] + cells.slope.T[cell] * np.sinh(s)[..., None]
        log_factors = np.log(np.hypot(cells.floor.T[cell], position))
        return cells.log_weight[cell] - log_factors @ groups.n + np.log(np.cosh(s))

    # Large groups give narrow peaks anywhere between the means, so split the cells at every valley.
    pieces = []
    for cell in np.flatnonzero(cells.lower < cells.upper):
        lower, upper = cells.lower[cell], cells.upper[cell]
        grid = np.linspace(lower, upper, int((upper - lower) / _SCAN_STEP) + 3)
        rising = np.diff(log_f(grid, cell)) > 0
        valleys = grid[1:-1][~rising[:-1] & rising[1:]]
        pieces += [(cell, *ends) for ends in pairwise([lower, *valleys, upper])]
    owner, starts, stops = map(np.array, zip(*pieces, strict=True))
    body = integrate_peak(lambda s: log_f(s, owner), starts, stops, FULL_DATA_TOLERANCE, cells.term_size[owner])
    outer = np.array([cells.leftmost, cells.rightmost])
    ends = np.array([cells.lower[cells.leftmost], cells.upper[cells.rightmost]])
    count = groups.n.sum()
    return log_sum(body, power_tail(log_f(ends, outer), count - 1, count, cells.term_size[outer]))


def log_pair_integrals(groups: Groups) -> Estimate:
    """Return log ∫ f dμ for training samples of one pair from each group, where f is rational and needs no logs."""
    cells = _cut_into_cells(groups, log_reach=NEGLIGIBLE / (2 * len(groups.n) - 1))
    top = cells.log_weight.max(axis=0)
    length, floor_squared = cells.upper - cells.lower, cells.floor**2
    weight = np.exp(cells.log_weight - top) * length

    def all_cells(t: float) -> np.ndarray:
        s = cells.lower + t * length
        sinh, height = np.sinh(s), weight * np.cosh(s)
        for floor, start, slope in zip(floor_squared, cells.start, cells.slope, strict=True):
            height /= floor + (start + slope * sinh) ** 2
        return height.sum(axis=0)

    scaled = integrate(all_cells, np.linspace(0, 1, 5), TRAINING_TOLERANCE)
    return Estimate(scaled.value + top, scaled.error + ROUNDING * cells.term_size.max(axis=0))
