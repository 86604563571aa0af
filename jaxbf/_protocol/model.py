"""The base class of all tests. Shared code knows a model through it, its ``data_kind`` and its `capabilities`."""

import dataclasses
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxbf._arguments import check_scalar
from jaxbf._engine.gate import digest_of
from jaxbf._engine.layout import PROBE_LANES
from jaxbf._engine.settings import in_own_settings
from jaxbf._errors import InputError, Status
from jaxbf._observations import Counts
from jaxbf._protocol.data_kinds import DataKind, EventCounts, SurvivalTimes, flag
from jaxbf._protocol.mathematics import Mathematics, defines, survival_data
from jaxbf._protocol.reporting import Reporting, listed
from jaxbf._protocol.sample import Sample

_MARKS = "_fingerprint", "_has_old_defaults"


class Arranged(NamedTuple):
    """A model and its groups.

    Attributes:
        omitted: The number of rows that were left out on the way.
        rows: If the groups come from a table, the row of each of their values.
        notes, warnings: For a report, how the data were read, and what may be wrong.
    """

    model: Any
    data: Any
    omitted: int = 0
    rows: Any = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class Model(Mathematics, Reporting):
    """Base class of all tests. A subclass is a frozen dataclass, and becomes a pytree by subclassing.

    Fields are parameters, which can be vmapped and differentiated, unless marked
    ``field(metadata={"static": True})``. A test declares its `Mathematics`, its `Reporting`, and in
    ``data_kind`` what data it takes. By default those are counts if it sets ``counted``, lifetimes if it defines
    `censored_marginals`, and otherwise groups of measurements.

    >>> import jaxbf
    >>> jaxbf.GammaMeans().hypotheses(["a", "b"])[0]
    'groups a and b have the same mean'
    """

    counted: ClassVar[bool] = False

    # The fingerprint of a user's methods when they were last traced. It is part of the pytree's structure, so a change
    # recompiles.
    _fingerprint: str | None = None
    # Whether the model resumes a checkpoint of format 1 or 2, and so keeps the definitions that it was begun with.
    _has_old_defaults: bool = False
    # Whether those formats had another definition of its FBF, apart from the default fraction.
    _was_redefined: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, _flatten, lambda layout, leaves: _build(cls, layout, leaves))

    @property
    def data_kind(self) -> DataKind:
        return EventCounts() if self.counted else SurvivalTimes() if defines(self, "censored_marginals") else DataKind()

    def arranged(self, data: Any, nan_policy: str) -> Arranged:
        """Return the groups in data of a form that only this model knows."""
        return Arranged(self, data)

    def group_names(self, names: Sequence[str]) -> tuple[str, ...]:
        """Return what to call the groups that come with these names."""
        return tuple(names)

    def for_groups(self, names: Sequence[str], covariates: int | None = None) -> Self:
        """Return the model for groups with these names and this many covariates. It serves from then on."""
        if covariates is not None:
            raise InputError(f"{type(self).__name__} cannot take predictors; use Regression.")
        return self

    def for_pairs(self) -> "Model":
        """Return the model that asks the same of the differences of paired data."""
        if self.group_range[0] > 1 or self.positive or not self.data_kind.takes_pairs:
            raise InputError(f"{type(self).__name__} cannot take paired data; use NormalMean or Anova.")
        return self

    def why_too_few(self, n: Any) -> str | None:
        """Return a sentence in the test's own terms if groups of these sizes are too small, and otherwise None."""
        return None

    def why_no_estimate(self, statistics: Any) -> str | None:
        """Return a sentence on why the likelihood has no maximum, given the statistics of data without a result."""
        return None

    def claims(self, names: Sequence[str]) -> tuple[str, ...]:
        """Return each hypothesis as a clause that can follow "there is evidence that"."""
        hypotheses = self.hypotheses(names)
        if self.holds_user_code():
            return tuple(f'the hypothesis "{text}" holds' for text in hypotheses)
        if self.compared is None or len(hypotheses) != 2:
            return hypotheses
        # Evidence for a parameter in each group says that some differ, and not that all do.
        return hypotheses[0], f"{listed(names)} do not {'all ' * (len(names) > 2)}have the same {self.compared}"

    def is_continuous(self) -> bool:
        """Return whether the test takes its data for continuous measurements. That is not known of a user's model."""
        return self.data_kind.is_continuous and not self.holds_user_code()

    def runs_by_default(self, method: str) -> bool:
        """Return whether a study runs this method without being asked. Stored studies rely on the answer to resume."""
        return self.is_constrained if method == "afbf" else method != "jzs"

    def stored_parameters(self) -> dict[str, Any]:
        """Return the fields by which a stored study knows the model. It compares functions by their results."""
        values = {own.name: getattr(self, own.name) for own in _fields(self)}
        if self.is_constrained:
            values = {name: "; ".join(map(str, v)) if isinstance(v, tuple) else v for name, v in values.items()}
        plain = {name: value for name, value in values.items() if isinstance(value, float | int | str)}
        return {name: float(value) if isinstance(value, float) else value for name, value in plain.items()}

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


