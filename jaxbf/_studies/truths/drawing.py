"""Drawing the data of one replicate, which depend only on the seed, the cell and the replicate's number."""

import functools
import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.layout import search_width, study_width
from jaxbf._errors import InputError
from jaxbf._numerics.elementary import exp
from jaxbf._protocol.capabilities import SufficientStatistics
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample
from jaxbf._protocol.truth import Truth
from jaxbf._studies.truths import distributions, other_designs
from jaxbf._studies.truths.own_truths import Sampled, capture_sampler
from jaxbf._studies.truths.parameters import Distribution, Parameters, Parametric
from jaxbf._studies.truths.random_numbers import NormalGroups, Places, joined_key, subkey, uniforms

# The censoring schemes of a study. Their parameters are passed at run time, so new values need no compilation.

_SHORT_ROW = 40


@dataclass(frozen=True)
class CensorAt(Parameters):
    """Type I censoring: the test ends at this time, which is one for all groups or one for each.

    >>> import jaxbf
    >>> model, scheme = jaxbf.ExponentialMeans(), jaxbf.CensorAt(1.5)
    >>> study = jaxbf.simulate(model, jaxbf.Exponential(), (20, 20), 10, methods="fbf", censoring=scheme)
    >>> [int(group.event.sum()) for group in study.data(0)]
    [20, 16]
    """

    time: Any


@dataclass(frozen=True)
class CensorAfter(Parameters):
    """Type II censoring: each group's test ends at this failure. A number below 1 is a share of the group.

    >>> import jaxbf
    >>> model, scheme = jaxbf.ExponentialMeans(), jaxbf.CensorAfter(5)
    >>> study = jaxbf.simulate(model, jaxbf.Exponential(), (20, 20), 10, methods="fbf", censoring=scheme)
    >>> [int(group.event.sum()) for group in study.data(0)]
    [5, 5]
    """

    failures: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(r > 1 and r % 1 for r in np.atleast_1d(self.failures)):
            raise InputError(f"failures is {self.failures!r}; give a whole number, or a share below 1.")


@dataclass(frozen=True)
class CensorRandomly:
    """Random censoring: each unit's censoring time is drawn from this distribution, such as ``Exponential(100)``.

    >>> import jaxbf
    >>> model, scheme = jaxbf.ExponentialMeans(), jaxbf.CensorRandomly(jaxbf.Exponential(2))
    >>> study = jaxbf.simulate(model, jaxbf.Exponential(), (20, 20), 10, methods="fbf", censoring=scheme)
    >>> [int(group.event.sum()) for group in study.data(0)]
    [14, 15]
    """

    times: Distribution

    def __post_init__(self) -> None:
        if not (isinstance(self.times, Distribution) and self.times._logs):
            raise InputError(f"CensorRandomly needs a distribution of positive times, not {self.times!r}.")
        if self.times._priors(1):
            raise InputError("CensorRandomly's distribution needs numbers; only a truth takes a design prior.")


def describe_censoring(scheme: Any, groups: int) -> dict[str, Any]:
    if not isinstance(scheme, CensorAt | CensorAfter | CensorRandomly):
        raise InputError(
            "censoring must be jaxbf.CensorAt(time), jaxbf.CensorAfter(failures) or "
            f"jaxbf.CensorRandomly(distribution), not {scheme!r}."
        )
    own = scheme.times if isinstance(scheme, CensorRandomly) else scheme
    return {"scheme": type(own).__name__, "parameters": {k: v.tolist() for k, v in own._by_group(groups).items()}}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Censoring:
    """A scheme as arrays: each group's time or number of failures, or the law of the censoring times."""

    scheme: str = field(metadata={"static": True})
    limit: Any

    @property
    def needs_whole_groups(self) -> bool:
        """Whether the end of the test depends on every lifetime, even those that a look has not seen."""
        return self.scheme == "CensorAfter"

    def apply(self, sample: Sample, key: Array, n: Array | None) -> Sample:
        values = sample.values
        if self.needs_whole_groups:
            size, first = sample.n[:, None], self.limit[:, None]
            rank = jnp.minimum(jnp.where(first < 1, jnp.ceil(first * size - 1e-9), first), size).astype(jnp.int32) - 1
            end = _ranked(jnp.where(sample.mask, values, jnp.inf), rank)
        elif self.scheme == "CensorAt":
            end = (jnp.log(self.limit) if sample.logged else self.limit)[:, None]
        else:
            end = self.limit.draw(key, Places.first(len(values), values.shape[1]), n).values
            end = end if sample.logged else jnp.exp(end)
        event = (values <= end) & (True if sample.event is None else sample.event)
        values = jnp.minimum(values, end)
        return replace(sample, values=jnp.where(sample.mask, values, values[:, :1]), event=event)


