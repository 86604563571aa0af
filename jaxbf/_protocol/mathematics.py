"""The mathematics that a model declares."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._protocol.sample import Sample
from jaxbf._protocol.summaries import Summary


class Marginals(NamedTuple):
    """Log marginal likelihoods, one for each hypothesis, up to a term common to all of them.

    >>> import numpy as np
    >>> import jaxbf
    >>> jaxbf.protocol.Marginals(log_m=np.array([-3.1, -2.4]), error=1e-12).divergent
    False
    """

    log_m: Array
    error: Array
    divergent: Array | bool = False


class SurvivalData(NamedTuple):
    """Lifetimes whose likelihood is Π f(x)^p · Π S(c)^q, with a row for each group.

    ``x`` are the log event times and ``c`` the log censoring times, in a unit common to the groups. ``p`` and ``q`` are
    their weights. A weight of 0 means padding, which comes last in ``q``.

    >>> import numpy as np
    >>> import jaxbf
    >>> lives = jaxbf.protocol.SurvivalData(np.log([[1, 2]]), np.ones((1, 2)), np.log([[3]]), np.full((1, 1), 4))
    >>> lives.weighted(np.array(0.5)).q
    array([[2.]])
    """

    x: Array
    p: Array
    c: Array
    q: Array

    def weighted(self, b: Array) -> "SurvivalData":
        """Return the data whose likelihood is raised to the power b, which is one fraction or one for each group."""
        return self._replace(p=self.p * b[..., None], q=self.q * b[..., None])


class Features(NamedTuple):
    """The quantities that a model computes from one group's part of each training sample.

    Attributes:
        values: Any pytree of arrays with one entry for each subset.
        usable: False where the subset spoils every training sample that holds it, as a tied pair does.

    >>> import jaxbf
    >>> jaxbf.protocol.Features(values=(1.5, 2.0)).usable
    True
    """

    values: Any
    usable: Array | bool = True


class TrainingMarginals(NamedTuple):
    """Log marginals of a block of training samples, up to a term common to the hypotheses.

    Attributes:
        log_m: One array for each hypothesis. They must broadcast against the block.
        error: Bound on the error of a difference of two of them: one number, or one for each sample.
        usable: False where a marginal is infinite; None if `Features.usable` says it all.

    >>> import jaxbf
    >>> jaxbf.protocol.TrainingMarginals(log_m=(-1.2, 0.0), error=1e-14).usable is None
    True
    """

    log_m: tuple[Array | float, ...]
    error: Array | float
    usable: Array | bool | None = None


class TrainingRatios(NamedTuple):
    """A faster form for two hypotheses, which avoids a log for each sample: m_1 / m_2 = ratio · exp(log_scale).

    ``log_scale`` must be one number without gradient, and ``ratio`` zero where a subset is tied.
    """

    ratio: Any
    log_scale: Array | float
    error: Array | float


class RowMarginals(NamedTuple):
    """The log marginals of sets of rows, which run along the last axis. ``close`` flags the nearly singular sets."""

    log_m: Array
    error: Array
    usable: Array
    close: Array


class SubsetTable(NamedTuple):
    """Subsets of the groups, a column of ``values`` each, and which of them hold a tied or a close pair.

    Training sample (a, m) joins the subsets ``left[a]`` and ``right[m]``. Those that are not ``real`` are padding.
    """

    values: Array
    group: Any
    tied: Array
    close: Array
    left: Array
    right: Array
    real: Array


class Term(NamedTuple):
    """A term of a regression: its name, the equality constraints that remove it, and the terms within it by index."""

    name: str
    rows: Any
    within: tuple[int, ...]
    is_intercept: bool = False


class Mathematics:
    """The groups that a test takes, and its marginal likelihoods.

    A test that does not define `summary_statistics`, `weighted`, `adjusted_marginals`, `censored_marginals` or
    `training_marginals` lacks the methods or the forms of data that need them.

    Attributes:
        group_range: The fewest and the most groups; None for no upper bound.
        positive: Whether the data must be positive.
        smallest_size: The fewest values in a group, for the FBF.
        accepts_logs: Whether the model reads its data through `Sample.log_ratio` alone.
        diverges_if_constant: Whether "any" constant group makes an integral diverge, or only "all".
        union: The hypotheses whose marginals add up to that of the encompassing model, or None if there
            is none. ``(1,)`` says that the first of two hypotheses is nested in the second. ``()`` says
            that all marginals are relative to the encompassing model's, and are compared through it.
        order: The default number of quadrature nodes.
        study_order: The default number of nodes in studies, whose data are rarely extreme.
        curve_points: How many fractions a sensitivity curve searches.
        summary_type: The class of the summary statistics that can stand in for the data, if there is one.
        smallest_group_count: The number that each group's own b·n must exceed. If it is 0, their sum must exceed
            `smallest_count`.
        prefers_by_group: Whether the default is a fraction for each group. Otherwise it is a common one, with a
            floor for small groups.
        keeps_unit: Whether `SurvivalData` are logs in the data's own unit, and not in that of the first value.
        max_training_groups: The most groups for which the training marginals can be computed.
        rough_training: Whether a few training samples have far larger errors than the rest. Each error then counts
            by its sample's weight; otherwise the largest counts.
    """

    group_range: ClassVar[tuple[int, int | None]] = (1, None)
    positive: ClassVar[bool] = False
    smallest_size: ClassVar[int] = 2
    accepts_logs: ClassVar[bool] = False
    diverges_if_constant: ClassVar[Literal["any", "all", "never"]] = "any"
    union: ClassVar[tuple[int, ...] | None] = None
    order: ClassVar[int] = 128
    study_order: ClassVar[int] = 48
    curve_points: ClassVar[int] = 200
    summary_type: ClassVar[type[Summary] | None] = None
    smallest_group_count: ClassVar[float] = 0
    prefers_by_group: ClassVar[bool] = False
    keeps_unit: ClassVar[bool] = False
    max_training_groups: ClassVar[int] = 64
    rough_training: ClassVar[bool] = False

    @property
    def is_constrained(self) -> bool:
        """Whether the marginals are relative to that of an unconstrained model, as a fit and a complexity are."""
        return self.union == ()

    def training_sizes(self, groups: int) -> tuple[int, ...]:
        """Return how many observations a minimal training sample takes from each group."""
        return (2,) * groups

    def fewest_groups(self) -> int:
        """Return the number of groups that a study takes if neither its truth nor its sizes show it."""
        return self.group_range[0]

    def is_for_one_sample(self) -> bool:
        """Return whether a study reads a flat list of sizes as a grid of sample sizes, and not as group sizes."""
        return self.group_range[1] == 1

    def default_count(self, groups: int) -> int:
        """Return the m of the default fraction b = m / n."""
        return sum(self.training_sizes(groups))

    def least_fraction(self, n: Any) -> Any:
        """Return a floor under the default fraction, for a model of groups that has no fraction for each."""
        return 0.0

    def named_counts(self) -> dict[str, int]:
        """Return the m of any further fractions m / n that a user can ask for by name."""
        return {}

    def smallest_count(self, n: Any) -> Any:
        """Return the number that b · Σn must exceed for the integrals to exist. ``n`` is the array of group sizes."""
        raise NotImplementedError

    def statistics(self, sample: Sample) -> Any:
        """Reduce the data to the pytree that `log_marginals` needs, without using the model's leaves."""
        return sample

    def log_marginals(self, statistics: Any, b: Array, order: int) -> Marginals:
        """Return log ∫ L^b π for each hypothesis. ``order`` is the number of nodes that the caller wants."""
        raise NotImplementedError(f"{type(self).__name__} defines neither log_marginals nor log_marginals_at.")

    def log_marginals_at(self, statistics: Any, fractions: Array, order: int) -> Marginals:
        """Return `log_marginals` at several fractions. Override it to share work between them."""
        return jax.vmap(lambda b: self.log_marginals(statistics, b, order))(fractions)

    def summary_statistics(self, summary: Any) -> Any:
        """Return what `Model.statistics` does, from an instance of `summary_type`."""
        raise NotImplementedError

    def weighted(self, statistics: Any, b: Array) -> Any:
        """Return the statistics whose likelihood is Π L_g^(b_g)."""
        raise NotImplementedError

    def adjusted_marginals(self, statistics: Any, b: Array, order: int) -> Marginals:
        """Return `Model.log_marginals` for the likelihood moved to the boundary of the hypotheses."""
        raise NotImplementedError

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


