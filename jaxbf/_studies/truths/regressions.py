"""The true distributions of studies of regressions."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._arguments import check_scalar
from jaxbf._engine.layout import study_width, tight_width
from jaxbf._errors import InputError
from jaxbf._numerics.elementary import exp, log
from jaxbf._protocol.sample import Sample
from jaxbf._studies.truths.distributions import Normal, poisson_quantile
from jaxbf._studies.truths.parameters import Parametric
from jaxbf._studies.truths.random_numbers import NormalRegression, Places, subkey, uniforms


def _correlated(z: Array, values: dict[str, Any]) -> Array:
    """Return the predictors on a last axis, from independent normal values of which the first is common to all."""
    correlation = values["correlation"][0]
    return jnp.moveaxis((1 - correlation) ** 0.5 * z[1:] + correlation**0.5 * z[:1], 0, -1)


def _predictor(x: Array, values: dict[str, Any]) -> Array:
    return values["mean"][:, None] + jnp.sum(x * values["slopes"][None, None], axis=2)


class _WithPredictors(Parametric):
    """A truth with standard normal predictors, whose linear predictor is ``mean`` + X·``slopes``."""

    slopes: Any
    mean: Any
    correlation: float

    _signed = ("slopes", "mean", "correlation")
    _width = staticmethod(tight_width)

    def __post_init__(self) -> None:
        if not 0 <= check_scalar(self.correlation, "correlation") < 1:
            raise InputError(f"{type(self).__name__} needs 0 <= correlation < 1, not {self.correlation}.")
        super().__post_init__()
        for name in set(self._names()) - {"slopes", "mean"}:
            if len(self._entries(name)) > 1:
                raise InputError(
                    f"{type(self).__name__}'s {name} is {getattr(self, name)!r}; give one number, which all groups "
                    "share."
                )
        for name in ("slopes", "mean"):
            object.__setattr__(self, name, self._entries(name))

    def _length(self, name: str, groups: int) -> int:
        return {"slopes": len(self._entries("slopes")), "mean": groups}.get(name, 1)

    def _by_group(self, groups: int) -> dict[str, np.ndarray]:
        # The random stream of format 1 tells a slope of -0.0 from one of 0.0.
        return {name: np.array(self._numbers(name, groups), float) for name in self._names()}

    def _groups(self) -> int:
        return len(self.mean)

    @classmethod
    def _columns(cls, values: dict[str, Any], groups: int) -> dict[str, tuple[int, ...]]:
        return {"covariates": (len(values["slopes"]),)}

    @classmethod
    def _sample(cls, key: Array, values: dict[str, Any], places: Places, n: Any) -> Sample:
        # A value depends on its group, column and row alone, so a larger sample extends a smaller one.
        keys = subkey(key, np.arange(len(values["mean"])))[:, None]
        columns = subkey(keys, 1 + np.arange(len(values["slopes"]) + 1).reshape(-1, 1, 1))
        x = _correlated(places._replace(index=places.index[None]).normals(columns), values)
        y = cls._respond(subkey(keys, 0), places, _predictor(x, values), values)
        return Sample(y, y, covariates=x)

    @staticmethod
    def _respond(key: Array, place: Places, predictor: Array, values: dict[str, Any]) -> Array:
        """Return a response for each value of the linear predictor."""
        raise NotImplementedError

    @staticmethod
    def _log_density(y: Array, predictor: Array, values: dict[str, Any]) -> Array:
        raise NotImplementedError

    @classmethod
    def _log_densities(cls, sample: Sample, values: dict[str, Array]) -> Array:
        return cls._log_density(sample.values, _predictor(sample.covariates, values), values)

    def _why_not_comparable(self, truth: Any, groups: int) -> str | None:
        if type(truth) is type(self) and (len(truth.slopes), truth.correlation) == (len(self.slopes), self.correlation):
            return None
        return "its predictors differ from the truth's, in their number or their correlation"


@dataclass(frozen=True)
class Linear(_WithPredictors):
    """y = mean + X·slopes + normal noise, with standard normal predictors X that are drawn anew in each replicate.

    Args:
        slopes: One for each predictor.
        mean: The intercept, or one for each group.
        sd: The standard deviation of the noise.
        correlation: The correlation between any two predictors, from 0 to below 1.

    >>> import jaxbf
    >>> model = jaxbf.Regression(constraints=["x1 > x2", "x1 = x2"])
    >>> jaxbf.simulate(model, jaxbf.Linear([0.6, 0.2]), 50, 100, methods="afbf").summary()["true_hypothesis"][0]
    'H1'
    """

    slopes: Any
    mean: Any = 0.0
    sd: Any = 1.0
    correlation: float = 0.0

    # A linear fit passes over its rows once, so it gains more from sharing its code between sizes.
    _width = staticmethod(study_width)
    _sufficient = NormalRegression

    @classmethod
    def _sample(cls, key: Array, values: dict[str, Any], places: Places, n: Any) -> Sample:
        if not places.is_old:
            return super()._sample(key, values, places, n)
        # Formats 1 and 2 drew each group with `jax.random.normal`, as a matrix whose first column is the noise.
        keys, lowest = subkey(key, np.arange(len(values["mean"])))[:, None], np.nextafter(-1, 0)
        shares = uniforms(keys, places.index, len(values["slopes"]) + 2) - 2.0**-53
        z = np.sqrt(2) * lax.erf_inv(2 * shares + lowest)
        y = _predictor(x := _correlated(z[1:], values), values) + values["sd"][0] * z[0]
        return Sample(y, y, covariates=x)

    @staticmethod
    def _respond(key: Array, place: Places, predictor: Array, values: dict[str, Any]) -> Array:
        return predictor + values["sd"][0] * place.normals(key)

    @staticmethod
    def _log_density(y: Array, predictor: Array, values: dict[str, Any]) -> Array:
        return Normal._log_density(y, predictor, values["sd"][0])


@dataclass(frozen=True)
class Logistic(_WithPredictors):
    """Binary outcomes whose log odds are mean + X·slopes. The arguments and the predictors are those of `Linear`.

    >>> import jaxbf
    >>> study = jaxbf.simulate(jaxbf.Regression(family="binomial"), jaxbf.Logistic([1, 0]), 120, 100, methods="fbf")
    >>> study.summary()["true_hypothesis"][0]
    'H2'
    """

    slopes: Any
    mean: Any = 0.0
    correlation: float = 0.0

    @staticmethod
    def _respond(key: Array, place: Places, predictor: Array, values: dict[str, Any]) -> Array:
        return 1.0 * (uniforms(key, place.index)[0] * (1 + exp(-predictor)) < 1)

    @staticmethod
    def _log_density(y: Array, predictor: Array, values: dict[str, Any]) -> Array:
        return y * predictor - jnp.logaddexp(0, predictor)


@dataclass(frozen=True)
class LogLinear(_WithPredictors):
    """Poisson counts whose log mean is mean + X·slopes. The arguments and the predictors are those of `Linear`.

    >>> import jaxbf
    >>> study = jaxbf.simulate(jaxbf.Regression(family="poisson"), jaxbf.LogLinear([0.3]), 50, 100, methods="fbf")
    >>> study.data(0)[0].X.shape
    (50, 1)
    """

    slopes: Any
    mean: Any = 0.0
    correlation: float = 0.0

    @staticmethod
    def _respond(key: Array, place: Places, predictor: Array, values: dict[str, Any]) -> Array:
        return poisson_quantile(uniforms(key, place.index)[0], exp(predictor))

    @staticmethod
    def _log_density(y: Array, predictor: Array, values: dict[str, Any]) -> Array:
        return y * predictor - exp(predictor)


@dataclass(frozen=True)
class ProportionalHazards(_WithPredictors):
    """Weibull lifetimes with the cumulative hazard t^shape · exp(mean + X·slopes). The rest is as for `Linear`.

    >>> import jaxbf
    >>> model, truth = jaxbf.Regression(family="cox"), jaxbf.ProportionalHazards([0.5])
    >>> study = jaxbf.simulate(model, truth, 50, 100, methods="fbf", censoring=jaxbf.CensorAt(1.0))
    >>> study.data(0)[0].y.time.max().item()
    1.0
    """

    slopes: Any
    mean: Any = 0.0
    shape: Any = 1.0
    correlation: float = 0.0

    @staticmethod
    def _respond(key: Array, place: Places, predictor: Array, values: dict[str, Any]) -> Array:
        return exp((log(-log(uniforms(key, place.index)[0])) - predictor) / values["shape"][0])

    @staticmethod
    def _log_density(y: Array, predictor: Array, values: dict[str, Any]) -> Array:
        scaled = values["shape"][0] * log(y) + predictor
        return jnp.log(values["shape"][0]) + scaled - exp(scaled)
