"""The averages over training samples that the intrinsic Bayes factors need.

A minimal training sample is the least part of the data that makes every improper prior proper. An intrinsic Bayes
factor corrects the ratio of the marginal likelihoods of all the data by an average of the opposite ratio over such
samples. `averages` declares the three averages: the arithmetic mean, the geometric mean and the median.

A `scheme.TrainingScheme` says how the samples are formed, and `training_scheme` picks one:

- `group_subsets` joins a subset of each group. There can be billions of samples, so `streaming` averages them as they
  come. That loop is slow to compile, so a single small data set is served without it.
- `row_subsets` takes any few rows of a linear model, or joins subsets whose integrals a custom model computes once.
- `sequential` draws censored units one by one until it has enough events.

The other schemes keep all their samples in arrays. Each scheme lists all its samples up to a limit, and draws a random
subset beyond it (`sampling`). Saved studies depend on those random streams, so they must not change.

A *tile* is a batch of training samples that are computed together, and a *lane* is one position in it. A *close pair*
is two nearly tied values, which can dominate a mean. A *series* is a quantity with one value for each training sample,
such as the log ratio for one pair of hypotheses.
"""

import math
from typing import Any, NamedTuple

from jaxbf._engine.settings import is_traced
from jaxbf._errors import InputError
from jaxbf._protocol.capabilities import RowTraining, SharedSubsetTraining
from jaxbf._protocol.model import Model
from jaxbf._training.group_subsets import GroupSubsets
from jaxbf._training.row_subsets import row_subsets, shared_subsets
from jaxbf._training.sampling import Limits, Options, SampleCounts, SamplingBounds
from jaxbf._training.scheme import TrainingScheme
from jaxbf._training.sequential import sequential_samples


class DataShape(NamedTuple):
    """The properties of the data that determine the training scheme.

    Attributes:
        sizes: The size of each group.
        width: The length to which the groups are padded.
        is_censored: Whether any value is or may be censored.
        sequential_bound: A bound on the number of sequential samples of censored data, or None in a study.
        is_fixed: Whether the compiled code need serve these sizes alone, as under a user's transformation.
    """

    sizes: tuple[int, ...]
    width: int
    is_censored: bool
    sequential_bound: float | None = None
    is_fixed: bool = False


class StudySettings(NamedTuple):
    """The precision of a study's training samples, and the number of values in a block of random draws."""

    precision: str = "float64"
    block: int | None = None


def training_scheme(
    model: Model, shape: DataShape, options: Options, study: StudySettings | None = None
) -> TrainingScheme:
    """Return the scheme for this model and data of this shape."""
    if shape.is_censored:
        return sequential_samples(model, options, shape.sequential_bound)
    limits, subset_sizes = options.limits(model), tuple(model.training_sizes(len(shape.sizes)))
    if isinstance(model, RowTraining):
        return row_subsets(model, shape.sizes, shape.width, limits, _concrete(options.checked_seed()))
    if isinstance(model, SharedSubsetTraining):
        return shared_subsets(shape.sizes, subset_sizes, limits, _concrete(options.checked_seed()))
    precision, block = study or StudySettings()
    return _group_subsets(shape, subset_sizes, limits._replace(block=block), precision)


def _group_subsets(shape: DataShape, subset_sizes: tuple[int, ...], limits: Limits, precision: str) -> GroupSubsets:
    """Return the scheme with bounds for just these sizes if they are fixed, and otherwise for any up to the width."""
    counts = tuple(map(math.comb, shape.sizes, subset_sizes))
    drawn = math.prod(counts) > limits.listed
    plan = SampleCounts(shape.sizes, (1,) * len(counts) if drawn else counts, drawn, limits.drawn)
    if shape.is_fixed:
        most_listed, most_drawn = (0, limits.drawn) if drawn else (math.prod(counts), 0)
    else:
        most = math.prod(math.comb(shape.width, size) for size in subset_sizes)
        most_listed, most_drawn = min(most, limits.listed), limits.drawn if most > limits.listed else 0
    block, known = limits.block if most_drawn else None, plan if shape.is_fixed else None
    bounds = SamplingBounds(subset_sizes, most_listed, most_drawn, block, precision, known)
    return GroupSubsets(math.prod(map(float, counts)), drawn, plan, bounds)


def _concrete(seed: Any) -> int:
    """Return the seed as a number, for the schemes whose samples NumPy draws."""
    if is_traced(seed):
        raise InputError("This model needs a concrete seed; loop over seeds outside jit and vmap.")
    return int(seed)
