"""The true distributions of studies of regressions, correlations, repeated measures, proportions and meta-analyses."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._arguments import as_matrix, check_scalar
from jaxbf._engine.layout import study_width, tight_width
from jaxbf._errors import InputError
from jaxbf._numerics.elementary import exp, log
from jaxbf._protocol.sample import Sample
from jaxbf._studies.truths.distributions import Normal, poisson_quantile
from jaxbf._studies.truths.parameters import Distribution, Parametric
from jaxbf._studies.truths.random_numbers import (
    BinomialTotals,
    NormalCells,
    NormalColumns,
    NormalRegression,
    Places,
    group_keys,
    subkey,
    uniforms,
)


@dataclass(frozen=True)
class Bernoulli(Distribution):
    """Groups of outcomes that are 1 with this probability, and otherwise 0.

    >>> import jaxbf
    >>> study = jaxbf.simulate(jaxbf.Proportions(), jaxbf.Bernoulli((0.3, 0.6)), (40, 40), 100, methods="fbf")
    >>> study.summary()["true_hypothesis"][0]
    'H2'
    """

    probability: Any = 0.5

    _logs, _is_discrete, _sufficient = False, True, BinomialTotals

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_within("probability", 0, 1, "between 0 and 1")

    def _support(self, groups: int) -> tuple[Any, Any]:
        return 0.0, 1.0

    @staticmethod
    def _draw(key: Array, place: Places, probability: Array, /) -> Array:
        return 1.0 * (uniforms(key, place.index)[0] < probability)

    @staticmethod
    def _log_density(x: Array, probability: Array, /) -> Array:
        return log(jnp.where(x > 0, probability, 1 - probability))

    def _why_not_comparable(self, truth: Parametric, groups: int) -> str | None:
        return None if type(truth) is type(self) else "only one of the two draws binary outcomes"


@dataclass(frozen=True)
class Multinomial(Parametric):
    """Groups of outcomes in several categories. A group is drawn as `Rows`, whose X marks each outcome's category.

    Args:
        probabilities: Those of the categories: one row for all groups, or a row for each.

    >>> import jaxbf
    >>> truth = jaxbf.Multinomial([[0.2, 0.3, 0.5], [0.4, 0.3, 0.3]])
    >>> jaxbf.simulate(jaxbf.Proportions(), truth, (40, 40), 100, methods="fbf").data(0)[0].X.shape
    (40, 3)
    """

    probabilities: Any

    def __post_init__(self) -> None:
        rows = np.atleast_2d(as_matrix(self.probabilities, "Multinomial's probabilities"))
        if rows.ndim > 2 or rows.shape[1] < 2 or not ((rows > 0).all() and np.allclose(rows.sum(axis=1), 1)):
            raise InputError("Multinomial needs two or more positive probabilities in each row, which add up to 1.")
        object.__setattr__(self, "probabilities", tuple(map(tuple, rows.tolist())))

    def _numbers(self, name: str, groups: int) -> np.ndarray:
        if len(self.probabilities) not in (1, groups):
            raise InputError(f"Multinomial has {len(self.probabilities)} rows, but sizes has {groups} groups.")
        return np.broadcast_to(self.probabilities, (groups, len(self.probabilities[0]))).ravel()

    @classmethod
    def _columns(cls, values: dict[str, Any], groups: int) -> dict[str, tuple[int, ...]]:
        return {"covariates": (len(values["probabilities"]) // groups,)}

    @classmethod
    def _sample(cls, key: Array, values: dict[str, Any], places: Places, n: Any) -> Sample:
        groups = len(places.index)
        ends = jnp.cumsum(values["probabilities"].reshape(groups, 1, -1), axis=2)
        codes = (uniforms(group_keys(key, groups), places.index)[0, ..., None] > ends[..., :-1]).sum(axis=2)
        marks = 1.0 * (codes[..., None] == np.arange(ends.shape[2]))
        return Sample(marks[..., 0], marks[..., 0], covariates=marks)

    @classmethod
    def _log_densities(cls, sample: Sample, values: dict[str, Array]) -> Array:
        return (sample.covariates * log(values["probabilities"]).reshape(len(sample.values), 1, -1)).sum(axis=2)


@dataclass(frozen=True)
class CorrelatedNormal(Parametric):
    """Normal columns whose rows belong to one subject each, for `Correlation` and `RepeatedMeasures`.

    Args:
        mean, sd: One number, or one for each column.
        correlation: The correlation between any two columns. For p columns it must exceed −1/(p − 1).

    >>> import jaxbf
    >>> study = jaxbf.simulate(jaxbf.Correlation(), jaxbf.CorrelatedNormal(correlation=0.4), 50, 100, methods="fbf")
    >>> [len(column) for column in study.data(0)]
    [50, 50]
    """

    mean: Any = 0.0
    sd: Any = 1.0
    correlation: Any = 0.0

    _signed = ("mean", "correlation")
    _sufficient = NormalColumns

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self._entries("correlation")) > 1:
            raise InputError("CorrelatedNormal takes one correlation; for others write a sampler.")
        self._require_within("correlation", -1 / max(self._groups() - 1, 1), 1, "from −1/(p − 1) to 1, for p columns")

    def _length(self, name: str, groups: int) -> int:
        return 1 if name == "correlation" else groups

    @staticmethod
    def _spreads(values: dict[str, Any]) -> tuple[Array, Array]:
        """Return the standard deviations about a subject's mean, and along it."""
        correlation = values["correlation"][0]
        return jnp.sqrt(1 - correlation), jnp.sqrt(1 + (len(values["mean"]) - 1) * correlation)

    @classmethod
    def _sample(cls, key: Array, values: dict[str, Any], places: Places, n: Any) -> Sample:
        z, (about, along) = places.normals(group_keys(key, len(values["mean"]))), cls._spreads(values)
        columns = values["mean"][:, None] + values["sd"][:, None] * (about * z + (along - about) * z.mean(axis=0))
        return Sample(columns, columns)

    @classmethod
    def _log_densities(cls, sample: Sample, values: dict[str, Array]) -> Array:
        x, (about, along) = (sample.values - values["mean"][:, None]) / values["sd"][:, None], cls._spreads(values)
        z = (x - x.mean(axis=0)) / about + x.mean(axis=0) / along
        return -0.5 * z**2 - log(values["sd"] * about)[:, None] - log(along / about) / len(x)


