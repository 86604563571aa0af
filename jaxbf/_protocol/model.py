"""The base class of all tests. Methods, studies, reports and plots know a model through it alone."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.compiling import CachedJit
from jaxbf._errors import InputError
from jaxbf._protocol.fingerprint import fingerprint
from jaxbf._protocol.mathematics import Marginals, Mathematics, SurvivalData
from jaxbf._protocol.reporting import Reporting


class Arranged(NamedTuple):
    """A model and its groups, with the rows that were omitted on the way, and notes for the report."""

    model: Any
    data: Any
    omitted: int = 0
    notes: tuple[str, ...] = ()


class Model(Mathematics, Reporting):
    """Base class of all tests. A subclass is a frozen dataclass, and becomes a pytree by subclassing.

    Fields are parameters, which can be vmapped and differentiated, unless marked
    ``field(metadata={"static": True})``. A test declares its `Mathematics` and its `Reporting`.

    >>> import jaxbf
    >>> jaxbf.GammaMeans().hypotheses(["a", "b"])[0]
    'groups a and b have the same mean'
    """

    # What a user's methods computed when they were last traced. It is part of the pytree's structure.
    _fingerprint: str | None = None

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, _flatten, lambda layout, leaves: _build(cls, layout, leaves))

    def table_formula(self) -> str | None:
        """The formula by which the model takes its columns from a table, if it does."""
        return None

    def arranged(self, data: Any, nan_policy: str) -> Arranged:
        """Turn data of a form that only this model knows into groups."""
        return Arranged(self, data)

    def group_names(self, names: Sequence[str]) -> tuple[str, ...]:
        """What to call the groups that come with these names."""
        return tuple(names)

    def for_groups(self, names: Sequence[str], covariates: int | None = None) -> Self:
        """The model for groups with these names, and this many covariates. All other methods are called on that."""
        if covariates is not None:
            raise InputError(f"{type(self).__name__} cannot take predictors; use Regression.")
        return self

    def for_pairs(self) -> "Model":
        """The model that asks the same of the differences of paired data."""
        if self.group_range[0] > 1 or self.positive or self.counted or self.has_covariates:
            raise InputError(f"{type(self).__name__} cannot take paired data; use NormalMean or Anova.")
        return self

    def require_fit(self, data: Sequence[Any], covariates: Sequence[Any]) -> None:
        """Raise an `InputError` if these concrete groups and covariates make an integral diverge."""

    def holds_user_code(self) -> bool:
        """Whether compiled code and checkpoints must know the model by what it computes, and not by its name."""
        return not type(self).__module__.startswith("jaxbf.")

    def study_nodes(self, groups: int, order: int) -> int:
        """Unused, and kept for subclasses that call it: studies size their batches from the traced integrals."""
        return 2 * (groups + 1) * order

    def _retraced(self, data: Any) -> Self:
        """The model to compute with for data like these: it differs whenever the user's code has changed."""
        if type(self).__module__.startswith("jaxbf."):
            return self
        return with_parameters(self, {"_fingerprint": fingerprint(self, data)})


def _marginals(model: Model, statistics: Any, fractions: Array, order: int) -> Marginals:
    """Axis 1 of ``fractions``, if it has one, runs over the groups."""
    if isinstance(statistics, SurvivalData):
        return jax.vmap(lambda b: model.censored_marginals(statistics.weighted(b), order))(fractions)
    if fractions.ndim == 1:
        return model.log_marginals_at(statistics, fractions, order)
    found = jax.vmap(lambda b: model.log_marginals_at(model.weighted(statistics, b), jnp.ones(1), order))(fractions)
    return jax.tree.map(lambda leaf: leaf[:, 0] if leaf.ndim > 1 else leaf, found)


def _adjusted(model: Model, statistics: Any, fractions: Array, order: int) -> Marginals:
    if fractions.ndim == 1:
        return jax.vmap(lambda b: model.adjusted_marginals(statistics, b, order))(fractions)
    return jax.vmap(lambda b: model.adjusted_marginals(model.weighted(statistics, b), jnp.ones(()), order))(fractions)


def _is_heavy(model: Model, statistics: Any, *_: Any) -> bool:
    return isinstance(statistics, SurvivalData) and has_double_integrals(model)


# Tables are built through the first too, so that one compilation serves them and the user's data.
compiled_marginals = CachedJit(_marginals, "order", is_heavy=_is_heavy, runs_once=True)
compiled_adjusted = CachedJit(_adjusted, "order", runs_once=True)


def fewest_values(model: Model, groups: int) -> np.ndarray:
    """The smallest size of each group, which holds its part of a training sample."""
    return np.maximum(model.training_sizes(groups), model.smallest_size)


def takes_censoring(model: Model) -> bool:
    return _defines(model, "censored_marginals")


def has_double_integrals(model: Model) -> bool:
    """For censored data."""
    return model.censored_nodes() > 1000


def is_adjustable(model: Model) -> bool:
    return _defines(model, "adjusted_marginals")


def trains_on_rows(model: Model) -> bool:
    return _defines(model, "row_marginals")


def trains_on_pool(model: Model) -> bool:
    return _defines(model, "pool_marginals")


def _defines(model: Model, method: str) -> bool:
    """Not a subclass that changes the plain marginals, and only inherits these."""
    owner = next(
        kind for kind in type(model).__mro__ if {method, "log_marginals", "log_marginals_at"} & set(vars(kind))
    )
    return owner is not Mathematics and method in vars(owner)


def hypothesis_count(model: Model, groups: int) -> int:
    """The number of hypotheses; works while the model's leaves are traced."""
    blank = with_parameters(model, dict.fromkeys(parameters(model), 0.0))
    return len(blank.hypotheses([str(group + 1) for group in range(groups)]))


def parameters(model: Model) -> dict[str, Any]:
    """The fields that are numbers, such as mu0."""
    return {f.name: getattr(model, f.name) for f in _fields(model) if not any(map(f.metadata.get, ("static", "code")))}


def with_parameters(model: Any, values: dict[str, Any]) -> Any:
    values = {f.name: getattr(model, f.name) for f in _fields(model)} | vars(model) | values
    return _build(type(model), (tuple(values), ()), values.values())


def _fields(model: Any) -> tuple[dataclasses.Field, ...]:
    return dataclasses.fields(model) if dataclasses.is_dataclass(model) else ()


def _flatten(model: Any) -> tuple[list[Any], Any]:
    fields = _fields(model)
    if hidden := set(vars(model)) - {"_fingerprint", *(f.name for f in fields)}:
        raise InputError(
            f"JAX cannot see {', '.join(sorted(hidden))} of {type(model).__name__}; "
            "make it a frozen dataclass with these as fields."
        )
    static = tuple((f.name, getattr(model, f.name)) for f in fields if f.metadata.get("static"))
    dynamic = tuple(f.name for f in fields if not f.metadata.get("static"))
    revised = (("_fingerprint", model._fingerprint),) if model._fingerprint else ()
    return [getattr(model, name) for name in dynamic], (dynamic, static + revised)


def _build(cls: type, layout: Any, leaves: Any) -> Any:
    # Not through __init__: JAX rebuilds pytrees with placeholders that no validation would accept.
    model: Any = object.__new__(cls)
    dynamic, static = layout
    for name, value in (*zip(dynamic, leaves, strict=True), *static):
        object.__setattr__(model, name, value)
    return model
