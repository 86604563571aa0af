"""The capabilities that only some tests have, each a mixin, and the choice among them of how to integrate."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.compiling import CachedJit
from jaxbf._engine.gate import materialize
from jaxbf._numerics.chebyshev import Panels
from jaxbf._numerics.rules import QuickRule
from jaxbf._protocol.mathematics import Marginals, RowMarginals, SubsetTable, SurvivalData
from jaxbf._protocol.model import Model
from jaxbf._protocol.reporting import CellData, ClassicalTest, Estimate
from jaxbf._protocol.sample import Sample

# The capabilities that only some built-in tests have.
#
# Each is a mixin with a few members that belong together, and `isinstance` finds it. What a user's model can do as well
# is documented on `Model` itself, and found by `defines`.


class RunningStatistics:
    """The model's statistics follow from sums over the observations, which a sequential study adds to at each look."""

    def running_terms(self, sample: Sample, first: Sample) -> tuple[Array, ...]:
        """Return the terms to be summed within each group, each shaped like ``sample.values``.

        ``first`` holds each group's first observation. Terms that are measured from it lose no digits to an offset.
        """
        raise NotImplementedError

    def running_statistics(self, n: Array, sums: Array, first: Sample) -> Any:
        """Return what `Model.statistics` does, from the groups' sizes and the sums, which have a row for each term."""
        raise NotImplementedError

    def running_sizes(self, n: Array, sums: Array) -> Array:
        """Return the sizes that fractions refer to."""
        return n


class OwnSizes:
    """The sizes that fractions refer to depend on the outcomes, as when only the events of a count inform."""

    def effective_sizes(self, data: Any, n: Any) -> Any:
        """Return the sizes for a `Sample` or a summary, of NumPy or JAX arrays, whose usual sizes are ``n``."""
        raise NotImplementedError


def effective_sizes(model: Any, data: Any, n: Any) -> Any:
    return model.effective_sizes(data, n) if isinstance(model, OwnSizes) else n


class ConventionalPrior:
    """The model has a conventional proper prior, and so a Bayes factor of Jeffreys, Zellner and Siow (JZS)."""

    def jzs_scale(self, groups: int) -> float | None:
        """Return the default scale of the prior, or None if the prior has none."""
        return None

    def jzs_prior(self, scale: Any) -> str:
        """Return the prior in words."""
        return "a uniform prior" if scale is None else f"a Cauchy prior with the scale {float(scale):.3g}"

    def jzs_marginals(self, statistics: Any, scale: Any, order: int) -> Marginals:
        """Return two rows: the log of ∫ L π over each hypothesis, and the log of its prior mass.

        The first less the second are the log marginal likelihoods.
        """
        raise NotImplementedError

    def jzs_subset_factors(self, statistics: Any, scale: Any, order: int) -> Any:
        """Return what `TermSubsets.subset_factors` does, for the JZS factor."""
        raise NotImplementedError

    def jzs_is_sampled(self) -> bool:
        """Return whether the integrals have many dimensions, which makes them slower and far less precise."""
        return False

    def jzs_is_informed(self) -> bool:
        """Return whether the user has chosen the prior, so that the JZS factor is the one to go by."""
        return False

    def jzs_caution(self) -> str | None:
        """Return a sentence if the JZS factor reads the hypotheses otherwise than the other methods do."""
        return None


class RowTraining:
    """The model's training samples are any `Model.default_count` rows, as in a regression."""

    def row_strata(self, groups: int) -> tuple[int, ...]:
        """Return each group's stratum. A usable set of rows holds every stratum."""
        raise NotImplementedError

    def training_rows(self, sample: Sample, statistics: Any, group: Array, place: Array) -> Array:
        """Return the columns (axis 0) of the observations at these places, which have the shape (rows, sets)."""
        raise NotImplementedError

    def row_marginals(self, statistics: Any, rows: Array) -> RowMarginals:
        """Return the marginals of the sets of rows that `training_rows` gave."""
        raise NotImplementedError


class SharedSubsetTraining:
    """The model integrates each subset once, and then computes all the training samples that share it."""

    def pool_marginals(self, statistics: Any, pool: SubsetTable) -> RowMarginals:
        """Return the marginals of every sample in the table. An infinite error says that a marginal diverges."""
        raise NotImplementedError

    def infinite_marginal(self, statistics: Any, fractions: Any, pool: Any, order: int) -> str | None:
        """Return a sentence on the hypothesis and the fraction or training sample at which an integral diverged."""
        return None


