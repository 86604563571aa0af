"""The probabilities of regions under Student distributions, and of orderings of independent variables.

Infinite degrees of freedom ν stand for the standard normal density.

Up to three dimensions, the coordinates are integrated one inside another, on stretches that end wherever the
integrand can have a peak, a kink or a step. Beyond that it is importance sampling on scrambled Sobol points.

The probability of an ordering is computed by cumulative trapezoid sums, with Richardson extrapolation.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from jaxbf.reference._integrate import ROUNDING, Estimate, log_beta_density, log_student_tail, log_sum

_SCRAMBLES, _POINTS = 8, 1 << 14


def log_region(normals: np.ndarray, offsets: np.ndarray, freedom: float) -> Estimate:
    sizes = np.linalg.norm(normals, axis=1)
    rank = np.linalg.matrix_rank(normals / sizes[:, None], 1e-13)
    normals, offsets = normals / sizes[:, None], offsets / sizes
    normals = normals @ np.linalg.svd(normals)[2][:rank].T
    if rank > 3:
        return _sampled(normals, offsets, freedom)
    value, check = (
        _nested(normals, offsets[None], freedom, step)[0]
        for step in ((1 / 40, 1 / 30) if rank < 3 else (1 / 12, 1 / 9))
    )
    return Estimate(
        value, abs(value - check) + 256 * ROUNDING * (1 + abs(value) + (freedom / 16 if freedom < np.inf else 0))
    )


def nearest_point(normals: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the point of the region nearest to the origin, by Lawson and Hanson's least distance method."""
    if (unit := max(-offsets.min(), 0)) == 0:
        return np.zeros(normals.shape[1])
    matrix, target = np.vstack([normals.T, -offsets / unit]), np.eye(normals.shape[1] + 1)[-1]
    rest = matrix @ optimize.nnls(matrix, target, maxiter=10_000)[0] - target
    return -unit * rest[:-1] / rest[-1]


def interval(slopes: np.ndarray, ends: np.ndarray) -> tuple[Any, Any]:
    """Return the bounds of x, where slope·(x − end) > 0 for each slope and end along the first axis."""
    lower, upper = np.where(slopes > 0, ends, -np.inf), np.where(slopes < 0, ends, np.inf)
    return lower.max(axis=0, initial=-np.inf), upper.min(axis=0, initial=np.inf)


def _nested(normals: np.ndarray, offsets: np.ndarray, freedom: float, step: float) -> np.ndarray:
    """Return the log probability for each row of ``offsets``, by nested tanh-sinh rules with this step."""
    if normals.shape[1] == 1:
        low, high = interval(normals, -offsets.T / normals)
        return np.where((offsets[:, normals[:, 0] == 0] > 0).all(axis=1), _log_between(low, high, freedom), -np.inf)
    is_normal = freedom == np.inf
    unit = 1.0 if is_normal else (1 + freedom) ** -0.5
    ends = np.sort(np.arcsinh(_landmarks(normals, offsets) / unit), axis=1)
    reach = min(4 + 36 / freedom, 150)
    ends = np.c_[ends[:, :1] - reach, ends[:, :1] - 2, ends, ends[:, -1:] + 2, ends[:, -1:] + reach]
    t = np.arange(-3, 3 + step / 2, step)
    shares = special.expit(np.pi * np.sinh(t))
    weights = step * np.pi * np.cosh(t) * shares * shares[::-1]
    widths = np.diff(ends)[..., None]
    w = (ends[:, :-1, None] + widths * shares).reshape(len(ends), -1)
    x, log_weights = unit * np.sinh(w), np.log(unit * widths * weights).reshape(w.shape) + np.log(np.cosh(w))
    inner = offsets[:, None] + x[..., None] * normals[:, 0]
    if is_normal:
        log_weights -= (x * x + np.log(2 * np.pi)) / 2
    else:
        log_weights -= (freedom + 1) / 2 * np.log1p(x * x) + special.betaln(0.5, freedom / 2)
        inner = inner / np.hypot(1, x)[..., None]
    given, counts = np.full(x.shape, -np.inf), log_weights > -np.inf
    given[counts] = _nested(normals[:, 1:], inner[counts], freedom + 1, step)
    return special.logsumexp(log_weights + given, axis=1)