@dataclass(frozen=True)
class CellMeans(Parametric):
    """Groups of subjects who each have a normal value in several cells, for `FactorialAnova`.

    A group is drawn as `Rows`, whose X has a column for each cell and whose y is each subject's mean.

    Args:
        mean: A row for each group, with a mean for each cell. A flat list is one group. Where several factors make
            the groups or the cells, the last varies fastest.
        sd: One number, or one for each mean.
        correlation: That between any two values of a subject: one number, or one for each group.

    >>> import jaxbf
    >>> truth = jaxbf.CellMeans([[0, 0, 0], [0, 0.4, 0.8]], sd=1, correlation=0.5)
    >>> model = jaxbf.FactorialAnova("y ~ group * time", "id", within="time", term="group:time")
    >>> jaxbf.simulate(model, truth, (20, 20), 10).summary()["true_hypothesis"][0]
    'H2'
    """

    mean: Any
    sd: Any = 1.0
    correlation: Any = 0.0

    _signed = ("mean", "correlation")
    _sufficient = NormalCells

    def __post_init__(self) -> None:
        means, sds = (np.array(own, object) for own in (self.mean, self.sd))
        shape = np.atleast_2d(means).shape
        if len(shape) > 2 or any(np.ndim(one) for one in means.flat) or sds.shape not in ((), shape[1:], shape):
            raise InputError("CellMeans needs a row of means for each group, and one sd or one for each mean.")
        vars(self).update(mean=means.ravel().tolist(), sd=np.broadcast_to(sds, shape).ravel().tolist())
        super().__post_init__()
        for name in ("mean", "sd"):
            object.__setattr__(self, name, tuple(map(tuple, np.array(getattr(self, name), object).reshape(shape))))
        self._require_within("correlation", -1 / max(shape[1] - 1, 1), 1, "from −1/(p − 1) to 1, for p cells")

    def _entries(self, name: str) -> tuple[Any, ...]:
        entries = super()._entries(name)
        return sum(entries, ()) if isinstance(entries[0], tuple) else entries

    def _groups(self) -> int:
        return len(self.mean)

    def _length(self, name: str, groups: int) -> int:
        if groups != len(self.mean):
            raise InputError(f"CellMeans has {len(self.mean)} row(s) of means, but sizes has {groups} group(s).")
        return groups if name == "correlation" else len(self._entries(name))

    @classmethod
    def _columns(cls, values: dict[str, Any], groups: int) -> dict[str, tuple[int, ...]]:
        return {"covariates": (len(values["mean"]) // groups,)}

    @classmethod
    def _sample(cls, key: Array, values: dict[str, Any], places: Places, n: Any) -> Sample:
        means, matrices = NormalCells.affine(values)
        keys = subkey(group_keys(key, len(means)), np.arange(means.shape[1]).reshape(-1, 1, 1))
        z = places._replace(index=places.index[None]).normals(keys)
        return NormalCells.as_sample(means[..., None] + jnp.einsum("gab,bgn->gan", matrices, z), False)

    @classmethod
    def _log_densities(cls, sample: Sample, values: dict[str, Array]) -> Array:
        (groups, _, cells), correlation = sample.covariates.shape, values["correlation"][:, None]
        means, sds = (values[name].reshape(groups, 1, cells) for name in ("mean", "sd"))
        x, about, along = (sample.covariates - means) / sds, 1 - correlation, 1 + (cells - 1) * correlation
        squares = cells * (x.var(axis=2) / about + x.mean(axis=2) ** 2 / along)
        return -0.5 * (squares + (cells - 1) * log(about) + log(along)) - log(sds).sum(axis=2)


@dataclass(frozen=True)
class RandomEffects(Parametric):
    """The studies of a meta-analysis, whose true effects are normal. The size of a sample is its number of studies.

    Args:
        mean: The mean of the true effects.
        tau: Their standard deviation, which may be 0.
        se: The standard error of every study, or several that the studies take in turn.

    >>> import jaxbf
    >>> truth = jaxbf.RandomEffects(mean=0.3, tau=0.1, se=(0.1, 0.2))
    >>> jaxbf.simulate(jaxbf.MetaAnalysis(), truth, 5, 100, methods="fbf").data(0)[0].se.tolist()
    [0.1, 0.2, 0.1, 0.2, 0.1]
    """

    mean: Any = 0.0
    tau: Any = 0.0
    se: Any = 1.0

    _signed = ("mean", "tau")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_within("tau", 0, np.inf, "0 or more")

    def _length(self, name: str, groups: int) -> int:
        return len(self._entries(name)) if name == "se" else groups

    def _groups(self) -> int:
        return 1

    @classmethod
    def _columns(cls, values: dict[str, Any], groups: int) -> dict[str, tuple[int, ...]]:
        return {"se": ()}

    @classmethod
    def _sample(cls, key: Array, values: dict[str, Any], places: Places, n: Any) -> Sample:
        z = places.normals(group_keys(key, len(values["mean"])))
        se = jnp.broadcast_to(jnp.asarray(values["se"])[places.index % len(values["se"])], z.shape)
        effects = values["mean"][:, None] + jnp.sqrt(values["tau"][:, None] ** 2 + se**2) * z
        return Sample(effects, effects, se=se)

    @classmethod
    def _log_densities(cls, sample: Sample, values: dict[str, Array]) -> Array:
        return Normal._log_density(sample.values, values["mean"][:, None], jnp.hypot(values["tau"][:, None], sample.se))

    def _why_not_comparable(self, truth: Any, groups: int) -> str | None:
        return super()._why_not_comparable(truth, groups) or (
            None if truth.se == self.se else "its standard errors differ"
        )


# The truths of regressions.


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
    # It takes a key, some `Places`, the linear predictor there and the parameters, and returns a response for each.
    _respond: ClassVar[Callable[..., Array]]
    _log_density: ClassVar[Callable[..., Array]]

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
        keys = group_keys(key, len(values["mean"]))
        columns = subkey(keys, 1 + np.arange(len(values["slopes"]) + 1).reshape(-1, 1, 1))
        x = _correlated(places._replace(index=places.index[None]).normals(columns), values)
        y = cls._respond(subkey(keys, 0), places, _predictor(x, values), values)
        return Sample(y, y, covariates=x)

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
        keys, lowest = group_keys(key, len(values["mean"])), np.nextafter(-1, 0)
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
