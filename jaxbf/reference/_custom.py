"""The reference for a custom model. JAX only evaluates the user's functions; the integrals are nested and adaptive."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxbf._engine.settings import own_settings
from jaxbf._errors import InputError
from jaxbf.reference._integrate import NEGLIGIBLE, Estimate, integrate_peak, log_sum, stack
from jaxbf.reference._protocol import SurvivalData, uncensored
from jaxbf.reference._shapes import LifetimeReference

_BATCHES, _UNDECAYED, _FINEST = (64, 1024, 8192), 1e-3, 1e-8
# A location's integrand is searched for valleys between at most this many of the data's order statistics.
_MOST_PLACES = 16


class CustomReference(LifetimeReference):
    budget, censored_budget = 200, 100

    def censored_marginals(self, groups: list[SurvivalData], tolerance: float) -> Estimate:
        found = self._marginals(groups, max(tolerance, _FINEST))
        if (diverges := ~(found.error < _UNDECAYED).all(axis=1)).any():
            raise InputError(
                f"Under {self.model.parts[diverges.argmax()].name!r} an integral diverges, or has no smooth peak; use "
                "a larger b or a larger training sample."
            )
        return found

    def usable_sample(self, parts: list[np.ndarray]) -> np.ndarray:
        """Return False for samples that have ties and diverge. A divergence without ties is an error, raised later."""
        usable = np.all([(np.diff(part, axis=0) != 0).all(axis=0) for part in parts], axis=0)
        if not usable.all():
            usable[~usable] = (
                self._marginals([uncensored(part[:, ~usable]) for part in parts], 1e-4).error < _UNDECAYED
            ).all(axis=0)
        return usable

    def _marginals(self, groups: list[SurvivalData], tolerance: float) -> Estimate:
        return stack(*(_Integrand(hypothesis, groups, tolerance).over_shared() for hypothesis in self.model.parts))


class _Integrand:
    """The integrand of one hypothesis, for each data set.

    In its methods, ``fixed`` holds the parameters of the outer integrals, with a value for each inner integral.
    """

    def __init__(self, hypothesis: Any, groups: list[SurvivalData], tolerance: float) -> None:
        self.hypothesis, self.groups, self.tolerance = hypothesis, groups, tolerance
        names = ("log_likelihood", "log_prior", "log_group_prior", "log_survival")
        self.functions = {name: _batched(function) for name in names if (function := getattr(hypothesis, name))}

    def over_shared(self) -> Estimate:
        def log_f(fixed: dict[str, np.ndarray], sets: np.ndarray) -> Estimate:
            value, error = np.sum([self._over_own(group, fixed, sets) for group in range(len(self.groups))], axis=0)
            return Estimate(value + self.functions["log_prior"](len(sets), **fixed), error)

        sets, ranges = np.arange(self.groups[0].x.shape[1]), self.hypothesis.parameters
        # A location can have a peak at each group's mean, so its line is cut there and between them.
        means = np.sort([np.average(group.x, axis=0, weights=group.p) for group in self.groups], axis=0)
        cuts = np.sort(np.vstack([means, (means[1:] + means[:-1]) / 2]), axis=0)
        in_order = sorted(ranges.items(), key=lambda item: item[1][0] > -math.inf)
        return self._over(in_order, log_f, {}, sets, cuts, _places(np.vstack([group.x for group in self.groups])))

    def _over_own(self, at: int, shared: dict[str, np.ndarray], sets: np.ndarray) -> Estimate:
        group = self.groups[at]

        def log_f(fixed: dict[str, np.ndarray], sets: np.ndarray) -> Estimate:
            total = self.functions["log_group_prior"](len(sets), **fixed) if self.hypothesis.group_parameters else 0.0
            for name, values, weights in (("log_likelihood", group.x, group.p), ("log_survival", group.c, group.q)):
                for x, weight in zip(values[:, sets], weights[:, sets], strict=True):
                    total = total + np.where(
                        weight > 0, weight * self.functions[name](len(sets), x, np.full(len(x), at), **fixed), 0
                    )
            return Estimate(total, np.zeros(len(sets)))

        return self._over(
            list(self.hypothesis.group_parameters.items()), log_f, shared, sets, group.x[:1], _places(group.x)
        )

    def _over(
        self,
        ranges: list[Any],
        log_f: Any,
        fixed: dict[str, np.ndarray],
        sets: np.ndarray,
        cuts: np.ndarray,
        places: np.ndarray,
    ) -> Estimate:
        if not ranges:
            return log_f(fixed, sets)
        (name, (low, high)), *rest = ranges
        is_real = math.isinf(low) and math.isinf(high)
        span = np.maximum(
            np.max([np.ptp(group.x, axis=0) for group in self.groups], axis=0), 1e-6 * abs(cuts[0]) + 1e-6
        )[sets]
        # An outlier widens the span but not the peak, so the unit is a typical gap between the values.
        gap = np.median(np.diff(places, axis=0), axis=0)[sets] if len(places) > 1 else span
        unit = np.clip(np.where(gap > 0, gap, span), 1e-8 * span, span)
        ends = np.array([[-1.0], [1.0]]) * (1e15 * span / unit if is_real else np.full(len(sets), 700.0))

        def at(value: np.ndarray, log_slope: Any, own: np.ndarray) -> Estimate:
            own = np.broadcast_to(own, value.shape).ravel()
            given = {key: values[own] for key, values in fixed.items()} | {name: value.ravel()}
            logs, error = (
                part.reshape(value.shape) for part in self._over(rest, log_f, given, sets[own], cuts[:1], places)
            )
            return Estimate(
                np.where(logs < np.inf, logs + log_slope, -np.inf), np.nan_to_num(np.minimum(error, 1), nan=1)
            )

        origins, lower, upper = np.zeros((1, len(sets))), ends[:1], ends[1:]
        if is_real:
            edges, origins = _pieces(
                lambda value: at(value, 0, np.arange(len(sets))).value, places[:, sets], cuts[:, sets]
            )
            lower = np.vstack([ends[:1], (edges - origins[1:]) / unit])
            upper = np.vstack([(edges - origins[:-1]) / unit, ends[1:]])

        def along(u: np.ndarray, owner: np.ndarray) -> Estimate:
            own = owner % len(sets)
            if is_real:
                return at(origins.ravel()[owner] + unit[own] * u, np.log(unit[own]), own)
            return at(*_parameter(u, low, high), own)

        value, error = (
            part.reshape(-1, len(sets)) for part in integrate_peak(along, lower.ravel(), upper.ravel(), self.tolerance)
        )
        total = log_sum(Estimate(np.where(value < np.inf, value, -np.inf), np.nan_to_num(error)))
        # To detect divergence, probe far out but before anything overflows. A finite integral has little mass left
        # there.
        probes = np.vstack([ends, 1.1 * ends]) * (0.01 if is_real else 0.45)
        far, further = np.split(along(probes, np.arange(len(sets))).value + np.log(abs(probes)), 2)
        rises = (further > -np.inf) & (further > far + 0.1)
        return Estimate(total.value, total.error + (np.exp(far - total.value) + rises).sum(axis=0))


def _places(x: np.ndarray) -> np.ndarray:
    return np.sort(x, axis=0)[np.linspace(0, len(x) - 1, min(len(x), _MOST_PLACES)).round().astype(int)]


def _pieces(log_f: Any, places: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return edges that part a location's peaks, and an origin near the peak of each piece of the line.

    The edges are the valleys between neighbouring places, and the ``cuts`` if there are several.
    """
    middles = (places[1:] + places[:-1]) / 2
    heights, between = np.split(log_f(np.vstack([places, middles])), [len(places)])
    rim = np.minimum(np.maximum.accumulate(heights)[:-1], np.maximum.accumulate(heights[::-1])[::-1][1:])
    # Far out in a tail, rounding alone makes valleys.
    is_valley = (between < np.minimum(heights[1:], heights[:-1]) - 1) & (abs(rim) < 1e10)
    is_valley &= rim > heights.max(axis=0) - NEGLIGIBLE
    chosen = np.argsort(~is_valley, axis=0, kind="stable")[: is_valley.sum(axis=0).max()]
    edges = np.sort(np.vstack([np.take_along_axis(middles, chosen, 0), cuts[: len(cuts) * (len(cuts) > 1)]]), axis=0)
    low, high = (
        np.pad(edges, [pad, (0, 0)], constant_values=end) for pad, end in (((1, 0), -np.inf), ((0, 1), np.inf))
    )
    inside = np.where((low[:, None] <= places) & (places <= high[:, None]), heights, -np.inf)
    return edges, np.clip(np.take_along_axis(places, inside.argmax(axis=1), 0), low, high)


def _parameter(u: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    if math.isinf(high - low):
        return low + np.exp(u) if math.isinf(high) else high - np.exp(u), u
    return low + (high - low) * special.expit(u), math.log(high - low) + special.log_expit(u) + special.log_expit(-u)


def _batched(function: Any) -> Any:
    """Return a NumPy wrapper that calls the function in batches of a few sizes, so that it seldom compiles."""
    compiled = jax.jit(jax.vmap(lambda _, args, named: jnp.asarray(function(*args, **named), float)))

    def call(count: int, *args: np.ndarray, **named: np.ndarray) -> np.ndarray:
        size, found = next((size for size in _BATCHES if count <= size), _BATCHES[-1]), []
        with own_settings():
            for start in range(0, count, size):
                rows = np.arange(start, start + size) % count
                found.append(compiled(rows, *jax.tree.map(lambda part, rows=rows: part[rows], (args, named))))
        return np.concatenate(found)[:count]

    return call
