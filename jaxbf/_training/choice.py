"""The plans of the models whose training samples are not a plain product of subsets."""

from typing import Any

from jaxbf._engine.precision import is_traced
from jaxbf._errors import InputError
from jaxbf._protocol.model import Model, trains_on_pool, trains_on_rows
from jaxbf._training.row_subsets import row_sets
from jaxbf._training.sampling import Limits
from jaxbf._training.shared_subsets import shared_subsets


def has_own_plan(model: Model) -> bool:
    return trains_on_rows(model) or trains_on_pool(model)


def own_plan(model: Model, sizes: tuple[int, ...], width: int, limits: Limits, seed: Any) -> tuple[Any, Any]:
    """The plan and its scope. NumPy makes them, so they need a concrete seed."""
    if is_traced(seed):
        raise InputError("This model needs a concrete seed; loop over seeds outside jit and vmap.")
    if trains_on_rows(model):
        return row_sets(model, sizes, width, limits, int(seed))
    return shared_subsets(sizes, tuple(model.training_sizes(len(sizes))), limits, int(seed)), ()
