"""What a model declares. Methods, studies, reports and plots use nothing else."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxbf._errors import InputError
from jaxbf._numerics.compiling import staged
from jaxbf._sample import Sample
from jaxbf._summaries import Summary


class Marginals(NamedTuple):
    """Log marginal likelihoods, one for each hypothesis, up to a term common to all of them."""

    log_m: Array
    error: Array
    divergent: Array | bool = False


class Features(NamedTuple):
    """What a model keeps of one group's part of each training sample.

    Attributes:
        values: Any pytree of arrays with one entry for each subset.
        usable: False where the subset spoils every training sample that holds it, as a tied pair does.
    """

    values: Any
    usable: Array | bool = True


class TrainingMarginals(NamedTuple):
    """Log marginals of a block of training samples, up to a term common to the hypotheses.

    Attributes:
        log_m: One array for each hypothesis. They must broadcast against the block.
        error: Bound on the error of a difference of two of them: one number, or one for each sample.
        usable: False where a marginal is infinite; None if `Features.usable` says it all.
    """

    log_m: tuple[Array | float, ...]
    error: Array | float
    usable: Array | bool | None = None


class TrainingRatios(NamedTuple):
    """A faster form for two hypotheses: m_1 / m_2 = ``ratio`` · exp(``log_scale``), with no log a sample.

    ``log_scale`` must be one number without gradient, and ``ratio`` finite even where a subset is not usable.
    """

    ratio: Any
    log_scale: Array | float
    error: Array | float


class ClassicalTest(NamedTuple):
    """A frequentist test's result."""

    statistic: Any
    pvalue: Any


class Model:
    """Base class of all tests. A subclass is a frozen dataclass, and becomes a pytree by subclassing.

    Fields are leaves, which can be vmapped and differentiated, unless marked
    ``field(metadata={"static": True})``.

    Attributes:
        title: The test's name in reports.
        group_range: Fewest and most groups; None for no upper bound.
        positive: Whether the data must be positive.
        accepts_logs: Whether the model reads its data through `Sample.log_ratio` alone.
        diverges_if_constant: Whether "any" constant group makes an integral diverge, or only "all".
        summary_type: The summary statistics that may stand in for the data, if any.
        union: The hypotheses whose marginals add up to that of the encompassing model, or None if there
            is none. ``(1,)`` says that the first of two hypotheses is nested in the second.
        max_training_groups: Most groups for which the training marginals can be computed.
        order: Default number of quadrature nodes.
        study_order: The same in studies, whose data are rarely extreme.
        rough_training: Whether a few training samples have far larger errors than the rest. Each error then
            counts by its sample's weight, at some cost in time; otherwise the largest counts.
    """

    title: ClassVar[str] = "A default Bayes factor test"
    group_range: ClassVar[tuple[int, int | None]] = (1, None)
    positive: ClassVar[bool] = False
    accepts_logs: ClassVar[bool] = False
    diverges_if_constant: ClassVar[Literal["any", "all", "never"]] = "any"
    summary_type: ClassVar[type[Summary] | None] = None
    union: ClassVar[tuple[int, ...] | None] = None
    max_training_groups: ClassVar[int] = 64
    order: ClassVar[int] = 128
    study_order: ClassVar[int] = 48
    rough_training: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, _flatten, lambda layout, leaves: _build(cls, layout, leaves))

    def hypotheses(self, names: Sequence[str]) -> tuple[str, ...]:
        """The hypotheses in words, for groups with these names."""
        raise NotImplementedError

    def training_sizes(self, groups: int) -> tuple[int, ...]:
        """How many observations a minimal training sample takes from each group."""
        return (2,) * groups

    def default_count(self, groups: int) -> int:
        """The m of the default fraction b = m / n."""
        return sum(self.training_sizes(groups))

    def smallest_count(self, n: Any) -> Any:
        """The integrals exist when b · Σn exceeds this. ``n`` is the array of group sizes."""
        raise NotImplementedError

    def statistics(self, sample: Sample) -> Any:
        """Reduce the data to the pytree that `log_marginals` needs, without using the model's leaves."""
        return sample

    def summary_statistics(self, summary: Any) -> Any:
        """The same pytree from an instance of `summary_type`."""
        raise NotImplementedError

    def log_marginals(self, statistics: Any, b: Array, order: int) -> Marginals:
        """log ∫ L^b π for each hypothesis. ``order`` is the number of nodes that the caller wants."""
        raise NotImplementedError(f"{type(self).__name__} defines neither log_marginals nor log_marginals_at.")

    def log_marginals_at(self, statistics: Any, fractions: Array, order: int) -> Marginals:
        """`log_marginals` at several fractions. Override it to share work between them."""
        return jax.vmap(lambda b: self.log_marginals(statistics, b, order))(fractions)

    def training_features(self, sample: Sample, statistics: Any, group: Any, subsets: Array) -> Features:
        """Prepare subsets of one group. Axis 0 of ``subsets`` runs over a subset's observations."""
        return Features(tuple(subsets))

    def training_marginals(self, statistics: Any, features: Sequence[Any]) -> TrainingMarginals | TrainingRatios:
        """Marginals from each group's `Features.values`, whose arrays broadcast against each other."""
        raise NotImplementedError

    def cautions(self, statistics: Any, names: Sequence[str]) -> list[str]:
        """Sentences for the report about assumptions that the data strain. The statistics are NumPy arrays."""
        return []

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        """The index of the hypothesis that holds for a study's distribution, or None if none does.

        ``family`` is a name such as "Normal", and each parameter an array with a value for each group.
        """
        return None

    def mean_landmarks(self, statistics: Any) -> tuple[int, Any, Any] | None:
        """For a model whose one leaf is mu0: the index of "mean = mu0", the groups' means and standard errors."""
        return None

    def study_nodes(self, groups: int, order: int) -> int:
        """Roughly how many nodes one data set's integrals hold at once. Studies size their batches by it."""
        return 2 * (groups + 1) * order

    def training_nodes(self) -> int:
        """Nodes for one training sample, if it needs quadrature. Many lower the default number of samples."""
        return 1

    def holds_user_code(self) -> bool:
        """Whether a checkpoint must recognise the model by what it computes, and not just by its name."""
        return not type(self).__module__.startswith("jaxbf.")

    def advice(self) -> list[str]:
        """Sentences for the report that hold whatever the data."""
        return []

    def classical_tests(self, statistics: Any) -> dict[str, ClassicalTest]:
        """Frequentist tests by name. Reports pass NumPy arrays, and studies traced ones."""
        return {}


