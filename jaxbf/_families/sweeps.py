"""The Bayes factors of all subsets of a regression's terms, in a few operations for each subset."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._engine.precision import EPSILON
from jaxbf._families.gram_matrix import whitener_of
from jaxbf._families.student import Coordinates, Student, log_constant
from jaxbf._numerics.elementary import log, log1p
from jaxbf._numerics.maps import Integral
from jaxbf._protocol.mathematics import Term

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
