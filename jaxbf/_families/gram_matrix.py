"""The cross products of a regression's columns, and the Bayes factors of all subsets that follow from them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.settings import EPSILON
from jaxbf._families.student import Coordinates, Student, log_constant
from jaxbf._numerics.elementary import log, log1p
from jaxbf._numerics.matrices import cholesky
from jaxbf._numerics.rules import Integral
from jaxbf._protocol.mathematics import Term
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.truth import Scatter

# The cross products of a regression's columns [X y], in coordinates in which they are orthonormal.
#
# The first pass whitens the columns roughly, and the second measures them. So nearly collinear columns, or an offset,
# cost no more digits than they would in a QR decomposition, and all the work is in matrix products.

_BLOCK, _SMALL = 2048, 12
# The ridge added in the first pass, and the pivot in the second below which a column counts as collinear. That pivot
# means that a fraction of about 1e-10 of the column is independent of the others.
_RIDGE, _COLLINEAR = 1e-13, 3e-4


class GramMatrix(NamedTuple):
    """The whitened cross products of a regression, with the transformation that whitens them.

    ``gram`` has a matrix for each group. Before ``whitener`` is applied, the columns are the indicators of the means
    and then ((covariates, y) − ``middle``) / ``size``.
    """

    n: Any
    gram: Any
    whitener: Any
    middle: Any
    size: Any
    is_collinear: Any

    def columns(self, means: np.ndarray, group: Array, covariates: Array, y: Array) -> Array:
        """Return the columns for any observations on a last axis, centred and scaled but not yet whitened."""
        own = (jnp.concatenate([covariates, y[..., None]], axis=-1) - self.middle) / self.size
        return jnp.concatenate([jnp.broadcast_to(jnp.asarray(means)[group], (*y.shape, means.shape[1])), own], axis=-1)

    def coordinates(self, means: int) -> Coordinates:
        slopes = self.size[-1] / self.size[:-1]
        scale = jnp.diag(jnp.concatenate([jnp.full(means, self.size[-1]), slopes]))
        scale = scale.at[:means, means:].set(-self.middle[:-1] * slopes) / self.whitener[-1, -1]
        constant = 1.0 * (np.arange(len(scale)) < means)
        return Coordinates(self.middle[-1], constant, -scale @ self.whitener[:-1, -1], scale @ self.whitener[:-1, :-1])


def whitener_of(gram: Array) -> Array:
    # A library call for each of a study's replicates would cost more than a small matrix does.
    if len(gram) <= _SMALL:
        return cholesky(gram).whitener
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(gram), jnp.eye(len(gram)), lower=True).T


def products(sample: Sample, means: np.ndarray) -> GramMatrix:
    """Return the `GramMatrix` of a sample.

    ``means`` has a row for each group, which indicates the column of its mean. It has no columns if there is no
    intercept.
    """
    (groups, width), count = sample.values.shape, means.shape[1] + sample.covariates.shape[2] + 1
    first = lax.stop_gradient(jnp.append(sample.covariates[0, 0], sample.values[0, 0]))
    frame = GramMatrix(sample.n, None, None, first * (means.shape[1] > 0), jnp.ones_like(first), False)
    block = min(width, max(_BLOCK // groups, 64))

    def over_blocks(frame: GramMatrix, add: Any, start: Array) -> Array:
        """Accumulate over blocks of rows that fit in the cache. The last block is masked where it overlaps."""

        @jax.checkpoint
        def step(so_far: Array, at: Array) -> tuple[Array, None]:
            begin = jnp.minimum(at, width - block)
            x, y, mask = (
                lax.dynamic_slice_in_dim(part, begin, block, 1)
                for part in (sample.covariates, sample.values, sample.mask)
            )
            columns = frame.columns(means, np.arange(groups)[:, None], x, y)  # type: ignore[arg-type]
            return add(so_far, jnp.where((mask & (begin + np.arange(block) >= at))[..., None], columns, 0)), None

        return lax.scan(step, start, jnp.arange(0, width, block))[0]

    largest = lax.stop_gradient(
        over_blocks(frame, lambda so_far, z: jnp.maximum(so_far, abs(z)), jnp.zeros((groups, block, count)))
    )
    size = largest.max(axis=(0, 1))[means.shape[1] :]
    frame = frame._replace(size=jnp.where(size > 0, size, 1))
    rough = lax.stop_gradient(
        over_blocks(frame, lambda so_far, z: so_far + jnp.einsum("gri,grj->ij", z, z), jnp.zeros((count, count)))
    )
    rough = whitener_of(rough + jnp.diag(_RIDGE * jnp.diag(rough) + 1e-300))
    gram = over_blocks(
        frame,
        lambda so_far, z: so_far + jnp.einsum("gri,grj->gij", *[z @ rough] * 2),
        jnp.zeros((groups, count, count)),
    )
    fine = whitener_of(lax.stop_gradient(gram.sum(axis=0)))
    is_collinear = ~(jnp.diag(fine) < 1 / _COLLINEAR).all()
    fine, gram = jnp.where(is_collinear, np.eye(count), fine), jnp.where(is_collinear, np.eye(count) / groups, gram)
    whitener = jnp.where(is_collinear, np.eye(count), rough @ fine)
    return frame._replace(gram=fine.T @ gram @ fine, whitener=whitener, is_collinear=is_collinear)


def from_scatter(drawn: Scatter, means: np.ndarray) -> GramMatrix:
    """Return the `GramMatrix` of groups with these statistics. One pass does, since their predictors are standard."""
    (n, mean, root), size = drawn, jnp.ones(drawn.mean.shape[1])
    middle = mean[0] * (means.shape[1] > 0)
    centres = jnp.concatenate([1.0 * means, mean - middle], axis=1) * jnp.sqrt(n)[:, None]
    factors = jnp.concatenate([centres[..., None], jnp.pad(root, ((0, 0), (means.shape[1], 0), (0, 0)))], axis=2)
    whitener = whitener_of(jnp.einsum("gik,gjk->ij", factors, factors))
    is_collinear = (n.sum() < len(whitener)) | ~jnp.isfinite(whitener.sum())
    whitened = jnp.einsum("ij,gik->gjk", whitener, factors)
    return GramMatrix(n, jnp.einsum("gik,gjk->gij", whitened, whitened), whitener, middle, size, is_collinear)


# The Bayes factors of all subsets of a regression's terms, in a few operations for each subset.

_MOST_ROWS = 5e7


def log_subset_factors(
    terms: Sequence[Term],
    coordinates: Coordinates,
    whole: Student,
    part: Student | None,
    freedom: Array,
    adjusted: bool,
) -> Integral:
    """Return the log Bayes factor of every subset of the terms against the full model.

    Bit t of a subset's index is set if it includes term t. ``whole`` is the posterior given all the data, and ``part``
    that at the fraction. ``part`` is None if it differs from ``whole`` only in its degrees of freedom, ``freedom``.
    """
    sizes, rows, counts = _omitted(terms, coordinates)
    volume, log_rise, least = _swept(*whole.standardised(*rows), sizes)
    other = (volume, log_rise, least) if part is None else _swept(*part.standardised(*rows), sizes)
    every = np.arange(sum(sizes) + 1.0)
    constant = materialize(log_constant(every, whole.freedom) - log_constant(every, freedom))[counts]
    fit = 0.5 * ((whole.freedom + counts) * log_rise - (not adjusted) * (freedom + counts) * other[1])
    value = constant - fit - (0 if part is None else volume - other[0])
    # A sweep works on cross products, so its relative error grows as 1 over the least pivot.
    lost = 8 * EPSILON * len(every) / jnp.minimum(least, other[2])
    # The estimates' own rounding grows with the rows, which a normal posterior's degrees of freedom do not count.
    noise = jnp.sqrt(jnp.minimum(whole.freedom, _MOST_ROWS) * abs(fit))
    return Integral(value, lax.stop_gradient(lost * (counts > 0) * (8 + counts + abs(fit) + noise)))


def subset_distances(
    terms: Sequence[Term], coordinates: Coordinates, whole: Student
) -> tuple[Array, np.ndarray, Array]:
    """Return each subset's squared distance from the full model, its omitted coefficients, and a relative error."""
    sizes, rows, counts = _omitted(terms, coordinates)
    _, log_rise, least = _swept(*whole.standardised(*rows), sizes)
    return jnp.expm1(log_rise), counts, 8 * EPSILON * (sum(sizes) + 1) / least


