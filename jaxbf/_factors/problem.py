"""The steps of `core` for one call of a user, whose data are concrete or under a transformation."""

import functools
import math
import warnings
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._checks import Checked
from jaxbf._engine.batches import BatchLimits, RowFunction, find_hardware, rows_first, rows_last, spread
from jaxbf._engine.compiling import CachedJit, side_by_side, under_transformation
from jaxbf._engine.layout import power_of_two
from jaxbf._engine.settings import in_own_settings, is_traced, namespace, to_numpy
from jaxbf._errors import ADVISORY, AccuracyWarning, InputError, Status, has_value
from jaxbf._factors import core
from jaxbf._factors.availability import (
    FRACTIONAL,
    averages_of,
    check_methods,
    require_method,
    require_used,
    usual_method,
)
from jaxbf._factors.core import (
    Integrals,
    MarginalRatios,
    Request,
    Setting,
    compare,
    fitted,
    integrals,
    prepare,
    refined,
)
from jaxbf._factors.fractions import check_fraction, with_whole
from jaxbf._numerics.rules import FINE
from jaxbf._protocol.capabilities import (
    SharedSubsetTraining,
    compiled_jzs,
    has_quick_rule,
    has_table,
    quick_tables,
    tabulation_of,
)
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample
from jaxbf._result import BayesFactors
from jaxbf._training import DataShape, training_scheme
from jaxbf._training.row_subsets import SharedSubsets, subset_table
from jaxbf._training.sampling import Options, sequential_bound
from jaxbf._training.scheme import TrainingAverages, TrainingScheme

# The integrals over the whole data under a user's transformation. A vmap over many data sets runs like a study.

# For a smaller batch, the quick rule would not be worth its longer compilation.
_MANY = 256
# The quick rule's error estimate is conservative, so a result within this tolerance is as accurate as a single call.
_TOLERANCE = 2e-10
# A table needs this many terms for that.
_TERMS = 12

StatusAndRatios = tuple[Array, MarginalRatios]


def ratios_of_data(model: Model, data: Any, setting: Setting, request: Request, may_be_quick: bool) -> StatusAndRatios:
    """Return the data's status and the requested rows of marginal ratios."""

    def full(model: Model, data: Any, setting: Setting) -> tuple[Array, Integrals]:
        _, statistics, n, status = prepare(model, data)
        return status, integrals(model, statistics, n, request, setting)

    def one(*args: Any) -> StatusAndRatios:
        status, found = full(*args)
        return status, compare(found)

    batched = jax.custom_batching.custom_vmap(one)

    @batched.def_vmap
    @in_own_settings
    def _(size: int, is_batched: Any, *args: Any) -> tuple[StatusAndRatios, Any]:
        if size < _MANY or not any(jax.tree.leaves(is_batched[1])):
            found = jax.vmap(one, jax.tree.map(lambda own: 0 if own else None, tuple(is_batched)))(*args)
        else:
            status, each = rows_first(_of_batch(size, args, tuple(is_batched), full, request, may_be_quick), size)
            found = status, jax.vmap(compare)(each)
        return found, jax.tree.map(lambda _: True, found)

    # The quick rules have no derivatives, so those come from the full rule.
    differentiable = jax.custom_jvp(lambda *args: batched(*args))

    @differentiable.defjvp
    @in_own_settings
    def _(point: Any, slopes: Any) -> Any:
        return jax.jvp(lambda *args: _batched_like(args, one(*args)), point, slopes)

    return differentiable(model, data, setting)


def _batched_like(args: Any, results: StatusAndRatios) -> StatusAndRatios:
    """Return the results unchanged, but batched by any vmap over an argument, as JAX requires of the JVP rule above."""
    zero = sum(
        0 * jnp.any(leaf != 0).astype(jnp.int32)
        for leaf in jax.tree.leaves(args)
        if jnp.issubdtype(jax.typeof(leaf).dtype, jnp.number)
    )
    return jax.tree.map(lambda leaf: leaf + zero, results)


