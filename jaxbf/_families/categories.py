"""Rows of counts under Dirichlet priors: their marginal likelihoods and their estimates."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._constraints import regions
from jaxbf._constraints.statements import Statement, Statements, blocks_of, forests_of
from jaxbf._engine.settings import EPSILON
from jaxbf._errors import InputError
from jaxbf._families import intervals
from jaxbf._families.orderings import log_ordered_shares, log_total, stacked_forests
from jaxbf._numerics.elementary import log, log_one_minus_exp
from jaxbf._numerics.rules import DEPTH, Integral
from jaxbf._numerics.special import LOG_2PI, log_beta_kernel, stirling_remainder
from jaxbf._numerics.trapezoid import integrate_half_lines
from jaxbf._protocol.reporting import Estimate

# The marginal likelihoods of rows of counts under Dirichlet priors, and the probabilities of constraints on shares.


class Shares(NamedTuple):
    """A hypothesis about the rows' shares.

    Attributes:
        blocks: A 0/1 matrix of which rows are equal.
        value: The share that each row is held at, or NaN.
        forests: Disjoint orderings, each a list of (greater, smaller) rows.
        boxes: Disjoint sets of bounds, each a list of (row, lower bound, upper bound).
    """

    blocks: np.ndarray
    value: np.ndarray
    forests: list[list[tuple[int, int]]]
    boxes: list[list[tuple[int, float, float]]]


def shares_of(statement: Statement) -> Shares:
    """Return what a hypothesis says about shares, or raise an error if it is no comparison of shares or numbers."""
    refusal = InputError(
        f'The hypothesis "{statement.text}" is not one that Proportions takes. Compare shares with each other, or set '
        "them against numbers between 0 and 1. For anything else use a logistic regression."
    )
    equal, rows = statement.equal, statement.equal.shape[1] - 1
    is_single = (equal[:, :-1] != 0).sum(axis=1) == 1
    if (blocks := blocks_of(statement._replace(equal=equal[~is_single]))) is None:
        raise refusal
    value = np.full(rows, np.nan)
    for row in equal[is_single]:
        at = abs(row[:-1]).argmax()
        value[blocks[at] > 0] = -row[-1] / row[at]
    pieces = statement.pieces * statement.is_ordered
    ordered = [piece for piece in pieces if regions.comparisons(piece)]
    boxes = [_box(piece) for piece in pieces if not regions.comparisons(piece)]
    if ((value <= 0) | (value >= 1)).any() or None in boxes:
        raise refusal
    # Of a complement's pieces, some may lie outside the range of a share.
    boxes = [box for box in boxes if box and all(low < high for _, low, high in box)]
    if pieces and not (boxes or ordered):
        raise refusal
    return Shares(blocks, value, forests_of(statement, ordered), boxes)  # type: ignore[arg-type]


def _box(piece: np.ndarray) -> list[tuple[int, float, float]] | None:
    if ((piece[:, :-1] != 0).sum(axis=1) != 1).any():
        return None
    row = abs(piece[:, :-1]).argmax(axis=1)
    ends, is_low = -piece[:, -1] / piece[:, :-1].sum(axis=1), piece[:, :-1].sum(axis=1) > 0
    return [
        (at, ends[is_low & (row == at)].max(initial=0.0), ends[~is_low & (row == at)].min(initial=1.0))
        for at in np.unique(row).tolist()
    ]


@functools.lru_cache(maxsize=64)
def all_shares(statements: Statements) -> list[Shares]:
    return list(map(shares_of, statements))


def log_equalities(hypotheses: list[Shares], counts: Array, used: Array, prior: float) -> Integral:
    """Return each hypothesis's log marginal without its inequalities. Each distinct row has a Dirichlet(prior) prior.

    The likelihood is divided by that of the pooled shares, and the Γ functions are in Stirling's form, so that the
    large terms cancel analytically. ``used`` is 1 for each category that counts, and 0 for the others.
    """
    size = used.sum()
    pooled = lax.stop_gradient((counts.sum(axis=0) + prior) / (counts.sum() + size * prior))
    constant = lax.lgamma(size * prior) - size * math.lgamma(prior) + (size - 1) / 2 * LOG_2PI
    constant += prior * used @ log(pooled)

    def one(hypothesis: Shares) -> Array:
        is_free = np.isnan(hypothesis.value)
        a = np.unique(hypothesis.blocks[is_free], axis=0) @ counts + prior
        total = (a * used[None]).sum(axis=1)
        cells = a * log(a / (total[:, None] * pooled[None])) - 0.5 * log(a) + stirling_remainder(a)
        found = ((cells * used[None]).sum(axis=1) + 0.5 * log(total) - stirling_remainder(total) + constant).sum()
        if is_free.all():
            return found
        value = hypothesis.value[~is_free]
        return found + (counts[~is_free] * log(np.c_[value, 1 - value] / pooled[None])).sum()

    value = jnp.stack(list(map(one, hypotheses)))
    return Integral(value, lax.stop_gradient(4 * EPSILON * (counts.sum() + 16 * counts.size + abs(value))))


def log_inequalities(hypotheses: list[Shares], counts: Array, prior: float, order: int) -> Integral:
    """Return the log probability of each hypothesis's inequalities given its equalities, for two columns of counts."""
    shapes = jnp.stack([one.blocks @ counts + prior for one in hypotheses])
    forests = [(at, pairs) for at, one in enumerate(hypotheses) for pairs in one.forests]
    boxes = [(at, box) for at, one in enumerate(hypotheses) for box in one.boxes]
    parts: list[Any] = []
    if forests:
        rows = stacked_forests([pairs for _, pairs in forests]), shapes[np.array([at for at, _ in forests])]
        parts.append(lax.map(lambda own: log_ordered_shares(own[0], own[1][:, 0], own[1][:, 1], order), rows))
    if boxes:
        box, owner, row, low, high = np.array([(n, at, *one) for n, (at, own) in enumerate(boxes) for one in own]).T
        a, b = shapes[owner.astype(int), row.astype(int)].T
        found = _log_between(a, b, low, high, order)
        parts.append([(box == np.arange(len(boxes))[:, None]) @ part for part in found])
    if not parts:
        return Integral(0.0, 0.0)
    owners = [at for at, _ in forests + boxes]  # type: ignore[operator]
    value, error = log_total(owners, Integral(*map(jnp.concatenate, zip(*parts, strict=True))), len(hypotheses))
    return Integral(value, error + lax.stop_gradient(16 * EPSILON * counts.sum()))


