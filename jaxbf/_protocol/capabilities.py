"""The capabilities that only some built-in tests have.

Each is a mixin with a few members that belong together, and `isinstance` finds it. What a user's model can do as well
is documented on `Model` itself, and found by `defines`.
"""

from typing import Any, ClassVar

from jax import Array

from jaxbf._protocol.mathematics import Marginals, RowMarginals, SubsetTable, SurvivalData
from jaxbf._protocol.sample import Sample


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
