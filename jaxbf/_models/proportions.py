"""Do several groups have the same shares of outcomes, and how are their shares ordered?"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._constraints import regions
from jaxbf._constraints.statements import Statement, Statements, blocks_of, equal_neighbours, forests_of, of_equalities
from jaxbf._engine.settings import EPSILON, constant, namespace
from jaxbf._errors import InputError
from jaxbf._families import intervals
from jaxbf._families.constrained import Constrained
from jaxbf._families.frequentist import chi_square
from jaxbf._families.orderings import log_ordered_shares, log_total, stacked_forests
from jaxbf._inputs.categorical import CountTable, categorical
from jaxbf._numerics.elementary import log, log_one_minus_exp
from jaxbf._numerics.rules import DEPTH, Integral
from jaxbf._numerics.special import LOG_2PI, log_beta_kernel, normal_two_sided, stirling_remainder
from jaxbf._numerics.trapezoid import integrate_half_lines
from jaxbf._protocol.capabilities import ConventionalPrior, OwnSizes, RunningStatistics, SufficientStatistics
from jaxbf._protocol.data_kinds import Successes
from jaxbf._protocol.mathematics import Marginals
from jaxbf._protocol.model import Arranged, Labels, with_parameters
from jaxbf._protocol.reporting import (
    ClassicalTest,
    Decisions,
    Estimate,
    Estimated,
    Finding,
    index_by_equality,
    listed,
    ranking,
)
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.truth import Totals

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


# The parameter of the Dirichlet prior: Jeffreys's for the fractional factors, and the uniform one for the JZS factor.
_JEFFREYS, _UNIFORM = 0.5, 1.0
# Once the other outcomes are rarer than this, more of the commonest one add no information.
_RARE = 0.03


@dataclass(frozen=True)
class Proportions(Constrained, RunningStatistics, OwnSizes, ConventionalPrior, SufficientStatistics):
    """Independent groups of outcomes. By default H1: all groups have the same shares. H2: unconstrained.

    The data are a table of counts with a row for each group, a crosstab, `Trials`, two columns of labels, or groups of
    outcomes that are 0 or 1. For k groups and c categories that occur, the default fraction is k(c − 1)/n, where n is
    at most 33 for each rare outcome. Each distinct row has a Dirichlet(½) prior, and for `jzs` a uniform one.

    Args:
        constraints: With two categories, hypotheses about the first one's share, such as ``"a > b > c"`` or
            ``"share = 0.5; share > 0.5"``.
        groups: Names for groups that have no labels. They also go by a, b, c, …

    >>> import jaxbf
    >>> jaxbf.fbf(jaxbf.Proportions(), {"new": [31, 9], "old": [19, 36]}).posterior().round(3)
    array([0.001, 0.999])

    References:
        Gunel & Dickey (1974), for `jzs`.
    """

    constraints: Any = field(default=None, metadata={"static": True})
    _categories: Any = field(
        default=Labels(("success", "failure")), init=False, repr=False, compare=False, metadata={"static": True}
    )

    title = "Shares of outcomes in independent groups"
    data_kind = Successes()
    summary_type, sufficient_for = CountTable, "Bernoulli"
    smallest_size = 1
    diverges_if_constant = "never"
    union = ()
    _was_redefined = True

    @property
    def subject(self) -> str:  # type: ignore[override]
        return f"the shares of {self._categories[0]}"

    def arranged(self, data: Any, nan_policy: str) -> Arranged:
        found = categorical(data, nan_policy)
        model = with_parameters(self, {"_categories": Labels(found.categories or self._categories)})
        if (
            found.question
            and self.constraints
            and model.for_groups(getattr(found.data, "names", found.data))._statements.has_direction
        ):
            raise InputError(found.question)
        return Arranged(model, found.data, found.omitted, found.rows, found.notes)

    def for_groups(self, names: Sequence[str], covariates: int | None = None) -> Self:
        names, categories = self.group_names(names), self._categories
        if covariates not in (None, len(categories)):
            categories = Labels(f"category {at + 1}" for at in range(covariates))
        if self.constraints is None and len(names) == 1:
            raise InputError(
                'One group needs a share to be set against, as in Proportions("share = 0.5; share > 0.5").'
            )
        default = of_equalities([f"{listed(names)} have the same shares"], [equal_neighbours(len(names))])
        statements = self._read(names) or default
        if len(categories) > 2 and any(
            one.forests or one.boxes or (one.value > 0).any() for one in all_shares(statements)
        ):
            raise InputError(
                f"The table has {len(categories)} categories, and only two have one share to order or to set against a "
                "number. Merge the others into one, or only equate groups."
            )
        all_shares(statements)
        return with_parameters(self, {"_statements": statements, "_categories": categories})

    def hypotheses(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(one.text for one in self._statements or self.for_groups(names)._statements)

    def claims(self, names: Sequence[str]) -> tuple[str, ...]:
        if self.constraints is not None:
            return super().claims(names)
        return self.hypotheses(names)[0], f"{listed(names)} do not {'all ' * (len(names) > 2)}have the same shares"

    def fewest_groups(self) -> int:
        return len(self.groups or ()) or 1 + (self.constraints is None)

    def training_sizes(self, groups: int) -> tuple[int, ...]:
        return (1,) * groups

    def default_count(self, groups: int) -> int:
        return groups * (len(self._categories) - 1)

    def smallest_count(self, n: Any) -> Any:
        return 0

    def why_not(self, method: str) -> str | None:
        return None

    def runs_by_default(self, method: str) -> bool:
        return method == "fbf" or (method == "afbf" and self.has_orderings())

    def running_terms(self, sample: Sample, first: Sample) -> tuple[Array, ...]:
        if sample.covariates is not None:
            return tuple(sample.covariates.transpose(2, 0, 1))
        return sample.values, (1 if sample.trials is None else sample.trials) - sample.values

    def running_statistics(self, n: Array, sums: Array, first: Sample) -> Array:
        return sums.T

    def running_sizes(self, n: Array, sums: Array) -> Array:
        return self.effective_sizes(CountTable(n, sums.T), n)

    def from_sufficient(self, drawn: Totals) -> tuple[Array, Array]:
        sums = jnp.stack([drawn.total, drawn.n - drawn.total])
        return sums.T, self.running_sizes(drawn.n, sums)

    def statistics(self, sample: Sample) -> Array:
        xp = namespace(sample)
        return xp.stack([xp.where(sample.mask, own, 0).sum(1) for own in self.running_terms(sample, sample)], 1)

    def effective_sizes(self, data: Any, n: Any) -> Any:
        if self._has_old_defaults:
            return n
        counts = data.counts if isinstance(data, CountTable) else self.statistics(data)
        xp, totals = namespace(counts, n), constant(counts).sum(axis=0)
        # The default fraction counts all the categories, so those that never occur are made up for here.
        n = n * (len(totals) - 1) / xp.maximum(self._occurring(counts).sum() - 1, 1)
        most = xp.maximum((totals.sum() - totals.max()) / _RARE, 4.0 * self.default_count(len(n)))
        return n * xp.minimum(most / totals.sum(), 1)

    def _occurring(self, counts: Any) -> Any:
        """Return 1 for each category that counts. Of more than two, those that never occur do not."""
        occurs = counts.sum(axis=0) > 0
        return 1.0 * (occurs | (occurs.sum() < 2) | self._has_old_defaults)

    def summary_statistics(self, summary: CountTable) -> Array:
        return summary.counts

    def _marginals(self, counts: Array, ordered: Array, used: Array, prior: float, order: int) -> Marginals:
        """Return the marginals of the equalities for ``counts``, times the inequalities' chance for ``ordered``."""
        hypotheses = all_shares(self._statements)
        parts = log_equalities(hypotheses, counts, used, prior), log_inequalities(hypotheses, ordered, prior, order)
        # Relative to the unconstrained model, as the fit and the complexity of a report are.
        unconstrained = hypotheses[0]._replace(blocks=np.eye(len(counts)), value=np.full(len(counts), np.nan))
        free = log_equalities([unconstrained], counts, used, prior)
        return Marginals(parts[0].log_value - free.log_value + parts[1].log_value, parts[0].error + parts[1].error)

    def log_marginals(self, statistics: Array, b: Array, order: int) -> Marginals:
        return self._marginals(b * statistics, b * statistics, self._occurring(statistics), _JEFFREYS, order)

    def adjusted_marginals(self, statistics: Array, b: Array, order: int) -> Marginals:
        return self._marginals(b * statistics, 0 * statistics, self._occurring(statistics), _JEFFREYS, order)

    def jzs_marginals(self, statistics: Array, scale: Any, order: int) -> Marginals:
        both, used = jnp.stack([statistics, jnp.zeros(statistics.shape)]), self._occurring(statistics)
        found = jax.lax.map(lambda counts: self._marginals(counts, counts, used, _UNIFORM, order), both)
        return found._replace(divergent=False)

    def tested_equalities(self) -> dict[str, np.ndarray]:
        if (rows := self._statements[0].equal.shape[1] - 1) > 1:
            return {"chi_square": equal_neighbours(rows)}
        first = self._statements.rows[:1]
        return {"z_test": first / first[0, 0]} if self._statements.share_a_boundary else {}

    def decisions(self, test: str | None, hypotheses: int) -> Decisions:
        found = super().decisions(test, hypotheses)
        # The χ² statistic has no sign, so it cannot choose between two sides.
        return found if test == "z_test" or found.negative == found.positive else Decisions(found.unrejected)

    def classical_tests(self, statistics: Array) -> dict[str, ClassicalTest]:
        xp, n, tested = namespace(statistics), statistics.sum(axis=1), self.tested_equalities()
        if "z_test" in tested:
            share = -tested["z_test"][0, 1]
            z = (statistics[0, 0] - n[0] * share) / xp.sqrt(n[0] * share * (1 - share))
            return {"z_test": ClassicalTest(z, normal_two_sided(z)).named("Score test of the share", "z")}
        expected = n[:, None] * statistics.sum(axis=0)[None] / n.sum()
        statistic = ((statistics - expected) ** 2 / xp.where(expected > 0, expected, 1)).sum()
        freedom = (len(n) - 1) * (self._occurring(statistics).sum() - 1)
        return {"chi_square": chi_square("Pearson's test of equal shares", statistic, freedom)} if tested else {}

    def estimates(self, statistics: Any, names: Sequence[str], data: Any) -> list[Estimate]:
        return shares(statistics + _JEFFREYS, names, self._categories)

    def effects(self, statistics: Any, names: Sequence[str], data: Any, estimates: list[Estimate]) -> list[Estimate]:
        if len(self._categories) > 2:
            return [*cramers_v(statistics), *estimates]
        return [*comparisons(statistics + _JEFFREYS, names), *estimates]

    def finding(self, found: Estimated, hypothesis: int) -> Finding:
        counts, names = found.statistics, found.names
        if len(names) == 1:
            return super().finding(found, hypothesis)
        expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
        # Of more than two outcomes, the one that adds most to Pearson's statistic shows the direction.
        column = ((counts - expected) ** 2 / np.maximum(expected, 1e-300)).sum(axis=0).argmax() * (counts.shape[1] > 2)
        shares = found.estimates[column * len(names) :][: len(names)]
        return ranking(f"share of {self._categories[column]}", names, shares, found.effects)

    def true_point(self, family: str, parameters: dict[str, Any]) -> Any:
        shares = self._true_shares(family, parameters)
        return shares[:, 0] if shares is not None and shares.shape[1] <= 2 else None

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        if (shares := self._true_shares(family, parameters)) is None or shares.shape[1] <= 2:
            return super().true_hypothesis(family, parameters)
        return index_by_equality(shares) if self.constraints is None else None

    def _true_shares(self, family: str, parameters: dict[str, Any]) -> Any:
        if family not in ("Bernoulli", "Multinomial"):
            return None
        (shares,) = parameters.values()
        return shares.reshape(self._statements[0].equal.shape[1] - 1, -1)
