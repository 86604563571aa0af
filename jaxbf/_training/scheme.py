"""The type of a training scheme, and the step from subsets of the data to the ratios that are averaged."""

import abc
import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.batches import BatchLimits, over_chunks, vmap_rows
from jaxbf._engine.gate import materialize
from jaxbf._engine.layout import PROBE_LANES
from jaxbf._engine.settings import namespace
from jaxbf._numerics.elementary import Location
from jaxbf._observations import Counts
from jaxbf._protocol.mathematics import Features, TrainingRatios
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Gaps, Sample
from jaxbf._training.sampling import Members, by_subset_size

# The step from subsets of the data to the ratios r = m_i / m_j for a tile of training samples.


class Ratios(NamedTuple):
    """A tile's results: either ``log_m`` for each hypothesis or, with two hypotheses, the `TrainingRatios`
    ``ratio``.
    """

    log_m: tuple[Array, ...] | None
    ratio: Array | None
    log_scale: Any
    usable: Array
    error: Any


class ModelData(NamedTuple):
    """A model with one data set. Call `with_gaps`, which finds the thresholds for ties, before `features`."""

    model: Model
    sample: Sample
    statistics: Any
    gaps: Any = None
    without_close: Any = False

    def with_gaps(self) -> "ModelData":
        return self._replace(gaps=materialize(self.sample.gaps(self.model.positive)[:3]))

    def features(self, members: Members, classes: dict[int, np.ndarray], precision: str = "float64") -> list[Features]:
        """Return the features of these subsets for each group in ``classes``, in the order of the groups."""

        def of_group(group: Any, subsets: Array, exposures: Array | None) -> Features:
            subsets, is_close = self.snapped(group, subsets)
            values, usable = self.group_features(group, subsets if exposures is None else Counts(subsets, exposures))
            return Features(_in_precision(values, precision), usable & ~is_close)

        found: dict[int, Features] = {}
        for size, groups in classes.items():
            places = groups[:, None], members[size]
            columns = self.sample.values, self.sample.exposure
            subsets: Any = [None if part is None else part.at[places].get(mode="promise_in_bounds") for part in columns]
            # XLA does not vectorise a loop that contains an indexed lookup, so the lookup gets a loop of its own.
            stacked = jax.vmap(of_group, (0, 1, 1))(groups, *materialize(subsets))
            found |= {g: jax.tree.map(lambda leaf, row=row: leaf[row], stacked) for row, g in enumerate(groups)}
        return [found[group] for group in sorted(found)]

    def group_features(self, group: Any, subsets: Any) -> Features:
        """Return the features of one group's subsets, which must already be `snapped`."""
        values, usable = self.model.training_features(self.sample, self.statistics, group, subsets)
        return Features(values, jnp.broadcast_to(usable, jax.tree.leaves(subsets)[0].shape[1:]))

    def snapped(self, group: Any, subsets: Array) -> tuple[Array, Any]:
        """Apply `snap` to one group's subsets, without changing their derivatives."""
        gaps = Gaps(*self.gaps, self.model.positive and not self.sample.logged).of(group)  # type: ignore[call-arg]
        fixed, is_close = snap(gaps, lax.stop_gradient(subsets), self.without_close)
        return materialize((fixed + (subsets - lax.stop_gradient(subsets)), is_close))

    def ratios(self, features: list[Features], real: Array) -> Ratios:
        usable = functools.reduce(jnp.logical_and, [part.usable for part in features], real)
        found = self.model.training_marginals(self.statistics, [part.values for part in features])
        if isinstance(found, TrainingRatios):
            return Ratios(None, jnp.broadcast_to(found.ratio, usable.shape), found.log_scale, usable, found.error)
        dtype = jnp.result_type(1.0, *found.log_m)
        log_m = tuple(jnp.broadcast_to(jnp.asarray(log_m, dtype), usable.shape) for log_m in found.log_m)
        return Ratios(log_m, None, 0.0, usable if found.usable is None else usable & found.usable, found.error)

    def usable(self, members: Members, classes: dict[int, np.ndarray]) -> list[Any]:
        return [part.usable for part in self.features(members, classes)]

    def blank_tile(self, subset_sizes: tuple[int, ...], precision: str = "float64") -> Ratios:
        """Return a dummy tile, which has the shapes, the operations and the ``log_scale`` of any real one."""
        classes = by_subset_size(subset_sizes, range(len(subset_sizes)))
        members = {size: jnp.zeros((size, len(groups), PROBE_LANES), jnp.int32) for size, groups in classes.items()}
        return self.ratios(self.features(members, classes, precision), jnp.ones(PROBE_LANES, bool))


