"""The true distributions of a study. Each parameter is one number, or one for each group."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._arguments import as_floats
from jaxbf._engine.fusion import materialize
from jaxbf._engine.sums import batch_max
from jaxbf._errors import InputError
from jaxbf._numerics.elementary import exp, log, log1p, log_one_minus_exp
from jaxbf._numerics.special import log_gamma_survival
from jaxbf._studies.random_numbers import normal, subkey, uniforms

# A loop over a group's values takes at least this many steps when the group fills its width.
_STEPS = 10
_POISSON_GRID = 96


class Parameters:
    """A dataclass whose fields are each one number, or one for each group."""

    _signed: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for name in self._names():
            given, subject = getattr(self, name), f"{type(self).__name__}'s {name}"
            values = as_floats(np.atleast_1d(given), subject)
            if not (len(values) and np.isfinite(values).all() and (name in self._signed or (values > 0).all())):
                wanted = "finite" if name in self._signed else "finite and positive"
                raise InputError(f"{subject} is {given!r}; it must be {wanted}.")
            object.__setattr__(self, name, tuple(values.tolist()) if np.ndim(given) else float(values[0]))

    def _names(self) -> list[str]:
        return [field.name for field in fields(self)]  # type: ignore[arg-type]

    def _by_group(self, groups: int) -> dict[str, np.ndarray]:
        values = {name: np.atleast_1d(getattr(self, name)) for name in self._names()}
        for name, value in values.items():
            if len(value) not in (1, groups):
                raise InputError(
                    f"{type(self).__name__} has {len(value)} values of {name}, but sizes has {groups} "
                    f"group{'s' * (groups > 1)}. Give one value, or one for each group; for a grid, pass a list "
                    "of distributions."
                )
        return {name: np.broadcast_to(value, groups) + 0.0 for name, value in values.items()}


class Distribution(Parameters):
    """The base class of the built-in true distributions.

    Positive distributions are drawn as logs, since their values underflow when the shape is small.
    """

    _logs: ClassVar[bool] = True
    # It takes a group's key, some positions in the group and the group's parameters, and returns the values there.
    _draw: ClassVar[Callable[..., Array]]

    @classmethod
    def _draw_groups(cls, key: Array, width: int, parameters: Array, n: Array | None = None) -> Array:
        """Return a row of ``width`` values for each group.

        If the sizes ``n`` are given, a loop draws only the blocks that cover them, and leaves the rest as zeros.
        """
        keys = subkey(key, np.arange(parameters.shape[1]))
        if n is None:
            return cls._draw(keys[:, None], np.arange(width)[None], *parameters[:, :, None])
        block = _block(width)

        def fill_group(group: Array, values: Array) -> Array:
            own_key, own = keys[group], materialize(parameters[:, group])

            def fill(step: Array, values: Array) -> Array:
                found = cls._draw(own_key, materialize(step * block + np.arange(block)), *own)
                return lax.dynamic_update_slice(values, found[None], (group, step * block))

            return lax.fori_loop(0, -(-n[group] // block), fill, values)

        return lax.fori_loop(0, len(keys), fill_group, jnp.zeros((len(keys), width)))


def _block(width: int) -> int:
    """Return the largest power of two that divides the width into at least `_STEPS` equal parts, or else 1."""
    return min(width & -width, 1 << max((width // _STEPS).bit_length() - 1, 0))


@dataclass(frozen=True)
class Normal(Distribution):
    """Normal groups.

    >>> import jaxbf
    >>> study = jaxbf.simulate(jaxbf.NormalVariances(), jaxbf.Normal(sd=(1, 3)), (5, 8), 10, methods="fbf")
    >>> [len(group) for group in study.data(0)]
    [5, 8]
    """

    mean: Any = 0.0
    sd: Any = 1.0

    _logs = False
    _signed = ("mean",)

    @staticmethod
    def _draw(key: Array, place: Array, mean: Array, sd: Array, /) -> Array:
        return mean + sd * normal(*uniforms(key, place, 2))


@dataclass(frozen=True)
class Lognormal(Distribution):
    """Groups whose natural logs are normal with this mean and standard deviation.

    >>> import jaxbf
    >>> study = jaxbf.simulate(jaxbf.ExponentialMeans(), jaxbf.Lognormal(log_sd=0.5), (5, 8), 10, methods="fbf")
    >>> [len(group) for group in study.data(0)]
    [5, 8]
    """

    log_mean: Any = 0.0
    log_sd: Any = 1.0

    _signed = ("log_mean",)
    _draw = staticmethod(Normal._draw)


@dataclass(frozen=True)
class Gamma(Distribution):
    """Gamma groups; a shape of 1 is the exponential distribution.

    >>> import jaxbf
    >>> study = jaxbf.simulate(jaxbf.ExponentialMeans(), jaxbf.Gamma(shape=2), (5, 8), 10, methods="fbf")
    >>> [len(group) for group in study.data(0)]
    [5, 8]
    """

    shape: Any = 1.0
    mean: Any = 1.0

    @staticmethod
    def _draw(key: Array, place: Array, shape: Array, mean: Array, attempt: Any = 1, /) -> Array:
        """Return log gamma variates from one attempt of Marsaglia and Tsang's method, or NaN where it rejects.

        The method draws for shape + 1, and a uniform to the power 1 / shape converts that to the wanted shape.
        """
        d, (first, second, third) = shape + 2 / 3, uniforms(subkey(key, attempt), place, 3)
        step, offset = materialize((lax.rsqrt(9 * d), jnp.log(mean) + jnp.log(d / shape)))
        x = materialize(normal(first, second))
        root = 1 + x * step
        accepted = log(third) < 0.5 * x * x + d * (1 - root**3 + 3 * log(root))
        return jnp.where(accepted, 3 * log(root) + log(uniforms(subkey(key, 0), place)[0]) / shape + offset, np.nan)

    @classmethod
    def _draw_groups(cls, key: Array, width: int, parameters: Array, n: Array | None = None) -> Array:
        # Few attempts are rejected, so redrawing everything would be wasteful. The values are arranged in columns,
        # and each round redraws only the first rejected value of each column.
        columns = width if n is None else max(_block(width) // 2, 1)
        keys, places = subkey(key, np.arange(parameters.shape[1])), np.arange(width).reshape(-1, columns)

        def first_rejected(values: Array) -> Array:
            return jnp.where(jnp.isnan(values), places, width).min(axis=1)

        def retry(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            values, place, attempt = state
            found = materialize(
                cls._draw(keys[:, None], place, parameters[0, :, None], parameters[1, :, None], attempt)
            )
            values = materialize(jnp.where(places == place[:, None], found[:, None], values))
            return values, first_rejected(values), jnp.where(jnp.isnan(found), attempt + 1, 2)

        def is_unfinished(state: tuple[Array, Array, Array]) -> Array:
            # Only parameters that overflow are rejected this often. Their NaN then fails the replicate.
            return batch_max(((state[1] < width) & (state[2] < 64)).any())

        values = super()._draw_groups(key, width, parameters, n).reshape(len(keys), -1, columns)
        start = values, first_rejected(values), jnp.full((len(keys), columns), 2)
        return lax.while_loop(is_unfinished, retry, start)[0].reshape(-1, width)


@dataclass(frozen=True)
class GenExp(Distribution):
    """The generalized exponential distribution, F(x) = (1 − exp(−rate·x))^shape.

    >>> import jaxbf
    >>> study = jaxbf.simulate(jaxbf.ExponentialMeans(), jaxbf.GenExp(shape=2), (5, 8), 10, methods="fbf")
    >>> [len(group) for group in study.data(0)]
    [5, 8]
    """

    shape: Any = 1.0
    rate: Any = 1.0

    @staticmethod
    def _draw(key: Array, place: Array, shape: Array, rate: Array, /) -> Array:
        w = materialize(log(uniforms(key, place)[0]) / shape)
        return jnp.where(w < -40, w, log(materialize(-log_one_minus_exp(w)))) - log(rate)


@dataclass(frozen=True)
class Weibull(Distribution):
    """The Weibull distribution, F(x) = 1 − exp(−(x / scale)^shape).

    >>> import jaxbf
    >>> study = jaxbf.simulate(jaxbf.ExponentialMeans(), jaxbf.Weibull(shape=2), (5, 8), 10, methods="fbf")
    >>> [len(group) for group in study.data(0)]
    [5, 8]
    """

    shape: Any = 1.0
    scale: Any = 1.0

    @staticmethod
    def _draw(key: Array, place: Array, shape: Array, scale: Array, /) -> Array:
        return log(-log(uniforms(key, place)[0])) / shape + log(scale)


@dataclass(frozen=True)
class Exponential(Distribution):
    """Exponential groups.

    >>> import jaxbf
    >>> study = jaxbf.simulate(jaxbf.ExponentialMeans(), jaxbf.Exponential(mean=(1, 3)), (5, 8), 10, methods="fbf")
    >>> [len(group) for group in study.data(0)]
    [5, 8]
    """

    mean: Any = 1.0

    @staticmethod
    def _draw(key: Array, place: Array, mean: Array, /) -> Array:
        return Weibull._draw(key, place, jnp.ones(()), mean)


@dataclass(frozen=True)
class InverseGaussian(Distribution):
    """Inverse Gaussian groups, whose variance is mean³ / shape. The shape is often called λ.

    >>> import jaxbf
    >>> study = jaxbf.simulate(jaxbf.ExponentialMeans(), jaxbf.InverseGaussian(mean=(1, 3)), (5, 8), 10, methods="fbf")
    >>> [len(group) for group in study.data(0)]
    [5, 8]
    """

    mean: Any = 1.0
    shape: Any = 1.0

    @staticmethod
    def _draw(key: Array, place: Array, mean: Array, shape: Array, /) -> Array:
        # Michael, Schucany and Haas's method: the two roots lie equally far from the mean, in logs.
        first, second, third = uniforms(key, place, 3)
        half = materialize(0.5 * abs(normal(first, second)) * jnp.sqrt(mean / shape))
        distance = materialize(2 * log1p(half + half * (half / (1 + jnp.hypot(1.0, half)))))
        return log(mean) + jnp.where(third * (1 + exp(-distance)) < 1, -distance, distance)


@dataclass(frozen=True)
class Poisson(Distribution):
    """Groups of counts, each with this exposure.

    >>> import jaxbf
    >>> study = jaxbf.simulate(jaxbf.PoissonRates(), jaxbf.Poisson((2, 5)), (5, 8), 10, methods="fbf")
    >>> [len(group.count) for group in study.data(0)]
    [5, 8]
    """

    rate: Any = 1.0
    exposure: Any = 1.0

    _logs = False

    @staticmethod
    def _draw(key: Array, place: Array, rate: Array, exposure: Array, /) -> Array:
        # Invert the distribution function, since JAX's own sampler computes in float32.
        mean, log_u = rate * exposure, materialize(log(uniforms(key, place)[0]))
        reach = jnp.ceil(9 * jnp.sqrt(mean) + 30)
        least = jnp.maximum(jnp.floor(mean) - reach, 0)
        stride = jnp.ceil((jnp.floor(mean) + reach + 1 - least) / _POISSON_GRID)

        def is_enough(count: Array) -> Array:
            return materialize(log_gamma_survival(count + 1, log(mean / (count + 1)))) >= log_u

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            enough = is_enough(middle := jnp.floor(sum(ends) / 2))
            return jnp.where(enough, ends[0], jnp.minimum(middle + 1, ends[1])), jnp.where(enough, middle, ends[1])

        # All draws share the distribution function on a grid of counts. Only a large mean leaves gaps to bisect.
        grid = least - 1 + stride * np.arange(1, _POISSON_GRID).reshape(-1, *[1] * log_u.ndim)
        low = least + stride * jnp.where(is_enough(grid), 0.0, 1.0).sum(axis=0)
        return lax.fori_loop(0, jnp.ceil(jnp.log2(stride.max())).astype(int), halve, (low, low + stride - 1))[1]


FAMILIES: dict[str, type[Distribution]] = {
    family.__name__: family
    for family in (Normal, Lognormal, Gamma, GenExp, Weibull, Exponential, InverseGaussian, Poisson)
}