def _landmarks(normals: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the values of the first coordinate at which to cut its integral.

    They are those of the points of each face, edge and corner that are nearest to the centre and to the first axis.
    """
    found, dimensions = [np.zeros(len(offsets))], normals.shape[1]
    for size in range(1, dimensions + 1):
        for rows in map(list, itertools.combinations(range(len(normals)), size)):
            if np.linalg.matrix_rank(normals[rows], 1e-13) == size:
                foot = -offsets[:, rows] @ np.linalg.pinv(normals[rows]).T
                along = np.eye(dimensions)[0] - np.linalg.pinv(normals[rows]) @ normals[rows, 0]
                found += [
                    foot[:, 0],
                    *([foot[:, 0] / (1 - along[0])] if size < dimensions and along[0] < 1 - 1e-12 else ()),
                ]
    return np.transpose(found)


def _log_between(low: np.ndarray, high: np.ndarray, freedom: float) -> np.ndarray:
    is_open, is_turned = low < high, low + high < 0
    low, high = np.where(is_turned, -high, low)[is_open], np.where(is_turned, -low, high)[is_open]
    near, far = np.full((2, len(low)), -np.inf)
    for tail, end in ((near, low), (far, high)):
        size = abs(end[np.isfinite(end)])
        tail[np.isfinite(end)] = special.log_ndtr(-size) if freedom == np.inf else log_student_tail(freedom, size)
    near = np.where(low < 0, np.log1p(-np.exp(near)), near)
    found = np.full(is_open.shape, -np.inf)
    found[is_open] = near + np.log(-np.expm1(np.minimum(far - near, 0)))
    return found


def _sampled(normals: np.ndarray, offsets: np.ndarray, freedom: float) -> Estimate:
    """Return the log probability by importance sampling.

    The coordinates are drawn one after another within their bounds, from a normal and a χ² that are tilted towards the
    region's nearest point.
    """
    nearest, dimensions = nearest_point(normals, offsets), normals.shape[1]
    slack, first = offsets + normals @ nearest, list[int]()
    for row in np.argsort(slack):
        first += [row] * int(np.linalg.matrix_rank(normals[[*first, row]], 1e-9) > len(first))
    basis = np.linalg.qr(normals[first].T)[0]
    lower, centre, rate = normals @ basis, nearest @ basis, 1 + nearest @ nearest
    last = np.array([np.flatnonzero(abs(row) > 1e-9)[-1] for row in lower])

    def estimate(seed: int) -> float:
        u = stats.qmc.Sobol(dimensions + 1, rng=seed).random(_POINTS).T + 2.0**-31
        square, total = np.ones(_POINTS), np.zeros(_POINTS)
        if freedom < np.inf:
            square = 2 * special.gammaincinv(freedom / 2, u[-1]) / rate
            total = 0.5 * (rate - 1) * square - freedom / 2 * np.log(rate)
        sums, scale = np.sqrt(square) * offsets[:, None], np.sqrt(square)
        for at in range(dimensions):
            slopes, shift = lower[last == at, at, None], scale * centre[at]
            low, high = interval(slopes, -sums[last == at] / slopes - shift)
            z = np.where(low < high, stats.truncnorm.ppf(u[at], low, high), 0)
            total += _log_between(low, high, np.inf) - shift * (z + shift / 2)
            sums = sums + lower[:, at, None] * (z + shift)
        return special.logsumexp(total) - np.log(_POINTS)

    found = np.array(list(map(estimate, range(_SCRAMBLES))))
    value = special.logsumexp(found) - np.log(_SCRAMBLES)
    return Estimate(value, 6 * np.exp(found - value).std(ddof=1) / np.sqrt(_SCRAMBLES))


Pairs = Sequence[tuple[int, int]]
_SHARES = np.sinh(np.linspace(-2, 2, 41)) / np.sinh(2)


def _isotonic(pairs: Pairs, values: np.ndarray, widths: np.ndarray) -> np.ndarray:
    rows = np.eye(len(values))[[high for high, _ in pairs]] - np.eye(len(values))[[low for _, low in pairs]]
    sizes = np.linalg.norm(rows * widths, axis=1)
    return values + widths * nearest_point(rows * widths / sizes[:, None], rows @ values / sizes)


def _log_obeyed(pairs: Pairs, log_density: Callable[[int, np.ndarray], np.ndarray], edges: np.ndarray) -> Estimate:
    def on_grid(parts: int) -> float:
        x = np.interp(np.arange((len(edges) - 1) * parts + 1) / parts, np.arange(len(edges)), edges)
        log_halves, seen = np.log(np.diff(x) / 2), set[int]()

        def pieces(node: int) -> np.ndarray:
            """Return the log integral over each step of the node's density times the chance that its subtree obeys."""
            seen.add(node)
            logs = log_density(node, x)
            for high, low in pairs:
                if high == node and low not in seen:
                    logs = logs + np.logaddexp.accumulate(np.append(-np.inf, pieces(low)))
                elif low == node and high not in seen:
                    logs = logs + np.logaddexp.accumulate(np.append(pieces(high), -np.inf)[::-1])[::-1]
            return log_halves + np.logaddexp(logs[1:], logs[:-1])

        return sum(special.logsumexp(pieces(root)) for root, _ in pairs if root not in seen)

    found = np.array([on_grid(parts) for parts in (2, 4, 8, 16)])
    for power in (4, 16):
        found = found[1:] + np.diff(found) / (power - 1)
    return Estimate(found[1] + (found[1] - found[0]) / 63, abs(found[1] - found[0]) + 1e-11)


def log_ordered_means(pairs: Pairs, centres: np.ndarray, widths: np.ndarray, freedom: float) -> Estimate:
    """Return the log probability of the ordering, for means centre + width·Z / √χ² with one χ² for all."""
    used, modes = np.unique(pairs), _isotonic(pairs, centres, widths)

    def given(scale: float) -> Estimate:
        edges = np.unique(scale * modes[used, None] + 9 * widths[used, None] * _SHARES)
        return _log_obeyed(
            pairs,
            lambda at, x: (
                -0.5 * ((x - scale * centres[at]) / widths[at]) ** 2 - np.log(widths[at] * np.sqrt(2 * np.pi))
            ),
            edges,
        )

    if np.ptp(centres[used]) == 0:
        return given(1.0)
    a, distance = freedom / 2, (((centres - modes) / widths) ** 2).sum()
    unit = 2 / np.sqrt(a + 1)
    t, step = np.linspace(
        -np.arcsinh((30 / a + np.sqrt(60 / a)) / unit),
        np.arcsinh(np.log1p(40 / (a + 1) + np.sqrt(80 / (a + 1))) / unit),
        49 if a > 4 else 97,
        retstep=True,
    )
    log_half = np.log((a + 1) / (1 + distance)) + unit * np.sinh(t)
    values, errors = np.transpose([given(scale) for scale in np.sqrt(2 * np.exp(log_half))])
    values += a * log_half - np.exp(log_half) - special.gammaln(a) + np.log(unit * np.cosh(t) * step)
    total = log_sum(Estimate(values, errors))
    return Estimate(total.value, total.error + abs(special.logsumexp(values[::2]) + np.log(2) - total.value))


def log_ordered_variances(pairs: Pairs, variances: np.ndarray, powers: np.ndarray) -> Estimate:
    """Return the log probability of the ordering of the variances.

    They are ``variances``·``powers`` over gamma variables of shapes ``powers``.
    """
    used, modes = np.unique(pairs), np.log(np.maximum(_isotonic(pairs, variances, powers**-0.5), variances.min()))
    reach, shares = (40 / powers + np.sqrt(80 / powers))[:, None], np.sinh(np.linspace(-5, 5, 301)) / np.sinh(5)
    edges = np.unique((modes[:, None] + shares * np.where(shares < 0, np.log1p(reach), reach))[used])

    def log_density(at: int, x: np.ndarray) -> np.ndarray:
        y = np.log(variances[at] * powers[at]) - x
        return powers[at] * y - np.exp(np.minimum(y, 600)) - special.gammaln(powers[at])

    return _log_obeyed(pairs, log_density, edges)


def log_ordered_shares(pairs: Pairs, a: np.ndarray, b: np.ndarray) -> Estimate:
    """Return the log probability of the ordering of beta variables with these shapes."""
    shares = _isotonic(pairs, a / (a + b), (a + b) ** -0.5).clip(least := 0.25 / (a + b).max(), 1 - least)
    variance = 1 / np.maximum((a + b) * shares, 0.5) + 1 / np.maximum((a + b) * (1 - shares), 0.5)
    steps = np.sinh(np.linspace(-5, 5, 401)) / np.sinh(5)
    edges = special.logit(shares)[:, None] + steps * (40 * variance + np.sqrt(80 * variance))[:, None]
    return _log_obeyed(pairs, lambda at, x: log_beta_density(x, a[at], b[at]), np.unique(edges[np.unique(pairs)]))
