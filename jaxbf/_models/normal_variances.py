"""Do normal populations with any means have equal variances?"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._constraints import regions
from jaxbf._constraints.statements import Statements, blocks_of, equal_neighbours, forests_of
from jaxbf._engine.settings import EPSILON
from jaxbf._errors import InputError
from jaxbf._families import frequentist
from jaxbf._families.constrained import Constrained
from jaxbf._families.moments import Moments, NormalData
from jaxbf._families.orderings import log_ordered_variances, log_total, stacked_forests
from jaxbf._families.scales import EqualScales, InverseGammas
from jaxbf._numerics.elementary import log
from jaxbf._numerics.special import LOG_2PI, stirling_remainder
from jaxbf._protocol.mathematics import Features, Marginals, TrainingMarginals
from jaxbf._protocol.reporting import ClassicalTest, index_by_equality
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.summaries import LognormalSummary, NormalSummary


@dataclass(frozen=True)
class NormalVariances(NormalData, EqualScales, Constrained):
    """Normal groups, each with its own mean. H1: all variances are equal. H2: each group has its own.

    With ``log=True`` the same is asked of the natural logs of positive data. The prior is 1/σ² for each
    variance, and a training sample one untied pair from each group. The default fraction is 2/n_i for group i, and the
    integrals need b·n_i > 1 in every group.

    Args:
        log: Compare the variances of the logs.
        constraints: Equalities and orderings of the variances, such as ``["a > b > c", "a = b", "complement"]``.
        groups: Names for groups that have no labels, as in a study. They also go by a, b, c, …

    >>> import jaxbf
    >>> data = jaxbf.NormalSummary(n=[17] * 3, mean=[0] * 3, variance=[38.8129, 15.5236, 20.0704])
    >>> jaxbf.fbf(jaxbf.NormalVariances(), data).posterior().round(4)
    array([0.8033, 0.1967])

    References:
        De Santis & Spezzaferri (2001); Mulder (2014).
    """

    log: bool = field(default=False, metadata={"static": True})

    title = "Equal variances of groups with any means"
    subject = "the variances"
    compared = property(lambda self: "log-variance" if self.log else "variance")
    union = property(lambda self: (1,) if self.constraints is None else ())
    smallest_group_count = 1
    prefers_by_group = True
    positive = accepts_logs = property(lambda self: bool(self.log))
    sufficient_for = property(lambda self: "Lognormal" if self.log else "Normal")
    summary_type = property(lambda self: LognormalSummary if self.log else NormalSummary)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.log, str | list | tuple):
            raise InputError(f"log must be True or False, not {self.log!r}. Pass hypotheses as constraints=.")

    def hypotheses(self, names: Sequence[str]) -> tuple[str, ...]:
        if self.constraints is not None:
            return tuple(statement.text for statement in self._statements or self.for_groups(names)._statements)
        return super().hypotheses(names)

    def _read(self, names: tuple[str, ...]) -> Statements | None:
        for statement in (statements := super()._read(names)) or ():
            if any(regions.comparisons(rows) is None for rows in (statement.equal, *statement.pieces)):
                raise InputError(
                    f'The hypothesis "{statement.text}" has a sum, a multiple or a constant. Variances can only be '
                    'compared with each other, as in "a = b > c". For a multiple, rescale that group\'s data.'
                )
            # This refuses a hypothesis with too many regions now, before tracing.
            forests_of(statement, statement.pieces)
        return statements

    def smallest_count(self, n: Any) -> Any:
        return n.sum() / n.min()

    def log_marginals(self, statistics: Moments, b: Array, order: int) -> Marginals:
        return self._marginals(statistics, b, order, False)

    def adjusted_marginals(self, statistics: Moments, b: Array, order: int) -> Marginals:
        return self._marginals(statistics, b, order, True)

    def _marginals(self, statistics: Moments, b: Array, order: int, centred: bool) -> Marginals:
        n, spread = statistics.n, statistics.spread / lax.stop_gradient(statistics.spread.max())
        own, squares, blocks = 0.5 * (b * n - 1), n * spread**2, self._blocks(len(n))
        # A block is a set of groups with one variance. Each group gets its block's power and variance, and only the
        # first group of each block is counted.
        powers, is_first = blocks @ own, blocks.argmax(axis=2) == np.arange(len(n))
        variances = blocks @ squares / powers * (own.sum() / squares.sum())
        contrasts = -powers * jnp.log(variances)
        # This is log Γ(p) without the terms p log p − p, which are absorbed in the contrasts.
        log_m = jnp.where(is_first, contrasts + 0.5 * (LOG_2PI - log(powers)) + stirling_remainder(powers), 0).sum(
            axis=1
        )
        error = 4 * EPSILON * (8 + own + jnp.where(is_first, abs(contrasts), 0) + b * n / own).sum(axis=1)
        if self.constraints is not None:
            # Relative to the unconstrained marginal, these are the fit and the complexity that reports show.
            free = -own * jnp.log(squares / own * (own.sum() / squares.sum()))
            log_m -= (free + 0.5 * (LOG_2PI - log(own)) + stirling_remainder(own)).sum()
            error += 4 * EPSILON * abs(free).sum()
        if not self.has_orderings():
            return Marginals(log_m, error)
        pieces = [
            (at, pairs)
            for at, one in enumerate(self._statements)
            if one.is_ordered
            for pairs in forests_of(one, one.pieces)
        ]
        owners, variances = np.array([at for at, _ in pieces]), jnp.ones_like(variances) if centred else variances
        inputs = stacked_forests([pairs for _, pairs in pieces]), variances[owners], powers[owners]
        ordered = log_total(
            owners, lax.map(lambda own: log_ordered_variances(own[0], own[1], own[2], order), inputs), len(log_m)
        )
        return Marginals(log_m + ordered.log_value, error + ordered.error)

    def _blocks(self, groups: int) -> np.ndarray:
        """Return, for each hypothesis, a 0/1 matrix of which groups share a variance."""
        if self.constraints is None:
            return np.array([np.ones((groups, groups)), np.eye(groups)])
        return np.array(list(map(blocks_of, self._statements)))

    def weighted(self, statistics: Moments, b: Array) -> Moments:
        return statistics.weighted(b)

    def training_features(self, sample: Sample, statistics: Moments, group: Any, subsets: Array) -> Features:
        untied = subsets[0] != subsets[1]
        gap = sample.log_ratio(*subsets) if self.log else subsets[0] - subsets[1]
        gap = jnp.where(untied, abs(gap) / lax.stop_gradient(statistics.unit * statistics.spread.max()), 1.0)
        return Features((gap**2, log(gap)), untied)

    def training_marginals(self, statistics: Moments, features: Sequence[Any]) -> TrainingMarginals:
        def marginal(blocks: np.ndarray) -> Any:
            """Return the log marginal for these blocks, relative to that with a variance for each group."""
            found: Any = jnp.zeros_like(features[0][1])
            for members in {tuple(np.flatnonzero(row).tolist()) for row in blocks if row.sum() > 1}:
                squares, logs = (sum(features[group][part] for group in members) for part in (0, 1))
                found += math.lgamma(len(members) / 2) - len(members) / 2 * log(math.pi * squares) + logs
            return found

        log_m = tuple(map(marginal, self._blocks(len(features))))
        size = 8 * len(features) + sum(map(abs, log_m)) + 2 * sum(abs(part[1]) for part in features)
        return TrainingMarginals(log_m, 8 * jnp.finfo(log_m[0].dtype).eps * size)

    def classical_tests(self, statistics: Moments) -> dict[str, ClassicalTest]:
        return {"f_test": frequentist.variance_ratio(statistics)} if len(statistics.n) == 2 else {}

    def tested_equalities(self) -> dict[str, np.ndarray]:
        # The F statistic is always positive, so it gives no direction. A repeated row says so.
        return {"f_test": np.tile(equal_neighbours(2), (2, 1))}

    def _posterior(self, statistics: Moments, data: Any) -> InverseGammas:
        log_half_squares = np.log(statistics.n / 2) + 2 * np.log(statistics.unit * statistics.spread)
        return InverseGammas((statistics.n - 1) / 2, log_half_squares)

    def true_point(self, family: str, parameters: dict[str, Any]) -> Any:
        suited, spread = ("Lognormal", "log_sd") if self.log else ("Normal", "sd")
        return parameters[spread] if family == suited else None

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        if self._statements or (point := self.true_point(family, parameters)) is None:
            return super().true_hypothesis(family, parameters)
        return index_by_equality(point)
