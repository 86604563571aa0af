"""The result of every method, and posterior probabilities from it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbf._engine.settings import is_traced, numpy_promotion
from jaxbf._errors import InputError, Status


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BayesFactors:
    """Bayes factors between all pairs of a model's hypotheses. A pytree.

    Attributes:
        log_bf: ``log_bf[j, i]`` is the natural log of B for hypothesis j against i, counted from 0.
        error: Estimated absolute error of each entry of ``log_bf``: quadrature and rounding, plus four
            standard errors when the training samples are a random subset.
        status: 0 when all is well, else `Status` flags; ``message`` puts them in words.
        b: The fraction of the FBF or AFBF, or a vector with each group's; None for the other methods.
        training_used: Training samples that entered the result.
        training_left_out: Training samples, of ``training_total``, with an infinite marginal (ties).
            Estimated when a subset is used.
        training_total: All minimal training samples. A float, since it can exceed any integer type.
        subsampled: Whether a random subset of the training samples was used.
        omitted: NaN values dropped under ``nan_policy="omit"``.
        method: "fbf", "afbf", "aibf", "mibf", "gibf", "eibf" or "jzs".
        scale: The scale of the prior of a JZS factor, if it has one; None for the other methods.

    >>> import jaxbf
    >>> result = jaxbf.fbf(jaxbf.NormalVariances(), [[1.2, 0.8, 1.9, 0.4], [2.1, 3.3, 1.1]])
    >>> result.log_bf.shape, result.message
    ((2, 2), 'All is well.')
    """

    log_bf: Any
    error: Any
    status: Any
    b: Any = None
    training_used: Any = 0
    training_left_out: Any = 0.0
    training_total: Any = 0.0
    omitted: Any = 0
    subsampled: bool = field(default=False, metadata={"static": True})
    method: str = field(default="fbf", metadata={"static": True})
    scale: Any = None

    def posterior(self, prior: Any = None) -> Any:
        """Return the posterior probabilities of the hypotheses, under prior weights (equal by default).

        A dict or a pandas Series is matched by its labels "H1", "H2", …
        """
        return posterior(self.log_bf, prior)

    @property
    def message(self) -> str:
        """Return the status in words. For a batch of results, it names every cause that occurs in the batch."""
        return Status(int(np.bitwise_or.reduce(np.ravel(self.status)))).describe()


def pairs(hypotheses: int) -> list[tuple[int, int]]:
    """Return the pairs (j, i) with j > i, in the order B21, B31, B32, …"""
    return [(j, i) for j in range(hypotheses) for i in range(j)]


def as_matrices(entries: Any, sign: int = -1) -> Any:
    """Return the matrices whose `pairs` are on the last axis. The other triangle has this sign, and a NaN fills all."""
    xp, size = jnp if isinstance(entries, jax.Array) else np, (1 + int(np.sqrt(1 + 8 * entries.shape[-1]))) // 2
    below, index = np.tri(size, k=-1), np.zeros((size, size), int)
    index[below > 0] = np.arange(entries.shape[-1])
    matrices = (
        entries[..., index + index.T] if size > 2 else xp.broadcast_to(entries[..., None], (*entries.shape[:-1], 2, 2))
    )
    return matrices * xp.broadcast_to(below + sign * below.T, matrices.shape) + 0.0


def shown_pairs(hypotheses: int) -> list[tuple[int, int]]:
    """Return the pairs that tables and plots show: all, or with over three hypotheses each against the last."""
    return pairs(hypotheses) if hypotheses <= 3 else [(j, hypotheses - 1) for j in range(hypotheses - 1)]


def _in_order(prior: Any, hypotheses: int) -> Any:
    """Return labelled weights as a list in the order H1, H2, … Unlabelled weights are returned unchanged."""
    if not isinstance(prior, Mapping) and not (hasattr(prior, "items") and getattr(prior, "ndim", None) == 1):
        return prior
    given, weights = [label for label, _ in prior.items()], [weight for _, weight in prior.items()]
    found, wanted = [str(label).strip().upper() for label in given], [f"H{i + 1}" for i in range(hypotheses)]
    # Consecutive numbers as labels, such as a Series has by default, agree with the positions.
    if any(found == [str(first + i) for i in range(len(found))] for first in (0, 1)):
        return weights
    # The user's own labels on a Series say nothing about the hypotheses, so it is read by position like a list.
    is_named = all(isinstance(label, str) for label in given) and not any(re.fullmatch(r"H\d+", x) for x in found)
    if is_named and not isinstance(prior, Mapping):
        return weights
    if sorted(found) != sorted(wanted):
        raise InputError(
            f"The prior weights are labelled {given}. Give one for each of {', '.join(wanted)}, "
            "or pass a plain list in that order."
        )
    return [weights[found.index(label)] for label in wanted]


def check_prior(prior: Any, hypotheses: int) -> np.ndarray:
    """Return the prior weights, checked and normalised to sum to 1."""
    if prior is None:
        return np.full(hypotheses, 1 / hypotheses)
    prior = _in_order(prior, hypotheses)
    remedy = f"give {hypotheses} finite weights, one for each hypothesis, none negative and not all zero"
    try:
        weights = np.asarray(prior, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"The prior weights {prior!r} are not numbers: {remedy}.") from None
    if weights.shape != (hypotheses,) or not np.all(np.isfinite(weights) & (weights >= 0)) or not weights.any():
        raise InputError(f"The prior weights {weights.tolist()} cannot be used: {remedy}.")
    weights = weights / weights.max()
    return weights / weights.sum()


@numpy_promotion()
def posterior(log_bf: Any, prior: Any = None) -> Any:
    """Return P(H_i | x) = 1 / Σ_j (p_j / p_i) B_ji, normalised, over any leading axes."""
    hypotheses = log_bf.shape[-1]
    prior = _in_order(prior, hypotheses)
    traced_prior = is_traced(prior)
    xp: Any = jnp if traced_prior or isinstance(log_bf, jax.Array) else np
    if traced_prior:
        weights = xp.asarray(prior, dtype=log_bf.dtype)
        if weights.shape != (hypotheses,):
            raise InputError(f"Give {hypotheses} prior weights, not an array of shape {weights.shape}.")
    else:
        weights = check_prior(prior, hypotheses)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_prior = xp.log(weights)
        terms = log_bf + xp.broadcast_to(log_prior[:, None], log_bf.shape)
        top = terms.max(axis=-2)
        log_p = xp.broadcast_to(log_prior, top.shape) - top
        p = xp.exp(log_p - log_p.max(axis=-1, keepdims=True)) / xp.exp(terms - top[..., None, :]).sum(axis=-2)
    return p / p.sum(axis=-1, keepdims=True)
