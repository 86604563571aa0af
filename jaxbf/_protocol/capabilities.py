"""The optional features of a test.

Each class here is one capability: a few members that belong together, with defaults that say "not for this model".
`Model` inherits them all. A test gains a capability by defining its main method, and `has` says whether it did.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from jax import Array

from jaxbf._errors import InputError
from jaxbf._protocol.mathematics import (
    Features,
    Marginals,
    RowMarginals,
    SubsetTable,
    SurvivalData,
    Term,
    TrainingMarginals,
    TrainingRatios,
)
from jaxbf._protocol.reporting import ClassicalTest
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.summaries import Summary

if TYPE_CHECKING:
    from jaxbf._protocol.model import Model


class Capability:
    """The base of the capabilities. ``_main`` names the method that a model defines to have one.

    If ``_restates_marginals`` is true, the capability computes the model's marginals in another way. A subclass that
    overrides the plain marginals then loses it, because the two would disagree.
    """

    _main: ClassVar[str]
    _restates_marginals: ClassVar[bool] = False


def has(model: object, capability: type[Capability]) -> bool:
    """Return whether the model has the capability. A subclass gives one up by taking back the default method."""
    rivals = {"log_marginals", "log_marginals_at"} if capability._restates_marginals else set()
    owner = next(kind for kind in type(model).__mro__ if {capability._main, *rivals} & set(vars(kind)))
    default = getattr(capability, capability._main)
    return vars(owner).get(capability._main, default) is not default


class SummaryInput(Capability):
    """The model can take summary statistics in place of the data.

    Attributes:
        summary_type: The class of those statistics.
    """

    _main = "summary_statistics"
    summary_type: ClassVar[type[Summary] | None] = None

    def summary_statistics(self, summary: Any) -> Any:
        """Return what `Model.statistics` does, from an instance of `summary_type`."""
        raise NotImplementedError


class RunningStatistics(Capability):
    """The model's statistics follow from sums over the observations, which a sequential study adds to at each look."""

    _main = "running_terms"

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


class OwnSizes(Capability):
    """The sizes that fractions refer to depend on the outcomes, as when only the events of a count inform."""

    _main = "effective_sizes"

    def effective_sizes(self, data: Any, n: Any) -> Any:
        """Return the sizes for a `Sample` or a summary, of NumPy or JAX arrays, whose usual sizes are ``n``."""
        return n


class FractionsByGroup(Capability):
    """The model can give each group a fraction of its own.

    Attributes:
        smallest_group_count: The number that each group's b·n must exceed. If it is 0, their sum must exceed
            `Model.smallest_count`.
        prefers_by_group: Whether the default is a fraction for each group. Otherwise it is a common one, with a
            floor for small groups.
    """

    _main = "weighted"
    smallest_group_count: ClassVar[float] = 0
    prefers_by_group: ClassVar[bool] = False

    def weighted(self, statistics: Any, b: Array) -> Any:
        """Return the statistics whose likelihood is Π L_g^(b_g)."""
        raise NotImplementedError


class Adjustment(Capability):
    """The model has an adjusted fractional Bayes factor."""

    _main, _restates_marginals = "adjusted_marginals", True

    def adjusted_marginals(self, statistics: Any, b: Array, order: int) -> Marginals:
        """Return `Model.log_marginals` for the likelihood moved to the boundary of the hypotheses."""
        raise NotImplementedError


class ConventionalPrior(Capability):
    """The model has a conventional proper prior, and so a Bayes factor of Jeffreys, Zellner and Siow (JZS)."""

    _main, _restates_marginals = "jzs_marginals", True

    def jzs_scale(self, groups: int) -> float | None:
        """Return the default scale of the prior, or None if the prior has none."""
        return None

    def jzs_prior(self, scale: Any) -> str:
        """Return the prior in words."""
        return "a uniform prior" if scale is None else f"a Cauchy prior with the scale {float(scale):.3g}"

    def jzs_marginals(self, statistics: Any, scale: Any, order: int, table: Any) -> Marginals:
        """Return two rows: the log of ∫ L π over each hypothesis, and the log of its prior mass.

        The first less the second are the log marginal likelihoods. ``table`` is a `jzs_table`, or None.
        """
        raise NotImplementedError

    def jzs_table(self, n: Array, scale: Any) -> Any:
        """Return arrays from which a study looks up the marginals of groups of these sizes, or None if it cannot."""
        return None

    def jzs_subset_factors(self, statistics: Any, scale: Any, order: int) -> Any:
        """Return what `TermSubsets.subset_factors` does, for the JZS factor."""
        raise NotImplementedError

    def jzs_caution(self) -> str | None:
        """Return a sentence if the JZS factor reads the hypotheses otherwise than the other methods do."""
        return None


class Censoring(Capability):
    """The model can take right-censored data.

    Attributes:
        keeps_unit: Whether its `SurvivalData` are logs in the data's own unit, and not in that of the first value.
    """

    _main, _restates_marginals = "censored_marginals", True
    keeps_unit: ClassVar[bool] = False

    def censored_marginals(self, lives: SurvivalData, order: int) -> Marginals:
        """Return log ∫ L π for weighted events and censored times.

        It serves the whole data at any fraction, and each sequential training sample.
        """
        raise NotImplementedError

    def censored_nodes(self) -> int:
        """Return the quadrature nodes for each observation of a sequential sample.

        The more nodes a sample needs, the fewer samples are used by default.
        """
        return 100

    def censored_tests(self, lives: Any) -> dict[str, ClassicalTest]:
        """Return the classical tests of censored data by name, from their `SurvivalData`."""
        return {}

    def _shared_marginals(self, times: Array, picks: SurvivalData) -> Marginals:
        """Return `censored_marginals` for many samples (axis 0), whose ``picks`` index the ascending ``times``."""
        raise NotImplementedError


