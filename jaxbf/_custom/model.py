"""Models from the user's own likelihoods and priors, with or without parameters for each group."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbf._arguments import check_count, check_order, check_scalar
from jaxbf._custom import grouped
from jaxbf._custom.grouped import UNDECAYED, Parts
from jaxbf._custom.hypothesis import MOST_OF_EACH_KIND, REAL, Densities, Hypothesis, constrained, densities
from jaxbf._custom.joint import Observations, log_marginal, ruled_out
from jaxbf._engine.compiling import CachedJit, under_transformation
from jaxbf._engine.settings import own_settings
from jaxbf._errors import AccuracyWarning, InputError
from jaxbf._families.intervals import posterior_grid
from jaxbf._numerics.cubature import Factors
from jaxbf._numerics.student_product import CLUSTERS, clusters
from jaxbf._numerics.trapezoid import Value
from jaxbf._protocol.capabilities import SharedSubsetTraining
from jaxbf._protocol.mathematics import Marginals, RowMarginals, SubsetTable, SurvivalData, TrainingMarginals
from jaxbf._protocol.model import Model, with_parameters
from jaxbf._protocol.sample import Sample

# A model from the user's own likelihoods and priors.

_LANDMARK_GROUPS = 3


def _static() -> Any:
    return field(metadata={"static": True})


@dataclass(frozen=True)
class CustomModel(Model):
    """The model that `custom_model` returns for hypotheses with shared parameters alone."""

    parts: tuple[Any, ...] = field(metadata={"code": True})
    sizes: tuple[int, ...] = _static()
    nested: bool = _static()
    needs_positive: bool = _static()
    floor: float = _static()
    training_order: int = _static()
    name: str = _static()
    # Whether one training size serves any number of groups. It is wrapped in a tuple to keep it out of the model's
    # description in saved studies, whose format does not include it.
    is_open: tuple[bool] = _static()

    diverges_if_constant = "never"
    order, study_order = 64, 32
    rough_training = True
    title = property(lambda self: self.name)
    positive = property(lambda self: self.needs_positive)
    group_range = property(lambda self: (1, None) if self.is_open[0] else (len(self.sizes),) * 2)
    union = property(lambda self: (len(self.parts) - 1,) if self.nested else None)

    def hypotheses(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(part.name for part in self.parts)

    def training_sizes(self, groups: int) -> tuple[int, ...]:
        return self.sizes * groups if self.is_open[0] else self.sizes

    def is_for_one_sample(self) -> bool:
        return len(self.sizes) == 1 and type(self) is CustomModel

    def true_hypothesis(self, family: str, parameters: dict[str, Any]) -> int | None:
        return next((at for at, part in enumerate(self.parts) if part.name == family), None)

    def smallest_count(self, n: Any) -> Any:
        return self.floor

    def statistics(self, sample: Sample) -> Parts:
        x = sample.values.T
        return Parts(x, 1.0 * sample.mask.T, x[:0], x[:0], jnp.arange(x.shape[1]))

    def log_marginals_at(self, statistics: Parts, fractions: Array, order: int) -> Marginals:
        parts = self._retraced(statistics).parts
        log_m, error, divergent = lax.map(
            lambda b: _stacked([_whole_marginal(part, statistics, b, order) for part in parts]), fractions
        )
        return Marginals(log_m, error, divergent.any(axis=1))

    def training_marginals(self, statistics: Parts, features: Sequence[Any]) -> TrainingMarginals:
        values = jnp.stack(jnp.broadcast_arrays(*(value for part in features for value in part))).astype(float)
        sizes = self.training_sizes(len(features))

        @jax.checkpoint
        def one(sample: Array) -> tuple[Array, Array, Array]:
            groups = jnp.split(sample, np.cumsum(sizes)[:-1])
            data = _observations(groups, [np.ones(size, bool) for size in sizes])
            b, parts = jnp.ones(()), self._retraced(data).parts
            log_m, error, divergent = _stacked([log_marginal(part, data, b, self.training_order) for part in parts])
            tied = sum((group[:, None] == group[None]).sum() for group in groups) > len(sample)
            # A sample that diverges and has ties is left out. A divergence without ties means that the training size is
            # too small.
            failed = divergent.any()
            return jnp.where(failed, 0, log_m), jnp.where(failed, jnp.inf, error.sum()), ~(failed & tied)

        found = jax.vmap(one)(values.reshape(len(values), -1).T)
        log_m, error, usable = (part.T.reshape(-1, *values.shape[1:]) for part in found)
        rounding = 8 * jnp.finfo(features[0][0].dtype).eps
        return TrainingMarginals(tuple(log_m), error[0] + 1e3 * rounding, usable[0])

    def training_nodes(self) -> int:
        dimensions = [len(part.parameters if isinstance(part, Hypothesis) else part.ranges) for part in self.parts]
        return sum(2 * (self.training_order * 2 ** (3 - d)) ** d for d in dimensions)

    def holds_user_code(self) -> bool:
        return True

    def impossible_value(self, data: Sequence[Any], names: Sequence[str]) -> str | None:
        observations = _observations(list(map(jnp.asarray, data)), [np.ones(len(x), bool) for x in data])
        for part in self._retraced(data).parts:
            if len(found := np.flatnonzero(ruled_out(part, observations))):
                value, group = float(observations.x[found[0]]), names[int(observations.group[found[0]])]
                return (
                    f"The value {value:g} in group {group} has a likelihood of zero (or NaN) under {part.name!r}, "
                    f"whatever the parameters; {len(found)} in all do. Correct the data, or the likelihood."
                )
        return None

    def _retraced(self, data: Any) -> Self:
        parts = tuple(densities(part) if isinstance(part, Hypothesis) else part for part in self.parts)
        return with_parameters(self, {"parts": parts})


def _stacked(found: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *parts: jnp.stack(parts), *found)


def _whole_marginal(hypothesis: Densities, groups: Parts, b: Array, order: int) -> Marginals:
    """Return log ∫ L^b π for all the data.

    A location can have a peak at each cluster of the data. The adaptive rule follows them all, but it serves at most
    two parameters. The product rule counts further peaks as error.
    """
    if len(hypothesis.ranges) <= 2 and REAL in hypothesis.ranges:
        found = grouped.log_marginal(hypothesis, groups.weighted(b), order)
        return Marginals(found.log_value, found.error, ~(found.tail_mass <= UNDECAYED))
    return log_marginal(hypothesis, _observations(list(groups.x.T), list(groups.p.T > 0)), b, order)


def _observations(groups: list[Array], masks: list[Any]) -> Observations:
    first = list(zip(groups, masks, strict=True))[:_LANDMARK_GROUPS]
    landmarks = jnp.array([[x[0], x.mean(where=mask)] for x, mask in first]).ravel()
    spreads = jnp.array([x.std(where=mask) for x, mask in lax.stop_gradient(first)])
    labels = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    x, mask = jnp.concatenate(groups), jnp.concatenate(masks)
    medians = clusters(x[:, None], mask[:, None], CLUSTERS)[0][:, 0]
    return Observations(x, jnp.asarray(labels), mask, landmarks, spreads, medians)


# A custom model with parameters for each group, or with censoring.

# If a sample has a tie in every group and a larger error than this, it has a singularity that was not resolved.
_UNRESOLVED = 1e-3


@dataclass(frozen=True)
class GroupedModel(CustomModel, SharedSubsetTraining):
    """The model that `custom_model` returns for hypotheses with group parameters."""

    keeps_unit = True
    curve_points = 38

    def weighted(self, statistics: Parts, b: Array) -> Parts:
        return statistics.weighted(b)

    def log_marginals_at(self, statistics: Parts, fractions: Array, order: int) -> Marginals:
        return _marginals(lax.map(lambda b: self._whole(statistics.weighted(b), order), fractions))

    def pool_marginals(self, statistics: Parts, pool: SubsetTable) -> RowMarginals:
        log_m, error, tail_mass = (part.reshape(len(part), -1) for part in self._training(statistics, pool))
        tied, close = (_in_any_subset(flags, pool).ravel() for flags in (pool.tied, pool.close))
        # A sample that diverges and has ties is left out. A divergence without ties means that the training size is too
        # small.
        failed = ~(tail_mass <= UNDECAYED).all(axis=0)
        all_tied = (pool.tied[pool.left].all(axis=1)[:, None] & pool.tied[pool.right].all(axis=1)).ravel()
        usable = ~(tied & failed) & ~(all_tied & (error > _UNRESOLVED).any(axis=0))
        return RowMarginals(
            jnp.where(usable & ~failed, log_m, 0), jnp.where(failed, jnp.inf, error.sum(axis=0)), usable, close
        )

    def training_nodes(self) -> int:
        return 2670

    def infinite_marginal(self, statistics: Any, fractions: Any, pool: SubsetTable | None, order: int) -> str | None:
        found = np.asarray(_diverging(self, statistics, fractions, pool, order))
        places = [f"the data at b = {np.max(b):.4g}" for b in fractions] + [
            f"a training sample of {', '.join(map(str, self.sizes))} untied value(s) from each group"
        ]
        for place, diverges in zip(places, found, strict=False):
            if diverges.any():
                remedy = "Raise training_sizes" if place is places[-1] else "Raise b if you can"
                return (
                    f"Under {self.parts[diverges.argmax()].name!r} the prior leaves the marginal of {place} infinite: "
                    f"the "
                    f"integral diverges, or has no smooth peak. {remedy}, or take a prior with lighter tails."
                )
        return None

    def _whole(self, groups: Parts, order: int) -> Value:
        return _stacked([grouped.log_marginal(part, groups, order) for part in self._retraced(groups).parts])

    def _training(self, groups: Parts, pool: SubsetTable) -> Value:
        sizes = np.array(self.training_sizes(len(groups.group)))
        subsets = Parts(
            pool.values,
            1.0 * (jnp.arange(len(pool.values))[:, None] < jnp.asarray(sizes)[pool.group]),
            pool.values[:0],
            pool.values[:0],
            jnp.asarray(pool.group),
        )
        # Weight the data as 1.5 training samples: at exactly one, the posterior may be too flat for the mode search.
        typical, factors = (
            groups.weighted(1.5 * sizes / groups.p.sum(axis=0)),
            Factors(pool.left, pool.right, pool.real),
        )
        return _stacked(
            [
                grouped.training_marginals(part, typical, subsets, pool.tied, factors, self.training_order)
                for part in self._retraced(groups).parts
            ]
        )


@dataclass(frozen=True)
class CensoredModel(GroupedModel):
    """The model that `custom_model` returns for hypotheses with survival functions."""

    def censored_marginals(self, lives: SurvivalData, order: int) -> Marginals:
        return _marginals(self._whole(_parts(lives), order))

    def censored_nodes(self) -> int:
        return 500_000


def _in_any_subset(flags: Array, pool: SubsetTable) -> Array:
    return flags[pool.left].any(axis=1)[:, None] | flags[pool.right].any(axis=1)


def _parts(lives: SurvivalData) -> Parts:
    return Parts(jnp.exp(lives.x.T), lives.p.T, jnp.exp(lives.c.T), lives.q.T, jnp.arange(len(lives.x)))


def _marginals(found: Value) -> Marginals:
    return Marginals(found.log_value, found.error, ~(found.tail_mass <= UNDECAYED).all(axis=-1))


def _diverges(model: GroupedModel, statistics: Any, fractions: Array, pool: SubsetTable | None, order: int) -> Array:
    """Return which hypotheses diverge: a row for each fraction and, given a table, one for its untied samples."""
    groups = _parts(statistics) if isinstance(statistics, SurvivalData) else statistics
    found = lax.map(lambda b: model._whole(groups.weighted(b), order).tail_mass, fractions)
    if pool is not None:
        untied = pool.real * ~_in_any_subset(pool.tied, pool)
        found = jnp.vstack([found, jnp.where(untied, model._training(groups, pool).tail_mass, 0).max(axis=(1, 2))])
    return ~(found <= UNDECAYED)


_diverging = CachedJit(_diverges, "order")


# The public function ``jaxbf.custom_model``, with its check that the densities are normalised alike.

_POINTS = 1024


@CachedJit
def _log_density(hypothesis: Densities, x: Array) -> Array:
    """Return the first group's log density, at arbitrary parameters chosen so that no constant is 1 by chance."""
    ranges = hypothesis.ranges + hypothesis.own_ranges
    values = [constrained(0.4 + 0.15 * at + 0 * x[0], *bounds)[0] for at, bounds in enumerate(ranges)]
    return jax.vmap(lambda one: hypothesis.log_likelihood(one, np.int64(0), *values))(x)