def snap(gaps: Gaps, subsets: Any, without_close: Any) -> tuple[Any, Any]:
    """Return the subsets with tied values made exactly equal, and a flag for each subset that has a close pair.

    Close pairs are flagged only if ``without_close`` is true, and are then made equal too.
    """
    xp, fixed, is_close = namespace(subsets), list(subsets), np.False_
    for earlier, later in itertools.combinations(range(len(fixed)), 2):
        close = without_close is not False and without_close & gaps.are_close(fixed[earlier], fixed[later])
        fixed[later] = xp.where(close | gaps.are_tied(fixed[earlier], fixed[later]), fixed[earlier], fixed[later])
        is_close = is_close | close
    return xp.stack(fixed), is_close


def _in_precision(values: Any, precision: str) -> Any:
    def narrowed(leaf: Any) -> Any:
        if isinstance(leaf, Location):
            return leaf.narrowed()
        return leaf.astype(jnp.float32) if leaf.dtype == jnp.float64 else leaf

    if precision == "float64":
        return values
    return jax.tree.map(narrowed, values, is_leaf=lambda leaf: isinstance(leaf, Location))


# The type of a training scheme, and of the averages that it gives.

STATIC = {"static": True}


class Correction(NamedTuple):
    """One average of the ratios m_i / m_j over the training samples, for each pair of hypotheses.

    Attributes:
        log_value: The log of the average.
        sampling_error: Four standard errors of that log if the samples were drawn, and otherwise 0.
        effective_count: The effective sample size behind the average.
        anchor: The part of the result that its derivative needs, such as the two middle ratios of a median.
        error: The error that the samples' own quadrature errors cause in the average, each counted by its weight.
            It is None if the scheme reports the largest error of any sample instead.
        fragile: Whether a few close pairs move the average far.
    """

    log_value: Array
    sampling_error: Array
    effective_count: Array
    anchor: Array
    error: Array | None
    fragile: Array | np.bool_


class TrainingAverages(NamedTuple):
    """The averages over one data set's training samples.

    Attributes:
        corrections: Each average by its name.
        error: The largest error of a sample's ratio.
        used: The number of samples that entered the averages.
        usable_share: The share of all samples that have finite marginals. It is an estimate if they were drawn.
        total: The number of all samples, if the data decide it and not their sizes.
        drawn: Whether the samples were a random subset, if the data decide that.
    """

    corrections: dict[str, Correction]
    error: Array
    used: Array
    usable_share: Array
    total: Array | None = None
    drawn: Array | None = None


class Replicates(NamedTuple):
    """A batch of a study, with a row for each replicate. The first ``count`` rows are real, and the rest padding."""

    sample: Sample
    statistics: Any
    number: Any
    count: Array  # type: ignore[assignment]


@dataclass(frozen=True)
class TrainingScheme(abc.ABC):
    """A way to form minimal training samples.

    A subclass is a pytree. Its static fields select the compiled code, and its other fields are arguments of that code.

    Attributes:
        total: The number of all training samples, or 0 if the data decide it.
        drawn: Whether a random subset of them is used, or may be used for some data sets.
    """

    total: Any
    drawn: Any

    @abc.abstractmethod
    def average(self, data: ModelData, averages: tuple[str, ...], seed: Array) -> TrainingAverages:
        """Return the named averages for one data set. This is a pure JAX function, with derivatives."""

    @abc.abstractmethod
    def cost(self, model: Model) -> float:
        """Return the work for one data set, in units of one closed-form training sample, to size a study's batches."""

    def repays_optimising(self, sample: Sample) -> bool:
        """Return whether `average` runs long enough on such a data set to be worth the slower, optimising compiler."""
        return False

    def is_small(self, model: Model) -> bool:
        """Return whether `average_directly` is quicker for one concrete data set than compiling `average`."""
        return False

    def average_directly(self, data: ModelData, averages: tuple[str, ...]) -> TrainingAverages:
        """Return what `average` does, as NumPy values."""
        raise NotImplementedError

    def average_replicates(
        self, models: Model, rows: Replicates, averages: tuple[str, ...], limits: BatchLimits, variants: int
    ) -> TrainingAverages:
        """Return the averages for each replicate and each of the ``variants`` models, whose leaves have a first axis.

        A replicate's number is its seed, so the sampling errors of samples drawn on the device average out.
        """

        def average(data: ModelData, seed: Array, state: None) -> tuple[TrainingAverages, None]:
            return self.average(data, averages, seed), state

        return over_replicates(average, models, variants, rows, 1 if limits.is_cpu else limits.lanes(1 << 16))


def over_replicates(
    average: Callable[..., Any], models: Model, variants: int, rows: Replicates, width: int, buffer: Any = None
) -> TrainingAverages:
    """Return the averages of ``average(data, number, buffer)`` for each replicate, ``width`` at a time, and model.

    That function also returns its working ``buffer``, which the next replicates reuse.
    """

    def of_row(row: Any, buffer: Any) -> Any:
        sample, statistics, number = row
        return vmap_rows(
            lambda model, own: average(ModelData(model, sample, statistics), number, own), variants, models, buffer
        )

    return over_chunks(of_row, rows[:3], rows.count, width, buffer)
