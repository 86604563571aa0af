"""The JZS factors of linear models with a g for each term (Rouder, Morey, Speckman and Province 2012).

The model is y = μ + Σ X_t θ_t + ε, with θ_t normal with the variance g_t σ². A factor enters by orthonormal contrasts,
and all the covariates together have Zellner and Siow's prior with one g. Each subject has random effects of its own.

A subject's values fall in *cells*, one for each combination of the within-subject factors. The cell means split into
*strata*, one for each crossing of those factors, and each random term adds variance in one stratum. If all cells are
equally full, the strata are independent, and their cross products are all that the factors need. Otherwise the random
effects are integrated out for each *pattern* of cell counts, so the cost is at most linear in the subjects.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.layout import power_of_two
from jaxbf._engine.settings import EPSILON
from jaxbf._families.jzs import log_prior
from jaxbf._inputs.design.effect_coding import EffectCoding
from jaxbf._numerics.elementary import exp, log
from jaxbf._numerics.matrices import cholesky, diagonal
from jaxbf._numerics.polyhedra import lattice
from jaxbf._numerics.rules import Integral
from jaxbf._protocol.truth import Scatter

FIXED_SCALE = 0.5
# A response counts as fitted exactly if less than this share of its variance is left.
_EXACT = 1e-12


class Products(NamedTuple):
    """The cross products of the columns [1, X, y], from which the factors follow.

    Attributes:
        rows: The number of observations.
        strata: For each stratum, those of the cell means of the subjects that have every cell.
        scatter: Those of the observations about their cell means.
        complete: The number of subjects that have every cell.
        count: The observations in each cell if all are equally full, and otherwise those of each pattern.
        members: The subjects with each pattern.
        by_pattern: For each pattern and pair of cells, the products of their means, each times the root of its count.
    """

    rows: Any
    strata: Any
    scatter: Any
    complete: Any
    count: Any = 1.0
    members: Any = None
    by_pattern: Any = None

    @property
    def total(self) -> Array:
        if self.by_pattern is None:
            return self.scatter + self.count * self.strata.sum(axis=0)
        return self.scatter + jnp.einsum("kccij->ij", self.by_pattern)


def balanced(coding: EffectCoding, columns: np.ndarray, groups: Scatter) -> Products:
    """Return the products of groups whose subjects have one value in each cell, given the columns by group and cell."""
    n, means, root = groups
    about = means - n @ means.mean(axis=1) / n.sum()
    whole = jnp.concatenate([jnp.ones_like(about)[..., None], columns, about[..., None]], axis=2)
    strata = jnp.einsum("g,gai,sab,gbj->sij", n, whole, coding.projectors, whole)
    strata = strata.at[:, -1, -1].add(jnp.einsum("gak,sab,gbk->s", root, coding.projectors, root))
    return Products(n.sum() * means.shape[1], strata, jnp.zeros(strata.shape[1:]), n.sum())


def log_term_factors(
    coding: EffectCoding, found: Products, included: np.ndarray, scale: Array, random_scale: Any, order: int
) -> Integral:
    """Return log B against the intercept alone, for models that hold the terms marked in the rows of ``included``.

    ``scale`` is that of the factors. The covariates have 1/√2 times as much, as in BayesFactor's named settings.
    """
    random, (about, total) = np.flatnonzero(coding.random), _about_the_mean(found)
    owners = np.eye(coding.owner.max(initial=-1) + 1)[:, coding.owner]
    is_covariate = owners @ coding.is_covariate > 0
    scales = jnp.concatenate([scale * np.where(is_covariate, 0.5**0.5, 1), jnp.full(len(random), random_scale)])
    unexplained = lax.stop_gradient(jnp.maximum(least_residual(coding, found), _EXACT))
    cells, columns = coding.projectors.shape[1], len(coding.term) + 2
    cost = sum(len(block) ** 3 for block in coding.blocks) + 4 * columns**2 + 60 * (len(scales) + columns)
    cost += 0 if found.members is None else len(found.members) * cells**2 * (3 * cells + columns**2 / 8)
    normals = standard_points(len(scales), order, cost * len(included))
    log_likelihood = functools.partial(_log_likelihood, coding, found, total)

    def of_model(columns: Array) -> Integral:
        used = jnp.concatenate([owners @ columns > 0, np.ones(len(random), bool)])
        precision, log_volume = _prior_precision(coding, about, columns)

        def log_f(u: Array) -> Array:
            u = jnp.minimum(u, 200.0)
            roots = materialize(exp(0.5 * u))
            value = log_likelihood(roots[coding.owner] * columns[:, None], precision, roots[len(owners) :] ** 2)
            return value + jnp.where(used[:, None], log_prior(u, scales[:, None]), 0).sum(axis=0)

        value, error = integrate_scales(log_f, jnp.log(scales**2 + 1 / unexplained), used, normals)
        return Integral(value + 0.5 * log_volume, error + 64 * EPSILON * found.rows / unexplained)

    return lax.map(of_model, included[:, coding.term])


def least_residual(coding: EffectCoding, found: Products) -> Array:
    """Return the share of the response's variance that is left when every effect is free."""
    gram = _gram(coding, found, jnp.full((np.count_nonzero(coding.random), 1), 1e15))[0][..., 0]
    ridge = 1e-14 * found.total * np.diag(np.arange(len(gram)) < len(gram) - 1)
    return _eliminated(gram + ridge)[1] / _about_the_mean(found)[1]


