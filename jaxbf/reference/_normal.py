"""The references of the tests of normal means, variances and correlations, and of meta-analyses."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxbf._constraints.statements import blocks_of, forests_of
from jaxbf._errors import InputError, Status
from jaxbf._protocol.summaries import CorrelationSummary, Summary
from jaxbf.reference._integrate import (
    FINEST_TOLERANCE,
    NEGLIGIBLE,
    ROUNDING,
    Estimate,
    integrate_by_valleys,
    integrate_peak,
    integrate_together,
    log_gamma_peak,
    log_ratio,
    log_student_tail,
    log_sum,
    power_tail,
    stack,
    summed,
)
from jaxbf.reference._jzs import one_effect
from jaxbf.reference._protocol import Reference, only_column, require_finite
from jaxbf.reference._regions import log_ordered_variances

# The integral over a location μ that normal groups with their own variances share.
#
# With c_i the mean of group i and g_i its root mean square deviation, the integrand is
#
#     f(μ) = Π_i [1 + (μ − c_i)² / g_i²]^(−b n_i / 2).
#
# The line is cut into cells, one around each mean. In each, μ = c + w sinh(s), with w the distance from c to the
# nearest pole of f. That makes log f smooth on a scale of 1 in s, whatever the means and spreads.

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

    def over(cell: Any) -> Estimate:
        lower, upper = cells.lower[cell], cells.upper[cell]
        # Large groups give narrow peaks anywhere between the means, so split the cells at every valley.
        grid = np.linspace(lower, upper, int((upper - lower) / _SCAN_STEP) + 3)
        return integrate_by_valleys(lambda s: log_f(s, cell), grid, FINEST_TOLERANCE, cells.term_size[cell])

    outer = np.array([cells.leftmost, cells.rightmost])
    ends = np.array([cells.lower[cells.leftmost], cells.upper[cells.rightmost]])
    count = groups.n.sum()
    tails = log_sum(power_tail(log_f(ends, outer), count - 1, count, cells.term_size[outer]))
    return summed(*map(over, np.flatnonzero(cells.lower < cells.upper)), tails)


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

    scaled = integrate_together(all_cells, np.linspace(0, 1, 5))
    return Estimate(scaled.value + top, scaled.error + ROUNDING * cells.term_size.max(axis=0))


# One-sided and point hypotheses on one normal mean, on the difference of two, and on a common mean.
#
# Given the data, a group's mean has the kernel [1 + (μ − c)² / g²]^(−a/2), with a = b·n.


def _log_beyond(count: float, z: np.ndarray) -> Estimate:
    """Return log ∫ (1 + x²)^(−count/2) dx over x > z, with x = sinh w."""

    def log_f(w: np.ndarray) -> np.ndarray:
        return (1 - count) * np.log1p(2 * np.sinh(w / 2) ** 2)

    lower = np.arcsinh(z)
    upper = np.maximum(lower, 0) + NEGLIGIBLE / 2
    body = integrate_peak(lambda w, _: log_f(w), lower, upper, FINEST_TOLERANCE, count * (1 + np.maximum(lower, 0)))
    return summed(body, power_tail(log_f(upper), count - 1, count, 0))


class NormalMeanReference(Reference):
    def log_marginals(self, data: Any, b: float) -> Estimate:
        return only_column(self._marginals(normal_groups(data).weighted(b)))

    def adjusted_marginals(self, data: Any, b: Any) -> Estimate:
        groups = normal_groups(data)
        centred = groups._replace(anchor=np.full(1, self.model.mu0), shift=np.zeros(1))
        return only_column(self._marginals(centred.weighted(b)))

    def jzs_marginals(self, data: Any, scale: Any) -> Estimate:
        groups = normal_groups(data)
        n, root = groups.n.flat[0], (groups.means_from(self.model.mu0) / groups.spread).flat[0]
        return one_effect([[(-np.inf, 0)], [], [(0, np.inf)]], root, n, n, scale, self.model._effect_prior)

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        return self._marginals(normal_groups(parts))

    def _marginals(self, groups: Groups) -> Estimate:
        distance, spread = groups.means_from(self.model.mu0), groups.spread[0]
        sides = (_log_beyond(groups.n.flat[0], side * distance[0] / spread) for side in (1, -1))
        below, above = (Estimate(value + np.log(spread), error) for value, error in sides)
        return stack(below, log_height(groups, distance), above)


class TwoNormalMeansReference(Reference):
    """The reference for two normal means, which mixes Student tails over a beta variable.

    Each mean is a normal variable over the root of a χ². The first χ²'s share B of their sum is beta distributed, and
    given B the difference of the means is Student's t. So one integral over u = logit B gives its tail.
    """

    def log_marginals(self, data: Any, b: float) -> Estimate:
        return self._marginals(normal_groups(data).weighted(b))

    def adjusted_marginals(self, data: Any, b: Any) -> Estimate:
        return self._marginals(normal_groups(data).weighted(b)._replace(anchor=np.zeros(2), shift=np.zeros(2)))

    def _marginals(self, groups: Groups) -> Estimate:
        freedom = groups.n - 1
        log_f, end = _mixture(groups, freedom)
        body = integrate_by_valleys(log_f, np.linspace(-end, end, int(end / 0.02)), FINEST_TOLERANCE, 8 * freedom.sum())
        tails = log_sum(power_tail(log_f(np.array([-end, end])), freedom / 2, freedom + 1, 0))
        return _three(groups, freedom, summed(body, tails), log_integral(groups))

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        groups, freedom = normal_groups(parts), np.ones(2)
        log_f, end = _mixture(groups, freedom)
        breakpoints = np.linspace(-end.max(), end.max(), int(end.max() / 4))
        top = np.max([log_f(u) for u in breakpoints], axis=0)
        scaled = integrate_together(lambda u: np.exp(log_f(u) - top), breakpoints)
        return _three(groups, freedom, Estimate(scaled.value + top, scaled.error), log_pair_integrals(groups))


def _mixture(groups: Groups, freedom: np.ndarray) -> tuple[Any, Any]:
    """Return the log integrand without the beta function, and the |u| beyond which it is a pure exponential."""
    distance, (first, second) = abs(groups.separations()[0, 1]), groups.spread

    def log_f(u: Any) -> np.ndarray:
        share, rest = -np.logaddexp(0, -u), -np.logaddexp(0, u)
        scale = np.hypot(first * np.exp(-share / 2), second * np.exp(-rest / 2))
        return (freedom[0] * share + freedom[1] * rest) / 2 + log_student_tail(freedom.sum(), distance / scale)

    return log_f, 2 * (NEGLIGIBLE + np.log1p(distance * np.sqrt(freedom.sum()) / np.minimum(first, second)))


def _three(groups: Groups, freedom: np.ndarray, mixture: Estimate, equal: Estimate) -> Estimate:
    # The kernels' own integrals, over the beta function: Π B(½, ν/2) / B(ν1/2, ν2/2).
    halves = freedom / 2
    whole = np.log(groups.spread).sum(axis=0) + np.log(np.pi / special.poch(halves, 0.5).prod())
    against = mixture.value - special.betaln(*halves)
    along, is_above = np.log1p(-np.exp(against)), groups.separations()[0, 1] < 0
    error = mixture.error + ROUNDING * abs(special.gammaln([*halves, halves.sum()])).sum()
    below, above = np.where(is_above, against, along), np.where(is_above, along, against)
    return stack(Estimate(whole + below, error), equal, Estimate(whole + above, error))


class NormalCommonMeanReference(Reference):
    def log_marginals(self, data: Any, b: float) -> Estimate:
        groups = normal_groups(data).weighted(b)
        return stack(self._at_mu0(groups), log_integral(groups))

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        groups = normal_groups(parts)
        return stack(self._at_mu0(groups), log_pair_integrals(groups))

    def _at_mu0(self, groups: Groups) -> Estimate:
        return log_height(groups, groups.means_from(self.model.mu0))


# Equal and ordered variances of normal groups, and of lognormal groups with a common log-mean.
#
# A block of k groups with one variance v, N observations and the sum of squares S gives ∫ v^(−(bN − k)/2) exp(−bS / 2v)
# dv / v. The rest is common to all hypotheses.
#
# On the logs, with S_i and T the sums of squares about the group's mean and the grand mean,
#
#     m_1 = √(π / n) · Γ((bn − 1) / 2) · T^(−(bn − 1) / 2)
#     m_2 = Π_i [Γ(b n_i / 2) · S_i^(−b n_i / 2)] · ∫ f(μ) dμ


class NormalVariancesReference(Reference):
    def log_marginals(self, data: Any, b: float, centred: bool = False) -> Estimate:
        groups = normal_groups(data, log_ratio if self.model.log else np.subtract)
        n, spread = b * groups.n, groups.spread / groups.spread.max(axis=0)
        own, squares, k = (n.reshape(len(n), -1)[:, 0] - 1) / 2, n * spread**2, len(n)

        def marginal(blocks: Any, statement: Any = None) -> Estimate:
            distinct = np.unique(blocks, axis=0)
            powers = distinct @ own
            # This is log Γ without its large factor (p/e)^p.
            kernels = -log_gamma_peak(powers)
            contrasts = (powers * np.log(powers / own.sum() / (distinct @ squares / squares.sum(axis=0)).T)).T
            error = ROUNDING * (abs(contrasts).sum(axis=0) + abs(kernels).sum() + (own + 8 + 1 / own).sum())
            ordered = Estimate(0.0, 0.0)
            if statement and statement.is_ordered:
                variances = np.ones(k) if centred else blocks @ squares / (blocks @ own)
                forests = forests_of(statement, statement.pieces)
                ordered = summed(*(log_ordered_variances(pairs, variances, blocks @ own) for pairs in forests))
            return Estimate(kernels.sum() + contrasts.sum(axis=0) + ordered.value, error + ordered.error)

        apart = marginal(np.eye(k))
        if self.model.constraints is None:
            return stack(marginal(np.ones((k, k))), apart)
        found = stack(*(marginal(blocks_of(statement), statement) for statement in self.model._statements))
        return Estimate(found.value - apart.value, found.error + apart.error)

    def adjusted_marginals(self, data: Any, b: Any) -> Estimate:
        return self.log_marginals(data, b, True)

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        return self.log_marginals(parts, 1.0)


class LognormalVariancesReference(Reference):
    def log_marginals(self, data: Any, b: float) -> Estimate:
        groups = normal_groups(data, log_ratio).weighted(b)
        return _lognormal_marginals(groups, log_integral(groups))

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        groups = normal_groups(parts, log_ratio)
        return _lognormal_marginals(groups, log_pair_integrals(groups))


def _lognormal_marginals(groups: Groups, integral: Estimate) -> Estimate:
    """Return both marginals times T^(bn / 2), which keeps the terms small."""
    n, size = groups.n, groups.n.sum(axis=0)
    means = groups.means_from(groups.anchor[0])
    within = n * groups.spread**2
    total = (within + n * (means - (n * means).sum(axis=0) / size) ** 2).sum(axis=0)
    equal = np.stack([np.log(np.pi * total / size) / 2, special.gammaln((size - 1) / 2)])
    unequal = np.concatenate([special.gammaln(n / 2), n / 2 * log_ratio(total, within)])
    return stack(
        Estimate(equal.sum(axis=0), ROUNDING * (abs(equal).sum(axis=0) + size / (size - 1))),
        Estimate(unequal.sum(axis=0) + integral.value, ROUNDING * abs(unequal).sum(axis=0) + integral.error),
    )


# A correlation, from the integral over w of (cosh w − ρr)^(−(ν − 1)) inside one over z = atanh ρ.


def _log_cosh(x: Any) -> Any:
    return np.where(abs(x) < 30, np.log1p(2 * np.sinh(x / 2) ** 2), abs(x) - np.log(2))


def _size_and_z(data: Any) -> tuple[float, float]:
    if isinstance(data, CorrelationSummary):
        return data.n[0], np.arctanh(data.r[0])
    x, y = ((own - own.mean()) / np.ptp(own) for own in data)
    x, y = x / np.linalg.norm(x), y / np.linalg.norm(y)
    if not abs(z := np.log(np.linalg.norm(x + y) / np.linalg.norm(x - y))) < 16:
        raise InputError(Status.DIVERGENT.describe())
    return len(x), z


class CorrelationReference(Reference):
    def log_marginals(self, data: Any, b: float) -> Estimate:
        n, centre = _size_and_z(data)
        return self._marginals(centre, b * n - 1, 1.0)

    def adjusted_marginals(self, data: Any, b: Any) -> Estimate:
        return self._marginals(np.arctanh(self.model.rho0), b * _size_and_z(data)[0] - 1, 1.0)

    def jzs_marginals(self, data: Any, scale: Any) -> Estimate:
        n, centre = _size_and_z(data)
        joint, prior = self._marginals(centre, n - 1, 1 / scale), self._integrals(lambda z: 0 * z, 1 / scale, 0, 1)
        return Estimate(joint.value - prior.value, joint.error + prior.error)

    def _integrals(self, log_likelihood: Any, weight: float, centre: float, size: float) -> Estimate:
        values, regions = self.model._regions()
        cuts = np.arctanh(values)
        reach = abs(cuts).max() + abs(centre) + 1 + NEGLIGIBLE / (2 * weight + size - 1)
        ends = np.r_[cuts, cuts[-1] + reach, cuts[0] - reach]

        def log_f(z: np.ndarray, _: Any) -> np.ndarray:
            return log_likelihood(z) - 2 * weight * _log_cosh(z)

        def over(low: np.ndarray, high: np.ndarray) -> Estimate:
            if low[0] == high[0]:
                return Estimate(log_likelihood(low)[0], 0.0)
            return log_sum(integrate_peak(log_f, low, high, 1e-12, 8 + size**0.5))

        return stack(*(over(*ends[np.array(region)].T) for region in regions))

    def _marginals(self, centre: float, power: float, weight: float) -> Estimate:
        def log_likelihood(z: Any) -> Any:
            # With 1 − ρr = cosh(z − centre) / (cosh z·cosh centre) taken out, the integrand in log w has one peak.
            log_gap = (_log_cosh(z - centre) - _log_cosh(z) - _log_cosh(centre)).ravel()

            def log_f(y: np.ndarray, at: np.ndarray) -> np.ndarray:
                w = np.exp(y)
                return y - power * np.logaddexp(0, w + 2 * np.log(-np.expm1(-w)) - np.log(2) - log_gap[at])

            width = (log_gap - np.log1p(power)) / 2
            inner = integrate_peak(log_f, width - NEGLIGIBLE, np.log(40 + 2 * NEGLIGIBLE / power), 1e-13, 8)
            return inner.value.reshape(np.shape(z)) - power * _log_cosh(z - centre)

        value, error = self._integrals(log_likelihood, weight, centre, power + 1)
        return Estimate(value, error + 1e-12 + 8 * ROUNDING * (power * (1 + abs(centre)) + abs(value)))


# A random-effects meta-analysis, by adaptive quadrature over u = log τ².


class MetaAnalysisReference(Reference):
    def log_marginals(self, data: Any, b: float) -> Estimate:
        return _meta_marginals(data[0].estimate, data[0].se, b)

    def adjusted_marginals(self, data: Any, b: Any) -> Estimate:
        y, se = data[0].estimate, data[0].se
        (below, at, above), error = _meta_marginals(y - np.average(y, weights=(se.min() / se) ** 2), se, b)
        half = np.logaddexp(below, above) - np.log(2)
        return Estimate(np.array([half, at, half]), np.full(3, error.max()))


def _meta_marginals(y: np.ndarray, se: np.ndarray, b: float) -> Estimate:
    level, sides = y[se.argmin()], np.array([-1.0, 0.0, 1.0])
    y, v, level = (y - level) / se.min(), (se / se.min()) ** 2, level / se.min()

    def log_f(u: np.ndarray, at: Any) -> np.ndarray:
        total = v + np.exp(u)[..., None]
        precision = (b / total).sum(axis=-1)
        mean = (b * y / total).sum(axis=-1) / precision
        fit = -0.5 * b * (np.log(total) + (y - mean[..., None]) ** 2 / total).sum(axis=-1)
        mean += level
        beside = special.log_ndtr(sides[at] * mean * np.sqrt(precision)) + np.log(2 * np.pi / precision) / 2
        return np.where(sides[at] == 0, -precision * mean**2 / 2, beside) + fit + u - np.log(total).mean(axis=-1)

    lower, upper = -np.log(len(y)) - NEGLIGIBLE, np.full(3, np.log((v + y * y).max() + level**2) + 2 * NEGLIGIBLE)
    body = integrate_peak(log_f, lower, upper, 1e-12, 8 + 8 * b * len(y))
    return summed(body, power_tail(log_f(upper, np.arange(3)), (b * len(y) - abs(sides)) / 2, b * len(y), 0))
