"""The plans of the models whose training samples are not a plain product of subsets."""

from typing import Any

from jaxbf._engine.precision import is_traced
from jaxbf._errors import InputError
from jaxbf._factors.plan import Limits
from jaxbf._factors.pools import pool_plan
from jaxbf._factors.row_sets import row_sets
from jaxbf._protocol.model import Model, trains_on_pool, trains_on_rows


def has_own_plan(model: Model) -> bool:
    return trains_on_rows(model) or trains_on_pool(model)


def own_plan(model: Model, sizes: tuple[int, ...], width: int, limits: Limits, seed: Any) -> tuple[Any, Any]:
    """The plan and its scope. NumPy makes them, so they need a concrete seed."""
    if is_traced(seed):
        raise InputError("This model needs a concrete seed; loop over seeds outside jit and vmap.")
    if trains_on_rows(model):
        return row_sets(model, sizes, width, limits, int(seed))
    return pool_plan(sizes, tuple(model.training_sizes(len(sizes))), limits, int(seed)), ()