def _ranked(values: Array, rank: Array) -> Array:
    """Return the value with this rank in each row. For short rows, comparing all pairs vectorises and beats a sort."""
    if values.shape[1] > _SHORT_ROW:
        return jnp.take_along_axis(jnp.sort(values, axis=1), rank, axis=1)
    below = (values[:, None, :] < values[:, :, None]).sum(axis=2)
    return jnp.where(below <= rank, values, -jnp.inf).max(axis=1, keepdims=True)


_FAMILIES: dict[str, Any] = {
    name: family
    for name, family in (vars(distributions) | vars(other_designs)).items()
    if isinstance(family, type) and issubclass(family, Parametric) and is_dataclass(family)
}
# A replicate's key is split by these numbers for what is not a group. The groups count up from 0.
_CENSORING_STREAM, _PRIOR_STREAM, _PROPOSAL_STREAM = 2**32 - 1, 2**32 - 2, 2**32 - 3
_STATIC = {"static": True}


def _is_built_in(truth: Any) -> bool:
    return _FAMILIES.get(type(truth).__name__) is type(truth)


def family_name(described: dict[str, Any]) -> str | None:
    """Return the name of the described built-in truth, or None if it is the user's own."""
    name = described.get("name", described["family"])
    is_known = name in _FAMILIES and list(described["parameters"]) == _FAMILIES[name]._names()
    return name if is_known and issubclass(_FAMILIES[name], Distribution) != ("name" in described) else None


