"""True distributions for studies of robustness. A test of normal groups reads their means and SDs as its own."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxbf._engine.precision import namespace
from jaxbf._errors import InputError
from jaxbf._numerics.elementary import log, log1p
from jaxbf._studies.truths.distributions import Normal
from jaxbf._studies.truths.parameters import Distribution
from jaxbf._studies.truths.random_numbers import Places, cosine_of_half_turn, normal, uniforms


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
        for entry in self._entries("share"):
            low, high = entry._support(1) if isinstance(entry, Distribution) else (entry, entry)
            if not 0 <= low <= high <= 1:
                raise InputError(f"ContaminatedNormal's share is {self.share!r}; it must lie from 0 to 1.")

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