def _totals(hypothesis: Densities) -> list[float]:
    """Return the density's total mass on five supports: the real line, x > 0, (0, 1), the counts, and {0, 1}."""

    def log_density(x: np.ndarray) -> np.ndarray:
        found = np.asarray(_log_density(hypothesis, np.resize(x, _POINTS)))[: len(x)]
        return np.where(found < np.inf, found, -np.inf)

    def integral(log_f: Callable[[np.ndarray], np.ndarray]) -> float:
        if not np.isfinite(log_f(start := np.linspace(-30, 30, _POINTS))).any():
            return np.nan
        u, weights = posterior_grid(log_f, start, 512)
        top = weights.argmax()
        return float(np.exp(log_f(u[[top]])[0]) * np.gradient(u)[top] / weights[top]) if len(u) > 50 else np.nan

    counts = np.exp(log_density(np.arange(_POINTS, dtype=float)))
    return [
        integral(lambda u: log_density(np.sinh(u)) + np.log(np.cosh(u))),
        integral(lambda u: log_density(np.exp(u)) + u),
        integral(lambda u: log_density(1 / (1 + np.exp(-u))) - np.logaddexp(0, u) - np.logaddexp(0, -u)),
        counts.sum(),
        counts[:2].sum(),
    ]


def unequal_constants(hypotheses: Sequence[Densities]) -> str | None:
    """Return a warning if one density integrates to 1 and another does not. A constant that all lack is harmless."""
    with np.errstate(all="ignore"):
        totals = np.transpose(list(map(_totals, hypotheses)))
    is_one = abs(totals - 1) < np.array([1e-3, 1e-3, 1e-3, 1e-9, 1e-9])[:, None]
    for own, ones in zip(totals, is_one, strict=True) if not is_one.all(axis=1).any() else ():
        if ones.any() and (is_off := abs(own - 1) > 0.01).any():
            return (
                f"The density of {hypotheses[is_off.argmax()].name!r} integrates to {own[is_off.argmax()]:.3g} at "
                f"trial "
                f"parameters, and that of {hypotheses[ones.argmax()].name!r} to 1. That shifts every Bayes factor. "
                f"Keep "
                "all the constants of each log_likelihood."
            )
    return None


