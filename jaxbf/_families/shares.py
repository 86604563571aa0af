"""The marginal likelihoods of rows of counts under Dirichlet priors, and the probabilities of constraints on shares."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._constraints import regions
from jaxbf._constraints.statements import Statement, Statements, blocks_of, forests_of
from jaxbf._engine.precision import EPSILON
from jaxbf._errors import InputError
from jaxbf._families.orderings import log_ordered_shares, log_total, stacked_forests
from jaxbf._numerics.adaptive_trapezoid import integrate_half_lines
from jaxbf._numerics.elementary import log, log_one_minus_exp
from jaxbf._numerics.maps import DEPTH, Integral
from jaxbf._numerics.special import LOG_2PI, log_beta_kernel, stirling_remainder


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
