"""The true distributions of groups: those that the tests assume, and those for studies of robustness."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxbf._engine.gate import materialize
from jaxbf._engine.settings import namespace
from jaxbf._engine.sums import batch_max
from jaxbf._errors import InputError
from jaxbf._numerics.elementary import exp, log, log1p, log_one_minus_exp
from jaxbf._numerics.special import LOG_2PI, log_gamma_kernel, log_gamma_survival
from jaxbf._protocol.sample import Sample
from jaxbf._studies.truths.parameters import Distribution, Parametric, block_length
from jaxbf._studies.truths.random_numbers import (
    ExponentialTotals,
    NormalGroups,
    Places,
    PoissonTotals,
    cosine_of_half_turn,
    gamma_tables,
    log_gamma,
    normal,
    subkey,
    summed_quantile,
    uniforms,
)

# The true distributions that the tests assume. Each parameter is one number, or one for each group.

_POISSON_GRID, _LARGEST_MEAN = 96, 1e9
# No group has this many values, so the counters from here on are free for a second number at each position.
_SECOND_HALF = 1 << 30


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
    _sufficient = NormalGroups

    @staticmethod
    def _draw(key: Array, place: Places, mean: Array, sd: Array, /) -> Array:
        return mean + sd * place.normals(key)

    @staticmethod
    def _log_density(x: Array, mean: Array, sd: Array, /) -> Array:
        return -0.5 * (((x - mean) / sd) ** 2 + LOG_2PI) - log(sd)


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
    _sufficient = NormalGroups
    _draw, _log_density = staticmethod(Normal._draw), staticmethod(Normal._log_density)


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
    def _draw(key: Array, place: Places, shape: Array, mean: Array, attempt: Any = 1, /) -> Array:
        """Return log gamma variates from one attempt of Marsaglia and Tsang's method, or NaN where it rejects.

        The method draws for shape + 1, and a uniform to the power 1 / shape converts that to the wanted shape.
        """
        d, (first, second, third) = shape + 2 / 3, uniforms(subkey(key, attempt), place.index, 3)
        step, offset = materialize((lax.rsqrt(9 * d), jnp.log(mean) + jnp.log(d / shape)))
        x = materialize(normal(first, second))
        root = 1 + x * step
        accepted = log(third) < 0.5 * x * x + d * (1 - root**3 + 3 * log(root))
        return jnp.where(
            accepted, 3 * log(root) + log(uniforms(subkey(key, 0), place.index)[0]) / shape + offset, np.nan
        )

    @staticmethod
    def _log_density(x: Array, shape: Array, mean: Array, /) -> Array:
        scaled = x + log(shape / mean)
        return shape * scaled - exp(scaled) - lax.lgamma(shape)

    @classmethod
    def _tables(cls, values: dict[str, Any]) -> dict[str, Any]:
        # A shape that a design prior draws can have no series beforehand.
        return {} if np.isnan(values["shape"]).any() else {"series": gamma_tables(values["shape"])}

    @classmethod
    def _sample(cls, key: Array, values: dict[str, Any], places: Places, n: Any) -> Sample:
        def by_series(key: Array, place: Places, log_mean: Array, *table: Array) -> Array:
            return log_mean + log_gamma(place.normals(key), lambda: uniforms(key, place.index + _SECOND_HALF)[0], table)

        if "series" in values and not places.is_old:
            parameters = jnp.vstack([jnp.log(values["mean"]), values["series"]])
            found = cls._draw_groups(key, parameters, places, n, by_series)
        else:
            found = cls._by_rejection(key, jnp.stack([values["shape"], values["mean"]]), places, n)
        return Sample(found, found, True)

    @classmethod
    def _by_rejection(cls, key: Array, parameters: Array, places: Places, n: Any) -> Array:
        # Few attempts are rejected, so redrawing everything would be wasteful. The values are arranged in columns,
        # and each round redraws only the first rejected value of each column.
        width = places.index.shape[1]
        columns = width if n is None else max(block_length(width) // 2, 1)
        keys, slots = subkey(key, np.arange(parameters.shape[1])), np.arange(width).reshape(-1, columns)

        def first_rejected(values: Array) -> Array:
            return jnp.where(jnp.isnan(values), slots, width).min(axis=1)

        def retry(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            values, slot, attempt = state
            position = Places(places.index[:, :1] + slot)
            found = materialize(
                cls._draw(keys[:, None], position, parameters[0, :, None], parameters[1, :, None], attempt)
            )
            values = materialize(jnp.where(slots == slot[:, None], found[:, None], values))
            return values, first_rejected(values), jnp.where(jnp.isnan(found), attempt + 1, 2)

        def is_unfinished(state: tuple[Array, Array, Array]) -> Array:
            # Only parameters that overflow are rejected this often. Their NaN then fails the replicate.
            return batch_max(((state[1] < width) & (state[2] < 64)).any())

        values = cls._draw_groups(key, parameters, places, n).reshape(len(keys), -1, columns)
        state = values, first_rejected(values), jnp.full((len(keys), columns), 2)
        return lax.while_loop(is_unfinished, retry, state)[0].reshape(-1, width)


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
    def _draw(key: Array, place: Places, shape: Array, rate: Array, /) -> Array:
        w = materialize(log(uniforms(key, place.index)[0]) / shape)
        return jnp.where(w < -40, w, log(materialize(-log_one_minus_exp(w)))) - log(rate)

    @staticmethod
    def _log_density(x: Array, shape: Array, rate: Array, /) -> Array:
        scaled = x + log(rate)
        log_base = jnp.where(scaled < -40, scaled, log_one_minus_exp(-exp(scaled)))
        return log(shape) + scaled - exp(scaled) + (shape - 1) * log_base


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
    def _draw(key: Array, place: Places, shape: Array, scale: Array, /) -> Array:
        return log(-log(uniforms(key, place.index)[0])) / shape + log(scale)

    @staticmethod
    def _log_density(x: Array, shape: Array, scale: Array, /) -> Array:
        scaled = shape * (x - log(scale))
        return log(shape) + scaled - exp(scaled)


@dataclass(frozen=True)
class Exponential(Distribution):
    """Exponential groups.

    >>> import jaxbf
    >>> study = jaxbf.simulate(jaxbf.ExponentialMeans(), jaxbf.Exponential(mean=(1, 3)), (5, 8), 10, methods="fbf")
    >>> [len(group) for group in study.data(0)]
    [5, 8]
    """

    mean: Any = 1.0

    _sufficient = ExponentialTotals

    @staticmethod
    def _draw(key: Array, place: Places, mean: Array, /) -> Array:
        return Weibull._draw(key, place, jnp.ones(()), mean)

    @staticmethod
    def _log_density(x: Array, mean: Array, /) -> Array:
        return Weibull._log_density(x, jnp.ones(()), mean)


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
    def _draw(key: Array, place: Places, mean: Array, shape: Array, /) -> Array:
        # Michael, Schucany and Haas's method: the two roots lie equally far from the mean, in logs.
        first, second, third = uniforms(key, place.index, 3)
        half = materialize(0.5 * abs(normal(first, second)) * jnp.sqrt(mean / shape))
        distance = materialize(2 * log1p(half + half * (half / (1 + jnp.hypot(1.0, half)))))
        return log(mean) + jnp.where(third * (1 + exp(-distance)) < 1, -distance, distance)

    @staticmethod
    def _log_density(x: Array, mean: Array, shape: Array, /) -> Array:
        return 0.5 * (log(shape) - LOG_2PI - x) - 2 * shape / mean * jnp.sinh(0.5 * (x - log(mean))) ** 2


def poisson_quantile(share: Array, mean: Array) -> Array:
    """Return the least count at which the Poisson distribution function reaches the share, for means that all differ.

    It adds up the probabilities from far below the mean, so its work grows with the square root of the largest mean.
    """
    start = jnp.maximum(jnp.floor(mean - 9 * jnp.sqrt(mean)), 0)
    mass = exp(log_gamma_kernel(start + 1, log(mean / (start + 1))) - log(mean))

    def following(count: Array, mass: Array) -> Array:
        return mass * mean / (count + 1)

    count = summed_quantile(share, mean, (start, mass), following, lambda _: mean < _LARGEST_MEAN)
    return jnp.where(mean < _LARGEST_MEAN, count, np.nan)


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

    _logs, _is_discrete, _sufficient = False, True, PoissonTotals

    @classmethod
    def _sample(cls, key: Array, values: dict[str, Any], places: Places, n: Any) -> Sample:
        sample = super()._sample(key, values, places, n)
        return replace(sample, exposure=jnp.broadcast_to(values["exposure"][:, None], sample.values.shape))

    @classmethod
    def _columns(cls, values: dict[str, Any], groups: int) -> dict[str, tuple[int, ...]]:
        return {"exposure": ()}

    @staticmethod
    def _draw(key: Array, place: Places, rate: Array, exposure: Array, /) -> Array:
        # Invert the distribution function, since JAX's own sampler computes in float32.
        mean, log_u = rate * exposure, materialize(log(uniforms(key, place.index)[0]))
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

    @staticmethod
    def _log_density(x: Array, rate: Array, exposure: Array, /) -> Array:
        return x * log(rate * exposure) - rate * exposure

    def _why_not_comparable(self, truth: Parametric, groups: int) -> str | None:
        if reason := super()._why_not_comparable(truth, groups):
            return reason
        is_same = np.array_equal(self._by_group(groups)["exposure"], truth._by_group(groups)["exposure"])
        return None if is_same else "its exposures differ from the truth's"


# True distributions for studies of robustness. A test of normal groups reads their means and SDs as its own.


@dataclass(frozen=True)
class StudentT(Distribution):
    """Groups of ``mean`` plus ``scale`` times Student's t. If df exceeds 2, the SD is scale·√(df / (df − 2)).

    >>> import jaxbf
    >>> truth = jaxbf.StudentT(df=3, mean=(0, 0.5))
    >>> jaxbf.simulate(jaxbf.Anova(), truth, (8, 8), 10, methods="fbf").summary()["true_hypothesis"][0]
    'H2'
    """

    df: Any = 3.0
    mean: Any = 0.0
    scale: Any = 1.0

    _logs = False
    _signed = ("mean",)

    @staticmethod
    def _draw(key: Array, place: Places, df: Array, mean: Array, scale: Array, /) -> Array:
        # Bailey's polar method, which is Box and Muller's with another radius.
        first, second = uniforms(key, place.index, 2)
        return mean + scale * jnp.sqrt(df * jnp.expm1(-2 / df * log(first))) * cosine_of_half_turn(second)

    @staticmethod
    def _log_density(x: Array, df: Array, mean: Array, scale: Array, /) -> Array:
        constant = lax.lgamma((df + 1) / 2) - lax.lgamma(df / 2) - 0.5 * log(math.pi * df) - log(scale)
        return constant - (df + 1) / 2 * log1p(((x - mean) / scale) ** 2 / df)

    @classmethod
    def _as_assumed(cls, values: dict[str, Any]) -> tuple[str, dict[str, Any]]:
        df, xp = values["df"], namespace(values)
        return "Normal", {"mean": values["mean"], "sd": values["scale"] * xp.sqrt(df / xp.where(df > 2, df - 2, df))}


@dataclass(frozen=True)
class SkewNormal(Distribution):
    """Azzalini's skew-normal groups, with this mean and SD. A shape of 0 is normal; 5 gives a skewness of 0.85.

    >>> import jaxbf
    >>> study = jaxbf.simulate(jaxbf.Anova(), jaxbf.SkewNormal(shape=5), (8, 8), 10, methods="fbf")
    >>> study.summary()["true_hypothesis"][0]
    'H1'
    """

    shape: Any = 5.0
    mean: Any = 0.0
    sd: Any = 1.0

    _logs = False
    _signed = ("shape", "mean")

    @staticmethod
    def _location_and_scale(shape: Array, mean: Array, sd: Array) -> tuple[Array, Array]:
        shift = shape * lax.rsqrt(1 + shape**2) * math.sqrt(2 / math.pi)
        scale = sd * lax.rsqrt(1 - shift**2)
        return mean - scale * shift, scale

    @staticmethod
    def _draw(key: Array, place: Places, shape: Array, mean: Array, sd: Array, /) -> Array:
        (location, scale), u = SkewNormal._location_and_scale(shape, mean, sd), uniforms(key, place.index, 4)
        return location + scale * lax.rsqrt(1 + shape**2) * (shape * abs(normal(u[0], u[1])) + normal(u[2], u[3]))

    @staticmethod
    def _log_density(x: Array, shape: Array, mean: Array, sd: Array, /) -> Array:
        location, scale = SkewNormal._location_and_scale(shape, mean, sd)
        return math.log(2) + Normal._log_density(x, location, scale) + log_ndtr(shape * (x - location) / scale)

    @classmethod
    def _as_assumed(cls, values: dict[str, Any]) -> tuple[str, dict[str, Any]]:
        return "Normal", values


@dataclass(frozen=True)
class ContaminatedNormal(Distribution):
    """Normal groups in which each value, with probability ``share``, has ``inflation`` times the SD (Tukey's model).

    >>> import jaxbf
    >>> truth = jaxbf.ContaminatedNormal(share=0.1, inflation=5)
    >>> jaxbf.simulate(jaxbf.Anova(), truth, (8, 8), 10, methods="fbf").summary()["true_hypothesis"][0]
    'H1'
    """

    mean: Any = 0.0
    sd: Any = 1.0
    share: Any = 0.1
    inflation: Any = 3.0

    _logs = False
    _signed = ("mean", "share")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_within("share", 0, 1, "from 0 to 1")

    @staticmethod
    def _draw(key: Array, place: Places, mean: Array, sd: Array, share: Array, inflation: Array, /) -> Array:
        first, second, third = uniforms(key, place.index, 3)
        return mean + sd * jnp.where(third < share, inflation, 1.0) * normal(first, second)

    @staticmethod
    def _log_density(x: Array, mean: Array, sd: Array, share: Array, inflation: Array, /) -> Array:
        wide = jnp.log(share) + Normal._log_density(x, mean, inflation * sd)
        return jnp.logaddexp(jnp.log1p(-share) + Normal._log_density(x, mean, sd), wide)

    @classmethod
    def _as_assumed(cls, values: dict[str, Any]) -> tuple[str, dict[str, Any]]:
        variance = 1 + values["share"] * (values["inflation"] ** 2 - 1)
        return "Normal", {"mean": values["mean"], "sd": values["sd"] * variance**0.5}


@dataclass(frozen=True)
class Uniform(Distribution):
    """Values spread evenly from ``low`` to ``high``. It also serves as a design prior with bounds.

    >>> import jaxbf
    >>> truth = jaxbf.Normal(mean=jaxbf.Uniform(0.3, 0.7))
    >>> means = jaxbf.simulate(jaxbf.NormalMean(0), truth, 10, 100, methods="fbf").parameters["mean"]
    >>> bool(0.3 < means.min() < means.max() < 0.7)
    True
    """

    low: Any = 0.0
    high: Any = 1.0

    _logs = False
    _signed = ("low", "high")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not np.less(*self._support(self._groups())).all():
            raise InputError(f"{self!r} needs numbers for low and high, with low below high.")

    def _support(self, groups: int) -> tuple[Any, Any]:
        low, high = self._by_group(groups).values()
        return low, high

    @staticmethod
    def _draw(key: Array, place: Places, low: Array, high: Array, /) -> Array:
        return low + (high - low) * uniforms(key, place.index)[0]

    @staticmethod
    def _log_density(x: Array, low: Array, high: Array, /) -> Array:
        return jnp.where((low <= x) & (x <= high), -log(high - low), -np.inf)

    @classmethod
    def _as_assumed(cls, values: dict[str, Any]) -> tuple[str, dict[str, Any]]:
        low, high = values["low"], values["high"]
        return "Normal", {"mean": (low + high) / 2, "sd": (high - low) / math.sqrt(12)}
