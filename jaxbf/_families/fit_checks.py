"""The signs that a normal approximation to a regression's likelihood is poor, or that there is no estimate."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxbf._engine.compiling import CachedJit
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