class Prior(NamedTuple):
    """A design prior, and for each parameter of the truth a mask of the places that take its draw."""

    law: "Law"
    places: dict[str, Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Law:
    """A built-in truth as arrays, from which compiled code draws whatever its parameters are.

    Attributes:
        is_old: Whether the random streams are those of formats 1 and 2.
        tables: The family's `Parametric._tables`.
        sufficient: How the sufficient statistics are drawn, if they are drawn first and the data made to match.
    """

    name: str = field(metadata=_STATIC)
    is_old: bool = field(metadata=_STATIC)
    values: dict[str, Any]
    tables: dict[str, Any]
    priors: tuple[Prior, ...] = ()
    sufficient: Any = None

    @classmethod
    def of(cls, described: dict[str, Any], is_old: bool = False) -> "Law":
        name = described.get("name", described["family"])
        values = {name: np.array(own, float) for name, own in described["parameters"].items()}
        priors = [
            Prior(cls.of(one, is_old), {one["of"]: np.isin(np.arange(len(values[one["of"]])), one["places"])})
            for one in described.get("priors", ())
        ]
        return cls(name, is_old, values, _FAMILIES[name]._tables(values), tuple(priors))

    @property
    def family(self) -> Any:
        return _FAMILIES[self.name]

    @property
    def draws_blocks(self) -> bool:
        """Whether it can draw a part of a group."""
        return self.sufficient is None

    def at(self, key: Array) -> dict[str, Any]:
        """Return the parameters of the replicate with this key."""
        values = dict(self.values)
        for number, (law, places) in enumerate(self.priors):
            drawn = law.draw(subkey(subkey(key, _PRIOR_STREAM), number), Places.first(1, 1), None)
            value = jnp.exp(drawn.values[0, 0]) if drawn.logged else drawn.values[0, 0]
            values |= {name: jnp.where(mask, value, values[name]) for name, mask in places.items()}
        return values

    def blank(self, groups: int, width: int) -> Sample:
        """Return a placeholder with the shapes of the samples that are drawn."""
        columns = self.family._columns(self.values, groups).items()
        ones: Any = np.ones((groups, width))
        fields: dict[str, Any] = {name: np.ones((groups, width, *own)) for name, own in columns}
        return Sample(ones, ones, self.family._logs, **fields)

    def draw(self, key: Array, places: Places, n: Any, sizes: Any = None) -> Sample:
        """Return the values at these places of groups with these ``sizes``. Those beyond any ``n`` are not needed."""
        if self.sufficient is not None:
            return self.sufficient.sample(key, self.at(key), sizes, places.index.shape[1], self.family._logs)
        return self.family._sample(key, self.at(key) | self.tables, places._replace(is_old=self.is_old), n)


class Streams(NamedTuple):
    """What decides a study's random numbers, apart from each cell's truth and sizes.

    Attributes:
        is_old: Whether they are those of formats 1 and 2.
        is_common: Whether every cell has the same.
        is_nested: Whether all sizes have the same, as in a search over the sizes.
    """

    seed: int
    is_old: bool = False
    is_common: bool = False
    is_nested: bool = False


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DataGenerator:
    """The generator of a cell's replicates. Only its static fields and a sampler's operations select compiled code.

    ``proposal`` has the laws that are drawn from in place of the ``source``.
    """

    key: Any
    n: Any
    width: int = field(metadata=_STATIC)
    source: Law | Sampled
    proposal: tuple[Law, ...] = ()
    censoring: Censoring | None = None

    @property
    def law(self) -> Law | None:
        """The truth, if it is built in."""
        return self.source if isinstance(self.source, Law) else None

    @property
    def has_priors(self) -> bool:
        return self.law is not None and bool(self.law.priors)

    @property
    def is_censored(self) -> bool:
        return self.censoring is not None or self.source.blank(len(self.n), 1).event is not None

    def key_of(self, replicate: Array) -> Array:
        return subkey(joined_key(self.key), replicate)

    def bound(self, model: Model) -> Model:
        """Return the model set up for these groups and covariates."""
        covariates = self.source.blank(len(self.n), 1).covariates
        names = [str(group + 1) for group in range(len(self.n))]
        return model.for_groups(names, None if covariates is None else covariates.shape[2])

    def blank(self, model: Model) -> Sample:
        """Return a placeholder sample with the shapes of those that the model gets."""
        sample = self.source.blank(len(self.n), self.width)
        mask, logged = (
            sample.values > 0,
            all(law.family._logs for law in self.proposal) if self.proposal else sample.logged,
        )
        event = mask if self.is_censored else None
        return model.data_kind.drawn(replace(sample, mask=mask, logged=logged and model.accepts_logs, event=event))

    def for_replicates(self, start: int, count: int) -> "DataGenerator":
        """Return the generator of ``count`` replicates from ``start`` on, which holds no other ready data sets."""
        if isinstance(source := self.source, Law) or source.rows is None:
            return self
        rows = jax.tree.map(lambda leaf: leaf.take(start + np.arange(count), 0, mode="clip"), source.rows)
        return replace(self, source=replace(source, rows=rows, first=start))

    def serves_by_statistics(self, model: Model) -> bool:
        """Return whether the model's statistics follow from those that are drawn first, without any data."""
        law = self.law
        if law is None or law.sufficient is None or self.censoring or not isinstance(model, SufficientStatistics):
            return False
        suits = model.sufficient_for == law.name and not model.holds_user_code()  # type: ignore[attr-defined]
        return suits and (not isinstance(law.sufficient, NormalGroups) or law.sufficient.keeps_digits(law.values))

    def statistics(self, replicate: Array) -> Any:
        assert self.law is not None
        return self.law.sufficient.statistics(key := self.key_of(replicate), self.law.at(key), self.n)

    def values(self, replicate: Array, n: Any = None, places: Places | None = None) -> Sample:
        """Return the replicate's values, or those at some places, without censoring and with arbitrary padding.

        If the sizes ``n`` are given, a loop may draw only as many as that. This is faster on a CPU, but a GPU would
        launch kernels for every step.
        """
        key, places = self.key_of(replicate), places or Places.first(len(self.n), self.width)
        if self.proposal:
            return _draw_mixture(self.proposal, key, places, n)
        if isinstance(self.source, Sampled):
            return self.source.draw(key, replicate)
        return self.source.draw(key, places, n, self.n)

    def needed(self, seen: Any) -> Any:
        """Return how many values of each group a look must draw that has ``seen`` this many."""
        return self.n if seen is None or (self.censoring and self.censoring.needs_whole_groups) else seen

    def log_likelihoods(self, replicate: Array, sample: Sample) -> Array | None:
        """Return the uncensored sample's log likelihoods under the truth and then each law of a proposal, if any."""
        if self.law is None or not self.proposal:
            return None
        key = self.key_of(replicate)
        terms = [law.family._log_densities(sample, law.at(key)) for law in (self.law, *self.proposal)]
        return jnp.stack([jnp.where(sample.mask, term, 0).sum() for term in terms])

    def observed(
        self, replicate: Array, values: Sample, seen: Any = None, in_steps: bool = True
    ) -> tuple[Sample, Array | None]:
        """Return the sample that is seen of these `values`, with its `log_likelihoods`."""
        sample = masked(values, needed := self.needed(seen))
        likelihoods = self.log_likelihoods(replicate, sample)
        if self.censoring:
            key = subkey(self.key_of(replicate), _CENSORING_STREAM)
            sample = self.censoring.apply(sample, key, needed if in_steps else None)
        return sample if seen is None else masked(sample, seen), likelihoods

    def sample(self, replicate: Array, keep_logs: bool) -> Sample:
        """Return the replicate's whole sample. With ``keep_logs``, values that are drawn as logs stay logs."""
        return on_scale(self.observed(replicate, self.values(replicate, self.n))[0], keep_logs)


def open_stream(cell: dict[str, Any], truth: Truth | None, streams: Streams, is_sequential: bool) -> DataGenerator:
    """Return the generator of the data that ``cell`` describes. ``truth`` is needed only if it is not built in.

    Censoring does not change the lifetimes that are drawn. A sequential design needs a group's first values, and a
    proposal the likelihood of each, so both draw the values themselves and not their statistics.
    """
    sizes, is_old = tuple(cell["sizes"]), streams.is_old
    scenario = [cell["family"], cell["parameters"], None if streams.is_nested else sizes, *cell.get("priors", ())]
    text = json.dumps([streams.seed] if streams.is_common else [streams.seed, *scenario])
    key = np.frombuffer(hashlib.sha256(text.encode()).digest()[:8], "<u4")
    law = Law.of(cell, is_old) if family_name(cell) else None
    proposal = tuple(Law.of(one, is_old) for one in cell.get("proposal", ()))
    width = (search_width if streams.is_nested else law.family._width if law else study_width)(max(sizes))
    if law is None:
        assert truth is not None
        asked = (width,) * len(sizes) if streams.is_nested else sizes
        source = truth._source(sizes, width) or Sampled(capture_sampler(truth, asked, width, key))
    elif law.family._sufficient is None or is_old or is_sequential or proposal:
        source = law
    else:
        source = replace(law, sufficient=law.family._sufficient.of(law.values, np.array(sizes)))
    censoring = _censoring(cell["censoring"], is_old) if "censoring" in cell else None
    return DataGenerator(key, np.array(sizes), width, source, proposal, censoring)


def _censoring(described: dict[str, Any], is_old: bool) -> Censoring:
    if (scheme := described["scheme"]) in _FAMILIES:
        return Censoring(scheme, Law.of({"family": scheme} | described, is_old))
    return Censoring(scheme, np.array(*described["parameters"].values()))


def masked(sample: Sample, n: Array) -> Sample:
    """Return the first ``n`` values of each group, padded with the group's first value."""
    mask = jnp.arange(sample.values.shape[1])[None] < n[:, None]
    return replace(sample, values=jnp.where(mask, sample.values, sample.values[:, :1]), mask=mask)


def on_scale(sample: Sample, keep_logs: bool) -> Sample:
    return replace(sample, values=jnp.exp(sample.values), logged=False) if sample.logged and not keep_logs else sample


def drawn_truth(model: Model, stream: DataGenerator, replicate: Array) -> dict[str, Array]:
    """Return the index of the hypothesis that holds at the parameters that design priors drew, or -1 if none does.

    If several of the model's hypotheses can be true, "holds" has a flag for each.
    """
    assert stream.law is not None
    values = stream.law.family._as_assumed(jax.tree.map(jnp.asarray, stream.law.at(stream.key_of(replicate))))
    try:
        index = model.true_hypothesis(*values)
    except jax.errors.JAXTypeError:
        # A user's model may decide with Python's own logic, which traced values do not allow.
        index = None
    holds = model.true_hypotheses(*values)
    found = {"true": jnp.asarray(-1 if index is None else index, jnp.int32)}
    return found if holds is None or len(holds) < 3 else found | {"holds": holds & (holds.sum() > 1)}


def several_true(models: Sequence[Model], assumed: tuple[str, dict[str, Any]] | None) -> list[list[bool]] | None:
    """Return a flag for each true hypothesis of each model if some model has several, and otherwise None."""
    found = [model.true_hypotheses(*assumed) for model in models] if assumed else []
    return np.array(found).tolist() if any(own is not None and own.sum() > 1 for own in found) else None


# Importance sampling: drawing from an equal mixture of other laws, and weighting by the likelihood ratio.


def describe_proposal(proposal: Any, truth: Any, groups: int) -> list[dict[str, Any]]:
    """Return the laws of the mixture as plain values, after checking that the weights will be right."""
    laws = list(proposal) if isinstance(proposal, list | tuple) else [proposal]
    if not _is_built_in(truth):
        raise InputError(
            "A proposal needs the truth's likelihood, which a sampler or ready data sets do not have. Use a built-in "
            "distribution as the truth, or omit the proposal."
        )
    if not laws or not all(_is_built_in(law) and not law._priors(groups) for law in laws):
        raise InputError(
            f"proposal must be a built-in distribution without design priors, or a list of them, not {proposal!r}."
        )
    for law in laws:
        if reason := law._why_not_comparable(truth, groups):
            raise InputError(
                f"The proposal {law!r} does not cover the truth {truth!r}: {reason}. Use the truth's own family with "
                "other parameters."
            )
    if all(reasons := [law._why_not_covering(truth, groups) for law in laws]):
        raise InputError(
            f"The proposal does not cover the truth {truth!r}: {reasons[0]}. The rates would miss the other data. "
            "Use the truth's own family with other parameters, or add the truth to the list of proposals."
        )
    return [law._describe(groups) for law in laws]


def _component(laws: tuple[Law, ...], key: Array) -> Array:
    return jnp.floor(len(laws) * uniforms(subkey(key, _PROPOSAL_STREAM), jnp.zeros((), int))[0])


def _draw_mixture(laws: tuple[Law, ...], key: Array, places: Places, n: Any) -> Sample:
    """Return the values of one of the laws. They are logs if every law draws logs."""
    component, in_logs = _component(laws, key), all(law.family._logs for law in laws)

    def chosen(options: dict[int, Any]) -> Any:
        found = options.pop(min(options))
        for at, other in options.items():
            found = jax.tree.map(functools.partial(jnp.where, component == at), other, found)
        return found

    # The laws of one family share a draw, with the chosen one's parameters.
    drawn: dict[int, Sample] = {}
    for name in dict.fromkeys(law.name for law in laws):
        own = {at: law for at, law in enumerate(laws) if law.name == name}
        sample = chosen(dict(own)).draw(key, places, n)
        values = exp(sample.values) if sample.logged and not in_logs else sample.values
        drawn |= dict.fromkeys(own, replace(sample, values=values, mask=values, logged=in_logs))
    return chosen(drawn) if len(set(map(id, drawn.values()))) > 1 else drawn[0]


def weight(log_likelihood: Array) -> Array:
    """Return the likelihood ratio of the truth to the mixture, from `DataGenerator.log_likelihoods`."""
    top = log_likelihood[1:].max()
    return exp(log_likelihood[0] - top) / exp(log_likelihood[1:] - top).mean()
