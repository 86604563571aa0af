"""A hypothesis given by the user's own likelihood and prior, and its marginal likelihood."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._engine.capture import Captured, capture
from jaxbf._engine.precision import EPSILON
from jaxbf._engine.settings import in_own_settings
from jaxbf._errors import InputError
from jaxbf._numerics.cubature import Cubature, integrate_around
from jaxbf._numerics.modes import climb

MOST_PARAMETERS = 3
_CLIMBS, _LONGEST_LOG_STEP = 4, 3.0
_KINDS = {"real": (-math.inf, math.inf), "positive": (0.0, math.inf)}


class Observations(NamedTuple):
    """Flat vectors, and for the first groups a value, the mean and the SD, from which the search starts."""

    x: Array
    group: Array
    mask: Array
    landmarks: Array
    spreads: Array


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """One hypothesis of a `custom_model`.

    Attributes:
        name: The hypothesis in words.
        log_likelihood: A JAX function ``(x, group, **parameters)``: the log density of one observation x, from
            the group with this index. Terms that differ between hypotheses must be kept, constants included.
        log_prior: A JAX function ``(**parameters)``: the log prior density, which may be improper.
        parameters: For each of at most three names, "real", "positive", or bounds ``(low, high)``.
    """

    name: str
    log_likelihood: Callable[..., Any]
    log_prior: Callable[..., Any]
    parameters: Mapping[str, Any]

    def __post_init__(self) -> None:
        if not isinstance(self.parameters, Mapping) or len(self.parameters) > MOST_PARAMETERS:
            raise InputError(
                f"Hypothesis {self.name!r} must map at most {MOST_PARAMETERS} parameter names to their ranges. "
                "Integrate others out by hand, or subclass jaxbf.Model."
            )
        object.__setattr__(self, "parameters", {name: _bounds(name, kind) for name, kind in self.parameters.items()})
        with jax.enable_x64(True):
            values = dict.fromkeys(self.parameters, np.float64(1))
            for what, data in (("log_likelihood", (np.float64(1), np.int64(0))), ("log_prior", ())):
                try:
                    shape = jax.eval_shape(functools.partial(getattr(self, what)), *data, **values).shape
                except (TypeError, AttributeError) as error:
                    raise InputError(
                        f"The {what} of {self.name!r} must be a JAX function of "
                        f"({', '.join(['x', 'group'][: len(data)] + list(values))}) "
                        f"that returns one number: {str(error).splitlines()[0]}"
                    ) from error
                if shape != ():
                    raise InputError(f"The {what} of {self.name!r} must return one number, not shape {shape}.")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Densities:
    """A hypothesis with its functions as they are now. They take the parameters by position."""

    log_likelihood: Captured
    log_prior: Captured
    name: str = field(metadata={"static": True})
    ranges: tuple[tuple[float, float], ...] = field(metadata={"static": True})


def densities(hypothesis: Hypothesis) -> Densities:
    names, number = list(hypothesis.parameters), jax.ShapeDtypeStruct((), np.float64)

    def by_position(function: Callable[..., Any], *data: Any) -> Captured:
        def call(*args: Any) -> Array:
            return jnp.asarray(function(*args[: len(data)], **dict(zip(names, args[len(data) :], strict=True))), float)

        return capture(call, *data, *[number] * len(names))

    log_likelihood = by_position(hypothesis.log_likelihood, number, jax.ShapeDtypeStruct((), np.int64))
    ranges = tuple(hypothesis.parameters.values())
    return Densities(log_likelihood, by_position(hypothesis.log_prior), hypothesis.name, ranges)


jax.tree_util.register_static(Hypothesis)


def _bounds(name: str, kind: Any) -> tuple[float, float]:
    try:
        low, high = map(float, _KINDS[kind] if isinstance(kind, str) else kind)
    except (KeyError, TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise InputError(f'Parameter {name!r} is {kind!r}; give "real", "positive", or bounds (low, high).')
    return low, high


def _constrained(u: Array, low: float, high: float) -> tuple[Array, Array | float]:
    """A parameter from its coordinate on the real line, and the log Jacobian."""
    if math.isinf(low) and math.isinf(high):
        return u, 0.0
    if math.isinf(low) or math.isinf(high):
        return (low + jnp.exp(u) if math.isinf(high) else high - jnp.exp(u)), u
    value = jnp.where(u < 0, low + (high - low) * jax.nn.sigmoid(u), high - (high - low) * jax.nn.sigmoid(-u))
    return value, math.log(high - low) + jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)


def _candidates(data: Observations, low: float, high: float) -> Array:
    """Coordinates to try. The extremes and the data's own values are where singularities lie."""
    logs = jnp.log(abs(data.landmarks))
    if math.isinf(low) and math.isinf(high):
        found = jnp.concatenate([data.landmarks, logs, jnp.zeros(1)])
    elif math.isinf(low) or math.isinf(high):
        spreads = jnp.log(data.spreads)
        found = jnp.concatenate([logs, spreads, 2 * spreads[:1], -logs[:1], np.array([-60.0, -3, 0, 3, 8])])
    else:
        inside = jax.scipy.special.logit((data.landmarks - low) / (high - low))
        found = jnp.concatenate([inside, np.array([-25.0, -5, -2, 0, 2, 5, 25])])
    return jnp.where(jnp.isfinite(found), found, 0.0)


