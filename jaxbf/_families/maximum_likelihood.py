"""Newton's method for a regression's coefficients, and the signs that its maximum is missing or far from normal."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.compiling import CachedJit
from jaxbf._engine.gate import materialize
from jaxbf._engine.precision import EPSILON
from jaxbf._engine.settings import in_own_settings
from jaxbf._numerics.matrices import cholesky, diagonal, orthogonalised
from jaxbf._protocol.mathematics import Term
from jaxbf._protocol.sample import Sample

_MOST_STEPS = 70
# Steps are measured in the linear predictor. After one below the first size, the next is near the rounding error.
_SMALL_STEP, _LONGEST_STEP = 1e-6, 4.0
# A column counts as explained by the others if less than this share of its weighted variance is left.
_SINGULAR, _RIDGE = 1e-12, 1e-13


class Score(NamedTuple):
    """A log likelihood with its gradient and its observed information."""

    value: Array
    gradient: Array
    information: Array


class Columns(NamedTuple):
    """The predictors as nearly orthonormal columns ``z``, one in each row, with the groups joined end to end.

    The coefficients of the predictors are ``basis`` times those of ``z``. ``spread`` is each predictor's root mean
    square about its centre. ``lost`` is the factor by which offsets and collinearity magnify rounding errors.
    """

    z: Array
    basis: Array
    spread: Array
    lost: Array


class Maximum(NamedTuple):
    """The maximum of a log likelihood. The covariance of the ``estimate`` is ``root``·``root``′.

    ``step`` is the next step of Newton's method, and ``least`` is that of the information's `Cholesky`.
    """

    estimate: Array
    root: Array
    value: Array
    step: Array
    least: Array
    diverges: Array


def standardised(sample: Sample, means: np.ndarray, has_baseline: bool) -> Columns:
    """Return the columns of a sample. ``means`` has a row for each group, with the indicators of its means.

    The covariates are centred if the means, or a baseline hazard, can take up their centres.
    """
    (groups, width), count = sample.values.shape, means.shape[1]
    mask, rows = sample.mask.ravel(), sample.n.sum()
    x = jnp.moveaxis(sample.covariates, 2, 0).reshape(-1, groups * width)
    # The first row centres the columns well enough for the whitening, and subtracting it is exact for an offset.
    middle = lax.stop_gradient(x[:, 0]) * (has_baseline or count > 0)
    x = jnp.where(mask, jnp.concatenate([jnp.repeat(means.T, width, axis=1), x - middle[:, None]]), 0)
    size = lax.stop_gradient(abs(x).max(axis=1))
    size = jnp.where(size > 0, size, 1.0)
    x = materialize(x * (1 / size)[:, None])
    gram = lax.stop_gradient(weighted_products(x, 1 / rows))
    squares = (gram * np.eye(len(x))).sum(axis=0)
    rough = cholesky(gram + (_RIDGE * squares + 1e-300) * np.eye(len(x)))
    shift = jnp.concatenate([jnp.zeros(count), middle])
    basis = rough.whitener / size[:, None]
    basis = basis - (np.arange(len(x)) < count * (not has_baseline))[:, None] * (shift @ basis)
    lost = lax.rsqrt(rough.least) + (abs(shift) / size).max()
    return Columns(materialize(rough.whitener.T @ x), basis, size * jnp.sqrt(squares), lost)


def weighted_products(z: Array, weights: Any) -> Array:
    """Return Σ weight·z·z′ over the last axis."""
    return (z * weights) @ z.T


class _Search(NamedTuple):
    found: Maximum
    move: Array
    steps: Array
    is_done: Array


def _searched(score: Callable[[Any, Array], Score], size: int, data: Any) -> Maximum:
    def step(search: _Search) -> _Search:
        trial = search.found.estimate + search.move
        value, gradient, information = score(data, trial)
        _, root, least = cholesky(information)
        newton = root @ (gradient @ root)
        # A step that lowers the likelihood, or that overflows, is halved.
        is_kept = value >= search.found.value - 1e-9 * (1 + abs(value))
        is_lost = is_kept & ~(least > _SINGULAR)
        is_found = is_kept & ~is_lost & (abs(search.move).max() < _SMALL_STEP) & (abs(newton).max() < _SMALL_STEP)
        new = Maximum(trial, root, value, newton, least, ~is_found)
        found = jax.tree.map(functools.partial(jnp.where, is_kept & ~is_lost), new, search.found)
        longest = _LONGEST_STEP * (1 + abs(trial).max())
        move = jnp.where(is_kept, newton / jnp.maximum(abs(newton).max() / longest, 1), search.move / 2)
        return _Search(found, move, search.steps + 1, is_found | is_lost)

    zeros = jnp.zeros(size)
    start = Maximum(zeros, jnp.eye(size), jnp.array(-np.inf), zeros, jnp.ones(()), jnp.array(True))
    search = _Search(start, zeros, jnp.array(0), jnp.array(False))
    return lax.while_loop(lambda search: ~search.is_done & (search.steps < _MOST_STEPS), step, search).found


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def maximised(score: Callable[[Any, Array], Score], size: int, data: Any) -> Maximum:
    """Return the maximum of the concave ``score(data, coefficients)``, for this many coefficients.

    Under separation the steps never shrink, or the information becomes singular, and the result then ``diverges``.
    """
    return _searched(score, size, data)


@maximised.defjvp
@in_own_settings
def _maximised_jvp(score: Callable[[Any, Array], Score], size: int, point: Any, slopes: Any) -> Any:
    """Differentiate two more steps from the maximum, which have its first three derivatives."""
    found = lax.stop_gradient(_searched(score, size, lax.stop_gradient(point[0])))

    def polished(data: Any) -> Maximum:
        def step(estimate: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            value, gradient, information = score(data, estimate)
            root = cholesky(jnp.where(found.diverges, np.eye(size), information)).whitener
            return estimate + jnp.where(found.diverges, 0, root @ (gradient @ root)), (root, value)

        estimate, (roots, values) = lax.scan(step, found.estimate, length=3)
        return found._replace(estimate=estimate, root=roots[-1], value=values[-1])

    return jax.jvp(polished, point, slopes)


def restricted_maxima(score: Callable[[Any, Array], Score], data: Any, rows: Array, places: Any, used: Any) -> Maximum:
    """Return a maximum for each row of ``places``, on the plane where those of the ``rows`` that are ``used`` vanish.

    Each of the ``rows`` holds a normal and then an offset.
    """

    def on_plane(own: tuple[Array, Array]) -> Maximum:
        chosen = rows[own[0]] * own[1][:, None]
        unit = orthogonalised(chosen[:, :-1], chosen, len(chosen)).carried
        plane = unit[:, :-1].T @ unit[:, :-1], -unit[:, -1] @ unit[:, :-1]
        return maximised(functools.partial(_restricted, score), rows.shape[1] - 1, (data, *plane))

    return lax.map(on_plane, (jnp.asarray(places), jnp.asarray(used, float)))


def _restricted(score: Callable[[Any, Array], Score], plane: Any, coefficients: Array) -> Score:
    """Return the score on the plane through ``start`` on which the directions of a projection are ``held``."""
    data, held, start = plane
    free = np.eye(len(held)) - held
    value, gradient, information = score(data, start + free @ coefficients)
    return Score(value, free @ gradient, free @ information @ free + held * diagonal(information).mean())


def error_of(found: Maximum, columns: Columns) -> Array:
    """Return the error of a `NormalFit`, from the step that was not taken and from rounding."""
    standard_error = jnp.sqrt((found.root**2).sum(axis=1)).min()
    noise = 8 * EPSILON * (columns.lost + 1 / found.least)
    return lax.stop_gradient((abs(found.step).max() + noise) * (8 + 1 / standard_error))


# The usual rule, after Peduzzi et al. (1996).
_EVENTS_A_COEFFICIENT = 10
# Half the difference of the two statistics is about the error in log B. They disagree if they differ by more than the
# first number, and by the factor of the second.
_DIFFERENCE, _FACTOR = 2.0, 1.3
_TERMS_NAMED = 3


def no_estimate(terms: Sequence[Term], drift: np.ndarray, separation: str) -> str:
    """Return the message for a likelihood without a maximum, naming the terms whose coefficients keep growing."""
    moves = np.array([abs(term.rows[:, :-1] @ drift).max() for term in terms])
    if not (moves > 1e-3 * abs(drift).max()).any():
        return (
            "The likelihood has no maximum: the outcomes are all alike, or the predictors do not vary among the rows "
            "that matter. Check how the response is coded."
        )
    first, *others = (terms[at].name for at in np.argsort(-moves)[:_TERMS_NAMED] if moves[at] > moves.max() / 4)
    return (
        f"The term {first}{(', together with ' + ' and '.join(others) + ',') * bool(others)} {separation}. This is "
        "separation: a coefficient has no finite estimate. Remove the term, merge its rare levels, or add data."
    )


def few_events(events: float, coefficients: int) -> Iterator[str]:
    if events < _EVENTS_A_COEFFICIENT * coefficients:
        yield (
            f"There are only {events:,.0f} events for {coefficients} coefficient{'s' * (coefficients > 1)}. The "
            f"intervals and the AFBF rest on a normal approximation, which needs about {_EVENTS_A_COEFFICIENT} events "
            "for each."
        )


def disagree(wald: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """Return which Wald statistics are far from their likelihood-ratio statistics, as they are near separation."""
    low, high = np.minimum(wald, ratio), np.maximum(wald, ratio)
    return (high > low + _DIFFERENCE) & (high > _FACTOR * low)


def unlike_statistics(terms: Sequence[Term], wald: np.ndarray, ratio: np.ndarray, chosen: np.ndarray) -> str:
    found = np.flatnonzero(chosen)[:_TERMS_NAMED]
    shown = "; ".join(f"{terms[at].name}: {wald[at]:.3g} and {ratio[at]:.3g}" for at in found)
    return f"The Wald and likelihood-ratio statistics disagree ({shown}), as they do near separation."


@CachedJit
def both_statistics(model: Any, sample: Sample) -> tuple[Array, Array]:
    """Return the Wald and the likelihood-ratio statistic of each hypothesis's equalities."""
    fit = model.statistics(sample)
    return model.wald(fit), fit.deviance.log_value