def fits_exactly(coding: EffectCoding, found: Products) -> Array:
    return ~(least_residual(coding, found) > _EXACT)


def _about_the_mean(found: Products) -> tuple[Array, Array]:
    """Return the covariance matrix of X, and the sum of squares of y about its mean."""
    total = found.total
    centred = total[1:, 1:] - total[1:, :1] * total[:1, 1:] / total[0, 0]
    return centred[:-1, :-1] / found.rows, centred[-1, -1]


def _prior_precision(coding: EffectCoding, covariance: Array, columns: Array) -> tuple[Any, Any]:
    """Return the coefficients' prior precision at g = 1, and the log of its determinant."""
    if not coding.is_covariate.any():
        return np.eye(len(columns)), 0.0
    chosen = columns & coding.is_covariate
    precision = jnp.where(chosen[:, None] & chosen[None], covariance, np.eye(len(columns)))
    (own,) = np.nonzero(coding.is_covariate)
    log_volume, last = _eliminated(precision[np.ix_(own, own)])
    return precision, log_volume + jnp.log(last)


def _log_likelihood(
    coding: EffectCoding, found: Products, total: Array, roots: Array, precision: Any, random: Array
) -> Array:
    """Return the log Bayes factor given the g's, from the root of each column's g and the random terms' own."""
    gram, log_volume = _gram(coding, found, random)
    ones = jnp.ones_like(roots[:1])
    scaling, prior, residual = jnp.concatenate([ones, roots, ones]), jnp.pad(precision, 1), gram[-1, -1]
    for block in coding.blocks:
        own = np.append(block, len(gram) - 1)
        matrix = gram[np.ix_(own, own)] * scaling[own, None] * scaling[None, own] + prior[np.ix_(own, own)][..., None]
        log_pivots, left = _eliminated(matrix)
        log_volume, residual = log_volume + log_pivots, residual + (left - gram[-1, -1])
    share = materialize(jnp.maximum(residual / total, 1e-300))
    return -0.5 * (log_volume - jnp.log(found.rows) + (found.rows - 1) * log(share))


def _gram(coding: EffectCoding, found: Products, random: Array) -> tuple[Array, Any]:
    """Return the cross products under the inverse covariance of the random terms, and its log determinant."""
    (strata,) = np.nonzero(coding.random)
    variances, scatter = coding.random[strata, None] * random, found.scatter[..., None]
    if found.by_pattern is None:
        growth = materialize(1 + found.count * variances)
        fixed = found.strata[coding.random == 0].sum(axis=0)[..., None]
        gram = fixed + sum(found.strata[at, :, :, None] * (1 / own) for at, own in zip(strata, growth, strict=True))
        return scatter + found.count * gram, found.complete * coding.ranks[strata] @ log(growth)
    roots = jnp.sqrt(found.count).T
    added = jnp.einsum("sab,sp->abp", coding.projectors[strata], variances)[:, :, None]
    identity = np.eye(len(roots))[:, :, None, None]
    inverse, log_volumes = _inverted(identity + (roots[:, None] * roots[None])[..., None] * added)
    return scatter + jnp.einsum("kabij,abkp->ijp", found.by_pattern, inverse), found.members @ log_volumes