def _log_between(a: Array, b: Array, low: np.ndarray, high: np.ndarray, order: int) -> Integral:
    """Return log P(low < X < high) for beta variables, from the tails of their logits beyond both ends."""
    ends = np.stack([low, high])
    inside = np.where((ends > 0) & (ends < 1), ends, 0.5)
    cut, mode, variance = np.log(inside / (1 - inside)), log(a / b), 1 / a + 1 / b
    slope = ((a + b) * inside - a) * np.array([-1.0, 1.0])[:, None, None]
    unit = 1 / (jnp.maximum(slope, 0) + jnp.sqrt((a + b) / 4))
    reach = (abs(cut - mode) + (DEPTH + 4) * variance + jnp.sqrt(2 * (DEPTH + 4) * variance)) + 0 * unit
    (below, above), error = integrate_half_lines(
        lambda x: (log_beta_kernel(a[:, None], b[:, None], x), 0.0), jnp.asarray(cut), unit, reach, order
    )
    # The difference is taken between the two smaller tails.
    is_upper = (high == 1) | ((low > 0) & (cut.sum(axis=0) > 2 * mode))
    near = jnp.where(is_upper, jnp.where(low > 0, above[0], 0), below[1])
    far = jnp.where(is_upper, above[1], below[0])
    gap = jnp.where((low > 0) & (high < 1), jnp.clip(far - near, -800, -1e-100), -800)
    return Integral(
        near + (rest := log_one_minus_exp(gap)), lax.stop_gradient(2 * error.max(axis=(0, 1)) * jnp.exp(-rest))
    )


