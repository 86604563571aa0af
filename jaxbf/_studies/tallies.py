"""The tallies: sums over replicates. They add up over batches, so their size does not grow with a study."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbf._analysis.stopping import weakest
from jaxbf._engine.gate import materialize
from jaxbf._engine.settings import namespace
from jaxbf._numerics.elementary import exp
from jaxbf._result import as_matrices

Arrays = dict[str, np.ndarray]

# The last axis of ``sums`` has these. For a posterior probability P, "complement" is 1 − P and "product" is P(1 − P),
# from which the variance is accurate near both 0 and 1. "beaten" counts strong evidence against the hypothesis.
SUMS = ("posterior", "complement", "product", "wins", "strong", "beaten")
# The last axis of ``counts`` has these, and then the number of replicates with each bit of the status.
COUNTS = ("succeeded", "failed", "flagged")
STATUS_BITS = 16
# What ``outcomes`` records of each method and hypothesis. Two methods are compared on the first `COMPARED` of them.
OUTCOMES, COMPARED = ("mean", "wins", "strong", "beaten", "rejects", "failed", "true"), 5
TALLIES = ("sums", "counts", "rejections", "outcomes", "differences", "pairs", "stops", "paths")


class Scoring(NamedTuple):
    """What turns a cell's results into outcomes. An index of -1 stands for no hypothesis.

    Attributes:
        log_thresholds: The log Bayes factor from which the evidence for each hypothesis is strong.
        is_sequential: Whether only a decision for a rival counts as strong evidence against a hypothesis.
        picks: For each classical test, its `Decisions`.
        null: The hypothesis that the overall classical test takes for its null.
        holds: For each model, a flag for each true hypothesis if there are several, and otherwise None.
    """

    prior: Any
    log_thresholds: Any
    alpha: Any
    is_sequential: Any
    picks: Any
    null: Any
    holds: Any

    @classmethod
    def of(cls, cell: dict[str, Any]) -> "Scoring":
        """Return the scoring of a cell, whose description includes the keys of the study."""
        thresholds = cell["stop"]["thresholds"] if "stop" in cell else [cell["threshold"]] * len(cell["prior"])
        indices = np.array([-1 if at is None else at for picks in [*cell["picks"], [cell["null"]]] for at in picks])
        log_thresholds = np.log([value or np.inf for value in thresholds])
        picks, null = indices[:-1].reshape(-1, 3), indices[-1]
        holds = np.array(cell["holds"])[None] if "holds" in cell else None
        return cls(np.array(cell["prior"]), log_thresholds, cell["alpha"], np.bool_("stop" in cell), picks, null, holds)


def extra_tallies(cell: dict[str, Any]) -> tuple[str, ...]:
    """Return the tallies that a cell needs beyond the first three. A plain study stays quick without them."""
    has_more = cell["tests"] or any(key in cell for key in ("proposal", "priors", "stop"))
    is_compared = cell["summary_only"] and len(cell["methods"]) + len(cell["tests"]) > 1
    return ("outcomes",) * bool(has_more) + ("differences",) * is_compared


def _like(array: Any, other: Any) -> Any:
    return namespace(other).broadcast_to(array, other.shape)


def _held(array: Any) -> Any:
    return array if namespace(array) is np else materialize(array)


def _posterior(log_bf: Any, prior: Any) -> Any:
    """Return the posterior probabilities, cheaply. Those below 1e-260 are raised to that, which no sum can show."""
    xp = namespace(log_bf)
    factors = _held((np.exp if xp is np else exp)(xp.clip(log_bf, -600, 600)))
    p = _held(_like(prior, log_bf[..., 0]) / (factors * _like(prior[:, None], factors)).sum(axis=-2))
    # The median factors of three hypotheses need not agree with each other.
    return p if log_bf.shape[-1] == 2 else _held(p / p.sum(axis=-1, keepdims=True))


def _factor_terms(rows: dict[str, Any], scoring: Scoring) -> tuple[Any, Any]:
    """Return the `SUMS` of each replicate, and whether it has a result."""
    log_bf, holds = as_matrices(rows["log_bf"]), rows.get("holds", scoring.holds)
    xp, other = namespace(log_bf), ~np.eye(log_bf.shape[-1], dtype=bool)
    done = ~xp.isnan(rows["log_bf"][..., 0])
    p = _posterior(log_bf, scoring.prior)
    rest = sum(p[..., i, None] * other[i][None, None, None] for i in range(len(other)))
    margins = _held(weakest(log_bf))
    bounds = _like(scoring.log_thresholds, margins)
    strong, best = margins >= bounds, p == p.max(axis=-1, keepdims=True)
    beaten = xp.where(scoring.is_sequential, strong.any(axis=-1, keepdims=True) & ~strong, margins <= -bounds)
    if holds is not None:
        # Of several true hypotheses, one may well beat another. Only a false one that beats any of them misleads.
        holds = _like(holds[:, :, None], margins)
        is_against = (log_bf >= bounds[..., None]) & ~holds[..., None] & holds[..., None, :]
        misled = xp.where(scoring.is_sequential, (strong & ~holds).any(axis=-1), is_against.any(axis=(-2, -1)))
        beaten = xp.where(holds, misled[..., None], beaten)
    terms = p, rest, p * rest, best / best.sum(axis=-1, keepdims=True), strong, beaten
    return [xp.where(done[..., None], term, 0.0) for term in terms], done


def _outcomes(rows: dict[str, Any], scoring: Scoring, terms: Any, done: Any) -> tuple[Any, Any]:
    """Return each replicate's weighted `OUTCOMES`, and which methods have a result.

    The axes are the replicate, the model, the method (Bayes factors, then tests), the hypothesis and the outcome.
    Under design priors a last hypothesis stands for the one that is true in that replicate.
    """
    xp, pvalue = namespace(terms), rows["pvalue"]
    terms = xp.stack(terms, -1)
    index = np.arange(terms.shape[3])[None, None, None]
    beaten = terms[..., SUMS.index("beaten")]
    rejects = _like(xp.where(index == scoring.null, beaten, 0).sum(axis=-1, keepdims=True), beaten)
    found = xp.concatenate([terms[..., :1], terms[..., 3:], rejects[..., None]], -1)
    if pvalue.shape[-1]:
        found = xp.concatenate([found, _test_outcomes(pvalue, rows["statistic"], scoring, index)], 2)
        done = xp.concatenate([done, ~xp.isnan(pvalue)], 2)
    is_true = index == rows["true"][..., None, None] if "true" in rows else index < 0
    flags = [~done[..., None], is_true & done[..., None]]
    found = xp.concatenate([found, *(1.0 * _like(flag, found[..., 0])[..., None] for flag in flags)], -1)
    if "true" in rows:
        found = xp.concatenate([found, xp.where(is_true[..., None], found, 0).sum(axis=3, keepdims=True)], 3)
    return found * rows["weight"][..., None, None] if "weight" in rows else found, done


def _test_outcomes(pvalue: Any, statistic: Any, scoring: Scoring, index: Any) -> Any:
    """Return the compared outcomes of classical tests. A rejection is strong evidence for the hypothesis it picks."""
    xp = namespace(pvalue)
    null, negative, positive = (_like(scoring.picks[:, at], pvalue) for at in range(3))
    rejected, picked = pvalue <= scoring.alpha, xp.where(statistic < 0, negative, positive)
    wins = xp.where(rejected, picked, xp.where(pvalue > scoring.alpha, null, -1))[..., None] == index
    rejects = _like(rejected[..., None], wins)
    beaten = rejects & ~wins & ((picked >= 0)[..., None] | (null[..., None] == index))
    return 1.0 * xp.stack([wins & False, wins, wins & rejects, beaten, rejects], -1)


def _with_squares(terms: Any) -> Any:
    return namespace(terms).stack([terms, terms**2], -1).sum(0)


def flag_counts(status: Any) -> Any:
    """Return how many of the replicates on axis 0 have each bit of the status."""
    return (status[..., None] >> np.arange(STATUS_BITS, dtype=np.int32)[None, None, None] & 1).sum(0).astype(float)


def tally(rows: dict[str, Any], scoring: Scoring, extra: tuple[str, ...]) -> dict[str, Any]:
    """Return the tallies of the replicates on axis 0, with the ``extra`` ones."""
    return assembled(tally_parts(rows, scoring, extra), flag_counts(rows["status"]))


def assembled(parts: dict[str, Any], flags: Any) -> dict[str, Any]:
    """Return the tallies from their `tally_parts` and the `flag_counts`."""
    xp = namespace(flags)
    found = {name: xp.stack(own, -1) if isinstance(own, list) else own for name, own in parts.items()}
    return found | {"counts": xp.concatenate([found["counts"], flags], -1)}


def tally_parts(rows: dict[str, Any], scoring: Scoring, extra: tuple[str, ...]) -> dict[str, Any]:
    """Return the tallies of NumPy or JAX rows. The first three are lists, since joining them is slow on a CPU."""
    status, pvalue = rows["status"], rows["pvalue"]
    xp, (terms, done) = namespace(status), _factor_terms(rows, scoring)
    weight = rows["weight"][..., : done.shape[2], None] if "weight" in rows else 1.0
    found: dict[str, Any] = {
        "sums": [(term * weight).sum(0) for term in terms],
        "counts": [flags.astype(float).sum(0) for flags in (done, ~done, done & (status != 0))],
        "rejections": [flags.astype(float).sum(0) for flags in (~xp.isnan(pvalue), pvalue <= scoring.alpha)],
    }
    if extra:
        values, done = _outcomes(rows, scoring, terms, done)
    if "outcomes" in extra:
        found["outcomes"] = _with_squares(values)
    if "differences" in extra:
        first, second = np.triu_indices(values.shape[2], 1)
        both, compared = done[:, :, first] & done[:, :, second], values[..., :COMPARED]
        # A failed replicate counts in a rate, but has no posterior probability.
        counted = both[..., None, None] | (np.arange(COMPARED) > 0)[None, None, None, None]
        differences = xp.where(counted, compared[:, :, first] - compared[:, :, second], 0)
        found |= {"differences": _with_squares(differences), "pairs": both.sum(0).astype(float)}
    return found


def joined(parts: Sequence[Arrays]) -> Arrays:
    """Return the arrays of consecutive pieces as those of one piece, with the tallies added and the rows joined."""
    if len(parts) == 1:
        return parts[0]
    return {
        name: (np.add.reduce if name in TALLIES else np.concatenate)([part[name] for part in parts if name in part])
        for name in dict.fromkeys(name for part in parts for name in part)
    }


def plain_outcomes(arrays: Arrays, cell: dict[str, Any]) -> np.ndarray:
    """Return the tally of the outcomes from the first three tallies, for a study without weights or design priors."""
    sums, counts, scoring = arrays["sums"], arrays["counts"], Scoring.of(cell)
    models, factors, hypotheses, _ = sums.shape
    found = np.zeros((models, factors + len(cell["tests"]), hypotheses, len(OUTCOMES)))
    found[:, :factors, :, :4] = sums[..., [0, 3, 4, 5]]
    found[:, :factors, :, 4] = sums[:, :, scoring.null, None, 5] * (scoring.null >= 0)
    found[:, :factors, :, 5] = counts[..., 1:2]
    for at, (null, negative, positive) in enumerate(scoring.picks):
        (valid, rejected), own = arrays["rejections"][:, at].T[..., None], found[:, factors + at]
        index = np.arange(hypotheses)
        is_side = (index == negative) | (index == positive)
        strong = np.where(is_side, rejected if negative == positive else np.nan, 0)
        own[..., 1], own[..., 2] = strong + (valid - rejected) * (index == null), strong
        own[..., 3] = np.where((index == null) | (max(negative, positive) >= 0), rejected - strong, 0)
        own[..., 4], own[..., 5] = rejected, counts[:, :1, :2].sum(axis=-1) - valid
    squares = found.copy()
    squares[:, :factors, :, 0] -= sums[..., 2]
    return np.stack([found, squares], -1)