def check_model(model: object) -> Model:
    """Return the model with each of its parameters as a float64 scalar."""
    if not isinstance(model, Model):
        hint = f"{model.__name__}()" if isinstance(model, type) else "jaxbf.GammaMeans()"
        raise InputError(f"The first argument must be a model, such as {hint}, not {type(model).__name__}.")
    jax.tree.structure(model)  # This raises an error if the model has attributes that are not fields.
    return with_parameters(model, {name: check_scalar(value, name) for name, value in parameters(model).items()})


def guard_model(model: Model) -> tuple[Model, Array]:
    """Return the model, with harmless parameters if any is not finite, and its status."""
    finite = jnp.isfinite(jnp.array(list(parameters(model).values()))).all()
    harmless = {name: jnp.where(finite, value, 1.0) for name, value in parameters(model).items()}
    return with_parameters(model, harmless), flag(Status.BAD_PARAMETER, ~finite)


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


# A fingerprint of what a user's subclass computes, including the globals and attributes that its methods read.


@in_own_settings
def fingerprint(model: Any, data: Any) -> str:
    """Return a string that changes whenever the model's traced computations or declared attributes do.

    ``data`` is a `Sample` or a summary, of which only the shapes matter.
    """
    groups, outcomes = len(jax.tree.leaves(data)[0]), []

    def compute(model: Any, data: Any) -> list[Any]:
        results = []
        for part in _parts(model, data, groups):
            # A method that cannot be traced may never be needed. If it is needed, the error is raised again then.
            try:
                results.append(found := part())
                outcomes.append(str(jax.tree.structure(found)))
            except Exception as error:
                outcomes.append(type(error).__name__)
        return [leaf for leaf in jax.tree.leaves(results) if not isinstance(leaf, str)]

    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)), (model, data))
    declared = (
        [getattr(model, name) for name in (*inspect.get_annotations(Mathematics), "counted")],
        model.training_sizes(groups),
    )
    return f"{digest_of(compute, *shapes)} {outcomes} {declared}"


def _parts(model: Any, data: Any, groups: int) -> Iterator[Callable[[], Any]]:
    if getattr(data, "event", None) is not None:
        yield lambda: (model.censored_marginals(survival_data(data), model.order), model.smallest_count(data.n))
        yield lambda: model.censored_tests(survival_data(data))
    statistics = model.statistics(data) if isinstance(data, Sample) else model.summary_statistics(data)

    def training() -> Any:
        subsets = [jnp.broadcast_to(data.values[:1, :1], (size, PROBE_LANES)) for size in model.training_sizes(groups)]
        subsets = [x if data.exposure is None else Counts(x, x) for x in subsets]  # type: ignore[misc]
        features = [model.training_features(data, statistics, jnp.int64(g), x) for g, x in enumerate(subsets)]
        return features, model.training_marginals(statistics, [part.values for part in features])

    yield lambda: (statistics, model.smallest_count(data.n))
    yield lambda: model.log_marginals_at(statistics, data.n[:1], model.order)
    yield lambda: model.weighted(statistics, data.n)
    yield lambda: model.adjusted_marginals(statistics, data.n[0], model.order)
    yield training
    yield lambda: model.classical_tests(statistics)