class TermSubsets:
    """The subsets of the model's `Reporting.terms` can be compared."""

    def subset_factors(self, statistics: Any, b: Array, adjusted: bool, sample: Sample | None) -> Any:
        """Return the log FBF of each subset of the terms against all of them, and its error."""
        raise NotImplementedError

    def with_subsets(self, included: Any) -> Any:
        """Return the model whose hypotheses are these subsets of the terms."""
        raise NotImplementedError


class AveragedTerms:
    """The hypotheses are sets of the model's `Reporting.terms`, and a term's evidence is an average over them."""

    def term_sides(self) -> np.ndarray:
        """Return flags, by term and hypothesis, for those that speak for the term and then for those against it."""
        raise NotImplementedError

    def term_tests(self, statistics: Any) -> list[tuple[ClassicalTest, Estimate]]:
        """Return each term's classical test and its effect size."""
        raise NotImplementedError


class CrossedFactors:
    """The model's groups or conditions are combinations of the levels of factors."""

    def cell_data(self, data: Any, names: Sequence[str]) -> CellData:
        """Return the observations by those levels, given the groups as a list."""
        raise NotImplementedError


class SharedTimes:
    """The model computes many sequential training samples at once, since they pick from the same times."""

    def shared_marginals(self, times: Array, picks: SurvivalData) -> Marginals:
        """Return `censored_marginals` for many samples (axis 0), whose ``picks`` index the ascending ``times``."""
        raise NotImplementedError


class SufficientStatistics:
    """The model's statistics follow from those that a truth draws at a cost that does not depend on the sizes.

    Attributes:
        sufficient_for: The name of that truth.
    """

    sufficient_for: ClassVar[str]

    def from_sufficient(self, drawn: Any) -> tuple[Any, Array]:
        """Return what `Model.statistics` does and the sizes that fractions refer to, from a `Scatter` or `Totals`."""
        raise NotImplementedError


# The capabilities by which a model computes the marginals of ordinary data cheaply, for studies and vmaps.

# The quick rules are written out for each group, so their code grows with the groups.
_MOST_GROUPS = 8


class QuickMarginals:
    """A mixin for models that can approximate their marginals by a small quadrature rule.

    The result may be inaccurate as long as its error estimate says so. It has no derivative.

    Attributes:
        quick_for: Which data have a quick rule: "complete" ones, "censored" ones, or both.
    """

    quick_for: ClassVar[tuple[str, ...]] = ("complete",)

    def quick_table(self, counts: Array, rule: QuickRule) -> Any:
        """Return a table of a special function that depends only on each group's b·n."""
        return None

    def quick_marginals(self, statistics: Any, b: Array, table: Any, rule: QuickRule) -> Marginals:
        """Return an approximation to `log_marginals` that leaves out the same common term."""
        raise NotImplementedError

    def quick_censored_marginals(self, lives: SurvivalData, rule: QuickRule) -> Marginals:
        """Return the same for `censored_marginals`. The times are in the data's order, in both ``x`` and ``c``."""
        raise NotImplementedError


def has_quick_rule(model: Model, groups: int, is_censored: bool) -> bool:
    """Return whether a quick rule applies. A user's subclass may have changed the mathematics, so it has none."""
    if not isinstance(model, QuickMarginals) or model.holds_user_code():
        return False
    return groups <= _MOST_GROUPS and ("censored" if is_censored else "complete") in model.quick_for


def has_table(model: Any, is_censored: bool) -> bool:
    is_own = isinstance(model, QuickMarginals) and type(model).quick_table is not QuickMarginals.quick_table
    return is_own and not is_censored


def quick_tables(model: Any, n: Array, fractions: Array, rule: QuickRule) -> Any:
    """Return the model's lookup table for each fraction."""
    return jax.lax.map(lambda b: model.quick_table(materialize(b * n), rule), fractions)


def quick_marginals(model: Any, statistics: Any, fractions: Array, tables: Any, rule: QuickRule) -> Marginals:
    """Return the quick marginals at each fraction. Axis 1 of ``fractions``, if it has one, runs over the groups."""

    def at(row: tuple[Array, Any]) -> Marginals:
        b, table = row
        if isinstance(statistics, SurvivalData):
            found = model.quick_censored_marginals(statistics.weighted(b), rule)
        elif b.ndim:
            found = model.quick_marginals(model.weighted(statistics, b), jnp.ones(()), table, rule)
        else:
            found = model.quick_marginals(statistics, b, table, rule)
        return Marginals(found.log_m, jnp.broadcast_to(found.error, found.log_m.shape), jnp.array(False))

    # A loop compiles the rule once. A vmap would add an axis in a position that hinders vectorisation.
    return jax.lax.map(at, (fractions, tables))


