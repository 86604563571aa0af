"""The tallies: sums over replicates. They add up over batches, so their size does not grow with a study."""

from typing import Any

import numpy as np

from jaxbf._engine.precision import namespace
from jaxbf._result import posterior

# The last axis of ``sums`` has these. For a posterior probability P, "complement" is 1 − P and "product" is P(1 − P),
# from which the variance is accurate near both 0 and 1. "beaten" counts strong evidence against the hypothesis.
SUMS = ("posterior", "complement", "product", "wins", "strong", "beaten")
# The last axis of ``counts`` has these, and then the number of replicates with each bit of the status.
COUNTS = ("succeeded", "failed", "flagged")
STATUS_BITS = 16
TALLIES = ("sums", "counts", "rejections")


def tally(rows: dict[str, Any], real: Any, prior: Any, threshold: Any, alpha: Any) -> dict[str, Any]:
    """Return the tallies of the replicates on axis 0 for which ``real`` is true. It takes NumPy or JAX arrays."""
    log_bf, status, pvalue = rows["log_bf"], rows["status"], rows["pvalue"]
    xp, other = namespace(log_bf), ~np.eye(log_bf.shape[-1], dtype=bool)
    real = real[:, None, None]
    done = real & ~xp.isnan(log_bf[..., 1, 0])
    p = posterior(xp.where(done[..., None, None], log_bf, 0.0), prior)
    rest = sum(p[..., i, None] * other[i][None, None, None] for i in range(len(other)))
    weakest = xp.where(other[None, None, None], log_bf, np.inf).min(axis=-1)
    best = p == p.max(axis=-1, keepdims=True)
    wins = best / best.sum(axis=-1, keepdims=True)
    sums = xp.stack([p, rest, p * rest, wins, weakest >= xp.log(threshold), weakest <= -xp.log(threshold)], -1)
    counts = xp.stack([done, real & ~done, done & (status != 0)], -1)
    bits = real[..., None] & (status[..., None] >> np.arange(STATUS_BITS, dtype=np.int32)[None, None, None] & 1 == 1)
    rejections = xp.stack([real & ~xp.isnan(pvalue), real & (pvalue <= alpha)], -1)
    return {
        "sums": xp.where(done[..., None, None], sums, 0.0).sum(0),
        "counts": xp.concatenate([counts, bits], -1).sum(0).astype(float),
        "rejections": rejections.sum(0).astype(float),
    }