def _of_batch(size: int, args: Any, is_batched: Any, full: Any, request: Request, may_be_quick: bool) -> Any:
    """Return the statuses and integrals of a vmap's arguments (model, data, setting), with the rows last."""
    (model, data, setting), hardware = args, find_hardware()
    room = BatchLimits(power_of_two(size), hardware.memory, hardware.is_cpu)
    rows = jax.tree.map(lambda leaf, own: rows_last(leaf) if own else jnp.asarray(leaf)[..., None], args, is_batched)
    quick = request
    if may_be_quick and isinstance(data, Sample) and not is_batched[1].mask:
        n, is_alike = 1.0 * data.mask.sum(axis=1), not any(jax.tree.leaves(is_batched[2]))
        is_censored = data.event is not None
        plan = tabulation_of(model, n, request.rows) if is_alike and not is_censored else None
        if plan and len(plan.panels.axes) == 1 and not any(jax.tree.leaves(is_batched[0])):
            plan = plan._replace(panels=plan.panels._replace(terms=_TERMS))
            nodes = model.with_invariants(n, *plan.panels.points())
            at_nodes = RowFunction(
                lambda own: integrals(model, own, n, request, setting), nodes, room._replace(capacity=64)
            )
            tables = fitted(plan, request.rows, *at_nodes.over(at_nodes.capacity))
            quick, setting = request._replace(plan=plan), setting._replace(tables=tables)
        elif has_quick_rule(model, len(n), is_censored) and (is_alike or not has_table(model, is_censored)):
            special = quick_tables(model, n, setting.fractions, FINE) if has_table(model, is_censored) else None
            quick, setting = request._replace(quick=FINE), setting._replace(quick_tables=special)
    if quick == request:
        return RowFunction(lambda row: full(*row), rows, room).over(size)

    def quickly(row: Any) -> tuple[Array, Integrals]:
        _, statistics, n, status = prepare(row[0], row[1], in_place=True)
        own = row[2]._replace(quick_tables=setting.quick_tables, tables=setting.tables)
        return status, integrals(row[0], statistics, n, quick, own)

    status, found = spread(RowFunction(quickly, rows, room).over(size), size)
    larger = RowFunction(lambda row: full(*row)[1], rows, room, few=True)
    return status, refined(found, larger, has_value(status), _TOLERANCE)[0]


# One checked data set, with all its methods.

_prepare = CachedJit(core.prepare, runs_once=True)
_traced_ratios = CachedJit(ratios_of_data, "request", "may_be_quick")


def _average(
    model: Model, sample: Sample, scheme: TrainingScheme, seed: Array, averages: tuple[str, ...]
) -> TrainingAverages:
    """Return the averages. This prepares the data for itself, so that it compiles beside the other steps."""
    return scheme.average(core.prepare(model, sample).with_model(model), averages, seed)


def _is_heavy(model: Model, sample: Sample, scheme: TrainingScheme, *_: object) -> bool:
    return scheme.repays_optimising(sample)


_compiled_average, _subset_table = CachedJit(_average, "averages", is_heavy=_is_heavy), CachedJit(subset_table)