def _terms(hypothesis: Densities, data: Observations, points: Any) -> tuple[Array, Array]:
    """The log likelihood and the log prior at coordinates that broadcast against each other.

    They are not broadcast first, so a term in the first parameter alone is computed once for each of its nodes.
    """
    shape = jnp.broadcast_shapes((), *(u.shape for u in points))
    pairs = [_constrained(u, *bounds) for u, bounds in zip(points, hypothesis.ranges, strict=True)]

    def at_points(function: Callable[..., Any]) -> Array:
        return jnp.vectorize(function)(*(value for value, _ in pairs)) if pairs else function()

    def add(total: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        x, group, is_real = row
        return total + jnp.where(is_real, at_points(functools.partial(hypothesis.log_likelihood, x, group)), 0), None

    likelihood = lax.scan(jax.checkpoint(add, prevent_cse=False), jnp.zeros(shape), data[:3])[0]
    return likelihood, jnp.broadcast_to(at_points(hypothesis.log_prior) + sum(slope for _, slope in pairs), shape)


@jax.jit
def ruled_out(hypothesis: Densities, data: Observations) -> Array:
    """For each observation, whether its likelihood is zero or NaN at every candidate for the parameters."""
    axes = [_constrained(_candidates(data, *bounds), *bounds)[0] for bounds in hypothesis.ranges]
    points = jnp.meshgrid(*axes, indexing="ij", sparse=True)
    return lax.map(lambda row: ~(jnp.vectorize(hypothesis.log_likelihood)(*row, *points) > -jnp.inf).any(), data[:2])


@jax.custom_jvp
def _terms_at_nodes(hypothesis: Densities, data: Observations, points: Any, safe: Array) -> tuple[Array, Array]:
    return _terms(hypothesis, data, points)


@_terms_at_nodes.defjvp
@in_own_settings
def _terms_at_nodes_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Far nodes overflow. They are moved to a safe point, since even a zero weight passes NaN back."""
    hypothesis, data, points, safe = primals
    terms = _terms(hypothesis, data, points)
    points = [jnp.where(abs(terms[0] + terms[1]) < 1e100, u, centre) for u, centre in zip(points, safe, strict=True)]
    return terms, jax.jvp(lambda hypothesis, data: _terms(hypothesis, data, points), primals[:2], tangents[:2])[1]


def log_marginal(hypothesis: Densities, data: Observations, b: Array, order: int) -> Cubature:
    """log ∫ L^b π. Hypotheses with fewer than three parameters get more nodes, which cost little there."""
    ranges = hypothesis.ranges
    if not ranges:
        value = b * _terms(hypothesis, data, [])[0]
        return Cubature(value, 64 * EPSILON * abs(value), jnp.array(False))
    settled, fixed, fixed_b = lax.stop_gradient((hypothesis, data, b))

    def log_density(points: Array) -> Array:
        likelihood, prior = _terms(settled, fixed, points)
        return fixed_b * likelihood + prior

    # Climbs start from the best candidates that differ in a location, where other modes are likeliest.
    is_real = np.array([bounds == _KINDS["real"] for bounds in ranges])
    grid = jnp.stack(jnp.meshgrid(*(_candidates(fixed, *bounds) for bounds in ranges), indexing="ij"))
    grid = jnp.moveaxis(grid, 1 + int(is_real.argmax()), 1)
    grid = grid.reshape(*grid.shape[:2], -1)
    heights = jnp.nan_to_num(log_density(grid), nan=-jnp.inf, neginf=-jnp.inf)
    rows = lax.top_k(heights.max(axis=1), min(_CLIMBS, len(heights)))[1]
    longest = jnp.where(is_real, 10 * (1 + abs(fixed.landmarks).max()), _LONGEST_LOG_STEP)
    modes = jax.vmap(lambda start: climb(log_density, start, longest))(grid[:, rows, heights.argmax(axis=1)[rows]].T)

    def log_integrand(points: list[Array]) -> Array:
        likelihood, prior = _terms_at_nodes(hypothesis, data, points, modes.place[modes.height.argmax()])
        finite, empty = jnp.isfinite(likelihood + prior), likelihood + prior == -jnp.inf
        return jnp.where(finite, b * jnp.where(finite, likelihood, 0) + prior, jnp.where(empty, -jnp.inf, jnp.nan))

    return integrate_around(log_integrand, modes, order * (4, 2, 1)[len(ranges) - 1])
