"""The signs that a normal approximation to a regression's likelihood is poor, or that there is no estimate."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.compiling import CachedJit
from jaxbf._families.maximum_likelihood import Score, maximised
from jaxbf._protocol.mathematics import Term
from jaxbf._protocol.sample import Sample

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
            f"There are only {events:,.0f} events for {coefficients} coefficient{'s' * (coefficients > 1)}, and the "
            f"normal approximation needs about {_EVENTS_A_COEFFICIENT} events for each. Use fewer terms, or add data."
        )


def unlike_statistics(terms: Sequence[Term], wald: np.ndarray, ratio: np.ndarray) -> Iterator[str]:
    """Yield a warning for the terms whose Wald and likelihood-ratio statistics disagree."""
    low, high = np.minimum(wald, ratio), np.maximum(wald, ratio)
    if len(found := np.flatnonzero((high > low + _DIFFERENCE) & (high > _FACTOR * low))):
        shown = "; ".join(f"{terms[at].name}: {wald[at]:.3g} and {ratio[at]:.3g}" for at in found[:_TERMS_NAMED])
        yield (
            f"The Wald and likelihood-ratio statistics disagree ({shown}), so the normal approximation is poor. The "
            "Bayes factors follow the Wald statistic, which is too small near separation. Do not rely on their size."
        )


def refitted(model: Any, sample: Sample) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the fitted linear predictor, and each term's Wald and likelihood-ratio statistics."""
    return jax.device_get(_refitted(model, sample))


@CachedJit
def _refitted(model: Any, sample: Sample) -> tuple[Array, Array, Array]:
    columns = model.columns(sample)
    data, size = model.observed(columns.z, sample), len(columns.z)

    def without(held: Array) -> Any:
        """Return the maximum with the directions of this projection held at zero."""

        def score(data: Any, coefficients: Array) -> Score:
            value, gradient, information = model.score(data, coefficients)
            free = np.eye(size) - held
            return Score(value, free @ gradient, free @ information @ free + held * jnp.trace(information) / size)

        return maximised(score, size, data)

    bases = [jnp.linalg.qr((term.rows[:, :-1] @ columns.basis).T)[0] for term in model._layout.terms]
    found = jax.lax.map(without, jnp.stack([jnp.zeros((size, size)), *(q @ q.T for q in bases)]))
    estimate, covariance = found.estimate[0], found.root[0] @ found.root[0].T
    wald = [(estimate @ q) @ jnp.linalg.solve(q.T @ covariance @ q, estimate @ q) for q in bases]
    return getattr(data, "level", 0.0) + estimate @ columns.z, jnp.array(wald), 2 * (found.value[0] - found.value[1:])