def _omitted(terms: Sequence[Term], coordinates: Coordinates) -> tuple[list[int], tuple[Array, Array], np.ndarray]:
    """Return the terms' numbers of coefficients, their constraints, and how many coefficients each subset omits."""
    sizes, counts = [len(term.rows) for term in terms], np.zeros(1, np.int32)
    for size in sizes:
        counts = np.concatenate([counts + size, counts])
    return sizes, coordinates.rows(np.vstack([term.rows for term in terms])), counts


def _swept(normals: Array, offsets: Array, sizes: Sequence[int]) -> tuple[Array, Array, Array]:
    """Return each subset's log volume and log(1 + distance) for the omitted terms, and the least relative pivot.

    Each term doubles the subsets: one half is conditioned on its equalities, and the other ignores them.
    """
    scale = jnp.linalg.norm(normals, axis=1)
    normals, offsets = normals / scale[:, None], offsets / scale[:, None]
    matrix = jnp.block([[normals @ normals.T, offsets], [offsets.T, jnp.zeros((1, 1))]])[..., None]
    volume, least, done = jnp.zeros(1), 1 / (whitener_of(normals @ normals.T) ** 2).sum(axis=1).max(), 0
    for size in sizes:
        given, own = matrix, volume
        for _ in range(size):
            own, done = own + log(given[0, 0] * scale[done] ** 2) / 2, done + 1
            given = given[1:, 1:] - given[1:, :1] * (given[:1, 1:] / given[0, 0])
        matrix, volume = materialize(
            (jnp.concatenate([given, matrix[size:, size:]], axis=2), jnp.concatenate([own, volume]))
        )
    return volume, log1p(-matrix[0, 0]), least
