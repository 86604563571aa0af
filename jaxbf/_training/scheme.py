"""The type of a training scheme, and of the averages that it gives."""

import abc
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxbf._engine.batches import BatchLimits, over_chunks, vmap_rows
from jaxbf._engine.layout import Target
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample
from jaxbf._training.ratios import ModelData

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
    number: Array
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

        def of_model(row: Any, _: Target, model: Model, state: None) -> tuple[TrainingAverages, None]:
            sample, statistics, seed = row
            return self.average(ModelData(model, sample, statistics), averages, seed), state

        def of_row(target: Target, row: Any, state: None) -> tuple[TrainingAverages, None]:
            return vmap_rows(functools.partial(of_model, row), variants, Target(True), models, state)

        width = 1 if limits.is_cpu else limits.chunk(1 << 16)
        columns = rows.sample, rows.statistics, rows.number
        return over_chunks(
            lambda chunk, _, state: vmap_rows(of_row, width, Target(True), chunk, state), columns, rows.count, width
        )[0]