def _marginals(model: Model, statistics: Any, fractions: Array, order: int) -> Marginals:
    return model.log_marginals_at(statistics, fractions, order)


# Tables are built through this too, so that one compilation serves them and the user's data.
compiled_marginals = staged(_marginals, "order")


def fewest_values(model: Model, groups: int) -> np.ndarray:
    """The smallest size of each group: its part of a training sample, and at least two."""
    return np.maximum(model.training_sizes(groups), 2)


def hypothesis_count(model: Model, groups: int) -> int:
    """The number of hypotheses; works while the model's leaves are traced."""
    blank = jax.tree.map(lambda _: 0.0, model)
    return len(blank.hypotheses([str(group + 1) for group in range(groups)]))


def all_equal(values: Any) -> bool:
    return bool((values == values[0]).all())


def listed(names: Sequence[str]) -> str:
    """Groups by name, as in "groups A, B and C"."""
    if len(names) > 8:
        return f"the {len(names)} groups {names[0]}, {names[1]}, …, {names[-1]}"
    return f"group {names[0]}" if len(names) == 1 else f"groups {', '.join(names[:-1])} and {names[-1]}"


def leaf_names(model: Model) -> tuple[str, ...]:
    return _flatten(model)[1][0]


def _flatten(model: Any) -> tuple[list[Any], Any]:
    fields = dataclasses.fields(model) if dataclasses.is_dataclass(model) else ()
    if hidden := set(vars(model)) - {f.name for f in fields}:
        raise InputError(
            f"JAX cannot see {', '.join(sorted(hidden))} of {type(model).__name__}; "
            "make it a frozen dataclass with these as fields."
        )
    static = tuple((f.name, getattr(model, f.name)) for f in fields if f.metadata.get("static"))
    dynamic = tuple(f.name for f in fields if not f.metadata.get("static"))
    return [getattr(model, name) for name in dynamic], (dynamic, static)


def _build(cls: type, layout: Any, leaves: Any) -> Any:
    # Not through __init__: JAX rebuilds pytrees with placeholders that no validation would accept.
    model: Any = object.__new__(cls)
    dynamic, static = layout
    for name, value in (*zip(dynamic, leaves, strict=True), *static):
        object.__setattr__(model, name, value)
    return model
