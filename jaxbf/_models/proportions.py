"""Do several groups have the same shares of outcomes, and how are their shares ordered?"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._constraints.statements import equal_neighbours, of_equalities
from jaxbf._engine.settings import constant, namespace
from jaxbf._errors import InputError
from jaxbf._families.categories import all_shares, comparisons, cramers_v, log_equalities, log_inequalities, shares
from jaxbf._families.constrained import Constrained
from jaxbf._families.frequentist import chi_square
from jaxbf._inputs.categorical import CountTable, categorical
from jaxbf._numerics.special import normal_two_sided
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
        return Arranged(model, found.data, found.omitted, (), found.rows, found.notes)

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
