"""The base class of all tests. Methods, studies, reports and plots know a model through it alone."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxbf._errors import InputError
from jaxbf._protocol.capabilities import (
    Adjustment,
    Censoring,
    ConventionalPrior,
    FractionsByGroup,
    OwnInput,
    OwnSizes,
    RowTraining,
    RunningStatistics,
    SharedSubsetTraining,
    SubsetTraining,
    SummaryInput,
    TermSubsets,
)
from jaxbf._protocol.fingerprint import fingerprint
from jaxbf._protocol.mathematics import Mathematics
from jaxbf._protocol.reporting import Reporting

_MARKS = "_fingerprint", "_has_old_defaults"


class Model(
    Mathematics,
    Reporting,
    SummaryInput,
    RunningStatistics,
    FractionsByGroup,
    Adjustment,
    ConventionalPrior,
    Censoring,
    SubsetTraining,
    RowTraining,
    SharedSubsetTraining,
    TermSubsets,
    OwnInput,
    OwnSizes,
):
    """Base class of all tests. A subclass is a frozen dataclass, and becomes a pytree by subclassing.

    Fields are parameters, which can be vmapped and differentiated, unless marked
    ``field(metadata={"static": True})``. A test declares its `Mathematics` and its `Reporting`. The other base
    classes are capabilities, whose methods it defines only if it has them.

    >>> import jaxbf
    >>> jaxbf.GammaMeans().hypotheses(["a", "b"])[0]
    'groups a and b have the same mean'
    """

    # The fingerprint of a user's methods when they were last traced. It is part of the pytree's structure, so a change
    # recompiles.
    _fingerprint: str | None = None
    # Whether the model resumes a checkpoint of format 1 or 2, and so keeps the definitions that it was begun with.
    _has_old_defaults: bool = False
    # Whether those formats had another definition of its FBF, apart from the default fraction.
    _was_redefined: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, _flatten, lambda layout, leaves: _build(cls, layout, leaves))

    def holds_user_code(self) -> bool:
        """Return whether compiled code and checkpoints must identify the model by its computations, not its name."""
        return not type(self).__module__.startswith("jaxbf.")

    def _retraced(self, data: Any) -> Self:
        """Return the model with the current fingerprint of a user's code, so that stale compiled code is not reused."""
        if type(self).__module__.startswith("jaxbf."):
            return self
        return with_parameters(self, {"_fingerprint": fingerprint(self, data)})


class Labels(tuple[str, ...]):
    """Names that a model only shows in reports. As many other names compare equal, and so share its compiled code."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Labels) and len(self) == len(other)

    def __hash__(self) -> int:
        return len(self)

    def __repr__(self) -> str:
        return f"Labels({len(self)})"


def fewest_values(model: Model, groups: int) -> np.ndarray:
    """Return the smallest allowed size of each group, which is at least its part of a training sample."""
    return np.maximum(model.training_sizes(groups), model.smallest_size)


def hypothesis_count(model: Model, groups: int) -> int:
    """Return the number of hypotheses, even while the model's parameters are traced."""
    blank = with_parameters(model, dict.fromkeys(parameters(model), 0.0))
    return len(blank.hypotheses([str(group + 1) for group in range(groups)]))


def parameters(model: Model) -> dict[str, Any]:
    """Return the model's numeric fields by name, such as mu0."""
    return {f.name: getattr(model, f.name) for f in _fields(model) if not any(map(f.metadata.get, ("static", "code")))}


def with_parameters(model: Any, values: dict[str, Any]) -> Any:
    values = {f.name: getattr(model, f.name) for f in _fields(model)} | vars(model) | values
    return _build(type(model), (tuple(values), ()), values.values())


def _fields(model: Any) -> tuple[dataclasses.Field, ...]:
    return dataclasses.fields(model) if dataclasses.is_dataclass(model) else ()


def _flatten(model: Any) -> tuple[list[Any], Any]:
    fields = _fields(model)
    if hidden := set(vars(model)) - {*_MARKS, *(f.name for f in fields)}:
        raise InputError(
            f"JAX cannot see {', '.join(sorted(hidden))} of {type(model).__name__}; "
            "make it a frozen dataclass with these as fields."
        )
    static = tuple((f.name, getattr(model, f.name)) for f in fields if f.metadata.get("static"))
    dynamic = tuple(f.name for f in fields if not f.metadata.get("static"))
    revised = tuple((name, getattr(model, name)) for name in _MARKS if getattr(model, name))
    return [getattr(model, name) for name in dynamic], (dynamic, static + revised)


def _build(cls: type, layout: Any, leaves: Any) -> Any:
    # Bypass __init__, because JAX rebuilds pytrees with placeholders that no validation would accept.
    model: Any = object.__new__(cls)
    dynamic, static = layout
    for name, value in (*zip(dynamic, leaves, strict=True), *static):
        object.__setattr__(model, name, value)
    return model
