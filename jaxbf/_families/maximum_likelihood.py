"""Logistic, Poisson and Cox regression by maximum likelihood, and the check of proportional hazards."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._display import describe_pvalue
from jaxbf._engine.compiling import CachedJit
from jaxbf._engine.gate import materialize
from jaxbf._engine.settings import EPSILON, in_own_settings
from jaxbf._families.frequentist import CAUTION_LEVEL
from jaxbf._numerics.elementary import exp, log, log1p
from jaxbf._numerics.matrices import cholesky, diagonal, orthogonalised
from jaxbf._protocol.mathematics import Term
from jaxbf._protocol.sample import Sample

# Newton's method for a regression's coefficients, and the signs that its maximum is missing or far from normal.

_MOST_STEPS = 70
# Steps are measured in the linear predictor. After one below the first size, the next is near the rounding error.
_SMALL_STEP, _LONGEST_STEP = 1e-6, 4.0
# Where only the height of a maximum is wanted, the quadratic model gives it to rounding from this far away.
_NEAR = 1e-5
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


class Guess(NamedTuple):
    """Where a search starts, unless the log likelihood there is below ``floor``. It then starts from zero.

    A finite ``floor`` also says that the maximum is known to exist, and that only its height is wanted.
    """

    estimate: Array
    floor: Array


def no_guess(size: int) -> Guess:
    return Guess(jnp.zeros(size), jnp.array(-np.inf))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def maximised(score: Callable[[Any, Array], Score], data: Any, guess: Guess) -> Maximum:
    """Return the maximum of the concave ``score(data, coefficients)``.

    Under separation the steps never shrink, or the information becomes singular, and the result then ``diverges``.
    """

    def step(search: _Search) -> _Search:
        trial = search.found.estimate + search.move
        value, gradient, information = score(data, trial)
        _, root, least = cholesky(information)
        newton = root @ (gradient @ root)
        # A step that lowers the likelihood, or that overflows, is halved.
        is_kept = value >= jnp.where(search.steps > 0, search.found.value - 1e-9 * (1 + abs(value)), guess.floor)
        is_lost = is_kept & ~(least > _SINGULAR)
        has_settled = (abs(search.move).max() < _SMALL_STEP) & (abs(newton).max() < _SMALL_STEP)
        is_found = is_kept & ~is_lost & (has_settled | (guess.floor > -np.inf) & (abs(newton).max() < _NEAR))
        new = Maximum(trial, root, value + jnp.where(is_found, gradient @ newton / 2, 0), newton, least, ~is_found)
        found = jax.tree.map(functools.partial(jnp.where, is_kept & ~is_lost), new, search.found)
        longest = _LONGEST_STEP * (1 + abs(trial).max())
        shorter = jnp.where(search.steps > 0, search.move / 2, 0)
        move = jnp.where(is_kept, newton / jnp.maximum(abs(newton).max() / longest, 1), shorter)
        return _Search(found, move, search.steps + 1, is_found | is_lost)

    zeros = jnp.zeros_like(guess.estimate)
    start = Maximum(zeros, jnp.eye(len(zeros)), jnp.array(-np.inf), zeros, jnp.ones(()), jnp.array(True))
    search = _Search(start, guess.estimate, jnp.array(0), jnp.array(False))
    return lax.while_loop(lambda search: ~search.is_done & (search.steps < _MOST_STEPS), step, search).found


@maximised.defjvp
@in_own_settings
def _maximised_jvp(score: Callable[[Any, Array], Score], point: Any, slopes: Any) -> Any:
    """Differentiate two more steps from the maximum, which have its first three derivatives."""
    found = lax.stop_gradient(maximised(score, *lax.stop_gradient(point)))

    def polished(data: Any) -> Maximum:
        def step(estimate: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            value, gradient, information = score(data, estimate)
            root = cholesky(jnp.where(found.diverges, np.eye(len(estimate)), information)).whitener
            return estimate + jnp.where(found.diverges, 0, root @ (gradient @ root)), (root, value)

        estimate, (roots, values) = lax.scan(step, found.estimate, length=3)
        return found._replace(estimate=estimate, root=roots[-1], value=values[-1])

    return jax.jvp(polished, point[:1], slopes[:1])


def restricted_maxima(score: Callable[[Any, Array], Score], data: Any, rows: Array, places: Any, used: Any) -> Maximum:
    """Return a maximum for each row of ``places``, on the plane where those of the ``rows`` that are ``used`` vanish.

    Each of the ``rows`` holds a normal and then an offset. The first row of ``used`` must use none. The later searches
    start from the maximum of that fit's normal approximation on their planes, which saves half of their steps.
    """
    size = rows.shape[1] - 1

    def on_plane(first: tuple[Array, ...], own: tuple[Array, Array]) -> tuple[tuple[Array, ...], Maximum]:
        (estimate, root, top), chosen = first, rows[own[0]] * own[1][:, None]
        normals, offsets = lax.stop_gradient((chosen[:, :-1], chosen[:, -1]))
        shift = _plane(jnp.c_[normals @ root, normals @ estimate + offsets])[1]
        # The approximation predicts a fall of half this square. Near separation it can be far off.
        guess = Guess(jnp.where(top > -np.inf, estimate + root @ shift, 0), top - shift @ shift - 1)
        found = maximised(functools.partial(_restricted, score), (data, *_plane(chosen)), guess)
        new = lax.stop_gradient((found.estimate, found.root, jnp.where(found.diverges, -np.inf, found.value)))
        return jax.tree.map(functools.partial(jnp.where, own[1].any() | (top > -np.inf)), first, new), found

    unknown: tuple[Array, ...] = jnp.zeros(size), jnp.eye(size), jnp.array(-np.inf)
    return lax.scan(on_plane, unknown, (jnp.asarray(places), jnp.asarray(used, float)))[1]


def _plane(rows: Array) -> tuple[Array, Array]:
    """Return the projection on the normals of these rows, and the point nearest to zero at which the rows vanish."""
    unit = orthogonalised(rows[:, :-1], rows, len(rows)).carried
    return unit[:, :-1].T @ unit[:, :-1], -unit[:, -1] @ unit[:, :-1]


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


# The log likelihoods of logistic, Poisson and Cox regression, each with its gradient and its information.


class Outcomes(NamedTuple):
    """Successes or counts ``y``, each with its trials or exposure in ``size``. Both are 0 for padding.

    ``level`` is added to the linear predictor, so that the search starts from a model with an intercept alone.
    """

    z: Array
    y: Array
    size: Array
    level: Array


def logistic(data: Outcomes, coefficients: Array) -> Score:
    z, y, trials, level = data
    eta = materialize(level + coefficients @ z)
    # Each row is written in terms of its rarer outcome, whose probability keeps its digits however small it is.
    sign = jnp.where(eta > 0, -1.0, 1.0)
    odds, rare = materialize(exp(sign * eta)), jnp.where(eta > 0, trials - y, y)
    share = materialize(odds / (1 + odds))
    value = (rare * sign * eta - trials * log1p(odds)).sum()
    return Score(value, z @ (sign * (rare - trials * share)), weighted_products(z, trials * share * (1 - share)))


def poisson(data: Outcomes, coefficients: Array) -> Score:
    z, y, exposure, level = data
    eta = materialize(coefficients @ z)
    mean = materialize(exposure * exp(level + eta))
    return Score((y * eta - mean).sum(), z @ (y - mean), weighted_products(z, mean))


class RiskSets(NamedTuple):
    """Rows in the order of falling times, so that each risk set is a run of rows from the first.

    The events that are tied with a row run from ``first`` to ``last``, and ``share`` is the part of them that Efron's
    rule has removed from its risk set. ``at_risk`` is 0 for padding.
    """

    z: Array
    event: Array
    at_risk: Array
    first: Array
    last: Array
    share: Array


def risk_sets(z: Array, time: Array, event: Array, mask: Array) -> RiskSets:
    place = jnp.arange(len(time), dtype=np.int32)
    # A unit that is censored at the time of an event is still at risk of it.
    key, event, order = lax.sort((jnp.where(mask, -lax.stop_gradient(time), np.inf), event & mask, place), num_keys=2)
    is_tied = (key[1:] == key[:-1]) & event[1:] & event[:-1]
    first = lax.cummax(jnp.where(jnp.append(False, is_tied), 0, place))
    last = lax.cummin(jnp.where(jnp.append(is_tied, False), len(place), place), reverse=True)
    return RiskSets(z[:, order], 1.0 * event, 1.0 * (key < np.inf), first, last, (place - first) / (last - first + 1.0))


def cox(data: RiskSets, coefficients: Array) -> Score:
    """Return the score of Cox's partial likelihood, with Efron's rule for ties."""
    z, event, at_risk, first, last, share = data
    eta = coefficients @ z
    eta = materialize(eta - lax.stop_gradient(eta.max()))
    hazard = materialize(at_risk * exp(eta))
    running = jnp.pad(jnp.cumsum(jnp.concatenate([hazard[None], hazard * z]), axis=1), ((0, 0), (1, 0)))
    sums = materialize((1 - share) * running[:, last + 1] + share * running[:, first])
    total = jnp.where(event > 0, sums[0], 1.0)
    averages = materialize(event / total * sums[1:])
    # A row's expected number of events adds up its hazard over the risk sets that hold it.
    later = lax.cumsum(jnp.stack([1 - share, share]) * (event / total), axis=1, reverse=True)
    expected = materialize(hazard * (later[0, first] + jnp.append(later[1], 0.0)[last + 1]))
    information = weighted_products(z, expected) - weighted_products(averages, 1.0)
    return Score((event * (eta - log(total))).sum(), z @ (event - expected), information)


# A check of proportional hazards, by Grambsch and Therneau's test of the Schoenfeld residuals against time's rank.

# A log hazard ratio for one SD of a predictor that drifts by less than this does no harm, however significant it is.
_LEAST_DRIFT = 0.2
# Groups are checked only up to this many, since each takes a column.
_MOST_GROUPS = 20


class Drift(NamedTuple):
    """A hazard ratio that changes with time, in words, and whether it passes through 1."""

    text: str
    crosses: bool


def drift(x: np.ndarray, time: np.ndarray, event: np.ndarray, names: Sequence[str]) -> Drift | None:
    """Return the clearest change over time in the hazard ratio of a column of x, or None if there is none."""
    from scipy import special

    order, sd = np.argsort(-time, kind="stable"), x.std(axis=0)
    z, time, event = ((x - x.mean(axis=0)) / sd)[order], time[order], event[order] == 1
    if event.sum() < 3 or (fit := _fitted(z, time, event)) is None:
        return None
    coefficients, covariance, residuals = fit
    later, earlier = (np.searchsorted(-time[event], -time[event], side) for side in ("left", "right"))
    rank = 0.5 - (later + earlier) / (2 * event.sum())
    if not rank.any():
        return None
    slopes = event.sum() * covariance @ (rank @ residuals) / (rank @ rank)
    pvalues = len(sd) * special.chdtrc(1, slopes**2 * (rank @ rank) / (event.sum() * np.diag(covariance)))
    if not (is_real := (pvalues < CAUTION_LEVEL / 2) & (0.8 * abs(slopes) > _LEAST_DRIFT)).any():
        return None
    # These are the log ratios after a tenth of the events, and after nine tenths.
    early, late = coefficients - 0.4 * slopes, coefficients + 0.4 * slopes
    crosses = is_real & (early * late < 0)
    at = int(np.where(crosses if crosses.any() else is_real, pvalues, np.inf).argmin())
    return Drift(
        f"The hazards are not proportional: the hazard ratio of {names[at]} {'rises' if slopes[at] > 0 else 'falls'} "
        f"with time{', and passes through 1' * bool(crosses[at])} ({describe_pvalue(pvalues[at])}).",
        bool(crosses[at]),
    )


def _fitted(z: np.ndarray, time: np.ndarray, event: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """Return Cox's estimates with Breslow's ties, their covariance and the residuals, for falling times; or None."""
    first, last = np.searchsorted(-time, -time, "left"), np.searchsorted(-time, -time[event], "right") - 1
    coefficients = np.zeros(z.shape[1])
    for _ in range(30):
        hazard = np.exp((eta := z @ coefficients) - eta.max())
        total = hazard.cumsum()[last]
        means, shares = (hazard[:, None] * z).cumsum(axis=0)[last] / total[:, None], np.zeros(len(z))
        shares[event] = 1 / total
        expected = hazard * shares[::-1].cumsum()[::-1][first]
        information = (z.T * expected) @ z - means.T @ means
        if not (np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 1e-6):
            return None
        step = (covariance := np.linalg.inv(information)) @ (z[event] - means).sum(axis=0)
        if abs(step).max() < 1e-6:
            return coefficients, covariance, z[event] - means
        coefficients = coefficients + step / max(abs(step).max(), 1)
    return None


def times_and_events(groups: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return the lifetimes of all the groups end to end, and which are events."""
    times = [getattr(group, "time", group) for group in groups]
    events = [getattr(group, "event", np.ones(len(time))) for group, time in zip(groups, times, strict=True)]
    return np.concatenate(times), np.concatenate(events)


def crossing_groups(groups: Sequence[Any], names: Sequence[str]) -> list[str]:
    """Return an objection if the hazards of groups of lifetimes cross, which no difference of scales describes."""
    if len(names) > _MOST_GROUPS:
        return []
    x = np.repeat(np.eye(len(names))[:, 1:], [len(getattr(group, "time", group)) for group in groups], axis=0)
    found = drift(x, *times_and_events(groups), [f"group {name} to group {names[0]}" for name in names[1:]])
    remedy = "Test each group's shape with WeibullShape, or fit a shape for each group and pass that fit to Fitted."
    return [f"{found.text} {remedy}"] if found and found.crosses else []
