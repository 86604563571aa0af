"""Poisson rates, and rows of counts under Dirichlet priors."""

from typing import Any

import numpy as np
from scipy import special

from jaxbf._constraints import regions
from jaxbf._constraints.statements import Statement, blocks_of, forests_of
from jaxbf._observations import Rows, Trials
from jaxbf._protocol.summaries import Summary
from jaxbf.reference._integrate import (
    NEGLIGIBLE,
    ROUNDING,
    Estimate,
    integrate_peak,
    log_beta_density,
    log_gamma_peak,
    log_ratio,
    stack,
    summed,
)
from jaxbf.reference._protocol import Reference
from jaxbf.reference._regions import interval, log_ordered_shares


class PoissonRatesReference(Reference):
    """The reference for Poisson rates. A group or a part has its counts in row 0 and its exposures in row 1."""

    def log_marginals(self, data: Any, b: Any) -> Estimate:
        return _marginals(*(b * np.transpose([group.sum(axis=1) for group in data])))

    def training_marginals(self, parts: list[np.ndarray]) -> Estimate:
        return _marginals(*np.stack(parts, axis=1))


def _marginals(counts: np.ndarray, exposures: np.ndarray) -> Estimate:
    """Return both log marginals over (r / e)^(total count), with r the pooled rate, which keeps the terms small."""
    count, exposure = counts.sum(axis=0, keepdims=True), exposures.sum(axis=0, keepdims=True)
    log_rate = log_ratio(count + 0.5, exposure)

    def blocks(y: np.ndarray, e: np.ndarray) -> Estimate:
        a = y + 0.5
        terms = np.broadcast_arrays(
            a * log_ratio(a, (count + 0.5) * (e / exposure)), -log_gamma_peak(a), (log_rate - 1) / 2
        )
        return Estimate(np.sum(terms, axis=(0, 1)), ROUNDING * (np.abs(terms).sum(axis=0) + a + 8).sum(axis=0))

    return stack(blocks(count, exposure), blocks(counts, exposures))


def _counts(data: Any) -> np.ndarray:
    def row(group: Any) -> Any:
        if isinstance(group, Rows):
            return group.X.sum(axis=0)
        successes, trials = (group.successes, group.trials.sum()) if isinstance(group, Trials) else (group, len(group))
        return successes.sum(), trials - successes.sum()

    counts = data.counts if isinstance(data, Summary) else np.array(list(map(row, data)))  # type: ignore[attr-defined]
    return counts[:, occurs] if (occurs := counts.any(axis=0)).sum() >= 2 else counts


class ProportionsReference(Reference):
    def log_marginals(self, data: Any, b: float) -> Estimate:
        return self._marginals(b * _counts(data), b * _counts(data), 0.5)

    def adjusted_marginals(self, data: Any, b: Any) -> Estimate:
        return self._marginals(b * _counts(data), 0 * _counts(data), 0.5)

    def jzs_marginals(self, data: Any, scale: Any) -> Estimate:
        joint, prior = (self._marginals(own, own, 1.0) for own in (_counts(data), 0 * _counts(data)))
        return Estimate(joint.value - prior.value, joint.error + prior.error)

    def _marginals(self, counts: np.ndarray, ordered: np.ndarray, prior: float) -> Estimate:
        found = stack(*(_marginal(one, counts, ordered, prior) for one in self.model._statements))
        return Estimate(found.value, found.error + 8 * ROUNDING * (8 * counts.size + special.gammaln(counts.sum() + 9)))


def _log_beta(shapes: np.ndarray) -> np.ndarray:
    return special.gammaln(shapes).sum(axis=-1) - special.gammaln(shapes.sum(axis=-1))


def _marginal(statement: Statement, counts: np.ndarray, ordered: np.ndarray, prior: float) -> Estimate:
    is_single = (statement.equal[:, :-1] != 0).sum(axis=1) == 1
    blocks = blocks_of(statement._replace(equal=statement.equal[~is_single]))
    assert blocks is not None
    terms = _log_beta(blocks @ counts + prior) - _log_beta(0 * counts + prior)
    for row in statement.equal[is_single]:
        block = blocks[at := abs(row[:-1]).argmax()] > 0
        terms[block] = counts[block].sum(axis=0) @ np.log([-row[-1] / row[at], 1 + row[-1] / row[at]])
    value, (a, b) = terms @ (1 / blocks.sum(axis=1)), (blocks @ ordered + prior).T[:2]
    if not statement.is_ordered:
        return Estimate(value, 0.0)
    parts = []
    for piece in statement.pieces:
        if regions.comparisons(piece):
            parts += [log_ordered_shares(pairs, a, b) for pairs in forests_of(statement, [piece])]
            continue
        slopes, ends = piece[:, :-1], -piece[:, -1:] / piece[:, :-1].sum(axis=1, keepdims=True)
        low, high = np.clip(interval(slopes, ends), 0, 1)
        parts += [_log_within(a, b, low, high)] if (low < high).all() else []
    total = summed(*parts)
    return Estimate(value + total.value, total.error)


def _log_within(a: np.ndarray, b: np.ndarray, low: np.ndarray, high: np.ndarray) -> Estimate:
    """Return the log probability that independent beta variables all lie within their bounds."""
    lower, upper = np.clip(special.logit([low, high]), -3 * NEGLIGIBLE, 3 * NEGLIGIBLE)
    value, error = integrate_peak(lambda x, at: log_beta_density(x, a[at], b[at]), lower, upper, 1e-12, 8 + a + b)
    return Estimate(value.sum(), error.sum())
