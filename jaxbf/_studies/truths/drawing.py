"""Drawing the data of one replicate, which depend only on the seed, the cell and the replicate's number."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.capture import Captured, capture
from jaxbf._engine.padding import search_width, study_width
from jaxbf._engine.precision import namespace
from jaxbf._errors import InputError
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample
from jaxbf._studies.truths import proposals
from jaxbf._studies.truths.censoring import censored
from jaxbf._studies.truths.laws import CENSORING_STREAM, Law, describe_law, family_name, is_built_in
from jaxbf._studies.truths.random_numbers import joined_key, key_words, subkey
from jaxbf._studies.truths.ready_data import ReadyData
from jaxbf._studies.truths.samplers import as_sample, capture_sampler


class Held(NamedTuple):
    """Data that exist already, with a row for each replicate from ``first`` on.

    The rows are a `Sample`, or ready data sets that the generator's ``sampler`` turns into one.
    """

    rows: Any
    first: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DataGenerator:
    """The generator of a cell's replicates. Only its static fields and a sampler's operations select compiled code.

    ``law`` is the truth if that is built in, and ``proposal`` the laws that are drawn from in its place.
    """

    key: Any
    n: Any
    width: int = field(metadata={"static": True})
    law: Law | None = None
    proposal: tuple[Law, ...] = ()
    sampler: Captured | None = None
    held: Held | None = None
    scheme: str | None = field(default=None, metadata={"static": True})
    censoring: Any = None

    @property
    def is_censored(self) -> bool:
        return self.scheme is not None or (self.sampler is not None and self.sampler.structure().event is not None)

    @property
    def covariates(self) -> int | None:
        """Return the number of covariates of each observation, or None if there are none."""
        is_given = self.sampler is not None and self.sampler.structure().covariates is not None
        return self.sampler.shapes().covariates.shape[2] if is_given else None  # type: ignore[union-attr]

    @property
    def draws_logs(self) -> bool:
        return self.sampler is None and all(law.family._logs for law in self.proposal or (self.law,) if law)

    @property
    def has_priors(self) -> bool:
        return self.law is not None and bool(self.law.priors)

    def key_of(self, replicate: Array) -> Array:
        return subkey(joined_key(self.key), replicate)

    def bound(self, model: Model) -> Model:
        """Return the model set up for these groups and covariates."""
        return model.for_groups([str(group + 1) for group in range(len(self.n))], self.covariates)

    def blank(self, model: Model) -> Sample:
        """Return a placeholder sample with the shapes of those that are drawn."""
        values: Any = np.ones((len(self.n), self.width))
        sample = Sample(values, values > 0, model.accepts_logs and self.draws_logs)
        if self.sampler is not None:
            sample = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), self.sampler.shapes())
        return for_model(replace(sample, event=values > 0 if self.is_censored else None), model)

    def for_replicates(self, start: int, count: int) -> "DataGenerator":
        """Return a generator for ``count`` replicates from ``start`` on, which holds no other ready data sets."""
        if self.held is None:
            return self
        places = start - self.held.first + np.arange(count)
        rows = jax.tree.map(lambda leaf: leaf.take(places, axis=0, mode="clip"), self.held.rows)
        return replace(self, held=Held(rows, start))


def describe_truth(truth: Any, groups: int) -> dict[str, Any]:
    if is_built_in(truth):
        return describe_law(truth, groups)
    if isinstance(truth, ReadyData):
        return {"family": "data", "parameters": {}, "name": "ready data", "sha256": truth.digest()}
    if isinstance(truth, type) or not callable(truth):
        raise InputError(
            f"The true distribution must be one such as jaxbf.Normal(mean=0, sd=1), a function "
            f"sampler(key, sizes), or an array of ready data sets, not {truth!r}."
        )
    parameters = (
        {name: values.tolist() for name, values in truth._by_group(groups).items()}
        if hasattr(truth, "_by_group")
        else {}
    )
    return {"family": "sampler", "parameters": parameters, "name": getattr(truth, "__name__", type(truth).__name__)}


def open_stream(
    cell: dict[str, Any], seed: int, own: Any = None, *, nested: bool = False, common_random: bool = False
) -> DataGenerator:
    """Return the generator of a cell, given its description and, if the truth is not built in, that truth as ``own``.

    With ``nested``, the data for smaller sizes are the first values of those for larger ones. With ``common_random``,
    every cell has the same random numbers. Censoring does not change the lifetimes that are drawn.
    """
    sizes = tuple(cell["sizes"])
    scenario = [cell["family"], cell["parameters"], None if nested else sizes, *cell.get("priors", ())]
    text = json.dumps([seed] if common_random else [seed, *scenario])
    key = np.frombuffer(hashlib.sha256(text.encode()).digest()[:8], "<u4")
    law, proposal = Law.of(cell) if family_name(cell) else None, tuple(map(Law.of, cell.get("proposal", ())))
    width = (search_width if nested else law.family._width if law else study_width)(max(sizes))
    stream = DataGenerator(key, np.array(sizes), width, law, proposal)
    if censoring := cell.get("censoring"):
        stream = replace(stream, scheme=censoring["scheme"], censoring=np.array(list(censoring["parameters"].values())))
    if isinstance(own, ReadyData):
        first = jax.tree.map(lambda leaf: leaf[0], own.groups)
        packing = capture(lambda groups: as_sample(list(groups), sizes, width), first)
        return replace(stream, sampler=packing, held=Held(own.groups, 0))
    if cell["family"] != "sampler":
        return stream

    def built_in(typed: Array, sizes: tuple[int, ...]) -> Any:
        assert law is not None
        key = joined_key(jax.random.key_data(typed))
        values = proposals.chosen_values(proposal, key, law.name) if proposal else law.at(key)
        return law.family._sample(typed, sizes, values)

    asked = (width,) * len(sizes) if nested else sizes
    return replace(stream, sampler=capture_sampler(built_in if law else own, asked, width, key))


class Block(NamedTuple):
    """A part of a replicate: ``width`` values of each group, from the positions ``start`` on."""

    start: Array
    width: int


def draw_values(stream: DataGenerator, replicate: Array, n: Any = None, block: Block | None = None) -> Sample:
    """Return the replicate's values, or a block of them, without censoring and with arbitrary padding.

    If the sizes ``n`` are given, a loop draws only as many as that. This is faster on a CPU, but a GPU would launch
    kernels for every step. A sampler can give a block only if its samples are held.
    """
    key = stream.key_of(replicate)
    start, width = block or (None, stream.width)
    if stream.held is not None:
        row: Any = replicate - stream.held.first
        if start is not None:
            row = row, np.arange(len(start))[:, None], start[:, None] + np.arange(width)[None]
        found = jax.tree.map(lambda leaf: leaf.at[row].get(mode="clip"), stream.held.rows)
        return found if isinstance(found, Sample) or stream.sampler is None else stream.sampler(found)
    if stream.sampler is not None:
        return stream.sampler(key_words(key))
    assert stream.law is not None
    parameters = stream.law.at(key)
    if stream.proposal:
        values = proposals.draw_mixture(stream.proposal, key, width, n, start)
    else:
        values = stream.law.draw(key, width, parameters, n, start)
    exposure = jnp.broadcast_to(parameters["exposure"][:, None], values.shape) if "exposure" in parameters else None
    return Sample(values, values, stream.draws_logs, exposure=exposure)


def masked(sample: Sample, n: Array) -> Sample:
    """Return the first ``n`` values of each group, padded with the group's first value."""
    mask = jnp.arange(sample.values.shape[1])[None] < n[:, None]
    return replace(sample, values=jnp.where(mask, sample.values, sample.values[:, :1]), mask=mask)


