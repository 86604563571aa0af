"""The log likelihoods of logistic, Poisson and Cox regression, each with its gradient and its information."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.gate import materialize
from jaxbf._families.maximum_likelihood import Score, weighted_products
from jaxbf._numerics.elementary import exp, log, log1p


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
