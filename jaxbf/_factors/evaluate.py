"""Run the stages on one checked data set."""

import warnings
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._errors import AccuracyWarning, InputError
from jaxbf._factors import pipeline
from jaxbf._factors.plan import MAX_TRAINING_SAMPLES, SUBSET_SIZE, Plan, make_plan
from jaxbf._factors.training import Training
from jaxbf._inputs.checks import Checked, check_count, check_fraction, check_methods, check_order, require_method
from jaxbf._models.protocol import Marginals, Model, compiled_marginals
from jaxbf._numerics.compiling import side_by_side, staged, under_transformation
from jaxbf._numerics.precision import is_traced
from jaxbf._result import BayesFactors
from jaxbf._sample import pack
from jaxbf._status import ADVISORY, Status

_MOST_TRAINING_NODES = 700_000_000

prepare = staged(pipeline.prepare)
train = staged(pipeline.train, "plan", "methods")
_guarded_weigh = staged(pipeline.weigh, "order")


@dataclass(frozen=True)
class Options:
    """The keyword options of the methods, unchecked."""

    order: Any = None
    max_training_samples: Any = None
    subset_size: Any = None
    seed: Any = 0

    def nodes(self, model: Model) -> int:
        return model.order if self.order is None else check_order(self.order)

    def limits(self, model: Model) -> tuple[int, int]:
        """How many training samples to enumerate at most, and how many to draw beyond that."""
        limit = max(min(MAX_TRAINING_SAMPLES, _MOST_TRAINING_NODES // model.training_nodes()), 400)
        drawn = min(SUBSET_SIZE, limit // 4) if self.subset_size is None else self.subset_size
        limit = limit if self.max_training_samples is None else self.max_training_samples
        return check_count(limit, "max_training_samples"), check_count(drawn, "subset_size", 100)

    def plan(self, model: Model, sizes: tuple[int, ...], **device: Any) -> Plan:
        return make_plan(sizes, model.training_sizes(len(sizes)), *self.limits(model), **device)

    def single(self, checked: Checked, method: Any, b: Any) -> tuple[str, Any, Plan | None]:
        """The checked arguments of `pipeline.single`."""
        method, *others = check_methods(method)
        if others or (b is not None and method != "fbf"):
            raise InputError("Give one method, and b only with the FBF.")
        require_method(checked.model, method, len(checked.names), checked.is_summary)
        if method == "fbf":
            return method, check_fraction(checked.model, checked.n, b), None
        return method, np.float64(1), self.plan(checked.model, checked.sizes)

    def checked_seed(self) -> Any:
        return self.seed if is_traced(self.seed) else np.int64(check_count(self.seed, "seed", 0))


def prepared_data(checked: Checked) -> pipeline.Prepared:
    return prepare(checked.model, checked.data if checked.is_summary else pack(checked.data, checked.padded_to))


def evaluate(checked: Checked, methods: tuple[str, ...], b: Any, options: Options) -> dict[str, BayesFactors]:
    """The results of these methods, whatever their status. They share every integral."""
    model = checked.model
    for method in methods:
        require_method(model, method, len(checked.names), checked.is_summary)
    b = check_fraction(model, checked.n, b) if "fbf" in methods else None
    xp: Any = jnp if is_traced(b) else np
    prepared = prepared_data(checked)
    traced = under_transformation((prepared, b, options.seed))
    fractions = xp.array([1.0] if b is None and traced else [1.0, 1.0 if b is None else b])
    order, seed = options.nodes(model), options.checked_seed()
    plan = None if methods == ("fbf",) else options.plan(model, checked.sizes)
    evidence, training = side_by_side(
        # Concrete input has been checked, and needs no guard.
        lambda: (
            _guarded_weigh(model, prepared.statistics, prepared.n, fractions, order)
            if traced
            else compiled_marginals(model, prepared.statistics, fractions, order)
        ),
        lambda: None if plan is None else train(model, prepared, seed, plan, methods),
        threads=plan is not None and not traced,
    )
    totals = (0.0, False) if plan is None else (plan.total, plan.subsampled)
    results = _results(prepared.status, evidence, training, b, checked.omitted, *totals, methods)
    return dict(zip(methods, results, strict=True))


def _assemble(
    status: Array,
    found: pipeline.Evidence | Marginals,
    training: Training | None,
    b: Any,
    omitted: int,
    total: float,
    subsampled: bool,
    methods: tuple[str, ...],
) -> list[BayesFactors]:
    evidence = pipeline.compare(found, np.int32(0)) if isinstance(found, Marginals) else found

    def result(method: str) -> BayesFactors:
        if training is None or method == "fbf":
            return BayesFactors(*pipeline.fractional(status, evidence), b, omitted=omitted)
        factor = pipeline.intrinsic(status, evidence, training, method, subsampled)
        used, left_out = (jnp.where(status == 0, count, 0) for count in (training.used, training.left_out))
        return BayesFactors(*factor, None, used, left_out, total, omitted, subsampled, method)

    return [result(method) for method in methods]


_results = staged(_assemble, "subsampled", "methods")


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
