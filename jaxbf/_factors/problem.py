"""Run the stages on one checked data set."""

import functools
import math
import warnings
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.compiling import CachedJit, side_by_side, under_transformation
from jaxbf._engine.precision import is_traced, namespace
from jaxbf._errors import AccuracyWarning, InputError
from jaxbf._factors import core
from jaxbf._factors.availability import FRACTIONAL, averages_of, check_methods, require_method
from jaxbf._factors.vmapped import ratios_of_data
from jaxbf._inputs.checked import Checked
from jaxbf._inputs.fractions import check_fraction, with_whole
from jaxbf._protocol.model import Model, compiled_adjusted, compiled_marginals, trains_on_pool
from jaxbf._protocol.sample import Sample, pack, with_auxiliary
from jaxbf._result import BayesFactors
from jaxbf._status import ADVISORY, Status, has_value
from jaxbf._training.choice import has_own_plan, own_plan
from jaxbf._training.options import Options
from jaxbf._training.ratios import ModelData
from jaxbf._training.sampling import (
    SampleCounts,
    SamplingBounds,
    count_samples,
    make_plan,
    most_sequential,
    scope_of_plan,
    scope_of_width,
)
from jaxbf._training.shared_subsets import subset_table
from jaxbf._training.small_data import average_in_memory, fits_in_memory
from jaxbf._training.streaming import TrainingAverages

_prepare = CachedJit(core.prepare, runs_once=True)
_traced_ratios = CachedJit(ratios_of_data, "methods", "order")


def _train_alone(
    model: Model, sample: Sample, plan: SampleCounts, seed: Array, scope: Any, averages: Any
) -> TrainingAverages:
    """It prepares the data for itself, and so compiles beside the other stages from the start."""
    return core.train(model, core.prepare(model, sample), plan, seed, scope, averages)


def _has_many_integrals(model: Model, sample: Sample, *_: Any) -> bool:
    return sample.event is not None


_train = CachedJit(_train_alone, "scope", "averages", is_heavy=_has_many_integrals)


@CachedJit
def _pool(model: Model, prepared: core.Prepared, plan: Any) -> Any:
    return subset_table(ModelData(model, *prepared[:2]), plan)  # type: ignore[arg-type]


def _packed(checked: Checked, width: int | None = None) -> Sample:
    return with_auxiliary(
        pack(checked.data, width, checked.epsilon), checked.events, checked.exposures, checked.covariates
    )