class Tabulation(NamedTuple):
    """Which marginals a model has tabulated, and over which range of its invariants.

    Attributes:
        rows: The `core.ratio_rows` that are tabulated.
        reference: The hypothesis that the others are taken relative to, or None to take them as they are.
        exact: The hypotheses that `TabulatedMarginals.known_part` gives whole.
        is_parametric: Whether the tables depend on the model's parameters.
    """

    panels: Panels
    rows: tuple[str, ...]
    reference: int | None = None
    exact: tuple[int, ...] = ()
    is_parametric: bool = False


class TabulatedMarginals:
    """A mixin for models whose marginals, at given sizes, are a closed form plus a function of one or two statistics.

    A study fits that function to the values of the quadrature rules, which then serve only where the fit does not.
    """

    def tabulation(self, n: Any) -> Tabulation | None:
        """Return what is tabulated for groups of these sizes, or None if nothing is."""
        raise NotImplementedError

    def invariants(self, statistics: Any, b: Array) -> list[tuple[Array, ...]]:
        """Return the point at which the tables are read: one for all the hypotheses, or one for each."""
        raise NotImplementedError

    def with_invariants(self, n: Any, *point: np.ndarray) -> Any:
        """Return statistics with these invariants and a `known_part` of 0 for each hypothesis that is tabulated.

        The points run along a last axis, which every array of the result has too, with a length of 1 if it is constant.
        """
        raise NotImplementedError

    def known_part(self, statistics: Any, b: Array, row: str) -> Sequence[Any] | None:
        """Return the part of each log marginal that is not tabulated, or None if there is none."""
        return None


def tabulation_of(model: Model, n: Any, rows: tuple[str, ...]) -> Tabulation | None:
    """Return the model's tabulation if it has one of any of these rows. A user's subclass has none."""
    found = model.tabulation(n) if isinstance(model, TabulatedMarginals) and not model.holds_user_code() else None
    return found if found and set(found.rows) & set(rows) else None


# A model's marginal likelihoods at several fractions, compiled.


def has_double_integrals(model: Model) -> bool:
    """Return whether the model's marginals for censored data need double integrals, judging by their node count."""
    return model.censored_nodes() > 1000


def _at_fractions(model: Model, statistics: Any, fractions: Array, order: int) -> Marginals:
    """Return the marginals at each fraction. Axis 1 of ``fractions``, if it has one, runs over the groups."""
    if isinstance(statistics, SurvivalData):
        return jax.vmap(lambda b: model.censored_marginals(statistics.weighted(b), order))(fractions)
    if fractions.ndim == 1:
        return model.log_marginals_at(statistics, fractions, order)
    found = jax.vmap(lambda b: model.log_marginals_at(model.weighted(statistics, b), jnp.ones(1), order))(fractions)
    return jax.tree.map(lambda leaf: leaf[:, 0] if leaf.ndim > 1 else leaf, found)


def _adjusted(model: Model, statistics: Any, fractions: Array, order: int) -> Marginals:
    if fractions.ndim == 1:
        return jax.vmap(lambda b: model.adjusted_marginals(statistics, b, order))(fractions)
    return jax.vmap(lambda b: model.adjusted_marginals(model.weighted(statistics, b), jnp.ones(()), order))(fractions)


def _conventional(model: Model, statistics: Any, scale: Any, order: int) -> Marginals:
    return cast(ConventionalPrior, model).jzs_marginals(statistics, scale, order)


def _is_heavy(model: Model, statistics: Any, *_: Any) -> bool:
    return isinstance(statistics, SurvivalData) and has_double_integrals(model)


# Lookup tables are also built with `compiled_marginals`, so that one compilation serves them and the user's data.
compiled_marginals = CachedJit(_at_fractions, "order", is_heavy=_is_heavy, runs_once=True)
compiled_adjusted = CachedJit(_adjusted, "order", runs_once=True)
compiled_jzs = CachedJit(_conventional, "order", runs_once=True)
