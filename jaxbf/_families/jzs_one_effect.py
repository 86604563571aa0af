"""The JZS factors for one standardised effect δ with a Cauchy prior: a point, its two sides, and intervals."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._constraints.statements import Statements
from jaxbf._engine.gate import materialize
from jaxbf._engine.precision import EPSILON
from jaxbf._families.jzs import bounds, log_prior, rounding
from jaxbf._families.moments import Moments
from jaxbf._families.orderings import log_total
from jaxbf._numerics.adaptive_trapezoid import integrate_peak
from jaxbf._numerics.chebyshev import Panels
from jaxbf._numerics.elementary import exp, log, log1p, magnitude
from jaxbf._numerics.maps import DEPTH, Integral, integrate, plateau_nodes
from jaxbf._numerics.quick_rule import FINE
from jaxbf._numerics.special import log_gamma_kernel, log_normal_between
from jaxbf._numerics.student_tail import log_outer_tail, log_rest, log_whole, outer_tail_table, tabulated_outer_tail
from jaxbf._protocol.mathematics import Marginals

DEFAULT_SCALE = math.sqrt(0.5)
BELOW, ABOVE, ANY = (-math.inf, 0.0), (0.0, math.inf), (-math.inf, math.inf)
# For each hypothesis the intervals of δ that it consists of. There are none for δ = 0.
Regions = tuple[tuple[tuple[float, float], ...], ...]
SIGNS: Regions = (BELOW,), (), (ABOVE,)
# A study's table is in asinh |t|, and reaches beyond t = 10⁸.
_PANELS, _TABLE_ORDER, _FAR = Panels(0.0, 20.0, 40, 8), 96, 1e9


class Design(NamedTuple):
    """The sizes behind a t statistic: t = δ̂·√``size``, with ``freedom`` degrees of freedom."""

    size: Array
    freedom: Array

    @classmethod
    def of(cls, n: Array) -> "Design":
        return cls(1 / (1 / n).sum(), n.sum() - len(n))

    def shrunk(self, t: Array, u: Array) -> Array:
        """Return the posterior mean of the effect given g, in the units of a Student kernel 1 + x²."""
        growth = self.size * exp(u)
        return t * jnp.sqrt(growth / (self.freedom * (1 + growth) + t * t))

    def log_weight(self, z: Array, u: Array, scale: Array) -> Array:
        """Return the log of the prior density of u times the likelihood ratio given g. ``z`` is `shrunk`."""
        return log_prior(u, scale) + 0.5 * ((self.freedom + 1) * log1p(z * z) - log1p(self.size * exp(u)))

    def log_growth(self, t: Array) -> Array:
        return 0.5 * (self.freedom + 1) * log1p(t * t / self.freedom)


@functools.lru_cache(maxsize=64)
def effect_regions(statements: Statements) -> tuple[float, Regions] | None:
    """Return the null value of one mean, or of the difference of two, and the hypotheses' regions of δ.

    If all the constraints meet at one value, that is the null value. Otherwise the null value is 0, and the ends of the
    intervals are values of δ. The result is None for constraints on anything else.
    """
    rows = np.vstack([rows for one in statements for rows in (one.equal, *one.pieces)])
    if rows.shape[1] > 3 or (rows.shape[1] == 3 and (rows[:, 0] + rows[:, 1]).any()):
        return None
    null = float(-rows[0, -1] / rows[0, 0]) + 0.0 if statements.share_a_boundary else 0.0
    if not statements.share_a_boundary and any(one.equal[:, -1].any() for one in statements):
        return None

    def interval(piece: np.ndarray) -> tuple[float, float]:
        ends, is_low = -piece[:, -1] / piece[:, 0] * (not statements.share_a_boundary) + 0.0, piece[:, 0] > 0
        return float(ends[is_low].max(initial=-np.inf)), float(ends[~is_low].min(initial=np.inf))

    return null, tuple(() if len(one.equal) else tuple(map(interval, one.pieces)) for one in statements)


def t_statistic(moments: Moments, null: Any) -> Array:
    """Return Student's t for one mean, or for the difference of two means with one variance."""
    n, (size, freedom) = moments.n, Design.of(moments.n)
    gap = moments.from_value(null)[0] if len(n) == 1 else moments.centre[0] - moments.centre[1] - null / moments.unit
    return gap * jnp.sqrt(size * freedom / (n * moments.spread**2).sum())


def _whole_and_against(t: Array, design: Design, scale: Array, order: int, outer_tail: Any) -> list[Integral]:
    """Return the log of ∫ LR(δ) π(δ) dδ over all δ and, if there is an ``outer_tail``, over δ < 0. It needs t >= 0."""

    def terms(square: Array) -> tuple[Array, Array, Array]:
        low, high = bounds(scale, square / design.size)
        u, weights = plateau_nodes(low - 2, low, high, high + DEPTH + 4, order)
        z = materialize(design.shrunk(t, u))
        return z, materialize(design.log_weight(z, u, scale)), weights

    _, logs, weights = terms(1 + 2 * t * t)
    found = [integrate(logs, weights, order)]
    if outer_tail is not None:
        # However large t is, it does not draw the integrand of the other side towards a large g.
        (z, logs, weights), power = terms(jnp.ones_like(t)), design.freedom + 2
        # Given g the effect's posterior is a t distribution, so a far tail keeps its digits.
        tail, error = outer_tail(power, z)
        value, own = integrate(logs + tail - log_whole(power), weights, order)
        found.append(Integral(value, own + lax.stop_gradient(error.max())))
    return found