class Problem:
    """A model as it is now, with its data padded and reduced once for every method."""

    def __init__(self, checked: Checked, options: Options | None = None) -> None:
        self.checked, self.options = checked, options or Options()
        self.data = checked.data if checked.is_summary else _packed(checked)
        self.model = checked.model._retraced(self.data)

    @functools.cached_property
    def prepared(self) -> core.Prepared:
        return _prepare(self.model, self.data)

    def part(self, rows: list[Any]) -> Self:
        """The same problem for these rows of each group, in the same compiled code."""
        part = object.__new__(type(self))
        part.checked, part.options, part.model = self.checked.rows(rows), self.options, self.model
        part.data = _packed(part.checked, self.data.values.shape[1])
        return part

    def training(self, traced: bool = False) -> tuple[Any, Any]:
        """Traced calls know their shapes, and get code for just those."""
        checked, limits = self.checked, self.options.limits(self.model)
        if has_own_plan(self.model) and not checked.events:
            return own_plan(self.model, checked.sizes, self.data.values.shape[1], limits, self.options.checked_seed())
        subset_sizes = tuple(self.model.training_sizes(len(checked.names)))
        plan = make_plan(checked.sizes, subset_sizes, limits)
        if checked.events:
            most = math.prod(map(most_sequential, checked.data, checked.events, subset_sizes))
            scope = self.options.sequential(self.model, most)
            return plan._replace(drawn=bool(most > scope.listed)), scope
        if traced:
            return plan, scope_of_plan(plan, subset_sizes)
        return plan, scope_of_width(self.data.values.shape[1], subset_sizes, limits)

    def divergence(self, result: BayesFactors) -> str | None:
        """In words, where the model can say which of a result's marginals is infinite."""
        if not trains_on_pool(self.model) or is_traced(result.status) or not int(result.status) & Status.DIVERGENT:
            return None
        b, with_training = result.b, result.method not in FRACTIONAL
        pool = (
            _pool(self.model, self.prepared, self.training()[0]) if with_training and not self.checked.events else None
        )
        fractions = with_whole(self.model, len(self.checked.names), 1.0 if b is None else b)
        return self.model.infinite_marginal(self.prepared.statistics, fractions, pool, self.options.nodes(self.model))

    def single(self, method: Any, b: Any) -> tuple[Any, SampleCounts | None, Any, str, int]:
        """The checked last arguments of `core.single`."""
        method, *others = check_methods(method)
        if others or (b is not None and method not in FRACTIONAL):
            raise InputError("Give one method, and b only with the FBF.")
        require_method(self.model, method, self.checked.n, self.checked.is_summary)
        order = self.options.nodes(self.model)
        if method in FRACTIONAL:
            return check_fraction(self.model, self.checked.informative, b), None, None, method, order
        return np.float64(1), *self.training(), method, order

    def evaluate(self, methods: tuple[str, ...], b: Any = None) -> dict[str, BayesFactors]:
        """The results of these methods, whatever their status. They share every integral."""
        model, checked = self.model, self.checked
        for method in methods:
            require_method(model, method, checked.n, checked.is_summary)
        is_default, b = (
            b is None,
            check_fraction(model, checked.informative, b) if set(FRACTIONAL) & set(methods) else None,
        )
        order, seed, averages = self.options.nodes(model), self.options.checked_seed(), averages_of(methods)
        traced = under_transformation((model, self.data, b, seed))
        fractions = with_whole(model, len(checked.names), 1.0 if b is None else b)
        if is_default and np.ndim(b) and is_traced(checked.informative):
            # A result's shape cannot depend on traced sizes, so fractions by group show as NaN.
            b = jnp.where((b == b[0]).all(), b[0], jnp.nan)
        plan, scope = self.training(traced) if averages else (None, None)

        def marginal_ratios(fractions: Any, adjusted: bool) -> core.MarginalRatios:
            # Concrete input has been checked, and needs no guard.
            marginals = (compiled_adjusted if adjusted else compiled_marginals)(
                model, self.prepared.statistics, fractions, order
            )
            with np.errstate(all="ignore"):
                return core.compare(jax.device_get(marginals), np.int32(0))

        def train() -> TrainingAverages | None:
            if not traced and isinstance(scope, SamplingBounds) and fits_in_memory(model, plan):  # type: ignore[arg-type]
                return average_in_memory(averages, ModelData(model, *self.prepared[:2]), plan)  # type: ignore[arg-type]
            return plan and _train(model, self.data, plan, seed, scope, averages)

        def whole_data_ratios() -> tuple[Array, core.MarginalRatios]:
            if traced:
                return _traced_ratios(
                    model, self.data, fractions, methods, None if self.options.order is None else order
                )
            # Concrete calls take both fractions for any method, and so share one program.
            return self.prepared.status, core.ratios_for_methods(("fbf", *methods), marginal_ratios, fractions)

        (status, evidence), training = side_by_side(whole_data_ratios, train, threads=plan is not None and not traced)
        total = (
            count_samples(plan.sizes, model.training_sizes(len(plan.sizes))) if isinstance(plan, SampleCounts) else 0.0
        )
        settings = b, checked.omitted, total, bool(plan and plan.drawn), methods
        if traced:
            return dict(zip(methods, _traced_results(status, evidence, training, *settings), strict=True))
        status, training = jax.device_get((status, training))
        if training is not None and training.drawn is not None:
            settings = *settings[:3], bool(training.drawn), methods
        with np.errstate(all="ignore"):
            results = _results(status, evidence, training, *settings)
        failed = not checked.is_summary and not any(has_value(result.status) for result in results)
        if failed and (reason := model.impossible_value(checked.data, checked.names)):
            raise InputError(reason)
        return dict(zip(methods, jax.tree.map(lambda leaf: np.asarray(leaf)[()], results), strict=True))


def _results(
    status: Array,
    evidence: core.MarginalRatios,
    training: TrainingAverages | None,
    b: Any,
    omitted: int,
    total: float,
    drawn: bool,
    methods: tuple[str, ...],
) -> list[BayesFactors]:
    def result(method: str) -> BayesFactors:
        if training is None or method in FRACTIONAL:
            return BayesFactors(*core.fractional(status, evidence, method), b, omitted=omitted, method=method)
        xp, factor = namespace(training), core.intrinsic(status, evidence, training, method, drawn)
        left_share, whole = 1 - training.usable_share, total if training.total is None else training.total
        left_out = xp.where(left_share > 0, xp.round(whole * left_share), 0.0) if drawn else whole - training.used
        used, left_out = (xp.where(has_value(status), count, 0) for count in (training.used, left_out))
        return BayesFactors(*factor, None, used, left_out, whole, omitted, drawn, method)

    return [result(method) for method in methods]


_traced_results = CachedJit(_results, "drawn", "methods")


def failure(status: Any) -> str | None:
    """Why there is no value, if a concrete status says that there is none."""
    fatal = Status(int(status)) & ~ADVISORY
    return fatal.describe() if fatal else None


def raise_or_warn(status: Any, subject: str) -> None:
    """A concrete status is never passed over in silence."""
    if is_traced(status) or not int(status):
        return
    if reason := failure(status):
        raise InputError(f"{subject} cannot be computed. {reason}")
    warnings.warn(f"{subject}: {Status(int(status)).describe()}", AccuracyWarning, stacklevel=5)
