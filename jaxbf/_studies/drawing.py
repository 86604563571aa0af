"""Drawing the data of one replicate, which depend only on the seed, the cell and the replicate's number."""

import hashlib
import json
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbf._engine.capture import Captured
from jaxbf._engine.padding import search_width, study_width
from jaxbf._errors import InputError
from jaxbf._protocol.model import Model
from jaxbf._protocol.sample import Sample
from jaxbf._studies.censoring import censored
from jaxbf._studies.distributions import FAMILIES, Distribution, Poisson
from jaxbf._studies.random_numbers import joined_key, key_words, subkey
from jaxbf._studies.samplers import capture_sampler


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DataGenerator:
    """The generator of a cell's replicates. Only its static fields and a sampler's operations select compiled code."""

    key: Any
    n: Any
    parameters: Any
    sampler: Captured | None
    family: str = field(metadata={"static": True})
    width: int = field(metadata={"static": True})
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

    def bound(self, model: Model) -> Model:
        """Return the model set up for these groups and covariates."""
        return model.for_groups([str(group + 1) for group in range(len(self.n))], self.covariates)

    def blank(self, model: Model) -> Sample:
        """Return a placeholder sample with the shapes of those that are drawn."""
        values: Any = np.ones((len(self.n), self.width))
        logged = model.accepts_logs and self.sampler is None and FAMILIES[self.family]._logs
        return Sample(
            values,
            values > 0,
            logged,
            None,
            values > 0 if self.is_censored else None,
            values if model.counted else None,
            None if self.covariates is None else np.ones((*values.shape, self.covariates)),
        )


def describe_truth(truth: Any, groups: int) -> dict[str, Any]:
    if isinstance(truth, Distribution):
        parameters = {name: values.tolist() for name, values in truth._by_group(groups).items()}
        return {"family": type(truth).__name__, "parameters": parameters}
    if isinstance(truth, type) or not callable(truth):
        raise InputError(
            f"The true distribution must be one such as jaxbf.Normal(mean=0, sd=1), or a function "
            f"sampler(key, sizes), not {truth!r}."
        )
    parameters = (
        {name: values.tolist() for name, values in truth._by_group(groups).items()}
        if hasattr(truth, "_by_group")
        else {}
    )
    return {"family": "sampler", "parameters": parameters, "name": getattr(truth, "__name__", type(truth).__name__)}


def open_stream(
    truth: Any, sizes: tuple[int, ...], seed: int, nested: bool = False, censoring: Any = None
) -> DataGenerator:
    """Return the generator of the replicates for this truth and these sizes.

    With ``nested``, the data for smaller sizes are the first values of those for larger ones. ``censoring`` comes from
    `describe_censoring`, and does not change the lifetimes that are drawn.
    """
    described = describe_truth(truth, len(sizes))
    scenario = [seed, described["family"], described["parameters"], None if nested else sizes]
    key = np.frombuffer(hashlib.sha256(json.dumps(scenario).encode()).digest()[:8], "<u4")
    width, sampler = (search_width if nested else study_width)(max(sizes)), None
    if not isinstance(truth, Distribution):
        sampler = capture_sampler(truth, (width,) * len(sizes) if nested else sizes, width, key)
    values = np.array([] if sampler else list(described["parameters"].values()))
    scheme = (censoring["scheme"], np.array(list(censoring["parameters"].values()))) if censoring else ()
    return DataGenerator(key, np.array(sizes), values, sampler, described["family"], width, *scheme)


def draw_replicate(stream: DataGenerator, replicate: Array, keep_logs: bool, *, in_steps: bool = True) -> Sample:
    """Return the sample of the replicate with this number. With ``keep_logs``, values drawn as logs stay logs.

    ``in_steps`` draws in a loop that skips the padding. That is faster on a CPU, but a GPU would launch kernels for
    every step.
    """
    key, n = subkey(joined_key(stream.key), replicate), stream.n if in_steps else None
    if stream.sampler is None:
        family = FAMILIES[stream.family]
        values = family._draw_groups(key, stream.width, stream.parameters, n)
        exposure = jnp.broadcast_to(stream.parameters[1][:, None], values.shape) if family is Poisson else None
        sample = Sample(values, values, family._logs, exposure=exposure)
    else:
        sample = stream.sampler(key_words(key))
    mask = jnp.arange(stream.width) < stream.n[:, None]
    sample = replace(sample, values=jnp.where(mask, sample.values, sample.values[:, :1]), mask=mask)
    if stream.scheme:
        sample = censored(sample, stream.scheme, stream.censoring, subkey(key, 2**32 - 1), n)
    return replace(sample, values=jnp.exp(sample.values), logged=False) if sample.logged and not keep_logs else sample


def for_model(sample: Sample, model: Model) -> Sample:
    """Return the sample with exposures if the model is for counts, and without them otherwise."""
    exposure = jnp.ones_like(sample.values) if sample.exposure is None else sample.exposure
    return replace(sample, exposure=exposure if model.counted else None)
