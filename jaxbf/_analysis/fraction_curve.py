"""The FBF as a function of b, and the JZS factor as one of its scale, each with its first two derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._analysis.curves import in_chunks
from jaxbf._analysis.fraction_path import FractionPath
from jaxbf._engine.compiling import CachedJit
from jaxbf._factors import core
from jaxbf._factors.problem import Problem
from jaxbf._protocol.model import Model
from jaxbf._result import posterior

_CHUNK = 10


class CurvePoints(NamedTuple):
    """Points on the curve. ``log_bf`` and ``posterior`` hold the value and two derivatives on axis 1."""

    log_bf: Any
    posterior: Any
    error: Any
    status: Any


Curve = Callable[[np.ndarray], CurvePoints]


def _with_derivatives(function: Any, x: Array) -> tuple[Any, Any]:
    """Return the function's first result stacked with its two derivatives, and its second result unchanged."""
    one = jnp.ones_like(x)

    def first(x: Array) -> tuple[Any, Any]:
        value, slope, rest = jax.jvp(function, (x,), (one,), has_aux=True)
        return (value, slope), rest

    (value, slope), (_, curvature), rest = jax.jvp(first, (x,), (one,), has_aux=True)
    return jax.tree.map(lambda *parts: jnp.stack(parts), value, slope, curvature), rest


def _marginal_ratios(
    model: Model, statistics: Any, n: Array, fractions: Array, slope: Array, order: int, adjusted: bool
) -> core.MarginalRatios:
    def one(b: Array) -> core.MarginalRatios:
        def log_ratio(b: Array) -> tuple[Array, core.MarginalRatios]:
            evidence = core.marginal_ratios(
                model, statistics, n, FractionPath(slope, 0, {}).at(b)[None], order, adjusted
            )
            return evidence.log_ratio[0], evidence

        stacked, evidence = _with_derivatives(log_ratio, b)
        return core.MarginalRatios(stacked, evidence.error[0], evidence.status[0])

    return jax.vmap(one)(fractions)


def _points(whole: core.MarginalRatios, parts: core.MarginalRatios, prior: Array) -> CurvePoints:
    def one(part: core.MarginalRatios) -> CurvePoints:
        def near(step: Array) -> tuple[Any, core.Factor]:
            moved = part.log_ratio[0] + step * (part.log_ratio[1] + 0.5 * step * part.log_ratio[2])
            both = jax.tree.map(lambda *rows: jnp.stack(rows), whole, part._replace(log_ratio=moved))
            factor = core.bayes_factor("fbf", ("whole", "fbf"), jnp.int32(0), both, None, False)
            return (factor.log_bf, posterior(factor.log_bf, prior)), factor

        (log_bf, probabilities), factor = _with_derivatives(near, jnp.zeros(()))
        failed = jnp.isnan(log_bf[0]).any()
        return CurvePoints(jnp.where(failed, jnp.nan, log_bf), probabilities, factor.error, factor.status)

    return jax.vmap(one)(parts)


def _inverse_ratios(model: Model, statistics: Any, scales: Array, order: int) -> core.MarginalRatios:
    def one(scale: Array) -> core.MarginalRatios:
        def log_ratio(scale: Array) -> tuple[Array, core.MarginalRatios]:
            evidence = core.jzs_ratios(model, statistics, scale, order)
            return -evidence.log_ratio[0], evidence

        stacked, evidence = _with_derivatives(log_ratio, scale)
        return core.MarginalRatios(stacked, evidence.error[0], evidence.status[0])

    return jax.vmap(one)(scales)


_compiled_inverse = CachedJit(_inverse_ratios, "order")
_compiled_ratios, _compiled_points = CachedJit(_marginal_ratios, "order", "adjusted"), CachedJit(_points)


class FractionCurve:
    def __init__(self, problem: Problem, prior: np.ndarray, path: FractionPath, method: str) -> None:
        self.slope, self.adjusted = path.slope, method == "afbf"
        self.model, self.prior, self.prepared = problem.model, prior, problem.prepared
        self.order = problem.options.nodes(self.model)
        whole = jax.tree.map(lambda leaf: leaf[0], jax.device_get(self._marginal_ratios(np.ones(_CHUNK), False)))
        self.whole = whole._replace(log_ratio=whole.log_ratio[0])

    def _marginal_ratios(self, fractions: np.ndarray, adjusted: bool) -> core.MarginalRatios:
        return _compiled_ratios(
            self.model, self.prepared.statistics, self.prepared.n, fractions, self.slope, self.order, adjusted
        )

    def __call__(self, fractions: np.ndarray) -> CurvePoints:
        return in_chunks(
            lambda chunk: _compiled_points(self.whole, self._marginal_ratios(chunk, self.adjusted), self.prior),
            fractions,
            _CHUNK,
        )


def scale_curve(problem: Problem, prior: np.ndarray) -> Curve:
    """Return the JZS factor as a function of scales. It is formed like an FBF whose numerator is 1."""
    model, statistics, order = problem.model, problem.prepared.statistics, problem.options.nodes(problem.model)

    def at(scales: np.ndarray) -> CurvePoints:
        parts = _compiled_inverse(model, statistics, scales, order)
        zeros = np.zeros(parts.error.shape[1])
        return _compiled_points(core.MarginalRatios(zeros, zeros, np.int32(0)), parts, prior)  # type: ignore[arg-type]

    return lambda scales: in_chunks(at, scales, _CHUNK)