class SubsetTraining(Capability):
    """The model has intrinsic Bayes factors, whose training samples join one subset of each group.

    Attributes:
        max_training_groups: The most groups for which the training marginals can be computed.
        rough_training: Whether a few training samples have far larger errors than the rest. Each error then counts
            by its sample's weight; otherwise the largest counts.
    """

    _main = "training_marginals"
    max_training_groups: ClassVar[int] = 64
    rough_training: ClassVar[bool] = False

    def training_features(self, sample: Sample, statistics: Any, group: Any, subsets: Array) -> Features:
        """Return what the marginals need of subsets of one group. Axis 0 of ``subsets`` runs over a subset's values.

        Values that are tied up to rounding arrive exactly equal.
        """
        return Features(tuple(subsets))

    def training_marginals(self, statistics: Any, features: Sequence[Any]) -> TrainingMarginals | TrainingRatios:
        """Return the marginals from each group's `Features.values`, whose arrays broadcast against each other."""
        raise NotImplementedError

    def training_nodes(self) -> int:
        """Return the quadrature nodes for one training sample.

        The more nodes a sample needs, the fewer samples are used by default.
        """
        return 1


class RowTraining(Capability):
    """The model's training samples are any `Model.default_count` rows, as in a regression."""

    _main, _restates_marginals = "row_marginals", True

    def row_strata(self, groups: int) -> tuple[int, ...]:
        """Return each group's stratum. A usable set of rows holds every stratum."""
        raise NotImplementedError

    def training_rows(self, sample: Sample, statistics: Any, group: Array, place: Array) -> Array:
        """Return the columns (axis 0) of the observations at these places, which have the shape (rows, sets)."""
        raise NotImplementedError

    def row_marginals(self, statistics: Any, rows: Array) -> RowMarginals:
        """Return the marginals of the sets of rows that `training_rows` gave."""
        raise NotImplementedError


class SharedSubsetTraining(Capability):
    """The model integrates each subset once, and then computes all the training samples that share it."""

    _main, _restates_marginals = "pool_marginals", True

    def pool_marginals(self, statistics: Any, pool: SubsetTable) -> RowMarginals:
        """Return the marginals of every sample in the table. An infinite error says that a marginal diverges."""
        raise NotImplementedError

    def infinite_marginal(self, statistics: Any, fractions: Any, pool: Any, order: int) -> str | None:
        """Return a sentence on the hypothesis and the fraction or training sample at which an integral diverged."""
        return None


class TermSubsets(Capability):
    """The model has terms, whose subsets can be compared."""

    _main = "terms"

    def terms(self) -> tuple[Term, ...]:
        """Return the terms that can be left out."""
        return ()

    def subset_factors(self, statistics: Any, b: Array, adjusted: bool, sample: Sample | None) -> Any:
        """Return the log FBF of each subset of the terms against all of them, and its error."""
        raise NotImplementedError

    def with_subsets(self, included: Any) -> Any:
        """Return the model whose hypotheses are these subsets of the terms."""
        raise NotImplementedError


class Arranged(NamedTuple):
    """A model and its groups, with the number of rows that were omitted on the way, and warnings for the report.

    If the groups come from a table, ``rows`` has the row of each of their values. ``remarks`` say how the data were
    read, and are no warnings.
    """

    model: Any
    data: Any
    omitted: int = 0
    notes: tuple[str, ...] = ()
    rows: Any = None
    remarks: tuple[str, ...] = ()


class OwnInput(Capability):
    """The model takes more than plain groups of numbers: counts, predictors, a formula or named groups.

    Attributes:
        counted: Whether the data are counts with exposures. A subset is then a `Counts` of arrays.
        has_covariates: Whether each group comes as `Rows`.
        is_matched: Whether the groups are columns of equal length, in which each row belongs to one subject.
        table_layout: The ``layout`` by which the model's tables are read, if they are not groups of observations.
        extra_column: The field of `Sample` that may accompany such rows, outcomes or effects, such as "trials".
    """

    _main = "arranged"
    counted: ClassVar[bool] = False
    has_covariates: ClassVar[bool] = False
    is_matched: ClassVar[bool] = False
    table_layout: ClassVar[str | None] = None
    extra_column: ClassVar[str | None] = None

    def table_formula(self) -> str | None:
        """Return the formula by which the model takes its columns from a table, if it has one."""
        return None

    def arranged(self, data: Any, nan_policy: str) -> Arranged:
        """Return the groups in data of a form that only this model knows."""
        return Arranged(self, data)

    def group_names(self, names: Sequence[str]) -> tuple[str, ...]:
        """Return what to call the groups that come with these names."""
        return tuple(names)

    def for_groups(self, names: Sequence[str], covariates: int | None = None) -> Self:
        """Return the model for groups with these names and this many covariates. All other methods are called on it."""
        if covariates is not None:
            raise InputError(f"{type(self).__name__} cannot take predictors; use Regression.")
        return self

    def for_pairs(self: Any) -> "Model":
        """Return the model that asks the same of the differences of paired data."""
        if self.group_range[0] > 1 or self.positive or self.counted or self.has_covariates:
            raise InputError(f"{type(self).__name__} cannot take paired data; use NormalMean or Anova.")
        return self

    def why_too_few(self, n: Any) -> str | None:
        """Return a sentence in the test's own terms if groups of these sizes are too small, and otherwise None."""
        return None

    def why_no_estimate(self, statistics: Any) -> str | None:
        """Return a sentence on why the likelihood has no maximum, given the statistics of data without a result."""
        return None

    def require_fit(self, data: Sequence[Any], covariates: Sequence[Any]) -> None:
        """Raise an `InputError` if these concrete groups and covariates make an integral diverge."""
