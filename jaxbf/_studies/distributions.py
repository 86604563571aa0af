"""The true distributions of a study. Each parameter is one number, or one for each group."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._arguments import as_floats
from jaxbf._errors import InputError
from jaxbf._numerics.elementary import log
from jaxbf._numerics.special import log_gamma_survival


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
    """Positive distributions are drawn as logs, since their values underflow when the shape is small."""

    _logs: ClassVar[bool] = True
    # Draws for one group, from a key, a count and the parameters. Each depends on its place, and not on the count.
    _draw: ClassVar[Callable[..., Array]]

    @classmethod
    def _draw_groups(cls, key: Array, count: int, parameters: Array) -> Array:
        keys = jax.random.split(key, parameters.shape[1])
        return jax.vmap(lambda key, own: cls._draw(key, count, *own), (0, 1))(keys, parameters)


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
    def _draw(key: Array, count: int, mean: Array, sd: Array, /) -> Array:
        return mean + sd * _normal(_uniform(key, (count, 2)))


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
    def _draw(key: Array, count: int, shape: Array, mean: Array, /) -> Array:
        # Marsaglia and Tsang's method for shape + 1, over whole arrays: JAX's own loops over each draw.
        d = shape + 2 / 3

        def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
            number, found = state
            u = _uniform(jax.random.fold_in(key, number), (count, 3))
            x = _normal(u)
            root = 1 + x * lax.rsqrt(9 * d)
            accepted = (root > 0) & (log(u[:, 2]) < 0.5 * x * x + d * (1 - root**3 + 3 * log(root)))
            return number + 1, jnp.where((found == 0) & accepted, root, found)

        _, root = lax.while_loop(lambda state: (state[1] == 0).any(), attempt, (jnp.uint32(1), jnp.zeros(count)))
        shrink = log(_uniform(jax.random.fold_in(key, 0), (count,))) / shape
        return 3 * log(root) + shrink + jnp.log(mean) + jnp.log(d / shape)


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
    def _draw(key: Array, count: int, shape: Array, rate: Array, /) -> Array:
        w = log(_uniform(key, (count,))) / shape
        x = -jnp.where(w > -0.7, log(-jnp.expm1(w)), jnp.log1p(-jnp.exp(w)))
        return jnp.where(w < -40, w, log(x)) - jnp.log(rate)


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
    def _draw(key: Array, count: int, shape: Array, scale: Array, /) -> Array:
        return log(-log(_uniform(key, (count,)))) / shape + jnp.log(scale)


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
    def _draw(key: Array, count: int, mean: Array, /) -> Array:
        return Weibull._draw(key, count, jnp.ones(()), mean)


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
    def _draw(key: Array, count: int, mean: Array, shape: Array, /) -> Array:
        # Michael, Schucany and Haas's method: the two roots lie equally far from the mean, in logs.
        u = _uniform(key, (count, 3))
        distance = 2 * jnp.arcsinh(0.5 * abs(_normal(u)) * jnp.sqrt(mean / shape))
        return jnp.log(mean) + jnp.where(u[:, 2] < jax.nn.sigmoid(distance), -distance, distance)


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
    def _draw(key: Array, count: int, rate: Array, exposure: Array, /) -> Array:
        # By inversion, with a bisection on the count: JAX's own sampler computes in float32.
        mean, u = rate * exposure, _uniform(key, (count,))
        reach = jnp.ceil(9 * jnp.sqrt(mean) + 30)

        def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = jnp.floor(sum(ends) / 2)
            enough = log_gamma_survival(middle + 1, log(mean / (middle + 1))) >= log(u)
            return jnp.where(enough, ends[0], jnp.minimum(middle + 1, ends[1])), jnp.where(enough, middle, ends[1])

        ends = jnp.full(count, jnp.maximum(jnp.floor(mean) - reach, 0)), jnp.full(count, jnp.floor(mean) + reach)
        return lax.fori_loop(0, jnp.log2(2 * reach).astype(int) + 1, lambda _, ends: halve(ends), ends)[1]


FAMILIES: dict[str, type[Distribution]] = {
    family.__name__: family
    for family in (Normal, Lognormal, Gamma, GenExp, Weibull, Exponential, InverseGaussian, Poisson)
}


def _normal(uniform: Array) -> Array:
    """Box and Muller's transform, which compiles several times as fast as an inverse error function."""
    return jnp.sqrt(-2 * log(uniform[:, 0])) * jnp.cos(np.pi * uniform[:, 1])


def _uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Never 0 or 1."""
    return jax.random.uniform(key, shape) + 2.0**-53