class Problem:
    """A snapshot of a model, with its data padded and reduced once for all the methods."""

    def __init__(self, checked: Checked, options: Options | None = None) -> None:
        self.checked, self.options = checked, options or Options()
        self.data = checked.packed()
        self.model = checked.model._retraced(self.data)
        self._computed: dict[str, np.ndarray] = {}

    @functools.cached_property
    def prepared(self) -> core.Prepared:
        return _prepare(self.model, self.data)

    @property
    def scale(self) -> Any:
        return self.options.prior_scale(self.model, len(self.checked.names))

    def part(self, rows: list[Any]) -> Self:
        """Return the same problem for these rows of each group. It keeps the padded width, and so the compiled code."""
        part = object.__new__(type(self))
        part.checked, part.options, part.model = self.checked.rows(rows), self.options, self.model
        part.data = part.checked.packed(self.data.values.shape[1])
        part._computed = {}
        return part

    def training_scheme(self, traced: bool = False) -> TrainingScheme:
        """Return the scheme for these data. Traced calls know their shapes, and get code for just those."""
        checked, most = self.checked, None
        if checked.events:
            subset_sizes = self.model.training_sizes(len(checked.names))
            most = math.prod(map(sequential_bound, checked.data, checked.events, subset_sizes))
        shape = DataShape(checked.sizes, self.data.values.shape[1], bool(checked.events), most, traced)
        return training_scheme(self.model, shape, self.options)

    def divergence(self, result: BayesFactors) -> str | None:
        """Return a sentence that says which of a result's marginals is infinite, if the model can tell."""
        if is_traced(result.status) or not int(result.status) & Status.DIVERGENT:
            return None
        if not isinstance(self.model, SharedSubsetTraining):
            return self.why_no_estimate()
        b, scheme = result.b, None if result.method in FRACTIONAL else self.training_scheme()
        pool = (
            _subset_table(self.prepared.with_model(self.model), scheme) if isinstance(scheme, SharedSubsets) else None
        )
        fractions = with_whole(self.model, len(self.checked.names), 1.0 if b is None else b)
        return self.model.infinite_marginal(self.prepared.statistics, fractions, pool, self.options.nodes(self.model))

    def why_no_estimate(self) -> str | None:
        return self.model.why_no_estimate(jax.device_get(self.prepared.statistics))

    def objections(self) -> list[str]:
        """Return the model's checks that show its answer for these data to be void."""
        checked, statistics = self.checked, to_numpy(self.prepared.statistics)
        with np.errstate(all="ignore"):
            return checked.model.objections(statistics, checked.names, checked.groups())

    def require_estimate(self) -> None:
        """Raise an error that names the cause if the likelihood of these concrete data has no maximum."""
        if reason := self.why_no_estimate():
            raise InputError(reason)

    def method(self, method: Any, b: Any) -> core.Method:
        """Return the one method that the user named, checked and with its settings."""
        method, *others = check_methods(method or usual_method(self.model))
        if others or (b is not None and method not in FRACTIONAL):
            raise InputError("Give one method, and b only with the FBF.")
        require_method(self.model, method, self.checked.n, self.checked.is_summary)
        require_used(self.model, (method,), scale=self.options.scale)
        order = self.options.nodes(self.model)
        if method in FRACTIONAL:
            return core.Method(method, order, check_fraction(self.model, self.checked.informative, b))
        if method == "jzs":
            return core.Method(method, order, np.float64(1), scale=self.scale)
        return core.Method(method, order, np.float64(1), self.training_scheme())

    def evaluate(self, methods: tuple[str, ...], b: Any = None) -> dict[str, BayesFactors]:
        """Return the results of these methods, whatever their status. They share every integral."""
        model, checked = self.model, self.checked
        for method in methods:
            require_method(model, method, checked.n, checked.is_summary)
        is_default, b = (
            b is None,
            check_fraction(model, checked.informative, b) if set(FRACTIONAL) & set(methods) else None,
        )
        order, seed, averages = self.options.nodes(model), self.options.checked_seed(), averages_of(methods)
        scale = self.scale if "jzs" in methods else None
        traced = under_transformation((model, self.data, b, seed, scale))
        # Concrete calls take both fractions for any method that needs one, and so share one program.
        rows = core.ratio_rows(methods if traced or methods == ("jzs",) else ("fbf", *methods))
        fractions = with_whole(model, len(checked.names), 1.0 if b is None else b)
        if is_default and np.ndim(b) and is_traced(checked.informative):
            # A result's shape cannot depend on traced sizes, so fractions by group show as NaN.
            b = jnp.where((b == b[0]).all(), b[0], jnp.nan)
        scheme = self.training_scheme(traced) if averages else None
        (status, ratios), training = side_by_side(
            lambda: self._ratios(core.Request(rows, order), core.Setting(fractions, scale), traced),
            lambda: scheme and self._averages(scheme, averages, seed, traced),
            threads=scheme is not None and not traced,
        )
        total, drawn = (scheme.total, bool(scheme.drawn)) if scheme else (0.0, False)
        settings = b, scale, core.allowance(model, "jzs")
        if traced:
            results = _traced_results(status, ratios, training, settings, checked.omitted, total, drawn, methods, rows)
            return dict(zip(methods, results, strict=True))
        status, training = jax.device_get((status, training))
        if training is not None and training.drawn is not None:
            drawn = bool(training.drawn)
        with np.errstate(all="ignore"):
            results = _results(status, ratios, training, settings, checked.omitted, total, drawn, methods, rows)
        failed = not checked.is_summary and not any(has_value(result.status) for result in results)
        if failed and (reason := model.impossible_value(checked.data, checked.names)):
            raise InputError(reason)
        return dict(zip(methods, jax.tree.map(lambda leaf: np.asarray(leaf)[()], results), strict=True))

    def _ratios(self, request: core.Request, setting: core.Setting, traced: bool) -> tuple[Array, core.MarginalRatios]:
        """Return the status of the data, and the ratios of their marginal likelihoods."""
        if traced:
            return _traced_ratios(self.model, self.data, setting, request, self.options.order is None)
        _, statistics, n, status = self.prepared
        with np.errstate(all="ignore"):
            found = core.integrals(self.model, statistics, n, request, setting)
            self._computed |= dict(zip(request.rows, found.log_m, strict=True))
            return status, core.compare(found)

    def log_marginals(self, result: BayesFactors) -> tuple[np.ndarray, np.ndarray]:
        """Return the log marginals of the whole likelihood, and those that a fractional or JZS factor divides by."""
        if result.method != "jzs":
            return self._computed["whole"], self._computed[result.method if result.method in FRACTIONAL else "whole"]
        found = compiled_jzs(self.model, self.prepared.statistics, self.scale, self.options.nodes(self.model))
        return tuple(np.asarray(found.log_m))  # type: ignore[return-value]

    def _averages(
        self, scheme: TrainingScheme, averages: tuple[str, ...], seed: Array, traced: bool
    ) -> TrainingAverages:
        if not traced and scheme.is_small(self.model):
            return scheme.average_directly(self.prepared.with_model(self.model), averages)
        return _compiled_average(self.model, self.data, scheme, seed, averages)