def custom_model(
    hypotheses: Sequence[Hypothesis],
    training_sizes: Sequence[int] | int,
    *,
    nested: bool = False,
    positive: bool = False,
    smallest_count: float = 0.0,
    training_order: int = 32,
    title: str = "A custom model",
) -> Model:
    """Return a model from your own likelihoods and priors, for independent observations. See docs/extending.md.

    Args:
        hypotheses: Two or more `Hypothesis`, in the order H1, H2, …
        training_sizes: How many observations a minimal training sample takes from each group: one number for any
            number of groups, or a sequence, which fixes that number. The default fraction is their sum over n.
        nested: Whether the last hypothesis holds all the others, which the AIBF and EIBF need.
        positive: Whether to refuse data that are zero or negative.
        smallest_count: If you know it, the b·n above which the integrals exist. Smaller b are then refused
            outright, and not just flagged.
        training_order: The `order` of a training sample's integrals; ``order=`` sets it for the whole data.
        title: The heading of reports.

    Warns:
        AccuracyWarning: If one hypothesis's density integrates to one, and another's does not.

    >>> import jax.numpy as jnp
    >>> import jaxbf
    >>> density, prior = lambda x, group, mean: -jnp.log(mean) - x / mean, lambda mean: -jnp.log(mean)
    >>> same = jaxbf.Hypothesis("one mean", density, prior, {"mean": "positive"})
    >>> apart = jaxbf.Hypothesis("own means", density, group_parameters={"mean": "positive"}, log_group_prior=prior)
    >>> model = jaxbf.custom_model([same, apart], training_sizes=1, nested=True)
    >>> jaxbf.fbf(model, [[2, 5, 3], [14, 30, 21], [4, 6]]).posterior().round(2)
    array([0.34, 0.66])

    References:
        O'Hagan (1995); Berger & Pericchi (1996).
    """
    parts = tuple(hypotheses) if isinstance(hypotheses, Sequence) else ()
    if len(parts) < 2 or not all(isinstance(part, Hypothesis) for part in parts):
        raise InputError("A model needs a list of two or more jaxbf.Hypothesis.")
    sizes = tuple(check_count(size, "Each training size", 1, 12) for size in np.atleast_1d(training_sizes))
    floor = float(check_scalar(smallest_count, "smallest_count"))
    is_open = np.ndim(training_sizes) == 0
    if not 0 <= floor < (np.inf if is_open else sum(sizes)):
        raise InputError(
            f"smallest_count is {floor:g}; it must be at least 0 and below the training size, {sum(sizes)}."
        )
    has_survival = [part.log_survival is not None for part in parts]
    if any(has_survival) and not (all(has_survival) and positive and len(set(sizes)) == 1):
        raise InputError(
            "For censored data give every hypothesis a log_survival, pass positive=True, and take one training size "
            "for all groups."
        )
    kind = (
        CensoredModel
        if any(has_survival)
        else GroupedModel
        if any(part.group_parameters for part in parts)
        else CustomModel
    )
    if kind is not CustomModel and (wide := [part.name for part in parts if len(part.parameters) > MOST_OF_EACH_KIND]):
        raise InputError(
            f"{wide[0]!r} has three shared parameters. Beside group_parameters or log_survival the limit is "
            f"{MOST_OF_EACH_KIND}; make one of them a group parameter, or integrate it out."
        )
    with own_settings():
        current = list(map(densities, parts))
        if not under_transformation(current) and (doubt := unequal_constants(current)):
            warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return kind(parts, sizes, bool(nested), bool(positive), floor, check_order(training_order), str(title), (is_open,))