def fewest_values(model: Mathematics, groups: int) -> np.ndarray:
    """Return the smallest allowed size of each group, which is at least its part of a training sample."""
    return np.maximum(model.training_sizes(groups), model.smallest_size)


def defines(model: Mathematics, member: str) -> bool:
    """Return whether the model has its own version of one of the optional members of `Mathematics`."""
    return getattr(type(model), member) is not getattr(Mathematics, member)


# The conversion of a `Sample` to `SurvivalData`.


def log_times(sample: Sample, values: Array) -> Array:
    """Return the log times relative to the sample's first value, or in the data's unit if ``sample.keeps_unit``."""
    return sample.log_ratio(values, jnp.ones(()) if sample.keeps_unit else lax.stop_gradient(sample.values[0, 0]))


def survival_data(sample: Sample) -> SurvivalData:
    """Return a sample's lifetimes. Censored times are sorted and merged, so that sums over them can stop early."""
    return compacted(unsorted_survival_data(sample))


def unsorted_survival_data(sample: Sample) -> SurvivalData:
    """Return the lifetimes in the order of the data.

    If there is censoring, each time appears in both ``x`` and ``c``, with a weight of 0 where it does not belong.
    """
    y = log_times(sample, sample.values)
    if sample.event is None:
        return SurvivalData(y, 1.0 * sample.mask, y[:, :0], y[:, :0])
    return SurvivalData(y, 1.0 * (sample.mask & sample.event), y, 1.0 * (sample.mask & ~sample.event))