def _results(
    status: Array,
    ratios: core.MarginalRatios,
    training: TrainingAverages | None,
    settings: tuple[Any, Any, Any],
    omitted: int,
    total: float,
    drawn: bool,
    methods: tuple[str, ...],
    rows: tuple[str, ...],
) -> list[BayesFactors]:
    """Return each method's Bayes factors, with its counts of training samples.

    ``settings`` are b, and the scale and the `core.allowance` of the JZS factor.
    """
    b, scale, allowed = settings

    def result(method: str) -> BayesFactors:
        factor = core.bayes_factor(
            method, rows, status, ratios, training, drawn, allowed * (method == "jzs")
        ).in_matrices()
        if method == "jzs":
            return BayesFactors(*factor, omitted=omitted, method=method, scale=scale)
        if training is None or method in FRACTIONAL:
            return BayesFactors(*factor, b, omitted=omitted, method=method)
        xp = namespace(training)
        left_share, whole = 1 - training.usable_share, total if training.total is None else training.total
        left_out = xp.where(left_share > 0, xp.round(whole * left_share), 0.0) if drawn else whole - training.used
        used, left_out = (xp.where(has_value(status), count, 0) for count in (training.used, left_out))
        return BayesFactors(*factor, None, used, left_out, whole, omitted, drawn, method)

    return [result(method) for method in methods]


_traced_results = CachedJit(_results, "drawn", "methods", "rows")


def failure(status: Any) -> str | None:
    """Return the reason why a result with this concrete status has no value, or None if it has one."""
    fatal = Status(int(status)) & ~ADVISORY
    return fatal.describe() if fatal else None


def raise_or_warn(status: Any, subject: str) -> None:
    """Raise an error if a concrete status means that there is no value, and warn of any other status."""
    if is_traced(status) or not int(status):
        return
    if reason := failure(status):
        raise InputError(f"{subject} cannot be computed. {reason}")
    warnings.warn(f"{subject}: {Status(int(status)).describe()}", AccuracyWarning, stacklevel=5)
