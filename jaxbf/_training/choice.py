"""The one place that chooses how a data set's training samples are formed."""

from typing import Any, NamedTuple

from jaxbf._engine.settings import is_traced
from jaxbf._errors import InputError
from jaxbf._protocol.capabilities import RowTraining, SharedSubsetTraining
from jaxbf._protocol.model import Model
from jaxbf._training.group_subsets import GroupSubsets
from jaxbf._training.row_subsets import row_subsets, shared_subsets
from jaxbf._training.sampling import Options, bounds_of_counts, bounds_of_width, count_samples, sample_counts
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
    counts = sample_counts(shape.sizes, subset_sizes, limits)
    if shape.is_fixed:
        bounds = bounds_of_counts(counts, subset_sizes)
    else:
        bounds = bounds_of_width(shape.width, subset_sizes, limits._replace(block=block), precision)
    return GroupSubsets(count_samples(shape.sizes, subset_sizes), counts.drawn, counts, bounds)


def _concrete(seed: Any) -> int:
    """Return the seed as a number, for the schemes whose samples NumPy draws."""
    if is_traced(seed):
        raise InputError("This model needs a concrete seed; loop over seeds outside jit and vmap.")
    return int(seed)