def effect_table(regions: Regions, n: Array, scale: Array) -> Array | None:
    """Return a table of `_whole_and_against` as functions of t, or None if a hypothesis is an interval."""
    pieces, design = {piece for region in regions for piece in region}, Design.of(n)
    if pieces - {BELOW, ABOVE, ANY}:
        return None
    tail = None
    if pieces != {ANY}:
        tail = functools.partial(tabulated_outer_tail, outer_tail_table(design.freedom + 2, FINE), rule=FINE)

    def integrals(y: Array) -> Integral:
        whole, *against = _whole_and_against(t := jnp.sinh(y), design, scale, _TABLE_ORDER, tail)
        found = [Integral(whole.log_value - design.log_growth(t), whole.error), *against]
        return Integral(*map(jnp.stack, zip(*found, strict=True)))

    return _PANELS.tabulate(integrals)


def _looked_up(t: Array, design: Design, table: Array) -> list[Integral]:
    y = materialize(log(t + jnp.sqrt(1 + t * t)))
    whole, *against = (_PANELS.look_up(own, y) for own in table)
    return [Integral(whole.log_value + design.log_growth(t), whole.error), *against]


def _log_between(t: Array, design: Design, scale: Array, order: int, ends: Array) -> Integral:
    """Return the log of ∫ LR(δ) π(δ) dδ between two ends. Given g and σ, the effect is normal."""
    shape, reach = (design.freedom + 1) / 2, jnp.where(abs(ends) < _FAR, ends**2, 0).max()

    def given_g(u: Array) -> tuple[Array, Array]:
        z, precision = design.shrunk(t, u), design.size + exp(-u)

        def given_sd(y: Array) -> tuple[Array, float]:
            mean = z[:, None] * jnp.sqrt(2 * shape) * exp(y / 2)
            low, high = (end * jnp.sqrt(precision)[:, None] - mean for end in ends)
            return log_gamma_kernel(shape, y) + log_normal_between(low, high), 0.0

        least = -(DEPTH + 4) / shape - 8 - 2 * log1p(z * z)
        inner = integrate_peak(given_sd, least, log1p(reach * precision / shape) + 5, order)
        return design.log_weight(z, u, scale) + inner.log_value, inner.error

    low, high = bounds(scale, (1 + 2 * t * t) / design.size + reach)
    return integrate_peak(given_g, low, high + DEPTH, order)


def effect_marginals(regions: Regions, t: Array, n: Array, scale: Array, order: int, table: Any) -> Marginals:
    """Return `jzs_marginals` for these regions of δ, relative to δ = 0."""
    pieces, design = [piece for region in regions for piece in region], Design.of(n)
    intervals = [piece for piece in dict.fromkeys(pieces) if piece not in (BELOW, ABOVE, ANY)]
    tail = functools.partial(log_outer_tail, order=max(3 * order // 4, 32)) if {BELOW, ABOVE} & set(pieces) else None
    size = magnitude(t)
    whole, *rest = (
        _whole_and_against(size, design, scale, 3 * order // 2, tail)
        if table is None
        else _looked_up(size, design, table)
    )
    found = {ANY: whole}
    for against in rest:
        share = exp(against.log_value - whole.log_value)
        toward = Integral(log_rest(whole.log_value, against.log_value), 2 * (whole.error + share * against.error))
        for piece, sides in ((BELOW, (against, toward)), (ABOVE, (toward, against))):
            found[piece] = Integral(*(jnp.where(t >= 0, *pair) for pair in zip(*sides, strict=True)))
    if intervals:
        between = functools.partial(_log_between, t, design, scale, order)
        values, errors = lax.map(between, jnp.clip(np.array(intervals), -_FAR, _FAR))
        found |= {piece: Integral(values[at], errors[at]) for at, piece in enumerate(intervals)}

    def log_mass(low: float, high: float) -> Any:
        if (low, high) in (BELOW, ABOVE, ANY):
            return math.log(0.5 if 0 in (low, high) else 1.0)
        start, stop = max(low, -1e100) / scale, min(high, 1e100) / scale
        return log(jnp.arctan2(stop - start, 1 + start * stop) / math.pi)

    def total(region: tuple[tuple[float, float], ...]) -> tuple[Any, Any, Any]:
        """Return the hypothesis's log mass under the posterior and under the prior, and the error."""
        if not region:
            return 0.0, 0.0, 0.0
        masses, parts = [log_mass(*piece) for piece in region], [found[piece] for piece in region]
        stacked = Integral(*map(jnp.stack, zip(*parts, strict=True)))
        joint = parts[0] if len(parts) == 1 else Integral(*(x[0] for x in log_total([0] * len(parts), stacked, 1)))
        error = joint.error + rounding(abs(whole.log_value) + abs(joint.log_value), design.freedom)
        return joint.log_value, functools.reduce(jnp.logaddexp, masses), error

    joint, prior, error = (jnp.array(part) for part in zip(*map(total, regions), strict=True))
    return Marginals(jnp.stack([joint, prior]), jnp.stack([error, jnp.full(len(regions), 8 * EPSILON)]))