def compacted(lives: SurvivalData) -> SurvivalData:
    """Convert the result of `unsorted_survival_data` to that of `survival_data`."""
    if not lives.c.size:
        return lives
    x, p = jax.vmap(in_front)(lives.x, lives.p)
    return SurvivalData(x, p, *jax.vmap(merged)(*jax.vmap(in_front)(lives.c, lives.q)))


def in_front(y: Array, weights: Array) -> tuple[Array, Array]:
    """Return the values that have a weight in ascending order, followed by padding, and their weights."""
    order = jnp.argsort(jnp.where(weights > 0, lax.stop_gradient(y), jnp.inf))
    return jnp.where(weights[order] > 0, y[order], y[order[0]]), 1.0 * weights[order]


def count_in_use(weights: Array) -> Array:
    """Return how many entries along the last axis come before the padding."""
    return jnp.where(weights != 0, np.arange(1, weights.shape[-1] + 1), 0).max(axis=-1, initial=0)


def merged(y: Array, weights: Array) -> tuple[Array, Array]:
    """Merge equal neighbours into one value with their total weight. Many units are often censored at once."""
    slots = jnp.cumsum(y != jnp.concatenate([y[:1], y[:-1]]))
    slots = jnp.minimum(slots, jnp.where(weights > 0, slots, 0).max())
    total = jax.ops.segment_sum(weights, slots, len(y), indices_are_sorted=True)
    value = lax.stop_gradient(y[jnp.minimum(jnp.searchsorted(slots, np.arange(len(y))), len(y) - 1)])
    # Each of the equal values keeps its share of the derivative.
    moved = jax.ops.segment_sum(weights * (y - lax.stop_gradient(y)), slots, len(y), indices_are_sorted=True)
    return value + moved / jnp.where(total > 0, total, 1), total