def _eliminated(matrix: Array) -> tuple[Any, Array]:
    """Return the log determinant of all but the last row and column, and what those leave of the last entry."""
    log_volume: Any = 0.0
    while len(matrix) > 1:
        pivot = materialize(matrix[0, 0])
        shares = materialize(matrix[0, 1:] / pivot[None])
        log_volume, matrix = (
            log_volume + log(pivot),
            materialize(matrix[1:, 1:] - shares[:, None] * matrix[None, 0, 1:]),
        )
    return log_volume, matrix[0, 0]


def _inverted(matrix: Any) -> tuple[Array, Array]:
    """Return the inverse of a positive definite matrix on the first two axes, and its log determinant."""
    place = np.arange(len(matrix)).reshape(-1, *[1] * (matrix.ndim - 2))

    def sweep(at: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, log_volume = state
        pivot, is_own = rest[at, at], place == at
        row = materialize(jnp.where(is_own, -1, rest[at]))
        kept = jnp.where(is_own[:, None] | is_own[None], 0, rest)
        return kept - row[:, None] * materialize(row / pivot[None])[None], log_volume + log(pivot)

    negated, log_volume = lax.fori_loop(0, len(matrix), sweep, (matrix, jnp.zeros(matrix.shape[2:])))
    return -negated, log_volume


def against_last(found: Integral) -> Integral:
    return Integral(found.log_value - found.log_value[-1], (found.error + found.error[-1]).at[-1].set(0))


def without_each(terms: int) -> np.ndarray:
    """Return the flags of the models that each leave out one term, and then of the full one."""
    return np.eye(terms + 1, terms) == 0


def prior_in_words(coding: EffectCoding, scale: Any, random_scale: Any = 1.0) -> str:
    parts = [f"{float(scale):.3g} for factors"] * (not coding.is_covariate.all())
    parts += [f"{float(scale) / 2**0.5:.3g} for covariates"] * bool(coding.is_covariate.any())
    parts += [f"{float(random_scale):.3g} for subjects"] * bool(coding.random.any())
    return f"the JZS prior (scale {', '.join(parts)})"


# Integrals in a few dozen dimensions over the logs of variances, by importance sampling on fixed points.
#
# The integrand has one peak. On each axis it falls double-exponentially to the left and exponentially to the right, as
# the log of an inverse gamma variable does. The proposal has margins of that shape, joined by a normal copula, and
# takes its place and its covariance from Newton's method. Its points are a lattice under fixed random shifts, so the
# result is deterministic, and the spread over the shifts gives its error.

_SHIFTS, _PILOTS, _STANDARD_ERRORS = 16, 2, 5
_NEWTON_STEPS, _DIFFERENCE = 10, 0.02
# Operations that take a CPU core a second or two. Integrands that would need more get fewer points.
_BUDGET = 1 << 32


def standard_points(dimensions: int, order: int, cost: float) -> Array:
    """Return normal quantiles of the lattices, by shift, dimension and point. ``cost`` is the operations for each."""
    least = max(power_of_two(order**2 // 32), 16)
    wanted = least << min(2 * dimensions // 3, 4) * (order > 64)
    points = max(min(wanted, power_of_two(int(_BUDGET * least / (512 * _SHIFTS * cost)))), least // 2)
    shifts = np.random.RandomState(0).random_sample((_SHIFTS, dimensions, 1))
    # The barrier keeps the compiler from computing the quantiles itself, which it does slowly.
    return materialize(
        jax.scipy.special.ndtri((lax.optimization_barrier(lattice(points, dimensions))[None] + shifts) % 1)
    )


def integrate_scales(log_f: Callable[[Array], Array], start: Array, used: Array, normals: Array) -> Integral:
    """Return log ∫ exp(log_f) over the axes that are ``used``. It must not depend on the others.

    ``log_f`` takes points as the columns of a matrix. The search begins at ``start``, which should lie beyond the peak.
    """
    mode, root, distance = _peak(log_f, start, used)
    # A proposal that is wider than the peak makes the weights fall off in its tails. Each dimension pays for that.
    wider, both, identity = 1 + jnp.minimum(1.0 / used.sum(), 0.5), used[:, None] & used[None], np.eye(len(start))

    @jax.checkpoint
    def at_shift(proposal: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (centre, root), (z, is_pilot) = proposal, row
        step, log_slope = _skewed(materialize(centre[:, None] + root @ z))
        log_weight = jnp.where(used[:, None], 0.5 * z * z + log_slope, 0).sum(axis=0)
        logs = materialize(log_f(materialize(mode[:, None] + step)) + log_weight)
        total = jax.nn.logsumexp(logs)

        # A pilot moves the proposal to the integrand's moments, as far as its effective sample size allows.
        shares = lax.stop_gradient(exp(logs - total))
        trust, mean = is_pilot / (1 + 4 * used.sum() * shares @ shares), jnp.where(used, z @ shares, 0)
        covariance = jnp.where(both, wider**2 * ((z * shares[None]) @ z.T - jnp.outer(mean, mean)), identity)
        moved = centre + trust * root @ mean, root @ cholesky(identity + trust * (covariance - identity)).root
        return moved, total + jnp.where(used, jnp.log(math.sqrt(2 * math.pi) * diagonal(root)), 0).sum()

    rows: Any = normals, np.arange(len(normals)) < _PILOTS
    logs = lax.scan(at_shift, (jnp.zeros(len(start)), wider * root), rows)[1][_PILOTS:]
    value = jax.nn.logsumexp(logs) - math.log(len(logs))
    error = _STANDARD_ERRORS * jnp.exp(logs - value).std(ddof=1) / math.sqrt(len(logs))
    # Points that are far from the peak can agree with each other and all be wrong.
    error = jnp.where(distance < 1, error, error + distance)
    return Integral(value - math.log(normals.shape[2]), lax.stop_gradient(error))


def _skewed(w: Array) -> tuple[Array, Array]:
    """Return the map that takes a normal variable nearly to the log of an inverse gamma one, and its log slope."""
    hypot = jnp.sqrt(1 + w * w / 4)
    t = materialize(jnp.where(w > 0, hypot + w / 2, 1 / (hypot - w / 2)))
    share = t * t / (t * t + 2)
    return 2 * log(t) + 0.5 * w * w * share, log(1 / hypot + w * share * (1 + w * (1 - share) / (2 * hypot)))


def _peak(log_f: Callable[[Array], Array], start: Array, used: Array) -> tuple[Array, Array, Array]:
    """Return the peak, a triangular root of the covariance there, and the last step's squared length in that metric."""
    size, both = len(start), used[:, None] & used[None]
    one, other = np.triu_indices(size, 1)
    axes, pair = np.eye(size), np.zeros((size, size), int)
    stencil = _DIFFERENCE * np.hstack([np.zeros((size, 1)), axes, -axes, axes[:, one] + axes[:, other]])
    pair[one, other] = pair[other, one] = 1 + 2 * size + np.arange(len(one))

    def newton(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values = lax.stop_gradient(log_f(materialize(state[0][:, None] + stencil)))
        up, down = values[1 : size + 1] - values[0], values[size + 1 : 2 * size + 1] - values[0]
        slope = jnp.where(used, (up - down) / (2 * _DIFFERENCE), 0)
        own = jnp.where(used, jnp.maximum(abs(up + down) / _DIFFERENCE**2, 0.003 * (1 + abs(slope))), 1)
        mixed = jnp.where(both, (up[:, None] + up[None] - (values[pair] - values[0])) / _DIFFERENCE**2, 0)
        # The reversed order gives a root of the inverse that is lower triangular.
        found = cholesky(jnp.where(axes > 0, own[:, None], mixed)[::-1, ::-1])
        root = jnp.where(found.least > 0.01, found.whitener[::-1, ::-1], axes * lax.rsqrt(own)[None])
        step = root @ (scaled := slope @ root)
        # For the log of an inverse gamma variable, this step reaches the peak at once.
        return state[0] - jnp.log1p(-jnp.minimum(step, 0.85)), root, scaled @ scaled

    return lax.stop_gradient(lax.fori_loop(0, _NEWTON_STEPS, newton, (lax.stop_gradient(start), axes, jnp.zeros(()))))