def log_likelihoods(stream: DataGenerator, replicate: Array, sample: Sample) -> Array | None:
    """Return the sample's log likelihoods under the truth and the proposal's laws, or None without a proposal."""
    if stream.law is None or not stream.proposal:
        return None
    return proposals.log_likelihoods(stream.law, stream.proposal, stream.key_of(replicate), sample)


def draw_weighted(
    stream: DataGenerator, replicate: Array, keep_logs: bool, seen: Array | None = None, in_steps: bool = True
) -> tuple[Sample, Array | None]:
    """Return a replicate's sample with its `log_likelihoods`. A look at a sequential design has only ``seen`` values.

    With ``keep_logs``, values that are drawn as logs stay logs.
    """
    # Censoring at a given failure depends on every lifetime of the group, even those that a look has not seen.
    needed = stream.n if seen is None or stream.scheme == "CensorAfter" else seen
    sample = masked(draw_values(stream, replicate, needed if in_steps else None), needed)
    likelihoods = log_likelihoods(stream, replicate, sample)
    if stream.scheme:
        key = subkey(stream.key_of(replicate), CENSORING_STREAM)
        sample = censored(sample, stream.scheme, stream.censoring, key, needed if in_steps else None)
    return on_scale(sample if seen is None else masked(sample, seen), keep_logs), likelihoods


def draw_replicate(stream: DataGenerator, replicate: Array, keep_logs: bool) -> Sample:
    """Return the whole sample of the replicate with this number."""
    return draw_weighted(stream, replicate, keep_logs)[0]


def on_scale(sample: Sample, keep_logs: bool) -> Sample:
    return replace(sample, values=jnp.exp(sample.values), logged=False) if sample.logged and not keep_logs else sample


def for_model(sample: Sample, model: Model) -> Sample:
    """Return the sample with exposures if the model is for counts, and without them otherwise. Rows keep theirs."""
    if sample.covariates is not None:
        return sample
    exposure = namespace(sample).ones_like(sample.values) if sample.exposure is None else sample.exposure
    return replace(sample, exposure=exposure if model.counted else None)


def true_index(model: Model, law: Law, values: dict[str, Any]) -> Any:
    """Return the index of the hypothesis that holds at these parameters of a built-in truth."""
    return model.true_hypothesis(*law.family._as_assumed(values))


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


def several_true(models: Sequence[Model], law: Law | None) -> dict[str, Any]:
    """Return a cell's key "holds", with a flag for each true hypothesis of each model, if some model has several."""
    if law is None or law.priors:
        return {}
    found = [model.true_hypotheses(*law.family._as_assumed(law.values)) for model in models]
    return {"holds": np.array(found).tolist()} if any(own is not None and own.sum() > 1 for own in found) else {}
