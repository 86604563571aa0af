"""The true distributions of studies of correlations, repeated measures, proportions and meta-analyses."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._arguments import as_matrix
from jaxbf._errors import InputError
from jaxbf._numerics.elementary import log
from jaxbf._protocol.sample import Sample
from jaxbf._studies.truths.distributions import Normal
from jaxbf._studies.truths.parameters import Distribution, Parametric
from jaxbf._studies.truths.random_numbers import BinomialTotals, NormalCells, NormalColumns, Places, subkey, uniforms


def _group_keys(key: Array, groups: int) -> Array:
    return subkey(key, np.arange(groups))[:, None]


class _Sampled(Parametric):
    """A truth that draws whole groups, and is compared only with its own kind."""

    def _why_not_comparable(self, truth: Parametric, groups: int) -> str | None:
        return None if type(truth) is type(self) else "it draws another kind of data"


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
class Multinomial(_Sampled):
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
        codes = (uniforms(_group_keys(key, groups), places.index)[0, ..., None] > ends[..., :-1]).sum(axis=2)
        marks = 1.0 * (codes[..., None] == np.arange(ends.shape[2]))
        return Sample(marks[..., 0], marks[..., 0], covariates=marks)

    @classmethod
    def _log_densities(cls, sample: Sample, values: dict[str, Array]) -> Array:
        return (sample.covariates * log(values["probabilities"]).reshape(len(sample.values), 1, -1)).sum(axis=2)


@dataclass(frozen=True)
class CorrelatedNormal(_Sampled):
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
        z, (about, along) = places.normals(_group_keys(key, len(values["mean"]))), cls._spreads(values)
        columns = values["mean"][:, None] + values["sd"][:, None] * (about * z + (along - about) * z.mean(axis=0))
        return Sample(columns, columns)

    @classmethod
    def _log_densities(cls, sample: Sample, values: dict[str, Array]) -> Array:
        x, (about, along) = (sample.values - values["mean"][:, None]) / values["sd"][:, None], cls._spreads(values)
        z = (x - x.mean(axis=0)) / about + x.mean(axis=0) / along
        return -0.5 * z**2 - log(values["sd"] * about)[:, None] - log(along / about) / len(x)


@dataclass(frozen=True)
class CellMeans(_Sampled):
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
        keys = subkey(_group_keys(key, len(means)), np.arange(means.shape[1]).reshape(-1, 1, 1))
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
class RandomEffects(_Sampled):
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
        z = places.normals(_group_keys(key, len(values["mean"])))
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