# Shares, their differences and ratios, and Cramér's V, for reports. NumPy and SciPy compute them.


def shares(shapes: np.ndarray, names: Sequence[str], categories: Sequence[str]) -> list[Estimate]:
    """Return each group's share of each category, or of the first of two, given the Dirichlet posteriors' shapes."""
    from scipy import special

    cells = [
        (row, column) for column in range(len(categories) if len(categories) > 2 else 1) for row in range(len(names))
    ]
    return intervals.named(
        [f"share of {categories[column]}" + f" in {names[row]}" * (len(names) > 1) for row, column in cells],
        [special.betaincinv(shapes[cell], shapes[cell[0]].sum() - shapes[cell], intervals.LEVELS) for cell in cells],
    )


def comparisons(shapes: np.ndarray, names: Sequence[str]) -> list[Estimate]:
    """Return the differences, odds ratios and ratios of the groups' shares, given the beta posteriors' shapes."""
    from scipy import special

    def contrast(
        first: int, second: int, link: Callable[..., np.ndarray], inverse: Callable[..., np.ndarray]
    ) -> np.ndarray:
        """Return the quantiles of link(first share) − link(second share)."""
        spans = [np.ptp(link(special.betaincinv(*shapes[at], [0.16, 0.84]))) for at in (first, second)]
        if spans[0] < spans[1]:
            # The sum runs over the narrower posterior, on whose grid the wider distribution function is smooth.
            return -contrast(second, first, link, inverse)[[0, 2, 1]]
        z = np.linspace(-5, 5, 401)
        other, weights = (
            link(special.betaincinv(*shapes[second], special.ndtr(z)).clip(1e-300, 1 - 1e-16)),
            np.exp(-z * z / 2),
        )
        middle = link(special.betaincinv(*shapes[first], 0.5)) - other[200]

        def below(x: np.ndarray) -> np.ndarray:
            return special.betainc(*shapes[first], inverse(x + other).clip(0, 1))

        return intervals.mixture_quantiles(weights / weights.sum(), below, middle, spans[0])

    pairs = intervals.compared(len(names))
    labels = [f"difference in shares, {names[i]} − {names[j]}" for i, j in pairs]
    return [
        *intervals.named(labels, [contrast(*pair, np.asarray, np.asarray) for pair in pairs]),
        *intervals.ratios("odds ratio", names, lambda i, j: np.exp(contrast(i, j, special.logit, special.expit))),
        *intervals.ratios("ratio of shares", names, lambda i, j: np.exp(contrast(i, j, np.log, np.exp))),
    ]


def cramers_v(counts: np.ndarray) -> list[Estimate]:
    """Return the observed Cramér's V, with the confidence interval from the noncentral χ² distribution."""
    from scipy import special

    counts = counts[:, counts.any(axis=0)]
    if min(counts.shape) < 2:
        return []
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    statistic, freedom = ((counts - expected) ** 2 / expected).sum(), np.prod(np.subtract(counts.shape, 1))
    most, ends = counts.sum() * (min(counts.shape) - 1), np.full(2, 0.5)
    for step in 0.5 ** np.arange(2, 40):
        shift = most * ends**2
        # SciPy's series is slow for a large noncentrality, where Patnaik's central approximation is accurate.
        far = special.chdtr(
            (freedom + shift) ** 2 / (freedom + 2 * shift), statistic * (freedom + shift) / (freedom + 2 * shift)
        )
        below = np.where(shift > 1e4, far, special.chndtr(min(statistic, 1e5), freedom, np.minimum(shift, 1e4)))
        ends = ends + np.where(below > [0.975, 0.025], step, -step)
    observed, (low, high) = float(np.sqrt(statistic / most)), np.round(ends, 10).tolist()
    return [Estimate("Cramér's V", observed, min(low, observed), max(high, observed))]
